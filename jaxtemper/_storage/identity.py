"""What makes two calls the same run.

Arguments are compared as plain data. A function is compared in two ways. Its traced program
shows any change, but only to a JAX that traces as the first one did. Its values at saved
positions, the witnesses, can be compared anywhere.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtemper._chains import CHECK, RunInputs, RunPlan
from jaxtemper._targets import Model
from jaxtemper._xla import Function, fingerprint, wrap_key

_NUM_WITNESSES = 64


def arguments(inputs: RunInputs, plan: RunPlan) -> dict[str, Any]:
    """Everything but `num_samples` and the functions."""
    layout = inputs.model.layout
    return {
        "key": inputs.key.tolist(),
        "kind of target": "posterior" if inputs.model.is_posterior else "potential",
        "precision": np.dtype(layout.dtype).name,
        "position": _shapes(layout.structure.unflatten([np.empty(s) for s in layout.shapes])),
        "betas": plain(plan.betas),
        "beta_max and beta_min": plain(plan.ends),
        "num_temperatures": plan.num_temperatures,
        "method": plain(plan.method),
        "num_chains": plan.num_chains,
        "num_warmup": plan.num_warmup,
        "thin": plan.thin,
        "observables": None if inputs.observables is None else _shapes(inputs.kept),
    }


def _shapes(tree: Any) -> dict[str, list[int]]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(p, simple=True, separator="."): list(x.shape) for p, x in leaves}


def plain(value: Any) -> Any:
    """A setting as data for JSON. Defaults are left out, so that a part may gain fields."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Function):
        # Only a BlackJAX algorithm is told apart by no value of its own.
        return getattr(getattr(value.original, "differentiable", None), "__module__", "function")
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: found
            for field in dataclasses.fields(value)
            if (found := plain(getattr(value, field.name))) != plain(field.default)
        }
        return {getattr(value, "_name", type(value).__name__): fields}
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return plain(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size > 256:
            return hashlib.sha256(array.astype(np.float32).tobytes()).hexdigest()
        return plain(array.tolist())
    if isinstance(value, float):
        # Two machines may round the last digits of a computed setting differently.
        return float(f"{value:.12g}") if np.isfinite(value) else repr(value)
    return value if isinstance(value, int) else getattr(value, "__name__", type(value).__name__)


def held_position(inputs: RunInputs, leaves: list[np.ndarray]) -> Any:
    """Positions from their saved leaves."""
    layout = inputs.model.layout
    return leaves[0] if layout.is_flat else layout.structure.unflatten(leaves)


class Functions:
    """The user's functions and start, as evidence to save or to compare."""

    def __init__(self, inputs: RunInputs, plan: RunPlan) -> None:
        self._inputs = inputs
        self._parts = (inputs.model, plan.method._kernel, inputs.observables)
        self._start = jax.tree.leaves(inputs.starts(1, 2))
        example = held_position(inputs, [leaf[..., 0, 0] for leaf in self._start])
        self._programs = {
            name: fingerprint(call, example, inputs.key)[0]
            for name, call in _calls(*self._parts).items()
        }
        # Programs also hold the package's own wrappers, and depend on JAX's configuration.
        unpack = inputs.model.layout.unpack
        canary = fingerprint(lambda x: (unpack(x), jnp.arange(2.0).sum()), example)[0]
        self._tracer = f"jax {jax.__version__}, jaxtemper {_release()}, {canary}"

    def evidence(self, position: list[np.ndarray]) -> dict[str, Any]:
        """What to save beside the chains, whose `position` has these leaves."""
        return {
            "start": self._start,
            "tracer": self._tracer,
            "programs": self._programs,
            "values": self._values(position),
        }

    def difference(self, saved: dict[str, Any], position: list[np.ndarray]) -> str | None:
        """What differs from the run that saved this evidence at these positions, if anything."""
        if not _agree(saved["start"], self._start, 8):
            return "it began at another initial_position"
        values = self._values(position)
        for name in values | saved["values"]:
            if not _agree(saved["values"].get(name, []), values.get(name, []), 256):
                return f"its {name} gave other values"
            if saved["tracer"] == self._tracer and saved["programs"][name] != self._programs[name]:
                return f"the code or the data of its {name} has changed"
        return None

    def _values(self, position: list[np.ndarray]) -> dict[str, list[np.ndarray]]:
        replicas, chains = position[0].shape[-2:]
        index, inputs = np.arange(_NUM_WITNESSES), self._inputs
        some = [leaf[..., index % replicas, index // replicas % chains] for leaf in position]
        keys = inputs.keys(CHECK, index)
        found = _witness(self._parts, held_position(inputs, some), keys, inputs.digest)
        return {name: list(map(np.asarray, jax.tree.leaves(x))) for name, x in found.items()}


def _release() -> str:
    try:
        return metadata.version("jaxtemper")
    except metadata.PackageNotFoundError:
        return "not installed"


def _calls(model: Model, kernel: Any, observables: Any) -> dict[str, Callable[[Any, Any], Any]]:
    """Each function of the user's, as one of a held configuration and a raw key."""

    def of_position(fn: Any) -> Callable[[Any, Any], Any]:
        return lambda held, key: fn(model.layout.unpack(held))

    target = model.target
    if model.is_posterior:
        names = ("log_prior", "log_likelihood", "transform")
        calls = {n: of_position(getattr(target, n)) for n in names if getattr(target, n)}
    else:
        calls = {"potential": of_position(target)}
    if model.can_draw:
        calls["sample_prior"] = lambda held, key: target.sample_prior(wrap_key(key))
    if not model.layout.is_flat:
        calls["kernel"] = functools.partial(kernel._user_calls, model)
    for name, fn in (observables or {}).items():
        calls[f"observable {name!r}"] = lambda held, key, fn=fn: fn(model.shown(held))  # type: ignore[misc]
    return calls


@functools.partial(jax.jit, static_argnums=3)
def _witness(parts: Any, held: Any, keys: Any, digest: str) -> dict[str, Any]:
    with jax.default_matmul_precision("highest"):
        return {name: jax.vmap(call, -1)(held, keys) for name, call in _calls(*parts).items()}


def _agree(old: list[np.ndarray], new: list[np.ndarray], roundings: float) -> bool:
    """Whether the arrays differ by no more than so many roundings of a typical value."""
    if [x.shape for x in old] != [x.shape for x in new]:
        return False
    for a, b in zip(old, new, strict=True):
        kinds = [x.dtype for x in (a, b) if jnp.issubdtype(x.dtype, jnp.floating)]
        tolerance = roundings * max((float(jnp.finfo(kind).eps) for kind in kinds), default=0)
        a, b = a.astype(np.float64), b.astype(np.float64)
        typical = np.median(np.abs(a[np.isfinite(a)])) if np.isfinite(a).any() else 0
        if not np.allclose(a, b, tolerance, tolerance * typical, equal_nan=True):
            return False
    return True
