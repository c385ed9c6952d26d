"""A workflow as a store remembers it: plain data, which can be read without running anything."""

import math
from typing import Any

from pydantic import BaseModel, ConfigDict

from sweep.workflow.schema import DIMS, Stop


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Ensemble(_Record):
    """The matrices of one type and size that are asked for."""

    matrix_type: str
    n: int
    matrices: int
    gain: float | None  # the mean of ||A||_F^2 / m


class Request(_Record):
    """A workflow with its defaults filled in, its ranges spread out and its files measured."""

    seed: int
    matrices: int
    trials: int
    grid: dict[str, tuple[Any, ...]]
    stop: Stop | None
    ensembles: tuple[Ensemble, ...]  # a file has only its own n
    fingerprints: dict[str, str]  # of files and plug-ins, by "axis label"

    @property
    def cells(self) -> int:
        """How many cells are asked for."""
        return len(self.ensembles) * math.prod(len(self.grid[dim]) for dim in DIMS[2:])

    def covers(self, other: "Request") -> bool:
        """Whether doing this does all that `other` asks."""
        counts = {(e.matrix_type, e.n): e.matrices for e in self.ensembles}
        return (
            self.trials >= other.trials
            and self.fingerprints.items() >= other.fingerprints.items()
            and _as_tight(self.stop, other.stop)
            and all(set(other.grid[dim]) <= set(self.grid[dim]) for dim in DIMS)
            and all(counts.get((e.matrix_type, e.n), 0) >= e.matrices for e in other.ensembles)
        )


def _as_tight(mine: Stop | None, theirs: Stop | None) -> bool:
    if mine is None or theirs is None:
        return mine is None
    goals = ("se", "relative_se", "floor")
    return all((getattr(mine, goal) or 0) <= (getattr(theirs, goal) or 0) for goal in goals)
