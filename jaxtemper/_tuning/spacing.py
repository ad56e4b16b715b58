"""Placing the rungs so that all neighbours overlap equally.

The distance across a gap is Δβ σ(V), the thermodynamic length. It is read off the rejection rate
of swaps (Syed et al. 2022), and off the spread of the energies where every swap is rejected.
Rungs are interpolated in log(β + offset), which is exact for a harmonic well.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

MOST_RUNGS = 256
# Few sizes, so that runs with another key seldom need another compiled program.
_SIZES = np.array(
    [2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 192, 256]
)


class Survey(NamedTuple):
    """The rungs' coordinates log(β + offset), and their distances from the coldest."""

    betas: np.ndarray
    offset: float
    distance: np.ndarray

    def respaced(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """An even ladder, and where its rungs lie on the old one as fractional indices."""
        old = np.arange(len(self.betas))
        where = np.interp(np.linspace(0, self.distance[-1], size), self.distance, old)
        betas = np.exp(np.interp(where, old, np.log(self.betas + self.offset))) - self.offset
        betas = np.clip(betas, self.betas[-1], self.betas[0])
        betas[[0, -1]] = self.betas[[0, -1]]
        return betas, where

    @property
    def unevenness(self) -> float:
        """How far the widest gap exceeds the mean one."""
        gaps = np.diff(self.distance)
        return float(gaps.max() - gaps.mean())


def size_for(distance: float, gap: float) -> int:
    """The number of rungs that covers `distance` in gaps of about `gap`."""
    return int(_SIZES[np.argmin(np.abs(np.log((_SIZES - 1) / max(distance / gap, 2))))])


def first_ladder(
    ends: tuple[float, float], size: int | None, offset: float, dimension: int, gap: float
) -> np.ndarray:
    """The ladder that would be right for a harmonic well."""
    offset = offset if ends[1] == 0 else 0.0
    span = math.log((ends[0] + offset) / (ends[1] + offset))
    if size is None:
        # Not every coordinate need be harmonic, so a guess that is huge is not believed.
        size = 1 if span == 0 else min(size_for(math.sqrt(dimension / 2) * span, gap), 48)
    betas = np.geomspace(ends[0] + offset, ends[1] + offset, size) - offset
    betas[[0, -1]] = ends
    return betas


def spread(energy: np.ndarray) -> float:
    """The width of the lower half of the finite energies; the upper tail may be unbounded."""
    finite = energy[np.isfinite(energy)]
    if finite.size < 2:
        return 0.0
    low, middle = np.quantile(finite, [0.1, 0.5])
    return float(middle - low) / 1.28


def prior_offset(energy: np.ndarray, beta_max: float) -> float:
    """About the β below which the likelihood no longer matters, from energies of prior draws."""
    return 1 / np.clip(spread(energy), 1 / beta_max, 1e30)


def survey(betas: np.ndarray, energy: np.ndarray) -> Survey:
    """Measure a ladder from energies `(rung, draw)` in which each column is one set of replicas."""
    energy = energy.astype(np.float64)
    offset = prior_offset(energy[-1], betas[0]) if betas[-1] == 0 else 0.0
    widths = -np.diff(np.log(betas + offset))
    # A replica with no likelihood is refused on any ladder, so it says nothing about this one.
    counted = np.isfinite(energy[1:])
    rise = np.where(counted, np.diff(np.where(np.isfinite(energy), energy, 0), axis=0), 0)
    rejection = -np.expm1(np.minimum(np.diff(betas)[:, None] * rise, 0)).sum(1)
    rejection /= np.maximum(counted.sum(1), 1)
    gaps = 2 * special.erfinv(np.minimum(rejection, 0.98))
    if (rejection > 0.98).any():
        density = np.array([spread(row) for row in energy]) * (betas + offset)
        gaps = np.where(
            rejection > 0.98, np.maximum(gaps, np.sqrt(density[1:] * density[:-1]) * widths), gaps
        )
    gaps += 1e-3 * widths + 1e-9
    return Survey(betas, offset, np.append(0, np.cumsum(gaps)))
