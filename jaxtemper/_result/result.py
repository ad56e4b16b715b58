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
from jaxtemper._result.diagnostics import Diagnostics, diagnose
from jaxtemper._result.estimate import Estimate, Profile
from jaxtemper._result.export import to_arviz
from jaxtemper._result.judgement import Extent
from jaxtemper._result.modes import Modes
from jaxtemper._result.observables import column_numbers
from jaxtemper._result.pool import Measured, Pool, spread
from jaxtemper._result.profile import profile
from jaxtemper._result.record import Record
from jaxtemper._result.reweighting import Reweighting, arranged
from jaxtemper._result.tally import MANY_CHAINS, MOMENTS, Tally
from jaxtemper._targets import entry_name
from jaxtemper._xla import host_driven

_Columns = list[tuple[Measured, Extent]]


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
        betas, record, pool = self._at.checked(beta), self._record, self._pool
        name = function_or_name if isinstance(function_or_name, str) else None
        if estimator == "eta":
            numbers, pairs = self._eta_columns(function_or_name, betas)
        elif name in (record.observables or ()):
            numbers, pairs = self._streamed_columns(str(name), self._at.weights(betas))
        elif name == "energy":
            return arranged([pool.mean_energy(self._at.weights(betas))], 0, betas)
        else:
            numbers, pairs = self._stored_columns(function_or_name, self._at.weights(betas))
        found, extents = (list(side) for side in zip(*pairs, strict=True))
        verdict = judgement.doubt(record, found, extents, pool.tally.counts.shape)
        # Outside the ladder, and for a NaN, another warning has the better remedy.
        is_inside = np.all((betas >= record.betas[-1] / 2) & (betas <= 2 * record.betas[0]))
        if verdict is not None and is_inside and not np.isnan([x.value for x in found]).any():
            warn(f"The average of {_column_name(name, numbers, verdict[0])} {verdict[1]}")
        return arranged(found, numbers, betas)

    @host_driven
    def heat_capacity(self, beta: Any = None) -> Estimate:
        """β² Var(V), without the kinetic energy's part."""
        betas = self._at.checked(beta)
        found, factor = self._pool.energy_variance(self._at.weights(betas)), betas.ravel() ** 2
        found = found._replace(value=factor * found.value, stderr=factor * found.stderr)
        return arranged([found], 0, betas)

    @host_driven
    def log_normalizer(self, beta: Any = None) -> Estimate:
        """log Z(β) - log Z(coldest rung)."""
        return self._at.log_ratio(self._at.checked(beta), self._record.betas[0], 1)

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
        return self._at.log_ratio(self._at.checked(0.0), 1.0, -1)

    @host_driven
    def free_energy_profile(
        self, coordinate: Callable[[Any], Any], bins: Any = 40, beta: Any = None
    ) -> Profile:
        """F(s) = -log p(s) / β, where p is the probability density of s = `coordinate(x)`.

        Args:
            coordinate: A JAX function from one configuration to a number, or to two for a surface.
            bins: The bins' edges, or their number; for a surface, also a pair of either. An empty
                bin gets an infinite value and error.
            beta: One positive inverse temperature.
        """
        betas = self._at.checked(beta)
        numbers, columns = self._columns(coordinate)
        if betas.ndim or betas == 0 or sum(map(np.size, jax.tree.leaves(numbers))) > 2:
            raise ValueError(
                "A profile needs one positive beta, and a coordinate that is one number or two."
            )
        weights = self._at.weights(betas)
        return profile(self._record, self._pool, list(columns), bins, betas, weights)

    @host_driven
    def draws(self, beta: Any = None) -> Any:
        """Unweighted draws at one rung, as a pytree of arrays shaped `(chain, draw, ...)`.

        Simulated tempering shares its time among the rungs, so it gives `num_samples / rungs`.
        Those are resampled from all chains together, since one may have spent little time here.
        """
        self._require_draws("draws()")
        betas = self._at.checked(beta)
        if betas.ndim:
            raise ValueError("draws() takes one beta at a time.")
        return stored.draws_at(self._record, self._at.rung(float(betas)))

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
    def _at(self) -> Reweighting:
        return Reweighting(self._record, self._pool)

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
            eta = stored.eta_column(record, self._at.rung(beta))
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
