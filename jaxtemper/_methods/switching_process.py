"""Direct simulation of the stochastic switching process."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtemper import _checks, _jumps
from jaxtemper._methods.method import Method
from jaxtemper._methods.replica_exchange import renew_hottest
from jaxtemper._parts import part, static
from jaxtemper._random import Stream, Use
from jaxtemper._state import Info, State, merge, permute, select
from jaxtemper._targets import Model, force
from jaxtemper.integrators._langevin import EulerMaruyama, guard
from jaxtemper.kernels._kernel import Kernel


@part
class SwitchingProcess(Method):
    _name = "switching_process"
    step_size: Any
    swap_rate: Any
    rates: str = static("sqrt")
    pairs: str = static("neighbours")
    max_events: int | None = static(None)

    @property
    def _kernel(self) -> Kernel:
        return EulerMaruyama(self.step_size)

    def _step(self, stream: Stream, model: Model, state: State, betas: Array) -> tuple[State, Info]:
        if len(betas) == 1:
            return self._kernel._move(stream, model, state, betas)
        rate, step = (jnp.asarray(x, betas.dtype) for x in (self.swap_rate, self.step_size))
        num_pairs = len(_jumps.transpositions(len(betas), self.pairs)[0])
        # The noise of every piece needs counters of its own.
        pieces = max(1, 2**28 // state.position[..., 0].size - 1)
        cap = jnp.minimum(_jumps.event_cap(self.max_events, rate * step, num_pairs), pieces)

        def piece(loop: Any) -> Any:
            """Integrate until the integrated rate crosses its threshold, or the step ends."""
            number, state, left, jumps, _, faults = loop
            # The rates are those at the start of the piece, as the force is. The thresholds are
            # exponential, so one that a step's end cuts short can be drawn anew.
            log_rates = _jumps.swap_log_rates(state.energy, betas, self.rates, self.pairs)
            wait, pair = _jumps.next_event(stream, number, log_rates)
            due = wait / rate < left
            fires = due & (number < cap)
            time = jnp.where(fires, wait / rate, left)
            noise = stream.normal(Use.NOISE, state.position, number)
            shift = time / betas[0] * force(state, betas) + jnp.sqrt(2 * time / betas[0]) * noise
            new = model.evaluate(state, state.position + shift)
            new, found = guard(new, state, betas, betas == 0)
            state = select(left > 0, new, state)
            # The move may have left the hottest replica with no likelihood.
            allowed = (state.energy[-1] < jnp.inf) | (
                jnp.asarray(_jumps.transpositions(len(betas), self.pairs)[1])[pair] < len(betas) - 1
            )
            state = permute(
                state, _jumps.swap_order(state.energy, self.pairs, pair, fires & allowed)
            )
            return number + 1, state, left - time, jumps + fires, due & ~fires, merge(faults, found)

        zero = jnp.zeros_like(state.energy)
        none = Info(is_divergent=zero > 0, is_invalid=zero > 0, hit_wall=zero > 0)
        start = (jnp.int32(0), state, zero[0] + step, zero[0].astype(jnp.int32), zero[0] > 0, none)
        _, state, _, jumps, capped, info = lax.while_loop(
            lambda loop: jnp.any(loop[2] > 0), piece, start
        )
        info = info._replace(num_jumps=jumps, is_capped=capped)
        return renew_hottest(stream, model, state, betas, info)


def switching_process(
    step_size: Any,
    swap_rate: Any,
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
    step_size = _checks.positive("step_size", step_size)
    swap_rate = _checks.positive("swap_rate", swap_rate)
    return SwitchingProcess(step_size, swap_rate, rates, pairs, max_events)
