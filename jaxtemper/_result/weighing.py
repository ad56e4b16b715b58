"""The modes' weights and the normalising constant, from the sums of a bridge to their mixture."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxtemper._result import tally
from jaxtemper._result.pool import Measured, spread

_FEWEST_SHARED = 50  # Draws that could belong to either side. With fewer, the error is not known.
_MOST_GAIN = 4  # Where few jumps would be taken, a larger one adds more noise than it takes out.


class Flows(NamedTuple):
    """Sums `(span, group, mode)` over pairs of a proposal and a cold draw, by responsibility."""

    inward: np.ndarray  # The chance that a jump to the proposal is taken, by Barker's rule.
    outward: np.ndarray  # The chance of one from the draw.
    occupancy: np.ndarray


@dataclasses.dataclass
class Weighing:
    """Saved results store this by its fields.

    Attributes:
        positions: Each mode's centre, as users see a configuration.
        expected: Its weight by importance sampling in warm-up, and `expected_error` the error.
        is_reached: Whether the ladder alone was expected to bring chains to it.
        has_jumps: Whether the chains jumped between the modes.
        is_partial: There are more modes than these.
        log_constants: The guesses c for the coldest rung and for the prior. The second is `None`
            if there is no bridge to the prior.
        is_normalised: The prior's constant is known to be 1.
        sums: `(span, group, column)`: pairs, the cold energy, the prior's two sums, the `Flows`.
            It is `None` for a method whose coldest replica is no exact draw.
        span: The draws in a span.
    """

    positions: list[Any]
    expected: np.ndarray
    expected_error: np.ndarray
    is_reached: np.ndarray
    has_jumps: bool
    is_partial: bool
    log_constants: tuple[float, float | None]
    is_normalised: bool
    sums: np.ndarray | None = None
    span: int = 1

    def added(self, columns: np.ndarray, draw: np.ndarray, chain: np.ndarray) -> "Weighing":
        """With these `(column, pair)` summed in."""
        assert self.sums is not None
        sums, span = tally.summed_in(self.sums, self.span, columns, draw, chain)
        return dataclasses.replace(self, sums=sums, span=span)

    @property
    def is_measured(self) -> bool:
        return self.sums is not None and bool(self.sums[..., 0].sum() >= _FEWEST_SHARED)

    @property
    def _used(self) -> np.ndarray:
        assert self.sums is not None
        return self.sums[self.sums[..., 0].any(axis=1)]

    @property
    def num_pairs(self) -> float:
        return float(self._used[..., 0].sum())

    @property
    def flows(self) -> Flows:
        return Flows(*np.split(self._used[..., 4:], 3, axis=-1))

    def _measured(self, value: Any, influence: np.ndarray) -> Measured:
        return spread(np.atleast_1d(value), influence, self._used[..., 0] + 1e-9)

    def _mean(self, sums: np.ndarray, more: Any = 0.0) -> Measured:
        pairs = self._used[..., :1]
        value = sums.sum((0, 1)) / pairs.sum()
        return self._measured(value, (sums - value * pairs) / pairs.sum() + more)

    def cold_energy(self) -> Measured:
        """The mean energy of the coldest rung's own draws."""
        return self._mean(self._used[..., 1:2])

    def weights(self, *, is_full: bool = False) -> tuple[Measured, Measured]:
        """Each mode's weight, and by how much it exceeds the mode's share of the draws.

        In balance as much flows into a mode as out of it, so the difference is a control variate.
        One step's flow mends only part of an imbalance, and the rest still shows stuck chains. If
        it `is_full`, it is divided by the rate of leaving: then the chains' shares drop out.
        """
        inward, outward, occupancy = self.flows
        if _ratio(inward, outward)[1] is None:
            return self._mean(occupancy), self._mean(0 * occupancy)
        if is_full:
            stay = (occupancy.sum((0, 1)) + 1) / (outward.sum((0, 1)) + 1)
            inward, outward = (np.minimum(stay, _MOST_GAIN) * x for x in (inward, outward))
        log_ratio, influence = _ratio(inward, outward)
        if influence is None:
            return self.weights()
        inward = inward / np.exp(log_ratio)
        more = -inward.sum((0, 1)) / self.num_pairs * influence
        return self._mean(occupancy + inward - outward, more), self._mean(inward - outward, more)

    def log_evidence(self) -> Measured | None:
        """log Z(coldest) - log Z(0), if both bridges carry enough draws."""
        offset, prior_offset = self.log_constants
        if not self.is_measured or (prior_offset is None and not self.is_normalised):
            return None
        value, influence = _ratio(*self.flows[:2])
        if influence is None:
            return None
        if prior_offset is not None:
            prior_value, prior_influence = _ratio(self._used[..., 2:3], self._used[..., 3:4])
            if prior_influence is None:
                return None
            value, influence = value - prior_value - prior_offset, influence - prior_influence
        return self._measured(offset + value, influence)


def _ratio(made: np.ndarray, seen: np.ndarray) -> tuple[float, Any]:
    """The log of the ratio of two sums and each cell's influence on it, or `None` if too few."""
    made, seen = made.sum(-1, keepdims=True), seen.sum(-1, keepdims=True)
    if not min(made.sum(), seen.sum()) >= _FEWEST_SHARED:
        return 0.0, None
    return float(np.log(made.sum() / seen.sum())), made / made.sum() - seen / seen.sum()
