"""exp, log, erfc, sine and cosine on Vecs, to a few units in the last place.

numba has no vector forms of these on most machines, and they are most of an analytic sweep.

Draws from the tail of the normal law, however far out it starts.

A costly function of one variable as polynomials on short pieces, for kernels to look up.

A table has a row for each piece. A kernel finds it by its address, which fits in a record where
an array does not.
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

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits
_TWO_52 = 2.0**52
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(2 / k for k in range(21, 0, -2))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))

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


@inline
def exp(x: Vec) -> Vec:
    """2^k exp(r) with |r| <= ln(2) / 2, for |x| < 708."""
    k = floor(fma(x, 1 / math.log(2.0), 0.5))
    r = fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))
    return horner(r, _EXP) * from_bits(to_bits(k + (_TWO_52 + 1023)) << 52)


@inline
def log(x: Vec) -> Vec:
    """k ln(2) + 2 atanh((f - 1) / (f + 1)), where x = 2^k f is positive and normal."""
    exponent = to_bits(x * math.sqrt(2.0)) >> 52
    k = from_bits(exponent | 0x4330000000000000) - (_TWO_52 + 1023)
    f = x / from_bits(exponent << 52)
    s = (f - 1.0) / (f + 1.0)
    return fma(k, math.log(2.0), s * horner(s * s, _ATANH))


@inline
def log1m(x: Vec) -> Vec:
    """log(1 - x) for x in [0, 1): what rounding takes from 1 - x is added back."""
    u = 1.0 - x
    return fma((1.0 - u) - x, 2.0 - u, log(u))


@inline
def erfc(x: Vec) -> Vec:
    """The complementary error function, with a small relative error down to 1e-306."""
    a = minimum(abs(x), _ERFC_END)
    inverse = 1.0 / (a + 4.0)
    tail = exp(-a * a) * (horner((a - 4.0) * inverse, _ERFCX) * inverse)
    tail = where(a < _ERFC_END, tail, 0.0)
    return where(x < 0.0, 2.0 - tail, tail)


@inline
def circle(turn: Vec) -> tuple[Vec, Vec]:
    """The cosine and sine of 2 pi `turn`, for |turn| <= 1/2, from those of half the angle."""
    half = turn * math.pi
    sine, cosine = half * horner(half * half, _SIN), horner(half * half, _COS)
    return (cosine - sine) * (cosine + sine), 2.0 * sine * cosine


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
_LIFT = 2.0**60  # keeps the product of a tail and a uniform a normal number


@inline
def beyond(start: Vec, u: Vec) -> Vec:
    """A normal number of variance 1/2, given that it exceeds `start`, from a uniform u in [0, 1).

    It solves erfc(x) = (1 - u) erfc(start), at the centre of u's step of 2^-52, so it is finite.
    """
    lifted = (_LIFT * ((1.0 - 2.0**-53) - u)) * maximum(erfc(start), 1e-307)
    q = lifted * (1 / _LIFT)
    s = sqrt((12.0 + math.log(_LIFT)) - log(lifted * (2.0 - q)))
    return fma(-q, s, s) * horner((s - 5.5) / (s - 1.5), _ERFCINV)


_TERMS = 16
_LEFT, _CENTRE, _SCALE, _POWERS = range(4)  # the columns; the coefficients rise from _POWERS on
_COLUMNS = _POWERS + _TERMS

_NODES = chebyshev.chebpts2(_TERMS)  # they include both ends, so pieces join
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - 1 - k)) for k in range(_TERMS)]
)

_TOLERANCE = 5e-13
_EFFORT = 300  # pieces tried, past which the tolerance grows: a noisy function must end too


def fit(
    function: Callable[[Floats], Floats], breaks: Floats, kinks: Floats, span: tuple[float, float]
) -> Floats:
    """The table of `function` from the first of `breaks` to the last, to about 1e-12.

    A piece that is too long is split: at one of the sorted `kinks` if it holds any, else in half.
    One whose values all lie beyond one end of `span` is taken to be constant.
    """
    left, right, tried, tables = breaks[:-1], breaks[1:], 0, []
    while len(left):
        centre, half = (left + right) / 2, (right - left) / 2
        values = function((centre[:, None] + half[:, None] * _NODES).ravel()).reshape(-1, _TERMS)
        low, high = values.min(axis=1), values.max(axis=1)
        beyond = (high < span[0]) | (low > span[1])
        values[beyond] = np.where(high < span[0], low, high)[beyond, None]
        series = _product(values - low[:, None], _TO_SERIES)

        tried += len(left)
        rounding = 5e-16 * (np.maximum(-low, high) + (1 + np.abs(centre)) * (high - low) / half)
        allowed = _TOLERANCE * max(1, tried / _EFFORT) ** 2 + rounding
        done = ~(np.abs(series[:, -2:]).max(axis=1) > allowed)
        powers = _product(series, _TO_POWERS)
        powers[:, 0] += low
        tables.append(np.column_stack([left, centre, 1 / half, powers])[done])

        left, right = left[~done], right[~done]
        cuts = _cuts(left, right, kinks)
        left, right = np.concatenate([left, cuts]), np.concatenate([cuts, right])
    table = np.concatenate(tables)
    return table[np.argsort(table[:, _LEFT])]


def _product(A: Floats, B: Floats) -> Floats:
    """A B without a BLAS, whose bits can depend on its threads."""
    return (A[:, :, None] * B).sum(axis=1)  # type: ignore[no-any-return]


def _cuts(left: Floats, right: Floats, kinks: Floats) -> Floats:
    margin = 1e-9 * (right - left) + 1e-13  # one kink may come in several roundings
    first, last = np.searchsorted(kinks, left + margin), np.searchsorted(kinks, right - margin)
    middle_kink = np.append(kinks, np.nan)[(first + last) // 2]
    return np.where(first < last, middle_kink, (left + right) / 2)


@intrinsic  # type: ignore[untyped-decorator]
def _read(typing: Any, address: Any, index: Any) -> Any:
    """_read(address, index): that float64 of the array which starts at the address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.inttoptr(values[0], context.get_value_type(types.float64).as_pointer())
        return builder.load(builder.gep(first, [values[1]]))

    return types.float64(types.int64, types.int64), emit


@inline
def look_up(address: int, pieces: int, x: float) -> float:
    """The function at x, from the table of so many pieces that lies at this address."""
    row = 0
    while pieces > 1:
        half = pieces >> 1
        row += half * _COLUMNS * (_read(address, row + half * _COLUMNS + _LEFT) <= x)
        pieces -= half
    t = (x - _read(address, row + _CENTRE)) * _read(address, row + _SCALE)
    square, value = t * t, 0.0
    for k in range(row + _COLUMNS - 4, row + _POWERS - 1, -4):  # four terms a step: a short chain
        lower = _read(address, k) + t * _read(address, k + 1)
        upper = _read(address, k + 2) + t * _read(address, k + 3)
        value = value * (square * square) + (lower + square * upper)
    return value
