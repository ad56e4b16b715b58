"""One window of warm-up for replica exchange: the kernel, then the ladder."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._methods.replica_exchange import ReplicaExchange
from jaxtemper._tuning import moves, spacing
from jaxtemper._tuning.block import Block, Chains
from jaxtemper.kernels._hmc import Hmc
from jaxtemper.kernels._kernel import UNTUNED_STEP_SIZE, Scaled, check_shapes

Launch = Callable[[Any, np.ndarray, Any, np.ndarray, int], Chains]
_MOST_RESIZES = 4


@dataclasses.dataclass
class Settings:
    """The tuned values; `None` where the user gave the value, or the kernel has none."""

    step_size: Any = None
    scale: Any = None
    num_leapfrog_steps: Any = None

    @classmethod
    def first(cls, method: Any, size: int, dimension: int) -> "Settings":
        kernel = method._kernel
        if not isinstance(kernel, Scaled):
            return cls()
        check_shapes(kernel.step_size, kernel.scale, size, dimension)
        is_free = kernel.step_size is None
        counts_steps = isinstance(kernel, Hmc) and kernel.num_leapfrog_steps is None
        return cls(
            np.full(size, UNTUNED_STEP_SIZE) if is_free else None,
            np.ones((size, dimension)) if is_free and kernel.scale is None else None,
            moves.FEWEST_LEAPFROG_STEPS if counts_steps else None,
        )

    def applied(self, method: Any, dtype: Any) -> Any:
        values = {
            name: np.asarray(value, np.int32 if name == "num_leapfrog_steps" else dtype)
            for name, value in vars(self).items()
            if value is not None
        }
        return method._with_kernel(**values) if values else method


class Window:
    """Adapts after each block of a window, and again at its end."""

    def __init__(self, chains: Chains, settings: Settings, number: int, is_last: bool) -> None:
        self.chains, self.settings, self.number, self.is_last = chains, settings, number, is_last
        self._states: list[Any] = []
        self._energies: list[np.ndarray] = []
        self._excess: list[np.ndarray] = []

    def absorb(self, block: Block, is_late: bool) -> None:
        """`is_late` marks the blocks that have had time to follow the last change."""
        settings, chains, kernel = self.settings, self.chains, self.chains.method._kernel
        if settings.step_size is not None or settings.num_leapfrog_steps is not None:
            accuracy, length = moves.step_signals(block, kernel)
            if settings.step_size is None:
                accuracy = 0 * accuracy
            else:
                trials = block.num_steps * chains.num_chains
                gain = (1.0 if self.number < 3 else 0.5) * min(1, 0.2 + (trials / 64) ** 0.5)
                gain /= 1 + self.is_last * len(self._energies) / 2
                change = gain * np.minimum(accuracy, length)
                settings.step_size = np.clip(settings.step_size * np.exp(change), 1e-30, 1e30)
                self._apply()
            if is_late:
                self._excess.append(length - accuracy)
        if is_late:
            self._energies.append(block.draws["energy"][: block.num_draws, :, :256])
            if settings.scale is not None and not self.is_last:
                self._states.append(chains.state(64 if kernel._has_gradient else 8))

    @property
    def energy(self) -> np.ndarray:
        """The late energies, `(rung, draw)`."""
        energy = np.concatenate(self._energies)
        return np.moveaxis(energy[:: 1 + energy[:, 0].size // 8192], 1, 0).reshape(
            energy.shape[1], -1
        )

    def retune_kernel(self, mark: str) -> float:
        """Update the scales and the trajectory; return the largest change in their logs."""
        settings, chains, change = self.settings, self.chains, 0.0
        if settings.scale is not None:
            if chains.model.has_gradient:
                reach = 30 if self.number < 4 else 3
                scale, factor = moves.scales_from_forces(
                    self._states, chains.betas, settings.scale, reach
                )
            else:
                state = jax.tree.map(lambda *x: np.concatenate(x, -1), *(self._states * 2)[-2:])
                scale, factor = moves.scales_from_energies(
                    chains.model, mark, state, chains.betas, settings.scale
                )
            change = float(np.median(np.ptp(np.log(scale / settings.scale), axis=1))) / 2
            settings.scale, settings.step_size = scale, np.minimum(settings.step_size * factor, 3)
        if settings.num_leapfrog_steps is not None and self.number >= 2:
            count = moves.new_leapfrog_steps(settings.num_leapfrog_steps, np.mean(self._excess, 0))
            ratio = count / settings.num_leapfrog_steps
            if settings.step_size is not None and ratio < 1:
                settings.step_size = settings.step_size / ratio**0.5
            change, settings.num_leapfrog_steps = max(change, 1.5 * np.log(ratio)), count
        self._apply()
        return change

    def respace(self, gap: float | None, resizes: int, launch: Launch) -> float:
        """Move the rungs, and recount them if `gap` is given; return how uneven they were."""
        chains, settings = self.chains, self.settings
        found, size = spacing.survey(chains.betas, self.energy), len(chains.betas)
        if gap is not None and self.number >= 4 and resizes < _MOST_RESIZES:
            # A new size costs a compilation, so it must be clearly better.
            ratio = found.distance[-1] / (size - 1) / gap
            if not 0.7 < ratio < 1.25 and (found.unevenness < 1.5 * gap or self.number >= 6):
                size = spacing.size_for(found.distance[-1], gap)
        betas, where = found.respaced(size)
        old = np.arange(len(chains.betas))
        for name in ("step_size", "scale"):
            if (values := getattr(settings, name)) is not None:
                logs = np.log(values)
                lower = np.minimum(where.astype(int), len(old) - 2)
                part = (where - lower).reshape(-1, *[1] * (logs.ndim - 1))
                setattr(settings, name, np.exp((1 - part) * logs[lower] + part * logs[lower + 1]))
        method: ReplicaExchange = settings.applied(chains.method, chains.model.layout.dtype)
        if size == len(old):
            chains.method, chains.betas = method, betas
            return found.unevenness
        # Only the hottest rung may take the hottest replica, which may have no likelihood.
        nearest = np.append(np.minimum(where[:-1].round().astype(int), len(old) - 2), len(old) - 1)
        position = jax.tree.map(lambda x: x[..., nearest, :], chains.state().position)
        self.chains = launch(
            method, betas, position, in_order(size, chains.num_chains), chains.step
        )
        return np.inf

    def _apply(self) -> None:
        self.chains.method = self.settings.applied(
            self.chains.method, self.chains.model.layout.dtype
        )


def in_order(size: int, num_chains: int) -> np.ndarray:
    return np.broadcast_to(np.arange(size)[:, None], (size, num_chains))
