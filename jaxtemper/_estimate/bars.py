"""From a measured quantity to an estimate whose error bar tells the truth.

The scatter of the chains is an error bar only if they have lost their start and seen enough. Where
they have not, the bar covers what they disagree on, or what they could have missed.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtemper._backend import PyTree
from jaxtemper._checks.convergence import Limits
from jaxtemper._errors.faults import warn
from jaxtemper._estimate.estimator import Extent
from jaxtemper._record import ProbeMeans, Record
from jaxtemper._statistics.error_bars import Measured, has_drifted
from jaxtemper._statistics.estimate import Estimate
from jaxtemper._targets import entry_name

# An average of n rare events is skewed. With the variance of so many more, its 95% interval reaches
# Poisson's upper limit. From `_MANY_EVENTS` on there is no need.
_MORE_EVENTS, _MANY_EVENTS = 6, 100
FEWEST_EVENTS = 25  # With fewer, one chain's luck looks like memory.
_UNSEEN = 1.5  # Over the effective sample size. The interval then ends at the rule of three.
_FEWEST_DRAWS = 30  # The effective sample size below which few chains show no trustworthy error.
# A free diffusion has a persistence near 10. With ten correlation times in a run it is about 2.5.
_MOST_PERSISTENCE = 8.0


class Bars(NamedTuple):
    """Those of one run. `cells` are its spans of time and its groups of chains."""

    record: Record
    cells: tuple[int, ...]
    is_unsettled: bool
    is_blind: bool  # It knows of mass that it could not weigh.

    def estimate(
        self,
        found: list[Measured] | np.ndarray,
        numbers: PyTree,
        shape: tuple[int, ...],
        extents: list[Extent] | None = None,
        name: str = "this estimate",
    ) -> Estimate:
        """Arrange the columns as the pytree `numbers`, and warn of what is wrong with them."""
        every = Measured(*np.moveaxis(np.array(found), (1, 2), (0, 1)))
        is_doubted, reason = self._doubt(every, extents)
        if np.isnan(every.value).any():
            warn("The observable is NaN or infinite on some draws, so its average is NaN. Mend it.")
        elif reason and not self.is_unsettled:
            entry = _entry(numbers, int(is_doubted.any(axis=0).argmax()))
            warn(
                f"The value of {name}{entry} {reason}, so its error bar covers the chains' "
                "disagreement. To have a run wait for it, name it in watch= and leave the sizes "
                "out. If it is free to wander, it has no average."
            )
        is_doubted = is_doubted | self.is_unsettled
        stderr, least = every.stderr, np.zeros(1)
        if extents is not None:
            stderr, least = self._with_unseen(every, extents)
        stderr = np.maximum(self._covering(stderr, every.reach, is_doubted), least * is_doubted)

        def arrange(table: np.ndarray) -> PyTree:
            def leaf(index: Array) -> np.ndarray | float:
                array = table[:, index].reshape((*shape, *np.shape(index)))
                return array if array.ndim else float(array)

            return jax.tree.map(leaf, numbers)

        return Estimate(arrange(every.value), arrange(stderr))

    def stderr(self, found: Measured) -> np.ndarray:
        """That which the run's own verdict calls for."""
        return self._covering(found.stderr, found.reach, np.array(self.is_unsettled))

    @np.errstate(invalid="ignore")
    def _covering(self, stderr: np.ndarray, reach: np.ndarray, where: np.ndarray) -> np.ndarray:
        # A single chain strays further than its group does.
        factor = np.maximum(reach * (self.record.num_chains / self.cells[1]) ** 0.5, 1)
        stderr = np.where(where & (stderr > 0), stderr * factor, stderr)
        return np.where(self.is_blind & ~np.isnan(stderr), np.inf, stderr)

    def _doubt(self, found: Measured, extents: list[Extent] | None) -> tuple[np.ndarray, str]:
        """The entries `(β, column)` that have not mixed, whatever the probes have done; and why."""
        record = self.record
        if has_drifted(found.drift):
            errors = found.drift.max()
            return found.drift > errors / 2, f"drifts by {errors:.1f} standard errors"
        persistence, steps = np.nan_to_num(found.persistence), record.num_steps
        times = Limits.of_draws(record.num_chains, False).lingering(
            self.cells, found.drift, persistence, record.num_warmup / steps, record.num_chains
        )
        if times is not None:
            memory = float(f"{steps / times:.1g}")
            return persistence >= persistence.max() / 2, (
                "mixes so slowly that each chain keeps a value of its own"
                if persistence.max() > _MOST_PERSISTENCE
                else f"may hold the start, which lasts for some {memory:,.0f} steps"
            )
        if extents is not None:
            variance = np.transpose([x.variance + np.zeros(len(found.value)) for x in extents])
            is_few = variance < _FEWEST_DRAWS * found.stderr**2
            if (is_few := is_few & (found.stderr > 1e-9 * np.abs(found.value))).any():
                return is_few, f"has an effective sample size under {_FEWEST_DRAWS}"
        return np.array(False), ""

    @np.errstate(all="ignore")
    def _with_unseen(self, found: Measured, extents: list[Extent]) -> tuple[np.ndarray, np.ndarray]:
        """The error of averages that may lie near an end of their range, or never have changed.

        The second is its least where the chains have not mixed, and cannot tell how rare that is.
        """
        (low, high), value = np.transpose([extent[:2] for extent in extents]), found.value
        margin = np.minimum(value - low, high - value)
        events = np.where(
            (low < high) & (found.stderr < np.inf), (margin / found.stderr) ** 2, np.inf
        )
        more = _MORE_EVENTS * np.maximum(1 / np.fmax(events, 1) - 1 / _MANY_EVENTS, 0)
        is_still = (low == high) & np.isfinite(found.stderr)
        stderr = np.where(is_still, 0, found.stderr * np.sqrt(1 + more))
        # An indicator, a sign or a count that never changed might have done so by 1.
        is_unseen = is_still & (low == np.round(low))
        events, jump = np.where(is_unseen, 0, events), np.where(is_unseen, 1, high - low)
        if (is_rare := events < FEWEST_EVENTS).any():
            # The few that were seen may all have been small ones.
            size = max(self.record[ProbeMeans].batches.effective_size().min(), 1)
            stderr = np.hypot(stderr, np.where(is_rare, _UNSEEN / size * jump / np.exp(events), 0))
        return stderr, np.where(events < _MORE_EVENTS, jump / 2, 0)


def _entry(numbers: PyTree, column: int) -> str:
    """That of a function's result which went into this column."""
    for path, leaf in jax.tree.leaves_with_path(numbers):
        if (places := np.flatnonzero(np.ravel(leaf) == column)).size:
            entry = entry_name("", path, np.shape(leaf), int(places[0]))
    return entry and f" in entry {entry}"
