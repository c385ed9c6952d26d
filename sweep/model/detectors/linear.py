"""The linear detectors: zero forcing (ZF, a = 0) and unbiased MMSE (LMMSE, a = sigma^2 / Es).

With P = (A^H A + a I)^-1, entry k of P A^H y is g_k x_k plus noise and interference, where
g_k = 1 - a P_kk. Divided by g_k, its error has the variance sigma^2 P_kk / g_k, and `rb` decides
on it as on a level with r_kk^2 = g_k / P_kk. A vector costs n^2 multiplications.

Successive interference cancellation: the Babai point of the ridge problem, or with a = 0 of A.

Level k minimises r_kk^2 |s - c_k|^2 / 2 - a |s|^2 / 2 + lambda [s != 0]. With g = 1 - a / r_kk^2
that is the decision of `rb` on the unbiased centre c_k / g, with g r_kk^2 in place of r_kk^2.
At p = 1 it is the textbook's unbiased MMSE-SIC. A vector costs n^2 multiplications.

The matched-filter bound: each user alone, after the true symbols of all others are subtracted.

What is left of y is a_k x_k plus noise. Maximum-ratio combining turns that into the centre
x_k + a_k^H (y - A x) / |a_k|^2, whose error has the variance sigma^2 / |a_k|^2.

`mmse` on the users that truly send, with no chance of missing one or of a false alarm.

Each trial has users of its own, and so becomes a small channel of its own, cut out of the Gram
matrix. It is linear, so it is no bound: a detector that uses the alphabet can beat it.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep.model.channels.factors import LEAST_GAIN, Factor, factor_of, gain
from sweep.model.channels.in_lanes import Channels
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.signal.priors import Prior, bar_of, decide
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.lanes import GROUP, adjoint_times, get, inner, put
from sweep.numerics.simd import LANES, load
from sweep.numerics.triangular import solve_triangular, substitute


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


_STEP = 4  # trials are padded with columns of zeros to a multiple of this, and solved by width
_HELD = 2**19  # numbers in the Gram matrices of the trials that are solved at once


def detect_known_activity(problem: Problem) -> Answer:
    """Filter each trial for its active users."""
    sent = problem.truth
    dense = replace(problem, prior=problem.prior._replace(p=1.0, penalty=-math.inf))
    if problem.prior.p == 1:
        return detect_linear(dense)
    users = problem.users
    sends = (_by_trial(problem, sent) != 0).any(axis=(3, 4))
    counts = sends.sum(axis=3) * (problem.wanted != 0)
    widths = np.minimum(-(-counts // _STEP) * _STEP, users.columns)
    x = np.zeros(sent.shape)
    for width in np.unique(widths[widths > 0]).tolist():
        trials = np.argwhere(widths == width)
        most = LANES * max(1, _HELD // (users.parts * width * width * LANES))
        for first in range(0, len(trials), most):
            _detect_senders(dense, _Senders(users, trials[first : first + most], sends, width), x)
    return Answer(x)


def _by_trial(problem: Problem, vectors: Floats) -> Floats:
    """A view by bundle, trial, lane, slot, part and entry."""
    bundles, trials, _ = problem.wanted.shape
    shape = bundles, trials, problem.prior.slots, problem.prior.parts, -1, LANES
    return np.moveaxis(vectors.reshape(shape), -1, 2)


def _detect_senders(problem: Problem, senders: "_Senders", x: Floats) -> None:
    """Put the answers of some trials into x."""
    trial = senders.trial
    places = *(one[..., None] for one in trial), slice(None), slice(None), senders.chosen

    def y() -> Floats:
        return np.ascontiguousarray(np.moveaxis(_by_trial(problem, problem.y())[trial], 1, -1))

    sends = senders.sends[..., None, None]
    z = _by_trial(problem, problem.z)[places] * sends  # by bundle, lane, user, slot and part
    z = np.ascontiguousarray(z.transpose(0, 3, 4, 2, 1))
    found = detect_linear(replace(problem, channels=senders, z=z, y=y)).x
    _by_trial(problem, x)[places] = found.transpose(0, 4, 3, 1, 2) * sends


class _Senders(Channels):
    """For each of some trials, given as (bundle, trial, lane), the columns of its active users."""

    def __init__(self, users: Channels, trials: Ints, sends: Mask, width: int) -> None:
        shape = len(trials), users.parts * users.rows, users.parts * width
        super().__init__(np.broadcast_to(np.nan, shape), users.parts)  # only G and H are needed
        self._users, self.trial = users, tuple(np.moveaxis(trials[self.which], -1, 0))
        self.size = users.size[self.trial[0], self.trial[2]]
        # By bundle, lane and place: the user, and whether it sends. Those that do come first.
        self.chosen = np.argsort(~sends[self.trial], axis=-1, kind="stable")[..., :width]
        self.sends = np.take_along_axis(sends[self.trial], self.chosen, axis=-1)

    @cached_property
    def H(self) -> Floats:
        bundle, _, lane = (one[..., None] for one in self.trial)
        columns = self._users.H[bundle, self.chosen, :, :, lane] * self.sends[..., None, None]
        return np.ascontiguousarray(np.moveaxis(columns, 1, -1))

    @cached_property
    def G(self) -> Floats:
        whole, (bundle, _, lane) = self._users.G, self.trial
        chosen, sends = (one.swapaxes(1, 2).copy() for one in (self.chosen, self.sends))
        n, parts = whole.shape[1:3]
        # Places in the flat array, since NumPy gathers by one index far faster than by five
        columns = (bundle[:, None] * n + chosen) * (parts * n * LANES) + lane[:, None]
        rows = (np.arange(parts)[:, None, None] * n + chosen[:, None]) * LANES
        G: Floats = whole.take(columns[:, :, None, None] + rows[:, None])
        G[:, -_STEP:] *= sends[:, -_STEP:, None, None]
        G[:, :, :, -_STEP:] *= sends[:, None, None, -_STEP:]
        return G
