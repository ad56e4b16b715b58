"""Direct simulation of the stochastic switching process."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtemper._backend import Bound, Looping, Purpose, PyTree, Stream, part, repeated_while, static
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Path, State, force, merge, permute, select
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.replica_exchange import renew_hottest
from jaxtemper.integrators._langevin import EulerMaruyama, undo_faults
from jaxtemper.kernels._kernel import Kernel
from jaxtemper.swaps import _jumps


@part
class SwitchingProcess(Method, Looping):
    _name = "switching_process"
    step_size: ArrayLike
    swap_rate: Any
    rates: str = static("sqrt")
    pairs: str = static("neighbours")
    max_events: int | None = static(None)
    _bound: Bound | None = static(None)

    def _rounds(self, size: int, time: float, margin: int) -> int:
        return _jumps.event_rounds(self.max_events, float(self.swap_rate) * time, size, margin)

    @property
    def _kernel(self) -> Kernel:
        return EulerMaruyama(self.step_size)

    def _step(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        if len(betas) == 1:
            return self._kernel._move(stream, path, state, betas)
        path, rungs = path.in_order(), path.rungs(betas)
        rate, step = (jnp.asarray(x, betas.dtype) for x in (self.swap_rate, self.step_size))
        hotter = jnp.asarray(_jumps.transpositions(len(betas), self.pairs)[1])
        # The noise of every piece needs counters of its own.
        pieces = max(1, 2**28 // state.position[..., 0].size - 1)
        cap = jnp.minimum(_jumps.event_cap(self.max_events, rate * step, len(hotter)), pieces)

        def piece(loop: PyTree) -> PyTree:
            """Integrate until the integrated rate crosses its threshold, or the step ends."""
            number, state, left, jumps, capped, faults = loop
            # The rates are those at the start of the piece, as the force is. The thresholds are
            # exponential, so one that a step's end cuts short can be drawn anew.
            log_rates = _jumps.swap_log_rates(rungs.load(state), rungs, self.rates, self.pairs)
            wait, pair = _jumps.next_event(stream, number, log_rates)
            due = wait / rate < left
            fires = due & (number < cap)
            time = jnp.where(fires, wait / rate, left)
            noise = stream.normal(Purpose.NOISE, state.position, number)
            shift = time / betas[0] * force(state, betas) + jnp.sqrt(2 * time / betas[0]) * noise
            new = path.evaluate(state, state.position + shift)
            new, found = undo_faults(new, state, betas, betas == 0)
            state = select(left > 0, new, state)
            # The move may have left the hottest replica with no likelihood.
            allowed = (state.energy[-1] < jnp.inf) | (hotter[pair] < len(betas) - 1)
            order = _jumps.swap_order(state.energy, self.pairs, pair, fires & allowed)
            state = path.renewed(permute(state, order))
            capped = capped | (due & ~fires)
            return number + 1, state, left - time, jumps + fires, capped, merge(faults, found)

        zero = jnp.zeros_like(state.energy)
        none = Info(is_divergent=zero > 0, is_invalid=zero > 0, hit_wall=zero > 0)
        start = (jnp.int32(0), state, zero[0] + step, zero[0].astype(jnp.int32), zero[0] > 0, none)
        end = repeated_while(lambda loop: jnp.any(loop[2] > 0), piece, start, self._bound)
        _, state, left, jumps, capped, info = end
        counts = jnp.broadcast_to(jumps, zero.shape)
        info = info._replace(num_jumps=jumps, is_capped=capped | (left > 0), num_evaluations=counts)
        return renew_hottest(stream, path, state, betas, info)


def switching_process(
    step_size: ArrayLike | Sequence[float],
    swap_rate: ArrayLike,
    *,
    rates: str = "sqrt",
    pairs: str = "neighbours",
    max_events: int | None = None,
) -> Method:
    """The paper's direct simulation: Euler-Maruyama steps, cut wherever a jump falls.

    Every jump costs a force evaluation, so the cost grows with ν. The bias is O(`step_size`).

    Args:
        step_size: Δt.
        swap_rate: ν.
        rates: `"sqrt"` (the paper's), `"metropolis"` or `"barker"`.
        pairs: `"neighbours"`, or `"all"` transpositions.
        max_events: The most jumps in a step. Reaching it is reported.
    """
    max_events = _jumps.check_settings(rates, pairs, max_events)
    step_size = checks.positive("step_size", step_size)
    swap_rate = checks.positive("swap_rate", swap_rate)
    return SwitchingProcess(step_size, swap_rate, rates, pairs, max_events)
