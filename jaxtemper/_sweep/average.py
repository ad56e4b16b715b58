"""The average of a sweep over its realisations of the disorder."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxtemper._backend import PyTree
from jaxtemper._errors import checks
from jaxtemper._errors.faults import require, warn
from jaxtemper._sweep.dataset import SHARES_KEY

if TYPE_CHECKING:
    from xarray import Dataset


def average(
    table: Any,
    over: str,
    *,
    derived: Mapping[str, Callable[["Dataset"], PyTree]] | None = None,
) -> "Dataset":
    """Average a sweep's estimates over one axis, whose points are independent realisations.

    An error bar comes from their scatter, which holds both the disorder and each one's sampling
    error. Where they share their random numbers, as along an axis of numbers, their mean sampling
    error is added too. A point that failed is left out, with a warning.

    Args:
        table: What `jt.sweep` returned, or a selection from it.
        over: The axis.
        derived: `{name: function}`, for functions of the averages such as a Binder ratio. Each gets
            a Dataset of them. Its error is the jackknife's.

    Returns:
        An `xarray.Dataset` with `name` and `name_stderr` for each estimate, and `name_spread`, its
        standard deviation from the disorder alone. `num_averaged` counts the points, and
        `is_trustworthy` says whether all were. Of a profile, `name_density` is the mean of the
        probability density, such as P(q), and `name_profile` that of its free energy.

    >>> well = lambda x, centre: 0.5 * jnp.sum((x - centre) ** 2)
    >>> centres = np.random.default_rng(0).normal(size=(16, 1))
    >>> table = jt.sweep(
    ...     0, well, jnp.zeros(1), grid={"centre": centres}, betas=[1.0], num_chains=8,
    ...     observables={"x": lambda x: x[0]},
    ... )
    >>> abs(jt.average(table, "centre")["x"].item() - centres.mean()) < 0.01
    np.True_
    """
    xarray = require("xarray", "sweep")
    _check(xarray, table, over, derived)
    names = [name for name in table.data_vars if f"{name}_stderr" in table.data_vars]
    has_run, is_sound = ~table["has_failed"], table["is_trustworthy"]
    _warn_of_doubts(over, int((~has_run).sum()), int((has_run & ~is_sound).sum()), has_run.size)
    count = has_run.sum(over)
    # NaN where too few are left. The factor is Student's, as in every `Estimate`.
    others = (count - 1).where(count > 1)
    widening = special.stdtrit(others, 0.975) / special.ndtri(0.975)

    def mean(values: Any) -> "Dataset":
        return values.where(has_run, 0).sum(over, skipna=False) / count.where(count > 0)

    values = table[names]
    errors = xarray.Dataset({name: table[f"{name}_stderr"] for name in names})
    with np.errstate(invalid="ignore"):
        means, noise = mean(values), mean(errors**2)
        scatter = mean((values - means) ** 2) * count / others
    common = mean(errors) * np.sqrt(others / count) * table[over].attrs.get(SHARES_KEY, 0)
    found = {}
    for name in names:
        variance = np.maximum(widening**2 * scatter[name], noise[name]) / count + common[name] ** 2
        found[name], found[f"{name}_stderr"] = means[name], np.sqrt(variance)
        found[f"{name}_spread"] = np.sqrt(np.maximum(scatter[name] - noise[name], 0))
    rest = ((count * means - values) / others).where(has_run, means)
    # One at a time, so that a function may sum or take a maximum over all that it is given.
    left_out = [rest.isel({over: i}, drop=True) for i in range(table.sizes[over] * bool(derived))]
    for name, fn in (derived or {}).items():
        found[name] = fn(means)
        without = xarray.concat(list(map(fn, left_out)), table[over])
        factor = widening**2 * others / count
        factor = factor.max([dim for dim in factor.dims if dim not in without.dims])
        variance = factor * without.sizes[over] * without.var(over, skipna=False)
        if table[over].attrs.get(SHARES_KEY):
            shifted = (fn(means.assign({n: means[n] + common[n]})) for n in names)
            variance = variance + sum(abs(x - found[name]) for x in shifted) ** 2
        found[f"{name}_stderr"] = np.sqrt(variance)
    for name in (n for n in found if n.endswith(("_stderr", "_spread"))):
        found[name] = found[name].transpose(*found[name.rpartition("_")[0]].dims, ...)
    return xarray.Dataset(found | {"num_averaged": count, "is_trustworthy": is_sound.all(over)})


def _check(xarray: ModuleType, table: "Dataset", over: str, derived: Any) -> None:
    if not (isinstance(table, xarray.Dataset) and {"has_failed", "is_trustworthy"} <= set(table)):
        raise TypeError(
            "table must be the Dataset that jt.sweep returned, with its variables has_failed and "
            "is_trustworthy. Select points with table.sel, and variables after the average."
        )
    if over not in (axes := table["has_failed"].dims):
        raise ValueError(f"over must be one of the sweep's axes, {list(axes)}, not {over!r}.")
    if table.sizes[over] < 2:
        raise ValueError(f"One realisation shows no disorder. Give {over!r} two values or more.")
    if not (derived is None or isinstance(derived, Mapping)):
        raise TypeError(f"derived must be a dict {{name: function}}, not {derived!r}.")
    for name, fn in (derived or {}).items():
        checks.function(f"derived[{name!r}]", fn, "of a Dataset of the averages")
        if name in table.variables or name == "num_averaged":
            raise ValueError(f"The table already has a variable {name!r}. Rename the derived one.")


def _warn_of_doubts(over: str, failed: int, doubtful: int, total: int) -> None:
    if failed:
        warn(
            f"{failed} of {total} points failed, and are left out of the average over {over!r}. "
            "That biases it if they differ from the rest. The variable 'message' says why."
        )
    if doubtful:
        warn(
            f"The average over {over!r} includes {doubtful} of {total} points that may not be "
            "trustworthy, since leaving out the hard ones would bias it. Follow their 'message'."
        )
