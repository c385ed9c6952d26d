"""MMSE-SIC after a full LLL reduction (Wübben, Böhnke, Kühn and Kammeyer, 2004).

The symbols are x = 2 u + 1 for whole numbers u. LLL finds a matrix T of whole numbers, with a whole
inverse, that makes the columns of the ridge problem's R T short and nearly orthogonal. Successive
cancellation then rounds T^-1 u, and x is the nearest symbol to the result. The reduction is that of
the real model, and starts from SQRD's order.
"""

import math

import numpy as np

from sweep.model.channels.factors import ordered_factor
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.orderings.classic import sqrd
from sweep.model.orderings.table import Factored
from sweep.model.signal.priors import Prior
from sweep.model.theory.formula import TIE
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.qr import givens, rotate, swap_columns
from sweep.numerics.simd import LANES, fma, load, store, workspace


def detect_lll_sic(problem: Problem, delta: float) -> Answer:
    """The reduced problem's Babai point, clipped to the alphabet."""
    real = problem.channels.with_parts(1)
    factor = ordered_factor(real, problem.root, "sqrd", lambda B: sqrd(Factored.of(B).R, 1)[:, 0])
    x = problem.rotated(factor)
    _lll_sic_kernel(problem.prior, factor.F, x, delta, problem.stop)
    return Answer(factor.restore(x))


@inline
def _add_row(W: Floats, target: int, factor: float, source: int) -> None:
    for place in range(0, W.shape[1], LANES):
        store(W, (target, place), fma(factor, load(W, (source, place)), load(W, (target, place))))


@inline
def _shorten(W: Floats, T: Floats, j: int, k: int) -> None:
    """Take the nearest whole multiple of column j off column k."""
    multiple = np.rint(W[j, k] / W[j, j])
    if multiple:
        for i in range(j + 1):
            W[i, k] -= multiple * W[i, j]
        _add_row(T, k, -multiple, j)


@routine
def _reduce(W: Floats, T: Floats, delta: float, stop: Ints) -> None:
    """W is R, with vectors in its further columns that turn with it. Row k of T is its column k."""
    n, k = len(W), 1
    while k < n and not stop[0]:
        for j in range(k - 1, -1, -1):
            _shorten(W, T, j, k)
        if delta * (1 - TIE) * W[k - 1, k - 1] ** 2 > W[k - 1, k] ** 2 + W[k, k] ** 2:
            W[k, k - 1] = 0.0
            rotate(W, k - 1, givens(W[k - 1, k], W[k, k]), k - 1, W.shape[1])
            swap_columns(W, 0, k + 1, k - 1, k)
            for i in range(n):
                T[k - 1, i], T[k, i] = T[k, i], T[k - 1, i]
            k = max(k - 1, 1)
        else:
            k += 1


@kernel
def _lll_sic_kernel(prior: Prior, factors: Floats, x: Floats, delta: float, stop: Ints) -> None:
    bundles, vectors, _, n, _ = x.shape
    W = workspace(n, n + vectors)
    T = workspace(n + 1, n)
    u = zeros((n,))
    top = 2 * prior.M - 1
    for place in range(bundles * LANES):
        b, lane = divmod(place, LANES)
        for i in range(n):
            shift = 0.0  # of R times a vector of ones
            for k in range(n):
                W[i, k] = factors[b, k, 0, i, lane] if k >= i else 0.0
                T[i, k], shift = i == k, shift + W[i, k]
            for v in range(vectors):
                W[i, n + v] = 0.5 * (x[b, v, 0, i, lane] - shift)
        _reduce(W, T, delta, stop)
        for v in range(vectors):
            T[n].fill(0.0)
            for k in range(n - 1, -1, -1):
                centre = W[k, n + v]
                for j in range(k + 1, n):
                    centre -= W[k, j] * u[j]
                u[k] = np.rint(centre / W[k, k])
                _add_row(T, n, u[k], k)
            for k in range(n):
                symbol = 2 * T[n, k] + 1
                x[b, v, 0, k, lane] = min(max(symbol, -top), top) if math.isfinite(symbol) else 1.0
