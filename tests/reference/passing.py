"""The references and message passing, on one frame y of shape (slots, rx), in the user's units.

H, y and `points` are all complex, or all real. sigma is that of a real part of the noise.
"""

import numpy as np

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
