"""A workflow as a store remembers it: plain data, which can be read without running anything."""

from collections.abc import Collection
from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict

from sweep.model.signal.alphabets import Alphabet
from sweep.workflow.axes import AXES, noise_of, with_role
from sweep.workflow.keys import Stop

Identity: TypeAlias = tuple[str, int, int | None]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Ensemble(_Record):
    """The matrices of one type and size that are asked for. Sizes are those of the real model."""

    matrix_type: str
    n: int
    m: int | None = None  # the rows, if an axis chose them and they are not n
    matrices: int
    gain: float | None  # the mean of ||A||_F^2 / m
    rows: int | None = None
    is_complex: bool = False
    full_rank: bool = True
    is_weighted: bool = False
    population: int | None = None  # how many different matrices there are, if that is finite

    @property
    def identity(self) -> Identity:
        """Ensembles of one store that are equal in this have the same matrices."""
        return self.matrix_type, self.n, self.m


class Request(_Record):
    """A workflow with its defaults filled in, its ranges spread out and its files measured."""

    seed: int
    matrices: int
    trials: int
    grid: dict[str, tuple[Any, ...]]
    stop: Stop | None
    ensembles: tuple[Ensemble, ...]  # a file has only its own size
    fingerprints: dict[str, str]  # of files and plug-ins, by "axis label"
    earlier_fingerprints: dict[str, tuple[str, ...]] = {}  # as earlier versions took them
    doubts: dict[str, str] = {}  # why a plug-in has no digest that could match
    points: dict[str, tuple[tuple[float, float], ...]] = {}  # of constellations from files
    sampling: str = "plain"
    per_matrix: bool = True

    @property
    def noise(self) -> str:
        """The noise key."""
        return noise_of(self.grid)

    @property
    def model(self) -> str:
        """Either "real" or "complex"."""
        return "complex" if "constellation" in self.grid else "real"

    @property
    def alphabets(self) -> dict[str, Alphabet]:
        """The constellations from files, by label."""
        return {
            label: Alphabet(label, parts=2, listed=tuple(complex(*point) for point in points))
            for label, points in self.points.items()
        }

    def values(self, dim: str, ensemble: Ensemble) -> tuple[Any, ...]:
        """Those that it asks for on one of its ensembles, also if the axis is absent."""
        if dim in self.grid and AXES[dim].role != "matrices":
            return self.grid[dim]
        return (AXES[dim].default(ensemble),)

    def axis(self, dim: str) -> tuple[Any, ...]:
        """Those that it asks for on any ensemble."""
        own = (value for one in self.ensembles for value in self.values(dim, one))
        return tuple(dict.fromkeys([*self.grid.get(dim, ()), *own]))

    def without(self, plugins: Collection[str]) -> "Request":
        """This request, less all that it says of some plug-ins."""
        tables = "fingerprints", "earlier_fingerprints", "doubts"
        update: dict[str, Any] = {
            name: {k: v for k, v in getattr(self, name).items() if k not in plugins}
            for name in tables
        }
        update["ensembles"] = tuple(
            one.model_copy(update={"gain": None, "rows": one.m})
            if f"matrix_type {one.matrix_type}" in plugins
            else one
            for one in self.ensembles
        )
        return self.model_copy(update=update)

    def covers(self, other: "Request") -> bool:
        """Whether doing this does all that `other` asks."""
        counts = {one.identity: one.matrices for one in self.ensembles}
        dims = with_role({*self.grid, *other.grid}, "signal", "receiver", "noise", "method")
        return (
            self.trials >= other.trials
            and self.fingerprints.items() >= other.fingerprints.items()
            and _as_tight(self.stop, other.stop)
            and all(counts.get(one.identity, 0) >= one.matrices for one in other.ensembles)
            and all(
                set(other.values(dim, one)) <= set(self.values(dim, one))
                for dim in dims
                for one in other.ensembles
            )
        )


def _as_tight(mine: Stop | None, theirs: Stop | None) -> bool:
    if mine is None or theirs is None:
        return mine is None
    goals = ("se", "relative_se", "floor")
    return mine.measure == theirs.measure and all(
        (getattr(mine, goal) or 0) <= (getattr(theirs, goal) or 0) for goal in goals
    )
