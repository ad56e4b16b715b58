"""Records of the formats before 7, whose sums were one table."""

from typing import Any

import numpy as np

from jaxtemper._result import record, tally
from jaxtemper._result.family.sums import RungSums
from jaxtemper._result.sums import EnergySums, no_extent
from jaxtemper._result.tally import MOMENTS


def Record(grid: Any = None, table: np.ndarray | None = None, **fields: Any) -> record.Record:
    """It has the name of the class that it stands for when a file is read."""
    found = record.Record(**fields)
    if table is None or not found.num_samples:
        return found
    filled = table[..., 0].sum(axis=(1, 2))
    span = round(found.num_samples * filled[0] / filled.sum())
    span = tally.span_length(span, 1)
    if found.ladder is None:
        totals, counts, values = table[..., 1:].sum((0, 1)), table[..., 0], table[..., MOMENTS:]
        found.sums = EnergySums(span, _extent(counts, values), grid, counts, totals, values, 1)
        return found
    table = table.reshape(*table.shape[:2], len(found.betas), len(found.betas), -1)
    own, kept = np.einsum("sgllv->sglv", table), np.moveaxis(found.sample.draws["kept"], 1, -1)
    found.sums = RungSums(span, _extent(own[..., 0], own[..., MOMENTS:]), grid, table)
    found.sums.widen(_extent(np.ones(kept.shape[:-1]), kept))
    return found


def _extent(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """That of the means in the cells, since the values' own was not kept."""
    extent = no_extent(sums.shape[-1])
    for column in range(sums.shape[-1]):
        means = sums[..., column][counts > 0] / counts[counts > 0]
        if (means := means[np.isfinite(means)]).size:
            extent[:, column] = means.min(), means.max()
    return extent
