"""The table of error rates.

A rate is a count of errors from `counts.COUNTS`, divided by its *chances*: the number of errors
that could have been made. Both are summed over trials and matrices, in each cell (point) of a
sweep. The sums, the intervals, the store's arrays, the tables and the plots follow from these rows.
`sweep --help` reads this table, so this file does not import NumPy when it runs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from sweep.numerics.arrays import Array, Floats, Mask


class CellFacts(Protocol):
    """What the tables of counts and rates may ask of some cells. Arrays have an entry a cell."""

    @property
    def users(self) -> int:
        """The number of entries of x."""

    @property
    def n(self) -> int:
        """The number of real columns of A."""

    @property
    def is_complex_channel(self) -> bool:
        """True if A is complex, or is the real model of a complex matrix."""

    @property
    def bits(self) -> Floats:
        """The bits of a non-zero symbol, which need not be a whole number."""

    @property
    def has_bit_words(self) -> Mask:
        """The cells whose alphabet gives each symbol a word of bits."""

    @property
    def only_failing(self) -> Mask:
        """The cells in which rare sampling draws only trials that fail."""

    @property
    def is_aimed(self) -> Mask:
        """The cells whose trials are drawn where errors are likely, and carry weights."""

    def each(self, dim: str) -> Array:
        """Return each cell's value on the axis `dim`, such as the "slots" of a frame."""

    def detector_has(self, column: str) -> Mask:
        """Return the cells whose detector has this flag set in the table of detectors."""


# What errors can be counted over. Each function takes a matrix's counts by name, with "trials"
# among them, and the number of users.
CHANCES: dict[str, Callable[[Mapping[str, Floats], int], Floats]] = {
    "trials": lambda counts, users: counts["trials"],
    "active": lambda counts, users: counts["active"],
    "zeros": lambda counts, users: users * counts["trials"] - counts["active"],
}


@dataclass(frozen=True)
class Measure:
    """The rate `count / (each * over)`. It is NaN wherever its count is."""

    long_name: str
    count: str  # the key in `counts.COUNTS` of the errors
    over: str  # the key in CHANCES of what they are counted over
    # How many errors are possible for each one of `over`, such as the bits of a frame
    each: Callable[[CellFacts], Floats | float] = lambda cells: 1.0
    needs: str = ""  # what a cell must have for the rate to be defined, in words


MEASURES = {
    "error_empirical": Measure("simulated error probability", "failures", "trials"),
    "ser": Measure(
        "simulated symbol error rate",
        "symbol_errors",
        "trials",
        lambda cells: cells.users * cells.each("slots"),
    ),
    "qam_ser": Measure(
        "QAM symbol error rate",
        "qam_errors",
        "trials",
        lambda cells: cells.n / 2 * cells.each("slots"),
        needs="a complex channel",
    ),
    "ber": Measure(
        "bit error rate",
        "bit_errors",
        "active",
        lambda cells: cells.bits * cells.each("slots"),
        needs="M, or the number of points, to be a power of two",
    ),
    "false_alarm": Measure("false-alarm rate", "false_alarms", "zeros", needs="p below 1"),
    "missed": Measure("missed-detection rate", "misses", "active"),
}
