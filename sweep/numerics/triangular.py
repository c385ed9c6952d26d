"""Solves with the triangular factors that `cholesky` describes."""

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline, kernel
from sweep.numerics.lanes import (
    GROUP,
    get,
    inner,
    put,
)
from sweep.numerics.simd import (
    Vec,
    load,
)


@inline
def substitute(F: Floats, k: int, first: int, last: int, scale: Vec, x: Floats) -> None:
    """One step of a solve: x_k <- scale (x_k - the share of the entries first..last-1)."""
    (real, imaginary), (u, v) = get(x, k), inner(F[k], x, first, last)
    put(x, k, (real - u) * scale, (imaginary - v) * scale)


@kernel
def solve_triangular(factors: Floats, vectors: Floats, adjoint: bool) -> None:
    """v <- R^-1 v, or R^-H v."""
    bundles, count, _, n, _ = vectors.shape
    for b in range(bundles):
        F, x = factors[b], vectors[b]
        for group in range(0, count, GROUP):
            for step in range(n):
                k = step if adjoint else n - 1 - step
                first, last = (0, k) if adjoint else (k + 1, n)
                inverse = 1.0 / load(F, (k, 0, k))
                for v in range(group, min(group + GROUP, count)):
                    substitute(F, k, first, last, inverse, x[v])
