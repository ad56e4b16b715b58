"""A gauge of an integrator's time-step bias: the energy that an exact move would add.

From draws of a rung's true distribution, a Hamiltonian move with its accept step changes the
energy by nothing on average. From biased ones it goes part of the way back. The move is only
tried, so the chains are as they would be without it.

Equipartition cannot serve: BAOAB keeps it to fourth order while its energy is off to second. The
configurational temperature overstates the bias several times over where atoms collide.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtemper._targets import Model, State, force, is_invalid, rise
from jaxtemper._xla import Purpose, Stream, indices, materialize, reduce_axis

NUM_LEAPS = 4
_FORCES_BETWEEN = 32  # Then the gauge takes about a ninth of a run's forces.


def period(method: Any, *, is_tuning: bool) -> int:
    """The steps from one reading to the next."""
    return max(1, _FORCES_BETWEEN // (4 if is_tuning else 1) // int(method._kernel._evaluations))


def safe_share(size: int) -> float:
    """The share of a stable step at which a move in so many coordinates is often accepted."""
    return min(0.8, 1.8 / size**0.25)


def units(betas: Any, xp: Any = jnp) -> Any:
    """The factor that makes each rung's energies of the order of 1: its β, unless that is 0."""
    return xp.where(betas > 0, betas, xp.min(xp.where(betas > 0, betas, betas[0])))


def reading(method: Any, stream: Stream, model: Model, state: State, betas: Array) -> Array:
    """The columns of a `Gauge`, `(column, rung, chain)`."""
    rung, size = method._labels(stream.again(), state, betas), len(state.position)
    state = model.renewed(state)  # With the force of the rung itself, and not the averaged one.
    beta, unit = (x[:, 0][rung] for x in (betas, units(betas)))
    integrator, share = method._kernel, safe_share(size) / jnp.sqrt(betas[0])
    if integrator._mobility is not None:
        share = share * jnp.asarray(integrator._mobility.slack, betas.dtype)
    stride = share * integrator._stride(model, rung, beta, betas)

    def kick(at: State) -> Array:
        push = force(at, beta)
        return stride / 2 * jnp.where(jnp.isfinite(push), push, 0)

    def leap(_: Any, carry: tuple[State, Array]) -> tuple[State, Array]:
        momentum = materialize(carry[1] + kick(carry[0]))
        new = model.evaluate(carry[0], carry[0].position + stride * momentum)
        return new, momentum + kick(new)

    drawn = stream.normal(Purpose.GAUGE, state.position)
    new, momentum = lax.fori_loop(0, NUM_LEAPS, leap, (state, drawn))
    error = rise(new, state, beta) + reduce_axis((momentum - drawn) * (momentum + drawn)) / 2
    change, most = unit * (new.energy - state.energy), 30 + 10 * size**0.5
    counts = jnp.isfinite(change) & ~jnp.isnan(error) & ~is_invalid(new)
    # Any odd function of the change would do, so its tails may be cut.
    change = jnp.where(counts, jnp.clip(change, -most, most), 0)
    expected = jnp.where(counts, jnp.exp(-jnp.maximum(error, 0)), 0) * change
    slope = unit * stride * jnp.where(jnp.isfinite(state.gradient), state.gradient, 0)
    along = jnp.clip(jnp.nan_to_num(reduce_axis(slope * drawn)), -most, most)
    luck = [along, reduce_axis(drawn * drawn - 1)]
    terms = materialize(jnp.stack([expected, expected * change, *luck]))
    if method._is_ordered:
        return terms
    return jnp.sum(jnp.where(rung == indices(len(betas), 1, 1), terms[:, None], 0), axis=2)
