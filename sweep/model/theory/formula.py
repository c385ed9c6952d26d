"""The exact success probability (SP) of a Babai detector, from the diagonal of R in A = Q R.

A level is one entry of x. rho(r_kk) is the chance that level k is decided rightly if all those
decided before it were, so SP = rho(r_11) ... rho(r_nn). The code adds up losses -ln rho, which keep
their digits whether the SP is near 0 or near 1. A rule (see `rules`) holds M, p, sigma, the penalty
lambda / sigma^2 and the kind of detector. A symbol is 0 with probability 1 - p, and in the real
model is else one of +-1, +-3, ..., +-(2M - 1).

The real model has the formula of Chang and Xu. With g = r / (sqrt(2) sigma), the detector answers 0
for an estimate c with |c| <= t, and +-(2j - 1) just beyond t, where

    j = min(M, floor(sqrt(1 + max(penalty, 0) / g^2) / 2) + 1)
    t = max(0, (2j - 1) / 2 + penalty / (2 g^2 (2j - 1))).

The chance of a miss (any wrong answer) is a sum of non-negative terms, accurate however small:

    1 - rho = (1 - p) erfc(t g) + p/M ((j - 1) + erfc((2j - 1 - t) g) / 2 + (M - j) erfc(g)).

The code calls t g the edge, and (2j - 1 - t) g the margin. The ordinary detector, which rounds to
any integer, has 1 - rho = erfc(g / 2).

In the complex model a level is a whole user, and r is the modulus of a diagonal entry of the
complex R. There rho comes from the tables of `polygons`, unless the two parts are decided alone.

Kernels work on a Vec of LANES numbers at a time, and a lane is one place in a Vec.
"""

import math

from sweep.model.theory.polygons import MAX_LOG_G, MAX_LOG_LOSS, MIN_LOG_LOSS, tabulated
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

_NEARLY_SURE = 0.999  # the chance of a miss above which 1 - miss has lost too many digits
_LEAST_G = math.exp(-MAX_LOG_G)  # the g at which the tables of the complex model start


def log_rho(r: Floats, rules: Array) -> Floats:
    """Return ln rho at each entry of the vector r, under rules[0]."""
    with tabulated(rules[:1]) as rules_with_tables:
        return _log_rho(r, rules_with_tables)


@kernel
def _log_rho(r: Floats, rules: Array) -> Floats:
    """Return what `log_rho` returns, for a rule that came from `tabulated`."""
    rows = workspace(2, len(r))
    padded_r = rows[0]
    losses: Floats = rows[1]
    for i in range(len(r)):
        padded_r[i] = r[i]
    level_losses(padded_r, len(r), rules[0], losses)
    return -losses[: len(r)]


def log_sps(diagonals: Floats, rules: Array) -> Floats:
    """Return ln SP under each rule, for bundles of LANES matrices with one matrix in each lane.

    diagonals: (bundle, n * LANES). A row holds one Vec of r_kk for each level in turn.
    Returns: (bundle, rule, lane).
    """
    with tabulated(rules) as rules_with_tables:
        return _log_sps(diagonals, rules_with_tables)


@kernel
def _log_sps(diagonals: Floats, rules: Array) -> Floats:
    """Return what `log_sps` returns, for rules that came from `tabulated`."""
    bundles, length = diagonals.shape
    out = zeros((bundles, len(rules), LANES))
    losses = zeros((length,))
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
    """Return ln of each entry of a vector. Unlike in NumPy, no bit depends on an entry's index."""
    out = zeros((len(values),))
    for i in range(len(values)):
        out[i] = math.log(values[i])
    return out


@inline
def total_loss(r: Floats, n: int, rule: Rule, scratch: Floats) -> float:
    """Return -ln SP for the diagonal r[:n]. Both arrays are vectors, padded to whole Vecs."""
    level_losses(r, n, rule, scratch)
    losses: Vec = splat(0.0)
    for first in range(0, n, LANES):
        losses += where(iota() < n - first, load(scratch, first), 0.0)
    return total(losses)  # type: ignore[no-any-return]


@routine
def level_losses(r: Floats, count: int, rule: Rule, out: Floats) -> None:
    """Overwrite out[:count] with the loss -ln rho at each of r[:count].

    r, out: vectors, padded to whole Vecs. The padding of `out` is overwritten too.
    rule: one of the kind BY_POLYGONS must come from `polygons.tabulated`.
    """
    if rule.kind == BY_POLYGONS:
        _table_losses(r, count, rule, out)
        return
    _real_losses(r, count, rule, out)
    if rule.kind == BY_PARTS:  # Both parts must be right, and they are independent.
        for first in range(0, count, LANES):
            store(out, first, 2.0 * load(out, first))


@inline
def zero_edge(g: Vec, rule: Rule) -> tuple[Vec, Vec]:
    """Return j and the edge t g of the module's formula, for any but the ordinary detector."""
    inverse = 1.0 / g
    penalty_per_g = rule.penalty * inverse
    root = sqrt(fma(maximum(penalty_per_g, 0.0), inverse, 1.0))
    j = minimum(floor(0.5 * root) + 1.0, rule.M)
    symbol = fma(2.0, j, -1.0)
    edge = maximum(0.5 * fma(symbol, g, penalty_per_g / symbol), 0.0)
    return j, edge


@routine
def _table_losses(r: Floats, count: int, rule: Rule, out: Floats) -> None:
    """Do `level_losses` from the rule's table of ln(loss) over ln g. With no table, give NaN."""
    for first in range(0, count, LANES):
        g = load(r, first) * (math.sqrt(0.5) / rule.sigma)
        store(out, first, log(minimum(maximum(g, _LEAST_G), 1 / _LEAST_G)))
    for i in range(count):
        out[i] = look_up(rule.table, rule.pieces, out[i]) if rule.table else math.nan
    for first in range(0, count, LANES):
        log_loss = load(out, first)
        loss = exp(minimum(splat(MAX_LOG_LOSS), log_loss))
        store(out, first, where(log_loss < MIN_LOG_LOSS, 0.0, loss))


@routine
def _real_losses(r: Floats, count: int, rule: Rule, out: Floats) -> None:
    """Do `level_losses` for one real part, by the formula in the module's docstring."""
    M, p = rule.M, rule.p
    g_per_r = math.sqrt(0.5) / rule.sigma * rule.unit
    for first in range(0, count, LANES):
        g = where(iota() < count - first, load(r, first) * g_per_r, 1e9)  # The padding never errs.
        if rule.kind == ORDINARY:
            j = margin = splat(0.0)  # Neither is used.
            edge = 0.5 * g
            miss = erfc(edge)
        else:
            j, edge = zero_edge(g, rule)
            margin = fma(2.0, j, -1.0) * g - edge
            # Without a penalty, and without zeros, two of the three arguments are the same.
            erfc_g = erfc(g)
            erfc_margin = erfc(margin) if any_lane(margin != g) else erfc_g
            erfc_edge = erfc(edge) if p < 1 and any_lane(edge != margin) else erfc_margin
            symbol_misses = fma(M - j, erfc_g, fma(0.5, erfc_margin, j - 1.0))
            miss = fma(1.0 - p, erfc_edge, (p / M) * symbol_misses)
        store(out, first, -log1m(minimum(miss, _NEARLY_SURE)))

        if any_lane(miss > _NEARLY_SURE):
            for i in range(LANES):
                if lane(miss, i) > _NEARLY_SURE:
                    out[first + i] = -_log_small_rho(
                        lane(g, i), lane(j, i), lane(edge, i), lane(margin, i), rule
                    )


@routine
def _log_small_rho(g: float, j: float, edge: float, margin: float, rule: Rule) -> float:
    """Return ln rho from rho's own non-negative terms, which keep their digits if rho is small."""
    if rule.kind == ORDINARY:
        return math.log(math.erf(edge))
    share = rule.p / rule.M
    rho = (1 - rule.p) * math.erf(edge)
    rho += share * (0.5 * math.erfc(-margin) + (rule.M - j) * math.erf(g))
    if rho > 1e-300:
        return math.log(rho)
    # Only p = 1 under a large fixed lambda gets here. erfc(-margin) is then all that is left, and
    # its logarithm comes from its asymptotic series.
    square = margin * margin
    series = math.log1p((0.75 / square - 0.5) / square)
    return math.log(-0.5 * share / (margin * math.sqrt(math.pi))) - square + series
