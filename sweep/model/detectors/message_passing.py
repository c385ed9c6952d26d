"""The message-passing detectors: expectation propagation (EP), OAMP and AMP.

Each alternates between two steps. A linear step gives every entry of x a centre: a soft estimate
whose error is taken to be Gaussian. The prior then turns the centres into posterior means and
variances, which feed the next linear step. The answers are the likeliest symbols given the last
centres. All three work on the Gram matrix G = A^H A and on z = A^H y.

In EP, a site is a Gaussian that stands in for the prior of one entry of x. Its precision is
a_k / sigma^2, its mean is g_k / a_k, and P = (G + diag(a))^-1. An entry's cavity is its linear
estimate with its own site taken out, and the cavity's mean is the entry's centre. In AMP, a_k is
instead column k of A.

Channels come in bundles of LANES, one in each lane of a SIMD vector (a Vec). A real number has one
part, and a complex number has two. A trial is a frame of `prior.slots` vectors in a row, with the
same active users. An entry is one real number of [Re x; Im x].
"""

from typing import NamedTuple

import numpy as np

from sweep.model.detectors.problem import Answer, Problem
from sweep.model.signal.priors import Prior, bounded, decide_all, posterior
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.cholesky import apply_inverse, set_factor, set_inverse
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.lanes import inner, set_adjoint_times
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)

# The limits of EP and OAMP
_LEAST_VARIANCE_SHARE = 1e-9  # A posterior's variance is at least this share of its cavity's.
# A site's a_k is at least this share of G's largest entry. A cavity's precision is at least this
# share of a_k.
_LEAST_PRECISION_SHARE = 1e-13
# EP assumes enough noise that the first a_k at p = 1 are this many times the least that is allowed.
_HEADROOM = 10.0

# The limits of AMP
_LEAST_COLUMN_SQUARE = 1e-250  # A column with a smaller squared length says nothing of its user.
_LEAST_RESIDUAL_SHARE = 1e-13  # |r|^2 is a difference, and is known only to this share of |y|^2.
_LARGEST_VARIANCE = 1e250  # A centre's variance is capped here, in case AMP diverges.


# EP and OAMP


class _EpState(NamedTuple):
    """What EP knows of one trial in each lane. Precisions are multiplied by the assumed sigma^2."""

    site_precisions: Floats  # (column, lane): a_k, which is a ridge on the diagonal of G
    site_shifts: Floats  # (slot, entry, lane): g_k, the site's precision times its mean
    inverse_diagonal: Floats  # (column, lane): P_kk
    centres: Floats  # (slot, entry, lane): the linear estimates, and then the cavities' means
    cavity_variances: Floats  # (entry, lane)
    cavity_precisions: Floats  # (column, lane)
    means: Floats  # (slot, entry, lane): of the posterior
    variances: Floats  # (slot, entry, lane): of the posterior


def detect_ep(problem: Problem, iterations: int, damping: float) -> Answer:
    """Detect by expectation propagation (`ep`).

    The model is y = A x + v, with white Gaussian noise of the variance sigma^2 in each real part.
    Each real part of x has a site: a Gaussian that stands in for its prior, with the precision
    a_k / sigma^2 and the mean g_k / a_k. An iteration forms the linear estimate

        P (A^H y + g),    where P = (A^H A + diag(a))^-1.

    Taking a site out of that estimate leaves its cavity: a centre, with noise of the variance
    sigma^2 / (1 / P_kk - a_k). The new site gives the cavity the moments of the true posterior.
    The real parts have variances of their own, but in a frame of several slots each user has one
    variance for all of them. An iteration costs n^3 / 3 multiplications.

    A Gram matrix has no digits for a ridge far below its own entries. So from an SNR of about
    110 dB on, the detector assumes the noise of that SNR in place of sigma, and its error rate
    levels off.

    Parameters
    ----------
    problem
        The trials, on matrices of any shape and rank.
    iterations
        The number of linear estimates. The sites are refitted between them.
    damping
        The share of a site's old values that a refit keeps, in [0, 1).

    Returns
    -------
    Answer
        The symbols: (bundle, vector, entry, lane).

    References
    ----------
    Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, Expectation propagation detection for
    high-order high-dimensional MIMO systems (2014).
    """
    channels = problem.channels if problem.prior.slots > 1 else problem.channels.with_parts(1)
    return _propagate(problem, channels.G, 1, iterations, damping)


def detect_oamp(problem: Problem, iterations: int) -> Answer:
    """Detect by orthogonal approximate message passing (`oamp`).

    The model is y = A x + v, with white Gaussian noise. The detector alternates between a linear
    MMSE estimate and the posterior mean, and takes out of each what it owes to its own input. That
    is `detect_ep` with one variance for all of x, and with no damping. The linear estimate is

        P (A^H y + g),    where P = (A^H A + a I)^-1,

    and every centre has the variance sigma^2 / (1 / (the mean of the P_kk) - a).

    Parameters
    ----------
    problem
        The trials, on matrices of any shape and rank.
    iterations
        The number of linear estimates.

    Returns
    -------
    Answer
        The symbols: (bundle, vector, entry, lane).

    References
    ----------
    Ma and Ping, Orthogonal AMP (2017).
    """
    channels = problem.channels
    return _propagate(problem, channels.G, channels.columns, iterations, 0.0)


def _propagate(
    problem: Problem, G: Floats, group_size: int, iterations: int, damping: float
) -> Answer:
    """Run EP in which each `group_size` neighbouring columns of G share one variance."""
    z = problem.z.reshape(*problem.z.shape[:2], -1, LANES)
    method = group_size, iterations, damping
    return Answer(_ep_kernel(problem.prior, G, z, problem.wanted, method, problem.stop))


@kernel
def _ep_kernel(
    prior: Prior, G: Floats, z: Floats, wanted: Floats, method: tuple[int, int, float], stop: Ints
) -> Floats:
    """Return EP's symbols. A trial that no lane wants is skipped, and its symbols are 0.

    G: (bundle, column, part, row, lane). Column k has the entry k, and k + columns if G is complex.
    z: (bundle, vector, entry, lane).
    wanted: (bundle, trial, lane).
    method: the columns that share a variance, the iterations, and the damping.
    Returns: the shape of z.
    """
    group_size, iterations, damping = method
    bundles, trials, _ = wanted.shape
    _, columns, parts, _, _ = G.shape
    slots = prior.slots
    entries = z.shape[2]
    x = zeros(z.shape)
    state = _new_ep_state(slots, entries, columns)
    R = zeros(G.shape[1:])  # the Cholesky factor of G + diag(a)
    R_inverse = zeros(G.shape[1:])  # R^-H
    scratch = zeros((parts, columns, LANES))

    # The prior sees the state by user, and the linear step sees the centres by column of G.
    by_user = slots, prior.parts, entries // prior.parts, LANES
    centres = state.centres.reshape(by_user)
    cavity_variances = state.cavity_variances.reshape(by_user[1:])
    means = state.means.reshape(by_user)
    variances = state.variances.reshape(by_user)
    estimates = state.centres.reshape((slots, parts, columns, LANES))

    for b in range(bundles):
        for t in range(trials):
            if stop[0] or not any_lane(load(wanted, (b, t)) != 0.0):
                continue
            least_precision, assumed_noise = _start_sites(prior, G[b], state)
            for iteration in range(iterations):
                if iteration > 0:
                    posterior(prior, centres, cavity_variances, means, variances)
                    _refit_sites(assumed_noise, group_size, damping, least_precision, state)
                # The factorisation uses `inverse_diagonal` as scratch, and the inversion fills it.
                set_factor(G[b], state.site_precisions, R, state.inverse_diagonal, scratch)
                set_inverse(R, R_inverse, state.inverse_diagonal, scratch)
                for slot in range(slots):
                    for e in range(entries):
                        matched = load(z, (b, t * slots + slot, e))
                        shift = load(state.site_shifts, (slot, e))
                        store(state.centres, (slot, e), matched + shift)
                    apply_inverse(R, R_inverse, estimates[slot], scratch)
                _set_cavities(assumed_noise, group_size, state)
            decide_all(prior, centres, cavity_variances)
            for slot in range(slots):
                for e in range(entries):
                    store(x, (b, t * slots + slot, e), load(state.centres, (slot, e)))
    return x


@allocating
def _new_ep_state(slots: int, entries: int, columns: int) -> _EpState:
    """Return a state of zeros."""
    return _EpState(
        site_precisions=zeros((columns, LANES)),
        site_shifts=zeros((slots, entries, LANES)),
        inverse_diagonal=zeros((columns, LANES)),
        centres=zeros((slots, entries, LANES)),
        cavity_variances=zeros((entries, LANES)),
        cavity_precisions=zeros((columns, LANES)),
        means=zeros((slots, entries, LANES)),
        variances=zeros((slots, entries, LANES)),
    )


@routine
def _start_sites(prior: Prior, G: Floats, state: _EpState) -> tuple[Vec, Vec]:
    """Give every site the prior's own mean and variance.

    G: (column, part, row, lane).
    Returns: the least a_k that G leaves digits for, and the variance assumed of the noise.
    """
    least_precision = splat(1e-280)
    for k in range(len(G)):
        least_precision = maximum(_LEAST_PRECISION_SHARE * load(G, (k, 0, k)), least_precision)
    least_noise = _HEADROOM * least_precision * (prior.energy / prior.parts)
    assumed_noise = maximum(splat(prior.sigma * prior.sigma), least_noise)
    mmse_ridge = assumed_noise * float(prior.parts) / (prior.p * prior.energy)
    for k in range(len(G)):
        store(state.site_precisions, k, mmse_ridge)
    for slot in range(prior.slots):
        for e in range(state.site_shifts.shape[1]):
            store(state.site_shifts, (slot, e), splat(0.0))
    return least_precision, assumed_noise


@inline
def _set_cavities(assumed_noise: Vec, group_size: int, state: _EpState) -> None:
    """Take the sites out of the linear estimates in `state.centres`, which leaves the cavities.

    This overwrites the state's centres, cavity variances and cavity precisions.
    """
    columns = len(state.site_precisions)
    slots, entries, _ = state.centres.shape
    for first in range(0, columns, group_size):
        trace = splat(0.0)
        for k in range(first, first + group_size):
            trace += load(state.inverse_diagonal, k)
        estimate_precision = group_size / trace
        a = load(state.site_precisions, first)
        precision = maximum(estimate_precision - a, _LEAST_PRECISION_SHARE * a)
        inverse_precision = 1.0 / precision
        for k in range(first, first + group_size):
            store(state.cavity_precisions, k, precision)
            for e in range(k, entries, columns):
                store(state.cavity_variances, e, assumed_noise * inverse_precision)
                for slot in range(slots):
                    estimate = load(state.centres, (slot, e))
                    shift = fma(estimate, estimate_precision, -load(state.site_shifts, (slot, e)))
                    store(state.centres, (slot, e), bounded(shift * inverse_precision))


@inline
def _refit_sites(
    assumed_noise: Vec, group_size: int, damping: float, least_precision: Vec, state: _EpState
) -> None:
    """Move the state's sites towards those that give the cavities the posterior's moments.

    A site keeps its old values where its new precision would be negative.
    """
    columns = len(state.site_precisions)
    slots, entries, _ = state.centres.shape
    for first in range(0, columns, group_size):
        mean_variance = splat(0.0)
        for k in range(first, first + group_size):
            for e in range(k, entries, columns):
                for slot in range(slots):
                    mean_variance += load(state.variances, (slot, e))
        mean_variance *= columns / (group_size * entries * slots)
        least_variance = _LEAST_VARIANCE_SHARE * load(state.cavity_variances, first)
        posterior_precision = assumed_noise / maximum(mean_variance, least_variance)
        cavity_precision = load(state.cavity_precisions, first)

        step = where(posterior_precision > cavity_precision, 1.0 - damping, 0.0)
        old_a = load(state.site_precisions, first)
        damped_a = fma(damping, old_a, step * (posterior_precision - cavity_precision))
        a = maximum(where(step > 0.0, damped_a, old_a), least_precision)
        for k in range(first, first + group_size):
            store(state.site_precisions, k, a)
            for e in range(k, entries, columns):
                for slot in range(slots):
                    mean = load(state.means, (slot, e))
                    centre = load(state.centres, (slot, e))
                    fitted_g = posterior_precision * mean - cavity_precision * centre
                    old_g = load(state.site_shifts, (slot, e))
                    g = where(step > 0.0, fma(damping, old_g, step * fitted_g), old_g)
                    store(state.site_shifts, (slot, e), g)


# AMP


def detect_amp(problem: Problem, iterations: int) -> Answer:
    """Detect by approximate message passing with the prior's posterior mean (`amp`, or LAMA).

    The model is y = A x + v, with white Gaussian noise and m rows. From the posterior means x and
    the last residual r', with Onsager's correction b, an iteration forms

        r = y - A x + b r',    and for user k the centre    x_k + a_k^H r / |a_k|^2.

    Here a_k is column k of A. The centre's noise is taken to have the variance |r|^2 / (m |a_k|^2),
    and at least that of the true noise. The residual is kept as c y - A w, for a number c and a
    vector w, so that an iteration needs only the Gram matrix, and costs n^2 multiplications.

    Parameters
    ----------
    problem
        The trials. On small or correlated matrices the iteration can diverge.
    iterations
        The number of times that the centres are formed.

    Returns
    -------
    Answer
        The symbols, shaped as the problem's `z`: (bundle, vector, part, column, lane).

    References
    ----------
    Donoho, Maleki and Montanari, Message-passing algorithms for compressed sensing (2009).
    Jeon, Ghods, Maleki and Studer, Optimality of large MIMO detection via approximate message
    passing (2015).
    """
    y = problem.y()
    z = np.ascontiguousarray(problem.z)
    G = problem.channels.G
    return Answer(_amp_kernel(problem.prior, G, z, y, problem.wanted, iterations, problem.stop))


@kernel
def _amp_kernel(
    prior: Prior, G: Floats, z: Floats, y: Floats, wanted: Floats, iterations: int, stop: Ints
) -> Floats:
    """Return AMP's symbols. A trial that no lane wants is skipped, and its symbols are 0.

    G: (bundle, column, part, row, lane).
    z: (bundle, vector, part, column, lane).
    y: (bundle, vector, part, row, lane).
    wanted: (bundle, trial, lane).
    Returns: the shape of z.
    """
    bundles, trials, _ = wanted.shape
    _, _, parts, n, _ = z.shape
    slots = prior.slots
    by_column = slots, parts, n, LANES
    by_user = slots, prior.parts, parts * n // prior.parts, LANES
    x = zeros(z.shape)
    w = zeros(by_column)  # The residual is c y - A w.
    Gw = zeros(by_column)
    centre_variances = zeros(by_column[1:])
    means = zeros(by_column)  # of the posterior
    variances = zeros(by_column)  # of the posterior
    inverse_squares = zeros((n, LANES))  # 1 / |a_k|^2
    per_real_row = 1 / (slots * parts * y.shape[3])
    for b in range(bundles):
        for k in range(n):
            store(inverse_squares, k, 1.0 / maximum(load(G, (b, k, 0, k)), _LEAST_COLUMN_SQUARE))
        for t in range(trials):
            if stop[0] or not any_lane(load(wanted, (b, t)) != 0.0):
                continue
            frame = slice(t * slots, (t + 1) * slots)
            matched = z[b, frame]
            centres = x[b, frame]  # The last iteration turns them into symbols.
            y_square = _real_inner(y[b, frame], y[b, frame])
            c = splat(0.0)
            onsager = splat(0.0)
            means.fill(0.0)
            w.fill(0.0)
            for iteration in range(iterations):
                c = fma(onsager, c, 1.0)
                _update_residual(G[b], means, onsager, w, Gw)
                r_square = fma(c, c * y_square - 2.0 * _real_inner(w, matched), _real_inner(w, Gw))
                r_square = maximum(r_square, _LEAST_RESIDUAL_SHARE * y_square)
                noise = maximum(r_square * per_real_row, prior.sigma * prior.sigma)

                for slot in range(slots):
                    for part in range(parts):
                        for k in range(n):
                            index = slot, part, k
                            inverse_square = load(inverse_squares, k)
                            correlation = c * load(matched, index) - load(Gw, index)  # a_k^H r
                            centre = fma(correlation, inverse_square, load(means, index))
                            store(centres, index, bounded(centre))
                            centre_variance = minimum(noise * inverse_square, _LARGEST_VARIANCE)
                            store(centre_variances, (part, k), centre_variance)

                user_centres = centres.reshape(by_user)
                user_noise = centre_variances.reshape(by_user[1:])
                if iteration == iterations - 1:
                    decide_all(prior, user_centres, user_noise)
                    break
                user_means, user_variances = means.reshape(by_user), variances.reshape(by_user)
                posterior(prior, user_centres, user_noise, user_means, user_variances)
                onsager = _received_variance(G[b], variances) * (per_real_row / noise)
    return x


@inline
def _update_residual(G: Floats, means: Floats, onsager: Vec, w: Floats, Gw: Floats) -> None:
    """Replace w by means + onsager w, and overwrite Gw with G times the new w.

    G: (column, part, row, lane).
    means, w, Gw: (slot, part, column, lane).
    """
    slots, parts, n, _ = w.shape
    for slot in range(slots):
        for part in range(parts):
            for k in range(n):
                index = slot, part, k
                store(w, index, fma(onsager, load(w, index), load(means, index)))
        set_adjoint_times(G, (0, n), w[slot], (0, n), Gw[slot])


@inline
def _received_variance(G: Floats, variances: Floats) -> Vec:
    """Return the sum of |a_k|^2 times the posterior's variances (slot, part, column, lane)."""
    slots, parts, n, _ = variances.shape
    total = splat(0.0)
    for slot in range(slots):
        for part in range(parts):
            for k in range(n):
                total = fma(load(variances, (slot, part, k)), load(G, (k, 0, k)), total)
    return total


@inline
def _real_inner(a: Floats, b: Floats) -> Vec:
    """Return the real part of a^H b, summed over the slots of arrays (slot, part, entry, lane)."""
    total = splat(0.0)
    for slot in range(len(a)):
        total += inner(a[slot], b[slot], 0, a.shape[2])[0]
    return total
