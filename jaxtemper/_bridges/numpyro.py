"""A NumPyro model as a `Posterior`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtemper._backend import (
    PyTree,
    fingerprint,
    host_driven,
    plain_map,
    quick_jit,
    standard_promotion,
    widened,
)
from jaxtemper._bridges.numpyro_angles import angles_among
from jaxtemper._bridges.numpyro_charts import Chart, Site, base_of
from jaxtemper._bridges.numpyro_export import Sites
from jaxtemper._bridges.numpyro_sites import (
    ModelCall,
    distribution_of,
    is_latent,
    is_plain,
    log_density,
    note,
)
from jaxtemper._errors import checks
from jaxtemper._errors.faults import noted, require, warn
from jaxtemper._targets import Position, Posterior, Space, draws_of, example_of

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_NUM_TRIAL_DRAWS = 2048
_NOT_JAX = (
    "from_numpyro calls model(*args, **kwargs). It must compute with jax.numpy, on arrays: pass a "
    "list or a pandas column through np.asarray."
)
_MOST_LOST = 0.01  # The share of the prior that may lie past the precision's reach.


@standard_promotion
def from_numpyro(model: Callable[..., PyTree], /, *args: object, **kwargs: object) -> Posterior:
    """The posterior of `model(*args, **kwargs)`.

    Latent sites make the prior; observed sites and factors make the likelihood. A position is a
    dict of the latent sites in unconstrained coordinates. A discrete site or an angle is its own
    coordinate. Draws and observables get the constrained values, with the deterministic sites.
    Arrays and floats among the arguments are traced if the model allows it, so new data of the same
    shape compiles nothing.

    Start a run with `jt.sample(key, posterior, posterior.sample_prior)`. If a latent site is
    improper, masked or scaled, `sample_prior` is `None`: start from a dict of zeros instead, and
    give an improper prior a `beta_min` above 0.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(counts):
    ...     rate = numpyro.sample("rate", dist.Exponential(1.0))
    ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    >>> posterior = jt.from_numpyro(model, jnp.array([0, 1]))
    >>> float(posterior.transform({"rate": 0.0})["rate"])
    1.0
    """
    require("numpyro", "numpyro")
    checks.function("model", model, "that calls numpyro.sample")
    try:
        survey = _survey(call := ModelCall.traced(model, args, kwargs))
    except Exception:
        # The model may need the values, as np.unique does. Any other fault is raised again below.
        survey = None
    if survey is None:
        with noted(_NOT_JAX, TypeError):
            survey = _survey(call := ModelCall.fixed(model, args, kwargs))
    call, rounding = ModelCall(call.bound, survey.layout), None
    if not checks.is_traced((call, jnp.zeros(()) + 1)):  # The sum is traced under jit.
        if survey.uniform:
            call = dataclasses.replace(call, angles=angles_among(call, survey.uniform))
        rounding = _check_boundaries(call) if survey.can_draw else None
    if rounding:
        with widened():
            if lasting := _check_boundaries(call):
                warn(lasting)

    def posterior_of(call: ModelCall) -> Posterior:
        posterior = Posterior(
            Partial(_log_prior, call),
            Partial(_log_likelihood, call),
            Partial(_sample_prior, call) if survey.can_draw else None,
            transform=Partial(_constrain, call),
        )
        posterior._recipe, posterior._sites = (from_numpyro, model, args, kwargs), Sites(call)
        posterior._example = {name: np.zeros(shape, dtype) for name, shape, dtype in call.layout}
        posterior._is_normalised, posterior._rounding = survey.can_draw and survey.is_own, rounding
        return posterior

    posterior = posterior_of(call)
    if survey.has_own_charts or call.angles:
        posterior._as_released = posterior_of(dataclasses.replace(call, angles=None))
    return posterior


def _is_numpyro_s(part: object) -> bool:
    """A user's distribution or transform may lack a constant, which the evidence needs."""
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform

    if isinstance(part, list | tuple):
        return all(map(_is_numpyro_s, part))
    if not isinstance(part, Distribution | Transform):
        return True
    inner = [value for name, value in vars(part).items() if name != "_inv"]
    return type(part).__module__.startswith("numpyro.") and _is_numpyro_s(inner)


class _Survey(NamedTuple):
    layout: PyTree  # As `ModelCall` has it.
    can_draw: bool  # Running the model draws from its prior.
    is_own: bool  # The prior is all of NumPyro's own making.
    uniform: list[str]  # The latent sites that are.
    has_own_charts: bool  # Some site does not take NumPyro's bijection.


def _survey(call: ModelCall) -> _Survey:
    from numpyro.distributions import Uniform

    are_plain, is_own, doubts = list[bool](), list[bool](), list[str]()
    uniform, charts = list[str](), set[type]()

    def origin(site: Site, chart: Chart) -> Array:
        charts.add(type(chart))
        return chart.origin()

    def look(call: ModelCall) -> PyTree:
        sites, notes = call.run(origin)
        for site in filter(is_latent, sites.values()):
            is_own.append(_is_numpyro_s(site["fn"]))
            are_plain.append(is_plain(site, sites))
            uniform.extend([site["name"]] * isinstance(base_of(site), Uniform))
        if not are_plain:
            raise ValueError("The model has no latent site: a numpyro.sample without obs=.")
        if not any(site.get("is_observed") for site in sites.values()):
            raise ValueError(
                "The model has no observed site and no factor, so there is no likelihood to "
                "temper. Pass its data, as in jt.from_numpyro(model, x, y=y)."
            )
        densities = [log_density(sites, of_prior=x) for x in (False, True)]
        for site in sites.values():
            if site.get("is_observed"):
                doubts.extend(_counted_again(site, distribution_of(site, sites)))
        return notes["free"], densities

    free = jax.eval_shape(look, call)[0]
    for doubt in doubts:
        warn(doubt)
    try:
        jax.eval_shape(lambda call: _sample_prior(call, jax.random.key(0)), call)
    except NotImplementedError:
        are_plain.append(False)
    layout = tuple((name, leaf.shape, leaf.dtype) for name, leaf in free.items())
    return _Survey(layout, all(are_plain), all(is_own), uniform, charts != {Chart})


def _counted_again(site: dict[str, PyTree], distribution: "Distribution") -> Iterator[str]:
    """A column of data beside a row of predictions broadcasts to every pair of them."""
    shape = jnp.shape(site["value"])
    batch = shape[: len(shape) - distribution.event_dim]
    terms = np.broadcast_shapes(batch, distribution.batch_shape)
    if 1 < math.prod(batch) < math.prod(terms):
        yield (
            f"The site {site['name']!r} has data of shape {shape}, but its distribution has the "
            f"shape {distribution.shape()}, so each datum counts "
            f"{math.prod(terms) // math.prod(batch):,} times. Give the two one shape: flatten a "
            "column, or use jnp.broadcast_to on the data if that is meant."
        )


def _evaluated(call: ModelCall, position: Position) -> tuple[PyTree, PyTree, Array]:
    """The sites and the notes at a position, and whether some bijection saturates there."""
    sites, notes = call.at(
        position, lambda site, chart, x: note("saturated", site, chart.is_saturated(x))
    )
    return sites, notes, jnp.any(jnp.array([jnp.any(x) for x in notes["saturated"].values()]))


@standard_promotion
def _log_prior(call: ModelCall, position: Position) -> Array:
    sites, notes, is_saturated = _evaluated(call, position)
    known = {name: x for name, x in notes["log_density"].items() if is_plain(sites[name], sites)}
    of_charts = sum(map(jnp.sum, (notes["log_det"] | known).values()))
    total = log_density(sites, of_prior=True, without=known) + of_charts
    # A bijection that overflows, or rounds onto a pole of the density, has left the support.
    is_outside = (total == jnp.inf) | (of_charts == -jnp.inf) | (jnp.isnan(total) & is_saturated)
    for site in filter(is_latent, sites.values()):
        is_outside |= jnp.any(jnp.isinf(site["value"]))
    return jnp.where(is_outside, -jnp.inf, total)


@standard_promotion
def _log_likelihood(call: ModelCall, position: Position) -> Array:
    sites, _, is_saturated = _evaluated(call, position)
    total = log_density(sites, of_prior=False)
    # Where a value has rounded onto a bound, a NaN is no fault of the model's.
    return jnp.where(jnp.isnan(total) & is_saturated, -jnp.inf, total)


def _constrain(call: ModelCall, position: Position) -> dict[str, Array]:
    return {
        name: jax.tree.map(jnp.asarray, site["value"])
        for name, site in call.at(position)[0].items()
        if is_latent(site) or site["type"] == "deterministic"
    }


def _sample_prior(call: ModelCall, key: Array) -> dict[str, Array]:
    notes = call.run(lambda _, chart: chart.draw(), key)[1]
    # A reversed scan stacks its values in the opposite order to its steps.
    in_order = {name: notes["free"][name][steps] for name, steps in notes["step"].items()}
    return notes["free"] | in_order


@host_driven
def _check_boundaries(call: ModelCall) -> str | None:
    """Refuse a fixed site. Return a warning if the evidence would miss what rounds to a bound."""
    # Through the program that a run will draw with, which is slow to compile.
    draw = Partial(_sample_prior, call)
    keys = np.random.default_rng(0).integers(2**32, size=(2, _NUM_TRIAL_DRAWS), dtype=np.uint32)
    example = example_of(draw, keys[:, 0])
    layout = Space.of(example, True, is_typed=True)
    free = layout.unpack(draws_of("sample_prior", draw, layout, keys))
    is_lost = jax.tree.map(
        np.asarray, _lost_draws(call, free, fingerprint(_is_lost, call, example)[0])
    )
    reals = [name for name, _, dtype in call.layout if dtype.kind == "f"]
    for name in (
        name for name, x in free.items() if name in reals and (x == x[..., :1]).all(-1).any()
    ):
        raise ValueError(
            f"The prior of the site {name!r} has zero width: every draw of it is the same. Make it "
            "a constant, or a numpyro.deterministic."
        )
    share = np.mean(np.any(list(is_lost.values()), axis=0))
    if share > _MOST_LOST:
        name = max(is_lost, key=lambda name: is_lost[name].sum())
        return (
            f"{share:.0%} of the prior lies too near a boundary for {jnp.result_type(float)}, "
            f"most of it at the site {name!r}, so the evidence and the hottest rungs will be "
            "biased. Use a less extreme prior."
        )
    return None


def _is_lost(call: ModelCall, position: Position) -> dict[str, Array]:
    """For each site, whether the precision cannot reach the prior's mass here."""
    notes = call.at(position, lambda site, chart, x: note("is_lost", site, chart.is_lost(x)))[1]
    return jax.tree.map(jnp.any, notes["is_lost"])


@functools.partial(quick_jit, static_argnums=2)
def _lost_draws(call: ModelCall, positions: Position, digest: str) -> dict[str, Array]:
    return plain_map(functools.partial(_is_lost, call), 1)(positions)
