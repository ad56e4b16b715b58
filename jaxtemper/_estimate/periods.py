"""How a user's function stands to the periods of the stored draws."""

from collections.abc import Callable

import jax
import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._estimate import stored
from jaxtemper._record import Draws
from jaxtemper._record.record import Record
from jaxtemper._targets import Position, Space
from jaxtemper._targets.periods import MOST_CHANGE, MULTIPLES, NUM_POINTS, multiple_for

_NUM_SHIFTS = len(MULTIPLES) - 1  # So that one program serves all trials.
_MOST_TURNS = 4  # That a sum of angles makes when each of them makes one.


class Repeating:
    """A function, tried on some configurations `position` that lie along a last axis.

    By default they are the last draw's.
    """

    def __init__(
        self, record: Record, fn: Callable[[Position], PyTree], position: Position = None
    ) -> None:
        assert record.periods is not None
        if position is None:
            position = record[Draws].position
            position = jax.tree.map(lambda x: x[-1].reshape(*x.shape[1:-2], -1), position)
        with stored.precision_of(position):
            self._space = Space.of(jax.tree.map(lambda x: x[..., 0], position), is_flat=False)
        rows = [x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(position)]
        self._rows, self._fn = np.concatenate(rows, dtype=np.float64), fn
        self._length = np.zeros(self._space.size)
        self._length[record.periods["index"]] = record.periods["period"]
        self._random = np.random.default_rng(0)
        self._multiple = multiple_for(self._values, self._rows, self._length)

    def _values(self, points: np.ndarray) -> np.ndarray:
        moved = jax.tree.map(lambda x: np.asarray(x)[None], self._space.from_rows(points))
        return np.array([column[0] for column in stored.columns(moved, self._fn)[1]], np.float64)

    def _changes(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those `(column, shift, point)` under shifts `(coordinate, shift)`; and what is none."""
        points = self._rows[:, np.arange(NUM_POINTS) % self._rows.shape[1]]
        found = self._values(points[:, None] + np.pad(shifts, ((0, 0), (1, 0)))[..., None])
        before = found[:, :1]
        scatter = before.std(axis=2) + 1e-2 * np.abs(before).mean(axis=2)
        return found[:, 1:] - before, MOST_CHANGE * scatter

    def _turns(self) -> np.ndarray:
        turns = self._random.integers(-1, 2, (len(self._length), _NUM_SHIFTS))
        return self._multiple * self._length[:, None] * turns

    def spread(self, position: Position) -> Position:
        """All stored draws, moved to images at random if the function tells a few cells apart."""
        if self._multiple == 1:
            return position

        def moved(leaf: np.ndarray, length: np.ndarray) -> np.ndarray:
            image = self._random.integers(self._multiple, size=leaf.shape, dtype=np.int32)
            return leaf + (image * length[..., None, None]).astype(leaf.dtype)

        leaves, structure = jax.tree.flatten(position)
        lengths = jax.tree.leaves(self._space.split(self._length))
        return jax.tree.unflatten(structure, map(moved, leaves, lengths))

    @np.errstate(all="ignore")
    def moduli(self) -> np.ndarray:
        """For each column, the period of its value if it is an angle or a sum of few; or 0."""
        changes, least = self._changes(self._turns())
        steps = np.abs(changes.mean(axis=2))
        period = np.where(steps > least, steps, np.inf).min(axis=1, keepdims=True)
        counts = changes / period[..., None]
        is_whole = np.abs(counts - np.round(counts[..., :1])).max(axis=(1, 2)) < 1e-3
        is_angle = is_whole & (np.abs(counts).max(axis=(1, 2)) < _MOST_TURNS + 0.5)
        return np.where(is_angle & np.isfinite(period[:, 0]), period[:, 0], 0)

    @np.errstate(all="ignore")
    def doubt(self, name: str) -> str | None:
        """Why its average depends on where the cell's edges lie, if that is not what was meant."""
        changes, least = self._changes(self._turns())
        differs = np.abs(changes).mean(axis=(1, 2)) > least[:, 0]
        # The draws of the released formats are not wrapped, and may lie many periods apart.
        if not np.any(
            np.ptp(self._rows, axis=1) > 1.01 * np.where(self._length, self._length, np.inf)
        ):
            # A function of differences is cut by an edge, wherever its particles float to.
            changes = self._changes(np.outer(self._length, np.linspace(0.1, 0.9, _NUM_SHIFTS)))[0]
            differs &= np.abs(changes).mean(axis=(1, 2)) <= least[:, 0]
        if not differs.any():
            return None
        axis = np.flatnonzero(self._length)[0]
        return (
            f"The target repeats every {self._length[axis]:.4g} in {self._space.name(axis)}, but "
            f"{name} does not, so its average depends on which image a draw lies in. Take the "
            "nearest image in it, as d - L * round(d / L) does of a difference d."
        )
