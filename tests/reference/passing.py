"""The references and message passing, on one frame y of shape (slots, rx), in the user's units.

H, y and `points` are all complex, or all real. sigma is that of a real part of the noise.
"""

import itertools

import numpy as np
from scipy import special

from tests.reference import users


def single_user(H, y, x, points, p, sigma):
    found = np.zeros_like(x)
    for k, column in enumerate(H.T):
        alone = y - np.delete(x, k, axis=1) @ np.delete(H, k, axis=1).T
        square = np.vdot(column, column).real
        found[:, k] = users.decide(alone @ column.conj() / square, 2 * sigma**2 / square, points, p)
    return found


def known_activity(H, y, x, points, sigma):
    found, sends = np.zeros_like(x), x.any(axis=0)
    if sends.any():
        ridge = (1 + np.iscomplexobj(H)) * sigma**2 / np.mean(np.abs(points) ** 2)
        found[:, sends] = users.linear(H[:, sends], y, points, 1, np.sqrt(ridge / 2), True)
    return found


def _real(H, y):
    """The real model of a frame, and a function that takes real rows back."""
    if not np.iscomplexobj(H):
        return H, y, lambda x: x
    A = np.block([[H.real, -H.imag], [H.imag, H.real]])
    return A, np.hstack([y.real, y.imag]), lambda x: x[:, : H.shape[1]] + 1j * x[:, H.shape[1] :]


def _moments(centres, variances, points, p, parts):
    """Of each real part, by summing over all frames of each user."""
    (slots, n), symbols = centres.shape, np.array(points, complex)
    frames = np.array([*itertools.product(symbols, repeat=slots), (0,) * slots])
    frames = np.stack([frames.real, frames.imag][:parts], axis=-1)
    with np.errstate(divide="ignore"):
        priors = np.log([p / (len(frames) - 1)] * (len(frames) - 1) + [1 - p])
    mean, variance = np.zeros((2, slots, n))
    for k in range(n // parts):
        own = slice(k, None, n // parts)
        logs = priors - np.sum((frames - centres[:, own]) ** 2 / (2 * variances[own]), axis=(1, 2))
        chances = special.softmax(logs)
        mean[:, own] = np.tensordot(chances, frames, 1)
        variance[:, own] = np.tensordot(chances, (frames - mean[:, own]) ** 2, 1)
    return mean, variance


def _decided(centres, variances, points, p):
    variances = 2 * variances.reshape(-1, centres.shape[1]).mean(axis=0)
    pairs = zip(centres.T, variances, strict=True)
    return np.transpose([users.decide(c, w, points, p) for c, w in pairs])


def ep(H, y, points, p, sigma, iterations=10, damping=0.9, one_variance=False):
    (A, y, back), parts = _real(H, y), 1 + np.iscomplexobj(H)
    n = A.shape[1]

    def shared(values):
        groups = 1 if one_variance else n // parts if len(y) > 1 else n
        return np.resize(values.reshape(-1, groups).mean(axis=0), n)

    precision = np.full(n, parts / (p * np.mean(np.abs(points) ** 2)))
    pull = np.zeros((len(y), n))
    for _ in range(iterations):
        covariance = np.linalg.inv(A.T @ A / sigma**2 + np.diag(precision))
        own = shared(np.diag(covariance))
        cavity = 1 / (1 / own - precision)
        centres = cavity * ((y @ A / sigma**2 + pull) @ covariance / own - pull)
        mean, variance = _moments(centres, cavity, points, p, parts)
        variance = np.maximum(shared(variance), 1e-9 * cavity)
        step = (1 - damping) * (variance < cavity)
        precision = precision + step * (1 / variance - 1 / cavity - precision)
        pull = pull + step * (mean / variance - centres / cavity - pull)
    return _decided(back(centres), cavity, points, p)


def amp(H, y, points, p, sigma, iterations=30):
    (A, y, back), parts = _real(H, y), 1 + np.iscomplexobj(H)
    x, r, onsager, squares = np.zeros((len(y), A.shape[1])), 0, 0, np.sum(A * A, axis=0)
    for _ in range(iterations):
        r = y - x @ A.T + onsager * r
        centres, variances = x + r @ A / squares, max(np.mean(r * r), sigma**2) / squares
        x, spread = _moments(centres, variances, points, p, parts)
        onsager = np.sum(spread / variances) / y.size
    return _decided(back(centres), variances, points, p)


def lll_sic(A, y, M, sigma, delta=0.75):
    """In the real model, with a fresh QR at every step of the reduction."""
    n = A.shape[1]
    B = np.vstack([A, sigma * (3 / (4 * M * M - 1)) ** 0.5 * np.eye(n)])
    T, k = np.eye(n)[:, users.sqrd(B)], 1
    while k < n:
        for j in reversed(range(k)):
            R = np.linalg.qr(B @ T, "r")
            T[:, k] -= np.rint(R[j, k] / R[j, j]) * T[:, j]
        R = np.linalg.qr(B @ T, "r")
        if delta * R[k - 1, k - 1] ** 2 > R[k - 1, k] ** 2 + R[k, k] ** 2:
            T[:, [k - 1, k]], k = T[:, [k, k - 1]], max(k - 1, 1)
        else:
            k += 1
    Q, R = np.linalg.qr(B @ T)
    c, u = Q.T @ (np.r_[y, np.zeros(n)] - B.sum(axis=1)) / 2, np.zeros(n)
    for k in reversed(range(n)):
        u[k] = np.rint((c[k] - R[k, k + 1 :] @ u[k + 1 :]) / R[k, k])
    return np.clip(2 * T @ u + 1, 1 - 2 * M, 2 * M - 1)
