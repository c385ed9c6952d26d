"""Sums of real numbers that are kept as a pair of floats: the rounded sum, and its remainder.

A sum of floats depends on the order of its terms. Here each term is first rounded to 32 significant
bits, and a pair holds about 104 (Dekker, 1971). So the pair is exact, and the same in any order, as
long as the sum of the terms' sizes is below 1e21 times the smallest term that is not 0. Past that,
the last bits of the remainder can depend on the order.
"""

import numpy as np

from sweep.numerics.arrays import Floats

_TERM_BITS = 32


def remainder_name(name: str) -> str:
    """Return the name of the array that holds the remainders of the sums called `name`."""
    return f"{name}_remainder"


def add_pairs(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Add two pairs of (sums, remainders) entry by entry, and return another such pair."""
    total, error = _two_sum(first[0], second[0])
    return _two_sum(total, error + (first[1] + second[1]))


def paired_sum(terms: Floats) -> tuple[Floats, Floats]:
    """Return the sums and the remainders of finite terms, along the last axis.

    >>> [float(part) for part in paired_sum(np.array([2.0**60, 3, -(2.0**60)]))]
    [3.0, 0.0]
    """
    mantissas, exponents = np.frexp(terms)
    sums = np.ldexp(np.rint(mantissas * 2.0**_TERM_BITS), exponents - _TERM_BITS) + 0.0
    remainders = np.zeros_like(sums)
    while sums.shape[-1] > 1:  # add the second half to the first, and keep an odd term in place
        half = sums.shape[-1] // 2
        kept = sums.shape[-1] - half
        sums[..., :half], remainders[..., :half] = add_pairs(
            (sums[..., :half], remainders[..., :half]), (sums[..., kept:], remainders[..., kept:])
        )
        sums, remainders = sums[..., :kept], remainders[..., :kept]
    return sums[..., 0], remainders[..., 0]


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return a + b as it is rounded, and exactly what that rounding lost (Knuth's TwoSum)."""
    total = a + b
    share_of_b = total - a
    return total, (a - (total - share_of_b)) + (b - share_of_b)
