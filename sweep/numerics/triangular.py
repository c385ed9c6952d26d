"""Solve with the triangular factors that `cholesky` and `gram_schmidt` return.

A factor F holds R on and above its diagonal and R^H below it. So the conjugate of its column k
holds row k of R^H before the diagonal, and row k of R after it, and both solves run along memory.

A bundle is LANES factors, one in each lane of the processor's vectors. An array has one part if its
values are real, and two if they are complex.
"""

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline, kernel
from sweep.numerics.lanes import GROUP, get, inner, put
from sweep.numerics.simd import Vec, load


@kernel
def solve_triangular(factors: Floats, vectors: Floats, adjoint: bool) -> None:
    """Overwrite each vector v with R^-1 v, or with R^-H v if `adjoint`.

    factors: (bundle, column, part, row, lane).
    vectors: (bundle, vector, part, entry, lane).
    """
    bundles, count, _, n, _ = vectors.shape
    for b in range(bundles):
        F, x = factors[b], vectors[b]
        for group in range(0, count, GROUP):  # A few vectors share each column while it is cached.
            for step in range(n):
                k = step if adjoint else n - 1 - step
                first, last = (0, k) if adjoint else (k + 1, n)  # the entries already solved
                inverse = 1.0 / load(F, (k, 0, k))
                for v in range(group, min(group + GROUP, count)):
                    substitute(F, k, first, last, inverse, x[v])


@inline
def substitute(F: Floats, k: int, first: int, last: int, scale: Vec, x: Floats) -> None:
    """Do one step of a solve: overwrite x_k with scale (x_k - the sum of conj(F_ik) x_i).

    The sum is over i = first..last-1.

    F: (column, part, row, lane).
    x: (part, entry, lane).
    """
    real, imaginary = get(x, k)
    sum_real, sum_imaginary = inner(F[k], x, first, last)
    put(x, k, (real - sum_real) * scale, (imaginary - sum_imaginary) * scale)
