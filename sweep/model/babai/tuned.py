"""What is asked of the Babai detectors. Each function picks the kernel that suits its sizes.

Cell c has rules[c] and, on matrix b of a stack, the column order orders[b, uses[c]]. Whichever
kernel runs, a value has the same bits, and depends on no other cell or matrix.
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

FEW_TRIALS = 4  # up to here, lanes are better spent on small matrices than on their trials


def analyse(A: Floats, orders: Ints, uses: Ints, rules: Array) -> tuple[Floats, Floats]:
    """ln SP and ln min r_kk, each by cell and matrix."""
    _, m, n = A.shape
    run = analyse_in_bundles if qr_in_lanes.suits(m, n) else analyse_each
    return run(A, orders, uses, uses.argsort(), rules)


def simulate(
    A: Floats, orders: Ints, uses: Ints, rules: Array, key: int, matrix: int, first: int, last: int
) -> Floats:
    """Each of COUNTS over trials first..last-1, by count, cell and matrix.

    A[0] is matrix number `matrix` of the stream `key`. A trial draws x and v, forms the
    observation Q^T y = R x[order] + sigma Q^T v, detects, and compares with x.
    """
    by_prior = -rules["sigma"], rules["p"], rules["M"]
    if last - first <= FEW_TRIALS and qr_in_lanes.suits(*A.shape[1:]):
        sequence = np.lexsort((*by_prior, uses))
        return simulate_few(A, orders, uses, sequence, rules, key, matrix, first, last)
    return simulate_many(A, orders, uses, np.lexsort(by_prior), rules, key, matrix, first, last)


@kernel
def recover(A: Floats, order: Ints, rules: Array, observations: Floats) -> Floats:
    """Detect x in each row of `observations` under rules[0]."""
    m, n = A.shape
    W, V, Q = workspace(m, n), workspace(n, m), workspace(m, n)
    U, G, r, bars = zeros((n, n)), zeros((n, m)), zeros((n,)), zeros((n,))
    factor(A, order, W, V, Q, U, G, r)
    set_bars(r, n, rules[0], bars)
    seen, y, x = workspace(m, LANES), workspace(n, LANES), workspace(n, LANES)
    out = zeros((len(observations), n))
    for first in range(0, len(out), LANES):
        trials = min(LANES, len(out) - first)
        for t in range(trials):
            for i in range(m):
                seen[i, t] = observations[first + t, i]
        multiply(G, False, seen, y)
        babai(U, y, bars, rules[0], x)
        for t in range(trials):
            for k in range(n):
                out[first + t, order[k]] = x[k, t]
    return out
