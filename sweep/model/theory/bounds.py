"""The thresholds mu1 and mu2 of Chang and Xu, and the guarantees that follow from them.

With g = r / (sqrt(2) sigma), let F(ln g) = ln rho(g) for `rb` at lambda*. The SP is the
exponential of a sum of F at points whose mean no order changes. So an even diagonal is the worst
one where F is convex, below mu1, and the best one where F is concave, above mu2.
"""

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy import optimize, special

from sweep.model.theory.formula import TIE, log_rho
from sweep.model.theory.rules import RULE, optimal_penalty, rule
from sweep.numerics.arrays import Array, Floats

# F'' is positive on all later pieces, for every M and p within the limits: their g is below
# 0.007, and their sawtooth, of height penalty / M, cannot reach zero.
_PIECES = 2048
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2  # of a piece, closer at its ends


def largest_p(M: int) -> float:
    """2M / (2M + 1), where lambda* is 0. The thresholds exist up to here."""
    return 2 * M / (2 * M + 1)


def curvature(g: Any, j: Any, M: int, p: float) -> Any:
    """F'' / F' = 1 + g rho'' / rho' - g rho' / rho, on the smooth piece where j_k = j.

    It has the sign of F'', and does not underflow with p.
    """
    symbol = 2 * j - 1
    shift = max(optimal_penalty(M, p), 0.0) / (2 * symbol * g)
    edge, margin = symbol * g / 2 + shift, symbol * g / 2 - shift
    outer, inner = 2 * (M - j) * np.exp(-g * g), symbol * np.exp(-margin * margin)
    active = special.erfc(-margin) / 2 + (M - j) * special.erf(g)
    rho = (1 - p) * special.erf(edge) + p / M * active
    slope = p / (M * math.sqrt(math.pi)) * (outer + inner)
    return 1 - 2 * (outer * g * g + inner * edge * margin) / (outer + inner) - g * slope / rho


def _pieces(M: int, p: float) -> tuple[Array, Floats]:
    """j, and rising samples of g, for each smooth piece that can hold a root; by rising g."""
    penalty = max(optimal_penalty(M, p), 0.0)
    convex, concave = max(math.sqrt(penalty) / (2 * M - 1), 0.1 / M), math.sqrt(penalty + 3)
    j = np.arange(min(M, _PIECES), 0, -1)
    ends = np.sqrt(penalty / (4.0 * j * j - 1))
    low = np.maximum(np.where(j < M, ends, 0.0), convex)
    high = np.append(ends[1:], concave)
    j, low, high = (values[low < high, None] for values in (j, low, high))
    return j, low * (high / low) ** _SAMPLES


@lru_cache(maxsize=1024)
def thresholds(M: int, p: float) -> tuple[float, float]:
    """The smallest and the largest root of F''. A jump across zero, between pieces, is no root."""
    p = min(p, largest_p(M))
    j, g = _pieces(M, p)
    values = curvature(g, j, M, p)

    # A hump can cross zero and come back between two samples: move a sample to its top.
    size = np.abs(values)
    before, here, after = size[:, :-2], size[:, 1:-1], size[:, 2:]
    one_sign = np.abs(np.sign(values[:, :-2]) + np.sign(values[:, 1:-1]) + np.sign(values[:, 2:]))
    near = (one_sign == 3) & (here <= np.minimum(before, after)) & (3 * here < before + after)
    for piece, i in np.argwhere(near):
        top = optimize.minimize_scalar(
            lambda x, sign, j: sign * curvature(x, j, M, p),
            bounds=(g[piece, i], g[piece, i + 2]),
            args=(np.sign(values[piece, i]), j[piece, 0]),
            options={"xatol": 0.0},
        ).x
        g[piece, i + 1], values[piece, i + 1] = top, curvature(top, j[piece, 0], M, p)

    crossings = np.argwhere((values[:, :-1] > 0) != (values[:, 1:] > 0))
    mu1, mu2 = (
        optimize.brentq(curvature, *g[piece, i : i + 2], args=(j[piece, 0], M, p), xtol=1e-300)
        for piece, i in crossings[[0, -1]]
    )
    return float(mu1), float(mu2)


def regime(r: Floats, M: int, p: float, sigma: float) -> Literal["convex", "concave"] | None:
    """Whether a whole diagonal lies below mu1 or above mu2. Rounding counts as on a threshold."""
    (mu1, mu2), g = thresholds(M, p), r / (math.sqrt(2) * sigma)
    if g.min() >= mu2 * (1 - TIE):
        return "concave"
    return "convex" if g.max() <= mu1 * (1 + TIE) else None


def even_sp(r: Floats, M: int, p: float, sigma: float) -> float:
    """rho(omega)^n: the SP of `rb` if every r_kk equalled omega, their geometric mean."""
    omega = np.exp(np.log(r).mean(keepdims=True))
    return math.exp(len(r) * log_rho(omega, np.array([rule(M, p, sigma)], RULE))[0])


def largest_ratio(r: Floats, sigma: float) -> float:
    """The limit of SP(rb) / SP(bb) as p -> 0, which is 1 / SP(ob); inf past the largest float."""
    with np.errstate(over="ignore"):
        return float(np.prod(1 / special.erf(r / (2 * math.sqrt(2) * sigma))))
