"""Cholesky factors of Gram matrices with a ridge, and the inverses of those factors.

For B = [H; sqrt(a) I], let R be the triangle of B = Q R. Then R^H R = G + a I, where G = H^H H.
`cholesky` finds R from G in n^3 / 6 multiplications, whatever the number of rows, but G squares
the condition number. So it also says where digits were lost. There the caller can have
`gram_schmidt` find R from B itself.

Arrays are laid out as in `lanes`. A bundle is LANES matrices, one in each lane of the processor's
vectors. A matrix has the axes (column, part, row, lane), and a vector (part, entry, lane), with one
part if the values are real and two if they are complex.

A factor F is a matrix that holds R on and above its diagonal and R^H below it, so that the solves
with both run along memory.
"""

from typing import TypeAlias

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.lanes import get, inner, put, set_adjoint_times
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import LANES, Vec, copysign, fma, load, splat, sqrt, store, where

# The most by which a factor from G may magnify rounding. It leaves r_kk^2 twelve digits, which is
# enough for a column ordering to tell which columns tie.
_MAGNIFICATION = 1e4

# Room for intermediate values: real numbers as (n, lane), and two vectors as (part, n, lane).
Scratch: TypeAlias = tuple[Floats, Floats, Floats]


@kernel
def cholesky(G: Floats, a: Floats) -> tuple[Floats, Floats]:
    """Return the factor of each G + a I, and whether that factor kept its digits.

    G: (bundle, column, part, row, lane).
    a: (bundle, lane).
    Returns: the factors, shaped like G; and as (bundle, lane), 1 where they can be trusted, else 0.
    """
    bundles, n, parts, _, _ = G.shape
    factors = empty(G.shape)
    trusted = zeros((bundles, LANES))
    scratch = new_scratch(n, parts)
    for b in range(bundles):
        store(trusted, b, set_checked_factor(G[b], load(a, b), factors[b], scratch))
        mirror(factors[b])
    return factors, trusted


@kernel
def inverse_diagonals(factors: Floats) -> Floats:
    """Return the diagonal of (R^H R)^-1 for each factor.

    factors: (bundle, column, part, row, lane), as `cholesky` returns them.
    Returns: (bundle, column, lane).
    """
    bundles, n, parts, _, _ = factors.shape
    T = zeros(factors.shape[1:])
    line = zeros((parts, n, LANES))
    variances = zeros((bundles, n, LANES))
    for b in range(bundles):
        set_inverse(factors[b], T, variances[b], line)
    return variances


@allocating
def new_scratch(n: int, parts: int) -> Scratch:
    """Return a `Scratch` for matrices of n columns."""
    return zeros((n, LANES)), zeros((parts, n, LANES)), zeros((parts, n, LANES))


@routine
def set_checked_factor(G: Floats, a: Vec, R: Floats, scratch: Scratch) -> Vec:
    """Overwrite the upper triangle of R with the factor of G + a I, for one bundle.

    G, R: (column, part, row, lane).
    Returns: 1 in the lanes whose factor kept its digits, and 0 in the others.
    """
    squares, spare_vector, line = scratch
    ridge = spare_vector[0]
    for k in range(len(G)):
        store(ridge, k, a)
    set_factor(G, ridge, R, squares, line)
    for k in range(len(G)):
        store(squares, k, load(G, (k, 0, k)) + a)
    return is_trusted(R, squares, line)


@routine
def set_factor(G: Floats, ridge: Floats, F: Floats, squares: Floats, line: Floats) -> None:
    """Overwrite the upper triangle of F with R, where R^H R = G + diag(ridge), for one bundle.

    G, F: (column, part, row, lane).
    ridge: (column, lane).
    squares, line: scratch, as (column, lane) and (part, column, lane).
    """
    for k in range(len(G)):
        store(squares, k, load(G, (k, 0, k)) + load(ridge, k))
    for j in range(len(G)):
        eliminate(F, j, G[j], squares, line)


@routine
def eliminate(F: Floats, j: int, column: Floats, squares: Floats, line: Floats) -> None:
    """Do step j of Cholesky's process, which finds row j of R from the rows above it.

    F: (column, part, row, lane). Its row j is overwritten, from the diagonal on.
    column: (part, row, lane), column j of G. Only the entries below the diagonal are read.
    squares: (column, lane), the squared length of each column of B that the rows so far leave
        unexplained. The squares of row j are taken off it.
    line: (part, column, lane), scratch.
    """
    pivot_column = F[j]
    r_jj = sqrt(load(squares, j))
    inverse = 1.0 / r_jj
    put(pivot_column, j, r_jj, splat(0.0))
    set_adjoint_times(F, (j + 1, len(F)), pivot_column, (0, j), line)
    for k in range(j + 1, len(F)):
        # r_jk is the conjugate of (G_kj - the sum over i < j of conj(r_ik) r_ij) / r_jj.
        g_real, g_imaginary = get(column, k)
        sum_real, sum_imaginary = get(line, k)
        real = (g_real - sum_real) * inverse
        imaginary = (sum_imaginary - g_imaginary) * inverse
        put(F[k], j, real, imaginary)
        store(squares, k, load(squares, k) - fma(real, real, imaginary * imaginary))


@inline
def is_trusted(F: Floats, squares: Floats, u: Floats) -> Vec:
    """Return 1 in the lanes whose factor kept its digits, and 0 in the others.

    The test is LINPACK's estimate of the condition number. It solves R^H u = b, where |b_k| is the
    length of column k of B, with the signs that make u large. A factor is trusted if every
    |u_k|^2 is below n _MAGNIFICATION.

    F: (column, part, row, lane), with R in its upper triangle.
    squares: (column, lane), the squared lengths of B's columns.
    u: (part, column, lane), scratch.
    """
    n = len(F)
    trusted = splat(1.0)
    for k in range(n):
        real, imaginary = inner(F[k], u, 0, k)
        inverse = 1.0 / load(F, (k, 0, k))
        real = (real + copysign(sqrt(load(squares, k)), real)) * inverse
        imaginary = imaginary * inverse
        put(u, k, -real, -imaginary)
        square = fma(real, real, imaginary * imaginary)
        trusted = where(square < _MAGNIFICATION * n, trusted, 0.0)  # NaN fails the test too.
    return trusted


@routine
def mirror(F: Floats) -> None:
    """Complete a factor (column, part, row, lane), by writing R^H below its diagonal."""
    for j in range(len(F)):
        for k in range(j + 1, len(F)):
            real, imaginary = get(F[k], j)
            put(F[j], k, real, -imaginary)


@routine
def set_inverse(F: Floats, T: Floats, variances: Floats, line: Floats) -> None:
    """Overwrite T with R^-H, and `variances` with the diagonal of (R^H R)^-1 = T^H T.

    F: (column, part, row, lane), with R in its upper triangle.
    T: shaped like F. Beforehand it must be 0 above its diagonal, and real on it.
    variances: (column, lane).
    line: (part, column, lane), scratch.
    """
    for j in range(len(F)):
        inverse = 1.0 / load(F, (j, 0, j))
        set_adjoint_times(T, (0, j), F[j], (0, j), line, True)
        for k in range(j):
            real, imaginary = get(line, k)
            real = real * -inverse
            imaginary = imaginary * inverse
            put(T[k], j, real, imaginary)
            store(variances, k, fma(real, real, fma(imaginary, imaginary, load(variances, k))))
        store(T, (j, 0, j), inverse)
        store(variances, j, inverse * inverse)


@routine
def apply_inverse(F: Floats, T: Floats, vector: Floats, line: Floats) -> None:
    """Overwrite `vector` with (R^H R)^-1 vector: solve with R^H, and then multiply by T^H = R^-1.

    F, T: (column, part, row, lane), as `set_inverse` takes and leaves them.
    vector: (part, column, lane).
    line: shaped like `vector`, scratch.
    """
    for k in range(len(F)):
        real, imaginary = get(vector, k)
        sum_real, sum_imaginary = inner(F[k], line, 0, k)
        inverse = load(T, (k, 0, k))
        put(line, k, (real - sum_real) * inverse, (imaginary - sum_imaginary) * inverse)
    set_adjoint_times(T, (0, len(F)), line, (0, len(F)), vector, True)
