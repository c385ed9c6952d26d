"""The argument `unit`, which scales each matrix so that its smallest or largest r_kk is 1.

The argument `spread_db`: each user's power is uniform in dB over that range, with mean 1.

The mean of |A|_F^2 / m over an ensemble with no formula: within 0.1 dB, or not at all.
"""

import math
from collections.abc import Callable

import numpy as np

from sweep.errors import InputError
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import kernel
from sweep.numerics.qr import diagonals
from sweep.numerics.simd import LANES, load, store, workspace
from sweep.numerics.special import exp
from sweep.numerics.streams import FADING, uniforms


def read_unit(value: str, what: str) -> str:
    """The argument as a label gives it."""
    if value.lower() not in ("min_r", "max_r"):
        raise InputError(f"{what} must be min_r or max_r, not {value!r}")
    return value.lower()


def check_unit(unit: str | None, m: int, n: int, what: str) -> None:
    """Refuse a unit that m x n matrices cannot be given."""
    if unit == "min_r" and m < n:
        raise InputError(
            f"{what} has m = {m} rows, fewer than n = {n} columns, so its smallest r_kk is 0 and "
            "cannot be scaled to 1: use unit=max_r, or leave unit out"
        )


def normalise(A: Floats, unit: str) -> Floats:
    """Scale each matrix. A wide one has an r_kk for each of its first m columns."""
    _, m, n = A.shape
    r = diagonals(A if m >= n else A[:, :, :m].copy())
    size: Floats = r.min(axis=1) if unit == "min_r" else r.max(axis=1)
    return A / size[:, None, None]


def has_infinite_gain(m: int, n: int, unit: str) -> bool:
    """Whether real Gaussian matrices with n > 1 have an infinite mean power once they are scaled.

    E 1 / r^2 is infinite if r has fewer than three degrees of freedom.
    """
    return m - n + 1 < 3 if unit == "min_r" else m == 1


_POWERS = FADING - 1  # the last of a matrix's draws, which no type reaches


def spread(key: int, indices: Ints, A: Floats, spread_db: float, parts: int) -> Floats:
    """Scale each user's columns: j alone, or j and j + n/2 if its symbols have two `parts`."""
    width = spread_db * math.log(10) / 10
    mean_power = math.expm1(width) / width
    amplitudes = _amplitudes(key, indices, A.shape[2] // parts, width) / math.sqrt(mean_power)
    return A * np.tile(amplitudes, parts)[:, None, :]


@kernel
def _amplitudes(key: int, indices: Ints, users: int, width: float) -> Floats:
    """The roots of powers whose logarithms are uniform in [0, width)."""
    out, u = np.empty((len(indices), users)), workspace(1, users)
    for b in range(len(indices)):
        uniforms(key, _POWERS, indices[b], 0, u)
        for j in range(0, users, LANES):
            store(u, (0, j), exp(load(u, (0, j)) * (width / 2)))
        for j in range(users):
            out[b, j] = u[0, j]
    return out


MOST = 2**22  # matrices
_RELATIVE_SE = (1 - 10**-0.01) / 4  # 0.1 dB is four standard errors
_HEAVIEST, _HOPELESS = 0.6, 0.8  # from 1/2 on a tail has no variance, and from 1 on no mean


class NoGain(Exception):
    """The gain cannot be had. The message says why."""


def gains(A: Floats) -> Floats:
    """|A|_F^2 / m for each matrix of a stack."""
    result: Floats = np.square(A).sum(axis=(1, 2)) / A.shape[1]
    return result


def mean_gain(sample: Callable[[range], Floats], entries: int, most: int) -> float:
    """Sample the gains of matrices with this many entries until their mean is settled.

    The sample grows by a rule that looks at its values alone. So `most`, the number of matrices
    that can be afforded, decides whether there is an answer, and never what it is.
    """
    values, drawn, wanted = np.empty(0), 0, min(max(2**24 // entries, 64), 4096)
    reason = "its matrices are too large to draw enough of them"
    while wanted <= most:
        values, drawn = np.append(values, sample(range(drawn, wanted))), wanted
        mean = float(values.mean())
        if mean == 0:
            return mean
        enough = (values / mean).var() / _RELATIVE_SE**2
        if enough <= len(values) and _tail(values, 2 * math.isqrt(len(values))) <= _HEAVIEST:
            return mean
        wanted = int(min(max(1.5 * drawn, 1.1 * enough), 8 * drawn))
        reason = (
            f"the power of its matrices varies too much for a mean within 0.1 dB (the largest of "
            f"{len(values):,} has {values.max() / mean:,.3g} times their mean), and may have none"
        )
        if enough > 8 * most or (
            drawn > 2**15 and enough > drawn and _tail(values, 100) > _HOPELESS
        ):
            break
    raise NoGain(reason)


def _tail(values: Floats, count: int) -> float:
    """Hill's estimate of 1 / a, for a tail that falls like x^-a, from the `count` largest values.

    It is taken from the median up, so that a constant part cannot hide the tail. Differences of
    a millionth are rounding.
    """
    ordered = np.sort(values / values.mean())
    top = ordered[-min(count, len(values) // 8) - 1 :]
    logs = np.log(top - np.median(ordered) + 1e-6)
    return float(np.mean(logs[1:] - logs[0]))
