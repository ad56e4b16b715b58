"""A run as it stands, for its checkpoint or as a result."""

import dataclasses

import numpy as np

from jaxtemper._adapt import Metric
from jaxtemper._adapt.metric import fit_of
from jaxtemper._checks import states
from jaxtemper._checks.precision import check_precision
from jaxtemper._estimate import periods
from jaxtemper._estimate.result import Result
from jaxtemper._landscape.widths import widths
from jaxtemper._record import Record
from jaxtemper._run.run import Run
from jaxtemper._storage import archive
from jaxtemper._storage.checkpoint import Saved


def store(run: Run) -> None:
    """Save the run, if it has a checkpoint and that is due."""
    record, is_needed = run.record, run.is_finished
    if run.uncut is not None:
        run, record, is_needed = run.uncut, None, True
    elif record is not None and not record.num_samples:
        if run.chains.step > record.num_warmup:
            return
        # So that stored draws with no state beside them can only mean damage.
        record, is_needed = None, not run.problem.is_streaming
    if run.checkpoint is None or not run.checkpoint.is_due(
        run.chains.step, record, is_needed=is_needed
    ):
        return
    problem, course = run.problem, run.course
    saved = Saved(
        run.chains,
        run.tuning,
        run.schedule,
        record and dataclasses.replace(record, num_evaluations=run.num_evaluations),
        problem.coordinates,
        problem.path.is_plain,
        run.notes,
        run.num_evaluations,
        course.horizon,
        None if problem.plan.goals is None else course.leg,
        course.pace,
        _closing(run, record) if record else None,
    )
    run.checkpoint.save(saved)


def result_of(run: Run) -> Result:
    if run.record is None or not run.record.num_samples:
        raise KeyboardInterrupt
    record = dataclasses.replace(run.record, num_evaluations=run.num_evaluations).closed(
        *_closing(run, run.record)
    )
    result = archive.result_of(record, run.method, run.problem.path.target)
    explanations = [*run.problem.trace.suspicions, *run.course.explanations]
    if explanations and result.diagnostics.warnings:
        record = dataclasses.replace(record, notes=explanations + record.notes)
        return archive.result_of(record, run.method, run.problem.path.target)
    return result


def _closing(run: Run, record: Record) -> tuple[list[str], float, int]:
    """The warnings that the present state calls for, the rounding of its energies, and its goal."""
    problem, space, landscape = run.problem, run.problem.space, run.landscape.at(record.betas[0])
    state, metric = run.chains.first(256), run.tuning.get(Metric)
    points, width = states.coldest_points(state, space), np.zeros(space.size)
    if metric is not None and metric.scale is not None:
        width[space.is_real] = fit_of(run.tuning, run.method._kernel._lead, space, 0).widths
    elif space.is_smooth:
        found = widths(landscape, points[:, 0], np.arange(space.size)).width
        width = np.where(np.isnan(found), np.maximum(np.abs(points[:, 0]), 1), found)
    notes, offset = check_precision(landscape, state, points, width)
    if space.is_smooth:
        notes += states.check_frozen(landscape, state)
    notes += states.check_unmoved(problem, run.method._kernel, state)
    if record.periods is not None:
        position = space.unpack(space.from_rows(points))
        for name, fn in (problem.measures.observables or {}).items():
            notes += filter(None, [periods.doubt(record, fn, repr(name), position)])
    landscape.take_count()  # They are no part of the run, whose count must not depend on its saves.
    return [*problem.trace.slips, *notes, *run.course.missed], offset, run.course.leg
