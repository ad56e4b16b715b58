"""The step shared by methods whose replicas stay in place and feel a scaled force."""

from typing import Any

from jax import Array

from jaxtemper._methods.method import Method
from jaxtemper._targets import Info, Model, State, merge
from jaxtemper._xla import Purpose, Stream, row_indices
from jaxtemper.kernels._kernel import Kernel
from jaxtemper.swaps._jumps import pick


class Averaged(Method):
    _is_ordered = False
    integrator: Any

    @property
    def _kernel(self) -> Kernel:
        return self.integrator

    def _weigh(self, stream: Stream, state: State, betas: Array) -> tuple[State, Info]:
        """Set `drift_scale`, `rung` and, for a posterior, `hottest_share`."""
        raise NotImplementedError

    def _settle(self, stream: Stream, state: State, betas: Array) -> State:
        return self._weigh(Stream(stream.key, 2**31 - 1), state, betas)[0]

    def _step(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        cold, info = betas[0], Info()
        if model.can_draw:
            state, info = model.redraw(stream, state, self._at_prior(stream.again(), state, betas))
            state, _ = self._weigh(stream.again(), state, betas)
        free = self._at_prior(stream, state, betas) if model.is_posterior else None
        beta = cold * state.drift_scale
        state, moved = self.integrator._advance(stream, model, state, beta, cold, free)
        state, weighed = self._conclude(stream, state, betas)
        return state, merge(merge(info, moved), weighed)

    def _conclude(self, stream: Stream, state: State, betas: Array) -> tuple[State, Info]:
        state, info = self._weigh(stream, state, betas)
        return self.integrator._finish(state, betas[0] * state.drift_scale, betas[0]), info

    def _at_prior(self, stream: Stream, state: State, betas: Array) -> Array:
        """Draw which replica, if any, holds β = 0.

        That one may be replaced by a prior draw. It may also cross into zero likelihood, where
        the mixture potential jumps and no force could say how often that should happen.
        """
        share = state.hottest_share
        uniform = stream.uniform(Purpose.HOTTEST, 0, share.dtype)
        chosen = uniform < share if self._is_single else row_indices(share) == pick(share, uniform)
        return chosen & (betas[-1] == 0)
