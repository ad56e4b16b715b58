"""A gauge of an integrator's time-step bias: the energy that an exact move would add.

From draws of a rung's true distribution, a Hamiltonian move with its accept step changes the
energy by nothing on average. From biased ones it goes part of the way back. The move is only
tried, so the chains are as they would be without it.

Equipartition cannot serve: BAOAB keeps it to fourth order while its energy is off to second. The
configurational temperature overstates the bias several times over where atoms collide.
"""

import dataclasses
from types import ModuleType
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._backend import Purpose, Stream, indices, materialize, reduce_axis
from jaxtemper._statistics.cells import num_groups, num_spans, summed_in
from jaxtemper._statistics.error_bars import Measured, spread
from jaxtemper._targets import Path, State, finite_force, is_invalid, rise
from jaxtemper._tempering.method import Method
from jaxtemper.integrators._langevin import Integrator
from jaxtemper.kernels._frames import Metric
from jaxtemper.kernels._leapfrog import leap

NUM_LEAPS = 4
_FEWEST_CELLS = 16
_FORCES_BETWEEN = 32  # Then the gauge takes about a ninth of a run's forces.


def period(method: Method, *, is_tuning: bool) -> int:
    """The steps from one reading to the next."""
    return max(1, _FORCES_BETWEEN // (4 if is_tuning else 1) // int(method._kernel._evaluations))


def safe_share(size: int) -> float:
    """The share of a stable step at which a move in so many coordinates is often accepted."""
    return min(0.8, 1.8 / size**0.25)


def units(betas: Array | np.ndarray, xp: ModuleType = jnp) -> Any:
    """The factor that makes each rung's energies of the order of 1: its β, unless that is 0."""
    return xp.where(betas > 0, betas, xp.min(xp.where(betas > 0, betas, betas[0])))


def reading(method: Method, stream: Stream, path: Path, state: State, betas: Array) -> Array:
    """The columns of a `Gauge`, `(column, rung, chain)`."""
    rung, size = method._labels(stream.again(), state, betas), len(state.position)
    state = path.renewed(state)  # With the force of the rung itself, and not the averaged one.
    beta, unit = (x[:, 0][rung] for x in (betas, units(betas)))
    integrator, share = cast(Integrator, method._kernel), safe_share(size) / jnp.sqrt(betas[0])
    stride = share * integrator._stride(path, betas)

    def evaluate(position: Array) -> tuple[State, Array]:
        at = path.evaluate(state, position)
        return at, finite_force(at, beta)

    def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        kick = jnp.where(index < NUM_LEAPS - 1, 1.0, 0.5)
        new, momentum = leap(carry[0].position, carry[1], 1.0, kick, metric, evaluate)
        return new, materialize(momentum)

    drawn, metric = stream.normal(Purpose.GAUGE, state.position), Metric(stride, None)
    start = state, drawn + metric.pull(finite_force(state, beta)) / 2
    new, momentum = lax.fori_loop(0, NUM_LEAPS, step, start)
    error = rise(new, state, beta) + reduce_axis((momentum - drawn) * (momentum + drawn)) / 2
    change, most = unit * (new.energy - state.energy), 30 + 10 * size**0.5
    counts = jnp.isfinite(change) & ~jnp.isnan(error) & ~is_invalid(new)
    # Any odd function of the change would do, so its tails may be cut.
    change = jnp.where(counts, jnp.clip(change, -most, most), 0)
    expected = jnp.where(counts, jnp.exp(-jnp.maximum(error, 0)), 0) * change
    kick = unit * stride * jnp.where(jnp.isfinite(state.gradient), state.gradient, 0)
    along = jnp.clip(jnp.nan_to_num(reduce_axis(kick * drawn)), -most, most)
    luck = [along, reduce_axis(drawn * drawn - 1)]
    terms = materialize(jnp.stack([expected, expected * change, *luck]))
    if method._is_ordered:
        return terms
    return jnp.sum(jnp.where(rung == indices(len(betas), 1, 1), terms[:, None], 0), axis=2)


@dataclasses.dataclass(frozen=True)
class Gauge:
    """The sums of the readings.

    An exact move changes the energy by Δ. If a distribution is tilted in the energy, the mean is
    off by -2 Var(V) ⟨Δ⟩ / ⟨Δ²⟩. For any other error that is right only to a factor of about two.

    Attributes:
        units: The factor on each rung's Δ.
        step_size: The integrator's, and `order` its power in the bias.
        sums: `(span, group, column × rung)`: Δ and Δ², weighted by the chance of acceptance, and
            two sums over the drawn momentum. Those average to 0, and explain much of Δ's noise.
        span: The draws in a span.
    """

    COLUMNS: ClassVar[int] = 4
    units: np.ndarray
    step_size: float
    order: int
    sums: np.ndarray
    span: int = 1

    @classmethod
    def empty(cls, method: Method, betas: np.ndarray, num_chains: int) -> Self:
        shape = (num_spans(num_chains), num_groups(num_chains), cls.COLUMNS * len(betas))
        integrator = cast(Integrator, method._kernel)
        return cls(
            units(betas, np), float(integrator.step_size), integrator._order, np.zeros(shape)
        )

    def added(self, readings: np.ndarray, draw: int) -> Self:
        """With a block's readings `(column, rung, chain)` summed in."""
        chain = np.arange(readings.shape[-1])
        columns = readings.reshape(-1, len(chain))
        sums, span = summed_in(self.sums, self.span, columns, draw + 0 * chain, chain)
        return dataclasses.replace(self, sums=sums, span=span)

    def tilt(self, mixes: np.ndarray) -> Measured:
        """The bias over Var(V) on each rung, times `mixes`, `(rung, mix)`."""
        used = self.sums[self.sums.any(axis=(1, 2))]
        first, second, *luck = np.split(used, self.COLUMNS, axis=-1)
        if first[..., 0].size < _FEWEST_CELLS:
            return Measured(*np.full((5, mixes.shape[1]), [[0.0], [np.inf], [0], [1], [1]]))
        design = np.stack([*luck, second], axis=-1).reshape(-1, len(mixes), 3).swapaxes(0, 1)
        slopes = np.linalg.pinv(design) @ first.reshape(-1, len(mixes)).T[..., None]
        first = first - slopes[:, 0, 0] * luck[0] - slopes[:, 1, 0] * luck[1]
        total = second.sum((0, 1)) + 1e-300
        ratio, factor = first.sum((0, 1)) / total, -2 * self.units[:, None] * mixes
        influence = (first - ratio * second) / total
        found = spread(ratio @ factor, influence @ factor, np.ones(first.shape[:2]))
        is_known = (second > 0).sum((0, 1)) >= _FEWEST_CELLS
        return found._replace(stderr=np.where(is_known @ (mixes != 0), found.stderr, np.inf))
