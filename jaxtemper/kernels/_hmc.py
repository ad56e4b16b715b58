"""Hamiltonian Monte Carlo, and MALA as its case of one leapfrog step."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import (
    Bound,
    Looping,
    Purpose,
    PyTree,
    Stream,
    indices,
    longest,
    materialize,
    part,
    reduce_axis,
    static,
)
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Path, State, finite_force, rise, select
from jaxtemper.kernels._frames import METRICS, Dense, LowRank
from jaxtemper.kernels._kernel import Kernel, Scaled, accept, checked_settings
from jaxtemper.kernels._leapfrog import Preconditioner, leap

_UNTUNED_COUNT = 5  # Of leapfrog steps.
_DIVERGENCE, _WALL = 1000.0, 30.0


@part
class Hmc(Scaled, Looping):
    _name = "hmc"
    _target_acceptance = 0.75
    _unroll, _calls_target = 8, True
    step_size: Any = None
    scale: PyTree = None
    num_leapfrog_steps: ArrayLike | None = None
    metric: str = static("auto")
    _frame: Dense | LowRank | None = None
    _bound: Bound | None = static(None)

    @property
    def _evaluations(self) -> Any:
        return _UNTUNED_COUNT if self.num_leapfrog_steps is None else self.num_leapfrog_steps

    def _rounds(self, size: int, time: float, margin: int) -> int:
        return int(self._evaluations)

    def _move(
        self, stream: Stream, path: Path, state: State, betas: Array, metric: Any = None
    ) -> tuple[State, Info]:
        return _trajectory(self, self._evaluations, stream, path, state, betas, metric, self._bound)


@part
class Mala(Scaled):
    _name = "mala"
    _target_acceptance, _usual_step = 0.6, (1.65, -1 / 6)
    step_size: Any = None
    scale: PyTree = None
    metric: str = static("auto")
    _frame: Dense | LowRank | None = None

    def _move(
        self, stream: Stream, path: Path, state: State, betas: Array, metric: Any = None
    ) -> tuple[State, Info]:
        return _trajectory(self, 1, stream, path, state, betas, metric)


def _trajectory(
    kernel: Scaled,
    count: ArrayLike,
    stream: Stream,
    path: Path,
    state: State,
    betas: Array,
    metric: Any,
    bound: Bound | None = None,
) -> tuple[State, Info]:
    """A `metric` takes the place of the kernel's own."""
    step, own = kernel._settings(path, state)
    metric = own if metric is None else metric
    # In one call, since each is compiled by itself.
    uniform, test = stream.uniform(Purpose.PROPOSE, indices(2, len(betas)), step.dtype)
    step, drawn = jittered(step, uniform), stream.normal(Purpose.NOISE, state.position)
    new, momentum, _, info = proposed(
        stream, path, state, betas, step, count, metric, drawn, test, bound
    )
    moved = select(materialize(test < info.acceptance_rate), new, state)
    jump, rate = metric.measure(new.position - state.position), info.acceptance_rate
    growth = rate * (2 * count) * step * reduce_axis(jump * momentum)
    return moved, info._replace(
        squared_jump=jnp.where(rate > 0, rate * reduce_axis(jump * jump), 0),
        jump_growth=jnp.where(rate > 0, growth, 0),
    )


def jittered(step: ArrayLike, uniform: Array) -> Array:
    """A random step breaks resonances. Its small values free a replica from a stiff region."""
    return materialize(step * jnp.minimum(0.7 + 0.6 * uniform, 300 * uniform**2))


def proposed(
    stream: Stream,
    path: Path,
    state: State,
    betas: Array,
    step: Array,
    count: ArrayLike,
    metric: Preconditioner,
    drawn: Array,
    test: Array,
    bound: Bound | None,
) -> tuple[State, Array, Array, Info]:
    """Where a trajectory ends, its momentum there and its gain in log density.

    It begins with the momentum `drawn`, and is to be taken if `test` is under the acceptance rate.
    """

    def evaluate(position: Array, stored: bool = True) -> tuple[State, Array]:
        at = path.evaluate(state, position if stored else materialize(position), stored=stored)
        return at, finite_force(at, betas)

    is_traced = isinstance(count, jax.core.Tracer)
    in_passing = functools.partial(evaluate, stored=False)

    def inner(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        time = step * (jnp.where(index < count, 1.0, 0.0) if is_traced else 1.0)
        at, momentum = leap(*carry, time, time, metric, in_passing)
        return at.position, momentum

    carry = state.position, drawn + (0.5 * step) * metric.pull(finite_force(state, betas))
    if bound is not None:
        carry = lax.fori_loop(1, bound.rounds, inner, carry, unroll=bound.unroll)
    elif not (isinstance(count, int) and count == 1):
        carry = lax.fori_loop(1, longest(count) if is_traced else count, inner, carry)
    new, momentum = leap(*carry, step, 0.5 * step, metric, evaluate)
    momentum = materialize(momentum)
    heating = reduce_axis((momentum - drawn) * (momentum + drawn)) / 2
    info = accept(stream, new, state, betas, -heating, test)[1]
    error, divergent = heating + rise(new, state, betas), ~(heating < _DIVERGENCE + len(drawn))
    return (
        new,
        momentum,
        -error,
        info._replace(
            is_divergent=divergent,
            is_invalid=info.is_invalid & ~divergent,
            # A rise that no force announced is a wall, though it be written as a large number.
            hit_wall=(error > jnp.clip(4 * jnp.abs(heating), _WALL, _DIVERGENCE)) & ~divergent,
        ),
    )


def hmc(
    step_size: ArrayLike | Sequence[float] | None = None,
    num_leapfrog_steps: ArrayLike | None = None,
    *,
    scale: PyTree = None,
    metric: str = "auto",
) -> Kernel:
    """Hamiltonian Monte Carlo. `jt.sample` tunes what is left as `None`.

    Args:
        step_size: One number, or one for each rung, coldest first. Each move jitters it.
        num_leapfrog_steps: The force evaluations in a move, the same on every rung.
        scale: Each coordinate's width, mass^(-1/2): of shape `(coordinates,)` or
            `(rungs, coordinates)`, or with the position's own structure. It is 1 if only
            `step_size` is given.
        metric: What warm-up learns for each rung: `"diagonal"`, `"dense"`, `"low_rank"` (a
            diagonal and up to 32 directions), or `"auto"` for whichever pays. With `step_size` or
            `scale` given, `"auto"` learns none.
    """
    if num_leapfrog_steps is not None and not checks.is_traced(num_leapfrog_steps):
        num_leapfrog_steps = checks.count("num_leapfrog_steps", num_leapfrog_steps)
    metric = checks.choice("metric", metric, METRICS)
    return Hmc(*checked_settings(step_size, scale), num_leapfrog_steps, metric)


def mala(
    step_size: ArrayLike | Sequence[float] | None = None,
    *,
    scale: PyTree = None,
    metric: str = "auto",
) -> Kernel:
    """The Metropolis-adjusted Langevin algorithm: `hmc` with one leapfrog step.

    It proposes x + (ε s)² ∇log p / 2 + ε s ξ, with step size ε and scale s as in `hmc`.
    """
    return Mala(*checked_settings(step_size, scale), checks.choice("metric", metric, METRICS))
