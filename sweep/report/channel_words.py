"""The lines that `sweep analyze` prints."""

from collections.abc import Iterator

from sweep.model.detectors import detector_of
from sweep.report.channel import Analysis, Finding, Score
from sweep.report.typesetting import TextTable, aligned
from sweep.values import spell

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
