"""What one point of a sweep may take from the survey of another.

The scout and the search for modes cost as much as a short run. A point borrows them only from one
whose target is nearly its own at every place where that one's walkers lay and its search looked.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._chains import RunInputs, RunPlan, processes
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._modes import jumps
from jaxtemper._sample import modes, starts
from jaxtemper._warmup.schedule import WarmUp
from jaxtemper._warmup.window import Guess
from jaxtemper._xla import Function, shapes_of

# Two log densities are near if they differ by at most this, plus a share of the rise above the
# best place. That leaves a barrier or a mode's neck much as it was.
_NEAR, _NEAR_SHARE = 1.0, 0.25
_FARTHEST = 30  # In kT of the hottest rung, and one more for each coordinate.
_LEAST_NECK = 0.05  # Five times what the ladder needs, since the neighbour's may be narrower.
_REMEMBERED, _CHECKED = 6, 2
_MOST_VISITED, _MOST_NUMBERS, _AT_ONCE = 2**15, 2**20, 2**12


class _Places(NamedTuple):
    """Points with a target's heights there, which are those at the coldest rung."""

    points: np.ndarray
    heights: np.ndarray

    def are_alike_in(self, terrain: Terrain, betas: np.ndarray) -> bool:
        heights = terrain.height(self.points, betas[0])
        best = np.argmin(self.heights)
        with np.errstate(all="ignore"):
            own, other = heights - heights[best], self.heights - self.heights[best]
            rise = np.minimum(own, other)
            is_far = rise * betas[-1] / betas[0] > _FARTHEST + len(self.points)
            is_near = np.abs(own - other) <= _NEAR + _NEAR_SHARE * np.maximum(rise, 0)
        return bool(np.all(is_near | is_far | (rise == np.inf)))


@dataclasses.dataclass(eq=False)
class _Survey:
    request: list[Any]  # All but the target that it depended on.
    guess: Guess
    walked: _Places
    searched: _Places | None  # If the search found nothing that the ladder cannot serve.


class Neighbours:
    """The last few surveys of a batch.

    If it `is_replayed`, some points are resumed and some are new. The first are then surveyed
    again, so that the others borrow just what they would have.
    """

    def __init__(self, *, is_alone: bool = False, is_replayed: bool = False) -> None:
        self.is_replayed = is_replayed
        self._is_alone, self._surveys = is_alone, list[_Survey]()
        self._realisations: dict[Any, list[Guess]] = {}
        self._verdicts: dict[Any, list[bool]] = {}

    def guess(
        self,
        inputs: RunInputs,
        plan: RunPlan,
        terrain: Terrain,
        prior: Any,
        is_late: Callable[[], bool],
    ) -> tuple[Guess, list[str]]:
        """Where a run's chains begin, and the warnings of its search."""
        if not (self._is_alone or terrain.layout.is_flat or inputs.salt == 0):
            return self._of_realisation(inputs, plan, terrain, prior, is_late)
        can_lend = not self._is_alone and terrain.layout.is_smooth and plan.ladder is None
        request = _request(inputs, plan) if can_lend else []
        lender = self._lender(request, terrain) if can_lend else None
        if lender is None:
            guess = starts.first_guess(inputs, plan, terrain, prior, is_late)
        else:
            own = dataclasses.replace(inputs, coordinates=lender.guess.inputs.coordinates)
            if not _has_no_free_motion(lender.guess):  # It may be a slow one here, and not free.
                point = lender.walked.points[:, np.argmin(lender.walked.heights)]
                own = starts.surroundings(inputs, terrain, point, lender.guess.betas)[0]
            guess = lender.guess._replace(inputs=own)
            if lender.searched and lender.searched.are_alike_in(_wide(terrain), guess.betas):
                return guess._replace(is_vouched_for=True), []
        terrain.visited = [] if can_lend else None
        reference, notes = modes.searched(guess, plan, terrain, is_late)
        visited, terrain.visited = terrain.visited, None
        if can_lend and guess.fits is not None and not is_late():
            self._remember(
                request, guess, terrain, visited if _is_served(guess, reference) else None
            )
        is_one_well = guess.is_one_well and (reference is None or reference.is_heavy.sum() == 1)
        return guess._replace(reference=reference, is_one_well=is_one_well), notes

    def _of_realisation(
        self,
        inputs: RunInputs,
        plan: RunPlan,
        terrain: Terrain,
        prior: Any,
        is_late: Callable[[], bool],
    ) -> tuple[Guess, list[str]]:
        """Under the user's own move, the survey only looks for free motions, which disorder keeps.

        Once some realisations have shown none, the others are not asked. One that does have such a
        motion then gets a false alarm, and never a false pass.
        """
        leaves = jax.tree.leaves((inputs.model, plan.method))
        numbers = tuple(x for x in leaves if isinstance(x, int | float))
        rungs = plan.ends, plan.num_temperatures, shapes_of(plan.betas)
        earlier = self._realisations.setdefault((inputs.digest, rungs, numbers), [])
        is_known = len(earlier) == _CHECKED and all(map(_has_no_free_motion, earlier))
        guess = starts.first_guess(
            inputs, plan, terrain, prior, is_late, earlier[0] if is_known else None
        )
        earlier += [guess] * (len(earlier) < _CHECKED)
        return guess, modes.searched(guess, plan, terrain, is_late)[1]

    def _lender(self, request: list[Any], terrain: Terrain) -> _Survey | None:
        for survey in self._surveys:
            is_same = request[0] == survey.request[0] and all(
                map(np.array_equal, request[1:], survey.request[1:])
            )
            if is_same and survey.walked.are_alike_in(terrain, survey.guess.betas):
                self._surveys.remove(survey)
                self._surveys.insert(0, survey)
                return survey
        return None

    def _remember(self, request: list[Any], guess: Guess, terrain: Terrain, visited: Any) -> None:
        if guess.is_endless:
            return
        beta = guess.betas[0]
        points = guess.position.reshape(terrain.layout.size, -1).astype(np.float64)
        points = points[:, :: -(-points.shape[1] // terrain.batch)]
        walked, searched = _Places(points, terrain.height(points, beta)), None
        count = sum(x.shape[1] for x in visited or ())
        if 0 < count <= min(_MOST_VISITED, _MOST_NUMBERS // len(points)):
            points = np.concatenate([points, *visited], axis=1)
            searched = _Places(points, _wide(terrain).height(points, beta))
        survey = _Survey(request, guess, walked, searched)
        self._surveys = [survey, *self._surveys[: _REMEMBERED - 1]]

    def agrees_with_vmap(self, warmup: WarmUp, terrain: Terrain, scale: np.ndarray) -> bool:
        """It is the program that is in doubt, so only the first runs of each are tried."""
        verdicts = self._verdicts.setdefault(warmup.chains.kind, [])
        if len(verdicts) < _CHECKED:
            agrees = starts.agrees_with_vmap(warmup.trial(), terrain, scale)
            verdicts.append(all(processes.gathered(agrees)))
            terrain.take_count()  # It is no part of this run's cost.
        return all(verdicts)


def _request(inputs: RunInputs, plan: RunPlan) -> list[Any]:
    sizes = (plan.num_temperatures, plan.num_chains, plan.num_warmup, plan.has_reference)
    start = inputs.initial_position
    leaves = jax.tree.leaves(
        (inputs.key, plan.betas, plan.method, Function.of(start), inputs.modes)
    )
    return [(inputs.digest, plan.ends, sizes, shapes_of((plan.betas, plan.method))), *leaves]


def _has_no_free_motion(guess: Guess) -> bool:
    found = guess.inputs.coordinates
    return found is None or found.are_plain(guess.inputs.model.layout.size)


def _wide(terrain: Terrain) -> Terrain:
    return terrain.widened(
        max(terrain.batch, min(_AT_ONCE, _MOST_NUMBERS // 8 // terrain.layout.size))
    )


def _is_served(guess: Guess, reference: Any) -> bool:
    """Whether a potential's modes are all known, and come down the ladder with room to spare."""
    if reference is None or reference.is_posterior or reference.is_partial:
        return False
    if jumps.chosen_form(reference, len(guess.betas), guess.inputs.work, False) is not None:
        return False
    return bool(reference.is_reached.all() and reference.neck > _LEAST_NECK)
