"""The test systems' known answers, against scipy, enumeration and published figures."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special
from scipy.spatial.distance import pdist

from jaxtemper import systems

CONSTRUCTORS = [name for name in systems.__all__ if name != "System"]


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def start_of(system):
    start = system.initial_position
    return start(jax.random.key(0)) if callable(start) else start


def answers(system, beta):
    functions = system.exact, system.mean_energy, system.heat_capacity, system.log_partition
    return [function(beta) for function in functions]


def averages(beta, energies, observable, volume=1.0):
    weights = special.softmax(-beta * energies)
    mean = weights @ energies
    log_partition = special.logsumexp(-beta * energies) + math.log(volume)
    return [weights @ observable, mean, beta**2 * weights @ (energies - mean) ** 2, log_partition]


def evaluate(system, points):
    both = jax.jit(jax.vmap(lambda x: (system.potential(x), system.observable(x))))
    return [np.asarray(values, np.float64) for values in both(points)]


def plane(first, second):
    return np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)


def minimise(potential, start):
    value_and_grad = jax.jit(jax.value_and_grad(lambda x: potential(x.reshape(start.shape))))
    return optimize.minimize(
        lambda x: [np.asarray(part) for part in value_and_grad(x)], start.ravel(), jac=True
    )


@pytest.mark.parametrize("name", CONSTRUCTORS)
@pytest.mark.parametrize("x64", [False, True])
def test_systems_trace_without_implicit_promotion(name, x64):
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        system = getattr(systems, name)()
        shapes = jax.eval_shape(
            lambda potential: (potential(start_of(system)), system.observable(start_of(system))),
            system.potential,
        )
    assert [(s.shape, s.dtype) for s in shapes] == [((), np.float64 if x64 else np.float32)] * 2
    assert system.name == name
    assert 0 < system.beta_min < system.beta_max


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (systems.double_well, lambda: systems.double_well(3, -1, [2])),
        (systems.gaussian_mixture, lambda: systems.gaussian_mixture(width=0.2)),
        (lambda: systems.lennard_jones(3), lambda: systems.lennard_jones(3, radius=1)),
    ],
)
def test_new_parameter_values_compile_nothing(first, second):
    traces = []

    @jax.jit
    def energy(potential, x):
        traces.append(None)
        return potential(x)

    x = jnp.array([0.3, 0.4]) if first().name != "lennard_jones" else 2 * jnp.eye(3)
    assert energy(first().potential, x) != energy(second().potential, x)
    assert len(traces) == 1


@pytest.mark.parametrize("beta", [1e-4, 0.05, 1.0, 300.0])
def test_double_well_matches_adaptive_quadrature(beta):
    system = systems.double_well(height=4.0, tilt=0.3, widths=())
    lowest = system.lowest_energy

    def moment(power, lower=-25.0):
        def integrand(x):
            excess = 4 * (x**2 - 1) ** 2 + 0.3 * x - lowest
            return excess**power * math.exp(-beta * excess)

        points = [p for p in (-1.2, -1, -0.8, 0.8, 1, 1.2) if p > lower]
        return integrate.quad(integrand, lower, 25, points=points, epsabs=1e-15, limit=200)[0]

    z, mean = moment(0), moment(1) / moment(0)
    capacity = beta**2 * (moment(2) / z - mean**2)
    expected = [moment(0, lower=0) / z, lowest + mean, capacity, math.log(z) - beta * lowest]
    np.testing.assert_allclose(answers(system, beta), expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: systems.harmonic(2),
        lambda: systems.double_well(3.0, -0.7, widths=(0.5,)),
        lambda: systems.many_well(1),
    ],
)
def test_wells_match_a_sum_over_their_own_potential(float64, make):
    system = make()
    grid = np.arange(-10, 10, 0.04) + 0.02
    energies, observable = evaluate(system, plane(grid, grid))
    expected = averages(0.7, energies, observable, 0.04**2)
    np.testing.assert_allclose(answers(system, 0.7), expected, rtol=1e-5)
    lowest = minimise(system.potential, plane(grid, grid)[energies.argmin()]).fun
    assert system.lowest_energy == pytest.approx(lowest, abs=1e-8)


def test_many_well_is_a_sum_of_pairs():
    many, one = systems.many_well(), systems.many_well(1)
    assert many.exact(1.0) == pytest.approx(0.844307, abs=5e-7)
    np.testing.assert_allclose(answers(many, 0.4)[1:], 16 * np.array(answers(one, 0.4)[1:]))
    x = np.random.default_rng(0).normal(size=32).astype(np.float32)
    energies, observable = evaluate(one, x.reshape(2, 16).T)
    assert many.potential(x) == pytest.approx(energies.sum(), rel=1e-5)
    assert many.observable(x) == observable.mean()


@pytest.mark.parametrize(
    "make",
    [systems.double_well, lambda: systems.double_well(tilt=-1), systems.many_well],
)
def test_wells_start_on_the_unlikely_side(make):
    system = make()
    assert abs(system.observable(system.initial_position) - system.exact(1.0)) > 0.7


def test_muller_brown_has_its_published_minima(float64):
    system = systems.muller_brown()
    minima = {(-0.558, 1.442): -146.70, (0.623, 0.028): -108.17, (-0.050, 0.467): -80.77}
    energies, is_deepest = evaluate(system, np.array(list(minima)))
    np.testing.assert_allclose(energies, list(minima.values()), atol=0.01)
    np.testing.assert_array_equal(is_deepest, [1, 0, 0])
    assert system.observable(system.initial_position) == 0
    lowest = minimise(system.potential, np.array([-0.558, 1.442])).fun
    assert system.lowest_energy == pytest.approx(lowest, abs=1e-7)


def test_muller_brown_matches_a_cartesian_sum(float64):
    system = systems.muller_brown()
    # Half a step between the axes puts the divide midway between two diagonals of nodes.
    points = plane(np.arange(-5.5, 3.5, 0.01), np.arange(-3.5, 5.5, 0.01) + 0.005)
    energies, observable = evaluate(system, points)
    for beta in (0.001, system.beta_min, system.beta_max, 1.0):
        expected = averages(beta, energies, observable, 0.01**2)
        np.testing.assert_allclose(answers(system, beta), expected, rtol=1e-5)
    # A cold two-dimensional basin is harmonic.
    assert system.heat_capacity(1e4) == pytest.approx(1, abs=1e-4)


def test_muller_brown_pulls_far_excursions_back_in_float32():
    points = jnp.asarray(plane(*[[-1e4, -30, -8, 8, 30, 1e4]] * 2), jnp.float32)
    both = jax.jit(jax.vmap(jax.value_and_grad(systems.muller_brown().potential)))
    energies, gradients = both(points)
    assert np.isfinite(energies).all()
    assert np.isfinite(gradients).all()
    assert (np.sum(gradients * points, axis=1) > 0).all()


def test_gaussian_mixture_matches_closed_forms():
    system = systems.gaussian_mixture()
    centres, log_weights = (system.potential.keywords[k] for k in ("centres", "log_weights"))
    assert pdist(centres).min() > 10 * 0.1
    for beta in (1.0, 50.0):
        # Modes that do not overlap are tempered one by one.
        peaks = beta * (log_weights - math.log(2 * math.pi * 0.01))
        log_partition = special.logsumexp(peaks) + math.log(2 * math.pi * 0.01 / beta)
        assert system.log_partition(beta) == pytest.approx(log_partition, abs=1e-8)
        assert system.exact(beta) == pytest.approx(special.softmax(peaks) @ centres[:, 0])


def test_hot_gaussian_mixture_matches_a_sum_over_its_own_potential(float64):
    system = systems.gaussian_mixture()
    grid = np.arange(-7, 17, 0.04)
    energies, observable = evaluate(system, plane(grid, grid))
    for beta in (system.beta_min, 0.05):
        expected = averages(beta, energies, observable, 0.04**2)
        np.testing.assert_allclose(answers(system, beta), expected, rtol=2e-5)


def test_lennard_jones_matches_a_sum_over_pairs(float64):
    x = np.random.default_rng(1).normal(size=(6, 3)) * 1.5
    distances, centre = pdist(x), x.mean(axis=0)
    wall = np.sum(np.maximum(np.sum((x - centre) ** 2, axis=1) - 1.5**2, 0) ** 2)
    assert wall > 0

    expected = np.sum(4 * (distances**-12 - distances**-6)) + wall + 5 * 6 * centre @ centre
    potential = jax.jit(systems.lennard_jones(6, radius=1.5).potential)
    assert potential(x) == pytest.approx(expected, rel=1e-12)
    x[1] = x[0]
    assert potential(x) == np.inf


@pytest.mark.parametrize("num_atoms", [7, 13])
def test_lennard_jones_relaxes_to_its_lowest_energy(float64, num_atoms):
    angles, golden = 2 * np.pi * np.arange(5) / 5, (1 + math.sqrt(5)) / 2
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(5)])
    shell = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    guess = {
        7: np.vstack([ring, [0, 0, 0.6], [0, 0, -0.6]]),
        13: 0.57 * np.vstack([shell, np.zeros(3)]),
    }[num_atoms]
    system = systems.lennard_jones(num_atoms)
    assert minimise(system.potential, guess).fun == pytest.approx(system.lowest_energy, abs=5e-7)


@pytest.mark.parametrize(("num_atoms", "radius"), [(13, None), (13, 1.42)])
def test_lennard_jones_starts_inside_the_sphere_without_overlaps(num_atoms, radius):
    system = systems.lennard_jones(num_atoms, radius)
    starts = np.asarray(jax.vmap(system.initial_position)(jax.random.split(jax.random.key(0), 32)))
    closest = [pdist(start).min() for start in starts]
    assert min(closest) > 0.9
    assert np.linalg.norm(starts, axis=-1).max() < system.potential.keywords["radius"]
    assert np.abs(starts[0] - starts[1]).max() > 0.5


def all_spins(size):
    states = list(itertools.product([-1, 1], repeat=size**2))
    return np.array(states, np.int8).reshape(-1, size, size)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_ising_matches_enumeration(size):
    system = systems.ising(size)
    energies, _ = evaluate(system, all_spins(size))
    assert energies.min() == system.lowest_energy
    for beta in (1e-6, 0.01, 0.3, math.asinh(1) / 2, 0.6, 2.0, 9.0, 500.0):
        expected = averages(beta, energies, energies / size**2)
        np.testing.assert_allclose(answers(system, beta), expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(
    ("size", "free_energy", "energy", "capacity"),
    # Per spin at the critical point, from gallery/ising-square-tc/result-p50.dat in
    # github.com/todo-group/exact.
    [
        (8, -2.13238821464335, -1.49158910743971, 1.14555923989441),
        (128, -2.10973977315155, -1.41907627208499, 2.53633133510860),
    ],
)
def test_ising_matches_published_critical_values(size, free_energy, energy, capacity):
    beta, n = math.asinh(1) / 2, size**2
    expected = [energy, n * energy, n * capacity, -beta * n * free_energy]
    np.testing.assert_allclose(answers(systems.ising(size), beta), expected, rtol=1e-9)


def test_ising_sweep_reaches_the_exact_energy():
    system, beta, num_draws = systems.ising(4), 0.35, 4000

    @jax.jit
    def run(key):
        def step(x, key):
            x = system.sweep(key, x, beta)
            return x, system.observable(x)

        keys = jax.random.split(key, 20 * num_draws)
        return jax.lax.scan(step, system.initial_position, keys)[1]

    # Twenty sweeps apart, energies on this small lattice are independent.
    values = np.asarray(run(jax.random.key(0)))[19::20]
    stderr = values.std() / math.sqrt(num_draws)
    assert stderr < 0.012
    assert abs(values.mean() - system.exact(beta)) < 4 * stderr
    assert systems.ising(5).sweep is None


def test_ising_proposal_flips_one_spin_chosen_evenly():
    system = systems.ising(3)
    x, keys = system.initial_position, jax.random.split(jax.random.key(0), 9000)
    proposals, log_ratios = jax.jit(jax.vmap(system.propose, (0, None)))(keys, x)
    flipped = np.asarray(proposals) == -np.asarray(x)
    assert proposals.dtype == jnp.int8
    assert not np.any(log_ratios)
    assert (flipped.sum(axis=(1, 2)) == 1).all()
    assert np.abs(flipped.sum(axis=0) - 1000).max() < 4 * math.sqrt(1000)


@pytest.mark.filterwarnings("error")
def test_potentials_take_numpy_floats_and_integers():
    potential = systems.double_well(widths=(0.5,)).potential
    assert potential(np.array([1.0, 1.0])) == potential(np.array([1, 1])) == 2.5


def test_known_answers_take_arrays():
    np.testing.assert_allclose(systems.harmonic(4).mean_energy([[1.0, 0.5]]), [[2.0, 4.0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: systems.harmonic(0), "dimension.*at least 1"),
        (lambda: systems.many_well(2.5), "num_pairs.*whole number"),
        (lambda: systems.double_well(height=-1), "height.*positive"),
        (lambda: systems.double_well(tilt=math.nan), "tilt.*finite"),
        (lambda: systems.double_well(widths=1.0), "widths.*sequence"),
        (lambda: systems.double_well(widths=(1.0, 0.0)), "width.*positive"),
        (lambda: systems.lennard_jones(1), "num_atoms.*at least 2"),
        (lambda: systems.lennard_jones(13, radius=1.0), "crush.*radius above"),
        (lambda: systems.ising(1), "size.*at least 2"),
        (lambda: systems.gaussian_mixture(width=2.0), "merge.*width below"),
        (lambda: systems.harmonic().exact(0.0), "positive, finite beta"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
