"""An integrator's time-step bias in each rung's mean energy, and its warning."""

from collections.abc import Iterator

import numpy as np

from jaxtemper._estimate.estimator import Estimator
from jaxtemper._estimate.remedies import advice
from jaxtemper._record import Bias, Record
from jaxtemper._statistics.error_bars import among
from jaxtemper._statistics.estimate import Estimate

_MOST_CHANCE, _STRICT_CHANCE = 4.0, 2.5  # As normal deviates.


def step_bias(record: Record, pool: Estimator) -> Estimate | None:
    if (gauge := record.get(Bias)) is None:
        return None
    found = gauge.tilt(np.diag(pool.rung_energies[1].value))
    return Estimate(found.value, found.stderr)


def excess(
    record: Record, pool: Estimator, *, is_strict: bool = False
) -> tuple[int, float, float] | None:
    """A bias over the error bar and beyond chance: on one rung, or on average over all.

    It gives the rung that shows it best, its size in error bars, and the factor on the step.
    """
    if (gauge := record.get(Bias)) is None:
        return None
    stderr, variance = pool.rung_energies[0].stderr, pool.rung_energies[1].value
    each = np.diag(variance / (stderr + 1e-300) * (record.betas > 0))
    found = gauge.tilt(np.column_stack([each, each.mean(axis=1)]))
    chance = among(_STRICT_CHANCE if is_strict else _MOST_CHANCE, len(each))
    if (
        not (most := np.max(np.abs(found.value) * (np.abs(found.value) > chance * found.stderr)))
        > 1
    ):
        return None
    rung = int(np.argmax(np.abs(found.value[:-1]) / (found.stderr[:-1] + 1e-300)))
    return rung, found.value[rung], 0.8 / max(most, abs(found.value[rung])) ** (1 / gauge.order)


def alarms(record: Record, pool: Estimator) -> Iterator[str]:
    if (found := excess(record, pool)) is None:
        return
    (rung, size, factor), gauge, stderr = found, record[Bias], pool.rung_energies[0].stderr
    remedy = advice(
        record,
        "step_size",
        f"Lower step_size, to about {factor * gauge.step_size:.2g}.",
        "Use infinite_swap() or the default method, which have no bias.",
    )
    yield (
        f"The step of {gauge.step_size:.4g} biases the averages: at {record.rung_name(rung)} "
        "the mean energy is off by about "
        f"{size * stderr[rung]:+.2g}, and its error bar is {stderr[rung]:.2g}. "
        f"{remedy} No step is short enough for a target with a jump."
    )
