"""Whether an estimate has lost the start: by its drift, and by how long the chains remember."""

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxtemper._backend import PyTree
from jaxtemper._errors.faults import warn
from jaxtemper._estimate.remedies import more_warmup
from jaxtemper._record.record import Record
from jaxtemper._statistics.error_bars import Measured, has_drifted
from jaxtemper._statistics.estimate import Estimate

FEWEST_BRIDGES = 30  # Draws that could lie on either side of a gap.
UNBRIDGED = (
    "Some rungs on the way there share too few draws to fix the ratio of their normalising "
    "constants. Use more rungs, or more samples."
)
_MOST_LEFT = 1.0  # Of the start, in error bars.
_CHANCE = 1e-5  # The product of two tests' chances is below it about once in 10,000 times.


def doubt(
    record: Record, cells: tuple[int, ...], drift: np.ndarray, persistence: np.ndarray
) -> str | None:
    """Why an estimate with these entries may hold some of the start, if it may."""
    if has_drifted(drift):
        return (
            f"This average drifts: early and late draws differ by {drift.max():.1f} standard "
            "errors, so its error bar is too small. Raise num_warmup."
        )
    # A rare basin fills by too few events to show a drift, but each chain keeps what it has.
    spans, groups = cells[:2]
    chance = special.fdtrc(groups - 1, groups * (spans - 1), persistence) * special.ndtr(-drift) * 2
    if min(spans, groups) < 2 or not (is_real := chance < _CHANCE / chance.size).any():
        return None
    steps = record.num_samples * record.thin
    times = memories_in_run(persistence[is_real].max(), spans)
    if left_of_start(times, record.num_warmup / steps, record.num_chains) < _MOST_LEFT:
        return None
    return (
        f"This estimate may still depend on the start: a chain remembers its value for "
        f"{float(f'{steps / times:.1g}'):,.0f} steps or so, and warm-up took "
        f"{record.num_warmup:,}. Use about {more_warmup(record)}."
    )


def memories_in_run(persistence: float, spans: int) -> float:
    """The run's length in correlation times, if the memory fades exponentially."""
    times = np.geomspace(1e3, 1e-2, 100)
    expected = (spans - 1) * _variance(times) / (_variance(times / spans) - _variance(times))
    return float(np.interp(persistence, expected, times))


def left_of_start(times: float, warmup_share: float, num_chains: int) -> float:
    """The bias in error bars, if every chain began one standard deviation off."""
    bias = np.exp(-times * warmup_share) * -np.expm1(-times) / times
    return float(bias * np.sqrt(num_chains / _variance(np.asarray(times))))


def _variance(times: np.ndarray) -> np.ndarray:
    """Of a mean over so many correlation times, as a share of one draw's."""
    return 2 * (times + np.expm1(-times)) / times**2


def arranged(
    record: Record, cells: PyTree, found: list[Measured], numbers: PyTree, shape: tuple[int, ...]
) -> Estimate:
    """Arrange the columns as the pytree `numbers`, and warn of what is wrong with them."""
    value, stderr, drift, persistence = np.moveaxis(np.array(found), (1, 2), (0, 1))
    if np.isnan(value).any():
        warn("The observable is NaN or infinite on some draws, so its average is NaN. Mend it.")
    elif reason := doubt(record, cells, drift, persistence):
        warn(reason)

    def arrange(table: np.ndarray) -> PyTree:
        def leaf(index: Array) -> np.ndarray | float:
            array = table[:, index].reshape((*shape, *np.shape(index)))
            return array if array.ndim else float(array)

        return jax.tree.map(leaf, numbers)

    return Estimate(arrange(value), arrange(stderr))
