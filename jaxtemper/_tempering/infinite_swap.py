"""The averaged dynamics of the infinite swapping limit."""

import dataclasses
from typing import Any

from jax import Array

from jaxtemper._backend import Purpose, Stream, indices, materialize, part, place, take
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Rungs, State
from jaxtemper._tempering.averaged import Averaged, holding
from jaxtemper._tempering.method import Method
from jaxtemper.integrators._langevin import Integrator, baoab
from jaxtemper.swaps._jumps import pick
from jaxtemper.swaps._schemes import EvenOdd
from jaxtemper.weights._choices import Banded, Exact, Weights, default_weights
from jaxtemper.weights._hmm import Hmm
from jaxtemper.weights._matrix import ExactOnMatrix

_MOST_ON_MATRIX = 6  # With more rungs, a family's exact weights cost more than HMM.


@part
class InfiniteSwap(Averaged):
    _name = "infinite_swap"
    integrator: Integrator
    weights: Any = None

    @property
    def _has_labels(self) -> bool:
        is_held = self.integrator._mobility is not None
        return is_held or (self.weights is not None and self.weights._has_labels)

    @property
    def _can_hold(self) -> bool:
        return self.weights is None

    def _reordered(self, order: Any) -> Method:
        if self.weights is not None:
            self.weights._check(len(order))
        return self

    def _summed(self, betas: Array) -> Weights:
        return default_weights(len(betas)) if self.weights is None else self.weights

    def _for_matrix(self, size: int) -> Method:
        weights, step_size = self.weights, self.integrator.step_size
        if isinstance(weights, Banded):
            raise ValueError(
                "A band needs replicas that are sorted by one energy, which a jt.Family lacks. Use "
                "jt.weights.exact() or jt.weights.hmm(swap_rate), or leave the weights out."
            )
        if weights is None and step_size is not None and self.integrator._mobility is None:
            weights = Exact() if size <= _MOST_ON_MATRIX else Hmm(100 / step_size, num_sweeps=2)
        if isinstance(weights, Exact):
            weights = ExactOnMatrix()
        return dataclasses.replace(self, weights=weights)._reordered(range(size))

    def _weigh(self, stream: Stream, state: State, rungs: Rungs) -> tuple[State, Info]:
        betas = rungs.betas
        if self.integrator._mobility is None:
            return self._summed(betas)._weigh(stream, state, rungs, self.integrator.step_size)
        # A round of swaps is its own inverse, so its order also says where each replica goes.
        order, _ = EvenOdd()._order(stream, place(rungs.load(state), state.rung), rungs, 1.0)
        return holding(state, materialize(take(order, state.rung)), betas), Info()

    def _labels(self, stream: Stream, state: State, betas: Array) -> Array:
        if self._has_labels:
            return state.rung
        eta = self._summed(betas)._sums(state.energy, betas).eta
        uniform = stream.uniform(Purpose.LABEL, indices(len(betas)), eta.dtype)
        return pick(eta.swapaxes(0, 1), uniform)

    def _holders(self, stream: Stream, state: State, betas: Array) -> Array:
        if self._has_labels:
            return super()._holders(stream, state, betas)
        eta = self._summed(betas)._sums(state.energy, betas).eta
        return pick(eta, stream.uniform(Purpose.PAIR, indices(len(betas)), eta.dtype))


def infinite_swap(integrator: Integrator | None = None, weights: Weights | None = None) -> Method:
    """The paper's averaged dynamics, dx_j = -R_j(X) ∇V(x_j) dt + √(2/β) dW_j.

    It has no accept step, so it has a time-step bias, which `jt.sample` measures.

    With neither a step size nor weights, warm-up gives each rung a mobility of its own. The
    average over the permutations is then taken in time, as in the paper's HMM: a round of swaps
    follows every force, and a step is several forces. With weights that are summed, `jax.grad`
    passes through the dynamics.

    Args:
        integrator: From `jt.integrators`; by default `baoab()`, which `jt.sample` tunes.
        weights: From `jt.weights`. With a given step size, `jt.sample` by default measures the
            truncation error and takes the cheapest accurate sum, turning to `hmm` on a crowded
            ladder. The pure layer takes the default of `jt.swap_weights` and reports
            `Info.weights_error`.

    >>> jt.infinite_swap()
    infinite_swap(integrator=baoab())
    >>> jt.infinite_swap(jt.integrators.baoab(0.05), weights=jt.weights.banded(3))
    infinite_swap(integrator=baoab(step_size=0.05), weights=banded(width=3))
    """
    integrator = baoab() if integrator is None else integrator
    checks.instance("integrator", integrator, Integrator, "jt.integrators.baoab()")
    if weights is not None:
        checks.instance("weights", weights, Weights, "jt.weights.banded()")
        integrator = integrator._tuned(_mobility=None)
    if isinstance(weights, Hmm):
        weights = weights._for_step(integrator.step_size)
    return InfiniteSwap(integrator, weights)
