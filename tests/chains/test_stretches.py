"""The accelerator's form of the loop, on a CPU and against the CPU's own form."""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees
from jax.tree_util import Partial
from lowering import lowered_for_accelerators, waits

import jaxtemper as jt
from bench.problems import every_method
from jaxtemper._backend import accelerator, shapes_of, tiles
from jaxtemper._chains import ensemble, stretches
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._record import Bias, Counts, Draws, ProbeMeans
from jaxtemper._run import memory
from jaxtemper.integrators._mobility import Mobility
from jaxtemper.swaps import _jumps

FIXED = {"betas": [1.0, 0.6, 0.3], "beta_min": None, "num_temperatures": None, "num_warmup": 0}
MOBILE = jt.integrators.baoab(0.1)._tuned(_mobility=Mobility(np.full((2, 3), 0.5), np.int32(3), 2))
METHODS = every_method(0.1) | {
    "`infinite_swap()`": jt.infinite_swap(MOBILE),
    "`simulated_tempering()`": jt.simulated_tempering(MOBILE),
}
JUMPING = METHODS["`baoab`, `jump_process`"]


def well(x, tilt=0.0):
    """Its dynamics are linear, so two forms that round differently do not part."""
    return cases.round_well(x) + tilt * x["u"]


def run(method, **changes):
    return cases.run(**FIXED | {"target": well, "method": method, "num_samples": 19} | changes)


def on_cpu(call, *arguments, **settings):
    with mock.patch.dict(os.environ, JAXTEMPER_LOOP=""):
        return call(*arguments, **settings)


def assert_same_run(found, expected):
    found, expected = found._record, expected._record
    assert np.array_equal(found[Draws].label, expected[Draws].label)
    assert np.ptp(expected[Draws].label) == 2 and found.num_evaluations == expected.num_evaluations
    pairs = [
        (
            x[Draws].position,
            x[Counts].totals,
            vars(x[ProbeMeans].batches),
            x.get(Bias) and vars(x[Bias]),
        )
        for x in (found, expected)
    ]
    for a, b in zip(*map(jax.tree.leaves, pairs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.quick if "default" in n else pytest.mark.slow)
        for n in METHODS
    ],
)
def test_every_method_has_no_wait_and_gives_the_chains_of_the_cpu(name, accelerated):
    with lowered_for_accelerators() as modules:
        found = run(METHODS[name], num_samples=41)
    assert modules and sum(map(waits, modules)) == 0
    with lowered_for_accelerators() as modules:
        assert_same_run(found, on_cpu(run, METHODS[name], num_samples=41))
    assert sum(map(waits, modules)) >= 2  # The loops over the draws and over their steps.


@pytest.mark.parametrize("thin", [3, 21])
def test_draws_and_readings_fall_on_the_same_steps_however_they_are_thinned(thin, accelerated):
    method = jt.replica_exchange(jt.integrators.baoab(0.1))
    with mock.patch.object(ensemble, "_SECONDS_PER_CALL", 0.0):
        found = run(method, thin=thin)
    assert_same_run(found, on_cpu(run, method, thin=thin))
    cases.assert_same_bits(found, run(method, thin=thin))


def test_a_jump_process_that_runs_out_of_rounds_is_played_again(accelerated):
    with mock.patch.object(_jumps, "event_rounds", lambda cap, window, size, margin: 4 * margin):
        take = mock.patch.object(
            stretches.Stretches, "_take", autospec=True, side_effect=stretches.Stretches._take
        )
        with take as taken:
            found = run(JUMPING, num_samples=41)
    assert len({call.args[1].bounds for call in taken.call_args_list}) > 1
    assert found.diagnostics.num_capped == 0
    assert_same_run(found, on_cpu(run, JUMPING, num_samples=41))


@pytest.mark.slow
def test_the_users_own_cap_on_jumps_still_holds(accelerated):
    method = jt.replica_exchange(jt.integrators.baoab(0.1), jt.swaps.jump_process(10, max_events=2))
    found = run(method)
    assert found.diagnostics.num_capped > 20
    assert_same_run(found, on_cpu(run, method))


@pytest.mark.slow
def test_points_of_a_sweep_keep_their_own_trajectories(accelerated):
    settings = FIXED | {"method": jt.replica_exchange(jt.kernels.hmc(0.3)), "num_samples": 40}
    grid = {"num_leapfrog_steps": [1, 3, 4]}
    with cases.quietly():
        found, expected = (
            call(cases.sweep, grid, target=well, **settings)
            for call in (lambda f, *a, **k: f(*a, **k), on_cpu)
        )
    assert len(np.unique(expected["energy"])) == 3
    for name in ("energy", "squares.u", "acceptance_rate", "num_evaluations"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3)


@pytest.mark.slow
def test_a_default_run_is_right_with_few_programs(accelerated):
    """Its trajectories grow in warm-up."""
    system = jt.systems.many_well(4)
    with (
        mock.patch.object(accelerator, "_FILLING", 2**15),
        mock.patch.object(tiles, "_copied", wraps=tiles._copied) as cropped,
        lowered_for_accelerators() as modules,
    ):
        result = jt.sample(
            0, system.potential, system.initial_position, beta_min=0.1, num_samples=300
        )
    assert result.num_chains == 1024 and len(modules) <= 3
    assert result.method.kernel.num_leapfrog_steps in (8, 16, 32)
    assert_agrees(result.expectation(system.observable), system.exact(1.0), 0.003)
    shapes = {shapes_of(call.args[:3]) + call.args[3:] for call in cropped.call_args_list}
    assert 0 < len(shapes) <= 16


@pytest.mark.slow
def test_a_saved_run_resumes_to_the_same_bits_and_goes_on_on_a_cpu(accelerated, tmp_path):
    settings = {"method": None, "observables": cases.OBSERVABLES, "num_chains": None}
    settings |= {"checkpoint_every": 50}
    with mock.patch.object(accelerator, "_FILLING", 2**10):
        whole = cases.run(checkpoint=tmp_path / "whole", **settings)
        for _ in range(4):
            with cases.crash_after_save():
                cases.run(checkpoint=tmp_path / "broken", **settings)
        cases.assert_same_bits(cases.run(checkpoint=tmp_path / "broken", **settings), whole)
    longer = on_cpu(cases.run, checkpoint=tmp_path / "broken", num_samples=400, **settings)
    assert longer.num_chains == whole.num_chains == 128
    assert_agrees(longer.expectation("right"), cases.exact_right(), 0.01)


def misfit(data, x):
    return jnp.mean(jnp.tanh(data - x["u"]) ** 2) + cases.round_well(x)


def test_a_step_that_would_not_fit_is_cut_into_tiles_or_refused(accelerated):
    """A replica's position is 8 bytes, and its temporary arrays over 40,000."""
    target = Partial(misfit, np.linspace(-1, 1, 10_000, dtype=np.float32))
    settings = {"target": target, "num_samples": 5}
    spy = mock.patch.object(
        stretches.Stretches, "_take", autospec=True, side_effect=stretches.Stretches._take
    )
    with mock.patch.object(accelerator, "memory_of", lambda _: 8e6), spy as taken:
        found = run(cases.MALA, **settings)
    player, stretch, _, (carry, _) = taken.call_args.args
    assert carry.key.shape[1] < 21
    assert player._programs[stretch].memory_analysis().temp_size_in_bytes < 8e6 / 4
    assert_same_run(found, run(cases.MALA, **settings))
    with (
        mock.patch.object(accelerator, "memory_of", lambda _: 2e5),
        pytest.raises(ValueError, match="temporary arrays of all its replicas"),
    ):
        run(cases.MALA, **settings)


class Sized(BaseException):
    pass


def chains_chosen(call, size, host=1e12, device=8e10, **settings):
    def stop(problems):
        raise Sized(problems[0].plan.num_chains)

    with (
        mock.patch.object(memory, "_host_limits", lambda: [(host, "")]),
        mock.patch.object(memory, "memory_of", lambda _: device),
        mock.patch.object(Landscape, "of", stop),
        pytest.raises(Sized) as stopped,
    ):
        call(0, cases.round_well, np.zeros(size), betas=np.geomspace(1, 0.1, 8), **settings)
    return stopped.value.args[0]


@pytest.mark.quick
def test_with_no_size_given_a_run_fills_the_device_as_far_as_memory_allows(accelerated):
    assert chains_chosen(jt.sample, 32) == 8192 and chains_chosen(jt.sample, 2048) == 128
    assert chains_chosen(jt.sample, 32, min_ess=100) == 8192
    assert chains_chosen(jt.sweep, 32, grid={"key": range(16)}) == 512
    # A chain's draws take 2.6 MB, and may fill a tenth of the host.
    assert chains_chosen(jt.sample, 32, host=16e9) == 512
    assert chains_chosen(jt.sample, 32, host=16e9, observables={}) == 8192
    assert chains_chosen(jt.sample, 2**20, device=8e9, observables={}) == 8
    assert chains_chosen(jt.sample, 32, num_chains=5) == 5
    assert on_cpu(chains_chosen, jt.sample, 32) == 64


@pytest.mark.quick
def test_an_unknown_form_is_refused(monkeypatch):
    monkeypatch.setenv("JAXTEMPER_LOOP", "gpu")
    with pytest.raises(ValueError, match='JAXTEMPER_LOOP must be "accelerator"'):
        cases.run()
