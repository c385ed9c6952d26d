"""The linear detectors: zero forcing (ZF, a = 0) and unbiased MMSE (LMMSE, a = sigma^2 / Es).

With P = (A^H A + a I)^-1, entry k of P A^H y is g_k x_k plus noise and interference, where
g_k = 1 - a P_kk. Divided by g_k, its error has the variance sigma^2 P_kk / g_k, and `rb` decides
on it as on a level with r_kk^2 = g_k / P_kk. A vector costs n^2 multiplications.
"""

import numpy as np

from sweep.model.alphabets.prior import Prior, bar_of, decide
from sweep.model.gram.factors import LEAST_GAIN, Factor, factor_of, gain
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats
from sweep.numerics.cholesky import solve_triangular
from sweep.numerics.jit import kernel
from sweep.numerics.lanes import get, put
from sweep.numerics.simd import load


def detect_linear(problem: Problem) -> Answer:
    """Filter each vector, and decide on each user alone."""
    factor, x = _filtered(problem)
    decide_each(problem.prior, x, factor.variances, factor.a, problem.sigma_factor)
    return Answer(x)


def linear_centres(problem: Problem) -> tuple[Floats, Floats]:
    """What `solve` decides on, and by bundle, user and lane its variance over sigma^2."""
    factor, x = _filtered(problem)
    variances = np.tile(factor.variances, (1, x.shape[3] // factor.variances.shape[1], 1))
    gains = np.maximum(1 - factor.a[:, None] * variances, LEAST_GAIN)
    raised = problem.sigma_factor[:, None]
    return x / gains[:, None, None], variances / gains * raised * raised


def _filtered(problem: Problem) -> tuple[Factor, Floats]:
    factor = factor_of(problem.channels, problem.root)
    x = problem.rotated(factor)
    solve_triangular(factor.F, x, False)
    return factor, problem.by_user(x)


@kernel
def decide_each(
    prior: Prior, x: Floats, variances: Floats, a: Floats, sigma_factor: Floats
) -> None:
    """Turn biased estimates into symbols. The two real users of a complex column share its P_kk."""
    bundles, vectors, _, users, _ = x.shape
    for b in range(bundles):
        mine, raised = x[b], load(sigma_factor, b)
        for user in range(users):
            variance = load(variances, (b, user % variances.shape[1]))
            stretch = 1.0 / gain(load(a, b), variance)
            bar = bar_of(prior, variance * stretch * raised * raised)
            for v in range(vectors):
                real, imaginary = get(mine[v], user)
                put(mine[v], user, real * stretch, imaginary * stretch)
            for trial in range(vectors // prior.slots):
                decide(prior, mine, trial, user, bar)
