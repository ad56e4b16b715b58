"""The first search for modes."""

from collections.abc import Callable

import numpy as np

from jaxtemper._chains import CHECK, RunInputs, RunPlan
from jaxtemper._landscape.symmetries import invariant_coordinates
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._landscape.widths import widths
from jaxtemper._modes.gaussians import Spread
from jaxtemper._modes.reference import Reference, concluded, explore
from jaxtemper._modes.search import Search
from jaxtemper._targets import draws_of
from jaxtemper._warmup.modes import is_weighed
from jaxtemper._warmup.scout import FEWEST_STEPS
from jaxtemper._warmup.window import Guess

_MOST_COORDINATES = 1024  # With more, no jump to a fit is accepted.
_SCREENING_WORK, _SCREENED = 2**28, (1024, 2**17)  # Operations, and the range of the points.
_MOST_STARTS = 64
_BROKEN = (
    "The search for modes met a well whose shape it could not hold, and was dropped, so a narrow "
    "mode may be lost. Reparametrise, or pass reference=None to accept that."
)
_FIRST_KEY = 2**24  # Past those that the checks of the prior use.


def searched(
    guess: Guess, plan: RunPlan, terrain: Terrain, is_late: Callable[[], bool]
) -> tuple[Reference | None, list[str]]:
    """What a search finds, if there is to be one; and a warning if known modes go unused."""
    inputs, known = guess.inputs, guess.inputs.modes
    is_brief = plan.num_warmup is not None and plan.num_warmup < FEWEST_STEPS
    if not plan.has_reference or (known is None and is_brief):
        return None, []
    if (obstacle := _obstacle(guess, plan, terrain)) is not None:
        note = (
            f"The places in modes= could not be used, since {obstacle}. Start chains in each of "
            "them instead, with a function as initial_position, and heed the checks of convergence."
        )
        return None, [note] * (known is not None)
    if (
        known is not None
        and (bad := np.flatnonzero(terrain.height(known, guess.betas[0]) == np.inf)).size
    ):
        raise ValueError(
            f"The target is infinite or NaN at modes[{bad[0]}]. Give a place inside that mode, in "
            "the coordinates of the initial position."
        )
    random, beta = np.random.default_rng([*inputs.key, 1]), guess.betas[0]
    position = np.asarray(guess.position, np.float64)
    is_drawn = inputs.model.can_draw and guess.betas[-1] == 0
    walkers = _prior_draws(inputs, 0, 1024) if is_drawn else guess.walkers
    low, centre, high = np.quantile(walkers, [0.16, 0.5, 0.84], axis=1)
    hot = Spread(centre, np.maximum((high - low) / 2, guess.scales[-1] * (not is_drawn) + 1e-300))
    search = Search(terrain, beta, guess.scales[0], hot, random, is_late)
    count = int(np.clip(_SCREENING_WORK / inputs.work, *_SCREENED)) // (4 if is_drawn else 32)

    def draws(number: int) -> np.ndarray:
        if is_drawn:
            # In many dimensions the draws lie on a shell, and a basin is likelier inside it.
            drawn = _prior_draws(inputs, number * count, count)
            shifts = random.integers(count, size=(len(drawn), 3))
            mixed = [
                np.concatenate([np.roll(x, n) for n in ns])
                for x, ns in zip(drawn, shifts, strict=True)
            ]
            inner = (np.array(mixed) - centre[:, None]) * random.uniform(0.35, 1, 3 * count)
            return np.concatenate([drawn, centre[:, None] + inner], axis=1)
        # Some near the centre and some far out, since the hottest rung need not cover every mode.
        normal = random.standard_normal((len(centre), count)) * 2 ** random.uniform(-2, 1.5, count)
        return centre[:, None] + hot.width[:, None] * normal

    if guess.is_one_well:  # The scout has quenched the starts, and draws of the prior.
        first = [position[:, 0, :2]]
    else:
        starts = inputs.starts(1, _MOST_STARTS if callable(inputs.initial_position) else 1)[:, 0]
        # No rung of a family is known to be the hottest, so its walkers come from all.
        hottest = walkers[:, :48] if plan.ladder is None else _far_apart(walkers, hot.width, 48)
        first = [np.unique(starts, axis=1), position[:, 0, :16], hottest]
    with np.errstate(all="ignore"):
        try:
            if known is not None:
                search.take(known)
            explore(search, terrain, np.concatenate(first, axis=1, dtype=np.float64), draws)
            return concluded(search, terrain, guess.betas, random), []
        except np.linalg.LinAlgError:
            return None, [_BROKEN]


def _far_apart(points: np.ndarray, width: np.ndarray, count: int) -> np.ndarray:
    """The first of the points, and then in turn the one farthest from those taken."""
    scaled, gaps, taken = points / width[:, None], np.inf, [0]
    for _ in range(min(count, points.shape[1]) - 1):
        gaps = np.minimum(gaps, np.abs(scaled - scaled[:, taken[-1:]]).sum(axis=0))
        taken.append(int(np.argmax(gaps)))
    return points[:, taken]


def _obstacle(guess: Guess, plan: RunPlan, terrain: Terrain) -> str | None:
    """Why no mixture of Gaussians can serve this target, if none can."""
    inputs, layout, beta = guess.inputs, terrain.layout, guess.betas[0]
    if not (layout.is_smooth and inputs.model.has_gradient):
        return "jumps between modes need real coordinates and a kernel with a gradient"
    if plan.ladder is not None and not is_weighed(plan.method):
        return "a family is searched only under replica exchange with an exact kernel"
    if layout.size > _MOST_COORDINATES:
        return f"jumps between modes serve at most {_MOST_COORDINATES:,} coordinates"
    if guess.betas[-1] == 0:
        return "the prior cannot be normalised" if guess.is_endless else None
    if (free := inputs.coordinates) is None:
        point = np.asarray(guess.position[:, 0, 0], np.float64)
        found = widths(terrain, point, beta, np.arange(layout.size))
        free = invariant_coordinates(terrain, point, beta, found)
    if not free.are_plain(layout.size):
        return "the target is free to turn, drift or repeat itself"
    return None


def _prior_draws(inputs: RunInputs, first: int, count: int) -> np.ndarray:
    model, keys = inputs.model, inputs.keys(CHECK, _FIRST_KEY + first + np.arange(count))
    return draws_of("sample_prior", model.target.sample_prior, model.layout, keys).astype(float)
