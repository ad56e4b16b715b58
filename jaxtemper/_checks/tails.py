"""Tails that fall as a power of the distance, and so cannot be normalised once they are heated.

An energy that rises as a log r along k dimensions has a distribution only where β a > k.
"""

import numpy as np

from jaxtemper._ladders.parameters import described, num_rungs, rows_of
from jaxtemper._landscape.landscape import shifted
from jaxtemper._landscape.trial import Trial
from jaxtemper._problem import Coordinates, spaced

_DISTANCES, _STEEP = (1e3, 1e5, 1e7), 3e4  # In reaches; and a rise that no power of them makes.
_FLAT, _EVEN = 0.05, 0.05  # A slope that is none, and how much one may change and be a power's.
_FARTHEST_WHOLE, _SHARES = 2**22, (2.0**-17, 2.0**-15, 2.0**-10, 0.5, 0.75, 1)


def least_beta(trial: Trial, coordinates: Coordinates) -> float:
    """The β at and below which the target has no distribution, or 0."""
    rays, dimensions = _rays(trial, coordinates)
    energy, prior = _slopes(trial, rays, 0)
    with np.errstate(all="ignore"):
        found = np.where(energy > _FLAT, (dimensions - prior) / energy, 0)
    return float(np.max(found, initial=0, where=found > 0) * (1 + 1e-3))


def check_rungs(trial: Trial, coordinates: Coordinates) -> None:
    """Refuse a ladder of parameters on which a rung lets go of what another holds."""
    ladder, (rays, dimensions) = trial.landscape.path.ladder, _rays(trial, coordinates)
    slopes = np.array([_slopes(trial, rays, k)[0] for k in range(num_rungs(ladder))])
    is_holding = slopes > dimensions * (1 + 1e-3)
    # One far point may only have landed on another particle.
    is_loose = ~is_holding & np.any(is_holding & np.roll(is_holding, len(rays.T) // 2, 1), axis=0)
    if is_loose.any():
        rung, ray = np.argwhere(is_loose)[0]
        raise ValueError(
            f"Rung {rung} ({described(rows_of(ladder, rung))}) cannot be normalised: its energy "
            f"does not hold {trial.landscape.space.names(np.flatnonzero(rays[:, ray]))} back, so "
            "it has no free energy. Restrain that on every rung, or pass its period in periods=."
        )


def check_whole_numbers(trial: Trial) -> None:
    """Refuse integers that the library is to move, if nothing keeps them from going far."""
    space, landscape = trial.landscape.space, trial.landscape
    axes = np.flatnonzero(~space.is_real & (space.highest > 1))
    if not (axes := np.repeat(axes[spaced(len(axes))], 2)).size:
        return
    ends = np.where(np.arange(len(axes)) % 2, space.highest[axes], space.lowest[axes])
    far = np.clip(ends - trial.point[axes], -_FARTHEST_WHOLE, _FARTHEST_WHOLE)
    # A near rise counts too, since the user's integer arithmetic may overflow further out.
    energies = np.array(
        [landscape.reduced(shifted(trial.point, axes, np.round(far * x))) for x in _SHARES]
    )
    with np.errstate(invalid="ignore"):
        rises = np.diff(energies, axis=0)
        is_turning = rises[-1] - rises[-2] > 0.01 * np.abs(rises[-1]) + _FLAT
        is_loose = (np.abs(far) > 100) & (rises <= 0).all(axis=0) & ~is_turning
    if is_loose.any():
        raise ValueError(
            f"{space.names(np.unique(axes[is_loose]))} may be any whole number, and the energy "
            "does not rise far out, so it cannot be normalised. Return inf outside the values that "
            "are meant; an index past its array is no error in JAX. Hold spins as Booleans, with "
            "2 * s - 1 in the energy, or pass a move of your own as method=."
        )


def _rays(trial: Trial, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """Both ways along some axes and a diagonal; and the dimensions that each stands for."""
    axes = np.flatnonzero(trial.landscape.space.is_real)
    axes = axes[np.isinf(trial.landscape.periods_along(axes))]
    rays = np.zeros((len(trial.unit), len(some := axes[spaced(len(axes))]) + 1))
    rays[some, np.arange(len(some))], rays[axes, -1] = 1, trial.random.uniform(0.5, 1, len(axes))
    # A tail does not grow in a direction along which the target may drift.
    free = np.isnan(trial.reach[axes]).sum() + np.size(
        coordinates.pivots if coordinates.pivots is not None else ()
    )
    if (atoms := coordinates.atom_pairs) is not None and trial.keeps(
        trial.points + trial.unit.max()
    ):
        free += atoms.shape[-1]
    dimensions = np.append(np.ones(len(some)), max(len(axes) - free, 1))
    return np.hstack([rays, -rays]) * trial.unit[:, None], np.tile(dimensions, 2)


@np.errstate(invalid="ignore")
def _slopes(trial: Trial, rays: np.ndarray, rung: int) -> np.ndarray:
    """Of the energy and the prior's, in the log of the distance.

    They are infinite for a steeper rise, and NaN for one that follows no power.
    """
    landscape, base = trial.landscape.on_rung(rung), trial.points[:, -1:]
    found, which = np.full((len(_DISTANCES), 2, rays.shape[1]), np.inf), np.arange(rays.shape[1])
    for level, distance in zip(found, _DISTANCES, strict=True):
        if which.size:
            state = landscape.state(np.hstack([base, base + distance * rays[:, which]]))
            both = np.stack([state.energy, np.zeros(1 + len(which))])
            both[1] += 0 if state.prior_energy is None else state.prior_energy
            level[:, which] = both[:, 1:] - both[:, :1]
            which = which[np.abs(landscape.beta * level[0, which] + level[1, which]) < _STEEP]
    near, far = np.diff(found, axis=0) / np.diff(np.log(_DISTANCES))[:, None, None]
    slopes = np.where(np.abs(far - near) < _EVEN * np.abs(far) + _FLAT / 2, far, np.nan)
    return np.where(np.isin(np.arange(len(rays.T)), which), slopes, np.inf)
