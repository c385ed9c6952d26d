"""The thresholds mu1 and mu2 of Chang and Xu, and the guarantees that follow from them.

The success probability (SP) of the regularized Babai detector `rb` is rho(r_11) ... rho(r_nn),
where the r_kk are the diagonal of R in A = Q R, and rho is the chance that one entry of x is
decided rightly if all before it were. A symbol is 0 with probability 1 - p, and else one of +-1,
+-3, ..., +-(2M - 1). `rb` charges lambda for a non-zero answer, and the optimal lambda* is sigma^2
times the penalty ln(2M (1 - p) / p).

With g = r / (sqrt(2) sigma), let F(ln g) = ln rho(g) for `rb` at lambda*. The SP is the exponential
of a sum of F at points whose mean no column order changes. So a diagonal of equal entries is the
worst one where F is convex, for g below mu1, and the best one where F is concave, above mu2.

F is smooth on pieces. On each, the paper's index j is constant: 2j - 1 is the smallest non-zero
symbol that the detector ever answers.
"""

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy import optimize, special

from sweep.model.theory.formula import TIE, log_rho
from sweep.model.theory.rules import RULE, optimal_penalty, rule
from sweep.numerics.arrays import Array, Floats

# The last j whose piece is searched for roots. F'' is positive on all later pieces, for every M and
# p that the package accepts: their g is below 0.007, and the sawtooth that F'' makes from piece to
# piece, of height penalty / M, cannot reach zero.
_MAX_PIECES = 2048

# Where a piece is sampled, from 0 at its start to 1 at its end. The samples crowd at the ends.
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2


def largest_p(M: int) -> float:
    """Return the largest p that has thresholds: 2M / (2M + 1), at which lambda* is 0."""
    return 2 * M / (2 * M + 1)


@lru_cache(maxsize=1024)
def thresholds(M: int, p: float) -> tuple[float, float]:
    """Return mu1 and mu2, the smallest and the largest g at which F'' is 0.

    A jump of F'' across zero, between two pieces, is no root. p is capped at `largest_p(M)`.
    """
    p = min(p, largest_p(M))
    j, g = _sample_pieces(M, p)
    curvatures = curvature(g, j, M, p)

    # A hump can cross zero and come back between two samples, so a sample is moved to its top.
    for piece, i in _humps(curvatures):
        top = optimize.minimize_scalar(
            lambda x, sign, j: sign * curvature(x, j, M, p),
            bounds=(g[piece, i], g[piece, i + 2]),
            args=(np.sign(curvatures[piece, i]), j[piece, 0]),
            options={"xatol": 0.0},
        ).x
        g[piece, i + 1] = top
        curvatures[piece, i + 1] = curvature(top, j[piece, 0], M, p)

    def root_after(piece: int, i: int) -> float:
        low, high = g[piece, i], g[piece, i + 1]
        return float(optimize.brentq(curvature, low, high, args=(j[piece, 0], M, p), xtol=1e-300))

    is_positive = curvatures > 0
    crossings = np.argwhere(is_positive[:, :-1] != is_positive[:, 1:])
    return root_after(*crossings[0]), root_after(*crossings[-1])


def regime(r: Floats, M: int, p: float, sigma: float) -> Literal["convex", "concave"] | None:
    """Return "concave" if every g is at least mu2, "convex" if all are at most mu1, and else None.

    Here g = r / (sqrt(2) sigma) for the diagonal r of R. A g within rounding of a threshold counts
    as equal to it.
    """
    mu1, mu2 = thresholds(M, p)
    g = r / (math.sqrt(2) * sigma)
    if g.min() >= mu2 * (1 - TIE):
        return "concave"
    if g.max() <= mu1 * (1 + TIE):
        return "convex"
    return None


def even_sp(r: Floats, M: int, p: float, sigma: float) -> float:
    """Return rho(omega)^n: the SP of `rb` if every r_kk equalled omega, their geometric mean."""
    omega = np.exp(np.log(r).mean(keepdims=True))
    rules = np.array([rule(M, p, sigma)], RULE)
    return math.exp(len(r) * log_rho(omega, rules)[0])


def largest_ratio(r: Floats, sigma: float) -> float:
    """Return the limit of SP(rb) / SP(bb) as p -> 0, for the diagonal r.

    `bb` is the box-constrained Babai detector. The limit is 1 / SP(ob), where `ob` is the ordinary
    one. Past the largest float, the result is inf.
    """
    with np.errstate(over="ignore"):
        return float(np.prod(1 / special.erf(r / (2 * math.sqrt(2) * sigma))))


def curvature(g: Any, j: Any, M: int, p: float) -> Any:
    """Return F'' / F' = 1 + g rho'' / rho' - g rho' / rho at g, on the smooth piece j.

    The quotient has the sign of F'', and does not underflow with p. g and j may be arrays.
    """
    symbol = 2 * j - 1
    shift = max(optimal_penalty(M, p), 0.0) / (2 * symbol * g)
    edge = symbol * g / 2 + shift  # from 0 to the boundary between 0 and the symbol, times g
    margin = symbol * g / 2 - shift  # from that boundary to the symbol, times g
    active = special.erfc(-margin) / 2 + (M - j) * special.erf(g)
    rho = (1 - p) * special.erf(edge) + p / M * active

    # rho' has a term for the boundaries between non-zero symbols, and one for the boundary of 0.
    outer = 2 * (M - j) * np.exp(-g * g)
    inner = symbol * np.exp(-margin * margin)
    slope = p / (M * math.sqrt(math.pi)) * (outer + inner)
    return 1 - 2 * (outer * g * g + inner * edge * margin) / (outer + inner) - g * slope / rho


def _sample_pieces(M: int, p: float) -> tuple[Array, Floats]:
    """Return j as (piece, 1) and g as (piece, sample), for the pieces that can hold a root.

    g rises from sample to sample, and from piece to piece.
    """
    penalty = max(optimal_penalty(M, p), 0.0)
    convex_below = max(math.sqrt(penalty) / (2 * M - 1), 0.1 / M)
    concave_above = math.sqrt(penalty + 3)
    j = np.arange(min(M, _MAX_PIECES), 0, -1)
    starts = np.sqrt(penalty / (4.0 * j * j - 1))  # except that piece M reaches down to g = 0
    low = np.maximum(np.where(j < M, starts, 0.0), convex_below)
    high = np.append(starts[1:], concave_above)
    is_searched = low < high
    j, low, high = (values[is_searched, None] for values in (j, low, high))
    return j, low * (high / low) ** _SAMPLES


def _humps(curvatures: Floats) -> Array:
    """Return the pairs (piece, i) at which samples i, i + 1 and i + 2 may hide two roots.

    There the three have one sign, and the middle one is markedly the nearest to zero.
    """
    signs = np.sign(curvatures)
    have_one_sign = np.abs(signs[:, :-2] + signs[:, 1:-1] + signs[:, 2:]) == 3
    sizes = np.abs(curvatures)
    before, middle, after = sizes[:, :-2], sizes[:, 1:-1], sizes[:, 2:]
    is_nearest = (middle <= np.minimum(before, after)) & (3 * middle < before + after)
    return np.argwhere(have_one_sign & is_nearest)
