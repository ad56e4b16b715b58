"""A trial of another library's sampler on a distribution that can be drawn from exactly."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._targets import Layout, Model, State
from jaxtemper._xla import Function, Stream, host_driven

_STEP_SIZES = np.geomspace(0.05, 1.6, 4)
_NUM_STEPS = 8
_MOST_SHIFT = 5.5  # In standard errors.


def require_exact(kernel: Any, dimension: int) -> None:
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
def _shift(structure: Any, leaves: tuple[Any, ...], dimension: int, is_x64: bool) -> float:
    """The largest change in a moment of exact draws after a few steps, in standard errors."""
    kernel = jax.tree.unflatten(structure, leaves)
    kernel = dataclasses.replace(kernel, step_size=_STEP_SIZES / dimension**0.25)
    count, random = int(np.clip(2**14 // dimension, 64, 4096)), np.random.default_rng(0)
    before = random.gumbel(1, 1, (dimension, len(_STEP_SIZES), count))
    keys = random.integers(2**32, size=(2, count), dtype=np.uint32)

    @jax.jit
    def run(position: Array, keys: Array) -> Array:
        model = Model(Function.of(_potential), Layout.of(position[:, 0, 0], True), True)
        betas = jnp.ones((len(_STEP_SIZES), 1), position.dtype)

        def step(index: Array, state: State) -> State:
            return kernel._step(Stream(keys, index), model, state, betas)[0]

        return lax.fori_loop(0, _NUM_STEPS, step, model.evaluate(State(None), position)).position

    with jax.enable_x64(is_x64):
        after = np.asarray(run(before, keys), np.float64)
    old, new = np.tanh((before - 1.4) / 2), np.tanh((after - 1.4) / 2)
    change = np.stack([new - old, new**2 - old**2]).mean(axis=1)
    return float(np.max(np.abs(change.sum(-1)) / np.sqrt((change**2).sum(-1) + 1e-9)))
