"""A NumPyro model as a `Posterior`."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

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
from jaxtemper._bridges.numpyro_export import Sites
from jaxtemper._bridges.numpyro_sites import ModelCall, distribution_of, is_latent, layers, note
from jaxtemper._errors import checks
from jaxtemper._errors.faults import noted, require, warn
from jaxtemper._targets import Position, Posterior, Space, draws_of, example_of

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform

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
    dict of the latent sites in unconstrained coordinates. Draws and observables get the
    constrained values, with the deterministic sites. Arrays and floats among the arguments are
    traced if the model allows it, so new data of the same shape compiles nothing.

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
        call = ModelCall.traced(model, args, kwargs)
        shapes, can_draw, is_own = _survey(call)
    except Exception:
        # The model may need the values, as np.unique does. Any other fault is raised again below.
        shapes = None
    if shapes is None:
        call = ModelCall.fixed(model, args, kwargs)
        with noted(_NOT_JAX, TypeError):
            shapes, can_draw, is_own = _survey(call)
    call = ModelCall(call.bound, shapes)
    rounding = None
    if can_draw and not checks.is_traced((call, jnp.zeros(()) + 1)):  # The sum is traced under jit.
        rounding = _check_boundaries(call)
    if rounding:
        with widened():
            if lasting := _check_boundaries(call):
                warn(lasting)
    posterior = Posterior(
        Partial(_log_prior, call),
        Partial(_log_likelihood, call),
        Partial(_sample_prior, call) if can_draw else None,
        transform=Partial(_constrain, call),
    )
    posterior._recipe, posterior._sites = (from_numpyro, model, args, kwargs), Sites(call)
    posterior._is_normalised, posterior._rounding = can_draw and is_own, rounding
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


def _survey(call: ModelCall) -> tuple[object, bool, bool]:
    """The latent sites' names and shapes, and two facts about the prior.

    They are whether running the model draws from it, and whether it is all of NumPyro's own making.
    """
    is_plain, is_own, doubts = list[bool](), list[bool](), list[str]()

    def origin(site: dict[str, PyTree], bijection: "Transform") -> Array:
        return jnp.zeros(bijection.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))

    def look(call: ModelCall) -> PyTree:
        sites, notes = call.run(origin)
        for site in sites.values():
            if is_latent(site):
                masks = [getattr(d, "_mask", True) for d in layers(distribution_of(site, sites))]
                scale = 1 if site["scale"] is None else site["scale"]
                is_own.append(_is_numpyro_s(site["fn"]))
                is_plain.extend(mask is True for mask in masks)
                is_plain.append(isinstance(scale, int | float) and scale == 1)
        if not is_plain:
            raise ValueError("The model has no latent site: a numpyro.sample without obs=.")
        if not any(site.get("is_observed") for site in sites.values()):
            raise ValueError(
                "The model has no observed site and no factor, so there is no likelihood to "
                "temper. Pass its data, as in jt.from_numpyro(model, x, y=y)."
            )
        densities = _log_density(sites, of_latents=False), _log_density(sites, True)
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
        is_plain.append(False)
    return tuple((name, leaf.shape) for name, leaf in free.items()), all(is_plain), all(is_own)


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


def _run_at(
    call: ModelCall, position: Position, look: Callable[..., PyTree] | None = None
) -> tuple[Any, Any]:
    given = {n: jnp.shape(x) for n, x in position.items()} if isinstance(position, dict) else None
    if given != dict(call.shapes):
        is_array = hasattr(position, "shape")
        other = f"an array of shape {position.shape}" if is_array else type(position).__name__
        raise ValueError(
            "A position of this model is a dict of its latent sites in unconstrained coordinates, "
            f"with the shapes {dict(call.shapes)}, but got {given or other}. "
            "Start from posterior.sample_prior, or from zeros of these shapes."
        )

    def read(site: dict[str, PyTree], bijection: "Transform") -> Array:
        free, step = jnp.asarray(position[site["name"]]), site["infer"].get("_scan_current_index")
        free = free if step is None else free[step]
        if look is not None:
            look(site, bijection, free)
        return free

    return call.run(read)


def _log_density(sites: Any, of_latents: bool) -> Array:
    total = jnp.zeros(())
    for site in sites.values():
        if site["type"] == "sample" and is_latent(site) == of_latents:
            terms = distribution_of(site, sites).log_prob(site["value"])
            total += jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
    return total


@standard_promotion
def _log_prior(call: ModelCall, position: Any) -> Array:
    sites, notes = _run_at(call, position)
    total = _log_density(sites, of_latents=True) + sum(map(jnp.sum, notes["log_det"].values()))
    # A bijection that overflows, or rounds onto a pole of the density, has left the support.
    is_outside = total == jnp.inf
    for site in filter(is_latent, sites.values()):
        is_outside |= jnp.any(jnp.isinf(site["value"]))
    return jnp.where(is_outside, -jnp.inf, total)


@standard_promotion
def _log_likelihood(call: ModelCall, position: Position) -> Array:
    return _log_density(_run_at(call, position)[0], of_latents=False)


def _constrain(call: ModelCall, position: Position) -> dict[str, Array]:
    return {
        name: jax.tree.map(jnp.asarray, site["value"])
        for name, site in _run_at(call, position)[0].items()
        if is_latent(site) or site["type"] == "deterministic"
    }


def _draw(site: dict[str, PyTree], bijection: "Transform") -> Array:
    value = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
    free = bijection.inv(value)
    # A draw that rounds onto the boundary has an infinite coordinate. Put it just inside.
    return jnp.nan_to_num(free, nan=_edge(free), posinf=_edge(free), neginf=-_edge(free))


def _edge(free: Array) -> float:
    return float(-np.log(4 * jnp.finfo(free.dtype).eps))


def _sample_prior(call: ModelCall, key: Array) -> dict[str, Array]:
    notes = call.run(_draw, key)[1]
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
    layout = Space.of(example, True)
    free = layout.unpack(draws_of("sample_prior", draw, layout, keys))
    is_lost = jax.tree.map(
        np.asarray, _lost_draws(call, free, fingerprint(_is_lost, call, example)[0])
    )
    for name in (name for name, x in free.items() if (x == x[..., :1]).all(-1).any()):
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
    """For each site, whether its bijection saturates here."""

    def look(site: dict[str, PyTree], bijection: "Transform", free: Array) -> None:
        # A step outward then does not survive the trip there and back. The barrier keeps XLA from
        # cancelling the two.
        there = jax.lax.optimization_barrier(bijection(1.05 * free))
        is_kept = jnp.abs(bijection.inv(there) - 1.05 * free) <= 0.025 * jnp.abs(free) + 0.1
        note("is_lost", site, ~jnp.all(is_kept & (jnp.abs(free) != _edge(free))))

    return jax.tree.map(jnp.any, _run_at(call, position, look)[1]["is_lost"])


@functools.partial(quick_jit, static_argnums=2)
def _lost_draws(call: ModelCall, positions: Position, digest: str) -> dict[str, Array]:
    return plain_map(functools.partial(_is_lost, call), 1)(positions)
