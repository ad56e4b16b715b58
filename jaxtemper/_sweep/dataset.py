"""The few numbers that a sweep keeps of each point, and the xarray Dataset of them."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._estimate.result import Result
from jaxtemper._ladders.parameters import checked_at, num_rungs, rows_of
from jaxtemper._problem import Measures
from jaxtemper._record import Pairs, Sums
from jaxtemper._sweep.axes import Axis
from jaxtemper._targets import Rung

if TYPE_CHECKING:
    from xarray import Dataset

_SCALARS = ("barrier", "round_trips", "evenness", "effective_sample_size", "r_hat", "drift")
_COUNTS = ("num_invalid", "num_divergent", "num_capped")
_ESTIMATES = ("energy", "heat_capacity", "log_normalizer", "log_evidence")
_OTHERS = ("weights_error", "ladder", "overlap", "acceptance_rate", "warmup_steps", "num_draws")
_OF_PROFILE = ("profile", "density")
_MARKS = ("has_failed", "is_trustworthy", "message", "rung", "gap")
SHARES_KEY = "shares_random_numbers"  # An attribute of an axis along which errors are correlated.

Variables = dict[str, tuple[tuple[str, ...], Any]]  # Each with the names of its axes.


class PointSummary(NamedTuple):
    """A point that failed has no variables."""

    variables: Variables
    messages: list[str]


def check_names(
    axes: list[Axis], observables: list[str], profiles: Any, has_beta: bool, has_parameters: bool
) -> None:
    """Refuse names that would take each other's place in the Dataset."""
    estimates = [
        *_ESTIMATES,
        *observables,
        *(f"{name}_{x}" for name in profiles or () for x in _OF_PROFILE),
    ]
    names = [*_SCALARS, *_COUNTS, *_OTHERS, *_MARKS, *["beta"] * has_beta, *estimates]
    if has_parameters:  # Its ladder may be an axis, so the Dataset has it under another name.
        names = [*(name for name in names if name != "ladder"), "rungs", "at"]
    names += [f"{name}_stderr" for name in estimates] + [axis.name for axis in axes]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"The Dataset would have two entries named {name!r}. Rename the observable, or "
                f'write the axis as "target.{name}".'
            )


def leaf_names(values: Measures) -> list[str]:
    """The variables that observables of these shapes become."""
    shapes = (values.observables or {}) | (values.pair_observables or {})
    return [_dotted(n, path) for n, x in shapes.items() for path, _ in jax.tree.leaves_with_path(x)]


def measure(result: Result, beta: np.ndarray | None, at: Rung) -> Variables:
    record, found = result._record, result.diagnostics
    leading = ("beta" if at is None else "at",) * len(result._view(beta, at).shape)
    names = (*result._columns_of(Sums), *result._columns_of(Pairs), "energy")
    estimates = {name: result.expectation(name, beta, at=at) for name in names}
    estimates["heat_capacity"] = result.heat_capacity(beta, at=at)
    variables: Variables = {}
    if beta is not None or at is not None:
        estimates["log_normalizer"] = result.log_normalizer(beta, at=at)
    elif record.ladder is not None:
        value, error = result.log_normalizer(at=record.ladder)
        variables |= {
            "log_normalizer": (("rung",), value),
            "log_normalizer_stderr": (("rung",), error),
        }
    for name, (values, errors) in estimates.items():
        pairs = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(errors), strict=True)
        for (path, value), error in pairs:
            leaf = _dotted(name, path)
            own = [f"{leaf}_dim_{axis}" for axis in range(np.ndim(value) - len(leading))]
            variables[leaf] = ((*leading, *own), value)
            variables[f"{leaf}_stderr"] = ((*leading, *own), error)
    for name in (x for sums in (record[Sums], record.get(Pairs)) if sums for x in sums.profiles):
        variables |= _profile(result, name, beta, at, leading)
    if record.has_evidence:
        value, error = result.log_evidence()
        variables |= {"log_evidence": ((), value), "log_evidence_stderr": ((), error)}
    variables |= {name: ((), getattr(found, name)) for name in (*_SCALARS, "weights_error")}
    variables |= {name: ((), np.sum(getattr(found, name))) for name in _COUNTS}
    variables |= {"warmup_steps": ((), result.num_warmup), "num_draws": ((), result.num_samples)}
    variables.setdefault("num_evaluations", ((), result.num_evaluations or np.nan))
    for path, rows in jax.tree.leaves_with_path(result.ladder):
        leaf = _dotted("ladder" if record.ladder is None else "rungs", path)
        variables[leaf] = (("rung", *(f"{leaf}_dim_{i}" for i in range(rows.ndim - 1))), rows)
    variables["overlap"] = (("gap",), found.overlap)
    if found.acceptance_rate is not None:
        variables["acceptance_rate"] = (("rung",), found.acceptance_rate)
    return variables


def _profile(result: Result, name: str, beta: Any, at: Rung, leading: tuple[str, ...]) -> Variables:
    """Its free energies, and its probability density.

    A variable that has the name of its one axis is that axis's coordinate.
    """
    places = [(beta, at)]
    if leading and at is None:
        places = [(x, None) for x in beta]
    elif leading:
        given = checked_at(at, result.ladder)[0]
        places = [(None, rows_of(given, index)) for index in range(num_rungs(given))]
    centres, *found = zip(
        *(result.free_energy_profile(name, beta=b, at=a) for b, a in places), strict=True
    )
    is_surface = isinstance(centres[0], tuple)
    dims = (f"{name}_bin_0", f"{name}_bin_1") if is_surface else (f"{name}_bin",)
    betas = np.reshape([result._view(*x).betas[0] for x in places], (-1, *[1] * len(dims)))
    density = np.exp(-betas * found[0])
    tables = [found, [density, density * betas * np.where(density > 0, found[1], 0)]]
    pairs = zip(dims, centres[0] if is_surface else centres[:1], strict=True)
    variables: Variables = {dim: ((dim,), marks) for dim, marks in pairs}
    for kind, both in zip(_OF_PROFILE, tables, strict=True):
        for suffix, x in zip(("", "_stderr"), both, strict=True):
            variables[f"{name}_{kind}{suffix}"] = (
                (*leading, *dims),
                np.array(x) if leading else x[0],
            )
    return variables


def _dotted(name: str, path: PyTree) -> str:
    return ".".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])


def assemble(
    xarray: ModuleType, axes: list[Axis], points: dict[Any, PointSummary], beta: np.ndarray | None
) -> "Dataset":
    """Lay the points on the grid. What a point lacks, such as a rung, is NaN."""
    names, shape = tuple(a.name for a in axes), tuple(len(a.values) for a in axes)
    dims: dict[str, tuple[str, ...]] = {}
    sizes: dict[str, int] = {}
    coordinates: dict[str, object] = {axis.name: _labels(axis.labels) for axis in axes}
    for point in points.values():
        for name, (own, value) in list(point.variables.items()):
            if own == (name,):
                coordinates[name] = point.variables.pop(name)[1]
                continue
            dims[name] = own
            for dim, size in zip(own, np.shape(value), strict=True):
                sizes[dim] = max(size, sizes.get(dim, 0))
    data = {n: np.full((*shape, *(sizes[d] for d in own)), np.nan) for n, own in dims.items()}
    data["has_failed"], data["is_trustworthy"] = np.ones(shape, bool), np.zeros(shape, bool)
    data["message"] = np.full(
        shape, "Not run: the sweep was interrupted, or ran out of time.", object
    )
    for index, (variables, messages) in points.items():
        for name, (_, value) in variables.items():
            cell: Any = (*index, *map(slice, np.shape(value)))
            data[name][cell] = value
        data["has_failed"][index] = not variables
        data["is_trustworthy"][index] = not messages
        data["message"][index] = "\n".join(messages)
    if beta is not None:
        coordinates["beta"] = beta
    variables = {name: ((*names, *dims.get(name, ())), array) for name, array in data.items()}
    table = xarray.Dataset(variables, coordinates)
    for axis in axes:
        if not (axis.is_disorder or (axis.owner, axis.field) == ("sample", "key")):
            table[axis.name].attrs[SHARES_KEY] = 1
    return table


def _labels(labels: list[object]) -> list[object]:
    return labels if all(np.isscalar(label) for label in labels) else list(map(str, labels))
