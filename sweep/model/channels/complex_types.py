"""Rayleigh fading: the real model of a complex Gaussian matrix with entries of unit variance.

Rician fading: a line of sight to each user, with K times the power of Rayleigh's scattering.

The receiver is a linear array with half a wavelength between its antennas. User j lies at an angle
t_j from broadside, uniform in [-pi/2, pi/2), and reaches antenna i with the phase pi i sin(t_j).
"""

import math
from dataclasses import dataclass, replace

from sweep.model.channels.in_lanes import LazyStack
from sweep.model.channels.real_types import correlate, gaussian, sides
from sweep.model.rare.faded_matrices import fade
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.memory import empty
from sweep.numerics.simd import LANES, entry, floor, load, splat, store, workspace
from sweep.numerics.special import circle
from sweep.numerics.streams import MATRIX, in_lanes, uniforms


def draw_rayleigh(key: int, indices: Ints, n: int, *, m: int | None = None, **r: float) -> Floats:
    """The matrices with these numbers. m and n are the sizes of the real model."""
    return _finished(_standard(key, indices, m or n, n), sides(**r))


@dataclass(frozen=True)
class Uncorrelated(LazyStack):
    """The matrices of `draw` without correlation. Most of their cost is in moving them to lanes."""

    key: int
    indices: Ints
    m: int
    n: int

    @property
    def shape(self) -> tuple[int, int, int]:  # type: ignore[override]
        return len(self.indices), self.m, self.n

    def __getitem__(self, chosen: slice | Mask) -> LazyStack:
        return replace(self, indices=self.indices[chosen])

    def made(self) -> Floats:
        return draw_rayleigh(self.key, self.indices, self.n, m=self.m)

    def in_lanes(self, which: Ints) -> Floats:
        return _in_lanes(self.key, self.indices[which].astype(float), self.m // 2, self.n // 2)


def lazy_rayleigh(
    key: int, indices: Ints, n: int, *, m: int | None = None, **r: float
) -> LazyStack | None:
    """The matrices of `draw`, if they can wait."""
    return None if any(sides(**r)) else Uncorrelated(key, indices, m or n, n)


@kernel
def _in_lanes(key: int, numbers: Floats, rows: int, columns: int) -> Floats:
    H = empty((len(numbers), columns, 2, rows, LANES))
    for b in range(len(numbers)):
        for k in range(columns):
            for part in range(2):
                in_lanes(key, MATRIX + part, load(numbers, b), splat(k), True, H[b, k, part])
                for i in range(rows):
                    store(H, (b, k, part, i), load(H, (b, k, part, i)) * math.sqrt(0.5))
    return H


def draw_rare_rayleigh(
    key: int, indices: Ints, n: int, *, m: int | None = None, **r: float
) -> tuple[Floats, Floats]:
    """The same matrices, most of them faded before they are correlated, and their weights."""
    G = _standard(key, indices, m or n, n)
    weights = fade(key, indices, G, parts=2, r=max(sides(**r)))
    return _finished(G, sides(**r)), weights


def rayleigh_gain(m: int, n: int, unit: str | None, **r: float) -> float | None:
    """A square matrix has an r_nn with two degrees of freedom, so E 1 / r_nn^2 is infinite."""
    if not unit:
        return n / 2
    if n == 2:  # two orthogonal columns of one length
        return 2 / m
    return math.inf if unit == "min_r" and m == n else None


def _standard(key: int, indices: Ints, m: int, n: int) -> Floats:
    """Real models whose entries are standard normal."""
    return _joined(*(gaussian(key, part, indices, m // 2, n // 2) for part in (0, 1)))


@kernel
def _joined(real: Floats, imaginary: Floats) -> Floats:
    """`matrix.real_model`, for many small matrices. NumPy would take longer than drawing them."""
    count, m, n = real.shape
    G = empty((count, 2 * m, 2 * n))
    for b in range(count):
        for i in range(m):
            for j in range(n):
                G[b, i, j] = G[b, m + i, n + j] = entry(real, (b, i, j))
                G[b, m + i, j] = part = entry(imaginary, (b, i, j))
                G[b, i, n + j] = -part
    return G


def _finished(G: Floats, rs: tuple[float, float]) -> Floats:
    """Correlate each of the four blocks, and scale."""
    count, m, n = G.shape
    correlate(G.reshape(count, 2, m // 2, 2, n // 2), rs, axes=(2, 4))
    G *= math.sqrt(0.5)
    return G


_ANGLES = MATRIX + 2  # the scattering takes the first two draws


def draw_rician(
    key: int, indices: Ints, n: int, *, k_db: float, m: int | None = None, **r: float
) -> Floats:
    """The matrices with these numbers. m and n are the sizes of the real model."""
    K = 10 ** (k_db / 10)
    A = draw_rayleigh(key, indices, n, m=m, **r)
    A *= math.sqrt(1 / (K + 1))
    _add_line_of_sight(key, indices, math.sqrt(K / (K + 1)), A)
    return A


def rician_gain(m: int, n: int, unit: str | None, *, k_db: float, **r: float) -> float | None:
    """As Rayleigh's: each entry has mean power 1, and singular matrices are still within reach."""
    return rayleigh_gain(m, n, unit, **r)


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
