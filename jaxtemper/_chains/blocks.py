"""What the loop has added up over blocks of steps."""

from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtemper._backend import PyTree, unstacked
from jaxtemper._chains.gauge import NUM_LEAPS
from jaxtemper._chains.loop import TOTALS, Running
from jaxtemper._targets import Path
from jaxtemper._tempering.method import Method


class Blocks(NamedTuple):
    """Arrays begin with an axis of blocks, or of runs, and end in the chains."""

    num_steps: PyTree
    totals: PyTree  # Sums of `Info` over the steps, `(name, replica, chain)`.
    num_draws: PyTree = None
    num_readings: PyTree = None
    mean: PyTree = None  # Of each probe, and the `squares` about it.
    squares: PyTree = None
    readings: PyTree = None  # Of the gauge, `(column, rung, chain)`.

    @classmethod
    def by_run(cls, counts: list[tuple[int, int, int]], running: list[Running]) -> list["Blocks"]:
        """From each block's numbers of steps, draws and readings, and its sums for all runs."""
        steps, draws, readings = np.transpose(counts)
        totals, probed, gauged = jax.tree.map(lambda *x: np.stack(x, axis=1), *running)
        base, first, norm = np.moveaxis(probed.astype(np.float64), 2, 0)
        mean = first / np.maximum(draws, 1)[:, None, None]
        arrays = totals, base + mean, np.maximum(norm**2 - first * mean, 0), gauged
        return [cls(steps, x[0], draws, readings, *x[1:]) for x in unstacked(arrays, len(totals))]

    def total(self, name: str) -> PyTree:
        return self.totals[..., TOTALS.index(name), :, :]

    @property
    def num_faults(self) -> float:
        """The mean number of a replica's steps that blew up or met an invalid energy."""
        return (self.total("is_divergent") + self.total("is_invalid")).mean()

    def evaluations(self, method: Method, path: Path) -> int:
        """Of the target, in one run's blocks."""
        replicas, chains = self.totals.shape[-2:]
        count = np.sum(self.num_steps) * method._evaluations(path, replicas)
        count += np.sum(self.num_readings) * replicas * (NUM_LEAPS + path.renewal_cost)
        return int(chains * count + self.total("num_evaluations").sum(dtype=float))


class Steering(Protocol):
    """A pytree that moves the step size after each block, with no look by the host.

    Its arrays, like those of the blocks, begin with the runs. They may be NumPy's or JAX's.
    """

    @property
    def step_size(self) -> PyTree: ...

    def update(self, block: Blocks, num_late: ArrayLike) -> Self:
        """After a block that follows so many of the round's late ones."""
