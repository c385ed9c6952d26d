"""Say how far a store is with all that its workflows have asked of it, for `sweep status`.

A cell is one combination of the grid's values, and a value is a cell's result on one matrix. The
store records each workflow that was run into it as a request.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sweep.engine import stopping
from sweep.engine.failures import Failure
from sweep.engine.missing_work import find_missing_work
from sweep.numerics.arrays import Ints
from sweep.store.lock import writer_of
from sweep.store.opening import open_store
from sweep.store.reader import BEHIND, FAILURES, Readable
from sweep.store.union import Union


@dataclass(frozen=True)
class Status:
    """The fields of `sweep status --json`.

    Attributes
    ----------
    store
        The store's path.
    complete
        Whether no value is missing, no file is damaged, and the summary is up to date.
    seed
        The seed of all the store's random numbers.
    sizes
        The length of each axis of the grid.
    matrices, trials
        The most matrices that were asked for in a cell, and the most trials on a matrix.
    cells, cells_done
        The number of cells that a workflow asked for, and how many of those lack nothing.
    values, values_done
        The number of values that those cells are to have, and how many of those lack nothing.
    writer
        The process that is writing to the store, if one is.
    stopped
        The number of cells that have stopped under `[stop]`, by the reason.
    cut_short
        The number of searches that were cut short, and so may be inexact.
    failures
        The tasks that failed for good, if any value is still missing.
    damaged
        What is wrong with each damaged file.
    format_version
        The version of the store's format.
    sampling
        "plain" or "rare".
    per_matrix
        Whether the store keeps each value, and not only sums over matrices.
    unreliable
        The number of cells whose results rest on too small a sample.
    lacks_measures
        Whether some trials are as an earlier version counted them.
    """

    store: str
    complete: bool
    seed: int
    sizes: dict[str, int]
    matrices: int
    trials: int
    cells: int
    cells_done: int
    values: int
    values_done: int
    writer: str | None
    stopped: dict[str, int]
    cut_short: int
    failures: list[Failure]
    damaged: dict[str, str]
    format_version: int
    sampling: str
    per_matrix: bool
    unreliable: int
    lacks_measures: bool


def status(path: Path) -> Status:
    """Return the status of a store, without changing it. A run may be writing to it meanwhile."""
    store = open_store(path).check()
    # A store that is growing keeps its new cells apart. The union shows them with the old ones.
    view = Union(store) if store.growth else store
    layout = view.layout
    reasons = store.summary("stop_reason") if store.layout.stops else np.array([])
    asked, lacking, has_outdated = _count_matrices(view)
    has_pending_changes = store.damage or store.growth or store.read_list(BEHIND)
    return Status(
        store=str(path),
        complete=not has_pending_changes and not lacking.any(),
        seed=store.requests[-1].seed,
        sizes={dim: len(values) for dim, values in layout.axes.items()},
        matrices=layout.matrices,
        trials=max(request.trials for request in view.requests),
        cells=int(np.count_nonzero(asked)),
        cells_done=int(np.count_nonzero(asked) - np.count_nonzero(lacking)),
        values=int(asked.sum()),
        values_done=int(asked.sum() - lacking.sum()),
        writer=writer_of(path),
        stopped=dict(Counter(reason for reason in reasons.flat if reason)),
        cut_short=int(np.nansum(store.summary("cut_short"))),
        failures=store.read_list(FAILURES) if lacking.any() else [],
        damaged=store.damage,
        format_version=store.attributes["format_version"],
        sampling=layout.sampling,
        per_matrix=layout.per_matrix,
        unreliable=store.count_unreliable(),
        lacks_measures=has_outdated,
    )


def _count_matrices(store: Readable) -> tuple[Ints, Ints, bool]:
    """Return the matrices that each cell is to have, those it lacks, and if trials are outdated.

    The two counts are arrays over the grid, with the largest count that any request gives.
    Outdated trials do not count as lacking.
    """
    layout = store.layout
    asked = np.zeros(layout.shape, np.int64)
    lacking = np.zeros(layout.shape, np.int64)
    has_outdated = False
    for request in store.requests:
        targets = stopping.targets(store, request)
        work = find_missing_work(store, targets, request.trials, targets > 0, recount=False)
        missing = np.zeros_like(targets)
        for job in work.jobs:
            missing[tuple(layout.places(job.box, job.cells))] += len(job.matrices)
        asked = np.maximum(asked, targets)
        lacking = np.maximum(lacking, np.minimum(missing, targets))
        has_outdated = has_outdated or work.has_outdated
    return asked, lacking, has_outdated
