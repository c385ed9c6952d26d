"""A costly function of one variable as polynomials on short pieces, for kernels to look up.

A table has a row for each piece. A kernel finds it by its address, which fits in a record where
an array does not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev

from sweep.numerics.arrays import Array, Floats
from sweep.numerics.jit import inline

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
