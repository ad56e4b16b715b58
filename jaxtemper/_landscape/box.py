"""Walls that bound single coordinates, as those of a uniform prior do."""

import numpy as np

from jaxtemper._landscape.landscape import Landscape, shifted

_REACH, _HALVINGS = 16, 24  # The first is in widths.
_WALL = 1e20


def box(
    landscape: Landscape, points: np.ndarray, width: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """The lowest and the highest value of these coordinates; infinite where there is no such wall.

    A wall counts if it lies in the same place as seen from both of the two `points`.
    """
    size = len(axes)
    axes, signs = np.tile(axes, 4), np.tile(np.repeat([-1, 1], size), 2)
    origins = np.repeat(points, 2 * size, axis=1)

    def is_inside(which: np.ndarray, distance: np.ndarray) -> np.ndarray:
        moved = shifted(origins[:, which], axes[which], signs[which] * distance)
        return landscape.reduced(moved) < _WALL

    found, far = np.full(4 * size, np.inf), _REACH * np.tile(width, 4)
    if (which := np.flatnonzero(~is_inside(np.arange(4 * size), far))).size:
        near, far = np.zeros(len(which)), far[which]
        for _ in range(_HALVINGS):
            is_free = is_inside(which, middle := (near + far) / 2)
            near, far = np.where(is_free, middle, near), np.where(is_free, far, middle)
        found[which] = near
    first, second = (origins[axes, np.arange(4 * size)] + signs * found).reshape(2, 2, size)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(first - second) < 1e-4 * width, first, [[-np.inf], [np.inf]])
