"""The step shared by methods whose replicas stay in place and feel a scaled force."""

import dataclasses
from typing import Any

from jax import Array

from jaxtemper._backend import Purpose, Stream, indices, materialize, row_indices
from jaxtemper._targets import Info, Path, Rungs, State, merge
from jaxtemper._tempering.method import Method
from jaxtemper.kernels._kernel import Kernel
from jaxtemper.swaps._jumps import pick


class Averaged(Method):
    _is_ordered = False
    integrator: Any

    @property
    def _kernel(self) -> Kernel:
        return self.integrator

    def _weigh(self, stream: Stream, state: State, rungs: Rungs) -> tuple[State, Info]:
        """Set `drift_scale`, `rung` and, for a posterior, `hottest_share`."""
        raise NotImplementedError

    def _felt(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        """The state with new weights, and the force that goes with them."""
        state, info = self._weigh(stream, state, path.rungs(betas))
        return path.renewed(state, info.eta), info

    def _settle(self, stream: Stream, path: Path, state: State, betas: Array) -> State:
        if self.integrator._mobility is not None:
            return path.renewed(holding(state, state.rung, betas))
        return self._felt(Stream(stream.key, 2**31 - 1), path, state, betas)[0]

    def _step(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        if self.integrator._mobility is not None:
            state, info = self._held_step(stream, path, state, betas)
            return state, info._replace(eta=held_eta(state.rung, betas))
        info = Info()
        if path.can_draw:
            state, info = path.redraw(stream, state, self._at_prior(stream.again(), state, betas))
            state, _ = self._felt(stream.again(), path, state, betas)
        free = self._at_prior(stream, state, betas) if path.has_prior else None
        beta, once = betas[0] * state.drift_scale, path.for_one_move()
        state, moved = self.integrator._advance(stream, once, state, beta, betas, free)
        state, weighed = self._conclude(stream, once, state, betas)
        return state, merge(info, merge(moved, weighed))

    def _held_step(
        self, stream: Stream, path: Path, state: State, betas: Array
    ) -> tuple[State, Info]:
        """Under a mobility: each replica holds a rung for a move, and the rungs change between."""
        raise NotImplementedError

    def _conclude(
        self, stream: Stream, path: Path, state: State, betas: Array
    ) -> tuple[State, Info]:
        state, info = self._felt(stream, path, state, betas)
        return self._finished(path, state, betas), info

    def _finished(self, path: Path, state: State, betas: Array) -> State:
        return self.integrator._finish(path, state, betas[0] * state.drift_scale, betas)

    def _with_kernel(self, **settings: object) -> Method:
        return dataclasses.replace(self, integrator=self.integrator._tuned(**settings))  # type: ignore[type-var]

    def _at_prior(self, stream: Stream, state: State, betas: Array) -> Array:
        """Draw which replica, if any, holds β = 0.

        That one may be replaced by a prior draw. It may also cross into zero likelihood, where
        the mixture potential jumps and no force could say how often that should happen.
        """
        share = state.hottest_share
        uniform = stream.uniform(Purpose.HOTTEST, 0, share.dtype)
        chosen = uniform < share if self._is_single else row_indices(share) == pick(share, uniform)
        return chosen & (betas[-1] == 0)


def holding(state: State, rung: Array, betas: Array) -> State:
    """The state in which each replica feels just the rung that it holds."""
    felt = (betas[:, 0] / betas[0]).at[rung].get(mode="promise_in_bounds")
    return state._weighed(rung, materialize(felt), rung == len(betas) - 1)


def held_eta(rung: Array, betas: Array) -> Array:
    return (rung[:, None] == indices(len(betas), 1)).astype(betas.dtype)
