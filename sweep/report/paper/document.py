"""Write the comparisons as a Markdown report."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import get_args

from sweep._version import __version__
from sweep.report.paper.verdicts import LIMIT, Comparison, Kind, Section, Verdict
from sweep.report.typesetting import TextTable, markdown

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
