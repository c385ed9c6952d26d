"""Cholesky factors with an order of columns for each lane, given or found by pivoting.

For B = [H; sqrt(a) I] and a column order, R is the triangle of B[:, order] = Q R. It is found from
G = H^H H, and comes as a factor that holds R on and above its diagonal and R^H below it. As in
`cholesky`, each factor comes with a flag, which is 1 if the factor kept its digits and else 0.

A bundle is LANES matrices, one in each lane of the processor's vectors. A matrix has the axes
(column, part, row, lane), with one part if it is real and two if it is complex. An order has the
axes (place, lane), and holds the column of B that stands at each place. Since each lane has its own
order, a matrix that is to be permuted comes `unbundled`, with the axes (lane, column, part, row).
"""

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.cholesky import (
    Scratch,
    eliminate,
    is_trusted,
    mirror,
    new_scratch,
    set_checked_factor,
    set_inverse,
)
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.lanes import get, put, set_gram
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import LANES, entry, lane, load, set_entry, splat, store, where


@kernel
def permuted_cholesky(G: Floats, a: Floats, orders: Ints, tie: float) -> tuple[Floats, Floats]:
    """Return the factor of each G + a I with its columns in an order, and the factor's flag.

    If `tie` is 0, the orders are taken as given. Otherwise pivoting starts from them and permutes
    them in place, so that each place in turn gets the column with the smallest r_kk. Two r_kk^2
    whose relative difference is below |tie| count as equal. The column at the earlier place then
    wins, or that at the later place if `tie` is negative.

    G: (bundle, lane, column, part, row), as `unbundled` returns it.
    a: (bundle, lane).
    orders: (bundle, place, lane).
    Returns: the factors as (bundle, place, part, row, lane), and the flags as (bundle, lane).
    """
    bundles, _, n, parts, _ = G.shape
    factors = empty((bundles, n, parts, n, LANES))
    trusted = zeros((bundles, LANES))
    scratch = new_scratch(n, parts)
    squares, line, _ = scratch
    for b in range(bundles):
        _set_permuted_factor(G[b], a[b], orders[b], tie, factors[b], scratch)
        _set_squares(G[b], a[b], orders[b], squares)
        store(trusted, b, is_trusted(factors[b], squares, line))
        mirror(factors[b])
    return factors, trusted


@kernel
def vblast_cholesky(G: Floats, a: Floats, as_real: bool, tie: float) -> tuple[Ints, Floats, Floats]:
    """Return V-BLAST's order for each G + a I, the factor in that order, and the factor's flag.

    The order fills the places from the last, and gives each the column with the largest r_kk.
    Cholesky's process on P = (G + a I)^-1, with the smallest pivot first, finds it. The factor of P
    is then R^-H with its places reversed. Two pivots whose relative difference is below `tie` count
    as equal.

    G: (bundle, column, part, row, lane). With `as_real`, it is complex, and the columns of its real
        model [[Re, -Im], [Im, Re]] are ordered. The factors are then real, and twice the size.
    a: (bundle, lane).
    Returns: the orders as (bundle, place, lane), the factors as (bundle, place, part, row, lane),
        and the flags as (bundle, lane).
    """
    bundles, given_n, given_parts, _, _ = G.shape
    n = 2 * given_n if as_real else given_n
    parts = 1 if as_real else given_parts
    factors = empty((bundles, n, parts, n, LANES))
    trusted = zeros((bundles, LANES))
    orders = empty((bundles, n, LANES), np.int64)

    # A bundle goes through all the steps while these few matrices are in the nearest cache. The
    # `given` ones are shaped like G, and share the memory of the others if the shapes agree.
    reversed_order = zeros((n, LANES), np.int64)
    R = zeros(factors.shape[1:])
    T = zeros(factors.shape[1:])
    given_R = zeros(G.shape[1:]) if as_real else R.reshape(G.shape[1:])
    given_T = zeros(G.shape[1:]) if as_real else T.reshape(G.shape[1:])
    given_scratch = new_scratch(given_n, given_parts)
    scratch = new_scratch(n, parts)
    P = zeros((LANES, n, given_parts, given_n))
    no_ridge = zeros((LANES,))

    for b in range(bundles):
        # Find P = T^H T, where T = R^-H in the columns' own order. P takes the memory of R.
        store(trusted, b, set_checked_factor(G[b], load(a, b), given_R, given_scratch))
        set_inverse(given_R, given_T, given_scratch[0], given_scratch[1])
        set_gram(given_T, True, given_R)
        _unbundle(given_R, P)

        # Factor P with pivoting, and invert that factor.
        for k in range(n):
            for i in range(LANES):
                reversed_order[k, i] = n - 1 - k
        square_P = P.reshape((LANES, n, parts, n))
        _set_permuted_factor(square_P, no_ridge, reversed_order, -tie, R, scratch)
        set_inverse(R, T, scratch[0], scratch[1])

        # Reverse the places, which makes the lower triangle T the upper triangle that is wanted.
        for k in range(n):
            for i in range(LANES):
                orders[b, k, i] = reversed_order[n - 1 - k, i]
            for j in range(k + 1):
                real, imaginary = get(T[n - 1 - k], n - 1 - j)
                put(factors[b, k], j, real, imaginary)
        mirror(factors[b])
    return orders, factors, trusted


@kernel
def unbundled(G: Floats, as_real: bool) -> Floats:
    """Return a copy of square matrices in which each lane's matrix has memory of its own.

    G: (bundle, column, part, row, lane). With `as_real`, it is complex, and the copy is its real
        model [[Re, -Im], [Im, Re]].
    Returns: (bundle, lane, column, part, row).
    """
    bundles, n, parts, _, _ = G.shape
    growth = 2 if as_real else 1
    out = empty((bundles, LANES, growth * n, parts, n))
    for b in range(bundles):
        _unbundle(G[b], out[b])
    return out.reshape((bundles, LANES, growth * n, parts // growth, growth * n))


@kernel
def permuted(vectors: Floats, orders: Ints, back: bool) -> Floats:
    """Return v[order] for each vector v. With `back`, undo that permutation instead.

    vectors: (bundle, vector, part, entry, lane), as is the result.
    orders: (bundle, place, lane).
    """
    bundles, count, _, n, _ = vectors.shape
    out = empty(vectors.shape)
    sources = zeros((n, LANES), np.int64)  # the entry of v that each entry of the result takes
    for b in range(bundles):
        for k in range(n):
            for i in range(LANES):
                column = orders[b, k, i]
                if back:
                    sources[column, i] = k
                else:
                    sources[k, i] = column
        for v in range(count):
            _gather(vectors[b, v], sources, out[b, v])
    return out


@inline
def _gather(vector: Floats, order: Ints, out: Floats) -> None:
    """Overwrite `out` with vector[order] in each lane. Both vectors are (part, entry, lane)."""
    for part in range(len(vector)):
        for k in range(len(order)):
            for i in range(LANES):
                source = entry(order, (k, i))
                set_entry(out, (part, k, i), entry(vector, (part, source, i)))


@routine
def _unbundle(G: Floats, out: Floats) -> None:
    """Copy one bundle G (column, part, row, lane) to `out` (lane, column, part, row).

    If `out` has twice as many columns as G, column n + k gets i times column k. In memory, that
    makes `out` the real model of G.
    """
    n, parts = len(G), G.shape[1]
    as_real = out.shape[1] > n
    for k in range(n):
        for i in range(LANES):
            column = out[i, k]
            for part in range(parts):
                for j in range(n):
                    set_entry(column, (part, j), entry(G, (k, part, j, i)))
            if as_real:
                for j in range(n):
                    set_entry(out, (i, n + k, 0, j), -entry(column, (1, j)))
                    set_entry(out, (i, n + k, 1, j), entry(column, (0, j)))


@routine
def _set_permuted_factor(
    G: Floats, a: Floats, order: Ints, tie: float, F: Floats, scratch: Scratch
) -> None:
    """Overwrite the upper triangle of F with the factor of G + a I in an order, for one bundle.

    G: (lane, column, part, row).
    a: (lane,).
    order: (place, lane). Unless `tie` is 0, pivoting changes it, as `permuted_cholesky` describes.
    F: (place, part, row, lane).
    """
    squares, column, line = scratch
    _set_squares(G, a, order, squares)
    for j in range(len(F)):
        if tie != 0:
            _bring_smallest(j, tie, squares, order, F)
        _gather_column(G, order, j, column)
        eliminate(F, j, column, squares, line)


@inline
def _set_squares(G: Floats, a: Floats, order: Ints, squares: Floats) -> None:
    """Overwrite `squares` (place, lane) with the squared lengths of B's columns, G_kk + a."""
    for i in range(LANES):
        for k in range(len(order)):
            column = entry(order, (k, i))
            squares[k, i] = entry(G, (i, column, 0, column)) + a[i]


@inline
def _gather_column(G: Floats, order: Ints, j: int, out: Floats) -> None:
    """Copy column j of the permuted G, below its diagonal, to `out` (part, place, lane)."""
    for i in range(LANES):
        for part in range(len(out)):
            column = G[i, order[j, i], part]
            for k in range(j + 1, len(order)):
                set_entry(out, (part, k, i), entry(column, entry(order, (k, i))))


@inline
def _bring_smallest(j: int, tie: float, squares: Floats, order: Ints, F: Floats) -> None:
    """Swap into place j the column, from that place on, that would have the smallest r_jj.

    `squares` (place, lane) holds the r_jj^2 that each column would have. The swap is made there, in
    `order`, and in the j rows of F that are finished.
    """
    if tie > 0:  # The column that the search meets first wins a tie.
        start, stop, step = j, len(F), 1
    else:
        start, stop, step = len(F) - 1, j - 1, -1
    best_place = splat(start)
    least = load(squares, start)
    for k in range(start + step, stop, step):
        is_smaller = load(squares, k) < least * (1 - abs(tie))
        best_place = where(is_smaller, k, best_place)
        least = where(is_smaller, load(squares, k), least)

    column_j = F[j]
    for i in range(LANES):
        k = int(lane(best_place, i))
        squares[j, i], squares[k, i] = squares[k, i], squares[j, i]
        order[j, i], order[k, i] = order[k, i], order[j, i]
        if k > j:
            for part in range(len(column_j)):
                part_j, part_k = column_j[part], F[k, part]
                for row in range(j):
                    displaced = entry(part_j, (row, i))
                    set_entry(part_j, (row, i), entry(part_k, (row, i)))
                    set_entry(part_k, (row, i), displaced)
