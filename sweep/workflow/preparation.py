"""Make a workflow ready to run: read its files, load its plug-ins, and check what is left to check.

`prepare` returns a `Study`. That holds the *request*, which is the workflow as the plain data that
a store remembers, and the objects that compute it. A *source* gives the matrices of one type and
size, and an *ensemble* is the request's record of a source. A *plug-in* is a user's function. A
*fingerprint* is a digest of a file or a plug-in, by which a store notices a change. Files and
plug-ins are named by their axis and their label together ("axis label"), as in "detector mine:ml".

`parts` is the number of real parts of a symbol: 1 in the real model, and 2 in the complex one.
`folder` is where a workflow's relative paths start, and where its plug-ins are looked for.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

from sweep.errors import InputError
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.noise import CSI
from sweep.plugins.loading import Plugin
from sweep.values import label_name
from sweep.workflow import feasibility
from sweep.workflow.axes import LABEL_DIMS, dims_of, rows_name
from sweep.workflow.cell import LoadedDetector, Strategy, load_detector
from sweep.workflow.files import locate, read_toml
from sweep.workflow.keys import Grid, Workflow, check_size
from sweep.workflow.labels import CATALOGUE, SHARED_NAMES, Label, parse_label
from sweep.workflow.request import Ensemble, Identity, Request
from sweep.workflow.sources import (
    Source,
    Stack,
    custom_source,
    drawn_source,
    file_constellation,
    file_source,
)

# A Workflow, a dict of its keys, the path of a workflow file, or the name of a built-in one.
WorkflowLike: TypeAlias = Workflow | Mapping[str, Any] | str | os.PathLike[str]

# The real and the imaginary part of each point of a constellation.
_Points: TypeAlias = tuple[tuple[float, float], ...]

# The fingerprint of a built-in detector whose name a user's function may also have, so that a
# store does not mix the results of the two.
BUILT_IN = "built in"

# The real columns, and the matrices in a cell, if neither the workflow nor a file gives them.
_DEFAULT_N = 20
_DEFAULT_MATRICES = 100

# The axes that count the columns and the rows of A, by the parts of a symbol.
_COLUMN_AXIS = {1: "n", 2: "tx"}
_ROW_AXIS = {1: "rows", 2: "rx"}


@dataclass(frozen=True)
class Study:
    """A request, and the matrices and functions that it takes to compute it.

    The methods also accept built-in labels that this workflow does not name, as those need no file
    or plug-in. So a run can compute the cells that an earlier workflow asked of the same store.
    """

    request: Request
    sources: Mapping[Identity, Source]  # by the identity of their ensembles
    strategies: Mapping[str, Strategy]  # by label
    detectors: Mapping[str, LoadedDetector]  # by label
    plugins: Mapping[str, Plugin]  # by "axis label"
    notices: Sequence[str]  # lines that the user is to be shown once

    def source(self, ensemble: Ensemble) -> Source:
        """Return the source of a built-in matrix type or one of the study's, at any size."""
        if source := self.sources.get(ensemble.identity):
            return source
        parts = 2 if self.request.model == "complex" else 1
        if plugin := self.plugins.get(f"matrix_type {ensemble.matrix_type}"):
            return custom_source(plugin, ensemble.n, ensemble.m, parts, self.request.seed)
        return drawn_source(
            parse_label("matrix_type", ensemble.matrix_type),
            ensemble.n,
            self.request.seed,
            Path(),
            rare=self.request.sampling == "rare",
            m=ensemble.m,
            parts=parts,
        )

    def strategy(self, label: str) -> Strategy:
        """Return the strategy with this label, which is the study's or a built-in one."""
        return self.strategies.get(label) or Strategy(parse_label("strategy", label))

    def detector(self, label: str) -> LoadedDetector:
        """Return the detector with this label, which is the study's or a built-in one."""
        return self.detectors.get(label) or load_detector(parse_label("detector", label), Path())

    def missing_inputs(self, requests: Sequence[Request]) -> set[str]:
        """Return the "axis label" of each file and plug-in of `requests` that the study lacks."""
        needed: set[str] = set()
        for request in requests:
            for name, fingerprint in request.fingerprints.items():
                if fingerprint != BUILT_IN:
                    needed.add(name)
            for dim in ("matrix_type", "strategy", "detector"):
                for label in request.grid[dim]:
                    if label_name(label) not in CATALOGUE[dim]:
                        needed.add(f"{dim} {label}")
        return needed - self.request.fingerprints.keys()


def prepare(workflow: WorkflowLike) -> Study:
    """Return the study of a Workflow, a dict of its keys, a file's path or a built-in name.

    Raise InputError if the workflow cannot be run. The message names the file, if there is one.
    """
    if isinstance(workflow, Workflow):
        return _study_of(workflow, Path.cwd())
    if isinstance(workflow, Mapping):
        keys = {str(key): workflow[key] for key in workflow}
        return _study_of(Workflow(**keys), Path.cwd())
    if not isinstance(workflow, str | os.PathLike):
        raise InputError(f"a workflow is a path, a name, a dict or a Workflow, not {workflow!r}")
    path = locate("workflow", os.fspath(workflow))
    keys = read_toml(path)
    try:
        return _study_of(Workflow(**keys), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def ensemble_of(source: Source, matrices: int | None, needs_gain: bool = False) -> Ensemble:
    """Return what a store records of a source. `matrices` is the workflow's key of that name.

    With `needs_gain`, raise InputError unless the gain, the mean of |A|_F^2 / rows, can be found.
    """
    population = None
    if source.is_fixed:
        population = 1
    elif isinstance(source, Stack):
        population = len(source.matrices)
    return Ensemble(
        matrix_type=source.label,
        n=source.n,
        m=source.m,
        matrices=_matrix_count(source, matrices),
        gain=source.gain(needs_gain),
        rows=source.rows,
        is_complex=source.is_complex,
        full_rank=source.full_rank,
        is_weighted=source.is_weighted,
        population=population,
    )


def _study_of(workflow: Workflow, folder: Path) -> Study:
    """Load and check everything that a workflow names, and return its study."""
    grid = workflow.grid

    # The files of matrices come first, as they can decide the grid's sizes.
    files = {
        label: file_source(label, workflow.seed, folder, grid.parts)
        for label in grid.matrix_type
        if label.name == "file"
    }
    axes = _request_axes(grid, list(files.values()))
    check_size(axes, 1, "the grid")

    strategies = {label.text: Strategy.load(label, folder) for label in grid.strategy}
    detectors = {label.text: load_detector(label, folder) for label in grid.detector}
    most_columns = axes[_COLUMN_AXIS[grid.parts]][-1]
    for strategy in strategies.values():
        strategy.check(most_columns)

    constellations = [
        file_constellation(label, folder)
        for label in grid.constellation or ()
        if label.name == "file"
    ]
    points = {loaded.alphabet.label: _points_of(loaded.alphabet) for loaded in constellations}

    sources: list[Source] = []
    for label in grid.matrix_type:
        sources += _sources_of(label, files.get(label), axes, workflow, folder)
    most_matrices = max(_matrix_count(source, workflow.matrices) for source in sources)
    check_size(axes, most_matrices if workflow.per_matrix else 1, "the grid")

    plugins = _plugins_among(sources, strategies, detectors)
    for plugin in plugins.values():
        plugin.check_model(is_complex=grid.parts == 2)

    # The mean power of the matrices turns decibels into sigma, and scales some errors of the csi.
    needs_gain = not grid.sigma or any(CSI[label.name].needs_gain for label in grid.csi or ())
    request = Request(
        seed=workflow.seed,
        matrices=most_matrices,
        trials=workflow.trials,
        grid=axes,
        stop=workflow.stop,
        ensembles=tuple(ensemble_of(source, workflow.matrices, needs_gain) for source in sources),
        fingerprints=_fingerprints(detectors, sources, points, plugins),
        earlier_fingerprints={name: tuple(plugin.earlier) for name, plugin in plugins.items()},
        outdated_fingerprints={
            name: dict(plugin.outdated) for name, plugin in plugins.items() if plugin.outdated
        },
        doubts={name: plugin.doubt for name, plugin in plugins.items() if plugin.doubt},
        declarations={label: each.declared for label, each in detectors.items() if each.declared},
        points=points,
        sampling=workflow.sampling,
        per_matrix=workflow.per_matrix,
    )
    feasibility.check(request, sources, detectors)

    notices = [line for loaded in constellations for line in loaded.notices]
    notices += feasibility.notices(request, sources)
    by_identity = {(source.label, source.n, source.m): source for source in sources}
    return Study(request, by_identity, strategies, detectors, plugins, notices)


def _request_axes(grid: Grid, files: Sequence[Stack]) -> dict[str, tuple[Any, ...]]:
    """Return a grid's axes in the order of the results' dimensions, with labels as text.

    If the grid gives no n or tx, the sizes are those of the files, or else the default n.
    """
    axes = {
        dim: tuple(map(str, values)) if dim in LABEL_DIMS else values
        for dim, values in grid.axes.items()
    }
    column_axis = _COLUMN_AXIS[grid.parts]
    if column_axis not in axes:
        if files:
            axes[column_axis] = tuple(sorted({file.n // grid.parts for file in files}))
        elif grid.parts == 1:
            axes[column_axis] = (_DEFAULT_N,)
        else:
            raise InputError("the key tx is missing in [grid]: give the transmit antennas or users")
    return {dim: axes[dim] for dim in dims_of(axes)}


def _sources_of(
    label: Label, file: Stack | None, axes: Mapping[str, Any], workflow: Workflow, folder: Path
) -> list[Source]:
    """Return a matrix type's source at each of the grid's sizes that it can have.

    `file` holds the matrices if the label names a file. Raise InputError if no size fits.
    """
    parts = workflow.grid.parts
    column_axis = _COLUMN_AXIS[parts]
    row_axis = rows_name(axes) or _ROW_AXIS[parts]
    real_columns = [parts * size for size in axes[column_axis]]
    real_rows = [parts * size for size in axes.get(row_axis, ())]

    label_gives_rows = not label.is_plugin and label.options.get("m")
    if label_gives_rows and (real_rows or parts == 2):
        message = (
            f"{label} gives its own rows: leave m= out, and write them as {row_axis} in [grid]"
        )
        if parts == 2:
            message += " (m / 2 on a complex channel)"
        raise InputError(message)
    if file and file.n not in real_columns:
        unit = "real columns" if parts == 1 else "columns"
        raise InputError(
            f"{label} has {column_axis} = {file.n // parts} {unit}, which is "
            f"not among the grid's {column_axis}: leave {column_axis} out, or add it"
        )

    if file:
        sources: list[Source] = [file]
    else:
        is_rare = workflow.sampling == "rare"
        by_size = {}  # a type whose rows cannot change gives the same source for every m
        for n, m in product(real_columns, real_rows or [None]):
            source = drawn_source(label, n, workflow.seed, folder, is_rare, m=m, parts=parts)
            by_size[source.n, source.m] = source
        sources = list(by_size.values())

    fitting = [source for source in sources if not real_rows or source.rows in real_rows]
    if not fitting:
        raise InputError(
            f"{label} has {row_axis} = {sources[0].rows // parts}, which it cannot change and "
            f"which is not among the grid's {row_axis}: leave {row_axis} out, or add it"
        )
    return fitting


def _matrix_count(source: Source, matrices: int | None) -> int:
    """Return how many matrices a cell gets from a source, given the workflow's key `matrices`."""
    if isinstance(source, Stack):
        in_file = len(source.matrices)
        return min(in_file, matrices or in_file)
    return matrices or _DEFAULT_MATRICES


def _plugins_among(
    sources: Sequence[Source],
    strategies: Mapping[str, Strategy],
    detectors: Mapping[str, LoadedDetector],
) -> dict[str, Plugin]:
    """Return the users' functions among a workflow's labels, by "axis label"."""
    plugins = {f"matrix_type {source.label}": source.plugin for source in sources}
    plugins |= {f"strategy {label}": strategy.plugin for label, strategy in strategies.items()}
    plugins |= {f"detector {label}": detector.plugin for label, detector in detectors.items()}
    return {name: plugin for name, plugin in plugins.items() if plugin}


def _fingerprints(
    detector_labels: Iterable[str],
    sources: Sequence[Source],
    points: Mapping[str, _Points],
    plugins: Mapping[str, Plugin],
) -> dict[str, str]:
    """Return the fingerprints of the files, plug-ins and BUILT_IN detectors, by "axis label"."""
    fingerprints = {
        f"detector {label}": BUILT_IN for label in detector_labels if label in SHARED_NAMES
    }
    for source in sources:
        if fingerprint := source.fingerprint:
            fingerprints[f"matrix_type {source.label}"] = fingerprint
    for label, constellation in points.items():
        fingerprints[f"constellation {label}"] = _points_digest(constellation)
    for name, plugin in plugins.items():  # this replaces BUILT_IN if the name is a user's
        fingerprints[name] = plugin.fingerprint
    return fingerprints


def _points_of(alphabet: Alphabet) -> _Points:
    return tuple((symbol.real, symbol.imag) for symbol in alphabet.listed)


def _points_digest(points: _Points) -> str:
    rounded = [round(part, 12) + 0.0 for point in points for part in point]  # -0.0 + 0.0 is 0.0
    return hashlib.sha256(repr(rounded).encode()).hexdigest()
