"""The public functions that say what Chang and Xu's theorems promise on one matrix.

The theorems are about the success probability (SP), which is the chance that a detector finds all
of x in y = A x + v. Each entry of x is 0 with probability 1 - p, and otherwise one of +-1, ...,
+-(2M-1). The noise v is Gaussian, with the standard deviation sigma.

The detector is `rb`, the regularized Babai point, which pays the optimal penalty
lambda* = sigma^2 ln(2M (1 - p) / p) for each non-zero symbol. Its SP is the product of rho(r_kk)
over the diagonal of R in A = QR, where rho is the chance that one decision is right. `bb` is the
Babai point over the same symbols, with no penalty.

These functions check their input. The formulas are in `sweep.model.theory.bounds`.
"""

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
    """A bound on the success probability of `rb`, as `sweep.bound` returns it.

    Attributes
    ----------
    value : float
        The success probability that `rb` would have if all r_kk equalled their geometric mean.
    kind : {"lower", "upper", None}
        The side from which the value bounds the true one, or None if neither is guaranteed.

    Examples
    --------
    >>> import sweep
    >>> sweep.bound([[2, 1], [0, 0.5]], M=4, p=0.3, sigma=6).kind
    'lower'
    """

    value: float
    kind: Literal["lower", "upper"] | None


def thresholds(M: int, p: float) -> tuple[float, float]:
    """Return Chang and Xu's thresholds mu1 and mu2, on which their guarantees depend.

    Let rho(r) be the chance that `rb` decides right on a symbol whose diagonal entry in A = QR
    is r. Then ln rho is convex in ln r for r below sqrt(2) sigma mu1, and concave for r above
    sqrt(2) sigma mu2.

    Parameters
    ----------
    M : int
        The size of the alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    p : float
        The chance that a symbol is not zero. It must be at most 2M / (2M + 1).

    Returns
    -------
    mu1, mu2 : float
        The lower threshold and the upper one.

    Raises
    ------
    InputError
        If M or p is out of range.

    Examples
    --------
    >>> import sweep
    >>> [round(mu, 4) for mu in sweep.thresholds(4, 0.3)]
    [0.284, 0.6518]
    """
    M, p = _read_prior(M, p)
    return bounds.thresholds(M, p)


def bound(A: ArrayLike, *, M: int, p: float, sigma: float) -> Bound:
    """Return the bound on the success probability of `rb` that no order of the columns changes.

    It is the success probability that `rb` would have if all the diagonal entries r_kk in A = QR
    equalled their geometric mean.

    Parameters
    ----------
    A : array_like, shape (m, n)
        A matrix of full column rank. A complex one stands for its real model, of 2n columns.
    M : int
        The size of the alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    p : float
        The chance that a symbol is not zero. It must be at most 2M / (2M + 1).
    sigma : float
        The standard deviation of each real part of the noise.

    Returns
    -------
    Bound
        Its `value` is that probability. Its `kind` holds for A's own order: "upper" if all r_kk
        are at least sqrt(2) sigma mu2, "lower" if all are at most sqrt(2) sigma mu1, and otherwise
        None. `thresholds` gives mu1 and mu2.

    Raises
    ------
    InputError
        If a number is out of range, or if A is not a finite matrix of full column rank.

    Examples
    --------
    >>> import sweep
    >>> result = sweep.bound([[2, 1], [0, 0.5]], M=4, p=0.3, sigma=0.2)
    >>> round(result.value, 4), result.kind
    (0.993, 'upper')
    """
    M, p = _read_prior(M, p)
    sigma = _read_sigma(sigma)
    r = _diagonal_of_R(A)
    value = bounds.even_sp(r, M, p, sigma)
    regime = bounds.regime(r, M, p, sigma)
    if regime is None:
        return Bound(value, None)
    return Bound(value, "upper" if regime == "concave" else "lower")


def ratio_bounds(A: ArrayLike, *, sigma: float) -> tuple[float, float]:
    """Return bounds on the success probability of `rb` divided by that of `bb`.

    They hold for every M, and for every p up to 2M / (2M + 1).

    Parameters
    ----------
    A : array_like, shape (m, n)
        A matrix of full column rank. A complex one stands for its real model, of 2n columns.
    sigma : float
        The standard deviation of each real part of the noise.

    Returns
    -------
    lower : float
        Always 1, which is the ratio at p = 2M / (2M + 1).
    upper : float
        The limit of the ratio as p tends to 0, or inf if that is past the largest float.

    Raises
    ------
    InputError
        If sigma is out of range, or if A is not a finite matrix of full column rank.

    Examples
    --------
    >>> import sweep
    >>> [round(end, 4) for end in sweep.ratio_bounds([[2, 1], [0, 0.5]], sigma=0.2)]
    [1.0, 1.2679]
    """
    return 1.0, bounds.largest_ratio(_diagonal_of_R(A), _read_sigma(sigma))


def lllp_guarantee(
    A: ArrayLike, *, M: int, p: float, sigma: float
) -> Literal["raises", "lowers"] | None:
    """Return the way in which LLL-P moves the success probability of `rb`, if that is guaranteed.

    LLL-P is the strategy that makes only the column swaps of the LLL reduction. The guarantee
    holds for any value of its delta.

    Parameters
    ----------
    A : array_like, shape (m, n)
        A matrix of full column rank. A complex one stands for its real model, of 2n columns.
    M : int
        The size of the alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    p : float
        The chance that a symbol is not zero. It must be at most 2M / (2M + 1).
    sigma : float
        The standard deviation of each real part of the noise.

    Returns
    -------
    {"raises", "lowers", None}
        "raises" if LLL-P cannot lower the probability, "lowers" if it cannot raise it, and None if
        it may do either. In each case it may also leave the probability as it is.

    Raises
    ------
    InputError
        If a number is out of range, or if A is not a finite matrix of full column rank.

    Examples
    --------
    >>> import sweep
    >>> A = [[2, 1], [0, 0.5]]
    >>> [sweep.lllp_guarantee(A, M=4, p=0.3, sigma=sigma) for sigma in (0.2, 1, 6)]
    ['raises', None, 'lowers']
    """
    r = _diagonal_of_R(A)
    M, p = _read_prior(M, p)
    regime = bounds.regime(r, M, p, _read_sigma(sigma))
    if regime is None:
        return None
    return "raises" if regime == "concave" else "lowers"


def _read_prior(M: int, p: float) -> tuple[int, float]:
    """Return M and p as plain numbers. Raise InputError unless the theorems cover them."""
    M = values.read_M(M, "M")
    p = values.read_p.exact(p, "p")
    limit = bounds.largest_p(M)
    if values.canonical(p) > values.canonical(limit):
        raise InputError(
            f"the thresholds and guarantees need p <= 2M/(2M+1) = {values.spell(limit)} for "
            f"M = {M}, but p = {values.spell(p)}: above it lambda* is negative"
        )
    return M, p


def _read_sigma(sigma: float) -> float:
    return values.read_sigma.exact(sigma, "sigma")


def _diagonal_of_R(A: ArrayLike) -> Floats:
    """Return the r_kk of A = QR, or of A's real model. Raise InputError unless A has full rank."""
    stack_and_R = sound_matrix(A)  # This quick check gives None if it is in doubt.
    if stack_and_R is not None:
        _, R = stack_and_R
        return np.diagonal(R, axis1=1, axis2=2).ravel().copy()
    stack = checked_matrix(A)
    fault = rank_fault(stack, "A", np.iscomplexobj(A))
    if fault:
        raise InputError(rank_refusal(fault, "rb", stack, "transpose it"))
    return diagonals(stack).ravel()
