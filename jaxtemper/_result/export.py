"""Draws for pymbar."""

import numpy as np

from jaxtemper._result.family.sums import held_rungs
from jaxtemper._result.pool import exponents
from jaxtemper._result.record import Record


def reduced_energies(record: Record) -> tuple[np.ndarray, np.ndarray]:
    size, energy, label = len(record.betas), record.energy, record.label
    assert energy is not None and label is not None
    if record.reduced is not None:
        rungs = held_rungs(record.reduced["matrix"], label)
    elif record.is_ordered or not record.has_labels:
        # MBAR needs only the numbers of draws, and not which rung made which.
        rungs = np.broadcast_to(np.arange(size)[:, None], energy.shape)
    else:
        rungs = label
    order = np.argsort(rungs.transpose(2, 0, 1).ravel(), kind="stable")

    def row(values: np.ndarray) -> np.ndarray:
        return values.transpose(2, 0, 1).ravel()[order].astype(np.float64)

    if record.reduced is None:
        matrix = np.ascontiguousarray(-exponents(record.betas, row(energy)).T)
    else:
        matrix = np.stack([row(values) for values in record.reduced["matrix"].swapaxes(0, 1)])
    return matrix, np.bincount(rungs.ravel(), minlength=size)
