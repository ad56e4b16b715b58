"""The loop of rounds, for the points of a sweep."""

import collections
import contextlib
from collections.abc import Callable, Iterator

from jaxtemper._backend import one_blas_thread
from jaxtemper._errors.faults import collected
from jaxtemper._estimate.result import Result
from jaxtemper._run.closing import result_of, store
from jaxtemper._run.judge import judge
from jaxtemper._run.monitor import Monitor
from jaxtemper._run.precision import TooRough
from jaxtemper._run.reshape import reshape
from jaxtemper._run.rounds import play_round
from jaxtemper._run.run import Run, Session
from jaxtemper._run.sizes import sized
from jaxtemper._run.start import start
from jaxtemper._storage.checkpoint import Checkpoint
from jaxtemper._storage.codec import StorageError
from jaxtemper._sweep.batches import Point, batches_of
from jaxtemper._sweep.dataset import PointSummary, Variables


class Runner:
    """Runs batches, and keeps what `measure` makes of each result.

    Attributes:
        summaries: Those of the points that have ended.
        first_error: That of the first point that failed.
        too_rough: The points that must be run again in float64.
    """

    def __init__(
        self, monitor: Monitor, every: int | None, measure: Callable[[Result], Variables]
    ) -> None:
        self._monitor, self._every, self._measure = monitor, every, measure
        self.summaries: dict[tuple[int, ...], PointSummary] = {}
        self.first_error: Exception | None = None
        self.too_rough: set[tuple[int, ...]] = set()

    @contextlib.contextmanager
    def failing_alone(self, place: tuple[int, ...]) -> Iterator[None]:
        """An error marks this point and stops no other, unless it is one of storage."""
        try:
            yield
        except (StorageError, OSError):
            raise
        except TooRough:
            self.too_rough.add(place)
        except Exception as error:
            self.summaries[place] = PointSummary({}, [f"{type(error).__name__}: {error}"])
            self.first_error = self.first_error or error

    def run(self, points: list[Point]) -> None:
        """Until all have ended, or the time is up, or the user interrupts."""
        queue, monitor, done = collections.deque(batches_of(points)), self._monitor, 0
        while queue and not monitor.is_interrupted:
            batch = queue.popleft()
            last = f"-{done + len(batch)}" * (len(batch) > 1)
            monitor.prefix = f"point{'s' * bool(last)} {done + 1}{last}/{len(points)}, "
            monitor.clock.begin_run((len(points) - done) / len(batch))
            if done and monitor.clock.is_late():
                break
            if batch[0].problem.batch is None:
                with self.failing_alone(batch[0].place):
                    self._run(batch)
            else:
                try:
                    self._run(batch)
                except (StorageError, OSError):
                    raise
                except Exception:  # Alone, each of the others either runs or shows its own error.
                    over = self.summaries.keys() | self.too_rough
                    again = [x.in_batch(None) for x in batch if x.place not in over]
                    queue.extendleft([point] for point in reversed(again))
            done += sum(point.place in self.summaries for point in batch)

    def _run(self, batch: list[Point]) -> None:
        points = {}
        for point in batch:
            with self.failing_alone(point.place):
                problem = sized(point.problem, point.folder)
                points[problem.plan] = point._replace(problem=problem)
        # A run's problem is replaced as it learns, but it keeps its plan.
        session = Session(
            self._monitor, lambda problem: self.failing_alone(points[problem.plan].place)
        )
        saves = [
            Checkpoint(x.folder, self._every, x.problem) if x.folder else None
            for x in points.values()
        ]

        def concluded(run: Run) -> Run:
            run = reshape(run, judge(run, session))
            store(run)
            if run.is_finished and run.record and (run.record.num_samples or run.dropped):
                self._summarise(points[run.problem.plan], run)
            return run

        with contextlib.ExitStack() as stack:
            stack.enter_context(one_blas_thread(batch[0].problem.space.size))
            for checkpoint in filter(None, saves):
                stack.enter_context(checkpoint.folder)
            runs = start([x.problem for x in points.values()], saves, session) if points else []
            while runs:
                # All points end their warm-up first, so that they then draw together.
                waiting = (
                    [run for run in runs if run.record]
                    if not all(run.record for run in runs)
                    else []
                )
                played = play_round([run for run in runs if run not in waiting], session)
                judged = session.each(concluded, played, (run.problem for run in played))
                runs = waiting + [run for run in judged.values() if not run.is_finished]

    def _summarise(self, point: Point, run: Run) -> None:
        with collected() as messages:
            messages += point.messages
            result = result_of(run)
            messages += result.diagnostics.warnings
            self.summaries[point.place] = PointSummary(self._measure(result), messages)
