"""The forms written for XLA's sake, each against the obvious form."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxtemper._backend import angle_of, cost_of, in_pieces
from jaxtemper._backend.fusion import blend, materialize, reduce_axis, sum_rows
from jaxtemper._backend.indexing import take
from jaxtemper._backend.lanes import lanes
from jaxtemper._backend.streams import Purpose, Stream, indices, threefry, wrap_key

pytestmark = pytest.mark.quick
MATRIX = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32)


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvp(lambda primals, tangents: (steep(*primals), 3 * steep(*primals) * tangents[0]))

FUNCTIONS = {
    "products": lambda x: x @ MATRIX @ x + jnp.linalg.norm(x) + jnp.outer(x, x).T[1:, ::2].max(),
    "indexing": lambda x: x[np.array([4, 0, 4])].sum() * x[jnp.argmax(x)] + x.at[2].set(1.0).prod(),
    "shapes": lambda x: (
        (jnp.pad(x.reshape(2, 3), 1) * jnp.arange(5)).sum((0, 1)) * jnp.roll(x, 2)[0]
    ),
    "stacks": lambda x: (
        jnp.cumsum(jnp.stack(jnp.split(x, 3), 1)[::-1], 1)[0, 2] + jnp.tile(x, 9).sum()
    ),
    "custom": lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x[0]) * steep(x[1]) + jnp.sort(x)[1],
    "control": lambda x: (
        lax.scan(lambda c, v: (c * v + 1, None), 1.0, x)[0]
        + lax.cond(x[0] > 0, jnp.sum, jnp.mean, jnp.clip(x, -1, 1))
    ),
    "slices": lambda x: (
        x[0] * x[2:5].sum() + (x.reshape(2, 3)[1:, :2] ** 2).sum() + x[::2] @ x[1::2]
    ),
    "constant": lambda x: jnp.float32(2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_is_vmap_with_the_batch_last(name):
    fn = jax.value_and_grad(FUNCTIONS[name])
    x = jax.random.normal(jax.random.key(0), (6, 3, 6))
    expected = jax.jit(jax.vmap(jax.vmap(fn, -1, -1), -1, -1))(x)
    chex.assert_trees_all_close(jax.jit(lanes(fn))(x), expected, rtol=2e-5, atol=2e-5)


def flip_at_random(key, x):
    first, second = jax.random.split(key)
    site = jax.random.randint(first, (), -8, 8)  # Some lie beyond the array.
    return x.at[site].set(jax.random.normal(second)).at[site - 1].multiply(-2).at[-site].add(x[0])


def sweep_past_the_end(key, x):
    noise = jax.random.logistic(key, (2, 3))

    def drawn(site, x):
        field = jnp.asarray(MATRIX)[site % 6] @ x.ravel() / 9
        return x.at[site // 3, site % 3].set(noise[site % 2, 1] + field)

    return lax.fori_loop(0, 8, drawn, x.reshape(2, 3)).ravel()


def carried_late(key, x):
    """The state of this loop takes three rounds to depend on `x` throughout."""

    def step(state, row):
        return (state[0] + 1, row[0] * row[1], state[1], state[2]), (state[0], state[3])

    start, noise = (0, 1.0, 2.0, 3.0), jax.random.uniform(key, x.shape)
    _, (count, late) = lax.scan(step, start, (jnp.roll(x, 1) + noise, MATRIX[0]), reverse=True)
    return late * count


@pytest.mark.parametrize("move", [flip_at_random, sweep_past_the_end, carried_late])
def test_lanes_gives_a_move_the_random_numbers_of_vmap(move):
    random, fn = np.random.default_rng(0), lambda key, x: move(wrap_key(key), x)
    given = random.integers(0, 2**32, (2, 40), np.uint32), random.random((6, 40), np.float32)
    fast = jax.jit(lanes(fn, 1)).trace(*given)
    assert not re.search("random_bits|random_split|scatter", str(fast.jaxpr))
    expected = jax.jit(jax.vmap(fn, -1, -1))(*given)
    np.testing.assert_allclose(fast.lower().compile()(*given), expected, rtol=1e-5, atol=1e-5)


def test_lanes_keeps_a_custom_derivative():
    x = jnp.linspace(0, 1, 6).reshape(2, 3)
    np.testing.assert_allclose(
        jax.grad(lambda x: lanes(steep)(x).sum())(x), 3 * np.sin(x), atol=1e-6
    )


def test_materialize_is_the_identity_under_transformations():
    x = jnp.arange(6.0).reshape(2, 3)
    chex.assert_trees_all_equal(jax.jit(jax.vmap(materialize))((x, x > 2)), (x, x > 2))
    np.testing.assert_array_equal(jax.grad(lambda x: (materialize(x) ** 2).sum())(x), 2 * x)


@pytest.mark.parametrize("length", [1, 5, 40])
def test_reduce_axis_is_a_reduction(length):
    x = np.random.default_rng(length).normal(size=(2, length, 3)).astype(np.float32)
    np.testing.assert_allclose(reduce_axis(jnp.asarray(x), axis=1), x.sum(1), atol=1e-5)
    np.testing.assert_array_equal(reduce_axis(jnp.asarray(x), lax.max, 1), x.max(1))


def test_take_is_take_along_axis():
    random = np.random.default_rng(0)
    x, index = random.integers(99, size=(2, 3, 5, 4)), random.integers(5, size=(7, 4))
    expected = np.take_along_axis(x, index[None, None], -2)
    np.testing.assert_array_equal(take(jnp.asarray(x), jnp.asarray(index)), expected)


def test_the_cipher_is_that_of_jax():
    key, counter = np.array([5, 2**31 + 7], np.uint32), np.arange(10, dtype=np.uint32) * 400_000_007
    ours = threefry(key[:1], key[1:], counter[:5], counter[5:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter))


@pytest.mark.parametrize("is_double", [False, True])
def test_normals_are_normal_and_independent(is_double):
    with jax.enable_x64(is_double):
        keys, like = (
            jax.random.bits(jax.random.key(1), (2, 50_000), "uint32"),
            jnp.zeros((5, 1, 50_000)),
        )

        @jax.jit
        def draw():
            first, second = Stream(keys, 3), Stream(keys, 4)
            streams = [(first, 0), (first, 1), (second, 0), (first.again(), 0)]
            rows = [stream.normal(Purpose.NOISE, like, repeat)[:, 0] for stream, repeat in streams]
            uniform = first.uniform(Purpose.ACCEPT, indices(2), like.dtype)
            return jnp.concatenate([*rows, jax.scipy.special.ndtri(uniform)])

        rows = np.asarray(draw(), np.float64)
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(np.sum(abs(rows) > 3.5), rows.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(len(rows))).max() < 4.5 / np.sqrt(50_000)


@pytest.mark.parametrize("most", [4, 16, 1000])
def test_pieces_give_what_the_whole_does(most):
    x = np.random.default_rng(0).normal(size=(3, 5, 11)).astype(np.float32)
    found = in_pieces(lambda x: (x.sum(0), 2 * x), most)(x)
    chex.assert_trees_all_close(found, (x.sum(0), 2 * x), atol=1e-6)


def test_a_cost_tells_the_work_on_the_position_from_that_on_the_data():
    def energy(data, x):
        return jax.jit(lambda data, x: jnp.sum(jnp.log(data) * x[0]))(data, x)

    cost = cost_of(jax.make_jaxpr(energy)(np.ones(500), np.ones(3)), [False, True])
    assert (cost.fixed, cost.largest) == (500, 500) and 1000 <= cost.operations < 1010


@pytest.mark.parametrize("length", [5, 434, 1024, 10**6])
def test_sum_rows_keeps_the_precision_of_a_sum(length):
    values = np.random.default_rng(0).normal(3, 1, (length, 2)).astype(np.float32)
    values[length // 2, 1] = -np.inf
    np.testing.assert_allclose(jax.jit(sum_rows)(values), values.sum(0, np.float64), rtol=2e-6)


@pytest.mark.parametrize(("size", "reach"), [(2, 3), (9, 1), (9, 3)])
def test_a_near_take_is_a_plain_one(size, reach):
    random = np.random.default_rng(0)
    values, shifts = random.normal(size=(8, size, 5)), random.integers(-reach, reach + 1, (size, 5))
    index = np.clip(np.arange(size)[:, None] + shifts, 0, size - 1)
    expected = np.take_along_axis(values, index[None], axis=1)
    np.testing.assert_allclose(take(jnp.asarray(values), jnp.asarray(index), reach), expected, 1e-6)


def test_blend_is_where():
    mask, new = jnp.array([True, False, True]), jnp.array([[1.0, jnp.nan, -jnp.inf], [-0.0, 2, 3]])
    old = jnp.array([[jnp.nan, 4.0, 5.0], [6.0, -7.0, jnp.inf]])
    for transform in (lambda f: f, lambda f: jax.jacrev(f, (1, 2))):
        found, expected = (transform(f)(mask, new, old) for f in (blend, jnp.where))
        np.testing.assert_array_equal(found, expected)


def test_angle_of_is_arctan2():
    angle = np.linspace(1e-4, np.pi - 1e-4, 999)
    point = jnp.asarray(0.02 * np.stack([np.sin(angle), np.cos(angle)], 1), jnp.float32)
    np.testing.assert_allclose(angle_of(*point.T), angle, atol=5e-7)
    for derivative in (jax.grad, jax.hessian):
        found, expected = (
            jax.vmap(derivative(lambda x, fn=fn: fn(*x) ** 2))(point)
            for fn in (angle_of, jnp.arctan2)
        )
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
