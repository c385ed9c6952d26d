"""What `sweep analyze` finds out about a user's matrices. `analysis_text.py` puts it into words.

The command is a small sweep that runs in this process, with no cluster and no store. It has one
prior and one noise level, and a cell for each pair of a strategy (an ordering of the columns) and
a detector. These cells make one box, which is the engine's word for a grid of cells on the same
matrices. A job names some cells of a box and their trials, and a task computes a job.

A cell's result is its success probability (SP), the chance that the detector finds all of x. It
comes from a formula if the detector has one, and otherwise from simulated trials. A detector's
`row` is its entry in the table of detectors, which says what it needs and what it can do.

The fields of the dataclasses here are the keys that `sweep analyze --json` prints.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from sweep import guarantees, limits, values
from sweep.commands.setting import prior_axes, read_prior_and_noise
from sweep.engine.missing_work import Job
from sweep.engine.worker import Task
from sweep.errors import InputError
from sweep.evaluation.general import Solver
from sweep.evaluation.one_matrix import rank_refusal
from sweep.model.channels.checks import rank_fault
from sweep.model.counts import COUNTS
from sweep.model.sums import Sums
from sweep.model.theory.bounds import largest_p
from sweep.model.theory.formula import TIE
from sweep.model.theory.rules import rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.plugins.calling import Origin
from sweep.plugins.declaring import MSE, declared_variables
from sweep.store.blocks import BoxCells, Values, sums_without_block
from sweep.store.declared import check_output_names
from sweep.store.schema import declared_arrays
from sweep.store.summary import summarise
from sweep.workflow.cell import LoadedDetector, Strategy, load_detector
from sweep.workflow.grid import NO_RANK
from sweep.workflow.keys import STRATEGIES
from sweep.workflow.labels import Label, parse_label, split_labels
from sweep.workflow.preparation import ensemble_of
from sweep.workflow.sources import Stack, stack_source

# The detectors that are tried unless others are named, in the real model and in the complex one.
# They are the regularized, the box-constrained and the ordinary Babai detector.
_REAL_DETECTORS = ("rb", "bb", "ob")
_COMPLEX_DETECTORS = ("rb", "bb")

# The strategy `optimal` is tried unasked if it visits at most this many subsets of columns, over
# the whole stack and for one detector. That takes some seconds. It is also tried on any number of
# matrices that are so small that a beam search would be no quicker.
_OPTIMAL_SUBSETS = 2**25

# The trials over the whole stack, unless --trials is given.
_DEFAULT_TRIALS = 10_000

# The number of matrices that are computed at a time.
_BATCH_MATRICES = 256


@dataclass(frozen=True)
class Score:
    """How well one strategy and one detector do, on one matrix or on average over a stack.

    Attributes
    ----------
    strategy, detector : str
        The labels of the two.
    sp, error : float or None
        The SP and 1 - SP. They are None if the detector cannot take the matrices.
    simulated : bool
        Whether the SP comes from trials, and not from a formula.
    trials : int
        The number of those trials.
    error_low, error_high : float or None
        The 95 % limits of a simulated error.
    cut_short : int
        The number of trials in which a search ran out of nodes.
    mse : float or None
        The normalised mean square error, if the detector is the user's and returns estimates.
    outputs : dict
        The mean over the trials of each output that the user's detector declares, by name.
    """

    strategy: str
    detector: str
    sp: float | None = None
    error: float | None = None
    simulated: bool = False
    trials: int = 0
    error_low: float | None = None
    error_high: float | None = None
    cut_short: int = 0
    mse: float | None = None
    outputs: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Finding:
    """What was found out about one matrix.

    Attributes
    ----------
    results : list of Score
        A score for each strategy and detector, in the order of `Analysis.results`.
    best_strategy : str or None
        The best of the strategies that were tried, for the detector `Analysis.ordered_for`.
    best_order : list of int or None
        The order of the columns that this strategy chooses.
    best_sp : float or None
        The SP in that order.
    bound : Bound or None
        Chang and Xu's bound on the SP of `rb`, or None where their theorems do not apply.
    lllp_guarantee : str or None
        "raises" or "lowers", if the theorems say how the strategy LLL-P moves the SP of `rb`.
    """

    results: list[Score]
    best_strategy: str | None = None
    best_order: list[int] | None = None
    best_sp: float | None = None
    bound: guarantees.Bound | None = None
    lllp_guarantee: str | None = None


@dataclass(frozen=True)
class Analysis:
    """What was found out about all the matrices of a file.

    Attributes
    ----------
    file : str
        The file's path.
    complex : bool
        Whether the matrices are complex, or are taken as such because of a constellation.
    m, n : int
        The rows and the columns of a matrix. For complex ones, they are those of the real model.
    M, constellation, p : int, str and float, or None
        The prior of x. Each is None if it was neither given nor needed.
    sigma : float
        The standard deviation of each real part of the noise.
    snr_db, ebn0_db : float or None
        The same noise level in decibels, where that is defined. It is not if M or p is missing.
    order_dependent : list of str
        The detectors that ran and depend on the order.
    ordered_for : str or None
        The first of those that is no reference. The best orders are for this one.
    has_guarantees : bool
        Whether `rb` was tried as Chang and Xu's theorems have it: real, with the optimal penalty.
    results : list of Score
        The scores over all the matrices: every detector with the first strategy, then every
        detector with the second, and so on.
    matrices : list of Finding
        The findings on each matrix.
    """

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
    order_dependent: list[str]
    ordered_for: str | None
    has_guarantees: bool
    results: list[Score]
    matrices: list[Finding]


def analyze_stack(
    stack: Array,
    file: Path,
    *,
    M: str | None,
    constellation: str | None,
    p: str | None,
    noise: Mapping[str, str | None],
    strategy_labels: Sequence[str],
    detector_labels: Sequence[str],
    trials: str | None,
    tell: Callable[[str], None],
) -> Analysis:
    """Try strategies and detectors on each matrix of a stack.

    The stack has the axes (matrix, row, column), is real or complex, and was read from `file`. The
    options come as they were typed, or as None if they were left out. `noise` has the options
    "sigma", "snr_db" and "ebn0_db", of which exactly one must be given. `trials` counts the trials
    on each matrix, for the detectors that have no formula.

    An item of `strategy_labels` or `detector_labels` may list several labels. With no item, the
    usual ones are tried. `tell` is given each notice for the user.

    Raise InputError if an option is bad or missing, or if no detector can take the matrices.
    """
    is_real_model = constellation is None
    parts = 1 if is_real_model else 2  # the real numbers in one symbol
    source = stack_source(stack, str(file), str(file), seed=0, parts=parts)
    count = len(stack)

    detectors = _load_detectors(detector_labels, is_real_model)
    declarations = {label: each.declared for label, each in detectors.items() if each.declared}
    check_output_names(declarations)
    usable = [
        detector
        for detector in detectors.values()
        if source.full_rank or not detector.row.needs_full_rank
    ]
    order_dependent = [detector.label.text for detector in usable if detector.row.depends_on_order]
    competing = (label for label in order_dependent if not detectors[label].row.is_reference)
    ordered_for = next(competing, None)
    strategies = _load_strategies(strategy_labels, count, source.n // parts, bool(order_dependent))
    alphabet, activity, levels = read_prior_and_noise(
        source.matrices,
        list(strategies.values()),
        usable,
        M=M,
        constellation=constellation,
        p=p,
        noise=noise,
        tell=tell,
    )
    sigma = levels["sigma"]
    trials_a_matrix = _read_trials(trials, count)

    declared = declared_arrays(declared_variables(declarations.values()))
    box = BoxCells(
        ensemble=ensemble_of(source, count),
        axes={
            **prior_axes(alphabet, activity),
            "sigma": (sigma,),
            "strategy": tuple(strategies),
            "detector": tuple(detectors),
        },
        listed={alphabet.label: alphabet},
        declarations=declarations,
        arrays=("log_min_r", "log_sp", "trials", *COUNTS, *declared),
        span=_BATCH_MATRICES,
    )
    _report_obstacles(box, source, tell)
    jobs = _jobs(box, count, trials_a_matrix)
    tasks = [Task(job, box, source, strategies, detectors, None) for job in jobs]
    results, findings = _run(tasks, count, ordered_for)

    has_real_prior = M is not None and p is not None
    if has_real_prior and source.full_rank:
        findings = _with_guarantees(findings, source.matrices, alphabet.M, activity, sigma)
    # The theorems are about `rb` with its default penalty, under whichever label it was tried.
    # A rule holds the prior, the noise and the penalty, so equal rules mean the same detector.
    rule_of_rb = rule(alphabet, activity, sigma)
    formula_cells = np.flatnonzero(box.has_formula & box.is_possible)
    settings = box.settings(formula_cells, detectors.__getitem__)
    has_guarantees = is_real_model and any(setting.rule == rule_of_rb for setting in settings)

    return Analysis(
        file=str(file),
        complex=source.is_complex,
        m=source.rows,
        n=source.n,
        M=None if M is None else alphabet.M,
        constellation=None if is_real_model else alphabet.label,
        p=None if is_real_model and p is None else activity,
        sigma=sigma,
        snr_db=levels.get("snr_db"),
        ebn0_db=levels.get("ebn0_db"),
        order_dependent=order_dependent,
        ordered_for=ordered_for,
        has_guarantees=has_guarantees,
        results=results,
        matrices=findings,
    )


def _load_detectors(texts: Sequence[str], is_real_model: bool) -> dict[str, LoadedDetector]:
    """Return the detectors that were named, or else the usual ones, by their labels."""
    usual = _REAL_DETECTORS if is_real_model else _COMPLEX_DETECTORS
    labels = _distinct_labels("detector", texts or usual)
    return {label.text: load_detector(label, Path.cwd()) for label in labels}


def _load_strategies(
    texts: Sequence[str], count: int, users: int, does_order_matter: bool
) -> dict[str, Strategy]:
    """Return the strategies that were named, or else those that suit a stack, by their labels."""
    usual = (*STRATEGIES, _strongest_strategy(count, users)) if does_order_matter else ("none",)
    labels = _distinct_labels("strategy", texts or usual)
    strategies = {label.text: Strategy.load(label, Path.cwd()) for label in labels}
    for strategy in strategies.values():
        strategy.check(users)
    return strategies


def _distinct_labels(axis: str, texts: Sequence[str]) -> list[Label]:
    labels = (parse_label(axis, item) for text in texts for item in split_labels(text))
    return list(dict.fromkeys(labels))


def _strongest_strategy(count: int, n: int) -> str:
    """Return the label of the best search for an order that is quick on `count` matrices.

    Past n = 128 columns the beam narrows, so that its memory, which goes as width n^2, stays put.
    """
    affordable_subsets = max(_OPTIMAL_SUBSETS, 64 * count * n * n)
    if n <= limits.OPTIMAL_N and count * 2**n <= affordable_subsets:
        return "optimal"
    return "beam" if n <= 128 else f"beam(width={2**22 // n**2})"


def _read_trials(text: str | None, count: int) -> int:
    """Return the trials on each of `count` matrices: the value of --trials, or its default."""
    default = (_DEFAULT_TRIALS + count - 1) // count
    return values.Whole(1, limits.TRIALS // count)(default if text is None else text, "--trials")


def _report_obstacles(box: BoxCells, source: Stack, tell: Callable[[str], None]) -> None:
    """Tell the user which detectors cannot run, and why. Raise InputError if none can."""
    can_any_run = box.is_possible.any()
    for reason, cells in box.obstacles.items():
        blocked = list(dict.fromkeys(box.each("detector")[cells].tolist()))
        if not blocked:
            continue
        who = f"each of {', '.join(blocked)}" if len(blocked) > 1 else blocked[0]
        message = f"{who} cannot run, as {reason}"
        if reason == NO_RANK:
            fault = str(rank_fault(source.matrices, source.label, source.is_complex))
            if not can_any_run:
                raise InputError(rank_refusal(fault, who, source.matrices, "give --transpose"))
            message = f"{fault}, but {who} needs full column rank"
        if not can_any_run:
            raise InputError(message)
        tell(f"Left out: {message}.")


def _jobs(box: BoxCells, count: int, trials: int) -> list[Job]:
    """Return a job for the cells that have a formula, and one that simulates the other cells.

    A job with `analyse` evaluates the formula. Cells whose detector cannot run are in neither job.
    """
    jobs = []
    formula_cells = np.flatnonzero(box.has_formula & box.is_possible)
    if len(formula_cells):
        jobs.append(Job((), formula_cells, range(count), trials=range(0), analyse=True))
    simulated_cells = np.flatnonzero(~box.has_formula & box.is_possible)
    if len(simulated_cells):
        jobs.append(Job((), simulated_cells, range(count), trials=range(trials), analyse=False))
    return jobs


def _run(
    tasks: list[Task], count: int, ordered_for: str | None
) -> tuple[list[Score], list[Finding]]:
    """Compute the tasks of one box. Return the scores over the stack, and each matrix's finding."""
    box = tasks[0].box
    sums = Sums(box.size)
    findings = []
    for first in range(0, count, _BATCH_MATRICES):
        batch = range(first, min(first + _BATCH_MATRICES, count))
        computed = [(task.job, task.values(batch)) for task in tasks]
        for job, arrays in computed:
            sums.add(sums_without_block(box, job.cells, arrays, job.analyse, job.trials), job.cells)
        scores_by_matrix = _scores_by_matrix(box, computed, len(batch))
        for index, scores in zip(batch, scores_by_matrix, strict=True):
            findings.append(_finding(scores, tasks[0], index, ordered_for))
    return _scores(sums, box), findings


def _scores_by_matrix(
    box: BoxCells, computed: list[tuple[Job, Values]], count: int
) -> list[list[Score]]:
    """Return the scores on each of `count` matrices, from the jobs' arrays by cell and matrix.

    All are summarised in one call. For that, a larger grid repeats the box's cells once for each
    matrix, along the axis of sigma, and each of its cells gets the values of just that matrix.
    """
    one_matrix = box.ensemble.model_copy(update={"population": 1})
    axes = {**box.axes, "sigma": [*box.axes["sigma"]] * count}
    grid = replace(box, ensemble=one_matrix, axes=axes)
    sums = Sums(grid.size)
    for job, arrays in computed:
        cells: Ints = (box.size * np.arange(count)[:, None] + job.cells).ravel()
        columns = {name: array.T.reshape(-1, 1) for name, array in arrays.items()}
        sums.add(sums_without_block(grid, cells, columns, job.analyse, job.trials), cells)
    scores = _scores(sums, grid)
    return [scores[first : first + box.size] for first in range(0, len(scores), box.size)]


def _scores(sums: Sums, box: BoxCells) -> list[Score]:
    """Return a score for each cell of a box, from the sums of its values over the matrices."""
    summary = {name: array.tolist() for name, array in summarise(sums, box).items()}
    labels = zip(box.each("strategy").tolist(), box.each("detector").tolist(), strict=True)
    scores = []
    for cell, (strategy, detector) in enumerate(labels):
        if summary["trials_done"][cell]:
            declaration = box.detector(detector).declaration
            score = Score(
                strategy,
                detector,
                sp=summary["sp_empirical"][cell],
                error=summary["error_empirical"][cell],
                simulated=True,
                trials=summary["trials_done"][cell],
                error_low=summary["error_empirical_low"][cell],
                error_high=summary["error_empirical_high"][cell],
                cut_short=int(np.nan_to_num(summary["cut_short"][cell])),
                mse=summary[MSE][cell] if MSE in declaration.variables else None,
                outputs={name: summary[name][cell] for name in declaration.outputs},
            )
        elif summary["matrices_done"][cell]:
            score = Score(
                strategy,
                detector,
                sp=summary["sp_theory"][cell],
                error=summary["error_theory"][cell],
            )
        else:
            score = Score(strategy, detector)
        scores.append(score)
    return scores


def _finding(scores: list[Score], task: Task, index: int, detector: str | None) -> Finding:
    """Return the finding on matrix `index`, with the best strategy and its order for a detector.

    Any task of the box will do: it only supplies the matrices, the strategies and the detectors.
    """
    candidates = [score for score in scores if score.detector == detector]
    if not candidates or candidates[0].sp is None:
        return Finding(scores)
    best = _first_best(candidates)
    cell = scores.index(best)
    (setting,) = task.box.settings(np.array([cell]), task.detectors.__getitem__)
    source = task.source
    A = source.draw(range(index, index + 1))
    solver = Solver(task.strategies[best.strategy], setting)
    orders = solver.orders(A, Origin(source.key, index, source.label))
    return Finding(
        scores, best_strategy=best.strategy, best_order=orders[0].tolist(), best_sp=best.sp
    )


def _first_best(scores: list[Score]) -> Score:
    """Return the first score whose SP is the highest, up to rounding."""
    sp, error = np.array([(score.sp, score.error) for score in scores]).T
    with np.errstate(divide="ignore"):  # Near SP = 1, only the error has digits left.
        log_sp = np.where(error < 0.5, np.log1p(-error), np.log(sp))
    is_best = log_sp >= log_sp.max() * (1 + TIE)
    return scores[int(np.argmax(is_best))]


def _with_guarantees(
    findings: list[Finding], matrices: Floats, M: int, p: float, sigma: float
) -> list[Finding]:
    """Add to the finding on each matrix what the theorems say, unless p is too large for them."""
    if values.canonical(p) > values.canonical(largest_p(M)):
        return findings
    return [
        replace(
            finding,
            bound=guarantees.bound(A, M=M, p=p, sigma=sigma),
            lllp_guarantee=guarantees.lllp_guarantee(A, M=M, p=p, sigma=sigma),
        )
        for finding, A in zip(findings, matrices, strict=True)
    ]
