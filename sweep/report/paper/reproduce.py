"""`sweep paper`: rerun Chang and Xu's experiments into a folder, and report how they compare.

Each experiment is a workflow that ships with the package, and gets a store of its own in the
folder. The module `experiments` turns the stores into sections, which are lists of comparisons
between a published and a computed number. This module runs the workflows, draws the figures and
writes the sections as `report.md`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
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
from sweep.report import plots
from sweep.report.paper import experiments
from sweep.report.paper.experiments import MATRIX_TYPES
from sweep.report.paper.verdicts import Z_LIMIT, Comparison, Kind, Section, Verdict, published
from sweep.report.typesetting import TextTable, markdown, terminal
from sweep.store.opening import check_store_path
from sweep.store.results import open_results
from sweep.workflow.files import shipped
from sweep.workflow.preparation import prepare
from sweep.workflow.request import Request

# The experiment NAME has the workflow `paper-NAME` and the store `NAME.zarr`.
_EXPERIMENTS = (
    "theory",
    "mean-sp-type1",
    "mean-sp-type2",
    "sp-changes",
    "lllp-sigma1",
    "lllp-sigma2",
)

# The opening of the report.
_PREFACE = f"""\
# Chang and Xu's experiments, repeated

The published numbers are from Xiao-Wen Chang and Yingzi Xu, "Success probability of the
L0-regularized box-constrained Babai point and column permutation strategies" (2024,
arXiv:2401.15815). The computed ones are from babai-sweep {__version__}, on fresh random matrices.

*s.e.* is the standard error of the difference, with the sampling error of both numbers. *z* is the
difference, less half a unit of the last printed decimal, in standard errors. Numbers agree if z is
within {Z_LIMIT}. Where nothing is sampled they must agree to the printed decimals."""

# The headers of the expected and of the computed number, in each kind of section.
_NUMBER_HEADERS = {
    "Published values": ["published", "computed"],
    "Published statements": ["cases", "holding"],
    "Simulation against theory": ["theory", "simulation"],
}


@dataclass(frozen=True)
class Report:
    """The outcome of `reproduce`."""

    path: Path  # the Markdown file
    summary: str  # the counts of the verdicts and a line for each disagreement, for the terminal
    holds: bool  # whether every difference from the paper is a known one


def reproduce(folder: Path, opener: Opener, observer: Observer) -> Report:
    """Compute what the stores in `folder` lack, and write the report that compares with the paper.

    `opener` starts a cluster, which all experiments share. `observer` is told of the progress.
    """
    _make_folder(folder)
    requests = {}
    # Preparing and drawing each use one core, so they go on in a thread beside the sweeps.
    with _shared_cluster(opener) as shared_opener, ThreadPoolExecutor(1) as background:
        workflows = (shipped("workflow")[f"paper-{name}"] for name in _EXPERIMENTS)
        for name, study in zip(_EXPERIMENTS, background.map(prepare, workflows), strict=True):
            requests[name] = study.request
            observer.note(f"Experiment {len(requests)} of {len(_EXPERIMENTS)}: {name}")
            complete(study, folder / f"{name}.zarr", shared_opener, observer).raise_failures()
            if name == "theory":
                theory = _read_experiment(folder, requests, name)
                figures = background.map(partial(_draw_theory, theory, folder), MATRIX_TYPES)
    sections = _compare(folder, requests, list(figures))
    path = folder / "report.md"
    path.write_text(_document(sections), encoding="utf-8")
    disagreements = [f"Disagrees: {line}" for line in _lines_with(sections, "DISAGREES")]
    summary = "\n".join([terminal(_verdict_counts(sections)), *disagreements])
    return Report(path, summary, holds=not disagreements)


def _make_folder(folder: Path) -> None:
    """Create the folder, or raise InputError if something is in its way or in that of a store."""
    for path in (folder, *folder.parents):
        if path.is_file():
            raise InputError(f"{path} is a file: give --out a folder")
    for name in _EXPERIMENTS:
        check_store_path(folder / f"{name}.zarr")
    folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def _shared_cluster(opener: Opener) -> Iterator[Opener]:
    """Yield an opener whose cluster starts at the first demand and stays until this block ends.

    An opener takes a sweep's demand for workers, and returns a context that holds a pool of them.
    """
    pool: Pool | None = None

    @contextmanager
    def borrow(demand: Demand) -> Iterator[Pool]:
        nonlocal pool
        if pool is None:
            pool = stack.enter_context(opener(demand))
            yield pool
        else:
            yield replace(pool, note=None)  # the user has seen the note about this cluster

    with ExitStack() as stack:
        yield borrow


def _read_experiment(
    folder: Path, requests: Mapping[str, Request], name: str, *, per_matrix: bool = False
) -> xr.Dataset:
    """Return what an experiment's workflow asks for, from a store that may have been extended."""
    request = requests[name]
    results = open_results(folder / f"{name}.zarr", per_matrix=per_matrix)
    results = results.sel({dim: list(axis) for dim, axis in request.grid.items()})
    if per_matrix:
        return results.isel(matrix=slice(request.matrices)).load()
    return results


def _draw_theory(theory: xr.Dataset, folder: Path, matrix_type: str) -> str:
    """Write one matrix type's figure as PNG and PDF, and return the name of the PNG."""
    path = folder / f"theory-{matrix_type}.png"
    figure = plots.plot(theory, sel={"matrix_type": matrix_type}, output=path)
    figure.set_layout_engine("none")  # it is laid out already
    plots.save(figure, path.with_suffix(".pdf"))
    return path.name


def _compare(folder: Path, requests: Mapping[str, Request], figures: list[str]) -> list[Section]:
    """Compare the stores with the paper, and return the report's sections in their order."""
    read = partial(_read_experiment, folder, requests)
    paper = published()
    theory = read("theory")
    changes = read("sp-changes")
    lllp = {level: read(f"lllp-{level}") for level in ("sigma1", "sigma2")}
    sections = [
        experiments.theory_against_simulation(read("theory", per_matrix=True), figures),
        experiments.lllp_table(lllp, paper["lllp"]),
    ]
    for matrix_type in MATRIX_TYPES:
        per_matrix = read(f"mean-sp-{matrix_type}", per_matrix=True)
        sections.append(experiments.mean_sp(matrix_type, per_matrix, paper["mean_sp"]))
    for matrix_type in MATRIX_TYPES:
        sections.append(experiments.sp_changes(matrix_type, changes, paper["sp_changes"]))
    return [
        *sections,
        experiments.statements(theory, changes, lllp),
        experiments.threshold_table(paper["thresholds"]),
        experiments.worked_examples(paper["examples"]),
        experiments.between_thresholds(paper["between"]),
    ]


def _document(sections: Sequence[Section]) -> str:
    """Return the report as Markdown: the counts, then the differences, then every section."""
    paragraphs = [_PREFACE, markdown(_verdict_counts(sections))]
    disagreements = _lines_with(sections, "DISAGREES")
    if disagreements:
        paragraphs += ["## Disagreements", _bullets(disagreements)]
    reasons = [
        str(comparison.reason)
        for section in sections
        for comparison in section.comparisons
        if comparison.verdict == "known difference"
    ]
    if reasons:
        paragraphs.append("## Known differences")
    for reason in dict.fromkeys(reasons):
        paragraphs += [reason, _bullets(_lines_with(sections, "known difference", reason))]
    for section in sections:
        paragraphs += _section_paragraphs(section)
    return "\n\n".join(paragraphs) + "\n"


def _verdict_counts(sections: Sequence[Section]) -> TextTable:
    """Return the table of how many comparisons of each kind got each verdict."""
    counts = Counter(
        (section.kind, comparison.verdict)
        for section in sections
        for comparison in section.comparisons
    )
    rows = []
    for kind in get_args(Kind):
        numbers = [counts[kind, verdict] for verdict in get_args(Verdict)]
        rows.append([kind, str(sum(numbers)), *map(str, numbers)])
    return TextTable(["Compared", "all", "agree", "known differences", "disagree"], rows, stubs=1)


def _lines_with(
    sections: Sequence[Section], verdict: Verdict, reason: str | None = None
) -> list[str]:
    """Return a line for each comparison with this verdict and, if one is given, this reason."""
    lines = []
    for section in sections:
        for comparison in section.comparisons:
            has_reason = reason is None or comparison.reason == reason
            if comparison.verdict == verdict and has_reason:
                name = _comparison_name(comparison)
                expected, computed, _, _ = _format_numbers(comparison)
                lines.append(f"{section.title}, {name}: {computed} against {expected}")
    return lines


def _comparison_name(comparison: Comparison) -> str:
    """Return text like "rb, msp, sigma = 0.5", in which only numbers get their column's name."""
    return ", ".join(
        value if isinstance(value, str) else f"{column} = {value}"
        for column, value in comparison.where.items()
    )


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _section_paragraphs(section: Section) -> Iterator[str]:
    """Yield the Markdown of a section's heading, text, figures and tables."""
    yield f"## {section.title}"
    yield section.text
    for file_name in section.figures:
        yield f"![{section.title}]({file_name})"
    if section.table:
        yield markdown(section.table)
    stubs = list(section.comparisons[0].where)
    header = [*stubs, *_NUMBER_HEADERS[section.kind], "s.e.", "z", "verdict"]
    rows = [
        [*map(str, comparison.where.values()), *_format_numbers(comparison), comparison.verdict]
        for comparison in section.comparisons
    ]
    yield markdown(TextTable(header, rows, len(stubs)))


def _format_numbers(comparison: Comparison) -> list[str]:
    """Return the expected number, the computed number, the standard error and z, as text."""
    decimals = comparison.decimals
    expected = f"{comparison.expected:.{decimals}f}"
    if 0 < decimals <= 4:
        decimals += 1  # one more than the paper prints shows which way our number rounds
    computed = f"{comparison.computed:.{decimals}f}"
    if not comparison.se:
        return [expected, computed, "0", "-"]
    return [expected, computed, f"{comparison.se:.{decimals or 1}f}", f"{comparison.z:+.1f}"]
