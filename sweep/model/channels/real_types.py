"""What the matrix types are made of: Gaussian matrices from the streams.

Kronecker's model: rows have the correlation r_rx^|i - j|, and columns r_tx^|i - j|.

Type 1 of Chang and Xu: independent standard normal entries.

Type 2 of Chang and Xu: given singular values, and uniformly random singular vectors.

Standard normal entries, with exponential correlation between rows or columns or both.

Random spreading codes of m chips, each +1 or -1.

No channel, only noise: every matrix is the identity.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.model.channels.power import has_infinite_gain
from sweep.model.rare.faded_matrices import fade
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import kernel
from sweep.numerics.qr import diagonals, orthonormal, triangularise
from sweep.numerics.simd import workspace
from sweep.numerics.streams import MATRIX, normal_matrices


def gaussian(key: int, draw: int, indices: Ints, m: int, n: int) -> Floats:
    """A stack of standard normal matrices. Each matrix number has draws 0, 1, 2, ..."""
    return normal_matrices(key, MATRIX + draw, indices, m, n)


CORRELATION_ARGUMENTS = "r", "r_rx", "r_tx"


def check_correlation(given: Mapping[str, Any], what: str, *, needed: bool) -> None:
    """Refuse a label that gives a side's correlation twice, or none where it is `needed`."""
    named = [name for name in CORRELATION_ARGUMENTS if name in given]
    if "r" in named and len(named) > 1:
        raise InputError(f"{what}: r is for both sides, so give either r, or r_rx and r_tx")
    if needed and not named:
        raise InputError(f"{what} needs the argument r=..., or r_rx=... or r_tx=... for one side")


def sides(r: float = 0.0, r_rx: float = 0.0, r_tx: float = 0.0) -> tuple[float, float]:
    """The correlation of rows and that of columns, from a label's arguments."""
    return r or r_rx, r or r_tx


def correlate(G: Floats, rs: tuple[float, float], axes: tuple[int, int] = (1, 2)) -> Floats:
    """Correlate the `sides` in place, by the recursion of an AR(1) process."""
    for r, axis in zip(rs, axes, strict=True):
        lines = np.moveaxis(G, axis, 0)
        for i in range(1, len(lines) if r else 0):
            lines[i] = r * lines[i - 1] + np.sqrt(1 - r * r) * lines[i]
    return G


def draw_type1(key: int, indices: Ints, n: int, *, m: int | None = None) -> Floats:
    """The matrices with these numbers."""
    return gaussian(key, 0, indices, m or n, n)


def draw_rare_type1(
    key: int, indices: Ints, n: int, *, m: int | None = None
) -> tuple[Floats, Floats]:
    """The same matrices, most of them faded, and their weights."""
    G = draw_type1(key, indices, n, m=m)
    return G, fade(key, indices, G)


def type1_gain(m: int, n: int, unit: str | None) -> float:
    """Exact, also with a unit."""
    if not unit:
        return n
    if n == 1:
        return 1 / m
    return math.inf if has_infinite_gain(m, n, unit) else _scaled_power(m, n, unit) / m


def _scaled_power(m: int, n: int, unit: str) -> float:
    """E |A|_F^2 / t, where t is the smallest or the largest r_kk^2.

    The entries of R are independent: r_kk^2 is chi-squared with m - k + 1 degrees of freedom, and
    the rest are standard normal. Given that level k holds t, the other levels lie beyond t, so
    what is left is a sum over k of integrals over ln t.
    """
    from scipy.special import chdtr, chdtrc, gammaln  # slow to import, and seldom needed

    degrees = np.arange(m, max(m - n, 0), -1.0)[:, None]
    beyond, typical = (chdtrc, degrees.min()) if unit == "min_r" else (chdtr, degrees.max())
    ends = math.log(typical) + np.array([-200 / typical, 0]) + np.array([-20, 9]) / typical**0.5
    log_t, step = np.linspace(ends[0], ends[1], 400, retstep=True)
    t = np.exp(log_t)
    density = np.exp(degrees / 2 * np.log(t / 2) - t / 2 - gammaln(degrees / 2))
    chance = np.maximum(beyond(degrees, t), 1e-300)
    mean = degrees * beyond(degrees + 2, t) / chance
    others = np.exp(np.log(chance).sum(axis=0) - np.log(chance))
    power = t + (mean.sum(axis=0) - mean) + (m * n - degrees.sum())
    return float(step * (density * others * power / t).sum())


def draw_type2(key: int, indices: Ints, n: int, *, cond: float = 1000.0) -> Floats:
    """U D V^T, with d_ii = cond^((n/2 - i) / (n - 1))."""
    left, right = (gaussian(key, number, indices, n, n) for number in (0, 1))
    return _with_singular_values(left, _spectrum(n, cond), right)


def type2_gain(m: int, n: int, unit: str | None, *, cond: float) -> float | None:
    """The mean square of the singular values. A unit leaves no formula."""
    return None if unit else float(np.mean(_spectrum(n, cond) ** 2))


def _spectrum(n: int, cond: float) -> Floats:
    return np.array([cond ** ((n / 2 - i) / (n - 1)) if n > 1 else 1.0 for i in range(1, n + 1)])


@kernel
def _with_singular_values(left: Floats, values: Floats, right: Floats) -> Floats:
    """U diag(values) V^T, where U and V are the Q factors of `left` and `right`."""
    count, n = len(left), len(values)
    out, order = np.zeros((count, n, n)), np.arange(n)
    W = workspace(n, n)
    mirrors = workspace(n, n)
    U = workspace(n, n)
    V = workspace(n, n)
    for b in range(count):
        triangularise(left[b], order, W, mirrors)
        orthonormal(W, mirrors, U)
        triangularise(right[b], order, W, mirrors)
        orthonormal(W, mirrors, V)
        for i in range(n):
            for k in range(n):
                for j in range(n):
                    out[b, i, j] += U[i, k] * values[k] * V[j, k]
    return out


def draw_correlated(key: int, indices: Ints, n: int, *, m: int | None = None, **r: float) -> Floats:
    """The matrices with these numbers."""
    return correlate(draw_type1(key, indices, n, m=m), sides(**r))


def draw_rare_correlated(
    key: int, indices: Ints, n: int, *, m: int | None = None, **r: float
) -> tuple[Floats, Floats]:
    """The same matrices, most of them faded before they are correlated, and their weights."""
    G = draw_type1(key, indices, n, m=m)
    weights = fade(key, indices, G, r=max(sides(**r)))
    return correlate(G, sides(**r)), weights


def correlated_gain(m: int, n: int, unit: str | None, **r: float) -> float | None:
    """Correlation keeps the power. With a unit it leaves no formula, but the same tails."""
    if not unit or not any(sides(**r)) or n == 1:
        return type1_gain(m, n, unit)
    return math.inf if has_infinite_gain(m, n, unit) else None


def draw_cdma(key: int, indices: Ints, n: int, *, m: int | None = None) -> Floats:
    """Where full rank is possible, a singular draw gives way to that matrix's next draw."""
    m = m or n
    out = np.copysign(1.0, gaussian(key, 0, indices, m, n))
    waiting, attempt = np.arange(len(indices) if m >= n else 0), 0
    while len(waiting) and len(waiting := waiting[diagonals(out[waiting]).min(axis=1) < 1e-8]):
        attempt += 1
        out[waiting] = np.copysign(1.0, gaussian(key, attempt, indices[waiting], m, n))
    return out


def cdma_gain(m: int, n: int, unit: str | None) -> float | None:
    """The largest r_kk is always the first, sqrt(m). The smallest has no formula."""
    if not unit:
        return n
    return n / m if unit == "max_r" else None


def draw_awgn(key: int, indices: Ints, n: int) -> Floats:
    """The identity, once for each number."""
    return np.tile(np.eye(n), (len(indices), 1, 1))


def awgn_gain(m: int, n: int, unit: str | None) -> float:
    """Each row receives one symbol."""
    return 1.0
