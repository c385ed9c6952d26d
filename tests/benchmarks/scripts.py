"""Careful NumPy scripts for the field's usual job: 16-QAM on Rayleigh channels, at several SNRs.

Each draws its channels and trials, forms one Gram matrix a channel, detects a batch at each SNR,
and counts the wrong symbols. Symbols have the parts +-1 and +-3.
"""

import numpy as np

LEVELS = np.array([-3.0, -1.0, 1.0, 3.0])


def draw(rng, channels, rx, tx, trials):
    """H, x and unit noise. The trials of a channel are the columns of x."""
    H = rng.standard_normal((channels, rx, tx, 2)).view(complex)[..., 0] * 0.5**0.5
    x = LEVELS[rng.integers(4, size=(channels, tx, trials, 2))].view(complex)[..., 0]
    return H, x, rng.standard_normal((channels, rx, trials, 2)).view(complex)[..., 0]


def sigma_at(snr_db, tx):
    return (5 * tx / 10 ** (snr_db / 10)) ** 0.5


def nearest(x):
    return np.clip(2 * np.floor(x.view(float) / 2) + 1, -3, 3).view(complex)


def mmse(H, G, z, y, sigma):
    a = sigma**2 / 5
    P = np.linalg.inv(G + a * np.eye(G.shape[1]))
    return nearest(P @ z / (1 - a * np.einsum("bkk->bk", P).real)[..., None])


def moments(centres, variances):
    logs = -((centres[..., None] - LEVELS) ** 2) / (2 * variances[..., None])
    chances = np.exp(logs - logs.max(axis=-1, keepdims=True))
    chances /= chances.sum(axis=-1, keepdims=True)
    mean = chances @ LEVELS
    return mean, np.maximum(chances @ LEVELS**2 - mean**2, 1e-9 * variances)


def ep(H, G, z, y, sigma, iterations=10, damping=0.9):
    """On the real model, with a row of the batch for each trial."""
    (count, tx, trials), places = z.shape, np.arange(2 * z.shape[1])
    G = np.repeat(np.block([[G.real, -G.imag], [G.imag, G.real]]) / sigma**2, trials, axis=0)
    z = np.concatenate([z.real, z.imag], axis=1).swapaxes(1, 2).reshape(len(G), -1) / sigma**2
    diagonal, precision, pull = G[:, places, places], np.full(z.shape, 1 / 5), np.zeros(z.shape)
    for _ in range(iterations):
        G[:, places, places] = diagonal + precision
        P = np.linalg.inv(G)
        own = P[:, places, places]
        cavity = 1 / np.maximum(1 / own - precision, 1e-12)
        centres = cavity * ((P @ (z + pull)[..., None])[..., 0] / own - pull)
        mean, variance = moments(centres, cavity)
        step = (1 - damping) * (variance < cavity)
        precision += step * (1 / variance - 1 / cavity - precision)
        pull += step * (mean / variance - centres / cavity - pull)
    centres = centres.reshape(count, trials, -1).swapaxes(1, 2)
    return nearest(np.ascontiguousarray(centres[:, :tx] + 1j * centres[:, tx:]))


def amp(H, G, z, y, sigma, iterations=30):
    adjoint, squares = H.conj().swapaxes(1, 2).copy(), np.einsum("bkk->bk", G).real[..., None]
    x, r, onsager = np.zeros_like(z), 0, 0
    for _ in range(iterations):
        r = y - H @ x + onsager * r
        level = np.maximum((r.real**2 + r.imag**2).mean(axis=1, keepdims=True) / 2, sigma**2)
        centres = x + adjoint @ r / squares
        mean, variance = moments(centres.view(float), np.repeat(level / squares, 2, axis=2))
        x, spread = mean.view(complex), (variance[..., ::2] + variance[..., 1::2]) * squares
        onsager = spread.sum(axis=1, keepdims=True) / (2 * H.shape[1] * level)
    return nearest(centres)


def symbol_error_rates(detect, channels, rx, tx, trials, snrs, seed=0):
    """A whole run, in batches that stay in the caches."""
    rng, errors = np.random.default_rng(seed), np.zeros(len(snrs))
    batch = max(1, 2**16 // (rx * (tx + trials)))
    for first in range(0, channels, batch):
        H, x, noise = draw(rng, min(batch, channels - first), rx, tx, trials)
        adjoint = H.conj().swapaxes(1, 2)
        G, matched_noise = adjoint @ H, adjoint @ noise
        clean, signal = G @ x, H @ x if detect is amp else None
        for i, snr_db in enumerate(snrs):
            sigma = sigma_at(snr_db, tx)
            y = signal + sigma * noise if detect is amp else None
            errors[i] += np.count_nonzero(
                detect(H, G, clean + sigma * matched_noise, y, sigma) != x
            )
    return errors / (channels * tx * trials)
