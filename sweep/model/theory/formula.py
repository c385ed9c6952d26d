"""The analytic success probability, SP = rho(r_11) ... rho(r_nn), as a sum of losses -ln rho.

The analytic values of the general path, from the diagonals of its factors.
"""

import math

from sweep.model.theory.polygons import LOG_G, LOG_LOSS, tabulated
from sweep.model.theory.rules import BY_PARTS, BY_POLYGONS, ORDINARY, Rule
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    floor,
    fma,
    iota,
    lane,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    total,
    where,
    workspace,
)
from sweep.numerics.special import erfc, exp, log, log1m, look_up

# Relative differences below this are rounding. Orderings treat them as ties, so that equal
# columns (+-1 codes, complex channels) are ordered alike on any machine and at any scale.
TIE = 1e-11

_NEARLY_SURE = 0.999  # above this, 1 - miss has lost too many digits
_LEAST_G = math.exp(-LOG_G)


@inline
def zero_edge(g: Vec, rule: Rule) -> tuple[Vec, Vec]:
    """j and t g of `level_losses`, for a detector with an alphabet."""
    inverse = 1.0 / g
    pull = rule.penalty * inverse
    j = minimum(floor(0.5 * sqrt(fma(maximum(pull, 0.0), inverse, 1.0))) + 1.0, rule.M)
    symbol = fma(2.0, j, -1.0)
    return j, maximum(0.5 * fma(symbol, g, pull / symbol), 0.0)


@routine
def level_losses(r: Floats, count: int, rule: Rule, out: Floats) -> None:
    """-ln rho for the first `count` of `r`. Both arrays are padded to whole Vecs.

    A level is one entry of x. In the complex model that is a whole user, and r is the modulus of
    a diagonal entry of the complex R.
    """
    if rule.kind == BY_POLYGONS:
        _table_losses(r, count, rule, out)
        return
    _real_losses(r, count, rule, out)
    if rule.kind == BY_PARTS:
        for first in range(0, count, LANES):
            store(out, first, 2.0 * load(out, first))


@routine
def _table_losses(r: Floats, count: int, rule: Rule, out: Floats) -> None:
    """NaN for a rule that is not `tabulated`."""
    for first in range(0, count, LANES):
        g = load(r, first) * (math.sqrt(0.5) / rule.sigma)
        store(out, first, log(minimum(maximum(g, _LEAST_G), 1 / _LEAST_G)))
    for i in range(count):
        out[i] = look_up(rule.table, rule.pieces, out[i]) if rule.table else math.nan
    for first in range(0, count, LANES):
        log_loss = load(out, first)
        loss = exp(minimum(splat(LOG_LOSS[1]), log_loss))
        store(out, first, where(log_loss < LOG_LOSS[0], 0.0, loss))


@routine
def _real_losses(r: Floats, count: int, rule: Rule, out: Floats) -> None:
    """The paper's formula.

    With g = r / (sqrt(2) sigma), the detector answers 0 for |c| <= t, and next 2j - 1, where

        j = min(M, floor(sqrt(1 + penalty / g^2) / 2) + 1)
        t = max(0, (2j - 1) / 2 + penalty / (2 g^2 (2j - 1))).

    The chance of a miss is then a sum of non-negative terms, accurate however small it is:

        1 - rho = (1 - p) erfc(t g) + p/M ((j - 1) + erfc((2j - 1 - t) g) / 2 + (M - j) erfc(g)).

    The ordinary detector has 1 - rho = erfc(g / 2).
    """
    M, p, gain = rule.M, rule.p, math.sqrt(0.5) / rule.sigma * rule.unit
    for first in range(0, count, LANES):
        g = where(iota() < count - first, load(r, first) * gain, 1e9)
        if rule.kind == ORDINARY:
            j, edge, margin = splat(0.0), 0.5 * g, splat(0.0)
            miss = erfc(edge)
        else:
            j, edge = zero_edge(g, rule)
            margin = fma(2.0, j, -1.0) * g - edge
            # Without a penalty, and without zeros, two of the three arguments are the same.
            outer = erfc(g)
            inner = erfc(margin) if any_lane(margin != g) else outer
            zero = erfc(edge) if p < 1 and any_lane(edge != margin) else inner
            miss = fma(1.0 - p, zero, (p / M) * fma(M - j, outer, fma(0.5, inner, j - 1.0)))
        store(out, first, -log1m(minimum(miss, _NEARLY_SURE)))
        if any_lane(miss > _NEARLY_SURE):
            for i in range(LANES):
                if lane(miss, i) > _NEARLY_SURE:
                    at = lane(g, i), lane(j, i), lane(edge, i), lane(margin, i)
                    out[first + i] = -_log_small_rho(at, rule)


@routine
def _log_small_rho(at: tuple[float, float, float, float], rule: Rule) -> float:
    """ln rho from rho's own non-negative terms."""
    g, j, edge, margin = at
    if rule.kind == ORDINARY:
        return math.log(math.erf(edge))
    share = rule.p / rule.M
    rho = (1 - rule.p) * math.erf(edge)
    rho += share * (0.5 * math.erfc(-margin) + (rule.M - j) * math.erf(g))
    if rho > 1e-300:
        return math.log(rho)
    # Only p = 1 under a large fixed lambda gets here: erfc(-margin) is all that is left.
    square = margin * margin
    series = math.log1p((0.75 / square - 0.5) / square)
    return math.log(-0.5 * share / (margin * math.sqrt(math.pi))) - square + series


@inline
def total_loss(r: Floats, n: int, rule: Rule, scratch: Floats) -> float:
    """-ln SP for the diagonal r[:n]."""
    level_losses(r, n, rule, scratch)
    losses: Vec = splat(0.0)
    for first in range(0, n, LANES):
        losses += where(iota() < n - first, load(scratch, first), 0.0)
    return total(losses)  # type: ignore[no-any-return]


def log_rho(r: Floats, rules: Array) -> Floats:
    """ln rho at each r, under rules[0]."""
    with tabulated(rules[:1]) as ready:
        return _log_rho(r, ready)


@kernel
def _log_rho(r: Floats, rules: Array) -> Floats:
    work = workspace(2, len(r))
    for i in range(len(r)):
        work[0, i] = r[i]
    level_losses(work[0], len(r), rules[0], work[1])
    return -work[1, : len(r)]


def log_sps(diagonals: Floats, rules: Array) -> Floats:
    """ln SP by bundle, rule and lane. A bundle's diagonals are a row, with a Vec for each level."""
    with tabulated(rules) as ready:
        return _log_sps(diagonals, ready)


@kernel
def _log_sps(diagonals: Floats, rules: Array) -> Floats:
    bundles, length = diagonals.shape
    out, losses = zeros((bundles, len(rules), LANES)), zeros((length,))
    for b in range(bundles):
        for c in range(len(rules)):
            level_losses(diagonals[b], length, rules[c], losses)
            log_sp = splat(0.0)
            for first in range(0, length, LANES):
                log_sp -= load(losses, first)
            store(out, (b, c), log_sp)
    return out


@kernel
def logs(values: Floats) -> Floats:
    """Unlike NumPy's logarithm, this has the same bits wherever a value stands."""
    out = zeros((len(values),))
    for i in range(len(values)):
        out[i] = math.log(values[i])
    return out
