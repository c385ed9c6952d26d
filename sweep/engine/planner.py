"""Cut jobs into tasks of the right length, one at a time, as the cluster asks for them.

A job is a rectangle of missing cells, matrices and trials inside one box, which is a chunk of the
grid's cells. A task is what one worker gets: a job that is short enough, with all that it needs.
A round is all the jobs that are known at one time. With [stop], a run has several rounds.

Lengths are in seconds of one core. A simple model guesses them, and the measured times of finished
tasks correct the guesses. No result depends on where the cuts fall, so they are free to follow the
measured speed. They fall on the edges of blocks where they can. A block is a box on a fixed range
of matrices, which the store keeps as one chunk, and a task that has a block to itself also encodes
it, which spares the driver that work.

A user's batched detector gets its matrices and trials in fixed batches. What a batch has beyond the
task is its surplus, which takes time and is not counted.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sweep import tuning
from sweep.engine.missing_work import Job
from sweep.engine.worker import Task
from sweep.evaluation.cells import Cells
from sweep.evaluation.paths import NumericalPath, choose_paths
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Ints
from sweep.numerics.simd import LANES
from sweep.plugins.batches import matrix_batch, trial_batches
from sweep.store.blocks import Chunks
from sweep.store.layout import Block, Box
from sweep.store.reader import Readable
from sweep.workflow.axes import with_role
from sweep.workflow.cell import PLUGIN_SECONDS
from sweep.workflow.preparation import Study
from sweep.workflow.sources import Source, Stack

# The length of a task on a small cluster.
_TASK_SECONDS = 1.5

# On a large cluster tasks are longer, so that no more than this many arrive in a second.
_TASKS_A_SECOND = 25

# Near the end of a round, tasks shrink to this length, so that all workers finish together.
_SHORTEST_SECONDS = 0.25

# Even then no more than this many may arrive in a second, since the driver could not take more.
_TASKS_A_SECOND_AT_THE_END = 100

# On a cluster of at least _MANY_THREADS, a task may take up to _LONGER_FOR_A_BLOCK times its usual
# length if it then fills a block.
_MANY_THREADS = 16
_LONGER_FOR_A_BLOCK = 8

# The most entries of a file's matrices that one task carries to its worker.
_MOST_FILE_NUMBERS = 2**19

# The most values (cells times matrices) that one task brings back, if the store keeps them.
_MOST_RESULT_VALUES = 2**20

# A task of a user's batched detector ends with a full batch of matrices, unless that batch has more
# than twice so many trials over all its matrices. The task then ends with a smaller batch, and
# still has so many trials that the surplus hardly counts.
_TRIALS_BESIDE_SURPLUS = 2**16

# The descriptions of so many boxes stay in memory. The queue goes box by box, so few are in use at
# a time, while a large grid has thousands.
_BOXES_HELD = 16


class Cost(NamedTuple):
    """The guessed seconds that a job takes on one matrix."""

    setup: float  # the time to draw the matrix, order its columns and compute its analytic values
    trial: float  # the time of one trial in all the job's cells
    is_general: bool  # True if some cell takes the general path, with a matrix in each lane

    def with_trials(self, trials: range) -> float:
        """Return the seconds for one matrix with these trials."""
        return self.setup + self.trial * len(trials)


@dataclass(frozen=True)
class Piece:
    """An entry of the queue: a job, and its share of the round."""

    job: Job  # a whole job, or a part that was cut from one
    seconds: float  # its share of the round's guessed time
    # Its share of the round's values (cells times matrices). Parts that were cut by trials share
    # the same values, so this need not be a whole number.
    values: float

    def cut(self, share: float, first: Job, rest: Job) -> tuple["Piece", "Piece"]:
        """Return pieces for two parts of the job, of which the first has `share` of the work."""
        head = Piece(first, self.seconds * share, self.values * share)
        tail = Piece(rest, self.seconds - head.seconds, self.values - head.values)
        return head, tail


class Planner:
    """The queue of a round's work, and what has been learnt about its speed.

    `load` fills the queue. Then, for each task, `next_piece` takes work off the queue, `task` packs
    that for a worker, and `learn` hears how long it took.

    Attributes
    ----------
    queue
        The pieces that have not been handed out yet.
    seconds
        The guessed time of the whole round.
    values
        The number of values (cells times matrices) in the whole round.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._costs: dict[Hashable, Cost] = {}
        # A correction is a measured time divided by its guess. Each kind of job gets its own.
        self._corrections: dict[Hashable, float] = {}
        self._usual_correction = 1.0

    def load(self, store: Readable, jobs: Sequence[Job]) -> None:
        """Start a round with these jobs of a store. What was learnt about speeds stays."""
        self._layout = store.layout
        self._last_batch: tuple[Hashable, int] = None, 1
        self._describe_box = lru_cache(_BOXES_HELD)(store.cells)
        jobs = [part for job in jobs for part in self._split_by_plugin(job, ())]
        self.queue = deque(Piece(job, self.guessed_seconds(job), job.values) for job in jobs)
        self.seconds = sum(piece.seconds for piece in self.queue)
        self.values = sum(job.values for job in jobs)
        self._seconds_left = self.seconds
        # By box and block number, how many of the round's pieces add to the block.
        blocks = len(self._layout.spans(range(self._layout.matrices)))
        self._pieces_in_block = defaultdict[Box, Ints](lambda: np.zeros(blocks, np.int64))
        for job in jobs:
            self._count_in_blocks(job, +1)

    def next_piece(self, threads: int) -> Piece:
        """Take one task's worth of work off the queue, for a cluster of so many threads."""
        piece = self.queue.popleft()
        correction = self._correction(piece.job)
        seconds_left = self._seconds_left * correction
        wanted = _task_seconds(seconds_left, threads)
        longest = wanted
        if threads >= _MANY_THREADS:
            longest = max(wanted, min(_LONGER_FOR_A_BLOCK * wanted, seconds_left / threads))
        while parts := self._cut(piece, wanted / correction, longest / correction):
            self._count_in_blocks(piece.job, -1)
            piece, rest = parts
            self._count_in_blocks(piece.job, +1)
            self._count_in_blocks(rest.job, +1)
            self.queue.appendleft(rest)
        self._seconds_left -= piece.seconds
        return piece

    def task(self, job: Job, read_block: Callable[[Block], Chunks] = lambda block: {}) -> Task:
        """Return the task that a worker gets for a job.

        The task carries the stored files of each block that it has to itself, from `read_block`.
        """
        task = self._task_without_data(job)
        # A file's matrices travel with the task, and a batched detector needs its batches whole.
        size = self._full_batch(job)
        first, last = (matrix_batch(job.matrices[end], size) for end in (0, -1))
        task = replace(task, source=task.source.restricted_to(range(first.start, last.stop)))
        if not self._layout.per_matrix:
            return task
        blocks = {}
        if not job.is_partial:  # the counts of a partial job do not go into a block yet
            for number in self._layout.spans(job.matrices):
                if self._pieces_in_block[job.box][number] == 1:
                    blocks[number] = read_block((job.box, number))
        return replace(task, blocks=blocks)

    def learn(self, job: Job, seconds: float) -> None:
        """Correct later guesses by the seconds that a job really took.

        Tasks shrink at once, but grow at most fourfold at a time, since costs have heavy tails.
        """
        if tuning.FIXED_TASK_SECONDS:
            return
        correction = max(seconds / self.guessed_seconds(job), self._correction(job) / 4)
        self._corrections[_kind_of(job)] = correction
        if not self._is_unpredictable(job) and seconds > _SHORTEST_SECONDS / 10:
            self._usual_correction = correction

    def retry_apart(self, piece: Piece) -> bool:
        """Queue a failed piece again, with a piece for each call of a user's function in it.

        The cells of one function share a task, and so its matrices and trials. But a function that
        fails in one cell must not stop the others. Return False if there is nothing to split.
        """
        parts = self._split_by_plugin_call(piece.job)
        if len(parts) == 1:
            return False
        self._count_in_blocks(piece.job, -1)
        self._seconds_left += piece.seconds
        for part in reversed(parts):
            share = len(part.cells) / len(piece.job.cells)
            self.queue.appendleft(Piece(part, piece.seconds * share, piece.values * share))
            self._count_in_blocks(part, +1)
        return True

    def count_tasks(self, seconds: float, threads: int) -> int:
        """Return about how many tasks the queue makes, if all of it takes `seconds` of one core."""
        task_seconds = _task_seconds(seconds, threads)
        most_values = _MOST_RESULT_VALUES if self._layout.per_matrix else math.inf
        count = 0
        for piece in self.queue:
            piece_seconds = piece.seconds / self.seconds * seconds
            count += math.ceil(max(piece_seconds / task_seconds, piece.values / most_values))
        return count

    def guessed_seconds(self, job: Job) -> float:
        """Return the guessed time of a job, before any correction."""
        return self._cost(job).with_trials(job.trials) * len(job.matrices)

    def least_matrices(self, job: Job) -> int:
        """Return the fewest matrices that are worth a task of this job.

        A user's batched detector gets a whole batch. The general path gives each matrix one lane of
        a vector if it has few trials, and LANES matrices then take as long as one.
        """
        if self._is_unpredictable(job):
            return self._to_end_of_batch(job, 1)
        cost = self._cost(job)
        has_few_trials = len(job.trials) <= LANES or cost.trial * len(job.trials) < cost.setup
        return LANES if cost.is_general and has_few_trials else 1

    def typical_batch(self, job: Job) -> Job | None:
        """Return the middle batch of matrices of a job of a user's batched detector, or else None.

        Such a detector's speed depends on its batches, and the first ones are small.
        """
        if self._full_batch(job) == 1:
            return None
        middle = job.matrices[len(job.matrices) // 2]
        return replace(job, matrices=matrix_batch(middle, self._aligned_size(job)))

    # --- Cutting jobs ---

    def _split_by_plugin(self, job: Job, setting_dims: Sequence[str]) -> list[Job]:
        """Split a job so that each part calls the same functions of the user's in all its cells.

        Calls that differ on one of the axes `setting_dims` go into different parts too.
        """
        if not self._study.plugins:
            return [job]
        cells_by_calls: dict[Hashable, list[int]] = {}
        for cell, labels in zip(job.cells, self._layout.labels(job.box, job.cells), strict=True):
            strategy = self._study.strategy(labels["strategy"])
            detector = self._study.detector(labels["detector"])
            setting = tuple(labels[dim] for dim in setting_dims)
            detector_call = (labels["detector"], setting) if detector.plugin else None
            strategy_call = None
            if strategy.plugin:
                depends_on = (labels["detector"], setting) if strategy.needs else None
                strategy_call = labels["strategy"], depends_on
            cells_by_calls.setdefault((detector_call, strategy_call), []).append(cell)
        return [replace(job, cells=np.array(cells)) for cells in cells_by_calls.values()]

    def _split_by_plugin_call(self, job: Job) -> list[Job]:
        """Return a job for each setting in which the user's functions are called."""
        return self._split_by_plugin(
            job, with_role(self._layout.dims, "signal", "receiver", "noise")
        )

    def _cut(self, piece: Piece, budget: float, longest: float) -> tuple[Piece, Piece] | None:
        """Cut a piece in two, to bring its first part nearer to `budget`, or else return None.

        `budget` and `longest` are guessed seconds: the time that a task should take, and the time
        that it may take to fill a block. The cut is between matrices if that is enough. Otherwise
        it is between cells or between trials, whichever repeats less of the matrices' setup.
        """
        job = piece.job
        cost = self._cost(job)
        matrix_seconds = cost.with_trials(job.trials)
        least = self.least_matrices(job)

        wanted = max(budget / matrix_seconds, least)
        matrices = self._matrices_in_task(job, wanted, longest / matrix_seconds)
        matrices = self._to_end_of_batch(job, matrices)
        if matrices < len(job.matrices):
            first = replace(job, matrices=job.matrices[:matrices])
            rest = replace(job, matrices=job.matrices[matrices:])
            return piece.cut(matrices / len(job.matrices), first, rest)
        is_short_enough = matrices > least or matrices * matrix_seconds <= 1.5 * budget
        if is_short_enough:
            return None

        # A piece with several calls of users' functions is split if it fails. Later trials in
        # flight could not wait for that, so such a piece is cut by cells before it is by trials.
        has_several_calls = len(self._split_by_plugin_call(job)) > 1
        should_cut_cells = matrices > 1 or cost.setup > budget / 4 or has_several_calls
        if should_cut_cells and len(job.cells) > 1:
            first, rest = (replace(job, cells=half) for half in np.array_split(job.cells, 2))
            return piece.cut(len(first.cells) / len(job.cells), first, rest)

        if matrices > 1:  # only the trials of a single matrix are ever cut
            return None
        trials = max(1, int(max(budget, 4 * cost.setup) / cost.trial))
        if self._has_users_detector(job):  # it gets whole batches of trials anyway
            trials = (
                next(trial_batches(job.trials[trials - 1 :]), job.trials).stop - job.trials.start
            )
        if len(job.trials) <= 1.25 * trials:  # the rest would be too small for a task
            return None
        first = replace(job, trials=job.trials[:trials])
        rest = replace(job, trials=job.trials[trials:], analyse=False)
        return piece.cut(trials / len(job.trials), first, rest)

    def _matrices_in_task(self, job: Job, wanted: float, most: float) -> int:
        """Return how many of a job's first matrices make a task.

        That is about `wanted`, or up to `most` if the task then ends on the edge of a block.
        """
        source = self._source(job)
        layout = self._layout
        size_limit = math.inf
        if isinstance(source, Stack):  # a file's matrices travel with the task
            size_limit = _MOST_FILE_NUMBERS / source.rows / source.n
        if layout.per_matrix:
            size_limit = min(size_limit, max(_MOST_RESULT_VALUES / layout.box_cells, layout.span))
        count = max(1, round(min(wanted, size_limit)))
        if len(job.matrices) <= 1.25 * count:  # the rest would be too small for a task
            return len(job.matrices)
        to_edge = min(layout.span - job.matrices.start % layout.span, len(job.matrices))
        can_reach_edge = to_edge <= max(count, min(most, size_limit))
        if layout.per_matrix and can_reach_edge:
            further_blocks = max(count - to_edge, 0) // layout.span
            return to_edge + further_blocks * layout.span
        return count

    def _to_end_of_batch(self, job: Job, count: int) -> int:
        """Raise a number of a job's first matrices, so that a task of them ends with a batch."""
        batch = matrix_batch(job.matrices.start + count - 1, self._aligned_size(job))
        return min(batch.stop - job.matrices.start, len(job.matrices))

    def _aligned_size(self, job: Job) -> int:
        """Return the size of the batches of matrices with which a job's tasks should end.

        A task that ends inside a batch of a user's detector still pays for all of it. The first few
        trials have the largest batches, but those are cheap beside many trials, whose tasks may
        therefore be shorter.
        """
        size = self._full_batch(job)
        while size > 1 and size * len(job.trials) > 2 * _TRIALS_BESIDE_SURPLUS:
            size //= 2
        return size

    def _count_in_blocks(self, job: Job, change: int) -> None:
        """Add `change` to the number of pieces in each block that a job adds to."""
        if self._layout.per_matrix:
            numbers = self._layout.spans(job.matrices)
            self._pieces_in_block[job.box][numbers.start : numbers.stop] += change

    # --- Describing jobs ---

    def _task_without_data(self, job: Job) -> Task:
        """Return a job's task with no blocks, and with a source not yet cut to its matrices."""
        box = self._describe_box(job.box)
        strategies = dict.fromkeys(box.each("strategy")[job.cells].tolist())
        detectors = dict.fromkeys(box.each("detector")[job.cells].tolist())
        # A task waits in the scheduler, so it is kept small. Its cells have a short type, and its
        # box is a copy without the arrays that the planner's box has cached.
        return Task(
            job=replace(job, cells=job.cells.astype(np.uint16)),
            box=replace(box),
            source=self._source(job),
            strategies={label: self._study.strategy(label) for label in strategies},
            detectors={label: self._study.detector(label) for label in detectors},
            blocks=None,
        )

    def _has_users_detector(self, job: Job) -> bool:
        labels = set(self._describe_box(job.box).each("detector")[job.cells].tolist())
        return any(self._study.detector(label).plugin for label in labels)

    def _full_batch(self, job: Job) -> int:
        """Return the most matrices that a user's batched detector gets in one call, or else 1."""
        if not (self._study.plugins and self._has_users_detector(job)):
            return 1
        key = _kind_of(job), job.trials
        if key != self._last_batch[0]:  # one job is asked about many times in a row
            self._last_batch = key, self._task_without_data(job).full_batch
        return self._last_batch[1]

    def _source(self, job: Job) -> Source:
        return self._study.source(self._describe_box(job.box).ensemble)

    def _cost(self, job: Job) -> Cost:
        """Return the guessed cost of one of a job's matrices.

        The guess hardly depends on p and the noise, so boxes that differ only in those share it.
        """
        indices = zip(self._layout.dims, job.box, strict=True)
        similar_boxes = tuple(index for dim, index in indices if dim not in ("p", *NOISE_KEYS))
        key = similar_boxes, self._layout.box_shape, hash(job.cells.tobytes())
        if key not in self._costs:
            groups = self._task_without_data(job).groups
            costs = [_guess_cost(group.source, group.cells) for group in groups]
            setups, trials, are_general = zip(*costs, strict=True)
            self._costs[key] = Cost(sum(setups), sum(trials), any(are_general))
        return self._costs[key]

    def _correction(self, job: Job) -> float:
        """Return the factor that is expected to turn a job's guessed time into its real time."""
        measured = self._corrections.get(_kind_of(job))
        if measured:
            return measured
        return 1.0 if self._is_unpredictable(job) else self._usual_correction

    def _is_unpredictable(self, job: Job) -> bool:
        """Return whether a job has a tree search, or its study has any plug-in.

        The speed of such a job says nothing about that of others.
        """
        searches = self._describe_box(job.box).detector_has("can_be_cut_short")[job.cells]
        return bool(self._study.plugins or searches.any())


def _kind_of(job: Job) -> Hashable:
    """Return a key that is equal for the jobs whose guesses need the same correction."""
    return job.box, hash(job.cells.tobytes()), bool(job.trials)


def _task_seconds(seconds_left: float, threads: int) -> float:
    """Return how long a task should be, with so many seconds of one core left in the round."""
    if tuning.FIXED_TASK_SECONDS:
        return tuning.FIXED_TASK_SECONDS
    usual = max(_TASK_SECONDS, threads / _TASKS_A_SECOND)
    shortest = max(_SHORTEST_SECONDS, threads / _TASKS_A_SECOND_AT_THE_END)
    half_of_a_threads_share = seconds_left / threads / 2
    return max(shortest, min(usual, half_of_a_threads_share))


def _guess_cost(source: Source, cells: Cells) -> Cost:
    """Return the guessed cost of evaluating some cells on one m x n matrix of a source.

    The constants are times on a recent server core. Only their rough size matters.
    """
    m, n = source.rows, source.n
    qr = 3e-7 + 1.7e-10 * m * n * max(n, 32)  # one QR factorisation
    setup = PLUGIN_SECONDS if source.plugin else 5 * qr  # drawing the matrix
    setup += cells.orders.seconds(n) + 2 * len(cells.orders) * qr  # its orders and their factors
    setup += len(cells.rules) * 1e-8 * max(n, 32)  # each cell's success probability
    # A trial is drawn once, rotated for each order, and detected in each cell with a formula.
    trial = 2e-9 * (m + n) + len(cells.formula_orders) * 1e-10 * n * (m + n / 2)
    trial += len(cells.formula) * n * (6e-10 + 2.5e-11 * n)
    for solver, _ in cells.solvers:  # the detectors of the other cells
        solver_setup, solver_trial = solver.seconds(m, n)
        setup += solver_setup
        trial += solver_trial
    paths = (choose_paths(setting, source.is_complex) for _, setting in cells.pairs)
    return Cost(setup, trial, any(NumericalPath.GENERAL in pair for pair in paths))
