"""Running a NumPyro model on unconstrained values of its latent sites."""

import collections
import functools
import operator
from collections.abc import Callable, Container
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtemper._backend import Function, PyTree, part, standard_promotion, static
from jaxtemper._bridges.numpyro_charts import Chart, Site, chart_of, layers
from jaxtemper._targets import Position, call_with

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


_NOTE = "<jaxtemper>"


@part
class ModelCall:
    """A model with its arguments. Integers stay static, since they are often sizes."""

    bound: Function  # The model with all its arguments.
    layout: PyTree = static(None)  # The name, free shape and type of each latent site.
    angles: tuple[str, ...] | None = static(())  # As `chart_of` takes them.

    @classmethod
    def traced(cls, model: Callable[..., object], args: PyTree, kwargs: PyTree) -> "ModelCall":
        def is_data(leaf: object) -> bool:
            if isinstance(leaf, np.ndarray):
                return type(leaf) is np.ndarray and leaf.dtype.kind in "biuf"
            return isinstance(leaf, jax.Array | float | np.floating)

        # NumPy data keep their precision here, so that what rounding does to them can be measured.
        bound = Function.of(Partial(call_with, model, args, kwargs), is_data)
        return cls(jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.array(x), bound))

    @classmethod
    def fixed(cls, model: Callable[..., object], args: PyTree, kwargs: PyTree) -> "ModelCall":
        """For a model that needs the values of its arguments while it is traced."""
        return cls(Function.of(functools.partial(call_with, model, args, kwargs)))

    @standard_promotion
    def run(
        self, choose: Callable[[Site, Chart], Array], key: Array | None = None
    ) -> tuple[Any, Any]:
        """Run the model with `choose(site, chart)` as each latent's free coordinates.

        Returns the model's sites, and notes `{kind: {latent's name: value}}`.
        """
        from numpyro import handlers

        model = jax.tree.map(jnp.asarray, self.bound).original
        if key is not None:
            model = handlers.seed(model, key, hide_types=["prng_key"])
        # A `param` that draws its initial value must get the same one in every run.
        model = handlers.seed(model, 0, hide_types=["sample", "plate", "control_flow"])
        model = handlers.substitute(
            model, substitute_fn=functools.partial(_substitute, choose, self.angles)
        )
        sites: dict[str, PyTree] = {}
        notes: dict[str, PyTree] = collections.defaultdict(dict)
        for name, site in handlers.trace(model).get_trace().items():
            if _NOTE not in name:
                sites[name] = site
                continue
            kind, latent = name.partition(_NOTE)[2].split(" ", 1)
            if latent in notes[kind]:
                raise ValueError(f"Two scans have a site {latent!r}. Give each its own name.")
            notes[kind][latent] = site["value"]
        return sites, notes

    def at(
        self, position: Position, look: Callable[[Site, Chart, Array], None] | None = None
    ) -> tuple[Any, Any]:
        """`run` at a position. `look` gets each latent site, with its free coordinates."""
        shapes = {name: shape for name, shape, _ in self.layout}
        given = (
            {n: jnp.shape(x) for n, x in position.items()} if isinstance(position, dict) else None
        )
        if given != shapes:
            is_array = hasattr(position, "shape")
            other = f"an array of shape {position.shape}" if is_array else type(position).__name__
            raise ValueError(
                "A position of this model is a dict of its latent sites in unconstrained "
                f"coordinates, with the shapes {shapes}, but got {given or other}. "
                "Start from posterior.sample_prior, or from zeros of these shapes."
            )

        def read(site: Site, chart: Chart) -> Array:
            free, step = (
                jnp.asarray(position[site["name"]]),
                site["infer"].get("_scan_current_index"),
            )
            free = free if step is None else free[step]
            kind = chart.origin().dtype
            free = free if free.dtype.kind == kind.kind else free.astype(kind)
            if look is not None:
                look(site, chart, free)
            return free

        return self.run(read)

    @standard_promotion
    def replayed(self, draw: Position) -> dict[str, PyTree]:
        """The model's sites, with these constrained values for the latent ones."""
        from numpyro import handlers

        model = jax.tree.map(jnp.asarray, self.bound).original
        model = handlers.seed(model, 0, hide_types=["sample", "plate", "control_flow"])
        if missing := [name for name, *_ in self.layout if name not in draw]:
            raise ValueError(
                f"The draws have no site {missing[0]!r}, so they are of another model. Pass the "
                "run's own as jt.load(path, target=...)."
            )
        latent = {name: jnp.asarray(draw[name]) for name, *_ in self.layout}
        return handlers.trace(handlers.substitute(model, latent)).get_trace()


def note(kind: str, site: dict[str, PyTree], value: Array) -> None:
    """Record a value in the trace, which is the only way out of the body of a `scan`."""
    import numpyro

    numpyro.deterministic(f"{_NOTE}{kind} {site['name']}", value)


def is_latent(site: dict[str, PyTree]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _substitute(
    choose: Callable[[Site, Chart], Array], angles: tuple[str, ...] | None, site: Site
) -> Array | None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {site['name']!r} subsamples, which makes the likelihood random. "
            "Leave out subsample_size."
        )
    if not is_latent(site):
        return None
    if site["value"] is not None:
        raise ValueError(
            f"The latent site {site['name']!r} was given a value, as handlers.substitute does, and "
            "NumPyro's own samplers would ignore that. To fix the site use handlers.do, or "
            "handlers.condition if its density is to count in the likelihood."
        )
    # Made anew in each run, because a support may depend on earlier sites.
    chart = chart_of(site, angles)
    value = chart.value(free := choose(site, chart))
    note("free", site, free)
    note("log_det", site, chart.log_jacobian(free, value))
    if (density := chart.log_density(free)) is not None:
        note("log_density", site, density)
    if "_scan_current_index" in site["infer"]:
        note("step", site, site["infer"]["_scan_current_index"])
    return value


def is_of_prior(site: Site, sites: dict[str, Site]) -> bool:
    """`CircularReparam` leaves its site flat, and writes the site's prior as a factor."""
    stem = site["name"].removesuffix("_factor")
    return is_latent(site) or (stem != site["name"] and f"{stem}_unwrapped" in sites)


def is_plain(site: Site, sites: dict[str, Site]) -> bool:
    """Whether its density is that of its distribution, with no mask and no scale."""
    scale = 1 if site["scale"] is None else site["scale"]
    is_whole = mask_of(distribution_of(site, sites)) is True
    return is_whole and isinstance(scale, int | float) and scale == 1


def mask_of(distribution: "Distribution") -> Any:
    """True where a term counts."""
    masks = [
        x for layer in layers(distribution) if (x := getattr(layer, "_mask", True)) is not True
    ]
    return functools.reduce(operator.and_, masks) if masks else True


def terms_of(site: Site, sites: dict[str, Site]) -> Array:
    """Those of its log density."""
    distribution = distribution_of(site, sites)
    # NumPyro checks plain data with NumPy, which fails where a latent bounds their support.
    is_bounded = any(isinstance(x, Array) for x in jax.tree.leaves(distribution.support))
    terms = distribution.log_prob(jnp.asarray(site["value"]) if is_bounded else site["value"])
    if site["scale"] is None:
        return terms
    # An entry that the model ignores must integrate to 1, which a power of its density does not.
    is_used = True if distribution is site["fn"] else mask_of(site["fn"])
    return jnp.where(is_used, site["scale"], 1) * terms


def log_density(sites: dict[str, Site], *, of_prior: bool, without: Container[str] = ()) -> Array:
    """The sum over the prior's sites, or over the likelihood's."""
    own = (x for name, x in sites.items() if x["type"] == "sample" and name not in without)
    parts = [jnp.sum(terms_of(x, sites)) for x in own if is_of_prior(x, sites) == of_prior]
    return sum(parts, jnp.zeros(()))


def distribution_of(site: dict[str, PyTree], sites: Any) -> "Distribution":
    """A site's distribution, without the mask that `obs_mask` puts on the missing values.

    The model ignores the masked entries. Left flat, they would make the prior improper.
    """
    from numpyro.distributions import ExpandedDistribution, MaskedDistribution

    fn, name = site["fn"], site["name"]
    if name.endswith("_unobserved") and f"{name.removesuffix('_unobserved')}_observed" in sites:
        kinds = ExpandedDistribution | MaskedDistribution
        while isinstance(fn, kinds) and getattr(fn, "_mask", True) is not False:
            fn = fn.base_dist
    return fn
