"""The average of each entry of an observable: from sums, from stored draws, or weighted by η."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._estimate.estimator import Estimator, Extent, Reweighted
from jaxtemper._record import Sums
from jaxtemper._record.record import Record
from jaxtemper._statistics.cells import MANY_CHAINS
from jaxtemper._statistics.error_bars import Measured, joined, spread
from jaxtemper._targets.observables import column_numbers, columns_in


class Averages(NamedTuple):
    numbers: PyTree  # Each entry's column, in the shape of the observable.
    found: list[Measured]
    extents: list[Extent]


def of_sums(record: Record, view: Reweighted, name: str) -> Averages:
    columns = record[Sums].columns[name]
    found, extents = zip(*map(view.streamed, columns_in(columns)), strict=True)
    return Averages(column_numbers(columns), list(found), list(extents))


def of_draws(
    record: Record, view: Reweighted, numbers: np.ndarray, columns: Iterable[np.ndarray]
) -> Averages:
    averages = Averages(numbers, [], [])
    for values in columns:
        found, extent = view.mean(values), Extent.of_values(values)
        if record.num_chains < MANY_CHAINS:  # Then the chains' agreement alone shows too little.
            with np.errstate(all="ignore"):
                squares = view.mean((values - found.value[0]) ** 2).value
                extent = extent._replace(variance=squares - (found.value - found.value[0]) ** 2)
        averages.found.append(found)
        averages.extents.append(extent)
    return averages


def by_eta(
    record: Record, pool: Estimator, view: Reweighted, source: Callable[[], PyTree] | None
) -> Averages:
    """`source` gives the numbers and the columns anew for each rung. Without one, the energy."""
    summed, by_rung = pool.by_cell, []
    for rung in view.rungs():
        eta = pool.eta(rung)
        energy = pool.energy_on(rung)
        columns: Any
        numbers, columns = source() if source else (0, [energy])
        sizes, counts, found, extents = summed(eta), summed(np.ones(eta.shape)), [], []
        for values in columns:
            sums = summed(eta * np.where(eta > 1e-30, values, 0).astype(float))
            value = sums.sum() / sizes.sum() if np.isfinite(sums).all() else np.nan
            influence = (sums - value * sizes)[..., None] / sizes.sum()
            found.append(spread(np.array([value]), influence, counts))
            extents.append(Extent.of_values(values))
        by_rung.append(found)
    return Averages(numbers, [joined(list(x)) for x in zip(*by_rung, strict=True)], extents)
