"""A round: a scan of steps, and then the updates of the adapters or of the recorders."""

import dataclasses
import time
from collections.abc import Hashable, Iterator, Sequence
from typing import cast

from jaxtemper._adapt import Outcome, Tuning, WarmUpRound
from jaxtemper._backend import Parcel, collect, groups_of, processes, stacked, unstacked
from jaxtemper._chains import Blocks, Chains, Ensemble, Member, Seen, Steering
from jaxtemper._run.monitor import Monitor
from jaxtemper._run.planning import Round, analysis_seconds, has_fewest, next_round
from jaxtemper._run.run import Played, Run, Session


def play_round(
    runs: Sequence[Run], session: Session, rounds: Sequence[Round] | None = None
) -> list[Run]:
    """Play each run's next round, or these `rounds`. Runs of one kind go under one `vmap`."""
    found, members = list(runs), [run.member for run in runs]
    due = [*rounds] if rounds else [next_round(run) for run in runs]
    for kind, places in groups_of(map(_kind, members, due)).items():
        if kind is None:
            continue
        own, first, began = [cast(Round, due[i]) for i in places], runs[places[0]], time.monotonic()
        if rounds is None:
            _announce(first, own[0], session.monitor)
        thin = first.record.thin if first.record else 1
        ensemble = Ensemble([members[i] for i in places], session.workspace, thin)
        chains, seen = _scan(ensemble, own, session.monitor)
        update = _recorded if first.record else _adapted
        updated = list(update([runs[i] for i in places], own, chains, seen))
        for place, run, (blocks, *_) in zip(places, updated, seen, strict=True):
            played = cast(Played, run.played)._replace(seconds=time.monotonic() - began)
            cost = blocks.evaluations(members[place].method, run.problem.path)
            found[place] = run.but(played=played).charged(cost)
    return found


def _kind(member: Member, round_: Round | None) -> Hashable:
    chains = member.chains
    return round_ and (member.kind, chains.num_chains, chains.is_prepared, round_.kind)


def _scan(
    ensemble: Ensemble, rounds: list[Round], monitor: Monitor
) -> tuple[list[Chains], list[Seen]]:
    """Queue the blocks of steps, and then fetch all that the runs have asked for at once."""
    first, count, done = rounds[0], len(rounds), 0
    readers = {
        name: request.reader(ensemble, [x.requests[name] for x in rounds])
        for name, request in first.requests.items()
    }

    def read(draws: int) -> None:
        nonlocal done
        for reader in readers.values():
            reader.update(done, draws)
        done += draws

    steering, counts, sums = stacked([x.steered and x.steered[1] for x in rounds]), [], []
    for index, block in enumerate(first.blocks):
        sizes, parcel = ensemble.advance(
            *block, monitor.should_stop, read, is_tuning=first.warm_up is not None
        )
        counts.append(sizes)
        sums.append(parcel)
        if ensemble.is_stopped:
            break
        if steering is not None:
            num_late = max(index - len(first.blocks) // 3, 0)
            steering = ensemble.steer(steering, sizes[0], parcel, num_late)
    sent = {name: reader.parcels() for name, reader in readers.items()}
    parcels = ensemble.send_chains(), sums, sent, Parcel(steering, lambda x: x)
    chains, sums, sent, steering = collect(parcels)
    answers = {name: reader.answers(sent[name]) for name, reader in readers.items()}
    by_run = [{name: every[i] for name, every in answers.items()} for i in range(count)]
    return chains, list(map(Seen, Blocks.by_run(counts, sums), by_run, unstacked(steering, count)))


def _announce(run: Run, round_: Round, monitor: Monitor) -> None:
    if (record := run.record) is None:
        monitor.begin("warm-up", run.chains.step, run.problem.plan.num_warmup, has_draws=False)
        monitor.explain(run.course.reason)
        monitor.reserve = 0.0
        return
    monitor.begin(
        f"sampling anew from step {record.num_warmup:,}" if record.num_dropped else "sampling",
        run.chains.step - record.num_warmup,
        run.course.leg * record.thin,
        has_draws=True,
    )
    monitor.explain(run.course.reason)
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
        view, tuning = cast(WarmUpRound, round_.warm_up), run.tuning
        if round_.steered:
            adapter = tuning.adapters[round_.steered[0]]
            tuning = tuning.having(adapter.steered(cast(Steering, found.steering)))
        views.append(view._replace(schedule=schedule, chains=own, seen=found))
        tunings.append(tuning)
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
