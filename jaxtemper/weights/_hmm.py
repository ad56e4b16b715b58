"""The heterogeneous multiscale method: R_j as a time average of the fast jump process."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import (
    Bound,
    Looping,
    PyTree,
    Stream,
    part,
    place,
    row_indices,
    static,
    take,
)
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Load, Rungs, State
from jaxtemper.swaps import _jumps, _pairs
from jaxtemper.weights._choices import Weights

_MOST_DEFAULT_SWEEPS = 10_000


@part
class Hmm(Weights, Looping):
    _name = "hmm"
    _has_labels = True
    swap_rate: Any
    microsolver: str = static("scan")
    rates: str = static("sqrt")
    pairs: str = static("neighbours")
    num_sweeps: int | None = static(None)
    max_events: int | None = static(None)
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        if self.microsolver == "scan":
            return self.num_sweeps or 1
        return _jumps.event_rounds(self.max_events, float(self.swap_rate) * time, size, margin)

    def _for_step(self, step_size: ArrayLike | Sequence[float]) -> "Hmm":
        """Fix the scan's length while ν Δt is still a known number."""
        if self.num_sweeps or self.microsolver != "scan":
            return self
        if step_size is None or checks.is_traced((self.swap_rate, step_size)):
            return dataclasses.replace(self, num_sweeps=16)
        sweeps = min(self.swap_rate * step_size, _MOST_DEFAULT_SWEEPS)
        return dataclasses.replace(self, num_sweeps=max(1, math.ceil(sweeps - 1e-6)))

    def _sums(self, energy: Array, betas: Array) -> Any:
        raise ValueError(
            "HMM weights are random, and exist only inside jt.infinite_swap. "
            "Use jt.weights.exact() or jt.weights.banded() here."
        )

    def _weigh(self, stream: Stream, state: State, rungs: Rungs, time: Array) -> tuple[State, Info]:
        solve = self._scan if self.microsolver == "scan" else self._gillespie
        betas, size = rungs.betas, len(rungs.betas)
        holder = place(row_indices(state.rung), state.rung)
        start = (take(rungs.load(state), holder), holder)
        window = self.swap_rate * time
        (holder, mean_beta), info = solve(stream, *start, rungs, betas, window)
        rung = place(row_indices(holder), holder)
        # The same path again, averaging each rung's indicator. XLA drops it when η is not read.
        indicators = jnp.eye(size, dtype=betas.dtype)[..., None]
        (_, eta), _ = solve(stream, *start, rungs, indicators, window)
        state = state._weighed(rung, take(mean_beta, rung) / betas[0], rung == size - 1)
        return state, info._replace(eta=jnp.moveaxis(take(eta, rung), 0, 1))

    def _scan(
        self, stream: Stream, load: Load, holder: Array, rungs: Rungs, value: Array, window: Array
    ) -> tuple[PyTree, Info]:
        """Average `value` of the rung along each replica's path, and return it by final rung."""
        size, sweeps = len(holder), self.num_sweeps or 1
        chance = -jnp.expm1(-window / sweeps).astype(value.dtype)

        def sweep(carry: PyTree, number: Array) -> tuple[PyTree, None]:
            turn = jnp.asarray(stream.step).astype(jnp.int32) * sweeps + number
            far = _pairs.distant(size, turn, 2)
            for i, other in enumerate((*(_pairs.neighbours(size, k) for k in (0, 1)), far)):
                count = 3 * number + i
                carry = _pairs.swap_round(stream, count, other, rungs, *carry, chance=chance)
            return (*carry[:2], carry[2] + value), None

        start = (load, holder, jnp.zeros_like(holder, value.dtype) * value)
        (_, holder, total), _ = lax.scan(sweep, start, jnp.arange(sweeps, dtype=jnp.int32))
        return (holder, total / sweeps), Info()

    def _gillespie(
        self, stream: Stream, load: Load, holder: Array, rungs: Rungs, value: Array, window: Array
    ) -> tuple[PyTree, Info]:
        if len(holder) == 1:
            return (holder, jnp.ones_like(holder, value.dtype) * value), Info()

        def advance(carry: PyTree, held: Array, pair: Array, fires: Array) -> PyTree:
            # The time is credited to the permutation that held it, before the jump.
            order = _jumps.swap_order(holder, self.pairs, pair, fires)
            return take((*carry[:2], carry[2] + held * value), order)

        (_, holder, total), info = _jumps.gillespie(
            stream,
            (load, holder, jnp.zeros_like(holder, value.dtype) * value),
            lambda carry: _jumps.swap_log_rates(carry[0], rungs, self.rates, self.pairs),
            advance,
            window,
            self.max_events,
            self._bound,
        )
        return (holder, (total / window).astype(total.dtype)), info


def hmm(
    swap_rate: ArrayLike,
    *,
    microsolver: str = "scan",
    rates: str = "sqrt",
    pairs: str = "neighbours",
    num_sweeps: int | None = None,
    max_events: int | None = None,
) -> Weights:
    """Estimate R_j by running the permutation's jump process for one time step Δt.

    The error of the estimate falls as (ν Δt)^(-1/2), and it has no bias on any ladder.

    Args:
        swap_rate: ν. The paper suggests 100/Δt to 1000/Δt; a few per Δt is often enough.
        microsolver: `"scan"` makes a fixed number of sweeps of parallel Metropolis swaps, between
            neighbours and at longer strides. `"gillespie"` is the paper's event-by-event form.
        rates: For Gillespie: `"sqrt"` (the paper's), `"metropolis"` or `"barker"`.
        pairs: For Gillespie: `"neighbours"` or `"all"` transpositions.
        num_sweeps: For the scan: its length. The default is ν Δt, or 16 if that is traced or tuned.
        max_events: For Gillespie: the most jumps in a step. Reaching it is reported.
    """
    checks.choice("microsolver", microsolver, ("scan", "gillespie"))
    max_events = _jumps.check_settings(rates, pairs, max_events)
    if microsolver == "scan" and (rates, pairs, max_events) != ("sqrt", "neighbours", None):
        raise ValueError('rates, pairs and max_events need microsolver="gillespie".')
    if num_sweeps is not None:
        num_sweeps = checks.count("num_sweeps", num_sweeps)
        if microsolver != "scan":
            raise ValueError('num_sweeps needs microsolver="scan".')
    swap_rate = checks.positive("swap_rate", swap_rate)
    return Hmm(swap_rate, microsolver, rates, pairs, num_sweeps, max_events)
