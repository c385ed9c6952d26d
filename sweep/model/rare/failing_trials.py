"""Rare sampling for the real model's `rb`, `bb` and `ob`: trials drawn given that they fail.

These Babai detectors decide on one symbol, or level, at a time, from level n down to level 1. While
all answers are right, the levels fail independently and with known chances. So a failing trial is
drawn in three steps: the level of its first error and the way in which that level fails, by their
shares of 1 - SP (SP is the success probability); that level's noise, from the normal tail; and the
levels below, as in any trial. Its counts, times 1 - SP, have the same mean as those of a plain
trial, and a relative spread that does not grow as errors get rare.

A level decides on its centre c, the symbol plus noise of the variance 1 / (2 g^2), where
g = r_kk / (sqrt(2) sigma). The symbols are 0 and +-1, +-3, ..., +-(2M - 1). The level answers 0
where |c| is at most a threshold t, and +-(2j - 1) just beyond. With j > 1, the smaller non-zero
symbols are skipped: they are never the answer. Only `ob` differs, as it rounds c to any integer.

A cell is one combination of a sweep's settings, and its rule holds M, p, sigma and the detector's
kind and penalty. A tile is LANES trials, one in each lane of a SIMD vector (a Vec).
A resumed run must repeat these trials, so how they are drawn is part of the store format.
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
from sweep.numerics.special import erfc, normal_beyond
from sweep.numerics.streams import FAILING, normals, uniforms

# The rows of a cell's table, which has a column for each level. The first _WAYS rows are the
# chances of the ways to fail. Negating x and v changes no count, so the noise of a first error is
# taken to push upwards.
_ZERO = 0  # A zero is pushed past t.
_INNERMOST = 1  # The symbol -(2j - 1) is pushed past -t.
_NEIGHBOUR = 2  # A symbol is pushed past the midpoint to its neighbour.
_SKIPPED = 3  # A skipped symbol is sent, which fails with any noise.
_WAYS = 4
_G, _T, _J = 4, 5, 6  # The level's g, t and j.
_TABLE_ROWS = 7

# The uniforms of a first error. They pick its level and way, its symbol, and its noise.
_PICKS_WAY, _PICKS_SYMBOL, _PICKS_NOISE = range(3)
_FIRST_ERROR_ROWS = 3

_BATCH_SIZE = 2**15  # The random numbers of this many levels times trials are held at once.
_FAR = 1e300  # This stands for infinity.


def simulate_failing(
    A: Floats, orders: Ints, uses: Ints, rules: Array, key: int, matrix: int, first: int, last: int
) -> Floats:
    """Return each cell's counts over trials first..last-1, which are drawn given that they fail.

    Each count of errors, times 1 - SP, estimates that of as many plain trials. The count of
    non-zero symbols sent does not: symbols above the first error enter no count of errors, so they
    are left as the prior drew them. Where 1 - SP underflows to 0, all counts are 0.

    A: (matrix, m, n). A[0] is matrix number `matrix` of the random stream `key`.
    orders: the column orders, (matrix, order, n).
    uses: the index of each cell's order, (cell,).
    rules: (cell,).
    Returns: (count, cell, matrix), with the counts in the order of `counts.SCORED`.
    """
    cells_by_order = np.argsort(uses, kind="stable")
    return _simulate_kernel(A, orders, uses, cells_by_order, rules, key, matrix, first, last)


@kernel
def _simulate_kernel(
    A: Floats,
    orders: Ints,
    uses: Ints,
    cells_by_order: Ints,
    rules: Array,
    key: int,
    matrix: int,
    first: int,
    last: int,
) -> Floats:
    """Do the work of `simulate_failing`, which gives the shapes.

    Cells take turns as in `cells_by_order`, and share a factorisation while their order stays.
    """
    count, m, n = A.shape
    counts = np.zeros((TALLY, len(uses), count))
    levels = np.zeros(n, np.int64)  # the level of each column, in the order that R is for
    R = workspace(m, n)
    reflections = workspace(n, m)
    sent = workspace(n, LANES)
    x = workspace(n, LANES)
    table = workspace(_TABLE_ROWS, n)
    cumulative = np.zeros(_WAYS * n)
    tiles = min(_BATCH_SIZE // n, last - first) // LANES + 1
    rows = 2 * n + _FIRST_ERROR_ROWS
    drawn = workspace(tiles * rows, LANES).reshape((tiles, rows, LANES))
    for b in range(count):
        levels[0] = -1  # No order matches this, so the new matrix gets factored.
        for start in range(first, last, tiles * LANES):
            batch = min(tiles * LANES, last - start)
            _draw_random_numbers(key, matrix + b, start, start + batch, drawn)
            for cell in cells_by_order:
                order = orders[b, uses[cell]]
                rule = rules[cell]
                if _is_other_order(order, levels):
                    triangularise(A[b], order, R, reflections)
                    set_levels(order, levels)
                can_fail = _tabulate(R, rule, table, cumulative)
                if not can_fail:
                    continue
                for tile, done in enumerate(range(0, batch, LANES)):
                    _run_failing_tile(R, table, cumulative, rule, drawn[tile], sent, x)
                    score(x, sent, levels, min(LANES, batch - done), rule.M, counts[:, cell, b])
    return counts


@routine
def _draw_random_numbers(key: int, matrix: int, first: int, last: int, drawn: Floats) -> None:
    """Draw the random numbers of one matrix's trials first..last-1.

    Q^T v is white, so the noise is drawn for each level and needs no rotating.

    drawn: (tile, row, lane), overwritten. A tile has n rows of normals for the noise, n rows of
        uniforms for x, and the uniforms of its first errors.
    """
    n = (drawn.shape[1] - _FIRST_ERROR_ROWS) // 2
    for tile, start in enumerate(range(first, last, LANES)):
        normals(key, FAILING, matrix, start, drawn[tile, :n])
        uniforms(key, FAILING + 1, matrix, start, drawn[tile, n:])


@inline
def _is_other_order(order: Ints, levels: Ints) -> bool:
    """Return whether `levels`, the level of each column, belongs to another order than this."""
    differs = False
    for k in range(len(order)):
        differs |= levels[order[k]] != k
    return differs


@routine
def _tabulate(R: Floats, rule: Rule, table: Floats, cumulative: Floats) -> bool:
    """Tabulate how each level of one cell can fail, and return whether any trial can.

    A level's chances add up to 1 minus its success probability, the rho of `theory.formula`.

    R: the triangular factor, in the first n rows and up to their signs.
    table: (_TABLE_ROWS, level), overwritten.
    cumulative: (n * _WAYS,), overwritten with the running sum of the chances of all first errors,
        by level in the order of detection and then by way.
    """
    n = len(cumulative) // _WAYS
    M, p = rule.M, rule.p
    for k in range(n):
        table[_G, k] = abs(R[k, k]) * (math.sqrt(0.5) / rule.sigma)
    for k in range(0, n, LANES):
        g = load(table, (_G, k))
        if rule.kind == ORDINARY:
            j = splat(1.0)
            tg = 0.5 * g
            innermost = splat(0.0)
            neighbour = p * erfc(tg)
        else:
            j, tg = zero_edge(g, rule)
            innermost_symbol = fma(2.0, j, -1.0)
            innermost = (0.5 * p / M) * erfc(innermost_symbol * g - tg)
            neighbour = (p / M) * (M - j) * erfc(g)
        store(table, (_ZERO, k), (1.0 - p) * erfc(tg))
        store(table, (_INNERMOST, k), innermost)
        store(table, (_NEIGHBOUR, k), neighbour)
        store(table, (_SKIPPED, k), (p / M) * (j - 1.0))
        store(table, (_T, k), minimum(tg / g, _FAR))
        store(table, (_J, k), j)

    # The chances that a trial gets to this level without an error, and that it has failed before.
    # Both are multiplied by 2^200, so that the smallest do not underflow.
    reached = 2.0**200
    failed = 0.0
    for step in range(n):
        level_fails = 0.0
        for way in range(_WAYS):
            level_fails += table[way, n - 1 - step]
            cumulative[_WAYS * step + way] = failed + reached * level_fails
        failed = cumulative[_WAYS * step + _WAYS - 1]
        reached *= max(1.0 - level_fails, 0.0)
    return failed > 0


@routine
def _run_failing_tile(
    R: Floats, table: Floats, cumulative: Floats, rule: Rule, drawn: Floats, sent: Floats, x: Floats
) -> None:
    """Draw a tile of failing trials, and detect them.

    Only errors are fed forward, as R (sent - x), so a nearly singular R cancels no digits. Until
    its level is decided, a row of x holds what has been fed to it.

    table, cumulative: as `_tabulate` leaves them.
    drawn: (row, lane), one tile from `_draw_random_numbers`.
    sent, x: (level, lane), overwritten with the true symbols and with the answers.
    """
    n = len(x)
    level, failing_symbol, failing_centre = _first_error(drawn[2 * n :], table, cumulative, rule)
    for k in range(n):
        store(x, (k, 0), splat(0.0))
    for k in range(n - 1, -1, -1):
        symbol = where(level == k, failing_symbol, symbols(load(drawn, (n + k, 0)), rule))
        offset = fma(math.copysign(rule.sigma, R[k, k]), load(drawn, (k, 0)), load(x, (k, 0)))
        centre = where(level == k, failing_centre, fma(offset, 1 / R[k, k], symbol))
        # The levels above a trial's first error are right.
        answer = where(level < k, symbol, _decide(centre, table[_T, k], rule))
        store(sent, (k, 0), symbol)
        store(x, (k, 0), answer)
        if any_lane(answer != symbol):
            for i in range(k):
                store(x, (i, 0), fma(R[i, k], symbol - answer, load(x, (i, 0))))


@inline
def _first_error(u: Floats, table: Floats, cumulative: Floats, rule: Rule) -> tuple[Vec, Vec, Vec]:
    """Return the level of each trial's first error, the symbol sent there, and its centre.

    u: (_FIRST_ERROR_ROWS, lane).
    """
    n = len(cumulative) // _WAYS
    point = load(u, (_PICKS_WAY, 0)) * cumulative[-1]
    index = splat(0.0)  # of each lane's point in the running sum
    for i in range(len(cumulative)):
        index += where(point < cumulative[i], 0.0, 1.0)
    step = floor(index * (1 / _WAYS))
    level = (n - 1.0) - step
    way = fma(step, -_WAYS, index)

    g = t = j = splat(1.0)
    for k in range(n):
        is_here = level == k
        g = where(is_here, table[_G, k], g)
        t = where(is_here, table[_T, k], t)
        j = where(is_here, table[_J, k], j)

    sent, boundary = _failing_symbol(load(u, (_PICKS_SYMBOL, 0)), way, t, j, rule)
    centre = sent + normal_beyond((boundary - sent) * g, load(u, (_PICKS_NOISE, 0))) / g
    # Rounding must not put the centre back on the boundary.
    just_past = fma(abs(boundary), 2.0**-50, boundary + 1 / _FAR)
    return level, sent, maximum(centre, just_past)


@inline
def _failing_symbol(u: Vec, way: Vec, t: Vec, j: Vec, rule: Rule) -> tuple[Vec, Vec]:
    """Pick a symbol that can fail in the given way. Return it, and the boundary to be passed."""
    # Every lane starts with the way _NEIGHBOUR, which the other ways then replace.
    if rule.kind == ORDINARY:
        sent = fma(2.0, floor(u * (2 * rule.M)), 1 - 2 * rule.M)
        boundary = sent + 0.5
    else:  # The symbol is one of -(2M - 1), ..., -(2j + 1) and 2j - 1, ..., 2M - 3.
        choice = floor(u * 2.0 * (rule.M - j))
        rank = where(choice < rule.M - j, choice, fma(2.0, j, choice - 1.0))
        sent = fma(2.0, rank, 1 - 2 * rule.M)
        boundary = sent + 1.0

    sent = where(way == _ZERO, 0.0, sent)
    boundary = where(way == _ZERO, t, boundary)
    sent = where(way == _INNERMOST, fma(-2.0, j, 1.0), sent)
    boundary = where(way == _INNERMOST, -t, boundary)
    sent = where(way == _SKIPPED, fma(2.0, floor(u * (j - 1.0)), 1.0), sent)
    boundary = where(way == _SKIPPED, -_FAR, boundary)
    return sent, boundary


@inline
def _decide(centre: Vec, t: float, rule: Rule) -> Vec:
    """Return the nearest integer for `ob`. Else return 0 up to t, and the nearest symbol beyond."""
    magnitude = abs(centre)
    if rule.kind == ORDINARY:
        return copysign(ceil(magnitude - 0.5), centre)
    nearest = copysign(nearest_symbol(magnitude, 2 * rule.M - 1), centre)
    return where(magnitude > t, nearest, 0.0)
