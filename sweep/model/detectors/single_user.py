"""The matched-filter bound: each user alone, after the true symbols of all others are subtracted.

What is left of y is a_k x_k plus noise. Maximum-ratio combining turns that into the centre
x_k + a_k^H (y - A x) / |a_k|^2, whose error has the variance sigma^2 / |a_k|^2.
"""

import numpy as np

from sweep.model.detectors.linear import decide_each
from sweep.model.gram.problem import Answer, Problem
from sweep.numerics.arrays import Floats
from sweep.numerics.lanes import adjoint_times

_UNHEARD = 1e-290  # a column with a smaller square says nothing of its user


def detect_single_user(problem: Problem) -> Answer:
    """Decide on each user's centre."""
    x, variances = single_user_centres(problem)
    decide_each(problem.prior, x, variances, problem.channels.ridge(0.0), problem.sigma_factor)
    return Answer(x)


def single_user_centres(problem: Problem) -> tuple[Floats, Floats]:
    """Those of all users, and by bundle, user and lane their variances over sigma^2."""
    channels, sent = problem.channels, problem.truth
    squares = np.einsum("bkkl->bkl", channels.G[:, :, 0])
    is_heard = squares > _UNHEARD
    variances = 1 / np.where(is_heard, squares, _UNHEARD)
    x = problem.z - adjoint_times(channels.G, sent)
    x *= variances[:, None, None]
    x += sent
    x *= is_heard[:, None, None]
    users = np.tile(variances, (1, channels.parts // problem.prior.parts, 1))
    return problem.by_user(x), np.ascontiguousarray(users)
