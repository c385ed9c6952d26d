"""The SP as Chang and Xu print it. `lib` is `math`, or `PRECISE` for any precision."""

import math
from types import SimpleNamespace

import mpmath
import numpy as np
from scipy import stats


def _erf(x):
    """mpmath's is slow with many digits far from 0, where 80 digits of the tail are enough."""
    if abs(x) < 12:
        return mpmath.erf(x)
    with mpmath.workdps(80):
        tail = mpmath.erfc(min(abs(x), 1e6))
    return mpmath.sign(x) * (1 - tail)


PRECISE = SimpleNamespace(
    erf=_erf, floor=mpmath.floor, inf=mpmath.inf, log=mpmath.log, sqrt=mpmath.sqrt
)


def optimal_lambda(M, p, sigma, lib=math):
    return -lib.inf if p == 1 else sigma**2 * lib.log((1 - p) / (p / (2 * M)))


def rho(r, M, p, sigma, lam, lib=math):
    """One level's chance of success. A `lam` of None stands for the ordinary Babai point."""
    g = r / (lib.sqrt(2) * sigma)
    if lam is None:
        return lib.erf(g / 2)
    j = 1 if lam < 0 else min(M, lib.floor(lib.sqrt(1 + 2 * lam / r**2) / 2) + 1)
    alpha = max(lam / (r**2 * (2 * j - 1)) - (2 * j - 1) / 2, -1)
    return (
        p / (2 * M)
        + (M - j) * p / M * lib.erf(g)
        - p / (2 * M) * lib.erf(alpha * g)
        + (1 - p) * lib.erf((2 * j - 1 + alpha) * g)
    )


def detector_lambda(M, p, sigma, detector="rb", *, scale=1, lam=None, lib=math):
    """The `lam` that a detector stands for."""
    if detector in ("bb", "ob"):
        return 0 if detector == "bb" else None
    return scale * optimal_lambda(M, p, sigma, lib) if lam is None else lam


def sp(diagonal, M, p, sigma, detector="rb", **options):
    lam = detector_lambda(M, p, sigma, detector, **options)
    return math.prod(rho(r, M, p, sigma, lam) for r in diagonal)


def exact_sp(diagonal, M, p, sigma, detector="rb", **options):
    """`sp` at mpmath's working precision."""
    p, sigma = mpmath.mpf(p), mpmath.mpf(sigma)
    lam = detector_lambda(M, p, sigma, detector, lib=PRECISE, **options)
    return mpmath.fprod(rho(mpmath.mpf(r), M, p, sigma, lam, PRECISE) for r in diagonal)


def ensemble_mean(n, M, p, sigma, detector):
    """The mean SP of unpermuted n x n Gaussian matrices, whose r_kk are independent and chi."""
    step, lam = min(sigma / 200, 1e-3), detector_lambda(M, p, sigma, detector)
    r = np.arange(step / 2, math.sqrt(n) + 8, step)
    chances = np.array([rho(one, M, p, sigma, lam) for one in r.tolist()])
    return math.prod(step * chances @ stats.chi.pdf(r, degrees) for degrees in range(1, n + 1))
