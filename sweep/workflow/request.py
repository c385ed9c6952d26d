"""A workflow as a store remembers it: plain data, which can be read without running anything.

A store keeps a `Request` for the workflows that were run into it, so the names of the fields here
are part of its format. An *ensemble* is the matrices of one type and size. A *plug-in* is a user's
function that acts as a matrix type, a strategy or a detector. A *fingerprint* is a digest of a file
or a plug-in, by which a store notices a change. Files and plug-ins are named by their axis and
their label together ("axis label"), as in "strategy mine:by_norm".
"""

from collections.abc import Collection
from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict

from sweep.model.signal.alphabets import Alphabet
from sweep.plugins.declaring import Declaration
from sweep.workflow.axes import AXES, noise_of, with_role
from sweep.workflow.keys import Stop

# The matrix_type, n and m of an ensemble.
Identity: TypeAlias = tuple[str, int, int | None]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Ensemble(_Record):
    """The matrices of one type and size that a workflow asks for. Sizes are of the real model."""

    matrix_type: str  # the label of the type
    n: int  # the number of columns
    m: int | None = None  # the number of rows, if an axis chose it and it is not n
    matrices: int  # how many matrices are asked for
    gain: float | None  # the mean of |A|_F^2 / rows, if it is known
    rows: int | None = None  # the number of rows, however it was chosen, if it is known
    is_complex: bool = False  # True if the matrices are the real models of complex ones
    full_rank: bool = True  # True if every matrix has rank n
    is_weighted: bool = False  # True if rare sampling gives the matrices unequal weights
    population: int | None = None  # how many different matrices there are, if that is finite

    @property
    def identity(self) -> Identity:
        """A key that two ensembles of one store share if they have the same matrices."""
        return self.matrix_type, self.n, self.m


class Request(_Record):
    """A workflow with its defaults filled in, its ranges listed, and the facts of its matrices.

    Attributes
    ----------
    seed, trials, stop, sampling, per_matrix
        The workflow's keys of these names.
    matrices
        The most matrices that are asked of any ensemble.
    grid
        The values of each axis. Labels are text.
    ensembles
        Each matrix type at each of the grid's sizes that it can have. A file has only its own size.
    fingerprints
        The digest of each file and plug-in, by "axis label". A built-in detector whose name a
        plug-in may also have is listed too, as "built in".
    earlier_fingerprints
        The digests that earlier releases would have taken of each plug-in, by "axis label".
    outdated_fingerprints
        The digests under which earlier releases got other results from a plug-in that has not
        changed, each with the reason in words, by "axis label".
    doubts
        The part of a plug-in that cannot be digested, in words, by "axis label". The fingerprint of
        such a plug-in is random, and so matches no other.
    declarations
        What `sweep.detector` says of each of the user's detectors, by label. A plain function has
        the defaults, or no entry.
    points
        The real and the imaginary part of each point of the constellations from files, by label.
    """

    seed: int
    matrices: int
    trials: int
    grid: dict[str, tuple[Any, ...]]
    stop: Stop | None
    ensembles: tuple[Ensemble, ...]
    fingerprints: dict[str, str]
    earlier_fingerprints: dict[str, tuple[str, ...]] = {}
    outdated_fingerprints: dict[str, dict[str, str]] = {}
    doubts: dict[str, str] = {}
    declarations: dict[str, Declaration] = {}
    points: dict[str, tuple[tuple[float, float], ...]] = {}
    sampling: str = "plain"
    per_matrix: bool = True

    @property
    def noise(self) -> str:
        """The axis that states the noise: sigma, snr_db or ebn0_db."""
        return noise_of(self.grid)

    @property
    def model(self) -> str:
        """The model of the grid: "complex" if it has a constellation, and otherwise "real"."""
        return "complex" if "constellation" in self.grid else "real"

    @property
    def alphabets(self) -> dict[str, Alphabet]:
        """The constellations from files, by label."""
        alphabets = {}
        for label, points in self.points.items():
            symbols = tuple(complex(*point) for point in points)
            alphabets[label] = Alphabet(label, parts=2, listed=symbols)
        return alphabets

    def values(self, dim: str, ensemble: Ensemble) -> tuple[Any, ...]:
        """Return the values of an axis that are asked for on one ensemble.

        An absent axis has only its default. An axis that chooses the matrices, such as n, has only
        the ensemble's own value.
        """
        if dim in self.grid and AXES[dim].role != "matrices":
            return self.grid[dim]
        return (AXES[dim].default(ensemble),)

    def axis(self, dim: str) -> tuple[Any, ...]:
        """Return the distinct values of an axis that the grid lists or that any ensemble has."""
        values = list(self.grid.get(dim, ()))
        for ensemble in self.ensembles:
            values.extend(self.values(dim, ensemble))
        return tuple(dict.fromkeys(values))

    def without_plugins(self, plugins: Collection[str]) -> "Request":
        """Return a copy that forgets the digests of some plug-ins, given by "axis label".

        It also forgets the gain and the rows that were found by calling such a matrix type. The
        labels stay in the grid.
        """
        update: dict[str, Any] = {}
        for field in ("fingerprints", "earlier_fingerprints", "outdated_fingerprints", "doubts"):
            entries = getattr(self, field).items()
            update[field] = {name: entry for name, entry in entries if name not in plugins}
        ensembles = []
        for ensemble in self.ensembles:
            if f"matrix_type {ensemble.matrix_type}" in plugins:
                ensembles.append(ensemble.model_copy(update={"gain": None, "rows": ensemble.m}))
            else:
                ensembles.append(ensemble)
        update["ensembles"] = tuple(ensembles)
        return self.model_copy(update=update)

    def covers(self, other: "Request") -> bool:
        """Return whether carrying out this request does all that `other` asks."""
        return (
            self.trials >= other.trials
            and self.fingerprints.items() >= other.fingerprints.items()
            and _stops_no_sooner(self.stop, other.stop)
            and self._has_matrices_of(other)
            and self._has_values_of(other)
        )

    def _has_matrices_of(self, other: "Request") -> bool:
        counts = {ensemble.identity: ensemble.matrices for ensemble in self.ensembles}
        return all(
            counts.get(ensemble.identity, 0) >= ensemble.matrices for ensemble in other.ensembles
        )

    def _has_values_of(self, other: "Request") -> bool:
        dims = with_role({*self.grid, *other.grid}, "signal", "receiver", "noise", "method")
        return all(
            set(other.values(dim, ensemble)) <= set(self.values(dim, ensemble))
            for dim in dims
            for ensemble in other.ensembles
        )


def _stops_no_sooner(stop: Stop | None, other: Stop | None) -> bool:
    """Return whether `stop` surely takes each cell as far as `other`. None never stops a cell."""
    if stop is None:
        return True
    if other is None or stop.measure != other.measure:
        return False
    goals = ("se", "relative_se", "floor")
    return all((getattr(stop, goal) or 0) <= (getattr(other, goal) or 0) for goal in goals)
