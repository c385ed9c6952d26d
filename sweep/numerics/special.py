"""Special functions for compiled kernels, and tables for those that are too costly to compute.

exp, log, erfc, sine and cosine work on a Vec, which is LANES numbers at once. numba has no vector
forms of them on most machines, and they take most of the time of a sweep that only evaluates
formulas. They are right to about 1e-15: relatively, or absolutely for sine and cosine. Only the far
tail of erfc is worse. `normal_beyond` draws from the tail of the normal law.

`fit_table` approximates a function of one variable by polynomials on short pieces, and `look_up`
evaluates the result in a kernel. A table has a row for each piece. A kernel finds the table by its
memory address, since a field of a NumPy record can hold an address but no array of varying size.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev

from sweep.numerics.arrays import Array, Floats
from sweep.numerics.compiling import inline
from sweep.numerics.simd import (
    Vec,
    floor,
    fma,
    from_bits,
    horner,
    maximum,
    minimum,
    sqrt,
    to_bits,
    where,
)

# ln(2) as a sum. The first term has 32 bits, so that its multiples are exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10

# Adding this to a whole number k leaves the exponent field of 2^k in the low bits of the float.
_EXPONENT_OFFSET = 2.0**52 + 1023

# Taylor series, with the highest power first. The last three are in powers of x^2.
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))  # exp(x)
_ATANH = tuple(2 / k for k in range(21, 0, -2))  # 2 atanh(x) / x
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))  # sin(x) / x
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))  # cos(x)

# (x + 4) exp(x^2) erfc(x) as a polynomial in (x - 4) / (x + 4): mpmath's `chebyfit` with 21
# terms for x in [0, 27.3], where it is off by at most 2.1e-16.
_ERFCX = (
    -6.442906458775312e-09, 7.934880305302535e-09, 1.05109435968989e-07, -9.417212214954095e-08,
    -8.275390650785494e-07, 1.445468749322006e-06, 4.6842764451206355e-06, -1.887433791933221e-05,
    -3.6319339153264603e-06, 0.00017681792695719198, -0.000455053292770383, -0.0002809600500492737,
    0.0061120557204757545, -0.02637005317739002, 0.0763815149056814, -0.17401093725218386,
    0.3308515878781148, -0.5408538313128134, 0.7732087022652354, -0.9765487290808863,
    1.095995661000491,
)  # fmt: skip
_ERFC_END = 26.5  # erfc is 2e-307 here, and counts as 0 from here on

# erfcinv(q) / ((1 - q) s) as a polynomial in (s - 5.5) / (s - 1.5), with s^2 = 12 - ln(q (2 - q)):
# the interpolant at 29 Chebyshev points for s^2 in [12, 762], where it is off by at most 1e-10.
_ERFCINV = (
    0.05967113588352, 0.1512282727555, -0.1999242561726, -0.7448934357997, 0.1758221332471,
    1.604788269661, 0.2310706314152, -1.937573004716, -0.8016477119398, 1.357194945055,
    1.192543127771, -0.493727313317, -1.290956133972, 0.1364521790773, 1.056387545158,
    -0.2745377599606, -0.531794539995, 0.3543165293451, 0.03882483237961, -0.1537533910371,
    0.0991278902508, -0.03931190763964, 0.002977284865102, 0.0006829659561229, -0.03175520953947,
    0.002608470419694, -0.113335258781, 0.4016418101758, 0.7480809410513,
)  # fmt: skip
_LIFT = 2.0**60  # keeps the product of a tail and a uniform from becoming subnormal

# The columns of a table. A piece's polynomial is in t = (x - centre) * scale, which spans [-1, 1].
_LEFT = 0  # the x at which the piece starts
_CENTRE = 1
_SCALE = 2
_POWERS = 3  # the coefficient of t^0, after which come those of the higher powers
_TERMS = 16  # the number of coefficients
_COLUMNS = _POWERS + _TERMS

# The t at which a piece is sampled. They include both ends, so that the pieces join.
_NODES = chebyshev.chebpts2(_TERMS)
# These matrices take a row of samples to its Chebyshev series, and that series to powers of t.
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - 1 - k)) for k in range(_TERMS)]
)

_TOLERANCE = 5e-13  # for the last two terms of a piece's Chebyshev series
_EFFORT = 300  # After so many pieces the tolerance grows, so that a noisy function's fit ends too.


@inline
def exp(x: Vec) -> Vec:
    """Return e^x for |x| < 708, as 2^k exp(r) with |r| <= ln(2) / 2."""
    k = floor(fma(x, 1 / math.log(2.0), 0.5))
    r = fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))
    return horner(r, _EXP) * from_bits(to_bits(k + _EXPONENT_OFFSET) << 52)


@inline
def log(x: Vec) -> Vec:
    """Return ln(x), for x that is positive and not subnormal.

    With x = 2^k f and f between sqrt(1/2) and sqrt(2), that is k ln(2) + 2 atanh(s), where
    s = (f - 1) / (f + 1).
    """
    exponent_field = to_bits(x * math.sqrt(2.0)) >> 52
    k = from_bits(exponent_field | 0x4330000000000000) - _EXPONENT_OFFSET  # the bits of 2^52
    f = x / from_bits(exponent_field << 52)
    s = (f - 1.0) / (f + 1.0)
    return fma(k, math.log(2.0), s * horner(s * s, _ATANH))


@inline
def log1m(x: Vec) -> Vec:
    """Return ln(1 - x) for x in [0, 1). What rounding takes from 1 - x is added back."""
    u = 1.0 - x
    rounding_error = (1.0 - u) - x
    return fma(rounding_error, 2.0 - u, log(u))  # 2 - u is 1 / u, to first order.


@inline
def erfc(x: Vec) -> Vec:
    """Return the complementary error function, or 0 where that is below 2e-307.

    The relative error grows with the rounding of x^2, from 1e-15 near 0 to 6e-14 at x = 26.
    """
    size = minimum(abs(x), _ERFC_END)
    inverse = 1.0 / (size + 4.0)
    tail = exp(-size * size) * (horner((size - 4.0) * inverse, _ERFCX) * inverse)
    tail = where(size < _ERFC_END, tail, 0.0)
    return where(x < 0.0, 2.0 - tail, tail)


@inline
def cos_sin_of_turn(turn: Vec) -> tuple[Vec, Vec]:
    """Return the cosine and sine of 2 pi `turn`, for |turn| <= 1/2, by way of half the angle."""
    half_angle = turn * math.pi
    sine = half_angle * horner(half_angle * half_angle, _SIN)
    cosine = horner(half_angle * half_angle, _COS)
    return (cosine - sine) * (cosine + sine), 2.0 * sine * cosine


@inline
def normal_beyond(start: Vec, u: Vec) -> Vec:
    """Turn a uniform u in [0, 1) into a normal of variance 1/2, given that it exceeds `start`.

    The result x solves erfc(x) = (1 - u) erfc(start). u is taken at the centre of its step of
    2^-52, so x is finite.
    """
    lifted_q = (_LIFT * ((1.0 - 2.0**-53) - u)) * maximum(erfc(start), 1e-307)
    q = lifted_q * (1 / _LIFT)
    s = sqrt((12.0 + math.log(_LIFT)) - log(lifted_q * (2.0 - q)))
    return fma(-q, s, s) * horner((s - 5.5) / (s - 1.5), _ERFCINV)


def fit_table(
    function: Callable[[Floats], Floats], breaks: Floats, kinks: Floats, span: tuple[float, float]
) -> Floats:
    """Return a table of `function` for `look_up`, which is right to about 1e-12.

    function: takes a flat array of x, and returns the values there.
    breaks: the rising ends of the first pieces. The table runs from the first break to the last.
    kinks: the rising x at which the function is not smooth. A piece that is too long for one
        polynomial is split at a kink if it holds any, and else in half.
    span: the lowest and the highest value of interest. A piece whose values all lie beyond one of
        them is taken to be constant.
    Returns: (piece, _COLUMNS), by rising x.
    """
    left, right = breaks[:-1], breaks[1:]  # the ends of the pieces that are still to be fitted
    pieces_tried = 0
    finished = []
    while len(left):
        centre = (left + right) / 2
        half_width = (right - left) / 2
        nodes = centre[:, None] + half_width[:, None] * _NODES
        values = function(nodes.ravel()).reshape(-1, _TERMS)
        low, high = values.min(axis=1), values.max(axis=1)
        is_below = high < span[0]
        is_outside = is_below | (low > span[1])
        values[is_outside] = np.where(is_below, low, high)[is_outside, None]
        series = _product(values - low[:, None], _TO_SERIES)

        # No fit can be better than the rounding of the values, and that of x times the slope.
        pieces_tried += len(left)
        largest_size = np.maximum(-low, high)
        rounding = 5e-16 * (largest_size + (1 + np.abs(centre)) * (high - low) / half_width)
        allowed = _TOLERANCE * max(1, pieces_tried / _EFFORT) ** 2 + rounding
        is_too_long = np.abs(series[:, -2:]).max(axis=1) > allowed

        powers = _product(series, _TO_POWERS)
        powers[:, 0] += low
        rows = np.column_stack([left, centre, 1 / half_width, powers])
        finished.append(rows[~is_too_long])

        left, right = left[is_too_long], right[is_too_long]
        cuts = _cuts(left, right, kinks)
        left, right = np.concatenate([left, cuts]), np.concatenate([cuts, right])
    table = np.concatenate(finished)
    return table[np.argsort(table[:, _LEFT])]


def _product(A: Floats, B: Floats) -> Floats:
    """Return the matrix product A B without a BLAS, whose bits can depend on its threads."""
    return (A[:, :, None] * B).sum(axis=1)  # type: ignore[no-any-return]


def _cuts(left: Floats, right: Floats, kinks: Floats) -> Floats:
    """Return where to split each piece: at the middle kink of those inside it, or at its centre."""
    margin = 1e-9 * (right - left) + 1e-13  # One kink may come in several roundings.
    first = np.searchsorted(kinks, left + margin)
    last = np.searchsorted(kinks, right - margin)
    has_kink = first < last
    middle_kink = np.append(kinks, np.nan)[(first + last) // 2]
    return np.where(has_kink, middle_kink, (left + right) / 2)


@inline
def look_up(address: int, pieces: int, x: float) -> float:
    """Return a tabulated function at x.

    `address` is that of the array that `fit_table` returned, and `pieces` is its number of rows.
    """
    row = 0  # the flat index at which the row of x starts, once the binary search has ended
    while pieces > 1:
        half = pieces >> 1
        is_in_upper_half = _read(address, row + half * _COLUMNS + _LEFT) <= x
        row += half * _COLUMNS * is_in_upper_half  # The product spares an unpredictable branch.
        pieces -= half

    t = (x - _read(address, row + _CENTRE)) * _read(address, row + _SCALE)
    square = t * t
    value = 0.0
    # Horner's rule takes four terms a step, which keeps its chain of dependent steps short.
    for k in range(row + _COLUMNS - 4, row + _POWERS - 1, -4):
        lower = _read(address, k) + t * _read(address, k + 1)
        upper = _read(address, k + 2) + t * _read(address, k + 3)
        value = value * (square * square) + (lower + square * upper)
    return value


@intrinsic  # type: ignore[untyped-decorator]
def _read(typing: Any, address: Any, index: Any) -> Any:
    """Return entry `index` of the float64 array at `address`. Kernels leave out `typing`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.inttoptr(values[0], context.get_value_type(types.float64).as_pointer())
        return builder.load(builder.gep(first, [values[1]]))

    return types.float64(types.int64, types.int64), emit
