"""The record that every test system fills in."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxtemper._errors import checks

# A float for one β, and an array of the same shape for several.
KnownAnswer = Callable[[ArrayLike], Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class System:
    """A potential to sample as exp(-βV), with the answers to check a run against.

    The four known answers take one positive β or an array of them, and are computed on demand in
    NumPy float64. They are `None` where no exact value is known.

    Attributes:
        name: The constructor's name.
        potential: V(x) of one configuration. Its numeric parameters are keyword leaves of the
            `Partial`, so new values compile nothing.
        initial_position: A deliberately bad start, or a function from a key to one.
        beta_max: The inverse temperature of interest.
        beta_min: An inverse temperature at which the barriers are crossed easily.
        observable: A scalar function of one configuration.
        observable_name: A label for its expectation.
        source: Where the known answers come from.
        exact: β -> the expectation of `observable`.
        mean_energy: β -> the expectation of V.
        heat_capacity: β -> β² Var(V).
        log_partition: β -> log ∫ exp(-βV) dx, a sum for a discrete system.
        lowest_energy: The global minimum of V.
        propose: For a discrete system, `propose(key, x) -> (y, log q(x|y) - log q(y|x))`.
        sweep: `sweep(key, x, beta) -> y`, a move that leaves exp(-βV) invariant.
    """

    name: str
    potential: jax.tree_util.Partial
    initial_position: jax.Array | Callable[[jax.Array], jax.Array]
    beta_max: float
    beta_min: float
    observable: Callable[[jax.Array], jax.Array]
    observable_name: str
    source: str
    exact: KnownAnswer | None = None
    mean_energy: KnownAnswer | None = None
    heat_capacity: KnownAnswer | None = None
    log_partition: KnownAnswer | None = None
    lowest_energy: float | None = None
    propose: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]] | None = None
    sweep: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None

    def __repr__(self) -> str:
        return (
            f"System({self.name}, beta from {self.beta_max:.4g} to {self.beta_min:.4g}, "
            f"observable {self.observable_name!r})"
        )


class Answers(NamedTuple):
    """The known answers at one β, named as the fields of `System`."""

    exact: float
    mean_energy: float
    heat_capacity: float
    log_partition: float


def known_answers(solve: Callable[[float], Answers]) -> dict[str, Any]:
    """Split `solve` into the four functions of a `System`, which share one cache."""
    cached = functools.lru_cache(maxsize=1024)(solve)

    def answer(field: str, beta: ArrayLike) -> np.ndarray | float:
        betas = np.asarray(beta, dtype=np.float64)
        if not np.all(np.isfinite(betas) & (betas > 0)):
            raise ValueError(
                f"The known answers need a positive, finite beta, but got {beta!r}. "
                "Pass an inverse temperature above zero."
            )
        values = [float(getattr(cached(float(b)), field)) for b in betas.ravel()]
        return values[0] if betas.ndim == 0 else np.reshape(values, betas.shape)

    return {field: functools.partial(answer, field) for field in Answers._fields}


def floats(x: jax.Array) -> jax.Array:
    """A configuration in a floating-point type that JAX has enabled, for parameters to follow."""
    return jnp.asarray(x, jnp.result_type(x, float))


def known_number(name: str, value: float, *, signed: bool = False) -> float:
    """A parameter from which the answers are computed, so that it may not be traced."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(
            f"{name} is {value!r}. Pass one finite number. To trace a parameter, set it as a "
            "keyword of the system's potential."
        )
    return number if signed else checks.positive(name, number)
