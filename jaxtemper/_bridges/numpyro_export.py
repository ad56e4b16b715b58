"""What ArviZ needs of a NumPyro model: its data, its plates, and the terms of its likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxtemper._backend import PyTree
from jaxtemper._bridges.numpyro_charts import layers
from jaxtemper._bridges.numpyro_sites import ModelCall, is_of_prior, mask_of, terms_of
from jaxtemper._estimate.stored import precision_of
from jaxtemper._targets import Position


class Sites(NamedTuple):
    """A draw is a dict of the sites' constrained values."""

    call: ModelCall

    @property
    def terms(self) -> Partial:
        """From a draw to the observed sites' log densities, their sum and that of their sizes."""
        return Partial(_terms, self.call)

    def described(
        self, draw: Position
    ) -> tuple[dict[str, np.ndarray], dict[str, list[str | None]], dict[str, np.ndarray]]:
        """The observed values; the plates that each site's axes belong to; and some masks.

        Of a site that has a mask only the data under it are observations, and they lie in one row.
        """
        with precision_of(draw):
            sites = self.call.replayed(draw)
            observed = {name: x for name, x in _observed(sites).items() if _has_data(x)}
            data, masks = {name: np.asarray(x["value"]) for name, x in observed.items()}, {}
            for name, site in observed.items():
                if not np.all(mask := mask_of(site["fn"])):
                    shape, event = terms_of(site, sites).shape, site["fn"].event_shape
                    if np.ndim(mask) <= len(shape):  # Or it hides parts of one event.
                        masks[name] = np.broadcast_to(mask, shape)
                        data[name] = np.broadcast_to(data[name], shape + event)[masks[name]]
        named = {name: x for name, x in sites.items() if _is_named(x) and name not in masks}
        return data, {name: _plates(site, sites) for name, site in named.items()}, masks


def _observed(sites: dict[str, PyTree]) -> dict[str, PyTree]:
    return {
        name: x for name, x in sites.items() if x["type"] == "sample" and not is_of_prior(x, sites)
    }


def _has_data(site: dict[str, PyTree]) -> bool:
    """A factor has none."""
    from numpyro.distributions import Unit

    return not any(isinstance(layer, Unit) for layer in layers(site["fn"]))


def _is_named(site: dict[str, PyTree]) -> bool:
    return site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape")


def _terms(call: ModelCall, draw: Position) -> PyTree:
    sites, terms = call.replayed(draw), {}
    for name, site in _observed(sites).items():
        terms[name] = terms_of(site, sites)
    sums = [sum(jnp.sum(fn(x)) for x in terms.values()) for fn in (jnp.asarray, jnp.abs)]
    # Beside data, a factor is a penalty, which cross-validation has no use for.
    of_data = {name: x for name, x in terms.items() if _has_data(sites[name])}
    return of_data or terms, jax.tree.map(jnp.asarray, sums)


def _plates(site: dict[str, PyTree], sites: Any) -> list[str | None]:
    """A plate counts its place from the last axis that is no part of one event."""
    shape, frames = jnp.shape(site["value"]), site.get("cond_indep_stack") or []
    if site["type"] == "sample":
        count = len(shape) - len(site["fn"].event_shape)
    else:  # Its events are not known, so the plates are taken to come first.
        count = min(len(shape), max((-frame.dim for frame in frames), default=0))
    names: list[str | None] = [None] * max(count, 0)
    for frame in frames:
        is_plate = sites.get(frame.name, {}).get("type") == "plate"
        if (
            is_plate
            and frame.dim is not None
            and -frame.dim <= count
            and shape[count + frame.dim] == frame.size
        ):
            names[frame.dim] = frame.name if frame.name not in ("chain", "draw") else None
    return names
