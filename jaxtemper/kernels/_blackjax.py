"""BlackJAX's samplers as kernels."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtemper._errors import checks
from jaxtemper._targets import Info, Model, State, temper
from jaxtemper._xla import Function, Purpose, Stream, each_replica, part, static, wrap_key
from jaxtemper.kernels._kernel import Kernel, Scaled, checked_settings
from jaxtemper.kernels._metropolis import keep_if_valid

_LURE = 200.0  # The log density of an invalid point, above that of the start.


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
        def move(start: Any, here: Any, key: Any, beta: Any, step: Any, scale: Any) -> Any:
            def plain(z: Array) -> Array:
                # In units of the scale, so that samplers without a mass matrix gain from it too.
                x = scale * z
                prior = model.prior_energy(x) if model.is_posterior else 0.0
                return jnp.where(prior == jnp.inf, -jnp.inf, -temper(beta, model.energy(x)) - prior)

            def log_density(z: Array) -> Array:
                # BlackJAX rejects a NaN without a count. Lured there, a reversible sampler stays
                # exact when that move is rejected afterwards, where it can be counted.
                fixed = lax.stop_gradient(z)
                value, slope = jax.value_and_grad(plain)(fixed)
                value = jnp.where(value < jnp.inf, value, here + _LURE)
                return value + jnp.sum(jnp.where(jnp.isfinite(slope), slope, 0) * (z - fixed))

            settings = dict(self.parameters)
            if self.takes_step_size:
                settings["step_size"] = step
            if self.takes_mass:
                settings["inverse_mass_matrix"] = jnp.ones_like(start)
            sampler = self.algorithm.original(log_density, **settings)
            origin = start / scale
            new, info = sampler.step(wrap_key(key), sampler.init(origin))
            if not hasattr(info, "acceptance_rate"):
                raise TypeError(
                    "This BlackJAX sampler reports no acceptance_rate, so it may not be exact. "
                    "Use an adjusted one, such as blackjax.nuts, or wrap it in jt.kernels.custom."
                )
            rate = jnp.nan_to_num(jnp.asarray(info.acceptance_rate, start.dtype))
            moved = (scale * new.position).astype(start.dtype)
            position = jnp.where(new.position == origin, start, moved)
            return position, rate, getattr(info, "is_divergent", jnp.asarray(False))

        step, scale = self._settings(state)
        prior = state.prior_energy if model.is_posterior else 0.0
        position, rate, divergent = each_replica(move)(
            state.position,
            -temper(betas, state.energy) - prior,
            stream.keys(Purpose.PROPOSE, len(betas)),
            jnp.broadcast_to(betas, state.energy.shape),
            jnp.broadcast_to(step, state.energy.shape),
            jnp.broadcast_to(scale, state.position.shape),
        )
        moved, info = keep_if_valid(model.evaluate(state, position), state, betas)
        rate = jnp.where(info.is_invalid, 0, rate)
        return moved, info._replace(acceptance_rate=rate, is_divergent=divergent)


def from_blackjax(
    algorithm: Any, *, step_size: Any = None, scale: Any = None, **parameters: Any
) -> Kernel:
    """Use a reversible BlackJAX sampler, such as `blackjax.nuts`, `hmc` or `mala`, on every rung.

    Args:
        algorithm: Called as `algorithm(log_density, step_size=..., **parameters)`.
        step_size: In the sampler's own sense. `jt.sample` tunes it for each rung if it is `None`.
        scale: As in `hmc`. It takes the place of `inverse_mass_matrix`, which is `scale**2`.
        **parameters: The sampler's other settings, such as `max_num_doublings`.

    >>> import blackjax
    >>> kernel = jt.kernels.from_blackjax(blackjax.nuts, max_num_doublings=6)
    """
    checks.function("algorithm", algorithm, "such as blackjax.nuts")
    if "inverse_mass_matrix" in parameters:
        raise ValueError("Pass scale=, the root of a diagonal inverse_mass_matrix, in its place.")
    names = inspect.signature(getattr(algorithm, "differentiable", algorithm)).parameters
    step_size, scale = checked_settings(step_size, scale)
    if "step_size" not in names:
        step_size = 1.0
    settings = tuple(sorted(parameters.items()))
    takes = "step_size" in names, "inverse_mass_matrix" in names
    return Blackjax(step_size, scale, Function.of(algorithm), settings, *takes)
