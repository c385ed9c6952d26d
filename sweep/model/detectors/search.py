"""The detectors that search a tree: K-best (breadth first), and MAP (depth first, and exact).

Both minimise ||y - A x||^2 / 2 + lambda ||x||_0, where ||x||_0 counts the active users and lambda
is `prior.penalty` times sigma^2. They factor [A; sqrt(a) I] = Q R, whose ridge a gives any A full
rank, and take the ridge's share back out of the costs.

A level of the tree is one user, and a path fixes the users from the last level down. No level has a
negative cost. A path is an array (slot, entry), with an entry for each part of each user. A cursor
says which of a node's children comes next. A choice names a child: by its symbol if that is real,
and else by the number of its frame, which is all that the user sends in a trial. `tree` has more.

Channels come in bundles of LANES, one in each lane of a SIMD vector, and the kernels search one
lane at a time. A real number has one part, and a complex number has two. A trial is `prior.slots`
vectors in a row, with the same active users. A kernel ends early once another thread sets stop[0].
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.model.channels.factors import Factor, factor_of, ordered_factor
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.detectors.tree import (
    Cursor,
    Tree,
    copy_path,
    extend_path,
    first_cursor,
    frames_of,
    new_tree,
    next_child,
    read_path,
    set_tree,
    write_path,
)
from sweep.model.orderings.table import vblast
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import LANES, padded

_COST, _PARENT, _CHOICE, _HEAP_ROWS = range(4)  # The rows of K-best's heap of candidates.

_ROUNDING = 4e-15  # The rounding of a cost's square root, relative to the length of y.
_NEGLIGIBLE_RIDGE = 1e-3  # Below this a / r_kk^2, the ridge prunes nothing.
_PAUSE_WIDTHS = (16, 128, 1024, 4096)  # The widths of the K-best at MAP's pauses, in turn.
_PATIENCE = 8  # Before a pause, MAP visits this many nodes for each that the K-best will take.


# K-best


class _Survivors(NamedTuple):
    """The memory of a K-best search."""

    heap: Floats  # (_HEAP_ROWS, width): the candidates for one level, with the costliest on top
    costs: Floats  # (width,): the cost so far of each surviving path
    paths: Floats  # (2, width, slot, entry): the survivors of level k are in paths[k & 1]


def detect_kbest(problem: Problem, k: int) -> Answer:
    """Detect by the K-best search (`kbest`), which is also called the M-algorithm.

    The model is y = A x + v, with white Gaussian noise. Factor [A; sqrt(a) I] in the strategy's
    column order. At level j, whose soft estimate given the levels above is c_j, the symbol s costs

        r_jj^2 |s - c_j|^2 / 2 + lambda [s != 0] - a |s|^2 / 2 + a constant.

    The search keeps the k cheapest paths at each level, and answers with the cheapest at the end.

    Costs never fall along a path. So a path that already costs more than the Babai point can
    neither win nor push out one that can, and is dropped. Only if that leaves no path at all, which
    means that the Babai point was itself pushed out, is the trial run again without the bound. At
    low noise few paths are left, and a trial costs little more than two Babai points. At worst it
    costs k n^2 flops.

    Parameters
    ----------
    problem
        The trials. Its `ordered` gives the ridge, which is that of MMSE, and the order.
    k
        The number of paths that survive each level. With k = 1 this is MMSE-SIC.

    Returns
    -------
    Answer
        The symbols (bundle, vector, part, user, lane), and the nodes kept (bundle, trial, lane).

    References
    ----------
    Guo and Nilsson, Algorithm and implementation of the K-best sphere decoding for MIMO detection
    (2006).
    """
    prior = problem.prior
    factor = problem.ordered_factor()
    x = problem.rotated(factor) / factor.r[:, None, None]
    sigma = prior.sigma * problem.sigma_factor
    lam = prior.penalty * sigma * sigma
    nodes = _kbest_kernel(
        prior, frames_of(prior), factor.F, factor.a, lam, x, problem.wanted, k, problem.stop
    )
    return Answer(factor.restore(x), nodes=nodes)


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
    """Replace each wanted trial's diag(R)^-1 Q^H [y; 0] by the best of `width` paths.

    frames: all that a complex user can send in a trial, (2 * slot + part, frame).
    factors: R, (bundle, column, part, row, lane).
    a, lam: the ridge and lambda, (bundle, lane).
    x: (bundle, vector, part, level, lane), overwritten.
    wanted: (bundle, trial, lane).
    Returns: the nodes kept, (bundle, trial, lane).
    """
    bundles, trials, _ = wanted.shape
    _, _, parts, users, _ = x.shape
    slots = prior.slots
    tree = new_tree(prior, frames, users)
    survivors = _new_survivors(width, slots, parts * users)
    root = zeros((slots, padded(parts * users)))
    nodes = zeros(wanted.shape)
    for channel in range(bundles * LANES):
        b, lane = divmod(channel, LANES)
        set_tree(prior, frames.shape[1], factors[b], lane, a[b, lane], lam[b, lane], tree)
        for t in range(trials):
            if stop[0] or not wanted[b, t, lane]:
                continue
            vectors = x[b, t * slots : (t + 1) * slots]
            read_path(vectors, lane, root)
            # The first attempt finds the Babai point. The second keeps `width` paths under its
            # cost. If none is left, the bound becomes inf, and the third keeps any `width` paths.
            bound = math.inf
            for attempt in range(3):
                attempt_width = 1 if attempt == 0 else width
                cost, kept = _breadth_first(tree, root, attempt_width, bound, survivors)
                nodes[b, t, lane] += kept
                if attempt_width == width and cost < math.inf:
                    break
                bound = cost + 1e-14 * abs(cost) + 1e-300
            write_path(survivors.paths[0, 0], lane, vectors)
    return nodes


@allocating
def _new_survivors(width: int, slots: int, entries: int) -> _Survivors:
    """Return the memory for `width` paths of the shape (slots, entries)."""
    paths = empty((2, width, slots, padded(entries)))
    return _Survivors(empty((_HEAP_ROWS, width)), empty((width,)), paths)


@routine
def _breadth_first(
    tree: Tree, root: Floats, width: int, bound: float, survivors: _Survivors
) -> tuple[float, int]:
    """Descend from the root, keeping at each level the `width` cheapest paths under the bound.

    survivors: overwritten. The best whole path is left in survivors.paths[0, 0].
    Returns: that path's cost, or inf if no path stayed under the bound; and the nodes kept.
    """
    users = len(tree.weights)
    copy_path(root, survivors.paths[users & 1, 0])
    survivors.costs[0] = 0.0
    count = 1
    nodes = 0
    for k in range(users - 1, -1, -1):
        level_width = width if k > 0 else 1  # Of the leaves, only the best is needed.
        count = _select_children(tree, k, survivors, count, level_width, bound)
        nodes += count
        for i in range(count):
            parent = survivors.paths[(k + 1) & 1, int(survivors.heap[_PARENT, i])]
            extend_path(tree, k, survivors.heap[_CHOICE, i], parent, survivors.paths[k & 1, i])
            survivors.costs[i] = survivors.heap[_COST, i]
    best_cost = survivors.costs[0] if count else math.inf
    return best_cost, nodes


@inline
def _select_children(
    tree: Tree, k: int, survivors: _Survivors, parents: int, width: int, bound: float
) -> int:
    """Fill the heap with the `width` cheapest children at level k that cost less than the bound.

    The children are those of the first `parents` survivors. Return how many the heap holds.
    """
    size = 0
    for parent in range(parents - 1, -1, -1):  # The end of a heap holds its cheap paths.
        path = survivors.paths[(k + 1) & 1, parent]
        parent_cost = survivors.costs[parent]
        cursor = first_cursor(tree, k, path)
        while parent_cost < bound:
            choice, level_cost, cursor = next_child(tree, k, path, cursor)
            cost = parent_cost + level_cost
            if not cost < bound:
                break
            size = _push_candidate(survivors.heap, size, width, cost, parent, choice)
            if size == width:
                bound = survivors.heap[_COST, 0]
    return size


@inline
def _push_candidate(
    heap: Floats, size: int, width: int, cost: float, parent: int, choice: float
) -> int:
    """Add a candidate to the heap, in place of the costliest if it is full. Return its new size."""
    if size < width:  # Sift up from the end.
        i = size
        while i > 0 and heap[_COST, (i - 1) >> 1] < cost:
            up = (i - 1) >> 1
            _set_candidate(heap, i, heap[_COST, up], heap[_PARENT, up], heap[_CHOICE, up])
            i = up
    else:  # Sift down from the top.
        i = 0
        while 2 * i + 1 < size:
            down = 2 * i + 1
            # Adding the condition picks the costlier of the two below, without a branch.
            down += heap[_COST, min(down + 1, size - 1)] > heap[_COST, down]
            if heap[_COST, down] <= cost:
                break
            _set_candidate(heap, i, heap[_COST, down], heap[_PARENT, down], heap[_CHOICE, down])
            i = down
    _set_candidate(heap, i, cost, parent, choice)
    return min(size + 1, width)


@inline
def _set_candidate(heap: Floats, i: int, cost: float, parent: float, choice: float) -> None:
    """Overwrite column i of the heap."""
    heap[_COST, i] = cost
    heap[_PARENT, i] = parent
    heap[_CHOICE, i] = choice


# MAP


class _Trial(NamedTuple):
    """One observation in the original problem, which has no ridge. It decides between near ties."""

    A: Floats  # (row, column): the real model
    columns: Ints  # (entry,): the column of A for each entry of a path
    y: Floats  # (slot, row, lane)
    lane: int  # the lane of y that belongs to this trial
    y_norm: float  # the length of that lane of y
    lam: float  # lambda


class _Stack(NamedTuple):
    """The state of a depth-first search. Level k extends paths[k + 1], and the last is the root."""

    paths: Floats  # (level + 1, slot, entry)
    costs: Floats  # (level + 1,): the cost of each path
    cursors: Floats  # (level, 3): which child each level visits next
    best: Floats  # (slot, entry): the best leaf so far


def detect_map(problem: Problem, nodes: int) -> Answer:
    """Detect the maximum a posteriori (MAP) signal by a sphere decoder (`map`).

    The model is y = A x + v, with white Gaussian noise. The answer is the exact minimiser of

        ||y - A x||^2 / 2 + lambda * (the number of active users).

    At p = 1 that is maximum-likelihood (ML) detection. The search is depth first, on the factor of
    [A; sqrt(a) I] with its columns in V-BLAST order. It can spend most of its time under a poor
    best leaf, so a long search pauses now and then to ask an ever wider K-best for a better one.

    Parameters
    ----------
    problem
        The trials, on matrices of any shape and rank. Its `root` is sqrt(a), which changes the
        speed and not the minimiser. Its prior gives lambda.
    nodes
        The most depth-first nodes that a trial may visit after its first leaf. A search that runs
        out of them answers with its best leaf so far.

    Returns
    -------
    Answer
        The symbols (bundle, vector, part, user, lane). Also, by (bundle, trial, lane), whether the
        search was cut short, and the nodes that it visited.

    References
    ----------
    Schnorr and Euchner, Lattice basis reduction: improved practical algorithms and solving subset
    sum problems (1994).
    """
    users, prior = problem.users, problem.prior
    factor = ordered_factor(users, problem.ridge_root, "lsp", vblast)
    factor = _lower_negligible_ridge(problem, factor)
    x = problem.rotated(factor) / factor.r[:, None, None]
    y = problem.y().reshape(*x.shape[:2], -1, LANES)

    # In the real model of A, the columns of the imaginary parts follow those of all real parts.
    user_at_level = factor.orders.swapaxes(1, 2)
    columns = user_at_level[..., None] + users.columns * np.arange(users.parts)
    columns = np.ascontiguousarray(columns.reshape(users.bundles, LANES, -1))

    original = users.A, users.matrix_of_lane, columns
    ridged = frames_of(prior), factor.F, factor.a
    cut_short, visited = _map_kernel(
        prior, original, ridged, x, y, problem.wanted, nodes, problem.stop
    )
    return Answer(factor.restore(x), cut_short, visited)


def _lower_negligible_ridge(problem: Problem, factor: Factor) -> Factor:
    """Return the factor, with a smaller ridge on the channels where the ridge prunes nothing.

    If a |s|^2 / 2 > lambda for a symbol s, the tree adds a constant to keep its costs from being
    negative, which weakens the pruning. So where the ridge is far below every r_kk^2, it is lowered
    to the largest that needs no such constant.
    """
    prior, users = problem.prior, problem.users
    unshifted = max(2 * prior.penalty * prior.sigma * prior.sigma / (prior.peak * prior.slots), 0.0)
    least_r = factor_of(users, problem.ridge_root).r.min(axis=1)
    is_lowered = (unshifted < factor.a) & (factor.a < _NEGLIGIBLE_RIDGE * least_r**2)
    if not is_lowered.any():
        return factor
    return Factor(users, np.where(is_lowered, unshifted, factor.a), factor.orders)


@kernel
def _map_kernel(
    prior: Prior,
    original: tuple[Floats, Ints, Ints],
    ridged: tuple[Floats, Floats, Floats],
    x: Floats,
    y: Floats,
    wanted: Floats,
    nodes: int,
    stop: Ints,
) -> tuple[Floats, Floats]:
    """Replace each wanted trial's diag(R)^-1 Q^H [y; 0] by its best leaf.

    original: the real models A (matrix, row, column), the index of each lane's matrix
        (bundle, lane), and the column of A for each entry of a path (bundle, lane, entry).
    ridged: the `frames_of` the prior, R (bundle, column, part, row, lane), and a (bundle, lane).
    x: (bundle, vector, part, level, lane), overwritten.
    y: (bundle, vector, real row, lane).
    wanted: (bundle, trial, lane).
    Returns: 1 where a search was cut short, and the nodes visited. Both are (bundle, trial, lane).
    """
    A, matrix_of, columns = original
    frames, factors, a = ridged
    bundles, trials, _ = wanted.shape
    _, _, parts, n, _ = x.shape
    slots = prior.slots
    tree = new_tree(prior, frames, n)
    survivors = _new_survivors(_PAUSE_WIDTHS[-1], slots, parts * n)
    path_shape = slots, padded(parts * n)
    stack = _Stack(zeros((n + 1, *path_shape)), zeros((n + 1,)), zeros((n, 3)), zeros(path_shape))
    lam = prior.penalty * prior.sigma * prior.sigma
    cut_short = zeros(wanted.shape)
    visited = zeros(wanted.shape)
    for channel in range(bundles * LANES):
        b, lane = divmod(channel, LANES)
        set_tree(prior, frames.shape[1], factors[b], lane, a[b, lane], lam, tree)
        for t in range(trials):
            if not wanted[b, t, lane]:
                continue
            observed = y[b, t * slots : (t + 1) * slots]
            square = 0.0
            for slot in range(slots):
                for i in range(observed.shape[1]):
                    square += observed[slot, i, lane] ** 2
            y_norm = math.sqrt(square)
            trial = _Trial(A[matrix_of[b, lane]], columns[b, lane], observed, lane, y_norm, lam)

            vectors = x[b, t * slots : (t + 1) * slots]
            read_path(vectors, lane, stack.paths[n])
            budget = nodes + n  # The first leaf takes n nodes.
            cut_short[b, t, lane], visited[b, t, lane] = _search_with_pauses(
                trial, tree, stack, survivors, budget, stop
            )
            write_path(stack.best, lane, vectors)
    return cut_short, visited


@routine
def _search_with_pauses(
    trial: _Trial, tree: Tree, stack: _Stack, survivors: _Survivors, budget: int, stop: Ints
) -> tuple[bool, int]:
    """Search depth first for at most `budget` nodes, pausing to seek a better leaf by K-best.

    stack: holds the root, and is otherwise overwritten. The best leaf is left in stack.best.
    survivors: scratch.
    Returns: whether the search was cut short, and the nodes visited, including those of K-best.
    """
    n = len(tree.weights)
    root = stack.paths[n]
    best_cost = math.inf
    visited = 0
    k = n - 1
    _save_cursor(stack, k, first_cursor(tree, k, root))
    for width in _PAUSE_WIDTHS:
        allowed = min(budget, _PATIENCE * width * n)
        k, best_cost, unused = _depth_first(trial, tree, stack, k, best_cost, allowed, stop)
        budget -= allowed
        visited += allowed - unused
        if k == n or budget == 0 or stop[0]:
            return k < n, visited
        bound = best_cost - _rounding_of(trial, best_cost)
        cost, kept = _breadth_first(tree, root, width, bound, survivors)
        visited += kept
        if cost < bound:
            best_cost = cost
            copy_path(survivors.paths[0, 0], stack.best)
    k, _, unused = _depth_first(trial, tree, stack, k, best_cost, budget, stop)
    return k < n, visited + budget - unused


@routine
def _depth_first(
    trial: _Trial, tree: Tree, stack: _Stack, k: int, best_cost: float, nodes: int, stop: Ints
) -> tuple[int, float, int]:
    """Continue the depth-first search from level k, for at most `nodes` nodes.

    A level lists its children by rising cost, so it ends at the first that costs more than the best
    leaf.

    stack: changed in place.
    Returns: the level reached, which is the number of levels once the search is complete; the cost
    of the best leaf; and the nodes that were not used.
    """
    bound = best_cost + _rounding_of(trial, best_cost) if best_cost < math.inf else best_cost
    while k < len(tree.weights):
        parent = stack.paths[k + 1]
        cursor = (stack.cursors[k, 0], stack.cursors[k, 1], stack.cursors[k, 2])
        choice, level_cost, cursor = next_child(tree, k, parent, cursor)
        cost = stack.costs[k + 1] + level_cost
        if not cost < bound:
            k += 1
            continue
        if nodes == 0 or stop[0]:
            break
        nodes -= 1
        _save_cursor(stack, k, cursor)
        path = stack.paths[k]
        extend_path(tree, k, choice, parent, path)
        if k > 0:
            stack.costs[k] = cost
            k -= 1
            _save_cursor(stack, k, first_cursor(tree, k, path))
        elif (
            cost + _rounding_of(trial, cost) < best_cost  # clearly better
            or _wins_near_tie(trial, tree.parts, path, stack.best)
        ):
            best_cost = cost
            bound = cost + _rounding_of(trial, cost)
            copy_path(path, stack.best)
    return k, best_cost, nodes


@inline
def _save_cursor(stack: _Stack, k: int, cursor: Cursor) -> None:
    """Store the cursor of level k in the stack."""
    stack.cursors[k, 0], stack.cursors[k, 1], stack.cursors[k, 2] = cursor


@inline
def _rounding_of(trial: _Trial, cost: float) -> float:
    """Return how far rounding can have moved the cost of a leaf."""
    return _ROUNDING * (abs(cost) + math.sqrt(abs(cost)) * trial.y_norm)


@routine
def _wins_near_tie(trial: _Trial, parts: int, leaf: Floats, best: Floats) -> bool:
    """Return whether a leaf beats the best one, by the difference of their original objectives.

    The ridge's rounding must not break a tie. An exact tie is decided in the last column of A where
    the two differ: the smaller magnitude wins, and +s beats -s.

    leaf, best: (slot, entry).
    """
    A, columns = trial.A, trial.columns
    change = 0.0  # the leaf's objective less that of the best
    last_column = -1
    wins_exact_tie = False
    for slot in range(len(leaf)):
        for i in range(len(A)):  # For residuals e and f, (e^2 - f^2) / 2 = (e - f) (e + f) / 2.
            difference = 0.0
            mean = -trial.y[slot, i, trial.lane]
            for k in range(len(columns)):
                difference += A[i, columns[k]] * (leaf[slot, k] - best[slot, k])
                mean += A[i, columns[k]] * (0.5 * (leaf[slot, k] + best[slot, k]))
            change += difference * mean
        for k in range(len(columns)):
            if leaf[slot, k] != best[slot, k] and columns[k] > last_column:
                last_column = columns[k]
                # The distance from 1/4 ranks the symbols as 0, 1, -1, 3, -3, ...
                wins_exact_tie = abs(leaf[slot, k] - 0.25) < abs(best[slot, k] - 0.25)

    more_active = 0
    for k in range(0, len(columns), parts):  # Adding the conditions counts users without a branch.
        more_active += int(leaf[0, k] != 0 or leaf[0, k + parts - 1] != 0)
        more_active -= int(best[0, k] != 0 or best[0, k + parts - 1] != 0)
    change += trial.lam * more_active if more_active else 0.0  # lambda can be -inf.
    return change < 0 if change else wins_exact_tie
