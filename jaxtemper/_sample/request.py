"""The request: arguments, key, start and functions, checked before anything is compiled."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Goals, RunInputs, RunPlan
from jaxtemper._errors import checks
from jaxtemper._ladders.betas import check_ends, checked_betas, warn_if_temperatures
from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._methods.method import Method
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._result.observables import column_numbers, observe
from jaxtemper._sample.goals import goal_functions
from jaxtemper._targets import (
    FamilyModel,
    Layout,
    Model,
    Posterior,
    as_position,
    example_of,
    ladder_for,
)
from jaxtemper._warmup.pilot import tunes_integrator
from jaxtemper._warmup.scout import FEWEST_STEPS
from jaxtemper._xla import (
    Function,
    NoGradientError,
    chosen_devices,
    cost_of,
    digest_of,
    lanes_at_once,
    off_mesh,
    one_key,
    traced,
)
from jaxtemper.integrators._masses import flat_mass
from jaxtemper.kernels import random_walk
from jaxtemper.kernels._kernel import Scaled, check_shapes, flat_scale

# The keywords that `sample` and `sweep` share. Each may be an axis of a sweep.
_LADDER_KEYWORDS = ("betas", "beta_max", "beta_min", "num_temperatures", "method")
PLAN_KEYWORDS = (
    *_LADDER_KEYWORDS,
    "num_chains",
    "num_warmup",
    "num_samples",
    "thin",
    "reference",
    "ladder",
)
_USUAL = {"num_chains": 64, "num_samples": 2000}
_KINDS = {"observables": "Observable", "watch": "The watched"}
_FIXED_RUNGS = (
    "The method has a setting for each rung, so the rungs may not move. Pass the ladder as betas."
)


def check_plan(target: Any, given: Mapping[str, Any], goals: Goals | None = None) -> RunPlan:
    """`given` holds the `PLAN_KEYWORDS`. From here on the ladder is sorted, and in float64."""
    betas, beta_max, beta_min, num_temperatures, method = (given[n] for n in _LADDER_KEYWORDS)
    if checks.is_traced((betas, beta_max, beta_min, method, target, given["ladder"])):
        raise TypeError("jt.sample cannot run under jit, vmap or grad. Use jt.run there.")
    is_default, method = method is None, replica_exchange() if method is None else method
    checks.instance("method", method, Method, "jt.replica_exchange(jt.kernels.hmc())")
    is_posterior, ends = isinstance(target, Posterior), None
    if num_temperatures is not None:
        num_temperatures = checks.count("num_temperatures", num_temperatures)
    others = [n for n in _LADDER_KEYWORDS[:4] if given[n] is not None]
    others = [n for n in others if n != "beta_max" or np.any(beta_max != 1.0)]
    if (ladder := ladder_for(target, off_mesh(given["ladder"]), others)) is not None:
        method, betas = method._for_family(num_rungs(ladder)), np.ones(num_rungs(ladder))
    elif betas is None:
        ends = _ends(beta_max, beta_min, num_temperatures, is_posterior)
        if _has_setting_per_rung(method):
            raise ValueError(_FIXED_RUNGS)
        if num_temperatures is not None:
            method._reordered(np.arange(num_temperatures))
    else:
        if beta_min is not None or num_temperatures is not None or beta_max != 1.0:
            raise ValueError(
                "Pass either betas, a ladder to use as it is, or beta_max, beta_min and "
                "num_temperatures, for warm-up to place the rungs; not both."
            )
        betas = checked_betas(betas, allow_zero=is_posterior)
        warn_if_temperatures(betas)
        order = np.argsort(-betas, kind="stable")
        method, betas = method._reordered(order), betas[order]
    num_chains, num_samples = (
        usual if given[name] is None else checks.count(name, given[name])
        for name, usual in _USUAL.items()
    )
    num_warmup = given["num_warmup"]
    num_warmup = None if num_warmup is None else checks.count("num_warmup", num_warmup, 0)
    if tunes_integrator(method) and num_warmup is not None and num_warmup < FEWEST_STEPS:
        raise ValueError(
            f"num_warmup={num_warmup} is too short to tune {method._kernel!r}. Leave num_warmup "
            "out, or give the integrator a step_size."
        )
    thin, has_length = checks.count("thin", given["thin"]), given["num_samples"] is not None
    if goals is not None:
        most, is_open = num_samples if has_length else None, given["num_chains"] is None
        goals = dataclasses.replace(goals, chooses_chains=is_open, most_samples=most)
    if num_samples * thin + (num_warmup or 0) > 2e9:
        raise ValueError("A chain can take at most 2e9 steps. Use more chains and fewer steps.")
    if (reference := given["reference"]) is not None and not (
        isinstance(reference, str) and reference == "auto"
    ):
        raise ValueError(f'reference must be "auto" or None, not {reference!r}.')
    sizes = (num_temperatures, num_chains, num_warmup, num_samples, thin)
    return RunPlan(
        off_mesh(method),
        betas,
        ends,
        *sizes,
        is_default,
        goals,
        has_length,
        reference is not None,
        ladder,
    )


def _ends(
    beta_max: Any, beta_min: Any, size: int | None, is_posterior: bool
) -> tuple[float, float]:
    beta_max = checks.positive("beta_max", beta_max)
    if beta_min is None:
        if size == 1:
            return beta_max, beta_max
        if not is_posterior:
            raise ValueError(
                "A potential needs a ladder. Pass beta_min, an inverse temperature hot enough to "
                "cross its barriers (about 1/height), or the whole ladder as betas."
            )
        return beta_max, 0.0
    if np.ndim(beta_min) == 0 and beta_min == 0:
        checked_betas([beta_max, 0], allow_zero=is_posterior)
    else:
        beta_min = checks.positive("beta_min", beta_min)
    check_ends(beta_max, beta_min, size)
    return beta_max, float(beta_min)


def _has_setting_per_rung(method: Any) -> bool:
    is_set = any(
        np.ndim(getattr(kernel, "step_size", 0)) > 0 or getattr(kernel, "_frame", None) is not None
        for kernel in method._kernel._parts
    )
    return is_set or any(getattr(method, x, None) is not None for x in ("log_weights", "_mixture"))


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
                raise ValueError(_FIXED_RUNGS)


def check_inputs(
    key: Any,
    target: Any,
    start: Any,
    plan: RunPlan,
    observables: Any,
    watch: Any,
    modes: Any = None,
) -> tuple[RunInputs, RunPlan]:
    """The inputs, and the plan with a default method that can serve them."""
    raw = np.asarray(one_key(key))
    if start is None:
        raise ValueError(
            "initial_position is None. If it is posterior.sample_prior, this posterior cannot "
            "draw from its prior: pass one configuration (for a NumPyro model, a dict of its "
            "latent sites, unconstrained; zeros will do)."
        )
    example = example_of(start, raw) if callable(start) else off_mesh(as_position(start))
    model = off_mesh(plan.method._model(target, example, 0, plan.ladder))
    _check_settings(plan, model.layout)
    functions = checked_functions("observables", observables), checked_functions("watch", watch)
    try:
        densities = traced(_densities, model, example)[0]
    except NoGradientError:
        if not plan.is_default_method:
            raise
        plan = dataclasses.replace(plan, method=replica_exchange(random_walk()))
        return check_inputs(key, target, start, plan, observables, watch, modes)
    others, (shown, values, watched, features, _) = traced(
        _user_calls, model, plan.method, functions, example, raw
    )
    for name, fn in goal_functions(plan).items():
        traced(functools.partial(observe, f"Function {name}"), fn, shown)
    observables, watch = functions
    varies = [False] * len(jax.tree.leaves(model)) + [True] * len(jax.tree.leaves(example))
    cost = cost_of(densities, varies)
    if chosen_devices()[0].platform == "cpu":
        model = dataclasses.replace(model, lanes_at_once=lanes_at_once(cost))
    return RunInputs(
        raw,
        model,
        off_mesh(start) if callable(start) else example,
        observables,
        None if observables is None else column_numbers(values),
        shown if observables is None else values,
        digest_of(densities, others),
        cost,
        None if model.layout.is_smooth else plan.method._kernel,
        watch,
        watched,
        is_brief=plan.goals is not None and plan.goals.are_modest,
        modes=_checked_modes(modes, model.layout, plan),
        has_normalised_prior=model.can_draw and target._recipe is not None,
        features=features,
    ), plan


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


def checked_seconds(max_seconds: Any) -> float | None:
    return (
        None if max_seconds is None else checks.positive("max_seconds", max_seconds, infinite=True)
    )


def checked_functions(argument: str, functions: Any) -> dict[str, Function] | None:
    if functions is None:
        return None
    if not (isinstance(functions, Mapping) and all(isinstance(n, str) for n in functions)):
        raise TypeError(f"{argument} must be a dict {{name: function}}, not {functions!r}.")
    for name, fn in functions.items():
        checks.function(f"{_KINDS[argument]} {name!r}", fn, "of one configuration")
    return {name: off_mesh(Function.of(functions[name])) for name in sorted(functions)}


def _user_calls(model: Model, method: Method, functions: Any, example: Any, key: Any) -> Any:
    """Call each of the user's functions once. Any that is malformed raises its error here."""
    held = model.layout.adopt(example, "initial_position")
    others = [method._kernel._user_calls(model, held, key)]
    if model.can_draw:
        others.append(model.draw(key))
    shown = model.shown(held)
    values, watched = (
        {name: observe(f"{kind} {name!r}", fn, shown) for name, fn in (named or {}).items()}
        for kind, named in zip(_KINDS.values(), functions, strict=True)
    )
    features = model.features(held) if isinstance(model, FamilyModel) else None
    return shown, values, watched, features, others
