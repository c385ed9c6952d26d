"""The built-in types of complex matrices: Rayleigh and Rician fading.

A complex matrix is returned as its *real model* [[Re, -Im], [Im, Re]], and m and n are the sizes of
that real model. It is square if m is not given. The types have these functions, which
`table.ENSEMBLES` lists:

- `draw_...(key, indices, n, ...)` returns a stack with the axes (matrix, row, column). A matrix is
  a function of the stream's `key` and of its own number, and `indices` holds those numbers.
- `draw_rare_rayleigh` returns the same matrices, most of them *faded*: made nearly singular, so
  that rare errors show. It also returns the weights that keep a mean over them unbiased.
- `..._gain(m, n, unit, ...)` returns the mean gain E |A|_F^2 / m, or None if that has no formula.
  A `unit` of "min_r" or "max_r" means that each matrix is divided by its smallest or largest r_kk.

`correlation` stands for the arguments r, r_rx and r_tx of Kronecker's model. Rows have the
correlation r_rx^|i - j|, columns have r_tx^|i - j|, and r sets both.
"""

import math
from dataclasses import dataclass, replace

from sweep.model.channels.in_lanes import LazyStack
from sweep.model.channels.real_types import correlate, correlation_by_side, gaussian
from sweep.model.rare.faded_matrices import fade_in_place
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.memory import empty
from sweep.numerics.simd import LANES, entry, floor, load, splat, store, workspace
from sweep.numerics.special import cos_sin_of_turn
from sweep.numerics.streams import MATRIX, draw_in_lanes, uniforms

# The stream of the users' angles in Rician fading. The scattering takes a matrix's first two draws.
_ANGLES = MATRIX + 2


def draw_rayleigh(
    key: int, indices: Ints, n: int, *, m: int | None = None, **correlation: float
) -> Floats:
    """Return the real models of complex Gaussian matrices whose entries have unit variance."""
    G = _standard_real_models(key, indices, m or n, n)
    return _correlate_and_scale(G, correlation_by_side(**correlation))


def draw_rare_rayleigh(
    key: int, indices: Ints, n: int, *, m: int | None = None, **correlation: float
) -> tuple[Floats, Floats]:
    """Return the matrices of `draw_rayleigh`, most of them faded, and their weights.

    The matrices are faded before they are correlated.
    """
    by_side = correlation_by_side(**correlation)
    G = _standard_real_models(key, indices, m or n, n)
    weights = fade_in_place(key, indices, G, parts=2, r=max(by_side))
    return _correlate_and_scale(G, by_side), weights


def rayleigh_gain(m: int, n: int, unit: str | None, **correlation: float) -> float | None:
    """Return the mean gain of Rayleigh fading, or None if it has no formula.

    The last r_kk of a square matrix has two degrees of freedom. So E 1 / r_kk^2 is infinite, and
    so is the gain under "min_r".
    """
    if not unit:
        return n / 2
    if n == 2:  # a single user, whose two columns are orthogonal and equally long
        return 2 / m
    return math.inf if unit == "min_r" and m == n else None


def _standard_real_models(key: int, indices: Ints, m: int, n: int) -> Floats:
    """Return m x n real models of matrices whose real and imaginary parts are standard normal."""
    real = gaussian(key, 0, indices, m // 2, n // 2)
    imaginary = gaussian(key, 1, indices, m // 2, n // 2)
    return _join_parts(real, imaginary)


@kernel
def _join_parts(real: Floats, imaginary: Floats) -> Floats:
    """Return the real models of the matrices real + i imaginary.

    For many small matrices, `checks.real_model` would take longer than drawing them does.

    real, imaginary: (matrix, m, n). Returns: (matrix, 2 m, 2 n).
    """
    count, m, n = real.shape
    G = empty((count, 2 * m, 2 * n))
    for b in range(count):
        for i in range(m):
            for j in range(n):
                G[b, i, j] = G[b, m + i, n + j] = entry(real, (b, i, j))
                imaginary_part = entry(imaginary, (b, i, j))
                G[b, m + i, j] = imaginary_part
                G[b, i, n + j] = -imaginary_part
    return G


def _correlate_and_scale(G: Floats, by_side: tuple[float, float]) -> Floats:
    """Correlate the four blocks of each real model, halve the variance, and return G itself."""
    count, m, n = G.shape
    blocks = G.reshape(count, 2, m // 2, 2, n // 2)
    correlate(blocks, by_side, axes=(2, 4))
    G *= math.sqrt(0.5)
    return G


def lazy_rayleigh(
    key: int, indices: Ints, n: int, *, m: int | None = None, **correlation: float
) -> LazyStack | None:
    """Return the matrices of `draw_rayleigh` as a LazyStack, or None if they are correlated."""
    if any(correlation_by_side(**correlation)):
        return None
    return LazyRayleigh(key, indices, m or n, n)


@dataclass(frozen=True)
class LazyRayleigh(LazyStack):
    """The uncorrelated matrices of `draw_rayleigh`, not yet drawn.

    Most of the cost of these matrices lies in moving them into the layout of the kernels, which
    has a matrix in each lane of a SIMD vector. This class can draw them straight into that layout.
    """

    key: int  # of the random stream
    indices: Ints  # the numbers of the matrices
    m: int  # the rows of the real model
    n: int  # the columns of the real model

    @property
    def shape(self) -> tuple[int, int, int]:  # type: ignore[override]
        """The shape (matrix, row, column) of the stack of real models."""
        return len(self.indices), self.m, self.n

    def __getitem__(self, chosen: slice | Mask) -> LazyStack:
        return replace(self, indices=self.indices[chosen])

    def to_array(self) -> Floats:
        """Draw the real models, with the axes (matrix, row, column)."""
        return draw_rayleigh(self.key, self.indices, self.n, m=self.m)

    def in_lanes(self, which: Ints) -> Floats:
        """Draw the complex matrices at the positions `which`, as `LazyStack.in_lanes` describes."""
        numbers = self.indices[which].astype(float)
        return _draw_in_lanes(self.key, numbers, self.m // 2, self.n // 2)


@kernel
def _draw_in_lanes(key: int, numbers: Floats, rows: int, columns: int) -> Floats:
    """Return uncorrelated complex Rayleigh matrices, in bundles of LANES matrices.

    numbers: (bundle, lane), the number of each lane's matrix.
    Returns: (bundle, column, part, row, lane), where the parts are the real and the imaginary one.
    """
    H = empty((len(numbers), columns, 2, rows, LANES))
    for b in range(len(numbers)):
        for k in range(columns):
            for part in range(2):
                draw_in_lanes(key, MATRIX + part, load(numbers, b), splat(k), True, H[b, k, part])
                for i in range(rows):
                    store(H, (b, k, part, i), load(H, (b, k, part, i)) * math.sqrt(0.5))
    return H


def draw_rician(
    key: int, indices: Ints, n: int, *, k_db: float, m: int | None = None, **correlation: float
) -> Floats:
    """Return the real models of Rician fading: Rayleigh's scattering, and a line of sight.

    The line of sight has K = 10^(k_db / 10) times the power of the scattering, and together they
    give each entry the mean power 1.
    """
    K = 10 ** (k_db / 10)
    A = draw_rayleigh(key, indices, n, m=m, **correlation)
    A *= math.sqrt(1 / (K + 1))
    _add_line_of_sight(key, indices, math.sqrt(K / (K + 1)), A)
    return A


def rician_gain(
    m: int, n: int, unit: str | None, *, k_db: float, **correlation: float
) -> float | None:
    """Return the mean gain of Rician fading, which is that of Rayleigh fading.

    Each entry has the mean power 1 here too. The scattering can still make a matrix nearly
    singular, so the gain under "min_r" is infinite in the same cases.
    """
    return rayleigh_gain(m, n, unit, **correlation)


@kernel
def _add_line_of_sight(key: int, indices: Ints, amplitude: float, A: Floats) -> None:
    """Add a line of sight of this amplitude from each user to each antenna.

    The receiver is a linear array with half a wavelength between its antennas. User j lies at an
    angle t_j from broadside, uniform in [-pi/2, pi/2), and reaches antenna i with the phase
    pi i sin(t_j).

    indices: (matrix,).
    A: (matrix, 2 antennas, 2 users), real models. Overwritten.
    """
    antennas, users = A.shape[1] // 2, A.shape[2] // 2
    u = workspace(1, users)
    row = workspace(2, users)  # the real and the imaginary parts at one antenna
    for b in range(len(indices)):
        uniforms(key, _ANGLES, indices[b], 0, u)
        for i in range(antennas):
            for j in range(0, users, LANES):
                # `circle` takes an angle in turns, from -1/2 to 1/2, and gives its cosine and sine.
                _, sine = cos_sin_of_turn((load(u, (0, j)) - 0.5) * 0.5)
                turns = sine * (0.5 * i)
                real, imaginary = cos_sin_of_turn(turns - floor(turns + 0.5))
                store(row, (0, j), real * amplitude)
                store(row, (1, j), imaginary * amplitude)
            for j in range(users):
                A[b, antennas + i, users + j] = A[b, i, j] = A[b, i, j] + row[0, j]
                A[b, antennas + i, j] += row[1, j]
                A[b, i, users + j] -= row[1, j]
