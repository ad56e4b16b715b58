"""The problems on which samplers are compared."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench.common import fresh

MELTING = 1 / 0.28


@dataclasses.dataclass(frozen=True)
class Problem:
    """Estimate the system's observable at its coldest β, or the heat capacity there."""

    name: str
    system: jt.systems.System
    is_heat_capacity: bool = False

    @property
    def dimension(self) -> int:
        return self.starts(jax.random.key(0), 1).size

    def starts(self, key: jax.Array, *shape: int) -> jax.Array:
        start = self.system.initial_position
        flat = jax.vmap(start if callable(start) else lambda _: start)
        positions = flat(jax.random.split(key, math.prod(shape)))
        return positions.reshape(*shape, *positions.shape[1:])

    def solve(self, seed: int, **options: Any) -> tuple[jt.Estimate, jt.Result]:
        """jaxtemper's answer, told only the ends of the ladder unless `options` says more."""
        system = self.system
        ends = {"beta_max": system.beta_max, "beta_min": system.beta_min}
        result = jt.sample(seed, system.potential, system.initial_position, **ends, **options)
        if self.is_heat_capacity:
            return result.heat_capacity(), result
        return result.expectation(system.observable), result

    def truth(self) -> float:
        """The known answer, or else that of a run with 40 times the default's draws."""
        if self.system.exact is not None:
            return self.system.exact(self.system.beta_max)
        return fresh(_by_a_long_run, self.name)  # Here it would compile some of a timed run.

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Each chain's estimate, from the observable `(draw, chain)` at the coldest rung."""
        values = np.asarray(values, np.float64)
        if self.is_heat_capacity:
            values = (self.system.beta_max * (values - values.mean())) ** 2
        return values.mean(axis=0)


@functools.cache
def problems() -> dict[str, Problem]:
    wells = jt.systems.double_well(height=20.0, widths=tuple(np.geomspace(0.1, 10, 15)))
    cluster = dataclasses.replace(jt.systems.lennard_jones(13), beta_max=MELTING)
    every = [
        Problem("Gaussian mixture", jt.systems.gaussian_mixture()),
        Problem("Double well", wells),
        Problem("Many-well", jt.systems.many_well()),
        Problem("LJ13", cluster, is_heat_capacity=True),
    ]
    return {problem.name: problem for problem in every}


def _by_a_long_run(name: str) -> float:
    options = {"num_chains": 256, "num_warmup": 2000, "num_samples": 20_000, "observables": {}}
    return problems()[name].solve(2**20, **options)[0].value


UNEQUAL_WIDTHS = (0.15, 0.25, 0.35, 0.45)
EVIDENCES = {"Evidence": 0.3, "Evidence, unequal widths": UNEQUAL_WIDTHS}


def multimodal_posterior(widths: Any = 0.3) -> tuple[jt.Posterior, int, float]:
    """Four narrow modes of unequal weight in 10 dimensions; also the size and log evidence."""
    size, spread = 10, 5.0
    centres = np.random.default_rng(0).normal(0, 3, (4, size))
    width, weights = np.asarray(widths), np.array([0.4, 0.3, 0.2, 0.1])

    def log_terms(x: Any, variance: Any) -> Any:
        squares = ((x - centres) ** 2).sum(axis=1)
        return np.log(weights) - squares / (2 * variance) - size / 2 * np.log(2 * np.pi * variance)

    posterior = jt.Posterior(
        lambda x: -0.5 * jnp.sum((x / spread) ** 2),
        lambda x: jax.nn.logsumexp(log_terms(x, width**2)),
        lambda key: spread * jax.random.normal(key, (size,)),
    )
    return posterior, size, float(np.logaddexp.reduce(log_terms(0.0, width**2 + spread**2)))


def every_method(step_size: float = 0.05) -> dict[str, jt.Method]:
    """Each built-in method, kernel, swap scheme and form of weights in some run.

    Where a step size must be given, it is this one for inertial dynamics.
    """
    baoab, rate, overdamped = jt.integrators.baoab(step_size), 1 / step_size, step_size**2 / 2
    gillespie = jt.weights.hmm(rate, microsolver="gillespie")
    return {
        "The default": jt.replica_exchange(),
        "`mala`, `even_odd`": jt.replica_exchange(jt.kernels.mala(), jt.swaps.even_odd()),
        "`random_walk`": jt.replica_exchange(jt.kernels.random_walk()),
        "`baoab`, `jump_process`": jt.replica_exchange(baoab, jt.swaps.jump_process(rate)),
        "`infinite_swap()`": jt.infinite_swap(),
        "`infinite_swap`, `exact`": jt.infinite_swap(baoab, jt.weights.exact()),
        "`infinite_swap`, `banded(3)`": jt.infinite_swap(baoab, jt.weights.banded(3)),
        "`infinite_swap`, `hmm`": jt.infinite_swap(baoab, jt.weights.hmm(2 * rate)),
        "`infinite_swap`, `hmm` by Gillespie": jt.infinite_swap(baoab, gillespie),
        "`simulated_tempering()`": jt.simulated_tempering(),
        "`simulated_tempering`, a finite rate": jt.simulated_tempering(baoab, rate),
        "`switching_process`": jt.switching_process(overdamped, 0.2 / overdamped),
    }
