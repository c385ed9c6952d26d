"""Simulate the Babai detectors for a few trials on each of many small matrices.

A Vec is LANES numbers on which the processor works at once, and a lane is one place in a Vec. Here
each lane has a matrix of its own, and the trials take turns. Such LANES matrices are a bundle.

As in `detection`, A[:, order] = Q R, D = diag(R), U = D^-1 R and G = D^-1 Q^T. A trial sends x and
observes U x[order] + sigma G v. A level is one entry of x[order]. A cell is one point of a sweep's
grid, and its rule holds the prior (M and p), the noise level and the detector.
"""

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
    """Return the counts of successes and errors over trials first..last-1, for `tuned.simulate`.

    A: (matrix, m, n). The trials on A[b] take the random numbers of `key` and of `matrix` + b.
    orders: (matrix, order, n).
    uses, rules: (cell,). Cell c has rules[c] and, on matrix b, the order orders[b, uses[c]].
    sequence: (cell,), the cells sorted by order and then by prior. Each cell redoes only the steps
        in which it differs from the cell before.
    Returns: (kind of count, cell, matrix), with the kinds in the order of `counts.SCORED`.
    """
    count, m, n = A.shape
    trials = last - first
    counts = zeros((TALLY, len(uses), count))
    W, Q, U = zeros((m, n, LANES)), zeros((m, n, LANES)), zeros((n, n, LANES))
    V, G = zeros((n, m, LANES)), zeros((n, m, LANES))
    v = zeros((trials, m, LANES))
    uniforms = zeros((trials, n, LANES))  # from which the symbols are made
    noise = zeros((trials, n, LANES))  # G v
    sent = zeros((trials, n, LANES))  # x, by column of A
    clean = zeros((trials, n, LANES))  # U x[order]
    bars = zeros((n, LANES))
    y = zeros((n, LANES))
    answer = y  # It is by column of A, and takes the memory of y once detection is done.
    by_level = zeros((n, LANES))
    own_order = zeros((n,), np.int64)
    for j in range(n):
        own_order[j] = j

    for b in range(0, count, LANES):
        bundle_orders = orders[b : b + LANES]
        for t in range(trials):
            across_matrices(key, NOISE, matrix + b, first + t, True, v[t])
            across_matrices(key, SIGNAL, matrix + b, first + t, False, uniforms[t])
        k = -1  # the order that U, G and `noise` are for
        M = p = 0.0  # the prior that `sent` and `clean` are for; no cell has M = 0
        for cell in sequence:
            rule = rules[cell]
            if uses[cell] != k:  # Factor, and rotate the noise.
                k = uses[cell]
                M = 0.0  # The symbols must be sent again, through the new U.
                qr_in_lanes.gather(A, orders, k, b, W)
                _factor(W, V, Q, U, G)
                for t in range(trials):
                    multiply(G, False, v[t], noise[t])

            if rule.M != M or rule.p != p:  # Send the symbols.
                M, p = rule.M, rule.p
                for t in range(trials):
                    for j in range(n):
                        store(sent, (t, j), symbols(load(uniforms, (t, j)), rule))
                    _to_levels(bundle_orders, k, sent[t], by_level)
                    multiply(U, True, by_level, clean[t])

            _set_bars(W, rule, bars)
            for t in range(trials):  # Detect and score.
                for j in range(n):
                    store(y, j, fma(rule.sigma, load(noise, (t, j)), load(clean, (t, j))))
                babai(U, y, bars, rule, by_level)
                _to_columns(bundle_orders, k, by_level, answer)
                trial_counts = lane_counts(answer, sent[t], own_order, M, rule.kind != ORDINARY)
                for i in range(TALLY):
                    for place in range(len(bundle_orders)):
                        counts[i, cell, b + place] += lane(trial_counts[i], place)
    return counts


@routine
def _factor(W: Floats, V: Floats, Q: Floats, U: Floats, G: Floats) -> None:
    """Overwrite U and G for the bundle in W, with the bits that `detection.factor` gives.

    W: (m, n, lane). It is overwritten, and its diagonal is left as R's, up to signs.
    V, Q: scratch, as (n, m, lane) and (m, n, lane).
    U: (n, n, lane). It must be 0 below its diagonal beforehand.
    G: (n, m, lane).
    """
    qr_in_lanes.triangularise(W, V)
    qr_in_lanes.form_q(W, V, Q)
    for i in range(len(U)):
        inverse = 1.0 / load(W, (i, i))
        store(U, (i, i), splat(1.0))
        for j in range(i + 1, len(U)):
            store(U, (i, j), load(W, (i, j)) * inverse)
        for j in range(len(Q)):
            store(G, (i, j), load(Q, (j, i)) * abs(inverse))


@inline
def _set_bars(W: Floats, rule: Rule, bars: Floats) -> None:
    """Overwrite `bars` (level, lane) with lambda / r_kk^2, from the W that `_factor` left."""
    for k in range(len(bars)):
        ratio = splat(1.0) if math.isinf(rule.penalty) else rule.sigma / abs(load(W, (k, k)))
        store(bars, k, rule.penalty * ratio * ratio)


@inline
def _to_levels(orders: Ints, k: int, by_column: Floats, by_level: Floats) -> None:
    """Overwrite `by_level` with `by_column`, putting each lane b in the order orders[b, k]."""
    for b in range(len(orders)):
        for level in range(len(by_level)):
            column = entry(orders, (b, k, level))
            by_level[level, b] = entry(by_column, (column, b))


@inline
def _to_columns(orders: Ints, k: int, by_level: Floats, by_column: Floats) -> None:
    """Overwrite `by_column` with `by_level`, undoing the order orders[b, k] in each lane b."""
    for b in range(len(orders)):
        for level in range(len(by_level)):
            column = entry(orders, (b, k, level))
            by_column[column, b] = entry(by_level, (level, b))
