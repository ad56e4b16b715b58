"""Targets with a mode that tempering loses, and their exact answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxtemper as jt


class Narrow(NamedTuple):
    target: Any
    start: Any
    options: dict[str, Any]
    is_narrow: Callable[[Any], Any]  # Whether a point lies in the narrow mode.
    weight: float  # Of that mode.
    log_evidence: float | None = None

    def solve(self, key: int, **options: Any) -> jt.Result:
        return jt.sample(key, self.target, self.start, **(self.options | options))


def _log_normal(x: Any, centre: Any, width: float) -> Any:
    return -0.5 * (((x - centre) / width) ** 2).sum() - x.size * np.log(np.sqrt(2 * np.pi) * width)


def two_widths(size: int, has_both_starts: bool = False) -> Narrow:
    """A prior N(0, 3), and modes of equal mass at +2 (width 0.1) and -2 (width 0.3)."""
    modes = ((2.0, 0.1), (-2.0, 0.3))
    masses = [_log_normal(np.zeros(size), centre, np.hypot(3, width)) for centre, width in modes]

    def log_likelihood(x: Any) -> Any:
        pairs = zip(modes, masses, strict=True)
        return jnp.logaddexp(*(_log_normal(x, *mode) - mass for mode, mass in pairs))

    def either(key: Any) -> Any:
        return jnp.full(size, 2.0 * jax.random.rademacher(key, ()))

    posterior = jt.Posterior(
        lambda x: -0.5 * jnp.sum((x / 3) ** 2),
        log_likelihood,
        lambda key: 3 * jax.random.normal(key, (size,)),
    )
    start = either if has_both_starts else posterior.sample_prior
    return Narrow(posterior, start, {}, lambda x: x[0] > 0, 0.5, np.log(2))


def spike(size: int = 20) -> Narrow:
    """Skilling's (2006): flat on ±0.5, with L = 100 N(0, 0.01) + N(0, 0.1)."""
    posterior = jt.Posterior(
        lambda x: jnp.where(jnp.all(jnp.abs(x) < 0.5), 0.0, -jnp.inf),
        lambda x: jnp.logaddexp(np.log(100) + _log_normal(x, 0, 0.01), _log_normal(x, 0, 0.1)),
        lambda key: jax.random.uniform(key, (size,), minval=-0.5, maxval=0.5),
    )
    slab = special.erf(5 / np.sqrt(2)) ** size

    def is_narrow(x: Any) -> Any:
        return jnp.sum(x**2) < 0.03**2 * size

    return Narrow(
        posterior, posterior.sample_prior, {}, is_narrow, 100 / (100 + slab), np.log(100 + slab)
    )


def narrow_well(others: int = 15) -> Narrow:
    """A double well in x[0]. The deeper well is four times narrower in the other coordinates."""

    def parts(u: Any, xp: Any) -> tuple[Any, Any]:
        side = (1 + xp.tanh(4 * u)) / 2
        return 12 * (u**2 - 1) ** 2 - others * np.log(4) * side + 0.3 * u, 1 + 15 * side

    def potential(x: Any) -> Any:
        floor, stiffness = parts(x[0], jnp)
        return floor + 0.5 * stiffness * jnp.sum(x[1:] ** 2)

    def marginal(u: float) -> float:
        floor, stiffness = parts(u, np)
        return np.exp(-floor) * stiffness ** (-others / 2)

    left, right = (integrate.quad(marginal, *ends)[0] for ends in ((-3, 0), (0, 3)))
    start = jnp.zeros(others + 1).at[0].set(-1.0)
    return Narrow(potential, start, {"beta_min": 0.04}, lambda x: x[0] > 0, right / (left + right))


def problems() -> dict[str, Narrow]:
    return {
        "Two widths, D = 10": two_widths(10),
        "Two widths, D = 20, a start in each": two_widths(20, has_both_starts=True),
        "Skilling's spike, D = 20": spike(),
        "A narrow, deep well, D = 16": narrow_well(),
    }
