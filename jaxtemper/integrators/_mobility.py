"""Tuned dynamics: a metric for each rung, and an accept step that takes out the time-step bias.

It is generalised Hamiltonian Monte Carlo (Horowitz 1991). Each replica holds one rung through a few
forces, which are then tested by themselves, and a rejection turns the momentum round. The test's
uniform number changes slowly (Neal 2020), so rejections come together and mostly cancel.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import (
    Bound,
    Looping,
    Purpose,
    Stream,
    counted,
    indices,
    materialize,
    part,
    static,
)
from jaxtemper._targets import Info, Path, State, merge, select
from jaxtemper.kernels._frames import Dense, LowRank, Metric
from jaxtemper.kernels._hmc import jittered, proposed
from jaxtemper.kernels._leapfrog import Preconditioner

_DRIFT = 0.3  # Of the test's number in a move, over the share of the momentum that is renewed.


@part
class Mobility(Looping):
    """Lighter masses on hotter rungs, as with the mobility 1/β_k of Dupuis and Doll.

    It needs each replica to hold one rung during a move. Averaged over the rungs it would depend on
    the position, and leapfrog steps would not keep volume.

    Attributes:
        hot_mass: The mass `(coordinate, rung)`, over that on the coldest rung.
        num_moves: The tested moves in one step of the method, each of `num_leaps` forces.
        frame: What undoes each rung's correlations.
    """

    _calls_target = True
    hot_mass: Array | np.ndarray
    num_moves: Any
    num_leaps: int = static(1)
    frame: Dense | LowRank | None = None
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        return int(self.num_moves)

    def metric(self, stride: Array, betas: Array) -> Metric:
        """For replicas in rung order, if a unit momentum on the coldest goes so far in a step."""
        if (size := self.hot_mass.shape[1]) != len(betas):
            raise ValueError(
                f"This integrator's masses were tuned on {size} rungs, but the ladder has "
                f"{len(betas)}. Pass the ladder of the result that it came from."
            )
        pace = jnp.asarray(self.hot_mass, betas.dtype)[..., None] ** -0.5
        return Metric(materialize(stride * pace), self.frame)

    def moved(
        self,
        stream: Stream,
        path: Path,
        state: State,
        beta: Array,
        metric: Preconditioner,
        damping: tuple[Any, Any],
    ) -> tuple[State, Info]:
        """One move. `damping` holds the factors of the old momentum and of the noise."""
        kept, added = damping
        noise = stream.normal(Purpose.NOISE, state.position)
        state = state._replace(momentum=materialize(kept * state.momentum + added * noise))
        step = jittered(1.0, stream.uniform(Purpose.PROPOSE, indices(len(beta)), beta.dtype))
        # An accelerator's loop is written out, as that of `hmc` is.
        bound = self._bound and Bound(self.num_leaps, self._bound.unroll)
        test = (state.threshold + 1 + _DRIFT * (1 - kept)) % 2 - 1
        given = step, self.num_leaps, metric, state.momentum, jnp.abs(test), bound
        new, momentum, gain, info = proposed(stream, path, state, beta, *given)
        new = new._replace(momentum=momentum, threshold=test * jnp.exp(-gain))
        old = state._replace(momentum=-state.momentum, threshold=test)
        return select(materialize(jnp.abs(test) < info.acceptance_rate), new, old), info

    def repeated(
        self, move: Callable[[Stream, State], tuple[State, Info]], stream: Stream, state: State
    ) -> tuple[State, Info]:
        """Make all moves. A NaN in any is reported, and the rest of the last, to give its rates."""

        def once(index: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            # The moves' numbers go on from step to step, so that swaps keep taking turns.
            own = Stream(stream.branch(0).key, stream.step * self.num_moves + index)
            state, info = move(own, carry[0])
            return state, merge(info, Info(is_invalid=carry[1].is_invalid))

        never = jnp.zeros_like(state.energy, bool)
        none = Info(jnp.zeros_like(state.energy), never, never, never)
        return counted(once, self.num_moves, (state, none), self._bound)


class OnRung:
    """A metric for the one replica of each chain, which holds `rung`."""

    def __init__(self, metric: Metric, rung: Array) -> None:
        # The chains take the place of the rungs.
        frame = jax.tree.map(lambda x: jnp.asarray(x)[rung[0]], metric.frame)
        self._metric = Metric(materialize(metric.scale[:, rung[0]]), frame)

    def push(self, velocity: Array) -> Array:
        return self._metric.push(velocity.mT).mT

    def pull(self, force: Array) -> Array:
        return self._metric.pull(force.mT).mT
