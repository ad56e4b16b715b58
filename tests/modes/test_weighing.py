"""The modes' weights from a bridge's sums, for draws whose shares and fit are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from jaxtemper._modes import listing
from jaxtemper._modes.weighing import Weighing

CELLS = (2, 32, 100)  # Spans, groups, and the pairs in each.


def weighed(seed, weight, share, fit=1.0):
    """The second of two far unit normals has this `weight`, and this `share` of the draws.

    The proposals are even between the two, and their width is `fit`.
    """
    random, weights = np.random.default_rng(seed), np.array([1 - weight, weight])

    def judged(chance, width):
        mode, x = 1 * (random.random(CELLS) < chance), width * random.standard_normal(CELLS)
        ratio = np.log(2 * weights[mode]) + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, fit)
        return np.eye(2)[mode], ratio[..., None]

    (held, seen), (proposed, made) = judged(share, 1), judged(0.5, fit)
    flows = [proposed * special.expit(made), held * special.expit(-seen), held]
    sums = np.concatenate([np.ones((*CELLS, 4)), *flows], axis=-1).sum(2)
    facts = (np.ones(2, bool), True, False, (0.0, None), True, sums)
    weighing = Weighing([0.0, 9.0], weights, weights / 20, *facts)
    record = SimpleNamespace(num_warmup=1000, num_steps=1000, ladder=None)
    found = listing._balance(record, weighing)
    assert found.weight.sum() == pytest.approx(1)
    return (found.weight[1] - weight) / found.stderr[1], found.stderr[1]


@pytest.mark.parametrize("fit", [1.0, 2.0])
@pytest.mark.parametrize("share", [0.3, 0.28])
def test_the_weights_do_not_follow_the_shares_of_the_draws(share, fit):
    off, stderr = np.transpose([weighed(seed, 0.3, share, fit) for seed in range(60)])
    assert abs(off.mean()) < 0.4 and 0.7 < off.std() < 1.3 and stderr.mean() < 0.008


def test_a_mode_that_no_draw_visits_has_an_honest_error():
    off, _ = np.transpose([weighed(seed, 1e-4, 0.0, fit=1e-4) for seed in range(10)])
    assert np.abs(off).max() < 2
