"""A family's estimates against closed forms, quadrature and pymbar, and their checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard
from scipy import stats

import jaxtemper as jt
from bench import families
from bench.families import BETWEEN, OSCILLATORS, SIZE, SPRINGS, first
from jaxtemper._record import Sample

LOG_Z = -SIZE / 2 * np.log(SPRINGS["k"] / 4)
THIRD = jax.tree.map(lambda leaf: leaf[2], SPRINGS)
BAOAB = jt.integrators.baoab(0.15)


def springs(**options):
    options = {"ladder": SPRINGS, "num_chains": 32, "num_samples": 1000} | options
    return jt.sample(0, OSCILLATORS, np.zeros(SIZE), **options)


@pytest.fixture(scope="module")
def stored():
    return springs()


@pytest.fixture(scope="module")
def streamed():
    return springs(observables={"first": first})


def assert_right(result, name, factor=1, bias=0.0):
    assert_agrees(result.log_normalizer(at=SPRINGS), LOG_Z, 0.02 * factor, bias=bias + 1e-6)
    off = result.log_normalizer(at=BETWEEN)
    assert_agrees(off, -SIZE / 2 * np.log(1.3 / 4), 0.02 * factor, bias=bias)
    assert_agrees(result.expectation(name, at=SPRINGS), SPRINGS["c"], 0.015 * factor, bias=bias)
    assert_agrees(result.expectation(name, at=BETWEEN), 0.7, 0.01 * factor, bias=bias)
    for at in (None, BETWEEN):
        assert_agrees(result.expectation("energy", at=at), SIZE / 2, 0.015 * factor, bias=bias)
        assert_agrees(result.heat_capacity(at=at), SIZE / 2, 0.03 * factor, bias=3 * bias)


@pytest.mark.quick
def test_oscillators_match_their_closed_form(stored):
    assert_right(stored, first)
    assert stored.log_normalizer() == (0, 0)
    assert_agrees(stored.expectation(first, at=THIRD, estimator="eta"), 0.8, 0.01)
    assert jax.tree.all(jax.tree.map(np.array_equal, stored.ladder, SPRINGS))
    assert "c = 2, k = 0.5" in repr(stored) and "k = 4" in stored._repr_html_()


def test_a_streaming_run_gives_the_same(stored, streamed):
    assert_right(streamed, "first")
    ours, theirs = streamed.expectation("first", at=THIRD), stored.expectation(first, at=THIRD)
    assert abs(ours.value - theirs.value) < 0.5 * theirs.stderr
    assert ours.stderr == pytest.approx(theirs.stderr, rel=0.2)


def test_a_streaming_run_keeps_a_bounded_sample(monkeypatch):
    monkeypatch.setattr("jaxtemper._record.sample._OF_MATRIX", (2**20, 128))
    result = springs(observables={"first": first}, num_samples=3000)
    sample = result._record[Sample]
    assert 2**18 < sum(leaf.nbytes for leaf in jax.tree.leaves(sample.draws)) <= 2**20
    assert len(sample.draws["label"]) == -(-3000 // sample.stride)
    assert_agrees(result.expectation("first", at=BETWEEN), 0.7, 0.02)


@pytest.mark.parametrize(
    "method", [None, pytest.param(jt.simulated_tempering(BAOAB), marks=pytest.mark.slow)]
)
def test_free_energies_are_those_of_pymbar(method, request):
    result = heard(springs, num_samples=150, method=method)[0]
    (matrix, counts), ours = result.reduced_energies(), heard(result.log_normalizer, at=SPRINGS)[0]
    assert matrix.shape == (6, counts.sum()) and counts.sum() == 32 * 150 * (1 if method else 6)
    own = matrix[np.repeat(np.arange(6), counts), np.arange(counts.sum())]
    assert abs(own.mean() - SIZE / 2) < 0.25  # The draws lie in the order of their rungs.
    theirs = request.getfixturevalue("pymbar").MBAR(matrix, counts, solver_protocol="robust").f_k
    np.testing.assert_allclose(-ours.value, theirs, atol=2e-4)


@pytest.mark.slow
def test_a_temperature_ladder_gives_its_reduced_energies_too(request):
    well, betas = jt.systems.harmonic(2), [1.0, 0.5, 0.2]
    result = jt.sample(0, well.potential, well.initial_position, betas=betas, num_samples=100)
    theirs = request.getfixturevalue("pymbar").MBAR(
        *result.reduced_energies(), solver_protocol="robust"
    )
    np.testing.assert_allclose(-result.log_normalizer(betas).value, theirs.f_k, atol=2e-4)
    assert result.ladder.tolist() == betas
    with pytest.raises(ValueError, match="Pass beta="):
        result.log_normalizer(at=0.5)


def test_draws_and_profiles_are_of_the_rung_asked_for(stored):
    draws = stored.draws(at=THIRD)
    assert draws.shape == (32, 1000, SIZE)
    assert (
        stats.kstest(draws[:, ::20, 0].ravel(), stats.norm(0.8, THIRD["k"] ** -0.5).cdf).pvalue
        > 1e-3
    )
    edges = np.linspace(-1, 2.4, 12)
    profile = stored.free_energy_profile(first, edges, at=BETWEEN)
    exact = -np.log(np.diff(stats.norm.cdf(edges, 0.7, 1.3**-0.5)) / np.diff(edges))
    assert_agrees(profile, exact, 0.05)
    with pytest.raises(ValueError, match="is not a rung"):
        stored.draws(at=BETWEEN)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"k": 1.0}, "structure"),
        ({"k": 1.0, "c": 0.0, "beta": 1.0}, "structure"),
        (1.0, "structure"),
        ({"k": [1.0, 2.0], "c": 0.0}, "structure"),
        ({"k": np.nan, "c": 0.0}, "NaN"),
        ({"k": 4.0, "c": -6.0}, "far from every rung"),
        ({"k": -1.0, "c": 1.0}, "far from every rung"),
    ],
)
def test_bad_parameters_are_refused(stored, streamed, at, message):
    for call in (stored.log_normalizer, lambda at: streamed.expectation("first", at=at)):
        with pytest.raises(ValueError, match=message):
            call(at=at)


def test_a_temperature_is_refused(stored):
    with pytest.raises(ValueError, match="keyword at="):
        stored.expectation(first, 0.5)
    with pytest.raises(AttributeError, match=r"result\.ladder"):
        _ = stored.betas
    with pytest.raises(TypeError, match="tune_path"):
        jt.tune_ladder(stored)


def test_parameters_that_the_ladder_partly_covers_draw_a_warning(stored):
    assert "covers only part" in heard(stored.log_normalizer, at={"k": 0.12, "c": 2.0})[1]
    assert_agrees(stored.log_normalizer(at={"k": 12.0, "c": 0.3}), -1.5 * np.log(3), 0.02)


def test_a_gap_is_named_and_widens_the_error():
    ladder = SPRINGS | {"c": np.array([0, 0.3, 0.6, 12, 12.5, 13.0])}
    result, said = doubted(
        0, OSCILLATORS, np.zeros(SIZE), ladder=ladder, num_chains=32, num_samples=1000
    )
    assert "rung 2 (c = 0.6, k = 1.741) and rung 3" in said
    found, said = heard(result.log_normalizer, at=ladder)
    assert "share too few draws" in said and found.stderr[3] > 100 > 0.05 > found.stderr[2]
    assert np.all(np.abs(found.value - LOG_Z) <= 4.5 * found.stderr + 1e-6)


@pytest.mark.slow
def test_every_plot_serves_a_family(stored, streamed):
    import matplotlib.pyplot as plt

    for result in (stored, streamed):
        assert len(jt.plots.overview(result).axes) >= 6
    line = jt.plots.expectation(stored, first).lines[0]
    np.testing.assert_allclose(line.get_xydata(), np.c_[np.arange(6), SPRINGS["c"]], atol=0.05)
    x, y = jt.plots.free_energy_profile(stored, first, 15, at=THIRD).lines[0].get_xydata().T
    assert abs(x[np.nanargmin(y)] - 0.8) < 0.5
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "factor"),
    [
        (jt.infinite_swap(), 1),
        (jt.infinite_swap(BAOAB), 3),
        (jt.infinite_swap(BAOAB, jt.weights.hmm(10.0)), 3),
        (jt.simulated_tempering(), 3),
        (jt.simulated_tempering(BAOAB), 6),
        (jt.simulated_tempering(BAOAB, 2.0), 6),
        (jt.replica_exchange(jt.kernels.random_walk(), jt.swaps.jump_process(1.0)), 2),
        (jt.switching_process(0.01, 10.0), 9),
    ],
    ids=repr,
)
def test_every_method_is_right(method, factor):
    options = {"method": method, "num_chains": 64, "num_samples": 2000}
    is_streamed = factor > 3
    result = springs(observables={"first": first} if is_streamed else None, **options)
    assert_right(result, "first" if is_streamed else first, factor, bias=0.005)
    if not is_streamed:
        assert abs(result.draws(at=THIRD).mean() - 0.8) < 0.05


@pytest.mark.slow
def test_a_soft_core_matches_quadrature():
    result = jt.sample(0, families.PAIR, np.ones(3), ladder=families.COUPLINGS)
    for coupling in (0.5, 1.0):
        exact = families.pair_integral(coupling)
        assert_agrees(
            result.log_normalizer(at=coupling), np.log(exact / families.pair_integral(0)), 0.005
        )
        square = result.expectation(lambda x: x @ x, at=coupling)
        assert_agrees(square, families.pair_integral(coupling, 2) / exact, 0.01)


def barrier(x):
    return 18 * (x**2 - 1) ** 2 + 1.5 * x


UMBRELLAS = jt.Family(lambda x, rung: barrier(x) + rung["k"] * (x - rung["c"]) ** 2 / 2)


@pytest.mark.slow
def test_umbrellas_are_right_and_a_rung_that_misses_a_well_is_named():
    grid, free = np.linspace(-2, 2, 4001), {"c": 0.0, "k": 0.0}
    exact = np.average(grid > 0, weights=np.exp(-barrier(grid)))
    ladder = {"c": np.linspace(-1.1, 1.1, 18), "k": np.full(18, 200.0)}
    result = jt.sample(0, UMBRELLAS, -1.0, ladder=ladder)
    assert_agrees(result.expectation(lambda x: x > 0, at=free), exact, 0.003)
    # Its neighbour is in the left well, so the first rung never sees the right one.
    ladder["k"][0] = 0
    said = doubted(0, UMBRELLAS, -1.0, ladder=ladder, reference=None, num_samples=2000)[1]
    assert "rung 0 (c = -1.1, k = 0) should visit more" in said


@pytest.mark.slow
def test_a_narrow_mode_is_found_and_weighed():
    def potential(x):
        wells = [
            -jnp.sum((x - c) ** 2) / (2 * w**2) - 6 * np.log(w) for c, w in ((1, 0.03), (-1, 0.3))
        ]
        return -jnp.logaddexp(*wells)

    family = jt.Family(lambda energy, beta: beta * energy, potential)
    result = jt.sample(0, family, -np.ones(6), ladder=np.geomspace(1, 0.02, 8), modes=[np.ones(6)])
    assert_agrees(result.expectation(lambda x: x[0] > 0), 0.5, 0.01)
    assert [mode.is_reached_by_ladder for mode in result.modes] == [None, None]


@pytest.mark.slow
def test_windows_with_hard_walls_and_rungs_that_index_a_table():
    edges = jnp.linspace(-2, 2, 6)

    def energy(x, window):
        return jnp.where((x > edges[window]) & (x < edges[window + 2]), x**2 / 2, jnp.inf)

    result = jt.sample(0, jt.Family(energy), -1.0, ladder=np.arange(4))
    masses = stats.norm.cdf(edges[2:]) - stats.norm.cdf(edges[:-2])
    assert_agrees(
        result.log_normalizer(at=np.arange(4)), np.log(masses / masses[0]), 0.02, bias=1e-6
    )
    with pytest.raises(ValueError, match=r"On rung 1 \(3\) the energy is infinite"):
        jt.sample(0, jt.Family(energy), -1.0, ladder=[0, 3])


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.0, 0.8], ids=["right", "wrong"])
def test_a_kernel_of_the_users_gets_the_rung(factor):
    def heat_bath(key, spins, rung):
        is_up = jax.random.bernoulli(key, jax.nn.sigmoid(2 * factor * rung["field"]), spins.shape)
        return jnp.where(is_up, 1, -1).astype(spins.dtype)

    family = jt.Family(lambda total, rung: -rung["field"] * total, jnp.sum)
    method, fields = jt.replica_exchange(jt.kernels.custom(heat_bath)), np.linspace(1, 0, 4)
    result, said = doubted(0, family, np.ones(8, np.int8), ladder={"field": fields}, method=method)
    assert ("does not keep the target" in said) == (factor != 1)
    if factor == 1:
        assert_agrees(result.expectation(jnp.mean, at={"field": 0.5}), np.tanh(0.5), 0.003)
