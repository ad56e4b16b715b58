"""The course of a ladder's optimisation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtemper.plots._axes import axes, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tuning_history(tuned: Any, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The loss at each step of the optimiser, from what `jt.tune_ladder` or `tune_path` returns."""
    if not hasattr(tuned, "history"):
        raise TypeError(
            f"This plot takes what jt.tune_ladder returns, not a {type(tuned).__name__}."
        )
    ax = axes(ax)
    ax.plot(np.asarray(tuned.history), label=label)
    ax.set(xlabel="step of the optimiser", ylabel="loss")
    whole_ticks(ax.xaxis)
    if label is not None:
        ax.legend()
    return ax
