"""What `sweep analyze` finds out about a user's matrices."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from sweep import guarantees, limits, values
from sweep.errors import InputError
from sweep.evaluation.cells import Cells
from sweep.evaluation.one_matrix import rank_refusal
from sweep.evaluation.solving import Solver
from sweep.model.matrix import checked_stack, rank_fault
from sweep.model.probability import TIE
from sweep.model.rules import rule
from sweep.model.theory import largest_p
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.streams import stream_key
from sweep.plugins.calls import Origin
from sweep.report.channel_setting import Given, Prior
from sweep.workflow.keys import STRATEGIES
from sweep.workflow.labels import Label, parse_label, split_labels
from sweep.workflow.settings import LoadedDetector, Setting, Strategy, load_detector, unpermuted

_DETECTORS = ("rb", "bb", "ob")
_OPTIMAL_STEPS = 2**25  # subsets over the whole stack and a detector: some seconds
_TRIALS = 10_000  # over the whole stack, unless they are given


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
    best_strategy: str | None
    best_order: list[int] | None
    best_sp: float | None
    bound: guarantees.Bound | None  # None where the theorems do not apply
    lllp_guarantee: str | None


@dataclass(frozen=True)
class Analysis:
    """The fields of `sweep analyze --json`. m and n are those of the real model."""

    file: str
    complex: bool
    m: int
    n: int
    M: int | None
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
    A, is_complex = checked_stack(stack, str(file)), bool(np.iscomplexobj(stack))
    count, m, n = A.shape
    asked = [load_detector(one, Path.cwd()) for one in _labels("detector", detectors or _DETECTORS)]
    fault = rank_fault(A, str(file), is_complex)
    able = _able(asked, fault, A, tell)
    ordered = next((one for one in able if one.row.depends_on_order), None)
    usual = (*STRATEGIES, _strongest(count, n)) if ordered else (unpermuted().label.text,)
    methods = [Strategy.load(one, Path.cwd()) for one in _labels("strategy", strategies or usual)]
    for method in methods:
        method.check(n)
    prior = given.read(A, methods, able, tell)
    trials = -(-_TRIALS // count) if trials is None else trials
    trials = values.Whole(1, limits.TRIALS // count)(trials, "--trials")

    pairs = [(method, prior.setting(detector)) for method, detector in product(methods, able)]
    names = [(one.label.text, other.label.text) for one, other in product(methods, asked)]
    comparison = _Comparison(pairs, names, trials)
    origin, findings, outcomes = Origin(stream_key(0, "file", n), 0, str(file)), [], []
    for index in range(count):
        matrix = A[index : index + 1]
        outcomes.append(comparison.run(matrix, origin.plus(index)))
        best = comparison.best(matrix, origin.plus(index), outcomes[-1], ordered)
        promises = (None, None) if fault else _promises(matrix[0], prior)
        findings.append(Finding(comparison.scores(outcomes[-1]), *best, *promises))
    M, p, sigma = pairs[0][1].alphabet.M, pairs[0][1].p, pairs[0][1].sigma
    covered = any(s.detector.row.has_formula and s.rule == rule(M, p, sigma) for _, s in pairs)
    leader, means = ordered.label.text if ordered else None, comparison.scores(np.dstack(outcomes))
    return Analysis(str(file), is_complex, m, n, *prior, leader, covered, means, findings)


class _Comparison:
    """The cells of an analysis. An outcome holds ln SP, failures and cut searches, by cell."""

    def __init__(
        self, pairs: list[tuple[Strategy, Setting]], names: list[tuple[str, str]], trials: int
    ) -> None:
        self.pairs, self.names, self.trials = pairs, names, trials
        self.exact = np.array([setting.detector.row.has_formula for _, setting in pairs])
        self.analysed = Cells([pairs[c] for c in np.flatnonzero(self.exact)])
        self.simulated = Cells([pairs[c] for c in np.flatnonzero(~self.exact)])

    def run(self, A: Floats, origin: Origin) -> Floats:
        """The outcome on a stack of one."""
        outcome = np.zeros((3, len(self.pairs), 1))
        if self.exact.any():
            found = self.analysed.evaluate(A, *origin, trials=range(0), analyse=True)
            outcome[0, self.exact] = found["log_sp"]
        if not self.exact.all():
            found = self.simulated.evaluate(A, *origin, trials=range(self.trials))
            with np.errstate(divide="ignore"):
                log_sp = np.log(found["successes"] / self.trials)
            outcome[:, ~self.exact] = log_sp, self.trials - found["successes"], found["cut_short"]
        return outcome

    def best(
        self, A: Floats, origin: Origin, outcome: Floats, detector: LoadedDetector | None
    ) -> tuple[str | None, list[int] | None, float | None]:
        """The first strategy with the highest SP of a detector, its order and that SP."""
        if detector is None:
            return None, None, None
        cells = [c for c, (_, setting) in enumerate(self.pairs) if setting.detector == detector]
        rivals = outcome[0, cells, 0]
        best = int(np.argmax(rivals >= rivals.max() * (1 + TIE)))
        strategy, setting = self.pairs[cells[best]]
        order = Solver(strategy, setting).orders(A, origin)[0]
        return strategy.label.text, order.tolist(), math.exp(rivals[best])

    def scores(self, outcomes: Floats) -> list[Score]:
        """Over the matrices of some outcomes, for every pair that was asked for."""
        found = {(score.strategy, score.detector): score for score in self._scores(outcomes)}
        return [found.get(name) or Score(*name) for name in self.names]

    def _scores(self, outcomes: Floats) -> Iterator[Score]:
        total = self.trials * outcomes.shape[2]
        sps, errors = np.exp(outcomes[0]).mean(axis=1), 0.0 - np.expm1(outcomes[0]).mean(axis=1)
        for c, (strategy, setting) in enumerate(self.pairs):
            name = strategy.label.text, setting.detector.label.text
            if self.exact[c]:
                yield Score(*name, float(sps[c]), float(errors[c]))
                continue
            failures, cut_short = map(int, outcomes[1:, c].sum(axis=1))
            sp, error = (total - failures) / total, failures / total
            yield Score(*name, sp, error, True, total, *_limits(failures, total), cut_short)


def _limits(failures: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's 95 % limits. They also hold, with room, if the matrices differ."""
    from scipy.special import betaincinv

    successes = trials - failures
    low = betaincinv(failures, successes + 1, 0.025) if failures else 0.0
    return float(low), float(betaincinv(failures + 1, successes, 0.975) if successes else 1.0)


def _labels(axis: str, texts: Sequence[str]) -> list[Label]:
    labels = (parse_label(axis, one) for text in texts for one in split_labels(text))
    return list(dict.fromkeys(labels))


def _able(
    detectors: list[LoadedDetector], fault: str | None, A: Floats, tell: Callable[[str], None]
) -> list[LoadedDetector]:
    """Those that can take the matrices. There must be one."""
    unable = [one for one in detectors if fault and one.row.needs_full_rank]
    who = ", ".join(one.label.text for one in unable)
    who = f"each of {who}" if len(unable) > 1 else who
    if fault and unable == detectors:
        raise InputError(rank_refusal(fault, who, A, "give --transpose"))
    if unable:
        tell(f"Left out: {fault}, but {who} needs full column rank.")
    return [one for one in detectors if one not in unable]


def _strongest(count: int, n: int) -> str:
    if n <= limits.OPTIMAL_N and count << n <= max(_OPTIMAL_STEPS, 64 * count * n * n):
        return "optimal"
    return "beam" if n <= 128 else f"beam(width={2**22 // n**2})"


def _promises(A: Floats, prior: Prior) -> tuple[guarantees.Bound | None, str | None]:
    M, p, sigma = prior[:3]
    if M is None or p is None or values.canonical(p) > values.canonical(largest_p(M)):
        return None, None
    bound = guarantees.bound(A, M=M, p=p, sigma=sigma)
    return bound, guarantees.lllp_guarantee(A, M=M, p=p, sigma=sigma)
