"""Compare a computed number with the one that it should equal."""

import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Literal

from sweep.report.typesetting import TextTable

LIMIT = 4  # standard errors

Verdict = Literal["agrees", "known difference", "DISAGREES"]
Kind = Literal["Published values", "Published statements", "Simulation against theory"]


def published() -> dict[str, Any]:
    """The paper's numbers."""
    return tomllib.loads((files(__package__) / "published.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Comparison:
    """Two numbers, and how far apart chance and rounding may put them."""

    where: Mapping[str, Any]  # the columns that name it in a table
    expected: float
    computed: float
    se: float = 0.0  # of their difference
    decimals: int = 4  # to which `expected` was rounded
    reason: str | None = None  # why it would differ, if that is known

    @property
    def z(self) -> float:
        """The difference that rounding does not account for, in standard errors."""
        difference = self.computed - self.expected
        rounding = 0.5 * 10.0**-self.decimals if self.decimals else 0.0
        if abs(difference) <= rounding:
            return 0.0
        excess = difference - math.copysign(rounding, difference)
        return excess / self.se if self.se else excess * math.inf

    @property
    def verdict(self) -> Verdict:
        """A known reason excuses a difference, but never a missing number."""
        if abs(self.z) <= LIMIT:
            return "agrees"
        return "known difference" if self.reason and not math.isnan(self.z) else "DISAGREES"


def statement(text: str, cases: int, holding: int, reason: str | None = None) -> Comparison:
    """A claim about `cases` cases, of which `holding` bear it out."""
    return Comparison({"statement": text}, cases, holding, decimals=0, reason=reason)


def count_se(published: float, total: int, computed: float, matrices: int) -> float:
    """Of the difference of two counts per `total`, from the pooled share.

    Pooling gives 0 against 3 an error, which the published 0 alone would not.

    >>> round(count_se(0, 1000, 3, 1000), 2), count_se(1000, 1000, 1000, 1000)
    (1.73, 0.0)
    """
    share = (published + computed / total * matrices) / (total + matrices)
    return total * math.sqrt(max(share * (1 - share), 0) * (1 / total + 1 / matrices))


@dataclass(frozen=True)
class Section:
    """A part of the report. All its comparisons have the same `where` columns."""

    title: str
    text: str
    comparisons: Sequence[Comparison]
    kind: Kind = "Published values"
    figures: Sequence[str] = ()
    table: TextTable | None = None
