"""The weighing of the modes while the run draws."""

import functools
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import MOST_ENDS, Pick, RunInputs, RunPlan
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._modes import bridge
from jaxtemper._modes.gaussians import log_sum
from jaxtemper._result import tally
from jaxtemper._result.record import Record
from jaxtemper._result.weighing import Weighing
from jaxtemper._targets import Model
from jaxtemper._warmup.modes import is_weighed
from jaxtemper._warmup.schedule import WarmUp
from jaxtemper._xla import plain_map, quick_jit

_USUAL_REPORT = 512  # Draws.


def empty_weighing(warmup: WarmUp) -> Weighing | None:
    reference, chains = warmup.stage.reference, warmup.chains
    if reference is None:
        return None
    inputs, count = chains.inputs, reference.peaks.shape[1]
    shape = (tally.num_spans(chains.num_chains), tally.num_groups(chains.num_chains), 4 + 3 * count)
    prior_offset = None if reference.prior is None else reference.prior_offset
    return Weighing(
        _shown(inputs, reference.peaks),
        reference.expected,
        reference.expected_error,
        reference.is_reached,
        has_jumps=warmup.stage.settings.mixture is not None,
        is_partial=reference.is_partial,
        log_constants=(float(log_sum(reference.cold.log_mass)), prior_offset),
        is_normalised=inputs.has_normalised_prior and reference.ends[1] == 0,
        sums=np.zeros(shape) if is_weighed(chains.method) else None,
    )


def _shown(inputs: RunInputs, points: np.ndarray) -> list[Any]:
    model, count = inputs.model, points.shape[1]
    held = points.astype(model.layout.dtype)
    if model.is_posterior and model.target.transform is not None:
        padded = held[:, np.arange(-(-count // 8) * 8) % count]  # So that few sizes are compiled.
        every = _transformed(model, padded, inputs.digest)
    else:
        every = model.layout.unpack(held)
    return [
        jax.tree.map(lambda x, i=i: np.array(np.asarray(x)[..., i]), every) for i in range(count)
    ]


@functools.partial(quick_jit, static_argnums=2)
def _transformed(model: Model, held: Any, digest: str) -> Any:
    return plain_map(model.shown, 1)(held)


class Weigher:
    """Pairs some cold draws with draws of the fit, and sums their bridge.

    A point of a sweep that has no fit asks for the same draws, to stay in step with those that do.

    Attributes:
        most_draws: Those that one report of a streaming run may have.
    """

    def __init__(self, warmup: WarmUp, plan: RunPlan, terrain: Terrain) -> None:
        self._reference, self._terrain = warmup.stage.reference, terrain
        inputs, self._chains = warmup.chains.inputs, min(plan.num_chains, MOST_ENDS)
        self._key = inputs.chain_keys(1)[:, 0] if inputs.salt else inputs.key
        # A pair costs about as much as a step of a whole chain.
        chains, has_prior = self._chains, warmup.chains.betas[-1] == 0
        self._each, self.most_draws = min(chains, max(chains // 8, 8 if has_prior else 2)), 2**31
        if plan.goals is not None and "log_evidence" in dict(plan.goals.max_stderr):
            self._each, self.most_draws = chains, _USUAL_REPORT
        # A streaming run brings as many pairs in each report as one of the usual length would.
        self._rows = tally.span_length(_USUAL_REPORT * self._each, chains)

    def pick(self, done: int, length: int) -> Pick:
        """For a report that follows `done` draws, and has up to `length`."""
        stride = -(-min(length, self.most_draws) // self._rows)
        return Pick(-done % stride, stride, None, ("ends",), self._rows, self._chains)

    def add_picked(self, record: Record, ends: np.ndarray, pick: Pick, done: int) -> None:
        row, chain = np.divmod(np.arange(len(ends) * self._chains), self._chains)
        if len(ends) and self._reference is not None:
            draw = done + pick.first + row * pick.stride
            self._add(record, ends[row, :, :, chain], draw, chain, done * self._chains)

    def add_every(self, record: Record, ends: np.ndarray, done: int) -> None:
        """From the ends of every draw of a block, which follows `done` others."""
        pair = np.arange(done * self._each, (done + len(ends)) * self._each)
        draw, chain = pair // self._each, pair % self._chains
        self._add(record, ends[draw - done, :, :, chain], draw, chain, int(pair[0]))

    def _add(self, record: Record, ends: np.ndarray, draw: Any, chain: Any, first: int) -> None:
        """`first` says where in the run's table of random numbers these pairs begin."""
        assert record.weighing is not None
        key = np.append(self._key, [self._each])
        random = functools.partial(bridge.uniforms, key, first, len(ends))
        with np.errstate(all="ignore"):
            ends = np.moveaxis(ends, 0, -1)
            columns = bridge.columns(self._reference, self._terrain, ends, random)
        record.weighing = record.weighing.added(columns, draw, chain)
        if record.num_evaluations is not None:
            record.num_evaluations += len(draw) * (1 + (self._reference.prior is not None))
