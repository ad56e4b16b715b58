"""Running a NumPyro model on unconstrained values of its latent sites."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtemper._backend import Function, PyTree, part, standard_promotion, static
from jaxtemper._targets import Position, call_with

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform


_NOTE = "<jaxtemper>"


@part
class ModelCall:
    """A model with its arguments. Integers stay static, since they are often sizes."""

    bound: Function  # The model with all its arguments.
    shapes: PyTree = static(None)  # The name and unconstrained shape of each latent site.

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
    def run(self, choose: Callable[[Any, Any], Array], key: Array | None = None) -> tuple[Any, Any]:
        """Run the model with `choose(site, bijection)` as each latent's unconstrained value.

        Returns the model's sites, and notes `{kind: {latent's name: value}}`.
        """
        from numpyro import handlers

        model = jax.tree.map(jnp.asarray, self.bound).original
        if key is not None:
            model = handlers.seed(model, key, hide_types=["prng_key"])
        # A `param` that draws its initial value must get the same one in every run.
        model = handlers.seed(model, 0, hide_types=["sample", "plate", "control_flow"])
        model = handlers.substitute(model, substitute_fn=functools.partial(_substitute, choose))
        sites: dict[str, PyTree] = {}
        notes: dict[str, PyTree] = {"free": {}, "log_det": {}, "step": {}, "is_lost": {}}
        for name, site in handlers.trace(model).get_trace().items():
            if _NOTE not in name:
                sites[name] = site
                continue
            kind, latent = name.partition(_NOTE)[2].split(" ", 1)
            if latent in notes[kind]:
                raise ValueError(f"Two scans have a site {latent!r}. Give each its own name.")
            notes[kind][latent] = site["value"]
        return sites, notes

    @standard_promotion
    def replayed(self, draw: Position) -> dict[str, PyTree]:
        """The model's sites, with these constrained values for the latent ones."""
        from numpyro import handlers

        model = jax.tree.map(jnp.asarray, self.bound).original
        model = handlers.seed(model, 0, hide_types=["sample", "plate", "control_flow"])
        if missing := [name for name in dict(self.shapes) if name not in draw]:
            raise ValueError(
                f"The draws have no site {missing[0]!r}, so they are of another model. Pass the "
                "run's own as jt.load(path, target=...)."
            )
        latent = {name: jnp.asarray(draw[name]) for name in dict(self.shapes)}
        return handlers.trace(handlers.substitute(model, latent)).get_trace()


def note(kind: str, site: dict[str, PyTree], value: Array) -> None:
    """Record a value in the trace, which is the only way out of the body of a `scan`."""
    import numpyro

    numpyro.deterministic(f"{_NOTE}{kind} {site['name']}", value)


def is_latent(site: dict[str, PyTree]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _substitute(choose: Callable[[Any, Any], Array], site: dict[str, PyTree]) -> Array | None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {site['name']!r} subsamples, which makes the likelihood random. "
            "Leave out subsample_size."
        )
    if not is_latent(site):
        return None
    # Made anew in each run, because a support may depend on earlier sites.
    bijection = _bijection(site)
    free = choose(site, bijection)
    value = bijection(free)
    note("free", site, free)
    note("log_det", site, jnp.sum(bijection.log_abs_det_jacobian(free, value)))
    if "_scan_current_index" in site["infer"]:
        note("step", site, site["infer"]["_scan_current_index"])
    return value


def _bijection(site: dict[str, PyTree]) -> "Transform":
    from numpyro import distributions

    name, support = site["name"], site["fn"].support
    if any(isinstance(layer, distributions.Delta) for layer in layers(site["fn"])):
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


def layers(distribution: "Distribution") -> list[object]:
    """A distribution, and those that it wraps."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution] + ([] if inner is None else layers(inner))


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
