"""How strong the noise is, and how well the receiver knows the channel.

The noise v in y = A x + v can be stated in three ways. sigma is the standard deviation of each of
its real parts. Let g = E |A|_F^2 / m be the *gain* of the real m x n model, and p the share of
users that send. Let Es be the mean energy and b the bits of one real part of a non-zero symbol:

    snr_db   = 10 log10( g p Es / sigma^2 ),  which is E |Ax|^2 / E |v|^2
    ebn0_db  = 10 log10( (g m / n) Es / b / (2 sigma^2) )

The second is the received energy per bit of a non-zero symbol, over all rows, against N0.

The receiver is given A + E in place of A, with a Gaussian error E. The table CSI (channel state
information) holds the models that say how large E is.

Modules that must start quickly import this one, so it must not import numba.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sweep import limits
from sweep.numerics.arrays import Floats
from sweep.values import Arguments, Real, Whole

# The names of the three ways to state the noise.
NOISE_KEYS = ("sigma", "snr_db", "ebn0_db")

# Turns decibels into ratios of amplitudes. It uses Python's own power and not NumPy's, so that a
# value's bits cannot depend on the array that the value is in.
_amplitude_ratio = np.vectorize(lambda db: 10.0 ** (db / 20), otypes=[float])


def noise_levels(
    key: str,
    value: ArrayLike,
    *,
    gain: float,
    rows: float,
    n: int,
    energy: ArrayLike,
    bits: ArrayLike,
    p: ArrayLike,
) -> dict[str, Floats]:
    """Return the noise level under each of NOISE_KEYS, given its `value` under one `key`.

    `gain`, `rows`, `energy` and `bits` are g, m, Es and b of the formulas above. Arrays broadcast.
    An unknown gain is passed as NaN, and makes the two other levels NaN.

    >>> levels = noise_levels("ebn0_db", 10, gain=1, rows=2, n=2, energy=5, bits=2, p=1)
    >>> {key: round(float(level), 4) for key, level in levels.items()}
    {'sigma': 0.3536, 'snr_db': 16.0206, 'ebn0_db': 10.0}
    """
    value, energy, bits, p = (np.asarray(x, float) for x in (value, energy, bits, p))
    signal = np.sqrt(gain) * np.sqrt(energy)
    sigma_at_0_db = {
        "snr_db": signal * np.sqrt(p),
        "ebn0_db": signal * np.sqrt(rows / n / (2 * bits)),
    }
    sigma = value if key == "sigma" else sigma_at_0_db[key] / _amplitude_ratio(value)
    levels = {"sigma": sigma}
    for name, reference in sigma_at_0_db.items():
        levels[name] = 20 * (np.log10(reference) - np.log10(sigma))
    shape = np.broadcast_shapes(*(level.shape for level in levels.values()))
    levels[key] = value  # the given level stays exact, without the rounding of a round trip
    return {name: np.broadcast_to(level, shape) for name, level in levels.items()}


class Link(NamedTuple):
    """The properties of a transmission on which the size of the error E can depend."""

    power: float  # the mean square of an entry of the real model of A
    sigma: float  # the standard deviation of each real part of the noise
    pilot_energy: float  # the mean |s|^2 of a pilot s, which has two parts if the channel has


class CsiModel(NamedTuple):
    """One model of what the receiver knows of the channel: a row of the table CSI."""

    # Takes a Link and the arguments, and returns the standard deviation of each real part of E.
    deviation: Callable[..., float]
    arguments: Arguments  # what a label such as "pilots(length=8)" may give; `...` means required
    needs_gain: bool = False  # whether `deviation` uses the Link's power, which rests on the gain


def _relative_error(link: Link, db: float) -> float:
    """Return the deviation of an error whose power is `db` decibels above that of the channel."""
    return math.sqrt(link.power) * math.pow(10, db / 20)


def _least_squares_error(link: Link, length: int) -> float:
    """Return the deviation of the error of a least-squares estimate from `length` pilots."""
    return link.sigma / math.sqrt(length * link.pilot_energy)


CSI = {
    "perfect": CsiModel(lambda link: 0.0, {}),
    "error": CsiModel(_relative_error, {"db": (Real(-200, 100), ...)}, needs_gain=True),
    "pilots": CsiModel(_least_squares_error, {"length": (Whole(1, limits.TRIALS), ...)}),
}
