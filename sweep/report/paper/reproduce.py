"""Run the paper's workflows into a folder, draw their figures and write the report."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import xarray as xr

from sweep.engine.clusters import Demand, Opener, Pool
from sweep.engine.driver import complete
from sweep.engine.events import Observer
from sweep.errors import InputError
from sweep.report import plots, typesetting
from sweep.report.paper import document, exact, sampled
from sweep.report.paper.verdicts import Section, published
from sweep.store.reader import check_place
from sweep.store.results import open_results
from sweep.workflow.files import shipped
from sweep.workflow.preparation import prepare
from sweep.workflow.recorded import Request

_TYPES = ("type1", "type2")
_EXPERIMENTS = (
    "theory",
    "mean-sp-type1",
    "mean-sp-type2",
    "sp-changes",
    "lllp-sigma1",
    "lllp-sigma2",
)


@dataclass(frozen=True)
class Report:
    """Where the report is, its gist, and whether all differences are known ones."""

    path: Path
    summary: str
    holds: bool


def reproduce(folder: Path, opener: Opener, observer: Observer) -> Report:
    """Compute what the stores in `folder` lack, on one cluster, and compare with the paper."""
    if blocked := [path for path in (folder, *folder.parents) if path.is_file()]:
        raise InputError(f"{blocked[0]} is a file: give --out a folder")
    for name in _EXPERIMENTS:
        check_place(folder / f"{name}.zarr")
    folder.mkdir(parents=True, exist_ok=True)
    # Preparing and drawing each use one core, so they go on beside the sweeps.
    with _shared(opener) as shared, ThreadPoolExecutor(1) as aside:
        files = (shipped("workflow")[f"paper-{name}"] for name in _EXPERIMENTS)
        requests = {}
        for name, study in zip(_EXPERIMENTS, aside.map(prepare, files), strict=True):
            requests[name] = study.request
            observer.note(f"Experiment {len(requests)} of {len(_EXPERIMENTS)}: {name}")
            complete(study, folder / f"{name}.zarr", shared, observer).raise_failures()
            if name == "theory":
                figures = aside.map(partial(_draw, _read(folder, requests, name), folder), _TYPES)
    sections = _sections(partial(_read, folder, requests), list(figures))
    path = folder / "report.md"
    path.write_text(document.document(sections), encoding="utf-8")
    wrong = [f"Disagrees: {line}" for line in document.listing(sections, "DISAGREES")]
    summary = "\n".join([typesetting.terminal(document.tally(sections)), *wrong])
    return Report(path, summary, holds=not wrong)


@contextmanager
def _shared(opener: Opener) -> Iterator[Opener]:
    """An opener whose cluster starts when it is first asked for, and then stays."""
    pools: list[Pool] = []

    @contextmanager
    def borrow(demand: Demand) -> Iterator[Pool]:
        if pools:
            yield replace(pools[0], note=None)
        else:
            pools.append(stack.enter_context(opener(demand)))
            yield pools[0]

    with ExitStack() as stack:
        yield borrow


def _read(
    folder: Path, requests: dict[str, Request], name: str, per_matrix: bool = False
) -> xr.Dataset:
    """What a workflow asks for, from a store that may have been extended."""
    results = open_results(folder / f"{name}.zarr", per_matrix=per_matrix)
    results = results.sel({dim: list(axis) for dim, axis in requests[name].grid.items()})
    return results.isel(matrix=slice(requests[name].matrices)).load() if per_matrix else results


def _sections(read: Callable[..., xr.Dataset], figures: list[str]) -> list[Section]:
    paper, theory, changes = published(), read("theory"), read("sp-changes")
    lllp = {name: read(f"lllp-{name}") for name in ("sigma1", "sigma2")}
    return [
        sampled.theory_against_simulation(read("theory", True), figures),
        sampled.lllp_table(lllp, paper["lllp"]),
        *(sampled.mean_sp(k, read(f"mean-sp-{k}", True), paper["mean_sp"]) for k in _TYPES),
        *(sampled.sp_changes(kind, changes, paper["sp_changes"]) for kind in _TYPES),
        sampled.statements(theory, changes, lllp),
        exact.threshold_table(paper["thresholds"]),
        exact.worked_examples(paper["examples"]),
        exact.between_thresholds(paper["between"]),
    ]


def _draw(theory: xr.Dataset, folder: Path, kind: str) -> str:
    """Write one matrix type's figure as PNG and PDF, and return the PNG's name."""
    path = folder / f"theory-{kind}.png"
    figure = plots.plot(theory, sel={"matrix_type": kind}, output=path)
    figure.set_layout_engine("none")  # it is laid out already
    plots.save(figure, path.with_suffix(".pdf"))
    return path.name
