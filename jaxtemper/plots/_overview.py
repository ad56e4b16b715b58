"""A whole run in one figure."""

from typing import TYPE_CHECKING, Any

from jaxtemper._estimate.result import Result
from jaxtemper.plots._axes import check, pyplot
from jaxtemper.plots._estimates import expectation, heat_capacity
from jaxtemper.plots._mixing import energy_histograms, eta, ladder, replicas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(result: Result) -> "Figure":
    """A new figure: the ladder, replicas, η, energy histograms, mean energy and heat capacity."""
    check(result)
    figure, grid = pyplot().subplots(2, 3, figsize=(12, 6.6), layout="constrained")
    panels: Any = (ladder, replicas, eta, expectation, heat_capacity, energy_histograms)
    for panel, ax in zip(panels, grid.flat, strict=True):
        panel(result, ax=ax)
    found = result.diagnostics
    verdict = "no check failed" if found.is_trustworthy else "do not trust it yet: see the warnings"
    figure.suptitle(
        f"{result.num_chains:,} chains × {result.num_samples:,} draws, "
        f"{found.round_trips:,} round trips, R-hat {found.r_hat:.3f}; {verdict}",
        color=None if found.is_trustworthy else "firebrick",
    )
    return figure
