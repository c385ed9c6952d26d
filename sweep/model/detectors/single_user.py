"""The matched-filter bound: each user alone, after the true symbols of all others are subtracted.

What is left of y is a_k x_k plus noise. Maximum-ratio combining turns that into the centre
x_k + a_k^H (y - A x) / |a_k|^2, whose error has the variance sigma^2 / |a_k|^2.
"""

import numpy as np

from sweep.model.detectors.linear import decide_each
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.lanes import adjoint_times

_UNHEARD = 1e-290  # a column with a smaller square says nothing of its user


def solve(problem: Problem) -> Answer:
    """Decide on each user's centre."""
    channels, sent = problem.channels, problem.truth
    squares = np.ascontiguousarray(np.einsum("bkkl->bkl", channels.G[:, :, 0]))
    is_heard = squares > _UNHEARD
    variances = 1 / np.where(is_heard, squares, _UNHEARD)
    x = problem.z - adjoint_times(channels.G, sent)
    x *= variances[:, None, None]
    x += sent
    x *= is_heard[:, None, None]
    x = x.reshape(*x.shape[:2], problem.prior.parts, -1, x.shape[-1])
    decide_each(problem.prior, x, variances, channels.ridge(0.0))
    return Answer(x)
