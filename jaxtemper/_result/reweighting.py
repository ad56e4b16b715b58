"""From the β that a user asks for to the weights of the draws, with the warnings that it needs."""

import functools
from typing import Any

import jax
import numpy as np

from jaxtemper._errors.faults import warn
from jaxtemper._result import modes
from jaxtemper._result.estimate import Estimate
from jaxtemper._result.modes import Evidence
from jaxtemper._result.pool import Measured, Pool, has_drifted
from jaxtemper._result.record import Record

_LEAST_SHIFT = 0.01  # In log Z.


class Reweighting:
    def __init__(self, record: Record, pool: Pool) -> None:
        self._record, self.pool = record, pool

    @functools.cached_property
    def _evidence(self) -> Evidence | None:
        return modes.evidence(self._record, self.pool)

    def checked(self, beta: Any) -> np.ndarray:
        """Check `beta`, and move a value that is a rung up to rounding onto that rung."""
        ladder = self._record.betas
        betas = np.asarray(ladder[0] if beta is None else beta, dtype=np.float64)
        lowest = (betas >= 0) if self._record.is_posterior else (betas > 0)
        if betas.size == 0 or not np.all(np.isfinite(betas) & lowest):
            raise ValueError(
                f"beta must be finite and positive, or zero for a posterior, but got {beta!r}. "
                f"The ladder runs from {ladder[0]:.4g} to {ladder[-1]:.4g}."
            )
        if not self._record.has_proper_prior and np.any(betas == 0):
            raise ValueError(
                "The prior does not fall off in some direction, so it cannot be normalised, and "
                "neither the evidence nor an average at β = 0 is defined. Give every parameter a "
                "proper prior, with log_prior = -inf outside any bounds."
            )
        nearest = ladder[np.abs(betas[..., None] - ladder).argmin(-1)]
        return np.where(np.abs(nearest - betas) <= 1e-6 * nearest, nearest, betas)

    def rung(self, beta: float) -> int:
        ladder = self._record.betas
        rung = int(np.argmin(np.abs(ladder - beta)))
        if abs(ladder[rung] - beta) > 1e-3 * ladder[rung]:
            raise ValueError(
                f"β = {beta:.6g} is not a rung; the nearest is {ladder[rung]:.6g}. Take one from "
                "result.betas. The pooled expectation also works between rungs."
            )
        return rung

    def weights(self, betas: np.ndarray) -> np.ndarray:
        """The weights at `betas`, with a warning where few draws carry them."""
        record, flat = self._record, betas.ravel()
        weights = self.pool.weights(flat)[0]
        size = self.pool.effective_size(weights)
        per_rung = self.pool.counts.sum() / len(record.betas)
        outside = (flat > record.betas[0]) | (flat < record.betas[-1])
        # Below half the hottest β the weights may have no variance, and their spread says little.
        thin = (size < np.where(outside, 0.2, 0.01) * per_rung) | (flat < record.betas[-1] / 2)
        if thin.any():
            worst = np.flatnonzero(thin)[np.argmin(size[thin])]
            place = "far outside the ladder" if outside[worst] else "where the run has few draws"
            warn(
                f"β = {flat[worst]:.4g} lies {place}. The effective sample size there is at most "
                f"{size[worst]:,.0f}, against {per_rung:,.0f} draws on a rung, so neither the "
                "value nor its error can be trusted. Run again with a rung near this β."
            )
        is_hotter = (flat < record.betas[0]) & (flat > 0)
        if is_hotter.any() and (doubt := modes.hotter_doubt(self._evidence)):
            warn(doubt)
        return weights

    def log_ratio(self, betas: np.ndarray, reference: float, sign: int) -> Estimate:
        self.weights(betas)
        found, ladder = self.pool.log_normalizer(betas.ravel(), reference), self._record.betas
        bridges = self.pool.bridging_draws()
        crossed = ladder[:-1, None] > np.maximum(betas.ravel(), 0)
        missing = np.where(bridges < 30, 1 / np.maximum(bridges, 1e-6), 0) @ crossed
        stderr = np.maximum(found.stderr, np.sqrt(missing))
        if self._evidence is not None and reference == ladder[0]:
            best, is_prior = self._evidence.best, betas.ravel() == 0
            is_prior &= best is not self._evidence.ladder
            value, drift = np.where(is_prior, -best.value, found.value), found.drift * ~is_prior
            found = found._replace(value=value, drift=drift)
            stderr, missing = np.where(is_prior, best.stderr, stderr), missing * ~is_prior
        if missing.any():
            warn(
                "Some rungs on the way to this β share too few draws to fix the ratio of their "
                "normalising constants. Use more rungs, or more samples."
            )
        shift = np.abs(self._record.energy_offset * (betas.ravel() - reference))
        if np.any(shift > np.maximum(stderr, _LEAST_SHIFT)):
            warn(
                f"Rounding in float32 shifts this log Z by about {shift.max():.1g}, which its "
                'error bar leaves out. Call jax.config.update("jax_enable_x64", True) before any '
                "array is made, and start from float64."
            )
        return arranged([found._replace(value=sign * found.value, stderr=stderr)], 0, betas)


def arranged(found: list[Measured], numbers: Any, betas: np.ndarray) -> Estimate:
    """Arrange the columns as the pytree `numbers`, and warn of what is wrong with them."""
    value, stderr, drift, _ = np.moveaxis(np.array(found), (1, 2), (0, 1))
    if np.isnan(value).any():
        warn("The observable is NaN or infinite on some draws, so its average is NaN. Mend it.")
    elif has_drifted(drift):
        warn(
            f"This average drifts: early and late draws differ by {drift.max():.1f} standard "
            "errors, so its error bar is too small. Raise num_warmup."
        )

    def arrange(table: np.ndarray) -> Any:
        def leaf(index: Any) -> Any:
            array = table[:, index].reshape((*betas.shape, *np.shape(index)))
            return array if array.ndim else float(array)

        return jax.tree.map(leaf, numbers)

    return Estimate(arrange(value), arrange(stderr))
