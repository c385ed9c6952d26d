"""Triangular factors of bundles of matrices, laid out as in `lanes`, and the solves with them.

For B = [H; sqrt(a) I] and a column order, R is the triangle of B[:, order] = Q R. `cholesky` finds
it from G = H^H H in n^3 / 6 multiplications, whatever the number of rows, but G squares the
condition number. So it also says where digits were lost, and there `gram_schmidt` finds R from B
itself.

A factor F holds R on and above its diagonal and R^H below it, so that both solves run along memory.
An order has the axes (bundle, place, lane). Since each lane has its own, a matrix that is to be
permuted comes `unbundled`, with the axes (bundle, lane, column, part, row).
"""

from typing import TypeAlias

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.lanes import (
    GROUP,
    Number,
    add_multiple,
    get,
    inner,
    put,
    set_adjoint_times,
    set_gram,
)
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    copysign,
    entry,
    fma,
    lane,
    load,
    set_entry,
    splat,
    sqrt,
    store,
    where,
)

# The most by which a factor from G may magnify rounding. It leaves r_kk^2 twelve digits, which is
# enough to tell the ties between columns.
_MAGNIFICATION = 1e4

Scratch: TypeAlias = tuple[Floats, Floats, Floats]  # a real vector, and two with all their parts


@inline
def _gather(vector: Floats, order: Ints, out: Floats) -> None:
    """out <- vector[order], in each lane."""
    for part in range(len(vector)):
        for k in range(len(order)):
            for i in range(LANES):
                set_entry(out, (part, k, i), entry(vector, (part, entry(order, (k, i)), i)))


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
        for part in range(len(here) if k > j else 0):
            ours, theirs = here[part], F[k, part]
            for row in range(j):
                kept = entry(ours, (row, i))
                set_entry(ours, (row, i), entry(theirs, (row, i)))
                set_entry(theirs, (row, i), kept)


@routine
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


@allocating
def _new_scratch(n: int, parts: int) -> Scratch:
    return zeros((n, LANES)), zeros((parts, n, LANES)), zeros((parts, n, LANES))


@routine
def _set_ridged_factor(G: Floats, a: Vec, R: Floats, scratch: Scratch) -> Vec:
    """The upper triangle of R <- that of G + a I. Returns 1 where it kept its digits."""
    left, ridge, line = scratch[0], scratch[1][0], scratch[2]
    for k in range(len(G)):
        store(ridge, k, a)
    set_factor(G, ridge, R, left, line)
    for k in range(len(G)):
        store(left, k, load(G, (k, 0, k)) + a)
    return _is_trusted(R, left, line)


@kernel
def cholesky(G: Floats, a: Floats) -> tuple[Floats, Floats]:
    """The factors of G + a I, and by bundle and lane 1 where they kept their digits."""
    bundles, n, parts, _, _ = G.shape
    factors, trusted = empty(G.shape), zeros((bundles, LANES))
    scratch = _new_scratch(n, parts)
    for b in range(bundles):
        store(trusted, b, _set_ridged_factor(G[b], load(a, b), factors[b], scratch))
        _mirror(factors[b])
    return factors, trusted


@routine
def _unbundle(G: Floats, out: Floats) -> None:
    """For one bundle. If `out` has twice as many columns, it gets the real model."""
    n, parts = len(G), G.shape[1]
    for k in range(n):
        for i in range(LANES):
            column = out[i, k]
            for part in range(parts):
                for j in range(n):
                    set_entry(column, (part, j), entry(G, (k, part, j, i)))
            for j in range(n if out.shape[1] > n else 0):
                set_entry(out, (i, n + k, 0, j), -entry(column, (1, j)))
                set_entry(out, (i, n + k, 1, j), entry(column, (0, j)))


@kernel
def unbundled(G: Floats, as_real: bool) -> Floats:
    """Each lane's matrix in memory of its own; `as_real`, the real model of a complex one."""
    bundles, n, parts, _, _ = G.shape
    copies = 2 if as_real else 1
    out = empty((bundles, LANES, copies * n, parts, n))
    for b in range(bundles):
        _unbundle(G[b], out[b])
    return out.reshape((bundles, LANES, copies * n, parts // copies, copies * n))


@inline
def _set_squares(G: Floats, a: Floats, order: Ints, squares: Floats) -> None:
    """The squared lengths of B's columns, in their order."""
    for i in range(LANES):
        for k in range(len(order)):
            column = entry(order, (k, i))
            squares[k, i] = entry(G, (i, column, 0, column)) + a[i]


@inline
def _gather_column(G: Floats, order: Ints, j: int, out: Floats) -> None:
    """Column j of the permuted G, below its diagonal."""
    for i in range(LANES):
        for part in range(len(out)):
            column = G[i, order[j, i], part]
            for k in range(j + 1, len(order)):
                set_entry(out, (part, k, i), entry(column, entry(order, (k, i))))


@routine
def _set_permuted_factor(
    G: Floats, a: Floats, order: Ints, tie: float, F: Floats, scratch: Scratch
) -> None:
    left, column, line = scratch
    _set_squares(G, a, order, left)
    for j in range(len(F)):
        if tie:
            _bring_smallest(j, tie, left, order, F)
        _gather_column(G, order, j, column)
        _eliminate(F, j, column, left, line)


@kernel
def permuted_cholesky(G: Floats, a: Floats, orders: Ints, tie: float) -> tuple[Floats, Floats]:
    """`cholesky` in these orders, for an `unbundled` G.

    With a `tie`, `orders` is changed so that each place gets the column with the smallest r_kk.
    Of squares that differ by less than this share the first wins, or the last if it is negative.
    """
    bundles, _, n, parts, _ = G.shape
    factors, trusted = empty((bundles, n, parts, n, LANES)), zeros((bundles, LANES))
    scratch = _new_scratch(n, parts)
    for b in range(bundles):
        _set_permuted_factor(G[b], a[b], orders[b], tie, factors[b], scratch)
        _set_squares(G[b], a[b], orders[b], scratch[0])
        store(trusted, b, _is_trusted(factors[b], scratch[0], scratch[1]))
        _mirror(factors[b])
    return factors, trusted


@kernel
def vblast_cholesky(G: Floats, a: Floats, as_real: bool, tie: float) -> tuple[Ints, Floats, Floats]:
    """Orders that give the last places the largest r_kk, and `cholesky` in those orders.

    Cholesky's process on P = (G + a I)^-1, with the smallest pivot first, gives R^-H with its
    places reversed. With `as_real`, the columns of a complex G's real model are ordered.
    """
    bundles, columns, own_parts, _, _ = G.shape
    n, parts = (2 * columns, 1) if as_real else (columns, own_parts)
    factors, trusted = empty((bundles, n, parts, n, LANES)), zeros((bundles, LANES))
    orders, order = empty((bundles, n, LANES), np.int64), zeros((n, LANES), np.int64)
    # A bundle goes through all the steps while its few matrices are in the nearest cache.
    R, T = zeros(factors.shape[1:]), zeros(factors.shape[1:])
    own_R = zeros(G.shape[1:]) if as_real else R.reshape(G.shape[1:])
    own_T = zeros(G.shape[1:]) if as_real else T.reshape(G.shape[1:])
    own_scratch, scratch = _new_scratch(columns, own_parts), _new_scratch(n, parts)
    P, no_ridge = zeros((LANES, n, own_parts, columns)), zeros((LANES,))
    for b in range(bundles):
        store(trusted, b, _set_ridged_factor(G[b], load(a, b), own_R, own_scratch))
        set_inverse(own_R, own_T, own_scratch[0], own_scratch[1])
        set_gram(own_T, True, own_R)
        _unbundle(own_R, P)
        for k in range(n):
            for i in range(LANES):
                order[k, i] = n - 1 - k
        _set_permuted_factor(P.reshape((LANES, n, parts, n)), no_ridge, order, -tie, R, scratch)
        set_inverse(R, T, scratch[0], scratch[1])
        for k in range(n):
            for i in range(LANES):
                orders[b, k, i] = order[n - 1 - k, i]
            for j in range(k + 1):
                real, imaginary = get(T[n - 1 - k], n - 1 - j)
                put(factors[b, k], j, real, imaginary)
        _mirror(factors[b])
    return orders, factors, trusted


@routine
def _eliminate(F: Floats, j: int, column: Floats, left: Floats, line: Floats) -> None:
    """Find row j of R from column j of G, and take it off the squares that are `left`."""
    pivot, r = F[j], sqrt(load(left, j))
    inverse = 1.0 / r
    put(pivot, j, r, splat(0.0))
    set_adjoint_times(F, (j + 1, len(F)), pivot, (0, j), line)
    for k in range(j + 1, len(F)):
        (real, imaginary), (u, v) = get(column, k), get(line, k)
        real, imaginary = (real - u) * inverse, (v - imaginary) * inverse
        put(F[k], j, real, imaginary)
        store(left, k, load(left, k) - fma(real, real, imaginary * imaginary))


@routine
def set_factor(G: Floats, ridge: Floats, F: Floats, left: Floats, line: Floats) -> None:
    """The upper triangle of F <- R, where R^H R = G + diag(ridge). The last two are scratch."""
    for k in range(len(G)):
        store(left, k, load(G, (k, 0, k)) + load(ridge, k))
    for j in range(len(G)):
        _eliminate(F, j, G[j], left, line)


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
def set_inverse(F: Floats, T: Floats, variances: Floats, line: Floats) -> None:
    """T <- R^-H, and `variances` <- the diagonal of (R^H R)^-1 = T^H T.

    T must be 0 above its diagonal, and `line` is scratch.
    """
    for j in range(len(F)):
        inverse = 1.0 / load(F, (j, 0, j))
        set_adjoint_times(T, (0, j), F[j], (0, j), line, True)
        for k in range(j):
            real, imaginary = get(line, k)
            real, imaginary = real * -inverse, imaginary * inverse
            put(T[k], j, real, imaginary)
            store(variances, k, fma(real, real, fma(imaginary, imaginary, load(variances, k))))
        store(T, (j, 0, j), inverse)
        store(variances, j, inverse * inverse)


@routine
def apply_inverse(F: Floats, T: Floats, vector: Floats, line: Floats) -> None:
    """vector <- (R^H R)^-1 vector, after `set_inverse`."""
    for k in range(len(F)):
        (real, imaginary), (u, v) = get(vector, k), inner(F[k], line, 0, k)
        put(line, k, (real - u) * load(T, (k, 0, k)), (imaginary - v) * load(T, (k, 0, k)))
    set_adjoint_times(T, (0, len(F)), line, (0, len(F)), vector, True)


@kernel
def inverse_diagonals(factors: Floats) -> Floats:
    """The diagonal of (R^H R)^-1, by bundle, place and lane."""
    bundles, n, parts, _, _ = factors.shape
    T, line = zeros(factors.shape[1:]), zeros((parts, n, LANES))
    variances = zeros((bundles, n, LANES))
    for b in range(bundles):
        set_inverse(factors[b], T, variances[b], line)
    return variances


@kernel
def permuted(vectors: Floats, orders: Ints, back: bool) -> Floats:
    """v[order] for each vector, or the reverse of that."""
    bundles, count, _, n, _ = vectors.shape
    out, order = empty(vectors.shape), zeros((n, LANES), np.int64)
    for b in range(bundles):
        for k in range(n):
            for i in range(LANES):
                column = orders[b, k, i]
                order[column if back else k, i] = k if back else column
        for v in range(count):
            _gather(vectors[b, v], order, out[b, v])
    return out
