"""The three integrators, each cut in two at its force evaluation."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import Purpose, PyTree, Stream, indices, materialize, part, reduce_axis
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Path, State, force, is_invalid, rise, select
from jaxtemper.integrators._masses import checked_mass, flat_mass
from jaxtemper.integrators._mobility import Mobility
from jaxtemper.kernels._frames import Metric
from jaxtemper.kernels._kernel import Kernel
from jaxtemper.kernels._leapfrog import Preconditioner

# A stable step climbs about √dimension in log density, so this many plus the dimension is a fault.
_BLOW_UP = 100.0


class Integrator(Kernel):
    """`_advance` moves the position; `_finish` applies the force there, once its weight is known.

    `beta` is the inverse temperature that each replica feels, and `betas` the ladder. Momenta are
    held over the root of the mass. With a mobility, `_tested` makes the moves in place of both.
    """

    _has_acceptance = False
    step_size: Any
    mass: PyTree
    _mobility: Mobility | None
    _order: ClassVar[int] = 2  # The power of the step size in the bias.

    @property
    def _is_exact(self) -> bool:  # type: ignore[override]
        return self._mobility is not None

    @property
    def _evaluations(self) -> int:
        return 1 if (held := self._mobility) is None else held.num_moves * held.num_leaps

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

    def _stride(self, path: Path, betas: Array) -> Array:
        """How far a unit momentum carries each coordinate of each replica in a step."""
        stride = self._leap(betas.dtype)
        if self.mass is not None:
            mass = jnp.asarray(flat_mass(self.mass, path.space, jnp), betas.dtype)
            stride = stride / jnp.sqrt(mass)[:, None, None]
        return materialize(stride)

    def _damping(self, dtype: np.dtype, steps: int = 1) -> tuple[Any, Any]:
        """The factors of the old momentum and of the noise, over so many steps."""
        return 0.0, 1.0

    def _start(self, stream: Stream, state: State, betas: Array) -> State:
        if self._mobility is None:
            return state
        uniform = stream.uniform(Purpose.ACCEPT, indices(len(state.energy)), betas.dtype)
        momentum = stream.normal(Purpose.MOMENTUM, state.position)
        return state._replace(momentum=momentum, threshold=2 * uniform - 1)

    def _metric(self, path: Path, betas: Array) -> Metric:
        assert self._mobility is not None
        return self._mobility.metric(self._stride(path, betas) * lax.rsqrt(betas[0]), betas)

    def _tested(
        self, stream: Stream, path: Path, state: State, beta: Array, metric: Preconditioner
    ) -> tuple[State, Info]:
        assert self._mobility is not None
        damping = self._damping(beta.dtype, self._mobility.num_leaps)
        return self._mobility.moved(stream, path, state, beta, metric, damping)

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
        noise = stream.normal(Purpose.NOISE, state.position) * materialize(lax.rsqrt(betas[0]))
        stride = self._stride(path, betas)
        shift, momentum, reverse = self._propose(noise, state, _kick(state, stride, beta, betas))
        new = path.evaluate(state._replace(momentum=momentum), state.position + stride * shift)
        return undo_faults(new, state._replace(momentum=reverse), beta, free, noise)

    def _move(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        if self._mobility is None:
            state, info = self._advance(stream, path, state, betas, betas, betas == 0)
            return self._finish(path, state, betas, betas), info
        metric = self._metric(path, betas)
        return self._mobility.repeated(
            lambda stream, state: self._tested(stream, path, state, betas, metric), stream, state
        )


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
    invalid, is_steep = is_invalid(new), climb > _BLOW_UP + len(new.position)
    # A climb that no force announced is a wall, though it be written as a large number.
    push = jnp.abs(force(new, beta)) + jnp.abs(force(old, beta))
    wall |= is_steep & (climb > 2 * reduce_axis(push * jnp.abs(new.position - old.position)))
    divergent = is_steep & ~wall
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

    def _start(self, stream: Stream, state: State, betas: Array) -> State:
        if self._mobility is not None:
            return super()._start(stream, state, betas)
        noise = stream.normal(Purpose.MOMENTUM, state.position)
        return state._replace(momentum=noise / jnp.sqrt(betas[0]))

    def _propose(self, noise: Array, state: State, kick: Array) -> tuple[Array, Any, Any]:
        (kept, added), kicked = self._damping(noise.dtype), state.momentum + kick
        momentum = kept * kicked + added * noise
        return (kicked + momentum) / 2, momentum, -kicked

    def _finish(self, path: Path, state: State, beta: Array, betas: Array) -> State:
        kick = _kick(state, self._stride(path, betas), beta, betas)
        return state._replace(momentum=state.momentum + kick)


@part
class LeimkuhlerMatthews(_Splitting):
    """BAOAB at infinite friction. That form stays second order when the rung changes."""

    _name = "leimkuhler_matthews"
    step_size: Any = None
    mass: PyTree = None
    _mobility: Mobility | None = None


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

    def _damping(self, dtype: np.dtype, steps: int = 1) -> tuple[object, object]:
        damping = jnp.asarray(self.friction, dtype) * self._leap(dtype) * steps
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
        step_size: h. Without it, `jt.sample` tunes it and whatever else is left out, and adds an
            accept step where the method allows one. With it, nothing is tuned, and the friction
            and the mass are 1 unless given.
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
