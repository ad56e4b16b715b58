"""A round: a scan of steps, and then the updates of the adapters or of the recorders."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxtemper._adapt import Metric, Outcome, Tuning, WarmUpRound
from jaxtemper._backend import (
    Parcel,
    collect,
    groups_of,
    is_accelerated,
    processes,
    stacked,
    unstacked,
)
from jaxtemper._chains import Blocks, Chains, Ensemble, Reader, Request, Seen, Steering
from jaxtemper._record import Draws, ProbeMeans, Record
from jaxtemper._run.monitor import Monitor
from jaxtemper._run.run import Played, Run, Session

_FEWEST_STEPS = 4  # These, and at least one draw, are made however late it is.
_ANALYSIS_SECONDS = 1.5e-7  # About the host's time for each stored replica, once the run is over.
_MOST_STEPS = 2**16  # In a round, whose sums for each chain are in float32.
# A save waits for the end of a round, so that is then kept to some seconds of a CPU's work.
_SAVED_WORK, _ACCELERATION = 2e10, 100


class Round(NamedTuple):
    """What one run is to play."""

    blocks: tuple[tuple[int, int], ...]  # The draws in each, and the steps to each draw.
    requests: dict[str, Request]
    warm_up: WarmUpRound | None = None
    adapters: tuple[str, ...] = ()  # Those that learn from it.
    steered: tuple[str, Steering] | None = None  # The one that moves the step size meanwhile.

    @property
    def kind(self) -> Hashable:
        requests = tuple((name, request.kind) for name, request in self.requests.items())
        return (
            self.blocks,
            requests,
            self.adapters,
            self.steered and jax.tree.structure(self.steered[1]),
        )


def play_round(
    runs: Sequence[Run], session: Session, rounds: Sequence[Round | None] = ()
) -> list[Run]:
    """Play each run's next round, or these `rounds`. Runs of one kind go under one `vmap`."""
    found, members, due = (
        list(runs),
        [run.member for run in runs],
        [*rounds] or [next_round(run) for run in runs],
    )
    kinds = (
        y and (x.kind, x.chains.num_chains, x.chains.is_prepared, y.kind)
        for x, y in zip(members, due, strict=True)
    )
    for kind, places in groups_of(kinds).items():
        if kind is None:
            continue
        own, first, began = [cast(Round, due[i]) for i in places], runs[places[0]], time.monotonic()
        if not rounds:
            _announce(first, own[0], session.monitor)
        ensemble = Ensemble(
            [members[i] for i in places],
            session.workspace,
            first.record.thin if first.record else 1,
        )
        readers = {
            n: x.reader(ensemble, [y.requests[n] for y in own]) for n, x in own[0].requests.items()
        }
        steering = stacked([x.steered and x.steered[1] for x in own])
        counts, sums, update = [], [], functools.partial(_update, readers.values(), [0])
        for index, block in enumerate(own[0].blocks):
            count, parcel = ensemble.advance(
                *block, session.monitor.should_stop, update, is_tuning=not first.record
            )
            counts.append(count)
            sums.append(parcel)
            if ensemble.is_stopped:
                break
            if steering is not None:
                steering = ensemble.steer(
                    steering, count[0], parcel, max(index - len(own[0].blocks) // 3, 0)
                )
        sent = {name: reader.parcels() for name, reader in readers.items()}
        chains, sums, sent, steering = collect(
            (ensemble.send_chains(), sums, sent, Parcel(steering, lambda x: x))
        )
        answers = {name: reader.answers(sent[name]) for name, reader in readers.items()}
        each = zip(Blocks.by_run(counts, sums), unstacked(steering, len(own)), strict=True)
        seen = [
            Seen(x, {n: all_[i] for n, all_ in answers.items()}, y) for i, (x, y) in enumerate(each)
        ]
        learn = _recorded if first.record else _adapted
        for place, run in zip(
            places, learn([runs[i] for i in places], own, chains, seen), strict=True
        ):
            assert run.played is not None
            played = run.played._replace(seconds=time.monotonic() - began)
            found[place] = run.but(played=played).charged(
                played.blocks.evaluations(members[place].method, run.problem.path)
            )
    return found


def _update(readers: Iterable[Reader], done: list[int], count: int) -> None:
    for reader in readers:
        reader.update(done[0], count)
    done[0] += count


def next_round(run: Run) -> Round | None:
    if run.record is not None:
        return _drawing_round(run) if run.record.num_samples < run.course.leg else None
    if run.schedule.is_done:
        return None
    lengths, is_last = next_blocks(run)
    adapters = tuple(run.tuning.adapters) if run.schedule.copied_at is None else ()
    return warm_up_round(run, lengths, is_last, adapters)


def next_blocks(run: Run) -> tuple[list[int], bool]:
    metric = run.tuning.get(Metric)
    return run.schedule.blocks(run.problem.plan, run.chains, metric.num_states if metric else 0)


def warm_up_round(run: Run, lengths: list[int], is_last: bool, adapters: tuple[str, ...]) -> Round:
    round_ = WarmUpRound(
        run.problem, run.landscape, run.schedule, run.chains, run.method, lengths, is_last
    )
    requests, steered = dict[str, Request](), None
    for name in adapters:
        requests |= run.tuning.adapters[name].requests(run.tuning, round_)
        if (steering := run.tuning.adapters[name].steering(run.tuning, round_)) is not None:
            steered = name, steering
    blocks = tuple((x, y // x) for x, y in zip(round_.draws, lengths, strict=True))
    return Round(blocks, requests, round_, adapters, steered)


def _drawing_round(run: Run) -> Round:
    now, chains, problem = run.recording, run.chains, run.problem
    record, steps, replicas = now.record, _MOST_STEPS, chains.is_returning.size
    # The device counts the draws in 32 bits.
    limits = [
        now.goal - now.done,
        2**30 // replicas,
        *(x.most_draws(now) for x in record.recorders.values()),
    ]
    if run.checkpoint is not None:
        work = (
            replicas
            * (problem.batch or (1,))[0]
            * problem.work
            * int(run.method._kernel._evaluations)
        )
        most = _SAVED_WORK * (_ACCELERATION if is_accelerated() else 1)
        steps = 2 ** int(np.log2(np.clip(most / work, 16, _MOST_STEPS)))
        limits.append(run.checkpoint.draws_until_due(record))
    if problem.plan.max_seconds is not None and not has_fewest(record):
        limits.append(-(-_FEWEST_STEPS // record.thin) - now.done)
    end, length = now.done + max(1, min(*limits, steps // record.thin)), ProbeMeans.length(now)
    edges = [now.done, *range(now.done + 1 + -(now.done + 1) % length, end, length), end]
    blocks = tuple((stop - start, record.thin) for start, stop in itertools.pairwise(edges))
    # An interrupt may have left the chains between two draws.
    if past := chains.step - record.num_warmup - now.done * record.thin:
        blocks = ((1, record.thin - past),)
    return Round(
        blocks, {n: y for n, x in record.recorders.items() if (y := x.request(now)) is not None}
    )


def has_fewest(record: Record) -> bool:
    return record.num_samples * record.thin >= _FEWEST_STEPS


def analysis_seconds(record: Record, more: int = 0) -> float:
    """The time to keep for a result of these draws, and of so many more."""
    draws = record.get(Draws)
    return (
        _ANALYSIS_SECONDS * (record.num_samples + more) * math.prod(draws.energy.shape[1:])
        if draws
        else 0
    )


def _announce(run: Run, round_: Round, monitor: Monitor) -> None:
    if (record := run.record) is None:
        monitor.begin("warm-up", run.chains.step, run.problem.plan.num_warmup, has_draws=False)
        monitor.reserve = 0.0
        return
    monitor.begin(
        "sampling",
        run.chains.step - record.num_warmup,
        run.course.leg * record.thin,
        has_draws=True,
    )
    more = sum(count for count, _ in round_.blocks)
    monitor.reserve = analysis_seconds(record, more // 2) if has_fewest(record) else None


def _recorded(
    runs: list[Run], rounds: list[Round], chains: list[Chains], seen: list[Seen]
) -> Iterator[Run]:
    for run, round_, own, (blocks, answers, _) in zip(runs, rounds, chains, seen, strict=True):
        now, made = run.recording, int(blocks.num_draws.sum())
        recorders = {
            n: x.merge(now, blocks, answers.get(n)) for n, x in now.record.recorders.items()
        }
        record = dataclasses.replace(now.record, num_samples=now.done + made, recorders=recorders)
        is_whole = made == sum(count for count, _ in round_.blocks)
        yield run.but(chains=own, record=record, played=Played(blocks, 0.0, is_whole))


def _adapted(
    runs: list[Run], rounds: list[Round], chains: list[Chains], seen: list[Seen]
) -> Iterator[Run]:
    """A round that the clock stopped teaches only the step size."""
    is_whole = seen[0].blocks.num_steps.sum() == sum(x * y for x, y in rounds[0].blocks)
    views, tunings = list[WarmUpRound](), list[Tuning]()
    for run, round_, own, found in zip(runs, rounds, chains, seen, strict=True):
        schedule = run.schedule.after(found.blocks, own) if is_whole else run.schedule
        views.append(
            cast(WarmUpRound, round_.warm_up)._replace(schedule=schedule, chains=own, seen=found)
        )
        steered = round_.steered and run.tuning.adapters[round_.steered[0]].steered(
            cast(Steering, found.steering)
        )
        tunings.append(run.tuning.having(steered))
    names = rounds[0].adapters if is_whole else ()
    outcomes = processes.from_first(lambda: _final(names, tunings, views))
    for run, view, (tuning, is_calm, rungs) in zip(runs, views, outcomes, strict=True):
        played = Played(view.seen.blocks, 0.0, is_whole, view, is_calm, rungs)
        yield run.but(
            chains=view.chains,
            tuning=tuning,
            schedule=view.schedule,
            played=played,
            uncut=None if is_whole else run,
        )


def _final(
    names: tuple[str, ...], tunings: list[Tuning], rounds: list[WarmUpRound]
) -> list[Outcome]:
    outcomes = list(map(Outcome, tunings))
    for name in names:
        found = type(tunings[0].adapters[name]).final_of_all([x.tuning for x in outcomes], rounds)
        outcomes = [
            Outcome(
                new.tuning,
                old.is_calm and new.is_calm,
                old.rungs if new.rungs is None else new.rungs,
            )
            for old, new in zip(outcomes, found, strict=True)
        ]
    return outcomes
