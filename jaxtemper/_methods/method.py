"""What every method shares: the public `init` and `step`, over a batched `_start` and `_step`."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtemper._ladders.betas import sorted_betas
from jaxtemper._methods.forms import batch_keys, chains_first, held_form, user_form, varying
from jaxtemper._targets import Info, Layout, Model, State, as_position, as_target
from jaxtemper._xla import Purpose, Stream, row_indices, standard_promotion, wrap_key
from jaxtemper.kernels._kernel import Kernel


class Method:
    """A tempering method: an immutable pytree whose step sizes and rates are traced.

    `init` and `step` handle one chain, and compose with `jit`, `vmap`, `grad` and `shard_map`.
    Given a batch of keys, they handle one chain for each, on a leading axis.
    """

    # Whether replicas are kept in rung order, or stay in place.
    _is_ordered: ClassVar[bool] = True
    # Whether there is one replica in a chain, and not one for each rung.
    _is_single: ClassVar[bool] = False

    @standard_promotion
    def init(self, key: Any, target: Any, position: Any, betas: Any) -> State:
        """Start every replica at `position`, or at its own draw if that is a function of a key."""
        keys, is_batch = batch_keys(key)
        example = position(wrap_key(keys[:, 0])) if callable(position) else position
        model = self._model(target, as_position(example))
        method, betas = self._on_ladder(model, betas)
        stream = Stream(keys, 0)
        held = model.starts(position, stream.keys(Purpose.START, self._num_replicas(len(betas))))
        held = varying(held, keys, method, model, betas)
        return user_form(model.layout, method._start(stream, model, held, betas), is_batch)

    @standard_promotion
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
        method, model, held, betas = self._enter(keys, is_batch, target, state, betas)
        held, info = method._step(Stream(keys, jnp.asarray(index, jnp.int32)), model, held, betas)
        return user_form(model.layout, held, is_batch), chains_first(info, is_batch)

    @property
    def _kernel(self) -> Kernel:
        """The local move."""
        raise NotImplementedError

    @property
    def _has_labels(self) -> bool:
        """Whether `State.rung` is a draw from the rungs' conditional distribution."""
        return True

    @property
    def _can_hold(self) -> bool:
        """Whether each replica may hold one rung during a move, as a mobility needs."""
        return True

    def _labels(self, stream: Stream, state: State, betas: Array) -> Array:
        """For each replica, a rung that is drawn given the positions."""
        return state.rung

    @property
    def _takes_turns(self) -> bool:
        """Whether some pairs of rungs are offered a swap only at some indices."""
        return False

    def _num_replicas(self, size: int) -> int:
        return 1 if self._is_single else size

    def _evaluations(self, model: Model, replicas: int) -> int:
        """Of the target in one step of a chain, besides those that its `Info` reports."""
        return replicas * int(self._kernel._evaluations) + model.can_draw

    def _model(self, target: Any, position: Any, leading: int = 0) -> Model:
        layout = Layout.of(position, self._kernel._is_flat, leading, self._kernel._is_users)
        return Model(as_target(target), layout, self._kernel._has_gradient)

    def _enter(self, keys: Array, is_batch: bool, target: Any, state: State, betas: Any) -> Any:
        """The method, model, state and ladder in the forms that `_step` takes."""
        model = self._model(target, state.position, 1 + is_batch)
        method, betas = self._on_ladder(model, betas)
        held = held_form(model.layout, state, is_batch, keys, self._num_replicas(len(betas)))
        return method, model, varying(held, keys, method, model, betas), betas

    def _on_ladder(self, model: Model, betas: Any) -> tuple["Method", Array]:
        self._kernel._require_settings()
        betas, order = sorted_betas(betas, model.layout.dtype, allow_zero=model.is_posterior)
        return self._reordered(order), betas[:, None]

    def _reordered(self, order: Any) -> "Method":
        """The method for the ladder `betas[order]`; it refuses a ladder that it cannot serve."""
        return self

    def _start(self, stream: Stream, model: Model, position: Any, betas: Array) -> State:
        state = model.evaluate(State(position), position)
        replica = row_indices(state.energy)
        return self._prepare(stream, state._replace(rung=replica, replica=replica), betas)

    def _prepare(self, stream: Stream, state: State, betas: Array) -> State:
        """Add what the method carries beside the energies and the rungs."""
        return self._settle(stream, self._kernel._start(stream, state, betas), betas)

    def _settle(self, stream: Stream, state: State, betas: Array) -> State:
        """Bring what the state caches about the ladder up to date."""
        return state

    def _step(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        """One step of a batch of chains. `betas` has shape `(rung, 1)`."""
        raise NotImplementedError
