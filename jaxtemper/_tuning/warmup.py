"""Warm-up: windows of growing length, until the averages stop drifting.

Methods built on an integrator move hot replicas slowly, and some hold no permutation. So their
ladder, and the weights of simulated tempering, come from a pilot stage of the default method.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxtemper._faults import SamplingError
from jaxtemper._methods.infinite_swap import InfiniteSwap
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._methods.simulated_tempering import SimulatedTempering
from jaxtemper._result.batches import Batches
from jaxtemper._result.pool import free_energies
from jaxtemper._tuning import bands
from jaxtemper._tuning.adaptation import Launch, Settings, Window, in_order
from jaxtemper._tuning.block import Block, Chains
from jaxtemper.integrators._langevin import Integrator

MOST_STEPS = 10_000  # In each stage, when the user sets no length.
_PILOT_CHAINS = 64  # A multiple of the error bars' groups, so that copies of a chain share one.


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the user asked of warm-up."""

    method: Any
    num_chains: int
    num_steps: int | None
    moves_rungs: bool
    chooses_size: bool
    mark: str

    @property
    def has_pilot(self) -> bool:
        learns = isinstance(self.method, SimulatedTempering) and self.method.log_weights is None
        is_unadjusted = isinstance(self.method._kernel, Integrator)
        return is_unadjusted and (self.moves_rungs or learns) and self.num_steps not in (0, 1)

    @property
    def pilot_chains(self) -> int:
        return int(np.clip(self.num_chains, 16, _PILOT_CHAINS))

    @property
    def gap(self) -> float:
        """The thermodynamic length between neighbours. A wider one lets the band be narrow."""
        return 1.45 if isinstance(self.method, InfiniteSwap) else 1.2


@dataclasses.dataclass
class Stage:
    """Where warm-up stands between two windows. With the chains, it is all that a resume needs."""

    is_pilot: bool
    began: int = 0
    window: int = 0
    resizes: int = 0
    calm_windows: int = 0
    settled_windows: int = 0
    round_trips: float = 0.0
    is_closing: bool = False
    is_done: bool = False
    is_capped: bool = False
    band: int = bands.FIRST
    log_weights: Any = None
    settings: Settings = dataclasses.field(default_factory=Settings)
    history: Batches = dataclasses.field(default_factory=Batches.empty)


class WarmUp:
    def __init__(self, plan: Plan, launch: Launch) -> None:
        self.plan, self._launch = plan, launch
        self.stage = Stage(plan.has_pilot, is_done=plan.num_steps == 0)
        self.chains: Chains

    def start(self, betas: np.ndarray, position: Any, dimension: int, dtype: Any) -> None:
        """Launch the chains from `position`, which ends in `(replica, chain)`."""
        self.stage.settings = Settings.first(self._base_method(), len(betas), dimension)
        if self.plan.num_steps is not None and self.plan.num_steps < 20:
            self.stage.band = bands.SAFEST
        shape = jax.tree.leaves(position)[0].shape[-2:]
        self.resume(betas, position, in_order(*shape), 0, dtype)

    def resume(
        self, betas: np.ndarray, position: Any, rung: np.ndarray, step: int, dtype: Any
    ) -> None:
        """Launch the chains with the method that `stage` describes."""
        stage = self.stage
        method = stage.settings.applied(self._base_method(), dtype)
        if isinstance(method, SimulatedTempering) and method.log_weights is None:
            learned = np.zeros(len(betas)) if stage.log_weights is None else stage.log_weights
            method = dataclasses.replace(method, log_weights=learned)
        if isinstance(method, InfiniteSwap):
            method = bands.with_weights(method, stage.band, len(betas))
        self.chains = self._launch(method, betas, position, rung, step)

    def _base_method(self) -> Any:
        return replica_exchange() if self.stage.is_pilot else self.plan.method

    def run_window(self) -> None:
        stage, plan = self.stage, self.plan
        lengths, is_last = self._blocks()
        window = Window(self.chains, stage.settings, stage.window, is_last)
        faults = errors = 0.0
        for index, length in enumerate(lengths):
            block = self._advance(length)
            is_late = 3 * (index + 1) > len(lengths)
            window.absorb(block, is_late)
            faults += (block.totals["is_divergent"] + block.totals["is_invalid"]).mean() / sum(
                lengths
            )
            errors = block.totals["weights_error"].mean() / length / 2 + errors / 2
        stage.window += 1
        if isinstance(self.chains.method._kernel, Integrator) and stage.window > 3:
            refuse_if_unstable(faults, self.chains.method)
        is_calm = True
        if not is_last:
            is_calm = window.retune_kernel(plan.mark) < 0.7 or stage.window > 12
            if (
                plan.moves_rungs
                and (stage.is_pilot or not plan.has_pilot)
                and len(self.chains.betas) > 2
            ):
                gap = plan.gap if plan.chooses_size else None
                unevenness = window.respace(gap, stage.resizes, self._launch)
                stage.resizes += window.chains is not self.chains
                is_calm &= unevenness < 0.3 or (stage.window > 12 and unevenness < np.inf)
                self.chains = window.chains
        if stage.window > 6 or is_last:
            is_calm &= self._widen_band(errors)
        stage.calm_windows = stage.calm_windows + 1 if is_calm else 0
        if is_last:
            self._finish_stage(window)
        elif self._limit() is None or stage.is_pilot:
            # A drift just below notice still leaves a bias, so it must stay unseen for longer.
            stage.settled_windows = stage.settled_windows + 1 if self._has_settled() else 0
            stage.is_closing = stage.settled_windows >= 2 + (stage.window > 14)

    def _advance(self, length: int) -> Block:
        stage, draws = self.stage, math.gcd(length, self.chains.capacity)
        block = self.chains.advance(draws, length // draws)
        if block.num_steps < length:
            raise KeyboardInterrupt
        # A batch's weight is its time, however many draws were looked at.
        thin = length // draws
        probes = Batches(block.probes.size * thin, block.probes.mean, block.probes.squares * thin)
        history, most = stage.history, 16 if self.chains.num_chains >= 16 else 48
        is_short = len(history) > 0 and history.size[-1] * most < history.size.sum()
        history = history.extended(probes, into_last=is_short)
        # The first third of the stage is never looked at again.
        recent = 2 / 3 * (self.chains.step - stage.began)
        stage.history = history.later(min(1, recent / history.size.sum()))
        stage.round_trips += float(block.totals["round_trips"].sum())
        return block

    def _limit(self) -> int | None:
        """The step at which this stage must end, if the user set one."""
        steps = self.plan.num_steps
        return steps // 2 if steps is not None and self.stage.is_pilot else steps

    def _blocks(self) -> tuple[list[int], bool]:
        """The lengths of the next window's blocks, and whether it is the stage's last."""
        stage, limit = self.stage, self._limit()
        count = (12 if stage.window < 2 else 8) * math.ceil(4 / self.chains.num_chains**0.5)
        length = 2 ** min(stage.window // 2, 5)
        if stage.is_closing:
            length = 8 if stage.is_pilot else 4
        left = (stage.began + MOST_STEPS if limit is None else limit) - self.chains.step
        if left >= 1.4 * count * length:
            return [length] * count, stage.is_closing
        stage.is_capped = limit is None and not stage.is_closing
        count = min(count, left)
        return [(left + i) // count for i in range(count)], True

    def _has_settled(self) -> bool:
        stage, chains = self.stage, self.chains
        if stage.window < 6 or stage.calm_windows < 1:
            return False
        is_still = stage.history.drift((0.25, 0.5)) < 2
        if self.plan.has_pilot and not stage.is_pilot:
            return is_still  # The pilot has already weighed the modes.
        # Replicas must have had the chance to carry the hot rung's modes down the ladder.
        has_mixed = len(chains.betas) == 1 or stage.round_trips >= 2 * chains.num_chains
        is_hopeless = chains.step > 2000 and stage.round_trips == 0
        return is_still and (has_mixed or is_hopeless) and stage.history.r_hat() < 1.25

    def _widen_band(self, error: float) -> bool:
        """Turn to more accurate weights if need be; return whether the old ones would do."""
        stage, chains = self.stage, self.chains
        if stage.is_pilot or not bands.is_automatic(self.plan.method):
            return True
        old, stage.band = stage.band, bands.widened(stage.band, error)
        if stage.band != old:
            state = chains.state()
            self.resume(
                chains.betas, state.position, state.rung, chains.step, chains.model.layout.dtype
            )
        return stage.band == old

    def _finish_stage(self, window: Window) -> None:
        chains, plan = self.chains, self.plan
        if not self.stage.is_pilot:
            self.stage.is_done, self.stage.history = True, Batches.empty()
            return
        self.stage = Stage(is_pilot=False, began=chains.step, is_capped=self.stage.is_capped)
        size, chain = len(chains.betas), np.arange(plan.num_chains)
        rung = in_order(size, plan.num_chains)
        if plan.method._is_single:
            rung = chain[None] % size
            energy = np.sort(window.energy.ravel().astype(np.float64))
            free = free_energies(chains.betas, energy - energy[0], np.ones(len(energy)))
            self.stage.log_weights = free + (chains.betas - chains.betas[0]) * energy[0]
        position = chains.state().position[:, rung, chain % chains.num_chains]
        self.resume(chains.betas, position, rung, chains.step, chains.model.layout.dtype)


def refuse_if_unstable(share: float, method: Any) -> None:
    """Stop a run in which `share` of an integrator's steps fail."""
    if share > 0.05:
        raise SamplingError(
            f"{share:.0%} of the steps blew up or met a NaN energy or gradient: "
            f"step_size={float(method._kernel.step_size):.4g} is too large for this potential, or "
            "for this start. Lower step_size, or use the default method, which tunes its own."
        )
