"""One rung's metric from draws of the position and of the gradient, in float64 on the host.

For a Gaussian, the metric that gives both the same covariance is exact, however few the draws and
wherever they lie (Seyboldt, Carlson and Carpenter's nutpie). Where the position spreads much
further than the gradient implies, as between modes, the gradient alone decides: its variance is
the mean curvature, which knows only the modes' width.
"""

from typing import NamedTuple

import numpy as np

MOST_RANK = 32
_DRAWS_PER_DIRECTION = 3  # With fewer, a covariance is not inverted.
_IN_STEP = 0.7  # The correlation of position and gradient in a coordinate that slides downhill.
_ROUNDING = 1e-14  # A relative spread below this is that of the mean's own rounding.
_UNSTICK = 30  # The growth of a scale whose steps were lost in rounding.
_SWEEPS = 3  # Of fitting the scales and the directions in turn.


class Fit(NamedTuple):
    """The move scale · (1 + basis (stretch - 1) basisᵀ) z, for a unit normal z.

    `push` and `pull` also serve many that are stacked on a first axis.
    """

    scale: np.ndarray
    basis: np.ndarray  # `(coordinate, direction)`, the most stretched or squeezed first.
    stretch: np.ndarray
    gain: float = 1.0  # How many times fewer steps it needs than a diagonal metric.

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Fit":
        return cls(scale, np.zeros((len(scale), 0)), np.zeros(0))

    def push(self, velocity: np.ndarray) -> np.ndarray:
        return self.scale[..., None] * self._framed(velocity)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        return self._framed(self.scale[..., None] * gradient)

    def measure(self, shift: np.ndarray) -> np.ndarray:
        """The inverse of `push`."""
        return self._replace(stretch=1 / self.stretch)._framed(shift / self.scale[..., None])

    def _framed(self, vector: np.ndarray) -> np.ndarray:
        if not self.stretch.size:
            return vector
        return vector + (self.basis * (self.stretch - 1)[..., None, :]) @ (self.basis.mT @ vector)

    def gain_at(self, rank: int) -> float:
        """The gain of its first `rank` directions alone."""
        return max(1.0, self.gain / _steps(self.stretch[rank:], len(self.scale)))

    @property
    def widths(self) -> np.ndarray:
        """Along each axis, with the other coordinates held still."""
        return self.scale / np.sqrt(np.maximum(1 + self.basis**2 @ (self.stretch**-2 - 1), 1e-12))

    def padded(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The basis and the stretch, with exactly `rank` directions."""
        more = max(rank - len(self.stretch), 0)
        basis = np.pad(self.basis[:, :rank], ((0, 0), (0, more)))
        return basis, np.append(self.stretch[:rank], np.ones(more))


def scales(position: np.ndarray, gradient: np.ndarray, old: np.ndarray, reach: float) -> np.ndarray:
    """A diagonal metric from draws `(..., coordinate, draw)`.

    The variance of the position only ever lowers a scale: for a flat direction, and for one that
    has yet to spread out, where it limits the growth to `reach`.
    """
    offset = position - position.mean(axis=-1, keepdims=True)
    spread, stiffness = np.sqrt(np.mean(offset**2, axis=-1)), gradient.std(axis=-1) + 1e-30 / old
    # At equilibrium position and gradient have covariance 1. Far more, with the two in step, means
    # that the replicas are still sliding downhill, which inflates the gradient's variance as much.
    covariance = np.mean(offset * gradient, axis=-1)
    is_sliding = covariance > np.maximum(_IN_STEP * spread * stiffness, 2)
    stiffness = stiffness / np.sqrt(np.where(is_sliding, covariance, 1))
    new = np.minimum(np.minimum(1 / stiffness, np.sqrt(spread / stiffness)), reach * spread)
    moved = spread > _ROUNDING * np.abs(position[..., 0])
    return np.where(moved, new, old * np.where(moved.any(axis=-1, keepdims=True), _UNSTICK, 1))


def rescaled(
    position: np.ndarray,
    gradient: np.ndarray,
    old: np.ndarray,
    most: np.ndarray,
    reach: float,
    least: float,
) -> tuple[np.ndarray, ...]:
    """`scales` within bounds, with their `step_factor` and their `change`; for many rungs."""
    new = np.clip(scales(position, gradient, old, reach), least, most)
    return new, _diagonal_step_factor(old, new, gradient), _diagonal_change(old, new)


def elongation(draws: np.ndarray) -> float:
    """The longest axis over the shortest, once each coordinate has a unit spread; on any rung."""
    offset = draws - draws.mean(axis=-1, keepdims=True)
    offset /= np.abs(offset).max(axis=-1, keepdims=True) + 1e-300
    offset /= np.linalg.norm(offset, axis=-1, keepdims=True) + 1e-300
    values = np.linalg.eigvalsh(np.nan_to_num(offset @ offset.swapaxes(-1, -2)))
    return float(np.sqrt(np.max(values[..., -1] / np.maximum(values[..., 0], 1e-30))))


def framed(
    position: np.ndarray,
    gradient: np.ndarray,
    scale: np.ndarray,
    rank: int,
    reach: float,
    eps: float,
    is_free: bool = True,
) -> Fit:
    """A metric with up to `rank` directions, or the diagonal `scale` where that is as good.

    `eps` is the gradients' rounding error, and `is_free` says whether the scales may change too.
    The cost is linear in the number of coordinates, unless `rank` is that number.
    """
    size, count = position.shape
    if not rank:
        return Fit.diagonal(scale)
    x, g = _weighed(position / scale[:, None], gradient * scale[:, None])
    if not (np.abs(x).max() < 1e30 and np.abs(g).max() < 1e30):
        return Fit.diagonal(scale)
    is_whole = count >= _DRAWS_PER_DIRECTION * size and _is_small(size, rank)
    factor, space = np.ones(size), np.eye(size) if is_whole else None
    if space is None:
        directions = min(rank, size // 2, count // (2 * _DRAWS_PER_DIRECTION))
        if not directions:
            return Fit.diagonal(scale)
        factor, space = _subspace(x, g, directions, is_free)
        # Other draws than those that chose the directions, or chance would pass for correlation.
        x, g = space.T @ (x / factor[:, None])[:, 1::2], space.T @ (g * factor[:, None])[:, 1::2]
    axes, stretch = _matched(x, g, reach, eps)
    order = np.argsort(-np.abs(np.log(stretch)))
    # What a subspace leaves out may be as far off as the least of what it holds.
    least = sorted([stretch[order[-1]], 1 / stretch[order[-1]]])
    gain = _steps(stretch, size) / (1 if is_whole else _steps(np.clip(stretch, *least), size))
    if is_whole and is_free:
        gain = _steps(stretch / np.exp(np.median(np.log(stretch))), size)
        # The same metric, with scales that are its widths along the axes.
        factor = (axes**2 @ stretch**-2) ** -0.5
        axes, stretch, _ = np.linalg.svd(axes * stretch / factor[:, None])
        typical = np.exp(np.median(np.log(stretch))) if rank < size else 1
        factor, stretch = factor * typical, stretch / typical
        order = np.argsort(-np.abs(np.log(stretch)))
    fit = Fit(scale * factor, space @ axes[:, order], stretch[order], gain)
    if fit.gain_at(rank) < 1.2 + 1.5 * (len(x) / x.shape[1]) ** 0.5:
        return Fit.diagonal(scale)
    return Fit(fit.scale, fit.basis[:, :rank], fit.stretch[:rank], fit.gain_at(rank))


def _weighed(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred draws. The few with a far steeper gradient, as in a funnel, count for less."""
    length = np.linalg.norm(g - np.median(g, axis=1, keepdims=True), axis=0) + 1e-150
    weight = np.minimum(1, np.quantile(length, 0.75) / length)
    share = weight**2 / np.sum(weight**2)
    return tuple((v - (v @ share)[:, None]) * np.sqrt(share * len(share)) for v in (x, g))


def _steps(stretch: np.ndarray, size: int) -> float:
    """The leapfrog steps that cross the widest direction, if the stiffest ones set the step."""
    others = size - len(stretch)
    return float(stretch.max(initial=1) * ((np.sum(stretch**-4.0) + others) / size) ** 0.25)


def _matched(x: np.ndarray, g: np.ndarray, reach: float, eps: float) -> tuple[np.ndarray, ...]:
    """The axes and the widths of the metric, from centred draws in units of the scales."""
    size, count = x.shape
    curvature, axes = np.linalg.eigh(g @ g.T / count)
    # Along a direction with no force the chains drift for ever, and must not be sped up.
    is_free = curvature <= max((100 * eps) ** 2, 1e-14) * max(curvature[-1], 1)
    held, root = axes[:, ~is_free], np.sqrt(curvature[~is_free])
    z = root[:, None] * (held.T @ x)
    products, turn = np.linalg.eigh(z @ z.T / count)
    # The spread of the position times that of the gradient: 1 for a Gaussian, up to this noise.
    product, noise = np.sqrt(np.maximum(products, 1e-24)), (1 + (size / count) ** 0.5) ** 2
    variance = np.minimum(np.minimum(product, noise), (reach * product) ** 2)
    factor = np.concatenate([(held / root) @ turn * np.sqrt(variance), axes[:, is_free]], axis=1)
    axes, widths, _ = np.linalg.svd(factor)
    return axes, np.clip(widths, 1e-2 * eps**0.5, 0.01 / eps)


def _subspace(x: np.ndarray, g: np.ndarray, rank: int, is_free: bool) -> tuple[np.ndarray, ...]:
    """A factor on each scale, and the directions in which position and gradient then differ most.

    The two are equal wherever the scales are right, so their difference shows a few correlated
    directions clearly among any number of others.
    """
    factor, scores = np.ones(len(x)), np.zeros((x.shape[1], 0))
    for sweep in range(_SWEEPS if is_free else 1):
        # A scale is that of the coordinate's own part, which the directions do not explain.
        spread, stiffness = (np.std(v - (v @ scores) @ scores.T, axis=1) for v in (x, g))
        with np.errstate(all="ignore"):
            change = np.minimum(np.sqrt(spread / stiffness), 1.5 / stiffness if sweep else np.inf)
        change = np.where((spread * stiffness > 1e-3) & is_free, change, 1)
        factor, x, g = factor * change, x / change[:, None], g * change[:, None]
        difference = (x - g)[:, ::2]
        strongest = np.linalg.eigh(difference.T @ difference)[1][:, : -rank - 1 : -1]
        basis = np.linalg.qr(difference @ strongest)[0]
        scores = np.linalg.qr((x - g).T @ basis)[0]
    return factor, basis


def step_factor(old: Fit, new: Fit, gradient: np.ndarray) -> float:
    """The factor on a step size that keeps its accuracy when the metric changes."""
    gradient = gradient - gradient.mean(axis=1, keepdims=True)
    if old.stretch.size or new.stretch.size:
        # The 4-norm of the frequencies, from the smaller of the two Gram matrices.
        pulls = [
            fit.pull(gradient[:, :256]) / min(gradient.shape[1], 256) ** 0.5 for fit in (old, new)
        ]
        sizes = [np.linalg.norm(x @ x.T if len(x) < x.shape[1] else x.T @ x) ** 0.5 for x in pulls]
        floors = [
            0.3 * len(gradient) ** 0.25 * np.median(fit.scale / new.scale) for fit in (old, new)
        ]
        return float(max(sizes[0], floors[0]) / max(sizes[1], floors[1]))
    return float(_diagonal_step_factor(old.scale, new.scale, gradient))


def _diagonal_step_factor(old: np.ndarray, new: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    # A coordinate with no force is taken to have walls.
    stiffness = np.maximum(gradient.std(axis=-1), 0.3 / new)
    before, after = (np.linalg.norm(scale * stiffness, ord=4, axis=-1) for scale in (old, new))
    return before / after


def _diagonal_change(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.ptp(np.log(new / old), axis=-1) / 2


def change(old: Fit, new: Fit) -> float:
    """Half the range of the logs of the factors by which widths changed. A common one is free."""
    if not (old.stretch.size or new.stretch.size):
        return float(_diagonal_change(old.scale, new.scale))
    logs = []
    for one, other in ((old, new), (new, old)):
        tried = np.column_stack([one.basis[:, one.stretch != 1], np.ones(len(one.scale))])
        lengths = np.linalg.norm(other.measure(one.push(tried)), axis=0)
        lengths = np.log(lengths / np.linalg.norm(tried, axis=0))
        logs.append(lengths if one is new else -lengths)
    return float(np.ptp(np.concatenate(logs))) / 2


def is_one_cloud(fit: Fit, points: np.ndarray) -> bool:
    """Whether the points lie no further apart than draws of one well with this metric would."""
    offset = fit.measure(points - points.mean(axis=1, keepdims=True))
    offset -= np.median(offset, axis=1, keepdims=True)
    size, squares = len(offset), np.sum(offset**2, axis=0)
    return bool(np.abs(offset).max() < 7 and squares.max() < 1.5 * size + 10 * size**0.5 + 25)


def draws_for(size: int, rank: int) -> int:
    """The draws that a frame of this rank needs."""
    return (_DRAWS_PER_DIRECTION + 1) * (size if _is_small(size, rank) else 2 * rank)


def _is_small(size: int, rank: int) -> bool:
    return rank >= size or (rank > 0 and size <= MOST_RANK)


def scale_range(dtype: np.dtype) -> tuple[float, float]:
    """The scales whose reciprocals fit in `dtype`, and whose squares fit in float64."""
    return (1e-120, 1e120) if dtype == np.float64 else (1e-35, 1e35)
