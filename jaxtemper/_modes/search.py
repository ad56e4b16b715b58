"""The search for modes: quench many points, and relax a Gaussian at each end that is new.

A narrow mode has a small basin, which few starts lie in. So cheap looks, of one evaluation each,
choose the points that are worth a quench: where the density is far above what the known modes
explain, and the dips along lines through those modes.
"""

from collections.abc import Callable

import numpy as np

from jaxtemper._landscape.box import box
from jaxtemper._landscape.quench import descend
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._modes.gaussians import Gaussians, Spread
from jaxtemper._modes.relaxation import relaxed, weighed

MOST_MODES = 48
_MOST_TRIALS = 60  # Of a quench. Newton's steps then finish what a ridge has slowed.
_WAVE, _MOST_BARREN_WAVES = 8, 2
_FIRST_WIDTH = 1e-3  # Of the usual one, so that a Gaussian begins inside even a very narrow well.
_SHELF_WIDTH = 8  # And, for a shelf around a peak, this many times as wide as the peak.
_NEGLIGIBLE = 28  # In the log of the mass.
_NEAR_BEST = 12  # In height.
_ROUNDED_NECK = 1e-4  # A share of the mass.
_LEAST_PART = 1e-3  # Of a mode's mass.
_UNLIKE = 4.0  # In the log of the volume.
# Bhattacharyya distances: of one fit from another to the same well; of parts of one mode; and of
# such parts if no barrier lies between them.
_SAME, _TOUCHING, _NEAR = 0.15, 1.0, 8.0
_MOST_RAYS, _SCANNED_MODES, _STRIDE = 64, 3, 1.3


class Search:
    """`scale` is a usual width at `beta`, and `found` holds what is known already."""

    def __init__(
        self,
        terrain: Terrain,
        beta: float,
        scale: np.ndarray,
        hot: Spread,
        random: np.random.Generator,
        is_late: Callable[[], bool],
        found: Gaussians | None = None,
    ) -> None:
        self._terrain, self._beta, self._scale, self.hot = terrain, beta, scale, hot
        self._random, self._is_late = random, is_late
        self.found = Gaussians.around(np.zeros((len(scale), 0)), scale) if found is None else found
        self.crowded_at = -np.inf  # A log mass near which there are more wells than can be held.
        self.has_many = False  # Several wells were of like weight, at some time.
        self._box: np.ndarray | None = None
        self.tried = np.zeros((len(scale) + 1, 0))  # Ends that were relaxed, over their heights.
        self.strays = 0.0  # The share of the last quench that ended in no known mode.

    @property
    def _best(self) -> float:
        return self.found.log_mass.max(initial=-np.inf)

    @property
    def is_rugged(self) -> bool:
        """Whether more wells have weight than a mixture can hold."""
        return bool(self._best < self.crowded_at + _NEAR_BEST)

    def quench(self, points: np.ndarray, *, tries_all: bool = False) -> int:
        """Add the modes below these points, and return how many Gaussians of weight are new."""
        if points.size:
            points = points[:, np.isfinite(self._terrain.height(points, self._beta))]
        if not points.size:
            return 0
        if self._box is None and points.shape[1] > 1:
            self._box = box(self._terrain, points[:, [0, -1]], self._beta, self.hot.width)
        bounds = self._box if self._box is not None and np.isfinite(self._box).any() else None
        given = (self._terrain, points, self._beta, self._scale)
        path = descend(*given, self._is_late, _MOST_TRIALS, bounds)
        order = np.argsort(path.heights[-1])
        ends, heights = path.points[-1][:, order], path.heights[-1][order]
        is_open, added, barren = np.ones(len(order), bool), 0, 0
        room = np.log(10 * self.hot.width).sum()  # No mode has more volume than this.
        while tries_all or not (barren == _MOST_BARREN_WAVES or self._is_late()):
            is_open &= self._is_new(ends, heights)
            if not tries_all:
                is_open &= room - heights > self._best - _NEGLIGIBLE
            chosen = np.flatnonzero(is_open)[self._distinct(ends[:, is_open])]
            # Nearly every start finds a well of its own, and no well stands out.
            alike = np.sum(heights[chosen] < heights[0] + 2 * _NEAR_BEST)
            is_many = added >= _WAVE - 1 and added + alike > np.clip(len(order) / 2, 30, MOST_MODES)
            if is_many or np.sum(self.found.log_mass > self._best - _NEAR_BEST) > MOST_MODES:
                self.crowded_at = self._best
            if self.is_rugged and not tries_all:
                highest = np.max(self.found.log_mass - self.found.log_volume)
                chosen = chosen[-heights[chosen] > highest + 3]
            if not chosen.size:
                break
            chosen = chosen[: _WAVE * (1 + (added >= _WAVE - 1))]
            is_open[chosen] = False
            self.tried = np.hstack([self.tried, np.vstack([ends[:, chosen], heights[chosen]])])
            new = self.settle(self._started(ends[:, chosen], bounds))
            added, barren = added + new, barren + (new == 0)
        self.strays = self._is_stray(ends, heights).mean()
        return added

    def take(self, places: np.ndarray) -> None:
        """Add the modes at the user's places. A quench alone might step out of a narrow one."""
        self.settle(self._started(places, None), is_guess=True)
        self.quench(places, tries_all=True)

    def _is_stray(self, ends: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return self._excess(ends, heights) > 2 + len(ends) / 8

    def _is_new(self, ends: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """No Gaussian explains a cusp, so an end beside one that was tried is not new either."""
        is_new = self._is_stray(ends, heights)
        if self.tried.size:
            for end in self.tried.T[self._is_stray(self.tried[:-1], self.tried[-1])]:
                is_new &= ~self._is_beside(ends, end[:-1]) | (heights < end[-1] - 2)
        return is_new

    def _started(self, ends: np.ndarray, bounds: np.ndarray | None) -> Gaussians:
        """Narrow ones; but against a wall the slope gives the width, and the mass lies inside."""
        width = np.maximum(_FIRST_WIDTH * self._scale[:, None], 16 * self._terrain.spacing(ends))
        if bounds is None:
            return Gaussians.around(ends, width)
        slope = self._terrain.slopes(ends, self._beta, self._scale).slope
        wall = np.where(slope > 0, *bounds[..., None])
        is_against = (wall - ends) * slope > -1
        is_against &= np.abs(slope) * self._scale[:, None] > 0.1
        depth = np.sign(slope) * np.minimum(1 / np.abs(slope), self.hot.width[:, None])
        centres = np.where(is_against, wall + depth, ends)
        return Gaussians.around(centres, np.where(is_against, np.abs(depth) / 2, width))

    def settle(self, start: Gaussians, *, is_guess: bool = False) -> int:
        """Relax these Gaussians, and keep the new ones. Return how many of those have weight."""
        new, is_at_rest = relaxed(self._terrain, self._beta, start, self._random)
        new = new[np.isfinite(new.log_mass + new.log_volume) & (is_at_rest | (not is_guess))]
        if is_guess:  # It may have come to rest across many wells, which it fits badly.
            alone = [
                weighed(self._terrain, self._beta, new[[i]], self._random)[0]
                for i in range(len(new))
            ]
            gaps = np.array([fit.log_mass[0] for fit in alone]) - new.log_mass
            new = new[gaps < 3 + len(self._scale) / 8]
        every, known = self.found + new[np.argsort(-new.log_mass)], len(self.found)
        is_kept, same = np.ones(len(every), bool), _SAME * (1 + every.mean.shape[1] / 8)
        for index in range(known, len(every)):
            # One whose mean lies far outside another is no twin of it.
            near = np.flatnonzero(every.squares(every.mean[index, :, None])[:index, 0] < 400 * same)
            near = near[is_kept[near]]
            is_kept[index] = np.all(every[np.append(near, [index])].distances(-1)[:-1] > same)
        every = every[is_kept]
        is_lighter = every.log_mass[:, None] < every.log_mass
        is_kept = ~np.any(self._funnels(every) & is_lighter, axis=1)
        self.found, known = every[is_kept], is_kept[:known].sum()
        least = self._best - _NEAR_BEST
        self.has_many |= bool(np.sum(self.found.log_mass > least) > 2)
        return int(np.sum(self.found.log_mass[known:] > least))

    def look_for_shelves(self) -> None:
        """A broad shelf under a peak has no maximum of its own, so no quench ends on it."""
        peaks = self._heaviest(2)
        wide = np.minimum(_SHELF_WIDTH * peaks.widths.T, self.hot.width[:, None])
        whole = Gaussians.around(self.hot.centre[:, None], self.hot.width)
        self.settle(whole + Gaussians.around(peaks.mean.T, wide), is_guess=True)

    def screened(self, points: np.ndarray, count: int) -> np.ndarray:
        """Those of these points that are lowest, or furthest below what the known modes explain."""
        heights = self._terrain.height(points, self._beta)
        excess = self._excess(points, heights)
        # Rounding, and a mode that is not quite Gaussian, show in proportion to the height.
        rise = np.maximum(heights - heights.min(), 0)
        odd = np.flatnonzero(excess > 3 + 0.01 * rise)
        lowest = odd[np.argsort(heights[odd])[: count // 2]]
        relative = excess[odd] / (rise[odd] + len(points) + 10)
        return points[:, np.union1d(lowest, odd[np.argsort(-relative)[: count // 2]])]

    def dips(self, count: int) -> np.ndarray:
        """Points that lie lower than their neighbours on a ray from one of the heaviest modes."""
        hot, peaks, found = self.hot, self._heaviest(_SCANNED_MODES), []
        size = len(hot.width)
        axes = self._random.permutation(size)[:_MOST_RAYS]
        for peak in (peaks[[index]] for index in range(len(peaks))):
            centre = peak.mean[0]
            # Along the axes, along the mode's own, and to its images in the centre and the origin.
            rays = [np.eye(size)[:, axes], (hot.centre - centre)[:, None], -centre[:, None]]
            if size <= _MOST_RAYS and size > 1:
                own = np.linalg.svd(peak.factor[0, 0] / hot.width[:, None])[0]
                rays.append(hot.width[:, None] * own[:, np.abs(own).max(0) < 0.98])
            ray = np.concatenate(rays, axis=1)
            ray = ray / np.maximum(np.abs(ray / hot.width[:, None]).max(0), 1e-300)
            ray = np.concatenate([ray, -ray], axis=1)
            nearest = np.clip(2 * np.min(peak.widths[0] / hot.width), 0.01, 0.5)
            distances = nearest * _STRIDE ** np.arange(np.log(12 / nearest) / np.log(_STRIDE))
            points = centre[:, None, None] + ray[..., None] * distances
            heights = self._terrain.height(points.reshape(size, -1), self._beta)
            heights = heights.reshape(points.shape[1:])
            is_dip = (heights[:, 1:-1] < heights[:, :-2]) & (heights[:, 1:-1] <= heights[:, 2:])
            found += [points[..., 1:-1][:, is_dip], 2 * hot.centre[:, None] - peak.mean.T]
            found.append(-peak.mean.T)
        points = np.concatenate(found, axis=1)
        heights = self._terrain.height(points, self._beta)
        is_odd = self._excess(points, heights) > 3
        return points[:, is_odd][:, np.argsort(heights[is_odd])[:count]]

    def grouped(self, found: Gaussians) -> Gaussians:
        """Heaviest first, each with the number of its mode."""
        found = found[np.argsort(-found.log_mass)]
        distance = np.array([found.distances(index) for index in range(len(found))])
        is_linked = (distance < _TOUCHING) | self._funnels(found)
        first, second = np.nonzero(np.triu(~is_linked & (distance < _NEAR)))
        if first.size:
            part = np.linspace(0, 1, 9)[:, None, None]
            line = (1 - part) * found.mean[first] + part * found.mean[second]
            heights = self._terrain.height(line.reshape(-1, line.shape[-1]).T, self._beta)
            heights = heights.reshape(line.shape[:2])
            is_linked[first, second] = heights.max(0) < np.maximum(*heights[[0, -1]]) + 0.5
        # Each joins one heavier Gaussian at most, so that a light one cannot join two modes.
        distance, mode = (
            np.where(is_linked | is_linked.T, distance, np.inf),
            np.zeros(len(found), int),
        )
        for index in range(1, len(found)):
            nearest = np.argmin(distance[index, :index])
            mode[index] = mode[nearest] if distance[index, nearest] < np.inf else mode.max() + 1
        is_felt = found.shares >= _LEAST_PART * found.but(mode=mode).by_mode(found.shares)[mode]
        return found.but(mode=mode)[is_felt]

    def _funnels(self, found: Gaussians) -> np.ndarray:
        """Whether each Gaussian lies further down a funnel than each other, `(neck, mouth)`.

        The density rises without end down a neck, so a quench stops anywhere in it. Both parts are
        known by having no maximum of their own.
        """
        apart = np.sum(np.abs(found.mean[:, None] - found.mean) > 4 * found.widths, axis=-1)
        is_inside = found.log_volume > found.log_volume[:, None] + 1
        is_inside &= apart <= 1 + found.mean.shape[1] // 4
        is_sliding = is_inside.any(0) | is_inside.any(1)
        if len(tried := found[is_sliding]):
            path = descend(self._terrain, tried.mean.T, self._beta, self._scale, most_trials=20)
            moves = np.abs(path.points[-1].T - tried.mean) / tried.widths
            is_sliding[is_sliding] = moves.max(1) > 4
        # Far down a neck, rounding stops a quench.
        is_neck = is_sliding | (found.shares < _ROUNDED_NECK)
        return is_inside & is_sliding & is_neck[:, None]

    def is_even(self) -> bool:
        """Whether the heavy ones are so alike in volume that heat loses none of them."""
        volumes = self.found.log_volume[
            self.found.log_mass > self.found.log_mass.max() - _NEAR_BEST
        ]
        return bool(np.ptp(volumes) < _UNLIKE)

    def _heaviest(self, count: int) -> Gaussians:
        return self.found[np.argsort(-self.found.log_mass)[:count]]

    def _excess(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The log of the target's density over that of the known modes."""
        if not len(self.found):
            return np.full(len(heights), np.inf)
        parts = np.array_split(points, 1 + points.size * len(self.found) // 2**18, axis=1)
        return -heights - np.concatenate([self.found.log_density(part) for part in parts])

    def _is_beside(self, points: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.all(np.abs(points - point[:, None]) <= 2 * self._scale[:, None], axis=0)

    def _distinct(self, points: np.ndarray) -> list[int]:
        """The first few of the points that lie beside no earlier one."""
        is_left, chosen = np.ones(points.shape[1], bool), list[int]()
        while is_left.any() and len(chosen) <= MOST_MODES:
            chosen.append(int(np.argmax(is_left)))
            is_left &= ~self._is_beside(points, points[:, chosen[-1]])
        return chosen
