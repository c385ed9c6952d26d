"""Type 1 of Chang and Xu: independent standard normal entries."""

import math

import numpy as np

from sweep.model.ensembles.fading import fade
from sweep.model.ensembles.gaussian import gaussian
from sweep.model.ensembles.units import has_infinite_gain
from sweep.numerics.arrays import Floats, Ints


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
