"""What a trace shows of indices and integer sums, against what the function does in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtemper._backend import narrow_sums, stray_indices

pytestmark = pytest.mark.quick
READS = [
    lambda x, i: x[i].sum(),
    lambda x, i: x[1, i],
    lambda x, i: x[:, i].sum(),
    lambda x, i: x[0][np.int64(i)],
    lambda x, i: x[i : i + 1].sum(),
]


@pytest.mark.parametrize("read", READS)
def test_an_index_is_stray_just_where_numpy_refuses_it(read):
    x = np.ones((2, 3), np.float32)
    for index in range(-5, 5):
        program = jax.make_jaxpr(jax.grad(jax.jit(lambda x, index=index: read(x, index))))(x)
        said = "".join(stray_indices(program))
        try:
            read(x, index)
        except IndexError:
            assert f"the index {index} " in said
        else:
            assert not said


def test_a_padded_list_of_neighbours_is_no_slip():
    program = jax.make_jaxpr(lambda x: x[np.array([0, 3])] @ np.array([1, 0]))(np.ones(3))
    assert not list(stray_indices(program))


@pytest.mark.parametrize("size", [127, 128])
@pytest.mark.parametrize(
    "total", [lambda s: s @ s, lambda s: jnp.sum(s * s), lambda s: s.astype(int) @ s]
)
def test_a_sum_is_narrow_just_where_aligned_spins_overflow_it(total, size):
    spins = jnp.ones(size, jnp.int8)
    assert bool(list(narrow_sums(jax.make_jaxpr(total)(spins)))) == (int(total(spins)) != size)
