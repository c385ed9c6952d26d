"""The tables of what a simulation counts, and of the error rates that follow from the counts.

A rate is one count over another, each summed over trials and matrices. The sums, the intervals, the
arrays in the store, the tables and the plots all follow from these rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `sweep --help` reads these tables, and need not wait for NumPy
    from sweep.numerics.arrays import Floats, Mask
    from sweep.workflow.grid import CellGrid


@dataclass(frozen=True)
class Count:
    """Something that is added up over the trials on one matrix."""

    long_name: str
    # Whether it is 0 in a trial that succeeds, and so scales with the weight of a failing trial
    counts_errors: bool = False
    defined: Callable[[CellGrid], Mask | bool] = lambda cells: True  # it is NaN in other cells
    is_optional: bool = False  # a store has its array only if some cell defines it
    is_essential: bool = True  # a run simulates again the stored trials that lack it
    mean: str = ""  # the long name of its mean over the trials, if the summary shows that


COUNTS = {
    "successes": Count(
        "trials in which all of x was found", defined=lambda cells: ~cells.only_failing
    ),
    "symbol_errors": Count("wrong symbols over all trials", counts_errors=True),
    "cut_short": Count(
        "searches that ran out of nodes",
        defined=lambda cells: cells.able("can_be_cut_short"),
        is_optional=True,
    ),
    "active": Count("non-zero symbols sent"),
    "bit_errors": Count(
        "wrong bits of the non-zero symbols",
        counts_errors=True,
        defined=lambda cells: cells.of_alphabet(lambda alphabet: alphabet.bits is not None),
    ),
    "qam_errors": Count(
        "complex symbols with either part wrong",
        counts_errors=True,
        defined=lambda cells: cells.ensemble.is_complex,
    ),
    "false_alarms": Count("zeros answered as non-zero", counts_errors=True),
    "misses": Count("non-zero symbols answered as zero", counts_errors=True),
    "nodes": Count(
        "nodes that the searches visited",
        defined=lambda cells: cells.able("searches") & ~cells.is_aimed,
        is_optional=True,
        is_essential=False,
        mean="mean nodes visited in a trial",
    ),
    # Trials that are aimed at errors have weights, so these two do not follow from the others.
    "failures": Count(
        "trials with any wrong symbol",
        counts_errors=True,
        defined=lambda cells: cells.is_aimed,
        is_optional=True,
    ),
    "exposure": Count(
        "chance of the events at which the trials were aimed, summed over the trials",
        defined=lambda cells: cells.is_aimed,
        is_optional=True,
    ),
}

# What errors are counted over, from a matrix's counts, its `trials` and the number of users.
CHANCES: dict[str, Callable[[Mapping[str, Floats], int], Floats]] = {
    "trials": lambda counts, users: counts["trials"],
    "active": lambda counts, users: counts["active"],
    "zeros": lambda counts, users: users * counts["trials"] - counts["active"],
}


@dataclass(frozen=True)
class Measure:
    """The rate `count / (each * over)`. It is NaN wherever the count is."""

    long_name: str
    count: str  # a key of COUNTS
    over: str  # a key of CHANCES
    each: Callable[[CellGrid], Floats | float] = lambda cells: 1.0
    needs: str = ""  # what it takes to be defined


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
        lambda cells: cells.ensemble.n / 2 * cells.each("slots"),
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
MEANS = {name: row.mean for name, row in COUNTS.items() if row.mean}
