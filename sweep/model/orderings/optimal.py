"""The order with the highest SP, by dynamic programming over subsets of the columns.

r_kk depends only on column k and on the set S of columns before it: it is vol(S + k) / vol(S),
where vol is the volume that columns span. So the least loss of a set is the least, over its last
column, of that column's loss plus the least loss of the rest: n 2^(n-1) levels in all.
Column j is bit n - 1 - j of a set.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sweep.model.probability import level_losses
from sweep.model.rules import Rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import kernel, routine
from sweep.numerics.qr import givens
from sweep.numerics.simd import workspace

ROUNDING = 2e-13  # losses this close, relatively, tie: the scale of A must not choose the order
_SETS = 128  # whose levels are evaluated together


@routine
def _drop(T: Floats, old: int, i: int) -> None:
    """T[i + 1] <- the triangle of the columns after i, from T[old], which has column i too."""
    size, new = T.shape[2], i + 1
    for j in range(i + 1, size):
        T[new, i + 1, j] = T[old, i, j]
    for row in range(i + 1, size):
        cosine, sine = givens(T[new, row, row], T[old, row, row])
        for j in range(row, size):
            upper, lower = T[new, row, j], T[old, row, j]
            T[new, row, j] = cosine * upper + sine * lower
            T[new, row + 1, j] = cosine * lower - sine * upper


@routine
def _volumes(T: Floats, parts: int, source: Ints, partial: Floats, volume: Floats) -> None:
    """The volume of every set, from T[0] = R, by rotations alone: no Gram matrix is formed.

    Counting down, each set drops one user i of the last and takes all later ones. That needs the
    triangle of those later users, once the set's earlier ones are projected out, which is one
    rotation a set on average.
    """
    n = len(source)
    source[0], partial[0], i = 0, 1.0, -1
    for members in range(len(volume) - 1, -1, -1):
        later = (i + 1) * parts
        if i >= 0:
            for column in range(i * parts, later):
                _drop(T, source[i] if column == i * parts else column, column)
            partial[i + 1] = partial[i]
        for j in range(i + 1, n):
            source[j], partial[j + 1] = later, partial[j] * T[later, j * parts, j * parts]
        volume[members] = partial[n]
        i = n - 1 - trailing_zeros(members)


@routine
def _least_losses(
    volume: Floats, unit: float, rule: Rule, lines: Floats, least: Floats, last: Array
) -> None:
    """For every set, its least loss and the bit of the column that then comes last."""
    r, losses = lines[0], lines[1]
    least[0] = 0.0
    for first in range(1, len(volume), _SETS):
        sets, count = range(first, min(first + _SETS, len(volume))), 0
        for members in sets:
            left, whole = members, unit * volume[members]
            while left:
                r[count] = whole / volume[members ^ (left & -left)]
                left, count = left & (left - 1), count + 1
        level_losses(r, count, rule, losses)
        count = 0
        for members in sets:
            left, best, choice = members, math.inf, members
            while left:
                loss = least[members ^ (left & -left)] + losses[count]
                if loss < best * (1 - ROUNDING):
                    best, choice = loss, left
                left, count = left & (left - 1), count + 1
            least[members], last[members] = best, trailing_zeros(choice)


@kernel
def optimal(R: Floats, parts: int, rules: Array) -> Ints:
    """The best order for each matrix and rule. A matrix's volumes serve all the rules."""
    count, size, _ = R.shape
    n = size // parts
    orders = np.empty((count, len(rules), n), np.int64)
    T = np.zeros((size + 1, size + 1, size))
    source = np.empty(n, np.int64)
    partial = np.empty(n + 1)
    volume, least, last = np.empty(1 << n), np.empty(1 << n), np.empty(1 << n, np.uint8)
    lines = workspace(2, _SETS * n)
    for b in range(count):
        unit = 1.0  # the diagonal's geometric mean: in this unit no volume overflows
        for i in range(n):
            unit *= R[b, i * parts, i * parts] ** (1 / n)
        for i in range(size):
            for j in range(i, size):
                T[0, i, j] = R[b, i, j] / unit
        _volumes(T, parts, source, partial, volume)
        for c in range(len(rules)):
            _least_losses(volume, unit, rules[c], lines, least, last)
            members = (1 << n) - 1
            for k in range(n - 1, -1, -1):
                bit = np.int64(last[members])
                orders[b, c, k], members = n - 1 - bit, members ^ (1 << bit)
    return orders
