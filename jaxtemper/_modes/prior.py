"""A density close to the prior, whose bridge to `log_prior` gives the constant that it may lack.

Each coordinate is bent until it is normal, and Gaussians are fitted to the result. So a box or a
heavy tail costs nothing, however many coordinates have one.
"""

import dataclasses

import numpy as np
from scipy import special

from jaxtemper._modes.gaussians import Gaussians
from jaxtemper._modes.learning import refined

_SCORES = np.linspace(-2.75, 2.75, 23)
_MOST_COMPONENTS = 4


@dataclasses.dataclass(frozen=True)
class Copula:
    knots: np.ndarray  # `(coordinate, knot)`: where each coordinate has the `_SCORES`.
    scores: Gaussians

    @classmethod
    def of(cls, points: np.ndarray) -> "Copula | None":
        """From draws of the prior; `None` if they tie too often to have a density."""
        size, count = points.shape
        levels = special.ndtr(_SCORES)
        knots = np.quantile(points, levels, axis=1).T
        line = points.mean(1, keepdims=True) + points.std(1, keepdims=True) * _SCORES
        noise = np.sqrt(2 * np.pi * levels * (1 - levels) / count) * np.exp(_SCORES**2 / 2)
        is_normal = np.all(np.abs(knots - line) < 4 * noise * points.std(1, keepdims=True), axis=1)
        knots = np.where(is_normal[:, None], line, knots)
        if not np.all(np.diff(knots) > 0):
            return None
        plain = cls(knots, Gaussians.around(np.zeros((size, 1)), np.ones(size)))
        scores = np.clip(plain._bent(points[:, :4096])[0], -6, 6)
        return cls(knots, refined(plain.scores, scores, _MOST_COMPONENTS))

    def _bent(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores, and the log of the Jacobian."""
        found = [np.searchsorted(row[1:-1], x) for row, x in zip(self.knots, points, strict=True)]
        piece, step = np.array(found), _SCORES[1] - _SCORES[0]
        slope = np.take_along_axis(step / np.diff(self.knots), piece, axis=1)
        scores = _SCORES[piece] + slope * (points - np.take_along_axis(self.knots, piece, axis=1))
        return scores, np.log(slope).sum(0)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        scores, log_jacobian = self._bent(points)
        return self.scores.log_density(scores) + log_jacobian

    def draws(self, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        place = (self.scores.draws(uniform, normal)[0] - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        piece = np.clip(place, 0, len(_SCORES) - 2).astype(int)
        low, length = (np.take_along_axis(x, piece, 1) for x in (self.knots, np.diff(self.knots)))
        return low + (place - piece) * length
