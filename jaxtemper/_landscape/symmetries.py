"""Free and periodic directions, found by trying them.

Chains wander along such a direction without end, and no average that is defined depends on it. So
the checks look at coordinates that these moves leave unchanged. Discrete symmetries are left in
view, since mirror images are modes that a user wants weighed. The swap of identical particles is
the exception.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from jaxtemper._landscape.evaluator import MOST_WITH_GRADIENT
from jaxtemper._landscape.landscape import Landscape, shifted
from jaxtemper._landscape.widths import Widths
from jaxtemper._problem import Coordinates, Particles, spaced

_NUM_POINTS = 16
_TOLERANCE = 0.02  # In the log density. A weaker dependence is as good as none.
_HIGHEST_PERIODIC = 3e4  # A coordinate that climbs above this wherever it goes is confined.
_LANDINGS = np.geomspace(1, 2.23, 8)
_SCAN = 2048  # Quarter reaches. A period is about 2π √(amplitude) widths.
_MOST_FAILED_SCANS = 3
_MOST_PARTICLES = 512  # All their pairs are probed.
_USUAL_PERIODS = (2 * np.pi, 360.0)  # For a coordinate too weakly held to show its own.


def invariant_coordinates(landscape: Landscape, point: np.ndarray, found: Widths) -> Coordinates:
    """The probes for a target whose widths at `point` are `found`."""
    space = landscape.space
    trial = _Trial(landscape, point, found)
    if len(trial.energies) < _NUM_POINTS / 2:
        return Coordinates.plain(space.size)
    atoms = next((group for group in _atoms(landscape) if trial.can_turn(group)), None)
    if atoms is not None and np.isfinite(trial.periods(atoms[0])).any():
        atoms = None  # A cluster may turn inside a periodic box only until it meets its images.
    groups = _atoms(landscape) if atoms is None else [atoms]
    particles = next(filter(None, (trial.particles(x, atoms is not None) for x in groups)), None)
    atoms = atoms if particles is None else particles.index
    rest = np.setdiff1d(np.arange(space.size), [] if atoms is None else atoms)
    pivots, drifts = _echelon(trial.drifts(rest), trial.unit)
    index = np.setdiff1d(rest, pivots)
    index = index[spaced(len(index))]
    is_held = ~space.is_real | np.isfinite(found.width)
    index = np.array([i for i in index if is_held[i] or not trial.can_drift(trial.axis(i))], int)
    return Coordinates.of(
        index, pivots, drifts[:, index].T, trial.periods(index), particles or atoms
    )


def _leaves(landscape: Landscape) -> list[np.ndarray]:
    """The coordinates' numbers, shaped as each real leaf; and all of them, if there are several."""
    space = landscape.space
    parts = np.split(
        np.arange(space.size), np.cumsum([np.prod(s, dtype=int) for s in space.shapes])
    )
    leaves = [part.reshape(shape) for part, shape in zip(parts, space.shapes, strict=False)]
    leaves = [leaf for leaf in leaves if leaf.size > 1 and space.is_real[leaf.flat[0]]]
    return [np.flatnonzero(space.is_real)] * (len(space.shapes) > 1) + leaves[:8]


def _atoms(landscape: Landscape) -> Iterator[np.ndarray]:
    """The ways `(atom, axis)` in which coordinates may be points in space or in the plane."""
    for leaf in _leaves(landscape):
        for dimension in (3, 2):
            if leaf.size % dimension == 0 and leaf.size > dimension:
                if leaf.ndim == 1 or leaf.shape[-1] == dimension:
                    yield leaf.reshape(-1, dimension)
                if leaf.ndim == 1 or leaf.shape[0] == dimension:
                    yield leaf.reshape(dimension, -1).T


def _echelon(directions: list[np.ndarray], unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis in which each direction is 1 at its own pivot, and 0 at the others."""
    pivots: list[int] = []
    rows = np.zeros((0, len(unit)))
    for direction in directions:
        left = direction - direction[pivots] @ rows
        size = np.abs(left / unit)
        if size.max() > 1e-3 * np.abs(direction / unit).max():
            pivots.append(int(np.argmax(size > size.max() / 10)))
            left = left / left[pivots[-1]]
            rows = np.vstack([rows - rows[:, pivots[-1:]] * left, left])
    return np.array(pivots, int), rows


class _Trial:
    """Some points near a start, on which a move is tried."""

    def __init__(self, landscape: Landscape, point: np.ndarray, found: Widths) -> None:
        self._landscape, self._point, self._reach = landscape, point, found.reach
        self._random, self.unit = np.random.default_rng(0), np.nan_to_num(found.reach, nan=1.0)
        points = self._scattered(_NUM_POINTS)
        points[:, 0] = point
        energies = landscape.reduced(points)
        self._points, self.energies = points[:, energies < np.inf], energies[energies < np.inf]

    def _scattered(self, count: int) -> np.ndarray:
        noise = self._random.standard_normal((len(self.unit), count)) * np.geomspace(0.3, 2, count)
        return self._point[:, None] + (self.unit * self._landscape.space.is_real)[:, None] * noise

    def axis(self, index: int | np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(self.unit)), index).astype(float)

    def _is_level(self, change: np.ndarray, moved: np.ndarray) -> bool:
        """Whether `change` is no more than the rounding of the points `moved` accounts for."""
        landscape, above = self._landscape, self.energies - self.energies.min()
        blur = np.linalg.norm(landscape.spacing(moved) / self.unit[:, None], axis=0)
        allowed = np.minimum(1e-3 + 3 * blur, 0.1) * (1 + above)
        is_level = np.abs(change) < _TOLERANCE + allowed + 32 * landscape.eps * np.abs(
            self.energies
        )
        return bool(is_level[0] and is_level.mean() > 0.85)

    def _change(self, moved: np.ndarray) -> np.ndarray:
        return self._landscape.reduced(moved) - self.energies

    def _keeps(self, moved: np.ndarray) -> bool:
        return self._is_level(self._change(moved), moved)

    def can_turn(self, atoms: np.ndarray) -> bool:
        """Whether the atoms may turn together. Independent ones need no help from the probes."""
        spin = self._random.standard_normal((atoms.shape[1],) * 2)
        spin = (spin - spin.T) * 2 / np.linalg.norm(spin - spin.T)
        turned, first, second, both = (self._points.copy() for _ in range(4))
        turned[atoms] = linalg.expm(spin) @ self._points[atoms]
        if not self._keeps(turned):
            return False
        push = self.unit[:, None] * self._random.standard_normal(turned.shape)
        for points, some in ((first, atoms[::2]), (second, atoms[1::2]), (both, atoms)):
            points[some] += push[some]
        with np.errstate(invalid="ignore"):
            coupling = self._change(both) - self._change(first) - self._change(second)
        return not self._is_level(np.where(np.isfinite(coupling), coupling, 0), both)

    def particles(self, atoms: np.ndarray, can_turn: bool) -> Particles | None:
        """If most are identical to the next, and all turn together or drift in a periodic box."""
        if len(atoms) > _MOST_PARTICLES or not self._landscape.space.is_real[atoms].all():
            return None
        firsts, alike = np.unique(np.linspace(0, len(atoms) - 2, 6).astype(int)), []
        for pair in atoms[firsts[:, None] + np.arange(2)]:
            swapped = self._points.copy()
            swapped[pair] = swapped[pair[::-1]]
            alike.append(self._keeps(swapped))
            if alike.count(False) > len(firsts) / 3:
                return None
        box = np.zeros(atoms.shape[1])
        if not can_turn:
            if not all(self.can_drift(self.axis(axis)) for axis in atoms.T):
                return None
            if not np.isfinite(box := self.periods(atoms[0])).all():
                return None
        gaps = self._point[atoms][:, None] - self._point[atoms]
        gaps = np.linalg.norm(gaps - box * np.round(gaps / np.where(box > 0, box, np.inf)), axis=-1)
        spacing = max(np.median(np.sort(gaps)[:, 1]), np.median(self.unit[atoms]))
        return Particles(atoms.astype(np.int32), box, np.array(spacing))

    def can_drift(self, direction: np.ndarray) -> bool:
        """Tried as far out as rounding allows, so that a long ridge is not taken for free."""
        step = (direction / np.abs(direction / self.unit).max())[:, None]
        is_exact = np.isin(np.abs(direction), (0, 1)).all()
        farthest = (2e-3 if is_exact else 4e-5) / max(self._landscape.eps, 1e-12)
        return all(self._keeps(self._points + d * step) for d in (2.7, -41.3, farthest))

    def drifts(self, among: np.ndarray) -> list[np.ndarray]:
        """Directions in which the target is flat: whole arrays or axes, and what forces show."""
        landscape, guesses = self._landscape, []
        if landscape.path.has_prior:
            # Such a posterior cannot be normalised, unless the direction is one of angles.
            among = among[np.isfinite(self.periods(among[spaced(len(among))])).any() & (among >= 0)]
        groups = _leaves(landscape) + [axis for atoms in _atoms(landscape) for axis in atoms.T]
        guesses = [self.axis(group) for group in groups if np.isin(group, among).all()]
        if landscape.path.has_gradient and 1 < len(among) <= len(self.unit) <= MOST_WITH_GRADIENT:
            guesses += self._forceless(among)
        return [guess for guess in guesses if guess.any() and self.can_drift(guess)]

    def _forceless(self, among: np.ndarray) -> list[np.ndarray]:
        """The directions in which no force was ever felt."""
        state = self._landscape.state(self._scattered(len(among) + 32), with_gradient=True)
        pull = self._landscape.beta * state.gradient.astype(float)
        pull = pull if state.prior_gradient is None else pull + state.prior_gradient
        pull = (pull * self.unit[:, None])[among][:, (np.abs(pull) < 1e100).all(0)]
        pull = pull / (np.abs(pull).max(0, initial=0) + 1e-100)
        if pull.shape[1] < len(among) + 8:
            return []
        found = linalg.null_space(pull.T, 100 * self._landscape.eps)
        directions = np.zeros((found.shape[1], len(self.unit)))
        directions[:, among] = found.T * self.unit[among]
        rows = _echelon(list(directions), self.unit)[1]
        size = np.abs(rows / self.unit)
        rows = np.where(size < 1e-3 * size.max(1, keepdims=True), 0, rows)
        return list(np.where(np.abs(np.abs(rows) - 1) < 1e-3, np.sign(rows), rows)[:16])

    def periods(self, index: np.ndarray) -> np.ndarray:
        """The period of each of these coordinates, or infinity."""
        periods, known, failures = np.full(len(index), np.inf), list[float](), 0
        for place in self._unconfined(index):
            axis, is_held = index[place], np.isfinite(self._reach[index[place]])
            period = next((p for p in known if self._repeats(axis, p)), None)
            if period is None and is_held and failures < _MOST_FAILED_SCANS:
                period = self._scan(axis)
                failures += period is None
            if period is None and not is_held:
                period = next((p for p in _USUAL_PERIODS if self._repeats(axis, p)), None)
            if period is not None:
                periods[place], known = period, [period, *(p for p in known[:3] if p != period)]
        return periods

    def _unconfined(self, index: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(self._landscape.space.is_real[index])
        for distance in (1e3, 3e4, 1e6):
            if not places.size:
                break
            axes = np.repeat(index[places], len(_LANDINGS))
            steps = distance * self.unit[axes] * np.tile(_LANDINGS, len(places))
            found = self._landscape.reduced(shifted(self._point, axes, steps))
            rise = found.reshape(len(places), -1) - self.energies[0]
            # In a dense fluid a particle may land on another each time, but not ever higher.
            falls = np.any(rise[:, 1:] < rise[:, :-1] / 2, axis=1)
            places = places[falls | (np.abs(rise).min(axis=1) < _HIGHEST_PERIODIC)]
        return places

    def _along(self, axis: int, distance: float) -> np.ndarray:
        return shifted(self._points, np.full(len(self.energies), axis), distance)

    def _repeats(self, axis: int, period: float) -> bool:
        """A dependence that is too short to show, or that has died out, repeats at any distance."""
        is_long = period > self.unit[axis] or np.isnan(self._reach[axis])
        return is_long and all(self._keeps(self._along(axis, n * period)) for n in (1, -7, 30))

    def _scan(self, axis: int) -> float | None:
        """The shortest distance that brings the energies of three points back at once."""
        step, mismatch = self.unit[axis] / 4, np.zeros(_SCAN)
        distances = step * np.arange(1, _SCAN + 1)
        for which in np.argsort(self.energies)[:3]:
            for part in np.split(np.arange(_SCAN), _SCAN // 128):
                moved = shifted(self._points[:, which], np.full(len(part), axis), distances[part])
                mismatch[part] += (self._landscape.reduced(moved) - self.energies[which]) ** 2
        before, middle, after = mismatch[:-2], mismatch[1:-1], mismatch[2:]
        is_dip = (middle <= np.minimum(before, after)) & (middle < np.maximum(before, after) / 3)
        # A particle that is drawn through a fluid meets many shallow dips before its own place.
        dips = np.flatnonzero(is_dip)
        for period in distances[1:-1][np.union1d(dips[:4], dips[np.argsort(middle[dips])[:8]])]:
            for turns in (1, 1, 1, 8, 64):
                low, here, high = (
                    np.minimum(self._change(self._along(axis, turns * period + d)), 1e30)
                    for d in (-step / 2, 0, step / 2)
                )
                slope = (high - low) / step
                newton = np.median(here[slope != 0] / slope[slope != 0]) if slope.any() else 0
                period -= np.clip(newton, -step, step) / turns
            if self._repeats(axis, period):
                return float(period)
        return None
