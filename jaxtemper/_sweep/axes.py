"""The axes of a sweep, and the arguments of `jt.sample` at each of its points."""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Iterator, Mapping, Sized
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper import integrators, kernels, swaps, weights
from jaxtemper._backend import PyTree
from jaxtemper._problem import Measures
from jaxtemper._sweep import binding
from jaxtemper._targets import Position, UserTarget, is_numbers, path_type
from jaxtemper._tempering.infinite_swap import InfiniteSwap, infinite_swap
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.replica_exchange import replica_exchange
from jaxtemper._tempering.simulated_tempering import simulated_tempering
from jaxtemper._tempering.switching_process import switching_process
from jaxtemper.kernels._cycle import Cycle
from jaxtemper.weights._hmm import Hmm

_MOST_POINTS = 100_000  # All are checked, and held, before the first is run.
_PASSED = (1, 1, 2)  # The configurations that each kind of function gets.
_METHODS = (infinite_swap, replica_exchange, simulated_tempering, switching_process)
_BUILDERS = {
    name: getattr(module, name)
    for module in (integrators, kernels, swaps, weights)
    for name in module.__all__
} | {fn.__name__: fn for fn in _METHODS}


@dataclasses.dataclass(frozen=True)
class Axis:
    name: str  # As the user wrote it.
    owner: str  # "sample", "method", or "target" for the user's functions.
    field: str
    labels: list[object]
    values: list[Any]

    @property
    def is_disorder(self) -> bool:
        """Whether it gives the user's functions arrays, such as couplings or data sets."""
        return self.owner == "target" and any(
            map(np.ndim, jax.tree.leaves(self.values[0], is_numbers))
        )


class UserFunctions(NamedTuple):
    """What a point needs of the user's, but for the moves, which lie in the method."""

    target: UserTarget
    start: Position = None
    measures: Measures = Measures()


def axes_of(grid: PyTree, functions: UserFunctions, arguments: dict[str, Any]) -> list[Axis]:
    """Check `grid`. `arguments` are those of `jt.sample` that an axis may replace."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(n, str) for n in grid):
        raise TypeError(f'grid must be a dict such as {{"beta_min": [0.1, 0.2]}}, not {grid!r}.')
    sized = [x for x in grid.values() if isinstance(x, Sized) and getattr(x, "shape", None) != ()]
    if (count := math.prod(map(len, sized))) > _MOST_POINTS:
        raise ValueError(
            f"A sweep may have {_MOST_POINTS:,} points, and this grid has {count:,}. Each is a "
            "whole run. Use a coarser grid, or several sweeps; beta= needs no axis."
        )
    listed = {name: _listed(name, values) for name, values in grid.items()}
    methods = listed["method"][1] if "method" in listed else [arguments["method"]]
    methods = [replica_exchange() if method is None else method for method in methods]
    if not all(isinstance(method, Method) for method in methods):
        raise TypeError(f"method must be something like jt.replica_exchange(), not {methods!r}.")
    fields = [{name for part in _parts(m) for name in _fields(part)} for m in methods]
    elsewhere = binding.names_of(functions.start).union(*map(binding.move_names, methods))
    for named, num_passed in zip(functions.measures, _PASSED, strict=True):
        elsewhere.update(*(binding.names_of(fn, num_passed) for fn in (named or {}).values()))
    known = {
        "sample": set(arguments),
        "method": set.intersection(*fields),
        "target": binding.target_names(functions.target),
    }
    axes: list[Axis] = []
    for name, (labels, values) in listed.items():
        prefix, _, field = name.rpartition(".")
        owners = [o for o, names in known.items() if field in names and prefix in ("", o)]
        if prefix == "" and field == "ladder" and path_type(functions.target).is_linear:
            owners = [owner for owner in owners if owner != "sample"]
        if not owners and field in elsewhere and prefix in ("", "target"):
            owners = ["target"]
        if len(owners) > 1:
            choices = " or ".join(f'"{owner}.{field}"' for owner in owners)
            raise ValueError(f"The axis {name!r} has two meanings. Write {choices}.")
        if not owners:
            known["other functions"] = elsewhere
            choices = "; ".join(f"{o}: {', '.join(sorted(n)) or 'none'}" for o, n in known.items())
            raise ValueError(f"Nothing here is named {name!r}. An axis may be one of: {choices}.")
        if any((axis.owner, axis.field) == (owners[0], field) for axis in axes):
            raise ValueError(f"The grid names {field!r} twice. Keep one of the two axes.")
        axes.append(Axis(name, owners[0], field, labels, values))
    return axes


def at_point(
    axes: list[Axis], index: tuple[int, ...], functions: UserFunctions, arguments: dict[str, Any]
) -> tuple[UserFunctions, dict[str, Any]]:
    """The user's functions and the arguments at one point."""
    chosen: dict[str, dict[str, Any]] = {"sample": {}, "method": {}, "target": {}}
    values = {}  # A prefix such as "method." keeps an axis from the functions.
    for axis, place in zip(axes, index, strict=True):
        chosen[axis.owner][axis.field] = axis.values[place]
        if axis.owner == "target" or axis.name == axis.field:
            values[axis.field] = axis.values[place]
    arguments = arguments | chosen["sample"]
    if chosen["method"]:
        method = arguments["method"] or replica_exchange()
        arguments["method"] = _rebuilt(_unfixed(method, chosen["method"]), chosen["method"])
    arguments["method"] = binding.bound_method(arguments["method"], values)
    target = binding.bound_target(functions.target, chosen["target"])
    is_prior = functions.start is getattr(functions.target, "sample_prior", False)
    start = target.sample_prior if is_prior else binding.bound(functions.start, values)
    measures = (
        named and {name: binding.bound(fn, values, num_passed) for name, fn in named.items()}
        for named, num_passed in zip(functions.measures, _PASSED, strict=True)
    )
    return UserFunctions(target, start, Measures(*measures)), arguments


def _listed(name: str, given: Any) -> tuple[list[Any], list[Any]]:
    """An axis's labels and values."""
    if any(
        map(
            np.ma.is_masked,
            jax.tree.leaves([*given.values()] if isinstance(given, Mapping) else given),
        )
    ):
        raise ValueError(f"The axis {name!r} has masked values. Drop them, or fill them in.")
    is_array = hasattr(given, "__array__") and getattr(given, "ndim", 0) > 0  # Pandas's too.
    if not (is_array or isinstance(given, Mapping | list | tuple | range)) or not len(given):
        raise ValueError(
            f"The axis {name!r} must be a list of values or a dict {{label: value}}, with at "
            f"least one entry, but got {given!r}."
        )
    given = np.asarray(given) if is_array and not _is_key(given) else given
    values = [_bare(x) for x in (given.values() if isinstance(given, Mapping) else given)]
    is_numeric = all(isinstance(x, numbers.Real) for x in values)
    if is_numeric and any(isinstance(x, float) for x in values):
        values = list(map(float, values))  # Mixed types would each be compiled.
    if isinstance(given, Mapping):
        return list(given), values
    is_text = all(isinstance(x, str) for x in values)
    return values if is_numeric or is_text else list(range(len(values))), values


def _bare(value: Any) -> float:
    if hasattr(value, "to_numpy"):  # A column of pandas or xarray.
        value = value.to_numpy()
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    if is_array and value.ndim == 0 and not _is_key(value):
        # Through text, so that a float32 0.1 can be selected as 0.1.
        return float(str(np.asarray(value))) if value.dtype == np.float32 else value.item()
    return value


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _parts(part: Any) -> Iterator[object]:
    if isinstance(part, Cycle):
        yield from part.kernels
        return
    yield part
    for field in dataclasses.fields(part):
        if _is_part(value := getattr(part, field.name)):
            yield from _parts(value)


def _is_part(value: object) -> bool:
    return dataclasses.is_dataclass(value) and getattr(value, "_name", None) in _BUILDERS


def _fields(part: Any) -> list[str]:
    """The fields that are also arguments of the part's public function."""
    taken = inspect.signature(_BUILDERS[part._name]).parameters
    return [field.name for field in dataclasses.fields(part) if field.name in taken]


def _rebuilt(part: Any, changes: dict[str, Any]) -> Any:
    """Build the part anew through its public function, which checks the values."""
    if not any(name in changes for inner in _parts(part) for name in _fields(inner)):
        return part
    if isinstance(part, Cycle):
        return kernels.cycle(*(_rebuilt(kernel, changes) for kernel in part.kernels))
    values = {name: changes.get(name, getattr(part, name)) for name in _fields(part)}
    values = {n: _rebuilt(x, changes) if _is_part(x) else x for n, x in values.items()}
    if part._name == "from_blackjax":
        values |= dict(part.parameters) | {"algorithm": part.algorithm.original}
        values.pop("parameters", None)
    new: Any = _BUILDERS[part._name](**{n: x for n, x in values.items() if x is not None})
    learned = {n: x for n in ("_frame", "_mobility") if (x := getattr(part, n, None)) is not None}
    return new if "metric" in changes or not learned else dataclasses.replace(new, **learned)


def _unfixed(method: Method, changes: dict[str, object]) -> Method:
    """Forget a scan length that came from ν Δt, so that it follows the new rate or step."""
    if not (isinstance(method, InfiniteSwap) and isinstance(method.weights, Hmm)):
        return method
    free = dataclasses.replace(method.weights, num_sweeps=None)
    if free._for_step(method.integrator.step_size).num_sweeps == method.weights.num_sweeps:
        return dataclasses.replace(method, weights=free)
    if "swap_rate" in changes:
        raise ValueError(
            "With num_sweeps given, the scan of hmm() ignores swap_rate. Leave num_sweeps out, "
            "or make it the axis."
        )
    return method
