"""The tree of the ridge problem, as `kbest` and `map` walk it: what a symbol costs at a level.

A path fixes the symbols from the last level down. Symbol s at level k, whose centre is c, costs

    r_kk^2 (c - s)^2 / 2 + lambda [s != 0] - a s^2 / 2 + shift,

where the shift is the least that makes no cost negative. Among the non-zero symbols, the cost
rises with the distance from the unbiased centre, the `aim`.
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.model.alphabets.prior import Prior
from sweep.numerics.arrays import Floats
from sweep.numerics.jit import inline


class Tolls(NamedTuple):
    """A non-zero s pays `symbol - rebate s^2`, and 0 pays `zero`."""

    symbol: float
    rebate: float
    zero: float
    top: float  # the largest symbol


@inline
def tolls_of(prior: Prior, a: float) -> Tolls:
    """Also for lambda = -inf, which bars 0."""
    top, lam = 2 * prior.M - 1, prior.penalty * prior.sigma * prior.sigma
    most = 0.5 * a * top * top
    return Tolls(max(lam, most), 0.5 * a, max(most - lam, 0.0), top)


@inline
def take_lane(F: Floats, lane: int, a: float, U: Floats, weights: Floats, stretch: Floats) -> None:
    """One lane's diag(R)^-1 R, its r_kk^2 / 2, and the factors from a centre to its aim."""
    for k in range(len(U)):
        r = F[k, 0, k, lane]
        weights[k], stretch[k] = 0.5 * r * r, 1 / max(1 - a / (r * r), 1e-16)
        for j in range(k + 1, len(U)):
            U[k, j] = F[k, 0, j, lane] / r


@inline
def first_above(aim: float, top: float) -> float:
    """The first symbol to try at or above the aim. The first below it is 2 less."""
    return 2.0 * np.ceil(min(max(aim, -top), top) * 0.5 - 0.5) + 1  # type: ignore[no-any-return]


@inline
def offer(
    c: float, aim: float, weight: float, below: float, above: float, tolls: Tolls
) -> tuple[float, float]:
    """The cheaper of the symbols `below` and `above`, and its cost: inf if both are off the box."""
    middle = 0.5 * (below + above)
    nearer = (aim < middle) | ((aim == middle) & (aim > 0))  # bitwise, so as not to branch
    s = below if (below >= -tolls.top) & ((above > tolls.top) | nearer) else above
    cost = weight * (c - s) * (c - s) + (tolls.symbol - tolls.rebate * s * s)
    return s, math.inf if s > tolls.top else cost
