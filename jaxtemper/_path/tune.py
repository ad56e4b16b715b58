"""The loop that samples a path and moves it, in turn."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Monitor
from jaxtemper._errors import checks
from jaxtemper._ladder_tuning import descent
from jaxtemper._ladders.parameters import described, num_rungs, rows_of
from jaxtemper._methods.method import Method
from jaxtemper._methods.replica_exchange import ReplicaExchange
from jaxtemper._path import guard
from jaxtemper._path.divergence import Frames, newton_step, slope_of
from jaxtemper._path.parameters import energies, vectors_of, with_vectors
from jaxtemper._result.family.pool import swap_rates
from jaxtemper._result.family.sums import by_rung
from jaxtemper._sample.driver import Driver
from jaxtemper._sample.request import PLAN_KEYWORDS, check_inputs, check_plan
from jaxtemper._targets import Family
from jaxtemper._xla import host_driven

_WARM_UP, _FINAL_LOOKS = 200, 4  # Steps before the first move, and windows after the last.
_FAR_SHARE = 4  # One witness in so many lies far out.


@dataclasses.dataclass(frozen=True, eq=False)
class TunedPath:
    """A family's ladder, found by gradient descent.

    Attributes:
        ladder: The rungs, ready for `jt.sample(..., ladder=...)`.
        history: The loss at each step: the sum of the neighbours' symmetric KL divergences.
        ladders: The ladder at each step, with that axis first in every leaf.
        overlap: The measured rate at which each pair of neighbours accepts a swap.
    """

    ladder: Any
    history: np.ndarray
    ladders: Any
    overlap: np.ndarray

    def __repr__(self) -> str:
        return (
            f"TunedPath({num_rungs(self.ladder)} rungs, loss {self.history[0]:.4g} to "
            f"{self.history[-1]:.4g}, overlap {self.overlap.min():.2f} to {self.overlap.max():.2f})"
        )


@host_driven
def tune_path(
    key: Any,
    family: Family,
    initial_position: Any,
    *,
    ladder: Any,
    optimizer: Any = None,
    num_steps: int = 150,
    num_chains: int = 64,
    method: Method | None = None,
    progress: bool | None = None,
) -> TunedPath:
    """Move the inner rungs toward the shortest path between the ends, in all their parameters.

    The rungs need not overlap at first. Steps are measured in thermodynamic length, so the units
    of the parameters do not matter. Integer and Boolean parameters stay as they are.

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
    inputs, plan = check_inputs(key, family, initial_position, plan, {}, None)
    with Monitor(progress) as monitor, Driver(inputs, plan, monitor, None, None) as driver:
        driver.warm_up()
        monitor.begin("tuning", 0, (num_steps + _FINAL_LOOKS) * _WINDOW_STEPS, has_draws=False)
        path = _Path(driver, optimizer)
        history, ladders = zip(*(path.step() for _ in range(num_steps)), strict=True)
        looks = [path.draws() for _ in range(_FINAL_LOOKS)]
    matrix, label = (np.concatenate(x) for x in zip(*(look[1:] for look in looks), strict=True))
    overlap = swap_rates(by_rung(matrix, label, len(matrix) * plan.num_chains))
    descent.check_overlap(
        overlap, "Use more rungs, a parameter that lets the path bend, or a larger num_steps."
    )
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *ladders)
    return TunedPath(path.ladder, np.array(history), stacked, overlap)


_BLOCKS, _BLOCK_STEPS = 4, 4
_WINDOW_STEPS = _BLOCKS * _BLOCK_STEPS


class _Path:
    """The ladder as it moves, and the chains that follow it."""

    def __init__(self, driver: Driver, optimizer: Any) -> None:
        self._driver, self._optimizer, self.ladder = driver, optimizer, driver.plan.ladder
        self._vectors, self._random = (
            vectors_of(self.ladder),
            np.random.default_rng(driver.inputs.key),
        )
        self._travelled = np.zeros(self._vectors[1:-1].shape, np.float32)
        self._memory = optimizer.init(self._travelled)
        self._update = jax.jit(optimizer.update)
        self._metric: Any = None

    def draws(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """The features `(..., rung, draw)` of a window, and its draws' matrix and labels."""
        blocks = self._driver.warmup.follow(self.ladder, [_BLOCK_STEPS] * _BLOCKS)
        draws = [jax.tree.map(lambda x, b=b: x[: b.num_draws], b.draws) for b in blocks[1:]]
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *draws)
        features = jax.tree.map(
            lambda x: np.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1),
            joined["reduced"]["features"],
        )
        return features, joined["reduced"]["matrix"], joined["label"]

    def _energies(self, vectors: np.ndarray, features: Any, shift: int = 0) -> Any:
        """On each rung's points, under the rung so many further on."""
        inputs, size = self._driver.inputs, len(vectors)
        rungs = np.clip(np.arange(size) + shift, 0, size - 1)
        return energies(inputs.model, vectors[rungs], rungs, features, inputs.digest)  # type: ignore[arg-type]

    @np.errstate(all="ignore")
    def step(self) -> tuple[float, Any]:
        """Move the rungs, and return the loss and the ladder before that."""
        features, before = self.draws()[0], self.ladder
        found = [self._energies(self._vectors, features, shift) for shift in (-1, 0, 1)]
        slope = slope_of(*map(np.stack, zip(*found, strict=True)))
        count, width = found[1][1].shape[1:]
        # Few draws for many parameters make some directions seem shorter than they are.
        least = 1e3 * self._driver.terrain.eps**2 + 1e-12 + (width / count) ** 2 * (width > 8)
        frames = Frames.of(slope.metric[1:-1], least)
        wanted = newton_step(slope, frames)
        wanted /= max(1, np.linalg.norm(wanted, axis=1).max() / (2 * guard.LONGEST_STEP))
        change, self._memory = self._update(
            wanted.astype(np.float32), self._memory, self._travelled
        )
        change = np.asarray(change, np.float64)
        if not np.isfinite(change).all():
            raise ValueError("The optimizer's step is not finite. Lower its learning rate.")
        change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True) / guard.LONGEST_STEP, 1)
        self._travelled = self._travelled + change.astype(np.float32)
        step = np.pad((frames.push @ change[..., None])[..., 0], ((1, 1), (0, 0)))
        self._vectors = self._vectors + self._allowed(step, -slope.gradient, features)
        self.ladder = with_vectors(self.ladder, self._vectors)
        return slope.loss, before

    def _allowed(self, step: np.ndarray, downhill: np.ndarray, features: Any) -> np.ndarray:
        terrain, count = self._driver.terrain, jax.tree.leaves(features)[0].shape[-1]
        points = terrain.layout.rows(self._driver.warmup.chains.state(16).position, 2)
        points = points.reshape(len(points), -1).astype(np.float64)
        far = guard.far_features(terrain, points, count // _FAR_SHARE, self._random)
        both = features, guard.witnesses(features, far, self._random)

        def look(step: np.ndarray) -> Any:
            return [self._energies(self._vectors + step, points)[0] for points in both]

        return guard.allowed_step(step, downhill, look)


def _check_start(ladder: Any, method: Method) -> None:
    if not (isinstance(method, ReplicaExchange) and method._kernel._is_exact):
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


def _checked_optimizer(optimizer: Any, num_steps: int) -> Any:
    import optax

    if optimizer is None:
        return optax.sgd(optax.cosine_decay_schedule(0.5, num_steps, alpha=0.05))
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
