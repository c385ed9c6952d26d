"""Few trials on small matrices: each lane has a matrix of its own, and the trials take turns."""

import math

import numpy as np

from sweep.model.babai.detection import babai, multiply, symbols
from sweep.model.counts import TALLY, lane_counts
from sweep.model.theory.rules import ORDINARY, Rule
from sweep.numerics import qr_in_lanes
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, entry, fma, lane, load, splat, store
from sweep.numerics.streams import NOISE, SIGNAL, across_matrices


@routine
def _factor(W: Floats, V: Floats, Q: Floats, U: Floats, G: Floats) -> None:
    """U and G of the bundle in W, as `babai.factor` gives them. W keeps R's diagonal."""
    qr_in_lanes.triangularise(W, V)
    qr_in_lanes.orthonormal(W, V, Q)
    for i in range(len(U)):
        inverse = 1.0 / load(W, (i, i))
        store(U, (i, i), splat(1.0))
        for j in range(i + 1, len(U)):
            store(U, (i, j), load(W, (i, j)) * inverse)
        for j in range(len(Q)):
            store(G, (i, j), load(Q, (j, i)) * abs(inverse))


@inline
def _set_bars(W: Floats, rule: Rule, bars: Floats) -> None:
    """`babai.set_bars` for a bundle."""
    for k in range(len(bars)):
        ratio = splat(1.0) if math.isinf(rule.penalty) else rule.sigma / abs(load(W, (k, k)))
        store(bars, k, rule.penalty * ratio * ratio)


@inline
def _to_levels(orders: Ints, k: int, by_column: Floats, by_level: Floats) -> None:
    """Put each lane of a tile in the order k of its own matrix."""
    for b in range(len(orders)):
        for level in range(len(by_level)):
            by_level[level, b] = entry(by_column, (entry(orders, (b, k, level)), b))


@inline
def _to_columns(orders: Ints, k: int, by_level: Floats, by_column: Floats) -> None:
    """The reverse of `_to_levels`."""
    for b in range(len(orders)):
        for level in range(len(by_level)):
            by_column[entry(orders, (b, k, level)), b] = entry(by_level, (level, b))


@kernel
def simulate_few(
    A: Floats,
    orders: Ints,
    uses: Ints,
    sequence: Ints,
    rules: Array,
    key: int,
    matrix: int,
    first: int,
    last: int,
) -> Floats:
    """`simulate`. Cells come as in `sequence`, and redo only what differs from the cell before."""
    count, m, n = A.shape
    trials, counts = last - first, zeros((TALLY, len(uses), count))
    W, Q, U = zeros((m, n, LANES)), zeros((m, n, LANES)), zeros((n, n, LANES))
    V, G, v = zeros((n, m, LANES)), zeros((n, m, LANES)), zeros((trials, m, LANES))
    u, noise = zeros((trials, n, LANES)), zeros((trials, n, LANES))
    sent, clean = zeros((trials, n, LANES)), zeros((trials, n, LANES))
    bars = zeros((n, LANES))
    y = zeros((n, LANES))
    x = zeros((n, LANES))
    columns = zeros((n,), np.int64)
    for j in range(n):
        columns[j] = j
    for b in range(0, count, LANES):
        own = orders[b : b + LANES]
        for t in range(trials):
            across_matrices(key, NOISE, matrix + b, first + t, True, v[t])
            across_matrices(key, SIGNAL, matrix + b, first + t, False, u[t])
        k, M, p = -1, 0.0, 0.0
        for c in sequence:
            rule = rules[c]
            if uses[c] != k:  # factor, and rotate the noise
                k, M = uses[c], 0.0
                qr_in_lanes.gather(A, orders, k, b, W)
                _factor(W, V, Q, U, G)
                for t in range(trials):
                    multiply(G, False, v[t], noise[t])
            if rule.M != M or rule.p != p:  # send
                M, p = rule.M, rule.p
                for t in range(trials):
                    for j in range(n):
                        store(sent, (t, j), symbols(load(u, (t, j)), rule))
                    _to_levels(own, k, sent[t], x)
                    multiply(U, True, x, clean[t])
            _set_bars(W, rule, bars)
            for t in range(trials):  # detect and score
                for j in range(n):
                    store(y, j, fma(rule.sigma, load(noise, (t, j)), load(clean, (t, j))))
                babai(U, y, bars, rule, x)
                _to_columns(own, k, x, y)
                found = lane_counts(y, sent[t], columns, M, rule.kind != ORDINARY)
                for i in range(TALLY):
                    for place in range(len(own)):
                        counts[i, c, b + place] += lane(found[i], place)
    return counts
