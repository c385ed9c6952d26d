"""Which cells share a factorisation.

Cell c has rules[c] and, on matrix b, the column order orders[b, uses[c]]. Different strategies
often find the same order, so this is decided matrix by matrix.

The kernels behind `tuned.analyse`. In `sequence`, the cells come by their order.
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

# The rows of `links`, which has a column for each order and for each cell.
FIRST, NEXT, _EQUAL, LINK_ROWS = range(4)


@routine
def link_cells(orders: Ints, uses: Ints, sequence: Ints, links: Ints) -> None:
    """List the cells of each distinct order of one matrix, as they come in `sequence`.

    links[FIRST, k] is the first cell of order k, or -1 if an earlier order equals it.
    links[NEXT, c] is the cell after c, or -1.
    """
    count, n = orders.shape
    for k in range(count):
        equal = 0
        while equal < k:
            j = 0
            while j < n and entry(orders, (equal, j)) == entry(orders, (k, j)):
                j += 1
            if j == n:
                break
            equal += 1
        links[FIRST, k], links[_EQUAL, k] = -1, equal
    for place in range(len(sequence) - 1, -1, -1):
        c = entry(sequence, place)
        k = entry(links, (_EQUAL, entry(uses, c)))
        links[NEXT, c], links[FIRST, k] = entry(links, (FIRST, k)), c


@kernel
def analyse_each(
    A: Floats, orders: Ints, uses: Ints, sequence: Ints, rules: Array
) -> tuple[Floats, Floats]:
    """A matrix at a time, with its levels in the lanes."""
    count, m, n = A.shape
    log_sp, log_min_r = zeros((len(uses), count)), zeros((len(uses), count))
    W = workspace(m, n)
    V = workspace(n, m)
    r = zeros((padded(n),))
    scratch = zeros((padded(n),))
    links = zeros((LINK_ROWS, len(uses) + orders.shape[1]), np.int64)
    for b in range(count):
        link_cells(orders[b], uses, sequence, links)
        for k in range(orders.shape[1]):
            c = links[FIRST, k]
            if c < 0:
                continue
            triangularise(A[b], orders[b, k], W, V)
            smallest = math.inf
            for level in range(n):
                r[level] = size = abs(W[level, level])
                smallest = size if size < smallest else smallest
            smallest = math.log(smallest)
            while c >= 0:
                log_sp[c, b], log_min_r[c, b] = 0.0 - total_loss(r, n, rules[c], scratch), smallest
                c = links[NEXT, c]
    return log_sp, log_min_r


@inline
def _sum_levels(losses: Floats, n: int) -> Vec:
    """Add up the first n Vecs, in the same sequence as `total_loss` adds its n numbers."""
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


@kernel
def analyse_in_bundles(
    A: Floats, orders: Ints, uses: Ints, sequence: Ints, rules: Array
) -> tuple[Floats, Floats]:
    """LANES small matrices at a time."""
    count, m, n = A.shape
    log_sp, log_min_r = zeros((len(uses), count)), zeros((len(uses), count))
    W, V = zeros((m, n, LANES)), zeros((n, m, LANES))
    r, losses, smallest = zeros((n * LANES,)), zeros((n * LANES,)), zeros((LANES,))
    for first in range(0, count, LANES):
        here, factored = min(LANES, count - first), -1
        for c in sequence:
            if uses[c] != factored:
                factored, least = uses[c], splat(math.inf)
                qr_in_lanes.gather(A, orders, factored, first, W)
                qr_in_lanes.triangularise(W, V)
                for k in range(n):
                    size = abs(where(iota() < here, load(W, (k, k)), W[k, k, 0]))
                    store(r, k * LANES, size)
                    least = minimum(size, least)
                for b in range(here):
                    smallest[b] = math.log(lane(least, b))
            level_losses(r, n * LANES, rules[c], losses)
            loss = _sum_levels(losses, n)
            for b in range(here):
                log_sp[c, first + b], log_min_r[c, first + b] = 0.0 - lane(loss, b), smallest[b]
    return log_sp, log_min_r
