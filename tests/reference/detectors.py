"""The detectors, by trying every symbol. Observations and estimates have a row for each trial."""

from itertools import product

import numpy as np

from tests.reference.orderings import qr


def alphabet(M):
    """0, 1, -1, 3, -3, ...: in this order, the first minimum is the one that wins a tie."""
    return np.array([0] + [sign * s for s in range(1, 2 * M, 2) for sign in (1, -1)])


def _tolls(x, lam):
    """lambda ||x||_0 less a constant, in a form that allows lambda = -inf."""
    return np.where(x == 0, -lam, 0.0)


def babai(A, y, M, lam):
    """The regularized Babai point; the ordinary one if `lam` is None."""
    Q, R = qr(A)
    y, x, symbols = y @ Q, np.zeros((len(y), len(R))), alphabet(M)
    for k in reversed(range(len(R))):
        c = (y[:, k] - x[:, k + 1 :] @ R[k, k + 1 :]) / R[k, k]
        if lam is None:
            whole = np.trunc(c)
            x[:, k] = whole + np.sign(c) * (np.abs(c - whole) > 0.5)
        else:
            costs = R[k, k] ** 2 * (symbols - c[:, None]) ** 2 / 2 + _tolls(symbols, lam)
            x[:, k] = symbols[costs.argmin(axis=1)]
    return x


def exhaustive(A, y, M, lam):
    """The minimiser of ||y - A x||^2 / 2 + lambda ||x||_0 among all (2M + 1)^n points."""
    points = np.array(list(product(alphabet(M), repeat=A.shape[1])))
    images, tolls = points @ A.T, _tolls(points, lam).sum(axis=1)
    return np.array([points[(((one - images) ** 2).sum(axis=1) / 2 + tolls).argmin()] for one in y])
