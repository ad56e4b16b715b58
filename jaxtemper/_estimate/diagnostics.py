"""How well a run mixed, in numbers."""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxtemper._checks.convergence import Convergence
from jaxtemper._estimate import alarms, bias
from jaxtemper._estimate.estimator import Estimator
from jaxtemper._record import Counts, Occupancy
from jaxtemper._record.record import Record
from jaxtemper._statistics.estimate import Estimate


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnostics:
    """Measures of mixing. Arrays run over the rungs, or the gaps between them, coldest first.

    The probes are quantities of the coldest replica: its energy, the `observables`, and either
    `watch` or up to 64 coordinates, with free and periodic motion taken out.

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
        step_bias: An `Estimate` of an integrator's time-step bias in each rung's mean energy, or
            `None` if the method has none.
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
    step_bias: Estimate | None = None

    @property
    def is_trustworthy(self) -> bool:
        """Whether no check failed. No check can see a mode that no chain has found."""
        return not self.warnings


def diagnose(record: Record, pool: Estimator, test: Convergence, passing: list[str]) -> Diagnostics:
    totals, size = record[Counts].totals, len(record.betas)
    steps, visits = record[Counts].num_steps * record.num_chains, record[Occupancy].counts
    shares = visits / visits.sum(axis=-1, keepdims=True)
    return Diagnostics(
        overlap=pool.overlap,
        barrier=float(np.sum(1 - pool.overlap)),
        round_trips=int(totals["round_trips"].sum()),
        occupancy=shares[0],
        evenness=float(special.entr(shares).sum(-1).mean() / math.log(size)) if size > 1 else 1.0,
        effective_sample_size=float(test.effective_size.min()),
        r_hat=float(test.r_hat.max()),
        drift=test.drift[0],
        acceptance_rate=totals["acceptance_rate"] / steps if "acceptance_rate" in totals else None,
        num_invalid=totals["is_invalid"].astype(np.int64),
        num_divergent=totals["is_divergent"].astype(np.int64),
        num_capped=int(totals["is_capped"].sum()),
        weights_error=float(totals["weights_error"].sum() / steps / size),
        step_bias=bias.step_bias(record, pool),
        warnings=(*record.notes, *alarms.lasting(record, pool), *passing),
    )
