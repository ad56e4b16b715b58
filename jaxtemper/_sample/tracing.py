"""The request's key, start and functions. Each is traced once, so that a fault shows at once."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._chains import RunInputs, RunPlan, pair_values
from jaxtemper._errors import checks
from jaxtemper._methods.method import Method
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._result.observables import column_numbers, observe
from jaxtemper._result.profile import given_edges
from jaxtemper._sample.goals import goal_functions
from jaxtemper._sample.request import FIXED_RUNGS
from jaxtemper._targets import FamilyModel, Layout, Model, as_position, example_of
from jaxtemper._xla import (
    Function,
    NoGradientError,
    cost_of,
    digest_of,
    is_accelerated,
    lanes_at_once,
    narrow_sums,
    off_mesh,
    one_key,
    peak_bytes,
    shapes_of,
    stray_indices,
    traced,
)
from jaxtemper.integrators._masses import flat_mass
from jaxtemper.kernels import random_walk
from jaxtemper.kernels._kernel import Scaled, check_shapes, flat_scale

_KINDS = ("Observable", "The watched", "Pair observable")


class Measures(NamedTuple):
    """The user's dicts of functions, each `None` if it was not given."""

    observables: Any = None
    watch: Any = None
    pair_observables: Any = None

    def checked(self) -> "Measures":
        measures = Measures(*map(_checked_functions, self._fields, _KINDS, self))
        for name in measures.pair_observables or ():
            if name in (*(measures.observables or ()), "energy"):
                raise ValueError(f"{name!r} names two quantities. Rename the pair observable.")
        return measures


def _checked_functions(argument: str, kind: str, functions: Any) -> dict[str, Function] | None:
    if functions is None:
        return None
    if not (isinstance(functions, Mapping) and all(isinstance(n, str) for n in functions)):
        raise TypeError(f"{argument} must be a dict {{name: function}}, not {functions!r}.")
    takes = "of two configurations" if kind == _KINDS[-1] else "of one configuration"
    for name, fn in functions.items():
        checks.function(f"{kind} {name!r}", fn, takes)
    return {name: off_mesh(Function.of(functions[name])) for name in sorted(functions)}


def check_inputs(
    key: Any,
    target: Any,
    start: Any,
    plan: RunPlan,
    measures: Measures,
    modes: Any = None,
    profiles: Any = None,
    known: dict[Any, Any] | None = None,
) -> tuple[RunInputs, RunPlan]:
    """The inputs, and the plan with a default method that can serve them.

    The points of a sweep share a dict `known`, so that those of one shape are traced once.
    """
    raw, known = np.asarray(one_key(key)), {} if known is None else known
    if start is None:
        raise ValueError(
            "initial_position is None. If it is posterior.sample_prior, this posterior cannot "
            "draw from its prior: pass one configuration (for a NumPyro model, a dict of its "
            "latent sites, unconstrained; zeros will do)."
        )
    if callable(start) and (form := shapes_of(Function.of(start))) not in known:
        known[form] = example_of(start, raw)
    example = known[form] if callable(start) else off_mesh(as_position(start))
    model, measures = (
        off_mesh(plan.method._model(target, example, 0, plan.ladder)),
        measures.checked(),
    )
    _check_settings(plan, model.layout)
    if (form := shapes_of((model, plan.method, measures, example))) not in known:
        try:
            known[form] = _traced(model, plan, measures, example, raw)
        except NoGradientError:
            if not plan.is_default_method:
                raise
            known[form] = None
    if (found := known[form]) is None:
        plan = dataclasses.replace(plan, method=replica_exchange(random_walk()))
        return check_inputs(key, target, start, plan, measures, modes, profiles, known)
    if measures.pair_observables and plan.num_chains < 2:
        raise ValueError("pair_observables need two chains or more. Raise num_chains.")
    if not is_accelerated():
        model = dataclasses.replace(model, lanes_at_once=lanes_at_once(found["cost"]))
    return RunInputs(
        raw,
        model,
        off_mesh(start) if callable(start) else example,
        kernel=None if model.layout.is_smooth else plan.method._kernel,
        is_brief=plan.goals is not None and plan.goals.are_modest,
        modes=_checked_modes(modes, model.layout, plan),
        has_normalised_prior=model.can_draw and target._is_normalised,
        profiles=_checked_profiles(profiles, (found["columns"] or {}) | found["paired"]),
        **measures._asdict(),
        **found,
    ), plan


def _traced(model: Model, plan: RunPlan, measures: Measures, example: Any, key: Any) -> Any:
    """Those fields of the inputs that follow from the functions and the shapes alone."""
    densities = traced(_densities, model, example)[0]
    others, (shown, values, watched, paired, features, _) = traced(
        _user_calls, model, plan.method, measures, example, key
    )
    for name, fn in goal_functions(plan).items():
        traced(functools.partial(observe, f"Function {name}"), fn, shown)
    varies = [False] * len(jax.tree.leaves(model)) + [True] * len(jax.tree.leaves(example))
    is_stored = measures.observables is None
    slips = [*stray_indices(densities), *stray_indices(others)][:1] + [*narrow_sums(densities)][:1]
    cast, is_meant = _cast_to_reals(example, model.layout)
    return {
        "columns": None if is_stored else column_numbers(values),
        "kept": shown if is_stored else values,
        "digest": digest_of(densities, others),
        "cost": cost_of(densities, varies),
        "peak_bytes": peak_bytes(densities, varies),
        "watched": watched,
        "paired": paired,
        "features": features,
        "slips": slips + cast * is_meant,
        "suspicions": cast * (not is_meant),
    }


def _cast_to_reals(example: Any, layout: Layout) -> tuple[list[str], bool]:
    """A note if whole numbers became reals, and whether their type shows that they were meant.

    A start of `[1, 0]` is usually that of a smooth target, but nobody writes int8 by accident.
    """
    given = zip(jax.tree.leaves_with_path(example), layout.dtypes, strict=True)
    cast = [(p, x.dtype) for (p, x), held in given if x.dtype.kind in "biu" and held != x.dtype]
    if not cast:
        return [], False
    path, dtype = min(cast, key=lambda pair: pair[1].itemsize)
    note = (
        f"The start holds {dtype} in x{jax.tree_util.keystr(path)}, but this method moves it as "
        "real numbers. If it is discrete, pass "
        "method=jt.replica_exchange(jt.kernels.metropolis(propose)); if not, start from floats."
    )
    return [note], dtype.itemsize < 4


def _user_calls(model: Model, method: Method, measures: Measures, example: Any, key: Any) -> Any:
    """Call each of the user's functions once. Any that is malformed raises its error here."""
    held = model.layout.adopt(example, "initial_position")
    others = [method._kernel._user_calls(model, held, key)]
    if model.can_draw:
        others.append(model.draw(key))
    shown = model.shown(held)
    values, watched = (
        {name: observe(f"{kind} {name!r}", fn, shown) for name, fn in (named or {}).items()}
        for kind, named in zip(_KINDS[:2], measures[:2], strict=True)
    )
    paired = pair_values(measures.pair_observables, model, held, held) if measures[2] else {}
    features = model.features(held) if isinstance(model, FamilyModel) else None
    return shown, values, watched, paired, features, others


def _checked_profiles(profiles: Any, shapes: dict[str, Any]) -> dict[str, Any] | None:
    if profiles is None:
        return None
    if not isinstance(profiles, Mapping):
        raise TypeError(
            f"profiles must be a dict {{an observable's name: edges}}, not {profiles!r}."
        )
    found = {}
    for name in sorted(profiles, key=str):
        if name not in shapes:
            raise ValueError(
                f"profiles names {name!r}, which is no observable. Pass the coordinate as "
                f"observables={{{name!r}: function}}. A run that stores its draws needs neither."
            )
        if not 0 < (size := sum(leaf.size for leaf in jax.tree.leaves(shapes[name]))) <= 2:
            raise ValueError(f"A profile is along one number or two, but {name!r} has {size}.")
        found[name] = given_edges(profiles[name], size)
        if found[name] is None:
            raise ValueError(
                f"The bins of {name!r} are filled as the run goes, so they must be given as edges, "
                f"such as np.linspace(-2, 2, 41), and not as {profiles[name]!r}."
            )
    return found


def _check_settings(plan: RunPlan, layout: Layout) -> None:
    """Only the position's shape tells a scale for each rung from one for each coordinate."""
    for kernel in plan.method._kernel._parts:
        if (mass := getattr(kernel, "mass", None)) is not None:
            flat_mass(mass, layout)
        if isinstance(kernel, Scaled):
            if plan.betas is not None:
                check_shapes(kernel, len(plan.betas))
                flat_scale(kernel.scale, layout, len(plan.betas))
                continue
            shape: Any = getattr(kernel.scale, "shape", ())
            if np.ndim(flat_scale(kernel.scale, layout, shape[0] if len(shape) > 1 else 1)) > 1:
                raise ValueError(FIXED_RUNGS)


def _checked_modes(modes: Any, layout: Layout, plan: RunPlan) -> np.ndarray | None:
    """The places as columns."""
    if modes is None:
        return None
    if not (isinstance(modes, list | tuple) or getattr(modes, "shape", None)):
        raise TypeError(f"modes must be a list of configurations, such as [x1, x2], not {modes!r}.")
    if not plan.has_reference:
        raise ValueError("modes= needs the search that reference=None turns off. Leave one out.")
    columns = []
    remedy = " modes is a list of configurations, in the coordinates that the target takes."
    for index, place in enumerate(off_mesh(modes)):
        leaves = layout.leaves_of(place, f"modes[{index}] must be shaped as", remedy)
        columns.append(layout.rows(jax.tree.map(np.asarray, leaves), 0))
    return np.stack(columns, axis=1).astype(np.float64) if columns else None


def _densities(model: Model, example: Any) -> Any:
    return model.with_gradients(model.layout.adopt(example, "initial_position"))
