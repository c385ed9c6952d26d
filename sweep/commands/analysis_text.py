"""The text that `sweep analyze` prints.

A score is the success probability (SP) of one strategy with one detector, and a finding holds the
scores and the best order of one matrix. The guarantees are those of Chang and Xu's theorems on the
regularized Babai detector `rb`: a bound on its SP, and the way in which the strategy LLL-P moves
that SP. A strategy is an ordering of the columns, and a stack is a file's several matrices.
"""

from collections.abc import Iterator

from sweep.commands.analyze import Analysis, Finding, Score
from sweep.commands.messages import plural
from sweep.plugins.declaring import MSE
from sweep.report.typesetting import TextTable, aligned
from sweep.values import spell

# The most matrices of a stack that get a line each.
_LISTED_MATRICES = 12

# The most characters in a line of a table that has simulated detectors side by side.
_TABLE_WIDTH = 100

# The words for each kind of bound, and for each guarantee on LLL-P.
_BOUND_KINDS = {
    "lower": "a lower bound",
    "upper": "an upper bound",
    None: "neither lower nor upper",
}
_LLLP_GUARANTEES = {
    "raises": "guaranteed to help: it cannot lower the SP of rb",
    "lowers": "guaranteed not to help: it cannot raise the SP of rb",
    None: "no guarantee either way",
}


def analysis_lines(analysis: Analysis) -> list[str]:
    """Return as lines a heading, a table of strategies against detectors, and the best orders."""
    count = len(analysis.matrices)
    lines = [_file_line(analysis), _setting_line(analysis), ""]
    lines += _score_table(analysis, "mean " if count > 1 else "")
    lines += _footnotes(analysis.results, count)
    if means := _means_table(analysis):
        lines += ["", *means]
    if analysis.ordered_for:
        lines.append("")
        lines += _best_order_lines(analysis) if count == 1 else _best_order_table(analysis)
    return lines


def _file_line(analysis: Analysis) -> str:
    """Return the line that names the file, and gives the number and the shape of its matrices."""
    count = len(analysis.matrices)
    real_shape = f"{analysis.m} x {analysis.n}"
    shape = real_shape
    if analysis.complex:
        shape = f"complex {analysis.m // 2} x {analysis.n // 2}"
        if analysis.constellation is None:
            shape += f", real model {real_shape}"
    return f"{analysis.file}: {count} {'matrix' if count == 1 else 'matrices'}, {shape}"


def _setting_line(analysis: Analysis) -> str:
    """Return the line that gives the prior and the noise."""
    fields = {key: getattr(analysis, key) for key in ("M", "constellation", "p", "sigma")}
    known = [f"{key} = {spell(value)}" for key, value in fields.items() if value is not None]
    line = ", ".join(known)
    if analysis.snr_db is not None and analysis.ebn0_db is not None:
        line += f" (SNR {analysis.snr_db:z.2f} dB, Eb/N0 {analysis.ebn0_db:z.2f} dB)"
    return line


def _score_table(analysis: Analysis, prefix: str) -> list[str]:
    """Return a table with the detectors side by side, unless simulated ones make that too wide.

    `prefix` goes before "SP" and "error" in the headings.
    """
    scores = analysis.results
    lines = _side_by_side_table(scores, prefix)
    is_too_wide = max(map(len, lines)) > _TABLE_WIDTH
    if is_too_wide and any(score.simulated for score in scores):
        return _stacked_table(analysis, prefix)
    return lines


def _side_by_side_table(scores: list[Score], prefix: str) -> list[str]:
    """Return a table with a row for each strategy, and two columns for each detector."""
    first_row = [score for score in scores if score.strategy == scores[0].strategy]
    header = ["strategy"]
    for score in first_row:
        kind = "simulated " if score.simulated else prefix
        header += [f"{score.detector} {kind}SP", f"{score.detector} {kind}error"]
    rows = []
    for start in range(0, len(scores), len(first_row)):
        row = [scores[start].strategy]
        for score in scores[start : start + len(first_row)]:
            row += _sp_and_error(score)
        rows.append(row)
    return _table(header, rows)


def _stacked_table(analysis: Analysis, prefix: str) -> list[str]:
    """Return a table with a row for each detector and, where the order matters, each strategy."""
    rows = []
    for strategy, score in _distinct_scores(analysis):
        source = "simulation" if score.simulated else "formula"
        if score.sp is None:
            source = "-"
        rows.append([score.detector, strategy, source, *_sp_and_error(score)])
    return _table(["detector", "strategy", "from", f"{prefix}SP", f"{prefix}error"], rows)


def _means_table(analysis: Analysis) -> list[str]:
    """Return a table of the `mse` and the outputs of the user's detectors, if they have any."""
    means_by_row = {}
    for strategy, score in _distinct_scores(analysis):
        means = {f"mean {name}": mean for name, mean in score.outputs.items()}
        if score.mse is not None:
            means = {MSE: score.mse} | means
        if means:
            means_by_row[score.detector, strategy] = means
    if not means_by_row:
        return []
    headings = list(dict.fromkeys(heading for means in means_by_row.values() for heading in means))
    rows = [
        [*labels, *(f"{means[heading]:.4g}" if heading in means else "-" for heading in headings)]
        for labels, means in means_by_row.items()
    ]
    return _table(["detector", "strategy", *headings], rows)


def _distinct_scores(analysis: Analysis) -> Iterator[tuple[str, Score]]:
    """Yield each detector's scores with their strategies, or one with "any" if those are alike."""
    for detector in dict.fromkeys(score.detector for score in analysis.results):
        scores = [score for score in analysis.results if score.detector == detector]
        if detector in analysis.order_dependent:
            yield from ((score.strategy, score) for score in scores)
        else:
            yield "any", scores[0]


def _sp_and_error(score: Score) -> tuple[str, str]:
    """Return a score's SP and error as text. A simulated SP has the digits that its trials support.

    If no trial failed, the two are given as their 95 % limits.
    """
    if score.sp is None or score.error is None:
        return "-", "-"
    if score.error_low is None or score.error_high is None:
        return f"{score.sp:#.6g}", f"{score.error:.2e}"
    digits = len(str(score.trials - 1))
    if score.error == 0:
        return f"> {1 - score.error_high:.{digits}f}", f"< {score.error_high:.1e}"
    limits = f"({score.error_low:.2e} to {score.error_high:.2e})"
    return f"{score.sp:.{digits}f}", f"{score.error:.2e} {limits}"


def _footnotes(scores: list[Score], count: int) -> list[str]:
    """Return the notes on the trials on `count` matrices, and on searches that were cut short."""
    lines = []
    for trials in {score.trials for score in scores if score.simulated}:
        each = plural(trials // count, "trial")
        lines.append(f"Simulated with {each} a matrix (--trials), with 95 % limits.")
    cut_short_by_detector = {score.detector: score for score in scores if score.cut_short}
    for detector, score in cut_short_by_detector.items():
        lines.append(
            f"{detector}: {score.cut_short:,} of {score.trials:,} searches ran out of nodes "
            "and may not be exact."
        )
    return lines


def _best_order_lines(analysis: Analysis) -> list[str]:
    """Return the best order of a file's only matrix, and any guarantees."""
    (finding,) = analysis.matrices
    detector = analysis.ordered_for
    scores = [score for score in finding.results if score.detector == detector]
    if any(score.strategy == "optimal" and not score.simulated for score in scores):
        scope = "of all"
    elif scores[0].simulated:
        scope = "in these trials"
    else:
        scope = "found"
    title = f"Best order {scope} for {detector} ({finding.best_strategy})"
    lines = [f"{title}, counting from 0: {_best_order(finding)}"]
    if analysis.has_guarantees:
        bound = "not defined above p = 2M/(2M+1)"
        if finding.bound is not None:
            bound = f"{finding.bound.value:.6g}, {_BOUND_KINDS[finding.bound.kind]}"
        lines.append(f"Bound on the SP of rb as it is ordered: {bound}")
        lines.append(f"LLL-P: {_LLLP_GUARANTEES[finding.lllp_guarantee]}")
    return lines


def _best_order_table(analysis: Analysis) -> list[str]:
    """Return a table of the best order of each of a stack's first matrices, and any guarantees."""
    detector = analysis.ordered_for
    is_simulated = any(score.simulated for score in analysis.results if score.detector == detector)
    best = "best simulated SP" if is_simulated else "best SP"
    header = ["matrix", f"{best} ({detector})", "by"]
    if analysis.has_guarantees:
        header += ["bound (rb)", "LLL-P"]
    header.append("best order, from 0")

    rows = []
    for index, finding in enumerate(analysis.matrices[:_LISTED_MATRICES]):
        row = [str(index), f"{finding.best_sp:.6g}", str(finding.best_strategy)]
        if analysis.has_guarantees:
            bound = "-"
            if finding.bound is not None:
                bound = f"{finding.bound.value:#.6g} {finding.bound.kind or 'neither'}"
            row += [bound, finding.lllp_guarantee or "either way"]
        rows.append([*row, _best_order(finding)])

    lines = _table(header, rows)
    count = len(analysis.matrices)
    if count > _LISTED_MATRICES:
        lines.append(f"... and {count - _LISTED_MATRICES} more: --json lists them all.")
    if analysis.has_guarantees:
        helped = [finding.lllp_guarantee for finding in analysis.matrices].count("raises")
        lines.append(
            f"LLL-P is guaranteed not to lower the SP of rb on {helped} of {count} matrices."
        )
    return lines


def _best_order(finding: Finding) -> str:
    return " ".join(map(str, finding.best_order or ()))


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    """Return the lines of a table whose columns are all aligned on the left."""
    return aligned(TextTable(header, rows, stubs=len(header)))
