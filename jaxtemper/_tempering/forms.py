"""The pure layer's door: keys and states, between the users' form and the held one."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtemper._backend import PyTree, raw_keys
from jaxtemper._targets import Position, Space, State

_VECTORS = ("position", "gradient", "prior_gradient", "momentum")


def batch_keys(key: Array) -> tuple[Array, bool]:
    """Raw keys `(2, chains)`, and whether the user gave a batch."""
    raw = raw_keys(key)
    if raw.ndim > 2:
        raise ValueError(f"Give one key or a vector of keys, not an array of {raw.shape[:-1]}.")
    return raw.reshape(-1, 2).T, raw.ndim == 2


def varying(held: Position, *inputs: object) -> PyTree:
    """`held`, typed inside `shard_map` as varying over the mesh axes that any input varies over.

    A loop's carry must keep its type, and chains that share a start differ after one step.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return held
    never = jnp.zeros((), bool)
    for leaf in jax.tree.leaves((held, inputs)):
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.number):
            never = never | jnp.zeros_like(leaf, bool).any()
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), held)


def chains_first(tree: PyTree, is_batch: bool) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0) if is_batch else x[..., 0], tree)


def user_form(space: Space, state: State, is_batch: bool) -> State:
    """A state in the users' form."""
    fields = {
        name: space.unpack(value) if name in _VECTORS and value is not None else value
        for name, value in state._asdict().items()
    }
    return chains_first(jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), State(**fields)), is_batch)


def held_form(space: Space, state: State, is_batch: bool, keys: Array, size: int) -> State:
    """The inverse of `user_form`."""
    expected = (keys.shape[1], size) if is_batch else (size,)
    if state.energy.shape != expected:
        raise ValueError(
            f"The keys and the ladder call for a state with energies of shape {expected}, but "
            f"they have shape {state.energy.shape}. Use init with as many keys and rungs."
        )
    held = jax.tree.map(lambda x: jnp.moveaxis(x if is_batch else x[None], (0, 1), (-1, -2)), state)
    vectors = {name: v for name in _VECTORS if (v := getattr(held, name)) is not None}
    return held._replace(**{name: space.pack(v, held.energy.shape) for name, v in vectors.items()})
