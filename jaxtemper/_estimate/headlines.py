"""The few estimates that a result shows of itself. None of them needs a compiled program."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np

from jaxtemper._errors.faults import collected
from jaxtemper._estimate.bars import Bars
from jaxtemper._estimate.estimator import Extent, Reweighted
from jaxtemper._estimate.histogram.view import AtBetas
from jaxtemper._record import Draws, Pairs, Sums
from jaxtemper._record.record import Record
from jaxtemper._statistics.error_bars import Measured
from jaxtemper._targets import entry_name

_MOST_ROWS, _MOST_NUMBERS = 10, 2**25  # The second is of the stored ones that are averaged.
_DOUBTED = "in doubt"


def table(
    bars: Bars,
    view_at: Callable[[float | None], Reweighted],
    pairs: Reweighted | None,
) -> list[list[str]]:
    """Rows of a name, an estimate at the coldest rung, and a remark."""
    record = bars.record

    def row(name: str, measure: Callable[[], tuple[Measured, Extent | None]]) -> list[str]:
        with collected() as doubts:
            found, extent = measure()
            estimate = bars.estimate([found], 0, (), extent and [extent])
        return [name, repr(estimate), _DOUBTED * bool(doubts)]

    rows = [["quantity", "estimate", ""]]
    if record.has_evidence:
        at_prior = cast(AtBetas, view_at(0.0))
        rows.append(row("log evidence", lambda: (at_prior.log_ratio(1.0, -1), None)))
    view, name = view_at(None), "−log likelihood" if record.has_prior else "energy"
    rows.append(row(name, lambda: (view.energy_moments()[0], None)))
    most = _MOST_NUMBERS // draws.energy.size if (draws := record.get(Draws)) else _MOST_ROWS
    entries = [*itertools.islice(_entries(record, view, pairs), min(most, _MOST_ROWS) + 1)]
    rows += itertools.starmap(row, entries[: min(most, _MOST_ROWS)])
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
