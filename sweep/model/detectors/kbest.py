"""K-best detection (the M-algorithm) on the ridge problem: keep the k cheapest paths at each level.

Costs never fall along a path. So a path that already costs more than the Babai point can neither
win nor push out one that can, and is dropped. Only if that leaves no path at all, which means that
the Babai point was itself pushed out, is the trial run again without the bound. At low noise few
paths are left, and a trial costs little more than two Babai points; at worst it costs k n^2 flops.
"""

import math

import numpy as np

from sweep.model.alphabets.prior import Prior
from sweep.model.detectors.tree import Tolls, first_above, offer, take_lane, tolls_of
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES

# Rows of the scratch. Candidates form a heap in COST, PARENT and SYMBOL, the dearest at its top.
_COST, _PARENT, _SYMBOL, _SPENT, _CENTRE, _ROWS = range(6)


def solve(problem: Problem, k: int) -> Answer:
    """The cheapest of the k paths that reach the first level."""
    factor = problem.ordered()
    x = problem.rotated(factor) / factor.r[:, None, None]
    nodes = _detect(problem.prior, factor.F, factor.a, x, problem.wanted, k, problem.stop)
    return Answer(factor.restore(x), nodes=nodes)


@kernel
def scratch(n: int, width: int) -> tuple[Floats, Array]:
    """The `work` and `paths` of `descend`. Single precision holds any symbol exactly."""
    return np.empty((_ROWS, width)), np.empty((2, width, n), np.float32)


@inline
def _put(heap: Floats, place: int, cost: float, parent: float, symbol: float) -> None:
    heap[_COST, place], heap[_PARENT, place], heap[_SYMBOL, place] = cost, parent, symbol


@inline
def _admit(heap: Floats, size: int, width: int, cost: float, parent: int, symbol: float) -> int:
    """Add a candidate, in place of the dearest if there are `width`. Returns how many there are."""
    if size < width:
        place = size
        while place > 0 and heap[_COST, (place - 1) >> 1] < cost:
            up = (place - 1) >> 1
            _put(heap, place, heap[_COST, up], heap[_PARENT, up], heap[_SYMBOL, up])
            place = up
    else:
        place = 0
        while 2 * place + 1 < size:
            down = 2 * place + 1
            down += heap[_COST, min(down + 1, size - 1)] > heap[_COST, down]
            if heap[_COST, down] <= cost:
                break
            _put(heap, place, heap[_COST, down], heap[_PARENT, down], heap[_SYMBOL, down])
            place = down
    _put(heap, place, cost, parent, symbol)
    return min(size + 1, width)


@inline
def _select(
    work: Floats, paths: int, width: int, bound: float, weight: float, stretch: float, tolls: Tolls
) -> int:
    """Make candidates of the `width` cheapest children under `bound`, and count them."""
    size = 0
    for parent in range(paths - 1, -1, -1):  # the end of a heap holds its cheap paths
        c, spent = work[_CENTRE, parent], work[_SPENT, parent]
        aim, zero = c * stretch, weight * c * c + tolls.zero
        above = first_above(aim, tolls.top)
        below = above - 2
        while True:
            s, cost = offer(c, aim, weight, below, above, tolls)
            if zero <= cost:
                s, cost, zero = 0.0, zero, math.inf
            if not spent + cost < bound:
                break
            size = _admit(work, size, width, spent + cost, parent, s)
            if size == width:
                bound = work[_COST, 0]
            below, above = below - 2 * (s == below), above + 2 * (s == above)
    return size


@routine
def descend(
    U: Floats,
    centres: Floats,
    lane: int,
    levels: Floats,
    tolls: Tolls,
    width: int,
    bound: float,
    work: Floats,
    paths: Array,
) -> tuple[float, int]:
    """Leaves the best path in paths[0, 0]. Returns its cost, or else inf, and the nodes kept.

    The first two rows of `levels` are those of `take_lane`.
    """
    n, count, nodes = len(U), 1, 0
    work[_SPENT, 0] = 0.0
    for k in range(n - 1, -1, -1):
        old, new = (k + 1) & 1, k & 1
        for path in range(count):
            c = centres[k, lane]
            for j in range(n - 1, k, -1):
                c -= U[k, j] * paths[old, path, j]
            work[_CENTRE, path] = c
        count = _select(work, count, width if k else 1, bound, levels[0, k], levels[1, k], tolls)
        nodes += count
        for path in range(count):
            parent = int(work[_PARENT, path])
            work[_SPENT, path], paths[new, path, k] = work[_COST, path], work[_SYMBOL, path]
            for j in range(k + 1, n):
                paths[new, path, j] = paths[old, parent, j]
    return work[_SPENT, 0] if count else math.inf, nodes


@kernel
def _detect(
    prior: Prior, factors: Floats, a: Floats, x: Floats, wanted: Floats, width: int, stop: Ints
) -> Floats:
    bundles, trials, _, n, _ = x.shape
    U, levels = zeros((n, n)), zeros((2, n))
    (work, paths), nodes = scratch(n, width), zeros(wanted.shape)
    for place in range(bundles * LANES):
        b, lane = divmod(place, LANES)
        tolls = tolls_of(prior, a[b, lane])
        take_lane(factors[b], lane, a[b, lane], U, levels[0], levels[1])
        for t in range(trials):
            if stop[0] or not wanted[b, t, lane]:
                continue
            bound = math.inf
            for attempt in range(3):  # the Babai point; then k paths under its cost; then any k
                kept = width if attempt else 1
                cost, more = descend(U, x[b, t, 0], lane, levels, tolls, kept, bound, work, paths)
                nodes[b, t, lane] += more
                if kept == width and cost < math.inf:
                    break
                bound = cost + 1e-14 * abs(cost) + 1e-300
            for k in range(n):
                x[b, t, 0, k, lane] = paths[0, 0, k]
    return nodes
