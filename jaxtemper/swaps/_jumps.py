"""Jump processes at frozen positions: the rates, and Gillespie's algorithm."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtemper._backend import Bound, Purpose, PyTree, Stream, indices, repeated_while, row_indices
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Load, Rungs

_Carry = TypeVar("_Carry")

# log h as a function of the log ratio of probabilities, after to before. Each has
# log h(r) - log h(-r) = r, which is detailed balance.
LOG_RATES: dict[str, Callable[..., PyTree]] = {
    "sqrt": lambda ratio, xp=jnp: ratio / 2,
    "metropolis": lambda ratio, xp=jnp: xp.minimum(ratio, 0),
    "barker": lambda ratio, xp=jnp: -xp.logaddexp(-ratio, 0),
}
PAIRS = ("neighbours", "all")


def check_settings(rates: str, pairs: str, max_events: int | None) -> int | None:
    checks.choice("rates", rates, LOG_RATES)
    checks.choice("pairs", pairs, PAIRS)
    return None if max_events is None else checks.count("max_events", max_events)


def transpositions(size: int, pairs: str) -> tuple[np.ndarray, np.ndarray]:
    """The colder and the hotter rung of each pair that may swap."""
    if pairs == "all":
        colder, hotter = np.triu_indices(size, 1)
        return colder.astype(np.int32), hotter.astype(np.int32)
    return np.arange(size - 1, dtype=np.int32), np.arange(1, size, dtype=np.int32)


def swap_log_rates(load: Load, rungs: Rungs, rates: str, pairs: str) -> Array:
    """log h for each pair, `(pair, chain)`."""
    return LOG_RATES[rates](rungs.swap_log_ratios(load, *transpositions(len(rungs.betas), pairs)))


def swap_order(like: Array, pairs: str, pair: Array, fires: Array) -> Array:
    """The permutation `(rung, chain)` that swaps each chain's `pair` where it `fires`."""
    colder, hotter = (jnp.asarray(rungs)[pair] for rungs in transpositions(len(like), pairs))
    rung = row_indices(like)
    swapped = jnp.where(rung == colder, hotter, jnp.where(rung == hotter, colder, rung))
    return jnp.where(fires, swapped, rung)


def pick(weights: Array, uniform: Array) -> Array:
    """Draw an index along the first axis, in proportion to `weights`."""
    running = jnp.cumsum(weights, axis=0)
    return jnp.argmax((running >= uniform * running[-1]) & (weights > 0), axis=0).astype(jnp.int32)


def next_event(stream: Stream, number: Array, log_rates: Array) -> tuple[Array, Array]:
    """The waiting time of event `number` at unit ν, and which jump it is."""
    first, second = stream.uniform(Purpose.JUMP, 2 * number + indices(2), log_rates.dtype)
    top = jnp.max(log_rates, axis=0)
    weights = jnp.exp(log_rates - top)
    return -jnp.log(first) * jnp.exp(-top) / jnp.sum(weights, axis=0), pick(weights, second)


def event_cap(
    max_events: int | None, window: ArrayLike, num_pairs: int, xp: ModuleType = jnp
) -> Array | int:
    """At equilibrium each pair jumps at a mean rate of at most ν, so the default is far off."""
    return xp.minimum(1000 + 20.0 * window * num_pairs, 1e8) if max_events is None else max_events


def event_rounds(max_events: int | None, window: float, size: int, margin: int) -> int:
    """Rounds of Gillespie's loop that few chains will need more of, on so many rungs.

    They are one of a few values, since each is compiled, and no more than any cap could use.
    """
    mean = window * (size - 1)
    likely = margin * (mean + 6 * math.sqrt(mean) + 4)
    cap = event_cap(max_events, window, size * size, np)
    return math.ceil(min(2 ** (math.ceil(2 * math.log2(likely)) / 2), cap + 1))


def gillespie(
    stream: Stream,
    carry: _Carry,
    log_rates: Callable[[_Carry], Array],
    advance: Callable[[_Carry, Array, Array, Array], _Carry],
    window: ArrayLike,
    max_events: int | None,
    bound: Bound | None,
) -> tuple[_Carry, Info]:
    """Run a jump process for the time `window`, in units of 1/ν.

    `advance(carry, held, jump, fires)` spends the time `held` in the present state, and then
    makes `jump` where it `fires`. The jump that falls past the window never happens. A chain that
    the `bound` stops is reported as capped.
    """
    first = log_rates(carry)
    cap = event_cap(max_events, window, len(first))

    def event(loop: PyTree) -> PyTree:
        number, carry, left, jumps, capped = loop
        wait, jump = next_event(stream, number, log_rates(carry))
        due = wait < left
        fires = due & (number < cap)
        held = jnp.where(fires, wait, left)
        carry = advance(carry, held, jump, fires)
        return number + 1, carry, left - held, jumps + fires, capped | (due & ~fires)

    zero = jnp.zeros_like(first[0])
    left = (zero + window).astype(zero.dtype)
    start = (jnp.int32(0), carry, left, zero.astype(jnp.int32), zero > 0)
    _, carry, left, jumps, capped = repeated_while(lambda x: jnp.any(x[2] > 0), event, start, bound)
    return carry, Info(num_jumps=jumps, is_capped=capped | (left > 0))
