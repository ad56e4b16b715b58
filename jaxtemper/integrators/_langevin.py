"""The three integrators, each cut in two at its force evaluation."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import Purpose, PyTree, Stream, materialize, part
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Path, State, force, is_invalid, rise, select
from jaxtemper.integrators._masses import Mobility, checked_mass, flat_mass
from jaxtemper.kernels._kernel import Kernel

# A stable step climbs about √dimension in log density, so this many plus the dimension is a fault.
_BLOW_UP = 100.0


class Integrator(Kernel):
    """`_advance` moves the position; `_finish` applies the force there, once its weight is known.

    `beta` is the inverse temperature that each replica feels, and `betas` the ladder. Momenta are
    held over the root of the mass.
    """

    _has_acceptance = _is_exact = False
    step_size: Any
    mass: PyTree
    _mobility: Mobility | None
    _order: ClassVar[int] = 2  # The power of the step size in the bias.

    @property
    def _evaluations(self) -> int:
        return 1 if self._mobility is None else self._mobility.num_moves

    @property
    def _time(self) -> Any:
        return self.step_size * self._evaluations

    def _require_settings(self) -> None:
        if self.step_size is None:
            raise ValueError(
                f"{self!r} has no step_size, and only jt.sample tunes one. Give it one, or take "
                "the tuned method from a result's `method`."
            )

    def _leap(self, dtype: np.dtype) -> Array:
        """The step of the inertial dynamics that moves as far, √(2h) for an overdamped one."""
        return jnp.sqrt(2 * jnp.asarray(self.step_size, dtype))

    @staticmethod
    def _step_of(leap: float) -> float:
        """The inverse of `_leap`."""
        return leap**2 / 2

    def _stride(self, path: Path, rung: Array, beta: Array, betas: Array) -> Array:
        """How far a unit momentum carries each coordinate of each replica in a step."""
        stride = self._leap(betas.dtype)
        if self.mass is not None:
            mass = jnp.asarray(flat_mass(self.mass, path.space, jnp), betas.dtype)
            stride = stride / jnp.sqrt(mass)[:, None, None]
        stride = materialize(stride)
        return stride if self._mobility is None else stride * self._mobility.pace(rung, beta, betas)

    def _noise(self, stream: Stream, like: Array) -> Array:
        return stream.normal(Purpose.NOISE, like)

    def _propose(self, noise: Array, state: State, kick: Array) -> tuple[Array, Array, Array]:
        """The shift in strides, the new momentum, and the momentum after a rejection."""
        raise NotImplementedError

    def _finish(self, path: Path, state: State, beta: Array, betas: Array) -> State:
        return state

    def _advance(
        self,
        stream: Stream,
        path: Path,
        state: State,
        beta: Array,
        betas: Array,
        free: Array | np.ndarray,
    ) -> tuple[State, Info]:
        """Take a step. Only a replica that is `free`, at β = 0, may enter zero likelihood."""
        noise = self._noise(stream, state.position) * materialize(lax.rsqrt(betas[0]))
        stride = self._stride(path, state.rung, beta, betas)
        shift, momentum, reverse = self._propose(noise, state, _kick(state, stride, beta, betas))
        new = path.evaluate(state._replace(momentum=momentum), state.position + stride * shift)
        return undo_faults(new, state._replace(momentum=reverse), beta, free, noise)

    def _move(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        def move(stream: Stream, state: State) -> tuple[State, Info]:
            state, info = self._advance(stream, path, state, betas, betas, betas == 0)
            return self._finish(path, state, betas, betas), info

        if self._mobility is None:
            return move(stream, state)
        return self._mobility.repeated(move, stream, state)


def _kick(state: State, stride: Array, beta: Array, betas: Array) -> Array:
    """Half a step's change in momentum."""
    return stride * materialize(0.5 / betas[0]) * force(state, beta)


def undo_faults(
    new: State, old: State, beta: Array, free: Array | np.ndarray, noise: Array | None = None
) -> tuple[State, Info]:
    """Undo and report a step that hit a wall, met an invalid energy or blew up.

    After a blow-up `noise` becomes the momentum, or the same would happen again.
    """
    climb, wall = rise(new, old, beta), new.energy == jnp.inf
    if new.prior_energy is not None:
        crossing = wall | (old.energy == jnp.inf)
        climb = jnp.where(crossing, new.prior_energy - old.prior_energy, climb)
        wall = (wall & ~free) | (new.prior_energy == jnp.inf)
    invalid = is_invalid(new)
    divergent = (climb > _BLOW_UP + len(new.position)) & ~wall
    info = Info(is_divergent=divergent, is_invalid=invalid, hit_wall=wall)
    if old.momentum is not None:
        old = old._replace(momentum=select(divergent, noise, old.momentum))
    return select(materialize(wall | invalid | divergent), old, new), info


@part
class EulerMaruyama(Integrator):
    _name = "euler_maruyama"
    _order = 1
    step_size: Any = None
    mass: PyTree = None
    _mobility: Any = None

    def _propose(self, noise: Array, state: State, kick: Array) -> tuple[Array, Any, Any]:
        return kick + noise, None, None


class _Splitting(Integrator):
    """BAOAB: half a kick, half a drift, friction and noise, half a drift, half a kick."""

    def _damping(self, dtype: np.dtype) -> tuple[Any, Any]:
        """The factors of the old momentum and of the noise."""
        raise NotImplementedError

    def _start(self, stream: Stream, state: State, betas: Array) -> State:
        noise = stream.normal(Purpose.MOMENTUM, state.position)
        return state._replace(momentum=noise / jnp.sqrt(betas[0]))

    def _propose(self, noise: Array, state: State, kick: Array) -> tuple[Array, Any, Any]:
        (kept, added), kicked = self._damping(noise.dtype), state.momentum + kick
        momentum = kept * kicked + added * noise
        return (kicked + momentum) / 2, momentum, -kicked

    def _finish(self, path: Path, state: State, beta: Array, betas: Array) -> State:
        kick = _kick(state, self._stride(path, state.rung, beta, betas), beta, betas)
        return state._replace(momentum=state.momentum + kick)


@part
class LeimkuhlerMatthews(_Splitting):
    _name = "leimkuhler_matthews"
    step_size: Any = None
    mass: PyTree = None
    _mobility: Mobility | None = None

    def _damping(self, dtype: np.dtype) -> tuple[ArrayLike, ArrayLike]:
        # It is BAOAB at infinite friction with the step √(2h). That form stays second order when
        # the rung changes between steps.
        return 0.0, 1.0


@part
class Baoab(_Splitting):
    _name = "baoab"
    step_size: ArrayLike | None = None
    friction: Array | float | None = 1.0
    mass: PyTree = None
    _mobility: Any = None

    def _leap(self, dtype: np.dtype) -> Array:
        return jnp.asarray(self.step_size, dtype)

    @staticmethod
    def _step_of(leap: float) -> float:
        return leap

    def _noise(self, stream: Stream, like: Array) -> Array:
        # Friction sums many such numbers, and a tuned step may cost less than a true normal one.
        draw = stream.normal if self._mobility is None else stream.rough_normal
        return draw(Purpose.NOISE, like)

    def _damping(self, dtype: np.dtype) -> tuple[object, object]:
        damping = jnp.asarray(self.friction, dtype) * self._leap(dtype)
        return materialize((jnp.exp(-damping), jnp.sqrt(-jnp.expm1(-2 * damping))))


def _checked_step(step_size: float | None) -> ArrayLike | None:
    return None if step_size is None else checks.positive("step_size", step_size)


def euler_maruyama(step_size: float | None = None, *, mass: PyTree = None) -> Integrator:
    """x ← x - h R ∇V / m + √(2h / βm) ξ. Averages are off by O(h). The arguments are `baoab`'s."""
    return EulerMaruyama(_checked_step(step_size), checked_mass(mass))


def leimkuhler_matthews(step_size: float | None = None, *, mass: PyTree = None) -> Integrator:
    """As `euler_maruyama`, with the noise (ξ_n + ξ_(n+1))/2. Averages are off by O(h²)."""
    return LeimkuhlerMatthews(_checked_step(step_size), checked_mass(mass))


def baoab(
    step_size: Any = None, friction: ArrayLike | None = None, *, mass: PyTree = None
) -> Integrator:
    """Inertial Langevin dynamics. Averages of positions are off by O(h²).

    Every momentum is at the coldest temperature, so a swap needs no rescaling.

    Args:
        step_size: h. Without it, `jt.sample` tunes it and whatever else is left out. With it,
            nothing is tuned, and the friction and the mass are 1 unless given.
        friction: The rate at which a momentum is forgotten.
        mass: One number, one for each coordinate, or a pytree like the position. A leaf may have
            only the first axes of the position's, as masses `(atom,)` for positions `(atom, 3)`.

    >>> jt.integrators.baoab(), jt.integrators.baoab(0.002, 5.0, mass=12.0)
    (baoab(), baoab(step_size=0.002, friction=5.0, mass=12.0))
    """
    if friction is not None:
        friction = checks.positive("friction", friction)
    elif step_size is not None:
        friction = 1.0
    return Baoab(_checked_step(step_size), friction, checked_mass(mass))
