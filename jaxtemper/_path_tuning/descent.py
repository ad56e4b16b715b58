"""A ladder as it moves, and the chains that follow it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtemper._adapt import Metric, StepSize, Trajectory
from jaxtemper._adapt.adapter import MATRICES
from jaxtemper._backend import PyTree
from jaxtemper._chains import Chains
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._path_tuning.divergence import expanded, frames_of, newton_step
from jaxtemper._path_tuning.guard import LONGEST_STEP, Witnesses, far_points, finite
from jaxtemper._path_tuning.parameters import energies, vectors_of, with_vectors
from jaxtemper._run.planning import warm_up_round
from jaxtemper._run.rounds import play_round
from jaxtemper._run.run import Run, Session
from jaxtemper._statistics.shares import Offsets

_BLOCKS = [4] * 4  # The first lets the chains catch up.
_FITTED_EVERY = 2  # In rounds: the fits of the metrics.
ROUND_STEPS = sum(_BLOCKS)
USUAL_RATE = 0.5  # The share of a Gauss-Newton step that the default optimiser takes at first.
_FEW_PARAMETERS = 8
_MOST_SCORES, _FEWEST_DRAWS = 2**19, 256  # In a step; on a rung, which comes first.
_SMOOTHED, _WORSE = 4, 1.2  # The losses that are averaged, and a factor that is not their noise.
_BETTER = 1.15  # A ladder to go back to must have gained so much, since the trouble began earlier.


class Descent:
    """`history` and `ladders` hold the loss and the ladder before each step."""

    def __init__(self, run: Run, session: Session, optimizer: PyTree) -> None:
        self._run, self._session, self.ladder = run, session, run.problem.plan.ladder
        self._vectors = vectors_of(self.ladder)
        self._random = np.random.default_rng(run.problem.key)
        self._travelled = np.zeros(self._vectors[1:-1].shape, np.float32)
        self._memory, self._update = optimizer.init(self._travelled), jax.jit(optimizer.update)
        self._damping = np.zeros(len(self._travelled))
        self._best: Any = (np.inf, None, None)
        self.last_draws: Any = None
        self.history: list[float] = []
        self.ladders: list[object] = []

    def draws(self) -> dict[str, PyTree]:
        """Those of a round on the present ladder, through which the moves adapt to it."""
        run, chains = self._run, self._run.chains
        problem = dataclasses.replace(
            run.problem, path=dataclasses.replace(run.problem.path, ladder=self.ladder)
        )
        (landscape,) = Landscape.of([problem])
        state = landscape.replicas(chains.state.position)._replace(rung=chains.state.rung)
        run = run.but(
            problem=problem,
            landscape=landscape,
            chains=Chains.of(problem, run.method, state, chains.step),
        )
        kinds = (StepSize, Metric, Trajectory)[: 1 if run.schedule.number % _FITTED_EVERY else 3]
        round_ = warm_up_round(
            run, _BLOCKS, False, tuple(x.name for x in kinds if run.tuning.get(x))
        )
        (run,) = play_round(
            [run], self._session, [round_._replace(requests=round_.requests | MATRICES)]
        )
        assert run.played is not None and run.played.warm_up is not None
        seen = run.played.warm_up.seen
        self._run = run.but(
            schedule=dataclasses.replace(run.schedule, number=run.schedule.number + 1), played=None
        )
        self.last_draws = jax.tree.map(
            lambda x: x[seen.blocks.num_draws[0] :], seen.answers["matrices"]
        )
        return self.last_draws

    @np.errstate(all="ignore")
    def step(self) -> None:
        features, log_mixture, floor = self._points()
        energy, score = self._energies(self._vectors, features, has_score=True)
        score, count = np.where(np.isfinite(score), score, 0), len(log_mixture)
        loss = expanded(finite(energy[:, :count]), score[..., :count], log_mixture)
        witnesses = Witnesses(energy, log_mixture, floor)
        limits = witnesses.limits(score - loss.mean_score)
        loss = loss._replace(metric=loss.metric + witnesses.stiffness(limits))
        # Few draws for many parameters make some directions seem shorter than they are.
        size, width = self._vectors.shape
        least = (width * size / count) ** 2 * (width > _FEW_PARAMETERS)
        frames = frames_of(loss, least, self._run.landscape.eps)
        limits, longest = USUAL_RATE * limits[1:-1], LONGEST_STEP / USUAL_RATE
        wanted = newton_step(loss, frames, limits, self._damping, longest)
        step = np.pad((frames @ self._optimised(wanted)[..., None])[..., 0], ((1, 1), (0, 0)))
        shares = witnesses.safe_share(lambda x: self._energies(self._vectors + x * step, features))
        # The others' steps must not count on a rung that is held back.
        stiffer = np.clip(4 * self._damping, 1, 1e3)
        self._damping = np.where(shares[1:-1] < 1, stiffer, self._damping / 4)
        self._note(float(loss.gaps.sum()))
        self._vectors = self._vectors + shares[:, None] * step
        self.ladder = with_vectors(self.ladder, self._vectors)

    def _points(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """The features of new draws and of far points, with what `Witnesses` needs of each."""
        draws, (size, width) = self.draws(), self._vectors.shape
        landscape = self._run.landscape
        chains = draws["label"].shape[-1]
        most = max(_MOST_SCORES // (size**2 * width), _FEWEST_DRAWS) // chains + 1
        stride = -(-len(draws["label"]) // most)
        label, reduced = jax.tree.map(lambda x: x[::-stride], (draws["label"], draws["reduced"]))
        log_mixture = Offsets.around(reduced["matrix"], label).shares(reduced["matrix"])[1]
        points = landscape.space.rows(self._run.chains.first(64).position, 2)
        far, floor = far_points(points.astype(np.float64), landscape.space.is_real, self._random)

        def by_rung(x: np.ndarray) -> np.ndarray:
            return np.moveaxis(x, 0, -1).reshape(*x.shape[1:-2], -1)

        both = reduced["features"], landscape.state(far).features
        features = jax.tree.map(lambda x, y: np.concatenate([by_rung(x), y], axis=-1), *both)
        return features, by_rung(log_mixture).astype(np.float64), floor

    def keep_best(self) -> None:
        """Go back to an earlier ladder, if that was clearly better."""
        loss, ladder, state = self._best
        if np.mean(self.history[-_SMOOTHED:]) > _WORSE * loss:
            chains = self._run.chains
            self._run = self._run.but(chains=chains._replace(held=(state, chains.is_returning)))
            self.ladder = ladder

    def _note(self, loss: float) -> None:
        self.history.append(loss)
        self.ladders.append(self.ladder)
        if (loss := max(loss, float(np.mean(self.history[-_SMOOTHED:])))) < self._best[0] / _BETTER:
            self._best = loss, self.ladder, self._run.chains.state

    def _optimised(self, wanted: np.ndarray) -> np.ndarray:
        change, self._memory = self._update(
            -wanted.astype(np.float32), self._memory, self._travelled
        )
        change = np.asarray(change, np.float64)
        if not np.isfinite(change).all():
            raise ValueError("The optimizer's step is not finite. Lower its learning rate.")
        change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True) / LONGEST_STEP, 1)
        self._travelled = self._travelled + change.astype(np.float32)
        return change

    def _energies(self, vectors: np.ndarray, features: PyTree, *, has_score: bool = False) -> Any:
        problem = self._run.problem
        return energies(problem.path, vectors, features, problem.trace.digest, has_score)
