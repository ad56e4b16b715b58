"""Metropolis moves of the integers and Booleans in a state, one entry at a time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._backend import Purpose, Stream, indices, materialize, part
from jaxtemper._targets import Info, Path, State
from jaxtemper.kernels._kernel import Kernel, accept

_MOVES = (3, 64)  # The fewest and the most in a step. The next step goes on where this one ends.
_UNTUNED_REACH, _FEW_VALUES = 8.0, 16
# The chance of a redraw in place of a step: among few values, and among many.
_REDRAWS = (0.85, 0.25)


@part
class IntegerWalk(Kernel):
    """Each proposal is a step or a redraw, and both are symmetric whatever the settings.

    Attributes:
        reach: `(rung, entry)`: the longest step. The lengths are even in their logs.
        extent: `(2, entry)`: the lowest and the highest value. A redraw takes an entry that lies
            between them to another there.
    """

    _name = "integer_walk"
    _has_gradient = False
    _keeps_types = True
    reach: Any = None
    extent: Any = None

    def _move(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        space, size, dtype = path.space, len(betas), state.position.dtype
        rows, never = np.flatnonzero(~space.is_real), jnp.zeros_like(state.energy, bool)
        if not rows.size:
            raise ValueError(
                "integer_walk() moves integers and Booleans, but the position has none."
            )
        limits = np.stack([space.lowest[rows], space.highest[rows]])
        extent = np.where(limits[1] == 1, limits, 0) if self.extent is None else self.extent
        reach = np.full((size, len(rows)), _UNTUNED_REACH) if self.reach is None else self.reach
        if jnp.shape(reach) != (size, len(rows)):
            raise ValueError(
                f"These moves were tuned on {len(reach)} rungs, but the ladder has {size}. Pass "
                "the start and the betas of the result that they came from."
            )
        table = jnp.concatenate([jnp.asarray(x, dtype) for x in (limits, extent, reach)])
        count, plain = (
            int(np.clip(len(rows), *_MOVES)),
            dataclasses.replace(path, has_gradient=False),
        )

        def once(number: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            old, entry = carry[0], (stream.step % len(rows) * count + number) % len(rows)
            row, counters = jnp.asarray(rows)[entry], indices(4, size) + 4 * size * number
            *uniform, test = stream.uniform(Purpose.PROPOSE, counters, dtype)
            value = materialize(_proposed(old.position[row], table[:, entry], *uniform))
            position = jnp.where(indices(space.size, 1, 1) == row, value, old.position)
            new, info = accept(stream, plain.evaluate(old, position), old, betas, 0.0, test)
            return new, carry[1] + info.acceptance_rate / count, carry[2] | info.is_invalid

        first = (
            state._replace(gradient=None, prior_gradient=None),
            jnp.zeros_like(state.energy),
            never,
        )
        moved, rate, invalid = lax.fori_loop(0, count, once, first)
        if path.has_gradient:
            moved = path.evaluate(moved, moved.position)
        evaluations = jnp.full(rate.shape, count - 1 + path.has_gradient)
        return moved, Info(rate, is_invalid=invalid, num_evaluations=evaluations)


def _proposed(value: Array, settings: Array, kind: Array, sign: Array, length: Array) -> Array:
    """From an entry's column of the table, and three uniform numbers."""
    (lowest, highest, low, high), reach = settings[:4], settings[4:, None]
    step = jnp.floor((reach + 1) ** length) * jnp.where(sign < 0.5, -1, 1)
    others = high - low
    redrawn = value + 1 + jnp.minimum(jnp.floor(length * others), others - 1)
    redrawn = jnp.where(redrawn > high, redrawn - others - 1, redrawn)
    redrawn = jnp.where((value >= low) & (value <= high), redrawn, value)
    is_redrawn = kind < jnp.where(others < _FEW_VALUES, *_REDRAWS) * (others > 0)
    new = jnp.where(is_redrawn, redrawn, value + step)
    return jnp.where((new >= lowest) & (new <= highest), new, value)


def integer_walk() -> Kernel:
    """Metropolis moves of a state's integers and Booleans, each at one evaluation of the target.

    `jt.sample` adds it by itself where a state has such leaves and the method has no move of yours,
    and tunes it. An integer may take any value at which the target is finite.

    >>> jt.kernels.cycle(jt.kernels.hmc(), jt.kernels.integer_walk())
    cycle(kernels=(hmc(), integer_walk()))
    """
    return IntegerWalk()
