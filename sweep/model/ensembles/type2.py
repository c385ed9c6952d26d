"""Type 2 of Chang and Xu: given singular values, and uniformly random singular vectors."""

import numpy as np

from sweep.model.ensembles.gaussian import gaussian
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import kernel
from sweep.numerics.qr import orthonormal, triangularise
from sweep.numerics.simd import workspace


def draw_type2(key: int, indices: Ints, n: int, *, cond: float = 1000.0) -> Floats:
    """U D V^T, with d_ii = cond^((n/2 - i) / (n - 1))."""
    left, right = (gaussian(key, number, indices, n, n) for number in (0, 1))
    return _with_singular_values(left, _spectrum(n, cond), right)


def type2_gain(m: int, n: int, unit: str | None, *, cond: float) -> float | None:
    """The mean square of the singular values. A unit leaves no formula."""
    return None if unit else float(np.mean(_spectrum(n, cond) ** 2))


def _spectrum(n: int, cond: float) -> Floats:
    return np.array([cond ** ((n / 2 - i) / (n - 1)) if n > 1 else 1.0 for i in range(1, n + 1)])


@kernel
def _with_singular_values(left: Floats, values: Floats, right: Floats) -> Floats:
    """U diag(values) V^T, where U and V are the Q factors of `left` and `right`."""
    count, n = len(left), len(values)
    out, order = np.zeros((count, n, n)), np.arange(n)
    W = workspace(n, n)
    mirrors = workspace(n, n)
    U = workspace(n, n)
    V = workspace(n, n)
    for b in range(count):
        triangularise(left[b], order, W, mirrors)
        orthonormal(W, mirrors, U)
        triangularise(right[b], order, W, mirrors)
        orthonormal(W, mirrors, V)
        for i in range(n):
            for k in range(n):
                for j in range(n):
                    out[b, i, j] += U[i, k] * values[k] * V[j, k]
    return out
