"""Babai detection by back-substitution, on LANES trials at a time.

The model is y = A x + sigma v. With A[:, order] = Q R and D = diag(R), the kernels work on
U = D^-1 R, which has a unit diagonal, and on G = D^-1 Q^T, which takes an observation to U's
coordinates. A level is one entry of x[order]. The last level is decided first, and each from its
centre

    c_k = (G y)_k - the sum over j > k of U_kj x_j,

with the x_j as decided, right or wrong. The regularized detector of Chang and Xu takes the symbol s
among +-1, +-3, ..., +-top that is nearest to c_k, if s c_k - s^2 / 2 exceeds the level's bar,
lambda / r_kk^2. Otherwise it answers 0. The box-constrained detector has lambda = 0, and the
ordinary one rounds c_k to any integer. A rule (see `theory.rules`) says which of them is meant. It
also holds sigma, the penalty lambda / sigma^2, and the prior's M and p, where top = 2M - 1.

A Vec is LANES numbers on which the processor works at once, and a lane is one place in a Vec. A
tile is an array (level, lane) with a trial in each lane. `multiply` and `babai` also take bundles,
whose matrices and bars have one more axis, so that each lane has a matrix of its own.
"""

import math

from sweep.model.signal.priors import grid_symbols, nearest_symbol
from sweep.model.theory.rules import ORDINARY, Rule
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, routine
from sweep.numerics.qr import form_q, triangularise
from sweep.numerics.simd import (
    LANES,
    Vec,
    ceil,
    copysign,
    entry,
    fma,
    load,
    splat,
    store,
    where,
)

# How many tiles `babai_tiles` should get at once. With 32 lanes, one tile keeps a processor busy.
TOGETHER = 1 if LANES == 32 else 4

# The `top` that stands for the ordinary detector, which has no largest symbol.
_NO_TOP = 0.0


@routine
def factor(
    A: Floats, order: Ints, W: Floats, V: Floats, Q: Floats, U: Floats, G: Floats, r: Floats
) -> None:
    """Factor A[:, order], and overwrite U, G and r with the results.

    A: (m, n).
    order: (n,).
    W, V, Q: scratch, from `workspace`, of m x n, n x m and m x n.
    U: (n, n). It must be 0 below its diagonal beforehand.
    G: (n, m).
    r: (n,), for the diagonal of R.
    """
    n, m = G.shape
    triangularise(A, order, W, V)
    form_q(W, V, Q)
    for i in range(n):
        r[i] = abs(W[i, i])
        inverse = 1 / W[i, i]
        for j in range(i + 1, n):
            U[i, j] = W[i, j] * inverse
        U[i, i] = 1.0
        for j in range(m):
            G[i, j] = Q[j, i] * abs(inverse)


@routine
def set_bars(r: Floats, n: int, rule: Rule, bars: Floats) -> None:
    """Overwrite bars[:n] with lambda / r_kk^2: what a non-zero symbol has to gain at each level."""
    for k in range(n):
        ratio = rule.sigma / r[k]
        bars[k] = rule.penalty if math.isinf(rule.penalty) else rule.penalty * ratio * ratio


@inline
def symbols(u: Vec, rule: Rule) -> Vec:
    """Turn uniforms into symbols: 0 with probability 1 - p, else one of +-1, ..., +-(2M - 1)."""
    return grid_symbols(u, rule.M, rule.p)


@routine
def multiply(B: Floats, upper: bool, x: Floats, out: Floats) -> None:
    """Overwrite `out` with B x.

    B: (row, column), or a bundle (row, column, lane). With `upper`, it is 0 below its diagonal.
    x: (column, lane).
    out: (row, lane).
    """
    in_blocks = len(B) & -4  # the rows that fill blocks of four
    for row in range(0, in_blocks, 4):
        a, b, c, d = _four_rows_times(B, row, row if upper else 0, x)
        store(out, row, a)
        store(out, row + 1, b)
        store(out, row + 2, c)
        store(out, row + 3, d)
    for row in range(in_blocks, len(B)):
        store(out, row, _row_times(B, row, row if upper else 0, x))


@routine
def babai(U: Floats, y: Floats, bars: Floats, rule: Rule, x: Floats) -> None:
    """Overwrite the tile x with the Babai point of each trial, in n (n + 1) flops a trial.

    Levels go in blocks of four, whose centres stay in registers.

    U: (n, n), or a bundle (n, n, lane).
    y: (n, lane), the observations after G was applied to them. It may be the same array as x.
    bars: (n,), or (n, lane) for a bundle.
    x: (n, lane).
    """
    top = _top(rule)
    in_blocks = len(U) & -4  # the levels that fill blocks of four
    for k in range(len(U) - 1, in_blocks - 1, -1):
        centre = load(y, k) - _row_times(U, k, k + 1, x)
        store(x, k, _decide(centre, entry(bars, k), top))

    for k in range(in_blocks - 4, -1, -4):  # c0..c3 and x0..x3 belong to levels k..k+3.
        sum0, sum1, sum2, sum3 = _four_rows_times(U, k, k + 4, x)
        c0 = load(y, k) - sum0
        c1 = load(y, k + 1) - sum1
        c2 = load(y, k + 2) - sum2
        c3 = load(y, k + 3) - sum3

        x3 = _decide(c3, entry(bars, k + 3), top)
        store(x, k + 3, x3)
        c0 = _cancel(c0, U, k, k + 3, x3)
        c1 = _cancel(c1, U, k + 1, k + 3, x3)
        c2 = _cancel(c2, U, k + 2, k + 3, x3)

        x2 = _decide(c2, entry(bars, k + 2), top)
        store(x, k + 2, x2)
        c0 = _cancel(c0, U, k, k + 2, x2)
        c1 = _cancel(c1, U, k + 1, k + 2, x2)

        x1 = _decide(c1, entry(bars, k + 1), top)
        store(x, k + 1, x1)
        c0 = _cancel(c0, U, k, k + 1, x1)

        x0 = _decide(c0, entry(bars, k), top)
        store(x, k, x0)


@routine
def babai_tiles(
    U: Floats, clean: Floats, noise: Floats, bars: Floats, rule: Rule, x: Floats
) -> None:
    """Do `babai` on y = clean + sigma noise for each tile of x, with the same operations.

    A decision is a chain of a dozen dependent instructions. So the tiles go through each level
    together, and the processor overlaps their chains. Until a level is decided, its row of x holds
    its centre, from which the later levels of its own block of four have yet to be cancelled.

    U: (n, n).
    clean, noise: (tile, n, lane), which are U x and G v. They may have more tiles than x.
    bars: (n,).
    x: (tile, n, lane), overwritten.
    """
    top = _top(rule)
    sigma = rule.sigma
    in_blocks = len(U) & -4  # the levels that fill blocks of four
    if top == _NO_TOP or len(x) == 1:
        for t in range(len(x)):
            for k in range(len(U)):
                store(x, (t, k), _observed(clean, noise, sigma, t, k))
            babai(U, x[t], bars, rule, x[t])
        return

    for k in range(len(U) - 1, in_blocks - 1, -1):
        for t in range(len(x)):
            store(x, (t, k), _observed(clean, noise, sigma, t, k) - _row_times(U, k, k + 1, x[t]))
        _decide_level(U, k, 0, entry(bars, k), top, x)

    for k in range(in_blocks - 4, -1, -4):
        for t in range(len(x)):
            sum0, sum1, sum2, sum3 = _four_rows_times(U, k, k + 4, x[t])
            store(x, (t, k), _observed(clean, noise, sigma, t, k) - sum0)
            store(x, (t, k + 1), _observed(clean, noise, sigma, t, k + 1) - sum1)
            store(x, (t, k + 2), _observed(clean, noise, sigma, t, k + 2) - sum2)
            store(x, (t, k + 3), _observed(clean, noise, sigma, t, k + 3) - sum3)
        _decide_level(U, k + 3, 0, entry(bars, k + 3), top, x)
        _decide_level(U, k + 2, 1, entry(bars, k + 2), top, x)
        _decide_level(U, k + 1, 2, entry(bars, k + 1), top, x)
        _decide_level(U, k, 3, entry(bars, k), top, x)


@inline
def _observed(clean: Floats, noise: Floats, sigma: float, t: int, k: int) -> Vec:
    """Return level k of y = clean + sigma noise, in tile t."""
    return fma(sigma, load(noise, (t, k)), load(clean, (t, k)))


@inline
def _decide_level(U: Floats, k: int, uncancelled: int, bar: float, top: float, x: Floats) -> None:
    """Decide level k in each tile of x, after cancelling levels k+1..k+uncancelled from it."""
    if bar < 1.5:  # Then any symbol beyond +-1 beats 0, so the test need not wait for the symbol.
        for t in range(len(x)):
            c = _centre(U, k, uncancelled, x, t)
            beats_zero = abs(c) - 0.5 > bar
            store(x, (t, k), where(beats_zero, copysign(nearest_symbol(abs(c), top), c), 0.0))
    else:
        for t in range(len(x)):
            c = _centre(U, k, uncancelled, x, t)
            store(x, (t, k), _decide_in_box(c, bar, top))


@inline
def _centre(U: Floats, k: int, uncancelled: int, x: Floats, t: int) -> Vec:
    """Return level k's centre in tile t, by cancelling the next `uncancelled` levels (up to 3)."""
    centre = load(x, (t, k))
    if uncancelled > 2:
        centre = _cancel(centre, U, k, k + 3, load(x, (t, k + 3)))
    if uncancelled > 1:
        centre = _cancel(centre, U, k, k + 2, load(x, (t, k + 2)))
    if uncancelled > 0:
        centre = _cancel(centre, U, k, k + 1, load(x, (t, k + 1)))
    return centre


@inline
def _cancel(centre: Vec, U: Floats, k: int, j: int, symbol: Vec) -> Vec:
    """Return the centre of level k without what the symbol of level j adds to it."""
    return fma(entry(U, (k, j)), -symbol, centre)


@inline
def _top(rule: Rule) -> float:
    """Return the largest symbol, or _NO_TOP for the ordinary detector."""
    return _NO_TOP if rule.kind == ORDINARY else 2 * rule.M - 1


@inline
def _decide(c: Vec, bar: float, top: float) -> Vec:
    """Return the symbol for the centre c. Every tie goes to the smaller magnitude."""
    if top == _NO_TOP:
        return copysign(ceil(abs(c) - 0.5), c)
    return _decide_in_box(c, bar, top)


@inline
def _decide_in_box(c: Vec, bar: float, top: float) -> Vec:
    """Return the odd number nearest to c, of a size s <= top, or 0 unless s |c| - s^2 / 2 > bar."""
    s = nearest_symbol(abs(c), top)
    gain = s * fma(-0.5, s, abs(c))
    return where(gain > bar, copysign(s, c), 0.0)


@inline
def _four_rows_times(B: Floats, row: int, first: int, x: Floats) -> tuple[Vec, Vec, Vec, Vec]:
    """Return rows row..row+3 of B[:, first:] x[first:]. Each load of x serves four sums."""
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    for j in range(first, len(x)):
        x_j = load(x, j)
        sum0 = fma(entry(B, (row, j)), x_j, sum0)
        sum1 = fma(entry(B, (row + 1, j)), x_j, sum1)
        sum2 = fma(entry(B, (row + 2, j)), x_j, sum2)
        sum3 = fma(entry(B, (row + 3, j)), x_j, sum3)
    return sum0, sum1, sum2, sum3


@inline
def _row_times(B: Floats, row: int, first: int, x: Floats) -> Vec:
    """Return one row of B[:, first:] x[first:]."""
    row_sum = splat(0.0)
    for j in range(first, len(x)):
        row_sum = fma(entry(B, (row, j)), load(x, j), row_sum)
    return row_sum
