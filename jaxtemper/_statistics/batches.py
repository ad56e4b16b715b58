"""Running means of a few probes for each chain and batch of time, and what they tell."""

import dataclasses
import itertools

import numpy as np
from scipy import special

from jaxtemper._statistics.error_bars import as_normal, serial_factor

MOST_CHAINS = 4096


@dataclasses.dataclass
class Batches:
    """`size` is `(batch,)`; `mean` and `squares`, about that mean, are `(batch, probe, chain)`."""

    size: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls) -> "Batches":
        return cls(np.zeros(0), np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, batches: slice) -> "Batches":
        return Batches(self.size[batches], self.mean[batches], self.squares[batches])

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.squares

    def joined(self) -> "Batches":
        """All batches as one."""
        # About the first mean, so that a probe that stays put gets no scatter.
        size, offset = self.size.sum(keepdims=True), self.mean - self.mean[0]
        shift = np.einsum("b,bpc->pc", self.size / size, offset)
        offset -= shift
        squares = self.squares.sum(0) + np.einsum("b,bpc,bpc->pc", self.size, offset, offset)
        return Batches(size, (self.mean[0] + shift)[None], squares[None])

    def extended(self, new: "Batches", *, into_last: bool = False) -> "Batches":
        """With these after them. The first of these may go on with the last."""
        if into_last:
            return _chain([self[:-1], _chain([self[-1:], new[:1]]).joined(), new[1:]])
        return _chain([self, new])

    def halved(self) -> "Batches":
        return self.grouped(np.arange(0, len(self), 2))

    def grouped(self, starts: np.ndarray) -> "Batches":
        """With the batches from each of these places to the next as one."""
        found = Batches(np.add.reduceat(self.size, starts), *(x[starts] for x in self.moments))
        for place, (start, stop) in enumerate(itertools.pairwise([*starts, len(self)])):
            if stop - start > 1:
                found.mean[place], found.squares[place] = self[start:stop].joined().moments
        return found

    def later(self, fraction: float) -> "Batches":
        """The batches that make up about the last `fraction` of the time."""
        return self[self._cut(1 - fraction) :]

    def _cut(self, fraction: float) -> int:
        starts = np.cumsum(self.size) - self.size
        return int(np.argmin(np.abs(starts - fraction * self.size.sum())))

    def r_hat(self) -> np.ndarray:
        """The split R-hat of each probe."""
        cut = self._cut(0.5)
        if cut == 0 or self.size.sum() < 4:
            return np.full(1, np.nan)
        halves = _chain([self[:cut].joined(), self[cut:].joined()])
        within = halves.squares.sum(0).mean(-1) / (self.size.sum() - 2)
        between = halves.mean.var(axis=(0, 2), ddof=1)
        floor = self.resolution**2
        return np.sqrt(within + between + floor) / np.sqrt(within + floor)

    def effective_size(self) -> np.ndarray:
        """The effective sample size of each probe; infinite for one that alone stays put."""
        whole, chains = self.joined(), self.mean.shape[-1]
        draws, cells = self.size.sum() * chains, len(self) * chains
        variance = whole.squares[0].sum(-1) / draws + whole.mean[0].var(-1)
        moves = variance > self.resolution**2
        if not moves.any() or (chains < 16 and len(self) < 2):
            return np.zeros(1)
        if chains >= 16:
            error = whole.mean[0].var(-1, ddof=1) / chains
        else:
            offsets = self.mean - whole.mean.mean(-1, keepdims=True)
            error = np.tensordot(self.size, offsets**2, 1).sum(-1) / (cells - 1) / draws
            # Without this, even a chain that barely moves would count one draw in each batch.
            scaled = np.sqrt(self.size)[:, None, None] * offsets.swapaxes(1, 2)
            error = error * serial_factor(scaled, cells**-0.5)
        sizes = np.full(len(moves), np.inf)
        sizes[moves] = variance[moves] / np.maximum(error[moves], variance[moves] / draws)
        return sizes

    def drift(self, prefixes: tuple[float, ...] = (0.125, 0.25, 0.5)) -> tuple[float, int]:
        """How far early draws lie from the later half, as a normal deviate, and where.

        It is corrected for the number of comparisons, so a settled run seldom passes 3.
        """
        middle = self._cut(0.5)
        cuts = {max(1, self._cut(fraction)) for fraction in prefixes}
        if middle == 0:
            return 0.0, 0
        found = np.array([self._compare(self[:cut], self[middle:]) for cut in cuts])
        chance = min(0.5, found.size * special.ndtr(-found.max()) + 1e-300)
        return float(abs(special.ndtri(chance))), int(found.max(0)[: self.mean.shape[1]].argmax())

    def _compare(self, early: "Batches", late: "Batches") -> np.ndarray:
        """Normal deviates for each probe, and for the direction in which they move together."""
        before, after = early.joined().mean[0], late.joined().mean[0]
        change, chains = before - after, before.shape[-1]
        ratio = late.size.sum() / early.size.sum()
        if chains < 8:
            if len(late) < 4:
                return np.zeros(1)
            freedom = (len(late) - 1) * chains
            scatter = np.tensordot(late.size, (late.mean - after) ** 2, 1).sum(-1) / freedom
            noise = np.sqrt(scatter * (1 + ratio) / late.size.sum() / chains)
            return as_normal(change.mean(-1) / (noise + self.resolution), freedom) / 1.25
        # A rare excursion may miss the early draws altogether, so the late ones set a floor.
        spread = change.std(-1, ddof=1)
        if ratio > 1.5:
            spread = np.maximum(spread, np.sqrt(ratio) * np.minimum(after.std(-1, ddof=1), spread))
        scaled = change / (spread + self.resolution)[:, None]
        single = scaled.mean(-1) * np.sqrt(chains)
        # One half of the chains picks the direction, and the other half tests it.
        along = scaled[:, 0::2].mean(-1) @ scaled[:, 1::2]
        joint = along.mean() * np.sqrt(len(along)) / (along.std(ddof=1) + 1e-300)
        return np.append(as_normal(single, chains - 1), as_normal(max(joint, 0), len(along) - 1))

    @property
    def resolution(self) -> np.ndarray:
        """Changes below this are rounding."""
        return 1e-14 * np.abs(self.mean[-1]).max(-1) + 1e-150


def _chain(parts: list[Batches]) -> Batches:
    used = [part for part in parts if len(part)]
    names = ("size", "mean", "squares")
    return Batches(*(np.concatenate([getattr(part, name) for part in used]) for name in names))
