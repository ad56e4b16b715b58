"""Sums over all permutations, written the obvious way in NumPy float64."""

import itertools

import numpy as np
from scipy import special


def permutations(size):
    """Each row gives every replica's rung."""
    return np.array(list(itertools.permutations(range(size))))


def probabilities(energies, betas):
    """ϱ(σ | X) for each row of `permutations`."""
    energies, betas = np.asarray(energies, float), np.asarray(betas, float)
    return special.softmax(-betas[permutations(len(betas))] @ (energies - energies.min()))


def weights(energies, betas):
    """η, R_j and the mixture potential."""
    energies, betas = np.asarray(energies, float), np.asarray(betas, float)
    rungs = permutations(len(betas))
    eta = np.einsum("s,sjk->jk", probabilities(energies, betas), np.eye(len(betas))[rungs])
    return eta, eta @ betas / betas[0], -special.logsumexp(-betas[rungs] @ energies) / betas[0]


def harmonic_energies(seed, betas, dimension, count):
    """Exact draws `(count, rung)` of the harmonic well's energy."""
    return np.random.default_rng(seed).gamma(dimension / 2, size=(count, len(betas))) / betas


def harmonic_ladder(size, dimension, acceptance):
    """A geometric ladder on which neighbours of the harmonic well swap at this rate."""
    # The rate is twice the chance that the colder replica has the higher energy.
    share = special.betaincinv(dimension / 2, dimension / 2, acceptance / 2)
    return (share / (1 - share)) ** np.arange(size)


def assert_mean(samples, expected, cap):
    """Independent `samples` on the first axis average to `expected`, within 4 errors ≤ `cap`."""
    samples = np.asarray(samples, float)
    assert_close(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)), expected, cap)


def assert_close(value, stderr, expected, cap):
    assert np.all(stderr <= cap), f"The error {stderr} is above {cap}."
    assert np.all(np.abs(value - expected) <= 4 * stderr), f"{value} ± {stderr} is not {expected}."
