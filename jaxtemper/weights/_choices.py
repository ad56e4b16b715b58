"""Weights that are summed: over all permutations, or over a band of them."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import Stream, materialize, part, place, ranks, reduce_axis, static, take
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Rungs, State, bounded, temper
from jaxtemper.weights import _permanent

MOST_EXACT = 20
WIDEST_BAND = 8
_DEFAULT_WIDTH = 5


class Sums(NamedTuple):
    """Each array runs over replicas in their own order, with the chains last."""

    eta: Array
    drift_scale: Array
    hottest_share: Array
    mixture_potential: Array
    error: Array
    rank: Array


class Weights:
    """A way to find R_j and η at a position."""

    # Whether the state carries a permutation drawn from its conditional distribution.
    _has_labels: ClassVar[bool] = False

    def _check(self, size: int) -> None:
        """Refuse a ladder that is too long."""

    def _weigh(self, stream: Stream, state: State, rungs: Rungs, time: Array) -> tuple[State, Info]:
        sums = self._sums(state.energy, rungs.betas)
        state = state._weighed(sums.rank, sums.drift_scale, sums.hottest_share)
        return state, Info(eta=sums.eta, weights_error=sums.error)

    def _width(self, size: int) -> int | None:
        """The band's half-width, or `None` to sum over everything."""
        return None

    def _sums(self, energy: Array, betas: Array) -> Sums:
        size = len(energy)
        self._check(size)
        rank = ranks(energy)
        ordered = place(energy, rank)
        width = self._width(size)
        hottest: Any
        if width is None:
            eta, log_permanent = _permanent.subset_sums(bounded(ordered, betas), betas)
            mean_beta, hottest, error = reduce_axis(eta * betas, axis=1), eta[:, -1], 0 * eta[:, 0]
        else:
            band, log_permanent, error = _permanent.band_sums(bounded(ordered, betas), betas, width)
            nearby = _permanent.shifted(betas, width)
            mean_beta = materialize(sum(part * nearby[d - width] for d, part in enumerate(band)))
            is_last = np.arange(size)[:, None] - width + np.arange(len(band)) == size - 1
            hottest = sum(jnp.where(is_last[:, d, None], part, 0) for d, part in enumerate(band))
            eta = _permanent.dense(band)
        return Sums(
            eta=jnp.moveaxis(take(jnp.moveaxis(eta, 0, 1), rank), 0, 1),
            drift_scale=take(mean_beta / betas[0], rank),
            hottest_share=take(hottest, rank),
            mixture_potential=(jnp.sum(temper(betas, ordered), 0) - log_permanent) / betas[0],
            error=take(materialize(error), rank),
            rank=rank,
        )


@part
class Exact(Weights):
    _name = "exact"

    def _check(self, size: int) -> None:
        if size > MOST_EXACT:
            raise ValueError(
                f"exact() sums over 2^N subsets and stops at {MOST_EXACT} rungs, but the ladder "
                f"has {size}. Use jt.weights.banded(), or leave the choice to the default."
            )


@part
class Banded(Weights):
    _name = "banded"
    width: int | None = static(None)

    def _width(self, size: int) -> int | None:
        width = self.width or _DEFAULT_WIDTH
        return None if width >= size - 1 else width


def default_weights(size: int) -> Weights:
    """The choice when no run has measured the ladder."""
    return Exact() if size <= 12 else Banded()


def exact() -> Weights:
    """Sum over all N! permutations in O(N 2^N) operations, for up to 20 rungs.

    >>> weights = jt.swap_weights([1.0, 1.0], [1.0, 0.5], weights=jt.weights.exact())
    >>> weights.eta.tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    return Exact()


def banded(width: int | None = None) -> Weights:
    """Sum over the permutations within `width` rungs of the likeliest one, in O(N) operations.

    The cost also grows as C(2 width, width). Without a width, `jt.sample` takes the narrowest
    band that is accurate for the ladder, and the pure layer takes 5.
    """
    if width is not None:
        width = checks.count("width", width)
        if width > WIDEST_BAND:
            raise ValueError(
                f"A band of width {width} has too many states; the widest is {WIDEST_BAND}. "
                "On a ladder this crowded use jt.weights.hmm(swap_rate), or fewer rungs."
            )
    return Banded(width)
