"""The paper's analysis, against its printed formulas, finite differences and direct simulation."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, linalg

from jaxtemper.theory import GridProcess, HarmonicLadder

RATES = ["sqrt", "metropolis", "barker"]
LADDERS = [[1.0, 0.2], [2.0, 0.9, 0.3]]


def gradient(function, point, h=1e-5):
    steps = h * np.eye(len(point))
    return np.array([function(point + e) - function(point - e) for e in steps]) / (2 * h)


def count_unstable_directions(function, point):
    hessian = gradient(lambda x: gradient(function, x, 1e-4), point, 1e-4)
    return np.sum(np.linalg.eigvalsh(hessian) < 0)


@pytest.mark.parametrize("betas", LADDERS)
@pytest.mark.parametrize("dimension", [30, 200])
def test_minima_and_saddles_are_stationary_points_of_their_kind(betas, dimension):
    ladder = HarmonicLadder(betas, dimension)
    assert len(np.unique(ladder.minima().round(6), axis=0)) == math.factorial(len(betas))
    saddles = [ladder.saddle(rung) for rung in range(len(betas) - 1)]
    for points, index in ((ladder.minima(), 0), (saddles, 1)):
        for point in points:
            np.testing.assert_allclose(gradient(ladder.landscape, point), 0, atol=1e-6)
            assert count_unstable_directions(ladder.landscape, point) == index


def test_two_minima_need_enough_dimensions():
    # For this ladder (D - 2)(β_1 - β_2)² = (β_1 + β_2)² at D = 11.
    merged, split = HarmonicLadder([1.0, 0.5], 10), HarmonicLadder([1.0, 0.5], 12)
    np.testing.assert_allclose(merged.minima(), [merged.saddle()] * 2, rtol=1e-9)
    assert count_unstable_directions(merged.landscape, merged.saddle()) == 0
    assert count_unstable_directions(split.landscape, split.saddle()) == 1
    assert np.ptp(split.minima()[0]) > 0.1


def test_two_rungs_tend_to_the_printed_large_dimension_forms():
    ladder = HarmonicLadder([1.0, 0.2], 10**6)
    np.testing.assert_allclose(ladder.minima(), [[0.5, 2.5], [2.5, 0.5]], rtol=1e-5)
    np.testing.assert_allclose(ladder.saddle(), 1 / 1.2, rtol=1e-5)
    heights = ladder.landscape([ladder.minima()[0], ladder.saddle()])
    expected = [1 + math.log(2) + math.log(0.2) / 2, 1 + math.log(1.2)]
    np.testing.assert_allclose(heights, expected, rtol=1e-5)


def test_barrier_is_the_height_of_the_saddle():
    ladder = HarmonicLadder([2.0, 0.9, 0.3], 10**6)
    for rung in (0, 1):
        height = ladder.landscape(ladder.saddle(rung)) - ladder.landscape(ladder.minima()[0])
        assert ladder.barrier(rung, rung + 1) == pytest.approx(height, abs=1e-5)
    assert ladder.barrier(2, 0) == pytest.approx(math.log(2.3 / math.sqrt(0.6)) - math.log(2))


@pytest.mark.parametrize("betas", LADDERS)
def test_density_is_normalised(betas):
    logs = np.linspace(-5, 3.5, 50)
    energies = np.exp(np.stack(np.meshgrid(*[logs] * len(betas)), axis=-1))
    mass = HarmonicLadder(betas, 12).density(energies) * energies.prod(axis=-1)
    for _ in betas:
        mass = integrate.trapezoid(mass, logs)
    assert mass == pytest.approx(1, abs=1e-6)


def test_normalising_constant_has_8_pi_over_d():
    ladder, d = HarmonicLadder([1.0, 0.2], 2000), 2000
    point = ladder.minima()[0]
    log_constant = -d * ladder.landscape(point) - np.log(ladder.density(point))
    expected = math.log(8 * math.pi / d) - d * math.log(2 * math.e) - d / 2 * math.log(0.2)
    assert log_constant == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("betas", LADDERS)
def test_density_carries_no_current_under_the_reduced_equation(betas):
    ladder = HarmonicLadder(betas, 7)
    for point in np.random.default_rng(0).uniform(0.3, 2, (5, len(betas))):
        spread = gradient(lambda e: ladder.noise(e) ** 2 / 2 * ladder.density(e), point)
        advection = ladder.drift(point) * ladder.density(point)
        np.testing.assert_allclose(advection, spread.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("betas", LADDERS)
def test_simulation_samples_the_invariant_density(betas):
    rng, dimension = np.random.default_rng(0), 6
    exact = rng.gamma(dimension / 2, size=(200_000, len(betas))) / (dimension * np.array(betas))
    energies = HarmonicLadder(betas, dimension).simulate(
        jax.random.key(0), 100, num_chains=100, step_size=0.02, thin=50
    )
    means = np.sort(energies[:, 20:]).mean(axis=1) / np.sort(exact).mean(axis=0)
    stderr = means.std(axis=0) / 10
    assert stderr.max() < 0.02
    assert (np.abs(means.mean(axis=0) - 1) < 4 * stderr).all()


def test_exchange_time_matches_the_unreduced_dynamics():
    rng, dimension, hot, dt, num_chains = np.random.default_rng(0), 5, 0.3, 0.02, 1500
    x = np.ones((num_chains, 2, dimension)) / np.sqrt([[1], [hot]])
    direct, time = [], 0.0
    while len(x):
        energies = np.sum(x**2, axis=-1) / 2
        weights = np.exp(-energies - hot * energies[:, ::-1])
        scale = (weights + hot * weights[:, ::-1]) / weights.sum(axis=1, keepdims=True)
        x += -dt * scale[..., None] * x + math.sqrt(2 * dt) * rng.normal(size=x.shape)
        time += dt
        is_done = np.sum(x[:, 0] ** 2 - x[:, 1] ** 2, axis=-1) > 0
        direct += [time] * is_done.sum()
        x = x[~is_done]

    ladder, key = HarmonicLadder([1.0, hot], dimension), jax.random.key(0)
    times = ladder.exchange_times(key, num_chains=num_chains, step_size=dt)
    stderr = math.sqrt((times.var() + np.var(direct)) / num_chains)
    assert stderr < 0.05 * times.mean()
    assert abs(times.mean() - np.mean(direct)) < 4 * stderr
    cut_short = ladder.exchange_times(key, num_chains=num_chains, step_size=dt, max_time=2.01)
    np.testing.assert_array_equal(cut_short, np.where(times < 2.01, times, np.inf))


def double_well(betas, rates="sqrt", edge=1.5):
    grid = np.linspace(-edge, edge, 14 if len(betas) == 2 else 4)
    return GridProcess(lambda x: 4 * (x[0] ** 2 - 1) ** 2 + x[0] / 2, grid, betas, rates=rates)


@pytest.mark.parametrize("betas", LADDERS)
@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("swap_rate", [0.0, 3.0, math.inf])
def test_generator_obeys_detailed_balance(betas, rates, swap_rate):
    process = double_well(betas, rates)
    generator, pi = process.generator(swap_rate), process.equilibrium
    flow = (pi.sum(axis=-1) if swap_rate == math.inf else pi).reshape(-1, 1) * generator
    np.testing.assert_allclose(flow, flow.T, rtol=1e-10)
    np.testing.assert_allclose(generator.sum(axis=1) / generator.diagonal(), 0, atol=1e-12)


def test_equilibrium_gives_each_replica_its_rung():
    process = double_well([2.0, 0.9, 0.3])
    weights = np.exp(-np.outer([0.9, 0.3, 2.0], 4 * (process.grid**2 - 1) ** 2 + process.grid / 2))
    expected = np.einsum("a,b,c", *(weights / weights.sum(axis=1, keepdims=True))) / 6
    # The fourth permutation is (1, 2, 0).
    np.testing.assert_allclose(process.equilibrium[..., 3], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("rates", "expected"),
    [("sqrt", math.exp(-1)), ("metropolis", math.exp(-2)), ("barker", 1 / (1 + math.e**2))],
)
def test_jump_rates_have_their_textbook_values(rates, expected):
    generator = GridProcess([0.0, 4.0], [0, 1], [1.0, 0.5], rates=rates).generator(7.0)
    assert generator.reshape((2,) * 6)[0, 1, 0, 0, 1, 1] == pytest.approx(7 * expected)


def test_averaged_generator_has_the_drift_and_noise_of_the_averaged_equation():
    grid = np.linspace(0.5, 1.5, 21)
    generator = GridProcess(grid**2 / 2, grid, [2.0, 0.5]).generator(math.inf)
    rates = generator.reshape((21,) * 4)[4, 16].sum(axis=1)
    first, second = grid[[4, 16]] ** 2 / 2
    is_cold = 1 / (1 + math.exp(1.5 * (first - second)))
    drift_scale = is_cold + (1 - is_cold) * 0.25
    assert rates @ (grid - grid[4]) == pytest.approx(-drift_scale * grid[4], rel=5e-3)
    assert rates @ (grid - grid[4]) ** 2 == pytest.approx(2 / 2.0, rel=5e-3)


@pytest.mark.parametrize("betas", LADDERS)
@pytest.mark.parametrize("rates", RATES)
def test_gap_rises_with_the_swap_rate_toward_the_averaged_one(betas, rates):
    process = double_well(betas, rates)
    gaps = [process.spectral_gap(rate) for rate in (0, 0.01, 1, 100, 1e5, math.inf)]
    assert (np.diff(gaps) > 0).all()
    assert gaps[-2] == pytest.approx(gaps[-1], rel=1e-3)
    eigenvalues = np.sort(-linalg.eigvals(process.generator(1)).real)
    assert gaps[2] == pytest.approx(eigenvalues[1], rel=1e-6)


def test_gap_survives_enormous_rates_at_the_ends_of_the_grid():
    # Points that are never visited change nothing, although their rates pass 1e40.
    wide = np.linspace(-3, 3, 21)
    gaps = [
        GridProcess(4 * (x**2 - 1) ** 2, x, [1, 0.3]).spectral_gap(1) for x in (wide, wide[3:-3])
    ]
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-4)


@pytest.mark.parametrize("betas", LADDERS)
@pytest.mark.parametrize("rates", RATES)
def test_rate_functional_is_zero_at_equilibrium_and_rises_elsewhere(betas, rates):
    process, rng = double_well(betas, rates), np.random.default_rng(0)
    pi = process.equilibrium
    np.testing.assert_allclose(process.rate_functional(pi, 5.0), 0, atol=1e-20)

    theta = rng.uniform(0.2, 2, pi.shape)
    theta /= np.sum(theta * pi)
    values = [process.rate_functional(theta * pi, rate) for rate in (0.0, 1.0, 5.0)]
    assert 0 < values[0].total < values[1].total < values[2].total
    root = np.sqrt(theta).ravel()
    for rate, value in zip((0.0, 1.0, 5.0), values, strict=True):
        assert value.total == pytest.approx(-(pi.ravel() * root) @ process.generator(rate) @ root)
        assert value.total == pytest.approx(value.diffusion + rate * value.jump)

    blind_to_rungs = pi * theta[..., :1]
    value = process.rate_functional(blind_to_rungs / blind_to_rungs.sum(), 1.0)
    assert value.jump < 1e-20 < 1e-3 < value.diffusion


def flat(num_points, betas=(1.0, 0.5), **options):
    return GridProcess(np.zeros(num_points), np.arange(num_points), betas, **options)


PAIR = HarmonicLadder([1.0, 0.5], 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HarmonicLadder([0.5, 1.0], 10), "coldest first"),
        (lambda: HarmonicLadder([1.0, 0.0], 10), "positive inverse temperatures"),
        (lambda: HarmonicLadder([1.0, 0.5], 2), "at least 3"),
        (lambda: HarmonicLadder(np.geomspace(1, 0.1, 20), 10).minima(), "at most 8 rungs"),
        (lambda: HarmonicLadder(np.arange(8, 0, -1), 9).drift(np.ones((9999, 8))), "at a time"),
        (lambda: PAIR.landscape([1.0, 1.0, 1.0]), "last axis"),
        (lambda: PAIR.density([1.0, -1.0]), "positive"),
        (lambda: PAIR.saddle(1), "from 0 to 0"),
        (lambda: PAIR.barrier(0, 2), "from 0 to 1"),
        (lambda: PAIR.simulate(jax.random.key(0), 0), "num_samples"),
        (lambda: PAIR.exchange_times(jax.random.key(0), step_size=2.0), "step_size"),
        (lambda: PAIR.exchange_times(jax.random.key(0), max_time=math.inf), "max_time"),
        (lambda: flat(1000, [1.0, 0.5, 0.2]), "memory.*at most 55 points"),
        (lambda: flat(100).generator(1.0), "memory.*at most 54 points"),
        (lambda: flat(100).spectral_gap(math.inf), "memory.*at most 77 points"),
        (lambda: flat(3, [4, 3, 2, 1]), "two or three"),
        (lambda: flat(3, rates="glauber"), "must be one of"),
        (lambda: flat(3).generator(-1.0), "swap_rate"),
        (lambda: flat(3).spectral_gap(1e-20), "too small"),
        (lambda: flat(3).rate_functional(np.ones(3), 1.0), "like equilibrium"),
        (lambda: flat(3).rate_functional(np.ones((3, 3, 2)), 1.0), "sum to 1"),
        (lambda: flat(3).rate_functional(flat(3).equilibrium, math.inf), "finite rate"),
        (lambda: GridProcess([0, 0, 0], [0, 1, 3], [1, 0.5]), "evenly spaced"),
        (lambda: GridProcess([0, 0], [0, 1, 2], [1, 0.5]), "one number for each"),
        (lambda: GridProcess([0, math.inf], [0, 1], [1, 0.5]), "not finite at x = 1"),
        (lambda: GridProcess([0, 1e4], [0, 1], [1, 0.5]).generator(1.0), "Narrow the grid"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
