"""What the moves reported, summed over steps and chains."""

import dataclasses
from typing import Self

import numpy as np

from jaxtemper._chains import Blocks
from jaxtemper._record.record import Recorder, Recording

_SUMMED = ("is_invalid", "is_divergent", "hit_wall", "weights_error", "round_trips", "is_capped")


@dataclasses.dataclass(frozen=True)
class Counts(Recorder):
    name = "counts"

    num_steps: int
    totals: dict[str, np.ndarray]  # Of `Info`, for each rung.
    heat: np.ndarray | None  # For a foreign move: sums of 1, Δ(βV) and its square by rung.

    @classmethod
    def init(cls, run: Recording) -> Self:
        kernel, size = run.method._kernel, len(run.record.betas)
        names = _SUMMED + ("acceptance_rate",) * kernel._has_acceptance
        heat = np.zeros((3, size)) if kernel._is_foreign else None
        return cls(0, {name: np.zeros(size) for name in names}, heat)

    def merge(self, run: Recording, blocks: Blocks, answer: None) -> "Counts":
        def by_rung(values: np.ndarray) -> np.ndarray:
            if run.method._is_ordered:
                return values.sum(axis=(0, 2), dtype=np.float64)
            rung = blocks.total("fault_rung").astype(int)
            return np.bincount(rung.ravel(), values.ravel(), len(run.record.betas))

        totals = {name: old + by_rung(blocks.total(name)) for name, old in self.totals.items()}
        heat, added = self.heat, blocks.total("heat").astype(np.float64)
        if heat is not None:
            heat = heat + [np.sum(added**n, axis=(0, 2)) for n in range(3)]
        return Counts(self.num_steps + int(blocks.num_steps.sum()), totals, heat)

    @property
    def round_trips(self) -> float:
        trips = self.totals["round_trips"]
        return float(trips.sum()) if len(trips) > 1 else np.inf
