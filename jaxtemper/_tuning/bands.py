"""The choice of weights for the averaged dynamics, from the measured truncation error."""

import dataclasses
from typing import Any

from jaxtemper._methods.infinite_swap import InfiniteSwap
from jaxtemper.weights import hmm
from jaxtemper.weights._choices import Banded, Exact, Weights

FIRST = 3
SAFEST = 6  # Past the widest band that pays: exact sums or HMM.
_TOLERANCE = 1e-4


def is_automatic(method: Any) -> bool:
    if not isinstance(method, InfiniteSwap):
        return False
    return method.weights is None or (
        isinstance(method.weights, Banded) and not method.weights.width
    )


def widened(width: int, error: float) -> int:
    """The width that should bring `error` within tolerance; one more gains a factor near 20."""
    while error > _TOLERANCE and width < SAFEST:
        width, error = width + 1, error / 20
    return width


def with_weights(method: InfiniteSwap, width: int, size: int) -> InfiniteSwap:
    if not is_automatic(method):
        return method
    weights: Weights = Banded(width)
    if size <= min(2 * width, 10):
        weights = Exact()
    elif width == SAFEST:
        weights = hmm(100 / float(method.integrator.step_size), num_sweeps=2)
    return dataclasses.replace(method, weights=weights)
