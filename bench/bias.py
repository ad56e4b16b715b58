"""The tuned step's bias in the mean energy, in error bars. Nothing is timed."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxtemper as jt
from bench.alarms import rotors
from bench.figures import Table

LINE, TURN = np.linspace(-24, 24, 96_001), np.linspace(-np.pi, np.pi, 20_000, endpoint=False)


def separable(*terms: tuple[Any, int, np.ndarray, float]) -> tuple[Any, Any, Callable[..., float]]:
    """Potential, start and mean energy, of terms `(function, copies, grid, start)`."""

    def potential(x: list[Any]) -> Any:
        return sum(jnp.sum(term[0](part)) for term, part in zip(terms, x, strict=True))

    def energy(beta: float) -> float:
        each = [(count, np.asarray(fn(grid), float)) for fn, count, grid, _ in terms]
        return sum(count * special.softmax(-beta * values) @ values for count, values in each)

    return potential, [np.full(count, start) for _, count, _, start in terms], energy


def ring_energy(beta: float, size: int = 12) -> float:
    """From the transfer matrix, Z = Σ_n I_n(β)^size."""
    order = np.arange(-30, 31)
    terms = special.iv(order, beta)
    return -size * np.sum(terms ** (size - 1) * special.ivp(order, beta)) / np.sum(terms**size)


_TORSION = (lambda x: 9 * jnp.cos(3 * x) + 2.5 * jnp.cos(x), 1, TURN, 3.1)
_BOND = (lambda x: 1.2e5 * x**2 + 4e6 * x**4, 1, LINE / 240, 0.0)
_MORSE = (lambda x: 6 * (1 - jnp.exp(-x)) ** 2 + 0.3 * x**2, 6, LINE, 0.0)
_WELLS = (lambda x: x**4 - 6 * x**2 - 0.5 * x, 16, LINE, 1.0), (lambda x: x**2 / 2, 16, LINE, 1.0)
# The coldest and the hottest β, and the problem.
PROBLEMS = {
    "A torsion and a stiff bond": (0.4, 0.08, separable(_TORSION, _BOND)),
    "A ring of 12 rotors": (4.0, 0.4, (rotors, np.zeros(12), ring_energy)),
    "Four quartic wells": (1.0, 0.1, separable((lambda x: x**4, 4, LINE, 0.0))),
    "Six Morse wells": (2.0, 0.3, separable(_MORSE)),
    "Double well": (1.0, 0.05, separable((lambda x: 10 * (x**2 - 1) ** 2 + x / 2, 1, LINE, 1.0))),
    "Many-well": (1.0, 0.1, separable(*_WELLS)),
}


def bias(num_keys: int = 20) -> dict[str, Table]:
    warnings.simplefilter("ignore", jt.TemperingWarning)  # They are counted.
    method, rows = jt.infinite_swap(), []
    for name, (cold, hot, (potential, start, energy)) in PROBLEMS.items():
        betas, errors, warned = np.geomspace(cold, hot, 3), [], 0
        for key in range(num_keys):
            result = jt.sample(key, potential, start, beta_max=cold, beta_min=hot, method=method)
            found = result.expectation("energy", betas)
            errors.append((found.value - [energy(beta) for beta in betas]) / found.stderr)
            warned += not result.diagnostics.is_trustworthy
        means = [f"{mean:+.1f}" for mean in np.mean(errors, axis=0)]
        sizes = np.abs(errors)
        rows.append([name, *means, f"{sizes.max():.1f}", f"{np.mean(sizes < 1.96):.0%}", warned])
    head = ("Problem", "Coldest", "Middle", "Hottest", "Worst run", "Covered", "Warned")
    return {"bias": Table(head, rows)}
