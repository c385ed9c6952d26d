"""The kernels of `tuned.analyse`, which find the exact success probability (SP) of many cells.

A cell is one point of a sweep's grid. Cell c has the prior, noise and detector of rules[c] and, on
matrix b, the column order orders[b, uses[c]]. Its -ln SP is a sum of one loss for each level k
(entry of x[order]), which depends on A only through r_kk in A[:, order] = Q R. So cells with the
same order share a factorisation. Different ordering strategies often find the same order, and
`link_cells` detects that matrix by matrix.

Both kernels take these arrays, and overwrite none of them:

    A           (matrix, m, n)
    orders      (matrix, order, n)
    uses        (cell,)
    sequence    (cell,), the cells' numbers, sorted by `uses`
    rules       (cell,), records of the type `theory.rules.RULE`

They work on a Vec of LANES numbers at a time, and a lane is one place in a Vec.
"""

import math

import numpy as np

from sweep.model.theory.formula import level_losses, total_loss
from sweep.numerics import qr_in_lanes
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.qr import triangularise
from sweep.numerics.simd import (
    LANES,
    Vec,
    entry,
    iota,
    lane,
    load,
    minimum,
    padded,
    splat,
    store,
    where,
    workspace,
)

# The rows of `links`, which holds a linked list of cells for each distinct order of one matrix.
FIRST = 0  # by order: its first cell, or -1 if it has none or an earlier order equals it
NEXT = 1  # by cell: the next cell with the same order, or -1
_EQUAL = 2  # by order: the earliest order that equals it
LINK_ROWS = 3


@kernel
def analyse_each(
    A: Floats, orders: Ints, uses: Ints, sequence: Ints, rules: Array
) -> tuple[Floats, Floats]:
    """Return ln SP and ln min r_kk, each as (cell, matrix), by taking one matrix at a time."""
    count, m, n = A.shape
    log_sp = zeros((len(uses), count))
    log_min_r = zeros((len(uses), count))
    W, V = workspace(m, n), workspace(n, m)
    r = zeros((padded(n),))
    scratch = zeros((padded(n),))
    links = zeros((LINK_ROWS, len(uses) + orders.shape[1]), np.int64)
    for b in range(count):
        link_cells(orders[b], uses, sequence, links)
        for k in range(orders.shape[1]):
            cell = links[FIRST, k]
            if cell < 0:
                continue
            triangularise(A[b], orders[b, k], W, V)
            smallest = math.inf
            for level in range(n):
                r_kk = abs(W[level, level])
                r[level] = r_kk
                if r_kk < smallest:
                    smallest = r_kk
            log_smallest = math.log(smallest)
            while cell >= 0:
                loss = total_loss(r, n, rules[cell], scratch)
                log_sp[cell, b] = 0.0 - loss  # Unlike -loss, this is never -0.0.
                log_min_r[cell, b] = log_smallest
                cell = links[NEXT, cell]
    return log_sp, log_min_r


@kernel
def analyse_in_bundles(
    A: Floats, orders: Ints, uses: Ints, sequence: Ints, rules: Array
) -> tuple[Floats, Floats]:
    """Return ln SP and ln min r_kk, each as (cell, matrix), taking LANES matrices at a time."""
    count, m, n = A.shape
    log_sp = zeros((len(uses), count))
    log_min_r = zeros((len(uses), count))
    W, V = zeros((m, n, LANES)), zeros((n, m, LANES))
    r = zeros((n * LANES,))  # This and `losses` hold one Vec for each level in turn.
    losses = zeros((n * LANES,))
    log_smallest = zeros((LANES,))
    for first in range(0, count, LANES):
        lanes_used = min(LANES, count - first)
        factored_order = -1
        for cell in sequence:
            if uses[cell] != factored_order:
                factored_order = uses[cell]
                qr_in_lanes.gather(A, orders, factored_order, first, W)
                qr_in_lanes.triangularise(W, V)
                smallest = splat(math.inf)
                for k in range(n):  # The spare lanes repeat the first one.
                    r_kk = abs(where(iota() < lanes_used, load(W, (k, k)), W[k, k, 0]))
                    store(r, k * LANES, r_kk)
                    smallest = minimum(r_kk, smallest)
                for b in range(lanes_used):
                    log_smallest[b] = math.log(lane(smallest, b))
            level_losses(r, n * LANES, rules[cell], losses)
            loss = _sum_levels(losses, n)
            for b in range(lanes_used):
                log_sp[cell, first + b] = 0.0 - lane(loss, b)
                log_min_r[cell, first + b] = log_smallest[b]
    return log_sp, log_min_r


@inline
def _sum_levels(losses: Floats, n: int) -> Vec:
    """Return the sum of the n Vecs in `losses`, which is overwritten.

    For the same bits, they are added in the sequence in which `total_loss` adds its n numbers:
    level k goes into sum k mod LANES, and then the upper half of the sums goes onto the lower half
    until one is left.
    """
    for k in range(LANES, n):
        place = k % LANES * LANES
        store(losses, place, load(losses, place) + load(losses, k * LANES))
    width = LANES
    while width > 1:
        width >>= 1
        for k in range(width, min(2 * width, n)):
            place = (k - width) * LANES
            store(losses, place, load(losses, place) + load(losses, k * LANES))
    return load(losses, 0)


@routine
def link_cells(orders: Ints, uses: Ints, sequence: Ints, links: Ints) -> None:
    """List the cells of each distinct order of one matrix, as they come in `sequence`.

    orders: (order, n).
    uses, sequence: (cell,). Here `sequence` may be sorted in any way.
    links: (LINK_ROWS, room for all orders and all cells), overwritten. The list of order k
        starts at links[FIRST, k], goes on from cell c to links[NEXT, c], and ends at -1.
    """
    count, n = orders.shape
    for k in range(count):
        equal = 0  # This rises until that order equals order k, which it does at k at the latest.
        while equal < k:
            j = 0
            while j < n and entry(orders, (equal, j)) == entry(orders, (k, j)):
                j += 1
            if j == n:
                break
            equal += 1
        links[FIRST, k] = -1
        links[_EQUAL, k] = equal
    for place in range(len(sequence) - 1, -1, -1):  # Each cell goes to the front of its list.
        cell = entry(sequence, place)
        k = entry(links, (_EQUAL, entry(uses, cell)))
        links[NEXT, cell] = entry(links, (FIRST, k))
        links[FIRST, k] = cell
