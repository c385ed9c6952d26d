"""Exact sums of real numbers of either sign, from which any term can be taken out again.

The binary exponents are cut once and for all into bins of 32. A term is sliced at the bins' edges,
and each slice is added to its bin's integer without a carry. So a sum is a few integers, which
depend only on the terms that it now has. There is room for 2^31 terms.

The sums of `exact_sums` keep only the three bins from the largest term that they ever held. That
suits counts, which only grow, but not a term that is replaced by a smaller one.
"""

import math
from collections.abc import Mapping

import numpy as np

from sweep.numerics.arrays import Floats, Ints

_BIN_WIDTH = 32  # in binary exponents
# The unit of the lowest bin that is kept. It is about 2e-299, and its inverse fits a float.
_SMALLEST_UNIT = 2.0 ** (-31 * _BIN_WIDTH)


def sum_by_bin(terms: Floats) -> dict[int, Ints]:
    """Return the sums along the last axis, as the integers of each bin.

    A term that is not finite counts as 0.

    >>> bins = sum_by_bin(np.array([2.0**70, -3.5, np.nan, -(2.0**70)]))
    >>> {number: int(integer) for number, integer in bins.items()}
    {2: 0, 0: -3, -1: -2147483648}
    """
    rest = np.where(np.isfinite(terms), terms, 0.0)
    bins = {}
    while (largest := max(rest.max(), -rest.min())) >= _SMALLEST_UNIT:
        exponent = math.frexp(largest)[1] - 1
        number = exponent // _BIN_WIDTH
        unit = 2.0 ** (number * _BIN_WIDTH)
        slices = (rest * (1 / unit)).astype(np.int64)  # which rounds towards 0
        bins[number] = slices.sum(axis=-1)
        rest -= slices * unit
    return bins


def value(bins: Mapping[int, Ints]) -> Floats:
    """Return the numbers that the integers of some bins stand for."""
    total = np.zeros(())
    for number in sorted(bins, reverse=True):
        total = total + bins[number] * 2.0 ** (number * _BIN_WIDTH)
    return total
