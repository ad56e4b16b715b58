"""BlackJAX's samplers as kernels."""

import inspect
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtemper import _checks
from jaxtemper._parts import Function, part, static
from jaxtemper._random import Stream, Use, wrap
from jaxtemper._state import Info, State
from jaxtemper._targets import Model, each_replica, temper
from jaxtemper.kernels._kernel import Kernel, Scaled, checked_settings
from jaxtemper.kernels._metropolis import keep_if_valid


@part
class Blackjax(Scaled):
    _name = "from_blackjax"
    _target_acceptance = 0.8
    step_size: Any
    scale: Any
    algorithm: Function
    parameters: tuple[tuple[str, Any], ...] = static()
    takes_step_size: bool = static()
    takes_mass: bool = static()

    def _move(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        def move(start: Array, key: Array, beta: Array, step: Array, scale: Array) -> Any:
            def log_density(z: Array) -> Array:
                # In units of the scale, so that samplers without a mass matrix gain from it too.
                x = start + scale * z
                value = -temper(beta, model.energy(x))
                value = value - model.prior_energy(x) if model.is_posterior else value
                return jnp.where(value < jnp.inf, value, -jnp.inf)

            settings = dict(self.parameters)
            if self.takes_step_size:
                settings["step_size"] = step
            if self.takes_mass:
                settings["inverse_mass_matrix"] = jnp.ones_like(start)
            sampler = self.algorithm.original(log_density, **settings)
            new, info = sampler.step(wrap(key), sampler.init(jnp.zeros_like(start)))
            if not hasattr(info, "acceptance_rate"):
                raise TypeError(
                    "This BlackJAX sampler reports no acceptance_rate, so it may not be exact. "
                    "Use an adjusted one, such as blackjax.nuts, or wrap it in jt.kernels.custom."
                )
            rate = jnp.nan_to_num(jnp.asarray(info.acceptance_rate, start.dtype))
            position = (start + scale * new.position).astype(start.dtype)
            return position, rate, getattr(info, "is_divergent", jnp.asarray(False))

        step, scale = self._settings(state)
        position, rate, divergent = each_replica(move)(
            state.position,
            stream.keys(Use.PROPOSE, len(betas)),
            jnp.broadcast_to(betas, state.energy.shape),
            jnp.broadcast_to(step, state.energy.shape),
            jnp.broadcast_to(scale, state.position.shape),
        )
        moved, info = keep_if_valid(model.evaluate(state, position), state, betas)
        return moved, info._replace(acceptance_rate=rate, is_divergent=divergent)


def from_blackjax(
    algorithm: Any, *, step_size: Any = None, scale: Any = None, **parameters: Any
) -> Kernel:
    """Use an adjusted BlackJAX sampler, such as `blackjax.nuts`, `hmc` or `mala`, on every rung.

    Args:
        algorithm: Called as `algorithm(log_density, step_size=..., **parameters)`.
        step_size: In the sampler's own sense. `jt.sample` tunes it for each rung if it is `None`.
        scale: As in `hmc`. It takes the place of `inverse_mass_matrix`, which is `scale**2`.
        **parameters: The sampler's other settings, such as `max_num_doublings`.

    >>> import blackjax
    >>> kernel = jt.kernels.from_blackjax(blackjax.nuts, max_num_doublings=6)
    """
    _checks.function("algorithm", algorithm, "such as blackjax.nuts")
    if "inverse_mass_matrix" in parameters:
        raise ValueError("Pass scale=, the root of a diagonal inverse_mass_matrix, in its place.")
    names = inspect.signature(getattr(algorithm, "differentiable", algorithm)).parameters
    step_size, scale = checked_settings(step_size, scale)
    if "step_size" not in names:
        step_size = 1.0
    settings = tuple(sorted(parameters.items()))
    takes = "step_size" in names, "inverse_mass_matrix" in names
    return Blackjax(step_size, scale, Function.of(algorithm), settings, *takes)
