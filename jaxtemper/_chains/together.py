"""Runs that go in step, so that one call serves many.

A run is a generator. Where its work would be cheaper in company it yields a `Call`, and is sent the
answer. So a run is written for one point of a sweep, and a single run is a batch of one.
"""

import collections
import contextvars
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

_T = TypeVar("_T")
_NUMBERS_AT_ONCE = 2**18  # Then a stack's arrays stay in the cache.


class Call(NamedTuple):
    """`serve` takes the arguments of all calls of one `kind`, and returns an answer for each."""

    serve: Callable[[list[Any]], list[Any]]
    kind: Hashable
    argument: Any = None
    rank: float = -1  # The lowest is served first, so that runs which lag can catch up.


Steps = Generator[Call, Any, _T]


class SharedFailure(Exception):
    """A call for a batch failed, which may be the fault of any of its runs, or of none."""


def meeting() -> Call:
    """Answered when every other run has come to a meeting too, or has ended."""
    return Call(list, None, rank=np.inf)


def stacked(fn: Callable[..., tuple[Any, ...]], *arrays: np.ndarray, **same: Any) -> Steps[Any]:
    """`fn(*arrays, **same)`, where `fn` takes and returns arrays with a first axis of runs."""
    kind = (fn, tuple(x.shape for x in arrays), tuple(same.items()))
    return (yield Call(_on_stacks, kind, (fn, arrays, same)))


def _on_stacks(arguments: list[Any]) -> list[Any]:
    fn, arrays, same = arguments[0]
    length, answers = max(1, _NUMBERS_AT_ONCE // max(1, *(x.size for x in arrays))), list[Any]()
    for first in range(0, len(arguments), length):
        columns = zip(*(argument[1] for argument in arguments[first : first + length]), strict=True)
        answers += zip(*fn(*map(np.stack, columns), **same), strict=True)
    return answers


def alone(run: Steps[_T]) -> _T:
    """Take one run to its end."""
    return next(in_step([run], is_batch=False))[1]


def in_step(runs: list[Steps[_T]], *, is_batch: bool = True) -> Iterator[tuple[int, _T]]:
    """Yield each run's index and value as it ends."""
    contexts = [contextvars.copy_context() for _ in runs]
    ready: collections.deque[Any] = collections.deque((i, x.send, None) for i, x in enumerate(runs))
    waiting: dict[Any, dict[int, Call]] = {}
    try:
        while True:
            while ready:  # An answer is let go at once, since it may hold a device's buffer.
                index = ready[0][0]
                try:
                    call = contexts[index].run(*ready.popleft()[1:])
                except StopIteration as end:
                    yield index, end.value
                else:
                    waiting.setdefault((call.serve, call.kind), {})[index] = call
            if not waiting:
                return
            first = min(waiting, key=lambda key: min(c.rank for c in waiting[key].values()))
            calls = dict(sorted(waiting.pop(first).items()))
            try:
                answers = first[0]([call.argument for call in calls.values()])
                ready += [(i, runs[i].send, x) for i, x in zip(calls, answers, strict=True)]
                del answers
            except Exception as error:
                ready += [(i, runs[i].throw, SharedFailure() if is_batch else error) for i in calls]
    finally:
        for context, run in zip(contexts, runs, strict=True):
            context.run(run.close)
