"""Boltzmann averages by quadrature, in float64."""

import numpy as np
from numpy.typing import ArrayLike

from jaxtemper.systems._system import Answers

# Regions more than this many kT above the minimum carry less weight than float64 resolves.
CUTOFF = 45.0


def gauss_legendre(edges: ArrayLike, num_panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of 8-point rules on `num_panels` panels between each pair of edges.

    An integrand may jump at an edge without costing accuracy.
    """
    edges = np.unique(np.asarray(edges, dtype=np.float64))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    cuts = np.linspace(edges[:-1], edges[1:], num_panels + 1, axis=1)
    left, half_width = cuts[:, :-1].reshape(-1, 1), np.diff(cuts).reshape(-1, 1) / 2
    return (left + half_width * (nodes + 1)).ravel(), (half_width * weights).ravel()


def boltzmann_averages(
    beta: float, energies: np.ndarray, volumes: np.ndarray | float, observable: np.ndarray
) -> Answers:
    """Averages under exp(-βV), from the energy, volume and observable at each node."""
    lowest = energies.min()
    excess = energies - lowest
    weights = volumes * np.exp(-beta * excess)
    total = weights.sum()
    mean_excess = np.sum(weights * excess) / total
    return Answers(
        exact=np.sum(weights * observable) / total,
        mean_energy=lowest + mean_excess,
        heat_capacity=np.sum(weights * (beta * (excess - mean_excess)) ** 2) / total,
        log_partition=np.log(total) - beta * lowest,
    )
