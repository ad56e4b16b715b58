"""Reversible Markov chains in continuous time, given as lists of moves."""

from typing import NamedTuple

import numpy as np

_LARGEST_LOG_RATE = 600.0


class Moves(NamedTuple):
    """Transitions between numbered states. Rates of repeated transitions add."""

    source: np.ndarray
    target: np.ndarray
    log_rate: np.ndarray


def generator(
    log_equilibrium: np.ndarray, moves: Moves, log_tilt: np.ndarray | float = 0.0
) -> np.ndarray:
    """The matrix of rates times exp(`log_tilt`), with minus each state's total on the diagonal."""
    matrix = np.diag(-np.bincount(moves.source, _rates(moves.log_rate), log_equilibrium.size))
    np.add.at(matrix, (moves.source, moves.target), _rates(moves.log_rate + log_tilt))
    return matrix


def spectral_gap(log_equilibrium: np.ndarray, moves: Moves) -> float:
    """The smallest nonzero eigenvalue of minus the generator."""
    half_log_ratio = (log_equilibrium[moves.source] - log_equilibrium[moves.target]) / 2
    symmetric = -generator(log_equilibrium, moves, half_log_ratio)
    equilibrium, exit_rates = np.exp(log_equilibrium), symmetric.diagonal().copy()

    # Lift the zero eigenvalue above the gap, which is at most exit rate / (1 - π) for any state.
    root = np.sqrt(equilibrium)
    symmetric += np.outer(2 * exit_rates[equilibrium <= 0.5].min() * root, root)
    # Unlikely states have enormous rates, whose rounding would swamp a small eigenvalue. Scaling
    # to a unit diagonal removes them, and the inverse makes the wanted eigenvalue the largest.
    scale = np.outer(*[symmetric.diagonal() ** -0.5] * 2)
    symmetric *= scale
    try:
        eigenvalues = np.linalg.eigvalsh(np.linalg.inv(symmetric) * scale)
        gap = 1 / np.abs(eigenvalues).max()
    except np.linalg.LinAlgError:
        gap = 0.0
    if not gap > 1e-12 * equilibrium @ exit_rates:
        raise ValueError(
            "The spectral gap is too small beside the fastest rates for float64 to resolve. Use a "
            "hotter ladder, a swap_rate closer to the hopping rates, or inf for very fast swaps."
        )
    return float(gap)


def rate_functional(log_equilibrium: np.ndarray, moves: Moves, measure: np.ndarray) -> float:
    """Donsker and Varadhan's I(μ) = ½ Σ (√(μ_a q_ab) - √(μ_b q_ba))², over the moves a → b."""
    reverse = moves.log_rate + log_equilibrium[moves.source] - log_equilibrium[moves.target]
    forward_flow = measure[moves.source] * _rates(moves.log_rate)
    backward_flow = measure[moves.target] * _rates(reverse)
    return float(np.sum((np.sqrt(forward_flow) - np.sqrt(backward_flow)) ** 2) / 2)


def _rates(log_rates: np.ndarray) -> np.ndarray:
    if log_rates.max() > _LARGEST_LOG_RATE:
        raise ValueError(
            f"A rate of exp({log_rates.max():.0f}) is too large for float64. "
            "Narrow the grid to leave out the points where the potential is very high."
        )
    return np.exp(log_rates)
