"""Agreement between the processes of `jax.distributed`. With one process it costs nothing."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

_T = TypeVar("_T")


def gathered(number: int) -> list[int]:
    """Every process's `number`, in the order of their indices."""
    if jax.process_count() == 1:
        return [int(number)]
    return np.ravel(multihost_utils.process_allgather(np.int32(number))).tolist()


def together(job: Callable[[], _T], failure: type[Exception]) -> _T:
    """Run `job` in every process. If one fails, all raise, so that none waits for it for ever."""
    try:
        value = job()
    except Exception:
        gathered(1)
        raise
    failed = np.flatnonzero(gathered(0))
    if failed.size:
        raise failure(f"Process {failed[0]} could not use the checkpoint. Its error says why.")
    return value


def from_first(job: Callable[[], _T]) -> _T:
    """Run `job` in process 0 alone, and give its value or its error to all.

    Two hosts may round differently, and a search or a fit can turn that into another ladder. So
    whatever evaluates the target to make a choice is done once. It must not need the others.
    """
    if jax.process_count() == 1:
        return job()
    outcome: tuple[object, Exception | None] = None, None
    if jax.process_index() == 0:
        try:
            outcome = job(), None
        except Exception as error:
            outcome = None, error
    message = pickle.dumps(outcome)
    # Each length is compiled, so it is a power of two. Pickle ignores what follows its end.
    padded = message.ljust(1 << gathered(len(message).bit_length())[0], b"\0")
    sent = multihost_utils.broadcast_one_to_all(np.frombuffer(padded, np.int32))
    value, fault = pickle.loads(np.asarray(sent).tobytes())
    if fault is not None:
        raise outcome[1] or fault
    return value


def in_first(job: Callable[[], object], failure: type[Exception]) -> None:
    """Run `job` in process 0 while the others wait."""
    together(job if jax.process_index() == 0 else lambda: None, failure)
