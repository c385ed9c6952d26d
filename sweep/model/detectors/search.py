"""K-best detection (the M-algorithm) on the ridge problem: keep the k cheapest paths at each level.

Costs never fall along a path. So a path that already costs more than the Babai point can neither
win nor push out one that can, and is dropped. Only if that leaves no path at all, which means that
the Babai point was itself pushed out, is the trial run again without the bound. At low noise few
paths are left, and a trial costs little more than two Babai points; at worst it costs k n^2 flops.

MAP detection: the exact minimiser of ||y - A x||^2 / 2 + lambda (the number of active users).

It is Schnorr and Euchner's sphere decoder on the ridge problem, with B's columns in V-BLAST order.
At p = 1 it is maximum-likelihood (ML) detection. A depth-first search can spend most of its time
under a poor best leaf, so a long one pauses now and then to ask an ever wider K-best for a better.
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.model.channels.factors import Factor, factor_of, ordered_factor
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.detectors.tree import (
    Offers,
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
from sweep.model.orderings.table import vblast
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import allocating, inline, kernel, routine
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


_ROUNDING = 4e-15  # of a cost's square root, relative to the length of y
_IDLE = 1e-3  # a / r_kk^2
_WIDTHS = (16, 128, 1024, 4096)  # of the K-best at each pause
_PATIENCE = 8  # nodes before a pause, for each that its K-best will take


class _Trial(NamedTuple):
    """One observation, as the original problem sees it."""

    A: Floats  # the real model
    columns: Ints  # of A, by the place of a path
    y: Floats  # by slot, row and lane
    lane: int
    length: float  # of y
    lam: float


class _Walk(NamedTuple):
    """Where a search is. Level k extends paths[k + 1], which has cost spent[k + 1]."""

    paths: Floats
    spent: Floats
    offers: Floats  # by level
    best: Floats  # the best leaf so far


def detect_map(problem: Problem, nodes: int) -> Answer:
    """The best point of each trial, or the best that `nodes` nodes after the first leaf reach."""
    users, prior = problem.users, problem.prior
    factor = _without_idle_shift(problem, ordered_factor(users, problem.root, "lsp", vblast))
    x = problem.rotated(factor) / factor.r[:, None, None]
    y = problem.y().reshape(*x.shape[:2], -1, LANES)
    by_part = factor.orders.swapaxes(1, 2)[..., None] + users.columns * np.arange(users.parts)
    columns = np.ascontiguousarray(by_part.reshape(users.bundles, LANES, -1))
    ridged = frames_of(prior), factor.F, factor.a
    cut_short, visited = _map_kernel(
        prior, (users.A, users.which, columns), ridged, x, y, problem.wanted, nodes, problem.stop
    )
    return Answer(factor.restore(x), cut_short, visited)


def _without_idle_shift(problem: Problem, factor: Factor) -> Factor:
    """Where the ridge is far below every r_kk^2 it prunes nothing, so keep only what is free."""
    prior, users = problem.prior, problem.users
    free = max(2 * prior.penalty * prior.sigma * prior.sigma / (prior.peak * prior.slots), 0.0)
    weakest = factor_of(users, problem.root).r.min(axis=1)
    idle = (free < factor.a) & (factor.a < _IDLE * weakest**2)
    return Factor(users, np.where(idle, free, factor.a), factor.orders) if idle.any() else factor


@routine
def _beats(trial: _Trial, parts: int, point: Floats, best: Floats) -> bool:
    """Whether a point is better than the best, by the difference of the original objectives.

    The ridge's rounding must not break a tie. In the last column of A where the two differ, the
    smaller magnitude wins it, and +s beats -s.
    """
    A, columns = trial.A, trial.columns
    change, more, last, wins_tie = 0.0, 0, -1, False
    for slot in range(len(point)):
        for i in range(len(A)):
            apart, middle = 0.0, -trial.y[slot, i, trial.lane]
            for k in range(len(columns)):
                apart += A[i, columns[k]] * (point[slot, k] - best[slot, k])
                middle += A[i, columns[k]] * (0.5 * (point[slot, k] + best[slot, k]))
            change += apart * middle
        for k in range(len(columns)):
            if point[slot, k] != best[slot, k] and columns[k] > last:
                last, wins_tie = columns[k], abs(point[slot, k] - 0.25) < abs(best[slot, k] - 0.25)
    for k in range(0, len(columns), parts):
        more += int(point[0, k] != 0 or point[0, k + parts - 1] != 0)
        more -= int(best[0, k] != 0 or best[0, k + parts - 1] != 0)
    change += trial.lam * more if more else 0.0
    return change < 0 if change else wins_tie


@inline
def _slack(trial: _Trial, cost: float) -> float:
    """How far rounding can have moved the cost of a leaf."""
    return _ROUNDING * (abs(cost) + math.sqrt(abs(cost)) * trial.length)


@inline
def _remember(walk: _Walk, k: int, offers: Offers) -> None:
    walk.offers[k, 0], walk.offers[k, 1], walk.offers[k, 2] = offers


@routine
def _walk(
    trial: _Trial, tree: Tree, walk: _Walk, k: int, best: float, nodes: int, stop: Ints
) -> tuple[int, float, int]:
    """Go on from level k for some nodes. Returns the level reached, `best` and the nodes left.

    A level offers its symbols by rising cost, so the first that cannot reach the best leaf ends it.
    """
    bound = best + _slack(trial, best) if best < math.inf else best
    while k < len(tree.weights):
        parent = walk.paths[k + 1]
        offers = (walk.offers[k, 0], walk.offers[k, 1], walk.offers[k, 2])
        choice, cost, offers = offer(tree, k, parent, offers)
        spent = walk.spent[k + 1] + cost
        if not spent < bound:
            k += 1
            continue
        if nodes == 0 or stop[0]:
            break
        nodes -= 1
        _remember(walk, k, offers)
        path = walk.paths[k]
        extend(tree, k, choice, parent, path)
        if k > 0:
            walk.spent[k], k = spent, k - 1
            _remember(walk, k, first_offers(tree, k, path))
        elif spent + _slack(trial, spent) < best or _beats(trial, tree.parts, path, walk.best):
            best, bound = spent, spent + _slack(trial, spent)
            copy_path(path, walk.best)
    return k, best, nodes


@routine
def _search(
    trial: _Trial, tree: Tree, walk: _Walk, room: Survivors, nodes: int, stop: Ints
) -> tuple[bool, int]:
    """Leave the best point in the walk. Returns whether the nodes ran out, and those visited."""
    n, best, visited = len(tree.weights), math.inf, 0
    k, root = n - 1, walk.paths[n]
    _remember(walk, k, first_offers(tree, k, root))
    for width in _WIDTHS:
        share = min(nodes, _PATIENCE * width * n)
        k, best, left = _walk(trial, tree, walk, k, best, share, stop)
        nodes, visited = nodes - share, visited + share - left
        if k == n or nodes == 0 or stop[0]:
            return k < n, visited
        bound = best - _slack(trial, best)
        cost, kept = descend(tree, root, width, bound, room)
        visited += kept
        if cost < bound:
            best = cost
            copy_path(room.paths[0, 0], walk.best)
    k, _, left = _walk(trial, tree, walk, k, best, nodes, stop)
    return k < n, visited + nodes - left


@kernel
def _map_kernel(
    prior: Prior,
    channels: tuple[Floats, Ints, Ints],
    ridged: tuple[Floats, Floats, Floats],
    x: Floats,
    y: Floats,
    wanted: Floats,
    nodes: int,
    stop: Ints,
) -> tuple[Floats, Floats]:
    (A, which, columns), (frames, factors, a) = channels, ridged
    bundles, trials, _ = wanted.shape
    _, _, parts, n, _ = x.shape
    slots = prior.slots
    tree, room = new_tree(prior, frames, n), survivors(_WIDTHS[-1], slots, parts * n)
    shape = slots, padded(parts * n)
    walk = _Walk(zeros((n + 1, *shape)), zeros((n + 1,)), zeros((n, 3)), zeros(shape))
    lam = prior.penalty * prior.sigma * prior.sigma
    cut_short, visited = zeros(wanted.shape), zeros(wanted.shape)
    for place in range(bundles * LANES):
        b, lane = divmod(place, LANES)
        take_lane(prior, frames.shape[1], factors[b], lane, a[b, lane], lam, tree)
        for t in range(trials):
            if not wanted[b, t, lane]:
                continue
            vectors, seen = x[b, t * slots : (t + 1) * slots], y[b, t * slots : (t + 1) * slots]
            square = 0.0
            for slot in range(slots):
                for i in range(seen.shape[1]):
                    square += seen[slot, i, lane] ** 2
            trial = _Trial(A[which[b, lane]], columns[b, lane], seen, lane, math.sqrt(square), lam)
            read_path(vectors, lane, walk.paths[n])
            cut_short[b, t, lane], visited[b, t, lane] = _search(
                trial, tree, walk, room, nodes + n, stop
            )
            write_path(walk.best, lane, vectors)
    return cut_short, visited
