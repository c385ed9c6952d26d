"""Triangular factors of bundles of matrices, laid out as in `lanes`, and the solves with them.

For B = [H; sqrt(a) I] and a column order, R is the triangle of B[:, order] = Q R. `cholesky` finds
it from G = H^H H in n^3 / 6 multiplications, whatever the number of rows, but G squares the
condition number. So it also says where digits were lost, and there `gram_schmidt` finds R from B
itself.

A factor F holds R on and above its diagonal and R^H below it, so that both solves run along memory.
An order has the axes (bundle, place, lane). Since each lane has its own, a matrix that is to be
permuted comes `unbundled`, with the axes (bundle, lane, column, part, row).
"""

from typing import TypeAlias

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.lanes import (
    get,
    inner,
    put,
    set_adjoint_times,
)
from sweep.numerics.memory import empty, zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    copysign,
    fma,
    load,
    splat,
    sqrt,
    store,
    where,
)

# The most by which a factor from G may magnify rounding. It leaves r_kk^2 twelve digits, which is
# enough to tell the ties between columns.
_MAGNIFICATION = 1e4

Scratch: TypeAlias = tuple[Floats, Floats, Floats]  # a real vector, and two with all their parts


@routine
def _mirror(F: Floats) -> None:
    for j in range(len(F)):
        for k in range(j + 1, len(F)):
            real, imaginary = get(F[k], j)
            put(F[j], k, real, -imaginary)


@inline
def _is_trusted(F: Floats, sizes: Floats, u: Floats) -> Vec:
    """1 or 0, by LINPACK's estimate of the condition number.

    It solves R^H u = b, where |b_k| is the length of column k, with the signs that make u large.
    """
    n, trusted = len(F), splat(1.0)
    for k in range(n):
        real, imaginary = inner(F[k], u, 0, k)
        inverse = 1.0 / load(F, (k, 0, k))
        real = (real + copysign(sqrt(load(sizes, k)), real)) * inverse
        imaginary = imaginary * inverse
        put(u, k, -real, -imaginary)
        square = fma(real, real, imaginary * imaginary)
        trusted = where(square < _MAGNIFICATION * n, trusted, 0.0)  # NaN fails it too
    return trusted


@allocating
def _new_scratch(n: int, parts: int) -> Scratch:
    return zeros((n, LANES)), zeros((parts, n, LANES)), zeros((parts, n, LANES))


@routine
def _set_ridged_factor(G: Floats, a: Vec, R: Floats, scratch: Scratch) -> Vec:
    """The upper triangle of R <- that of G + a I. Returns 1 where it kept its digits."""
    left, ridge, line = scratch[0], scratch[1][0], scratch[2]
    for k in range(len(G)):
        store(ridge, k, a)
    set_factor(G, ridge, R, left, line)
    for k in range(len(G)):
        store(left, k, load(G, (k, 0, k)) + a)
    return _is_trusted(R, left, line)


@kernel
def cholesky(G: Floats, a: Floats) -> tuple[Floats, Floats]:
    """The factors of G + a I, and by bundle and lane 1 where they kept their digits."""
    bundles, n, parts, _, _ = G.shape
    factors, trusted = empty(G.shape), zeros((bundles, LANES))
    scratch = _new_scratch(n, parts)
    for b in range(bundles):
        store(trusted, b, _set_ridged_factor(G[b], load(a, b), factors[b], scratch))
        _mirror(factors[b])
    return factors, trusted


@routine
def _eliminate(F: Floats, j: int, column: Floats, left: Floats, line: Floats) -> None:
    """Find row j of R from column j of G, and take it off the squares that are `left`."""
    pivot, r = F[j], sqrt(load(left, j))
    inverse = 1.0 / r
    put(pivot, j, r, splat(0.0))
    set_adjoint_times(F, (j + 1, len(F)), pivot, (0, j), line)
    for k in range(j + 1, len(F)):
        (real, imaginary), (u, v) = get(column, k), get(line, k)
        real, imaginary = (real - u) * inverse, (v - imaginary) * inverse
        put(F[k], j, real, imaginary)
        store(left, k, load(left, k) - fma(real, real, imaginary * imaginary))


@routine
def set_factor(G: Floats, ridge: Floats, F: Floats, left: Floats, line: Floats) -> None:
    """The upper triangle of F <- R, where R^H R = G + diag(ridge). The last two are scratch."""
    for k in range(len(G)):
        store(left, k, load(G, (k, 0, k)) + load(ridge, k))
    for j in range(len(G)):
        _eliminate(F, j, G[j], left, line)


@routine
def set_inverse(F: Floats, T: Floats, variances: Floats, line: Floats) -> None:
    """T <- R^-H, and `variances` <- the diagonal of (R^H R)^-1 = T^H T.

    T must be 0 above its diagonal, and `line` is scratch.
    """
    for j in range(len(F)):
        inverse = 1.0 / load(F, (j, 0, j))
        set_adjoint_times(T, (0, j), F[j], (0, j), line, True)
        for k in range(j):
            real, imaginary = get(line, k)
            real, imaginary = real * -inverse, imaginary * inverse
            put(T[k], j, real, imaginary)
            store(variances, k, fma(real, real, fma(imaginary, imaginary, load(variances, k))))
        store(T, (j, 0, j), inverse)
        store(variances, j, inverse * inverse)


@routine
def apply_inverse(F: Floats, T: Floats, vector: Floats, line: Floats) -> None:
    """vector <- (R^H R)^-1 vector, after `set_inverse`."""
    for k in range(len(F)):
        (real, imaginary), (u, v) = get(vector, k), inner(F[k], line, 0, k)
        put(line, k, (real - u) * load(T, (k, 0, k)), (imaginary - v) * load(T, (k, 0, k)))
    set_adjoint_times(T, (0, len(F)), line, (0, len(F)), vector, True)


@kernel
def inverse_diagonals(factors: Floats) -> Floats:
    """The diagonal of (R^H R)^-1, by bundle, place and lane."""
    bundles, n, parts, _, _ = factors.shape
    T, line = zeros(factors.shape[1:]), zeros((parts, n, LANES))
    variances = zeros((bundles, n, LANES))
    for b in range(bundles):
        set_inverse(factors[b], T, variances[b], line)
    return variances
