"""Draws for ArviZ and pymbar."""

from typing import Any

import jax
import numpy as np

from jaxtemper._errors.faults import require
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


def to_arviz(draws: Any) -> Any:
    """A pytree of arrays `(chain, draw, ...)` as the posterior group of ArviZ's container.

    That is an `InferenceData` before ArviZ 1, and an `xarray.DataTree` from then on. The dataset
    is built here, because `arviz.from_dict` reads its arguments differently in the two.
    """
    arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    variables: list[tuple[str, Any]] = []
    coords: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree_util.tree_flatten_with_path(draws)[0]:
        name, values = _name(path), np.asarray(leaf)
        dims = ("chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 2)))
        coords.update(zip(dims, map(np.arange, values.shape), strict=True))
        # ArviZ subtracts draws, which Booleans refuse and small integers overflow in.
        is_whole = values.dtype.kind in "biu" and values.dtype.itemsize < 8
        variables.append((name, (dims, values.astype(np.int64) if is_whole else values)))
    names = [name for name, _ in variables]
    for name in names:
        if name in coords or names.count(name) > 1:
            raise ValueError(
                f"ArviZ cannot hold a variable named {name!r}: an axis or another variable has "
                "that name. Rename it in the position."
            )
    posterior = xarray.Dataset(dict(variables), coords, {"inference_library": "jaxtemper"})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})


def _name(path: tuple[Any, ...]) -> str:
    """The keys joined by dots. What has no name of its own is called x."""
    parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
    if not parts or parts[0].isdigit():
        parts.insert(0, "x")
    # A DataTree would read a slash, as in NumPyro's scopes, as a path.
    return ".".join(parts).replace("/", ".")
