"""What a careful researcher would write in NumPy.

Detection is vectorised over trials, in place, with BLAS for every product. Signals and noise are
shared by all cells of a matrix, and rotated once an order. Orderings are the paper's listings
with LAPACK's QR, and the SP is vectorised over the levels.
"""

from functools import partial

import numpy as np
from scipy.special import erf

from tests.reference import orderings
from tests.reference.probability import detector_lambda


def sp(r, M, p, sigma, lam):
    g, penalty = np.abs(r) / (np.sqrt(2) * sigma), lam / sigma**2
    j = np.minimum(M, np.floor(0.5 * np.sqrt(1 + penalty / g**2)) + 1)
    alpha = penalty / (2 * g**2 * (2 * j - 1)) - (2 * j - 1) / 2
    active = p / (2 * M) * (1 - erf(alpha * g)) + (M - j) * p / M * erf(g)
    return (active + (1 - p) * erf((2 * j - 1 + alpha) * g)).prod()


def babai(R, y, M, lam):
    """y has a row for each level and a column for each trial."""
    r = np.diag(R)
    x, (c, size, s) = np.empty_like(y), np.empty((3, y.shape[1]))
    for k in range(len(R) - 1, -1, -1):
        np.dot(R[k, k + 1 :], x[k + 1 :], out=c)
        np.subtract(y[k], c, out=c)
        np.abs(c, out=size)
        size *= 0.5 / r[k]
        np.ceil(size, out=s)
        np.clip(s, 1, M, out=s)
        s -= 0.5  # half the nearest odd symbol, as `size` is half of |c|
        keep = (2 * size - s) * s > lam / (2 * r[k] ** 2)
        np.copysign(s, c, out=s)
        np.multiply(s, keep, out=x[k])
        x[k] *= 2
    return x


def draw(kind, n, rng):
    if kind.startswith("type1"):
        return rng.standard_normal((n, n))
    U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return U * 1000 ** ((n / 2 - np.arange(1, n + 1)) / (n - 1)) @ V.T


def one_matrix(A, grid, trials, rng):
    """The analytic SP and the successes of every cell of a grid."""
    n, (M,), results = A.shape[1], grid["M"], []
    listings = {"lllp": orderings.lllp, "sqrd": orderings.sqrd, "lsp": orderings.vblast}
    fixed = {name: listings[name](A) for name in grid["strategy"] if name in listings}
    fixed["none"] = list(range(n))
    v, u = rng.standard_normal((len(A), trials)), rng.random((n, trials))
    for p in grid["p"]:
        x, factored = np.where(u < p, 2 * np.floor(u * (2 * M / p)) + 1 - 2 * M, 0), {}
        for sigma, detector in ((s, d) for s in grid["sigma"] for d in grid["detector"]):
            lam = detector_lambda(M, p, sigma, detector)
            chance = partial(sp, M=M, p=p, sigma=sigma, lam=lam)
            for name in grid["strategy"]:
                order = tuple(fixed.get(name) or getattr(orderings, name)(A, chance))
                if order not in factored:
                    (Q, R), sent = orderings.qr(A[:, order]), x[list(order)]
                    factored[order] = R, sent, R @ sent, Q.T @ v
                R, sent, clean, noise = factored[order]
                hits = trials and (babai(R, clean + sigma * noise, M, lam) == sent).all(0).sum()
                results.append((chance(np.diag(R)), hits))
    return results
