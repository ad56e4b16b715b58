"""Ranking by comparisons, against NumPy's sort."""

import jax
import numpy as np
import pytest

from jaxtemper._backend.indexing import place, ranks


@pytest.mark.parametrize("size", [1, 32, 33, 48, 100, 161])
def test_ranks_and_places_match_a_stable_sort_with_ties(size):
    energy = np.random.default_rng(size).integers(-20, 20, (size, 5)).astype(np.float32)
    rank = jax.jit(ranks)(energy)
    np.testing.assert_array_equal(rank, energy.argsort(0, kind="stable").argsort(0))
    np.testing.assert_array_equal(jax.jit(place)(energy, rank), np.sort(energy, 0))
