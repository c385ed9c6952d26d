"""Make a workflow ready to run: read its files, load its plug-ins, check what is left to check."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from sweep.errors import InputError
from sweep.workflow.files import locate, read_toml
from sweep.workflow.labels import Label
from sweep.workflow.methods import Strategy
from sweep.workflow.request import Ensemble, Request
from sweep.workflow.schema import DIMS, LABEL_DIMS, Workflow, check_size
from sweep.workflow.sources import Source, Stack, drawn_source, file_source

WorkflowLike: TypeAlias = Workflow | Mapping[str, Any] | str | os.PathLike[str]

_DEFAULT_N, _DEFAULT_MATRICES = 20, 100


@dataclass(frozen=True)
class Study:
    """A request, and what it takes to compute it."""

    request: Request
    sources: Mapping[tuple[str, int], Source]
    strategies: Mapping[str, Strategy]
    detectors: Mapping[str, Label]
    has_plugins: bool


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
    grid, seed = workflow.grid, workflow.seed
    files = {
        label: file_source(label, seed, folder)
        for label in grid.matrix_type
        if label.name == "file"
    }
    sizes = grid.n or tuple(sorted({file.n for file in files.values()})) or (_DEFAULT_N,)
    for file in (file for file in files.values() if file.n not in sizes):
        raise InputError(
            f"{file.label} has n = {file.n} real columns, which is not among the grid's n: leave "
            "n out, or add it"
        )
    axes = {dim: getattr(grid, dim) for dim in DIMS} | {"n": sizes}
    axes |= {dim: tuple(map(str, axes[dim])) for dim in LABEL_DIMS}
    check_size(axes, 1, "the grid")

    strategies = {label.text: Strategy.load(label, folder) for label in grid.strategy}
    for strategy in strategies.values():
        strategy.check(sizes[-1])
    if workflow.trials == 0 and all(label.name == "map" for label in grid.detector):
        raise InputError("map has no analytic SP, so trials = 0 computes nothing: raise trials")

    sources: list[Source] = []
    for label in grid.matrix_type:
        drawn = (drawn_source(label, n, seed, folder) for n in sizes)
        sources.extend([files[label]] if label in files else drawn)
    counts = [_count(source, workflow.matrices) for source in sources]
    check_size(axes, max(counts), "the grid")

    marks = {f"matrix_type {s.label}": mark for s in sources if (mark := s.fingerprint)}
    marks |= {f"strategy {k}": s.plugin.fingerprint for k, s in strategies.items() if s.plugin}
    request = Request(
        seed=seed,
        matrices=max(counts),
        trials=workflow.trials,
        grid=axes,
        stop=workflow.stop,
        ensembles=tuple(
            Ensemble(matrix_type=source.label, n=source.n, matrices=count, gain=source.gain())
            for source, count in zip(sources, counts, strict=True)
        ),
        fingerprints=marks,
    )
    return Study(
        request,
        {(source.label, source.n): source for source in sources},
        strategies,
        {label.text: label for label in grid.detector},
        has_plugins=any(label.is_plugin for label in grid.matrix_type + grid.strategy),
    )


def _count(source: Source, matrices: int | None) -> int:
    if isinstance(source, Stack):
        return min(len(source.matrices), matrices or len(source.matrices))
    return matrices or _DEFAULT_MATRICES
