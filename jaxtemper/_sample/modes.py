"""The first search for modes, and the weighing of them while the run draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import CHECK, BlockReport, RunInputs, RunPlan, spaced
from jaxtemper._landscape.symmetries import invariant_coordinates
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._landscape.widths import widths
from jaxtemper._modes import bridge
from jaxtemper._modes.gaussians import Spread, log_sum
from jaxtemper._modes.reference import Reference, concluded, explore
from jaxtemper._modes.search import Search
from jaxtemper._result import tally
from jaxtemper._result.record import Record
from jaxtemper._result.weighing import Weighing
from jaxtemper._targets import Model, draws_of
from jaxtemper._warmup.schedule import WarmUp
from jaxtemper._warmup.scout import FEWEST_STEPS
from jaxtemper._warmup.window import Guess
from jaxtemper._xla import plain_map, quick_jit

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
    if (obstacle := _obstacle(guess, terrain)) is not None:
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
        first = [np.unique(starts, axis=1), position[:, 0, :16], walkers[:, :48]]
    with np.errstate(all="ignore"):
        try:
            if known is not None:
                search.take(known)
            explore(search, terrain, np.concatenate(first, axis=1, dtype=np.float64), draws)
            return concluded(search, terrain, guess.betas, random), []
        except np.linalg.LinAlgError:
            return None, [_BROKEN]


def _obstacle(guess: Guess, terrain: Terrain) -> str | None:
    """Why no mixture of Gaussians can serve this target, if none can."""
    inputs, layout, beta = guess.inputs, terrain.layout, guess.betas[0]
    if not (layout.is_smooth and inputs.model.has_gradient):
        return "jumps between modes need real coordinates and a kernel with a gradient"
    if layout.size > _MOST_COORDINATES:
        return f"jumps between modes serve at most {_MOST_COORDINATES:,} coordinates"
    if guess.betas[-1] == 0:
        return "the prior cannot be normalised" if guess.is_endless else None
    if (free := inputs.coordinates) is None:
        point = np.asarray(guess.position[:, 0, 0], np.float64)
        found = widths(terrain, point, beta, np.arange(layout.size))
        free = invariant_coordinates(terrain, point, beta, found)
    is_held = free.pivots is None and free.frequency is None and free.pairs is None
    if not is_held or len(free.index) < len(spaced(layout.size)):
        return "the target is free to turn, drift or repeat itself"
    return None


def _prior_draws(inputs: RunInputs, first: int, count: int) -> np.ndarray:
    model, keys = inputs.model, inputs.keys(CHECK, _FIRST_KEY + first + np.arange(count))
    return draws_of("sample_prior", model.target.sample_prior, model.layout, keys).astype(float)


def empty_weighing(warmup: WarmUp) -> Weighing | None:
    reference, chains = warmup.stage.reference, warmup.chains
    if reference is None:
        return None
    inputs, count = chains.inputs, reference.peaks.shape[1]
    shape = (tally.num_spans(chains.num_chains), tally.num_groups(chains.num_chains), 4 + 3 * count)
    prior_offset = None if reference.prior is None else reference.prior_offset
    return Weighing(
        _shown(inputs, reference.peaks),
        reference.expected,
        reference.expected_error,
        reference.is_reached,
        has_jumps=warmup.stage.settings.mixture is not None,
        is_partial=reference.is_partial,
        log_constants=(float(log_sum(reference.cold.log_mass)), prior_offset),
        is_normalised=inputs.has_normalised_prior and reference.ends[1] == 0,
        sums=np.zeros(shape) if chains.keeps_ends else None,
    )


def _shown(inputs: RunInputs, points: np.ndarray) -> list[Any]:
    model, count = inputs.model, points.shape[1]
    held = points.astype(model.layout.dtype)
    if model.is_posterior and model.target.transform is not None:
        padded = held[:, np.arange(-(-count // 8) * 8) % count]  # So that few sizes are compiled.
        every = _transformed(model, padded, inputs.digest)
    else:
        every = model.layout.unpack(held)
    return [
        jax.tree.map(lambda x, i=i: np.array(np.asarray(x)[..., i]), every) for i in range(count)
    ]


@functools.partial(quick_jit, static_argnums=2)
def _transformed(model: Model, held: Any, digest: str) -> Any:
    return plain_map(model.shown, 1)(held)


class Weigher:
    """Pairs some of each block's cold draws with draws of the fit, and sums their bridge."""

    def __init__(self, warmup: WarmUp, plan: RunPlan, terrain: Terrain) -> None:
        self._reference, self._terrain = warmup.stage.reference, terrain
        self._key, chains = warmup.chains.inputs.key, min(plan.num_chains, 256)
        # A pair costs about as much as a step of a whole chain.
        self._each = min(chains, max(chains // 8, 8 if self._reference.ends[1] == 0 else 2))
        if plan.goals is not None and "log_evidence" in dict(plan.goals.max_stderr):
            self._each = chains

    def __call__(self, record: Record, block: BlockReport, done: int) -> None:
        """`done` is the number of draws before this block."""
        assert record.weighing is not None
        pair = np.arange(done * self._each, (done + block.num_draws) * self._each)
        draw, chain = pair // self._each, pair % block.ends.shape[-1]
        ends = np.moveaxis(block.ends[draw - done, :, :, chain], 0, -1)
        key = np.append(self._key, self._each)
        random = functools.partial(bridge.uniforms, key, int(pair[0]), len(pair))
        with np.errstate(all="ignore"):
            columns = bridge.columns(self._reference, self._terrain, ends, random)
        record.weighing = record.weighing.added(columns, draw, chain)
        if record.num_evaluations is not None:
            record.num_evaluations += len(pair) * (1 + (self._reference.prior is not None))
