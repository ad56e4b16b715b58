"""Sums over the permutations of a short ladder, by enumeration in float64."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from jaxtemper._ladders.betas import checked_betas


def permutations(num_rungs: int) -> np.ndarray:
    """Every σ in lexicographic order, shaped `(N!, N)`. Replica j holds rung σ_j."""
    return np.array(list(itertools.permutations(range(num_rungs))))


def log_weights(energies: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """-Σ_j β_(σ_j) V_j, from energies `(..., N)` to `(..., N!)`."""
    return -energies @ betas[permutations(betas.size)].T


def falling_betas(betas: ArrayLike) -> np.ndarray:
    """The ladder is not sorted for the user here, since the results follow its order."""
    array = checked_betas(betas, allow_zero=True).copy()
    if array.size < 2 or array[-1] == 0 or np.any(np.diff(array) >= 0):
        raise ValueError(
            f"betas is {betas!r}. Pass two or more different, positive inverse temperatures, "
            "coldest first."
        )
    return array
