"""A family's saved results, checkpoints and sweeps."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees

import jaxtemper as jt

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))[1:]
LAST, BETWEEN = {"beta": 0.2, "tilt": 0.0}, {"beta": 0.7, "tilt": 0.3}
KINDS = {"family": None, "family-streamed": cases.OBSERVABLES}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
@pytest.mark.slow
def test_a_stored_family_opens_resumes_and_saves(fixture, kind, tmp_path):
    folder, path = shutil.copytree(fixture / kind, tmp_path / kind), tmp_path / "result.npz"
    assert jt.load(folder).num_samples == jt.load(fixture / f"{kind}.npz").num_samples == 16
    with cases.after_each_call(lambda steps: None) as steps:
        result = cases.family_run(checkpoint=folder, num_samples=2000, observables=KINDS[kind])
    name = "right" if KINDS[kind] else cases.is_right
    found = result.expectation(name, at=BETWEEN)
    assert sum(steps) == 1984
    assert_agrees(found, cases.exact_right(**BETWEEN), 0.015)
    result.save(path)
    for place in (path, folder):
        assert jt.load(place).log_normalizer(at=LAST) == result.log_normalizer(at=LAST)
        assert jt.load(place, target=cases.FAMILY).expectation(name, at=BETWEEN) == found
    with pytest.raises(ValueError, match=r"jt\.load\(path, target=family\)"):
        jt.load(path).expectation(name, at=BETWEEN)
    other = jt.Family(
        lambda both, rung: 1.1 * cases.FAMILY.energy(both, rung), cases.FAMILY.features
    )
    with pytest.raises(ValueError, match="another function"):
        jt.load(path, target=other).expectation(name, at=BETWEEN)
    options = {"checkpoint": folder, "num_samples": 2000, "observables": KINDS[kind]}
    with pytest.raises(ValueError, match="its energy gave other values"):
        cases.family_run(target=other, **options)
    with pytest.raises(ValueError, match="ladder"):
        cases.family_run(ladder=cases.RUNGS | {"tilt": [0.5, 0.3, 0.0]}, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": jt.infinite_swap()}, {"observables": cases.OBSERVABLES}],
    ids=["tuned", "streamed"],
)
def test_a_family_resumes_to_the_same_bits(options, tmp_path):
    options = options | {"checkpoint_every": 40, "num_samples": 100}
    whole = cases.family_run(checkpoint=tmp_path / "whole", **options)
    for _ in range(5):
        with cases.crash_after_save():
            cases.family_run(checkpoint=tmp_path / "broken", **options)
    cases.assert_same_bits(cases.family_run(checkpoint=tmp_path / "broken", **options), whole)


@pytest.mark.slow
def test_a_sweep_reaches_both_functions_and_the_ladder():
    family = jt.Family(
        lambda square, k, offset: (k + offset) * square / 2,
        lambda x, unit: jnp.sum((x / unit) ** 2),
    )
    ladders = {"short": np.array([1.0, 2, 4]), "long": np.array([1.0, 3, 9])}
    grid = {"offset": [0.0, 1.0], "unit": [3.0], "ladder": ladders}
    options = {"grid": grid, "observables": {"square": lambda x: x[0] ** 2}}
    table = jt.sweep(0, family, np.zeros(2), **options).squeeze("unit")
    stiffness = table["rungs"] + table["offset"]
    exact = -np.log(stiffness / stiffness[..., 0])
    assert_agrees(
        jt.Estimate(table.log_normalizer, table.log_normalizer_stderr),
        exact.values,
        0.01,
        bias=1e-6,
    )
    table = jt.sweep(0, family, np.zeros(2), at=2.5, max_stderr={"square": 0.02}, **options)
    exact = np.reshape([9 / 2.5, 9 / 3.5], (2, 1, 1))
    assert_agrees(jt.Estimate(table.square, table.square_stderr), exact, 0.02)
    with pytest.raises(ValueError, match=r"at= for a jt\.Family"):
        jt.sweep(0, family, jax.numpy.zeros(2), beta=1.0, **options)
