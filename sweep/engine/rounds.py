"""Run one round of work: keep a bounded number of tasks in flight, and store what comes back.

A round works through the planner's queue. Each task computes a job, which is a rectangle of cells,
matrices and trials inside one box. A box is a chunk of the grid's cells, and its tally holds their
sums and says which matrices and trials those cover. A block is a box on a range of matrices: one
chunk of each per-matrix array.

Storing a result is mostly adding sums to the tally, and handing over the files of blocks that the
worker has encoded. Only where a block takes several tasks, so that values arrive slowly, is the
block put together here. The store always holds a matrix's first so many trials, without a gap. So a
result that overtakes earlier trials on its matrix waits for them. A job is partial if its counts
must be held back, in `tally.partial`, until other jobs bring that matrix to the job's `goal`.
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
from sweep.engine.worker import Result, split_by_block
from sweep.numerics.arrays import Array, Ints
from sweep.store.blocks import BoxCells, Values, extend_block, sums_without_block
from sweep.store.layout import Box
from sweep.store.tallies import Tally
from sweep.store.writer import Writer
from sweep.system import deferred_signals

# The longest wait for a result, and the shortest time between reports of progress.
_TICK_SECONDS = 0.1

# The most tasks that are submitted in a row. A large cluster is filled between results, so that
# the first results need not wait for all of that.
_SUBMISSIONS_IN_A_ROW = 64

# Results are saved ahead of time once they take this much memory.
_SAVE_BYTES = 2**27

# While tasks run, at most this share of the time goes into the summaries of the saved results,
# which are the rates and intervals that readers see.
_SUMMARY_SHARE = 0.15

# If the round is cut short, its last save spends at most this long on summaries.
_LAST_SUMMARY_SECONDS = 5.0


class Round:
    """Feeds a planner's tasks to a cluster, and their results to a writer.

    Tasks that fail for good are added to `failures`, the store's list of them. `stage` is text that
    tells this round from others in the display of progress. `depth` is how many tasks to keep in
    flight for each thread of the workers.
    """

    def __init__(
        self,
        planner: Planner,
        dispatcher: Dispatcher,
        writer: Writer,
        failures: list[Failure],
        stage: str,
        depth: int,
    ) -> None:
        self._planner = planner
        self._dispatcher = dispatcher
        self._writer = writer
        self._failures = failures
        self._depth = depth
        self._waiting: list[tuple[Job, Result]] = []  # results that have overtaken earlier trials
        self.progress = Progress(planner.values, stage)

    def run(
        self, anew: Mapping[Box, Ints], tend: Callable[[], str | None], observer: Observer
    ) -> None:
        """Work until the queue is done. However this ends, what has arrived is saved first.

        `anew` has, by box, the cells whose stored trials are set aside to be simulated anew. `tend`
        looks after the cluster, and returns what that is waiting for.
        """
        with deferred_signals() as interrupted:
            last_save = last_report = time.monotonic()
            try:
                self._set_trials_aside(anew)
                while self._has_work() and not interrupted:
                    self._submit_tasks()
                    self._receive(_TICK_SECONDS)
                    now = time.monotonic()
                    is_save_due = now - last_save > tuning.SAVE_SECONDS
                    if is_save_due or self._writer.unsaved_bytes > _SAVE_BYTES:
                        self._save(_SUMMARY_SHARE * (now - last_save))
                        last_save = time.monotonic()
                    if now - last_report > _TICK_SECONDS:
                        self.progress.threads = self._dispatcher.threads
                        self.progress.waiting = tend()
                        observer.progress(self.progress)
                        last_report = now
                self._receive_what_has_arrived()
            finally:
                self._save(_LAST_SUMMARY_SECONDS if self._has_work() else math.inf)
            self.progress.threads = self._dispatcher.threads
            observer.progress(self.progress)

    def _has_work(self) -> bool:
        return len(self._planner.queue) > 0 or len(self._dispatcher) > 0

    def _set_trials_aside(self, anew: Mapping[Box, Ints]) -> None:
        for box, cells in anew.items():
            self._writer.tally(box).start_anew(cells)
            if self._writer.unsaved_bytes > _SAVE_BYTES:
                self._save(summary_seconds=0)

    def _submit_tasks(self) -> None:
        """Submit tasks from the queue, as far as there is room for more in flight."""
        threads = max(self._dispatcher.threads, 1)
        room = self._depth * threads + 2 - len(self._dispatcher) - len(self._waiting)
        for _ in range(min(room, _SUBMISSIONS_IN_A_ROW)):
            if not self._planner.queue:
                break
            piece = self._planner.next_piece(threads)
            task = self._planner.task(piece.job, self._writer.chunks)
            self._dispatcher.submit(task, piece)

    def _receive(self, timeout: float) -> bool:
        """Wait for one task to end, and take in its result or failure. Return whether one did."""
        arrival: tuple[Piece, Result | str] | None = self._dispatcher.collect(timeout)
        if arrival is None:
            return False
        piece, outcome = arrival
        job = piece.job
        if isinstance(outcome, str) and self._planner.retry_apart(piece):
            return True
        self.progress.fraction += piece.seconds / self._planner.seconds
        if isinstance(outcome, str):
            add_failure(self._failures, self._writer.store.layout, job, outcome)
            queue = self._planner.queue
            while queue and _follows(queue[0].job, job):  # later trials would leave a gap
                queue.popleft()
        else:
            self._planner.learn(job, outcome.seconds)
            self.progress.values += piece.values
            self.progress.detections += job.values * len(job.trials)
            self._waiting.append((job, outcome))
        self._record_waiting_results()
        return True

    def _record_waiting_results(self) -> None:
        """Store each result whose turn has come, and drop those whose earlier trials failed."""
        still_waiting = []
        for job, result in sorted(self._waiting, key=lambda waiting: waiting[0].trials.start):
            if record(self._writer, job, result):
                continue
            if any(_follows(job, piece.job) for piece in self._dispatcher.tickets()):
                still_waiting.append((job, result))
        self._waiting = still_waiting

    def _receive_what_has_arrived(self) -> None:
        """After an interruption, spend up to a second on the results that are here already."""
        deadline = time.monotonic() + 1
        while len(self._dispatcher) > 0 and time.monotonic() < deadline:
            if not self._receive(timeout=0):
                break

    def _save(self, summary_seconds: float) -> None:
        """Commit the results and failures, and as many summaries as fit in `summary_seconds`."""
        self._writer.save(summary_seconds)
        self._writer.set_failures(self._failures)


def _follows(job: Job, other: Job) -> bool:
    """Return whether `job` has later trials than `other`, on the same matrices and some cell."""
    return (
        (job.box, job.matrices) == (other.box, other.matrices)
        and job.trials.start >= other.trials.stop
        and not set(job.cells.tolist()).isdisjoint(other.cells.tolist())
    )


def record(writer: Writer, job: Job, result: Result) -> bool:
    """Give a task's result to the writer, whose next save commits it, and return True.

    Return False, and do nothing, if earlier trials on the job's matrices are still missing.
    """
    tally = writer.tally(job.box)
    if job.trials.start and (_trials_so_far(tally, job) != job.trials.start).any():
        return False
    writer.note_inputs(result.inputs)
    tally.main.sums.add(result.sums, job.cells)
    for number, chunks in result.encoded.items():
        writer.replace_block((job.box, number), chunks)
    if result.shared:
        _add_shared_values(writer, tally, job, result.shared)

    # Under rare sampling, new counts can be far smaller than the outdated ones that they replace,
    # and a sum that held the large counts has no digits for the small ones. So the sums are made
    # anew once a cell's last outdated trials are gone.
    may_lose_digits = writer.store.layout.per_matrix and writer.store.grids.is_rare
    was_outdated = np.zeros(1, bool)
    if may_lose_digits:
        was_outdated = tally.main.coverage.has("outdated")
    tally.record_coverage(job.cells, job.matrices, job.analyse, _trials_to_store(job).stop)
    if was_outdated.any() and (was_outdated & ~tally.main.coverage.has("outdated")).any():
        writer.recompute_sums(job.box)
    return True


def _trials_so_far(tally: Tally, job: Job) -> Array:
    """Return how many trials each of a job's cells has on its matrices, or one 0 for them all."""
    if not job.is_partial:
        return tally.main.trials(job.matrices)[job.cells]
    partial_counts = tally.partial.get(job.matrices.start)
    if partial_counts is None:
        return np.zeros(1)
    return partial_counts["trials"][job.cells]


def _trials_to_store(job: Job) -> range:
    """Return the trials whose counts join the store's results when this job arrives.

    Partial jobs hold their counts back, until the last of them brings all trials up to the goal.
    """
    if not job.is_partial:
        return job.trials
    if job.trials.stop == job.goal:
        return range(job.goal)
    return range(0)


def _add_shared_values(
    writer: Writer, tally: Tally, job: Job, shared: Mapping[int, Values]
) -> None:
    """Add a task's raw arrays, which are by block number, to their blocks and to the tally."""
    layout = writer.store.layout
    box = writer.store.cells(job.box)
    trials = _trials_to_store(job)
    for number, _, columns in split_by_block(job.matrices, layout.span):
        if number not in shared:
            continue
        values = shared[number]
        if job.is_partial:
            values = values | _add_partial_counts(box, tally, job, values)
        if layout.per_matrix:
            block = writer.open_block((job.box, number))
            gained = extend_block(box, block, job.cells, columns, values, trials)
        else:
            gained = sums_without_block(box, job.cells, values, job.analyse, trials)
        tally.main.sums.add(gained, job.cells)


def _add_partial_counts(box: BoxCells, tally: Tally, job: Job, values: Values) -> Values:
    """Add the counts of a partial job to the tally's earlier counts on the job's one matrix.

    Return the counts so far. Like `values`, they have the shape (the job's cells, 1).
    """
    matrix = job.matrices.start
    tally.partial_counts(matrix, "trials")[job.cells] = job.trials.stop
    counts = {name: values[name] for name in box.counts if name in values}
    if job.trials.start:
        earlier = {name: tally.partial_counts(matrix, name)[job.cells, None] for name in counts}
        counts = box.add_counts(earlier, counts)
    for name, so_far in counts.items():
        tally.partial_counts(matrix, name)[job.cells] = so_far[:, 0]
    return counts
