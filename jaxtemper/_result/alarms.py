"""The warnings that follow from a run's diagnostics.

Each names its cause, and a remedy that changes only what the user passed or may add.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from jaxtemper._result import bias, modes
from jaxtemper._result.estimate import as_normal
from jaxtemper._result.pool import Pool, among, has_drifted
from jaxtemper._result.record import Record
from jaxtemper._result.tally import MANY_CHAINS

MOST_DRIFT = 3.9
MOST_R_HAT = 1.1
# The spread of many chains is itself the error bar, so each of them may be shorter. But then only
# warm-up can have lost the start: it must have chosen its own length, or be this many runs long.
_MOST_R_HAT_OF_MANY, _LONG_WARM_UP = 1.2, 3
LEAST_OVERLAP = 0.02
MOST_WEIGHTS_ERROR = 1e-3
_LEAST_EFFECTIVE_SIZE = 50
# Moves that diffuse meet a region at a rate of about its mass / √τ, and an error bar is about
# √(τ / moves). So with under this × √moves such meetings, the lost mass is far inside it.
_HARMLESS_INVALID = 0.05
_UNACCEPTED = ("Propose smaller changes.", "Give warm-up more steps, or start elsewhere.")
_ENOUGH_BRIDGES = 300
_MOST_IMBALANCE = (3.7, 0.05)  # Of the flows between two rungs: in errors, and as a share.
_MOST_HEAT = 5.5  # As a normal deviate.


def every(record: Record, pool: Pool, found: Any) -> list[str]:
    """`found` is the run's `Diagnostics`."""
    lasting = [w for check in (_faults, _ladder) for w in check(record, pool, found)]
    lasting += bias.alarms(record, pool)
    return [*lasting, *modes.lasting_alarms(record), *of_convergence(record, pool, found)]


def of_convergence(record: Record, pool: Pool, found: Any) -> list[str]:
    """The warnings that a longer run may end."""
    return [
        *_round_trips(record, found),
        *_mixing(record, pool, found),
        *(() if record.ladder is None else _imbalance(record, pool)),
        *modes.passing_alarms(record, pool),
    ]


def _advice(record: Record, setting: str, if_given: str, if_not: str) -> str:
    return if_given if record.given is None or setting in record.given else if_not


def _probe(record: Record, index: Any) -> str:
    if record.probe_names is None:
        return f"coordinate {index - 1} of those checked" if index else "the energy"
    return record.probe_names[index]


def _where(record: Record, counts: np.ndarray) -> str:
    return f"most of them at {record.rung_name(int(np.argmax(counts)))}"


def _faults(record: Record, pool: Pool, found: Any) -> Iterator[str]:
    steps = record.num_samples * record.thin * record.num_chains
    if found.num_invalid.max() > _HARMLESS_INVALID * math.sqrt(steps):
        remedy = "Return +inf there if that is meant, or else mend the potential"
        if record.is_posterior:
            remedy = (
                "Return -inf there from log_likelihood if the data rule it out, and the evidence "
                "will count the lost prior; or else mend the model"
            )
        yield (
            f"{found.num_invalid.sum():,} moves met a NaN or -inf energy and were rejected, "
            f"{_where(record, found.num_invalid)}. That region was treated as a wall. {remedy}"
            + ("" if record.is_adjusted else " or its gradient")
            + (
                "."
                if record.is_adjusted
                else _advice(record, "step_size", ", or lower step_size.", ".")
            )
        )
    if not record.is_adjusted:
        # A tuned step may blow up so seldom that the region that is lost cannot matter.
        is_tuned = record.given is not None and "step_size" not in record.given
        if found.num_divergent.max() > is_tuned * _HARMLESS_INVALID * math.sqrt(steps):
            yield (
                f"{found.num_divergent.sum():,} steps blew up and were undone, "
                f"{_where(record, found.num_divergent)}, so the averages are biased. "
                + _advice(record, "step_size", "Lower step_size, or use", "Use")
                + " the default method."
            )
        if record.totals["hit_wall"].max() > 0.1 * steps:
            yield (
                "Over a tenth of the steps on a rung ended at infinite energy and were undone. "
                "An integrator treats a wall only approximately: "
                + _advice(record, "step_size", "lower step_size.", "use the default method.")
            )
    elif found.num_divergent[0] > 0.1 * steps:
        yield (
            f"{found.num_divergent[0] / steps:.0%} of the trajectories at the coldest rung "
            "diverged, so narrow regions may be missed. "
            + _advice(record, "step_size", "Lower step_size, or reparametrise", "Reparametrise")
            + " so that no coordinate's width depends much on another's."
        )
    if found.acceptance_rate is not None and found.acceptance_rate[0] < 1e-3:
        yield (
            f"The local move was accepted at a rate of {found.acceptance_rate[0]:.1g} at the "
            "coldest rung. "
            + _advice(record, "step_size", "Lower step_size.", _UNACCEPTED[record.heat is None])
        )
    if found.num_capped:
        yield (
            f"The jump process stopped at max_events in {found.num_capped:,} steps, which biases "
            f"it. {_advice(record, 'max_events', 'Raise max_events, lower', 'Lower')} the rate, "
            'or use rates="metropolis".'
        )
    if found.weights_error > MOST_WEIGHTS_ERROR:
        yield (
            f"The band is too narrow for this ladder: η is off by about {found.weights_error:.1g}, "
            f"which biases the averages. Use {_advice(record, 'width', 'a larger width, ', '')}"
            "fewer rungs, or weights=jt.weights.hmm(swap_rate), which has no band."
        )


def _ladder(record: Record, pool: Pool, found: Any) -> Iterator[str]:
    size = len(record.betas)
    if pool.is_coarse():
        yield (
            "The energies moved far from where warm-up left them, so the table behind the "
            "estimates is too coarse. Raise num_warmup."
        )
    if size == 1:
        return
    yield from _gap(record, pool, found) if record.ladder is None else _family_gap(record, found)
    if record.log_weights is not None and pool.visits.min() * size < 0.01:
        yield (
            f"Rung {np.argmin(pool.visits)} had a share of only {pool.visits.min():.1g} of the "
            "time. "
            + _advice(
                record,
                "log_weights",
                "Leave out log_weights, so that warm-up learns them.",
                f"Let warm-up learn the weights for longer, with {more_warmup(record)}.",
            )
        )


def _family_gap(record: Record, found: Any) -> Iterator[str]:
    if found.overlap[gap := int(np.argmin(found.overlap))] < LEAST_OVERLAP:
        yield (
            f"The neighbours {record.rung_name(gap)} and {record.rung_name(gap + 1)} do not "
            f"overlap: they would swap at a rate of {found.overlap[gap]:.1g}. Put rungs between "
            "them, list the rungs so that neighbours are alike, or move them with jt.tune_path."
        )


def _gap(record: Record, pool: Pool, found: Any) -> Iterator[str]:
    size = len(record.betas)
    is_mostly_zero = pool.tally.energy[-1] == np.inf and pool.histograms[-1, -1] > 0.9
    # No rung can narrow the step to a prior that is mostly ruled out, but enough draws bridge it.
    is_bridged = is_mostly_zero and size > 2 and pool.bridging_draws()[-1] > _ENOUGH_BRIDGES
    gap = int(np.argmin(found.overlap[: size - 1 - is_bridged]))
    if found.overlap[gap] < LEAST_OVERLAP:
        distance = 2 * special.erfcinv(np.maximum(found.overlap, 1e-6)).sum()
        more = f"num_temperatures={max(size + 1, math.ceil(distance / 1.2) + 1)}"
        ends = f"beta_max={record.betas[0]:.4g}, beta_min={record.betas[-1]:.4g}"
        placed = f"In place of betas pass {ends}, {more}, so that warm-up places the rungs."
        remedy = _advice(record, "betas", placed, f"Use at least {more}.")
        if is_mostly_zero and gap == size - 2:
            remedy = "The likelihood is zero on most of the prior: narrow the prior."
        yield (
            f"Rungs {gap} and {gap + 1} (β = {record.betas[gap]:.4g} and "
            f"{record.betas[gap + 1]:.4g}) do not overlap: they would swap at a rate of "
            f"{found.overlap[gap]:.1g}. {remedy}"
        )


def _round_trips(record: Record, found: Any) -> Iterator[str]:
    wanted = max(3, record.num_chains / 2)
    if len(record.betas) > 1 and found.round_trips < wanted:
        factor = min(10, 3 * wanted / max(found.round_trips, 1e-9))
        yield (
            f"The replicas made {found.round_trips} round trips between the hottest and the "
            f"coldest rung in {record.num_chains} chains, too few to weigh the modes. "
            f"{longer(record, factor)}"
        )


def _imbalance(record: Record, pool: Any) -> Iterator[str]:
    share, errors = pool.table.balance.imbalance()
    share = np.where(errors > among(_MOST_IMBALANCE[0], share.size), share, 0)
    if share.max() > _MOST_IMBALANCE[1]:
        source, rung = np.unravel_index(np.argmax(share), share.shape)
        yield (
            f"The draws of {record.rung_name(int(source))} show a region that "
            f"{record.rung_name(int(rung))} should visit more than it does, which biases every "
            "estimate. Its neighbours do not bring replicas there. Change or drop that rung (at= "
            f"reaches its parameters without it), or use about {more_warmup(record)}."
        )


def _mixing(record: Record, pool: Pool, found: Any) -> Iterator[str]:
    # The probes watch only the coldest replica, but the pooled estimator rests on all.
    (drift, sizes), batches = pool.energy_mixing(), record.batches
    is_hot = record.betas[-1] == 0 or record.ladder is not None  # Or it has no temperature to name.
    if found.drift > MOST_DRIFT:
        yield (
            f"The averages drift, most of all {_probe(record, batches.drift()[1])}: early and late "
            f"draws differ by {found.drift:.1f} standard errors, so the run had not settled and "
            f"its error bars are too small. Use about {more_warmup(record)}."
        )
    elif has_drifted(drift):
        rung = int(np.argmax(drift))
        yield (
            f"The energies at {record.rung_name(rung)} drift by "
            f"{drift[rung]:.1f} standard errors, so the run had not settled. Use about "
            f"{more_warmup(record)}{'' if is_hot else ', or a hottest rung that is less hot'}."
        )
    else:
        yield from _heat(record)
    if found.r_hat > most_r_hat(record):
        yield (
            f"The chains disagree on {_probe(record, batches.r_hat().argmax())} (R-hat = "
            f"{found.r_hat:.3g}). {longer(record, min(100, 20 * (min(found.r_hat, 9) ** 2 - 1)))}"
            + ("" if is_hot else " If that does not help, make the hottest rung hotter.")
            + " If that quantity does not matter, name those that do in watch=."
        )
    elif math.isnan(found.r_hat):
        yield "Fewer than 4 draws in a chain cannot show whether it has mixed. Raise num_samples."
    elif found.effective_sample_size < _LEAST_EFFECTIVE_SIZE:
        yield (
            f"The effective sample size is only {found.effective_sample_size:.0f}, for "
            f"{_probe(record, batches.effective_size().argmin())}, too few for the error bars to "
            f"be trusted. {longer(record, 10)}"
        )
    elif sizes.min() < max(20, 3 * record.num_chains):
        rung = int(np.argmin(sizes))
        yield (
            f"The energy at {record.rung_name(rung)} changes too slowly to show "
            f"that it has settled: its effective sample size is {sizes[rung]:.0f} in "
            f"{record.num_chains} chains. {longer(record, 10)}"
        )


def most_r_hat(record: Record) -> float:
    is_short = record.num_warmup < _LONG_WARM_UP * record.num_samples * record.thin
    may_remember = is_short and "num_warmup" in (record.given or ())
    return MOST_R_HAT if may_remember or record.num_chains < MANY_CHAINS else _MOST_R_HAT_OF_MANY


def _heat(record: Record) -> Iterator[str]:
    """A move that keeps its rung's distribution neither adds energy nor takes it, on average.

    One that keeps another distribution works against the swaps, and shows as a steady flow.
    """
    if record.heat is None or record.heat[0, 0] < 8:
        return
    count, total, squares = record.heat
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


def more_warmup(record: Record) -> str:
    return f"num_warmup={2 * (record.num_warmup + record.num_samples * record.thin)}"


def longer(record: Record, factor: float) -> str:
    rounded = float(f"{record.num_samples * factor:.1g}")
    return f"Run for longer, with about num_samples={rounded:.0f}."
