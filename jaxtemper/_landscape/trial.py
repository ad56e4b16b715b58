"""Some points near a start, on which a move is tried to see whether the target feels it."""

import numpy as np

from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._landscape.landscape import Landscape, shifted

NUM_POINTS, _NUDGE = 16, 0.01
TOLERANCE = 0.02  # In the log density. A weaker dependence is as good as none.


class Trial:
    """`reach` is the distance over which each coordinate is felt, or NaN where it is not.

    On a ladder of parameters each point has a rung of its own, from all along the ladder.

    Attributes:
        energies: The reduced energy at each point, of which the first is the start.
        unit: The reach, or 1.
    """

    def __init__(self, landscape: Landscape, point: np.ndarray, reach: np.ndarray) -> None:
        self.landscape, self.point, self.reach = landscape, point, reach
        self.random, self.unit = np.random.default_rng(0), np.nan_to_num(reach, nan=1.0)
        size = 1 if landscape.path.is_linear else num_rungs(landscape.path.ladder)
        count = max(NUM_POINTS, 2 * size)
        points, rungs = self.scattered(count), np.arange(count) % size
        points[:, 0] = point
        energies = landscape._replace(rung=rungs).reduced(points)
        is_kept = energies < np.inf
        self.points, self.rungs, self.energies = (
            points[:, is_kept],
            rungs[is_kept],
            energies[is_kept],
        )
        lowest = np.full(size, np.inf)
        np.minimum.at(lowest, self.rungs, self.energies)
        self._above = self.energies - lowest[self.rungs]
        nudge = _NUDGE * self.unit[:, None] * self.random.choice([-1, 1], self.points.shape)
        nudged = self.points + nudge * landscape.space.is_real[:, None]
        # A start may lie far up a slope, above all on a rung that is not its own.
        self._slope = (
            np.nan_to_num(np.abs(self.change(nudged)), posinf=0) / _NUDGE / len(point) ** 0.5
        )
        self.is_usable = bool(is_kept.sum() >= NUM_POINTS / 2)

    def scattered(self, count: int) -> np.ndarray:
        noise = self.random.standard_normal((len(self.unit), count)) * np.geomspace(0.3, 2, count)
        return self.point[:, None] + (self.unit * self.landscape.space.is_real)[:, None] * noise

    def axis(self, index: int | np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(self.unit)), index).astype(float)

    def along(self, axis: int, distance: float | np.ndarray) -> np.ndarray:
        return shifted(self.points, np.full(len(self.energies), axis), distance)

    def change(self, moved: np.ndarray) -> np.ndarray:
        """The rise in energy from each point to its column of `moved`."""
        return self.landscape._replace(rung=self.rungs).reduced(moved) - self.energies

    def allowed(self, moved: np.ndarray) -> np.ndarray:
        """The change that rounding accounts for: of the points `moved`, and of their energies."""
        blur = np.linalg.norm(self.landscape.spacing(moved) / self.unit[:, None], axis=0)
        rounding = 32 * self.landscape.eps * np.abs(self.energies)
        return np.minimum(1e-3 + 3 * blur, 0.1) * (1 + self._above + self._slope) + rounding

    def is_level(self, change: np.ndarray, moved: np.ndarray) -> bool:
        """At the start, nearly everywhere else, and somewhere on every rung."""
        is_level = np.abs(change) < TOLERANCE + self.allowed(moved)
        on_all_rungs = np.isin(self.rungs, self.rungs[is_level]).all()
        return bool(is_level[0] and is_level.mean() > 0.85 and on_all_rungs)

    def keeps(self, moved: np.ndarray) -> bool:
        return self.is_level(self.change(moved), moved)

    def farthest(self, is_exact: bool = True) -> float:
        """In units: as far as a point may be moved before rounding hides what the target does."""
        return (2e-3 if is_exact else 4e-5) / max(self.landscape.eps, 1e-10)
