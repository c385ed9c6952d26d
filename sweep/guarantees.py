"""What Chang and Xu's theorems promise about `rb` with the optimal lambda, on one matrix."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sweep import values
from sweep.errors import InputError
from sweep.evaluation.one_matrix import rank_refusal
from sweep.model.channels.checks import checked_matrix, rank_fault, sound_matrix
from sweep.model.theory import bounds
from sweep.numerics.arrays import Floats
from sweep.numerics.qr import diagonals


@dataclass(frozen=True)
class Bound:
    """A value, and the side from which it bounds the SP: None if neither is guaranteed."""

    value: float
    kind: Literal["lower", "upper"] | None


def thresholds(M: int, p: float) -> tuple[float, float]:
    """mu1 and mu2: ln rho is convex in ln r below sqrt(2) sigma mu1, concave above that of mu2.

    Like `bound` and `lllp_guarantee`, it needs p <= 2M / (2M + 1).

    >>> [round(mu, 4) for mu in thresholds(4, 0.3)]
    [0.284, 0.6518]
    """
    return bounds.thresholds(*_prior(M, p))


def bound(A: ArrayLike, *, M: int, p: float, sigma: float) -> Bound:
    """The SP that `rb` would have if all r_kk equalled their geometric mean.

    No order of the columns changes the value. The kind holds for A's own order: "upper" if all
    its r_kk are at least sqrt(2) sigma mu2, "lower" if all are at most sqrt(2) sigma mu1.

    >>> found = bound([[2, 1], [0, 0.5]], M=4, p=0.3, sigma=0.2)
    >>> round(found.value, 4), found.kind
    (0.993, 'upper')
    """
    (M, p), sigma, r = _prior(M, p), _sigma(sigma), _diagonal(A)
    value, regime = bounds.even_sp(r, M, p, sigma), bounds.regime(r, M, p, sigma)
    if regime is None:
        return Bound(value, None)
    return Bound(value, "upper" if regime == "concave" else "lower")


def ratio_bounds(A: ArrayLike, *, sigma: float) -> tuple[float, float]:
    """Bounds on SP(rb) / SP(bb) for every M and every p up to 2M / (2M + 1).

    The ratio is 1 at that p and tends to the upper bound as p -> 0. An upper bound past the
    largest float is inf.

    >>> [round(end, 4) for end in ratio_bounds([[2, 1], [0, 0.5]], sigma=0.2)]
    [1.0, 1.2679]
    """
    return 1.0, bounds.largest_ratio(_diagonal(A), _sigma(sigma))


def lllp_guarantee(
    A: ArrayLike, *, M: int, p: float, sigma: float
) -> Literal["raises", "lowers"] | None:
    """Which way LLL-P, with any delta, moves the SP of `rb` if it moves it; None if either may.

    >>> [lllp_guarantee([[2, 1], [0, 0.5]], M=4, p=0.3, sigma=sigma) for sigma in (0.2, 1, 6)]
    ['raises', None, 'lowers']
    """
    regime = bounds.regime(_diagonal(A), *_prior(M, p), _sigma(sigma))
    if regime is None:
        return None
    return "raises" if regime == "concave" else "lowers"


def _prior(M: int, p: float) -> tuple[int, float]:
    M, p = values.read_M(M, "M"), values.read_p.exact(p, "p")
    limit = bounds.largest_p(M)
    if values.canonical(p) > values.canonical(limit):
        raise InputError(
            f"the thresholds and guarantees need p <= 2M/(2M+1) = {values.spell(limit)} for "
            f"M = {M}, but p = {values.spell(p)}: above it lambda* is negative"
        )
    return M, p


def _sigma(sigma: float) -> float:
    return values.read_sigma.exact(sigma, "sigma")


def _diagonal(A: ArrayLike) -> Floats:
    if sound := sound_matrix(A):
        return np.diagonal(sound[1], axis1=1, axis2=2).ravel().copy()
    stack = checked_matrix(A)
    if fault := rank_fault(stack, "A", np.iscomplexobj(A)):
        raise InputError(rank_refusal(fault, "rb", stack, "transpose it"))
    return diagonals(stack).ravel()
