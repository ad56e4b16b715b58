"""The pure layer's loop."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import PyTree, Stream, standard_promotion
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Ladder, State, UserTarget
from jaxtemper._tempering.forms import batch_keys, chains_first, user_form
from jaxtemper._tempering.method import Method


@standard_promotion
def run(
    key: Array,
    method: Method,
    target: UserTarget,
    state: State,
    betas: ArrayLike | Sequence[float] | None = None,
    num_steps: int | None = None,
    *,
    ladder: Ladder = None,
    observe: Callable[[State, Info], PyTree] | None = None,
) -> tuple[State, PyTree]:
    """Scan `method.step`, and return the last state and what was observed after each step.

    It composes with `jit`, `vmap`, `grad` and `shard_map`. Under `grad` its memory grows as the
    square root of `num_steps`. It tunes nothing and warns of nothing: read the `Info`.

    Args:
        key: One key, or one for each chain of a batched state. A batch is faster than `vmap`,
            and gives the same chains.
        method: The method.
        target: A potential, a `Posterior` or a `Family`.
        state: From `method.init`. What it caches is renewed first, so the target, the ladder
            and the position may all have changed.
        betas: The ladder.
        num_steps: A static count. It is required.
        ladder: A family's rungs, in place of `betas`.
        observe: `(state, info) -> pytree` for one chain; by default the position. The results
            are stacked on a leading axis of steps, after that of the chains.

    >>> method, betas = jt.infinite_swap(jt.integrators.baoab(0.1)), jnp.array([1.0, 0.5, 0.25])
    >>> potential, keys = lambda x: 0.5 * jnp.sum(x**2), jax.random.split(jax.random.key(0), 8)
    >>> state = method.init(keys, potential, jnp.zeros(2), betas)
    >>> state, positions = jt.run(keys, method, potential, state, betas, 100)
    >>> positions.shape  # chain, step, replica, coordinate
    (8, 100, 3, 2)
    """
    checks.instance("method", method, Method, "jt.replica_exchange()")
    checks.instance("state", state, State, "method.init(key, target, position, betas)")
    num_steps = checks.count("num_steps", num_steps)
    look = observe or (lambda state, _: state.position)
    keys, is_batch = batch_keys(key)
    method, path, held, betas = method._enter(keys, is_batch, target, state, betas, ladder)
    held = method._settle(Stream(keys, 0), path, path.evaluate(held, held.position), betas)

    def step(held: State, index: Array) -> tuple[State, Any]:
        held, info = method._step(Stream(keys, index), path, held, betas)
        seen = user_form(path.space, held, is_batch), chains_first(info, is_batch)
        return held, (jax.vmap(look) if is_batch else look)(*seen)

    held, trace = _scan_in_segments(step, held, num_steps)
    if is_batch:
        trace = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1), trace)
    return user_form(path.space, held, is_batch), trace


def _scan_in_segments(step: Callable[..., PyTree], carry: State, length: int) -> tuple[Any, Any]:
    """`lax.scan` over `range(length)`, which keeps only √length carries for the backward pass."""
    # Recomputing a step is also faster than storing all its intermediate arrays.
    step = jax.checkpoint(step, prevent_cse=False)
    root = math.isqrt(length)
    # A divisor spares the compiler a second copy of the step, for the remainder.
    inner = next((n for n in range(root, root // 3, -1) if length % n == 0), root)
    whole = length - length % inner
    index = jnp.arange(length, dtype=jnp.int32)
    segment = jax.checkpoint(lambda carry, steps: lax.scan(step, carry, steps), prevent_cse=False)
    carry, trace = lax.scan(segment, carry, index[:whole].reshape(-1, inner))
    trace = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), trace)
    if whole < length:
        carry, rest = lax.scan(step, carry, index[whole:])
        trace = jax.tree.map(lambda *parts: jnp.concatenate(parts), trace, rest)
    return carry, trace
