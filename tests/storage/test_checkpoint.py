"""Checkpoints: kills, failed writes, extension, and folders that must be refused."""

import json
import resource
import shutil
import signal
import sys
import traceback
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from storage_cases import OBSERVABLES, assert_same_bits, contents, run

import jaxtemper as jt
from jaxtemper._record import ProbeMeans
from jaxtemper._storage import checkpoint

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    return folder, run(checkpoint=folder, checkpoint_every=40)


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "saved")


def last_step(folder):
    return max(int(path.name.removeprefix("state-")) for path in folder.glob("state-*"))


def refused(folder, message, error=ValueError, **changes):
    before = contents(folder)
    with pytest.raises(error, match=message):
        run(checkpoint=folder, **changes)
    assert contents(folder) == before


@pytest.mark.slow
def test_sigkill_in_warm_up_in_sampling_and_in_a_save(original, tmp_path):
    folder = tmp_path / "run"

    def kill(job, *arguments):
        cases.finish(cases.spawn(job, folder, *arguments), status=-signal.SIGKILL)
        return last_step(folder)

    first = kill("killed_after_steps", 149)
    assert 0 < first < 150
    assert kill("killed_after_steps", 150 + 100 - first) == 150 + 80
    assert kill("killed_in_save") == 150 + 80
    assert list(folder.glob(".unfinished*")) and list(folder.glob("draws-*120"))
    with cases.after_each_call(lambda steps: None) as steps:
        resumed = run(checkpoint=folder, checkpoint_every=40)
    assert sum(steps) == 120
    assert_same_bits(resumed, original[1])
    assert {path.name for path in folder.iterdir()} == {p.name for p in original[0].iterdir()}


def flip(key, x):
    return {"spins": x["spins"].at[jax.random.randint(key, (), 0, 4)].multiply(-1)}, 0.0


RESUMED = {
    "default method, free ladder and free warm-up": {
        "method": None,
        "num_temperatures": None,
        "num_warmup": None,
        "beta_min": 0.02,
    },
    "streaming, thinned": {"observables": OBSERVABLES, "thin": 3},
    "pilot and learned weights": {"method": jt.simulated_tempering(jt.integrators.baoab(0.05))},
    "whole numbers": {
        "target": lambda x: -jnp.sum(x["spins"] * jnp.roll(x["spins"], 1)),
        "start": lambda key: {"spins": jax.random.rademacher(key, (4,), jnp.int8)},
        "method": jt.replica_exchange(jt.kernels.metropolis(flip)),
    },
}


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.slow
def test_a_crash_after_every_save_changes_no_bit(name, tmp_path):
    settings = {"num_warmup": 100, "num_samples": 8} | RESUMED[name]
    resumed, crashes = None, -1
    # With no patience, the clock saves at every chance.
    with mock.patch.multiple(checkpoint, _LEAST_SECONDS=0, _PATIENCE=0):
        while resumed is None:
            crashes += 1
            with cases.crash_after_save():
                resumed = run(checkpoint=tmp_path, **settings)
    assert crashes > 5
    assert_same_bits(resumed, run(**settings))


@pytest.mark.quick
def test_extension_equals_a_longer_run_and_rewrites_no_draws(saved):
    old = {p: (p.stat().st_ino, p.stat().st_mtime_ns) for p in saved.glob("draws-*")}
    with cases.after_each_call(lambda steps: None) as steps:
        extended = run(checkpoint=saved, num_samples=900)
    longer = run(num_samples=900)
    assert sum(steps) == 700
    assert old and old == {p: (p.stat().st_ino, p.stat().st_mtime_ns) for p in old}
    assert cases.tree_equal(extended.draws(), longer.draws())
    with cases.quietly():
        assert extended.expectation(cases.is_right) == longer.expectation(cases.is_right)
    assert extended.diagnostics.r_hat == pytest.approx(longer.diagnostics.r_hat, rel=1e-4)


def test_extension_of_a_stream(tmp_path):
    for count in (1, 5, 70, 600):
        extended = run(checkpoint=tmp_path, observables=OBSERVABLES, num_samples=count)
    longer = run(observables=OBSERVABLES, num_samples=600)
    cases.assert_same_sums(extended, longer)
    np.testing.assert_array_equal(
        extended._record[ProbeMeans].batches.size, longer._record[ProbeMeans].batches.size
    )


def test_a_lower_goal_ends_an_unfinished_run_early(tmp_path):
    settings = {"observables": OBSERVABLES, "checkpoint": tmp_path, "checkpoint_every": 300}
    with cases.crash_after_save():
        run(num_samples=2000, **settings)
    assert run(num_samples=400, **settings).num_samples == 400
    whole = run(num_samples=2000, observables=OBSERVABLES)
    cases.assert_same_sums(run(num_samples=2000, **settings), whole)


def test_a_run_is_not_wound_back(saved):
    refused(saved, "already holds 200 draws.*num_samples=200", num_samples=199)


def test_a_failed_write_leaves_the_last_save_whole(saved, original):
    before, limits = contents(saved), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large.*earlier save is whole") as caught:
            run(checkpoint=saved, num_samples=1000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    told = "".join(traceback.format_exception(caught.value))
    assert told.count("Traceback") == 1 and len(told.splitlines()) < 60
    assert contents(saved) == before
    assert_same_bits(run(checkpoint=saved), original[1])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("key", {"key": 1}),
        ("beta_min", {"beta_min": 0.21}),
        ("num_temperatures", {"num_temperatures": 4}),
        ("num_chains", {"num_chains": 22}),
        ("num_warmup", {"num_warmup": 151}),
        ("thin", {"thin": 2}),
        ("method", {"method": jt.replica_exchange(jt.kernels.mala(0.1))}),
        ("observables", {"observables": OBSERVABLES}),
        ("position", {"start": {"u": 1.0, "v": jnp.zeros(2)}}),
        ("initial_position", {"start": {"u": 1.001, "v": jnp.zeros(1)}}),
        ("potential gave", {"target": jax.tree_util.Partial(cases.potential, tilt=0.501)}),
        ("watch", {"watch": {"right": cases.is_right}}),
    ],
)
def test_another_run_is_refused(saved, message, changes):
    refused(saved, f"another run.*{message}", **changes)


def test_another_observable_is_refused(tmp_path):
    run(checkpoint=tmp_path, observables=OBSERVABLES)
    changed = OBSERVABLES | {"right": lambda x: x["u"] < 0}
    refused(tmp_path, "observable 'right'", observables=changed)


def first(folder, pattern):
    return min(folder.glob(pattern))


def flip_bytes(path):
    data = np.frombuffer(path.read_bytes(), np.uint8).copy()
    data[len(data) // 4 :: 97] ^= 1
    path.write_bytes(data.tobytes())


def swap_draws(folder):
    shutil.copy(*sorted(folder.glob("draws-*"))[1::-1])


DAMAGE = {
    "bits of the draws": lambda folder: flip_bytes(first(folder, "draws-*")),
    "bits of the state": lambda folder: flip_bytes(first(folder, "state-*")),
    "an emptied file": lambda folder: first(folder, "state-*").write_bytes(b""),
    "lost draws": lambda folder: first(folder, "draws-*").unlink(),
    "the wrong draws": swap_draws,
    "a lost state": lambda folder: first(folder, "state-*").unlink(),
    "a lost identity": lambda folder: (folder / "jaxtemper.json").unlink(),
    "a cut identity": lambda folder: (folder / "jaxtemper.json").write_text('{"format": "ja'),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_refused(saved, name):
    DAMAGE[name](saved)
    refused(saved, "is damaged")


def test_a_newer_format_is_refused(saved):
    path = saved / "jaxtemper.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    refused(saved, "newer format.*Upgrade")


def test_other_files_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    refused(tmp_path, "other files.*thesis.tex")
    refused(tmp_path / "thesis.tex", "is a file")


def test_a_folder_in_use_is_refused(tmp_path):
    def intrude(steps):
        with pytest.raises(ValueError, match="in use"):
            run(checkpoint=tmp_path)

    with cases.after_each_call(intrude):
        run(checkpoint=tmp_path, num_warmup=0, num_samples=1)


def test_a_call_that_fails_early_leaves_the_folder_free(tmp_path):
    refused(tmp_path, "NaN", start={"u": np.nan, "v": jnp.zeros(1)})
    assert run(checkpoint=tmp_path, num_warmup=0, num_samples=1).num_samples == 1


def test_bad_arguments_fail_before_any_step(tmp_path):
    with cases.after_each_call(lambda steps: pytest.fail("The run began.")):
        with pytest.raises(ValueError, match="checkpoint as well"):
            run(checkpoint_every=5)
        with pytest.raises(ValueError, match="path of a folder"):
            run(checkpoint=True)
        refused(tmp_path, "checkpoint_every", checkpoint_every=0)


@pytest.mark.quick
@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_stored_checkpoints_resume(fixture, tmp_path):
    expected = json.loads((fixture / "expected.json").read_text())
    for name, step in (("warm-up", None), ("sampling", 166)):
        folder = shutil.copytree(fixture / name, tmp_path / name)
        step = step or last_step(folder)
        with cases.after_each_call(lambda steps: None) as steps:
            result = run(checkpoint=folder, num_samples=3000)
        assert step > 0 and sum(steps) == 3150 - step
        value, error = result.expectation(cases.is_right)
        assert abs(value - cases.exact_right()) < 4.5 * error and error < 0.015
    assert result.draws()["u"][0, :16].tolist() == expected["first chain"]
    assert result.betas.tolist() == expected["betas"]


@pytest.mark.parametrize("metric", ["dense", "low_rank"])
@pytest.mark.parametrize("fixture", FIXTURES[1:], ids=lambda path: path.name)
@pytest.mark.slow
def test_stored_frames_resume(fixture, metric, tmp_path):
    folder = shutil.copytree(fixture / metric, tmp_path / metric)
    method = jt.replica_exchange(jt.kernels.mala(metric=metric))
    step = last_step(folder)
    with cases.after_each_call(lambda steps: None) as steps:
        result = cases.ridge_run(method=method, checkpoint=folder, num_samples=1000)
    value, error = result.expectation("energy")
    assert step > 0 and sum(steps) == 1150 - step and abs(value - 1) < 4.5 * error < 0.1


@pytest.mark.parametrize("fixture", FIXTURES[1:], ids=lambda path: path.name)
@pytest.mark.slow
def test_stored_modes_open_and_resume(fixture, tmp_path):
    assert len(jt.load(fixture / "modes").modes) == 2
    folder = shutil.copytree(fixture / "modes", tmp_path / "modes")
    with cases.after_each_call(lambda steps: None) as steps:
        result = cases.modes_run(checkpoint=folder, num_samples=1000)
    # Each mode's mass under the unit normal prior.
    masses = [0.04 / (1 + v) * np.exp(-0.5 / (1 + v)) for v in (1e-4, 0.04)]
    value, error = result.log_evidence()
    assert sum(steps) == 984 and abs(value - np.log(sum(masses))) < 4.5 * error < 0.02
    result.save(tmp_path / "result.npz")
    assert repr(jt.load(tmp_path / "result.npz").modes) == repr(result.modes)


@pytest.mark.parametrize("fixture", FIXTURES[1:], ids=lambda path: path.name)
@pytest.mark.slow
def test_a_stored_tuned_integrator_opens_and_resumes(fixture, tmp_path):
    bias = jt.load(fixture / "tuned").diagnostics.step_bias  # Format 8 had no accept step.
    assert bias.value.shape == (3,) if fixture.name == "v8.8.1" else bias is None
    folder = shutil.copytree(fixture / "tuned", tmp_path / "tuned")
    with cases.after_each_call(lambda steps: None) as steps:
        result = cases.tuned_run(checkpoint=folder, num_samples=1000)
    value, error = result.expectation(cases.is_right)
    assert sum(steps) == 984 and abs(value - cases.exact_right()) < 4.5 * error < 0.06


@pytest.mark.parametrize(
    ("call", "every", "crashes"), [(cases.tuned_run, 25, 6), (cases.modes_run, 40, 5)]
)
@pytest.mark.slow
def test_a_tuned_or_jumping_run_resumes_to_the_same_bits(call, every, crashes, tmp_path):
    settings = {"checkpoint_every": every, "num_samples": 100}
    whole = call(checkpoint=tmp_path / "whole", **settings)
    for _ in range(crashes):
        with cases.crash_after_save():
            call(checkpoint=tmp_path / "broken", **settings)
    cases.assert_same_bits(call(checkpoint=tmp_path / "broken", **settings), whole)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["a[1]", "Project [2026]/run", "back\\slash", "gs/* ?"])
def test_any_name_will_do(name, original, tmp_path, tmp_path_factory):
    run(checkpoint=tmp_path / name, checkpoint_every=40, num_samples=80)
    resumed = run(checkpoint=tmp_path / name, checkpoint_every=40)
    assert np.array_equal(resumed.draws()["u"], original[1].draws()["u"])
    plain = tmp_path_factory.mktemp("plain")
    run(checkpoint=plain, checkpoint_every=40, num_samples=80)
    assert_same_bits(resumed, run(checkpoint=plain, checkpoint_every=40))
    assert [path.name for path in tmp_path.iterdir()] == [name.split("/")[0]]


@pytest.mark.quick
@pytest.mark.parametrize("name", ["a[1]", "back\\slash"])
def test_what_a_release_left_unmerged_opens_and_resumes(name, tmp_path):
    """The fixture was written under the first name. Under the second the data went astray."""
    folder = shutil.copytree(FIXTURES[1].with_name("unmerged-8"), tmp_path / name)
    for store in list(folder.glob("*/ocdbt.process_0")) * ("\\" in name):
        stray = tmp_path / "back/slash/.unfinished-0" / f"{store.parent.name}.orbax-checkpoint-tmp"
        stray.mkdir(parents=True)
        store.rename(stray / store.name)
    stored = jt.load(folder).draws()["u"]
    assert stored.shape == (21, 16) and len(np.unique(stored)) > 100
    assert np.array_equal(run(checkpoint=folder).draws()["u"][:, :16], stored)


def test_only_a_released_checkpoint_needs_the_extra(saved, tmp_path):
    with mock.patch.dict(sys.modules, {"tensorstore": None}):
        assert run(checkpoint=saved, num_samples=201).num_samples == 201
        folder = shutil.copytree(FIXTURES[1] / "sampling", tmp_path / "old")
        refused(folder, r"pip install.*\[checkpoint\]", ImportError)
