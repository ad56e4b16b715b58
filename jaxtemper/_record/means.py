"""The probes' means in each chain and batch of time."""

import dataclasses
from typing import Self

import numpy as np

from jaxtemper._chains import Blocks
from jaxtemper._problem import Problem
from jaxtemper._record.record import Recorder, Recording
from jaxtemper._statistics.batches import Batches
from jaxtemper._statistics.cells import num_spans, span_length


@dataclasses.dataclass(frozen=True)
class ProbeMeans(Recorder):
    name = "probes"

    batches: Batches
    names: list[str] | None  # Format 1 did not keep them.

    @classmethod
    def init(cls, run: Recording) -> Self:
        return cls(Batches.empty(), run.problem.probe_names)

    @staticmethod
    def length(run: Recording) -> int:
        """The draws in a batch. No block of a round crosses the end of one."""
        return span_length(run.horizon, max(16, 2 * num_spans(run.record.num_chains)))

    def aimed(self, run: Recording) -> "ProbeMeans":
        batches = self.batches
        while len(batches) > 1 and batches.size[0] < self.length(run):
            batches = batches.halved()
        return ProbeMeans(batches, self.names)

    def merge(self, run: Recording, blocks: Blocks, answer: None) -> "ProbeMeans":
        if not (count := np.count_nonzero(blocks.num_draws)):
            return self
        kept = slice(count), slice(self.names and len(self.names))
        new = Batches(1.0 * blocks.num_draws[:count], blocks.mean[kept], blocks.squares[kept])
        is_begun = run.done % self.length(run) > 0
        return ProbeMeans(self.batches.extended(new, into_last=is_begun), self.names)

    def resumed(self, problem: Problem) -> "ProbeMeans":
        """A run of format 1 had no probes of its observables, which come last."""
        return ProbeMeans(self.batches, problem.probe_names[: self.batches.mean.shape[1] or None])
