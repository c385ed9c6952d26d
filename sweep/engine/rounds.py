"""One round of work: keep a bounded window of tasks in flight, and save what comes back."""

import math
import time
from collections.abc import Callable, Mapping

from sweep import tuning
from sweep.engine.arrivals import record
from sweep.engine.dispatch import Dispatcher
from sweep.engine.events import Observer, Progress
from sweep.engine.failures import Failure, add_failure
from sweep.engine.missing_work import Job
from sweep.engine.planner import Piece, Planner
from sweep.engine.signals import deferred_signals
from sweep.engine.worker import Result
from sweep.numerics.arrays import Ints
from sweep.store.layout import Box
from sweep.store.writer import Writer

_SAVE_BYTES = 2**27
_SUMMARY_SHARE = 0.15  # of the driver's time, at most, while tasks run
_LAST_SUMMARIES = 5.0  # seconds, if the round is cut short
_TICK = 0.1


class Round:
    """Feeds a planner's tasks to a cluster and their results to a writer."""

    def __init__(
        self,
        planner: Planner,
        dispatcher: Dispatcher,
        writer: Writer,
        failures: list[Failure],
        stage: str,
        depth: int,
    ) -> None:
        self._planner, self._dispatcher, self._writer = planner, dispatcher, writer
        self._failures, self._depth = failures, depth
        self._early: list[tuple[Job, Result]] = []  # trials that came before those they follow
        self.progress = Progress(planner.values, stage)

    def run(
        self, anew: Mapping[Box, Ints], tend: Callable[[], str | None], observer: Observer
    ) -> None:
        """Work until all is done. However this ends, what has arrived is saved first."""
        with deferred_signals() as interrupted:
            saved = told = time.monotonic()
            try:
                for box, cells in anew.items():
                    self._writer.tally(box).start_anew(cells)
                    if self._writer.unsaved_bytes > _SAVE_BYTES:
                        self._save(0)
                while (self._planner.queue or self._dispatcher) and not interrupted:
                    self._fill_window()
                    self._receive(_TICK)
                    now = time.monotonic()
                    if (
                        now - saved > tuning.SAVE_SECONDS
                        or self._writer.unsaved_bytes > _SAVE_BYTES
                    ):
                        self._save(_SUMMARY_SHARE * (now - saved))
                        saved = time.monotonic()
                    if now - told > _TICK:
                        self.progress.workers = self._dispatcher.threads
                        self.progress.waiting = tend()
                        observer.progress(self.progress)
                        told = now
                deadline = time.monotonic() + 1
                while self._dispatcher and time.monotonic() < deadline and self._receive(0):
                    pass
            finally:
                unfinished = self._planner.queue or self._dispatcher
                self._save(_LAST_SUMMARIES if unfinished else math.inf)
            self.progress.workers = self._dispatcher.threads
            observer.progress(self.progress)

    def _fill_window(self) -> None:
        threads = max(self._dispatcher.threads, 1)
        room = self._depth * threads + 2 - len(self._dispatcher) - len(self._early)
        for _ in range(min(room, 64)):  # a large window fills between results, not before them
            if self._planner.queue:
                piece = self._planner.next_piece(threads)
                self._dispatcher.submit(self._planner.task(piece.job, self._writer.chunks), piece)

    def _receive(self, timeout: float) -> bool:
        arrival: tuple[Piece, Result | str] | None = self._dispatcher.collect(timeout)
        if arrival is None:
            return False
        piece, outcome = arrival
        job = piece.job
        self.progress.fraction += piece.seconds / self._planner.seconds
        if isinstance(outcome, str):
            add_failure(self._failures, self._writer.store.layout, job, outcome)
            queue = self._planner.queue
            while queue and _follows(queue[0].job, job):  # counts are prefixes: no gap is stored
                queue.popleft()
        else:
            self._planner.learn(job, outcome.seconds)
            self.progress.values += piece.values
            self.progress.detections += job.values * len(job.trials)
            self._early.append((job, outcome))
        self._early.sort(key=lambda item: item[0].trials.start)
        self._early = [item for item in self._early if not self._settle(*item)]
        return True

    def _settle(self, job: Job, result: Result) -> bool:
        """Store a result, or drop it if earlier trials failed; False if it must wait for them."""
        return record(self._writer, job, result) or not any(
            _follows(job, piece.job) for piece in self._dispatcher.tickets()
        )

    def _save(self, patience: float) -> None:
        self._writer.save(patience)
        self._writer.set_failures(self._failures)


def _follows(job: Job, other: Job) -> bool:
    """Whether a job has later trials on a matrix and cell of the other's."""
    return (
        (job.box, job.matrices) == (other.box, other.matrices)
        and job.trials.start >= other.trials.stop
        and not set(job.cells.tolist()).isdisjoint(other.cells.tolist())
    )
