"""Put a task's result into the store.

Mostly that is adding sums and handing files over. Only where a block takes several tasks, so that
values arrive slowly, does the driver put the block together itself.

One round of work: keep a bounded window of tasks in flight, and save what comes back.
"""

import math
import time
from collections.abc import Callable, Mapping

import numpy as np

from sweep import tuning
from sweep.engine.dispatch import Dispatcher
from sweep.engine.events import Observer, Progress
from sweep.engine.failures import Failure, add_failure
from sweep.engine.missing_work import Job
from sweep.engine.planner import Piece, Planner
from sweep.engine.worker import Result, pieces
from sweep.model.counts import COUNTS
from sweep.numerics.arrays import Array, Ints
from sweep.store.blocks import Values, extend, sums_alone
from sweep.store.layout import Box
from sweep.store.tallies import Tally
from sweep.store.writer import Writer
from sweep.system import deferred_signals


def record(writer: Writer, job: Job, result: Result) -> bool:
    """Take a result in. Returns False, and does nothing, if earlier trials are still to come."""
    tally, trials = writer.tally(job.box), job.trials
    if trials.start and (_trials_so_far(tally, job) != trials.start).any():
        return False
    writer.note_inputs(result.inputs)
    tally.main.sums.add(result.sums, job.cells)
    for number, chunks in result.encoded.items():
        writer.replace_block((job.box, number), chunks)
    layout, box = writer.store.layout, writer.store.cells(job.box)
    for number, _, columns in pieces(job.matrices, layout.span) if result.shared else ():
        if (new := result.shared.get(number)) is None:
            continue
        if job.is_partial:
            new = new | _add_partial(tally, job, new)
            trials = range(job.goal if job.trials.stop == job.goal else 0)
        if layout.per_matrix:
            gained = extend(
                box, writer.open_block((job.box, number)), job.cells, columns, new, trials
            )
        else:
            gained = sums_alone(box, job.cells, new, job.analyse, trials)
        tally.main.sums.add(gained, job.cells)
    was_outdated = layout.per_matrix and box.is_rare and tally.main.coverage.has("outdated")
    tally.note(job.cells, job.matrices, job.analyse, trials.stop)
    if np.any(was_outdated) and (was_outdated & ~tally.main.coverage.has("outdated")).any():
        writer.sum_anew(job.box)
    return True


def _trials_so_far(tally: Tally, job: Job) -> Array:
    if not job.is_partial:
        return tally.main.trials(job.matrices)[job.cells]
    begun = tally.partial.get(job.matrices.start)
    return np.zeros(1) if begun is None else begun["trials"][job.cells]


def _add_partial(tally: Tally, job: Job, new: Values) -> Values:
    """Add some trials of one matrix to those before them, and return the counts so far."""
    matrix, counts = job.matrices.start, {}
    tally.begun(matrix, "trials")[job.cells] = job.trials.stop
    for name in (name for name in COUNTS if name in new):
        begun = tally.begun(matrix, name)
        begun[job.cells] = new[name][:, 0] + (begun[job.cells] if job.trials.start else 0)
        counts[name] = begun[job.cells, None]
    return counts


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
