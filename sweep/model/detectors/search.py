"""MAP detection: the exact minimiser of ||y - A x||^2 / 2 + lambda ||x||_0.

It is Schnorr and Euchner's sphere decoder on the ridge problem, with B's columns in V-BLAST order.
At p = 1 it is maximum-likelihood (ML) detection. A depth-first search can spend most of its time
under a poor best leaf, so a long one pauses now and then to ask an ever wider K-best for a better.
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.model.alphabets.prior import Prior
from sweep.model.detectors.kbest import descend, scratch
from sweep.model.detectors.tree import Tolls, first_above, offer, take_lane, tolls_of
from sweep.model.gram.factors import Factor, factor_of, ordered_factor
from sweep.model.gram.problem import Answer, Problem
from sweep.model.orderings.classic import lsp
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.qr import triangles
from sweep.numerics.simd import LANES

# Rows of the scratch, each with an entry for each level. There are n rows from _SUMS on.
_WEIGHT, _STRETCH, _CENTRE, _BELOW, _ABOVE, _ZERO, _SPENT, _POINT, _BEST, _SUMS = range(10)
_ROUNDING = 4e-15  # of a cost's square root, relative to the length of y
_IDLE = 1e-3  # a / r_kk^2
_WIDTHS = (16, 128, 1024, 4096)  # of the K-best at each pause
_PATIENCE = 8  # nodes before a pause, for each that its K-best will take


class _Trial(NamedTuple):
    """One observation, as the original problem and the ridge problem see it."""

    A: Floats
    order: Ints
    y: Floats  # a tile
    lane: int
    length: float  # of y
    lam: float
    U: Floats
    tolls: Tolls


def solve(problem: Problem, nodes: int) -> Answer:
    """The best point of each trial, or the best that `nodes` nodes after the first leaf reach."""
    users, prior = problem.users, problem.prior
    factor = ordered_factor(users, problem.root, "lsp", lambda B: lsp(triangles(B))[:, 0])
    factor = _without_idle_shift(problem, factor)
    x, y = problem.rotated(factor) / factor.r[:, None, None], users.shaped(problem.y())
    orders = np.ascontiguousarray(factor.orders.swapaxes(1, 2))
    channels = users.A, users.which, orders
    cut_short, visited = _detect(
        prior, channels, factor.F, factor.a, x, y, problem.wanted, nodes, problem.stop
    )
    return Answer(factor.restore(x), cut_short, visited)


def _without_idle_shift(problem: Problem, factor: Factor) -> Factor:
    """Where the ridge is far below every r_kk^2 it prunes nothing, so keep only what is free."""
    prior, users = problem.prior, problem.users
    free = max(2 * prior.penalty * prior.sigma * prior.sigma / prior.peak, 0.0)
    weakest = factor_of(users, problem.root).r.min(axis=1)
    idle = (free < factor.a) & (factor.a < _IDLE * weakest**2)
    return Factor(users, np.where(idle, free, factor.a), factor.orders) if idle.any() else factor


@routine
def _beats(trial: _Trial, work: Floats) -> bool:
    """Whether the point is better than the best, by the difference of the original objectives.

    The ridge's rounding must not break a tie. In the last column of A where the two differ, the
    smaller magnitude wins it, and +s beats -s.
    """
    A, order, y, lane = trial.A, trial.order, trial.y, trial.lane
    n, change, more, last = len(order), 0.0, 0, -1
    for i in range(len(A)):
        apart, middle = 0.0, -y[i, lane]
        for k in range(n):
            apart += A[i, order[k]] * (work[_POINT, k] - work[_BEST, k])
            middle += A[i, order[k]] * (0.5 * (work[_POINT, k] + work[_BEST, k]))
        change += apart * middle
    for k in range(n):
        more += int(work[_POINT, k] != 0) - int(work[_BEST, k] != 0)
        if work[_POINT, k] != work[_BEST, k] and (last < 0 or order[k] > order[last]):
            last = k
    change += trial.lam * more if more else 0.0
    if change != 0 or last < 0:
        return change < 0
    return bool(abs(work[_POINT, last] - 0.25) < abs(work[_BEST, last] - 0.25))


@inline
def _enter(U: Floats, k: int, tolls: Tolls, work: Floats, stale: Ints) -> None:
    """Find the centre of level k, and its first offers.

    work[_SUMS + k, j] is y_k - U[k, j:] point[j:], and is out of date from column stale[k] down.
    """
    c = work[_SUMS + k, stale[k] + 1]
    for j in range(stale[k], k, -1):
        c -= U[k, j] * work[_POINT, j]
        work[_SUMS + k, j] = c
    stale[k - 1], stale[k] = max(stale[k - 1], stale[k]), k + 1
    work[_CENTRE, k], work[_ZERO, k] = c, work[_WEIGHT, k] * c * c + tolls.zero
    work[_ABOVE, k] = first_above(c * work[_STRETCH, k], tolls.top)
    work[_BELOW, k] = work[_ABOVE, k] - 2


@inline
def _slack(trial: _Trial, cost: float) -> float:
    """How far rounding can have moved the cost of a leaf."""
    return _ROUNDING * (abs(cost) + math.sqrt(abs(cost)) * trial.length)


@routine
def _walk(
    trial: _Trial, k: int, best: float, nodes: int, work: Floats, stale: Ints, stop: Ints
) -> tuple[int, float, int]:
    """Go on from level k for some nodes. Returns the level reached, `best` and the nodes left.

    A level offers its symbols by rising cost, so the first that cannot reach the best leaf ends it.
    """
    U, tolls, n = trial.U, trial.tolls, len(trial.U)
    bound = best + _slack(trial, best) if best < math.inf else best
    while k < n:
        c, below, above = work[_CENTRE, k], work[_BELOW, k], work[_ABOVE, k]
        s, cost = offer(c, c * work[_STRETCH, k], work[_WEIGHT, k], below, above, tolls)
        spent = work[_SPENT, k + 1] + min(cost, work[_ZERO, k])
        if not spent < bound:
            k += 1
            continue
        if nodes == 0 or stop[0]:
            break
        nodes -= 1
        if work[_ZERO, k] <= cost:
            work[_POINT, k], work[_ZERO, k] = 0.0, math.inf
        else:
            work[_POINT, k] = s
            work[_BELOW, k], work[_ABOVE, k] = below - 2 * (s == below), above + 2 * (s == above)
        if k > 0:
            work[_SPENT, k], k = spent, k - 1
            _enter(U, k, tolls, work, stale)
        elif spent + _slack(trial, spent) < best or _beats(trial, work):
            best, bound = spent, spent + _slack(trial, spent)
            for j in range(n):
                work[_BEST, j] = work[_POINT, j]
    return k, best, nodes


@routine
def _search(
    trial: _Trial,
    centres: Floats,
    nodes: int,
    work: Floats,
    stale: Ints,
    spare: tuple[Floats, Array],
    stop: Ints,
) -> tuple[bool, int]:
    """Leave the best point in the scratch. Returns whether the nodes ran out, and those visited."""
    n, best, visited = len(trial.U), math.inf, 0
    for k in range(n):
        stale[k], work[_SUMS + k, n] = n - 1, centres[k, trial.lane]
    k, (heap, paths) = n - 1, spare
    _enter(trial.U, k, trial.tolls, work, stale)
    for width in _WIDTHS:
        share = min(nodes, _PATIENCE * width * n)
        k, best, left = _walk(trial, k, best, share, work, stale, stop)
        nodes, visited = nodes - share, visited + share - left
        if k == n or nodes == 0 or stop[0]:
            return k < n, visited
        bound = best - _slack(trial, best)
        cost, kept = descend(
            trial.U, centres, trial.lane, work, trial.tolls, width, bound, heap, paths
        )
        visited += kept
        if cost < bound:
            best = cost
            for j in range(n):
                work[_BEST, j] = paths[0, 0, j]
    k, _, left = _walk(trial, k, best, nodes, work, stale, stop)
    return k < n, visited + nodes - left


@kernel
def _detect(
    prior: Prior,
    channels: tuple[Floats, Ints, Ints],
    factors: Floats,
    a: Floats,
    x: Floats,
    y: Floats,
    wanted: Floats,
    nodes: int,
    stop: Ints,
) -> tuple[Floats, Floats]:
    (bundles, trials, _, n, _), (A, which, orders) = x.shape, channels
    U, work, stale = zeros((n, n)), zeros((_SUMS + n, n + 1)), zeros((n + 1,), np.int64)
    lam, spare = prior.penalty * prior.sigma * prior.sigma, scratch(n, _WIDTHS[-1])
    cut_short, visited = zeros(wanted.shape), zeros(wanted.shape)
    for place in range(bundles * LANES):
        b, lane = divmod(place, LANES)
        tolls, matrix = tolls_of(prior, a[b, lane]), A[which[b, lane]]
        take_lane(factors[b], lane, a[b, lane], U, work[_WEIGHT], work[_STRETCH])
        for t in range(trials):
            if not wanted[b, t, lane]:
                continue
            length = 0.0
            for i in range(len(matrix)):
                length += y[b, t, 0, i, lane] ** 2
            seen = _Trial(
                matrix, orders[b, lane], y[b, t, 0], lane, math.sqrt(length), lam, U, tolls
            )
            cut_short[b, t, lane], visited[b, t, lane] = _search(
                seen, x[b, t, 0], nodes + n, work, stale, spare, stop
            )
            for k in range(n):
                x[b, t, 0, k, lane] = work[_BEST, k]
    return cut_short, visited
