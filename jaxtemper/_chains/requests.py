"""What the host asks to see of a round. It is gathered on the devices, and crosses once."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from jaxtemper._backend import Parcel, PyTree, unstacked
from jaxtemper._chains.blocks import Blocks, Steering
from jaxtemper._chains.ensemble import Ensemble


class Reader(Protocol):
    """Serves one request of every run in an ensemble."""

    def update(self, done: int, count: int) -> None:
        """Take in the `count` draws in the buffers, which follow `done` others of the round."""

    def parcels(self) -> PyTree: ...

    def answers(self, collected: PyTree) -> list[PyTree]:
        """One for each run."""


class Request(Protocol):
    @property
    def kind(self) -> Hashable:
        """Runs play a round together only if this is equal."""

    def reader(self, ensemble: Ensemble, requests: Sequence[Self]) -> Reader: ...


class Seen(NamedTuple):
    """What one run's round showed. An answer that would hold no draw is `None`."""

    blocks: Blocks
    answers: dict[str, PyTree]
    steering: Steering | None = None  # As the round left it.


@dataclasses.dataclass(frozen=True)
class Pick:
    """Draws of an observer in the first `chains`: some `rows` of the round, or all."""

    observer: str
    fields: tuple[str, ...]
    chains: int | None = None
    rows: range = range(2**31)
    columns: tuple[int, ...] | None = None  # Of the field "kept", if not all.
    into: PyTree = dataclasses.field(default=None, compare=False)  # Then there is no answer.

    @property
    def kind(self) -> Hashable:
        return self

    @staticmethod
    def every(stride: int, done: int) -> range:
        """The rows that hold each `stride`-th draw of a run, in a round that follows `done`."""
        return range(-done % stride, 2**31, stride)

    def reader(self, ensemble: Ensemble, requests: Sequence[Self]) -> Reader:
        def send(done: int, count: int) -> Parcel | None:
            rows = range(self.rows.start - done, min(self.rows.stop - done, count), self.rows.step)
            if not (rows := rows[max(0, -(rows.start // rows.step)) :]):
                return None
            tiles = [
                {n: x.buffers[self.observer][n] for n in self.fields} for x in ensemble.carries
            ]
            into = jax.tree.map(lambda x: x[done : done + count], self.into)
            columns = self.columns and dict.fromkeys(self.fields) | {"kept": np.array(self.columns)}
            return ensemble.tiles.send(tiles, self.chains, rows, into, columns)

        return _Copies(send, np.concatenate if self.into is None else None, len(requests))


@dataclasses.dataclass(frozen=True)
class States:
    """The whole state of the first `chains`, after each of these numbers of the round's draws."""

    chains: int
    after: tuple[int, ...]

    @property
    def kind(self) -> Hashable:
        return self

    def reader(self, ensemble: Ensemble, requests: Sequence[Self]) -> Reader:
        def send(done: int, count: int) -> Parcel | None:
            states = [carry.state for carry in ensemble.carries]
            return ensemble.tiles.send(states, self.chains) if done + count in self.after else None

        return _Copies(send, np.stack, len(requests))


class _Copies:
    def __init__(
        self,
        send: Callable[[int, int], Parcel | None],
        join: Callable[..., np.ndarray] | None,
        num_runs: int,
    ) -> None:
        self._send, self._join, self._num_runs, self._sent = send, join, num_runs, list[Parcel]()

    def update(self, done: int, count: int) -> None:
        self._sent += filter(None, [self._send(done, count)])

    def parcels(self) -> PyTree:
        return self._sent

    def answers(self, collected: PyTree) -> list[PyTree]:
        if not collected or (join := self._join) is None:
            return [None] * self._num_runs
        return unstacked(jax.tree.map(lambda *x: join(x, 1), *collected), self._num_runs)
