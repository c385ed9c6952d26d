"""Rician fading: a line of sight to each user, with K times the power of Rayleigh's scattering.

The receiver is a linear array with half a wavelength between its antennas. User j lies at an angle
t_j from broadside, uniform in [-pi/2, pi/2), and reaches antenna i with the phase pi i sin(t_j).
"""

import math

from sweep.model.ensembles import rayleigh
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import kernel
from sweep.numerics.simd import LANES, floor, load, store, workspace
from sweep.numerics.special import circle
from sweep.numerics.streams import MATRIX, uniforms

_ANGLES = MATRIX + 2  # the scattering takes the first two draws


def draw_rician(
    key: int, indices: Ints, n: int, *, k_db: float, m: int | None = None, **r: float
) -> Floats:
    """The matrices with these numbers. m and n are the sizes of the real model."""
    K = 10 ** (k_db / 10)
    A = rayleigh.draw_rayleigh(key, indices, n, m=m, **r)
    A *= math.sqrt(1 / (K + 1))
    _add_line_of_sight(key, indices, math.sqrt(K / (K + 1)), A)
    return A


def rician_gain(m: int, n: int, unit: str | None, *, k_db: float, **r: float) -> float | None:
    """As Rayleigh's: each entry has mean power 1, and singular matrices are still within reach."""
    return rayleigh.rayleigh_gain(m, n, unit, **r)


@kernel
def _add_line_of_sight(key: int, indices: Ints, amplitude: float, A: Floats) -> None:
    m, n = A.shape[1] // 2, A.shape[2] // 2
    u, row = workspace(1, n), workspace(2, n)
    for b in range(len(indices)):
        uniforms(key, _ANGLES, indices[b], 0, u)
        for i in range(m):
            for j in range(0, n, LANES):
                _, sine = circle((load(u, (0, j)) - 0.5) * 0.5)
                turns = sine * (0.5 * i)
                real, imaginary = circle(turns - floor(turns + 0.5))
                store(row, (0, j), real * amplitude)
                store(row, (1, j), imaginary * amplitude)
            for j in range(n):
                A[b, m + i, n + j] = A[b, i, j] = A[b, i, j] + row[0, j]
                A[b, m + i, j] += row[1, j]
                A[b, i, n + j] -= row[1, j]
