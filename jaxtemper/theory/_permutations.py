"""Sums over the permutations of a short ladder, by enumeration in float64."""

import itertools

import numpy as np
from numpy.typing import ArrayLike


def checked_ladder(betas: ArrayLike) -> np.ndarray:
    """Return `betas` as a float64 array, or refuse it."""
    ladder = np.array(betas, dtype=np.float64)
    if ladder.ndim != 1 or ladder.size < 2 or not np.all(np.isfinite(ladder) & (ladder > 0)):
        raise ValueError(f"betas is {betas!r}. Pass two or more positive inverse temperatures.")
    if np.any(np.diff(ladder) >= 0):
        raise ValueError(f"betas is {betas!r}. List the rungs coldest first, with none repeated.")
    return ladder


def permutations(num_rungs: int) -> np.ndarray:
    """Every σ in lexicographic order, shaped `(N!, N)`. Replica j holds rung σ_j."""
    return np.array(list(itertools.permutations(range(num_rungs))))


def log_weights(energies: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """-Σ_j β_(σ_j) V_j, from energies `(..., N)` to `(..., N!)`."""
    return -energies @ betas[permutations(betas.size)].T


def normalized(logs: np.ndarray) -> np.ndarray:
    """Shift `logs` so that their exponentials sum to 1 along the last axis."""
    shifted = logs - logs.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
