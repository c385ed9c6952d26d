"""Detection aided by lattice reduction: MMSE-SIC after a full LLL reduction.

Channels come in bundles of LANES, one in each lane of a SIMD vector. Each channel needs swaps of
its own, so the kernel copies one lane at a time into a workspace, a matrix whose rows are padded to
whole SIMD vectors.
"""

import math

import numpy as np

from sweep.model.channels.factors import ordered_factor
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.orderings.classic import sqrd
from sweep.model.orderings.table import Factored
from sweep.model.signal.priors import Prior
from sweep.model.theory.formula import TIE
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.qr import givens, rotate, swap_columns
from sweep.numerics.simd import LANES, fma, load, store, workspace


def detect_lll_sic(problem: Problem, delta: float) -> Answer:
    """Detect by MMSE-SIC in an LLL-reduced basis, and clip the result to the alphabet (`lll-sic`).

    The model is the real y = A x + v, with every user active and x = 2 u + 1 for whole numbers u.
    Factor [A; sqrt(a) I] = Q R with the MMSE ridge a, in the column order of sorted QR (SQRD). With
    1 for a vector of ones,

        (Q^T [y; 0] - R 1) / 2 = (R T) (T^-1 u) + noise.

    LLL finds a matrix T of whole numbers, with a whole inverse, that makes the columns of R T short
    and nearly orthogonal. Successive cancellation then rounds T^-1 u, and x is the nearest symbol
    to the result.

    Parameters
    ----------
    problem
        The trials, of PAM or square QAM at p = 1. Its `root` is sqrt(a). A complex channel is
        reduced as its real model.
    delta
        The constant of Lovász's condition, in (1/4, 1]. A larger one reduces further.

    Returns
    -------
    Answer
        The symbols: (bundle, vector, 1, real column, lane).

    References
    ----------
    Wübben, Böhnke, Kühn and Kammeyer (2004), for the detector.
    Lenstra, Lenstra and Lovász (1982), for the reduction.
    """
    real_channels = problem.channels.with_parts(1)
    factor = ordered_factor(real_channels, problem.ridge_root, "sqrd", _sqrd_orders)
    x = problem.rotated(factor)
    _lll_sic_kernel(problem.prior, factor.F, x, delta, problem.stop)
    return Answer(factor.restore(x))


def _sqrd_orders(stack: Array) -> Ints:
    """Return SQRD's column order for each real matrix of a stack: (matrix, column)."""
    return sqrd(Factored.of(stack).R, 1)[:, 0]


@kernel
def _lll_sic_kernel(prior: Prior, factors: Floats, x: Floats, delta: float, stop: Ints) -> None:
    """Reduce each channel, and replace each Q^T [y; 0] by its symbols.

    factors: R, (bundle, column, 1, row, lane).
    x: (bundle, vector, 1, column, lane) in the factors' column order, overwritten.
    stop: the reduction ends early once stop[0] is set.
    """
    bundles, vectors, _, n, _ = x.shape
    W = workspace(n, n + vectors)  # R, and then a column (Q^T [y; 0] - R 1) / 2 for each vector
    T = workspace(n + 1, n)  # Row k is column k of T. The last row is for u.
    reduced_u = zeros((n,))  # T^-1 u
    largest = 2 * prior.M - 1
    for channel in range(bundles * LANES):
        b, lane = divmod(channel, LANES)
        for i in range(n):
            row_sum = 0.0
            for k in range(n):
                W[i, k] = factors[b, k, 0, i, lane] if k >= i else 0.0
                T[i, k] = 1.0 if i == k else 0.0
                row_sum += W[i, k]
            for v in range(vectors):
                W[i, n + v] = 0.5 * (x[b, v, 0, i, lane] - row_sum)
        _lll_reduce(W, T, delta, stop)

        for v in range(vectors):
            T[n].fill(0.0)
            for k in range(n - 1, -1, -1):
                remainder = W[k, n + v]
                for j in range(k + 1, n):
                    remainder -= W[k, j] * reduced_u[j]
                reduced_u[k] = np.rint(remainder / W[k, k])
                _add_row_multiple(T, n, reduced_u[k], k)
            for k in range(n):
                symbol = 2 * T[n, k] + 1
                if math.isfinite(symbol):
                    x[b, v, 0, k, lane] = min(max(symbol, -largest), largest)
                else:
                    x[b, v, 0, k, lane] = 1.0


@routine
def _lll_reduce(W: Floats, T: Floats, delta: float, stop: Ints) -> None:
    """LLL-reduce the triangle in the first n columns of W, and record the column operations in T.

    W: a workspace (n, n + vector), changed in place. Its further columns are rotated with the
        triangle.
    T: a workspace whose row k is column k of the transformation, changed in place.
    """
    n = len(W)
    k = 1
    while k < n and not stop[0]:
        for j in range(k - 1, -1, -1):
            _size_reduce(W, T, j, k)
        # TIE keeps rounding from swapping two columns that tie.
        breaks_lovasz = delta * (1 - TIE) * W[k - 1, k - 1] ** 2 > W[k - 1, k] ** 2 + W[k, k] ** 2
        if breaks_lovasz:
            W[k, k - 1] = 0.0
            rotate(W, k - 1, givens(W[k - 1, k], W[k, k]), k - 1, W.shape[1])
            swap_columns(W, 0, k + 1, k - 1, k)
            for i in range(n):
                T[k - 1, i], T[k, i] = T[k, i], T[k - 1, i]
            k = max(k - 1, 1)
        else:
            k += 1


@inline
def _size_reduce(W: Floats, T: Floats, j: int, k: int) -> None:
    """Take the nearest whole multiple of column j off column k, in W and in the transformation."""
    multiple = np.rint(W[j, k] / W[j, j])
    if multiple:
        for i in range(j + 1):
            W[i, k] -= multiple * W[i, j]
        _add_row_multiple(T, k, -multiple, j)


@inline
def _add_row_multiple(T: Floats, target: int, multiple: float, source: int) -> None:
    """Add a multiple of the row `source` of a workspace to its row `target`."""
    for first in range(0, T.shape[1], LANES):
        row = fma(multiple, load(T, (source, first)), load(T, (target, first)))
        store(T, (target, first), row)
