"""The record of tasks that failed for good, as the store keeps it until they are tried again."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from sweep.engine.missing_work import Job
from sweep.store.layout import Layout
from sweep.values import spell
from sweep.workflow.request import Request

Failure: TypeAlias = dict[str, Any]  # "cells" by axis, "matrices" (first, last), "cause", "tasks"

_SHOWN = 6  # values of an axis


def add_failure(failures: list[Failure], layout: Layout, job: Job, cause: str) -> None:
    """Note a failed job. Failures of the same cells make one entry, with the earliest cause."""
    labels = layout.labels(job.box, job.cells)
    cells = {dim: list(dict.fromkeys(cell[dim] for cell in labels)) for dim in layout.dims}
    first, last = job.matrices[0], job.matrices[-1]
    for failure in failures:
        if failure["cells"] == cells:
            low, high = failure["matrices"]
            failure["matrices"] = [min(low, first), max(high, last)]
            failure["cause"] = cause if first < low else failure["cause"]
            failure["tasks"] += 1
            return
    failures.append({"cells": cells, "matrices": [first, last], "cause": cause, "tasks": 1})


def not_retried(failures: Sequence[Failure], request: Request) -> list[Failure]:
    """The failures that lie, at least in part, outside what a request asks for."""
    return [
        failure
        for failure in failures
        if not all(set(its) <= set(request.axis(dim)) for dim, its in failure["cells"].items())
    ]


def describe(failure: Failure) -> str:
    """A failure in words."""
    axes = (
        f"{dim}={','.join(map(spell, values[:_SHOWN]))}{',...' * (len(values) > _SHOWN)}"
        for dim, values in failure["cells"].items()
    )
    first, last = failure["matrices"]
    return f"{' '.join(axes)}, matrices {first} to {last}:\n  {failure['cause']}"
