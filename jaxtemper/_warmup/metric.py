"""Each rung's metric, pooled over the chains: the scales, and a frame where that pays."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import RunInputs, RunPlan, Steps, stacked
from jaxtemper._landscape.terrain import slope
from jaxtemper._targets import State
from jaxtemper._warmup import fitting
from jaxtemper._warmup.fitting import MOST_RANK, Fit
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import MOST_CALM_CHANGE, Adapter, Guess, Window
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
_NUMBERS_AT_ONCE = 2**18
# With so few coordinates, a late frame is tried only if the correlations are this strong.
_MOST_SCREENED, _LEAST_ELONGATION = 8, 2.0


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

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        is_tuned = self.settings.scale is not None or self.settings.frame is not None
        self._is_due = is_tuned and not window.is_last
        self._differenced: dict[int, Any] = {}
        self._reach = _BOLD_REACH if window.number < _BOLD_WINDOWS else _REACH
        window.wants |= {"states"} if self._is_due else set()

    def measure(self) -> Steps[None]:
        """Each rung's diagonal metric, its factor on the step size, and how far it has moved."""
        if not self._is_due:
            return
        window, frame, layout = self.window, self.settings.frame, self.window.terrain.layout
        inputs, size = window.chains.inputs, len(window.betas)
        self._scales, self._rank = _scales_of(window.stage, window.untuned, inputs, size), 0
        if frame is not None:
            self._rank = min(jax.tree.leaves(frame)[0].shape[2], layout.is_real.sum())
        elif window.number in _LATE_WINDOWS and window.untuned._has_gradient:
            self._rank = most_rank(window.untuned, inputs)
        old = self._scales[:, layout.is_real]
        self._diagonal: Any = (old,)
        if self.settings.scale is None:
            return
        least, most = fitting.scale_range(layout.dtype)
        most = np.minimum(np.broadcast_to(window.stage.most_scale, layout.size), most)
        count, parts = max(1, _NUMBERS_AT_ONCE * size // window.seen.states.position.size), []  # type: ignore[union-attr]
        for rungs in (slice(first, first + count) for first in range(0, size, count)):
            given = (*self._draws(rungs), old[rungs], most[None, layout.is_real])
            parts.append(
                (yield from stacked(fitting.rescaled, *given, reach=self._reach, least=least))
            )
        self._diagonal = [np.concatenate(x) for x in zip(*parts, strict=True)]

    def final(self) -> bool:
        if not self._is_due:
            return True
        window, settings, frame = self.window, self.settings, self.settings.frame
        inputs, kernel, form = window.chains.inputs, window.untuned, None
        if self._rank and (frame is not None or self._may_gain()):
            olds = list(fits_of(window.stage, kernel, inputs, len(window.betas)))
            fits, factors = map(list, zip(*map(self._framed, range(len(olds)), olds), strict=True))
            form = (
                (type(frame), self._rank)
                if frame
                else chosen_form(kernel, inputs, fits, _LATE_MARGIN)
            )
        if form is None:
            settings.scale = np.array(self._scales)
            settings.scale[:, inputs.model.layout.is_real], factors, changes = self._diagonal
        else:
            changes = [fitting.change(*pair) for pair in zip(olds, fits, strict=True)]
            _adopt(window.stage, kernel, inputs, fits, form)
            window.restart = window.chains.state() if frame is None else None
        if settings.step_size is not None:
            settings.step_size = np.minimum(settings.step_size * factors, _LONGEST_STEP)
        is_calm = window.is_overdue or np.median(changes) < MOST_CALM_CHANGE
        return bool(is_calm) and window.restart is None

    def _may_gain(self) -> bool:
        """Whether a frame is worth fitting. Without correlations it would be the diagonal again."""
        if self._rank > _MOST_SCREENED:
            return True
        return max(map(fitting.elongation, self._draws(slice(None)))) > _LEAST_ELONGATION

    def _framed(self, rung: int, old: Fit) -> tuple[Fit, float]:
        """One rung's metric with a frame, and its factor on the step size."""
        (position,), (pull,) = self._draws(slice(rung, rung + 1))
        given = (self._rank, self._reach, self.window.terrain.eps, self.settings.scale is not None)
        fit = fitting.framed(position, pull, self._diagonal[0][rung], *given)
        return fit, fitting.step_factor(old, fit, pull)

    def _draws(self, rungs: slice) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the slopes of the real coordinates, `(rung, coordinate, draw)`."""
        window, is_real = self.window, self.window.terrain.layout.is_real
        state: Any = window.seen.states
        if state.gradient is None:
            found = map(self._by_differences, range(len(window.betas))[rungs])
            position, pull = (np.stack(x)[:, is_real] for x in zip(*found, strict=True))
            return position, pull
        state = jax.tree.map(
            lambda x: x[:, :, rungs].transpose(2, 1, 0, 3).reshape(-1, x.shape[1], x[:, 0, 0].size),
            State(state.position, gradient=state.gradient, prior_gradient=state.prior_gradient),
        )
        pull = slope(state, window.betas[rungs, None, None])
        return state.position[:, is_real].astype(np.float64), pull[:, is_real]

    def _by_differences(self, rung: int) -> tuple[np.ndarray, np.ndarray]:
        if rung not in self._differenced:
            window, width, state = (
                self.window,
                np.array(self._scales[rung]),
                self.window.seen.states,
            )
            terrain, is_real = window.terrain.on_rung(rung), window.terrain.layout.is_real
            position = np.concatenate(state.position[:, :, rung], -1, dtype=np.float64)  # type: ignore[union-attr]
            count = max(_DIFFERENCED, self._rank and fitting.draws_for(len(width), self._rank))
            position = position[:, :: -max(1, position.shape[1] // count)]
            width[is_real] = fit_of(window.stage, width[is_real], rung, is_real).widths
            pull = terrain.differences(position, window.betas[rung], width)
            self._differenced[rung] = position, pull
        return self._differenced[rung]
