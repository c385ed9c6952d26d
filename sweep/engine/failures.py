"""The record of tasks that failed for good, which the store keeps until they are tried again.

A failure is a dict, since it is stored as JSON. It has these keys:

- "cells": for each axis of the grid, the values that the failed cells have on that axis. An
  axis may be left out if all its values failed.
- "matrices": the numbers of the first and the last matrix that failed.
- "cause": the error of the task with the earliest matrices.
- "tasks": how many tasks failed on these cells.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

from sweep.engine.missing_work import Job
from sweep.store.layout import Layout
from sweep.values import spell
from sweep.workflow.request import Request

Failure: TypeAlias = dict[str, Any]

# A description shows up to this many values of each axis.
_VALUES_SHOWN = 6


def add_failure(failures: list[Failure], layout: Layout, job: Job, cause: str) -> None:
    """Add a task's failed job to `failures`. Jobs that have the same cells share one entry."""
    coordinates = layout.labels(job.box, job.cells)
    cells = {dim: list(dict.fromkeys(cell[dim] for cell in coordinates)) for dim in layout.dims}
    first, last = job.matrices[0], job.matrices[-1]
    for failure in failures:
        if failure["cells"] == cells:
            known_first, known_last = failure["matrices"]
            failure["matrices"] = [min(known_first, first), max(known_last, last)]
            if first < known_first:
                failure["cause"] = cause
            failure["tasks"] += 1
            return
    failures.append({"cells": cells, "matrices": [first, last], "cause": cause, "tasks": 1})


def unchecked_failure(plugin: str, cause: str, request: Request) -> Failure:
    """Return the failure of all cells of a plug-in ("axis label") that failed on a stored probe."""
    axis, _, label = plugin.partition(" ")
    cause = (
        "it may have changed, as it now fails on a probe that it once answered, so none of its "
        f"cells were computed. Mend it, rename it or use another store. On the probe, {cause}"
    )
    matrices = [0, request.matrices - 1]
    return {"cells": {axis: [label]}, "matrices": matrices, "cause": cause, "tasks": 1}


def not_retried(failures: Sequence[Failure], request: Request) -> list[Failure]:
    """Return the failures that have some cell outside the grid that a request asks for."""

    def is_retried(failure: Failure) -> bool:
        axes = failure["cells"].items()
        return all(set(values) <= set(request.axis(dim)) for dim, values in axes)

    return [failure for failure in failures if not is_retried(failure)]


def describe(failure: Failure) -> str:
    """Return a failure as text: a line with its cells and matrices, and then its cause."""
    axes = []
    for dim, values in failure["cells"].items():
        shown = ",".join(map(spell, values[:_VALUES_SHOWN]))
        if len(values) > _VALUES_SHOWN:
            shown += ",..."
        axes.append(f"{dim}={shown}")
    first, last = failure["matrices"]
    return f"{' '.join(axes)}, matrices {first} to {last}:\n  {failure['cause']}"
