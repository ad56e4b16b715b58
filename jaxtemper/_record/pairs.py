"""Sums over two independent chains at one rung.

Two copies of a system are one system, whose energy is the sum of theirs. So a pair's draws have the
form of any other's, and the same sums and estimators serve them.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._adapt import Tuning
from jaxtemper._backend import PyTree, materialize, part, take
from jaxtemper._chains import Observer, View
from jaxtemper._problem import Functions, Problem
from jaxtemper._record.counts import Counts
from jaxtemper._record.draws import with_axes
from jaxtemper._record.means import ProbeMeans
from jaxtemper._record.record import Record
from jaxtemper._record.sums import Sums
from jaxtemper._targets import Path, Position, State, reported
from jaxtemper._targets.observables import values_of, vector_shape


@part
class PairObserver:
    """Of chains 0 and 1, 2 and 3, and so on. The `label` is -1 where their rungs differ."""

    num_chains = 2

    functions: Functions

    def kept(self, path: Path, both: Sequence[Position]) -> Array:
        return values_of("Pair observable", self.functions, path, *both)

    def observe(self, view: View) -> PyTree:
        method, path, rung = view.method, view.path, view.state.rung
        state = State(view.state.position, view.state.energy, features=view.state.features)
        if not (method._is_ordered or method._is_single):
            state = take(state, method._holders(view.stream, state._replace(rung=rung), view.betas))
        count = rung.shape[-1] // 2 * 2

        def halves(tree: PyTree) -> list[PyTree]:
            return [
                materialize(jax.tree.map(lambda x, i=i: x[..., i:count:2], tree)) for i in (0, 1)
            ]

        (label, other), reduced = halves(rung), path.recorded(state, False)
        label = jnp.where(label == other, label, -1) if method._is_single else 0 * label
        return {
            "energy": sum(halves(reported(state.energy, view.betas))),
            "label": label.astype(jnp.int16),
            "kept": path.mapped(functools.partial(self.kept, path))(halves(state.position)),
            "reduced": reduced and {"matrix": sum(halves(reduced["matrix"]))},
        }

    def shapes(self, problem: Problem, replicas: int, chains: int) -> PyTree:
        dtype, reduced = problem.space.dtype, problem.path.recorded_shapes(None, False)
        shapes = {
            "energy": jax.ShapeDtypeStruct((), dtype),
            "label": jax.ShapeDtypeStruct((), np.int16),
            "kept": vector_shape(problem.trace.values.pair_observables, dtype),
            "reduced": reduced and {"matrix": reduced["matrix"]},
        }
        return with_axes(shapes, replicas, chains // 2)


@dataclasses.dataclass(frozen=True)
class Pairs(Sums):
    name = source = "pairs"
    copies = 2

    @classmethod
    def observer(cls, problem: Problem, tuning: Tuning) -> Observer | None:
        functions = problem.measures.pair_observables
        return PairObserver(functions) if functions else None

    @classmethod
    def _shapes(cls, problem: Problem) -> PyTree:
        return problem.trace.values.pair_observables or None

    def doubled(self, record: Record) -> Record:
        """The run of the doubled system, whose chains are the pairs."""
        counts = record[Counts]
        totals = counts.totals | {"round_trips": counts.totals["round_trips"] / 2}
        kept = (
            Sums(self.columns, self.profiles, self.table),
            dataclasses.replace(counts, totals=totals),
            record[ProbeMeans],
        )
        return dataclasses.replace(
            record,
            num_chains=record.num_chains // 2,
            log_weights=None if record.log_weights is None else 2 * record.log_weights,
            recorders={recorder.name: recorder for recorder in kept},
        )
