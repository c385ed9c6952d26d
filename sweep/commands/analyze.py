"""What `sweep analyze` finds out about a user's matrices: a sweep of one setting, run here.

The lines that `sweep analyze` prints.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sweep import guarantees, limits, values
from sweep.commands.setting import Conditions, Given, signal_axes
from sweep.engine.missing_work import Job
from sweep.engine.worker import Task
from sweep.errors import InputError
from sweep.evaluation.general import Solver
from sweep.evaluation.one_matrix import rank_refusal
from sweep.model.channels.checks import rank_fault
from sweep.model.counts import COUNTS
from sweep.model.detectors.table import detector_of
from sweep.model.sums import Sums
from sweep.model.theory.bounds import largest_p
from sweep.model.theory.formula import TIE
from sweep.model.theory.rules import rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calling import Origin
from sweep.report.typesetting import TextTable, aligned
from sweep.store.blocks import BoxCells, Values, sums_alone
from sweep.store.summary import summarise
from sweep.values import spell
from sweep.workflow.cell import Strategy, load_detector
from sweep.workflow.grid import NO_RANK
from sweep.workflow.keys import STRATEGIES
from sweep.workflow.labels import Label, parse_label, split_labels
from sweep.workflow.preparation import ensemble_of
from sweep.workflow.sources import Stack, stack_source

_DETECTORS = {1: ("rb", "bb", "ob"), 2: ("rb", "bb")}  # by the parts of a symbol
_OPTIMAL_STEPS = 2**25  # subsets over the whole stack and a detector: some seconds
_TRIALS = 10_000  # over the whole stack, unless they are given
_TOGETHER = 256  # matrices


@dataclass(frozen=True)
class Score:
    """Of one strategy and detector. `sp` is None if the detector cannot take the matrices."""

    strategy: str
    detector: str
    sp: float | None = None
    error: float | None = None
    simulated: bool = False
    trials: int = 0
    error_low: float | None = None  # 95 % limits of a simulated one
    error_high: float | None = None
    cut_short: int = 0


@dataclass(frozen=True)
class Finding:
    """About one matrix. The best order is among those tried, for `Analysis.ordered_for`."""

    results: list[Score]
    best_strategy: str | None = None
    best_order: list[int] | None = None
    best_sp: float | None = None
    bound: guarantees.Bound | None = None  # None where the theorems do not apply
    lllp_guarantee: str | None = None


@dataclass(frozen=True)
class Analysis:
    """The fields of `sweep analyze --json`. m and n are those of the real model."""

    file: str
    complex: bool
    m: int
    n: int
    M: int | None
    constellation: str | None
    p: float | None
    sigma: float
    snr_db: float | None
    ebn0_db: float | None
    ordered_for: str | None  # the first detector that depends on the order
    has_guarantees: bool  # whether the detector that the theorems are about was tried
    results: list[Score]  # over all the matrices
    matrices: list[Finding]


def analyze(
    stack: Array,
    file: Path,
    given: Given,
    strategies: Sequence[str],
    detectors: Sequence[str],
    trials: object,
    tell: Callable[[str], None],
) -> Analysis:
    """Try strategies and detectors on each matrix, with `trials` for those that have no formula."""
    parts = 1 if given.constellation is None else 2
    source = stack_source(stack, str(file), str(file), seed=0, parts=parts)
    count, users = len(stack), source.n // parts
    labels = _labels("detector", detectors or _DETECTORS[parts])
    asked = {label.text: load_detector(label, Path.cwd()) for label in labels}
    able = [one for one in asked.values() if source.full_rank or not one.row.needs_full_rank]
    ordered = next((one.label.text for one in able if one.row.depends_on_order), None)
    usual = (*STRATEGIES, _strongest(count, users)) if ordered else ("none",)
    labels = _labels("strategy", strategies or usual)
    methods = {label.text: Strategy.load(label, Path.cwd()) for label in labels}
    for method in methods.values():
        method.check(users)
    alphabet, conditions = given.read(source.matrices, list(methods.values()), able, tell)
    trials = -(-_TRIALS // count) if trials is None else trials
    trials = values.Whole(1, limits.TRIALS // count)(trials, "--trials")

    noise = {"sigma": (conditions.sigma,), "strategy": tuple(methods), "detector": tuple(asked)}
    box = BoxCells(
        ensemble=ensemble_of(source, count),
        axes=signal_axes(alphabet, conditions.p) | noise,
        listed={alphabet.label: alphabet},
        arrays=("log_min_r", "log_sp", "trials", *COUNTS),
        span=_TOGETHER,
    )
    _check_obstacles(box, source, tell)
    kinds = (box.has_formula, range(0)), (~box.has_formula, range(trials))
    jobs = [
        Job((), cells, range(count), its, analyse=not its)
        for chosen, its in kinds
        if len(cells := np.flatnonzero(chosen & box.is_possible))
    ]
    tasks = [Task(job, box, source, methods, asked, None) for job in jobs]
    sums, findings = Sums(box.size), list[Finding]()
    for first in range(0, count, _TOGETHER):
        matrices = range(first, min(first + _TOGETHER, count))
        found = [(task.job, task.values(matrices)) for task in tasks]
        for job, new in found:
            sums.add(sums_alone(box, job.cells, new, job.analyse, job.trials), job.cells)
        for index, scores in zip(matrices, _each_matrix(box, found, len(matrices)), strict=True):
            finding = _with_best(Finding(scores), tasks[0], index, ordered)
            findings.append(_with_promises(finding, source, index, conditions))

    own = rule(alphabet, conditions.p or 1.0, conditions.sigma)
    settings = box.settings(np.flatnonzero(box.has_formula & box.is_possible), asked.__getitem__)
    is_covered = parts == 1 and any(setting.rule == own for setting in settings)
    return Analysis(
        file=str(file),
        complex=source.is_complex,
        m=source.rows,
        n=source.n,
        **conditions._asdict(),
        ordered_for=ordered,
        has_guarantees=is_covered,
        results=list(_scores(sums, box)),
        matrices=findings,
    )


def _each_matrix(box: BoxCells, found: list[tuple[Job, Values]], count: int) -> list[list[Score]]:
    """The scores on each matrix alone, from a grid that has its cells once for every matrix."""
    single = box.ensemble.model_copy(update={"population": 1})
    grid = replace(box, ensemble=single, axes={**box.axes, "sigma": [*box.axes["sigma"]] * count})
    sums = Sums(grid.size)
    for job, new in found:
        cells: Ints = (box.size * np.arange(count)[:, None] + job.cells).ravel()
        columns = {name: array.T.reshape(-1, 1) for name, array in new.items()}
        sums.add(sums_alone(grid, cells, columns, job.analyse, job.trials), cells)
    scores = list(_scores(sums, grid))
    return [scores[first : first + box.size] for first in range(0, len(scores), box.size)]


def _scores(sums: Sums, box: BoxCells) -> Iterator[Score]:
    summary = {name: array.tolist() for name, array in summarise(sums, box).items()}
    names = zip(box.each("strategy").tolist(), box.each("detector").tolist(), strict=True)
    for c, name in enumerate(names):
        if trials := summary["trials_done"][c]:
            yield Score(
                *name,
                sp=summary["sp_empirical"][c],
                error=summary["error_empirical"][c],
                simulated=True,
                trials=trials,
                error_low=summary["error_empirical_low"][c],
                error_high=summary["error_empirical_high"][c],
                cut_short=int(np.nan_to_num(summary["cut_short"][c])),
            )
        elif summary["matrices_done"][c]:
            yield Score(*name, summary["sp_theory"][c], summary["error_theory"][c])
        else:
            yield Score(*name)


def _with_best(finding: Finding, task: Task, index: int, detector: str | None) -> Finding:
    """Add the first strategy with the highest SP of a detector, its order and that SP."""
    rivals = [score for score in finding.results if score.detector == detector]
    if not rivals or rivals[0].sp is None:
        return finding
    sp, error = np.array([(score.sp, score.error) for score in rivals]).T
    with np.errstate(divide="ignore"):
        log_sp = np.where(error < 0.5, np.log1p(-error), np.log(sp))
    best = rivals[int(np.argmax(log_sp >= log_sp.max() * (1 + TIE)))]
    cell = np.array([finding.results.index(best)])
    (setting,) = task.box.settings(cell, task.detectors.__getitem__)
    source, solver = task.source, Solver(task.strategies[best.strategy], setting)
    order = solver.orders(
        source.draw(range(index, index + 1)), Origin(source.key, index, source.label)
    )
    return replace(
        finding, best_strategy=best.strategy, best_order=order[0].tolist(), best_sp=best.sp
    )


def _with_promises(finding: Finding, source: Stack, index: int, given: Conditions) -> Finding:
    """Add what the theorems say, if they apply."""
    M, p, sigma = given.M, given.p, given.sigma
    if not (source.full_rank and M and p) or values.canonical(p) > values.canonical(largest_p(M)):
        return finding
    A: Floats = source.matrices[index]
    bound = guarantees.bound(A, M=M, p=p, sigma=sigma)
    promise = guarantees.lllp_guarantee(A, M=M, p=p, sigma=sigma)
    return replace(finding, bound=bound, lllp_guarantee=promise)


def _labels(axis: str, texts: Sequence[str]) -> list[Label]:
    labels = (parse_label(axis, one) for text in texts for one in split_labels(text))
    return list(dict.fromkeys(labels))


def _check_obstacles(box: BoxCells, source: Stack, tell: Callable[[str], None]) -> None:
    """Say which detectors cannot run. At least one must."""
    for why, cells in box.obstacles.items():
        if not (unable := list(dict.fromkeys(box.each("detector")[cells].tolist()))):
            continue
        who = f"each of {', '.join(unable)}" if len(unable) > 1 else unable[0]
        said = f"{who} cannot run, as {why}"
        if why == NO_RANK:
            fault = str(rank_fault(source.matrices, source.label, source.is_complex))
            if not box.is_possible.any():
                raise InputError(rank_refusal(fault, who, source.matrices, "give --transpose"))
            said = f"{fault}, but {who} needs full column rank"
        if not box.is_possible.any():
            raise InputError(said)
        tell(f"Left out: {said}.")


def _strongest(count: int, n: int) -> str:
    if n <= limits.OPTIMAL_N and count << n <= max(_OPTIMAL_STEPS, 64 * count * n * n):
        return "optimal"
    return "beam" if n <= 128 else f"beam(width={2**22 // n**2})"


_LISTED = 12  # matrices of a stack
_WIDTH = 100  # of a table that has detectors side by side


def in_words(analysis: Analysis) -> Iterator[str]:
    """A heading, a table of strategies against detectors, and the best orders."""
    count, shape = len(analysis.matrices), f"{analysis.m} x {analysis.n}"
    if analysis.complex:
        real = f", real model {shape}" * (analysis.constellation is None)
        shape = f"complex {analysis.m // 2} x {analysis.n // 2}{real}"
    yield f"{analysis.file}: {count} {'matrix' if count == 1 else 'matrices'}, {shape}"
    given = {key: getattr(analysis, key) for key in ("M", "constellation", "p", "sigma")}
    setting = ", ".join(f"{k} = {spell(value)}" for k, value in given.items() if value is not None)
    if analysis.snr_db is not None and analysis.ebn0_db is not None:
        setting += f" (SNR {analysis.snr_db:z.2f} dB, Eb/N0 {analysis.ebn0_db:z.2f} dB)"
    yield setting
    yield ""
    yield from _score_table(analysis.results, "mean " * (count > 1))
    yield from _footnotes(analysis.results, count)
    if analysis.ordered_for:
        yield ""
        yield from _one(analysis) if count == 1 else _several(analysis)


def _score_table(scores: list[Score], prefix: str) -> list[str]:
    """Detectors side by side, unless the limits of simulated ones make that too wide."""
    lines = list(_side_by_side(scores, prefix))
    if max(map(len, lines)) > _WIDTH and any(score.simulated for score in scores):
        return list(_stacked(scores, prefix))
    return lines


def _stacked(scores: list[Score], prefix: str) -> Iterator[str]:
    rows = [["detector", "strategy", "from", f"{prefix}SP", f"{prefix}error"]]
    for detector in dict.fromkeys(score.detector for score in scores):
        own = [score for score in scores if score.detector == detector]
        ordered = detector_of(detector).depends_on_order and own[0].sp is not None
        source = "-" if own[0].sp is None else "simulation" if own[0].simulated else "formula"
        for score in own if ordered else own[:1]:
            rows.append([detector, score.strategy if ordered else "any", source, *_numbers(score)])
    return _aligned(rows)


def _side_by_side(scores: list[Score], prefix: str) -> Iterator[str]:
    first = [score for score in scores if score.strategy == scores[0].strategy]
    rows = [["strategy"]]
    for score in first:
        kind = "simulated " if score.simulated else prefix
        rows[0] += [f"{score.detector} {kind}SP", f"{score.detector} {kind}error"]
    for start in range(0, len(scores), len(first)):
        row = scores[start : start + len(first)]
        rows.append([row[0].strategy, *(text for score in row for text in _numbers(score))])
    return _aligned(rows)


def _numbers(score: Score) -> tuple[str, str]:
    if score.sp is None or score.error is None:
        return "-", "-"
    if score.error_low is None or score.error_high is None:
        return f"{score.sp:#.6g}", f"{score.error:.2e}"
    digits = len(str(score.trials - 1))
    if score.error == 0:
        return f"> {1 - score.error_high:.{digits}f}", f"< {score.error_high:.1e}"
    limits = f"({score.error_low:.2e} to {score.error_high:.2e})"
    return f"{score.sp:.{digits}f}", f"{score.error:.2e} {limits}"


def _footnotes(scores: list[Score], count: int) -> Iterator[str]:
    for trials in {score.trials for score in scores if score.simulated}:
        each = f"{trials // count:,} {'trial' if trials == count else 'trials'}"
        yield f"Simulated with {each} a matrix (--trials), with 95 % limits."
    for score in {score.detector: score for score in scores if score.cut_short}.values():
        yield (
            f"{score.detector}: {score.cut_short:,} of {score.trials:,} searches ran out of nodes "
            "and may not be exact."
        )


def _one(analysis: Analysis) -> Iterator[str]:
    found, detector = analysis.matrices[0], analysis.ordered_for
    mine = [score for score in found.results if score.detector == detector]
    exact = any(score.strategy == "optimal" and not score.simulated for score in mine)
    how = "of all" if exact else "in these trials" if mine[0].simulated else "found"
    title = f"Best order {how} for {detector} ({found.best_strategy})"
    yield f"{title}, counting from 0: {_order(found)}"
    if analysis.has_guarantees:
        yield f"Bound on the SP of rb as it is ordered: {_bound(found)}"
        yield f"LLL-P: {_guarantee(found)}"


def _several(analysis: Analysis) -> Iterator[str]:
    count, theorems = len(analysis.matrices), analysis.has_guarantees
    detector = analysis.ordered_for
    simulated = any(score.simulated for score in analysis.results if score.detector == detector)
    best = f"best {'simulated ' * simulated}SP ({detector})"
    rows = [["matrix", best, "by", *["bound (rb)", "LLL-P"] * theorems, "best order, from 0"]]
    for index, found in enumerate(analysis.matrices[:_LISTED]):
        kind = f"{found.bound.value:#.6g} {found.bound.kind or 'neither'}" if found.bound else "-"
        promises = [kind, found.lllp_guarantee or "either way"] * theorems
        winner = f"{found.best_sp:.6g}", str(found.best_strategy)
        rows.append([str(index), *winner, *promises, _order(found)])
    yield from _aligned(rows)
    if count > _LISTED:
        yield f"... and {count - _LISTED} more: --json lists them all."
    if theorems:
        helped = sum(found.lllp_guarantee == "raises" for found in analysis.matrices)
        yield f"LLL-P is guaranteed not to lower the SP of rb on {helped} of {count} matrices."


def _order(found: Finding) -> str:
    return " ".join(map(str, found.best_order or ()))


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    return iter(aligned(TextTable(rows[0], rows[1:], stubs=len(rows[0]))))


def _bound(found: Finding) -> str:
    if found.bound is None:
        return "not defined above p = 2M/(2M+1)"
    kind = {"lower": "a lower bound", "upper": "an upper bound", None: "neither lower nor upper"}
    return f"{found.bound.value:.6g}, {kind[found.bound.kind]}"


def _guarantee(found: Finding) -> str:
    return {
        "raises": "guaranteed to help: it cannot lower the SP of rb",
        "lowers": "guaranteed not to help: it cannot raise the SP of rb",
        None: "no guarantee either way",
    }[found.lllp_guarantee]
