"""Sequential loop iterations and array operations in one step: what sets the cost on a GPU.

They are counted in the traced program, before XLA fuses neighbouring operations into kernels.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

import jaxtemper as jt
from bench.common import table

_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type", "iota", "once"}


def count(program: Any) -> np.ndarray:
    """Loop iterations and operations, with each loop's body counted as often as it runs."""
    total = np.zeros(2, int)
    for eqn in getattr(program, "jaxpr", program).eqns:
        inner = [p for p in eqn.params.values() if isinstance(p, core.Jaxpr | core.ClosedJaxpr)]
        if eqn.primitive.name == "scan":
            total += eqn.params["length"] * (count(inner[0]) + np.array([1, 0]))
        elif inner:
            total += sum(map(count, inner))
        else:
            total[1] += eqn.primitive.name not in _FREE
    return total


def main() -> None:
    baoab, sizes = jt.integrators.baoab(0.1), (8, 16, 32, 100)
    methods = {
        "Default, 8 leapfrog steps": jt.replica_exchange(jt.kernels.hmc(num_leapfrog_steps=8)),
        "`infinite_swap`, band of 3": jt.infinite_swap(baoab, jt.weights.banded(3)),
        "`infinite_swap`, HMM of 2 sweeps": jt.infinite_swap(baoab, jt.weights.hmm(20.0)),
        "`simulated_tempering`": jt.simulated_tempering(baoab),
    }

    def cell(method: jt.Method, size: int) -> str:
        betas, potential = jt.geometric_ladder(1, 0.1, size), jt.systems.harmonic().potential
        state = jax.eval_shape(lambda: method.init(0, potential, jnp.zeros(10), betas))
        traced = jax.make_jaxpr(lambda state: method.step(0, potential, state, betas)[0])(state)
        return "{} / {:,}".format(
            *count(dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[0])
        )

    rows = [(name, *(cell(method, size) for size in sizes)) for name, method in methods.items()]
    print(table(("Loop iterations / operations", *(f"N = {size}" for size in sizes)), rows))


if __name__ == "__main__":
    main()
