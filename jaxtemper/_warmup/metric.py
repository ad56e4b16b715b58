"""Each rung's metric, pooled over the chains: the scales, and a frame where that pays."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import BlockReport, RunInputs, RunPlan
from jaxtemper._landscape.terrain import slope
from jaxtemper._warmup import fitting
from jaxtemper._warmup.fitting import MOST_RANK, Fit
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import MOST_CALM_CHANGE, Adapter, Guess
from jaxtemper.kernels._frames import Dense, LowRank
from jaxtemper.kernels._kernel import Scaled, flat_scale

_MOST_GROWTH = 1e15  # Over the width at the start.
_BOLD_WINDOWS, _BOLD_REACH, _REACH = 4, 30, 3  # Chains from one start spread fast only at first.
_LONGEST_STEP = 3  # In units of the scale. A leapfrog step is unstable past 2.
_MOST_DENSE = 128  # Coordinates, unless the user asks for it.
_RANKS = (4, 8, 16, MOST_RANK)
# A frame must beat the diagonal by this much at first, and by more when it costs a compilation.
_MARGIN, _LATE_MARGIN, _LATE_WINDOWS = 2.0, 5.0, (4, 8)
_DIFFERENCED = 32  # The draws on a rung that get differences, where there is no gradient.


def most_rank(kernel: Any, inputs: RunInputs) -> int:
    """The most directions that this kernel's frame may get."""
    size, coordinates = int(inputs.model.layout.is_real.sum()), inputs.coordinates
    if not isinstance(kernel, Scaled) or kernel._frame is not None or kernel.metric == "diagonal":
        return 0
    if kernel.metric == "auto":
        # What is free to turn would soon leave behind the directions that a frame had learned.
        can_turn = coordinates is not None and coordinates.pairs is not None
        if size == 1 or can_turn or not _tunes_scale(kernel):
            return 0
    is_dense = kernel.metric == "dense" or (kernel.metric == "auto" and size <= _MOST_DENSE)
    return size if is_dense else min(size, MOST_RANK)


def _tunes_scale(kernel: Any) -> bool:
    is_open = isinstance(kernel, Scaled) and kernel.scale is None
    return is_open and (kernel.step_size is None or kernel._wants_frame)


def chosen_form(
    kernel: Any, inputs: RunInputs, fits: list[Fit], margin: float = _MARGIN
) -> tuple[Any, int] | None:
    """The class and the rank of the frame that serves these rungs best, if any does."""
    size, most = len(fits[0].scale), most_rank(kernel, inputs)
    if not most:
        return None
    forms: list[tuple[Any, int]] = [(LowRank, rank) for rank in _RANKS if 3 * rank < size]
    if kernel.metric == "low_rank":
        forms = [(LowRank, min(rank, size)) for rank in _RANKS]
    elif most == size:
        forms = [(Dense, size)] + forms * (kernel.metric == "auto")

    def worth(form: tuple[Any, int]) -> float:
        gains = [fit.gain_at(form[1]) for fit in fits]
        # A leapfrog step applies the frame twice, and a low-rank one is two products.
        extra = size * form[1] * (0.5 if form[0] is Dense else 1) + 8 * size
        return max(gains[0], np.quantile(gains, 0.75)) / (1 + extra / inputs.work)

    # More directions always seem to gain a little, by chance.
    enough = max(map(worth, forms)) / _MARGIN
    best = min((form for form in forms if worth(form) >= enough), key=lambda form: form[1])
    return best if kernel._wants_frame or enough * _MARGIN > margin else None


def _adopt(
    stage: Stage, kernel: Any, inputs: RunInputs, fits: list[Fit], form: tuple[Any, int]
) -> None:
    """Put these fits, of the real coordinates, into the settings."""
    layout, (kind, rank) = inputs.model.layout, form
    parts = zip(*(fit.padded(rank) for fit in fits), strict=True)
    real, stretch = (np.stack(part) for part in parts)
    basis = np.zeros((len(fits), layout.size, rank))
    basis[:, layout.is_real] = real
    stage.settings.frame = kind.of(basis, stretch, layout.dtype)
    if _tunes_scale(kernel):
        stage.settings.scale = np.ones(basis.shape[:2])
        stage.settings.scale[:, layout.is_real] = [fit.scale for fit in fits]


def _scales_of(stage: Stage, kernel: Any, inputs: RunInputs, size: int) -> np.ndarray:
    """The scales `(rung, coordinate)` that were tuned, or else given."""
    if stage.settings.scale is not None:
        return stage.settings.scale
    layout = inputs.model.layout
    return np.broadcast_to(flat_scale(kernel.scale, layout, size), (size, layout.size))


def fit_of(stage: Stage, scale: np.ndarray, rung: int, is_real: np.ndarray) -> Fit:
    """The metric that a rung has now."""
    frame = jax.tree.map(lambda x: x[rung].astype(np.float64), stage.settings.frame)
    if isinstance(frame, Dense):
        stretch, basis = np.linalg.eigh(frame.factor[is_real][:, is_real])
        return Fit(scale, basis, np.maximum(stretch, 1e-12))
    return Fit.diagonal(scale) if frame is None else Fit(scale, frame.basis[is_real], frame.stretch)


def fits_of(stage: Stage, kernel: Any, inputs: RunInputs, size: int) -> Iterator[Fit]:
    """Those of all `size` rungs."""
    scales, is_real = _scales_of(stage, kernel, inputs, size), inputs.model.layout.is_real
    return (fit_of(stage, scales[k, is_real], k, is_real) for k in range(size))


def draws_wanted(stage: Stage) -> int:
    """The draws on each rung that a window must look at."""
    frame = stage.settings.frame
    return 0 if frame is None else fitting.draws_for(*jax.tree.leaves(frame)[0].shape[1:])


class Metric(Adapter):
    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        inputs, fits = guess.inputs, guess.fits
        if _tunes_scale(kernel):
            stage.settings.scale = guess.scales
            stage.most_scale = _MOST_GROWTH * guess.scales.max(axis=0)
        if fits is None or not _tunes_scale(kernel):
            fits = [Fit.diagonal(scale[inputs.model.layout.is_real]) for scale in guess.scales]
        if (form := chosen_form(kernel, inputs, fits)) is not None:
            _adopt(stage, kernel, inputs, fits, form)

    def update(self, block: BlockReport, is_late: bool) -> None:
        is_tuned = self.settings.scale is not None or self.settings.frame is not None
        if is_late and is_tuned and not self.window.is_last:
            self.seen.append(self.window.chains.state(64))

    def final(self) -> bool:
        if not self.seen:
            return True
        window, settings, stage = self.window, self.settings, self.window.stage
        inputs, kernel, size = window.chains.inputs, window.untuned, len(window.betas)
        is_real, frame, rank = inputs.model.layout.is_real, settings.frame, 0
        if frame is not None:
            form = type(frame), min(jax.tree.leaves(frame)[0].shape[2], is_real.sum())
            rank = form[1]
        elif window.number in _LATE_WINDOWS and kernel._has_gradient:
            rank = most_rank(kernel, inputs)
        scales = _scales_of(stage, kernel, inputs, size)
        olds = list(fits_of(stage, kernel, inputs, size))
        found = [self._fitted(k, scales[k], old, rank) for k, old in enumerate(olds)]
        if frame is None and rank:
            form = chosen_form(kernel, inputs, [pair[1][0] for pair in found], _LATE_MARGIN)  # type: ignore[assignment]
            if form is not None:
                window.restart = window.chains.state()
        is_framed = frame is not None or window.restart is not None
        fits, factors = zip(*(pair[is_framed] for pair in found), strict=True)
        if is_framed:
            _adopt(stage, kernel, inputs, list(fits), form)
        else:
            settings.scale = np.array(scales)
            settings.scale[:, is_real] = [fit.scale for fit in fits]
        if settings.step_size is not None:
            settings.step_size = np.minimum(settings.step_size * factors, _LONGEST_STEP)
        change = np.median([fitting.change(*pair) for pair in zip(olds, fits, strict=True)])
        return bool(change < MOST_CALM_CHANGE or window.is_overdue) and window.restart is None

    def _fitted(self, rung: int, scale: np.ndarray, old: Fit, rank: int) -> list[tuple[Fit, float]]:
        """The diagonal metric and the framed one, each with its factor on the step size."""
        window, terrain, beta = (
            self.window,
            self.window.terrain.on_rung(rung),
            self.window.betas[rung],
        )
        layout, reach = terrain.layout, _BOLD_REACH if window.number < _BOLD_WINDOWS else _REACH
        state = jax.tree.map(
            lambda *x: np.concatenate([y[..., rung, :] for y in x], -1), *self.seen
        )
        position = state.position.astype(np.float64)
        if state.gradient is None:
            count = max(_DIFFERENCED, rank and fitting.draws_for(layout.size, rank))
            position = position[:, :: -max(1, position.shape[1] // count)]
            width = np.array(scale)
            width[layout.is_real] = old.widths
            pull = terrain.differences(position, beta, width)
        else:
            pull = slope(state, beta)
        position, pull = position[layout.is_real], pull[layout.is_real]
        new = old.scale
        if self.settings.scale is not None:
            least, most = fitting.scale_range(layout.dtype)
            most = np.minimum(np.broadcast_to(window.stage.most_scale, layout.size), most)
            new = fitting.scales(position, pull, old.scale, reach)
            new = np.clip(new, least, most[layout.is_real])
        fits = [Fit.diagonal(new)]
        if rank:
            is_free = self.settings.scale is not None
            fits.append(fitting.framed(position, pull, new, rank, reach, terrain.eps, is_free))
        return [(fit, fitting.step_factor(old, fit, pull)) for fit in fits]
