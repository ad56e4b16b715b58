"""Agreement between the processes of `jax.distributed`. With one process it costs nothing."""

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


def in_first(job: Callable[[], object], failure: type[Exception]) -> None:
    """Run `job` in process 0 while the others wait."""
    together(job if jax.process_index() == 0 else lambda: None, failure)
