"""Windows of growing length, which drive the adapters until the averages stop drifting."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Chains, RunInputs, RunPlan, Steps
from jaxtemper._errors.faults import SamplingError
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._result.batches import Batches
from jaxtemper._targets import State
from jaxtemper._warmup.blocks import OutOfTime, run_blocks
from jaxtemper._warmup.dynamics import Dynamics
from jaxtemper._warmup.gait import first_gait
from jaxtemper._warmup.ladder import Ladder
from jaxtemper._warmup.metric import Metric, draws_wanted, fits_of
from jaxtemper._warmup.modes import Modes, is_weighed
from jaxtemper._warmup.pilot import (
    copied,
    first_shape,
    handed_over,
    has_pilot,
    have_parted,
    holds_rungs,
    tunes_integrator,
)
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.step import Step
from jaxtemper._warmup.trajectory import Trajectory
from jaxtemper._warmup.weights import Band, LogWeights
from jaxtemper._warmup.window import Adapter, Guess, Seen, Window, in_order
from jaxtemper.integrators._langevin import Integrator

# Each sees the earlier ones' work.
ADAPTERS = (Step, Metric, Trajectory, Modes, Ladder, Dynamics, Band, LogWeights)
MOST_STEPS = 10_000  # In each stage, when the user sets no length.
_LONGEST_BLOCK = 32  # Blocks double every two windows, but the step size must still follow.
_FEWEST_WINDOWS = 6  # The ladder's size is not judged before.
_SHORT_PILOT = 7  # In windows. They place the rungs, if the method can lower R-hat by itself.
_LONG_RUN = 14  # In windows. A drift just below notice still biases, so it needs one more look.
_MOST_DRIFT, _MOST_R_HAT = 2, 1.25  # A drift is cheap to wait out; R-hat falls later by itself.
_ROUND_TRIPS = 2  # For each chain, so that the hot rung's modes have come down the ladder.
_STEPS_PER_RUNG = 7
_HOPELESS_STEPS = 2000  # With no round trip by then, waiting is no cure, and the run will warn.
_FOLLOWED_EVERY = 2  # In windows: the fits of the metrics on a ladder that moves.
_FORGIVEN_WINDOWS = 3  # An integrator may blow up while it leaves a bad start.
_MOST_FAULTS = 0.05  # Past this share of undone steps, no average is worth having.


class WarmUp:
    def __init__(
        self, inputs: RunInputs, plan: RunPlan, terrain: Terrain, should_stop: Callable[[int], bool]
    ) -> None:
        self._inputs, self._plan, self._should_stop = inputs, plan, should_stop
        self._terrain = terrain
        self.stage = Stage(has_pilot(plan), is_done=plan.num_warmup == 0, num_evaluations=0)
        self.chains: Chains

    def start(self, guess: Guess, state: State) -> None:
        """Launch the chains from `state`, which holds the guess's positions."""
        self.stage.is_scouted, self.stage.is_one_well = guess.fits is not None, guess.is_one_well
        self.stage.is_vouched_for = guess.is_vouched_for
        for adapter in ADAPTERS:
            adapter.init(self._plan, self.stage, self._untuned._kernel._lead, guess)
        self.launch(guess.betas, state._replace(rung=in_order(*state.energy.shape)), 0)

    def launch(self, betas: np.ndarray, state: State, step: int) -> None:
        """Launch the chains with the method that `stage` describes."""
        method = self._tuned(len(betas))
        self.chains = Chains(
            self._inputs, method, betas, state, step, self._should_stop, *self._shapes
        )

    def trial(self) -> Chains:
        """A copy of the first few chains, which runs the same program."""
        chains = self.chains
        state = chains.state(None if self._inputs.batch else 8 * jax.process_count())
        return Chains(
            self._inputs, chains.method, chains.betas, state, 0, lambda _: False, *self._shapes
        )

    @property
    def _shapes(self) -> tuple[int, bool]:
        """The chains that the program has room for, and whether it reports the ladder's ends."""
        room = first_shape(self._plan, 1)[1] if self.stage.is_pilot else self._plan.num_chains
        # One that is vouched for keeps them too, to share a program with those that were searched.
        is_searched = self.stage.reference is not None or self.stage.is_vouched_for
        return room, is_searched and is_weighed(self._plan.method)

    @property
    def _untuned(self) -> Any:
        return replica_exchange() if self.stage.is_pilot else self._plan.method

    def _tuned(self, size: int) -> Any:
        method = self.stage.settings.applied(self._untuned, self._inputs.model.layout.dtype)
        for adapter in ADAPTERS:
            method = adapter.applied(method, self.stage, size)
        return method

    def run_window(self) -> Steps[None]:
        stage, chains = self.stage, self.chains
        if stage.copied_at is not None:
            return (yield from self._part_copies())
        lengths, is_last = self._blocks()
        adapters = yield from self._shown(window := self._window(is_last), ADAPTERS, lengths)
        is_fixed = isinstance(chains.method._kernel, Integrator) and stage.gait is None
        if is_fixed and stage.window > _FORGIVEN_WINDOWS:
            refuse_if_unstable(window.seen.blocks.num_faults / np.mean(lengths), chains.method)
        is_calm, stage = self._concluded(window, adapters), self.stage
        stage.calm_windows = stage.calm_windows + 1 if is_calm else 0
        self._apply(window)
        if is_last:
            self._finish_stage()
        elif self._limit is None or stage.is_pilot:
            stage.settled_windows = stage.settled_windows + 1 if self._has_settled() else 0
            needed = 2 + (stage.window > _LONG_RUN) - stage.is_one_well
            stage.is_closing = stage.settled_windows >= needed

    def follow(self, ladder: Any, lengths: list[int]) -> Steps[Seen]:
        """Move a family's chains to another ladder, and let their moves adapt for these blocks."""
        model = dataclasses.replace(self._inputs.model, ladder=ladder)  # type: ignore[call-arg]
        self._inputs = dataclasses.replace(self._inputs, model=model)
        self._terrain, state = self._terrain.of_model(model), self.chains.state()
        state = self._terrain.replicas(state.position)._replace(rung=state.rung)
        self.launch(self.chains.betas, state, self.chains.step)
        window = self._window(False)
        window.wants.add("reduced")
        is_due = window.number % _FOLLOWED_EVERY == 0
        adapters = yield from self._shown(
            window, (Step, Metric, Trajectory)[: 1 + 2 * is_due], lengths
        )
        self._concluded(window, adapters)
        self._apply(window)
        return window.seen

    def _window(self, is_last: bool) -> Window:
        given = (self._terrain, self._untuned._kernel._lead, self.chains.betas)
        return Window(self._plan, self.stage, self.chains, *given, self.stage.window, is_last)

    def _shown(self, window: Window, kinds: Any, lengths: list[int]) -> Steps[list[Adapter]]:
        """Run the blocks, and return adapters of these kinds that have seen them."""
        adapters = [kind(window) for kind in kinds]
        try:
            yield from run_blocks(window, lengths, tuple(kind.steering for kind in kinds))
        except OutOfTime:
            self._apply(window)
            raise
        self.stage.window += 1
        for adapter in adapters:
            yield from adapter.measure()
        return adapters

    def _concluded(self, window: Window, adapters: list[Adapter]) -> bool:
        """Let the adapters end the window, and return whether all have stopped moving."""

        def final() -> tuple[bool, Stage, np.ndarray, list[np.ndarray]]:
            verdicts = [adapter.final() for adapter in adapters]
            return all(verdicts), window.stage, window.betas, jax.tree.leaves(window.restart)

        is_calm, self.stage, window.betas, restart = self.chains.judged_once(final)
        if restart:
            window.restart = jax.tree.unflatten(jax.tree.structure(self.chains.state(1)), restart)
        return is_calm

    def _apply(self, window: Window) -> None:
        if window.restart is None:
            self.chains.retune(self._tuned(len(window.betas)), window.betas)
        else:
            self.launch(window.betas, window.restart, self.chains.step)

    @property
    def next_steps(self) -> int:
        """The length of the next window."""
        return _LONGEST_BLOCK if self.stage.copied_at is not None else sum(self._blocks()[0])

    def cut_short(self) -> None:
        """Make all chains ready to draw, with the settings as they are."""
        while not (self.stage.is_done or self.stage.copied_at is not None):
            self._finish_stage()
        self.stage.is_done = self.stage.is_cut_short = True

    @property
    def _limit(self) -> int | None:
        """The step at which this stage must end, if the user set one."""
        steps = self._plan.num_warmup
        return steps // 2 if steps is not None and self.stage.is_pilot else steps

    def _blocks(self) -> tuple[list[int], bool]:
        """The lengths of the next window's blocks, and whether it is the stage's last."""
        stage, limit = self.stage, self._limit
        # The first windows move the step size furthest, and few chains need more blocks.
        count = (12 if stage.window < 2 else 8) * math.ceil(4 / self.chains.num_chains**0.5)
        length = min(2 ** (stage.window // 2), _LONGEST_BLOCK)
        if stage.is_closing:
            length = 8 if stage.is_pilot else 4  # The pilot's last energies give the weights.
        # A frame is fitted to the states at the blocks' ends, and may need more of them.
        most = max(count, math.ceil(1.5 * draws_wanted(stage) / min(self.chains.num_chains, 64)))
        count, length = most, max(1, round(length * count / most))
        left = (stage.began + MOST_STEPS if limit is None else limit) - self.chains.step
        if left >= 1.4 * count * length:  # Or the last window would be too short to settle in.
            return [length] * count, stage.is_closing
        stage.is_capped = limit is None and not stage.is_closing
        count = min(count, left)
        return [(left + i) // count for i in range(count)], True

    def _has_settled(self) -> bool:
        stage, chains = self.stage, self.chains
        if stage.window < _FEWEST_WINDOWS or not stage.calm_windows:
            return False
        is_still = stage.history.drift((0.25, 0.5))[0] < _MOST_DRIFT
        is_nimble = holds_rungs(self._plan.method)  # It then mixes about as fast as its pilot.
        if has_pilot(self._plan) and not (stage.is_pilot or is_nimble):
            return is_still  # The pilot has already weighed the modes.
        has_mixed = len(chains.betas) == 1 or stage.round_trips >= _ROUND_TRIPS * chains.num_chains
        if stage.is_one_well:  # With no modes to weigh, the rungs need only settle.
            has_mixed |= chains.step >= _STEPS_PER_RUNG * len(chains.betas)
        is_hopeless = chains.step > _HOPELESS_STEPS and stage.round_trips == 0
        is_level = stage.history.r_hat().max() < _MOST_R_HAT
        # A drift is never handed over: the next stage's history is too short to show a slow one.
        is_level |= stage.is_pilot and is_nimble and stage.window >= _SHORT_PILOT
        return is_still and is_level and (has_mixed or is_hopeless)

    def _finish_stage(self) -> None:
        old, chains = self.stage, self.chains
        if old.is_pilot:
            self.stage = Stage(False, chains.step, is_capped=old.is_capped)
            self.stage.log_weights, self.stage.reference = old.log_weights, old.reference
            self.stage.num_evaluations = old.num_evaluations
            if tunes_integrator(self._plan.method):
                fits = fits_of(old, chains.method._kernel, self._inputs, len(chains.betas))
                given = (self._plan.method, chains, self._terrain, list(fits))
                self.stage.gait = chains.judged_once(lambda: first_gait(*given))
            self.launch(chains.betas, handed_over(self._plan, chains), chains.step)
        elif chains.num_chains < self._plan.num_chains:
            old.copied_at, old.history = chains.step, Batches.empty()
            self.launch(chains.betas, copied(self._plan, chains), chains.step)
        else:
            old.is_done, old.history = True, Batches.empty()

    def _part_copies(self) -> Steps[None]:
        """Run all chains with the final settings, until they forget whose copies they are."""
        stage = self.stage
        assert stage.copied_at is not None
        yield from run_blocks(window := self._window(False), [_LONGEST_BLOCK // 2] * 2, ())
        last, stage.history = window.seen.blocks.mean[-1], Batches.empty()
        # Chains that never forget are stuck, and the checks of the run will say so.
        stage.is_done = have_parted(last) or self.chains.step >= 2 * stage.copied_at


def refuse_if_unstable(share: float, method: Any) -> None:
    """Stop a run in which `share` of an integrator's steps fail."""
    if share > _MOST_FAULTS:
        raise SamplingError(
            f"{share:.0%} of the steps blew up or met a NaN energy or gradient: "
            f"step_size={float(method._kernel.step_size):.4g} is too large for this potential, or "
            "for this start. Lower step_size, or use the default method, which tunes its own."
        )
