"""Put a task's result into the store.

Mostly that is adding sums and handing files over. Only where a block takes several tasks, so that
values arrive slowly, does the driver put the block together itself.
"""

import numpy as np

from sweep.engine.missing_work import Job
from sweep.engine.worker import Result, pieces
from sweep.model.measures import COUNTS
from sweep.numerics.arrays import Array
from sweep.store.blocks import Values, extend, sums_alone
from sweep.store.tally import Tally
from sweep.store.writer import Writer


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
