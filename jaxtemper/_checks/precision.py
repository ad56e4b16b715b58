"""Warnings of rounding: in the energy, in a coordinate, inside the target and in its data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtemper._landscape import data, rounding
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._targets import State

_MOST_BLUR = 0.02  # The step between neighbouring values of βV.
_MOST_NOISE = 0.1  # In the log density. It biases log Z by half its square.
_MOST_TILT = 0.03  # A smooth error of this size moves a mean by as many standard deviations.
_MOST_OFFSET = 0.3  # In log Z. A smaller one is part of the error bar of `log_evidence`.
_FELT_TILT, _FELT_OFFSET = 0.003, 0.01  # Smaller ones hide in the error bars of a default run.
_HUGE = -1e5  # In βV.
_NUM_POINTS = 64
# An array's rounding error over its spread: worth a trial of its own, and more than any array has.
_SUSPECT_SHARE, _LEAST_SHARE = 1e-4, 1e-6


class Rounding(NamedTuple):
    notes: list[str]
    offset: float  # The error in every energy alike.
    wants_float64: bool  # It would make an answer better.


def check_precision(
    landscape: Landscape, state: State, points: np.ndarray, width: np.ndarray
) -> Rounding:
    """`points` are cold positions `(coordinate, point)`, and `width` each coordinate's there."""
    if _is_bottomless(landscape, state):
        note = (
            f"The energy fell to {state.energy.min():.1g} and seems to have no lower bound, so "
            "there is no distribution to sample. Check its sign: a potential is minus the log "
            "density."
        )
        return Rounding([note], 0.0, False)
    notes = list(_magnitudes(landscape, state, points, width))
    noise, count = 0.0, points.shape[1]
    if landscape.space.is_smooth:
        noise = rounding.noise(landscape, points, width)
        jitter = np.random.default_rng(0).standard_normal((len(points), _NUM_POINTS))
        jitter *= (np.arange(_NUM_POINTS) >= count) * min(1, 4 / len(points) ** 0.5)
        points = points[:, np.arange(_NUM_POINTS) % count] + width[:, None] * jitter
    compared = rounding.against_float64(landscape, points)
    # Without float64 to compare with, the noise must also stand for an offset, which is larger.
    spread, offset = compared or (3 * noise, 0.0)
    is_tilted = spread > min(_MOST_NOISE, max(_MOST_TILT, 2 * noise))
    is_shifted = landscape.path.has_prior and abs(offset) > _MOST_OFFSET
    # Even a correctly rounded energy is off by this much, and a median of errors may hide it.
    least = np.finfo(landscape.space.dtype).eps / 2 * np.median(np.abs(state.energy.min(axis=0)))
    shift = max(abs(offset), float(least))
    is_felt = spread > min(_MOST_TILT, max(_FELT_TILT, 2 * noise))
    is_felt |= bool(notes) or landscape.beta * shift > _FELT_OFFSET
    if lost := _data(landscape, points, is_tilted):
        notes.insert(0, lost)
    elif not notes and (is_tilted or is_shifted or noise > _MOST_NOISE):
        error = max(spread, noise, abs(offset) * is_shifted)
        notes.append(
            f"Rounding inside the target changes its log density by about {error:.1g}, as when "
            "large terms cancel, which biases the estimates. Rewrite it so that its terms are "
            f"small{_or_x64(landscape)}"
        )
    return Rounding(notes, shift, compared is not None and bool(is_felt))


def _is_bottomless(landscape: Landscape, state: State) -> bool:
    """Whether a huge negative energy, which may be a mere constant, falls on further out."""
    lowest = float(state.energy.min())
    if landscape.beta * lowest > _HUGE or not landscape.space.is_smooth:
        return False
    point = state.position.reshape(landscape.space.size, -1)[:, [np.argmin(state.energy)]]
    return bool(
        np.any(landscape.state(point * np.array([4.0, 64.0])).energy < 2 * np.float64(lowest))
    )


def _or_x64(landscape: Landscape) -> str:
    if landscape.space.dtype == np.float64:
        return "."
    return ", or let it run in float64: leave dtype out, and declare no float32 in it."


def _magnitudes(
    landscape: Landscape, state: State, points: np.ndarray, width: np.ndarray
) -> Iterator[str]:
    space = landscape.space
    name = landscape.path.energy_name
    blurs = {name: landscape.beta * float(np.spacing(np.abs(state.energy.min())))}
    if state.prior_energy is not None:
        blurs["log_prior"] = float(np.spacing(np.median(np.abs(state.prior_energy[0]))))
    name = max(blurs, key=blurs.__getitem__)
    if blurs[name] > _MOST_BLUR:
        yield (
            f"The energies are so large that {space.dtype} rounds βV by {blurs[name]:.1g}, which "
            f"distorts the distribution. Leave the constant out of {name}{_or_x64(landscape)}"
        )
    if space.is_smooth:
        if points.shape[1] >= 16:
            width = np.minimum(width, points.std(axis=1))  # Rounding can also spoil a tuned scale.
        is_coarse = (np.median(landscape.spacing(points), 1) > 0.2 * width) & points.any(axis=1)
        if is_coarse.any():
            yield (
                f"A coordinate, {space.names(np.flatnonzero(is_coarse))}, varies by little more "
                f"than {space.dtype} can resolve at its distance from zero. Shift it toward "
                f"zero{_or_x64(landscape)}"
            )


def _data(landscape: Landscape, points: np.ndarray, is_tilted: bool) -> str | None:
    """The array whose rounding matters, if one does."""
    arrays = data.named_arrays(landscape.path.target)
    remedy = (
        "Subtract a typical value from it while it is still in 64 bits, or keep it a NumPy array."
    )
    shares = {name: data.rounding_share(array) for name, array in arrays.items()}
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    # Of an array that is in float32 already, no comparison with float64 shows the loss.
    suspects = [n for n in ranked if shares[n] > _SUSPECT_SHARE or data.is_coarse(arrays[n])]
    for name in suspects[:3]:
        if rounding.under_jitter(landscape, points, arrays[name]) > _MOST_TILT:
            return f"{data.what_rounding_did(name, arrays[name])} That changes the answer. {remedy}"
    if (
        is_tilted
        and landscape.space.dtype != np.float64
        and ranked
        and shares[ranked[0]] > _LEAST_SHARE
    ):
        name = ranked[0]
        return f"{data.what_rounding_did(name, arrays[name])} That changes the answer. {remedy}"
    return None
