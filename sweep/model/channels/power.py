"""The power of random matrices: two ways to scale them, and an estimate of their mean gain.

Every random matrix type takes two arguments that scale its matrices. `spread_db` gives each user a
random power, which is uniform in dB over a range that wide and has mean 1. `unit` scales each
matrix so that the smallest ("min_r") or the largest ("max_r") r_kk of A = Q R is 1.

The *gain* of an m x n matrix is |A|_F^2 / m, and an SNR rests on the mean gain of a matrix type.
Where no formula gives that mean, `mean_gain` estimates it: within 0.1 dB, or not at all.

A stack A has the axes (matrix, row, column). Random numbers are a function of a stream's `key` and
of a matrix's number, and `indices` holds those numbers.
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

# The most matrices that are ever drawn to estimate a mean gain.
MOST_MATRICES = 2**22

# The stream of the users' powers. A type's draws count up from the stream MATRIX, and never get
# this far. The streams from FADING on belong to rare sampling.
_POWERS = FADING - 1

# The relative standard error at which 0.1 dB is four standard errors.
_RELATIVE_SE = (1 - 10**-0.01) / 4

# Two limits on `_tail_weight`. From 1/2 on a tail has no variance, and from 1 on it has no mean.
_HEAVIEST_TAIL = 0.6  # up to this weight, the mean of a sample is accepted
_HOPELESS_TAIL = 0.8  # above this weight, a large sample is not grown any further


class NoGain(Exception):
    """The mean gain of a matrix type cannot be found. The message says why."""


def read_unit(value: str, what: str) -> str:
    """Return a label's `unit` in lower case. Raise InputError unless it is min_r or max_r."""
    if value.lower() not in ("min_r", "max_r"):
        raise InputError(f"{what} must be min_r or max_r, not {value!r}")
    return value.lower()


def check_unit(unit: str | None, m: int, n: int, what: str) -> None:
    """Raise InputError if m x n matrices cannot be scaled to this unit."""
    if unit == "min_r" and m < n:
        raise InputError(
            f"{what} has m = {m} rows, fewer than n = {n} columns, so its smallest r_kk is 0 and "
            "cannot be scaled to 1: use unit=max_r, or leave unit out"
        )


def normalise(A: Floats, unit: str) -> Floats:
    """Return a stack with each matrix divided by its smallest or largest r_kk, as `unit` says.

    A wide matrix has an r_kk for each of its first m columns.
    """
    _, m, n = A.shape
    r = diagonals(A if m >= n else A[:, :, :m].copy())
    divisors: Floats = r.min(axis=1) if unit == "min_r" else r.max(axis=1)
    return A / divisors[:, None, None]


def has_infinite_gain(m: int, n: int, unit: str) -> bool:
    """Return whether real Gaussian matrices with n > 1 have an infinite mean gain under a unit.

    E 1 / r^2 is infinite if r^2 is chi-squared with fewer than three degrees of freedom. The last
    r_kk has m - n + 1 of them. The largest r_kk has so few only if there is a single row.
    """
    return m - n + 1 < 3 if unit == "min_r" else m == 1


def spread_powers(key: int, indices: Ints, A: Floats, spread_db: float, parts: int) -> Floats:
    """Return a stack in which each user's columns are scaled to a random power of mean 1.

    User j has column j alone, or columns j and j + n/2 if its symbols have two `parts`.
    """
    log_range = spread_db * math.log(10) / 10
    mean_power = math.expm1(log_range) / log_range
    users = A.shape[2] // parts
    amplitudes = _draw_amplitudes(key, indices, users, log_range) / math.sqrt(mean_power)
    return A * np.tile(amplitudes, parts)[:, None, :]


@kernel
def _draw_amplitudes(key: int, indices: Ints, users: int, log_range: float) -> Floats:
    """Return the square roots of powers whose natural logarithms are uniform in [0, log_range).

    indices: (matrix,). Returns: (matrix, user).
    """
    amplitudes = np.empty((len(indices), users))
    row = workspace(1, users)
    for b in range(len(indices)):
        uniforms(key, _POWERS, indices[b], 0, row)
        for j in range(0, users, LANES):
            store(row, (0, j), exp(load(row, (0, j)) * (log_range / 2)))
        for j in range(users):
            amplitudes[b, j] = row[0, j]
    return amplitudes


def gains(A: Floats) -> Floats:
    """Return the gain |A|_F^2 / m of each matrix of a stack."""
    result: Floats = np.square(A).sum(axis=(1, 2)) / A.shape[1]
    return result


def mean_gain(sample: Callable[[range], Floats], entries: int, most: int) -> float:
    """Return the mean gain of a matrix type within 0.1 dB, or raise NoGain.

    `sample` returns the gains of the matrices with the given numbers, and each matrix has so many
    `entries`. The sample grows until its standard error is small enough and its tail is light
    enough. It grows by a rule that looks at its values alone. So `most`, the number of matrices
    that can be afforded, decides whether there is an answer, and never what the answer is.
    """
    values = np.empty(0)
    drawn = 0
    wanted = min(max(2**24 // entries, 64), 4096)
    reason = "its matrices are too large to draw enough of them"
    while wanted <= most:
        values = np.append(values, sample(range(drawn, wanted)))
        drawn = wanted
        mean = float(values.mean())
        if mean == 0:
            return mean
        needed = (values / mean).var() / _RELATIVE_SE**2  # the sample size for that error
        tail_count = 2 * math.isqrt(len(values))
        if needed <= len(values) and _tail_weight(values, tail_count) <= _HEAVIEST_TAIL:
            return mean
        wanted = int(min(max(1.5 * drawn, 1.1 * needed), 8 * drawn))
        reason = (
            f"the power of its matrices varies too much for a mean within 0.1 dB (the largest of "
            f"{len(values):,} has {values.max() / mean:,.3g} times their mean), and may have none"
        )
        if needed > 8 * most:
            break
        is_large_but_unsettled = drawn > 2**15 and needed > drawn
        if is_large_but_unsettled and _tail_weight(values, 100) > _HOPELESS_TAIL:
            break
    raise NoGain(reason)


def _tail_weight(values: Floats, count: int) -> float:
    """Return Hill's estimate of 1 / a, for a tail that falls like x^-a.

    The estimate uses the `count` largest values, but at most an eighth of all. They are measured
    from the median, so that a constant part cannot hide the tail. Differences of a millionth of
    the mean count as rounding.
    """
    ordered = np.sort(values / values.mean())
    largest = ordered[-min(count, len(values) // 8) - 1 :]
    logs = np.log(largest - np.median(ordered) + 1e-6)
    return float(np.mean(logs[1:] - logs[0]))
