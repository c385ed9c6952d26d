"""The built-in types of real matrices: type1, type2, correlated, cdma and awgn.

Each type has up to three functions, which `table.ENSEMBLES` lists:

- `draw_...(key, indices, n, ...)` returns a stack with the axes (matrix, row, column). A matrix is
  a function of the stream's `key` and of its own number, and `indices` holds those numbers. The
  matrices are m x n, and square if m is not given.
- `draw_rare_...` returns the same matrices, most of them *faded*: made nearly singular, so that
  rare errors show. It also returns the weights that keep a mean over them unbiased.
- `..._gain(m, n, unit, ...)` returns the mean gain E |A|_F^2 / m, or None if that has no formula.
  A `unit` of "min_r" or "max_r" means that each matrix is divided by its smallest or largest r_kk.

Types 1 and 2 are from Chang and Xu's paper on the L0-regularized Babai point. Correlation follows
Kronecker's model: rows have the correlation r_rx^|i - j|, and columns r_tx^|i - j|. The argument r
sets both. The complex types use the same Gaussian matrices and the same correlation.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.model.channels.power import has_infinite_gain
from sweep.model.rare.faded_matrices import fade_in_place
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import kernel
from sweep.numerics.qr import diagonals, form_q, triangularise
from sweep.numerics.simd import workspace
from sweep.numerics.streams import MATRIX, normal_matrices

# The arguments of a label that set the correlation: of both sides, of the rows, of the columns.
CORRELATION_ARGUMENTS = "r", "r_rx", "r_tx"

# A matrix of spreading codes counts as singular if one of its r_kk is below this.
_SINGULAR_R = 1e-8


def gaussian(key: int, draw: int, indices: Ints, m: int, n: int) -> Floats:
    """Return a stack of m x n matrices with independent standard normal entries.

    Each matrix number has the independent draws 0, 1, 2, ..., and `draw` picks one of them.
    """
    return normal_matrices(key, MATRIX + draw, indices, m, n)


def check_correlation(given: Mapping[str, Any], what: str, *, needed: bool) -> None:
    """Raise InputError if a label gives a side's correlation twice, or none where one is `needed`.

    `given` holds the label's arguments, and `what` names the label in the message.
    """
    named = [name for name in CORRELATION_ARGUMENTS if name in given]
    if "r" in named and len(named) > 1:
        raise InputError(f"{what}: r is for both sides, so give either r, or r_rx and r_tx")
    if needed and not named:
        raise InputError(f"{what} needs the argument r=..., or r_rx=... or r_tx=... for one side")


def correlation_by_side(
    r: float = 0.0, r_rx: float = 0.0, r_tx: float = 0.0
) -> tuple[float, float]:
    """Return the correlation of the rows and that of the columns, from a label's arguments."""
    return r or r_rx, r or r_tx


def correlate(G: Floats, by_side: tuple[float, float], axes: tuple[int, int] = (1, 2)) -> Floats:
    """Correlate the rows and the columns of G in place, and return G.

    `axes` are the axes of the rows and of the columns, and `by_side` has the correlation of each.
    The recursion along an axis is that of an AR(1) process.
    """
    for r, axis in zip(by_side, axes, strict=True):
        if not r:
            continue
        lines = np.moveaxis(G, axis, 0)
        for i in range(1, len(lines)):
            lines[i] = r * lines[i - 1] + np.sqrt(1 - r * r) * lines[i]
    return G


def draw_type1(key: int, indices: Ints, n: int, *, m: int | None = None) -> Floats:
    """Return matrices of Type 1, whose entries are independent and standard normal."""
    return gaussian(key, 0, indices, m or n, n)


def draw_rare_type1(
    key: int, indices: Ints, n: int, *, m: int | None = None
) -> tuple[Floats, Floats]:
    """Return the matrices of `draw_type1`, most of them faded, and their weights."""
    G = draw_type1(key, indices, n, m=m)
    weights = fade_in_place(key, indices, G)
    return G, weights


def type1_gain(m: int, n: int, unit: str | None) -> float:
    """Return the mean gain of Type 1, which is exact with a unit too, and may be infinite."""
    if not unit:
        return n
    if n == 1:
        return 1 / m
    if has_infinite_gain(m, n, unit):
        return math.inf
    return _scaled_power(m, n, unit) / m


def _scaled_power(m: int, n: int, unit: str) -> float:
    """Return E |A|_F^2 / t for Type 1, where t is the smallest or the largest r_kk^2.

    The entries of R are independent: r_kk^2 is chi-squared with m - k + 1 degrees of freedom, and
    the rest are standard normal. Given that r_kk^2 is t, all the other r_ii^2 lie beyond t: above
    it for "min_r", and below it for "max_r". What is left is a sum over k of integrals over ln t.
    """
    from scipy.special import chdtr, chdtrc, gammaln  # slow to import, and seldom needed

    degrees = np.arange(m, max(m - n, 0), -1.0)[:, None]
    if unit == "min_r":
        chance_beyond = chdtrc
        typical_t = degrees.min()
    else:
        chance_beyond = chdtr
        typical_t = degrees.max()
    ends = (
        math.log(typical_t) + np.array([-200 / typical_t, 0]) + np.array([-20, 9]) / typical_t**0.5
    )
    log_t, step = np.linspace(ends[0], ends[1], 400, retstep=True)
    t = np.exp(log_t)
    # The arrays below have the axes (k, t). The density is that of ln r_kk^2.
    density = np.exp(degrees / 2 * np.log(t / 2) - t / 2 - gammaln(degrees / 2))
    chance = np.maximum(chance_beyond(degrees, t), 1e-300)
    mean_if_beyond = degrees * chance_beyond(degrees + 2, t) / chance
    chance_of_others = np.exp(np.log(chance).sum(axis=0) - np.log(chance))
    power_of_others = mean_if_beyond.sum(axis=0) - mean_if_beyond
    power_off_diagonal = m * n - degrees.sum()
    power = t + power_of_others + power_off_diagonal
    return float(step * (density * chance_of_others * power / t).sum())


def draw_type2(key: int, indices: Ints, n: int, *, cond: float = 1000.0) -> Floats:
    """Return matrices of Type 2, U D V^T, whose condition number is `cond`.

    U and V are uniformly random orthogonal matrices, and d_ii = cond^((n/2 - i) / (n - 1)).
    """
    left = gaussian(key, 0, indices, n, n)
    right = gaussian(key, 1, indices, n, n)
    return _with_singular_values(left, _singular_values(n, cond), right)


def type2_gain(m: int, n: int, unit: str | None, *, cond: float) -> float | None:
    """Return the mean square of Type 2's singular values, or None if there is a unit."""
    return None if unit else float(np.mean(_singular_values(n, cond) ** 2))


def _singular_values(n: int, cond: float) -> Floats:
    if n == 1:
        return np.ones(1)
    return np.array([cond ** ((n / 2 - i) / (n - 1)) for i in range(1, n + 1)])


@kernel
def _with_singular_values(left: Floats, values: Floats, right: Floats) -> Floats:
    """Return U diag(values) V^T, where U and V are the Q factors of `left` and `right`.

    left, right: (matrix, n, n). values: (n,). Returns: (matrix, n, n).
    """
    count = len(left)
    n = len(values)
    A = np.zeros((count, n, n))
    order = np.arange(n)
    W = workspace(n, n)
    reflections = workspace(n, n)
    U = workspace(n, n)
    V = workspace(n, n)
    for b in range(count):
        triangularise(left[b], order, W, reflections)
        form_q(W, reflections, U)
        triangularise(right[b], order, W, reflections)
        form_q(W, reflections, V)
        for i in range(n):
            for k in range(n):
                for j in range(n):
                    A[b, i, j] += U[i, k] * values[k] * V[j, k]
    return A


def draw_correlated(
    key: int, indices: Ints, n: int, *, m: int | None = None, **correlation: float
) -> Floats:
    """Return the matrices of `draw_type1`, with their rows or columns or both correlated."""
    return correlate(draw_type1(key, indices, n, m=m), correlation_by_side(**correlation))


def draw_rare_correlated(
    key: int, indices: Ints, n: int, *, m: int | None = None, **correlation: float
) -> tuple[Floats, Floats]:
    """Return the matrices of `draw_correlated`, most of them faded first, and their weights."""
    by_side = correlation_by_side(**correlation)
    G = draw_type1(key, indices, n, m=m)
    weights = fade_in_place(key, indices, G, r=max(by_side))
    return correlate(G, by_side), weights


def correlated_gain(m: int, n: int, unit: str | None, **correlation: float) -> float | None:
    """Return the mean gain of correlated matrices, or None if it has no formula.

    Correlation keeps the power of Type 1. With a unit it leaves no formula, but it keeps the
    tails, so the gain is infinite just where that of Type 1 is.
    """
    is_correlated = any(correlation_by_side(**correlation))
    if not unit or not is_correlated or n == 1:
        return type1_gain(m, n, unit)
    return math.inf if has_infinite_gain(m, n, unit) else None


def draw_cdma(key: int, indices: Ints, n: int, *, m: int | None = None) -> Floats:
    """Return matrices whose columns are random spreading codes of m chips, each +1 or -1.

    Unless the matrices are wide, a singular one is replaced by the next draw of its number.
    """
    m = m or n
    codes = np.copysign(1.0, gaussian(key, 0, indices, m, n))
    if m < n:
        return codes
    unchecked = np.arange(len(indices))
    draw = 0
    while len(unchecked):
        singular = unchecked[diagonals(codes[unchecked]).min(axis=1) < _SINGULAR_R]
        if len(singular):
            draw += 1
            codes[singular] = np.copysign(1.0, gaussian(key, draw, indices[singular], m, n))
        unchecked = singular
    return codes


def cdma_gain(m: int, n: int, unit: str | None) -> float | None:
    """Return the mean gain of spreading codes, or None if it has no formula.

    The largest r_kk is always the first, sqrt(m). The smallest has no formula.
    """
    if not unit:
        return n
    return n / m if unit == "max_r" else None


def draw_awgn(key: int, indices: Ints, n: int) -> Floats:
    """Return the identity once for each matrix number, so that there is no channel, only noise."""
    return np.tile(np.eye(n), (len(indices), 1, 1))


def awgn_gain(m: int, n: int, unit: str | None) -> float:
    """Return the identity's gain, which is 1 because each row receives one symbol."""
    return 1.0
