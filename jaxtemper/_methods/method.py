"""What every method shares: the public `init` and `step`, over a batched `_start` and `_step`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtemper._ladders import sorted_ladder
from jaxtemper._random import Stream, Use, raw_keys, wrap
from jaxtemper._state import Info, State, counting
from jaxtemper._targets import Layout, Model, as_position, as_target, each_replica
from jaxtemper.kernels._kernel import Kernel

_VECTORS = ("position", "gradient", "prior_gradient", "momentum")


class Method:
    """A tempering method: an immutable pytree whose step sizes and rates are traced.

    `init` and `step` handle one chain, and compose with `jit`, `vmap`, `grad` and `shard_map`.
    Given a batch of keys, they handle one chain for each, on a leading axis.
    """

    # Whether replicas are kept in rung order, or stay in place.
    _is_ordered: ClassVar[bool] = True
    # Whether there is one replica in a chain, and not one for each rung.
    _is_single: ClassVar[bool] = False

    def init(self, key: Any, target: Any, position: Any, betas: Any) -> State:
        """Start every replica at `position`, or at its own draw if that is a function of a key."""
        keys, is_batch = batch_keys(key)
        example = position(wrap(keys[:, 0])) if callable(position) else position
        model = self._model(target, as_position(example))
        method, ladder = self._on_ladder(model, betas)
        stream = Stream(keys, 0)
        held = starts(model, position, stream, self._num_replicas(len(ladder)))
        held = varying(held, keys, method, model, ladder)
        return shown(model.layout, method._start(stream, model, held, ladder), is_batch)

    def step(
        self, key: Any, target: Any, state: State, betas: Any, index: Any = None
    ) -> tuple[State, Info]:
        """Take one step, and return the new state and an `Info`.

        `index` counts the steps. It sets which pairs are offered a swap, and is mixed into the
        key, so one key serves a whole run. Without it, pass a new key each time; swaps that take
        turns across steps, such as `even_odd`, need it. The cached energies and R_j in `state`
        must belong to this target and ladder; `jt.run` renews them itself.
        """
        if index is None and self._takes_turns:
            raise ValueError(
                f"{self!r} offers swaps to the even and the odd pairs in turn, so some rungs "
                "would never swap without a count of the steps. Pass index=, or use jt.run."
            )
        index = 0 if index is None else index
        keys, is_batch = batch_keys(key)
        model = self._model(target, state.position, 1 + is_batch)
        method, ladder = self._on_ladder(model, betas)
        held = hidden(model.layout, state, is_batch, keys, self._num_replicas(len(ladder)))
        held = varying(held, keys, method, model, ladder)
        held, info = method._step(Stream(keys, jnp.asarray(index, jnp.int32)), model, held, ladder)
        return shown(model.layout, held, is_batch), chains_first(info, is_batch)

    @property
    def _kernel(self) -> Kernel:
        """The local move."""
        raise NotImplementedError

    @property
    def _has_labels(self) -> bool:
        """Whether `State.rung` is a draw from the rungs' conditional distribution."""
        return True

    @property
    def _takes_turns(self) -> bool:
        """Whether some pairs of rungs are offered a swap only at some indices."""
        return False

    def _num_replicas(self, size: int) -> int:
        return 1 if self._is_single else size

    def _model(self, target: Any, position: Any, leading: int = 0) -> Model:
        layout = Layout.of(position, self._kernel._is_flat, leading)
        return Model(as_target(target), layout, self._kernel._has_gradient)

    def _on_ladder(self, model: Model, betas: Any) -> tuple["Method", Array]:
        ladder, order = sorted_ladder(betas, model.layout.dtype, allow_zero=model.is_posterior)
        return self._reordered(order), ladder[:, None]

    def _reordered(self, order: Any) -> "Method":
        """The method for the ladder `betas[order]`; it refuses a ladder that it cannot serve."""
        return self

    def _start(
        self, stream: Stream, model: Model, position: Any, betas: Array, rung: Any = None
    ) -> State:
        state = model.evaluate(State(position), position)
        replica = counting(state.energy)
        state = state._replace(rung=replica if rung is None else rung, replica=replica)
        return self._settle(stream, self._kernel._start(stream, state, betas), betas)

    def _settle(self, stream: Stream, state: State, betas: Array) -> State:
        """Bring what the state caches about the ladder up to date."""
        return state

    def _step(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        """One step of a batch of chains. `betas` has shape `(rung, 1)`."""
        raise NotImplementedError


def batch_keys(key: Any) -> tuple[Array, bool]:
    """Raw keys `(2, chains)`, and whether the user gave a batch."""
    raw = raw_keys(key)
    if raw.ndim > 2:
        raise ValueError(f"Give one key or a vector of keys, not an array of {raw.shape[:-1]}.")
    return raw.reshape(-1, 2).T, raw.ndim == 2


def starts(model: Model, position: Any, stream: Stream, size: int) -> Any:
    """The held form of `size` replicas in each chain."""

    def start(key: Array) -> Any:
        value = position(wrap(key)) if callable(position) else position
        return model.layout.adopt(value, "initial_position")

    return each_replica(start)(stream.keys(Use.START, size))


def varying(held: Any, *inputs: Any) -> Any:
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


def chains_first(tree: Any, is_batch: bool) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0) if is_batch else x[..., 0], tree)


def shown(layout: Layout, state: State, is_batch: bool) -> State:
    """A state in the users' form."""
    fields = {
        name: layout.unpack(value) if name in _VECTORS and value is not None else value
        for name, value in state._asdict().items()
    }
    return chains_first(jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), State(**fields)), is_batch)


def hidden(layout: Layout, state: State, is_batch: bool, keys: Array, size: int) -> State:
    """The inverse of `shown`."""
    expected = (keys.shape[1], size) if is_batch else (size,)
    if state.energy.shape != expected:
        raise ValueError(
            f"The keys and the ladder call for a state with energies of shape {expected}, but "
            f"they have shape {state.energy.shape}. Use init with as many keys and rungs."
        )
    state = jax.tree.map(
        lambda x: jnp.moveaxis(x if is_batch else x[None], (0, 1), (-1, -2)), state
    )
    vectors = {name: getattr(state, name) for name in _VECTORS}
    trailing = state.energy.shape
    return state._replace(
        **{name: layout.pack(v, trailing) for name, v in vectors.items() if v is not None}
    )
