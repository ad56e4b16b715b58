"""What the figures share."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtemper._errors.faults import require
from jaxtemper._estimate.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plots")


def axes(ax: "Axes | None") -> "Axes":
    return pyplot().subplots(figsize=(5.5, 3.6), layout="constrained")[1] if ax is None else ax


def check(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"This plot takes the Result of jt.sample or jt.load, not a {type(result).__name__}."
        )


def has_parameters(result: Result) -> bool:
    """Then no one number orders the rungs, and they are shown by their places."""
    return result._record.ladder is not None


def energy_name(result: Result) -> str:
    if has_parameters(result):
        return "reduced energy"
    return "−log likelihood" if result._record.has_prior else "energy"


def plain(name: str) -> str:
    """A user's name, kept from being read as matplotlib's mathematics."""
    return name.replace("$", r"\$")


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(pyplot().MaxNLocator("auto", integer=True, min_n_ticks=1))


def ladder_scale(ax: "Axes", values: np.ndarray) -> None:
    """Make the x axis logarithmic if the range is wide, with a linear end if it reaches 0."""
    positive = values[values > 0]
    if positive.max() < 12 * positive.min():
        return
    if values.min() > 0:
        ax.set_xscale("log")
        return
    lowest = np.floor(np.log10(positive.min()))
    stride = np.ceil((np.log10(positive.max()) - lowest) / 5)
    ax.set_xscale("symlog", linthresh=10**lowest, linscale=0.7 * stride)
    ax.set_xticks([0, *10 ** np.arange(np.floor(np.log10(positive.max())), lowest - 0.5, -stride)])
    ax.set_xlim(-0.15 * 10**lowest, 1.3**stride * positive.max())
