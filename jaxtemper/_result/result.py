"""What `jt.sample` returns."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._errors import checks
from jaxtemper._errors.faults import warn
from jaxtemper._ladders.betas import spans_evidence
from jaxtemper._methods.method import Method
from jaxtemper._result import judgement, modes, stored, summary
from jaxtemper._result.alarms import longer
from jaxtemper._result.diagnostics import Diagnostics, diagnose
from jaxtemper._result.estimate import Estimate, Profile
from jaxtemper._result.export import to_arviz
from jaxtemper._result.judgement import Extent
from jaxtemper._result.modes import Evidence, Modes
from jaxtemper._result.observables import column_numbers
from jaxtemper._result.pool import Measured, Pool, has_drifted, spread
from jaxtemper._result.record import Record
from jaxtemper._result.tally import MANY_CHAINS, MOMENTS, Tally
from jaxtemper._targets import entry_name
from jaxtemper._xla import host_driven

_Columns = list[tuple[Measured, Extent]]
_LEAST_SHIFT = 0.01  # In log Z.


class Result:
    """The draws or sums of one run, and the estimates that follow from them.

    Wherever `beta` is an argument it defaults to the coldest rung, and it may lie between rungs
    or be an array, whose axes then come first.

    Attributes:
        method: The method with its tuned settings, ready for `jt.run` or for another `jt.sample`
            on `betas`. It is `None` in a loaded result.
    """

    def __init__(self, record: Record, method: Method | None, write: Callable[..., None]) -> None:
        self._record, self.method, self._write = record, method, write

    @property
    def betas(self) -> np.ndarray:
        """The ladder, coldest first."""
        return self._record.betas.copy()

    @property
    def num_chains(self) -> int:
        """The number of independent chains."""
        return self._record.num_chains

    @property
    def num_samples(self) -> int:
        """The draws kept in each chain."""
        return self._record.num_samples

    @property
    def num_warmup(self) -> int:
        """The steps that warm-up took."""
        return self._record.num_warmup

    @property
    def num_evaluations(self) -> int | None:
        """The points at which the target was evaluated, with its gradient if the method uses one.

        It counts all rungs and chains, warm-up and the search before it. It is `None` for a run
        that was stored in a format before 3.
        """
        return self._record.num_evaluations

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """How well the run mixed."""
        return diagnose(self._record, self._pool)

    @property
    def modes(self) -> Modes:
        """The modes that warm-up found, heaviest first; none if it did not search."""
        return modes.listed(self._record)

    @host_driven
    def expectation(
        self,
        function_or_name: Callable[[Any], Any] | str,
        beta: Any = None,
        *,
        estimator: str = "pooled",
    ) -> Estimate:
        """The average of an observable at `beta`, with a warning if it has not mixed.

        Args:
            function_or_name: A JAX function from one configuration to a number, an array or a
                pytree; or the name of one of the run's `observables`; or `"energy"`.
            beta: The inverse temperature.
            estimator: `"pooled"` reweights the replicas of all rungs. `"eta"` is the paper's
                Σ_j A(x_j) η_jk, and needs stored draws and a `beta` on the ladder.
        """
        checks.choice("estimator", estimator, ("pooled", "eta"))
        betas, record, pool = self._betas(beta), self._record, self._pool
        name = function_or_name if isinstance(function_or_name, str) else None
        if estimator == "eta":
            numbers, pairs = self._eta_columns(function_or_name, betas)
        elif name in (record.observables or ()):
            numbers, pairs = self._streamed_columns(str(name), self._weights(betas))
        elif name == "energy":
            return _estimate([pool.mean_energy(self._weights(betas))], 0, betas)
        else:
            numbers, pairs = self._stored_columns(function_or_name, self._weights(betas))
        found, extents = (list(side) for side in zip(*pairs, strict=True))
        verdict = judgement.doubt(record, found, extents, pool.tally.counts.shape)
        # Outside the ladder, and for a NaN, another warning has the better remedy.
        is_inside = np.all((betas >= record.betas[-1] / 2) & (betas <= 2 * record.betas[0]))
        if verdict is not None and is_inside and not np.isnan([x.value for x in found]).any():
            warn(f"The average of {_column_name(name, numbers, verdict[0])} {verdict[1]}")
        return _estimate(found, numbers, betas)

    @host_driven
    def heat_capacity(self, beta: Any = None) -> Estimate:
        """β² Var(V), without the kinetic energy's part."""
        betas = self._betas(beta)
        found, factor = self._pool.energy_variance(self._weights(betas)), betas.ravel() ** 2
        found = found._replace(value=factor * found.value, stderr=factor * found.stderr)
        return _estimate([found], 0, betas)

    @host_driven
    def log_normalizer(self, beta: Any = None) -> Estimate:
        """log Z(β) - log Z(coldest rung)."""
        return self._log_ratio(self._betas(beta), self._record.betas[0], 1)

    @host_driven
    def log_evidence(self) -> Estimate:
        """A posterior's log marginal likelihood, log Z(1) - log Z(0).

        It comes from a bridge to the modes' mixture or from the ladder, and each checks the other.
        """
        record = self._record
        if not record.is_posterior:
            raise ValueError(
                "Only a jt.Posterior has an evidence. For a potential, use log_normalizer(beta)."
            )
        if not spans_evidence(record.betas):
            raise ValueError(
                f"The evidence needs a ladder from β = 1 down to 0, but this one runs from "
                f"{record.betas[0]:.4g} to {record.betas[-1]:.4g}. Run again with the default ends."
            )
        return self._log_ratio(self._betas(0.0), 1.0, -1)

    @host_driven
    def free_energy_profile(
        self, coordinate: Callable[[Any], Any], bins: Any = 40, beta: Any = None
    ) -> Profile:
        """F(s) = -log p(s) / β, where p is the probability density of s = `coordinate(x)`.

        Args:
            coordinate: A JAX function from one configuration to a number.
            bins: The bins' edges, or their number. An empty bin gets an infinite value and error.
            beta: One positive inverse temperature.
        """
        betas = self._betas(beta)
        numbers, columns = self._columns(coordinate)
        if betas.ndim or betas == 0 or sum(map(np.size, jax.tree.leaves(numbers))) != 1:
            raise ValueError(
                "A profile needs one positive beta, and a coordinate that is one number."
            )
        values, weights, tally = next(columns), self._weights(betas), self._pool.tally
        if np.isnan(self._pool.mean(tally.sums(values), weights).value[0]):
            raise ValueError("The coordinate is NaN or infinite on some draws at this β. Mend it.")
        if np.ndim(bins) == 0:
            # Span the draws that count at this β or could fill in its barriers.
            seen = values[
                tally.per_draw(weights[:, 0]).reshape(values.shape) > 1e-6 * weights.max()
            ]
            ends = np.quantile(seen[np.isfinite(seen)], [5e-4, 1 - 5e-4])
            bins = np.histogram_bin_edges(ends, checks.count("bins", bins))
        edges = np.asarray(bins, dtype=np.float64)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise ValueError(f"bins must be a count, or at least two rising edges, not {bins!r}.")
        place = np.digitize(values, edges) - 1 - (values == edges[-1])
        found = [self._pool.mean(tally.sums(place == i), weights) for i in range(len(edges) - 1)]
        if max(x.persistence[0] for x in found) > judgement.most_persistence(
            tally.counts.shape, len(found)
        ):
            warn(
                "The coordinate mixes too slowly: the chains disagree on its profile. "
                + longer(self._record, 10)
            )
        mass, stderr = _estimate(found, np.arange(len(found)), betas)
        seen = mass > 1e-200
        safe = np.where(seen, mass, 1)
        value = np.where(seen, -np.log(safe / np.diff(edges)) / betas, np.inf)
        stderr = np.where(seen, stderr / safe / betas, np.inf)
        return Profile((edges[1:] + edges[:-1]) / 2, value, stderr)

    @host_driven
    def draws(self, beta: Any = None) -> Any:
        """Unweighted draws at one rung, as a pytree of arrays shaped `(chain, draw, ...)`.

        Simulated tempering shares its time among the rungs, so it gives `num_samples / rungs`.
        Those are resampled from all chains together, since one may have spent little time here.
        """
        self._require_draws("draws()")
        betas = self._betas(beta)
        if betas.ndim:
            raise ValueError("draws() takes one beta at a time.")
        return stored.draws_at(self._record, self._rung(float(betas)))

    def to_arviz(self, beta: Any = None) -> Any:
        """The draws at one rung for ArviZ, with named variables and the axes `(chain, draw)`."""
        return to_arviz(self.draws(beta))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, which `jt.load` opens without the target."""
        self._write(self._record, path)

    def __repr__(self) -> str:
        return summary.text(self._record, self._pool, self.diagnostics)

    def _repr_html_(self) -> str:
        return summary.html(self._record, self._pool, self.diagnostics)

    @functools.cached_property
    def _pool(self) -> Pool:
        record = self._record
        if record.energy is not None:
            tally = Tally.of_draws(record.energy, record.betas)
        else:
            assert record.grid is not None and record.table is not None
            tally = Tally.of_table(record.grid, record.table)
        trips = record.totals["round_trips"].sum() if len(record.betas) > 1 else np.inf
        return Pool(tally, record.betas, record.log_weights, trips)

    @functools.cached_property
    def _evidence(self) -> Evidence | None:
        return modes.evidence(self._record, self._pool)

    def _betas(self, beta: Any) -> np.ndarray:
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

    def _rung(self, beta: float) -> int:
        ladder = self._record.betas
        rung = int(np.argmin(np.abs(ladder - beta)))
        if abs(ladder[rung] - beta) > 1e-3 * ladder[rung]:
            raise ValueError(
                f"β = {beta:.6g} is not a rung; the nearest is {ladder[rung]:.6g}. Take one from "
                "result.betas. The pooled expectation also works between rungs."
            )
        return rung

    def _weights(self, betas: np.ndarray) -> np.ndarray:
        """The weights at `betas`, with a warning where few draws carry them."""
        record, flat = self._record, betas.ravel()
        weights = self._pool.weights(flat)[0]
        size = self._pool.effective_size(weights)
        per_rung = self._pool.counts.sum() / len(record.betas)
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

    def _log_ratio(self, betas: np.ndarray, reference: float, sign: int) -> Estimate:
        self._weights(betas)
        found, ladder = self._pool.log_normalizer(betas.ravel(), reference), self._record.betas
        bridges = self._pool.bridging_draws()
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
        return _estimate([found._replace(value=sign * found.value, stderr=stderr)], 0, betas)

    @property
    def _names(self) -> str:
        return ", ".join(map(repr, [*(self._record.observables or ()), "energy"]))

    def _require_draws(self, what: str) -> None:
        if self._record.position is None:
            raise ValueError(
                f"{what} needs stored draws, but this run kept only the sums of {self._names}. "
                "Ask expectation() for one of these names, or run again without observables=."
            )

    def _columns(self, fn: Any) -> tuple[Any, Any]:
        if isinstance(fn, str):
            raise ValueError(f"There is no observable named {fn!r}. The run has {self._names}.")
        checks.function("The observable", fn, "of one configuration, or a name")
        self._require_draws("A new function")
        return stored.columns(self._record, fn)

    def _streamed_columns(self, name: str, weights: np.ndarray) -> tuple[Any, _Columns]:
        record, pool = self._record, self._pool
        assert record.observables is not None and record.table is not None
        used = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(record.observables[name])])
        sums = (pool.tally.occupied(record.table[..., MOMENTS + i]) for i in used)
        pairs = [(pool.mean(s, weights), Extent.of_sums(s, pool.tally.counts)) for s in sums]
        return column_numbers(record.observables[name]), pairs

    def _stored_columns(self, fn: Any, weights: np.ndarray) -> tuple[Any, _Columns]:
        (numbers, columns), pool, pairs = self._columns(fn), self._pool, []
        for values in columns:
            found, extent = pool.mean(pool.tally.sums(values), weights), Extent.of_values(values)
            if self.num_chains < MANY_CHAINS:  # Then the chains' agreement alone shows too little.
                with np.errstate(all="ignore"):
                    squares = pool.tally.sums((values - found.value[0]) ** 2).sum((0, 1)) @ weights
                    extent = extent._replace(variance=squares - (found.value - found.value[0]) ** 2)
            pairs.append((found, extent))
        return numbers, pairs

    def _eta_columns(self, fn: Any, betas: np.ndarray) -> tuple[Any, _Columns]:
        self._require_draws('estimator="eta"')
        record, tally = self._record, self._pool.tally
        is_energy = isinstance(fn, str) and fn == "energy"
        by_rung = []
        for beta in betas.ravel():
            eta = stored.eta_column(record, self._rung(beta))
            columns: Any
            numbers, columns = (0, [record.energy]) if is_energy else self._columns(fn)
            sizes, found, extents = tally.sums(eta).sum(axis=2), [], []
            for values in columns:
                sums = tally.sums(eta * np.where(eta > 1e-30, values, 0).astype(float)).sum(axis=2)
                value = sums.sum() / sizes.sum() if np.isfinite(sums).all() else np.nan
                influence = (sums - value * sizes)[..., None] / sizes.sum()
                found.append(spread(np.array([value]), influence, tally.counts.sum(axis=2)))
                extents.append(Extent.of_values(values))
            by_rung.append(found)
        joined = np.concatenate(np.array(by_rung), axis=-1)
        return numbers, [(Measured(*x), e) for x, e in zip(joined, extents, strict=True)]


def _column_name(name: str | None, numbers: Any, column: int) -> str:
    """The entry of a function's result that went into this column."""
    for path, leaf in jax.tree.leaves_with_path(numbers):
        if (places := np.flatnonzero(np.ravel(leaf) == column)).size:
            entry = entry_name("", path, np.shape(leaf), int(places[0]))
    return f"{name!r}{entry}" if name else f"entry {entry}" if entry else "this function"


def _estimate(found: list[Measured], numbers: Any, betas: np.ndarray) -> Estimate:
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
