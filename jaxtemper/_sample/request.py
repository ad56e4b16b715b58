"""The request: arguments, key, start and functions, checked before anything is compiled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtemper._chains import RunInputs, RunPlan
from jaxtemper._errors import checks
from jaxtemper._errors.faults import warn
from jaxtemper._ladders.betas import check_ends, checked_betas
from jaxtemper._methods.method import Method
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._result.observables import column_numbers, observe
from jaxtemper._targets import Model, Posterior, as_position
from jaxtemper._xla import Function, fingerprint, one_key, wrap_key

# The keywords that `sample` and `sweep` share. Each may be an axis of a sweep.
_LADDER_KEYWORDS = ("betas", "beta_max", "beta_min", "num_temperatures", "method")
PLAN_KEYWORDS = (*_LADDER_KEYWORDS, "num_chains", "num_warmup", "num_samples", "thin")


def check_plan(target: Any, given: Mapping[str, Any]) -> RunPlan:
    """`given` holds the `PLAN_KEYWORDS`. From here on the ladder is sorted, and in float64."""
    betas, beta_max, beta_min, num_temperatures, method = (given[n] for n in _LADDER_KEYWORDS)
    if checks.is_traced((betas, beta_max, beta_min, method, target)):
        raise TypeError("jt.sample cannot run under jit, vmap or grad. Use jt.run there.")
    method = replica_exchange() if method is None else method
    checks.instance("method", method, Method, "jt.replica_exchange(jt.kernels.hmc())")
    is_posterior, ends = isinstance(target, Posterior), None
    if num_temperatures is not None:
        num_temperatures = checks.count("num_temperatures", num_temperatures)
    if betas is None:
        ends = _ends(beta_max, beta_min, num_temperatures, is_posterior)
        if _has_setting_per_rung(method):
            raise ValueError(
                "The method has a setting for each rung, so the rungs may not move. "
                "Pass the ladder as betas."
            )
        if num_temperatures is not None:
            method._reordered(np.arange(num_temperatures))
    else:
        if beta_min is not None or num_temperatures is not None or beta_max != 1.0:
            raise ValueError(
                "Pass either betas, a ladder to use as it is, or beta_max, beta_min and "
                "num_temperatures, for warm-up to place the rungs; not both."
            )
        betas = checked_betas(betas, allow_zero=is_posterior)
        if betas[0] == 1 and len(betas) > 1 and np.all(np.diff(betas) > 0):
            warn(
                "betas rises from exactly 1, as a list of temperatures would. It is taken as "
                f"inverse temperatures, so the coldest rung is β = {betas[-1]:.4g}. If they "
                "are temperatures, pass their reciprocals; if not, list them coldest first."
            )
        order = np.argsort(-betas, kind="stable")
        method, betas = method._reordered(order), betas[order]
    num_chains = checks.count("num_chains", given["num_chains"])
    num_warmup = given["num_warmup"]
    num_warmup = None if num_warmup is None else checks.count("num_warmup", num_warmup, 0)
    num_samples, thin = (checks.count(name, given[name]) for name in ("num_samples", "thin"))
    if num_samples * thin + (num_warmup or 0) > 2e9:
        raise ValueError("A chain can take at most 2e9 steps. Use more chains and fewer steps.")
    return RunPlan(method, betas, ends, num_temperatures, num_chains, num_warmup, num_samples, thin)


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
    kernel = method._kernel
    return (
        np.ndim(getattr(kernel, "step_size", 0)) > 0
        or np.ndim(getattr(kernel, "scale", 0)) > 1
        or getattr(method, "log_weights", None) is not None
    )


def check_inputs(key: Any, target: Any, start: Any, method: Method, observables: Any) -> RunInputs:
    raw = np.asarray(one_key(key))
    if start is None:
        raise ValueError(
            "initial_position is None. If it is posterior.sample_prior, this posterior cannot "
            "draw from its prior: pass one configuration (for a NumPyro model, a dict of its "
            "latent sites, unconstrained; zeros will do)."
        )
    example = as_position(start(wrap_key(raw)) if callable(start) else start)
    model = method._model(target, example)
    if observables is not None:
        is_named = isinstance(observables, Mapping) and all(isinstance(n, str) for n in observables)
        if not is_named:
            raise TypeError(f"observables must be a dict {{name: function}}, not {observables!r}.")
        for name, fn in observables.items():
            checks.function(f"Observable {name!r}", fn, "of one configuration")
        observables = {name: Function.of(observables[name]) for name in sorted(observables)}
    digest, (shown, values, _) = fingerprint(_user_calls, model, method, observables, example, raw)
    columns = None if observables is None else column_numbers(values)
    kept = shown if observables is None else values
    start = start if callable(start) else example
    kernel = None if model.layout.is_flat else method._kernel
    return RunInputs(raw, model, start, observables, columns, kept, digest, kernel)


def _user_calls(model: Model, method: Method, observables: Any, example: Any, key: Any) -> Any:
    """Call each of the user's functions once. Any that is malformed raises its error here."""
    held = model.layout.adopt(example, "initial_position")
    others = [model.energy(held), method._kernel._user_calls(model, held, key)]
    if model.is_posterior:
        others.append(model.prior_energy(held))
    if model.can_draw:
        others.append(model.draw(key))
    shown = model.shown(held)
    values = {n: observe(f"Observable {n!r}", fn, shown) for n, fn in (observables or {}).items()}
    return shown, values, others
