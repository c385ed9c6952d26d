"""What `sweep analyze` finds out about a user's matrices: a sweep of one setting, run here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sweep import guarantees, limits, values
from sweep.engine.missing_work import Job
from sweep.engine.worker import Task
from sweep.errors import InputError
from sweep.evaluation.one_matrix import rank_refusal
from sweep.evaluation.solving import Solver
from sweep.model.matrix import rank_fault
from sweep.model.measures import COUNTS
from sweep.model.probability import TIE
from sweep.model.rules import rule
from sweep.model.sums import Sums
from sweep.model.theory import largest_p
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calls import Origin
from sweep.report.channel_setting import Conditions, Given, signal_axes
from sweep.store.blocks import BoxCells, Values, sums_alone
from sweep.store.summary import summarise
from sweep.workflow.cell_grid import NO_RANK
from sweep.workflow.keys import STRATEGIES
from sweep.workflow.labels import Label, parse_label, split_labels
from sweep.workflow.preparation import ensemble_of
from sweep.workflow.settings import Strategy, load_detector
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
