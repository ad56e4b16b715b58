"""The targets of bench/narrow.py at the defaults, over many keys, with and without the search."""

import warnings

import numpy as np

import jaxtemper as jt
from bench import narrow
from bench.common import table, timed

NUM_KEYS = 20


def main() -> None:
    rows = []
    for name, problem in narrow.problems().items():
        scores, seconds = [], []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jt.TemperingWarning)
            for key in range(NUM_KEYS):
                result, wall, _ = timed(lambda problem=problem, key=key: problem.solve(key))
                pairs = [(result.expectation(problem.is_narrow), problem.weight)]
                if problem.log_evidence is not None:
                    pairs.append((result.log_evidence(), problem.log_evidence))
                scores.append([abs(x.value - truth) / x.stderr for x, truth in pairs])
                seconds.append(wall)
            num_warnings = len(caught)
            plain = problem.solve(0, reference=None).expectation(problem.is_narrow).value
        worst, evidence = np.max(scores, axis=1), pairs[1][0] if len(pairs) > 1 else ""
        found = [float(problem.weight), plain, pairs[0][0], evidence, f"{np.sum(worst < 4)}"]
        rows.append([name, *found, worst.max(), num_warnings, np.median(seconds)])
    head = ["Target", "Weight", "Without", "With", "log Z", f"Right of {NUM_KEYS}", "Worst, errors"]
    print(table([*head, "Warnings", "Seconds"], rows))


if __name__ == "__main__":
    main()
