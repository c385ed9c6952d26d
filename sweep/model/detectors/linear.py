"""Detectors that decide on linear estimates: ZF, MMSE, their SIC forms, and two references.

Each forms a centre for every user: an unbiased soft estimate of the user's symbol. It then takes
the likeliest symbol, as if the centre's error were Gaussian. For a centre c whose error has the
variance sigma^2 w in each real part, that is the symbol s which minimises

    |s - c|^2 / (2 w) + lambda [s != 0],

where lambda = `prior.penalty` sigma^2 is what a user pays for being active.

A ridge a >= 0 replaces A by B = [A; sqrt(a) I] and y by [y; 0]. It is 0 for zero forcing, and
sigma^2 / Es for MMSE, where Es is the mean square of a real part of x. A ridge shrinks an estimate
by a gain g <= 1, which is divided out. The `*_centres` functions return the centres without
deciding on them, so that rare sampling can aim at the decisions' boundaries.

Channels come in bundles of LANES, one in each lane of a SIMD vector. A real number has one part,
and a complex number has two. A trial is `prior.slots` vectors in a row, with the same active users.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep.model.channels.factors import LEAST_SHRINKAGE, Factor, factor_of, shrinkage
from sweep.model.channels.in_lanes import Channels
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.signal.priors import Prior, activity_threshold, decide
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.lanes import GROUP, adjoint_times, get, inner, put
from sweep.numerics.simd import LANES, load
from sweep.numerics.triangular import solve_triangular, substitute

_LEAST_COLUMN_SQUARE = 1e-290  # A column with a smaller squared length says nothing of its user.

# `known-activity` pads a trial's active columns with zeros to a multiple of this width, and solves
# trials of one width together.
_WIDTH_STEP = 4
# The Gram matrices of the trials that it solves at once hold at most about so many numbers.
_GRAM_ENTRIES = 2**19


# Zero forcing and MMSE


def detect_linear(problem: Problem) -> Answer:
    """Detect by a linear filter: zero forcing (`zf`), or the unbiased MMSE filter (`mmse`).

    The model is y = A x + v, with white Gaussian noise of the variance sigma^2 in each real part.
    With a = 0 for zero forcing and a = sigma^2 / Es for MMSE, let

        P = (A^H A + a I)^-1,    g_k = 1 - a P_kk,    c_k = (P A^H y)_k / g_k.

    The centre c_k is x_k plus noise and interference of the variance sigma^2 P_kk / g_k. Each user
    gets the likeliest symbol given its own centre. A vector costs n^2 multiplications.

    Parameters
    ----------
    problem
        The trials. Its `root` is sqrt(a). Zero forcing needs A to have full column rank.

    Returns
    -------
    Answer
        The symbols: (bundle, vector, part, user, lane).

    References
    ----------
    Verdú, Multiuser Detection (1998), where zero forcing is the decorrelating detector.
    """
    factor, x = _filter(problem)
    decide_each(problem.prior, x, factor.variances, factor.a, problem.sigma_factor)
    return Answer(x)


def linear_centres(problem: Problem) -> tuple[Floats, Floats]:
    """Return the centres on which `detect_linear` decides, and their variances over sigma^2.

    Returns: (bundle, vector, part, user, lane) and (bundle, user, lane).
    """
    factor, estimates = _filter(problem)
    users_per_column = estimates.shape[3] // factor.variances.shape[1]
    P_kk = np.tile(factor.variances, (1, users_per_column, 1))
    gains = np.maximum(1 - factor.a[:, None] * P_kk, LEAST_SHRINKAGE)
    sigma_factor = problem.sigma_factor[:, None]
    return estimates / gains[:, None, None], P_kk / gains * sigma_factor * sigma_factor


def _filter(problem: Problem) -> tuple[Factor, Floats]:
    """Return the triangular factor of B, and the biased estimates P A^H y by user."""
    factor = factor_of(problem.channels, problem.ridge_root)
    estimates = problem.rotated(factor)
    solve_triangular(factor.F, estimates, False)
    return factor, problem.by_user(estimates)


@kernel
def decide_each(
    prior: Prior, x: Floats, variances: Floats, a: Floats, sigma_factor: Floats
) -> None:
    """Divide each user's biased estimate by its gain, and replace it by the likeliest symbol.

    x: (bundle, vector, part, user, lane), overwritten.
    variances: P_kk, (bundle, column, lane). The two real users of a complex column share its entry.
    a: the ridge, (bundle, lane).
    sigma_factor: the sigma to assume over the true one, (bundle, lane). It is 1 unless the ridge
        had to be raised to outlast rounding.
    """
    bundles, vectors, _, users, _ = x.shape
    for b in range(bundles):
        estimates = x[b]
        raised = load(sigma_factor, b)
        for user in range(users):
            P_kk = load(variances, (b, user % variances.shape[1]))
            inverse_gain = 1.0 / shrinkage(load(a, b), P_kk)
            activity_bar = activity_threshold(prior, P_kk * inverse_gain * raised * raised)
            for v in range(vectors):
                real, imaginary = get(estimates[v], user)
                put(estimates[v], user, real * inverse_gain, imaginary * inverse_gain)
            for trial in range(vectors // prior.slots):
                decide(prior, estimates, trial, user, activity_bar)


# Successive interference cancellation


def detect_sic(problem: Problem) -> Answer:
    """Detect by successive interference cancellation (SIC): `rb`, `bb`, `ob` and `mmse-sic`.

    The model is y = A x + v, with white Gaussian noise of the variance sigma^2 in each real part.
    Factor B[:, order] = Q R, where B = [A; sqrt(a) I]. From the last level to the first, level k
    takes the symbol s that minimises

        r_kk^2 |s - c_k|^2 / 2 - a |s|^2 / 2 + lambda [s != 0],
        where c_k = ((Q^H [y; 0])_k - sum of r_kj x_j over j > k) / r_kk.

    With a = 0 that gives the Babai point of A. With g = 1 - a / r_kk^2 it is the decision of `rb`
    on the unbiased centre c_k / g, with g r_kk^2 in place of r_kk^2. So with a = sigma^2 / Es and
    p = 1 it is the textbook's unbiased MMSE-SIC. A vector costs n^2 multiplications.

    Parameters
    ----------
    problem
        The trials. Its `ordered` gives the ridge and the order. Its prior gives lambda, and says
        whether any integer may be the answer, as for `ob`.

    Returns
    -------
    Answer
        The symbols: (bundle, vector, part, user, lane).

    References
    ----------
    Babai, On Lovász' lattice reduction and the nearest lattice point problem (1986).
    Chang and Xu, Success probability of the L0-regularized box-constrained Babai point and column
    permutation strategies.
    """
    factor = problem.ordered_factor()
    x = problem.rotated(factor)
    _sic_kernel(problem.prior, factor.F, factor.a, problem.sigma_factor, x)
    return Answer(factor.restore(x))


def sic_centres(problem: Problem) -> tuple[Floats, Floats]:
    """Return the unbiased centres of `detect_sic`, had all earlier decisions been right.

    Returns: the centres (bundle, vector, part, user, lane), and their variances over sigma^2
    (bundle, user, lane).
    """
    factor = problem.ordered_factor()
    rotated = problem.rotated(factor)
    _cancel_true_symbols(factor.F, factor.permuted(problem.by_user(problem.truth)), rotated)
    r = factor.r[:, None, None]
    gains = np.maximum(1 - factor.a[:, None, None, None] / (r * r), LEAST_SHRINKAGE)
    centres = factor.restore(rotated / (r * gains))
    variances = factor.restore(np.ascontiguousarray(1 / (r * r * gains)))[:, 0, 0]
    sigma_factor = problem.sigma_factor[:, None]
    return centres, variances * sigma_factor * sigma_factor


@kernel
def _sic_kernel(prior: Prior, factors: Floats, a: Floats, sigma_factor: Floats, x: Floats) -> None:
    """Replace each Q^H [y; 0] by its symbols, deciding from the last level to the first.

    factors: R, (bundle, column, part, row, lane).
    a, sigma_factor: as for `decide_each`.
    x: (bundle, vector, part, level, lane), overwritten.
    """
    bundles, vectors, _, n, _ = x.shape
    trials = vectors // prior.slots
    for b in range(bundles):
        F, estimates = factors[b], x[b]
        raised = load(sigma_factor, b)
        # A group of trials meets each row of R while that row is in the nearest cache.
        for group in range(0, trials, GROUP):
            for k in range(n - 1, -1, -1):
                inverse_r = 1.0 / load(F, (k, 0, k))
                scale = inverse_r / shrinkage(load(a, b), inverse_r * inverse_r)
                activity_bar = activity_threshold(prior, scale * inverse_r * raised * raised)
                for trial in range(group, min(group + GROUP, trials)):
                    for v in range(trial * prior.slots, (trial + 1) * prior.slots):
                        substitute(F, k, k + 1, n, scale, estimates[v])
                    decide(prior, estimates, trial, k, activity_bar)


@kernel
def _cancel_true_symbols(factors: Floats, sent: Floats, rotated: Floats) -> None:
    """Subtract the sum of r_kj x_j over j > k from each entry k of Q^H [y; 0].

    factors: R, (bundle, column, part, row, lane).
    sent: the true x in the factors' order, (bundle, vector, part, level, lane).
    rotated: the same shape, changed in place.
    """
    bundles, vectors, _, n, _ = rotated.shape
    for b in range(bundles):
        for v in range(vectors):
            for k in range(n):
                real, imaginary = get(rotated[b, v], k)
                known_real, known_imaginary = inner(factors[b, k], sent[b, v], k + 1, n)
                put(rotated[b, v], k, real - known_real, imaginary - known_imaginary)


# The references, which are told something of the true x


def detect_single_user(problem: Problem) -> Answer:
    """Detect each user alone, with all others truly cancelled: the matched-filter bound.

    The model is y = A x + v, with white Gaussian noise of the variance sigma^2 in each real part.
    Once the true symbols of the other users are subtracted, a_k x_k plus noise is left of y, where
    a_k is column k of A. Maximum-ratio combining turns that into the centre

        c_k = x_k + a_k^H (y - A x) / |a_k|^2,

    whose error has the variance sigma^2 / |a_k|^2. The answer is the likeliest symbol given c_k.

    Parameters
    ----------
    problem
        The trials, with the true x.

    Returns
    -------
    Answer
        The symbols: (bundle, vector, part, user, lane).

    Raises
    ------
    InputError
        If the true x is not known.

    References
    ----------
    Verdú, Multiuser Detection (1998), where this is the single-user bound.
    """
    x, variances = single_user_centres(problem)
    no_ridge = problem.channels.ridge(0.0)
    decide_each(problem.prior, x, variances, no_ridge, problem.sigma_factor)
    return Answer(x)


def single_user_centres(problem: Problem) -> tuple[Floats, Floats]:
    """Return the centres on which `detect_single_user` decides, and their variances over sigma^2.

    A user whose column is all but 0 gets the centre 0.

    Returns: (bundle, vector, part, user, lane) and (bundle, user, lane).
    """
    channels, sent = problem.channels, problem.truth
    column_squares = np.einsum("bkkl->bkl", channels.G[:, :, 0])
    is_received = column_squares > _LEAST_COLUMN_SQUARE
    variances = 1 / np.where(is_received, column_squares, _LEAST_COLUMN_SQUARE)
    centres = problem.z - adjoint_times(channels.G, sent)
    centres *= variances[:, None, None]
    centres += sent
    centres *= is_received[:, None, None]  # a mask, applied in place
    users_per_column = channels.parts // problem.prior.parts
    user_variances = np.tile(variances, (1, users_per_column, 1))
    return problem.by_user(centres), np.ascontiguousarray(user_variances)


def detect_known_activity(problem: Problem) -> Answer:
    """Detect by MMSE on the users that truly send, with no misses and no false alarms.

    The model is y = A x + v, where the receiver is told the set S of active users. It answers 0
    outside S. Within S it runs `detect_linear`, with p = 1, on the estimates

        (A_S^H A_S + a I)^-1 A_S^H y,

    where a is sigma^2 over the mean square of a real part of an active user's symbol. Each trial
    has users of its own, and so becomes a small channel of its own, cut out of the Gram matrix.
    The detector is linear, so it is no bound: one that uses the alphabet can beat it.

    Parameters
    ----------
    problem
        The trials, with the true x. Its `root` is sqrt(a).

    Returns
    -------
    Answer
        The symbols, laid out as the true x.

    Raises
    ------
    InputError
        If the true x is not known.

    References
    ----------
    The literature on sparse detection calls this the oracle, or genie-aided, MMSE detector.
    """
    sent = problem.truth
    all_active = replace(problem, prior=problem.prior._replace(p=1.0, penalty=-math.inf))
    if problem.prior.p == 1:
        return detect_linear(all_active)

    users = problem.users
    is_active = (_by_trial(problem, sent) != 0).any(axis=(3, 4))  # (bundle, trial, lane, user)
    active_counts = np.where(problem.wanted != 0, is_active.sum(axis=3), 0)
    rounded_up = -(-active_counts // _WIDTH_STEP) * _WIDTH_STEP
    widths = np.minimum(rounded_up, users.columns)
    x = np.zeros(sent.shape)
    for width in np.unique(widths[widths > 0]).tolist():
        trials = np.argwhere(widths == width)
        at_once = LANES * max(1, _GRAM_ENTRIES // (users.parts * width * width * LANES))
        for first in range(0, len(trials), at_once):
            columns = _ActiveColumns(users, trials[first : first + at_once], is_active, width)
            _detect_active_users(all_active, columns, x)
    return Answer(x)


def _by_trial(problem: Problem, vectors: Floats) -> Floats:
    """Return a view of vectors with the axes (bundle, trial, lane, slot, part, entry)."""
    bundles, trials, _ = problem.wanted.shape
    shape = bundles, trials, problem.prior.slots, problem.prior.parts, -1, LANES
    return np.moveaxis(vectors.reshape(shape), -1, 2)


class _ActiveColumns(Channels):
    """A small channel for each of some trials: the columns of its active users, padded with zeros.

    The small channels fill bundles and lanes of their own.

    Parameters
    ----------
    users
        The whole channels, with a column for each user.
    trials
        A row (bundle, trial, lane) for each trial, which says where it is among the whole channels.
    is_active
        Which users send, among the whole channels: (bundle, trial, lane, user).
    width
        The number of columns of each small channel.

    Attributes
    ----------
    origin
        The bundle, the trial and the lane that each small channel comes from. Each is an array
        (bundle, lane).
    user_of, is_active
        The user of each column, and whether that user sends: (bundle, lane, column). The users
        that send come first.
    """

    def __init__(self, users: Channels, trials: Ints, is_active: Mask, width: int) -> None:
        shape = len(trials), users.parts * users.rows, users.parts * width
        super().__init__(np.broadcast_to(np.nan, shape), users.parts)  # Only G and H are needed.
        self._users = users
        self.origin = tuple(np.moveaxis(trials[self.matrix_of_lane], -1, 0))
        bundle, _, lane = self.origin
        self.largest_entry = users.largest_entry[bundle, lane]
        self.user_of = np.argsort(~is_active[self.origin], axis=-1, kind="stable")[..., :width]
        self.is_active = np.take_along_axis(is_active[self.origin], self.user_of, axis=-1)

    @cached_property
    def H(self) -> Floats:
        """The matrices: (bundle, column, part, row, lane)."""
        bundle, _, lane = self.origin
        columns = self._users.H[bundle[..., None], self.user_of, :, :, lane[..., None]]
        columns = columns * self.is_active[..., None, None]  # The mask clears the padding.
        return np.ascontiguousarray(np.moveaxis(columns, 1, -1))

    @cached_property
    def G(self) -> Floats:
        """The Gram matrices, cut out of those of the whole channels and laid out like H."""
        whole = self._users.G
        n, parts = whole.shape[1:3]
        bundle, _, lane = self.origin
        user_of = self.user_of.swapaxes(1, 2).copy()
        is_active = self.is_active.swapaxes(1, 2).copy()
        # These are offsets in the flat array: NumPy gathers by one index far faster than by five.
        columns = (bundle[:, None] * n + user_of) * (parts * n * LANES) + lane[:, None]
        rows = (np.arange(parts)[:, None, None] * n + user_of[:, None]) * LANES
        G: Floats = whole.take(columns[:, :, None, None] + rows[:, None])
        # The mask clears the padding, which lies within the last _WIDTH_STEP columns and rows.
        G[:, -_WIDTH_STEP:] *= is_active[:, -_WIDTH_STEP:, None, None]
        G[:, :, :, -_WIDTH_STEP:] *= is_active[:, None, None, -_WIDTH_STEP:]
        return G


def _detect_active_users(problem: Problem, columns: _ActiveColumns, x: Floats) -> None:
    """Detect the trials that `columns` was cut out for, and write their answers into x."""
    bundle, trial, lane = (index[..., None] for index in columns.origin)
    # These entries of a `_by_trial` view have the axes (bundle, lane, column, slot, part).
    entries = bundle, trial, lane, slice(None), slice(None), columns.user_of
    mask = columns.is_active[..., None, None]

    def y() -> Floats:
        observations = _by_trial(problem, problem.y())[columns.origin]
        return np.ascontiguousarray(np.moveaxis(observations, 1, -1))

    z = _by_trial(problem, problem.z)[entries] * mask
    z = np.ascontiguousarray(z.transpose(0, 3, 4, 2, 1))
    symbols = detect_linear(replace(problem, channels=columns, z=z, y=y)).x
    _by_trial(problem, x)[entries] = symbols.transpose(0, 4, 3, 1, 2) * mask
