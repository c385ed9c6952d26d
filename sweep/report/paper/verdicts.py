"""Compare a computed number with the number that it should equal, and give a verdict.

The expected number is usually one that Chang and Xu's paper prints, and `published.toml` holds
those. The report on the paper is a list of sections, and each section is a list of comparisons.
"""

import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Literal

from sweep.report.typesetting import TextTable

# Two numbers agree if they are at most this many standard errors apart.
Z_LIMIT = 4

Verdict = Literal["agrees", "known difference", "DISAGREES"]
# What a section compares. The report counts the verdicts of each kind apart.
Kind = Literal["Published values", "Published statements", "Simulation against theory"]


@dataclass(frozen=True)
class Comparison:
    """Two numbers, and how far apart chance and rounding may put them."""

    where: Mapping[str, Any]  # the columns that name this comparison in a table, with their values
    expected: float  # the number from the paper, or from theory
    computed: float  # the number from our run
    se: float = 0.0  # the standard error of their difference; 0 if nothing is sampled
    decimals: int = 4  # the decimals to which `expected` was rounded; 0 for an exact count
    reason: str | None = None  # why the numbers would differ, if that is known

    @property
    def z(self) -> float:
        """The difference that rounding does not account for, in standard errors.

        Where nothing is sampled, any such difference is infinitely many standard errors.
        """
        difference = self.computed - self.expected
        rounding = 0.5 * 10.0**-self.decimals if self.decimals else 0.0
        if abs(difference) <= rounding:
            return 0.0
        excess = difference - math.copysign(rounding, difference)
        return excess / self.se if self.se else excess * math.inf

    @property
    def verdict(self) -> Verdict:
        """The verdict. A known reason excuses a difference, but never a missing number."""
        if abs(self.z) <= Z_LIMIT:
            return "agrees"
        if self.reason and not math.isnan(self.z):
            return "known difference"
        return "DISAGREES"


@dataclass(frozen=True)
class Section:
    """A part of the report, which usually repeats one table of the paper."""

    title: str
    text: str  # the Markdown that introduces the comparisons
    comparisons: Sequence[Comparison]  # all with the same `where` columns
    kind: Kind = "Published values"
    figures: Sequence[str] = ()  # the names of image files that lie beside the report
    table: TextTable | None = None  # more numbers, which are shown but get no verdict


def published() -> dict[str, Any]:
    """Return the paper's numbers, as `published.toml` holds them."""
    return tomllib.loads((files(__package__) / "published.toml").read_text(encoding="utf-8"))


def statement(text: str, cases: int, holding: int, reason: str | None = None) -> Comparison:
    """Return the comparison for a claim about `cases` cases, of which `holding` bear it out."""
    return Comparison({"statement": text}, cases, holding, decimals=0, reason=reason)


def count_se(published: float, total: int, computed: float, matrices: int) -> float:
    """Return the standard error of the difference of two counts of matrices.

    `published` was counted among `total` matrices. `computed` was counted among `matrices`, and is
    scaled to `total` too. The binomial share is estimated from both samples together, so that a
    published count of 0 does not by itself make the standard error 0.

    >>> round(count_se(0, 1000, 3, 1000), 2), count_se(1000, 1000, 1000, 1000)
    (1.73, 0.0)
    """
    share = (published + computed / total * matrices) / (total + matrices)
    return total * math.sqrt(max(share * (1 - share), 0) * (1 / total + 1 / matrices))
