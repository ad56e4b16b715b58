"""The averaged dynamics of the infinite swapping limit."""

from typing import Any

from jax import Array

from jaxtemper._errors import checks
from jaxtemper._methods.averaged import Averaged
from jaxtemper._methods.method import Method
from jaxtemper._targets import Info, State
from jaxtemper._xla import Stream, part
from jaxtemper.integrators._langevin import Integrator
from jaxtemper.weights._choices import Weights, default_weights
from jaxtemper.weights._hmm import Hmm


@part
class InfiniteSwap(Averaged):
    _name = "infinite_swap"
    integrator: Any
    weights: Any = None

    @property
    def _has_labels(self) -> bool:
        return self.weights is not None and self.weights._has_labels

    def _reordered(self, order: Any) -> Method:
        if self.weights is not None:
            self.weights._check(len(order))
        return self

    def _weigh(self, stream: Stream, state: State, betas: Array) -> tuple[State, Info]:
        weights = default_weights(len(betas)) if self.weights is None else self.weights
        return weights._weigh(stream, state, betas, self.integrator.step_size)


def infinite_swap(integrator: Integrator, weights: Weights | None = None) -> Method:
    """The paper's averaged dynamics, dx_j = -R_j(X) ∇V(x_j) dt + √(2/β) dW_j.

    It has no accept step, so `jax.grad` passes through it, and it has a time-step bias.

    Args:
        integrator: From `jt.integrators`.
        weights: From `jt.weights`. By default `jt.sample` measures the truncation error and takes
            the cheapest accurate choice, turning to `hmm` on a crowded ladder. The pure layer
            takes the default of `jt.swap_weights` and reports `Info.weights_error`.

    >>> jt.infinite_swap(jt.integrators.baoab(0.05), weights=jt.weights.banded(3))
    infinite_swap(integrator=baoab(step_size=0.05), weights=banded(width=3))
    """
    checks.instance("integrator", integrator, Integrator, "jt.integrators.baoab(step_size)")
    if weights is not None:
        checks.instance("weights", weights, Weights, "jt.weights.banded()")
    if isinstance(weights, Hmm):
        weights = weights._for_step(integrator.step_size)
    return InfiniteSwap(integrator, weights)
