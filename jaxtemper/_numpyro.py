"""A NumPyro model as a `Posterior`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtemper import _checks
from jaxtemper._faults import require, warn
from jaxtemper._fingerprint import fingerprint
from jaxtemper._parts import _Held, part, static
from jaxtemper._targets import Posterior

_NOTE = "<jaxtemper>"
_NUM_TRIAL_DRAWS = 2048
_MOST_LOST = 0.01  # The share of the prior that may lie past the precision's reach.


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Posterior:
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
    _checks.function("model", model, "that calls numpyro.sample")
    try:
        call = _Call.traced(model, args, kwargs)
        shapes, can_draw = _survey(call)
    except Exception:
        # The model may need the values, as np.unique does. Any other fault is raised again below.
        shapes = None
    if shapes is None:
        call = _Call.constant(model, args, kwargs)
        shapes, can_draw = _survey(call)
    if can_draw and not _checks.is_traced(call):
        _check_boundaries(call)
    call = _Call(call.data, call.form, shapes)
    return Posterior(
        Partial(_log_prior, call),
        Partial(_log_likelihood, call),
        Partial(_sample_prior, call) if can_draw else None,
        transform=Partial(_constrain, call),
    )


@part
class _Call:
    """A model with its arguments. Integers stay static, since they are often sizes."""

    data: list[Any]
    form: Any = static()
    shapes: Any = static(None)  # The name and unconstrained shape of each latent site.

    @classmethod
    def traced(cls, *call: Any) -> "_Call":
        def is_data(leaf: Any) -> bool:
            if isinstance(leaf, np.ndarray):
                return type(leaf) is np.ndarray and leaf.dtype.kind in "biuf"
            return isinstance(leaf, jax.Array | float | np.floating)

        leaves, structure = jax.tree.flatten(call)
        held = tuple(None if is_data(leaf) else _Held(leaf) for leaf in leaves)
        return cls([jnp.asarray(leaf) for leaf in leaves if is_data(leaf)], (structure, held))

    @classmethod
    def constant(cls, *call: Any) -> "_Call":
        return cls([], (jax.tree.structure(0), (_Held(call),)))

    def run(self, choose: Callable[[Any, Any], Array], key: Any = None) -> tuple[Any, Any]:
        """Run the model with `choose(site, bijection)` as each latent's unconstrained value.

        Returns the model's sites, and notes `{kind: {latent's name: value}}`.
        """
        from numpyro import handlers

        structure, held = self.form
        data = iter(self.data)
        leaves = [next(data) if item is None else item.value for item in held]
        model, args, kwargs = jax.tree.unflatten(structure, leaves)
        if key is not None:
            model = handlers.seed(model, key, hide_types=["prng_key"])
        # A `param` that draws its initial value must get the same one in every run.
        model = handlers.seed(model, 0, hide_types=["sample", "plate", "control_flow"])
        model = handlers.substitute(model, substitute_fn=functools.partial(_substitute, choose))
        sites: dict[str, Any] = {}
        notes: dict[str, Any] = {"free": {}, "log_det": {}, "step": {}, "is_lost": {}}
        for name, site in handlers.trace(model).get_trace(*args, **kwargs).items():
            if _NOTE not in name:
                sites[name] = site
                continue
            kind, latent = name.partition(_NOTE)[2].split(" ", 1)
            if latent in notes[kind]:
                raise ValueError(f"Two scans have a site {latent!r}. Give each its own name.")
            notes[kind][latent] = site["value"]
        return sites, notes


def _note(kind: str, site: Any, value: Any) -> None:
    """Record a value in the trace, which is the only way out of the body of a `scan`."""
    import numpyro

    numpyro.deterministic(f"{_NOTE}{kind} {site['name']}", value)


def _is_latent(site: Any) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _substitute(choose: Callable[[Any, Any], Array], site: Any) -> Any:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {site['name']!r} subsamples, which makes the likelihood random. "
            "Leave out subsample_size."
        )
    if not _is_latent(site):
        return None
    # Made anew in each run, because a support may depend on earlier sites.
    bijection = _bijection(site)
    free = choose(site, bijection)
    value = bijection(free)
    _note("free", site, free)
    _note("log_det", site, jnp.sum(bijection.log_abs_det_jacobian(free, value)))
    if "_scan_current_index" in site["infer"]:
        _note("step", site, site["infer"]["_scan_current_index"])
    return value


def _bijection(site: Any) -> Any:
    from numpyro import distributions

    name, support = site["name"], site["fn"].support
    if any(isinstance(layer, distributions.Delta) for layer in _layers(site["fn"])):
        raise ValueError(f"The site {name!r} is a point mass. Use numpyro.deterministic for it.")
    if support.is_discrete:
        raise ValueError(
            f"The site {name!r} is discrete and not observed, and from_numpyro samples continuous "
            "sites only. Pass its data as obs=, sum it out (as MixtureSameFamily does), or write "
            "a jt.Posterior and move it with jt.kernels.metropolis."
        )
    try:
        return distributions.biject_to(support)
    except NotImplementedError as error:
        raise ValueError(
            f"NumPyro has no unconstrained coordinates for the site {name!r}, whose support is "
            f"{support}. Reparametrise it with numpyro.handlers.reparam."
        ) from error


def _layers(distribution: Any) -> list[Any]:
    """A distribution, and those that it wraps."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution] + ([] if inner is None else _layers(inner))


def _distribution(site: Any, sites: Any) -> Any:
    """A site's distribution, without the mask that `obs_mask` puts on the missing values.

    The model ignores the masked entries. Left flat, they would make the prior improper.
    """
    from numpyro.distributions import ExpandedDistribution, MaskedDistribution

    fn, name = site["fn"], site["name"]
    if name.endswith("_unobserved") and f"{name.removesuffix('_unobserved')}_observed" in sites:
        while isinstance(fn, ExpandedDistribution) or (
            isinstance(fn, MaskedDistribution) and fn._mask is not False
        ):
            fn = fn.base_dist
    return fn


def _survey(call: _Call) -> tuple[Any, bool]:
    """The latent sites' names and shapes, and whether running the model draws from its prior."""
    is_plain: list[bool] = []

    def origin(site: Any, bijection: Any) -> Array:
        return jnp.zeros(bijection.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))

    def look(call: _Call) -> Any:
        sites, notes = call.run(origin)
        for site in sites.values():
            if _is_latent(site):
                masks = [getattr(d, "_mask", True) for d in _layers(_distribution(site, sites))]
                scale = 1 if site["scale"] is None else site["scale"]
                is_plain.extend(mask is True for mask in masks)
                is_plain.append(isinstance(scale, int | float) and scale == 1)
        if not is_plain:
            raise ValueError("The model has no latent site: a numpyro.sample without obs=.")
        if not any(site.get("is_observed") for site in sites.values()):
            raise ValueError(
                "The model has no observed site and no factor, so there is no likelihood to "
                "temper. Pass its data, as in jt.from_numpyro(model, x, y=y)."
            )
        return notes["free"], _log_density(sites, is_latent=False), _log_density(sites, True)

    free = jax.eval_shape(look, call)[0]
    try:
        jax.eval_shape(lambda call: _sample_prior(call, jax.random.key(0)), call)
    except NotImplementedError:
        is_plain.append(False)
    return tuple((name, leaf.shape) for name, leaf in free.items()), all(is_plain)


def _run_at(call: _Call, position: Any) -> tuple[Any, Any]:
    given = {n: jnp.shape(x) for n, x in position.items()} if isinstance(position, dict) else None
    if given != dict(call.shapes):
        raise ValueError(
            "A position of this model is a dict of its latent sites in unconstrained coordinates, "
            f"with the shapes {dict(call.shapes)}, but got {given or type(position).__name__}. "
            "Start from posterior.sample_prior, or from zeros of these shapes."
        )

    def read(site: Any, _: Any) -> Array:
        free, step = jnp.asarray(position[site["name"]]), site["infer"].get("_scan_current_index")
        return free if step is None else free[step]

    return call.run(read)


def _log_density(sites: Any, is_latent: bool) -> Array:
    total = jnp.zeros(())
    for site in sites.values():
        if site["type"] == "sample" and _is_latent(site) == is_latent:
            terms = _distribution(site, sites).log_prob(site["value"])
            total += jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
    return total


def _log_prior(call: _Call, position: Any) -> Array:
    sites, notes = _run_at(call, position)
    total = _log_density(sites, is_latent=True) + sum(map(jnp.sum, notes["log_det"].values()))
    # A bijection that overflows, or rounds onto a pole of the density, has left the support.
    is_outside = total == jnp.inf
    for site in filter(_is_latent, sites.values()):
        is_outside |= jnp.any(jnp.isinf(site["value"]))
    return jnp.where(is_outside, -jnp.inf, total)


def _log_likelihood(call: _Call, position: Any) -> Array:
    return _log_density(_run_at(call, position)[0], is_latent=False)


def _constrain(call: _Call, position: Any) -> dict[str, Any]:
    return {
        name: jax.tree.map(jnp.asarray, site["value"])
        for name, site in _run_at(call, position)[0].items()
        if _is_latent(site) or site["type"] == "deterministic"
    }


def _draw(site: Any, bijection: Any) -> Array:
    value = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
    free = bijection.inv(value)
    # Where the bijection saturates, a step outward does not survive the trip there and back.
    # The barrier keeps XLA from cancelling the two.
    there = jax.lax.optimization_barrier(bijection(1.05 * free))
    error = jnp.abs(bijection.inv(there) - 1.05 * free)
    _note("is_lost", site, ~jnp.all(error <= 0.025 * jnp.abs(free) + 0.1))
    # A draw that rounds onto the boundary has an infinite coordinate. Put it just inside.
    edge = -np.log(4 * jnp.finfo(free.dtype).eps)
    return jnp.nan_to_num(free, nan=0.0, posinf=edge, neginf=-edge)


def _sample_prior(call: _Call, key: Array) -> dict[str, Array]:
    notes = call.run(_draw, key)[1]
    # A reversed scan stacks its values in the opposite order to its steps.
    in_order = {name: notes["free"][name][steps] for name, steps in notes["step"].items()}
    return notes["free"] | in_order


def _check_boundaries(call: _Call) -> None:
    """Warn if so much of the prior rounds onto a boundary that the evidence would miss it."""
    mark, _ = fingerprint(lambda call: _sample_prior(call, jax.random.key(0)), call)
    is_lost = jax.tree.map(np.asarray, _lost_draws(call, mark))
    share = np.mean(np.any(list(is_lost.values()), axis=0))
    if share > _MOST_LOST:
        name = max(is_lost, key=lambda name: is_lost[name].sum())
        warn(
            f"{share:.0%} of the prior lies too near a boundary for {jnp.result_type(float)}, "
            f"most of it at the site {name!r}, so the evidence and the hottest rungs will be "
            'biased. Use a less extreme prior, or call jax.config.update("jax_enable_x64", True).'
        )


@functools.partial(jax.jit, static_argnums=1)
def _lost_draws(call: _Call, mark: str) -> dict[str, Array]:
    def is_lost(key: Array) -> dict[str, Array]:
        return jax.tree.map(jnp.any, call.run(_draw, key)[1]["is_lost"])

    return jax.lax.map(is_lost, jax.random.split(jax.random.key(0), _NUM_TRIAL_DRAWS))
