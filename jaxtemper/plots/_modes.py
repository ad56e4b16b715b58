"""The modes that a run found."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtemper._estimate.result import Result
from jaxtemper.plots._axes import axes, check, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = {
    True: ("the ladder alone reaches it", "C0"),
    False: ("the ladder alone loses it", "C1"),
    None: ("jumps reach it", "C0"),
}


def modes(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The weight of each of `result.modes`, with its 95% interval."""
    check(result)
    if not (found := result.modes):
        raise ValueError(
            "This run lists no modes: its search was off, or the target has too many. Plot a "
            "free_energy_profile along a coordinate that tells them apart."
        )
    ax = axes(ax)
    weight, stderr = np.transpose([mode.weight for mode in found])
    for is_reached, (label, colour) in _KINDS.items():
        rows = np.flatnonzero([mode.is_reached_by_ladder == is_reached for mode in found])
        if rows.size:
            ax.bar(rows, weight[rows], yerr=1.96 * stderr[rows], color=colour, label=label)
    if 0 < weight.min() < 0.02 * weight.max():
        ax.set_yscale("log")
    ax.set(xlabel="mode", ylabel="weight")
    ax.margins(y=0.3)
    whole_ticks(ax.xaxis)
    ax.legend(frameon=False, loc="upper right")
    return ax
