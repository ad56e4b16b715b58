"""The loss of a path, its gradient, and the step that the Fisher metric makes of that.

The loss is the sum over neighbours of the symmetric KL divergence (Syed et al. 2021),
⟨u_(k+1) - u_k⟩_k + ⟨u_k - u_(k+1)⟩_(k+1). It needs only averages within each rung, so it has a
gradient where rungs do not overlap. For near rungs it is their squared thermodynamic length, and
its least sum is the shortest path in equal steps.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_TAIL = 4.0  # In robust widths. Beyond it a work counts by its logarithm, so that it has a mean.
_OUTLIER = 6.0  # Likewise for a score, whose draw then counts for less.
_DAMPING = 0.02  # Of a rung's own metric, beside those of its two gaps.


class Slope(NamedTuple):
    """`gradient` is `(rung, parameter)`, and `metric` each rung's Fisher matrix."""

    loss: float
    gradient: np.ndarray
    metric: np.ndarray


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along the draws: the offsets from the median, that median, and a robust width."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=1, keepdims=True)
    return values - middle, middle, (high - low) / 2.56


def slope_of(energy: np.ndarray, score: np.ndarray) -> Slope:
    """From u and ∂u/∂θ on each rung's draws, under the rung before it, itself and the next.

    They are `(3, rung, draw)` and `(3, rung, draw, parameter)`. The ends stand in for their own
    missing neighbours.
    """
    is_finite = np.isfinite(energy)[..., None] & np.isfinite(score)
    score = np.where(is_finite, score, 0)
    offsets, _, width = _centred(score[1])
    width = np.where(width > 0, width, offsets.std(axis=1, keepdims=True) + 1e-300)
    # One factor for all of a draw's scores, which keeps the ratios between them.
    trust = 1 / np.maximum(np.abs(offsets / width).max(axis=2, keepdims=True) / _OUTLIER, 1)
    own = offsets * trust
    own -= own.mean(axis=1, keepdims=True)
    loss, gradient, count = 0.0, np.zeros(score[1, :, 0].shape), energy.shape[2]
    for side, shift in ((0, -1), (2, 1)):
        work = np.fmin(np.fmax(energy[side] - energy[1], -1e30), 1e30)
        work, middle, width = _centred(np.where(energy[side] > -np.inf, work, 1e30))
        scale = _TAIL * np.maximum(width, 1)
        soft, rate = scale * np.arcsinh(work / scale), 1 / np.hypot(1, work / scale)
        loss += float(np.sum(middle[:, 0] + soft.mean(axis=1)))
        there, here = (np.einsum("kn,knp->kp", rate, score[i]) / count for i in (side, 1))
        gradient += (
            np.roll(there, shift, axis=0) - here - np.einsum("kn,knp->kp", soft, own) / count
        )
    return Slope(loss, gradient, own.mT @ own / count)


class Frames(NamedTuple):
    """For each inner rung, parameters = `push` @ lengths, and lengths = `measure` @ parameters.

    A direction that changes no distribution, such as a constant in the energy, has no length and
    is never taken.
    """

    push: np.ndarray
    measure: np.ndarray

    @classmethod
    def of(cls, metric: np.ndarray, least: float) -> "Frames":
        """`least` is the smallest eigenvalue of a correlation matrix that is not noise."""
        unit = np.sqrt(np.einsum("kpp->kp", metric))
        inverse = np.where(unit > 0, 1 / np.where(unit > 0, unit, 1), 0)
        values, axes = np.linalg.eigh(metric * inverse[:, :, None] * inverse[:, None])
        values = np.maximum(values, 0)
        root = np.sqrt(values + least)
        # Symmetric roots, which change smoothly from step to step, as an optimiser's memory needs.
        push = (axes * (values / root**3)[:, None]) @ axes.mT
        return cls(inverse[:, :, None] * push, (axes * root[:, None]) @ axes.mT * unit[:, None])


def newton_step(slope: Slope, frames: Frames) -> np.ndarray:
    """The Gauss-Newton step of the inner rungs, uphill and in lengths: `(rung, parameter)`.

    A gap costs about δᵀ G δ, for the difference δ of its rungs' steps. Without that coupling the
    ends would make themselves felt only by diffusion, in N² steps.
    """
    metric, push = slope.metric[1:-1], frames.push
    size, width = push.shape[:2]
    gaps = np.concatenate([metric[:1], (metric[1:] + metric[:-1]) / 2, metric[-1:]])
    diagonal = push.mT @ (gaps[1:] + gaps[:-1]) @ push + _DAMPING * np.eye(width)
    beside = -push[:-1].mT @ gaps[1:-1] @ push[1:]
    # The lower band of the block-tridiagonal matrix, as LAPACK takes it.
    below = np.concatenate([beside.mT, np.zeros((1, width, width))])
    columns = np.concatenate([diagonal, below, np.zeros_like(below)], axis=1)
    column = np.arange(width)
    band = columns[:, np.arange(2 * width)[:, None] + column, column]
    band = band.swapaxes(0, 1).reshape(2 * width, -1)[: size * width]
    pull = (push.mT @ slope.gradient[1:-1, :, None]).ravel() / 2
    return linalg.cho_solve_banded((linalg.cholesky_banded(band, lower=True), True), pull).reshape(
        size, width
    )
