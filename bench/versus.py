"""Our time to an accuracy on the headline problems, over that of another checkout.

The two take turns, each in a fresh process. The accuracy is that of the error bars, which
`python -m bench coverage` shows to be true, since errors against the truth scatter too much.
"""

import functools
from pathlib import Path

import numpy as np

import jaxtemper as jt
from bench.common import fresh, heard, timed
from bench.figures import ROOT, Table
from bench.problems import EVIDENCES, multimodal_posterior, problems

ROUNDS, NUM_KEYS = 3, 4


def measured(name: str, first_key: int) -> list[float]:
    """The seconds of a first call; and of later ones, with their squared error bar."""
    posterior = multimodal_posterior(EVIDENCES[name])[0] if name in EVIDENCES else None

    def solve(key: int) -> jt.Estimate:
        if posterior is None:
            return problems()[name].solve(key)[0]
        return jt.sample(key, posterior, posterior.sample_prior).log_evidence()

    problems()  # They are cached, so that no timed call builds them.
    keys = range(first_key, first_key + NUM_KEYS + 1)
    first, *later = (heard(functools.partial(timed, functools.partial(solve, k)))[0] for k in keys)
    warm = np.median([seconds - compiling for _, seconds, compiling in later])
    return [first[1], warm, np.mean([found.stderr**2 for found, _, _ in later])]


def versus(checkout: Path) -> Table:
    rows = []
    for name in (*problems(), *EVIDENCES):
        turns = [
            [fresh(measured, name, turn * (NUM_KEYS + 1), checkout=x) for x in (ROOT, checkout)]
            for turn in range(ROUNDS)
        ]
        own, other = np.mean(turns, axis=0)
        first, warm, variance = own / other
        rows.append([name, *own[:2], *(f"{x:.2f}" for x in (first, warm, warm * variance))])
    head = ("Problem", "First call, s", "Later, s", "First call", "Later", "To an accuracy")
    return Table(head, rows)
