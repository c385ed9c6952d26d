"""QR of real matrices, the reflections and rotations that column orderings use, and an SVD.

A Vec is LANES numbers on which the processor works at once. A workspace is a matrix whose rows are
padded to whole Vecs, and the routines here act on a row one Vec at a time. So they may also change
the columns that share a Vec with those that were asked for. A column's bits do not depend on its
neighbours, nor on a BLAS and its threads.

A stack of matrices has the axes (matrix, row, column). R always has a positive diagonal, unless a
docstring says "up to the signs of its rows". `qr_in_lanes` gives the same bits for small matrices.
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

_ORTHOGONAL = 1e-28  # the squared cosine below which Jacobi's method leaves two rows alone
_MAX_SWEEPS = 40  # of Jacobi's method over all pairs of rows; ten are usual


def triangles(A: Floats) -> Floats:
    """Return the R of each matrix of a stack, with its rows padded with zeros to whole Vecs.

    A: (matrix, m, n).
    Returns: (matrix, n, padded(n)).
    """
    if qr_in_lanes.is_small(*A.shape[1:]):
        return qr_in_lanes.triangles(A)
    return _triangles(A)


def diagonals(A: Floats) -> Floats:
    """Return r_11, ..., r_nn of each matrix of a stack (matrix, m, n), as (matrix, n)."""
    return np.diagonal(triangles(A), axis1=1, axis2=2).copy()


@kernel
def _triangles(A: Floats) -> Floats:
    """Return what `triangles` returns, by factoring one matrix at a time."""
    count, m, n = A.shape
    R = zeros((count, n, padded(n)))
    own_order = zeros((n,), np.int64)
    W, V = workspace(m, n), workspace(n, m)
    for j in range(n):
        own_order[j] = j
    for b in range(count):
        triangularise(A[b], own_order, W, V)
        for i in range(n):
            sign = math.copysign(1.0, W[i, i])
            for j in range(i, n):
                R[b, i, j] = sign * W[i, j]
    return R


@routine
def triangularise(A: Floats, order: Ints, W: Floats, V: Floats) -> None:
    """Factor A[:, order] by Householder's method, in 2 m n^2 flops.

    A: (m, columns).
    order: (n,).
    W: an m x n workspace. Its upper triangle is overwritten with R, up to the signs of its rows.
    V: an n x m workspace. Its row k is overwritten with the vector of reflection k.
    """
    m, n = len(W), len(order)
    for i in range(m):
        for j in range(n):
            W[i, j] = entry(A, (i, entry(order, j)))
    for k in range(n):
        reflect(W, k, m, k, (k, n), V[k])


@routine
def form_q(W: Floats, V: Floats, Q: Floats) -> None:
    """Overwrite the m x n workspace Q with the Q of the W and V that `triangularise` left.

    Its columns get the signs that make the diagonal of R positive.
    """
    m, n = len(Q), len(V)
    for i in range(m):
        sign = math.copysign(1.0, W[i, i]) if i < n else 0.0
        for column in range(0, n, LANES):
            store(Q, (i, column), where(iota() == i - column, sign, 0.0))
    for k in range(n - 1, -1, -1):
        _apply_reflection(Q, k, m, V[k], k, n)


@routine
def reflect(W: Floats, top: int, stop: int, pivot: int, span: tuple[int, int], v: Floats) -> None:
    """Clear column `pivot` of the workspace W below row `top`, by a Householder reflection.

    The reflection I - v v^T acts on rows top..stop-1, and reaches at least the columns
    span[0]..span[1]-1. Entries top..stop-1 of the vector v are overwritten. The cleared entries of
    W hold rounding noise, not exact zeros.
    """
    square = 0.0
    for i in range(top, stop):
        square += entry(W, (i, pivot)) * entry(W, (i, pivot))
    norm = math.sqrt(square)
    head = W[top, pivot]
    scale = 1 / math.sqrt(norm * (norm + abs(head))) if norm > 0 else 0.0
    for i in range(top + 1, stop):
        v[i] = scale * entry(W, (i, pivot))
    v[top] = scale * (head + math.copysign(norm, head))
    _apply_reflection(W, top, stop, v, span[0], span[1])


@inline
def _apply_reflection(W: Floats, top: int, stop: int, v: Floats, first: int, last: int) -> None:
    """Multiply W by I - v v^T, on rows top..stop-1 and the Vecs that hold columns first..last-1."""
    for column in range(first // LANES * LANES, last, LANES):
        dot = splat(0.0)
        for i in range(top, stop):
            dot = fma(entry(v, i), load(W, (i, column)), dot)
        for i in range(top, stop):
            store(W, (i, column), fma(entry(v, i), -dot, load(W, (i, column))))


@routine
def invert(R: Floats, F: Floats) -> None:
    """Overwrite F with R^-T, which is lower triangular. Both are n x n workspaces."""
    for i in range(len(R)):
        for column in range(0, F.shape[1], LANES):
            row = where(iota() == i - column, 1.0, 0.0)
            for above in range(column, i):
                row = fma(entry(R, (above, i)), -load(F, (above, column)), row)
            store(F, (i, column), row * (1 / R[i, i]))


@inline
def givens(a: float, b: float) -> tuple[float, float]:
    """Return the cosine and sine of the rotation that turns (a, b) into (its norm, 0)."""
    norm = math.sqrt(a * a + b * b)
    return (a / norm, b / norm) if norm > 0 else (1.0, 0.0)


@inline
def rotate(W: Floats, row: int, turn: tuple[float, float], first: int, last: int) -> None:
    """Rotate rows `row` and `row + 1` of a workspace, on the Vecs that hold columns first..last-1.

    `turn` is the cosine and sine that `givens` returns.
    """
    cosine, sine = turn
    for column in range(first // LANES * LANES, last, LANES):
        upper, lower = load(W, (row, column)), load(W, (row + 1, column))
        store(W, (row, column), fma(cosine, upper, sine * lower))
        store(W, (row + 1, column), fma(cosine, lower, -sine * upper))


@inline
def swap_columns(W: Floats, top: int, stop: int, j: int, k: int) -> None:
    """Exchange columns j and k of W, on rows top..stop-1."""
    for i in range(top, stop):
        W[i, j], W[i, k] = W[i, k], W[i, j]


@inline
def copy_rows(source: Floats, top: int, stop: int, columns: int, target: Floats) -> None:
    """Copy rows top..stop-1 between workspaces, on the Vecs that hold columns 0..columns-1."""
    for i in range(top, stop):
        for column in range(0, columns, LANES):
            store(target, (i, column), load(source, (i, column)))


@inline
def column_squares(W: Floats, top: int, stop: int, span: tuple[int, int], out: Floats) -> None:
    """Overwrite out[j] with the squared norm of column j of a workspace, over rows top..stop-1.

    This reaches at least the columns span[0]..span[1]-1. `out` is padded like a row of W.
    """
    for column in range(span[0] // LANES * LANES, span[1], LANES):
        squares = splat(0.0)
        for i in range(top, stop):
            values = load(W, (i, column))
            squares = fma(values, values, squares)
        store(out, column, squares)


@kernel
def weakest_directions(R: Floats) -> tuple[Floats, Floats]:
    """Return each R's squared singular values, and the right singular vector of the smallest.

    This is Jacobi's one-sided method, which needs no BLAS and keeps the digits of the small values.
    Rotations make the rows of R orthogonal, and each row is then a singular value times its vector.
    It costs about 30 n^3 flops.

    R: (matrix, n, padded(n)), as `triangles` returns it. It is overwritten.
    Returns: the squares, in no order, and the vectors. Both are (matrix, n).
    """
    count, n, _ = R.shape
    squares = np.zeros((count, n))
    vectors = np.empty((count, n))
    for b in range(count):
        for _ in range(_MAX_SWEEPS):
            has_rotated = False
            for gap in range(1, n):  # In this sequence a pair seldom waits for the one before it.
                for i in range(n - gap):
                    has_rotated |= _orthogonalise(R, b, i, i + gap)
            if not has_rotated:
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
    """Rotate rows i and j of R[b] so that they are orthogonal. Return False if they already are."""
    xx = yy = xy = splat(0.0)
    for column in range(0, R.shape[2], LANES):
        x, y = load(R, (b, i, column)), load(R, (b, j, column))
        xx = fma(x, x, xx)
        yy = fma(y, y, yy)
        xy = fma(x, y, xy)
    square_i, square_j, dot = total(xx), total(yy), total(xy)
    if dot * dot <= _ORTHOGONAL * square_i * square_j:
        return False

    # The tangent of twice the angle is dot / half_gap. The longer row ends up as row i.
    half_gap = 0.5 * (square_i - square_j)
    radius = math.sqrt(half_gap * half_gap + dot * dot)
    long_side = radius + abs(half_gap)
    cosine, sine = (long_side, dot) if half_gap >= 0 else (dot, long_side)
    scale = 1 / math.sqrt(2 * radius * long_side)
    cosine, sine = scale * cosine, scale * sine
    for column in range(0, R.shape[2], LANES):
        x, y = load(R, (b, i, column)), load(R, (b, j, column))
        store(R, (b, i, column), fma(cosine, x, sine * y))
        store(R, (b, j, column), fma(cosine, y, -sine * x))
    return True
