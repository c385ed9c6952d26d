"""The factors that `cholesky` describes, found from the matrix itself by Gram-Schmidt."""

from sweep.numerics.arrays import Floats
from sweep.numerics.cholesky import _mirror
from sweep.numerics.compiling import inline, kernel
from sweep.numerics.lanes import (
    Number,
    add_multiple,
    get,
    inner,
    put,
)
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    sqrt,
    store,
)


@inline
def _project(vector: Floats, q: Floats) -> Number:
    """Take the unit vector q out of another, and return how much of it there was."""
    real, imaginary = inner(q, vector, 0, q.shape[1])
    add_multiple(vector, q, -real, -imaginary)
    return real, imaginary


@kernel
def gram_schmidt(B: Floats) -> Floats:
    """The factors of B, which becomes Q. This is the modified process, whose R is Householder's."""
    bundles, n, parts, rows, _ = B.shape
    factors = zeros((bundles, n, parts, n, LANES))
    for b in range(bundles):
        Q, F = B[b], factors[b]
        for k in range(n):
            for j in range(k):
                real, imaginary = _project(Q[k], Q[j])
                put(F[k], j, real, imaginary)
            r = sqrt(inner(Q[k], Q[k], 0, rows)[0])
            store(F, (k, 0, k), r)
            for i in range(rows):
                real, imaginary = get(Q[k], i)
                put(Q[k], i, real / r, imaginary / r)
        _mirror(F)
    return factors


@kernel
def project(Q: Floats, vectors: Floats) -> Floats:
    """Q^H v, with v as one more column of the process, so that it keeps its digits (Björck, 1967).

    The vectors are used up.
    """
    bundles, n, parts, _, _ = Q.shape
    out = zeros((bundles, vectors.shape[1], parts, n, LANES))
    for b in range(bundles):
        for v in range(vectors.shape[1]):
            for k in range(n):
                real, imaginary = _project(vectors[b, v], Q[b, k])
                put(out[b, v], k, real, imaginary)
    return out
