"""Make a workflow ready to run: read its files, load its plug-ins, check what is left to check."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

from sweep.errors import InputError
from sweep.model.signal.noise import CSI
from sweep.plugins.loading import Plugin
from sweep.values import label_name
from sweep.workflow import feasibility
from sweep.workflow.axes import LABEL_DIMS, dims_of, rows_name
from sweep.workflow.cell import LoadedDetector, Strategy, load_detector
from sweep.workflow.files import locate, read_toml
from sweep.workflow.keys import Workflow, check_size
from sweep.workflow.labels import CATALOGUE, SHARED_NAMES, Label, parse_label
from sweep.workflow.request import Ensemble, Identity, Request
from sweep.workflow.sources import Source, Stack, drawn_source, file_constellation, file_source

WorkflowLike: TypeAlias = Workflow | Mapping[str, Any] | str | os.PathLike[str]

BUILT_IN = "built in"  # the fingerprint of a label that a user's function could have too
_DEFAULT_N, _DEFAULT_MATRICES = 20, 100
_SIZES = {1: ("n", "rows"), 2: ("tx", "rx")}  # the axes of columns and rows, by a symbol's parts


@dataclass(frozen=True)
class Study:
    """A request, and what it takes to compute it."""

    request: Request
    sources: Mapping[Identity, Source]
    strategies: Mapping[str, Strategy]
    detectors: Mapping[str, LoadedDetector]
    plugins: Mapping[str, Plugin]  # by "axis label"
    notices: Sequence[str]  # for the user, once

    # A built-in label needs nothing of a workflow, so cells of earlier ones can be computed too.

    def source(self, ensemble: Ensemble) -> Source:
        """The matrices of one of the study's ensembles, or of a built-in one."""
        if known := self.sources.get(ensemble.identity):
            return known
        request, label = self.request, parse_label("matrix_type", ensemble.matrix_type)
        rare, parts = request.sampling == "rare", 2 if request.model == "complex" else 1
        return drawn_source(
            label, ensemble.n, request.seed, Path(), rare, m=ensemble.m, parts=parts
        )

    def strategy(self, label: str) -> Strategy:
        """Likewise."""
        return self.strategies.get(label) or Strategy(parse_label("strategy", label))

    def detector(self, label: str) -> LoadedDetector:
        """Likewise."""
        return self.detectors.get(label) or load_detector(parse_label("detector", label), Path())

    def lacks(self, requests: Sequence[Request]) -> set[str]:
        """The files and plug-ins of other requests, as "axis label", that it does not have."""
        marks = {k for one in requests for k, mark in one.fingerprints.items() if mark != BUILT_IN}
        marks |= {
            f"{dim} {label}"
            for one in requests
            for dim in ("matrix_type", "strategy", "detector")
            for label in one.grid[dim]
            if label_name(label) not in CATALOGUE[dim]
        }
        return marks - self.request.fingerprints.keys()


def prepare(workflow: WorkflowLike) -> Study:
    """From a Workflow, its keys, a file's path or a built-in name. Errors name the file."""
    if isinstance(workflow, Workflow):
        return _resolve(workflow, Path.cwd())
    if isinstance(workflow, Mapping):
        return _resolve(Workflow(**{str(key): workflow[key] for key in workflow}), Path.cwd())
    if not isinstance(workflow, str | os.PathLike):
        raise InputError(f"a workflow is a path, a name, a dict or a Workflow, not {workflow!r}")
    path = locate("workflow", os.fspath(workflow))
    keys = read_toml(path)
    try:
        return _resolve(Workflow(**keys), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _resolve(workflow: Workflow, folder: Path) -> Study:
    grid = workflow.grid
    files = {
        label: file_source(label, workflow.seed, folder, grid.parts)
        for label in grid.matrix_type
        if label.name == "file"
    }
    axes = _axes(workflow, list(files.values()))
    check_size(axes, 1, "the grid")
    strategies = {label.text: Strategy.load(label, folder) for label in grid.strategy}
    detectors = {label.text: load_detector(label, folder) for label in grid.detector}
    for strategy in strategies.values():
        strategy.check(axes[_SIZES[grid.parts][0]][-1])
    listed = [file_constellation(x, folder) for x in grid.constellation or () if x.name == "file"]
    sources = [
        source
        for label in grid.matrix_type
        for source in _sources(label, files.get(label), axes, workflow, folder)
    ]
    matrices = max(_count(source, workflow.matrices) for source in sources)
    check_size(axes, matrices if workflow.per_matrix else 1, "the grid")

    named = {f"matrix_type {source.label}": source.plugin for source in sources}
    named |= {f"strategy {label}": one.plugin for label, one in strategies.items()}
    named |= {f"detector {label}": one.plugin for label, one in detectors.items()}
    plugins = {name: plugin for name, plugin in named.items() if plugin}
    for plugin in plugins.values():
        plugin.check_model(is_complex=grid.parts == 2)
    points = {one.label: tuple((s.real, s.imag) for s in one.listed) for one, *_ in listed}
    marks = {f"detector {label}": BUILT_IN for label in detectors if label in SHARED_NAMES}
    marks |= {f"matrix_type {s.label}": mark for s in sources if (mark := s.fingerprint)}
    marks |= {f"constellation {label}": _digest(its) for label, its in points.items()}
    needs_gain = not grid.sigma or any(CSI[label.name].needs_gain for label in grid.csi or ())
    request = Request(
        seed=workflow.seed,
        matrices=matrices,
        trials=workflow.trials,
        grid=axes,
        stop=workflow.stop,
        ensembles=tuple(ensemble_of(source, workflow.matrices, needs_gain) for source in sources),
        fingerprints=marks | {name: one.fingerprint for name, one in plugins.items()},
        earlier_fingerprints={name: tuple(one.earlier) for name, one in plugins.items()},
        doubts={name: one.doubt for name, one in plugins.items() if one.doubt},
        points=points,
        sampling=workflow.sampling,
        per_matrix=workflow.per_matrix,
    )
    feasibility.check(request, sources, detectors)
    return Study(
        request,
        {(source.label, source.n, source.m): source for source in sources},
        strategies,
        detectors,
        plugins,
        notices=[
            *(line for file in listed for line in file.notices),
            *feasibility.notices(request, sources),
        ],
    )


def _axes(workflow: Workflow, files: Sequence[Stack]) -> dict[str, tuple[Any, ...]]:
    """With labels as text, and with the columns of the files unless the workflow gives them."""
    grid = workflow.grid
    axes = {k: tuple(map(str, x)) if k in LABEL_DIMS else x for k, x in grid.axes.items()}
    columns, _ = _SIZES[grid.parts]
    if not (columns in axes or files or grid.parts == 1):
        raise InputError("the key tx is missing in [grid]: give the transmit antennas or users")
    own = tuple(sorted({file.n // grid.parts for file in files}))
    axes.setdefault(columns, own or (_DEFAULT_N,))
    return {dim: axes[dim] for dim in dims_of(axes)}


def _sources(
    label: Label, file: Stack | None, axes: Mapping[str, Any], workflow: Workflow, folder: Path
) -> Iterator[Source]:
    """The matrices of one label, at each of the grid's sizes that it can have."""
    parts, rare = workflow.grid.parts, workflow.sampling == "rare"
    columns, rows = _SIZES[parts]
    rows = rows_name(axes) or rows
    ns, ms = ([parts * size for size in axes.get(dim, ())] for dim in (columns, rows))
    if not label.is_plugin and label.options.get("m") and (ms or parts == 2):
        raise InputError(
            f"{label} gives its own rows: leave m= out, and write them as {rows} in [grid]"
            + " (m / 2 on a complex channel)" * (parts == 2)
        )
    if file and file.n not in ns:
        raise InputError(
            f"{label} has {columns} = {file.n // parts} {'real ' * (parts == 1)}columns, which is "
            f"not among the grid's {columns}: leave {columns} out, or add it"
        )
    drawn = (
        drawn_source(label, n, workflow.seed, folder, rare, m=m, parts=parts)
        for n, m in product(ns, ms or [None])
    )
    distinct = [file] if file else list({(one.n, one.m): one for one in drawn}.values())
    if not (fitting := [one for one in distinct if not ms or one.rows in ms]):
        raise InputError(
            f"{label} has {rows} = {distinct[0].rows // parts}, which it cannot change and "
            f"which is not among the grid's {rows}: leave {rows} out, or add it"
        )
    yield from fitting


def _digest(points: tuple[tuple[float, float], ...]) -> str:
    rounded = [round(part, 12) + 0.0 for point in points for part in point]
    return hashlib.sha256(repr(rounded).encode()).hexdigest()


def ensemble_of(source: Source, matrices: int | None, needs_gain: bool = False) -> Ensemble:
    """What a store records of a source, of which so many matrices are asked for."""
    held = len(source.matrices) if isinstance(source, Stack) else None
    return Ensemble(
        matrix_type=source.label,
        n=source.n,
        m=source.m,
        matrices=_count(source, matrices),
        gain=source.gain(needs_gain),
        rows=source.rows,
        is_complex=source.is_complex,
        full_rank=source.full_rank,
        is_weighted=source.is_weighted,
        population=1 if source.is_fixed else held,
    )


def _count(source: Source, matrices: int | None) -> int:
    if isinstance(source, Stack):
        return min(len(source.matrices), matrices or len(source.matrices))
    return matrices or _DEFAULT_MATRICES
