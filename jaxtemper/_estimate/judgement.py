"""Whether the quantity that was asked for has mixed, whatever the run's probes have done."""

import numpy as np
from scipy import special

from jaxtemper._estimate.estimator import Extent
from jaxtemper._estimate.remedies import longer
from jaxtemper._record import ProbeMeans
from jaxtemper._record.record import Record
from jaxtemper._statistics.error_bars import Measured

# An average that rests on n rare events is skewed, and its 95% interval covers about 0.95 - 1/n.
FEWEST_EVENTS = 25
_NEGLIGIBLE = 1e-6  # Of a quantity's range. A probability below it is zero for most purposes.
_FEWEST_DRAWS = 30  # The effective sample size below which few chains show no trustworthy error.
# A free diffusion has a persistence near 10. With ten correlation times in a run it is about 2.5.
_MOST_PERSISTENCE, _CHANCE = 8.0, 1e-4
_ENOUGH_TO_RULE_OUT = 1000  # Effective draws. An event that none shows is then rarer than 0.3%.


def doubt(
    record: Record, found: list[Measured], extents: list[Extent], cells: tuple[int, ...]
) -> tuple[int, str] | None:
    """The column in most doubt and the reason, if any is. `cells` are the spans and the groups."""
    value, stderr, _, persistence = np.moveaxis(np.array(found), 1, 0)
    if persistence.max() > most_persistence(cells, persistence.size):
        return int(persistence.max(1).argmax()), (
            "mixes too slowly: each chain keeps a value of its own, so the average may still "
            f"depend on the start. {longer(record, 10)} If it is free to wander, it has no average."
        )
    low, high = np.array([extent[:2] for extent in extents]).T[..., None]
    variance = np.array([np.broadcast_to(extent.variance, value[0].shape) for extent in extents])
    with np.errstate(all="ignore"):
        margin = np.minimum(value - low, high - value)
        is_known = (stderr > 1e-9 * np.abs(value)) & (margin > _NEGLIGIBLE * (high - low))
        events = np.where(is_known & (high > low), (margin / stderr) ** 2, np.inf).min(1)
        sizes = np.where(is_known, variance / stderr**2, np.inf).min(1)
    if events.min() < FEWEST_EVENTS:
        factor = 4 * FEWEST_EVENTS / max(events.min(), 1)
        return int(events.argmin()), (
            f"rests on about {max(events.min(), 1):.0f} independent events, too few for its error "
            f"bar to be trusted. {longer(record, factor)}"
        )
    if sizes.min() < _FEWEST_DRAWS:
        return int(sizes.argmin()), (
            f"mixes too slowly: its effective sample size is only {sizes.min():.0f}. "
            + longer(record, 10)
        )
    is_unseen = (low == high).all()
    if (
        is_unseen
        and (size := record[ProbeMeans].batches.effective_size().min()) < _ENOUGH_TO_RULE_OUT
    ):
        return 0, (
            f"never changed, but in {size:.0f} effective draws an event of probability "
            f"{min(1, 3 / max(size, 1)):.1g} may well not show. {longer(record, 10)}"
        )
    return None


def most_persistence(cells: tuple[int, ...], comparisons: int) -> float:
    """The ratio of variances, between chains and within them, that is both large and no chance."""
    spans, groups = cells[:2]
    if min(spans, groups) < 2:
        return np.inf
    limit = special.fdtri(groups - 1, groups * (spans - 1), 1 - _CHANCE / comparisons)
    return max(_MOST_PERSISTENCE, float(limit))
