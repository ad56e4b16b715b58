"""The weighing of the modes while the run draws."""

import functools
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import MOST_ENDS, BlockReport, RunInputs, RunPlan
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._modes import bridge
from jaxtemper._modes.gaussians import log_sum
from jaxtemper._result import tally
from jaxtemper._result.record import Record
from jaxtemper._result.weighing import Weighing
from jaxtemper._targets import Model
from jaxtemper._warmup.schedule import WarmUp
from jaxtemper._xla import plain_map, quick_jit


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
        sums=np.zeros(shape) if chains.keeps_ends else None,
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
    """Pairs some of each block's cold draws with draws of the fit, and sums their bridge."""

    def __init__(self, warmup: WarmUp, plan: RunPlan, terrain: Terrain) -> None:
        self._reference, self._terrain = warmup.stage.reference, terrain
        self._key, chains = warmup.chains.inputs.key, min(plan.num_chains, MOST_ENDS)
        # A pair costs about as much as a step of a whole chain.
        self._each = min(chains, max(chains // 8, 8 if self._reference.ends[1] == 0 else 2))
        if plan.goals is not None and "log_evidence" in dict(plan.goals.max_stderr):
            self._each = chains

    def __call__(self, record: Record, block: BlockReport, done: int) -> None:
        """`done` is the number of draws before this block."""
        assert record.weighing is not None
        pair = np.arange(done * self._each, (done + block.num_draws) * self._each)
        draw, chain = pair // self._each, pair % block.ends.shape[-1]
        ends = np.moveaxis(block.ends[draw - done, :, :, chain], 0, -1)
        key = np.append(self._key, self._each)
        random = functools.partial(bridge.uniforms, key, int(pair[0]), len(pair))
        with np.errstate(all="ignore"):
            columns = bridge.columns(self._reference, self._terrain, ends, random)
        record.weighing = record.weighing.added(columns, draw, chain)
        if record.num_evaluations is not None:
            record.num_evaluations += len(pair) * (1 + (self._reference.prior is not None))
