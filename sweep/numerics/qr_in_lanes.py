"""QR of small matrices, with a matrix in each lane.

The rows of a small matrix do not fill a Vec, and its factorisation is one long chain of dependent
steps. A bundle is LANES matrices as an array of (rows, columns, LANES). Each lane goes through
the very operations that `qr` applies to one matrix, so the results have the same bits.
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


def suits(m: int, n: int) -> bool:
    """Whether m x n matrices go in bundles. Larger ones fill the lanes by themselves."""
    return m * n <= 256


def stand_in(m: int, n: int) -> tuple[int, int]:
    """A small shape that gets the same kernels as m x n: as it is, as its R, and with a ridge."""
    if not suits(n, n):
        return 17, 17
    return (2 if suits(m + n, n) else 128 if suits(m, n) else 129), 2


@routine
def gather(A: Floats, orders: Ints, k: int, first: int, W: Floats) -> None:
    """W <- A[b][:, orders[b, k]] for the matrices b from `first` on. Spare lanes hold rubbish."""
    for b in range(min(LANES, len(A) - first)):
        for j in range(W.shape[1]):
            column = entry(orders, (first + b, k, j))
            for i in range(len(W)):
                W[i, j, b] = entry(A, (first + b, i, column))


@inline
def _apply(W: Floats, top: int, v: Floats, first: int, last: int) -> None:
    """W <- (I - v v^T) W on the rows from `top` on, and on columns first..last-1."""
    for j in range(first, last):
        dot = splat(0.0)
        for i in range(top, len(W)):
            dot = fma(load(v, i), load(W, (i, j)), dot)
        for i in range(top, len(W)):
            store(W, (i, j), fma(-load(v, i), dot, load(W, (i, j))))


@routine
def reflect(W: Floats, top: int, pivot: int, span: tuple[int, int], v: Floats) -> None:
    """Apply to the columns in `span` the reflection, left in v, that clears `pivot` below `top`."""
    square = splat(0.0)
    for i in range(top, len(W)):
        square += load(W, (i, pivot)) * load(W, (i, pivot))
    norm, head = sqrt(square), load(W, (top, pivot))
    scale = where(norm > 0.0, 1.0 / sqrt(norm * (norm + abs(head))), 0.0)
    for i in range(top + 1, len(W)):
        store(v, i, scale * load(W, (i, pivot)))
    store(v, top, scale * (head + copysign(norm, head)))
    _apply(W, top, v, span[0], span[1])


@routine
def triangularise(W: Floats, V: Floats) -> None:
    """W's upper triangle gets its R up to the rows' signs, and V (n x m) the reflections."""
    for k in range(len(V)):
        reflect(W, k, k, (k, len(V)), V[k])


@routine
def orthonormal(W: Floats, V: Floats, Q: Floats) -> None:
    """Form the m x n Q that makes the diagonal of `triangularise` positive."""
    for i in range(len(Q)):
        for j in range(len(V)):
            store(Q, (i, j), copysign(1.0, load(W, (i, i))) if i == j else splat(0.0))
    for k in range(len(V) - 1, -1, -1):
        _apply(Q, k, V[k], k, len(V))


@routine
def invert(R: Floats, F: Floats) -> None:
    """F <- R^-T, which is lower triangular."""
    for i in range(len(R)):
        inverse = 1.0 / load(R, (i, i))
        for j in range(len(R)):
            row = splat(1.0 if i == j else 0.0)
            for above in range(j, i):
                row = fma(-load(R, (above, i)), load(F, (above, j)), row)
            store(F, (i, j), row * inverse)


@kernel
def triangles(A: Floats) -> Floats:
    """The R of each matrix of a stack, its rows padded with zeros to whole Vecs."""
    count, m, n = A.shape
    R, natural = zeros((count, n, padded(n))), zeros((count, 1, n), np.int64)
    W, V = zeros((m, n, LANES)), zeros((n, m, LANES))
    for b in range(count):
        for j in range(n):
            natural[b, 0, j] = j
    for first in range(0, count, LANES):
        gather(A, natural, 0, first, W)
        triangularise(W, V)
        for i in range(n):
            sign = copysign(1.0, load(W, (i, i)))
            for j in range(i, n):
                store(W, (i, j), sign * load(W, (i, j)))
                for b in range(min(LANES, count - first)):
                    R[first + b, i, j] = entry(W, (i, j, b))
    return R
