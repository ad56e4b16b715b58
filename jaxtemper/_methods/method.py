"""What every method shares: the public `init` and `step`, over a batched `_start` and `_step`."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._ladders.betas import sorted_betas
from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._methods.forms import batch_keys, chains_first, held_form, user_form, varying
from jaxtemper._targets import (
    Family,
    FamilyModel,
    Info,
    Layout,
    Model,
    State,
    as_position,
    as_target,
    ladder_for,
)
from jaxtemper._xla import Purpose, Stream, place, row_indices, standard_promotion, wrap_key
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
    def init(
        self, key: Any, target: Any, position: Any, betas: Any = None, *, ladder: Any = None
    ) -> State:
        """Start every replica at `position`, or at its own draw if that is a function of a key.

        A `Family` takes `ladder` in place of `betas`, here and in `step`.
        """
        keys, is_batch = batch_keys(key)
        example = position(wrap_key(keys[:, 0])) if callable(position) else position
        method, model, betas = self._on_ladder(target, as_position(example), 0, betas, ladder)
        stream = Stream(keys, 0)
        held = model.starts(position, stream.keys(Purpose.START, self._num_replicas(len(betas))))
        held = varying(held, keys, method, model, betas)
        return user_form(model.layout, method._start(stream, model, held, betas), is_batch)

    @standard_promotion
    def step(
        self,
        key: Any,
        target: Any,
        state: State,
        betas: Any = None,
        index: Any = None,
        *,
        ladder: Any = None,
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
        method, model, held, betas = self._enter(keys, is_batch, target, state, betas, ladder)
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

    def _holders(self, stream: Stream, state: State, betas: Array) -> Array:
        """For each rung, a replica that is a draw from it."""
        return place(row_indices(state.rung), state.rung)

    @property
    def _takes_turns(self) -> bool:
        """Whether some pairs of rungs are offered a swap only at some indices."""
        return False

    def _num_replicas(self, size: int) -> int:
        return 1 if self._is_single else size

    def _draws_in_order(self, model: Model) -> bool:
        """Whether a run's draws are put in rung order. A family's estimators are simpler so."""
        return self._is_ordered or (model.is_family and not self._is_single)

    def _evaluations(self, model: Model, replicas: int) -> int:
        """Of the target in one step of a chain, besides those that its `Info` reports."""
        return replicas * int(self._kernel._evaluations) + model.can_draw

    def _model(self, target: Any, position: Any, leading: int = 0, ladder: Any = None) -> Model:
        layout = Layout.of(position, self._kernel._is_flat, leading, self._kernel._is_users)
        if isinstance(target, Family):
            return FamilyModel(target, layout, self._kernel._has_gradient, ladder=ladder)
        return Model(as_target(target), layout, self._kernel._has_gradient)

    def _enter(self, keys: Array, is_batch: bool, target: Any, state: State, *ladders: Any) -> Any:
        """The method, model, state and ladder in the forms that `_step` takes."""
        method, model, betas = self._on_ladder(target, state.position, 1 + is_batch, *ladders)
        held = held_form(model.layout, state, is_batch, keys, self._num_replicas(len(betas)))
        return method, model, varying(held, keys, method, model, betas), betas

    def _on_ladder(
        self, target: Any, position: Any, leading: int, betas: Any, ladder: Any
    ) -> tuple["Method", Model, Array]:
        self._kernel._require_settings()
        if isinstance(target, Family) and ladder is None:  # It may be passed by position.
            betas, ladder = None, betas
        ladder = ladder_for(target, ladder, ["betas"] * (betas is not None))
        model = self._model(target, position, leading, ladder)
        if ladder is not None:
            size = num_rungs(ladder)
            return self._for_family(size), model, jnp.ones((size, 1), model.layout.dtype)
        if betas is None:
            raise TypeError("Pass betas, the ladder of inverse temperatures.")
        betas, order = sorted_betas(betas, model.layout.dtype, allow_zero=model.is_posterior)
        return self._reordered(order), model, betas[:, None]

    def _reordered(self, order: Any) -> "Method":
        """The method for the ladder `betas[order]`; it refuses a ladder that it cannot serve."""
        return self

    def _for_family(self, size: int) -> "Method":
        """The method for so many rungs of a family."""
        return self._reordered(np.arange(size))

    def _start(self, stream: Stream, model: Model, position: Any, betas: Array) -> State:
        state = model.evaluate(State(position), position)
        replica = row_indices(state.energy)
        return self._prepare(stream, model, state._replace(rung=replica, replica=replica), betas)

    def _prepare(self, stream: Stream, model: Model, state: State, betas: Array) -> State:
        """Add what the method carries beside the energies and the rungs."""
        return self._settle(stream, model, self._kernel._start(stream, state, betas), betas)

    def _settle(self, stream: Stream, model: Model, state: State, betas: Array) -> State:
        """Bring what the state caches about the ladder up to date."""
        return state

    def _step(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        """One step of a batch of chains. `betas` has shape `(rung, 1)`."""
        raise NotImplementedError
