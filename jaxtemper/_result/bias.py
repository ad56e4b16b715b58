"""The time-step bias of each rung's mean energy, from the readings of `_chains/gauge.py`.

An exact move changes the energy by Δ. If a distribution is off by a tilt in the energy, the mean
is off by -2 Var(V) ⟨Δ⟩ / ⟨Δ²⟩. For any other error that is right only to a factor of about two.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from jaxtemper._result import tally
from jaxtemper._result.estimate import Estimate
from jaxtemper._result.pool import Measured, Pool, among, spread

_MOST_CHANCE = 4.0  # As a normal deviate.
_FEWEST_CELLS = 16


@dataclasses.dataclass
class Gauge:
    """Saved results store this by its fields.

    Attributes:
        units: The factor on each rung's Δ.
        step_size: The integrator's, and `order` its power in the bias.
        sums: `(span, group, column × rung)`: Δ and Δ², weighted by the chance of acceptance, and
            two sums over the drawn momentum. Those average to 0, and explain much of Δ's noise.
        span: The draws in a span.
    """

    COLUMNS: ClassVar[int] = 4
    units: np.ndarray
    step_size: float
    order: int
    sums: np.ndarray
    span: int = 1

    @classmethod
    def empty(cls, units: np.ndarray, step_size: float, order: int, num_chains: int) -> "Gauge":
        shape = (
            tally.num_spans(num_chains),
            tally.num_groups(num_chains),
            cls.COLUMNS * len(units),
        )
        return cls(units, step_size, order, np.zeros(shape))

    def added(self, readings: np.ndarray, draw: int) -> "Gauge":
        """With a block's readings `(column, rung, chain)` summed in."""
        chain = np.arange(readings.shape[-1])
        columns = readings.reshape(-1, len(chain))
        sums, span = tally.summed_in(self.sums, self.span, columns, draw + 0 * chain, chain)
        return dataclasses.replace(self, sums=sums, span=span)

    def tilt(self, mixes: np.ndarray) -> Measured:
        """The bias over Var(V) on each rung, times `mixes`, `(rung, mix)`."""
        used = self.sums[self.sums.any(axis=(1, 2))]
        first, second, *luck = np.split(used, self.COLUMNS, axis=-1)
        if first[..., 0].size < _FEWEST_CELLS:
            return Measured(*np.full((4, mixes.shape[1]), [[0.0], [np.inf], [0], [1]]))
        design = np.stack([*luck, second], axis=-1).reshape(-1, len(mixes), 3).swapaxes(0, 1)
        slopes = np.linalg.pinv(design) @ first.reshape(-1, len(mixes)).T[..., None]
        first = first - slopes[:, 0, 0] * luck[0] - slopes[:, 1, 0] * luck[1]
        total = second.sum((0, 1)) + 1e-300
        ratio, factor = first.sum((0, 1)) / total, -2 * self.units[:, None] * mixes
        influence = (first - ratio * second) / total
        found = spread(ratio @ factor, influence @ factor, np.ones(first.shape[:2]))
        is_known = (second > 0).sum((0, 1)) >= _FEWEST_CELLS
        return found._replace(stderr=np.where(is_known @ (mixes != 0), found.stderr, np.inf))


def step_bias(gauge: Gauge | None, pool: Pool) -> Estimate | None:
    if gauge is None:
        return None
    found = gauge.tilt(np.diag(pool.rung_energies[1].value))
    return Estimate(found.value, found.stderr)


def alarms(record: Any, pool: Pool) -> Iterator[str]:
    """A bias over the error bar and beyond chance: on one rung, or on average over all."""
    if (gauge := record.gauge) is None:
        return
    stderr, variance = pool.rung_energies[0].stderr, pool.rung_energies[1].value
    each = np.diag(variance / (stderr + 1e-300) * (pool.betas > 0))
    found = gauge.tilt(np.column_stack([each, each.mean(axis=1)]))
    chance = among(_MOST_CHANCE, len(each))
    excess = np.abs(found.value) * (np.abs(found.value) > chance * found.stderr)
    if not excess.max() > 1:
        return
    rung = int(np.argmax(np.abs(found.value[:-1]) / (found.stderr[:-1] + 1e-300)))
    size = max(excess.max(), abs(found.value[rung]))
    shorter = f"{0.8 * gauge.step_size / size ** (1 / gauge.order):.2g}"
    remedy = f"Lower step_size, to about {shorter}."
    if record.given is not None and "step_size" not in record.given:
        remedy = (
            "Use the default method, which has no bias. Or, if the run had a goal, pass its length "
            "as num_samples in its place, so that warm-up tunes the step for that."
        )
    yield (
        f"The step of {gauge.step_size:.4g} biases the averages: at {record.rung_name(rung)} "
        "the mean energy is off by about "
        f"{found.value[rung] * stderr[rung]:+.2g}, and its error bar is {stderr[rung]:.2g}. "
        f"{remedy} No step is short enough for a target with a jump."
    )
