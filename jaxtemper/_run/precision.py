"""A run's precision. One that finds float32 too rough is begun again in float64."""

import contextlib
import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtemper._backend import calls_python, widened
from jaxtemper._problem import Problem
from jaxtemper._run.tracing import check_problem
from jaxtemper._storage.checkpoint import Location, saved_argument


class TooRough(Exception):
    """Float32 would shift this run's answers."""


def precisions(dtype: Any) -> list[np.dtype | None]:
    """Those to try in turn, for the user's `dtype`. `None` is that of the start."""
    if dtype is None:
        return [None, np.dtype(np.float64)]
    with contextlib.suppress(TypeError):
        if (dtype := jnp.dtype(dtype)) in (np.float32, np.float64):
            return [dtype]
    raise ValueError(f"dtype must be jnp.float32, jnp.float64 or None, not {dtype!r}.")


def may_widen(problem: Problem) -> bool:
    """A callback declares the type of its result."""
    is_open = problem.plan.dtype is None and problem.space.dtype == np.float32
    return is_open and not calls_python(problem.trace.digest)


def widen(problem: Problem) -> None:
    """Raise `TooRough`, unless the precision is pinned or the user's functions need float32."""
    if not may_widen(problem):
        return
    plan = dataclasses.replace(problem.plan, dtype=np.dtype(np.float64))
    given = problem.key, problem.path.target, problem.initial_position, plan, problem.measures
    try:
        with widened():
            check_problem(*given)
    except Exception:  # Such as a loop whose carry is declared float32.
        return
    raise TooRough


def widen_if_known(problem: Problem, checkpoint: Location | None) -> None:
    """From the checkpoint, or from what was seen when the target was made."""
    saved = None if checkpoint is None else saved_argument(checkpoint, "precision")
    if saved == "float64" or (saved is None and getattr(problem.path.target, "_rounding", None)):
        widen(problem)
