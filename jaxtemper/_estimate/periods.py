"""Whether a function repeats where the target does.

Angles, and particles in a box, are never wrapped. A function that tells one turn from the next then
measures how far the chains have wandered, and no check of mixing is sure to see that.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._estimate import stored
from jaxtemper._record import Draws
from jaxtemper._record.record import Record
from jaxtemper._targets import Position, Space

_NUM_POINTS = 128
_MULTIPLES = (*range(13), 60)
_MOST_TURNS = 32  # One alone may be short beside the features of a function.
_MOST_CHANGE = 0.1  # Of the function's own scatter. A period is known only to a few digits.


def doubt(
    record: Record, fn: Callable[[Position], PyTree], name: str, position: Position = None
) -> str | None:
    """Why `fn` has no average, if it lacks a period along which the chains have spread.

    `position` has some configurations along a last axis. By default they are the last draw's.
    """
    if record.periods is None:
        return None
    if position is None:
        position = jax.tree.map(lambda x: x[-1].reshape(*x.shape[1:-2], -1), record[Draws].position)
    space = Space.of(jax.tree.map(lambda x: x[..., 0], position), is_flat=False)
    index, period = record.periods["index"], record.periods["period"][:, None]
    leaves = jax.tree.leaves(position)
    rows = np.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves], dtype=np.float64)
    if not (has_spread := np.ptp(rows[index], axis=1) > period[:, 0]).any():
        return None
    index, period = index[has_spread], period[has_spread]
    with stored.precision_of(position):
        moved = space.from_rows(_shifted(rows, index, period))
    moved = jax.tree.map(lambda x: np.asarray(x)[None], moved)
    for ((before, *after),) in stored.columns(moved, fn)[1]:
        with np.errstate(all="ignore"):
            scatter = np.abs(before - before.mean()).mean() + 1e-2 * np.abs(before).mean()
            if np.abs(after - before).mean(axis=1).min() > _MOST_CHANGE * scatter:
                return (
                    f"The target repeats every {period[0, 0]:.4g} in {space.name(index[0])}, and "
                    f"the chains wander over many periods. But {name} does not repeat, so it has "
                    "no average. Wrap the coordinate in it, as (x + π) % (2π) - π does an angle."
                )
    return None


def _shifted(rows: np.ndarray, index: np.ndarray, period: np.ndarray) -> np.ndarray:
    """`(coordinate, shift, point)`: some points as they are, and moved by each possible turn."""
    random = np.random.default_rng(0)
    points = rows[:, random.integers(rows.shape[1], size=_NUM_POINTS)]
    # Near zero, where a function that was meant for one turn has its features.
    cells = random.integers(-2, 3, points[index].shape) - np.round(points[index] / period)
    points[index] += period * cells
    # A threefold torsion repeats three times in the turn that its user has in mind.
    usual = np.maximum(np.round(np.array([2 * np.pi, 360]) / period), 1)
    turns = period * np.hstack([np.tile(_MULTIPLES, (len(index), 1)), usual])
    moved = np.stack([points] * turns.shape[1], axis=1)
    counts = random.integers(-_MOST_TURNS, _MOST_TURNS, (len(index), 1, _NUM_POINTS))
    moved[index] += turns[..., None] * counts
    return moved
