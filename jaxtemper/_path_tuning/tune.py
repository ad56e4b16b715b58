"""`tune_path`: its arguments, its loop and its result."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from jaxtemper._backend import Key, host_driven
from jaxtemper._errors import checks
from jaxtemper._errors.faults import warn
from jaxtemper._estimate.matrix.pooled import swap_rates
from jaxtemper._ladder_tuning.descent import check_overlap
from jaxtemper._ladders.parameters import described, num_rungs, rows_of
from jaxtemper._path_tuning.descent import ROUND_STEPS, USUAL_RATE, Descent
from jaxtemper._path_tuning.parameters import vectors_of
from jaxtemper._problem import Measures
from jaxtemper._run.judge import judge
from jaxtemper._run.monitor import Monitor
from jaxtemper._run.request import PLAN_KEYWORDS, check_plan
from jaxtemper._run.reshape import reshape
from jaxtemper._run.rounds import play_round
from jaxtemper._run.sample import opened
from jaxtemper._run.start import start
from jaxtemper._run.tracing import check_problem
from jaxtemper._statistics.shares import by_rung
from jaxtemper._targets import Family, Ladder, Position
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.replica_exchange import ReplicaExchange
from jaxtemper.integrators._langevin import Integrator

_WARM_UP, _FINAL_LOOKS = 200, 4  # Steps before the first move, and rounds after the last.


@dataclasses.dataclass(frozen=True, eq=False)
class TunedPath:
    """A family's ladder, found by gradient descent.

    Attributes:
        ladder: The rungs, ready for `jt.sample(..., ladder=...)`.
        history: The loss at each step: about the sum of the gaps' squared thermodynamic lengths.
        ladders: The ladder at each step, with that axis first in every leaf.
        overlap: The measured rate at which each pair of neighbours accepts a swap.
    """

    ladder: Ladder
    history: np.ndarray
    ladders: Ladder
    overlap: np.ndarray

    def __repr__(self) -> str:
        return (
            f"TunedPath({num_rungs(self.ladder)} rungs, loss {self.history[0]:.4g} to "
            f"{self.history[-1]:.4g}, overlap {self.overlap.min():.2f} to {self.overlap.max():.2f})"
        )


@host_driven
def tune_path(
    key: Key,
    family: Family,
    initial_position: Position,
    *,
    ladder: Ladder,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 100,
    num_chains: int = 64,
    method: Method | None = None,
    progress: bool | None = None,
) -> TunedPath:
    """Move the inner rungs toward the shortest path between the ends, in all their parameters.

    The rungs need not overlap at first. Steps are measured in thermodynamic length, so the units
    of the parameters do not matter. Integer and Boolean parameters stay as they are. An interrupt
    returns the path so far.

    Args:
        key: A JAX key or an integer seed.
        family: A `Family` whose energy JAX can differentiate in the parameters.
        initial_position: As in `jt.sample`.
        ladder: The path to start from. Its first and last rung are kept.
        optimizer: An Optax optimiser with no line search. It gets the Gauss-Newton step in units
            of thermodynamic length. By default, `optax.sgd` with a rate that falls from 0.5.
        num_steps: The optimiser's steps. The chains make 16 moves before each.
        num_chains: The independent sets of replicas.
        method: `jt.replica_exchange` with an exact kernel; by default that of `jt.sample`.
        progress: As in `jt.sample`.

    >>> family = jt.Family(lambda x, rung: rung["precision"] * (x - rung["mean"]) ** 2 / 2)
    >>> straight = {"mean": np.linspace(-1, 1, 7), "precision": np.full(7, 100.0)}
    >>> tuned = jt.tune_path(0, family, -1.0, ladder=straight, num_steps=40)
    >>> bool(tuned.ladder["precision"][3] < 5)  # The middle is far wider than the ends.
    True
    """
    checks.instance("family", family, Family, "jt.Family(energy, features)")
    num_steps = checks.count("num_steps", num_steps)
    optimizer = _checked_optimizer(optimizer, num_steps)
    given = dict.fromkeys(PLAN_KEYWORDS) | {"beta_max": 1.0, "thin": 1, "num_samples": 1}
    given |= {"ladder": ladder, "method": method, "num_chains": num_chains, "num_warmup": _WARM_UP}
    plan = check_plan(family, given)
    _check_start(plan.ladder, plan.method)
    problem = check_problem(key, family, initial_position, plan, Measures({}))
    with opened(problem, Monitor(progress)) as (session, _):
        (run,) = start([problem], [None], session)
        while run.record is None:
            (run,) = play_round([run], session)
            run = reshape(run, judge(run, session))
        session.monitor.begin(
            "tuning", 0, (num_steps + _FINAL_LOOKS) * ROUND_STEPS, has_draws=False
        )
        descent = Descent(run.but(record=None), session, optimizer)
        looks = _descended(descent, num_steps)
    matrix = np.concatenate([look["reduced"]["matrix"] for look in looks])
    label = np.concatenate([look["label"] for look in looks])
    overlap = swap_rates(by_rung(matrix, label, len(matrix) * plan.num_chains))
    check_overlap(
        overlap, "Use more rungs, a parameter that lets the path bend, or a larger num_steps."
    )
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *descent.ladders)
    return TunedPath(descent.ladder, np.array(descent.history), stacked, overlap)


def _descended(descent: Descent, num_steps: int) -> list[Any]:
    """Take the steps, and return draws on the last ladder."""
    try:
        for _ in range(num_steps):
            descent.step()
        descent.keep_best()
        return [descent.draws() for _ in range(_FINAL_LOOKS)]
    except KeyboardInterrupt:
        if not descent.history:
            raise
    warn(f"Tuning was interrupted after {len(descent.history)} of {num_steps} steps.")
    descent.ladder = descent.ladders[-1]
    return [descent.last_draws]


def _check_start(ladder: Ladder, method: Method) -> None:
    if not (isinstance(method, ReplicaExchange) and not isinstance(method._kernel, Integrator)):
        raise TypeError(
            f"The tuner needs jt.replica_exchange with an exact kernel, not {method!r}. The ladder "
            "that it finds serves any method."
        )
    if num_rungs(ladder) < 3:
        raise ValueError("The ends are kept, so the ladder needs at least 3 rungs to tune.")
    vectors = vectors_of(ladder)
    if not vectors.size:
        raise ValueError(
            f"Whole numbers have no gradient, and {described(rows_of(ladder, 0))} are all such. "
            "Write the parameters that may move as floats."
        )
    if not np.isfinite(vectors).all():
        raise ValueError("The tuner needs finite parameters. Put a large number in place of inf.")


def _checked_optimizer(
    optimizer: optax.GradientTransformation | None, num_steps: int
) -> optax.GradientTransformation:
    import optax

    if optimizer is None:
        return optax.sgd(optax.cosine_decay_schedule(USUAL_RATE, num_steps, alpha=0.05))
    checks.instance("optimizer", optimizer, optax.GradientTransformation, "optax.adam(0.1)")
    probe = np.ones((1, 1), np.float32)
    try:
        jax.eval_shape(optimizer.update, probe, optimizer.init(probe), probe)
    except TypeError as error:
        raise TypeError(
            "This optimizer needs more than a gradient, as a line search does, but the loss here "
            "is noisy. Use one such as optax.sgd(0.3) or optax.adam(0.1)."
        ) from error
    return optimizer
