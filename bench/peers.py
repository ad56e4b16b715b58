"""Cost = squared error × wall seconds, against TFP, reddemcee and BlackJAX's tempered SMC.

It writes `peers.md` and `peers.png` to the folder given as its argument, or to `bench/results`.
"""

import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxtemper as jt
from bench import rivals
from bench.common import machine, table
from bench.problems import UNEQUAL_WIDTHS, Problem, multimodal_posterior, problems
from bench.rivals import Score

# For each problem: jaxtemper's keys; TFP's ladder sizes, leapfrog counts and steps.
_PLANS = {
    "Gaussian mixture": (48, [4, 6, 9], [2, 5, 12], 4000),
    "Double well": (48, [7, 10, 14], [2, 5, 12], 4000),
    "Many-well": (32, [6, 9, 13], [3, 8, 20], 4000),
    "LJ13": (20, [2, 4], [10, 25], 2400),
}


def compare(problem: Problem) -> dict[str, Score]:
    num_keys, sizes, counts, steps = _PLANS[problem.name]
    reference = problem.truth()
    truth = reference.value
    print(f"{problem.name}: the answer is {reference}", flush=True)
    ours = rivals.over_keys(lambda seed: problem.solve(seed)[0].value, truth, num_keys, "defaults")
    grid = [s for size in sizes for s in rivals.tfp_scores(problem, truth, size, counts, steps)]
    for score in (ours, *grid):
        print(f"  {score.setting}: cost {score.cost:.3g} in {score.seconds:.2f} s", flush=True)
    best = min(grid, key=lambda score: np.nan_to_num(score.cost, nan=np.inf))
    size = int(best.setting.split()[0])
    numpy_peer = rivals.reddemcee_score(problem, truth, max(size, 3), 600, 3)
    return {"jaxtemper": ours, "TFP": best, "reddemcee": numpy_peer}


def compare_evidence(widths: Any) -> dict[str, Score]:
    posterior, size, truth = multimodal_posterior(widths)

    def solve(seed: int) -> float:
        return jt.sample(seed, posterior, posterior.sample_prior).log_evidence().value

    settings = [(2, 0.7), (2, 0.9), (6, 0.7)]
    grid = [rivals.smc_score(posterior, size, truth, *setting, 24) for setting in settings]
    best = min(grid, key=lambda score: score.cost)
    return {"jaxtemper": rivals.over_keys(solve, truth, 32, "defaults"), "tempered SMC": best}


def plot(scores: dict[str, dict[str, Score]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    ax, colours = figure.subplots(), {"TFP": "C0", "reddemcee": "C1", "tempered SMC": "C2"}
    for row, found in enumerate(scores.values()):
        peers = [name for name in found if name != "jaxtemper"]
        for place, name in enumerate(peers):
            ratio = found[name].cost / found["jaxtemper"].cost
            height = row + 0.36 * (place - (len(peers) - 1) / 2)
            label = name if name not in ax.get_legend_handles_labels()[1] else None
            bars = ax.barh(height, ratio, 0.34, color=colours[name], label=label, log=True)
            ax.bar_label(bars, [f"{ratio:,.1f}" if ratio < 100 else f"{ratio:,.0f}"], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(scores)), list(scores))
    ax.set(
        xlabel="peer's cost / jaxtemper's cost (squared error × seconds)",
        xlim=(0.5, 10 * ax.get_xlim()[1]),
    )
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main(folder: Path = Path(__file__).parent / "results") -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        scores = {problem.name: compare(problem) for problem in problems()}
        scores["Evidence"] = compare_evidence(0.3)
        scores["Evidence, unequal widths"] = compare_evidence(UNEQUAL_WIDTHS)
    rows = [
        (
            name,
            sampler,
            s.setting,
            s.squared_error**0.5,
            s.seconds,
            s.compile_seconds,
            s.cost / found["jaxtemper"].cost,
        )
        for name, found in scores.items()
        for sampler, s in found.items()
    ]
    head = ("Problem", "Sampler", "Setting", "Error", "Seconds", "Compile, s", "Relative cost")
    ratios = [
        found["TFP"].cost / found["jaxtemper"].cost for found in scores.values() if "TFP" in found
    ]
    versions = [f"{p} {metadata.version(p)}" for p in ("tfp-nightly", "reddemcee", "blackjax")]
    warned = [str(w.message) for w in caught if w.category is jt.TemperingWarning]
    report = (
        f"{machine()}; {', '.join(versions)}\n\n{table(head, rows)}\n"
        f"TFP's cost over jaxtemper's, geometric mean: {np.exp(np.mean(np.log(ratios))):.3g}\n"
        f"Warnings from jaxtemper: {len(warned)}\n"
    )
    print(report, *warned, sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "peers.md").write_text(report)
    plot(scores, folder / "peers.png")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
