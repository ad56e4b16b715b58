"""The time to a given accuracy, against TFP, reddemcee and BlackJAX's tempered SMC.

The accuracy is that of jaxtemper's default run. Each problem has a fresh process, so the first call
compiles everything. It writes `peers.md` and `peers.png` to the folder given as its argument, or to
`bench/results`.
"""

import multiprocessing
import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxtemper as jt
from bench import rivals
from bench.common import machine, rounded, table
from bench.problems import UNEQUAL_WIDTHS, Problem, multimodal_posterior, problems
from bench.rivals import Score

# For each problem: jaxtemper's keys; TFP's ladder sizes, leapfrog counts and steps.
_PLANS = {
    "Gaussian mixture": (96, [4, 6, 9], [2, 5, 12], 4000),
    "Double well": (96, [7, 10, 14], [2, 5, 12], 4000),
    "Many-well": (96, [6, 9, 13], [3, 8, 20], 4000),
    "LJ13": (24, [2, 4], [10, 25], 2400),
}
_EVIDENCES = {"Evidence": 0.3, "Evidence, unequal widths": UNEQUAL_WIDTHS}


class Entry(NamedTuple):
    """A sampler's best setting, and its time to our error over ours."""

    score: Score
    first: float  # With compilation.
    warm: float


def best_of(grid: list[Score], ours: Score) -> Entry:
    """Each ratio is the least of the grid. The setting shown is the best with compilation."""
    times = [score.seconds_to(ours.squared_error) for score in grid]
    first = np.nanmin(times) / ours.seconds_to(ours.squared_error)
    return Entry(grid[np.nanargmin(times)], first, np.nanmin([s.cost for s in grid]) / ours.cost)


def compare(problem: Problem) -> dict[str, Entry]:
    num_keys, sizes, counts, steps = _PLANS[problem.name]
    ours = rivals.over_keys(
        lambda seed: problem.solve(seed)[0].value,
        lambda: problem.truth().value,
        num_keys,
        "defaults",
    )
    print(f"{problem.name}: the answer is {problem.truth()}", flush=True)
    truth = problem.truth().value
    grid = [s for size in sizes for s in rivals.tfp_scores(problem, truth, size, counts, steps)]
    for score in (ours, *grid):
        print(f"  {score.setting}: cost {score.cost:.3g} in {score.seconds:.2f} s", flush=True)
    best = best_of(grid, ours)
    size = int(best.score.setting.split()[0])
    numpy_peer = rivals.reddemcee_score(problem, truth, max(size, 3), 600, 3)
    return {"jaxtemper": Entry(ours, 1, 1), "TFP": best, "reddemcee": best_of([numpy_peer], ours)}


def compare_evidence(widths: Any) -> dict[str, Entry]:
    posterior, size, truth = multimodal_posterior(widths)

    def solve(seed: int) -> float:
        return jt.sample(seed, posterior, posterior.sample_prior).log_evidence().value

    ours = rivals.over_keys(solve, lambda: truth, 32, "defaults")
    settings = [(2, 0.7), (2, 0.9), (6, 0.7)]
    grid = [rivals.smc_score(posterior, size, truth, *setting, 24) for setting in settings]
    return {"jaxtemper": Entry(ours, 1, 1), "tempered SMC": best_of(grid, ours)}


def race(name: str) -> tuple[dict[str, Entry], list[str]]:
    """One problem's entries, and jaxtemper's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        if name in _EVIDENCES:
            found = compare_evidence(_EVIDENCES[name])
        else:
            found = compare(next(problem for problem in problems() if problem.name == name))
    return found, [str(w.message) for w in caught if w.category is jt.TemperingWarning]


def plot(entries: dict[str, dict[str, Entry]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    ax, colours = figure.subplots(), {"TFP": "C0", "reddemcee": "C1", "tempered SMC": "C2"}
    for row, found in enumerate(entries.values()):
        peers = [name for name in found if name != "jaxtemper"]
        for place, name in enumerate(peers):
            _, first, warm = found[name]
            height = row + 0.36 * (place - (len(peers) - 1) / 2)
            label = name if name not in ax.get_legend_handles_labels()[1] else None
            ax.barh(height, warm, 0.34, color=colours[name], alpha=0.3, log=True)
            ax.barh(height, first, 0.34, color=colours[name], label=label)
            words = f" {rounded(first)} ({rounded(warm)})"
            ax.text(max(first, warm), height, words, verticalalignment="center")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(entries)), list(entries))
    ax.set(
        xlabel="peer's time / jaxtemper's, with compilation (and once compiled)",
        xlim=(0.5, 3000 * ax.get_xlim()[1]),
    )
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def cells(entry: Entry) -> list[Any]:
    score, *ratios = entry
    times = score.seconds, score.compile_seconds
    return [score.setting, score.squared_error**0.5, *times, *map(rounded, ratios)]


def main(folder: Path = Path(__file__).parent / "results") -> None:
    names = [*_PLANS, *_EVIDENCES]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        races = pool.map(race, names, chunksize=1)
    entries = {name: found for name, (found, _) in zip(names, races, strict=True)}
    warned = [message for _, messages in races for message in messages]
    rows = [
        (name, sampler, *cells(entry))
        for name, found in entries.items()
        for sampler, entry in found.items()
    ]
    head = ("Problem", "Sampler", "Setting", "Error", "Seconds", "Compile, s", "Ratio", "Warm")
    first, warm = np.exp(np.log([entries[name]["TFP"][1:] for name in _PLANS]).mean(axis=0))
    versions = [f"{p} {metadata.version(p)}" for p in ("tfp-nightly", "reddemcee", "blackjax")]
    report = (
        f"{machine()}; {', '.join(versions)}\n\n{table(head, rows)}\n"
        f"TFP's time over jaxtemper's, geometric mean: {first:.3g}, and warm {warm:.3g}\n"
        f"Warnings from jaxtemper: {len(warned)}\n"
    )
    print(report, *warned, sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "peers.md").write_text(report)
    plot(entries, folder / "peers.png")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
