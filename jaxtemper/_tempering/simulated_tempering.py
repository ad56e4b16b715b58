"""Simulated tempering: one replica, whose temperature jumps or is averaged over."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtemper._backend import (
    Bound,
    Looping,
    Purpose,
    Stream,
    part,
    reduce_axis,
    row_indices,
    static,
    take,
)
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Path, Rungs, State, merge
from jaxtemper._tempering.averaged import Averaged, held_eta, holding
from jaxtemper._tempering.method import Method
from jaxtemper.integrators._langevin import Integrator, baoab
from jaxtemper.integrators._mobility import OnRung
from jaxtemper.swaps import _jumps


@part
class SimulatedTempering(Averaged, Looping):
    _name = "simulated_tempering"
    _is_single = True
    integrator: Integrator
    switch_rate: Array | float | None = None  # None is the infinite-switch limit.
    log_weights: Array | np.ndarray | None = None
    rates: str = static("metropolis")
    pairs: str = static("all")
    max_events: int | None = static(None)
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        if self.switch_rate is None:
            return 0
        return _jumps.event_rounds(self.max_events, float(self.switch_rate) * time, size, margin)

    @property
    def _can_hold(self) -> bool:
        """A finite rate is per unit of the coldest rung's time, which a mobility would change."""
        return self.switch_rate is None

    def _reordered(self, order: Array | np.ndarray) -> Method:
        if self.log_weights is None:
            return self
        if np.shape(self.log_weights) != (len(order),):
            raise ValueError(
                f"log_weights has shape {np.shape(self.log_weights)}, but the ladder has "
                f"{len(order)} rungs. Give one for each rung."
            )
        weights = jnp.asarray(self.log_weights) if checks.is_traced(order) else self.log_weights
        return dataclasses.replace(self, log_weights=weights[order])

    def _log_shares(self, state: State, rungs: Rungs) -> Array:
        """log n_i - β_i V, `(rung, chain)`."""
        exponents = -rungs.matrix(rungs.load(state))[:, 0]
        if self.log_weights is None:
            return exponents
        return exponents + jnp.asarray(self.log_weights, exponents.dtype)[:, None]

    def _weigh(self, stream: Stream, state: State, rungs: Rungs) -> tuple[State, Info]:
        rung, betas = state.rung, rungs.betas
        if self.switch_rate is None:
            shares = jax.nn.softmax(self._log_shares(state, rungs), axis=0)
            rung = _jumps.pick(shares, stream.uniform(Purpose.LABEL, 0, shares.dtype))[None]
            felt = reduce_axis(shares * betas)[None] / betas[0]
            return state._weighed(rung, felt, shares[-1:]), Info(eta=shares[None])
        return holding(state, rung, betas), Info(eta=held_eta(rung, betas))

    def _held_step(
        self, stream: Stream, path: Path, state: State, betas: Array
    ) -> tuple[State, Info]:
        integrator, info = self.integrator, Info()
        assert integrator._mobility is not None
        metric = integrator._metric(path, betas)
        if path.can_draw:
            state, info = path.redraw(stream, state, (state.hottest_share > 0) & (betas[-1] == 0))

        def move(stream: Stream, state: State) -> tuple[State, Info]:
            beta, own = betas[0] * state.drift_scale, OnRung(metric, state.rung)
            state, moved = integrator._tested(stream, path, state, beta, own)
            rung = self._weigh(stream, state, path.rungs(betas))[0].rung
            return path.renewed(holding(state, rung, betas)), moved

        state, moved = integrator._mobility.repeated(move, stream, state)
        return state, merge(info, moved)

    def _evaluations(self, path: Path, replicas: int) -> int:
        moves = getattr(self.integrator._mobility, "num_moves", 0)
        return super()._evaluations(path, replicas) + int(moves) * path.renewal_cost

    def _conclude(
        self, stream: Stream, path: Path, state: State, betas: Array
    ) -> tuple[State, Info]:
        if self.switch_rate is None or len(betas) == 1:
            return super()._conclude(stream, path, state, betas)
        state = self._finished(path, state, betas)
        log_shares = self._log_shares(state, path.rungs(betas))
        rung, jumped = _jumps.gillespie(
            stream,
            state.rung,
            lambda rung: switch_log_rates(log_shares, rung, self.rates, self.pairs),
            lambda rung, _, new, fires: jnp.where(fires, new, rung),
            self.switch_rate * self.integrator.step_size,
            self.max_events,
            self._bound,
        )
        state = path.renewed(holding(state, rung, betas))
        return state, jumped._replace(eta=held_eta(rung, betas))


def switch_log_rates(log_shares: Array, rung: Array, rates: str, pairs: str) -> Array:
    """log k_ij from each chain's rung i to every rung j."""
    distance = jnp.abs(row_indices(log_shares) - rung)
    allowed = distance > 0 if pairs == "all" else distance == 1
    log_rates = _jumps.LOG_RATES[rates](log_shares - take(log_shares, rung))
    return jnp.where(allowed, log_rates, -jnp.inf)


def simulated_tempering(
    integrator: Integrator | None = None,
    switch_rate: ArrayLike = math.inf,
    *,
    log_weights: ArrayLike | Sequence[float] | None = None,
    rates: str = "metropolis",
    pairs: str = "all",
    max_events: int | None = None,
) -> Method:
    """One replica that samples Σ_i n_i exp(-β_i V(x)).

    Args:
        integrator: From `jt.integrators`; by default `baoab()`, which `jt.sample` tunes.
        switch_rate: ν, for jumps between rungs. At infinity the force is scaled by the mean of
            β_i given x, and `jax.grad` passes through the dynamics. Under a tuned integrator the
            rung is drawn anew after every few forces, which have an accept step.
        log_weights: log n_i for each entry of `betas`. By default `jt.sample` learns
            n_i = 1/Z_i in warm-up, and the pure layer takes n_i = 1. Poor weights cost variance
            and add no bias.
        rates: `"metropolis"`, `"barker"` or `"sqrt"`.
        pairs: Jumps go to `"all"` rungs, as in the paper, or to `"neighbours"`.
        max_events: The most jumps in a step. Reaching it is reported.
    """
    integrator = baoab() if integrator is None else integrator
    checks.instance("integrator", integrator, Integrator, "jt.integrators.baoab()")
    max_events = _jumps.check_settings(rates, pairs, max_events)
    rate = checks.positive("switch_rate", switch_rate, infinite=True)
    if not checks.is_traced(rate) and math.isinf(rate):
        rate = None
    if rate is not None:
        integrator = integrator._tuned(_mobility=None)
    if checks.is_traced(log_weights):
        log_weights = jnp.asarray(log_weights)
    elif log_weights is not None:
        log_weights = np.asarray(log_weights, dtype=np.float64)
        if log_weights.ndim != 1 or not np.isfinite(log_weights).all():
            raise ValueError(f"log_weights must be one finite number per rung, not {log_weights}.")
    return SimulatedTempering(integrator, rate, log_weights, rates, pairs, max_events)
