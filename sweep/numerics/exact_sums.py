"""Sums of non-negative numbers whose bits do not depend on the order or grouping of the terms.

The binary exponents are cut once and for all into bins of 32. A sum keeps the number of the bin
that holds its largest term, and one integer for that bin and for each of the two below. A term is
sliced at the bins' edges, and each slice is added to its integer without a carry. What falls below
the three bins is dropped: less than 2^-64 of the largest term, and the same in any order. The idea
is that of Demmel and Nguyen's reproducible summation (2015). There is room for 2^31 terms.

An array of sums is int64, with (bin, high, middle, low) along its first axis. Zeros are empty sums.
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

_BIN = 32
_RADIX = 2.0**_BIN
_BIN_OF_ONE = 128  # so that even the square of the smallest float has a positive bin


class Wide(NamedTuple):
    """mantissa * 2^exponent: a number that need not fit a float."""

    mantissa: Floats
    exponent: Ints

    def times(self, other: "Wide") -> "Wide":
        """The product."""
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    @np.errstate(all="ignore")
    def over(self, other: "Wide") -> Floats:
        """The quotient, as a float."""
        return np.asarray(np.ldexp(self.mantissa / other.mantissa, self.exponent - other.exponent))


def value(sums: Ints) -> Wide:
    """What some sums come to."""
    mantissa = sums[1] + (sums[2] + sums[3] / _RADIX) / _RADIX
    return Wide(mantissa, _BIN * (sums[0] - _BIN_OF_ONE))


def add(first: Ints, second: Ints) -> Ints:
    """The sums over the terms of both. Most have their bin in common, and need no shift."""
    out = first + second
    out[0] = np.maximum(first[0], second[0])
    for sums in (first, second):
        if (behind := (sums[0] != out[0]) & (sums[0] != 0)).any():
            late, lag = sums[:, behind], (out[0] - sums[0])[behind]
            change = -late[1:]
            for bins in (1, 2):
                change[bins:] += late[1 : 4 - bins] * (lag == bins)
            out[1:, behind] += change
    return out


def negated(sums: Ints) -> Ints:
    """What takes the same terms out of a sum again."""
    return np.concatenate([sums[:1], -sums[1:]])


@routine
def _top_bin(a: Floats, b: Floats) -> int:
    """The bin of the largest a_i b_i, counted from that of 1; -_BIN_OF_ONE if all are 0."""
    lanes, largest = splat(0.0), 0.0
    for first in range(0, len(a), LANES):
        lanes = maximum(load(a, first) * load(b, first), lanes)
    for i in range(LANES):
        largest = max(largest, lane(lanes, i))
    return (math.frexp(largest)[1] - 1) // _BIN if largest > 0 else -_BIN_OF_ONE


@inline
def _unit(bins: int) -> float:
    return math.ldexp(1.0, -_BIN * bins)


@kernel
def sum_products(terms: Floats, weights: Floats, pairs: Ints) -> Ints:
    """For each row r and pair (j, k), the sum over i of x[j, r, i] x[k, r, i], where x = w terms.

    An index of -1 stands for the factor 1, and NaN counts as 0. Each x[j, r] is first scaled by
    whole bins, so that no square underflows. A row may have 2^21 terms.
    """
    count, rows, length = terms.shape
    out = np.zeros((4, len(pairs), rows), np.int64)
    x, scales = workspace(count + 1, length), np.zeros(count + 1, np.int64)
    x[count].fill(1.0)
    for r in range(rows):
        for j in range(count):
            for i in range(length):
                x[j, i] = weights[r, i] * terms[j, r, i]
            scales[j] = max(_top_bin(x[j], x[count]), -30)
            unit = _unit(scales[j])
            for first in range(0, length, LANES):
                entry = load(x, (j, first))
                store(x, (j, first), where(entry > 0.0, entry * unit, 0.0))
        for s in range(len(pairs)):
            a, b = x[pairs[s, 0]], x[pairs[s, 1]]
            top = _top_bin(a, b)
            if top < -30:
                continue
            unit, high, middle, low = _unit(top), splat(0.0), splat(0.0), splat(0.0)
            for first in range(0, length, LANES):
                term = load(a, first) * load(b, first) * unit
                rest = (term - floor(term)) * _RADIX
                high, middle = high + floor(term), middle + floor(rest)
                low += floor((rest - floor(rest)) * _RADIX)
            out[0, s, r] = _BIN_OF_ONE + top + scales[pairs[s, 0]] + scales[pairs[s, 1]]
            out[1, s, r] = total(high)
            out[2, s, r] = total(middle)
            out[3, s, r] = total(low)
    return out
