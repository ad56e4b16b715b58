"""Going on after an upgrade, opening a checkpoint with no target, and the memory that takes."""

import json
import shutil
import tracemalloc
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees, heard
from jax.tree_util import Partial
from storage_cases import OBSERVABLES, assert_same_bits, run

import jaxtemper as jt
from jaxtemper._record import Draws

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))
DATA = (1000 + np.random.default_rng(0).normal(size=200)).astype(np.float32)


def fit(data, x):
    return 0.5 * jnp.sum((data - 1000 - x["u"]) ** 2) + x["v"][0] ** 2 - 100


@pytest.mark.slow
def test_another_program_or_last_bit_is_the_same_target(tmp_path):
    first = run(target=Partial(fit, DATA), checkpoint=tmp_path)
    nudged = np.nextafter(DATA, np.where(np.arange(200) % 2, 0, 2000).astype(np.float32))
    for target in (Partial(fit, nudged), lambda x: fit(DATA[::-1], x) * 3 / 3):
        assert cases.tree_equal(run(target=target, checkpoint=tmp_path).draws(), first.draws())
    with pytest.raises(ValueError, match="gave other values"):
        run(target=Partial(fit, DATA + np.float32(0.01)), checkpoint=tmp_path)


@pytest.mark.slow
def test_other_draws_from_the_same_prior_are_the_same_target(tmp_path):
    def resume(draw, num_samples):
        posterior = jt.Posterior(log_prior, log_prior, draw)
        options = {"beta_min": None, "checkpoint": tmp_path, "num_samples": num_samples}
        return run(target=posterior, start=posterior.sample_prior, **options)

    resume(jax.random.normal, 20)
    with pytest.raises(ValueError, match="sample_prior drew from another distribution"):
        resume(lambda key: 2 * jax.random.normal(key), 40)
    assert resume(lambda key: -jax.random.normal(key), 40).num_samples == 40


def log_prior(x):
    return -0.5 * x**2


@pytest.mark.slow
def test_a_random_start_is_compared_only_under_the_same_software(tmp_path):
    def start(shift):
        return lambda key: {"u": shift + jax.random.uniform(key), "v": jnp.zeros(1)}

    run(start=start(0.0), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="initial_position"):
        run(start=start(0.1), checkpoint=tmp_path)
    with mock.patch.object(jax, "__version__", "99"):
        assert run(start=start(0.1), checkpoint=tmp_path, num_samples=300).num_samples == 300


@pytest.mark.quick
@pytest.mark.parametrize("options", [{"checkpoint_every": 70}, {"observables": OBSERVABLES}])
def test_load_opens_a_checkpoint(options, tmp_path):
    result = run(checkpoint=tmp_path, **options)
    before = cases.contents(tmp_path)
    assert_same_bits(jt.load(tmp_path), result)
    assert cases.contents(tmp_path) == before


def test_a_loaded_checkpoint_keeps_its_doubts_and_opens_during_its_run(tmp_path):
    seen = []

    def look(steps):
        if list(tmp_path.glob("draws-*")):
            seen.append(jt.load(tmp_path))

    with cases.after_each_call(look):
        target = Partial(fit, DATA + 1000)
        run(
            target=lambda x: target(x) * 1e-3 + 1e7,
            checkpoint=tmp_path,
            checkpoint_every=100,
            dtype="float32",
        )
    said = " ".join(seen[0].diagnostics.warnings)
    assert seen[0].draws()["u"].shape == (21, 100)
    assert "after 100 of 200 draws" in said and "leave dtype out" in said


@pytest.mark.quick
@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_stored_checkpoints_load(fixture):
    expected = json.loads((fixture / "expected.json").read_text())
    assert jt.load(fixture / "sampling").draws()["u"][0].tolist() == expected["first chain"]
    point = jt.load(next((fixture / "sweep").glob("point-*")))
    assert abs(heard(point.expectation, "right")[0].value - expected["sweep"]) < 1e-3
    assert heard(point.expectation, "squares")[0].value["v"].shape == (1,)


def test_a_stream_of_format_1_goes_on_and_takes_the_present_format(tmp_path):
    folder = shutil.copytree(FIXTURES[0] / "sweep", tmp_path / "sweep")
    for count in (1000, 3000):
        with cases.quietly():
            table = cases.sweep({"tilt": [0.5]}, num_samples=count, checkpoint=folder)
    assert (
        abs(table["right"].item() - cases.exact_right()) < 4.5 * table["right_stderr"].item() < 0.06
    )
    assert json.loads(next(folder.glob("*/jaxtemper.json")).read_text())["version"] == 9


@pytest.mark.slow
def test_resuming_takes_about_the_memory_of_the_draws(tmp_path):

    def call():
        options = {"start": np.zeros(300), "num_warmup": 0, "num_samples": 3000}
        return run(
            target=lambda x: jnp.sum(x**2), checkpoint=tmp_path, checkpoint_every=10**6, **options
        )

    size = call()._record[Draws].position.nbytes

    tracemalloc.start()
    try:
        call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert size < peak < 1.4 * size


def test_a_stored_stream_with_pairs_and_a_profile_goes_on(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures" / "v8.8.1"
    folder, right = shutil.copytree(fixture / "pairs", tmp_path / "pairs"), cases.exact_right()
    with cases.quietly():
        assert jt.load(folder).expectation("alike") == jt.load(fixture / "pairs.npz").expectation(
            "alike"
        )
    result = cases.paired_run(checkpoint=folder, num_samples=2000)
    assert_agrees(result.expectation("alike"), right**2 + (1 - right) ** 2, 0.02)
    _, value, stderr = result.free_energy_profile("right")
    assert_agrees(jt.Estimate(value, stderr), -np.log([1 - right, right]), 0.05)
