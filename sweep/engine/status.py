"""How far a store is with all that its workflows asked of it."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sweep.engine import stopping
from sweep.engine.failures import Failure
from sweep.engine.jobs import survey
from sweep.store.lock import writer_of
from sweep.store.stored import Stored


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


def status(path: Path) -> Status:
    """Read a store, which may be running, without changing it."""
    store = Stored.open(path).check()
    layout = store.layout
    asked, lacking = np.zeros((2, *layout.shape), np.int64)
    for request in store.requests:
        goals = stopping.targets(store, request)
        jobs, missing = survey(store, goals, request.trials), np.zeros_like(goals)
        for job in jobs:
            missing[tuple(layout.places(job.block[0], job.cells))] += len(job.matrices)
        asked, lacking = np.maximum(asked, goals), np.maximum(lacking, missing)
    reasons = store.summary("stop_reason").ravel() if layout.stops else ()
    return Status(
        store=str(path),
        complete=not lacking.any() and not store.damage,
        seed=store.requests[-1].seed,
        sizes={dim: len(values) for dim, values in layout.axes.items()},
        matrices=layout.matrices,
        trials=max(request.trials for request in store.requests),
        cells=int(np.count_nonzero(asked)),
        cells_done=int(np.count_nonzero(asked) - np.count_nonzero(lacking)),
        values=int(asked.sum()),
        values_done=int(asked.sum() - lacking.sum()),
        writer=writer_of(path),
        stopped=dict(Counter(filter(None, reasons))),
        cut_short=int(np.nansum(store.summary("cut_short"))),
        failures=store.failures() if lacking.any() else [],
        damaged=store.damage,
    )
