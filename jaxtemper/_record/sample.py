"""The few draws that a streaming run keeps."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxtemper._backend import PyTree, num_bytes, restructured
from jaxtemper._chains import Blocks, Pick, Request
from jaxtemper._problem import Problem
from jaxtemper._record.draws import draw_shapes
from jaxtemper._record.record import Recorder, Recording
from jaxtemper._statistics.cells import span_length
from jaxtemper._targets.observables import column_numbers, columns_in

_MOST_ROWS = 4096
# Its bytes, and its chains. The checks of a full matrix need a small one even if no question does.
_OF_MATRIX, _OF_CHECKS, _OF_PROFILES = (2**24, 128), (2**19, 128), (2**22, 64)
_MOST_COLUMNS = 8  # The entries of those observables that could be coordinates of a profile.


def sample_budget(problem: Problem) -> tuple[int, int]:
    if problem.path.is_linear:
        return _OF_PROFILES if problem.plan.keeps_sample else (0, 0)
    return _OF_MATRIX if problem.plan.keeps_sample else _OF_CHECKS


@dataclasses.dataclass(frozen=True)
class Sample(Recorder):
    """Every `stride`-th draw of the first chains, in a bounded space.

    Sums cannot serve parameters or bins that were not known when they were taken, and this can.
    """

    name = "sample"

    draws: PyTree  # `label`, `kept`, and the `energy` or else what the path has recorded.
    stride: int
    columns: np.ndarray | None  # Those of the observables that `kept` holds, if not all.

    @classmethod
    def init(cls, run: Recording) -> Self | None:
        problem = run.problem
        if not (problem.is_streaming and sample_budget(problem)[0]):
            return None
        if not problem.path.is_linear:
            return cls(None, 1, None)
        each = map(columns_in, column_numbers(problem.trace.values.observables).values())
        columns = np.concatenate([np.zeros(0, int), *(x for x in each if len(x) <= 2)])
        return cls(None, 1, columns[:_MOST_COLUMNS]) if columns.size else None

    def _pick(self, run: Recording) -> tuple[Pick, int]:
        """Of all rows; and the bytes that they may take."""
        most, chains = sample_budget(run.problem) if self.columns is None else _OF_PROFILES
        fields = ("label", "kept", "reduced" if self.columns is None else "energy")
        columns = None if self.columns is None else tuple(self.columns.tolist())
        return Pick("draws", fields, min(chains, run.record.num_chains), columns=columns), most

    def aimed(self, run: Recording) -> "Sample":
        (pick, most), shapes = self._pick(run), draw_shapes(run.problem)
        if self.columns is not None:
            shapes["kept"] = jax.ShapeDtypeStruct(self.columns.shape, shapes["kept"].dtype)
        replicas = run.method._num_replicas(len(run.record.betas)) * (pick.chains or 1)
        each = num_bytes([shapes[name] for name in pick.fields]) * replicas
        rows = 2 ** int(np.log2(np.clip(most / each, 4, _MOST_ROWS)))
        stride = max(self.stride, span_length(run.horizon, rows))
        return Sample(
            jax.tree.map(lambda x: x[:: stride // self.stride], self.draws), stride, self.columns
        )

    def request(self, run: Recording) -> Request:
        return dataclasses.replace(self._pick(run)[0], rows=Pick.every(self.stride, run.done))

    def merge(self, run: Recording, blocks: Blocks, answer: PyTree) -> "Sample":
        parts = [draws for draws in (self.draws, answer) if draws is not None] or [None]
        return Sample(jax.tree.map(lambda *x: np.concatenate(x), *parts), self.stride, self.columns)

    def resumed(self, problem: Problem) -> "Sample":
        if self.draws is None or self.columns is not None:
            return self
        reduced = restructured(self.draws["reduced"], draw_shapes(problem)["reduced"])
        return Sample(self.draws | {"reduced": reduced}, self.stride, self.columns)

    def values(self, columns: np.ndarray) -> list[np.ndarray] | None:
        """Those columns of the observables, `(draw, replica, chain)`, if it holds them."""
        if self.columns is not None:
            if not np.isin(columns, self.columns).all():
                return None
            columns = np.searchsorted(self.columns, columns)
        return [self.draws["kept"][:, column] for column in columns]
