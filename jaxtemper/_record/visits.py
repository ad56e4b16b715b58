"""Which rungs the replicas of the first few chains have held."""

import dataclasses
from typing import Self

import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._chains import Blocks, Pick, Request
from jaxtemper._record.record import Recorder, Recording

_TRACKED_CHAINS, _TRACKED_DRAWS = 8, 128  # The second is in each span of a streaming run.
_TRAIL_LENGTH = 2000


@dataclasses.dataclass(frozen=True)
class Occupancy(Recorder):
    name = "occupancy"

    counts: np.ndarray  # `(chain, replica, rung)`.

    @classmethod
    def init(cls, run: Recording) -> Self:
        size, chains = len(run.record.betas), min(run.record.num_chains, _TRACKED_CHAINS)
        return cls(np.zeros((chains, run.method._num_replicas(size), size), np.int64))

    def request(self, run: Recording) -> Request:
        stride = -(-run.span // _TRACKED_DRAWS) if run.problem.is_streaming else 1
        return Pick("draws", ("label",), len(self.counts), Pick.every(stride, run.done))

    def merge(self, run: Recording, blocks: Blocks, answer: PyTree) -> "Occupancy":
        if answer is None:
            return self
        chains, replicas, size = self.counts.shape
        slot, chain = np.ogrid[:replicas, :chains]
        replica, rung = (
            (answer["label"], slot) if run.record.is_ordered else (slot, answer["label"])
        )
        counts = np.bincount(
            ((chain * replicas + replica) * size + rung).ravel(), None, self.counts.size
        )
        return Occupancy(self.counts + counts.reshape(self.counts.shape))


@dataclasses.dataclass(frozen=True)
class Trail(Recorder):
    name = "trail"

    rungs: np.ndarray  # `(draw, replica)` of the first chain, for the first draws.

    @classmethod
    def init(cls, run: Recording) -> Self:
        return cls(np.zeros((0, run.method._num_replicas(len(run.record.betas))), np.int16))

    def request(self, run: Recording) -> Request | None:
        if not (run.problem.plan.keeps_sample or run.is_saved):  # Then no one could plot it.
            return None
        return Pick("draws", ("label",), 1, range(_TRAIL_LENGTH - len(self.rungs)))

    def merge(self, run: Recording, blocks: Blocks, answer: PyTree) -> "Trail":
        if answer is None:
            return self
        label = answer["label"][..., 0]
        rungs = np.argsort(label, axis=1) if run.record.is_ordered else label
        return Trail(np.concatenate([self.rungs, rungs.astype(np.int16)]))
