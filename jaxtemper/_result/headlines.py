"""The few estimates that a result shows of itself. None of them needs a compiled program."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtemper._errors.faults import collected
from jaxtemper._ladders.betas import spans_evidence
from jaxtemper._result import judgement, settling
from jaxtemper._result.estimate import Estimate
from jaxtemper._result.judgement import Extent
from jaxtemper._result.pool import Measured
from jaxtemper._result.record import Record
from jaxtemper._targets import entry_name

_MOST_ROWS, _MOST_NUMBERS = 10, 2**25  # The second is of the stored ones that are averaged.
_DOUBTED = "in doubt"


def table(record: Record, cells: Any, view_at: Callable[[Any], Any], pairs: Any) -> list[list[str]]:
    """Rows of a name, an estimate at the coldest rung, and a remark."""
    rows = [["quantity", "estimate", ""]]
    if record.is_posterior and spans_evidence(record.betas) and record.has_proper_prior:
        with collected() as doubts:
            evidence = view_at(0.0).log_ratio(1.0, -1)
        rows.append(["log evidence", repr(evidence), _DOUBTED * bool(doubts)])
    with collected():
        view, name = view_at(None), "−log likelihood" if record.is_posterior else "energy"
        energy = view.energy_moments()[0]
        rows.append([name, repr(Estimate(energy.value[0], energy.stderr[0])), ""])
        most = _MOST_ROWS if record.energy is None else _MOST_NUMBERS // record.energy.size
        entries = [*itertools.islice(_entries(record, view, pairs), min(most, _MOST_ROWS) + 1)]
        for name, measure in entries[: min(most, _MOST_ROWS)]:
            found, extent = measure()
            doubt = settling.doubt(record, cells, found.drift, found.persistence)
            is_sound = np.isfinite(found.value[0]) and doubt is None
            is_sound = is_sound and judgement.doubt(record, [found], [extent], cells) is None
            estimate = Estimate(found.value[0], found.stderr[0] * (extent.low != extent.high))
            rows.append([name, repr(estimate), _DOUBTED * (not is_sound)])
    return rows + [["...", "", ""]] * (len(entries) > min(most, _MOST_ROWS))


def _entries(record: Record, view: Any, pairs: Any) -> Iterator[tuple[str, Callable[[], Any]]]:
    """The pair observables, and then the observables or else the position."""
    for named, source in ((record.pair_observables, pairs), (record.observables, view)):
        for name, tree in (named or {}).items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                for index, column in enumerate(np.ravel(leaf)):
                    label = entry_name(name, path, np.shape(leaf), index)
                    yield label, functools.partial(source.streamed, column)
    for path, leaf in jax.tree.leaves_with_path(record.position):
        shape = leaf.shape[1:-2]
        for index, place in enumerate(np.ndindex(*shape)):
            values = leaf[(slice(None), *place)]
            yield entry_name("x", path, shape, index), functools.partial(_stored, view, values)


def _stored(view: Any, values: np.ndarray) -> tuple[Measured, Extent]:
    values = values.astype(np.float64)
    return view.mean(values), Extent.of_values(values)
