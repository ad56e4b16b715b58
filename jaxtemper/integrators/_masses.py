"""Masses: the user's, and a mobility for each rung."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._backend import Bound, Looping, PyTree, Stream, counted, materialize, part, static
from jaxtemper._targets import Info, Rung, Space, State, merge
from jaxtemper.kernels._kernel import positive_leaves


def checked_mass(mass: PyTree) -> np.ndarray | None:
    return positive_leaves("mass", mass, each="coordinate")


def flat_mass(mass: PyTree, space: Space, xp: ModuleType = np) -> Any:
    """One mass for each coordinate, from any form of `mass`."""
    leaves, structure = jax.tree.flatten(mass)
    if jax.tree_util.treedef_is_leaf(structure) and np.shape(mass) in ((), (space.size,)):
        return xp.broadcast_to(mass, (space.size,))
    if structure != space.structure or not all(map(_leads, leaves, space.shapes)):
        raise ValueError(
            f"mass has shape {jax.tree.map(np.shape, mass)}. It must be a number, have shape "
            f"({space.size},), or have the position's structure, {space.structure} with shapes "
            f"{space.shapes} or only their first axes."
        )
    pairs = zip(leaves, space.shapes, strict=True)
    return xp.concatenate([xp.broadcast_to(xp.transpose(x), s[::-1]).T.ravel() for x, s in pairs])


def _leads(leaf: Any, shape: tuple[int, ...]) -> bool:
    pairs = zip(np.shape(leaf), shape, strict=False)
    return np.ndim(leaf) <= len(shape) and all(a in (1, b) for a, b in pairs)


@part
class Mobility(Looping):
    """Lighter masses on hotter rungs, so that a well's period is the same on all.

    The mass is linear in β, as a curvature is. For a harmonic potential that is the mobility 1/β_k
    of Dupuis and Doll. It needs each replica to hold one rung during a move: averaged over the
    rungs it would depend on the position, which costs an integrator an order.

    Attributes:
        hot_mass: Each coordinate's mass on the hottest rung, over that on the coldest. A family has
            no law between its rungs, and a column for each.
        num_moves: The integrator's steps in one step of the method.
        slack: The factor by which the step could be longer, and still be stable.
    """

    _unroll, _calls_target = 4, True
    hot_mass: Array | np.ndarray
    num_moves: Any
    slack: Any = 1.0
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        return int(self.num_moves)

    def pace(self, rung: Rung, beta: Any, betas: Any, xp: ModuleType = jnp) -> Array:
        """The factor `(coordinate, replica, chain)` on the step of replicas on these rungs."""
        if np.ndim(self.hot_mass) == 2:
            if (size := self.hot_mass.shape[1]) != len(betas):
                raise ValueError(
                    f"This integrator's masses were tuned on {size} rungs, but the ladder has "
                    f"{len(betas)}. Pass the ladder of the result that it came from."
                )
            table = xp.asarray(self.hot_mass, betas.dtype) ** -0.5
            return table[:, rung] if xp is np else materialize(materialize(table)[:, rung])
        span = betas[0] - betas[-1]
        share = xp.where(span > 0, xp.maximum(beta - betas[-1], 0) / (span + (span == 0)), 1)
        hot = xp.asarray(self.hot_mass, betas.dtype)[:, None, None]
        if xp is np:
            return (hot + (1 - hot) * share) ** -0.5
        return lax.rsqrt(hot + (1 - hot) * materialize(share))

    def repeated(
        self, move: Callable[[Stream, State], tuple[State, Info]], stream: Stream, state: State
    ) -> tuple[State, Info]:
        """Make all moves. A fault in any is reported, and a wall in the last, to give its rate."""

        def once(index: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            state, info = move(stream.inner(index), carry[0])
            faults = Info(is_divergent=info.is_divergent, is_invalid=info.is_invalid)
            total = merge(carry[1]._replace(hit_wall=None), faults)._replace(hit_wall=info.hit_wall)
            return state, total

        never = jnp.zeros_like(state.energy, bool)
        none = Info(is_divergent=never, is_invalid=never, hit_wall=never)
        return counted(once, self.num_moves, (state, none), self._bound)
