"""How far a store is with all that its workflows asked of it."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sweep.engine import stopping
from sweep.engine.failures import Failure
from sweep.engine.missing_work import survey
from sweep.store.lock import writer_of
from sweep.store.opening import open_store
from sweep.store.reader import BEHIND, FAILURES
from sweep.store.union import Union


@dataclass(frozen=True)
class Status:
    """The fields of `sweep status --json`."""

    store: str
    complete: bool
    seed: int
    sizes: dict[str, int]
    matrices: int
    trials: int
    cells: int  # that a workflow asked for
    cells_done: int
    values: int  # cells times their matrices
    values_done: int
    writer: str | None
    stopped: dict[str, int]  # cells, by reason
    cut_short: int
    failures: list[Failure]
    damaged: dict[str, str]
    format_version: int
    sampling: str
    per_matrix: bool
    unreliable: int  # cells
    lacks_measures: bool  # whether some trials are as an earlier version counted them


def status(path: Path) -> Status:
    """Read a store, which may be running, without changing it."""
    store = open_store(path).check()
    view = Union(store) if store.growth else store
    layout = view.layout
    reasons = store.summary("stop_reason") if store.layout.stops else np.array([])
    asked, lacking = np.zeros((2, *layout.shape), np.int64)
    lacks_measures = False
    for request in view.requests:
        goals = stopping.targets(view, request)
        work = survey(view, goals, request.trials, goals > 0, recount=False)
        missing, lacks_measures = np.zeros_like(goals), lacks_measures or work.has_outdated
        for job in work.jobs:
            missing[tuple(layout.places(job.box, job.cells))] += len(job.matrices)
        asked, lacking = np.maximum(asked, goals), np.maximum(lacking, np.minimum(missing, goals))
    is_settled = not (store.damage or store.growth or store.listed(BEHIND))
    return Status(
        store=str(path),
        complete=is_settled and not lacking.any(),
        seed=store.requests[-1].seed,
        sizes={dim: len(values) for dim, values in layout.axes.items()},
        matrices=layout.matrices,
        trials=max(request.trials for request in view.requests),
        cells=int(np.count_nonzero(asked)),
        cells_done=int(np.count_nonzero(asked) - np.count_nonzero(lacking)),
        values=int(asked.sum()),
        values_done=int(asked.sum() - lacking.sum()),
        writer=writer_of(path),
        stopped=dict(Counter(filter(None, reasons.flat))),
        cut_short=int(np.nansum(store.summary("cut_short"))),
        failures=store.listed(FAILURES) if lacking.any() else [],
        damaged=store.damage,
        format_version=store.attributes["format_version"],
        sampling=layout.sampling,
        per_matrix=layout.per_matrix,
        unreliable=store.count_unreliable(),
        lacks_measures=lacks_measures,
    )
