"""Successive interference cancellation: the Babai point of the ridge problem, or with a = 0 of A.

Level k minimises r_kk^2 |s - c_k|^2 / 2 - a |s|^2 / 2 + lambda [s != 0]. With g = 1 - a / r_kk^2
that is the decision of `rb` on the unbiased centre c_k / g, with g r_kk^2 in place of r_kk^2.
At p = 1 it is the textbook's unbiased MMSE-SIC. A vector costs n^2 multiplications.
"""

import numpy as np

from sweep.model.alphabets.prior import Prior, bar_of, decide
from sweep.model.gram.factors import LEAST_GAIN, gain
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats
from sweep.numerics.cholesky import substitute
from sweep.numerics.jit import kernel
from sweep.numerics.lanes import GROUP, get, inner, put
from sweep.numerics.simd import load


def detect_sic(problem: Problem) -> Answer:
    """The Babai point of each trial."""
    factor = problem.ordered()
    x = problem.rotated(factor)
    _cancel(problem.prior, factor.F, factor.a, problem.sigma_factor, x)
    return Answer(factor.restore(x))


def sic_centres(problem: Problem) -> tuple[Floats, Floats]:
    """Each user's, had all decisions before it been right, and its variance over sigma^2."""
    factor = problem.ordered()
    x, r = problem.rotated(factor), factor.r[:, None, None]
    _subtract(factor.F, factor.permuted(problem.by_user(problem.truth)), x)
    gains = np.maximum(1 - factor.a[:, None, None, None] / (r * r), LEAST_GAIN)
    variances = factor.restore(np.ascontiguousarray(1 / (r * r * gains)))[:, 0, 0]
    raised = problem.sigma_factor[:, None]
    return factor.restore(x / (r * gains)), variances * raised * raised


@kernel
def _subtract(factors: Floats, sent: Floats, x: Floats) -> None:
    bundles, vectors, _, n, _ = x.shape
    for b in range(bundles):
        for v in range(vectors):
            for k in range(n):
                real, imaginary = get(x[b, v], k)
                later = inner(factors[b, k], sent[b, v], k + 1, n)
                put(x[b, v], k, real - later[0], imaginary - later[1])


@kernel
def _cancel(prior: Prior, factors: Floats, a: Floats, sigma_factor: Floats, x: Floats) -> None:
    bundles, vectors, _, n, _ = x.shape
    trials = vectors // prior.slots
    for b in range(bundles):
        F, mine, raised = factors[b], x[b], load(sigma_factor, b)
        for group in range(0, trials, GROUP):
            for k in range(n - 1, -1, -1):
                inverse = 1.0 / load(F, (k, 0, k))
                scale = inverse / gain(load(a, b), inverse * inverse)
                bar = bar_of(prior, scale * inverse * raised * raised)
                for trial in range(group, min(group + GROUP, trials)):
                    for v in range(trial * prior.slots, (trial + 1) * prior.slots):
                        substitute(F, k, k + 1, n, scale, mine[v])
                    decide(prior, mine, trial, k, bar)
