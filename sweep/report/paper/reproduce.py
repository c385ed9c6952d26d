"""Write the comparisons as a Markdown report.

Run the paper's workflows into a folder, draw their figures and write the report.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import get_args

import xarray as xr

from sweep._version import __version__
from sweep.engine.clusters import Demand, Opener, Pool
from sweep.engine.driver import complete
from sweep.engine.events import Observer
from sweep.errors import InputError
from sweep.report import plots, typesetting
from sweep.report.paper import experiments
from sweep.report.paper.verdicts import LIMIT, Comparison, Kind, Section, Verdict, published
from sweep.report.typesetting import TextTable, markdown
from sweep.store.opening import check_place
from sweep.store.results import open_results
from sweep.workflow.files import shipped
from sweep.workflow.preparation import prepare
from sweep.workflow.request import Request

_PREFACE = f"""\
# Chang and Xu's experiments, repeated

The published numbers are from Xiao-Wen Chang and Yingzi Xu, "Success probability of the
L0-regularized box-constrained Babai point and column permutation strategies" (2024,
arXiv:2401.15815). The computed ones are from babai-sweep {__version__}, on fresh random matrices.

*s.e.* is the standard error of the difference, with the sampling error of both numbers. *z* is the
difference, less half a unit of the last printed decimal, in standard errors. Numbers agree if z is
within {LIMIT}. Where nothing is sampled they must agree to the printed decimals."""

_COLUMNS = {
    "Published values": ["published", "computed"],
    "Published statements": ["cases", "holding"],
    "Simulation against theory": ["theory", "simulation"],
}


def tally(sections: Sequence[Section]) -> TextTable:
    """How many comparisons of each kind got each verdict."""
    counts = Counter((part.kind, one.verdict) for part in sections for one in part.comparisons)
    rows = []
    for kind in get_args(Kind):
        numbers = [counts[kind, verdict] for verdict in get_args(Verdict)]
        rows.append([kind, *map(str, [sum(numbers), *numbers])])
    return TextTable(["Compared", "all", "agree", "known differences", "disagree"], rows, stubs=1)


def listing(sections: Sequence[Section], verdict: Verdict, reason: str | None = None) -> list[str]:
    """A line for each comparison with this verdict and, if one is given, this reason."""
    return [
        f"{part.title}, {_place(one)}: {computed} against {expected}"
        for part in sections
        for one in part.comparisons
        if one.verdict == verdict and reason in (None, one.reason)
        for expected, computed, *_ in [_numbers(one)]
    ]


def _place(one: Comparison) -> str:
    parts = (x if isinstance(x, str) else f"{key} = {x}" for key, x in one.where.items())
    return ", ".join(parts)


def document(sections: Sequence[Section]) -> str:
    """The whole report."""
    parts = [_PREFACE, markdown(tally(sections))]
    if lines := listing(sections, "DISAGREES"):
        parts += ["## Disagreements", _bullets(lines)]
    known = (c for part in sections for c in part.comparisons if c.verdict == "known difference")
    if reasons := dict.fromkeys(str(one.reason) for one in known):
        parts.append("## Known differences")
        for reason in reasons:
            parts += [reason, _bullets(listing(sections, "known difference", reason))]
    for section in sections:
        parts += _section(section)
    return "\n\n".join(parts) + "\n"


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _section(section: Section) -> Iterator[str]:
    yield from (f"## {section.title}", section.text)
    yield from (f"![{section.title}]({name})" for name in section.figures)
    if section.table:
        yield markdown(section.table)
    stubs = list(section.comparisons[0].where)
    rows = [[*map(str, c.where.values()), *_numbers(c), c.verdict] for c in section.comparisons]
    header = [*stubs, *_COLUMNS[section.kind], "s.e.", "z", "verdict"]
    yield markdown(TextTable(header, rows, len(stubs)))


def _numbers(one: Comparison) -> list[str]:
    finer = one.decimals + (0 < one.decimals <= 4)  # shows which way a number rounds
    spread = [f"{one.se:.{finer or 1}f}", f"{one.z:+.1f}"] if one.se else ["0", "-"]
    return [f"{one.expected:.{one.decimals}f}", f"{one.computed:.{finer}f}", *spread]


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
    path.write_text(document(sections), encoding="utf-8")
    wrong = [f"Disagrees: {line}" for line in listing(sections, "DISAGREES")]
    summary = "\n".join([typesetting.terminal(tally(sections)), *wrong])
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
        experiments.theory_against_simulation(read("theory", True), figures),
        experiments.lllp_table(lllp, paper["lllp"]),
        *(experiments.mean_sp(k, read(f"mean-sp-{k}", True), paper["mean_sp"]) for k in _TYPES),
        *(experiments.sp_changes(kind, changes, paper["sp_changes"]) for kind in _TYPES),
        experiments.statements(theory, changes, lllp),
        experiments.threshold_table(paper["thresholds"]),
        experiments.worked_examples(paper["examples"]),
        experiments.between_thresholds(paper["between"]),
    ]


def _draw(theory: xr.Dataset, folder: Path, kind: str) -> str:
    """Write one matrix type's figure as PNG and PDF, and return the PNG's name."""
    path = folder / f"theory-{kind}.png"
    figure = plots.plot(theory, sel={"matrix_type": kind}, output=path)
    figure.set_layout_engine("none")  # it is laid out already
    plots.save(figure, path.with_suffix(".pdf"))
    return path.name
