"""The SP as Chang and Xu print it. `lib` is `math`, or `mpmath` for any precision."""

import math

import mpmath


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
    lam = detector_lambda(M, p, sigma, detector, lib=mpmath, **options)
    return mpmath.fprod(rho(mpmath.mpf(r), M, p, sigma, lam, mpmath) for r in diagonal)
