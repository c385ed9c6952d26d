"""QR with a positive diagonal, and the reflections and rotations that orderings are made of.

Everything acts on whole rows of a workspace. A column's bits therefore do not depend on its
neighbours, nor on a BLAS and its threads.

Singular values by Jacobi's one-sided method, which needs no BLAS and keeps the small ones.
"""

import math

import numpy as np

from sweep.numerics import qr_in_lanes
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    entry,
    fma,
    iota,
    load,
    padded,
    splat,
    store,
    total,
    where,
    workspace,
)


@inline
def _apply(W: Floats, top: int, rows: int, v: Floats, first: int, last: int) -> None:
    """W <- (I - v v^T) W on rows top..rows-1, and on the Vecs that hold columns first..last-1."""
    for column in range(first // LANES * LANES, last, LANES):
        dot = splat(0.0)
        for i in range(top, rows):
            dot = fma(entry(v, i), load(W, (i, column)), dot)
        for i in range(top, rows):
            store(W, (i, column), fma(entry(v, i), -dot, load(W, (i, column))))


@routine
def reflect(W: Floats, top: int, rows: int, pivot: int, span: tuple[int, int], v: Floats) -> None:
    """Clear column `pivot` below row `top` by a Householder reflection, which is left in v.

    The reflection reaches at least the columns in `span`. Cleared entries hold rounding noise.
    """
    square = 0.0
    for i in range(top, rows):
        square += entry(W, (i, pivot)) * entry(W, (i, pivot))
    norm, head = math.sqrt(square), W[top, pivot]
    scale = 1 / math.sqrt(norm * (norm + abs(head))) if norm > 0 else 0.0
    for i in range(top + 1, rows):
        v[i] = scale * entry(W, (i, pivot))
    v[top] = scale * (head + math.copysign(norm, head))
    _apply(W, top, rows, v, span[0], span[1])


@routine
def triangularise(A: Floats, order: Ints, W: Floats, V: Floats) -> None:
    """Factor A[:, order]: W's upper triangle gets R up to its rows' signs, V the reflections.

    W is an m x n workspace and V is n x m. Costs 2 m n^2 flops.
    """
    m, n = len(W), len(order)
    for i in range(m):
        for j in range(n):
            W[i, j] = entry(A, (i, entry(order, j)))
    for k in range(n):
        reflect(W, k, m, k, (k, n), V[k])


@routine
def orthonormal(W: Floats, V: Floats, Q: Floats) -> None:
    """Form, in an m x n workspace, the Q that makes the diagonal of `triangularise` positive."""
    m, n = len(Q), len(V)
    for i in range(m):
        sign = math.copysign(1.0, W[i, i]) if i < n else 0.0
        for column in range(0, n, LANES):
            store(Q, (i, column), where(iota() == i - column, sign, 0.0))
    for k in range(n - 1, -1, -1):
        _apply(Q, k, m, V[k], k, n)


def triangles(A: Floats) -> Floats:
    """The R of each matrix of a stack, its rows padded with zeros to whole Vecs."""
    return qr_in_lanes.triangles(A) if qr_in_lanes.suits(*A.shape[1:]) else _triangles(A)


@kernel
def _triangles(A: Floats) -> Floats:
    count, m, n = A.shape
    R, order = zeros((count, n, padded(n))), zeros((n,), np.int64)
    W, V = workspace(m, n), workspace(n, m)
    for j in range(n):
        order[j] = j
    for b in range(count):
        triangularise(A[b], order, W, V)
        for i in range(n):
            sign = math.copysign(1.0, W[i, i])
            for j in range(i, n):
                R[b, i, j] = sign * W[i, j]
    return R


def diagonals(A: Floats) -> Floats:
    """r_11, ..., r_nn of each matrix of a stack."""
    return np.diagonal(triangles(A), axis1=1, axis2=2).copy()


@routine
def invert(R: Floats, F: Floats) -> None:
    """F <- R^-T, which is lower triangular. Both are workspaces."""
    for i in range(len(R)):
        for column in range(0, F.shape[1], LANES):
            row = where(iota() == i - column, 1.0, 0.0)
            for above in range(column, i):
                row = fma(entry(R, (above, i)), -load(F, (above, column)), row)
            store(F, (i, column), row * (1 / R[i, i]))


@inline
def givens(a: float, b: float) -> tuple[float, float]:
    """The cosine and sine that turn (a, b) into (its norm, 0)."""
    norm = math.sqrt(a * a + b * b)
    return (a / norm, b / norm) if norm > 0 else (1.0, 0.0)


@inline
def rotate(W: Floats, row: int, turn: tuple[float, float], first: int, last: int) -> None:
    """Rotate rows `row` and `row + 1`, on the Vecs that hold columns first..last-1."""
    cosine, sine = turn
    for column in range(first // LANES * LANES, last, LANES):
        upper, lower = load(W, (row, column)), load(W, (row + 1, column))
        store(W, (row, column), fma(cosine, upper, sine * lower))
        store(W, (row + 1, column), fma(cosine, lower, -sine * upper))


@inline
def swap_columns(W: Floats, top: int, rows: int, j: int, k: int) -> None:
    """Exchange columns j and k on rows top..rows-1."""
    for i in range(top, rows):
        W[i, j], W[i, k] = W[i, k], W[i, j]


@inline
def copy_rows(source: Floats, top: int, rows: int, columns: int, target: Floats) -> None:
    """Copy rows top..rows-1 between workspaces, on the Vecs that hold the first `columns`."""
    for i in range(top, rows):
        for column in range(0, columns, LANES):
            store(target, (i, column), load(source, (i, column)))


@inline
def column_squares(W: Floats, top: int, rows: int, span: tuple[int, int], out: Floats) -> None:
    """The squared norms, over rows top..rows-1, of the columns in `span`."""
    for column in range(span[0] // LANES * LANES, span[1], LANES):
        squares = splat(0.0)
        for i in range(top, rows):
            part = load(W, (i, column))
            squares = fma(part, part, squares)
        store(out, column, squares)


_ORTHOGONAL = 1e-28  # the squared cosine below which two rows are left alone
_SWEEPS = 40  # ten are usual


@kernel
def weakest_directions(R: Floats) -> tuple[Floats, Floats]:
    """The squared singular values of each of the `triangles` R, in no order, and the right
    singular vector of the smallest.

    Rotations make the rows of R orthogonal, in place. Each is then a singular value times its
    vector. Costs about 30 n^3 flops.
    """
    count, n, _ = R.shape
    squares, vectors = np.zeros((count, n)), np.empty((count, n))
    for b in range(count):
        for _ in range(_SWEEPS):
            turned = False
            for gap in range(1, n):  # so that a pair seldom waits for the one before it
                for i in range(n - gap):
                    turned |= _orthogonalise(R, b, i, i + gap)
            if not turned:
                break
        weakest = 0
        for i in range(n):
            for j in range(n):
                squares[b, i] += R[b, i, j] ** 2
            if squares[b, i] < squares[b, weakest]:
                weakest = i
        for j in range(n):
            vectors[b, j] = R[b, weakest, j] / math.sqrt(squares[b, weakest])
    return squares, vectors


@inline
def _orthogonalise(R: Floats, b: int, i: int, j: int) -> bool:
    """Rotate rows i and j until they are orthogonal. Returns whether that was needed."""
    xx, yy, xy = splat(0.0), splat(0.0), splat(0.0)
    for column in range(0, R.shape[2], LANES):
        x, y = load(R, (b, i, column)), load(R, (b, j, column))
        xx, yy, xy = fma(x, x, xx), fma(y, y, yy), fma(x, y, xy)
    upper, lower, dot = total(xx), total(yy), total(xy)
    if dot * dot <= _ORTHOGONAL * upper * lower:
        return False
    half = 0.5 * (upper - lower)
    radius = math.sqrt(half * half + dot * dot)
    long = radius + abs(half)
    cosine, sine = (long, dot) if half >= 0 else (dot, long)  # the longer row ends up on top
    scale = 1 / math.sqrt(2 * radius * long)
    cosine, sine = scale * cosine, scale * sine
    for column in range(0, R.shape[2], LANES):
        x, y = load(R, (b, i, column)), load(R, (b, j, column))
        store(R, (b, i, column), fma(cosine, x, sine * y))
        store(R, (b, j, column), fma(cosine, y, -sine * x))
    return True
