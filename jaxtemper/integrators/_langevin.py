"""The three integrators, each cut in two at its force evaluation."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtemper._errors import checks
from jaxtemper._targets import Info, Model, State, force, is_invalid, rise, select
from jaxtemper._xla import Purpose, Stream, materialize, part
from jaxtemper.kernels._kernel import Kernel

# A stable step climbs about √dimension in log density, so this many plus the dimension is a fault.
_BLOW_UP = 100.0


class Integrator(Kernel):
    """`_advance` moves the position; `_finish` applies the force there, once its weight is known.

    `beta` is the inverse temperature that each replica feels, and `cold` the coldest rung's.
    """

    _has_acceptance = _is_exact = False
    step_size: Any
    # The value of `_stiffness` above which the time-step bias is too large to pass in silence.
    _stiffness_limit: ClassVar[float]

    @property
    def _time(self) -> Any:
        return self.step_size

    def _stiffness(self, curvature: Any) -> Any:
        """The step in units of a harmonic well's time scale. The step is stable below 2."""
        return self.step_size * curvature

    def _propose(self, noise: Array, state: State, pull: Array) -> tuple[Array, Any, Any]:
        """The new position and momentum, and the momentum after a rejection."""
        raise NotImplementedError

    def _finish(self, state: State, beta: Array, cold: Array) -> State:
        return state

    def _advance(
        self, stream: Stream, model: Model, state: State, beta: Array, cold: Array, free: Any
    ) -> tuple[State, Info]:
        """Take a step. Only a replica that is `free`, at β = 0, may enter zero likelihood."""
        noise = stream.normal(Purpose.NOISE, state.position) / jnp.sqrt(cold)
        position, momentum, reverse = self._propose(noise, state, force(state, beta) / cold)
        new = model.evaluate(state._replace(momentum=momentum), position)
        return undo_faults(new, state._replace(momentum=reverse), beta, free)

    def _move(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        state, info = self._advance(stream, model, state, betas, betas[0], betas == 0)
        return self._finish(state, betas, betas[0]), info

    def _cast(self, like: Array) -> Array:
        return jnp.asarray(self.step_size, like.dtype)


def undo_faults(new: State, old: State, beta: Array, free: Any) -> tuple[State, Info]:
    """Undo and report a step that hit a wall, met an invalid energy or blew up."""
    climb, wall = rise(new, old, beta), new.energy == jnp.inf
    if new.prior_energy is not None:
        crossing = wall | (old.energy == jnp.inf)
        climb = jnp.where(crossing, new.prior_energy - old.prior_energy, climb)
        wall = (wall & ~free) | (new.prior_energy == jnp.inf)
    invalid = is_invalid(new)
    divergent = (climb > _BLOW_UP + len(new.position)) & ~wall
    info = Info(is_divergent=divergent, is_invalid=invalid, hit_wall=wall)
    return select(materialize(wall | invalid | divergent), old, new), info


@part
class EulerMaruyama(Integrator):
    _name = "euler_maruyama"
    _stiffness_limit = 0.2
    step_size: Any

    def _propose(self, noise: Array, state: State, pull: Array) -> tuple[Array, Any, Any]:
        step = self._cast(noise)
        return state.position + step * pull + jnp.sqrt(2 * step) * noise, None, None


class _Splitting(Integrator):
    """BAOAB: half a kick, half a drift, friction and noise, half a drift, half a kick."""

    def _coefficients(self, like: Array) -> tuple[Array, Any, Any]:
        """The time step, and the factors of the old momentum and of the noise."""
        raise NotImplementedError

    def _start(self, stream: Stream, state: State, betas: Array) -> State:
        noise = stream.normal(Purpose.MOMENTUM, state.position)
        return state._replace(momentum=noise / jnp.sqrt(betas[0]))

    def _propose(self, noise: Array, state: State, pull: Array) -> tuple[Array, Any, Any]:
        step, kept, added = self._coefficients(noise)
        kicked = state.momentum + step / 2 * pull
        momentum = kept * kicked + added * noise
        return state.position + step / 2 * (kicked + momentum), momentum, -kicked

    def _finish(self, state: State, beta: Array, cold: Array) -> State:
        step = self._coefficients(state.momentum)[0]
        return state._replace(momentum=state.momentum + step / (2 * cold) * force(state, beta))


@part
class LeimkuhlerMatthews(_Splitting):
    _name = "leimkuhler_matthews"
    _stiffness_limit = 0.8
    step_size: Any

    def _coefficients(self, like: Array) -> tuple[Array, Any, Any]:
        # It is BAOAB at infinite friction with the step √(2h). That form stays second order when
        # the rung changes between steps.
        return jnp.sqrt(2 * self._cast(like)), 0.0, 1.0


@part
class Baoab(_Splitting):
    _name = "baoab"
    _stiffness_limit = 0.8
    step_size: Any
    friction: Any = 1.0

    def _stiffness(self, curvature: Any) -> Any:
        return self.step_size**2 / 2 * curvature

    def _coefficients(self, like: Array) -> tuple[Array, Any, Any]:
        damping = jnp.asarray(self.friction, like.dtype) * self._cast(like)
        return self._cast(like), jnp.exp(-damping), jnp.sqrt(-jnp.expm1(-2 * damping))


def euler_maruyama(step_size: Any) -> Integrator:
    """x ← x - h R ∇V + √(2h/β) ξ. Averages are off by O(h)."""
    return EulerMaruyama(checks.positive("step_size", step_size))


def leimkuhler_matthews(step_size: Any) -> Integrator:
    """x ← x - h R ∇V + √(2h/β) (ξ_n + ξ_(n+1))/2. Averages are off by O(h²)."""
    return LeimkuhlerMatthews(checks.positive("step_size", step_size))


def baoab(step_size: Any, friction: Any = 1.0) -> Integrator:
    """Inertial Langevin dynamics with unit mass. Averages of positions are off by O(h²).

    Every momentum is at the coldest temperature, so a swap needs no rescaling.
    """
    return Baoab(checks.positive("step_size", step_size), checks.positive("friction", friction))
