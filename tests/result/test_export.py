"""Draws for ArviZ."""

import collections
import warnings

import arviz
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtemper as jt
from jaxtemper._estimate.arviz import container

NAME = "<b>$x^$&"


@pytest.mark.quick
def test_arviz_summarises_a_result():
    options = {"betas": [1.0, 0.5, 0.25], "num_chains": 16, "num_warmup": 200, "num_samples": 1000}
    stored = jt.sample(0, lambda x: 0.5 * jnp.sum(x[NAME] ** 2), {NAME: jnp.ones(4)}, **options)
    data = stored.to_arviz()
    assert data.posterior[NAME].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(data.posterior[NAME], stored.draws()[NAME])
    summary = arviz.summary(data, round_to="none")
    assert list(summary.index) == [f"{NAME}[{i}]" for i in range(4)]
    assert np.all((np.abs(summary["mean"]) < 4.5 * summary["mcse_mean"]) & (summary["sd"] > 0.9))
    assert summary["mcse_mean"].max() < 0.03


@pytest.mark.quick
@pytest.mark.filterwarnings("error::UserWarning")
def test_arviz_names():
    values = np.random.default_rng(0).normal(size=(30, 20))
    point = collections.namedtuple("point", "u v")(values, values > 0)
    for draws, names in [
        (values, {"x"}),
        ((values, values), {"x.0", "x.1"}),
        ({"a": point, "b/c": [values], "posterior": values}, {"a.u", "a.v", "b.c.0", "posterior"}),
    ]:
        data = to_arviz(draws)
        assert dict(data.posterior.sizes) == {"chain": 30, "draw": 20}
        assert set(data.posterior.data_vars) == names
        assert set(quiet_summary(data).index) == names
    for draws in ({"draw": values}, {"a.b": values, "a": {"b": values}}):
        with pytest.raises(ValueError, match="Rename"):
            to_arviz(draws)


def to_arviz(draws):
    return container({"posterior": draws}, {})


def quiet_summary(data):
    # ArviZ remarks on Booleans, and on more chains than draws.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return arviz.summary(data)


def test_reduced_energies_lie_by_state_under_averaged_dynamics():
    method, betas = jt.infinite_swap(jt.integrators.baoab(0.1)), np.array([1.0, 0.5, 0.25])
    result = jt.sample(
        0, lambda x: x @ x / 2, np.zeros(4), betas=betas, method=method, num_chains=32
    )
    energies, counts = result.reduced_energies()
    by_state = np.split(energies, np.cumsum(counts)[:-1], axis=1)
    np.testing.assert_allclose([x[k].mean() for k, x in enumerate(by_state)], 2, atol=0.1)
