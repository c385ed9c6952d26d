"""The kernels behind `tuned.analyse`. In `sequence`, the cells come by their order."""

import math

import numpy as np

from sweep.model.probability import level_losses, total_loss
from sweep.model.sharing import FIRST, LINK_ROWS, NEXT, link_cells
from sweep.numerics import bundles
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import inline, kernel
from sweep.numerics.memory import zeros
from sweep.numerics.qr import triangularise
from sweep.numerics.simd import (
    LANES,
    Vec,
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
                bundles.gather(A, orders, factored, first, W)
                bundles.triangularise(W, V)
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
