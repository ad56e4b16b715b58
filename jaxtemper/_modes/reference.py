"""What is known of the modes: their places and weights, and whether the ladder gets there."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csgraph

from jaxtemper._modes.gaussians import Gaussians, Spread
from jaxtemper._modes.prior import Copula
from jaxtemper._modes.relaxation import walked, weighed
from jaxtemper._modes.search import Search, quench, relax

LEAST_WEIGHT = 1e-4  # A lighter mode gets no jumps, unless it is heavy on a hotter rung.
_LEAST_HOT_WEIGHT = 0.05
_LEAST_LISTED, _MOST_LIGHT = 1e-12, 8
# The ladder brings a mode down through its lightest rung. The least share of its cold weight there:
_NARROWEST_NECK = 0.01
_FARTHEST_CROSSED = 25  # A Bhattacharyya distance on the hottest rung: a barrier of 6 to 25 kT.
_POOR, _MOST_WALKED = 0.15, 6  # The efficiency below which a fit is redone by walkers.
_QUENCHED, _MOST_ROUNDS = 384, 3


@dataclasses.dataclass(frozen=True)
class Reference:
    """The modes that were found, and their fit.

    Attributes:
        cold: The fit to the coldest rung, whose masses sum to its normalising constant.
        hot: Where the hottest rung lies.
        has_prior: Whether heating leads to `hot`, or only makes each mode wider.
        ends: The coldest and the hottest β.
        peaks: The centre of each mode, `(coordinate, mode)`.
        is_partial: There are more modes than these.
        is_reached: For each mode, whether the ladder alone would bring chains to it.
        is_heavy: For each mode, whether it is worth jumps.
        neck: The least share of its weight that any heavy mode keeps along the ladder.
        expected: Each mode's weight by importance sampling, and `expected_error` the error.
        efficiency: The least of that sampling in any heavy mode: 1 if the fit is exact.
        tried: The ends of quenches that the search has looked at, over their energies.
        overlap: That of the fit with the cold draws, once warm-up has measured it.
        prior: A fit to the rung at β = 0, and `prior_offset` about the log of its constant.
        log_volumes: Each mode's, as the search found it. Only the heavy ones are refitted later.
    """

    cold: Gaussians
    hot: Spread
    has_prior: bool
    ends: tuple[float, float]
    peaks: np.ndarray
    is_partial: bool
    is_reached: np.ndarray
    is_heavy: np.ndarray
    neck: float
    expected: np.ndarray
    expected_error: np.ndarray
    efficiency: float
    tried: np.ndarray
    overlap: float = 0.0
    prior: Copula | None = None
    prior_offset: float = 0.0
    log_volumes: np.ndarray | None = None

    def at(self, beta: float) -> Gaussians:
        return _tempered(self.cold, self.hot, self.has_prior, self.ends, beta)


def _tempered(
    cold: Gaussians, hot: Spread, has_prior: bool, ends: tuple[float, float], beta: float
) -> Gaussians:
    if has_prior and beta < ends[0]:
        return cold.tempered(max((beta - ends[1]) / (ends[0] - ends[1]), 1e-200), hot)
    return cold.tempered(beta / ends[0], None)


def explore(
    searches: Sequence[Search],
    first: Sequence[np.ndarray],
    draws: Sequence[Callable[[int], np.ndarray]],
    is_late: Callable[[], bool],
) -> None:
    """Quench each run's `first` points, and then the best of many more. `draws` give hot ones."""
    quench(searches, first, is_late)
    sources, active = dict(zip(searches, draws, strict=True)), list(searches)
    for number in range(_MOST_ROUNDS):
        # Data may single out one of very many minima, as with a period. A potential seldom does.
        active = [
            x for x in active if len(x.found) and (x.landscape.path.has_prior or not x.is_rugged)
        ]
        points = []
        for search in active:
            count = (
                _QUENCHED
                if number and search.has_many
                else search.landscape.evaluator.width * 3 // 4
            )
            screened = search.screened(sources[search](number), count)
            points.append(np.concatenate([search.dips(count // 3), screened], axis=1))
        pairs = zip(active, quench(active, points, is_late), strict=True)
        active = [x for x, added in pairs if added or (x.has_many and x.strays > 0.2)]
    active = [search for search in searches if len(search.found) and not search.is_rugged]
    relax(active, [search.shelves() for search in active], is_guess=True)


def concluded(searches: Sequence[Search], ladders: Sequence[np.ndarray]) -> list[Reference | None]:
    """Weigh what each search found. `None` if that is nothing, or too much to be of use."""
    useful = [x for x in searches if len(x.found) and not (x.is_rugged and x.is_even())]
    weights = {x: weighed(x.landscape, x.grouped(x.found), x.random) for x in useful}
    poor, found = {}, {search: own[0] for search, own in weights.items()}
    for search, (fit, _, efficiency) in weights.items():
        is_poor = (efficiency < _POOR) & (fit.shares > _LEAST_LISTED) & (fit.mode.max() > 0)
        if (is_poor := is_poor & (np.cumsum(is_poor) <= _MOST_WALKED)).any():
            poor[search] = is_poor
    if poor:
        redone = walked(
            [x.landscape for x in poor], [found[x][poor[x]] for x in poor], [x.random for x in poor]
        )
        for search, fit in zip(poor, redone, strict=True):
            found[search] = search.grouped(fit + found[search][~poor[search]])
    for search, fit in found.items():
        if search in poor or len(fit) > fit.mode.max() + 1:  # Overlapping masses count some twice.
            weights[search] = weighed(search.landscape, fit, search.random)
    pairs = zip(searches, ladders, strict=True)
    return [_reference(x, betas, *weights[x]) if x in weights else None for x, betas in pairs]


def _reference(
    search: Search, betas: np.ndarray, found: Gaussians, error: np.ndarray, efficiency: np.ndarray
) -> Reference:
    path, ends = search.landscape.path, (float(betas[0]), float(betas[-1]))
    has_prior = path.has_prior
    # The hottest rung of a posterior shows no modes, and a coarse ladder may step over a neck.
    between = np.geomspace(ends[0], max(betas[betas > 0][-1], 1e-8 * ends[0]), 9)
    rungs = [_tempered(found, search.hot, has_prior, ends, beta) for beta in between]
    shares = np.array([found.by_mode(rung.shares) for rung in rungs])
    # Importance sampling with a poor fit finds too little mass.
    doubt = np.where(found.by_mode(found.shares * efficiency) < 0.03 * shares[0], 100, 1)
    is_heavy = doubt * shares[0] > LEAST_WEIGHT
    is_heavy |= shares[between > 0.05 * ends[0]].max(0) > _LEAST_HOT_WEIGHT
    necks = shares.min(0) / np.maximum(shares[0], 1e-300)
    is_reached = necks > _NARROWEST_NECK
    if ends[1] > 0 and len(found) > 1:
        is_near = np.array([rungs[-1].distances(i) for i in range(len(found))]) < _FARTHEST_CROSSED
        island = csgraph.connected_components(is_near | (found.mode == found.mode[:, None]))[1]
        is_reached &= found.by_mode(island == island[np.argmax(rungs[-1].log_mass)])
    if not path.is_linear:  # No law says what the other rungs do to a mode, so all get jumps.
        is_reached = np.full(len(necks), len(necks) == 1)
    variance = found.by_mode((found.shares * error) ** 2)
    error = np.sqrt(variance * (1 - shares[0]) ** 2 + (variance.sum() - variance) * shares[0] ** 2)
    efficiency = (found.by_mode(found.shares * efficiency) / (shares[0] + 1e-300))[is_heavy].min()
    order = np.argsort(-shares[0])
    is_light = ~is_heavy[order] & (shares[0, order] > _LEAST_LISTED)
    order = order[is_heavy[order] | (is_light & (np.cumsum(is_light) <= _MOST_LIGHT))]
    number = np.full(len(is_heavy), -1)
    number[order] = np.arange(len(order))
    found = found.but(mode=number[found.mode])
    found = found[np.argsort(-found.log_mass)]
    found = found[found.mode >= 0]
    heaviest = np.unique(found.mode, return_index=True)[1]
    return Reference(
        cold=found,
        hot=search.hot,
        has_prior=has_prior,
        ends=ends,
        peaks=found.mean[heaviest].T,
        log_volumes=found.log_volume[heaviest],
        is_partial=search.is_rugged,
        is_reached=is_reached[order],
        is_heavy=is_heavy[order],
        neck=float(necks[is_heavy].min()),
        expected=shares[0, order],
        expected_error=error[order],
        efficiency=float(efficiency),
        tried=search.tried,
    )
