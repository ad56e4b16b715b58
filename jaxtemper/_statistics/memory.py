"""How long chains remember, and how much of their start is then left in an average.

A start's bias fades as exp(-t/τ), and an error bar only as 1/√(chains × t). Every bias here is in
error bars, for chains that all began one standard deviation off.
"""

import functools

import numpy as np
from scipy import special

from jaxtemper._statistics.batches import Batches
from jaxtemper._statistics.error_bars import persistence_of

HARMLESS = 0.3  # A 95% interval then holds the truth 94 times in 100.
_TIMES = np.geomspace(2**-7, 2**8, 31)[:, None]  # τ, in lengths of the series.
_RATIOS = np.geomspace(0.02, 2000, 11)  # The slow part's variance over the noise in a batch's mean.
_MOST_BATCHES, _MOST_CHAINS = 16, 512
_FARTHEST = 3.0  # In widths. So one chain's trip into a long tail is no memory of all.


class Memory:
    """The likelihood of batch means, as fast noise on a slow part that fades exponentially.

    The two parts are fitted together, so the noise does not hide the slow one.
    """

    def __init__(self, batches: Batches) -> None:
        self._is_known = len(batches) >= 4
        if not self._is_known:
            return
        batches = Batches(batches.size, *(x[..., :_MOST_CHAINS] for x in batches.moments))
        batches = batches.grouped(np.arange(0, len(batches), -(-len(batches) // _MOST_BATCHES)))
        self._length, self._count = batches.size.sum(), len(batches)
        series, chains = _clipped(batches), batches.mean.shape[-1]
        self._series, self._sizes = series, batches.size
        inverse, log_determinant = _models(tuple(batches.size / self._length))
        # The common mean is integrated out, which matters where the chains are few.
        row = inverse.sum(axis=-1)
        weight = chains * row.sum(axis=-1)
        squares = np.einsum("pij,trij->ptr", series @ series.mT, inverse, optimize=True)
        squares -= np.einsum("pi,tri->ptr", series.sum(axis=-1), row) ** 2 / weight
        misfit = (chains * self._count - 1) * np.log(np.maximum(squares, 1e-300))
        logs = -(misfit + chains * log_determinant + np.log(weight)) / 2
        self._log_likelihood = logs * np.reshape(series.any(axis=(1, 2)), (-1, 1, 1))

    def of_start(self, dropped: float, length: float, num_chains: int) -> tuple[float, int]:
        """The evidence that the start biases a run of this length, and the probe that shows it.

        It is a log likelihood ratio, less what the largest of so many gains by chance. The run
        begins after the time `dropped`. Times are in the units of the batches' sizes.
        """
        if not self._is_known:
            return -np.inf, 0
        times = length / (_TIMES * self._length)
        noise = self._length / self._count / length / _RATIOS
        is_biased = left_of_start(times, dropped / length, num_chains, noise) > HARMLESS
        best = [
            self._log_likelihood.max(axis=(1, 2), where=x, initial=-np.inf)
            for x in (is_biased, ~is_biased)
        ]
        ratio = best[0] - best[1]
        return float(ratio.max() - np.log(len(ratio))), int(ratio.argmax())

    def persistence(self, spans: int) -> tuple[tuple[int, ...], np.ndarray]:
        """The cells, and each probe's variance between chains over that between so many spans."""
        if not self._is_known:
            return (1, 1), np.zeros(1)
        parts = np.array_split(np.arange(self._count), min(spans, self._count))
        means = np.array([np.average(self._series[:, x], 1, self._sizes[x]).T for x in parts])
        sizes = np.ones(means.shape[:2])
        return sizes.shape, persistence_of(np.ones(len(self._series)), means / sizes.size, sizes)


def _clipped(batches: Batches) -> np.ndarray:
    """The means `(probe, batch, chain)`, in widths from their median. A still probe's are 0."""
    means = batches.mean.swapaxes(0, 1)
    flat = np.sort(means.reshape(len(means), -1))
    low, middle, high = flat[:, (flat.shape[1] * np.array([0.16, 0.5, 0.84])).astype(int)].T
    least = batches.resolution
    width = np.where(high - low > least, (high - low) / 2, np.ptp(flat, axis=1) / _FARTHEST)
    width = np.where(width > least / 2, width, np.inf)
    return np.clip((means - middle[:, None, None]) / width[:, None, None], -_FARTHEST, _FARTHEST)


@functools.lru_cache(maxsize=32)
def _models(sizes: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each τ and ratio, the inverse covariance of such batches and its log determinant."""
    size, is_own = np.array(sizes), np.eye(len(sizes), dtype=bool)
    middle, times = np.cumsum(size) - size / 2, size / _TIMES
    gaps = np.maximum(np.abs(middle - middle[:, None]) - (size + size[:, None]) / 2, 0)
    mean = -np.expm1(-times) / times
    slow = mean[:, None] * mean[..., None] * np.exp(-gaps / _TIMES[..., None])
    slow = np.where(is_own, _variance(times)[:, None], slow)
    covariance = slow[:, None] * _RATIOS[:, None, None] + is_own * size.mean() / size
    return np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]


def left_of_start(
    times: np.ndarray | float, dropped: float, num_chains: int, noise: np.ndarray | float = 0.0
) -> np.ndarray:
    """In a run of so many τ that began after `dropped` of its own lengths.

    `noise` is the variance that a fast part adds to a chain's mean, over that of the slow part.
    """
    bias = np.exp(-times * dropped) * -np.expm1(-times) / times
    return bias * np.sqrt(num_chains / (_variance(times) + noise))


def memories_in_run(persistence: float, spans: int) -> float:
    """The run's length in τ, if a quantity with no fast part is so persistent over its spans."""
    times = np.geomspace(1e3, 1e-2, 100)
    expected = (spans - 1) * _variance(times) / (_variance(times / spans) - _variance(times))
    return float(np.interp(persistence, expected, times))


def shown_memories(
    cells: tuple[int, ...], drift: np.ndarray, persistence: np.ndarray, chance: float
) -> float:
    """`memories_in_run` of the slowest of some estimates, if its memory is beyond this chance.

    A rare basin fills by too few events to show a drift, but each chain keeps what it has.
    """
    spans, groups = cells[:2]
    if min(spans, groups) < 2:
        return np.inf
    both = special.fdtrc(groups - 1, groups * (spans - 1), persistence) * special.ndtr(-drift) * 2
    is_real = both < chance / both.size
    return memories_in_run(persistence[is_real].max(), spans) if is_real.any() else np.inf


def _variance(times: np.ndarray | float) -> np.ndarray:
    """Of a mean over so many τ, as a share of one draw's."""
    return 2 * (times + np.expm1(-times)) / times**2
