"""What the checks look at, and the name in each alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard

import jaxtemper as jt

SIZES = {"betas": [1.0, 0.5], "num_chains": 32, "num_samples": 400, "num_warmup": 200}
SIZES["reference"] = None  # Jumps would free the chains.


def stuck(x):
    """No chain ever changes the sign of `side[2]`."""
    return (
        0.5 * jnp.sum(x["bath"] ** 2)
        + 300 * (x["side"][2] ** 2 - 1) ** 2
        + jnp.sum(x["side"][:2] ** 2)
    )


def start(key):
    return {"bath": jnp.zeros(2), "side": jax.random.rademacher(key, (3,), float)}


def side(x):
    return {"sign": x["side"][2] > 0}


def bath(x):
    return x["bath"] ** 2


def test_an_alarm_names_its_coordinate():
    assert "disagree on x['side'][2]" in doubted(0, stuck, start, **SIZES)[1]


def test_watch_takes_the_place_of_the_coordinates_and_expectation_still_judges():
    result = jt.sample(0, stuck, start, watch={"bath": bath}, **SIZES)
    assert_agrees(result.expectation(bath), 1.0, 0.02)
    assert "entry ['sign'] mixes so slowly" in heard(result.expectation, side)[1]
    assert "mixes so slowly" in heard(result.expectation, side, estimator="eta")[1]
    assert "mixes so slowly" in heard(result.free_energy_profile, lambda x: x["side"][2], 4)[1]


@pytest.mark.parametrize(
    "options", [{"watch": {"s": side}}, {"watch": {}, "observables": {"s": side}}]
)
def test_watched_functions_and_observables_are_checked(options):
    assert "disagree on 's'['sign']" in doubted(0, stuck, start, **SIZES | options)[1]


@pytest.mark.slow
def test_warm_up_waits_for_a_watched_quantity():
    def slow(x):
        return 0.5 * (x[0] ** 2 + (x[1] / 15) ** 2)

    method = jt.replica_exchange(jt.kernels.random_walk(1.0))
    lengths = [
        doubted(0, slow, np.zeros(2), betas=[1.0], method=method, watch=watch, num_samples=8)[
            0
        ].num_warmup
        for watch in ({"fast": lambda x: x[0]}, {"slow": lambda x: x[1] ** 2})
    ]
    assert lengths[1] > 3 * lengths[0]


@pytest.mark.slow
def test_a_sweep_watches_too():
    grid = {"num_samples": [400]}
    table = jt.sweep(0, stuck, start, grid=grid, watch={"bath": bath}, **SIZES)
    assert table["is_trustworthy"].all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("watch", "message"),
    [
        ([bath], "watch must be a dict"),
        ({"a": 3}, "watched 'a' must be a function"),
        ({"a": lambda x: np.asarray(x["bath"])}, "jax.numpy"),
    ],
)
def test_a_malformed_watch_is_refused(watch, message):
    with pytest.raises(TypeError, match=message):
        jt.sample(0, stuck, start, watch=watch, **SIZES)
