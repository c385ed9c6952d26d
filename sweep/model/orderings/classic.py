"""The orderings that look at the matrix alone: LLL-P, SQRD and LSP (V-BLAST).

All orderings place users. A user has one column of R for each of the `parts` of its symbol, side by
side. They are orthogonal and equally long, so the first stands for them all.
"""

import numpy as np

from sweep.model.theory.formula import TIE
from sweep.numerics import qr_in_lanes
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import allocating, inline, kernel
from sweep.numerics.memory import zeros
from sweep.numerics.qr import (
    column_squares,
    copy_rows,
    givens,
    invert,
    reflect,
    rotate,
    swap_columns,
)
from sweep.numerics.simd import LANES, Vec, fma, lane, load, splat, store, where, workspace


def identity(count: int, n: int) -> Ints:
    """0, ..., n - 1 for each matrix."""
    orders = np.empty((count, 1, n), np.int64)
    orders[:] = np.arange(n)
    return orders


@allocating
def unordered(count: int, rules: int, n: int) -> Ints:
    """0, ..., n - 1 for each matrix and rule, for a kernel to start from."""
    orders = zeros((count, rules, n), np.int64)
    for b in range(count):
        for c in range(rules):
            for j in range(n):
                orders[b, c, j] = j
    return orders


@inline
def exchange(order: Ints, j: int, k: int) -> None:
    """Swap two places of an order."""
    order[j], order[k] = order[k], order[j]


@inline
def first_smallest(values: Floats, first: int, last: int, parts: int) -> int:
    """Of the users first..last-1, the one with the smallest value; on a tie, the first."""
    best = first
    for j in range(first + 1, last):
        if values[j * parts] < values[best * parts] * (1 - TIE):
            best = j
    return best


@inline
def _swap_neighbours(W: Floats, k: int) -> None:
    """Exchange columns k - 1 and k of a triangle, which stays one."""
    W[k, k - 1] = 0.0
    rotate(W, k - 1, givens(W[k - 1, k], W[k, k]), k - 1, len(W))
    swap_columns(W, 0, k + 1, k - 1, k)


@kernel
def lllp(R: Floats, parts: int, delta: float) -> Ints:
    """Swap neighbours while delta r_(k-1,k-1)^2 > |r_(k-1,k)|^2 + r_kk^2. O(n) a swap.

    A tie is no reason to swap, so that delta = 1 ends too.
    """
    count, size, _ = R.shape
    orders, W = unordered(count, 1, size // parts), workspace(size, size)
    for b in range(count):
        copy_rows(R[b], 0, size, size, W)
        k = 1
        while k * parts < size:
            left, right, square = (k - 1) * parts, k * parts, 0.0
            for row in range(left, right + 1):
                square += W[row, right] ** 2
            if delta * (1 - TIE) * W[left, left] ** 2 > square:
                for part in range(parts):
                    for column in range(right + part, left + part, -1):
                        _swap_neighbours(W, column)
                exchange(orders[b, 0], k - 1, k)
                k = max(k - 1, 1)
            else:
                k += 1
    return orders


@kernel
def sqrd(R: Floats, parts: int) -> Ints:
    """From the first place on, take the user that gives the smallest r_kk. O(n^3)."""
    count, size, _ = R.shape
    n, W, lines = size // parts, workspace(size, size), workspace(2, size)
    orders = unordered(count, 1, n)
    for b in range(count):
        copy_rows(R[b], 0, size, size, W)
        for k in range(n - 1):
            column_squares(W, k * parts, size, (k * parts, size), lines[0])
            j = first_smallest(lines[0], k, n, parts)
            for part in range(parts):
                place, column = k * parts + part, j * parts + part
                reflect(W, place, size, column, (place, size), lines[1])
                swap_columns(W, place + 1, size, column, place)
            exchange(orders[b, 0], j, k)
    return orders


@inline
def place_last(F: Floats, j: int, k: int, parts: int, scratch: Floats) -> None:
    """Give place k to user j of a dual basis, and project the other columns off its own.

    The columns of the k + 1 open users are the first of F, and live in as many of its last rows.
    """
    size = len(F)
    for part in range(parts - 1, -1, -1):
        place, column = k * parts + part, j * parts + part
        reflect(F, size - 1 - place, size, column, (0, place + 1), scratch)
        swap_columns(F, size - place, size, column, place)


def lsp(R: Floats, parts: int) -> Ints:
    """From the last place back, take the user that gives the largest r_kk. O(n^3).

    Column j would give 1 / ||f_j||, where F = R^-T, so this is SQRD on F and needs no R.
    """
    is_small = parts == 1 and qr_in_lanes.suits(R.shape[1], R.shape[1])
    return _lsp_bundled(R) if is_small else _lsp(R, parts)


@kernel
def _lsp(R: Floats, parts: int) -> Ints:
    count, size, _ = R.shape
    n, F, lines = size // parts, workspace(size, size), workspace(2, size)
    orders = unordered(count, 1, n)
    for b in range(count):
        invert(R[b], F)
        for k in range(n - 1, 0, -1):
            open_columns = (k + 1) * parts
            column_squares(F, size - open_columns, size, (0, open_columns), lines[0])
            j = first_smallest(lines[0], 0, k + 1, parts)
            place_last(F, j, k, parts, lines[1])
            exchange(orders[b, 0], j, k)
    return orders


@inline
def _shortest(F: Floats, k: int) -> Vec:
    """`first_smallest` of the squared norms of the open columns, in each lane of a bundle."""
    best = least = splat(0.0)
    for j in range(k + 1):
        square = splat(0.0)
        for i in range(len(F) - 1 - k, len(F)):
            square = fma(load(F, (i, j)), load(F, (i, j)), square)
        shorter = square < least * (1 - TIE)
        best, least = where(shorter, j, best), where(shorter, square, least) if j else square
    return best


@kernel
def _lsp_bundled(R: Floats) -> Ints:
    count, n, _ = R.shape
    orders, W, F = unordered(count, 1, n), zeros((n, n, LANES)), zeros((n, n, LANES))
    natural, v = unordered(count, 1, n), zeros((n, LANES))
    for first in range(0, count, LANES):
        qr_in_lanes.gather(R, natural, 0, first, W)
        qr_in_lanes.invert(W, F)
        for k in range(n - 1, 0, -1):
            best, top = _shortest(F, k), n - 1 - k
            for i in range(top, n):  # swap columns `best` and k
                last = chosen = load(F, (i, k))
                for j in range(k):
                    chosen = where(best == j, load(F, (i, j)), chosen)
                    store(F, (i, j), where(best == j, last, load(F, (i, j))))
                store(F, (i, k), chosen)
            qr_in_lanes.reflect(F, top, k, (0, k), v)
            for b in range(min(LANES, count - first)):
                exchange(orders[first + b, 0], int(lane(best, b)), k)
    return orders
