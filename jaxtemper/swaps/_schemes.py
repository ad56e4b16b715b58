"""Moves of the permutation at frozen positions. Each leaves ϱ(σ | X) invariant."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import Bound, Looping, Stream, materialize, part, row_indices, static, take
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Load, Rungs
from jaxtemper.swaps import _jumps, _pairs


class Swaps:
    def _order(self, stream: Stream, load: Load, rungs: Rungs, time: Any) -> tuple[Array, Info]:
        """Return for each rung the rung that its next replica comes from."""
        raise NotImplementedError

    def _reach(self, size: int) -> int | None:
        """The most rungs that a replica moves in a step, if that is bounded."""
        return None


def in_place(load: Load) -> Array:
    """The order that moves no replica."""
    return row_indices(jax.tree.leaves(load)[0])


@part
class Gibbs(Swaps, Looping):
    _name = "gibbs"
    _unroll = 8
    num_rounds: int = static(3)
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        return self.num_rounds + _far_rounds(size)

    def _reach(self, size: int) -> int | None:
        return None if _far_rounds(size) else self.num_rounds

    def _order(self, stream: Stream, load: Load, rungs: Rungs, time: float) -> tuple[Array, Info]:
        size, near, far = len(rungs.betas), self.num_rounds, _far_rounds(len(rungs.betas))
        table = np.concatenate([_pairs.neighbour_table(size), _pairs.distant_table(size, 4)])

        def swap(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            row = (stream.step * (near % 2) + number) & 1
            if far:
                turn = (stream.step * far + number - near) % (len(table) - 2)
                row = jnp.where(number < near, row, 2 + turn)
            partner = materialize(lax.dynamic_index_in_dim(table, row, keepdims=False))
            return _pairs.swap_round(stream, number, partner, rungs, *carry)

        # A loop, so that a CPU compiles one round and not each.
        unroll = 1 if self._bound is None else self._bound.unroll
        return lax.fori_loop(0, near + far, swap, (load, in_place(load)), unroll=unroll)[1], Info()


def _far_rounds(size: int) -> int:
    return (size > 12) + (size > 32)


@part
class EvenOdd(Swaps):
    _name = "even_odd"
    every: ArrayLike = 1

    def _reach(self, size: int) -> int:
        return 1

    def _order(self, stream: Stream, load: Load, rungs: Rungs, time: float) -> tuple[Array, Info]:
        turn, rest = jnp.divmod(stream.step, self.every)
        partner = _pairs.neighbours(len(rungs.betas), turn)
        chance, rung = (rest == 0).astype(rungs.betas.dtype), in_place(load)
        return _pairs.swap_round(stream, 0, partner, rungs, load, rung, chance=chance)[1], Info()


@part
class JumpProcess(Swaps, Looping):
    _name = "jump_process"
    swap_rate: Any
    rates: str = static("sqrt")
    pairs: str = static("neighbours")
    max_events: int | None = static(None)
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        return _jumps.event_rounds(self.max_events, float(self.swap_rate) * time, size, margin)

    def _order(
        self, stream: Stream, load: Load, rungs: Rungs, time: ArrayLike
    ) -> tuple[Array, Info]:
        def advance(order: Array, _: Array, pair: Array, fires: Array) -> Array:
            return take(order, _jumps.swap_order(order, self.pairs, pair, fires))

        return _jumps.gillespie(
            stream,
            in_place(load),
            lambda order: _jumps.swap_log_rates(take(load, order), rungs, self.rates, self.pairs),
            advance,
            self.swap_rate * time,
            self.max_events,
            self._bound,
        )


def gibbs(num_rounds: int = 3) -> Swaps:
    """Relax the permutation toward its conditional distribution in every step (ν = ∞).

    Each round is a Metropolised Gibbs update of disjoint pairs of neighbours, and needs only the
    energies. The rounds alternate their pairs across steps too, so a replica keeps its direction.
    Three rounds give about as many round trips as any larger number does. A long ladder
    also gets rounds at long strides, in case it is crowded. The move is exact on any ladder.
    """
    return Gibbs(checks.count("num_rounds", num_rounds))


def even_odd(every: int = 1) -> Swaps:
    """Classic non-reversible replica exchange (Syed et al. 2022).

    Once in `every` steps, the even or the odd pairs of neighbours, in turn, are offered a swap.
    """
    return EvenOdd(every if checks.is_traced(every) else checks.count("every", every))


def jump_process(
    swap_rate: ArrayLike,
    *,
    rates: str = "sqrt",
    pairs: str = "neighbours",
    max_events: int | None = None,
) -> Swaps:
    """The paper's time splitting: after each move, run the jump process for as long as it took.

    Args:
        swap_rate: ν, per unit of time with an integrator, and per step with any other kernel.
        rates: `"sqrt"` (the paper's), `"metropolis"` or `"barker"`.
        pairs: `"neighbours"`, or `"all"` transpositions.
        max_events: The most jumps in a step. Reaching it is reported.
    """
    max_events = _jumps.check_settings(rates, pairs, max_events)
    return JumpProcess(checks.positive("swap_rate", swap_rate), rates, pairs, max_events)
