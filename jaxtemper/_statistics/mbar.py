"""MBAR (Shirts and Chodera 2008): the free energies at which pooled draws follow their mixture.

A row of `logs` is -u_k on one draw, or on a bin of draws. It has the share
exp(f_k - u_k) / Σ_l exp(f_l - u_l) of rung k.
"""

import numpy as np

_MOST_STEPS, _MOST_HALVINGS = 200, 20
_LONGEST_STEP = 3  # In the difference between neighbours.


def exponents(betas: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """-βV as `(draw, β)`, with 0 × inf counted as 0."""
    result = -np.where(energy == np.inf, 0, energy)[:, None] * betas
    result[energy == np.inf] = np.where(betas == 0, 0, -np.inf)
    return result


def normalised(logs: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """exp(logs) scaled to sum to 1 along `axis`, and the log of the sum."""
    top = logs.max(axis, keepdims=True)
    shares = logs - top
    # Smaller shares count for nothing, and would slow the arithmetic.
    np.maximum(shares, -50 if logs.dtype == np.float32 else -600, out=shares)
    total = np.exp(shares, out=shares).sum(axis, keepdims=True)
    shares /= total
    return shares, (top + np.log(total)).squeeze(axis)


def solve(
    logs: np.ndarray, counts: np.ndarray, wanted: np.ndarray, free: np.ndarray, tolerance: float
) -> np.ndarray:
    """The f at which rows of these `counts` give the rungs the shares `wanted`, from a guess.

    It is Newton's method on a convex loss. The `tolerance` is relative to each share.
    """
    weights = counts / counts.sum()
    logs = logs - (logs + free).max(axis=1, keepdims=True)

    def look(free: np.ndarray) -> tuple[np.ndarray, float]:
        shares, log_mixture = normalised(logs + free, 1)
        return shares, weights @ log_mixture - wanted @ free

    shares, loss = look(free)
    for _ in range(_MOST_STEPS):
        excess = weights @ shares - wanted
        if np.abs(excess / wanted).max() < tolerance:
            break
        step = -inverse_curvature(shares, weights) @ excess
        step /= max(1, np.abs(np.diff(step)).max() / _LONGEST_STEP)
        for _ in range(_MOST_HALVINGS):
            trial, trial_loss = look(free + step)
            if trial_loss <= loss + 1e-14:
                break
            step /= 2
        else:
            break
        free, shares, loss = free + step, trial, trial_loss
    return free


def inverse_curvature(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The inverse Hessian of that loss, with f_0 held at zero."""
    hessian = np.diag(weights @ shares) - shares.T @ (weights[:, None] * shares)
    inverse = np.zeros_like(hessian)
    ridge = 1e-12 * weights.sum() * np.eye(len(hessian) - 1)
    inverse[1:, 1:] = np.linalg.inv(hessian[1:, 1:] + ridge)
    return inverse


def free_energies(betas: np.ndarray, energy: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The f_k = -log Z_k that give every β an equal share of these rising energies."""
    # Neighbours are about equally likely at the energy that parts their shares of the draws.
    size, finite = len(betas), energy[np.isfinite(energy)]
    parting = np.searchsorted(np.cumsum(counts / counts.sum()), np.arange(1, size) / size)
    free = np.append([0], np.cumsum(np.diff(betas) * finite[np.minimum(parting, len(finite) - 1)]))
    return solve(exponents(betas, energy), counts, np.full(size, 1 / size), free, 1e-9)
