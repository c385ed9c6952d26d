"""Babai detection by back-substitution, on a tile of LANES trials at a time.

With A[:, order] = Q R and D = diag(R), the kernels work on U = D^-1 R, which has a unit diagonal,
and on G = D^-1 Q^T, which takes an observation to U's coordinates. A tile has a row for each
level and a lane for each trial. `multiply` and `babai` also take bundles, which give each lane a
matrix of its own.
"""

import math

from sweep.model.signal.priors import grid_symbols, nearest_symbol
from sweep.model.theory.rules import ORDINARY, Rule
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, routine
from sweep.numerics.qr import orthonormal, triangularise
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

# The tiles that `babai_tiles` should get at once. One of 32 lanes keeps a processor busy alone.
TOGETHER = 1 if LANES == 32 else 4


@routine
def factor(
    A: Floats, order: Ints, W: Floats, V: Floats, Q: Floats, U: Floats, G: Floats, r: Floats
) -> None:
    """U (n x n, zero below its diagonal beforehand), G (n x m) and R's diagonal r, of A[:, order].

    W, V and Q are scratch: workspaces of m x n, n x m and m x n.
    """
    n, m = G.shape
    triangularise(A, order, W, V)
    orthonormal(W, V, Q)
    for i in range(n):
        r[i] = abs(W[i, i])
        inverse = 1 / W[i, i]
        for j in range(i + 1, n):
            U[i, j] = W[i, j] * inverse
        U[i, i] = 1.0
        for j in range(m):
            G[i, j] = Q[j, i] * abs(inverse)


@inline
def symbols(u: Vec, rule: Rule) -> Vec:
    """The prior, from uniforms: 0 with probability 1 - p, else one of +-1, ..., +-(2M - 1)."""
    return grid_symbols(u, rule.M, rule.p)


@inline
def _four_rows(B: Floats, row: int, first: int, x: Floats) -> tuple[Vec, Vec, Vec, Vec]:
    """Rows row..row+3 of B[:, first:] x[first:]. Each load of x serves four sums."""
    a = b = c = d = splat(0.0)
    for j in range(first, len(x)):
        known = load(x, j)
        a, b = fma(entry(B, (row, j)), known, a), fma(entry(B, (row + 1, j)), known, b)
        c, d = fma(entry(B, (row + 2, j)), known, c), fma(entry(B, (row + 3, j)), known, d)
    return a, b, c, d


@inline
def _one_row(B: Floats, row: int, first: int, x: Floats) -> Vec:
    a = splat(0.0)
    for j in range(first, len(x)):
        a = fma(entry(B, (row, j)), load(x, j), a)
    return a


@routine
def multiply(B: Floats, upper: bool, x: Floats, out: Floats) -> None:
    """out <- B x for a tile x. With `upper`, B is zero below its diagonal."""
    blocked = len(B) & -4
    for row in range(0, blocked, 4):
        a, b, c, d = _four_rows(B, row, row * upper, x)
        store(out, row, a)
        store(out, row + 1, b)
        store(out, row + 2, c)
        store(out, row + 3, d)
    for row in range(blocked, len(B)):
        store(out, row, _one_row(B, row, row * upper, x))


@routine
def set_bars(r: Floats, n: int, rule: Rule, bars: Floats) -> None:
    """lambda / r_kk^2: what a non-zero symbol has to gain at each level."""
    for k in range(n):
        ratio = rule.sigma / r[k]
        bars[k] = rule.penalty if math.isinf(rule.penalty) else rule.penalty * ratio * ratio


@inline
def _decide_in_box(c: Vec, bar: float, top: float) -> Vec:
    """The nearest odd s up to `top`, if it beats 0: if s |c| - s^2 / 2 > lambda / r^2."""
    s = nearest_symbol(abs(c), top)
    return where(s * fma(-0.5, s, abs(c)) > bar, copysign(s, c), 0.0)


@inline
def _decide(c: Vec, bar: float, top: float) -> Vec:
    """One level's symbol. Every tie goes to the smaller magnitude.

    A `top` of 0 stands for the ordinary detector, which rounds to any integer.
    """
    return copysign(ceil(abs(c) - 0.5), c) if top == 0 else _decide_in_box(c, bar, top)


@inline
def _top(rule: Rule) -> float:
    return 0.0 if rule.kind == ORDINARY else 2 * rule.M - 1


@inline
def _less(centre: Vec, U: Floats, k: int, j: int, symbol: Vec) -> Vec:
    """Level k's centre without what the symbol of level j adds to it."""
    return fma(entry(U, (k, j)), -symbol, centre)


@routine
def babai(U: Floats, y: Floats, bars: Floats, rule: Rule, x: Floats) -> None:
    """x <- the Babai point of each trial in y, in n (n + 1) flops a trial.

    Level k decides on c_k = y_k - sum of U_kj x_j over j > k, with the x_j as decided, right or
    wrong. Levels go in blocks of four, whose sums stay in registers.
    """
    top, blocked = _top(rule), len(U) & -4
    for k in range(len(U) - 1, blocked - 1, -1):
        store(x, k, _decide(load(y, k) - _one_row(U, k, k + 1, x), entry(bars, k), top))
    for k in range(blocked - 4, -1, -4):
        a, b, c, d = _four_rows(U, k, k + 4, x)
        a = load(y, k) - a
        b = load(y, k + 1) - b
        c = load(y, k + 2) - c
        d = load(y, k + 3) - d
        d = _decide(d, entry(bars, k + 3), top)
        store(x, k + 3, d)
        a = _less(a, U, k, k + 3, d)
        b = _less(b, U, k + 1, k + 3, d)
        c = _less(c, U, k + 2, k + 3, d)
        c = _decide(c, entry(bars, k + 2), top)
        store(x, k + 2, c)
        a, b = _less(a, U, k, k + 2, c), _less(b, U, k + 1, k + 2, c)
        b = _decide(b, entry(bars, k + 1), top)
        store(x, k + 1, b)
        store(x, k, _decide(_less(a, U, k, k + 1, b), entry(bars, k), top))


@inline
def _centre(U: Floats, k: int, above: int, x: Floats, t: int) -> Vec:
    """Of level k in tile t, once the `above` levels over it in its block are decided."""
    centre = load(x, (t, k))
    if above > 2:
        centre = _less(centre, U, k, k + 3, load(x, (t, k + 3)))
    if above > 1:
        centre = _less(centre, U, k, k + 2, load(x, (t, k + 2)))
    if above > 0:
        centre = _less(centre, U, k, k + 1, load(x, (t, k + 1)))
    return centre


@inline
def _settle(U: Floats, k: int, above: int, bar: float, top: float, x: Floats) -> None:
    """Decide level k in each tile."""
    if bar < 1.5:  # then any larger symbol beats 0, and the test need not wait for the symbol
        for t in range(len(x)):
            c = _centre(U, k, above, x, t)
            store(
                x, (t, k), where(abs(c) - 0.5 > bar, copysign(nearest_symbol(abs(c), top), c), 0.0)
            )
    else:
        for t in range(len(x)):
            store(x, (t, k), _decide_in_box(_centre(U, k, above, x, t), bar, top))


@inline
def _seen(clean: Floats, noise: Floats, sigma: float, t: int, k: int) -> Vec:
    return fma(sigma, load(noise, (t, k)), load(clean, (t, k)))


@routine
def babai_tiles(
    U: Floats, clean: Floats, noise: Floats, bars: Floats, rule: Rule, x: Floats
) -> None:
    """`babai` on y = clean + sigma noise, for each of the tiles in x, with the same operations.

    A decision is a chain of a dozen dependent instructions. So the tiles go through each level
    together, and the processor overlaps their chains. Until then a row of x holds its level's sum.
    """
    top, sigma, blocked = _top(rule), rule.sigma, len(U) & -4
    if top == 0 or len(x) == 1:
        for t in range(len(x)):
            for k in range(len(U)):
                store(x, (t, k), _seen(clean, noise, sigma, t, k))
            babai(U, x[t], bars, rule, x[t])
        return
    for k in range(len(U) - 1, blocked - 1, -1):
        for t in range(len(x)):
            store(x, (t, k), _seen(clean, noise, sigma, t, k) - _one_row(U, k, k + 1, x[t]))
        _settle(U, k, 0, entry(bars, k), top, x)
    for k in range(blocked - 4, -1, -4):
        for t in range(len(x)):
            a, b, c, d = _four_rows(U, k, k + 4, x[t])
            store(x, (t, k), _seen(clean, noise, sigma, t, k) - a)
            store(x, (t, k + 1), _seen(clean, noise, sigma, t, k + 1) - b)
            store(x, (t, k + 2), _seen(clean, noise, sigma, t, k + 2) - c)
            store(x, (t, k + 3), _seen(clean, noise, sigma, t, k + 3) - d)
        _settle(U, k + 3, 0, entry(bars, k + 3), top, x)
        _settle(U, k + 2, 1, entry(bars, k + 2), top, x)
        _settle(U, k + 1, 2, entry(bars, k + 1), top, x)
        _settle(U, k, 3, entry(bars, k), top, x)
