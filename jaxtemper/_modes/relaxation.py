"""Gaussians that settle into the wells where they are put, with no draws of the target.

A round matches each one's precision to the mean curvature under it, which the slopes at its own
draws give, and takes Newton's step. That is the natural gradient of Gaussian variational inference.
It is exact at once in a harmonic well, and unlike Laplace's method it serves at a kink, a wall or a
flat top.
"""

import numpy as np

from jaxtemper._landscape.terrain import Terrain
from jaxtemper._modes.gaussians import Gaussians, log_sum, power

_MOST_ROUNDS, _BOLD_ROUNDS = 24, 5
_MOST_GROWTH, _FARTHEST_STEP = 30, 30  # In one round, in units of the widths.
_WALL = 1e6  # A rise of this size is a wall.
_WALL_FORCE = 3  # With this spring beyond it, a wall lies about where a uniform's moments put it.
_SETTLED = 0.05  # A gain in the log of the mass.


def relaxed(
    terrain: Terrain, beta: float, start: Gaussians, random: np.random.Generator
) -> Gaussians:
    """The settled Gaussians. Their log masses are lower bounds, or -inf where none is known."""
    blocks, size = start.factor.shape[1:3]
    half = random.standard_normal((blocks, size, max(size + 8, 16 if blocks == 1 else 32)))
    half = power(half @ half.mT / half.shape[-1], -0.5) @ half
    normal = np.concatenate([half, -half], axis=-1).reshape(blocks * size, -1)
    best = Gaussians(*(x.copy() for x in start._arrays()))
    best.log_mass[:] = -np.inf
    pulls, length = np.zeros((len(start), *normal.shape)), np.ones(len(start))
    trial, active = start, np.arange(len(start))
    for number in range(_MOST_ROUNDS):
        bound, pull = _look(terrain, beta, trial, normal)
        gain = np.nan_to_num(bound - best.log_mass[active], nan=np.inf)
        is_taken = gain > -0.5
        taken = active[is_taken]
        best.log_mass[taken], pulls[taken] = bound[is_taken], pull[is_taken]
        best.mean[taken], best.factor[taken] = trial.mean[is_taken], trial.factor[is_taken]
        most = 1 if number < _BOLD_ROUNDS else 0.6
        length[active] = np.minimum(length[active] * np.where(gain > 0, 2, 0.4), most)
        active = active[(np.abs(gain) > _SETTLED) & (length[active] > 0.01)]
        if not active.size:
            break
        trial = _stepped(best[active], pulls[active], normal, length[active])
    return best[:]


def _look(
    terrain: Terrain, beta: float, trial: Gaussians, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's bound on the log mass, and the slopes at its draws in whitened coordinates."""
    points = trial.placed(normal)
    count, size, _ = points.shape
    found = terrain.slopes(np.concatenate(points, axis=1), beta, trial.widths[0])
    height = found.height.reshape(count, -1)
    pull = trial.times(trial.factor.mT, found.slope.reshape(size, count, -1).swapaxes(0, 1))
    is_inside = height < height.min(axis=1, keepdims=True) + _WALL
    excess = np.where(is_inside, height - np.sum(normal**2, axis=0) / 2, 0).sum(1)
    share = is_inside.mean(1)
    bound = trial.log_volume + np.log(share) - excess / np.maximum(is_inside.sum(1), 1)
    # A slope that is steep but finite still says how much narrower to be.
    is_wall = ~is_inside & ((height == np.inf) | (np.abs(pull).max(1) < _WALL**0.5))
    return bound, np.where(is_wall[:, None], _WALL_FORCE * normal, np.clip(pull, -1e100, 1e100))


def _stepped(old: Gaussians, pull: np.ndarray, normal: np.ndarray, length: np.ndarray) -> Gaussians:
    pull, length = old.blocks(np.nan_to_num(pull)), length[:, None, None]
    curvature = pull @ old.blocks(normal).mT / normal.shape[-1]
    values, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
    values = np.clip(np.abs(values), _MOST_GROWTH**-2, 1e12)
    along = -(axes.mT @ pull.mean(-1, keepdims=True))[..., 0] / values
    most = _FARTHEST_STEP * (values**-0.5 + 1)
    shift = axes @ (length * np.clip(along, -most, most))[..., None]
    return old.moved(shift, axes * (values ** (-length / 2))[..., None, :])


def weighed(
    terrain: Terrain, beta: float, found: Gaussians, random: np.random.Generator
) -> tuple[Gaussians, np.ndarray, np.ndarray]:
    """With masses by importance sampling; also their relative errors, and each one's efficiency.

    Where components overlap, they share the mass by their responsibilities.
    """
    count, size = found.mean.shape
    each = int(np.clip(1024 // count, 64, 256))
    normal = random.standard_normal((count, size, each))
    points = np.concatenate(found.placed(normal), axis=1)
    logs = (-terrain.height(points, beta) - found.log_density(points)).reshape(count, each).T
    total = log_sum(logs)
    efficiency = np.exp(2 * total - log_sum(2 * logs)) / each
    efficiency = np.where(total > -1e299, np.clip(efficiency, 1 / each, 1), 1 / each)
    error = np.sqrt((1 / efficiency - 1) / each)
    return found.but(log_mass=found.log_mass + total - np.log(each)), error, efficiency
