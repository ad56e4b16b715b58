"""What every local move shares."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._errors import checks
from jaxtemper._targets import Info, Model, State, is_invalid, rise, select
from jaxtemper._xla import Purpose, Stream, indices, materialize

UNTUNED_STEP_SIZE = 0.1


class Kernel:
    """A move of every replica at the rung that it holds."""

    _is_flat: ClassVar[bool] = True
    _has_gradient: ClassVar[bool] = True
    _has_acceptance: ClassVar[bool] = True
    _is_foreign: ClassVar[bool] = False  # Its exactness rests on someone else's code.

    @property
    def _time(self) -> Any:
        """How long one move lasts, for a jump process."""
        return 1.0

    def _start(self, stream: Stream, state: State, betas: Array) -> State:
        return state

    def _move(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        raise NotImplementedError

    def _user_calls(self, model: Model, held: Any, key: Array) -> Any:
        """Call each of the user's functions once, so that a change in one can be noticed."""


class Scaled(Kernel):
    """A kernel with a step size for each rung and a scale for each rung and coordinate."""

    step_size: Any
    scale: Any
    _target_acceptance: ClassVar[float]

    def _settings(self, state: State) -> tuple[Array, Array]:
        """The step sizes `(rung, 1)` and the scales `(coordinate, rung, 1)`."""
        dimension, size, _ = state.position.shape
        dtype = state.position.dtype
        step = jnp.asarray(UNTUNED_STEP_SIZE if self.step_size is None else self.step_size, dtype)
        scale = jnp.asarray(1.0 if self.scale is None else self.scale, dtype)
        check_shapes(step, scale, size, dimension)
        step, scale = jnp.broadcast_to(step, (size,)), jnp.broadcast_to(scale, (size, dimension))
        return step[:, None], scale.T[..., None]


def check_shapes(step_size: Any, scale: Any, size: int, dimension: int) -> None:
    if np.shape(step_size) not in ((), (size,)):
        raise ValueError(
            f"step_size has shape {np.shape(step_size)}, but the ladder has {size} rungs. "
            "Give one number, or one for each rung of a ladder passed as betas."
        )
    if np.shape(scale) not in ((), (dimension,), (size, dimension)):
        raise ValueError(
            f"scale has shape {np.shape(scale)}. With {size} rungs and {dimension} coordinates "
            f"it must be a number, or have shape ({dimension},) or ({size}, {dimension})."
        )


def checked_settings(step_size: Any, scale: Any) -> tuple[Any, Any]:
    return (
        None if step_size is None else checks.positive("step_size", step_size, ndim=1),
        None if scale is None else checks.positive("scale", scale, ndim=2),
    )


def accept(
    stream: Stream, new: State, old: State, betas: Array, correction: Any = 0.0
) -> tuple[State, Info]:
    """The Metropolis-Hastings test. `correction` is added to the log ratio of densities."""
    climb = rise(new, old, betas)
    log_ratio = correction - climb
    invalid = is_invalid(new)
    refused = invalid | jnp.isnan(log_ratio)
    rate = jnp.where(refused, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    uniform = stream.uniform(Purpose.ACCEPT, indices(len(betas)), rate.dtype)
    accepted = uniform < rate
    if new.prior_energy is not None:
        # At β = 0 the prior alone decides, and a move that it refuses loses nothing.
        invalid &= ~((betas == 0) & (jnp.log(uniform) >= log_ratio))
    info = Info(acceptance_rate=rate, is_invalid=invalid, hit_wall=climb == jnp.inf)
    return select(materialize(accepted), new, old), info
