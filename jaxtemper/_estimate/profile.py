"""Free energies along one coordinate or over two."""

import functools
import math

import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._errors import checks
from jaxtemper._estimate.bars import FEWEST_EVENTS, Bars
from jaxtemper._estimate.estimator import Reweighted
from jaxtemper._record import Sample, Sums
from jaxtemper._record.record import Record
from jaxtemper._statistics.error_bars import Measured, joined
from jaxtemper._statistics.estimate import Profile
from jaxtemper._targets.observables import columns_in

_LEAST_WEIGHT = 1e-6  # Of the heaviest draw's. Such a draw could still fill in a barrier.
_TAIL = 5e-4  # The share of those draws that counted bins leave out at each end.
_MOST_SORTED = 2**16
_BINS_AT_ONCE = 1024  # The error of each takes some 50 kB to work out.
Bins = PyTree  # Their number or their edges; for a surface, also a pair of either.
NOT_FINITE = "The coordinate is NaN or infinite on some draws that count. Mend it."


class _Count(int):
    """A default that can be told from the same number when a caller passes it."""


USUAL_BINS = _Count(40)


def profile(
    bars: Bars,
    view: Reweighted,
    columns: list[np.ndarray],
    bins: Bins,
    moduli: np.ndarray | None = None,
) -> Profile:
    """`columns` holds each coordinate on every stored draw, and `view` is the run at one rung.

    `moduli` are the periods of their values, with 0 for none.
    """
    if any(np.isnan(view.mean(values).value[0]) for values in columns):
        raise ValueError(NOT_FINITE)
    columns, weights = [values.ravel() for values in columns], view.per_draw()
    counts = weights > _LEAST_WEIGHT * weights.max()
    edges = []
    for axis, given in enumerate(_for_each(bins, len(columns))):
        if moduli is None or not (period := moduli[axis]):
            edges.append(_edges(given, columns[axis][counts]))
            continue
        if not np.iterable(given):
            low = -period / 2 * (np.nanmin(columns[axis]) < -1e-3 * period)
            given = np.linspace(low, low + period, checks.count("bins", given) + 1)
        edges.append(_edges(given, np.zeros(0)))
        columns[axis] = (columns[axis] - edges[-1][0]) % period + edges[-1][0]
    place, is_inside = np.zeros(len(counts), np.intp), np.ones(len(counts), bool)
    for marks, values in zip(edges, columns, strict=True):
        place = place * (len(marks) - 1) + np.digitize(values, marks[1:-1])
        is_inside &= (values >= marks[0]) & (values <= marks[-1])
    place, total, parts = np.where(is_inside, place, -1), num_places(edges), []
    for first in range(0, total, _BINS_AT_ONCE):
        size, own = min(_BINS_AT_ONCE, total - first), place - first
        parts.append(view.histogram(np.where((own >= 0) & (own < size), own, -1), size))
    return _of_masses(bars, joined(parts), edges, view.betas[0])


def is_summed(record: Record, name: str, bins: Bins, size: int) -> bool:
    """Whether the run has summed just these bins of an observable of so many numbers."""
    if name not in (summed := record[Sums].profiles):
        return False
    edges = summed[name][1] if bins is USUAL_BINS else given_edges(bins, size)
    return edges is not None and all(map(np.array_equal, edges, summed[name][1]))


def sampled_columns(record: Record, name: str) -> list[np.ndarray]:
    """An observable on the few draws that a streaming run keeps."""
    sample = record.get(Sample)
    columns = sample.values(columns_in(record[Sums].columns[name])) if sample else None
    if columns is None:
        raise ValueError(
            f"This run kept no draws of {name!r}. Run again with profiles={{{name!r}: edges}}, "
            "and leave bins out here."
        )
    return columns


def summed_profile(bars: Bars, view: Reweighted, name: str) -> Profile:
    """That of an observable whose bins the run has summed."""
    record = bars.record
    if any(np.isnan(view.streamed(x)[0].value[0]) for x in columns_in(record[Sums].columns[name])):
        raise ValueError(NOT_FINITE)
    first, edges = record[Sums].profiles[name]
    found = joined([view.streamed(first + place)[0] for place in range(num_places(edges))])
    return _of_masses(bars, found, edges, view.betas[0])


def num_places(edges: list[np.ndarray]) -> int:
    return math.prod(len(marks) - 1 for marks in edges)


def given_edges(bins: Bins, count: int) -> list[np.ndarray] | None:
    """The edges on each of so many axes, unless some are left to the draws."""
    each = _for_each(bins, count)
    return [_edges(x, np.zeros(0)) for x in each] if all(map(np.iterable, each)) else None


def _of_masses(bars: Bars, found: Measured, edges: list[np.ndarray], beta: float) -> Profile:
    volumes = functools.reduce(np.multiply.outer, map(np.diff, edges))
    # A bin that one chain lingered in looks persistent, and its own error bar says as much.
    is_filled = found.value**2 > FEWEST_EVENTS * found.stderr**2
    found = found._replace(persistence=found.persistence * is_filled)
    each = np.transpose(found)[..., None]
    places = np.arange(volumes.size).reshape(volumes.shape)
    mass, stderr = bars.estimate(each, places, (), name="the profile")
    is_seen = mass > 1e-200
    safe = np.where(is_seen, mass, 1)
    centres = tuple((marks[1:] + marks[:-1]) / 2 for marks in edges)
    return Profile(
        centres if len(centres) > 1 else centres[0],
        np.where(is_seen, -np.log(safe / volumes) / beta, np.inf),
        np.where(is_seen, stderr / safe / beta, np.inf),
    )


def _for_each(bins: Bins, count: int) -> list[object]:
    """As in `numpy.histogram2d`, two entries are one for each coordinate of a surface."""
    is_pair = count == 2 and np.iterable(bins) and len(list(bins)) == 2
    return list(bins) if is_pair else [bins] * count


def _edges(bins: Bins, values: np.ndarray) -> np.ndarray:
    if not np.iterable(bins):
        values = values[np.isfinite(values)]
        ends = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
        if bins is USUAL_BINS and (step := _lattice_step(values)):
            # Bins that held unlike numbers of its values would give a saw's teeth, or gaps.
            count = round(np.ptp(ends) / step) + 1
            spare = -count % bins
            ends = ends + step * np.array([-0.5 - spare // 2, 0.5 + spare - spare // 2])
        bins = np.histogram_bin_edges(ends, checks.count("bins", bins))
    try:
        edges = np.asarray(bins, dtype=np.float64)
    except ValueError:
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError(f"bins must be a count, or at least two rising edges, not {bins!r}.")
    return edges


def _lattice_step(values: np.ndarray) -> float:
    """The step between the values of a coordinate such as a magnetisation; 0 for a real one."""
    some = values[:: 1 + len(values) // _MOST_SORTED].astype(np.float64)
    gaps = np.diff(np.unique(some))
    gaps = gaps[gaps > 1e-5 * gaps.sum()]  # A sum's last bit may depend on its order.
    if not 0 < len(gaps) < len(some) / 4:
        return 0.0
    counts = np.round(gaps / gaps.min())
    return float(gaps.sum() / counts.sum()) * np.allclose(gaps / gaps.min(), counts, atol=0.02)
