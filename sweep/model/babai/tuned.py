"""Analyse, simulate and run the Babai detectors of the real model, y = A x + sigma v.

A cell is one point of a sweep's grid. Its rule (see `theory.rules`) holds the prior, the noise
level and the detector. `analyse` and `simulate` treat many cells on a stack of matrices at once:

    A         (matrix, m, n)
    orders    (matrix, order, n), the column orders that the cells' ordering strategies found
    uses      (cell,), so that cell c has the column order orders[b, uses[c]] on matrix b
    rules     (cell,), records of the type RULE

Both pick the kernel that suits the sizes. The kernels differ in what they put into the LANES lanes
of the processor's vectors. Whichever runs, a value has the same bits, and depends on no other cell
or matrix.
"""

import numpy as np

from sweep.model.babai.analysis import analyse_each, analyse_in_bundles
from sweep.model.babai.detection import babai, factor, multiply, set_bars
from sweep.model.babai.few_trials import simulate_few
from sweep.model.babai.many_trials import simulate_many
from sweep.numerics import qr_in_lanes
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import kernel
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, workspace

# Up to so many trials, the lanes are better spent on small matrices than on their trials.
FEW_TRIALS = 4


def analyse(A: Floats, orders: Ints, uses: Ints, rules: Array) -> tuple[Floats, Floats]:
    """Return the logarithms of the exact success probability and of the smallest r_kk.

    Both are (cell, matrix). The r_kk are the diagonal of R in A[:, order] = Q R.
    """
    _, m, n = A.shape
    cells_by_order = uses.argsort()
    if qr_in_lanes.is_small(m, n):
        return analyse_in_bundles(A, orders, uses, cells_by_order, rules)
    return analyse_each(A, orders, uses, cells_by_order, rules)


def simulate(
    A: Floats, orders: Ints, uses: Ints, rules: Array, key: int, matrix: int, first: int, last: int
) -> Floats:
    """Return the counts of successes and errors over trials first..last-1.

    A trial draws x and v, forms the observation Q^T y = R x[order] + sigma Q^T v, detects, and
    compares with x. The trials on A[b] take the random numbers that `numerics.streams` has under
    `key` for the matrix with the number `matrix` + b.

    Returns: (kind of count, cell, matrix), with the kinds in the order of `counts.SCORED`.
    """
    _, m, n = A.shape
    # As keys of `lexsort`, these sort by M, then by p, and then by falling sigma.
    by_prior = -rules["sigma"], rules["p"], rules["M"]
    if last - first <= FEW_TRIALS and qr_in_lanes.is_small(m, n):
        sequence = np.lexsort((*by_prior, uses))
        return simulate_few(A, orders, uses, sequence, rules, key, matrix, first, last)
    sequence = np.lexsort(by_prior)
    return simulate_many(A, orders, uses, sequence, rules, key, matrix, first, last)


@kernel
def recover(A: Floats, order: Ints, rules: Array, observations: Floats) -> Floats:
    """Return the Babai point of each observation y, under rules[0].

    A: (m, n).
    order: (n,). The column at its last place is decided first.
    observations: (observation, m).
    Returns: (observation, n), in the order of A's own columns.
    """
    m, n = A.shape
    W, V, Q = workspace(m, n), workspace(n, m), workspace(m, n)
    U, G, r = zeros((n, n)), zeros((n, m)), zeros((n,))
    factor(A, order, W, V, Q, U, G, r)
    bars = zeros((n,))
    set_bars(r, n, rules[0], bars)

    y = workspace(m, LANES)  # Each lane of these three has an observation of its own.
    rotated_y = workspace(n, LANES)
    x = workspace(n, LANES)
    out = zeros((len(observations), n))
    for first in range(0, len(out), LANES):
        lanes_used = min(LANES, len(out) - first)
        for t in range(lanes_used):
            for i in range(m):
                y[i, t] = observations[first + t, i]
        multiply(G, False, y, rotated_y)
        babai(U, rotated_y, bars, rules[0], x)
        for t in range(lanes_used):
            for k in range(n):
                out[first + t, order[k]] = x[k, t]
    return out
