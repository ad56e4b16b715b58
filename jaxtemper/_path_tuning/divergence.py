"""The loss of a path, its gradient, and the step that the Fisher metric makes of that.

Let w = u_l - u_k on the draws of rung k, for a neighbour l. The loss is the sum, over both sides of
every gap, of the Rényi divergence -(log ⟨exp(-t w)⟩_k + t Δf) / (t (1 - t)), in which the free
energies Δf cancel. For near rungs a gap then costs its squared thermodynamic length, so the least
sum is the shortest path in equal steps.

As t falls to 0 this is the symmetric KL divergence (Syed et al. 2021), which has a gradient where
rungs do not overlap. But that is infinite beside most priors and hard cores. So t is 1/2, and less
only where the spread of w leaves too few draws with any weight.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxtemper._statistics.mbar import normalised

_WEIGHED_SPREAD = 1.2  # Of t w. About half of the draws then count.
_DAMPING = 0.01  # Beside the stiffness of 1 that each gap has.
_MOST_ROUNDS, _HELD, _INSIDE = 8, 1e6, 0.8  # Of the limits: their stiffness, and the share used.
_ROUNDINGS = 4  # A score that varies by fewer is constant.
_BENDING = 0.125  # A wide gap is stiffer by this share of its divergence, as between two normals.


class Expansion(NamedTuple):
    """The divergence across each gap; the gradient `(rung, parameter)`; each Fisher matrix.

    `mean_score` is ⟨∂u/∂θ⟩, `(rung, parameter, 1)`.
    """

    gaps: np.ndarray
    gradient: np.ndarray
    metric: np.ndarray
    mean_score: np.ndarray


def expanded(energy: np.ndarray, score: np.ndarray, log_mixture: np.ndarray) -> Expansion:
    """From u `(rung, draw)` and ∂u/∂θ `(rung, parameter, draw)` on the draws of all rungs in turn.

    Every average is MBAR's. So the noise of near rungs cancels, and a rung's mode counts as soon as
    any other rung has draws in it.
    """
    size, rung = len(energy), np.arange(len(energy))
    own = energy.reshape(size, size, -1)
    colder, hotter = slice(None, -1), slice(1, None)
    sides = ((colder, hotter), (hotter, colder))
    works = [own[rung[other], rung[held]] - own[rung[held], rung[held]] for held, other in sides]
    # The lower tail decides how many draws have weight.
    spread = np.max([np.ptp(np.quantile(work, [0.05, 0.5], axis=1), axis=0) for work in works], 0)
    order = 1 / np.maximum(spread / _WEIGHED_SPREAD, 2)[:, None]
    weights, log_z = normalised(-energy - log_mixture, 1)
    mean = score @ weights[..., None]
    score = score - mean
    factor = 1 / (order * (1 - order))
    gaps = np.zeros(size - 1)
    gradient = np.zeros(score.shape[:2])
    for held, other in sides:
        between = (1 - order) * energy[held] + order * energy[other]
        between, log_between = normalised(-between - log_mixture, 1)
        gaps += factor[:, 0] * (log_z[held] - log_between)
        for rungs, share in ((held, 1 - order), (other, order)):
            gradient[rungs] += factor * share * (score[rungs] @ between[..., None])[..., 0]
    return Expansion(gaps, gradient, (score * weights[:, None]) @ score.mT, mean)


def frames_of(loss: Expansion, least: float, eps: float) -> np.ndarray:
    """For each inner rung, the matrix that turns thermodynamic lengths into parameters.

    `least` is the smallest eigenvalue of a correlation matrix that is not noise. A direction that
    changes no distribution, such as a constant in the energy, is never taken.
    """
    metric, least = loss.metric[1:-1], least + 1e3 * eps**2 + 1e-12
    unit = np.sqrt(np.einsum("kpp->kp", metric))
    unit = unit * (unit > _ROUNDINGS * max(eps, 1e-13) * np.abs(loss.mean_score[1:-1, :, 0]))
    inverse = np.where(unit > 0, 1 / np.where(unit > 0, unit, 1), 0)
    values, axes = np.linalg.eigh(metric * inverse[:, :, None] * inverse[:, None])
    values = np.maximum(values, 0)
    # A symmetric root, which changes smoothly from step to step, as an optimiser's memory needs.
    return inverse[:, :, None] * (axes * (values / (values + least) ** 1.5)[:, None]) @ axes.mT


def newton_step(
    loss: Expansion, frames: np.ndarray, limits: np.ndarray, damping: np.ndarray, longest: float
) -> np.ndarray:
    """The Gauss-Newton step of the inner rungs, in lengths: `(rung, parameter)`.

    A gap costs about the squared difference of its rungs' steps, once both are in one frame.
    Without that coupling the ends would make themselves felt only by diffusion, in N² steps. A row
    of `limits` that the step would take under -1 is held just short of that, so that the rung
    slides along its edge.
    """
    metric, gaps, limits = loss.metric[1:-1], np.maximum(loss.gaps, 0), limits @ frames
    stiffness = 2 + _DAMPING + damping + _BENDING * (gaps[1:] + gaps[:-1])
    diagonal = stiffness[:, None, None] * np.eye(frames.shape[1])
    left, values, right = np.linalg.svd(
        frames[:-1].mT @ (metric[1:] + metric[:-1]) @ frames[1:] / 2
    )
    beside = -(left * np.minimum(values, 1)[:, None]) @ right
    pull = -(frames.mT @ loss.gradient[1:-1, :, None])[..., 0] / 2
    step, rung = _solved(diagonal, beside, pull), np.arange(len(pull))
    excess = max(1, np.linalg.norm(step, axis=1).max() / longest)
    step, pull = step / excess, pull / excess
    for _ in range(_MOST_ROUNDS):
        falls = (limits @ step[..., None])[..., 0]
        if falls.min() >= -1:
            break
        row = limits[rung, falls.argmin(axis=1)]
        weight = (falls.min(axis=1) < -1) * _HELD * stiffness / (np.sum(row**2, axis=1) + 1e-300)
        diagonal = diagonal + weight[:, None, None] * row[:, :, None] * row[:, None]
        pull = pull - _INSIDE * weight[:, None] * row
        step = _solved(diagonal, beside, pull)
    return step


def _solved(diagonal: np.ndarray, beside: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The solution of a symmetric block-tridiagonal system, through LAPACK's lower band."""
    size, width = right.shape
    below, column = np.concatenate([beside.mT, np.zeros((1, width, width))]), np.arange(width)
    columns = np.concatenate([diagonal, below, np.zeros_like(below)], axis=1)
    band = columns[:, np.arange(2 * width)[:, None] + column, column]
    factor = linalg.cholesky_banded(
        band.swapaxes(0, 1).reshape(2 * width, -1)[: size * width], lower=True
    )
    return linalg.cho_solve_banded((factor, True), right.ravel()).reshape(size, width)
