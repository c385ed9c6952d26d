"""Sums of non-negative numbers whose bits do not depend on the order or grouping of the terms.

The binary exponents are cut once and for all into bins of 32. A sum keeps the number of the bin
that holds its largest term, and one integer for that bin and for each of the two below. A term is
sliced at the bins' edges, and each slice is added to its integer without a carry. The bits of a
term that fall below the three bins are dropped. They are less than 2^-64 of the largest term, and
the same in any order. The idea is that of Demmel and Nguyen's reproducible summation (2015). There
is room for 2^31 terms.

An array of sums is int64, with (bin, high, middle, low) along its first axis. Four zeros are a sum
without terms.
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.simd import (
    LANES,
    floor,
    lane,
    load,
    maximum,
    splat,
    store,
    total,
    where,
    workspace,
)

_BIN_WIDTH = 32  # in binary exponents
_RADIX = 2.0**_BIN_WIDTH  # the ratio between the units of neighbouring bins
_BIN_OF_ONE = 128  # so high that even the square of the smallest float has a positive bin
# The lowest bin, counted from that of 1, that is scaled up to 1. Its factor 2^960 fits a float.
_LOWEST_SCALE = -30


class Wide(NamedTuple):
    """Numbers that need not fit a float, as mantissa * 2^exponent."""

    mantissa: Floats  # not normalised
    exponent: Ints  # of 2

    def times(self, other: "Wide") -> "Wide":
        """Return the product of these numbers and the others."""
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    @np.errstate(all="ignore")
    def over(self, other: "Wide") -> Floats:
        """Return these numbers divided by the others, as floats. 0 / 0 is NaN, with no warning."""
        return np.asarray(np.ldexp(self.mantissa / other.mantissa, self.exponent - other.exponent))


def value(sums: Ints) -> Wide:
    """Return the numbers that an array of sums stands for."""
    top_bin, high, middle, low = sums
    mantissa = high + (middle + low / _RADIX) / _RADIX
    return Wide(mantissa, _BIN_WIDTH * (top_bin - _BIN_OF_ONE))


def add(first: Ints, second: Ints) -> Ints:
    """Add two arrays of sums, entry by entry.

    Two sums mostly have the same bin, so the integers are first added as they stand. Where the bins
    differ, the sum with the lower one is then taken out again, and put back shifted.
    """
    out = first + second
    out[0] = np.maximum(first[0], second[0])
    for sums in (first, second):
        is_lower = (sums[0] != out[0]) & (sums[0] != 0)
        if not is_lower.any():
            continue
        integers = sums[1:, is_lower]
        bins_lower = (out[0] - sums[0])[is_lower]
        correction = -integers
        for shift in (1, 2):  # A shift of three bins or more leaves nothing.
            correction[shift:] += np.where(bins_lower == shift, integers[:-shift], 0)
        out[1:, is_lower] += correction
    return out


def negated(sums: Ints) -> Ints:
    """Return the sums that, when added, take the terms of the given sums out again."""
    return np.concatenate([sums[:1], -sums[1:]])


@kernel
def sum_products(terms: Floats, weights: Floats, pairs: Ints) -> Ints:
    """Return the sum over i of x[j, r, i] x[k, r, i], for each pair (j, k) and each row r.

    Here x = weights * terms, and an x that is NaN or negative counts as 0. Each x[j, r] is first
    scaled by whole bins, so that no square underflows. A row may have 2^21 terms.

    terms: (quantity, row, term).
    weights: (row, term).
    pairs: (pair, 2), of quantities. One of the two may be -1, which stands for x = 1.
    Returns: an array of sums, (4, pair, row).
    """
    quantities, rows, length = terms.shape
    out = np.zeros((4, len(pairs), rows), np.int64)
    x = workspace(quantities + 1, length)  # Its last row, which the index -1 finds, is all ones.
    scales = np.zeros(quantities + 1, np.int64)  # the bins by which each row of x was scaled down
    ones = x[quantities]
    ones.fill(1.0)
    for r in range(rows):
        for j in range(quantities):
            for i in range(length):
                x[j, i] = weights[r, i] * terms[j, r, i]
            scales[j] = max(_top_bin(x[j], ones), _LOWEST_SCALE)
            scaling = _scaling_down(scales[j])
            for first in range(0, length, LANES):
                values = load(x, (j, first))
                store(x, (j, first), where(values > 0.0, values * scaling, 0.0))

        for pair in range(len(pairs)):
            j, k = pairs[pair, 0], pairs[pair, 1]
            a, b = x[j], x[k]
            top_bin = _top_bin(a, b)
            if top_bin < _LOWEST_SCALE:
                continue
            scaling = _scaling_down(top_bin)
            high = middle = low = splat(0.0)  # whole numbers below 2^53, so they add exactly
            for first in range(0, length, LANES):
                term = load(a, first) * load(b, first) * scaling
                rest = (term - floor(term)) * _RADIX
                high += floor(term)
                middle += floor(rest)
                low += floor((rest - floor(rest)) * _RADIX)
            out[0, pair, r] = _BIN_OF_ONE + top_bin + scales[j] + scales[k]
            out[1, pair, r] = total(high)
            out[2, pair, r] = total(middle)
            out[3, pair, r] = total(low)
    return out


@routine
def _top_bin(a: Floats, b: Floats) -> int:
    """Return the bin of the largest a_i b_i, counted from that of 1, or -_BIN_OF_ONE if all are 0.

    a, b: (term,), padded to a multiple of LANES.
    """
    largest_by_lane = splat(0.0)
    for first in range(0, len(a), LANES):
        largest_by_lane = maximum(load(a, first) * load(b, first), largest_by_lane)
    largest = 0.0
    for i in range(LANES):
        largest = max(largest, lane(largest_by_lane, i))
    if largest > 0:
        exponent = math.frexp(largest)[1] - 1
        return exponent // _BIN_WIDTH
    return -_BIN_OF_ONE


@inline
def _scaling_down(bins: int) -> float:
    """Return the factor that moves a number down by so many bins."""
    return math.ldexp(1.0, -_BIN_WIDTH * bins)
