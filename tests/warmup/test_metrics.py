"""Dense and low-rank metrics: the fit, the choice of form, and runs that need them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxtemper as jt
from jaxtemper._adapt import fitting
from jaxtemper.kernels._frames import Dense, LowRank, Metric

EPS = 1e-7


def spiked(size, curvatures, seed=0):
    """A Gaussian in unlike units, with these curvatures along random directions and 1 elsewhere."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(size, len(curvatures))))[0]
    return basis, np.asarray(curvatures, float), np.exp(2 * random.normal(size=size))


def potential(basis, curvature, unit, x):
    return 0.5 * (jnp.sum((x / unit) ** 2) + jnp.sum((curvature - 1) * ((x / unit) @ basis) ** 2))


def squares(basis, curvature, unit, x):
    return curvature * ((x / unit) @ basis) ** 2


def draws(basis, curvature, unit, count):
    z = np.random.default_rng(1).normal(size=(len(unit), count))
    x, slope = (z + (basis * (curvature**p - 1)) @ (basis.T @ z) for p in (-0.5, 0.5))
    return unit[:, None] * x, slope / unit[:, None]


def fitted(position, slope, rank):
    scale = fitting.scales(position, slope, np.ones(len(slope)), 30)
    return fitting.framed(position, slope, scale, rank, 30, EPS)


def widths_under(fit, basis, curvature, unit):
    """The target's widths in whitened coordinates."""
    root = unit[:, None] * (np.eye(len(unit)) + (basis * (curvature**-0.5 - 1)) @ basis.T)
    return np.linalg.svd(fit.measure(root), compute_uv=False)


@pytest.mark.quick
@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(3, 30), st.floats(2, 7), st.floats(-4, 0), st.integers(0, 99))
def test_a_dense_fit_whitens_a_gaussian_from_few_draws(size, stiff, soft, seed):
    target = spiked(size, [10**stiff, 10**soft], seed)
    fit = fitted(*draws(*target, 8 * size + 40), size)
    if fit.stretch.size:
        np.testing.assert_allclose(widths_under(fit, *target), 1, rtol=0.2)
    else:  # The directions lie along the axes.
        assert np.ptp(np.log(widths_under(fit, *target))) < 1.5


def test_a_low_rank_fit_needs_fewer_draws_than_coordinates():
    target = spiked(600, [1e4, 1e3, 1e-3])
    position, slope = draws(*target, 128)
    assert np.ptp(np.log(widths_under(fitted(position, slope, 0), *target))) > 7
    assert np.ptp(np.log(widths_under(fitted(position, slope, 4), *target))) < 0.2


@pytest.mark.quick
@pytest.mark.parametrize(("size", "rank"), [(2, 2), (20, 20), (100, 100), (2000, 32)])
def test_chance_is_not_taken_for_correlation(size, rank):
    position = np.random.default_rng(0).logistic(
        size=(size, max(128, fitting.draws_for(size, rank)))
    )
    assert fitted(position, np.tanh(position / 2), rank).gain < 2


@pytest.mark.quick
def test_neither_distant_modes_nor_a_free_direction_widen_a_frame():
    random = np.random.default_rng(0)
    along, across = np.array([[1.0, 1.0], [1.0, -1.0]])[..., None] / 2**0.5
    noise = random.normal(size=(2, 400))
    modes = fitted(noise + 100 * along * np.sign(random.normal(size=400)), noise, 2)
    free = fitted(across * noise[0] + 100 * along * noise[1], across * noise[0], 2)
    for fit in (modes, free):
        assert np.linalg.norm(fit.push(np.eye(2)), 2) < 2


@pytest.mark.quick
@pytest.mark.parametrize("kind", [Dense, LowRank])
@pytest.mark.parametrize("size", [3, 40])
def test_a_frame_on_the_device_is_the_fit_on_the_host(kind, size):
    fits = [fitted(*draws(*spiked(size, [1e3, 0.1], seed), 400), size) for seed in (0, 1)]
    frame = kind.of(
        *map(np.stack, zip(*(fit.padded(size) for fit in fits), strict=True)), np.float32
    )
    metric = Metric(np.stack([fit.scale for fit in fits], 1)[..., None].astype(np.float32), frame)
    vector = np.random.default_rng(0).normal(size=(size, 2, 5)).astype(np.float32)
    for name in ("push", "pull", "measure"):
        expected = np.stack([getattr(fit, name)(vector[:, k]) for k, fit in enumerate(fits)], 1)
        found = jax.jit(getattr(Metric, name))(metric, vector)
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-5 * np.abs(expected).max())


def run(target, kernel, **options):
    size = len(target[2])
    options = {"betas": [1.0, 1 - 0.5 / size**0.5], "num_chains": 16, "num_samples": 600} | options
    method = jt.replica_exchange(kernel)
    return jt.sample(0, Partial(potential, *target), np.zeros(size), method=method, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "size", "form", "error"),
    [
        (jt.kernels.hmc(), 5, "dense", 0.03),
        (jt.kernels.mala(metric="low_rank"), 5, "low_rank", 0.05),
        (jt.kernels.random_walk(), 5, "dense", 0.09),
        (jt.kernels.hmc(), 300, "low_rank", 0.04),
        (jt.kernels.hmc(0.3, metric="dense"), 5, "dense", 0.04),
    ],
    ids=["hmc", "mala", "random_walk", "wide", "given_step"],
)
def test_a_narrow_ridge_is_sampled_as_a_round_well_is(kernel, size, form, error):
    target = spiked(size, [1e4, 1e-2])
    result = run(target, kernel)
    assert f"metric='{form}'" in repr(result.method) and result.num_warmup < 1100
    assert len(result.modes) <= 1
    assert_agrees(result.expectation(Partial(squares, *target)), 1, error)
    assert_agrees(result.expectation("energy"), size / 2, 3 * error * size**0.5)


def test_the_diagonal_is_kept_where_it_wins():
    assert run(spiked(5, [1.5, 1.0]), jt.kernels.hmc()).method.kernel._frame is None


def test_a_tuned_frame_serves_another_run_on_its_own_ladder_only():
    target = spiked(5, [1e4, 1e-2])
    kernel = run(target, jt.kernels.hmc()).method.kernel
    again = run(target, kernel, num_warmup=10)
    assert_agrees(again.expectation(Partial(squares, *target)), 1, 0.03)
    with pytest.raises(ValueError, match="3 rungs"):
        run(target, kernel, betas=[1.0, 0.8, 0.6])


def test_a_correlation_that_the_annealing_missed_is_found_later():
    target = spiked(5, [1e3, 1.0])
    with cases.without_annealing():
        result = run(target, jt.kernels.hmc())
    assert isinstance(result.method.kernel._frame, Dense)
    assert_agrees(result.expectation(Partial(squares, *target)), 1, 0.03)


def test_a_frame_resumes_to_the_same_bits(tmp_path):
    with cases.crash_after_save():
        cases.ridge_run(checkpoint=tmp_path, checkpoint_every=30)
    resumed = cases.ridge_run(checkpoint=tmp_path, checkpoint_every=10**6)
    assert isinstance(resumed.method.kernel._frame, Dense)
    cases.assert_same_bits(resumed, cases.ridge_run())


@pytest.mark.slow
def test_ten_thousand_coordinates_need_no_square_array():
    target = spiked(10_000, [1e4, 1e3, 1e-3, 1e-2])
    observables = {"squares": Partial(squares, *target)}
    result = run(target, jt.kernels.hmc(), observables=observables, num_samples=300)
    assert result.method.kernel._frame.basis.shape[2] <= 8
    assert_agrees(result.expectation("squares"), 1, 0.05)
    # A search along each axis in turn would take 16 evaluations for each coordinate.
    steps = (result.num_warmup + 300) * 32 * result.method.kernel.num_leapfrog_steps
    assert result.num_evaluations < 1.2 * steps + 30_000


@pytest.mark.quick
def test_a_scale_may_have_the_structure_of_the_position():
    start = {"a": np.zeros((2, 2), np.float32), "b": np.float32(0)}

    def moved(scale):
        method, well = jt.replica_exchange(jt.kernels.mala(0.5, scale=scale)), cases.round_well
        state = method.init(0, well, start, [1.0])
        return jax.jit(lambda m: m.step(0, well, state, np.ones(1))[0].position)(method)

    expected = moved([0.1, 0.2, 0.1, 0.2, 0.3])
    assert expected["a"].all()
    jax.tree.map(np.testing.assert_array_equal, moved({"a": [0.1, 0.2], "b": 0.3}), expected)
    with pytest.raises(ValueError, match=r"position's structure.*'a'"):
        moved({"a": [0.1, 0.2, 0.3], "b": 0.3})
    with pytest.raises(ValueError, match="scale must be"):
        jt.kernels.hmc(scale={"a": 1.0, "b": -1.0})
    with pytest.raises(ValueError, match=r"metric must be one of.*'low_rank'"):
        jt.kernels.hmc(metric="full")


def test_a_dense_metric_that_would_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"GB.*low_rank"):
        run(spiked(200_000, [1.0]), jt.kernels.hmc(metric="dense"), observables={})
