"""Sums of real numbers that are kept as a pair of floats: the rounded sum, and its remainder.

A sum of floats depends on the order of its terms. Here each term is first rounded to 32 significant
bits, and a pair holds about 104 (Dekker, 1971). So the pair is exact, and the same in any order, as
long as the sum of the terms' sizes is below 1e21 times the smallest term that is not 0. Past that,
the last bits of the remainder can depend on the order.
"""

from typing import Any

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline, kernel

_TERM_BITS = 32


def remainder_name(name: str) -> str:
    """Return the name of the array that holds the remainders of the sums called `name`."""
    return f"{name}_remainder"


def add_pairs(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Add two pairs of (sums, remainders) entry by entry, and return another such pair."""
    total, error = _two_sum(first[0], second[0])
    return _two_sum(total, error + (first[1] + second[1]))


@kernel
def add_terms(terms: Floats, sums: Floats, remainders: Floats) -> None:
    """Add each row of finite terms to its pair.

    terms: (row, term). sums, remainders: (row,), overwritten.
    """
    for row in range(len(terms)):
        for term in terms[row]:
            # Veltkamp's split keeps the high bits of the term.
            spread = term * (2.0 ** (53 - _TERM_BITS) + 1)
            total, error = _two_sum(sums[row], spread - (spread - term))
            sums[row], remainders[row] = _two_sum(total, error + remainders[row])


@inline
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Return a + b as it is rounded, and exactly what that rounding lost (Knuth's TwoSum)."""
    total = a + b
    share_of_b = total - a
    return total, (a - (total - share_of_b)) + (b - share_of_b)
