"""Placing the rungs so that all neighbours overlap equally.

The distance across a gap is Δβ σ(V), the thermodynamic length. It is read off the rejection rate
of swaps (Syed et al. 2022), and off the spread of the energies where every swap is rejected.
Rungs are interpolated in log(β + offset), which is exact for a harmonic well.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

# Few sizes, so that runs with another key seldom need another compiled program.
_SIZES = np.array(
    [2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 192, 256]
)
_MOST_REJECTION = 0.98  # Past this the rate is too noisy to give a distance.


class Lengths(NamedTuple):
    """The thermodynamic `distance` of some β from the coldest."""

    betas: np.ndarray
    offset: float
    distance: np.ndarray

    @classmethod
    def harmonic(cls, ends: tuple[float, float], offset: float, dimension: int) -> "Lengths":
        """Those of a harmonic well. The `offset` counts only toward a prior."""
        offset = offset if ends[1] == 0 else 0.0
        span = math.log((ends[0] + offset) / (ends[1] + offset))
        return cls(np.array(ends, float), offset, np.array([0, math.sqrt(dimension / 2) * span]))

    @classmethod
    def measured(cls, betas: np.ndarray, energy: np.ndarray) -> "Lengths":
        """From energies `(rung, draw)` in which each column is one set of replicas."""
        energy = energy.astype(np.float64)
        rejection = _rejection(betas, energy)
        offset = prior_offset(energy[-1], betas[0]) if betas[-1] == 0 else 0.0
        widths = -np.diff(np.log(betas + offset))
        gaps = 2 * special.erfinv(np.minimum(rejection, _MOST_REJECTION))
        if (is_blind := rejection > _MOST_REJECTION).any():
            density = np.array([lower_spread(row) for row in energy]) * (betas + offset)
            guess = np.sqrt(density[1:] * density[:-1]) * widths
            gaps = np.maximum(gaps, np.where(is_blind, guess, 0))
        gaps += 1e-3 * widths + 1e-9
        return cls(betas, offset, np.append([0], np.cumsum(gaps)))

    def placed(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """An even ladder, and where its rungs lie among the old β as fractional indices."""
        old = np.arange(len(self.betas))
        where = np.interp(np.linspace(0, self.distance[-1], size), self.distance, old)
        betas = np.exp(np.interp(where, old, np.log(self.betas + self.offset))) - self.offset
        betas = np.clip(betas, self.betas[-1], self.betas[0])
        betas[[0, -1]] = self.betas[[0, -1]]
        return betas, where

    def places_of(self, betas: np.ndarray) -> np.ndarray:
        """The fractional indices of a given ladder."""
        given, own = (-np.log(x + self.offset) for x in (betas, self.betas))
        return np.interp(given, own, np.arange(len(own)))

    @property
    def unevenness(self) -> float:
        """How far the widest gap exceeds the mean one."""
        gaps = np.diff(self.distance)
        return float(gaps.max() - gaps.mean())


def size_for(distance: float, gap: float) -> int:
    """The number of rungs that covers `distance` in gaps of about `gap`."""
    return int(_SIZES[np.argmin(np.abs(np.log((_SIZES - 1) / max(distance / gap, 2))))])


def lower_spread(energy: np.ndarray) -> float:
    """The width of the lower half of the finite energies; the upper tail may be unbounded."""
    finite = energy[np.isfinite(energy)]
    if finite.size < 2:
        return 0.0
    low, middle = np.quantile(finite, [0.1, 0.5])
    return float(middle - low) / 1.28


def prior_offset(energy: np.ndarray, beta_max: float) -> float:
    """About the β below which the likelihood no longer matters, from energies of prior draws."""
    return 1 / np.clip(lower_spread(energy), 1 / beta_max, 1e30 / beta_max)


def _rejection(betas: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The rate at which each gap would refuse a swap."""
    # A replica with no likelihood is refused on any ladder, so it says nothing about this one.
    is_finite = np.isfinite(energy)
    rise = np.diff(np.where(is_finite, energy, 0), axis=0) * is_finite[1:]
    rejection = -np.expm1(np.minimum(np.diff(betas)[:, None] * rise, 0)).sum(1)
    return rejection / np.maximum(is_finite[1:].sum(1), 1)
