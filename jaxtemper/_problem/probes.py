"""The quantities of the coldest replica that warm-up waits for and the checks look at."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import part
from jaxtemper._targets import Space, entry_name, nearest

_MOST = 64  # Of the coordinates, and of the entries of each function.
_NUM_MOMENTS = 5


def spaced(size: int) -> np.ndarray:
    """Up to 64 evenly spaced indices."""
    if size <= _MOST:
        return np.arange(size)
    return np.linspace(0, size, 1 + _MOST).round().astype(int)[1:] - 1


@part
class Particles:
    """Identical ones. Their probes are moments of the distances between all pairs.

    Which particle is which changes only by diffusion, and no defined average depends on it.
    """

    index: Any  # `(particle, axis)`.
    box: Any  # The period along each axis, or 0 for none.
    spacing: Any  # A distance between near neighbours, where the moments see most.

    def values(self, rows: Any, xp: ModuleType) -> Any:
        squares = 0
        for axis, index in enumerate(self.index.T):
            gaps, period = rows[index][:, None] - rows[index], self.box[axis].astype(rows.dtype)
            gaps = nearest(gaps, period, xp)
            squares = squares + (gaps / self.spacing.astype(rows.dtype)) ** 2
        # Chebyshev's polynomials of the orders 1, 2, 4 and so on.
        terms: list[Any] = [1 - 2 / (1 + squares / 2)]
        for _ in range(_NUM_MOMENTS - 1):
            terms.append(2 * terms[-1] ** 2 - 1)
        return xp.stack([term.mean(axis=(0, 1)) for term in terms])


@part
class Coordinates:
    """Functions of the position that no free or periodic motion changes.

    Each of the first kind is u = x[index] - factors · x[pivots], or cos(frequency u + phase) where
    the frequency is not zero. The others are distances between `pairs` of points, or those of
    identical `particles`.
    """

    index: Any
    pivots: Any = None
    factors: Any = None
    frequency: Array | np.ndarray | None = None
    phase: Any = None
    pairs: Array | np.ndarray | None = None  # `(pair, 2, axis)`.
    particles: Particles | None = None

    @classmethod
    def plain(cls, size: int) -> "Coordinates":
        return cls(spaced(size).astype(np.int32))

    @classmethod
    def of(
        cls,
        index: Any,
        pivots: np.ndarray,
        factors: np.ndarray,
        periods: np.ndarray,
        atoms: np.ndarray | Particles | None,
    ) -> "Coordinates":
        """`atoms`, `(atom, axis)`, are free to turn together, unless they are identical."""
        fields: dict[str, Any] = {}
        row = np.repeat(np.arange(len(index)), 1 + np.isfinite(periods))
        if len(row) > len(index):
            is_sine = np.append(False, np.diff(row) == 0)
            fields |= {"frequency": 2 * np.pi / periods[row], "phase": -np.pi / 2 * is_sine}
        if factors.any():
            fields |= {"pivots": pivots.astype(np.int32), "factors": factors[row]}
        if isinstance(atoms, Particles):
            fields["particles"] = atoms
        elif atoms is not None:
            fields["pairs"] = cls.pairs_of(atoms)
        return cls(index[row].astype(np.int32), **fields)

    @staticmethod
    def pairs_of(atoms: np.ndarray) -> np.ndarray:
        """Some that are next to each other in the list, and some that are far apart."""
        first = np.arange(len(atoms))
        seconds = [(first + offset) % len(atoms) for offset in (1, len(atoms) // 2)]
        pairs = np.unique(np.sort([np.tile(first, 2), np.concatenate(seconds)], 0).T, axis=0)
        return atoms[pairs[spaced(len(pairs))]].astype(np.int32)

    def are_plain(self, size: int) -> bool:
        """Whether they are so many coordinates themselves."""
        return self.frequency is None and self.are_held(size)

    def are_held(self, size: int) -> bool:
        """Whether none of so many coordinates is free to drift or turn."""
        is_held = self.pivots is None and self.atom_pairs is None
        return is_held and len(np.unique(self.index)) == len(spaced(size))

    @property
    def atom_pairs(self) -> np.ndarray | None:
        """Some pairs of points, if the state has any that move about each other."""
        if self.particles is not None:
            return self.pairs_of(self.particles.index)
        return None if self.pairs is None else np.asarray(self.pairs)

    def values(self, rows: Any, xp: ModuleType = jnp) -> Any:
        """From positions `(coordinate, chain)`."""
        found = rows[self.index]
        if self.pivots is not None:
            found = found - xp.sum(
                self.factors.astype(rows.dtype)[..., None] * rows[self.pivots], 1
            )
        if self.frequency is not None:
            frequency, phase = (x.astype(rows.dtype)[:, None] for x in (self.frequency, self.phase))
            found = xp.where(frequency == 0, found, xp.cos(frequency * found + phase))
        if self.particles is not None:
            return xp.concatenate([found, self.particles.values(rows, xp)])
        if self.pairs is None:
            return found
        gaps = rows[self.pairs[:, 0].T] - rows[self.pairs[:, 1].T]
        # No square is formed, so that any unit of length will do.
        distances = xp.hypot(gaps[0], gaps[1] if len(gaps) == 2 else xp.hypot(*gaps[1:]))
        return xp.concatenate([found, distances])

    def names(self, space: Space) -> list[str]:
        names = []
        for row, index in enumerate(self.index):
            name = space.name(index)
            for pivot in [] if self.pivots is None else np.flatnonzero(self.factors[row]):
                factor = self.factors[row, pivot]
                size = "" if np.isclose(abs(factor), 1) else f"{abs(factor):.3g} "
                name += f" {'-' if factor > 0 else '+'} {size}{space.name(self.pivots[pivot])}"
            if self.frequency is not None and self.frequency[row]:
                name += f", modulo {2 * np.pi / self.frequency[row]:.4g}"
            names.append(name)
        for pair in [] if self.pairs is None else self.pairs:
            first, second = (space.name(point[0]) for point in pair)
            names.append(f"the distance between the points that begin at {first} and {second}")
        return names + ["the distances between the particles"] * _NUM_MOMENTS * bool(self.particles)


def entries(functions: dict[str, Any] | None) -> tuple[np.ndarray, list[str]]:
    """Which entries of the functions' values, of these shapes, are probes; and their names."""
    chosen, names, first = [], [], 0
    for name, shapes in sorted((functions or {}).items()):
        leaves = jax.tree.leaves_with_path(shapes)
        ends = np.cumsum([0, *(leaf.size for _, leaf in leaves)])
        for entry in spaced(ends[-1]):
            which = np.searchsorted(ends, entry, side="right") - 1
            path, leaf = leaves[which]
            names.append(entry_name(repr(name), path, leaf.shape, entry - ends[which]))
            chosen.append(first + entry)
        first += ends[-1]
    return np.array(chosen, np.int32), names


@part
class Probes:
    """The energy; the `coordinates` or the entries of `watch`; and entries of the observables."""

    coordinates: Coordinates | None
    watch: Any = None  # The user's functions.
    watched: Array | np.ndarray | None = None  # Indices into their values, as one vector.
    observed: Array | np.ndarray | None = None  # Likewise for the observables.
