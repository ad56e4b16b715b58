"""Gaussians fitted to draws, by expectation-maximisation.

Each step is shrunk toward the old value by as much as sampling noise could explain (James and
Stein). So a fit that is exact already stays so, however few the draws. scikit-learn's has no such
start or shrinkage.
"""

from collections.abc import Iterator

import numpy as np

from jaxtemper._modes.gaussians import Gaussians, log_sum, normalised, power

_NOISE = 2.0  # Over that of independent draws.
_LEAST_GAIN = 0.04  # In the mean log density of draws that the fit has not seen.
_STEPS_AFTER_SPLIT, _SKEW_DRAWS = 6, 384


def matched(old: Gaussians, points: np.ndarray, steps: int = 1) -> Gaussians:
    """The same total mass, refitted to these draws."""
    for _ in range(steps):
        whitened = old.whitened(points)
        squares = np.fmin(np.einsum("kin,kin->kn", whitened, whitened), 1e200)
        terms = (old.log_mass - old.log_volume)[:, None] - squares / 2
        # A stray draw is pulled in, so that it cannot blow a component up.
        nearer = np.sqrt(np.minimum((4 * len(points) + 50) / (squares + 1e-300), 1))
        old = refitted(old, np.nan_to_num(whitened * nearer[:, None]), normalised(terms))
    return old


def refitted(old: Gaussians, whitened: np.ndarray, shares: np.ndarray) -> Gaussians:
    """From draws as each component sees them, and the weights `(component, draw)` that it gives."""
    count, size = shares.sum(1), old.factor.shape[-1]
    weights = (shares / np.maximum(count, 1e-300)[:, None])[:, None, None]
    noise = (_NOISE / np.maximum(count, 1e-9))[:, None, None, None]

    def shrunk(change: np.ndarray, freedom: float) -> np.ndarray:
        norm = np.sum(change**2, axis=(1, 2, 3), keepdims=True)
        trust = (count / (count + 2 + size / 2))[:, None, None, None]
        return change * trust * np.maximum(1 - freedom * noise / (norm + 1e-300), 0)

    vectors, unit, numbers = old.blocks(whitened), np.eye(size), old.mean.shape[1]
    shift = shrunk(np.sum(vectors * weights, axis=-1, keepdims=True), numbers)
    vectors = vectors - shift
    change = (vectors * weights) @ vectors.mT - unit
    common = unit * np.trace(change, axis1=2, axis2=3).sum(1)[:, None, None, None] / numbers
    common = np.broadcast_to(common, change.shape)
    parts = shrunk(common, 2) + shrunk(change - common, numbers * (size + 1))
    shares = (count + 8 * old.shares) / (count.sum() + 8)
    new = old.moved(shift, power(unit + parts, 0.5, least=0.01))
    return new.but(log_mass=log_sum(old.log_mass) + np.log(np.maximum(shares, 1e-300)))


def with_masses_of(new: Gaussians, old: Gaussians) -> Gaussians:
    """`new`, with each mode's mass as it is in `old`."""
    logs = [
        log_sum(old.log_mass[old.mode == mode]) - log_sum(new.log_mass[new.mode == mode])
        for mode in new.mode
    ]
    return new.but(log_mass=new.log_mass + logs)


def refined(old: Gaussians, points: np.ndarray, most: int) -> Gaussians:
    """Split components while that fits draws better, up to `most` of them.

    The two halves of the draws should come from different chains, since one judges the other.
    """
    seen, unseen = np.array_split(points, 2, axis=1)

    def score(fit: Gaussians) -> np.ndarray:
        return fit.log_density(unseen)

    best = matched(old, seen, 2)
    while len(best) < most:
        trials = [matched(trial, seen, 2) for trial in _splits(best, seen, most - len(best))]
        if not trials:
            break
        trial = matched(max(trials, key=lambda fit: score(fit).mean()), seen, _STEPS_AFTER_SPLIT)
        if np.clip(score(trial) - score(best), -10, 10).mean() < _LEAST_GAIN:
            break
        best = trial
    return with_masses_of(matched(best, points, 2), old)


def _splits(old: Gaussians, points: np.ndarray, most: int) -> Iterator[Gaussians]:
    """With the heaviest components cut in two, across each of the two most skewed directions."""
    shares = normalised(old.terms(points))
    chosen = np.argsort(-shares.sum(1))[:most]
    chosen = chosen[shares.sum(1)[chosen] > 40 + 8 * old.factor.shape[-1]]
    if not chosen.size:
        return
    cut, whitened = old[chosen], np.clip(old[chosen].whitened(points), -10, 10)
    some = slice(None, None, 1 + points.shape[1] // _SKEW_DRAWS)
    few, weights = whitened[..., some], shares[chosen][:, None, some]
    # The third moments, summed over two of their axes with themselves.
    pairs = (few.mT @ few) ** 2 * (1 - np.eye(few.shape[-1]))
    directions = np.linalg.eigh((few * weights) @ pairs @ (few * weights).mT)[1][..., -2:]
    rest = np.setdiff1d(np.arange(len(old)), chosen)
    both = cut + cut + old[rest]
    for is_ahead in np.moveaxis(directions.mT @ whitened > 0, 1, 0):
        parts = [shares[chosen] * is_ahead, shares[chosen] * ~is_ahead, shares[rest]]
        new = refitted(both, np.clip(both.whitened(points), -10, 10), np.concatenate(parts))
        yield new.but(log_mass=new.log_mass - log_sum(new.log_mass) + log_sum(old.log_mass))
