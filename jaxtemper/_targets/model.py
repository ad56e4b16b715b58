"""A target's evaluation on many replicas at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtemper._targets.family import Family
from jaxtemper._targets.layout import Layout
from jaxtemper._targets.posterior import Posterior, scalar_call
from jaxtemper._targets.rungs import Temperatures, temper
from jaxtemper._targets.state import Info, State, select
from jaxtemper._xla import (
    Purpose,
    Stream,
    each_replica,
    in_pieces,
    lanes,
    materialize,
    part,
    plain_map,
    static,
    value_and_gradient,
    wrap_key,
)


@part
class Model:
    """A target together with the layout of its configurations."""

    target: Any
    layout: Layout = static()
    has_gradient: bool = static()
    is_plain: bool = static(False)  # `lanes` differed from `vmap` on the user's functions.
    lanes_at_once: int = static(0)  # The replicas that are evaluated together, if not all.

    @property
    def is_posterior(self) -> bool:
        return isinstance(self.target, Posterior)

    @property
    def is_family(self) -> bool:
        return isinstance(self.target, Family)

    @property
    def first_rung(self) -> Any:
        """A rung to try a user's kernel on."""
        return jnp.ones((), self.layout.dtype)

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

    def height(self, held: Any, rung: Any) -> Array:
        """Minus the log density of one configuration on one rung."""
        prior = self.prior_energy(held) if self.is_posterior else 0.0
        return jnp.where(prior == jnp.inf, jnp.inf, temper(rung, self.energy(held)) + prior)

    def rungs(self, betas: Array) -> Any:
        return Temperatures(betas)

    def held_rungs(self, state: State, betas: Any) -> Any:
        """The rung of each replica in rung order, in the form that a user's function takes."""
        return jnp.broadcast_to(betas, state.energy.shape)

    def in_order(self) -> "Model":
        """The model for replicas that are kept in rung order."""
        return self

    def for_one_move(self) -> Any:
        """The model for one evaluation, and then one call of `renewed` at the same positions."""
        return self

    def renewed(self, state: State, eta: Any = None) -> State:
        """The state after its replicas have changed their rungs, or their weights `eta`."""
        return state

    def with_gradients(self, held: Any) -> list[Any]:
        """All that a run computes of one configuration, custom derivatives included."""
        energies = [self.energy] + [self.prior_energy] * self.is_posterior
        return [(value_and_gradient(fn) if self.has_gradient else fn)(held) for fn in energies]

    def starts(self, position: Any, keys: Any) -> Any:
        """The held form of `position`, or of its draws, for raw keys `(2, replica, chain)`."""

        def start(key: Array) -> Any:
            value = position(wrap_key(key)) if callable(position) else position
            return self.layout.adopt(value, "initial_position")

        return each_replica(start)(keys)

    def draw(self, key: Array) -> Any:
        """The held form of one draw from the prior, for a raw key."""
        return self.layout.adopt(self.target.sample_prior(wrap_key(key)), "sample_prior")

    def shown(self, held: Any) -> Any:
        """One configuration in the form that users get."""
        position = self.layout.unpack(held)
        transform = self.target.transform if self.is_posterior else None
        return position if transform is None else transform(position)

    def evaluate(self, state: State, position: Any, *, stored: bool = True) -> State:
        """Put `position` into `state`, with its energies and gradients.

        Pass `stored=False` when each result is read only once, so that XLA may fuse it.
        """
        keep = materialize if stored else lambda tree: tree
        position = keep(position)
        energy, gradient = keep(self._everywhere(self.energy, position))
        energy = self._if_held_exactly(position, energy)
        state = state._replace(position=position, energy=energy, gradient=gradient)
        if not self.is_posterior:
            return state
        prior_energy, prior_gradient = keep(self._everywhere(self.prior_energy, position))
        # Outside the prior the likelihood need not be defined.
        energy = jnp.where(prior_energy == jnp.inf, jnp.inf, energy)
        if self.has_gradient:
            gradient = jnp.where(jnp.isfinite(gradient) | jnp.isfinite(energy), gradient, 0)
        state = state._replace(prior_energy=prior_energy, prior_gradient=prior_gradient)
        return state._replace(energy=energy, gradient=gradient)

    def _if_held_exactly(self, position: Any, energy: Array) -> Array:
        if self.layout.is_flat and not self.layout.is_smooth:
            return jnp.where(self.layout.is_rounded(position), jnp.nan, energy)
        return energy

    def _everywhere(self, fn: Callable[[Any], Array], position: Any) -> tuple[Array, Any]:
        both = value_and_gradient(fn) if self.has_gradient else lambda x: (fn(x), None)
        if self.lanes_at_once:
            return in_pieces(self.mapped(both, 1), self.lanes_at_once)(position)
        return self.mapped(both)(position)

    def mapped(self, fn: Callable[..., Any], num_axes: int = 2) -> Callable[..., Any]:
        """A user's function on many configurations, whose axes come last."""
        return (plain_map if self.is_plain else lanes)(fn, num_axes)

    def in_one_row(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """`mapped` for a user's move, whose small kernels vectorise only over a long row."""
        mapped = in_pieces(lambda args: self.mapped(fn, 1)(*args), 2**30)
        return lambda *args: mapped(args)

    def redraw(self, stream: Stream, state: State, mask: Array) -> tuple[State, Info]:
        """Give the replica under `mask`, at most one in a chain, a fresh draw from the prior."""
        fresh = self.evaluate(state, each_replica(self.draw)(stream.keys(Purpose.PRIOR, 1)))
        bad = is_invalid(fresh) | (fresh.prior_energy == jnp.inf)
        return select(mask & ~bad, fresh, state), Info(is_invalid=mask & bad)


def is_invalid(state: State) -> Any:
    """Where an energy is NaN or -inf."""
    bad = ~(state.energy > -jnp.inf)
    return bad if state.prior_energy is None else bad | ~(state.prior_energy > -jnp.inf)
