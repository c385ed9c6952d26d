"""A first guess at what work costs, in seconds of one core. Measured times correct it.

Cut jobs into tasks of the right length, one at a time, as the cluster asks for them.

No value depends on where the cuts fall, so they are free to follow the measured speed. They fall
on the edges of blocks where they can: a task that has a block to itself encodes it too.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweep import tuning
from sweep.engine.missing_work import Job
from sweep.engine.worker import Task
from sweep.evaluation.cells import Cells
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Ints
from sweep.numerics.simd import LANES
from sweep.store.blocks import Chunks
from sweep.store.layout import Block, Box
from sweep.store.reader import Readable
from sweep.workflow.axes import METHODS, with_role
from sweep.workflow.cell import PLUGIN_SECONDS
from sweep.workflow.preparation import Study
from sweep.workflow.sources import Source, Stack


class Cost(NamedTuple):
    """Of one matrix."""

    setup: float  # drawing it, its orders and its analytic values
    trial: float

    def of(self, trials: range) -> float:
        """Of one matrix with these trials."""
        return self.setup + self.trial * len(trials)


def guess(source: Source, cells: Cells) -> Cost:
    """The constants are times on a recent server core; only their rough size matters."""
    m, n = source.rows, source.n
    qr = 3e-7 + 1.7e-10 * m * n * max(n, 32)
    setup = PLUGIN_SECONDS if source.plugin else 5 * qr
    setup += cells.orders.seconds(n) + 2 * len(cells.orders) * qr
    setup += len(cells.rules) * 1e-8 * max(n, 32)
    trial = 2e-9 * (m + n) + len(cells.formula_orders) * 1e-10 * n * (m + n / 2)
    trial += len(cells.formula) * n * (6e-10 + 2.5e-11 * n)
    for solver, _ in cells.solvers:
        its_setup, its_trial = solver.seconds(m, n)
        setup, trial = setup + its_setup, trial + its_trial
    return Cost(setup, trial)


_SECONDS = 1.5  # a task's length, on a small cluster
_TASKS_A_SECOND = 25  # on a large one tasks grow, so that no more than these arrive
_SHORTEST = 0.25  # near the end tasks shrink to this, so that all workers finish together
_TASKS_AT_THE_END = 100  # a second, at most: the driver could not take more
_STRETCH, _MANY = 8, 16  # on many threads, a task may be so much longer to fill a block
_FILE_NUMBERS = 2**19  # of a file's matrices, in one task
_RESULT_VALUES = 2**20  # in one task, if they are kept


@dataclass(frozen=True)
class Piece:
    """A job or part of one, and its share of the round."""

    job: Job
    seconds: float  # as guessed
    values: float

    def cut(self, share: float, first: Job, rest: Job) -> tuple["Piece", "Piece"]:
        """Two pieces, the first with this share of the work."""
        one = Piece(first, self.seconds * share, self.values * share)
        return one, Piece(rest, self.seconds - one.seconds, self.values - one.values)


class Planner:
    """The queue of work."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._costs: dict[Hashable, Cost] = {}
        self._factors: dict[Hashable, float] = {}  # measured over guessed
        self._usual = 1.0

    def load(self, store: Readable, jobs: Sequence[Job]) -> None:
        """Start a round. What was learnt of speeds stays."""
        self._store, self._layout = store, store.layout
        jobs = [job for whole in jobs for job in self._apart(whole)]
        self.queue = deque(Piece(job, self.guessed(job), job.values) for job in jobs)
        self.seconds = self._left = sum(piece.seconds for piece in self.queue)
        self.values = sum(job.values for job in jobs)
        blocks = len(self._layout.spans(range(self._layout.matrices)))
        self._sharers = defaultdict[Box, Ints](lambda: np.zeros(blocks, np.int64))
        for job in jobs:
            self._share(job)

    def next_piece(self, threads: int) -> Piece:
        """Take the next task's worth of work off the queue."""
        piece = self.queue.popleft()
        factor = self._factor(piece.job)
        seconds = _task_seconds(self._left * factor, threads)
        longest = seconds
        if threads >= _MANY:
            longest = max(seconds, min(_STRETCH * seconds, self._left * factor / threads))
        while parts := self._halve(piece, seconds / factor, longest / factor):
            self._share(piece.job, -1)
            piece, rest = parts
            self._share(piece.job)
            self._share(rest.job)
            self.queue.appendleft(rest)
        self._left -= piece.seconds
        return piece

    def count_tasks(self, seconds: float, threads: int) -> int:
        """About how many tasks the queue makes, if all of it takes `seconds`."""
        length = _task_seconds(seconds, threads)
        most = _RESULT_VALUES if self._layout.per_matrix else math.inf
        return sum(
            math.ceil(max(piece.seconds / self.seconds * seconds / length, piece.values / most))
            for piece in self.queue
        )

    def task(self, job: Job, read: Callable[[Block], Chunks] = lambda block: {}) -> Task:
        """What a worker gets for a job, with the files of the blocks that it has to itself."""
        task = self._bare_task(job)
        task = replace(task, source=task.source.only(job.matrices))
        if not self._layout.per_matrix:
            return task
        numbers = () if job.is_partial else self._layout.spans(job.matrices)
        own = (number for number in numbers if self._sharers[job.box][number] == 1)
        return replace(task, blocks={number: read((job.box, number)) for number in own})

    def guessed(self, job: Job) -> float:
        """A job's seconds, before any correction."""
        return self._cost(job).of(job.trials) * len(job.matrices)

    def least_matrices(self, job: Job) -> int:
        """So many take as long as one, where each has a lane of the general path to itself."""
        cost, cells = self._cost(job), self._store.cells(job.box)
        is_general = cells.ensemble.is_complex or not cells.has_formula[job.cells].all()
        has_few_trials = len(job.trials) <= LANES or cost.trial * len(job.trials) < cost.setup
        return LANES if is_general and has_few_trials and not self._is_uncertain(job) else 1

    def learn(self, job: Job, seconds: float) -> None:
        """Hear how long a job took. Tasks shrink at once but grow by steps: costs have tails."""
        if tuning.FIXED_TASK_SECONDS:
            return
        factor = max(seconds / self.guessed(job), self._factor(job) / 4)
        self._factors[self._kind(job)] = factor
        if not self._is_uncertain(job) and seconds > _SHORTEST / 10:
            self._usual = factor

    def _factor(self, job: Job) -> float:
        known = self._factors.get(self._kind(job))
        return known or (1.0 if self._is_uncertain(job) else self._usual)

    def _halve(self, piece: Piece, budget: float, longest: float) -> tuple[Piece, Piece] | None:
        """Cut by matrices if that is enough; else by cells or by trials, whichever repeats less."""
        job = piece.job
        cost = self._cost(job)
        each, least = cost.of(job.trials), self.least_matrices(job)
        k = self._matrices(job, max(budget / each, least), longest / each)
        if k < len(job.matrices):
            first, rest = (replace(job, matrices=m) for m in (job.matrices[:k], job.matrices[k:]))
            return piece.cut(k / len(job.matrices), first, rest)
        if k > least or k * each <= 1.5 * budget:
            return None
        if (k > 1 or cost.setup > budget / 4) and len(job.cells) > 1:
            first, rest = (replace(job, cells=half) for half in np.array_split(job.cells, 2))
            return piece.cut(len(first.cells) / len(job.cells), first, rest)
        if k > 1:
            return None
        k = max(1, int(max(budget, 4 * cost.setup) / cost.trial))
        if len(job.trials) <= 1.25 * k:
            return None
        first = replace(job, trials=job.trials[:k])
        return piece.cut(
            k / len(job.trials), first, replace(job, trials=job.trials[k:], analyse=False)
        )

    def _matrices(self, job: Job, count: float, most: float) -> int:
        """How many of a job's matrices make a task: about `count`, or up to `most` for a block."""
        source, layout, start = self._source(job), self._layout, job.matrices.start
        limit = _FILE_NUMBERS / source.rows / source.n if isinstance(source, Stack) else math.inf
        if layout.per_matrix:
            limit = min(limit, max(_RESULT_VALUES / layout.box_cells, layout.span))
        k, most = max(1, round(min(count, limit))), min(most, limit)
        if len(job.matrices) <= 1.25 * k:
            return len(job.matrices)
        to_edge = min(layout.span - start % layout.span, len(job.matrices))
        if layout.per_matrix and to_edge <= max(k, most):
            return to_edge + max(k - to_edge, 0) // layout.span * layout.span
        return k

    def _share(self, job: Job, change: int = 1) -> None:
        if self._layout.per_matrix:
            numbers = self._layout.spans(job.matrices)
            self._sharers[job.box][numbers.start : numbers.stop] += change

    def _apart(self, job: Job) -> Iterator[Job]:
        """Give each call of a plug-in its own job: if it fails, no other cell does."""
        if not self._study.plugins:
            yield job
            return
        groups: dict[Hashable, list[int]] = {}
        setting = with_role(self._layout.dims, "signal", "receiver", "noise")
        for cell, named in zip(job.cells, self._layout.labels(job.box, job.cells), strict=True):
            strategy = self._study.strategy(named["strategy"])
            detector = self._study.detector(named["detector"])
            call = detector.plugin and tuple(named[dim] for dim in ("detector", *setting))
            asked = (*setting, "detector") if strategy.needs else ()
            order = strategy.plugin and tuple(named[dim] for dim in ("strategy", *asked))
            groups.setdefault((call, order), []).append(cell)
        yield from (replace(job, cells=np.array(cells)) for cells in groups.values())

    def _kind(self, job: Job) -> Hashable:
        return job.box, hash(job.cells.tobytes()), bool(job.trials)

    def _is_uncertain(self, job: Job) -> bool:
        searches = self._store.cells(job.box).able("can_be_cut_short")[job.cells]
        return bool(self._study.plugins or searches.any())

    def _bare_task(self, job: Job) -> Task:
        box, study = self._store.cells(job.box), self._study
        labels = {dim: dict.fromkeys(box.each(dim)[job.cells].tolist()) for dim in METHODS}
        strategies = {label: study.strategy(label) for label in labels["strategy"]}
        detectors = {label: study.detector(label) for label in labels["detector"]}
        small = replace(job, cells=job.cells.astype(np.uint16))  # it waits in the scheduler
        return Task(small, box, self._source(job), strategies, detectors, None)

    def _source(self, job: Job) -> Source:
        return self._study.source(self._store.grids.ensemble(job.box))

    def _cost(self, job: Job) -> Cost:
        """The guess hardly depends on p and the noise, so one box stands in for its like."""
        places = zip(self._layout.dims, job.box, strict=True)
        like = tuple(i for dim, i in places if dim not in ("p", *NOISE_KEYS))
        key = like, self._layout.box_shape, hash(job.cells.tobytes())
        if key not in self._costs:
            each = [guess(source, cells) for source, cells, _ in self._bare_task(job).groups]
            self._costs[key] = Cost(*np.sum(each, axis=0).tolist())
        return self._costs[key]


def _task_seconds(left: float, threads: int) -> float:
    """How long a task should be, with `left` seconds of work to go."""
    if tuning.FIXED_TASK_SECONDS:
        return tuning.FIXED_TASK_SECONDS
    shortest = max(_SHORTEST, threads / _TASKS_AT_THE_END)
    return max(shortest, min(max(_SECONDS, threads / _TASKS_A_SECOND), left / threads / 2))
