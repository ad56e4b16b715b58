"""A trial of another library's sampler on a distribution that can be drawn from exactly."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxtemper._backend import Function, Stream, host_driven
from jaxtemper._targets import Path, Space, State
from jaxtemper.kernels._kernel import Kernel

_STEP_SIZES = np.array([0.2, 0.8, 1.3, 2.0])
_NUM_STEPS = 48
_MOST_SHIFT = 5.5  # In standard errors.


def require_exact(kernel: Kernel, dimension: int) -> None:
    """Refuse a kernel, with no step size or scale set, that does not keep a known distribution."""
    leaves, structure = jax.tree.flatten(kernel)
    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    if all(isinstance(leaf, int | float) for leaf in leaves):
        # A new thread is outside whatever transformation is being traced.
        with ThreadPoolExecutor(1) as thread:
            shift = thread.submit(_shift, structure, tuple(leaves), dimension, is_x64).result()
        if not shift < _MOST_SHIFT:
            raise TypeError(
                f"This sampler does not keep its target: it moved a known distribution by "
                f"{shift:.0f} standard errors. It may take a likelihood in place of a density, or "
                "lack an accept step. Use another, such as blackjax.nuts."
            )


def _potential(x: Array) -> Array:
    """Skewed and off centre, so that no Gaussian reference or symmetry hides a fault."""
    return jnp.sum(x - 1 + jnp.exp(1 - x))


@functools.lru_cache(maxsize=64)
@host_driven
def _shift(structure: PyTreeDef, leaves: tuple[object, ...], dimension: int, is_x64: bool) -> float:
    """The largest error in a moment of chains that start from exact draws, in standard errors."""
    kernel = jax.tree.unflatten(structure, leaves)
    kernel = dataclasses.replace(kernel, step_size=_STEP_SIZES / dimension**0.25)
    count, random = int(np.clip(2**13 // dimension, 64, 2048)), np.random.default_rng(0)
    start = random.gumbel(1, 1, (dimension, len(_STEP_SIZES), count))
    keys = random.integers(2**32, size=(2, count), dtype=np.uint32)

    @jax.jit
    def run(position: Array, keys: Array) -> Array:
        path = Path(Function.of(_potential), Space.of(position[:, 0, 0], True), True)
        betas = jnp.ones((len(_STEP_SIZES), 1), position.dtype)

        def step(state: State, index: Array) -> tuple[State, Array]:
            state = kernel._step(Stream(keys, index), path, state, betas)[0]
            uniform = jnp.exp(-jnp.exp(1 - state.position))  # The distribution function.
            return state, jnp.stack([uniform - 1 / 2, (uniform - 1 / 2) ** 2 - 1 / 12]).mean(1)

        return lax.scan(step, path.evaluate(State(None), position), jnp.arange(_NUM_STEPS))[1]

    with jax.enable_x64(is_x64):
        errors = np.asarray(run(start, keys), np.float64).mean(0)
    return float(np.max(np.abs(errors.sum(-1)) / np.sqrt((errors**2).sum(-1))))
