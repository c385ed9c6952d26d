"""Triangular factors of bundles of matrices, laid out as in `lanes`, and the solves with them.

For B = [H; sqrt(a) I] and a column order, R is the triangle of B[:, order] = Q R. `cholesky` finds
it from G = H^H H in n^3 / 6 multiplications, whatever the number of rows, but G squares the
condition number. So it also says where digits were lost, and there `gram_schmidt` finds R from B
itself.

A factor F holds R on and above its diagonal and R^H below it, so that both solves run along memory.
An order has the axes (bundle, place, lane), and no bundles if it is the matrices' own.
"""

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import inline, kernel, routine
from sweep.numerics.lanes import GROUP, Number, add_multiple, get, inner, put
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    copysign,
    entry,
    fma,
    lane,
    load,
    splat,
    sqrt,
    store,
    where,
)

# The most by which a factor from G may magnify rounding. It leaves r_kk^2 twelve digits, which is
# enough to tell the ties between columns.
_MAGNIFICATION = 1e4


@inline
def _gather(vector: Floats, order: Ints, out: Floats) -> None:
    """out <- vector[order], in each lane."""
    for part in range(len(vector)):
        for k in range(len(order)):
            for i in range(LANES):
                out[part, k, i] = entry(vector, (part, entry(order, (k, i)), i))


@inline
def _bring_smallest(j: int, tie: float, left: Floats, order: Ints, F: Floats) -> None:
    """Swap into place j the later column with the least square `left`."""
    start, stop, step = (j, len(F), 1) if tie > 0 else (len(F) - 1, j - 1, -1)
    best, least = splat(start), load(left, start)
    for k in range(start + step, stop, step):
        smaller = load(left, k) < least * (1 - abs(tie))
        best, least = where(smaller, k, best), where(smaller, load(left, k), least)
    here = F[j]
    for i in range(LANES):
        k = int(lane(best, i))
        left[j, i], left[k, i] = left[k, i], left[j, i]
        order[j, i], order[k, i] = order[k, i], order[j, i]
        there = F[k]
        for part in range(len(here)):
            for row in range(j):
                here[part, row, i], there[part, row, i] = there[part, row, i], here[part, row, i]


@inline
def _mirror(F: Floats) -> None:
    for j in range(len(F)):
        for k in range(j + 1, len(F)):
            real, imaginary = get(F[k], j)
            put(F[j], k, real, -imaginary)


@inline
def _is_trusted(F: Floats, sizes: Floats, u: Floats) -> Vec:
    """1 or 0, by LINPACK's estimate of the condition number.

    It solves R^H u = b, where |b_k| is the length of column k, with the signs that make u large.
    """
    n, trusted = len(F), splat(1.0)
    for k in range(n):
        real, imaginary = inner(F[k], u, 0, k)
        inverse = 1.0 / load(F, (k, 0, k))
        real = (real + copysign(sqrt(load(sizes, k)), real)) * inverse
        imaginary = imaginary * inverse
        put(u, k, -real, -imaginary)
        square = fma(real, real, imaginary * imaginary)
        trusted = where(square < _MAGNIFICATION * n, trusted, 0.0)  # NaN fails it too
    return trusted


@inline
def _set_squares(G: Floats, a: Vec, orders: Ints, b: int, squares: Floats) -> None:
    """The squared lengths of B's columns, in their order."""
    for k in range(len(G)):
        if len(orders):
            for i in range(LANES):
                column = orders[b, k, i]
                squares[k, i] = entry(G, (column, 0, column, i)) + lane(a, i)
        else:
            store(squares, k, load(G, (k, 0, k)) + a)


@kernel
def cholesky(G: Floats, a: Floats, orders: Ints, tie: float) -> tuple[Floats, Floats]:
    """The factors of G + a I, and by bundle and lane 1 where they kept their digits.

    With a `tie`, `orders` is changed so that each place gets the column with the smallest r_kk.
    Of squares that differ by less than this share the first wins, or the last if it is negative.
    """
    bundles, n, parts, _, _ = G.shape
    factors, trusted = zeros(G.shape), zeros((bundles, LANES))
    left, row = zeros((n, LANES)), zeros((parts, n, LANES))
    for b in range(bundles):
        F, Gb = factors[b], G[b]
        _set_squares(Gb, load(a, b), orders, b, left)
        for j in range(n):
            if tie:
                _bring_smallest(j, tie, left, orders[b], F)
            if len(orders):
                _gather_column(Gb, orders[b], j, row)
            _eliminate(F, j, row if len(orders) else Gb[j], left)
        _mirror(F)
        _set_squares(Gb, load(a, b), orders, b, left)
        store(trusted, b, _is_trusted(F, left, row))
    return factors, trusted


@inline
def _gather_column(G: Floats, order: Ints, j: int, out: Floats) -> None:
    """Column j of the permuted G, below its diagonal."""
    for i in range(LANES):
        column = G[order[j, i]]
        for part in range(len(out)):
            for k in range(j + 1, len(G)):
                out[part, k, i] = entry(column, (part, entry(order, (k, i)), i))


@routine
def _eliminate(F: Floats, j: int, column: Floats, left: Floats) -> None:
    """Find row j of R from column j of G, and take it off the squares that are `left`."""
    pivot, r = F[j], sqrt(load(left, j))
    inverse = 1.0 / r
    store(pivot, (0, j), r)
    for k in range(j + 1, len(F)):
        later = F[k]
        (real, imaginary), (u, v) = get(column, k), inner(pivot, later, 0, j)
        real, imaginary = (real - u) * inverse, (imaginary + v) * -inverse
        put(later, j, real, imaginary)
        store(left, k, load(left, k) - fma(real, real, imaginary * imaginary))


@inline
def _project(vector: Floats, q: Floats) -> Number:
    """Take the unit vector q out of another, and return how much of it there was."""
    real, imaginary = inner(q, vector, 0, q.shape[1])
    add_multiple(vector, q, -real, -imaginary)
    return real, imaginary


@kernel
def gram_schmidt(B: Floats) -> Floats:
    """The factors of B, which becomes Q. This is the modified process, whose R is Householder's."""
    bundles, n, parts, rows, _ = B.shape
    factors = zeros((bundles, n, parts, n, LANES))
    for b in range(bundles):
        Q, F = B[b], factors[b]
        for k in range(n):
            for j in range(k):
                real, imaginary = _project(Q[k], Q[j])
                put(F[k], j, real, imaginary)
            r = sqrt(inner(Q[k], Q[k], 0, rows)[0])
            store(F, (k, 0, k), r)
            for i in range(rows):
                real, imaginary = get(Q[k], i)
                put(Q[k], i, real / r, imaginary / r)
        _mirror(F)
    return factors


@kernel
def project(Q: Floats, vectors: Floats) -> Floats:
    """Q^H v, with v as one more column of the process, so that it keeps its digits (Björck, 1967).

    The vectors are used up.
    """
    bundles, n, parts, _, _ = Q.shape
    out = zeros((bundles, vectors.shape[1], parts, n, LANES))
    for b in range(bundles):
        for v in range(vectors.shape[1]):
            for k in range(n):
                real, imaginary = _project(vectors[b, v], Q[b, k])
                put(out[b, v], k, real, imaginary)
    return out


@inline
def substitute(F: Floats, k: int, first: int, last: int, scale: Vec, x: Floats) -> None:
    """One step of a solve: x_k <- scale (x_k - the share of the entries first..last-1)."""
    (real, imaginary), (u, v) = get(x, k), inner(F[k], x, first, last)
    put(x, k, (real - u) * scale, (imaginary - v) * scale)


@kernel
def solve_triangular(factors: Floats, vectors: Floats, adjoint: bool) -> None:
    """v <- R^-1 v, or R^-H v."""
    bundles, count, _, n, _ = vectors.shape
    for b in range(bundles):
        F, x = factors[b], vectors[b]
        for group in range(0, count, GROUP):
            for step in range(n):
                k = step if adjoint else n - 1 - step
                first, last = (0, k) if adjoint else (k + 1, n)
                inverse = 1.0 / load(F, (k, 0, k))
                for v in range(group, min(group + GROUP, count)):
                    substitute(F, k, first, last, inverse, x[v])


@routine
def set_inverse(F: Floats, T: Floats, variances: Floats) -> None:
    """The lower triangle of T <- R^-H, and `variances` <- the diagonal of (R^H R)^-1 = T^H T."""
    for j in range(len(F)):
        row, inverse = F[j], 1.0 / load(F, (j, 0, j))
        for k in range(j):
            column = T[k]
            real, imaginary = inner(row, column, k, j)
            real, imaginary = real * -inverse, imaginary * -inverse
            put(column, j, real, imaginary)
            store(variances, k, fma(real, real, fma(imaginary, imaginary, load(variances, k))))
        store(T, (j, 0, j), inverse)
        store(variances, j, inverse * inverse)


@kernel
def invert_factors(factors: Floats, keep: bool) -> tuple[Floats, Floats]:
    """`set_inverse` for each bundle. Unless T is to be kept, they all use the same memory."""
    bundles, n, parts, _, _ = factors.shape
    T = zeros((bundles if keep else 1, n, parts, n, LANES))
    variances = zeros((bundles, n, LANES))
    for b in range(bundles):
        set_inverse(factors[b], T[b if keep else 0], variances[b])
    return T, variances


@kernel
def permuted(vectors: Floats, orders: Ints, back: bool) -> Floats:
    """v[order] for each vector, or the reverse of that."""
    bundles, count, _, n, _ = vectors.shape
    out, order = zeros(vectors.shape), zeros((n, LANES), np.int64)
    for b in range(bundles):
        for k in range(n):
            for i in range(LANES):
                column = orders[b, k, i]
                order[column if back else k, i] = k if back else column
        for v in range(count):
            _gather(vectors[b, v], order, out[b, v])
    return out
