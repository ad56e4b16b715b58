"""A family in the pure layer: its weights, its force, JAX's transformations and bad input."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxtemper as jt
from jaxtemper._backend import Stream
from jaxtemper._estimate.matrix.balance import stationary
from jaxtemper._ladders.parameters import checked_at, checked_ladder, matching_rung, rows_of
from jaxtemper.integrators._mobility import Mobility
from jaxtemper.weights import _matrix

LADDER = {
    "k": np.array([2.0, 1.0, 0.5], np.float32),
    "c": np.array([[0, 0], [1, 0], [1, 2.0]], np.float32),
}
BAOAB = jt.integrators.baoab(0.2)
KEYS = jax.random.split(jax.random.key(0), 4)
METHODS = {
    "default": jt.replica_exchange(),
    "exact": jt.infinite_swap(BAOAB),
    "hmm": jt.infinite_swap(BAOAB, jt.weights.hmm(10.0)),
    "tuned": jt.infinite_swap(BAOAB._tuned(_mobility=Mobility(np.full((2, 3), 0.5), 2))),
    "simulated": jt.simulated_tempering(BAOAB),
}
SUMS = jax.jit(_matrix.matrix_sums)


def features(x):
    return {"well": jnp.sum(jnp.cosh(x)), "x": x, "count": jnp.sum(x > 100)}


def energy(features, rung):
    return (
        features["well"] + rung["k"] * jnp.sum((features["x"] - rung["c"]) ** 2) + features["count"]
    )


FAMILY = jt.Family(energy, features)


def enumerated(reduced):
    """The permutations' probabilities, η and the log permanent, for u `(rung, replica)`."""
    size = len(reduced)
    orders = np.array(list(itertools.permutations(range(size))))
    logs = -reduced[orders, np.arange(size)].sum(axis=1)
    shares = special.softmax(logs)
    return shares, np.einsum("p,pjk->jk", shares, np.eye(size)[orders]), special.logsumexp(logs)


@pytest.mark.quick
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from([0.3, 5.0, 300.0]))
def test_weights_match_enumeration(seed, scale):
    random = np.random.default_rng(seed)
    reduced = scale * random.standard_normal((4, 4)) + 100 * random.standard_normal((4, 1))
    reduced = reduced.astype(np.float32)
    eta, total, _ = SUMS(reduced[..., None])
    _, exact, log_permanent = enumerated(reduced.astype(float))
    np.testing.assert_allclose(eta[..., 0], exact, atol=2e-4)
    assert total[0] == pytest.approx(log_permanent, abs=1e-3)


def test_labels_are_drawn_from_the_permutations_distribution():
    reduced, count = np.random.default_rng(0).standard_normal((3, 3)).astype(np.float32), 20_000
    tables = SUMS(np.repeat(reduced[..., None], count, axis=-1))[2]
    rungs = jax.jit(_matrix._drawn)(Stream(jax.random.bits(KEYS[0], (2, count)), 0), *tables)
    orders, seen = np.unique(np.asarray(rungs).T, axis=0, return_counts=True)
    assert orders.tolist() == list(map(list, itertools.permutations(range(3))))
    assert stats.chisquare(seen, count * enumerated(reduced.astype(float))[0]).pvalue > 1e-3


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_the_balance_holds_across_weak_links(seed):
    random = np.random.default_rng(seed)
    shared = 10.0 ** random.uniform(-18, 0, (6, 6))
    shared = shared + shared.T + np.diag(10.0 ** random.uniform(-3, 3, 6))
    masses = shared.sum(axis=1)
    np.testing.assert_allclose(stationary(shared / masses[:, None]), masses / masses.sum(), 1e-9)


def looped(x):
    """Only forward mode passes through this."""
    return features(jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1]), (0, x))[1])


@pytest.mark.parametrize(
    "family",
    [FAMILY, jt.Family(lambda x, rung: energy(features(x), rung)), jt.Family(energy, looped)],
    ids=["features", "none", "forward mode"],
)
@pytest.mark.slow
def test_the_averaged_force_is_that_of_the_mixture_potential(family):
    method = METHODS["exact"]

    @jax.jit
    def moved():
        state = method.init(
            KEYS[0], family, lambda key: jax.random.normal(key, (2,)), ladder=LADDER
        )
        return method.step(KEYS[0], family, state, ladder=LADDER, index=0)

    state, info = moved()
    value, slope = jax.jit(jax.value_and_grad(jt.mixture_potential(FAMILY, ladder=LADDER)))(
        state.position
    )
    rungs = [jax.tree.map(lambda leaf, k=k: leaf[k], LADDER) for k in range(3)]
    reduced = np.array(
        [[energy(features(x), rung) for x in state.position] for rung in rungs], float
    )
    _, eta, log_permanent = enumerated(reduced)
    np.testing.assert_allclose(info.eta, eta, atol=1e-5)
    np.testing.assert_allclose(state.gradient, slope, atol=1e-4)
    np.testing.assert_allclose(state.energy, reduced[state.rung, np.arange(3)], rtol=1e-5)
    assert value == pytest.approx(-log_permanent, rel=1e-5)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_the_features_run_once_for_each_replica_and_force(name):
    calls = []

    def seen(x):
        calls.append(1)
        return np.float32(0)

    def counted(x):
        zero = jax.ShapeDtypeStruct((), np.float32)
        fixed = jax.lax.stop_gradient(x)
        return features(x + jax.pure_callback(seen, zero, fixed, vmap_method="sequential"))

    method, family = METHODS[name], jt.Family(energy, counted)
    state = jax.jit(lambda: method.init(KEYS[0], FAMILY, np.ones(2, np.float32), LADDER))()
    jax.block_until_ready(jax.jit(lambda: method.step(KEYS[0], family, state, LADDER, 0))())
    # HMC takes five forces and each tuned move one, and one more follows the swaps.
    assert len(calls) == {"default": 18, "tuned": 12, "simulated": 1}.get(name, 3)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_a_run_lowers_for_accelerators(name):
    def run(ladder):
        state = METHODS[name].init(KEYS, FAMILY, np.ones(2, np.float32), ladder=ladder)
        return jt.run(KEYS, METHODS[name], FAMILY, state, num_steps=4, ladder=ladder)[1]

    exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(LADDER)
    assert exported.out_avals[0].shape == (4, 4, 1 if name == "simulated" else 3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact", "simulated"])
def test_gradients_in_the_ladder_match_differences(name, x64):
    def loss(shift, key):
        ladder = {name: leaf.astype(float) + shift for name, leaf in LADDER.items()}
        state = METHODS[name].init(key, FAMILY, np.ones(2), ladder)
        return jnp.mean(jt.run(key, METHODS[name], FAMILY, state, ladder, 9)[1] ** 2)

    both = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))
    (above, _), (below, _), (_, slope) = (both(shift, KEYS) for shift in (1e-5, -1e-5, 0.0))
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (FAMILY, {"ladder": LADDER | {"k": [1.0, 2.0]}}, r"same length.*\['k'\] has shape \(2,\)"),
        (FAMILY, {"ladder": LADDER | {"k": 1.0}}, "same length"),
        (FAMILY, {"ladder": LADDER | {"c": [[0, 0], [1], [1, 2]]}}, "unequal lengths"),
        (FAMILY, {"ladder": LADDER | {"k": [1.0, np.nan, 2.0]}}, "holds NaN"),
        (FAMILY, {"ladder": LADDER | {"k": ["a", "b", "c"]}}, "real numbers"),
        (FAMILY, {"ladder": {}}, "no parameters"),
        (FAMILY, {"ladder": LADDER, "betas": [1.0, 0.5, 0.2]}, "either ladder.*or betas"),
        (FAMILY, {"ladder": LADDER, "beta_min": 0.1}, "either ladder.*or beta_min"),
        (FAMILY, {"betas": [1.0, 0.5]}, "needs ladder="),
        (jnp.sum, {"ladder": LADDER}, "needs a jt.Family"),
        (
            jt.Family(lambda x, rung: rung["k"] * x),
            {"ladder": LADDER},
            "energy must.*one real number",
        ),
        (jt.Family(lambda x, rung: (x[0], x[1])), {"ladder": LADDER}, "energy must.*tuple"),
        (jt.Family(energy, lambda x: "text"), {"ladder": LADDER}, "features must return"),
        (jt.Family(energy, lambda x: np.asarray(x)), {"ladder": LADDER}, "features must take"),
        (
            FAMILY,
            {"ladder": LADDER, "method": jt.infinite_swap(BAOAB, jt.weights.banded())},
            "A band",
        ),
    ],
)
def test_bad_input_is_named(target, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.sample(0, target, np.ones(2), **options)


@pytest.mark.quick
def test_a_rung_may_be_a_tuple_and_keeps_its_types():
    ladder = checked_ladder(([1, 2, 4], [[0.0, 0.0], [1.0, 0.0], [1.0, 2.0]]))
    found, shape = checked_at((2.0, [1, 0]), ladder)
    assert shape == () and [leaf.dtype for leaf in found] == [leaf.dtype for leaf in ladder]
    assert matching_rung(rows_of(found, 0), ladder, 1e-5) == 1
    assert checked_at((2.5, [1, 0]), ladder)[0][0] == 2.5
    assert checked_at(ladder, ladder)[1] == (3,)
