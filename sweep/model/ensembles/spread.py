"""The argument `spread_db`: each user's power is uniform in dB over that range, with mean 1."""

import math

import numpy as np

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import kernel
from sweep.numerics.simd import LANES, load, store, workspace
from sweep.numerics.special import exp
from sweep.numerics.streams import FADING, uniforms

_POWERS = FADING - 1  # the last of a matrix's draws, which no type reaches


def spread(key: int, indices: Ints, A: Floats, spread_db: float, parts: int) -> Floats:
    """Scale each user's columns: j alone, or j and j + n/2 if its symbols have two `parts`."""
    width = spread_db * math.log(10) / 10
    mean_power = math.expm1(width) / width
    amplitudes = _amplitudes(key, indices, A.shape[2] // parts, width) / math.sqrt(mean_power)
    return A * np.tile(amplitudes, parts)[:, None, :]


@kernel
def _amplitudes(key: int, indices: Ints, users: int, width: float) -> Floats:
    """The roots of powers whose logarithms are uniform in [0, width)."""
    out, u = np.empty((len(indices), users)), workspace(1, users)
    for b in range(len(indices)):
        uniforms(key, _POWERS, indices[b], 0, u)
        for j in range(0, users, LANES):
            store(u, (0, j), exp(load(u, (0, j)) * (width / 2)))
        for j in range(users):
            out[b, j] = u[0, j]
    return out
