"""`tune_path` against known shortest paths, at the edges of a family, and on bad input."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import storage_cases as cases
from agreement import doubted, heard
from scipy import special, stats

import jaxtemper as jt
from jaxtemper._path_tuning.divergence import expanded

WIDTH = 0.02
NORMALS = jt.Family(
    lambda ends, rung: rung["a"] * ends[0] + rung["b"] * ends[1],
    features=lambda x: ((x + 1) ** 2 / (2 * WIDTH**2), (x - 1) ** 2 / (2 * WIDTH**2)),
)
SHORTEST = 2 * np.sqrt(2) * np.arcsinh(1 / (np.sqrt(2) * WIDTH))


def straight(size):
    return {"a": np.linspace(1, 0, size), "b": np.linspace(0, 1, size)}


def length(ladder):
    """The thermodynamic length of the straight pieces between the rungs of `NORMALS`."""
    a, b = (x[:-1] + np.linspace(0, 1, 2000)[:, None] * np.diff(x) for x in map(ladder.get, "ab"))
    mean, width = (b - a) / (a + b), WIDTH / np.sqrt(a + b)
    pieces = np.hypot(np.diff(mean, axis=0), np.sqrt(2) * np.diff(width, axis=0))
    return float(np.sum(pieces / np.sqrt(width[1:] * width[:-1])))


def test_the_loss_is_the_squared_length_and_has_this_gradient():
    means, count = np.array([0.0, 0.4, 1.4, 9.4]), 4000
    draws = (means[:, None] + stats.norm.ppf((np.arange(count) + 0.5) / count)).ravel()
    offsets = means[:, None] - draws
    slope = expanded(offsets**2 / 2, offsets[:, None], special.logsumexp(-(offsets**2) / 2, axis=0))
    gaps = np.diff(means)
    np.testing.assert_allclose(slope.gaps, gaps**2, rtol=0.01)
    np.testing.assert_allclose(slope.gradient[:, 0], -2 * np.diff(np.pad(gaps, 1)), rtol=0.02)
    np.testing.assert_allclose(slope.metric.ravel(), 1, rtol=0.01)


@pytest.mark.slow
def test_the_straight_path_between_two_normals_bends_to_the_shortest():
    line = straight(24)
    tuned = jt.tune_path(0, NORMALS, -1.0, ladder=line)
    assert length(line) == pytest.approx(100, rel=1e-3)
    assert length(tuned.ladder) < 1.02 * SHORTEST
    assert tuned.history[-1] == pytest.approx(SHORTEST**2 / 23, rel=0.1)
    assert all(np.array_equal(tuned.ladder[n][[0, -1]], line[n][[0, -1]]) for n in "ab")
    assert np.array_equal(tuned.ladders["a"][0], line["a"]) and "24 rungs" in repr(tuned)
    before = doubted(1, NORMALS, -1.0, ladder=line, num_samples=500)[0].diagnostics
    after = jt.sample(1, NORMALS, -1.0, ladder=tuned.ladder, num_samples=500).diagnostics
    assert after.round_trips > 100 * max(before.round_trips, 1)
    np.testing.assert_allclose(tuned.overlap, after.overlap, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.15)], ids=["default", "adam"])
def test_units_do_not_matter_and_idle_parameters_stay(optimizer):
    def energy(x, rung):
        return (
            1e-9 * rung["k"] * (x - 1e7 * rung["mean"]) ** 2 / 2 + rung["constant"] + rung["count"]
        )

    ladder = {"mean": np.linspace(-1e-7, 1e-7, 9), "k": np.full(9, 1e11)}
    ladder |= {"constant": np.arange(9.0), "count": np.arange(9)}
    tuned = jt.tune_path(0, jt.Family(energy), -1.0, ladder=ladder, optimizer=optimizer).ladder
    # The shortest path is a half circle in (mean / √2, width).
    radii = np.hypot(1e7 * tuned["mean"] / 2**0.5, (1e-9 * tuned["k"]) ** -0.5)
    np.testing.assert_allclose(radii, radii[0], rtol=0.1)
    np.testing.assert_allclose(tuned["constant"], ladder["constant"], atol=1e-3)
    assert np.array_equal(tuned["count"], ladder["count"])


@pytest.mark.slow
def test_a_path_stays_among_distributions_that_can_be_normalised():
    """A negative quartic term would widen the middle rungs, and nothing in their draws objects."""
    family = jt.Family(
        lambda x, rung: 50 * (x - rung["mean"]) ** 2 + rung["quartic"] * (x - rung["mean"]) ** 4
    )
    ladder = {"mean": np.linspace(-1, 1, 12), "quartic": np.full(12, 3000.0)}
    tuned = heard(jt.tune_path, 0, family, -1.0, ladder=ladder)[0]
    assert tuned.ladders["quartic"].min() > -1e-3 and tuned.ladder["quartic"][5] < 300
    assert tuned.history[-1] < 0.8 * tuned.history[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"family": jnp.sum}, "family must be"),
        ({"ladder": straight(2)}, "at least 3 rungs"),
        ({"ladder": {"a": [2, 1, 0], "b": [0, 1, 2]}}, "as floats"),
        ({"ladder": {"a": [1.0, 0.5, 0], "b": [0.0, 1]}}, "same length"),
        ({"ladder": {"a": [np.inf, 0.5, 0], "b": [0.0, 1, 1]}}, "finite parameters"),
        ({"optimizer": 0.1}, "optimizer must be"),
        ({"optimizer": optax.lbfgs()}, "line search"),
        ({"method": jt.infinite_swap()}, "exact kernel"),
        ({"num_steps": 0}, "num_steps"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"family": NORMALS, "initial_position": 0.0, "ladder": straight(4)}
    with pytest.raises((TypeError, ValueError), match=message):
        jt.tune_path(0, **given | changes)


@pytest.mark.slow
def test_an_interrupt_returns_the_path_so_far():
    def interrupt(steps):
        if steps > 400:
            raise KeyboardInterrupt

    with cases.after_each_call(interrupt):
        tuned, said = heard(jt.tune_path, 0, NORMALS, -1.0, ladder=straight(24))
    assert "interrupted after 12 of 100" in said and tuned.history[-1] < tuned.history[0] / 2
    assert np.array_equal(tuned.ladder["a"], tuned.ladders["a"][-1])
