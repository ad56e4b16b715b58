"""Free energies over two coordinates, against a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtemper as jt

EDGES = np.linspace(-2, 2, 7), np.linspace(-1, 3, 5)


def both(x):
    return x[0], x[1]


@pytest.fixture(scope="module")
def result():
    potential = lambda x: 0.5 * x[0] ** 2 + 2 * (x[1] - 1) ** 2  # noqa: E731
    return jt.sample(0, potential, jnp.zeros(2), betas=[2.0, 0.7, 0.25], reference=None)


@pytest.mark.parametrize("beta", [2.0, 1.0])
def test_a_surface_and_its_errors_are_right(result, beta):
    centres, value, stderr = result.free_energy_profile(both, EDGES, beta)
    normals = stats.norm(0, beta**-0.5), stats.norm(1, (4 * beta) ** -0.5)
    densities = (
        np.diff(n.cdf(edges)) / np.diff(edges) for n, edges in zip(normals, EDGES, strict=True)
    )
    scores = (value + np.log(np.outer(*densities)) / beta) / stderr
    assert np.abs(scores).max() < 4.5 and 0.5 < np.sqrt(np.mean(scores**2)) < 1.5
    np.testing.assert_allclose(centres[1], [-0.5, 0.5, 1.5, 2.5])


def test_a_bin_is_the_expectation_of_its_indicator(result):
    _, value, stderr = result.free_energy_profile(lambda x: x, [[0, 1, 50, 60], [1, 3]])
    found = result.expectation(lambda x: (x[0] > 0) & (x[0] < 1) & (x[1] > 1) & (x[1] < 3))
    np.testing.assert_allclose(value[0, 0], -np.log(found.value / 2) / 2, 1e-6)
    np.testing.assert_allclose(stderr[0, 0], found.stderr / found.value / 2, 1e-6)
    assert value[2, 0] == stderr[2, 0] == np.inf


@pytest.mark.parametrize(
    ("bins", "shape"),
    [(40, (40, 40)), ((3, 5), (3, 5)), (EDGES[0], (6, 6)), ((2, EDGES[1]), (2, 4))],
)
def test_bins_take_the_forms_of_histogram2d(result, bins, shape):
    assert result.free_energy_profile(both, bins).value.shape == shape


def test_bad_surfaces_are_refused(result):
    with pytest.raises(ValueError, match="one number or two"):
        result.free_energy_profile(lambda x: jnp.append(x, 0))
    for bins in ([3, 4, 2], [[0, 1], [1, 0]], [[0, 1], [0, 1], [0, 1, 2]], (3, 0)):
        with pytest.raises(ValueError, match="bins must be"):
            result.free_energy_profile(both, bins)


def test_the_map_shows_heights_above_the_lowest_bin(result):
    from matplotlib.figure import Figure

    value = result.free_energy_profile(both, EDGES).value
    ax = jt.plots.free_energy_profile(result, both, EDGES, ax=Figure().subplots())
    np.testing.assert_allclose(ax.collections[0].get_array(), value.T - value.min())
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("both[0]", (-2, 2), (-1, 3))
