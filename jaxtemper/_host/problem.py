"""A checked target, start and key."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtemper import _checks
from jaxtemper._fingerprint import fingerprint
from jaxtemper._methods.method import Method
from jaxtemper._parts import Function
from jaxtemper._random import raw_keys, threefry, wrap
from jaxtemper._result.stored import column_numbers, observe
from jaxtemper._state import State
from jaxtemper._targets import Model, as_position

_CHAIN, _START, CHECK = 1, 2, 3  # What a key derived from the user's is for.


@dataclasses.dataclass(frozen=True)
class Problem:
    key: np.ndarray
    model: Model
    initial_position: Any
    observables: dict[str, Function] | None
    columns: dict[str, Any] | None  # Where each observable's values go in one vector.
    kept: Any  # The shapes of what is kept of a replica in each draw.
    mark: str  # The fingerprint of the user's functions.
    kernel: Any = None  # The local move, where it is the user's own.

    @classmethod
    def of(cls, key: Any, target: Any, start: Any, method: Method, observables: Any) -> "Problem":
        raw = np.asarray(raw_keys(key))
        if raw.shape != (2,):
            raise ValueError("Pass one key. Each chain's own key is derived from it.")
        if start is None:
            raise ValueError(
                "initial_position is None. If it is posterior.sample_prior, this posterior cannot "
                "draw from its prior: pass one configuration (for a NumPyro model, a dict of its "
                "latent sites, unconstrained; zeros will do)."
            )
        example = as_position(start(wrap(raw)) if callable(start) else start)
        model = method._model(target, example)
        if observables is not None:
            is_named = isinstance(observables, Mapping) and all(
                isinstance(n, str) for n in observables
            )
            if not is_named:
                raise TypeError(
                    f"observables must be a dict {{name: function}}, not {observables!r}."
                )
            for name, fn in observables.items():
                _checks.function(f"Observable {name!r}", fn, "of one configuration")
            observables = {name: Function.of(observables[name]) for name in sorted(observables)}
        mark, (shown, values, _) = fingerprint(
            _user_calls, model, method, observables, example, raw
        )
        columns = None if observables is None else column_numbers(values)
        kept = shown if observables is None else values
        start = start if callable(start) else example
        kernel = None if model.layout.is_flat else method._kernel
        return cls(raw, model, start, observables, columns, kept, mark, kernel)

    @property
    def bytes_per_replica(self) -> int:
        """The size of one replica in one draw."""
        leaves, size = jax.tree.leaves(self.kept), self.model.layout.dtype.itemsize
        if self.observables is not None:
            return size + 2 + size * sum(leaf.size for leaf in leaves)
        return size + 2 + sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def keys(self, purpose: Any, index: np.ndarray) -> np.ndarray:
        """Raw keys `(2, ...)` that depend only on the user's key, the purpose and the index."""
        high = np.full(index.shape, purpose, np.uint32)
        return np.stack(threefry(self.key[:1], self.key[1:], high, index.astype(np.uint32)))

    def chain_keys(self, num_chains: int) -> np.ndarray:
        return self.keys(_CHAIN, np.arange(num_chains))

    def starts(self, size: int, num_chains: int, attempt: int = 0) -> Any:
        """The held form of `size` replicas in each chain, ending in `(replica, chain)`."""
        layout = self.model.layout
        if not callable(self.initial_position):
            held = layout.pack(jax.tree.map(np.asarray, self.initial_position), xp=np)
            return jax.tree.map(
                lambda x: np.broadcast_to(x[..., None, None], (*x.shape, size, num_chains)), held
            )
        purpose = _START + 16 * (attempt + 128 * np.arange(size))
        keys = np.stack([self.keys(p, np.arange(num_chains)) for p in purpose], 1)

        def start(key: Any) -> Any:
            return layout.adopt(self.initial_position(wrap(key)), "initial_position")

        held = jax.vmap(start, 1, -1)(keys.reshape(2, -1))
        return jax.tree.map(lambda x: np.asarray(x).reshape(*x.shape[:-1], size, num_chains), held)


def _user_calls(model: Model, method: Method, observables: Any, example: Any, key: Any) -> Any:
    """Call each of the user's functions once. Any that is malformed raises its error here."""
    held = model.layout.adopt(example, "initial_position")
    others = [model.energy(held), method._kernel._user_calls(model, held, key)]
    if model.is_posterior:
        others.append(model.prior_energy(held))
    if model.can_draw:
        others.append(model.layout.adopt(model.target.sample_prior(wrap(key)), "sample_prior"))
    shown = model.shown(held)
    values = {n: observe(f"Observable {n!r}", fn, shown) for n, fn in (observables or {}).items()}
    return shown, values, others


def check_start(state: State) -> np.ndarray:
    """Refuse a start that is not a number; return which replicas have no probability."""
    is_outside = state.energy == np.inf
    energies = [state.energy] + ([] if state.prior_energy is None else [state.prior_energy])
    if not all(np.all(energy > -np.inf) for energy in energies):
        raise ValueError(
            "The energy at the initial position is NaN or -inf, as when two atoms share a spot or "
            "a log has a negative argument. Start where the target is finite."
        )
    for gradient in (state.gradient, state.prior_gradient):
        if gradient is not None and not np.all(np.isfinite(gradient).all(axis=0) | is_outside):
            raise ValueError(
                "The gradient at the initial position is NaN or infinite, as that of a norm or a "
                "square root is at zero. Move the start a little, or use jt.kernels.random_walk()."
            )
    return is_outside


def check_precision(state: State, betas: np.ndarray, scale: Any) -> list[str]:
    """Warn where rounding is no longer small beside the differences that matter."""
    blur = betas[0] * float(np.spacing(np.abs(state.energy.min())))
    if state.prior_energy is not None:
        blur = max(blur, float(np.spacing(np.median(np.abs(state.prior_energy[0])))))
    remedy = 'or call jax.config.update("jax_enable_x64", True) and start from float64.'
    notes = []
    if blur > 0.02:
        notes.append(
            f"The energies are so large that {state.energy.dtype} rounds βV by {blur:.1g}, which "
            f"distorts the distribution. Subtract a constant from the potential, {remedy}"
        )
    if scale is None and state.gradient is None:
        return notes
    coldest = state.position[:, 0]
    width = np.inf if scale is None else scale[0]
    if coldest.shape[-1] >= 16:
        # Rounding can also spoil the tuned scale, and an integrator has none.
        width = np.minimum(width, coldest.std(axis=-1, dtype=np.float64))
    if np.any((np.median(np.spacing(np.abs(coldest)), -1) > 0.2 * width) & coldest.any(axis=-1)):
        notes.append(
            f"A coordinate varies by little more than {state.energy.dtype} can resolve at its "
            f"distance from zero. Shift it toward zero, {remedy}"
        )
    return notes
