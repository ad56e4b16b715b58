"""The leapfrog step, for arrays on a device or on the host."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from jaxtemper._backend import PyTree

_At = TypeVar("_At")


class Preconditioner(Protocol):
    """A linear map from whitened coordinates, in which the mass is 1."""

    def push(self, velocity: PyTree, /) -> PyTree: ...

    def pull(self, force: PyTree, /) -> PyTree: ...


def leap(
    position: PyTree,
    momentum: PyTree,
    drift: PyTree,
    kick: PyTree,
    metric: Preconditioner,
    evaluate: Callable[[PyTree], tuple[_At, PyTree]],
) -> tuple[_At, PyTree]:
    """Drift, and then kick, for these times. `evaluate` gives what is at a place, and the force.

    A trajectory opens with half a kick, and its last leap has half a kick too.
    """
    there, push = evaluate(position + drift * metric.push(momentum))
    return there, momentum + kick * metric.pull(push)
