"""The coordinates in which a latent site is sampled.

Most sites take NumPyro's own bijection. Those whose prior may pile up against a bound, nearer than
a float can resolve, have their density and their draws computed in the free coordinates.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import betaln, gammaln

from jaxtemper._backend import PyTree

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Site = dict[str, PyTree]
_FIXED = ("Ordered", "StickBreaking", "Sigmoid", "Exp")


class Chart:
    """By the bijection that NumPyro has for a site's support."""

    def __init__(self, site: Site) -> None:
        from numpyro.distributions import biject_to

        self._site, self._support = site, site["fn"].support
        self._shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        try:
            self._bijection: Any = None if isinstance(self, Plain) else biject_to(self._support)
        except NotImplementedError as error:
            raise ValueError(
                f"NumPyro has no unconstrained coordinates for the site {site['name']!r}, whose "
                f"support is {self._support}. Reparametrise it with numpyro.handlers.reparam."
            ) from error

    def origin(self) -> Array:
        return jnp.zeros(self._bijection.inverse_shape(self._shape))

    def value(self, free: Array) -> Array:
        return self._bijection(free)

    def log_jacobian(self, free: Array, value: Array) -> Array:
        return jnp.sum(self._bijection.log_abs_det_jacobian(free, value))

    def log_density(self, free: Array) -> Array | None:
        """That of the free coordinates, if it is known in them."""
        return None

    def _sampled(self) -> Array:
        keywords = self._site["kwargs"]
        return self._site["fn"].sample(keywords["rng_key"], keywords["sample_shape"])

    def draw(self) -> Array:
        free = self._bijection.inv(self._sampled())
        # A draw that rounds onto the boundary has an infinite coordinate. Put it just inside.
        return jnp.nan_to_num(free, nan=_edge(free), posinf=_edge(free), neginf=-_edge(free))

    def _rounding(self, free: Array) -> Array:
        """The error in each free coordinate, after the trip to the value and back."""
        # The barrier keeps XLA from cancelling the two.
        there = jax.lax.optimization_barrier(self._bijection(free := jax.lax.stop_gradient(free)))
        return jnp.abs(self._bijection.inv(there) - free)

    def is_saturated(self, free: Array) -> Array:
        """Whether the value has lost most of its digits, so near a bound does it lie."""
        return ~jnp.all(self._rounding(free) < jnp.finfo(free.dtype).eps ** 0.5)

    def is_lost(self, free: Array) -> Array:
        """Whether the prior's mass just beyond here is out of the precision's reach."""
        is_kept = self._rounding(1.05 * free) <= 0.025 * jnp.abs(free) + 0.1
        return ~jnp.all(is_kept & (jnp.abs(free) != _edge(free)))


def _edge(free: Array) -> float:
    return float(-np.log(4 * jnp.finfo(free.dtype).eps))


class Plain(Chart):
    """The value itself, with walls around the support: a whole number, or an angle."""

    def origin(self) -> Array:
        return jnp.zeros(self._shape, int if self._support.is_discrete else float)

    def _is_inside(self, free: Array) -> Array:
        return jnp.all(self._support(free))

    def value(self, free: Array) -> Array:
        feasible = self._support.feasible_like(free).astype(free.dtype)
        return jnp.where(self._is_inside(free), free, feasible)

    def log_jacobian(self, free: Array, value: Array) -> Array:
        return jnp.where(self._is_inside(free), 0.0, -jnp.inf)

    def draw(self) -> Array:
        return jnp.asarray(self._sampled(), self.origin().dtype)

    def is_saturated(self, free: Array) -> Array:
        return jnp.asarray(False)

    is_lost = is_saturated


class _Known(Chart):
    """The law of the free coordinates is known, so no mass is lost to a bound."""

    def __init__(self, site: Site, base: "Distribution") -> None:
        super().__init__(site)
        self._base, self._key = base, site["kwargs"]["rng_key"]

    def is_lost(self, free: Array) -> Array:
        return jnp.asarray(False)


def _bounded_exp(logs: Array) -> Array:
    """It stays so far inside the type's range that a model may square it, or divide by it."""
    most = 0.4 * jnp.finfo(logs.dtype).maxexp * np.log(2)
    return jnp.exp(jnp.clip(logs, -2 * most, most))


class Untransformed(_Known):
    """A `TransformedDistribution` whose transform is the bijection, as with an ordered vector."""

    def log_density(self, free: Array) -> Array:
        return jnp.sum(self._base.base_dist.log_prob(free))

    def draw(self) -> Array:
        inner = self._base.base_dist
        shape = self.origin().shape
        return inner.expand(shape[: len(shape) - inner.event_dim]).sample(self._key)


class LogGamma(_Known):
    """The log of a gamma variate, or of its reciprocal."""

    @property
    def _sign(self) -> int:
        return -1 if type(self._base).__name__ == "InverseGamma" else 1

    def value(self, free: Array) -> Array:
        return _bounded_exp(free)

    def log_density(self, free: Array) -> Array:
        shape, unit = self._base.concentration, self._sign * free + jnp.log(self._base.rate)
        return jnp.sum(shape * unit - jnp.exp(unit) - gammaln(shape + 0.0))

    def draw(self) -> Array:
        unit = jax.random.loggamma(self._key, self._base.concentration + 0.0, self._shape)
        return self._sign * (unit - jnp.log(self._base.rate))


class LogitBeta(_Known):
    def _shapes(self) -> tuple[Any, Any, Any]:
        """The two parameters of each Beta variate, and the shift of its logit."""
        return self._base.concentration1 + 0.0, self._base.concentration0 + 0.0, 0.0

    def value(self, free: Array) -> Array:
        return jnp.minimum(_bounded_exp(self._log_value(free)), 1 - jnp.finfo(free.dtype).epsneg)

    def _log_value(self, free: Array) -> Array:
        return log_sigmoid(free)

    def log_density(self, free: Array) -> Array:
        first, second, shift = self._shapes()
        terms = first * log_sigmoid(free - shift) + second * log_sigmoid(shift - free)
        return jnp.sum(terms - betaln(first, second))

    def draw(self) -> Array:
        (*shapes, shift), size = self._shapes(), self.origin().shape
        both = jnp.stack([jnp.broadcast_to(x, size) for x in shapes])
        return jnp.subtract(*jax.random.loggamma(self._key, both)) + shift


class Sticks(LogitBeta):
    """A Dirichlet vector, whose broken sticks are independent Beta variates."""

    def _shapes(self) -> tuple[Any, Any, Any]:
        shapes = self._base.concentration + 0.0
        later = jnp.cumsum(shapes[..., :0:-1], axis=-1)[..., ::-1]
        return shapes[..., :-1], later, jnp.log(jnp.arange(shapes.shape[-1] - 1.0, 0, -1))

    def _log_value(self, free: Array) -> Array:
        logits, zero = free - self._shapes()[2], jnp.zeros((*free.shape[:-1], 1), free.dtype)
        left = jnp.concatenate([zero, jnp.cumsum(log_sigmoid(-logits), axis=-1)], axis=-1)
        return left + jnp.concatenate([log_sigmoid(logits), zero], axis=-1)


def layers(distribution: "Distribution") -> list[Any]:
    """A distribution, and those that it wraps."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution] + ([] if inner is None else layers(inner))


def base_of(site: Site) -> "Distribution":
    """Its distribution, without what only gives that more axes."""
    from numpyro.distributions import ExpandedDistribution, Independent

    return next(
        x for x in layers(site["fn"]) if not isinstance(x, ExpandedDistribution | Independent)
    )


def is_circular(site: Site) -> bool:
    from numpyro.distributions import constraints

    support = site["fn"].support
    return isinstance(getattr(support, "base_constraint", support), type(constraints.circular))


def _is_by_bijection(law: "Distribution") -> bool:
    from numpyro.distributions import biject_to, constraints, transforms

    inner = getattr(law.base_dist.support, "base_constraint", law.base_dist.support)
    kinds = [type(x) for x in law.transforms]
    # These have no parameters, so two of a kind are the same.
    is_fixed = kinds in ([getattr(transforms, f"{x}Transform")] for x in _FIXED)
    return is_fixed and inner is constraints.real and kinds == [type(biject_to(law.support))]


def chart_of(site: Site, angles: tuple[str, ...] | None) -> Chart:
    """`angles` are the sites whose two ends meet. With `None` every site takes its bijection."""
    from numpyro import distributions as known

    name, support, base = site["name"], site["fn"].support, base_of(site)
    if any(isinstance(layer, known.Delta) for layer in layers(site["fn"])):
        raise ValueError(f"The site {name!r} is a point mass. Use numpyro.deterministic for it.")
    if support.is_discrete and getattr(support, "base_constraint", support).event_dim:
        raise ValueError(
            f"The entries of the site {name!r} are tied by their sum, which moves of one at a time "
            "cannot keep. Pass its data as obs=, or write it with Categorical or Binomial sites."
        )
    if support.is_discrete or (angles is not None and (name in angles or is_circular(site))):
        return Plain(site)
    kinds: dict[type, type[_Known]] = dict.fromkeys(
        (known.Gamma, known.Chi2, known.InverseGamma), LogGamma
    )
    kind = (kinds | {known.Beta: LogitBeta, known.Dirichlet: Sticks}).get(type(base))
    if type(base) is known.TransformedDistribution and _is_by_bijection(base):
        kind = Untransformed
    return Chart(site) if kind is None or angles is None else kind(site, base)
