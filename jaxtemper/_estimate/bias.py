"""An integrator's time-step bias in each rung's mean energy, and its warning."""

from collections.abc import Iterator

import numpy as np

from jaxtemper._estimate.estimator import Estimator
from jaxtemper._record import Bias, Record
from jaxtemper._statistics.error_bars import among
from jaxtemper._statistics.estimate import Estimate

_MOST_CHANCE = 4.0  # As a normal deviate.


def step_bias(record: Record, pool: Estimator) -> Estimate | None:
    if (gauge := record.get(Bias)) is None:
        return None
    found = gauge.tilt(np.diag(pool.rung_energies[1].value))
    return Estimate(found.value, found.stderr)


def alarms(record: Record, pool: Estimator) -> Iterator[str]:
    """A bias over the error bar and beyond chance: on one rung, or on average over all."""
    if (gauge := record.get(Bias)) is None:
        return
    stderr, variance = pool.rung_energies[0].stderr, pool.rung_energies[1].value
    each = np.diag(variance / (stderr + 1e-300) * (record.betas > 0))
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
