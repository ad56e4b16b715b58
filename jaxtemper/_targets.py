"""Targets, and their evaluation on many replicas at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper import _checks
from jaxtemper._fusion import once
from jaxtemper._lanes import lanes
from jaxtemper._parts import Function, part, static
from jaxtemper._random import Stream, Use, wrap
from jaxtemper._state import Info, State, select

_CONTRACT = (
    "must take one configuration and return one real number, computed with jax.numpy "
    "(not NumPy or math, and with jnp.where in place of `if`)"
)


@jax.tree_util.register_pytree_node_class
class Posterior:
    """A Bayesian model, sampled as prior × likelihood^β from β = 1 down to 0.

    Args:
        log_prior: x -> log p(x), up to a constant; -inf outside a bounded prior.
        log_likelihood: x -> log p(data | x), with its constants if the evidence is wanted.
        sample_prior: key -> x, a draw from the prior. It renews the replica at β = 0 in each step.
        transform: x -> the form in which draws are returned and observables are given x.

    >>> posterior = jt.Posterior(
    ...     lambda x: -0.5 * x**2, lambda x: -2.0 * (x - 1) ** 2, lambda key: jax.random.normal(key)
    ... )
    >>> float(posterior.log_likelihood(0.0))
    -2.0
    """

    def __init__(
        self,
        log_prior: Callable[[Any], Any],
        log_likelihood: Callable[[Any], Any],
        sample_prior: Callable[[Array], Any] | None = None,
        *,
        transform: Callable[[Any], Any] | None = None,
    ) -> None:
        self.log_prior = _wrapped("log_prior", log_prior, "x -> number")
        self.log_likelihood = _wrapped("log_likelihood", log_likelihood, "x -> number")
        self.sample_prior = self.transform = None
        if sample_prior is not None:
            self.sample_prior = _wrapped("sample_prior", sample_prior, "key -> x")
        if transform is not None:
            self.transform = _wrapped("transform", transform, "x -> pytree")

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.log_prior, self.log_likelihood, self.sample_prior, self.transform), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Posterior":
        new = object.__new__(cls)
        new.log_prior, new.log_likelihood, new.sample_prior, new.transform = children
        return new


def _wrapped(name: str, fn: Any, signature: str) -> Function:
    _checks.function(name, fn, signature)
    return Function.of(fn)


def as_target(target: Any) -> Function | Posterior:
    if isinstance(target, Posterior):
        return target
    return _wrapped("The target", target, "V(x), or a jt.Posterior")


def as_position(position: Any) -> Any:
    """Turn every leaf into an array. A list or plain tuple of numbers counts as one leaf."""

    def is_numbers(node: Any) -> bool:
        if type(node) not in (list, tuple) or not node:
            return False
        if all(np.isscalar(item) for item in node):
            return True
        return all(is_numbers(item) and np.shape(item) == np.shape(node[0]) for item in node)

    try:
        arrays = jax.tree.map(jnp.asarray, position, is_leaf=is_numbers)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A position must be a pytree of numbers, not {position!r}.") from error
    if not sum(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("The position holds no numbers. Pass one configuration.")
    return arrays


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a configuration is held: flattened into one float vector, or as the user's pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any  # Of energies, and of the flat vector.
    is_flat: bool

    @classmethod
    def of(cls, position: Any, is_flat: bool, leading: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(position)
        if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
            raise TypeError("A position must be real. Hold real and imaginary parts separately.")
        floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
        dtypes = tuple(dtype if is_flat else leaf.dtype for leaf in leaves)
        return cls(structure, tuple(x.shape[leading:] for x in leaves), dtypes, dtype, is_flat)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def pack(self, position: Any, trailing: tuple[int, ...] = (), xp: Any = jnp) -> Any:
        """The held form of a pytree whose leaves end in the axes `trailing`."""
        if not self.is_flat:
            return position
        rows = [leaf.reshape(-1, *trailing) for leaf in jax.tree.leaves(position) if leaf.size]
        return xp.concatenate([row.astype(self.dtype) for row in rows])

    def unpack(self, held: Any) -> Any:
        if not self.is_flat:
            return held
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaves = [
            held[start:stop].reshape((*shape, *held.shape[1:]))
            for start, stop, shape in zip(ends[:-1], ends[1:], self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def adopt(self, position: Any, source: str) -> Any:
        """Check that a user's function gave a configuration, and return its held form."""
        leaves, structure = jax.tree.flatten(as_position(position))
        shapes = tuple(leaf.shape for leaf in leaves)
        if structure != self.structure or shapes != self.shapes:
            raise ValueError(
                f"{source} must return a configuration like the initial position, "
                f"{self.structure} with shapes {self.shapes}, but gave {structure} with {shapes}."
            )
        pairs = list(zip(leaves, self.dtypes, strict=True))
        for leaf, dtype in pairs:
            if not np.can_cast(leaf.dtype, dtype, "same_kind"):
                raise TypeError(
                    f"{source} returned {leaf.dtype} where the initial position holds {dtype}. "
                    "Give the initial position the type that the moves produce."
                )
        return self.pack(jax.tree.unflatten(structure, [x.astype(dtype) for x, dtype in pairs]))


def scalar_call(name: str, fn: Callable[[Any], Any], position: Any, dtype: Any) -> Array:
    """Call a potential or a log density, and say what it must be if it is not that."""
    try:
        with jax.default_matmul_precision("highest"):
            value = fn(position)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} {_CONTRACT}. JAX could not trace it; see above.") from error
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"{name} {_CONTRACT}, but it returned a {type(value).__name__}.")
    if jnp.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"{name} {_CONTRACT}, but it returned {jnp.result_type(value)} of shape "
            f"{jnp.shape(value)}. Sum over its terms."
        )
    return jnp.reshape(jnp.asarray(value), ()).astype(dtype)


def temper(beta: Any, energy: Array) -> Array:
    """β × energy, with 0 × inf counted as 0."""
    return beta * jnp.where((beta == 0) & jnp.isinf(energy), 0, energy)


def each_replica(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function that draws random numbers over the axes `(replica, chain)`."""
    return jax.vmap(jax.vmap(fn, -1, -1), -1, -1)


@part
class Model:
    """A target together with the layout of its configurations."""

    target: Any
    layout: Layout = static()
    has_gradient: bool = static()

    @property
    def is_posterior(self) -> bool:
        return isinstance(self.target, Posterior)

    @property
    def can_draw(self) -> bool:
        return self.is_posterior and self.target.sample_prior is not None

    def energy(self, held: Any) -> Array:
        """V, or minus the log likelihood, of one configuration."""
        position, dtype = self.layout.unpack(held), self.layout.dtype
        if self.is_posterior:
            return -scalar_call("log_likelihood", self.target.log_likelihood, position, dtype)
        return scalar_call("A potential", self.target, position, dtype)

    def prior_energy(self, held: Any) -> Array:
        position = self.layout.unpack(held)
        return -scalar_call("log_prior", self.target.log_prior, position, self.layout.dtype)

    def shown(self, held: Any) -> Any:
        """One configuration in the form that users get."""
        position = self.layout.unpack(held)
        transform = self.target.transform if self.is_posterior else None
        return position if transform is None else transform(position)

    def evaluate(self, state: State, position: Any, *, stored: bool = True) -> State:
        """Put `position` into `state`, with its energies and gradients.

        Pass `stored=False` when each result is read only once, so that XLA may fuse it.
        """
        keep = once if stored else lambda tree: tree
        position = keep(position)
        energy, gradient = keep(self._everywhere(self.energy, position))
        state = state._replace(position=position, energy=energy, gradient=gradient)
        if not self.is_posterior:
            return state
        prior_energy, prior_gradient = keep(self._everywhere(self.prior_energy, position))
        # Outside the prior the likelihood need not be defined.
        energy = jnp.where(prior_energy == jnp.inf, jnp.inf, energy)
        if self.has_gradient:
            gradient = jnp.where(jnp.isfinite(gradient) | jnp.isfinite(energy), gradient, 0)
        return state._replace(
            energy=energy,
            gradient=gradient,
            prior_energy=prior_energy,
            prior_gradient=prior_gradient,
        )

    def _everywhere(self, fn: Callable[[Any], Array], position: Any) -> tuple[Array, Any]:
        if self.has_gradient:
            return lanes(jax.value_and_grad(fn))(position)
        return lanes(fn)(position), None

    def redraw(self, stream: Stream, state: State, mask: Array) -> tuple[State, Info]:
        """Give the replica under `mask`, at most one in a chain, a fresh draw from the prior."""

        def draw(key: Array) -> Any:
            return self.layout.adopt(self.target.sample_prior(wrap(key)), "sample_prior")

        fresh = self.evaluate(state, each_replica(draw)(stream.keys(Use.PRIOR, 1)))
        bad = is_invalid(fresh) | (fresh.prior_energy == jnp.inf)
        return select(mask & ~bad, fresh, state), Info(is_invalid=mask & bad)


def force(state: State, beta: Array) -> Array:
    """The gradient of the log density at `beta`."""
    pull = -beta * state.gradient
    return pull if state.prior_gradient is None else pull - state.prior_gradient


def rise(new: State, old: State, beta: Array) -> Array:
    """The fall in log density at `beta` from `old` to `new`."""
    change = new.energy - old.energy
    if new.prior_energy is None:
        return beta * change
    return jnp.where(beta == 0, 0, beta * change) + (new.prior_energy - old.prior_energy)


def is_invalid(state: State) -> Array:
    """Where an energy is NaN or -inf."""
    bad = ~(state.energy > -jnp.inf)
    return bad if state.prior_energy is None else bad | ~(state.prior_energy > -jnp.inf)
