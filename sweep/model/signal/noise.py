"""The three ways to say how strong the noise is.

With g = E |A|_F^2 / m for the real m x n model, and the mean energy Es and the bits b of one real
part of a non-zero symbol:

    snr_db   = 10 log10( g p Es / sigma^2 ),  which is E |Ax|^2 / E |v|^2
    ebn0_db  = 10 log10( (g m / n) Es / b / (2 sigma^2) )

The second is the received energy per bit of a non-zero symbol, over all rows, against N0.

The table of what a receiver can know of the channel. It is given A + E, with a Gaussian E.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sweep import limits
from sweep.numerics.arrays import Floats
from sweep.values import Arguments, Real, Whole

NOISE_KEYS = ("sigma", "snr_db", "ebn0_db")

# Through Python's own power, a value's bits cannot depend on the array that it is in.
amplitude = np.vectorize(lambda db: 10.0 ** (db / 20), otypes=[float])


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
    """All of NOISE_KEYS from one of them. Arrays broadcast, and an unknown gain gives NaN.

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
    sigma = value if key == "sigma" else sigma_at_0_db[key] / amplitude(value)
    decibels = {k: 20 * (np.log10(unit) - np.log10(sigma)) for k, unit in sigma_at_0_db.items()}
    shape = np.broadcast_shapes(*(x.shape for x in decibels.values()))
    levels = {"sigma": sigma} | decibels | {key: value}
    return {name: np.broadcast_to(level, shape) for name, level in levels.items()}


class Link(NamedTuple):
    """What the size of E can depend on."""

    power: float  # the mean square of an entry of the real model of A
    sigma: float  # of each real part of the noise
    pilot_energy: float  # of a symbol that is complex if the channel is


class Knowledge(NamedTuple):
    """`deviation` takes a Link and the arguments, and is that of each real part of E's entries."""

    deviation: Callable[..., float]
    arguments: Arguments
    needs_gain: bool = False


def _relative(link: Link, db: float) -> float:
    return math.sqrt(link.power) * math.pow(10, db / 20)


def _least_squares(link: Link, length: int) -> float:
    return link.sigma / math.sqrt(length * link.pilot_energy)


CSI = {
    "perfect": Knowledge(lambda link: 0.0, {}),
    "error": Knowledge(_relative, {"db": (Real(-200, 100), ...)}, needs_gain=True),
    "pilots": Knowledge(_least_squares, {"length": (Whole(1, limits.TRIALS), ...)}),
}
