"""`pair_observables`."""

import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees

import jaxtemper as jt

BETAS, baoab = np.array([1.0, 0.6, 0.35]), jt.integrators.baoab
PAIRS = {"gap": lambda x, y: {"square": jnp.sum((x - y) ** 2), "product": (x @ y) ** 2}}
METHODS = {
    "default": None,
    "summed weights": jt.infinite_swap(baoab(0.5)),
    "hmm": jt.infinite_swap(baoab(0.5), jt.weights.hmm(10.0)),
    "one replica": jt.simulated_tempering(baoab(0.5)),
}


def well(x):
    return x @ x / 2


@pytest.mark.parametrize(
    "name", [x if i < 2 else pytest.param(x, marks=pytest.mark.slow) for i, x in enumerate(METHODS)]
)
def test_pairs_are_independent_draws_at_one_temperature(name):
    options = {"betas": BETAS, "method": METHODS[name], "num_chains": 65, "num_samples": 5000}
    result, betas = (
        jt.sample(0, well, jnp.zeros(2), pair_observables=PAIRS, **options),
        np.array([1, 0.8, 0.35]),
    )
    value, stderr = result.expectation("gap", betas)
    for part, exact in (("square", 4 / betas), ("product", 2 / betas**2)):
        assert_agrees(jt.Estimate(value[part] / exact, stderr[part] / exact), 1, 0.04)
    assert result.draws().shape[0] == 65


@pytest.mark.parametrize("name", ["default", pytest.param("one replica", marks=pytest.mark.slow)])
def test_pairs_of_a_family(name):
    family, ladder = jt.Family(lambda x, beta: beta * well(x)), BETAS
    options = {"ladder": ladder, "method": METHODS[name], "observables": {}, "num_chains": 48}
    result = jt.sample(0, family, jnp.zeros(2), pair_observables=PAIRS, **options)
    value, stderr = result.expectation("gap", at=ladder)
    assert_agrees(jt.Estimate(value["square"], stderr["square"]), 4 / ladder, 0.3)
    with pytest.raises(ValueError, match="on its rungs alone"):
        result.expectation("gap", at=0.8)


@pytest.mark.slow
def test_pairs_resume_and_serve_a_goal_and_a_profile(tmp_path):
    def alike(x, y):
        return x["u"] * y["u"] > 0

    options = {"pair_observables": {"alike": alike}, "profiles": {"alike": [-0.5, 0.5, 1.5]}}
    options |= {"observables": {}, "checkpoint": tmp_path}
    cases.run(**options)
    with pytest.raises(ValueError, match="its pair observable 'alike' gave other values"):
        cases.run(**options | {"pair_observables": {"alike": lambda x, y: ~alike(x, y)}})
    cases.run(num_samples=None, max_stderr={"alike": 0.008}, **options)
    result, right = jt.load(tmp_path), cases.exact_right()
    assert_agrees(estimate := result.expectation("alike"), right**2 + (1 - right) ** 2, 0.008)
    assert np.exp(-result.free_energy_profile("alike").value[1]) == pytest.approx(estimate.value)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("two chains or more", {"num_chains": 1}),
        ("names two quantities", {"observables": {"q": cases.is_right}}),
        ("must be a dict", {"pair_observables": cases.is_right}),
        ("take two configurations", {"pair_observables": {"q": lambda x, y: float(x["u"])}}),
    ],
)
def test_bad_pairs_are_refused(message, changes):
    with pytest.raises((ValueError, TypeError), match=message):
        cases.run(**{"pair_observables": {"q": lambda x, y: x["u"] * y["u"]}} | changes)
