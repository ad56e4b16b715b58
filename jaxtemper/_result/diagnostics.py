"""How well a run mixed, and the warnings that follow."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxtemper._result.pool import Pool, has_drifted
from jaxtemper._result.record import Record
from jaxtemper._result.tally import MANY_CHAINS

MOST_DRIFT = 3.9
MOST_R_HAT = 1.1
# The spread of many chains is itself the error bar, so each of them may be shorter.
_MOST_R_HAT_OF_MANY = 1.2
LEAST_OVERLAP = 0.02
MOST_WEIGHTS_ERROR = 1e-3
_LEAST_EFFECTIVE_SIZE = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnostics:
    """Measures of mixing. Arrays run over the rungs, or the gaps between them, coldest first.

    The probes are the coldest replica's energy and up to 64 of its coordinates.

    Attributes:
        overlap: The rate at which each pair of neighbours would accept a swap.
        barrier: The communication barrier, Σ (1 - overlap).
        round_trips: Journeys from the hottest rung back to the coldest, over all chains.
        occupancy: The share of time, replica × rung, in the first chain.
        evenness: 1 if every replica visits all rungs equally, 0 if each stays on one.
        effective_sample_size: The smallest of any probe, over all chains.
        r_hat: The largest split R-hat of any probe.
        drift: How far early draws lie from late ones, as a normal deviate.
        acceptance_rate: Of the local move, or `None` if it has no accept step.
        num_invalid: Moves rejected for a NaN or -inf energy.
        num_divergent: Moves rejected because they blew up.
        num_capped: Steps in which a jump process reached `max_events`.
        weights_error: The mean truncation error in a row of η.
        warnings: Each reason to doubt the run, with what to change.
    """

    overlap: np.ndarray
    barrier: float
    round_trips: int
    occupancy: np.ndarray
    evenness: float
    effective_sample_size: float
    r_hat: float
    drift: float
    acceptance_rate: np.ndarray | None
    num_invalid: np.ndarray
    num_divergent: np.ndarray
    num_capped: int
    weights_error: float
    warnings: tuple[str, ...] = ()

    @property
    def is_trustworthy(self) -> bool:
        """Whether no check failed. No check can see a mode that no chain has found."""
        return not self.warnings


def diagnose(record: Record, pool: Pool) -> Diagnostics:
    totals, size = record.totals, len(record.betas)
    steps = record.num_samples * record.thin * record.num_chains
    shares = record.occupancy / record.occupancy.sum(axis=-1, keepdims=True)
    found = Diagnostics(
        overlap=pool.overlap,
        barrier=float(np.sum(1 - pool.overlap)),
        round_trips=int(totals["round_trips"].sum()),
        occupancy=shares[0],
        evenness=float(special.entr(shares).sum(-1).mean() / math.log(size)) if size > 1 else 1.0,
        effective_sample_size=record.batches.effective_size(),
        r_hat=record.batches.r_hat(),
        drift=record.batches.drift(),
        acceptance_rate=totals["acceptance_rate"] / steps if "acceptance_rate" in totals else None,
        num_invalid=totals["is_invalid"].astype(np.int64),
        num_divergent=totals["is_divergent"].astype(np.int64),
        num_capped=int(totals["is_capped"].sum()),
        weights_error=float(totals["weights_error"].sum() / steps / size),
    )
    failed = (w for check in (_faults, _ladder, _mixing) for w in check(record, pool, found))
    return dataclasses.replace(found, warnings=(*record.notes, *failed))


def _where(record: Record, counts: np.ndarray) -> str:
    rung = int(np.argmax(counts))
    return f"most of them at rung {rung} (β = {record.betas[rung]:.4g})"


def _faults(record: Record, pool: Pool, found: Diagnostics) -> Iterator[str]:
    steps = record.num_samples * record.thin * record.num_chains
    if found.num_invalid.any():
        yield (
            f"{found.num_invalid.sum():,} moves met a NaN or -inf energy and were rejected, "
            f"{_where(record, found.num_invalid)}. That region was treated as a wall. Return +inf "
            "there if that is meant, or else mend the potential"
            + ("." if record.is_adjusted else " or its gradient, or lower step_size.")
        )
    if not record.is_adjusted:
        if found.num_divergent.any():
            yield (
                f"{found.num_divergent.sum():,} steps blew up and were undone, "
                f"{_where(record, found.num_divergent)}, so the averages are biased. "
                "Lower step_size, or use the default method."
            )
        if record.totals["hit_wall"].max() > 0.1 * steps:
            yield (
                "Over a tenth of the steps on a rung ended at infinite energy and were undone. "
                "An integrator treats a wall only approximately: lower step_size."
            )
    elif found.num_divergent[0] > 0.1 * steps:
        yield (
            f"{found.num_divergent[0] / steps:.0%} of the trajectories at the coldest rung "
            "diverged, so narrow regions may be missed. Lower step_size, or reparametrise."
        )
    if found.acceptance_rate is not None and found.acceptance_rate[0] < 1e-3:
        yield (
            f"The local move was accepted at a rate of {found.acceptance_rate[0]:.1g} at the "
            "coldest rung. Lower step_size, or propose smaller changes."
        )
    if found.num_capped:
        yield (
            f"The jump process stopped at max_events in {found.num_capped:,} steps, which biases "
            'it. Raise max_events, lower the rate, or use rates="metropolis".'
        )
    if found.weights_error > MOST_WEIGHTS_ERROR:
        yield (
            f"The band is too narrow for this ladder: η is off by about {found.weights_error:.1g}, "
            "which biases the averages. Use a larger width, jt.weights.hmm, or fewer rungs."
        )


def _ladder(record: Record, pool: Pool, found: Diagnostics) -> Iterator[str]:
    size = len(record.betas)
    if pool.coarseness() > 0.01:
        yield (
            "The energies moved far from where warm-up left them, so the histogram behind the "
            "estimates is too coarse. Raise num_warmup."
        )
    if size == 1:
        return
    gap = int(np.argmin(found.overlap))
    if found.overlap[gap] < LEAST_OVERLAP:
        distance = 2 * special.erfcinv(np.maximum(found.overlap, 1e-6)).sum()
        remedy = (
            "Give beta_min in place of betas, so that warm-up places the rungs, or use at least "
            f"num_temperatures={max(size + 1, math.ceil(distance / 1.2) + 1)}."
        )
        if pool.tally.energy[-1] == np.inf and pool.histograms[-1, -1] > 0.9:
            remedy = "The likelihood is zero on most of the prior: narrow the prior."
        yield (
            f"Rungs {gap} and {gap + 1} (β = {record.betas[gap]:.4g} and "
            f"{record.betas[gap + 1]:.4g}) do not overlap: they would swap at a rate of "
            f"{found.overlap[gap]:.1g}. {remedy}"
        )
    visits = pool.counts @ pool.shares / pool.counts.sum()
    if record.log_weights is not None and visits.min() * size < 0.01:
        yield (
            f"Rung {np.argmin(visits)} had a share of only {visits.min():.1g} of the time. "
            "Leave out log_weights, so that warm-up learns them, or run for longer."
        )
    wanted = max(3, record.num_chains / 2)
    if found.round_trips < wanted:
        factor = min(10, 3 * wanted / max(found.round_trips, 1e-9))
        yield (
            f"The replicas made {found.round_trips} round trips between the hottest and the "
            f"coldest rung in {record.num_chains} chains, too few to weigh the modes. "
            f"{_longer(record, factor)}"
        )


def _mixing(record: Record, pool: Pool, found: Diagnostics) -> Iterator[str]:
    # The probes watch only the coldest replica, but the pooled estimator rests on all.
    drift, sizes = pool.energy_mixing()
    warmup = 2 * (record.num_warmup + record.num_samples * record.thin)
    if found.drift > MOST_DRIFT:
        yield (
            f"The averages drift: early and late draws differ by {found.drift:.1f} standard "
            "errors, so the run had not settled and its error bars are too small. "
            f"Use about num_warmup={warmup}."
        )
    elif has_drifted(drift):
        rung = int(np.argmax(drift))
        yield (
            f"The energies at rung {rung} (β = {record.betas[rung]:.4g}) drift by "
            f"{drift[rung]:.1f} standard errors, so the run had not settled. Use about "
            f"num_warmup={warmup}, or a hottest rung that is less hot."
        )
    if found.r_hat > (MOST_R_HAT if record.num_chains < MANY_CHAINS else _MOST_R_HAT_OF_MANY):
        yield (
            f"The chains disagree (R-hat = {found.r_hat:.3g}). "
            f"{_longer(record, min(100, 20 * (found.r_hat**2 - 1)))} If that does not help, make "
            "the hottest rung hotter."
        )
    elif math.isnan(found.r_hat):
        yield "Fewer than 4 draws in a chain cannot show whether it has mixed. Raise num_samples."
    elif found.effective_sample_size < _LEAST_EFFECTIVE_SIZE:
        yield (
            f"The effective sample size is only {found.effective_sample_size:.0f}, too few for "
            f"the error bars to be trusted. {_longer(record, 10)}"
        )
    elif sizes.min() < max(20, 3 * record.num_chains):
        rung = int(np.argmin(sizes))
        yield (
            f"The energy at rung {rung} (β = {record.betas[rung]:.4g}) changes too slowly to show "
            f"that it has settled: its effective sample size is {sizes[rung]:.0f} in "
            f"{record.num_chains} chains. {_longer(record, 10)}"
        )


def _longer(record: Record, factor: float) -> str:
    rounded = float(f"{record.num_samples * factor:.1g}")
    return f"Run for longer, with about num_samples={rounded:.0f}."
