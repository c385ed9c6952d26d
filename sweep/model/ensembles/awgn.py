"""No channel, only noise: every matrix is the identity."""

import numpy as np

from sweep.numerics.arrays import Floats, Ints


def draw_awgn(key: int, indices: Ints, n: int) -> Floats:
    """The identity, once for each number."""
    return np.tile(np.eye(n), (len(indices), 1, 1))


def awgn_gain(m: int, n: int, unit: str | None) -> float:
    """Each row receives one symbol."""
    return 1.0
