"""Everything that a run leaves behind, as plain data."""

import dataclasses
from typing import Any

import numpy as np

from jaxtemper._ladders.parameters import described, rows_of
from jaxtemper._result.batches import Batches
from jaxtemper._result.bias import Gauge
from jaxtemper._result.weighing import Weighing


@dataclasses.dataclass
class Record:
    """A `Result` is a view of this. It holds no function of the user's.

    A run either stores draws (`energy`, `label`, `position`) or streams them (`sums`,
    `observables`). Stored arrays have the draws first and end in `(replica, chain)`.
    """

    betas: np.ndarray
    description: str  # The method, as the call that builds it.
    num_chains: int
    num_samples: int
    num_warmup: int
    thin: int
    is_posterior: bool
    is_ordered: bool  # Replica k holds rung k. If not, `label` gives each one's rung.
    has_labels: bool  # If not, a label is only the rank in energy.
    is_adjusted: bool  # The local move has no time-step bias.
    has_proper_prior: bool
    notes: list[str]  # Warnings from the checks and the warm-up.
    log_weights: np.ndarray | None  # log n_i of simulated tempering.
    totals: dict[str, np.ndarray]  # Sums of `Info` over steps and chains, for each rung.
    batches: Batches
    occupancy: np.ndarray  # Counts `(chain, replica, rung)` for the first few chains.
    paths: np.ndarray  # The rungs `(draw, replica)` of the first chain, for the first draws.
    energy: np.ndarray | None = None
    label: np.ndarray | None = None
    position: Any = None
    sums: Any = None  # `EnergySums`, or a family's `RungSums`.
    observables: dict[str, Any] | None = None  # Pytrees of each value's column in them.
    probe_names: list[str] | None = None
    given: list[str] | None = None  # Settings that the user passed, for the remedies to name.
    heat: np.ndarray | None = None  # For a foreign move: sums of 1, Δ(βV) and its square by rung.
    energy_offset: float = 0.0  # The error that rounding puts into every energy alike.
    num_evaluations: int | None = None  # Older formats did not count them.
    weighing: Weighing | None = None  # The modes, if a search found any.
    gauge: Gauge | None = None  # Of an integrator's bias.
    ladder: Any = None  # A family's rungs. Its `betas` are all 1.
    reduced: Any = None  # Its stored draws' `matrix`, and their `features` if it has any.
    # For each stored draw: its `prior_energy`, and as `move` the acceptance rate of the last move
    # on its rung or of its replica, or -1 if that blew up.
    stats: Any = None
    sample: Any = None  # The few draws that a streaming run keeps.
    pair_sums: Any = None
    pair_observables: dict[str, Any] | None = None  # As `observables`, for those sums.
    # For some observables: the column of the first bin, and the edges on each axis.
    profiles: dict[str, Any] | None = None
    pair_profiles: dict[str, Any] | None = None
    periods: dict[str, Any] | None = None  # The `index` and `period` of coordinates that repeat.

    @property
    def round_trips(self) -> float:
        return float(self.totals["round_trips"].sum()) if len(self.betas) > 1 else np.inf

    @property
    def draws(self) -> dict[str, Any]:
        """The stored arrays, in the order in which checkpoints hold their leaves."""
        return {
            "energy": self.energy,
            "label": self.label,
            "position": self.position,
            "reduced": self.reduced,
            "stats": self.stats,
        }

    def rung_name(self, rung: int) -> str:
        if self.ladder is None:
            return f"rung {rung} (β = {self.betas[rung]:.4g})"
        return f"rung {rung} ({described(rows_of(self.ladder, rung))})"

    def at_step(self, step: int) -> "Record":
        """A copy with rates over whole draws, though the sums include the steps after the last."""
        totals, share = (
            dict(self.totals),
            self.num_samples * self.thin / max(step - self.num_warmup, 1),
        )
        for name in {"acceptance_rate", "weights_error"} & set(totals):
            totals[name] = totals[name] * share
        return dataclasses.replace(self, totals=totals)

    def of_pairs(self) -> "Record":
        """The run of the doubled system, whose chains are the pairs."""
        empty = dict.fromkeys(
            ("energy", "label", "position", "reduced", "stats", "sample", "weighing")
        )
        return dataclasses.replace(
            self,
            sums=self.pair_sums,
            observables=self.pair_observables,
            pair_observables=None,
            profiles=self.pair_profiles,
            num_chains=self.num_chains // 2,
            totals=self.totals | {"round_trips": self.totals["round_trips"] / 2},
            log_weights=None if self.log_weights is None else 2 * self.log_weights,
            **empty,  # type: ignore[arg-type]
        )

    def closed(self, notes: list[str], energy_offset: float, goal: int) -> "Record":
        """A copy with what the checks of the last state found, for a run of `goal` draws."""
        notes = self.notes + notes
        if self.num_samples < goal:
            notes.append(
                f"The run was interrupted after {self.num_samples:,} of {goal:,} draws. The result "
                "holds those."
            )
        return dataclasses.replace(self, notes=notes, energy_offset=energy_offset)
