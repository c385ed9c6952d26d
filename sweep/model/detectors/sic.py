"""Successive interference cancellation: the Babai point of the ridge problem, or with a = 0 of A.

Level k minimises r_kk^2 |s - c_k|^2 / 2 - a |s|^2 / 2 + lambda [s != 0]. With g = 1 - a / r_kk^2
that is the decision of `rb` on the unbiased centre c_k / g, with g r_kk^2 in place of r_kk^2.
At p = 1 it is the textbook's unbiased MMSE-SIC. A vector costs n^2 multiplications.
"""

from sweep.model.alphabets.prior import Prior, bar_of, decide
from sweep.model.gram.factors import gain
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats
from sweep.numerics.cholesky import substitute
from sweep.numerics.jit import kernel
from sweep.numerics.lanes import GROUP
from sweep.numerics.simd import load


def solve(problem: Problem) -> Answer:
    """The Babai point of each trial."""
    factor = problem.ordered()
    x = problem.rotated(factor)
    _cancel(problem.prior, factor.F, factor.a, x)
    return Answer(factor.restore(x))


@kernel
def _cancel(prior: Prior, factors: Floats, a: Floats, x: Floats) -> None:
    bundles, vectors, _, n, _ = x.shape
    trials = vectors // prior.slots
    for b in range(bundles):
        F, mine = factors[b], x[b]
        for group in range(0, trials, GROUP):
            for k in range(n - 1, -1, -1):
                inverse = 1.0 / load(F, (k, 0, k))
                scale = inverse / gain(load(a, b), inverse * inverse)
                bar = bar_of(prior, scale * inverse)
                for trial in range(group, min(group + GROUP, trials)):
                    for v in range(trial * prior.slots, (trial + 1) * prior.slots):
                        substitute(F, k, k + 1, n, scale, mine[v])
                    decide(prior, mine, trial, k, bar)
