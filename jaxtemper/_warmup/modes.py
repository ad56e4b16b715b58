"""The fit to the modes: refined on the chains' draws, and widened by what the ladder finds."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import RunInputs, RunPlan
from jaxtemper._landscape.terrain import slope
from jaxtemper._methods.replica_exchange import ReplicaExchange
from jaxtemper._modes import bridge, jumps, learning
from jaxtemper._modes.bridge import Held
from jaxtemper._modes.gaussians import EVEN_SHARE
from jaxtemper._modes.prior import Copula
from jaxtemper._modes.reference import Reference, concluded
from jaxtemper._modes.search import Search
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import Adapter, Guess
from jaxtemper.kernels._hmc import Hmc, Mala

_MOST_DRAWS, _FEWEST_DRAWS = 4096, 64
_FIRST_FIT, _FIRST_SEARCH, _SEARCH_EVERY = 3, 5, 4  # In windows.
_MOST_COMPONENTS = 12  # Unless the modes alone need more.
_ROUGH = 0.5  # The scatter of log(target / fit) from which more components are tried.
_QUENCHED = 128


def is_weighed(method: Any) -> bool:
    """Whether the coldest and the hottest replica are exact draws of their rungs."""
    return method._is_ordered and method._kernel._is_exact


def _form(plan: RunPlan, stage: Stage, inputs: RunInputs, size: int) -> jumps.Form | None:
    method = plan.method
    if not (isinstance(method, ReplicaExchange) and is_weighed(method)):
        return None
    can_suit = isinstance(method.kernel, Hmc | Mala) and stage.settings.scale is not None
    can_suit &= stage.settings.step_size is not None
    return jumps.chosen_form(stage.reference, size, inputs.work, can_suit)


class Modes(Adapter):
    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        stage.reference, dtype = guess.reference, guess.inputs.model.layout.dtype
        if guess.reference and (form := _form(plan, stage, guess.inputs, len(guess.betas))):
            stage.settings.mixture = jumps.mixture_of(guess.reference, form, guess.betas, dtype)

    @staticmethod
    def applied(method: Any, stage: Stage, size: int) -> Any:
        mixture = stage.settings.mixture
        return method if mixture is None else dataclasses.replace(method, _mixture=mixture)

    def __init__(self, window: Any) -> None:
        super().__init__(window)
        number, is_on = (
            window.number,
            window.chains.keeps_ends and window.stage.reference is not None,
        )
        self._is_searching = (
            number >= _FIRST_SEARCH and (number - _FIRST_SEARCH) % _SEARCH_EVERY == 0
        )
        self._is_searching &= is_on and not window.is_last
        is_due = self.settings.mixture is not None and number >= _FIRST_FIT and number % 2 == 1
        self._is_fitting = is_on and (is_due or self._is_searching or window.is_last)
        window.wants |= {"ends", *["states"] * (not window.is_last)} if self._is_fitting else set()

    def final(self) -> bool:
        if not self._is_fitting:
            return True
        window, stage, seen = self.window, self.window.stage, self.window.seen
        # Chain by chain, so that the two halves of the draws are independent.
        ends = seen.ends if window.is_last else seen.late(seen.ends)
        ends = ends[:: 1 + (len(ends) * ends.shape[-1] - 1) // _MOST_DRAWS]
        ends = np.moveaxis(ends, 0, -1).reshape(*ends.shape[1:3], -1)
        if ends.shape[-1] < _FEWEST_DRAWS:
            return True
        cold = Held.of(ends[:, 0])
        self._random = np.random.default_rng([*window.chains.inputs.key, window.chains.step])
        is_new = False
        # A fit that breaks down leaves the last one in place, and any fit is exact.
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            is_new = self._is_searching and self._search(cold)
            if window.is_last:
                self._close(cold, Held.of(ends[:, 1]))
            elif is_new or self.settings.mixture is not None:
                self._refit(cold, is_new)
        stage.is_one_well &= not is_new
        return not is_new

    def _search(self, cold: Held) -> bool:
        """Quench the draws that the fit does not explain, and replicas from all rungs."""
        window, old = self.window, self.window.stage.reference
        beta, terrain = window.betas[0], window.terrain
        excess = -cold.height(beta) - old.cold.log_density(cold.points)
        odd = np.argsort(-excess)[: _QUENCHED // 4]
        points = [cold.points[:, odd[excess[odd] > 10 + len(cold.points) / 2]]]
        if not window.stage.is_one_well:
            replicas = self._states.position[-1].reshape(len(cold.points), -1).astype(float)
            points.append(self._random.permutation(replicas, axis=1)[:, : _QUENCHED - len(odd)])
        scale = 1 / np.linalg.norm(old.cold.inverse[0], axis=1).ravel()
        search = Search(terrain, beta, scale, old.hot, self._random, lambda: False, old.cold)
        search.tried = old.tried
        search.crowded_at = old.cold.log_mass.max() if old.is_partial else -np.inf
        added, old.tried = search.quench(np.concatenate(points, axis=1)), search.tried
        if not added:
            return False
        new = concluded(search, terrain, window.betas, self._random)
        if new is None or new.is_heavy.sum() <= old.is_heavy.sum():
            return False
        window.stage.reference = new
        return True

    def _fitted(self, cold: Held, most: int) -> Reference:
        """The reference, with the heavy modes' Gaussians fitted to the cold draws."""
        old = self.window.stage.reference
        is_heavy = old.is_heavy[old.cold.mode]
        fit = learning.matched(old.cold[is_heavy], cold.points, 2)
        ratio = -cold.height(old.ends[0]) - fit.log_density(cold.points)
        if ratio.std() > _ROUGH:
            fit = learning.refined(fit, cold.points, most)
        # Until the chains are known to weigh the modes, their draws give only each one's shape.
        if self.settings.mixture is None:
            fit = learning.with_masses_of(fit, old.cold)
        return dataclasses.replace(old, cold=fit + old.cold[~is_heavy])

    def _refit(self, cold: Held, is_new: bool) -> None:
        window, stage, chains = self.window, self.window.stage, self.window.chains
        old = form = self.settings.mixture and jumps.Form.of(self.settings.mixture)
        seen = None
        if is_new:
            form = _form(window.plan, stage, chains.inputs, len(window.betas)) or old
        else:
            stage.reference = self._fitted(cold, form.size)
            seen = [self._draws(rung) for rung in range(len(window.betas))]
        if form is not None:
            dtype = chains.model.layout.dtype
            self.settings.mixture = jumps.mixture_of(
                stage.reference, form, window.betas, dtype, seen
            )
        if form != old:
            window.restart = chains.state()

    def _draws(self, rung: int) -> tuple[np.ndarray, np.ndarray]:
        """One rung's positions and slopes."""
        beta = self.window.betas[rung]
        state = jax.tree.map(lambda x: np.concatenate(x[..., rung, :], -1), self._states)
        return state.position.astype(float), slope(state, beta)

    @property
    def _states(self) -> Any:
        return self.window.seen.states

    def _close(self, cold: Held, hot: Held) -> None:
        """Make the bridges ready. They need no compiled program, so any fit will do."""
        window, terrain = self.window, self.window.terrain
        most = max(_MOST_COMPONENTS, len(window.stage.reference.cold))
        new = window.stage.reference = self._fitted(cold, most)
        uniform = self._random.random((len(cold.points) + 1, 512))
        some = Held(*(x[..., :: 1 + len(cold.energy) // 1024] for x in cold))
        fit = new.cold.floored(EVEN_SHARE)
        offset, new.overlap = bridge.log_constant(terrain, new.ends[0], fit, some, uniform)
        if new.overlap:
            new.cold = new.cold.but(log_mass=np.log(new.cold.shares + 1e-300) + offset)
        if new.ends[1] == 0 and (prior := Copula.of(hot.points)) is not None:
            offset, overlap = bridge.log_constant(terrain, 0.0, prior, hot, uniform)
            # A NumPyro model's prior has the constant 1, unless a user's distribution lacks it.
            noise = np.sqrt(max(1 / max(overlap, 1e-9) - 1, 0.01) / uniform.shape[1])
            is_known = window.chains.inputs.has_normalised_prior and abs(offset) < 10 * noise
            if overlap and not is_known:
                new.prior, new.prior_offset = prior, offset
