"""K-best detection (the M-algorithm) on the ridge problem: keep the k cheapest paths at each level.

Costs never fall along a path. So a path that already costs more than the Babai point can neither
win nor push out one that can, and is dropped. Only if that leaves no path at all, which means that
the Babai point was itself pushed out, is the trial run again without the bound. At low noise few
paths are left, and a trial costs little more than two Babai points; at worst it costs k n^2 flops.
"""

import math
from typing import NamedTuple

from sweep.model.alphabets.prior import Prior
from sweep.model.detectors.tree import (
    Tree,
    copy_path,
    extend,
    first_offers,
    frames_of,
    new_tree,
    offer,
    read_path,
    take_lane,
    write_path,
)
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import allocating, inline, kernel, routine
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import LANES, padded

# Rows of the heap of candidates, which has the dearest at its top
_COST, _PARENT, _CHOICE, _ROWS = range(4)


class Survivors(NamedTuple):
    """The memory of `descend`."""

    heap: Floats
    spent: Floats  # by each path
    paths: Floats  # in two generations


def detect_kbest(problem: Problem, k: int) -> Answer:
    """The cheapest of the k paths that reach the first level."""
    factor, prior = problem.ordered(), problem.prior
    x = problem.rotated(factor) / factor.r[:, None, None]
    sigma = prior.sigma * problem.sigma_factor
    lam = prior.penalty * sigma * sigma
    frames = frames_of(prior)
    nodes = _kbest_kernel(
        prior, frames, factor.F, factor.a, lam, x, problem.wanted, k, problem.stop
    )
    return Answer(factor.restore(x), nodes=nodes)


@allocating
def survivors(width: int, slots: int, places: int) -> Survivors:
    """Room for so many paths."""
    paths = empty((2, width, slots, padded(places)))
    return Survivors(empty((_ROWS, width)), empty((width,)), paths)


@inline
def _put(heap: Floats, place: int, cost: float, parent: float, choice: float) -> None:
    heap[_COST, place], heap[_PARENT, place], heap[_CHOICE, place] = cost, parent, choice


@inline
def _admit(heap: Floats, size: int, width: int, cost: float, parent: int, choice: float) -> int:
    """Add a candidate, in place of the dearest if there are `width`. Returns how many there are."""
    if size < width:
        place = size
        while place > 0 and heap[_COST, (place - 1) >> 1] < cost:
            up = (place - 1) >> 1
            _put(heap, place, heap[_COST, up], heap[_PARENT, up], heap[_CHOICE, up])
            place = up
    else:
        place = 0
        while 2 * place + 1 < size:
            down = 2 * place + 1
            down += heap[_COST, min(down + 1, size - 1)] > heap[_COST, down]
            if heap[_COST, down] <= cost:
                break
            _put(heap, place, heap[_COST, down], heap[_PARENT, down], heap[_CHOICE, down])
            place = down
    _put(heap, place, cost, parent, choice)
    return min(size + 1, width)


@inline
def _select(tree: Tree, k: int, room: Survivors, count: int, width: int, bound: float) -> int:
    """Make candidates of the `width` cheapest children under `bound`, and count them."""
    size = 0
    for parent in range(count - 1, -1, -1):  # the end of a heap holds its cheap paths
        path, spent = room.paths[(k + 1) & 1, parent], room.spent[parent]
        offers = first_offers(tree, k, path)
        while spent < bound:
            choice, cost, offers = offer(tree, k, path, offers)
            if not spent + cost < bound:
                break
            size = _admit(room.heap, size, width, spent + cost, parent, choice)
            if size == width:
                bound = room.heap[_COST, 0]
    return size


@routine
def descend(
    tree: Tree, root: Floats, width: int, bound: float, room: Survivors
) -> tuple[float, int]:
    """The best path's cost, or inf, and the nodes kept. That path is left in room.paths[0, 0]."""
    users, count, nodes = len(tree.weights), 1, 0
    copy_path(root, room.paths[users & 1, 0])
    room.spent[0] = 0.0
    for k in range(users - 1, -1, -1):
        count = _select(tree, k, room, count, width if k else 1, bound)
        nodes += count
        for path in range(count):
            parent = room.paths[(k + 1) & 1, int(room.heap[_PARENT, path])]
            extend(tree, k, room.heap[_CHOICE, path], parent, room.paths[k & 1, path])
            room.spent[path] = room.heap[_COST, path]
    return room.spent[0] if count else math.inf, nodes


@kernel
def _kbest_kernel(
    prior: Prior,
    frames: Floats,
    factors: Floats,
    a: Floats,
    lam: Floats,
    x: Floats,
    wanted: Floats,
    width: int,
    stop: Ints,
) -> Floats:
    bundles, trials, _ = wanted.shape
    _, _, parts, users, _ = x.shape
    slots = prior.slots
    tree, room = new_tree(prior, frames, users), survivors(width, slots, parts * users)
    root, nodes = zeros((slots, padded(parts * users))), zeros(wanted.shape)
    for place in range(bundles * LANES):
        b, lane = divmod(place, LANES)
        take_lane(prior, frames.shape[1], factors[b], lane, a[b, lane], lam[b, lane], tree)
        for t in range(trials):
            if stop[0] or not wanted[b, t, lane]:
                continue
            vectors, bound = x[b, t * slots : (t + 1) * slots], math.inf
            read_path(vectors, lane, root)
            for attempt in range(3):  # the Babai point; then k paths under its cost; then any k
                kept = width if attempt else 1
                cost, more = descend(tree, root, kept, bound, room)
                nodes[b, t, lane] += more
                if kept == width and cost < math.inf:
                    break
                bound = cost + 1e-14 * abs(cost) + 1e-300
            write_path(room.paths[0, 0], lane, vectors)
    return nodes
