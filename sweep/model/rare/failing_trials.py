"""Trials of the Babai detectors, drawn given that they fail.

Detection runs from level n down to level 1. While all answers are right, the levels fail
independently and with known chances. So a failing trial is drawn in three steps: the level of its
first error and the way in which that level fails, by their shares of 1 - SP; that level's noise,
from the normal tail; and the levels below, as in any trial. Its counts, times 1 - SP, have the
same mean as those of a plain trial, and a relative spread that does not grow as errors get rare.

Stores resume on these trials: how they follow from the streams is part of the store format.
"""

import math

import numpy as np

from sweep.model.babai.detection import symbols
from sweep.model.counts import TALLY, score, set_levels
from sweep.model.signal.priors import nearest_symbol
from sweep.model.theory.formula import zero_edge
from sweep.model.theory.rules import ORDINARY, Rule
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.qr import triangularise
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    ceil,
    copysign,
    floor,
    fma,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
    workspace,
)
from sweep.numerics.special import beyond, erfc
from sweep.numerics.streams import FAILING, normals, uniforms

# The rows of a cell's table, which has a column for each level. A level answers 0 where its
# centre c has |c| <= t, and next 2j - 1. Its noise has the variance 1 / (2 g^2).
#
# The first rows are the chances of the ways to fail. Negating x and v changes no count, so the
# noise of a first error is taken to push upwards: a zero past t; the symbol -(2j - 1) past -t;
# or any symbol past the midpoint to its neighbour. A skipped symbol fails with any noise.
_ZERO, _INNERMOST, _NEIGHBOUR, _SKIPPED, _G, _T, _J, _ROWS = range(8)
_WAYS = 4

_CHOICES = 3  # uniforms for a first error: its level and way, its symbol, its noise
_HELD = 2**15  # levels times trials whose random numbers are held at once
_FAR = 1e300  # stands for infinity


def simulate_failing(
    A: Floats, orders: Ints, uses: Ints, rules: Array, key: int, matrix: int, first: int, last: int
) -> Floats:
    """Like `simulate`, for `rb`, `bb` and `ob`, over trials that are drawn given that they fail.

    Each count of errors, times 1 - SP, estimates that of as many plain trials. `active` does not:
    symbols above the first error enter no count of errors, so they are left as the prior drew
    them. Where 1 - SP underflows to 0, no trial can fail, and all counts are 0.
    """
    by_order = np.argsort(uses, kind="stable")
    return _simulate(A, orders, uses, by_order, rules, key, matrix, first, last)


@routine
def _tabulate(R: Floats, rule: Rule, table: Floats, shares: Floats) -> bool:
    """Fill a cell's table, and say whether it can fail. The chances are those of `level_losses`.

    `shares` gets the running sum of the chances of all first errors, in the order of detection.
    """
    n, M, p = len(shares) // _WAYS, rule.M, rule.p
    for k in range(n):
        table[_G, k] = abs(R[k, k]) * (math.sqrt(0.5) / rule.sigma)
    for k in range(0, n, LANES):
        g = load(table, (_G, k))
        if rule.kind == ORDINARY:
            j, edge, innermost = splat(1.0), 0.5 * g, splat(0.0)
            neighbour = p * erfc(edge)
        else:
            j, edge = zero_edge(g, rule)
            symbol = fma(2.0, j, -1.0)
            innermost = (0.5 * p / M) * erfc(symbol * g - edge)
            neighbour = (p / M) * (M - j) * erfc(g)
        store(table, (_ZERO, k), (1.0 - p) * erfc(edge))
        store(table, (_INNERMOST, k), innermost)
        store(table, (_NEIGHBOUR, k), neighbour)
        store(table, (_SKIPPED, k), (p / M) * (j - 1.0))
        store(table, (_T, k), minimum(edge / g, _FAR))
        store(table, (_J, k), j)
    reached, failed = 2.0**200, 0.0  # in a unit that keeps the smallest chances normal numbers
    for step in range(n):
        miss = 0.0
        for way in range(_WAYS):
            miss += table[way, n - 1 - step]
            shares[_WAYS * step + way] = failed + reached * miss
        failed, reached = shares[_WAYS * step + _WAYS - 1], reached * max(1.0 - miss, 0.0)
    return failed > 0


@inline
def _first_error(u: Floats, table: Floats, shares: Floats, rule: Rule) -> tuple[Vec, Vec, Vec]:
    """The level of each trial's first error, the symbol sent there, and its centre."""
    n, point, passed = len(shares) // _WAYS, load(u, (0, 0)) * shares[-1], splat(0.0)
    for i in range(len(shares)):
        passed += where(point < shares[i], 0.0, 1.0)
    step = floor(passed * (1 / _WAYS))
    level, way = (n - 1.0) - step, fma(step, -_WAYS, passed)
    g = t = j = splat(1.0)
    for k in range(n):
        here = level == k
        g, t = where(here, table[_G, k], g), where(here, table[_T, k], t)
        j = where(here, table[_J, k], j)
    sent, boundary = _failing_symbol(load(u, (1, 0)), way, t, j, rule)
    centre = sent + beyond((boundary - sent) * g, load(u, (2, 0))) / g
    return level, sent, maximum(centre, fma(abs(boundary), 2.0**-50, boundary + 1 / _FAR))


@inline
def _failing_symbol(u: Vec, way: Vec, t: Vec, j: Vec, rule: Rule) -> tuple[Vec, Vec]:
    """A symbol that can fail in the given way, and the boundary that its centre must pass."""
    if rule.kind == ORDINARY:
        sent = fma(2.0, floor(u * (2 * rule.M)), 1 - 2 * rule.M)
        boundary = sent + 0.5
    else:  # one of -(2M - 1), ..., -(2j + 1) and 2j - 1, ..., 2M - 3
        rank = floor(u * 2.0 * (rule.M - j))
        sent = fma(2.0, where(rank < rule.M - j, rank, fma(2.0, j, rank - 1.0)), 1 - 2 * rule.M)
        boundary = sent + 1.0
    sent, boundary = where(way == _ZERO, 0.0, sent), where(way == _ZERO, t, boundary)
    sent = where(way == _INNERMOST, fma(-2.0, j, 1.0), sent)
    sent = where(way == _SKIPPED, fma(2.0, floor(u * (j - 1.0)), 1.0), sent)
    return sent, where(way == _SKIPPED, -_FAR, where(way == _INNERMOST, -t, boundary))


@inline
def _answer(centre: Vec, t: float, rule: Rule) -> Vec:
    size = abs(centre)
    if rule.kind == ORDINARY:
        return copysign(ceil(size - 0.5), centre)
    return where(size > t, copysign(nearest_symbol(size, 2 * rule.M - 1), centre), 0.0)


@routine
def _detect(
    R: Floats, table: Floats, shares: Floats, rule: Rule, drawn: Floats, sent: Floats, x: Floats
) -> None:
    """Draw a tile of failing trials, from rows of noises, of uniforms for x, and of choices.

    Only errors are fed forward, as R (sent - x), so a nearly singular R cancels no digits. Until
    its level is decided, a row of x holds what has been fed to it.
    """
    n = len(x)
    level, failing_symbol, failing_centre = _first_error(drawn[2 * n :], table, shares, rule)
    for k in range(n):
        store(x, (k, 0), splat(0.0))
    for k in range(n - 1, -1, -1):
        symbol = where(level == k, failing_symbol, symbols(load(drawn, (n + k, 0)), rule))
        offset = fma(math.copysign(rule.sigma, R[k, k]), load(drawn, (k, 0)), load(x, (k, 0)))
        centre = where(level == k, failing_centre, fma(offset, 1 / R[k, k], symbol))
        answer = where(level < k, symbol, _answer(centre, table[_T, k], rule))
        store(sent, (k, 0), symbol)
        store(x, (k, 0), answer)
        if any_lane(answer != symbol):
            for i in range(k):
                store(x, (i, 0), fma(R[i, k], symbol - answer, load(x, (i, 0))))


@routine
def _draw(key: int, matrix: int, first: int, last: int, drawn: Floats) -> None:
    """The random numbers of some trials, by tile. Q^T v is white, so noise is drawn by level."""
    n = (drawn.shape[1] - _CHOICES) // 2
    for tile, start in enumerate(range(first, last, LANES)):
        normals(key, FAILING, matrix, start, drawn[tile, :n])
        uniforms(key, FAILING + 1, matrix, start, drawn[tile, n:])


@inline
def _is_new(order: Ints, levels: Ints) -> bool:
    """Whether `levels` are those of another order."""
    differs = False
    for k in range(len(order)):
        differs |= levels[order[k]] != k
    return differs


@kernel
def _simulate(
    A: Floats,
    orders: Ints,
    uses: Ints,
    by_order: Ints,
    rules: Array,
    key: int,
    matrix: int,
    first: int,
    last: int,
) -> Floats:
    """Cells take turns as in `by_order`, and share the factorisation while their order stays."""
    count, m, n = A.shape
    counts, levels = np.zeros((TALLY, len(uses), count)), np.zeros(n, np.int64)
    R = workspace(m, n)
    V = workspace(n, m)
    sent = workspace(n, LANES)
    x = workspace(n, LANES)
    table, shares = workspace(_ROWS, n), np.zeros(_WAYS * n)
    tiles, rows = min(_HELD // n, last - first) // LANES + 1, 2 * n + _CHOICES
    drawn = workspace(tiles * rows, LANES).reshape((tiles, rows, LANES))
    for b in range(count):
        levels[0] = -1
        for start in range(first, last, tiles * LANES):
            batch = min(tiles * LANES, last - start)
            _draw(key, matrix + b, start, start + batch, drawn)
            for c in by_order:
                order, rule = orders[b, uses[c]], rules[c]
                if _is_new(order, levels):
                    triangularise(A[b], order, R, V)
                    set_levels(order, levels)
                if _tabulate(R, rule, table, shares):
                    for tile, done in enumerate(range(0, batch, LANES)):
                        _detect(R, table, shares, rule, drawn[tile], sent, x)
                        score(x, sent, levels, min(LANES, batch - done), rule.M, counts[:, c, b])
    return counts
