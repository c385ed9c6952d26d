"""Cholesky factors with an order of columns for each lane, given or found by pivoting."""

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.cholesky import (
    Scratch,
    _eliminate,
    _is_trusted,
    _mirror,
    _new_scratch,
    _set_ridged_factor,
    set_inverse,
)
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.lanes import (
    get,
    put,
    set_gram,
)
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import (
    LANES,
    entry,
    lane,
    load,
    set_entry,
    splat,
    store,
    where,
)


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
