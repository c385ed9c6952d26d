"""QR of small real matrices, with a matrix in each lane.

A Vec is LANES numbers on which the processor works at once, and a lane is one place in a Vec. The
rows of a small matrix do not fill a Vec, and its factorisation is one long chain of dependent
steps. So LANES matrices are factored together, as a bundle with the axes (row, column, lane).

Each lane goes through the very operations that `qr` applies to one matrix, so the results have the
same bits.
"""

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    copysign,
    entry,
    fma,
    load,
    padded,
    splat,
    sqrt,
    store,
    where,
)


def is_small(m: int, n: int) -> bool:
    """Return whether m x n matrices are small enough for this module. Larger ones go to `qr`."""
    return m * n <= 256


def stand_in_shape(m: int, n: int) -> tuple[int, int]:
    """Return a small shape on which a warm-up run compiles the kernels that m x n will need.

    `is_small` chooses the kernels, and gives the same answer for both shapes in each of three
    forms: the matrix A itself, its n x n triangle R, and the regularised [A; sqrt(a) I] of m + n
    rows.
    """
    if not is_small(n, n):
        return 17, 17
    if is_small(m + n, n):
        return 2, 2
    if is_small(m, n):
        return 128, 2
    return 129, 2


@kernel
def triangles(A: Floats) -> Floats:
    """Return the R of each matrix, with a positive diagonal and rows padded with zeros to Vecs.

    A: (matrix, m, n).
    Returns: (matrix, n, padded(n)).
    """
    count, m, n = A.shape
    R = zeros((count, n, padded(n)))
    own_orders = zeros((count, 1, n), np.int64)
    W, V = zeros((m, n, LANES)), zeros((n, m, LANES))
    for b in range(count):
        for j in range(n):
            own_orders[b, 0, j] = j
    for first in range(0, count, LANES):
        gather(A, own_orders, 0, first, W)
        triangularise(W, V)
        for i in range(n):
            sign = copysign(1.0, load(W, (i, i)))
            for j in range(i, n):
                store(W, (i, j), sign * load(W, (i, j)))
                for b in range(min(LANES, count - first)):
                    R[first + b, i, j] = entry(W, (i, j, b))
    return R


@routine
def gather(A: Floats, orders: Ints, k: int, first: int, W: Floats) -> None:
    """Fill the bundle W with the matrices of A from `first` on, as A[b][:, orders[b, k]].

    A: (matrix, m, n).
    orders: (matrix, order, n).
    W: (m, n, lane). If the matrices run out, the spare lanes keep whatever they held.
    """
    for b in range(min(LANES, len(A) - first)):
        for j in range(W.shape[1]):
            column = entry(orders, (first + b, k, j))
            for i in range(len(W)):
                W[i, j, b] = entry(A, (first + b, i, column))


@routine
def triangularise(W: Floats, V: Floats) -> None:
    """Factor the bundle W in place, by Householder's method.

    W: (m, n, lane). Its upper triangle is overwritten with R, up to the signs of its rows.
    V: (n, m, lane). Its row k is overwritten with the vector of reflection k.
    """
    for k in range(len(V)):
        reflect(W, k, k, (k, len(V)), V[k])


@routine
def form_q(W: Floats, V: Floats, Q: Floats) -> None:
    """Overwrite Q (m, n, lane) with the Q of the W and V that `triangularise` left.

    Its columns get the signs that make the diagonal of R positive.
    """
    for i in range(len(Q)):
        for j in range(len(V)):
            value = copysign(1.0, load(W, (i, i))) if i == j else splat(0.0)
            store(Q, (i, j), value)
    for k in range(len(V) - 1, -1, -1):
        _apply_reflection(Q, k, V[k], k, len(V))


@routine
def reflect(W: Floats, top: int, pivot: int, span: tuple[int, int], v: Floats) -> None:
    """Apply the Householder reflection I - v v^T that clears column `pivot` below row `top`.

    W: (m, n, lane). Its columns span[0]..span[1]-1 are reflected, from row `top` on.
    v: (m, lane). It is overwritten from row `top` on.
    """
    square = splat(0.0)
    for i in range(top, len(W)):
        square += load(W, (i, pivot)) * load(W, (i, pivot))
    norm = sqrt(square)
    head = load(W, (top, pivot))
    scale = where(norm > 0.0, 1.0 / sqrt(norm * (norm + abs(head))), 0.0)
    for i in range(top + 1, len(W)):
        store(v, i, scale * load(W, (i, pivot)))
    store(v, top, scale * (head + copysign(norm, head)))
    _apply_reflection(W, top, v, span[0], span[1])


@inline
def _apply_reflection(W: Floats, top: int, v: Floats, first: int, last: int) -> None:
    """Multiply W by I - v v^T, on the rows from `top` on and the columns first..last-1."""
    for j in range(first, last):
        dot = splat(0.0)
        for i in range(top, len(W)):
            dot = fma(load(v, i), load(W, (i, j)), dot)
        for i in range(top, len(W)):
            store(W, (i, j), fma(-load(v, i), dot, load(W, (i, j))))


@routine
def invert(R: Floats, F: Floats) -> None:
    """Overwrite F with R^-T, which is lower triangular. Both are (n, n, lane)."""
    for i in range(len(R)):
        inverse = 1.0 / load(R, (i, i))
        for j in range(len(R)):
            value = splat(1.0 if i == j else 0.0)
            for above in range(j, i):
                value = fma(-load(R, (above, i)), load(F, (above, j)), value)
            store(F, (i, j), value * inverse)
