"""How far a rung may go, and stay a distribution near the one that it was.

The Fisher metric keeps a rung from an edge at which its distribution spreads without bound, since
that lies infinitely far off. Other edges give no sign in the rung's own draws, as where a quartic
term turns negative or a soft core turns singular. Those show at witnesses: the other rungs' draws,
and points far out. A witness's rise is its energy over that of the rung's lowest draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtemper._statistics.mbar import normalised

LONGEST_STEP = 0.6  # In thermodynamic length. The chains follow so much in a few moves.
_MOST_DISTANCE = (2 * LONGEST_STEP) ** 2 / 8  # Bhattacharyya's, from the rung before the step.
# How far a witness may fall in a step: a share of its rise, and so many kT.
_SHARE, _SLACK = 0.75, 3.0
_REACHES = 2.0 ** np.array([1, 2, 3, 4, 5, 7, 9, 12])  # In spreads of the draws.
_LEAST_RISE = 0.25  # In kT for each spread. A tail is not flattened further.
_NUM_FAR, _HALVINGS, _TAIL_WEIGHT = 48, 5, 0.2
_IMPOSSIBLE = 1e30


def far_points(
    points: np.ndarray, is_real: np.ndarray, random: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """Points beyond the positions `(coordinate, rung, chain)`, and their least rises on each."""
    size, rungs, chains = points.shape
    reach, kind = np.resize(_REACHES, _NUM_FAR), np.arange(_NUM_FAR) // len(_REACHES) % 3
    first, second = (points[..., random.integers(chains, size=_NUM_FAR)] for _ in range(2))
    is_axis = np.arange(size)[:, None, None] == random.integers(size, size=first.shape[1:])
    # Along a rung's own ridges, along an axis, or anywhere.
    spread = points.std(axis=2, keepdims=True) * random.standard_normal(first.shape)
    direction = np.where(kind == 0, first - second, spread * (is_axis | (kind == 2)))
    far = first + reach * direction * is_real[:, None, None]
    return far.reshape(size, -1), np.kron(np.eye(rungs), _LEAST_RISE * reach)


def finite(energy: np.ndarray) -> np.ndarray:
    """A rung on which a draw's energy is invalid cannot hold it."""
    return np.where(np.abs(energy) < _IMPOSSIBLE, energy, _IMPOSSIBLE)


class Witnesses(NamedTuple):
    """`energy` is `(rung, point)`: on the draws of each rung in turn, and then on far points."""

    energy: np.ndarray
    log_mixture: np.ndarray  # MBAR's, of the draws.
    far_floor: np.ndarray

    def _rises(self, energy: np.ndarray) -> np.ndarray:
        size = len(energy)
        own = energy[:, : len(self.log_mixture)].reshape(size, size, -1).diagonal()
        return energy - own.min(axis=0)[:, None]

    def _room(self) -> np.ndarray:
        """How far each may fall."""
        floor = np.pad(self.far_floor, ((0, 0), (len(self.log_mixture), 0)))
        return _SHARE * np.maximum(self._rises(self.energy) - floor, 0) + _SLACK

    def limits(self, score: np.ndarray) -> np.ndarray:
        """From centred scores, rows `(rung, point, parameter)` that no step may take under -1."""
        rows = score.mT / self._room()[..., None]
        return np.where(np.isfinite(rows), rows, 0)

    def stiffness(self, limits: np.ndarray) -> np.ndarray:
        """What to add to the Fisher matrices, for the other rungs' draws.

        Two parameters may do nearly the same to a rung's draws and not to its tails. Their
        difference would then seem to cost nothing, and noise would carry it far.
        """
        rows = limits[:, : len(self.log_mixture)]
        return _TAIL_WEIGHT * rows.mT @ rows / rows.shape[1]

    def safe_share(self, look: Callable[[float], np.ndarray]) -> np.ndarray:
        """The share of its step that each rung may take. `look` gives the energies after one."""
        taken, rises = np.zeros(len(self.energy)), self._rises(self.energy)
        lowest, roots = rises - self._room(), self._roots(self.energy)
        for share in 0.5 ** np.arange(_HALVINGS):
            energy = look(share)
            is_near = np.sum(roots * self._roots(energy), axis=1) > np.exp(-_MOST_DISTANCE)
            new = self._rises(energy)
            # An overflow says nothing.
            is_broken = (rises > -np.inf) & ~(new > lowest) & ((rises < np.inf) | (new < 0))
            taken = np.maximum(taken, share * (is_near & ~is_broken.any(axis=1)))
            if taken.all():
                break
        return taken

    def _roots(self, energy: np.ndarray) -> np.ndarray:
        """Those of the draws' probabilities on each rung."""
        logs = -finite(energy[:, : len(self.log_mixture)]) - self.log_mixture
        return np.sqrt(normalised(logs, 1)[0])
