"""The orderings that look at the matrix alone: LLL-P, SQRD and LSP (V-BLAST).

An ordering puts *users* into *places*: order[k] is the user in place k, and detection starts from
the last place. A user has one column for each of the `parts` of its symbol, 1 if it is real and 2
if it is complex. A user's columns stand side by side. They are orthogonal and equally long, so the
first stands for them all. A user is *open* while it has no place yet.

Each ordering takes the triangles R of A = Q R for a stack of matrices, and returns orders:

    R: (matrix, row, column), with `parts` n rows and columns. It is not changed.
    orders: (matrix, 1, place). The middle axis is there because other orderings depend on the
        noise and the prior, and return an order for each such *rule*.

Kernels work on SIMD vectors (`Vec`) of LANES numbers. So the rows of R, like those of every
`workspace`, are padded to whole Vecs. Values that differ by less than the share TIE count as equal,
so that rounding does not choose the order.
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


def no_permutation(R: Floats, parts: int) -> Ints:
    """Return the order 0, ..., n - 1 for each matrix, with the axes (matrix, 1, place)."""
    n = R.shape[1] // parts
    orders = np.empty((len(R), 1, n), np.int64)
    orders[:] = np.arange(n)
    return orders


@kernel
def lllp(R: Floats, parts: int, delta: float) -> Ints:
    """Return the orders of LLL-P, which does the LLL reduction's swaps and nothing else.

    Method: swap neighbours while delta r_(k-1,k-1)^2 > |r_(k-1,k)|^2 + r_kk^2. A tie is no reason
    to swap, so that delta = 1 ends too.
    Cost: O(n) a swap.
    Source: Chang, Wen and Xie, IEEE Trans. Inf. Theory 59(8), 2013.

    R: (matrix, row, column). Returns: (matrix, 1, place).
    """
    count, size, _ = R.shape
    orders = identity_orders(count, 1, size // parts)
    W = workspace(size, size)
    for b in range(count):
        copy_rows(R[b], 0, size, size, W)
        k = 1
        while k * parts < size:
            left, right = (k - 1) * parts, k * parts  # the first columns of users k - 1 and k
            square_if_swapped = 0.0
            for row in range(left, right + 1):
                square_if_swapped += W[row, right] ** 2
            if delta * (1 - TIE) * W[left, left] ** 2 > square_if_swapped:
                for part in range(parts):
                    for column in range(right + part, left + part, -1):
                        _swap_neighbours(W, column)
                swap_places(orders[b, 0], k - 1, k)
                k = max(k - 1, 1)
            else:
                k += 1
    return orders


@inline
def _swap_neighbours(W: Floats, k: int) -> None:
    """Swap columns k - 1 and k of the upper triangle W in place, and keep it a triangle."""
    W[k, k - 1] = 0.0
    rotate(W, k - 1, givens(W[k - 1, k], W[k, k]), k - 1, len(W))
    swap_columns(W, 0, k + 1, k - 1, k)


@kernel
def sqrd(R: Floats, parts: int) -> Ints:
    """Return the orders of SQRD, the sorted QR decomposition.

    Method: from the first place on, take the open user that gives the smallest r_kk.
    Cost: O(n^3).
    Source: Wübben, Böhnke, Rinas, Kühn and Kammeyer, Electronics Letters 37(22), 2001.

    R: (matrix, row, column). Returns: (matrix, 1, place).
    """
    count, size, _ = R.shape
    n = size // parts
    W = workspace(size, size)
    scratch = workspace(2, size)  # the columns' squared norms, and a reflection's vector
    orders = identity_orders(count, 1, n)
    for b in range(count):
        copy_rows(R[b], 0, size, size, W)
        for k in range(n - 1):
            column_squares(W, k * parts, size, (k * parts, size), scratch[0])
            j = first_smallest(scratch[0], k, n, parts)
            for part in range(parts):
                target, column = k * parts + part, j * parts + part
                reflect(W, target, size, column, (target, size), scratch[1])
                swap_columns(W, target + 1, size, column, target)
            swap_places(orders[b, 0], j, k)
    return orders


def lsp(R: Floats, parts: int) -> Ints:
    """Return the orders of LSP, the local success probability strategy, which are V-BLAST's.

    Method: from the last place back, take the open user that gives the largest r_kk. Column j would
    give 1 / ||f_j||, where F = R^-T is the dual basis. So this is SQRD on F, and R is not updated.
    Cost: O(n^3).
    Source: Chang and Xu's paper on the L0-regularized Babai point. V-BLAST is from Foschini,
    Golden, Valenzuela and Wolniansky, IEEE J. Sel. Areas Commun. 17(11), 1999.

    R: (matrix, row, column). Returns: (matrix, 1, place).
    """
    size = R.shape[1]
    if parts == 1 and qr_in_lanes.is_small(size, size):
        return _lsp_bundled(R)
    return _lsp(R, parts)


@kernel
def _lsp(R: Floats, parts: int) -> Ints:
    """Return `lsp(R, parts)`, working on one matrix at a time."""
    count, size, _ = R.shape
    n = size // parts
    F = workspace(size, size)
    scratch = workspace(2, size)  # the columns' squared norms, and a reflection's vector
    orders = identity_orders(count, 1, n)
    for b in range(count):
        invert(R[b], F)
        for k in range(n - 1, 0, -1):
            open_columns = (k + 1) * parts
            column_squares(F, size - open_columns, size, (0, open_columns), scratch[0])
            j = first_smallest(scratch[0], 0, k + 1, parts)
            place_last(F, j, k, parts, scratch[1])
            swap_places(orders[b, 0], j, k)
    return orders


@kernel
def _lsp_bundled(R: Floats) -> Ints:
    """Return `lsp(R, 1)` for small matrices, working on a bundle of them at a time.

    A bundle is LANES matrices, one in each lane of a Vec, with the axes (row, column, lane).
    """
    count, n, _ = R.shape
    orders = identity_orders(count, 1, n)
    W = zeros((n, n, LANES))
    F = zeros((n, n, LANES))
    unpermuted = identity_orders(count, 1, n)
    reflection = zeros((n, LANES))
    for first in range(0, count, LANES):
        qr_in_lanes.gather(R, unpermuted, 0, first, W)
        qr_in_lanes.invert(W, F)
        for k in range(n - 1, 0, -1):
            shortest = _shortest_column(F, k)
            top = n - 1 - k
            # Swap columns `shortest` and k. The shortest differs from lane to lane.
            for i in range(top, n):
                last = chosen = load(F, (i, k))
                for j in range(k):
                    chosen = where(shortest == j, load(F, (i, j)), chosen)
                    store(F, (i, j), where(shortest == j, last, load(F, (i, j))))
                store(F, (i, k), chosen)
            qr_in_lanes.reflect(F, top, k, (0, k), reflection)
            for b in range(min(LANES, count - first)):
                swap_places(orders[first + b, 0], int(lane(shortest, b)), k)
    return orders


@inline
def _shortest_column(F: Floats, k: int) -> Vec:
    """Return, in each lane, which of the open columns 0..k is the shortest; on a tie, the first.

    F: (row, column, lane). Only its last k + 1 rows count.
    """
    shortest = least = splat(0.0)
    for j in range(k + 1):
        square = splat(0.0)
        for i in range(len(F) - 1 - k, len(F)):
            square = fma(load(F, (i, j)), load(F, (i, j)), square)
        is_shorter = square < least * (1 - TIE)
        shortest = where(is_shorter, j, shortest)
        least = where(is_shorter, square, least) if j > 0 else square
    return shortest


# Steps that the other orderings use too


@allocating
def identity_orders(count: int, rules: int, n: int) -> Ints:
    """Return orders 0, ..., n - 1 for a kernel to start from, in the shape (count, rules, n)."""
    orders = zeros((count, rules, n), np.int64)
    for b in range(count):
        for c in range(rules):
            for j in range(n):
                orders[b, c, j] = j
    return orders


@inline
def swap_places(order: Ints, j: int, k: int) -> None:
    """Swap the users in places j and k of one order."""
    order[j], order[k] = order[k], order[j]


@inline
def first_smallest(values: Floats, first: int, last: int, parts: int) -> int:
    """Return which of the users first..last-1 has the smallest value; on a tie, the first.

    values: (column,). A user's value is that of its first column.
    """
    best = first
    for j in range(first + 1, last):
        if values[j * parts] < values[best * parts] * (1 - TIE):
            best = j
    return best


@inline
def place_last(F: Floats, j: int, k: int, parts: int, scratch: Floats) -> None:
    """Move open user j of the basis F to place k, and project it out of the other open users.

    F: (row, column), overwritten. The columns of the k + 1 open users are its first ones, and
        live in as many of its last rows. Afterwards the same holds for the k users that are left.
    scratch: (row,), overwritten.
    """
    size = len(F)
    for part in range(parts - 1, -1, -1):
        target, column = k * parts + part, j * parts + part
        reflect(F, size - 1 - target, size, column, (0, target + 1), scratch)
        swap_columns(F, size - target, size, column, target)
