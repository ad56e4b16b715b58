"""How far into the prior's tails a likelihood that may not return is called."""

import dataclasses

import numpy as np

from jaxtemper._landscape.landscape import Landscape
from jaxtemper._landscape.quench import Start, descend
from jaxtemper._targets import Fence, Path

_MARGIN, _MARGIN_EACH = 400, 20  # In the prior's energy; and more for each coordinate.
_WIDENING, _MOST_WIDENINGS = 4, 16


def fenced(path: Path, landscape: Landscape, points: np.ndarray, prior_energy: np.ndarray) -> Path:
    """With a fence around these starts and prior draws, and around where the data pull them.

    `landscape` adopts it.
    """
    space, is_inside = path.space, np.isfinite(prior_energy)
    points, prior_energy = points[:, is_inside], prior_energy[is_inside]
    # Where there is no such point, the start is refused with its own message.
    anchor = space.from_rows(points[:, 0] if is_inside.any() else np.zeros(space.size))
    highest, margin = prior_energy.max(initial=-np.inf), _MARGIN + _MARGIN_EACH * space.size
    can_descend = space.is_smooth and is_inside.any()
    for number in range(_MOST_WIDENINGS):
        ceiling = highest + margin if can_descend and number + 1 < _MOST_WIDENINGS else np.inf
        path = dataclasses.replace(path, fence=Fence(np.array(ceiling, space.dtype), anchor))
        landscape.adopt(path)
        if ceiling == np.inf:
            break
        width = np.where(np.ptp(points, axis=1) > 0, points.std(axis=1), 1)
        ends = descend([Start(landscape, points[:, :8], width)], most_trials=100)[0].points[-1]
        if not landscape.state(ends).prior_energy.max() > highest + margin / 4:
            break
        margin *= _WIDENING
    return path
