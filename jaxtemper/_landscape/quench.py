"""Many points at once down to where the mass is, whatever the units.

This is L-BFGS with all points in step, so that one call of the compiled target serves them all.
SciPy's takes one point at a time, and Optax's would have to be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtemper._landscape.terrain import Terrain
from jaxtemper._landscape.widths import widths

_MOST_TRIALS = 600
_PROGRESS = 0.3  # In log density. A point that gains less over its last trials has arrived.
_MOST_STORED = 2**22  # Numbers, in the path and in the optimiser's memory each.
_MOST_AXES, _MOST_CANDIDATES = 32, 16  # In the search for the level of most mass.


class Path(NamedTuple):
    """Where each point was as it went down, the start first and the end last."""

    points: np.ndarray  # `(time, coordinate, point)`.
    heights: np.ndarray  # `(time, point)`.


def descend(
    terrain: Terrain,
    points: np.ndarray,
    beta: float,
    width: np.ndarray,
    is_late: Callable[[], bool] = lambda: False,
    most_trials: int = _MOST_TRIALS,
    bounds: np.ndarray | None = None,
) -> Path:
    """Minimise the height at `beta` from each point. `width` gives the first steps their units.

    A point slides along the `bounds`, `(2, coordinate)`, where any other wall would stop it.
    """
    with np.errstate(all="ignore"):
        size, count = points.shape
        memory = _Memory(int(np.clip(min(2 * size, _MOST_STORED // points.size), 6, 40)), points)
        # In units of the widths, so that no product leaves the range of float64.
        unit = width[:, None]
        low, high = (-np.inf, np.inf) if bounds is None else bounds[..., None]

        def felt(points: np.ndarray, slope: np.ndarray) -> np.ndarray:
            if bounds is None:
                return unit * slope
            return np.where(np.where(slope > 0, points <= low, points >= high), 0, unit * slope)

        here = terrain.slopes(points, beta, width)
        height, slope = here.height, felt(points, here.slope)
        direction = -slope / np.maximum(_norm(slope) ** 0.5, 1)
        length, patience = np.ones(count), 8 + len(memory.steps) // 2
        path, every, heights = [(points, height)], 1, [height]
        for trial in range(1, most_trials):
            step = length * direction
            moved = points + unit * step
            if bounds is not None:
                moved = np.clip(np.where(slope == 0, points, moved), low, high)
                step = (moved - points) / unit
            there = terrain.slopes(moved, beta, width)
            fall, rise = -_dot(slope, step), there.height - height
            is_lower = (rise < -1e-4 * fall) & (fall > 0)
            change = felt(moved, there.slope) - slope
            bend = _dot(step, change)
            memory.add(is_lower & (bend > 1e-8 * fall) & (bend < np.inf), step, change)
            points = np.where(is_lower, moved, points)
            height = np.where(is_lower, there.height, height)
            slope = np.where(is_lower, slope + change, slope)
            direction = np.where(is_lower, memory.newton(slope), direction)
            # Longer while the slope stays steep; after a failure, to the bottom of the parabola.
            shorter = np.clip(np.nan_to_num(fall / (2 * (rise + fall))), 0.02, 0.5)
            longer = np.where(bend < 0.1 * fall, 3 * np.maximum(length, 1), 1)
            length = np.where(is_lower, longer, length * shorter)
            heights.append(height)
            if trial % every == 0:
                path.append((points, height))
            if len(path) > max(16, _MOST_STORED // points.size):
                path, every = path[::2], 2 * every
            is_moving = heights[max(0, trial - patience)] - height > _PROGRESS
            # The last few are not waited for, unless one of them leads.
            is_over = is_moving.mean() < 0.2 and not is_moving[np.argmin(height)]
            if (trial >= patience and is_over) or is_late():
                break
    return Path(*map(np.array, zip(*path, (points, height), strict=True)))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def _norm(vector: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vector, vector))


class _Memory:
    """Each point's last steps and changes of slope, newest first, scaled to a product of 1."""

    def __init__(self, length: int, like: np.ndarray) -> None:
        self.steps, self.changes = np.zeros((2, length, *like.shape))
        self._squares, self._used = np.full((2, *like.shape), 1e-2 / len(like)), 0

    def add(self, is_new: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        pair = np.stack([step, change])[..., is_new] / np.sqrt(_dot(step, change)[is_new])
        self._used = min(self._used + 1, len(self.steps))
        for kept, new in zip((self.steps, self.changes), pair, strict=True):
            kept[1 : self._used] = np.where(is_new, kept[: self._used - 1], kept[1 : self._used])
            kept[0][:, is_new] = new
        self._squares[..., is_new] = 0.9 * self._squares[..., is_new] + 0.1 * pair**2

    def newton(self, slope: np.ndarray) -> np.ndarray:
        """The quasi-Newton step. Its first guess is the diagonal that fits the memory best."""
        pairs, shares = list(zip(self.steps, self.changes, strict=True))[: self._used], []
        for step, change in pairs:
            shares.append(_dot(step, slope))
            slope = slope - shares[-1] * change
        diagonal = np.sqrt(self._squares[0] / self._squares[1])
        bend = _dot(self.changes[0], diagonal * self.changes[0])
        move = diagonal * slope / np.where(bend > 0, bend, np.maximum(_norm(slope) ** 0.5, 1))
        for (step, change), share in zip(pairs[::-1], shares[::-1], strict=True):
            move = move + (share - _dot(change, move)) * step
        return -np.nan_to_num(move, posinf=0, neginf=0)


def typical_points(terrain: Terrain, path: Path, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point where it first came near the level of most mass, and the heights there.

    The bottom need not hold the mass: a hierarchical model's density rises without end into a
    narrow neck. So the lowest path is weighed by height and volume, as Pathfinder does (Zhang et
    al. 2022).
    """
    _, size, count = path.points.shape
    leader, thermal = np.argmin(path.heights[-1]), size / 2 + 2
    heights, axes = path.heights[:, leader], np.arange(size)[:: -(-size // _MOST_AXES)]
    times = [len(heights) - 1]
    stride = max(thermal, min(heights[0] - heights[-1], 20 * size) / _MOST_CANDIDATES)
    for time in range(len(heights) - 2, -1, -1):
        if heights[time] > heights[times[-1]] + stride:
            times.append(time)
    times = [*times[: 2 * _MOST_CANDIDATES], 0]
    masses: list[float] = []
    for time in times if heights[0] > heights[-1] + thermal else []:
        found = widths(terrain, path.points[time, :, leader], beta, axes).width
        masses.append(np.nansum(np.log(found)) * size / len(axes) - heights[time])
        if masses[-1] < max(masses) - 3 * thermal:
            break
    # A typical point lies above the bottom of its own well, which its mass must not suffer for.
    # And moves come down the wide part of a funnel more easily than they leave its neck.
    is_heavy = np.array(masses) >= max(masses, default=0) - 1.5 * thermal
    level = heights[times[np.flatnonzero(is_heavy)[-1]] if masses else 0]
    first = np.argmax(path.heights <= np.maximum(level, path.heights[-1] + thermal), axis=0)
    return path.points[first, :, np.arange(count)].T, path.heights[first, np.arange(count)]
