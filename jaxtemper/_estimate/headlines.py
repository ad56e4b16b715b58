"""The few estimates that a result shows of itself. None of them needs a compiled program."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np

from jaxtemper._errors.faults import collected
from jaxtemper._estimate import judgement, settling
from jaxtemper._estimate.estimator import Extent, Reweighted
from jaxtemper._estimate.histogram.view import AtBetas
from jaxtemper._record import Draws, Pairs, Sums
from jaxtemper._record.record import Record
from jaxtemper._statistics.error_bars import Measured
from jaxtemper._statistics.estimate import Estimate
from jaxtemper._targets import entry_name

_MOST_ROWS, _MOST_NUMBERS = 10, 2**25  # The second is of the stored ones that are averaged.
_DOUBTED = "in doubt"


def table(
    record: Record,
    cells: tuple[int, ...],
    view_at: Callable[[float | None], Reweighted],
    pairs: Reweighted | None,
) -> list[list[str]]:
    """Rows of a name, an estimate at the coldest rung, and a remark."""
    rows = [["quantity", "estimate", ""]]
    if record.has_evidence:
        with collected() as doubts:
            evidence = cast(AtBetas, view_at(0.0)).log_ratio(1.0, -1)
        rows.append(["log evidence", repr(evidence), _DOUBTED * bool(doubts)])
    with collected():
        view, name = view_at(None), "−log likelihood" if record.has_prior else "energy"
        energy = view.energy_moments()[0]
        rows.append([name, repr(Estimate(energy.value[0], energy.stderr[0])), ""])
        most = _MOST_NUMBERS // draws.energy.size if (draws := record.get(Draws)) else _MOST_ROWS
        entries = [*itertools.islice(_entries(record, view, pairs), min(most, _MOST_ROWS) + 1)]
        for name, measure in entries[: min(most, _MOST_ROWS)]:
            found, extent = measure()
            doubt = settling.doubt(record, cells, found.drift, found.persistence)
            is_sound = np.isfinite(found.value[0]) and doubt is None
            is_sound = is_sound and judgement.doubt(record, [found], [extent], cells) is None
            estimate = Estimate(found.value[0], found.stderr[0] * (extent.low != extent.high))
            rows.append([name, repr(estimate), _DOUBTED * (not is_sound)])
    return rows + [["...", "", ""]] * (len(entries) > min(most, _MOST_ROWS))


def _entries(
    record: Record, view: Reweighted, pairs: Reweighted | None
) -> Iterator[tuple[str, Callable[[], tuple[Measured, Extent]]]]:
    """The pair observables, and then the observables or else the position."""
    for sums, source in ((record.get(Pairs), pairs or view), (record.get(Sums), view)):
        for name, tree in (sums.columns if sums else {}).items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                for index, column in enumerate(np.ravel(leaf)):
                    label = entry_name(name, path, np.shape(leaf), index)
                    yield label, functools.partial(source.streamed, column)
    for path, leaf in jax.tree.leaves_with_path(
        draws.position if (draws := record.get(Draws)) else None
    ):
        shape = leaf.shape[1:-2]
        for index, place in enumerate(np.ndindex(*shape)):
            values = leaf[(slice(None), *place)]
            yield entry_name("x", path, shape, index), functools.partial(_stored, view, values)


def _stored(view: Reweighted, values: np.ndarray) -> tuple[Measured, Extent]:
    values = values.astype(np.float64)
    return view.mean(values), Extent.of_values(values)
