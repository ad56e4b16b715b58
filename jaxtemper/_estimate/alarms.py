"""The warnings that follow from a run's diagnostics."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxtemper._checks.convergence import Convergence, Limits, RungEnergies
from jaxtemper._estimate import bias
from jaxtemper._estimate.estimator import Estimator
from jaxtemper._estimate.remedies import MOST_WEIGHTS_ERROR, advice, for_unsettled
from jaxtemper._modes import lasting_alarms, passing_alarms
from jaxtemper._record import Counts, ProbeMeans
from jaxtemper._record.record import Record
from jaxtemper._statistics.error_bars import as_normal

_LONG_WARM_UP = 3  # In lengths of the run. One that the user set so long has lost the start.
# Moves that diffuse meet a region at a rate of about its mass / √τ, and an error bar is about
# √(τ / moves). So with under this × √moves such meetings, the lost mass is far inside it.
_HARMLESS_INVALID = 0.05
_UNACCEPTED = ("Propose smaller changes.", "Give warm-up more steps, or start elsewhere.")
_MOST_HEAT = 5.5  # As a normal deviate.
_COARSE = ["The energies left the range of their table. So the estimates rest on coarse bins."]


def convergence(record: Record, pool: Estimator) -> Convergence:
    is_short = record.num_warmup < _LONG_WARM_UP * record.num_steps
    limits = Limits.of_draws(record.num_chains, is_short and "num_warmup" in (record.given or ()))
    return Convergence(
        record[ProbeMeans].batches,
        math.inf if pool.is_prior_bridged else record[Counts].round_trips,
        limits,
        record.num_chains,
        record.num_warmup / record.thin,
        record.num_samples,
        RungEnergies(*pool.energy_mixing(), pool.cells),
    )


def lasting(record: Record, pool: Estimator) -> list[str]:
    """The warnings that a longer run is unlikely to end."""
    return [
        *_faults(record),
        *_heat(record),
        *_ladder(record, pool),
        *bias.alarms(record, pool),
        *lasting_alarms(record),
    ]


def passing(record: Record, pool: Estimator, test: Convergence) -> list[str]:
    """Those that it may. The first sentence of each is short enough for a progress bar."""
    found = [
        *_start(record, test),
        *_mixing(record, test),
        *pool.imbalances(),
        *passing_alarms(record, pool.evidence, pool.rung_energies[0]),
    ]
    found += _COARSE * pool.is_coarse()
    return [*found[:-1], *(f"{last} {for_unsettled(record)}" for last in found[-1:])]


def _probe(record: Record, index: int | np.integer) -> str:
    if (names := record[ProbeMeans].names) is None:
        return f"coordinate {index - 1} of those checked" if index else "the energy"
    return names[index]


def _where(record: Record, counts: np.ndarray) -> str:
    return f"most of them at {record.rung_name(int(np.argmax(counts)))}"


def _faults(record: Record) -> Iterator[str]:
    counts, steps = record[Counts], record[Counts].num_steps * record.num_chains
    invalid, divergent, capped = (
        counts.totals[n].astype(int) for n in ("is_invalid", "is_divergent", "is_capped")
    )
    error = counts.totals["weights_error"].sum() / steps / len(record.betas)
    if invalid.max() > _HARMLESS_INVALID * math.sqrt(steps):
        remedy = "Return +inf there if that is meant, or else mend the potential"
        if record.has_prior:
            remedy = (
                "Return -inf there from log_likelihood if the data rule it out, and the evidence "
                "will count the lost prior; or else mend the model"
            )
        yield (
            f"{invalid.sum():,} moves met a NaN or -inf energy and were rejected, "
            f"{_where(record, invalid)}. That region was treated as a wall. {remedy}"
            + ("" if record.is_adjusted else " or its gradient")
            + (
                "."
                if record.is_adjusted
                else advice(record, "step_size", ", or lower step_size.", ".")
            )
        )
    if not record.is_adjusted:
        # A tuned step may blow up so seldom that the region that is lost cannot matter.
        is_tuned = record.given is not None and "step_size" not in record.given
        if divergent.max() > is_tuned * _HARMLESS_INVALID * math.sqrt(steps):
            yield (
                f"{divergent.sum():,} steps blew up and were undone, "
                f"{_where(record, divergent)}, so the averages are biased. "
                + advice(record, "step_size", "Lower step_size, or use", "Use")
                + " the default method."
            )
        if counts.totals["hit_wall"].max() > 0.1 * steps:
            yield (
                "Over a tenth of the steps on a rung ended at infinite energy and were undone. "
                "An integrator treats a wall only approximately: "
                + advice(record, "step_size", "lower step_size.", "use the default method.")
            )
    elif divergent[0] > 0.1 * steps:
        yield (
            f"{divergent[0] / steps:.0%} of the trajectories at the coldest rung "
            "diverged, so narrow regions may be missed. "
            + advice(record, "step_size", "Lower step_size, or reparametrise", "Reparametrise")
            + " so that no coordinate's width depends much on another's, and write a steep "
            "wall as +inf."
        )
    if (rate := counts.totals.get("acceptance_rate", [np.inf])[0] / steps) < 1e-3:
        yield (
            f"The local move was accepted at a rate of {rate:.1g} at the "
            "coldest rung. "
            + advice(record, "step_size", "Lower step_size.", _UNACCEPTED[counts.heat is None])
        )
    if capped.any():
        yield (
            f"The jump process stopped at max_events in {capped.sum():,} steps, which biases "
            f"it. {advice(record, 'max_events', 'Raise max_events, lower', 'Lower')} the rate, "
            'or use rates="metropolis".'
        )
    if error > MOST_WEIGHTS_ERROR:
        yield (
            f"The band is too narrow for this ladder: η is off by about {error:.1g}, "
            f"which biases the averages. Use {advice(record, 'width', 'a larger width, ', '')}"
            "fewer rungs, or weights=jt.weights.hmm(swap_rate), which has no band."
        )


def _ladder(record: Record, pool: Estimator) -> Iterator[str]:
    size = len(record.betas)
    if size == 1:
        return
    yield from pool.gaps()
    if record.log_weights is not None and pool.visits.min() * size < 0.01:
        yield (
            f"Rung {np.argmin(pool.visits)} had a share of only {pool.visits.min():.1g} of the "
            "time. "
            + advice(
                record,
                "log_weights",
                "Leave out log_weights, so that warm-up learns them.",
                "Let warm-up learn the weights for longer, with a larger num_warmup.",
            )
        )


def _start(record: Record, test: Convergence) -> Iterator[str]:
    if not test.is_stationary:
        yield (
            f"The averages drift, most of all {_probe(record, test.drift[1])}. Early and late "
            f"draws differ by {test.drift[0]:.1f} standard errors."
        )
    elif (probe := test.lingering_probe) is not None:
        yield f"The chains still remember their start in {_probe(record, probe)}."
    elif (rung := test.unsettled_rung) is not None:
        yield f"The energies at {record.rung_name(rung)} have not settled."


def _mixing(record: Record, test: Convergence) -> Iterator[str]:
    if not test.has_circulated:
        yield (
            f"The replicas made only {test.round_trips:.0f} round trips in {record.num_chains} "
            "chains. That is too few to weigh the modes."
        )
    r_hat, sizes = test.r_hat.max(), cast(RungEnergies, test.rungs).effective_size
    if math.isnan(r_hat):
        yield f"{record.num_samples} draws in a chain are too few to show whether it has mixed."
    elif not test.chains_agree:
        yield (
            f"The chains disagree on {_probe(record, test.r_hat.argmax())} (R-hat = {r_hat:.3g})."
        )
    elif not test.is_long_enough:
        yield (
            f"The effective sample size is only {test.effective_size.min():.0f}, for "
            f"{_probe(record, test.effective_size.argmin())}."
        )
    elif sizes.min() < max(20, 3 * record.num_chains):
        yield (
            f"The energy at {record.rung_name(int(sizes.argmin()))} changes too slowly. Its "
            f"effective sample size is {sizes.min():.0f} in {record.num_chains} chains."
        )


def _heat(record: Record) -> Iterator[str]:
    """A move that keeps its rung's distribution neither adds energy nor takes it, on average.

    One that keeps another distribution works against the swaps, and shows as a steady flow.
    """
    if (heat := record[Counts].heat) is None or heat[0, 0] < 8:
        return
    count, total, squares = heat
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    flow = as_normal(total / np.sqrt(count * (variance + 1e-4)), count[0] - 1)
    if flow.max() > _MOST_HEAT:
        rung = int(np.argmax(flow))
        yield (
            f"The kernel does not keep the target: at {record.rung_name(rung)} "
            f"it steadily {'raises' if total[rung] > 0 else 'lowers'} the energy, by "
            f"{flow[rung]:.0f} standard errors. Give it the same parameters as the target, and "
            "check its use of beta or its log ratio."
        )
