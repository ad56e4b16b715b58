"""The time to the accuracy of our default run, against TFP, reddemcee and tempered SMC."""

from typing import Any

import jaxtemper as jt
from bench import rivals
from bench.common import fresh, heard
from bench.figures import Table
from bench.problems import EVIDENCES, multimodal_posterior, problems
from bench.rivals import Score

# Our keys; and TFP's rungs, leapfrog steps and steps. Each of its settings was the best of a grid
# of 4 to 9 pairs, from 2 to 14 rungs and from 2 to 25 leapfrog steps.
_PLANS = {
    "Gaussian mixture": (32, 6, 5, 4000),
    "Double well": (32, 10, 12, 4000),
    "Many-well": (32, 9, 8, 4000),
    "LJ13": (12, 4, 10, 2400),
}
# The HMC moves and the target ESS of tempered SMC: the best of (2, 0.7), (2, 0.9) and (6, 0.7).
_SMC = {"Evidence": (2, 0.9), "Evidence, unequal widths": (2, 0.7)}


def on_potential(name: str) -> dict[str, Score]:
    problem, (num_keys, size, count, steps) = problems()[name], _PLANS[name]
    truth = problem.truth()
    return {
        "jaxtemper": rivals.over_keys(
            lambda k: problem.solve(k)[0].value, truth, num_keys, "defaults"
        ),
        "TFP": rivals.tfp_score(problem, truth, size, count, steps),
        "reddemcee": rivals.reddemcee_score(problem, truth, size, 600, 3),
    }


def on_evidence(name: str) -> dict[str, Score]:
    posterior, size, truth = multimodal_posterior(EVIDENCES[name])

    def solve(seed: int) -> float:
        return jt.sample(seed, posterior, posterior.sample_prior).log_evidence().value

    return {
        "jaxtemper": rivals.over_keys(solve, truth, 16, "defaults"),
        "Tempered SMC": rivals.smc_score(posterior, size, truth, *_SMC[name], 24),
    }


def race(name: str) -> list[list[Any]]:
    scores, said = heard(lambda: (on_evidence if name in EVIDENCES else on_potential)(name))
    ours, rows = scores["jaxtemper"], []
    for sampler, score in scores.items():
        first = score.seconds_to(ours.squared_error) / ours.seconds_to(ours.squared_error)
        ratios = ["", ""] if score is ours else [first, score.cost / ours.cost]
        setting = score.setting + f", {len(said)} warnings" * (score is ours and bool(said))
        times = score.seconds, score.compile_seconds
        rows.append([name, sampler, setting, score.squared_error**0.5, *times, *ratios])
    return rows


def peers() -> dict[str, Table]:
    head = ("Problem", "Sampler", "Setting", "Error", "Seconds", "Compile, s", "Ratio", "Warm")
    return {"peers": Table(head, [row for name in (*_PLANS, *_SMC) for row in fresh(race, name)])}
