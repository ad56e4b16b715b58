"""The blocks of a window, for all runs that are ready for the same ones."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import MOST_ENDS, BlockReport, Call, Ensemble, Steps, stacked
from jaxtemper._result.batches import Batches
from jaxtemper._result.tally import MANY_CHAINS
from jaxtemper._warmup.window import Seen, Steering, Window
from jaxtemper._xla import unstacked

_MOST_DRAWS = 8  # In a block. More would cost copies, and show little more.
_STATE_CHAINS = 64


class OutOfTime(Exception):
    """The clock stopped a window. Its settings are usable, but it cannot be saved."""


def run_blocks(
    window: Window, lengths: list[int], steerings: tuple[Callable[..., Steering | None], ...]
) -> Steps[None]:
    """Set `window.seen`, and bring the stage's counts and history up to date."""
    stage, chains = window.stage, window.chains
    # A program can serve runs that tune different settings, but the host treats them apart.
    tuned = stage.settings.step_size is None, stage.gait is None
    kind = (chains.kind, tuple(lengths), steerings, tuned)
    window.seen = yield Call(_serve, kind, (window, lengths, steerings), window.number)
    blocks = window.seen.blocks
    stage.count(chains.evaluations(blocks))
    if blocks.num_steps.sum() < sum(lengths):
        raise OutOfTime
    stage.round_trips += float(blocks.total("round_trips").sum())
    old, sizes = stage.history, (tuple(blocks.num_steps), tuple(blocks.num_draws))
    stage.history = Batches(
        *(
            yield from stacked(
                _with_blocks,
                *(old.mean, old.squares, blocks.mean, blocks.squares),
                sizes=(tuple(old.size), *sizes),
                elapsed=chains.step - stage.began,
                most=16 if chains.num_chains >= MANY_CHAINS else 48,
            )
        )
    )


def _serve(arguments: list[Any]) -> list[Seen]:
    windows, (_, lengths, steerings) = [argument[0] for argument in arguments], arguments[0]
    ensemble, wants = (
        Ensemble.of([w.chains for w in windows]),
        set().union(*(w.wants for w in windows)),
    )
    steering = next(filter(None, (steering(windows) for steering in steerings)), None)
    first_late, fields = len(lengths) // 3, {"energy", "label"} | (wants & {"reduced"})
    blocks, draws, states, ends = [], [], [], []
    for index, length in enumerate(lengths):
        count = math.gcd(length, ensemble.capacity, _MOST_DRAWS)
        blocks.append(block := ensemble.advance(count, length // count, is_tuning=True))
        if block.num_steps < length:
            break
        draws.append(ensemble.read(lambda x: {n: x.draws[n] for n in fields}, None, count))
        if "ends" in wants:
            ends.append(ensemble.read(lambda x: x.ends, MOST_ENDS, count))
        if "states" in wants and index >= first_late:
            states.append(ensemble.read(lambda x: x.state, _STATE_CHAINS))
        if steering is not None:
            ensemble.steer(steering.update(block, max(index - first_late, 0)))
    if steering is not None:
        steering.close()
    kept = _joined(draws, np.concatenate), _joined(states, np.stack), _joined(ends, np.concatenate)
    pairs = zip(BlockReport.by_run(blocks), unstacked(kept, len(windows)), strict=True)
    return [Seen(x, y[0], first_late, *y[1:]) for x, y in pairs]


def _joined(trees: Any, join: Callable[..., np.ndarray]) -> Any:
    """Along the axis after that of the runs."""
    return jax.tree.map(lambda *parts: join(parts, 1), *trees) if trees else None


def _with_blocks(
    *arrays: np.ndarray, sizes: Any, elapsed: int, most: int
) -> tuple[np.ndarray, ...]:
    """The histories with these blocks added. All runs' probes are taken as those of one."""
    runs, _, probes, chains = arrays[-1].shape
    mean, squares, *new = (x.swapaxes(0, 1).reshape(-1, runs * probes, chains) for x in arrays)
    history, elapsed = Batches(np.array(sizes[0]), mean, squares), elapsed - sum(sizes[1])
    for steps, draws, mean, squares in zip(*sizes[1:], *new, strict=True):
        # A batch's weight is its time, however many draws were looked at.
        block, elapsed = (
            Batches(np.full(1, 1.0 * steps), mean[None], squares[None] * steps / draws),
            elapsed + steps,
        )
        is_short = len(history) > 0 and history.size[-1] * most < history.size.sum()
        history = history.extended(block, into_last=is_short)
        # The first third of the stage is never looked at again.
        history = history.later(min(1, 2 / 3 * elapsed / history.size.sum()))
    apart = (
        x.reshape(-1, runs, probes, chains).swapaxes(0, 1) for x in (history.mean, history.squares)
    )
    return np.tile(history.size, (runs, 1)), *map(np.ascontiguousarray, apart)
