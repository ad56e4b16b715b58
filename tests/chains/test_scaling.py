"""Streaming, devices, processes and interrupts."""

import re
import signal
import socket
from unittest import mock

import jax
import numpy as np
import pytest
import storage_cases as cases
import xarray
from agreement import assert_agrees
from storage_cases import OBSERVABLES, run

import jaxtemper as jt
from jaxtemper._backend import tiles
from jaxtemper._chains import ensemble
from jaxtemper._record import ProbeMeans
from jaxtemper._storage import codec, schema


@pytest.fixture(scope="module")
def streamed():
    return run(observables=OBSERVABLES, num_samples=2000)


@pytest.mark.quick
def test_streaming_gives_what_stored_draws_give(streamed):
    stored, betas = run(num_samples=2000), [*streamed.betas, 0.7]
    pairs = [
        (streamed.expectation(name, betas), stored.expectation(fn, betas))
        for name, fn in (OBSERVABLES | {"energy": "energy"}).items()
    ]
    pairs.append((streamed.heat_capacity(betas), stored.heat_capacity(betas)))
    pairs.append((streamed.log_normalizer(betas[1:]), stored.log_normalizer(betas[1:])))
    for found, expected in pairs:
        for value, error, other, others in zip(
            *map(jax.tree.leaves, found + expected), strict=True
        ):
            assert np.all(np.abs(value - other) < 0.05 * others)
            np.testing.assert_allclose(error, others, rtol=0.05)
    assert streamed.diagnostics.round_trips == stored.diagnostics.round_trips > 0
    r_hats = [result._record[ProbeMeans].batches.r_hat()[:3] for result in (streamed, stored)]
    np.testing.assert_allclose(*r_hats, rtol=1e-4)  # The stream has its observables after these.
    np.testing.assert_allclose(streamed.diagnostics.overlap, stored.diagnostics.overlap, 1e-2)


def test_a_saved_result_is_the_same_result(streamed, tmp_path):
    for result in (streamed, run()):
        result.save(tmp_path / "result")
        cases.assert_same_bits(jt.load(tmp_path / "result"), result)
        assert repr(jt.load(tmp_path / "result")) == repr(result)


def test_a_stream_does_not_grow(streamed):
    def size(result):
        return sum(x.nbytes for x in codec.encode(schema.RECORD.stored(result._record))[1].values())

    assert size(run(observables=OBSERVABLES, num_samples=16_000)) == size(streamed)


def test_the_length_of_a_compiled_call_changes_no_bit():
    expected = run(thin=3)
    with mock.patch.object(ensemble, "_SECONDS_PER_CALL", 0.0):
        with cases.after_each_call(lambda steps: None) as steps:
            found = run(thin=3)
        assert set(steps) == {1}
    cases.assert_same_bits(found, expected)


def assert_same_chains(found, expected):
    for beta in expected.betas:
        for a, b in zip(*(jax.tree.leaves(r.draws(beta)) for r in (found, expected)), strict=True):
            assert len(np.unique(b[:, -1])) > 15
            np.testing.assert_allclose(a, b, atol=1e-4)


@pytest.mark.slow
def test_tiles_and_threads_change_no_chain():
    expected = cases.fixed_run()
    with mock.patch.object(tiles, "tiling", lambda *_: (3, 8, 2)):
        assert_same_chains(cases.fixed_run(), expected)


def check_workers(folder, streamed):
    assert_same_chains(jt.load(folder / "fixed-0"), cases.fixed_run())
    tuned, alone = jt.load(folder / "tuned-0"), streamed.expectation("right")
    value, error = tuned.expectation("right")
    assert (tuned.num_chains, tuned.num_samples) == (21, 2000) and error < 0.015
    assert abs(value - cases.exact_right()) < 4.5 * error
    assert abs(value - alone.value) < 4.5 * np.hypot(error, alone.stderr)
    right = np.array([cases.exact_right(tilt=tilt) for tilt in cases.TILTS])
    table, one = xarray.load_dataset(folder / "sweep-0", engine="scipy"), cases.paired_sweep()
    for name, exact in (("right", right), ("alike", right**2 + (1 - right) ** 2)):
        errors = table[f"{name}_stderr"]
        assert np.all(np.abs(table[name] - exact) < 4.5 * errors) and errors.max() < 0.03
        assert np.all(
            np.abs(table[name] - one[name]) < 4.5 * np.hypot(errors, one[f"{name}_stderr"])
        )
    assert_agrees(jt.load(folder / "pairs-0").expectation("alike"), exact[2], 0.03)
    # Their checkpoint opens on one device, and goes on from there.
    settings = {"observables": OBSERVABLES, "checkpoint": folder / "checkpoint"}
    cases.assert_same_sums(run(num_samples=2000, **settings), tuned)
    assert run(num_samples=2001, **settings).num_samples == 2001


@pytest.mark.slow
def test_four_devices(streamed, tmp_path):
    cases.finish(cases.spawn("devices", tmp_path), status=-signal.SIGKILL)
    cases.finish(cases.spawn("devices", tmp_path, "resumed"))
    check_workers(tmp_path, streamed)
    program = (tmp_path / "programs").read_text()
    assert "num_partitions=4" in program
    assert not re.search("all-reduce|all-gather|all-to-all|collective-|reduce-scatter", program)


@pytest.mark.slow
def test_two_processes(streamed, tmp_path):
    for more, status in (((), -signal.SIGKILL), (("resumed",), 0)):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            given = ("process", tmp_path, free.getsockname()[1])
        cases.finish(*(cases.spawn(*given, index, *more) for index in (0, 1)), status=status)
    check_workers(tmp_path, streamed)
    for name in ("fixed", "tuned"):
        cases.assert_same_bits(*(jt.load(tmp_path / f"{name}-{index}") for index in (0, 1)))
    first, second = (jt.load(tmp_path / f"unlike-{index}") for index in (0, 1))
    assert np.array_equal(first.betas, second.betas) and first.num_warmup == second.num_warmup
    assert cases.tree_equal(*([mode.position for mode in x.modes] for x in (first, second)))


@pytest.fixture
def interrupt_at():
    """Send SIGINT after exactly so many steps."""

    def at(step):
        return cases.after_each_call(lambda n: n == step and signal.raise_signal(signal.SIGINT))

    # A job in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with mock.patch.object(ensemble, "_SECONDS_PER_CALL", 0.0):
        yield at
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.quick
def test_an_interrupt_returns_the_draws_so_far_and_saves_them(interrupt_at, tmp_path):
    settings = {"thin": 10, "num_samples": 30}
    with interrupt_at(150 + 29) as steps:
        stopped = run(checkpoint=tmp_path, **settings)
    assert sum(steps) == 179 and stopped.num_samples == 2
    assert any("interrupted after 2 of 30" in text for text in stopped.diagnostics.warnings)
    whole = run(**settings)
    assert np.array_equal(stopped.draws()["u"], whole.draws()["u"][:, :2])
    # 609 moves a rung give an error of 0.02 at most. Counting 20 steps for 29 would add 45%.
    rates = whole.diagnostics.acceptance_rate
    np.testing.assert_allclose(stopped.diagnostics.acceptance_rate, rates, atol=0.1)
    with cases.after_each_call(lambda steps: None) as steps:
        resumed = run(checkpoint=tmp_path, **settings)
    assert sum(steps) == 271 and cases.tree_equal(resumed.draws(), whole.draws())
    np.testing.assert_allclose(resumed.diagnostics.acceptance_rate, rates, rtol=1e-5)
    assert not any("interrupted" in text for text in resumed.diagnostics.warnings)


def test_an_interrupt_at_the_end_of_a_leg_is_no_goal_met(interrupt_at):
    with interrupt_at(150 + 128):
        result = run(num_samples=None, max_stderr={"energy": 1e-3})
    assert result.num_samples == 128
    assert any("interrupted after 128 of" in text for text in result.diagnostics.warnings)


def test_an_interrupt_before_the_first_draw_raises(interrupt_at):
    for step in (20, 155):
        with interrupt_at(step) as steps, pytest.raises(KeyboardInterrupt):
            run(thin=10)
        assert sum(steps) == step


def test_an_interrupt_of_a_sweep_returns_the_points_so_far(interrupt_at):
    grid = {"thin": [1, 2, 3], "key": [0, 1]}  # Three batches.
    for step, ended, draws in ((100, 2, 30), (50 + 30 + 50 + 20, 4, 10)):
        with interrupt_at(step), pytest.warns(jt.TemperingWarning) as caught:
            table = cases.sweep(grid, num_warmup=50, num_samples=30).stack(point=list(grid))
        assert f"interrupted after {ended} of 6" in str(caught[0].message)
        assert table["has_failed"].values.tolist() == [False] * ended + [True] * (6 - ended)
        assert table["num_draws"][ended - 1] == draws and "Not run" in table["message"][5].item()


def test_the_progress_bar(capsys):
    run(progress=True)
    shown = capsys.readouterr().err
    assert "warm-up" in shown and "sampling" in shown
    run()
    assert capsys.readouterr().err == ""
