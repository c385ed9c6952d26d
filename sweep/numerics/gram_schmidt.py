"""Factor B = Q R by the modified Gram-Schmidt process, whose R is as accurate as Householder's.

`cholesky` is faster, but works on B^H B. This is for the matrices on which that loses too many
digits. A factor has the same form as there: R on and above the diagonal, and R^H below it.

A bundle is LANES matrices, one in each lane of the processor's vectors. An array has one part if
its values are real, and two if they are complex.
"""

from sweep.numerics.arrays import Floats
from sweep.numerics.cholesky import mirror
from sweep.numerics.compiling import inline, kernel
from sweep.numerics.lanes import Number, add_multiple, get, inner, put
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, sqrt, store


@kernel
def gram_schmidt(B: Floats) -> Floats:
    """Return the factor R of each B = Q R, and overwrite B with Q.

    B: (bundle, column, part, row, lane).
    Returns: (bundle, column, part, column, lane).
    """
    bundles, n, parts, rows, _ = B.shape
    factors = zeros((bundles, n, parts, n, LANES))
    for b in range(bundles):
        Q, F = B[b], factors[b]
        for k in range(n):
            for j in range(k):
                real, imaginary = _remove_component(Q[k], Q[j])
                put(F[k], j, real, imaginary)
            square, _ = inner(Q[k], Q[k], 0, rows)
            r_kk = sqrt(square)
            store(F, (k, 0, k), r_kk)
            for i in range(rows):
                real, imaginary = get(Q[k], i)
                put(Q[k], i, real / r_kk, imaginary / r_kk)
        mirror(F)
    return factors


@kernel
def project(Q: Floats, vectors: Floats) -> Floats:
    """Return Q^H v for each vector v, and overwrite v with its part that is orthogonal to Q.

    v is treated as one more column of the process, so that the result keeps its digits (Björck,
    1967).

    Q: (bundle, column, part, row, lane), as `gram_schmidt` leaves it.
    vectors: (bundle, vector, part, row, lane).
    Returns: (bundle, vector, part, column, lane).
    """
    bundles, n, parts, _, _ = Q.shape
    out = zeros((bundles, vectors.shape[1], parts, n, LANES))
    for b in range(bundles):
        for v in range(vectors.shape[1]):
            for k in range(n):
                real, imaginary = _remove_component(vectors[b, v], Q[b, k])
                put(out[b, v], k, real, imaginary)
    return out


@inline
def _remove_component(vector: Floats, q: Floats) -> Number:
    """Take the component along the unit vector q out of `vector`, and return q^H vector.

    Both vectors are (part, row, lane). The result is a pair, of its real and imaginary parts.
    """
    real, imaginary = inner(q, vector, 0, q.shape[1])
    add_multiple(vector, q, -real, -imaginary)
    return real, imaginary
