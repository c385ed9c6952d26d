"""The prior on the signal x, and the kernels that draw symbols from it and decide on them.

A *user* is one entry of x: a real symbol in the real model, and a complex one in the complex
model. So a symbol has one or two *parts*. A user is *active* if it sends a non-zero symbol. A
*trial* is `slots` vectors in a row, and a user is active in all of them or in none. A *centre* is
a detector's estimate of a symbol before the decision: the symbol plus Gaussian noise. Hard
decisions follow the cost ||y - A x||^2 / 2 + lambda (the number of active users).

An alphabet is either a *grid* (PAM or square QAM) or a list of points. Symbols and sigma are
divided by the alphabet's `unit`, so that the parts of a grid's symbols are odd whole numbers.

Kernels solve LANES independent problems at once, one in each *lane* of a SIMD vector `Vec`. The
problems that share a Vec are a *bundle*. Signals have the axes (bundle, vector, part, user, lane).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sweep.model.signal.alphabets import Alphabet
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.lanes import Number, get, put
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    ceil,
    copysign,
    floor,
    fma,
    lane,
    least,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from sweep.numerics.special import exp, log

# The iterative detectors clip their centres to this size, so that they stay finite if they diverge.
_LARGEST_CENTRE = 1e30

# Likelihoods stop falling at e to this power, which is far enough from 0 to be squared.
_LEAST_EXPONENT = -200.0


class Prior(NamedTuple):
    """What a kernel knows of the signal and the noise in one cell (one point of a sweep)."""

    parts: int  # 1 for real symbols, and 2 for complex ones
    M: float  # a grid's parts are +-1, +-3, ..., +-(2M - 1); M is 0 for a list
    points: Floats  # a list's points, with the axes (bit word, part); empty for a grid
    energy: float  # the mean of |s|^2 over the non-zero symbols s
    peak: float  # the largest |s|^2
    p: float  # the probability that a user is active
    active: int  # exactly so many users are active; or 0, if each is with probability p
    slots: int  # the number of vectors in a trial
    sigma: float  # the standard deviation of each real part of the noise
    penalty: float  # lambda / sigma^2, which a user pays once a trial for being active
    has_box: bool  # whether answers keep to the alphabet and 0; else any whole number can be one


def prior_of(
    alphabet: Alphabet,
    p: float,
    sigma: float,
    penalty: float,
    *,
    active: int | None = None,
    slots: int = 1,
    has_box: bool = True,
) -> Prior:
    """Return the Prior with these values. `sigma` is given before its division by the `unit`."""
    points = _listed_points(alphabet)
    unit = alphabet.unit
    peak = alphabet.parts * (2 * alphabet.M - 1) ** 2 if alphabet.M else (points**2).sum(1).max()
    return Prior(
        parts=alphabet.parts,
        M=float(alphabet.M),
        points=points,
        energy=alphabet.energy / unit**2,
        peak=float(peak),
        p=float(p),
        active=int(active or 0),
        slots=int(slots),
        sigma=sigma / unit,
        penalty=float(penalty),
        has_box=has_box,
    )


@lru_cache(maxsize=256)
def _listed_points(alphabet: Alphabet) -> Floats:
    """Return a list's points with the axes (bit word, part). A grid gives an empty array."""
    return np.array(alphabet.listed, complex).view(float).reshape(-1, 2)


# Drawing symbols


@kernel
def draw_symbols(prior: Prior, uniforms: Floats, lots: Floats) -> Floats:
    """Return signals that are drawn from the prior, given uniform random numbers in [0, 1).

    For a real user, one uniform decides both whether the user is active and what it sends. Complex
    users draw a further uniform, their *lot*, for being active. So square QAM at p = 1 has the very
    symbols of the real model.

    uniforms: (bundle, vector, part, user, lane). A list's symbols use only the first part.
    lots: (bundle, trial, user, lane). Empty if the users are real, or are all active.
    Returns: the shape of `uniforms`.
    """
    bundles, vectors, parts, users, _ = uniforms.shape
    x = zeros(uniforms.shape)
    size = len(prior.points)
    for b in range(bundles):
        for trial in range(vectors // prior.slots):
            for user in range(users):
                activity = _activity(prior, lots[b, trial], user) if len(lots) else splat(1.0)
                for v in range(trial * prior.slots, (trial + 1) * prior.slots):
                    for part in range(parts):
                        if prior.M:
                            u = load(uniforms, (b, v, part, user))
                            symbol = grid_symbols(u, prior.M, prior.p if parts == 1 else 1.0)
                            store(x, (b, v, part, user), symbol * activity)
                            continue
                        for i in range(LANES):
                            word = min(int(uniforms[b, v, 0, user, i] * size), size - 1)
                            x[b, v, part, user, i] = prior.points[word, part] * lane(activity, i)
    return x


@inline
def grid_symbols(u: Vec, M: float, p: float) -> Vec:
    """Turn uniforms u into 0 with probability 1 - p, and else into one of +-1, ..., +-(2M - 1)."""
    index = minimum(floor(u * (2 * M / p)), 2 * M - 1)
    return where(u < p, fma(2.0, index, 1 - 2 * M), 0.0)


@inline
def _activity(prior: Prior, lots: Floats, user: int) -> Vec:
    """Return 1 in the lanes where a user is active, and 0 in the others.

    The users whose lots are below p are active. If `prior.active` is set, so many users with the
    lowest lots are active instead, and a tie goes to the earlier user.

    lots: (user, lane), the uniforms of one trial.
    """
    lot = load(lots, user)
    if not prior.active:
        return where(lot < prior.p, 1.0, 0.0)
    users_ahead = splat(0.0)
    for other in range(user):
        users_ahead += where(load(lots, other) <= lot, 1.0, 0.0)
    for other in range(user + 1, len(lots)):
        users_ahead += where(load(lots, other) < lot, 1.0, 0.0)
    return where(users_ahead < prior.active, 1.0, 0.0)


# Hard decisions


@routine
def decide_all(prior: Prior, centres: Floats, noise: Floats) -> None:
    """Replace the centres of all users in one trial by the likeliest symbols.

    centres: (slot, part, user, lane). Overwritten.
    noise: (part, user, lane), the variances of the centres. A user's parts are averaged.
    """
    for user in range(centres.shape[2]):
        variance = 0.5 * (load(noise, (0, user)) + load(noise, (len(noise) - 1, user)))
        bar = activity_threshold(prior, variance / prior.sigma / prior.sigma)
        decide(prior, centres, 0, user, bar)


@inline
def decide(prior: Prior, x: Floats, trial: int, user: int, bar: Vec) -> None:
    """Replace the centres of one user in one trial by the likeliest symbols.

    Let s be the non-zero symbol that is nearest to a centre c. The user gets these symbols if its
    gain, the sum of Re(s* c) - |s|^2 / 2 over the slots, is above `bar`. Otherwise the user gets
    0 in every slot. A prior without a box just rounds c. Every tie goes to the smaller magnitude.

    x: (vector, part, user, lane), the vectors of one bundle. The user's centres are overwritten.
    bar: as `activity_threshold` returns it.
    """
    first = trial * prior.slots
    if not prior.has_box:
        centre = load(x, (first, 0, user))
        store(x, (first, 0, user), copysign(ceil(abs(centre) - 0.5), centre))
        return
    gain = splat(0.0)
    for v in range(first, first + prior.slots):
        c_real, c_imag = get(x[v], user)
        s_real, s_imag = _nearest(prior, c_real, c_imag)
        put(x[v], user, s_real, s_imag)
        gain = fma(s_imag, fma(-0.5, s_imag, c_imag), gain)
        gain = fma(s_real, fma(-0.5, s_real, c_real), gain)
    may_be_silent = prior.penalty > -math.inf
    if may_be_silent:
        for v in range(first, first + prior.slots):
            s_real, s_imag = get(x[v], user)
            put(x[v], user, where(gain > bar, s_real, 0.0), where(gain > bar, s_imag, 0.0))


@kernel
def round_to_symbols(prior: Prior, x: Floats, may_be_silent: bool) -> float:
    """Replace each entry of x by the nearest symbol, or by 0 if that is allowed and no further.

    x: (bundle, vector, part, user, lane), overwritten.
    Returns: the furthest that any entry has moved. It is infinite if one was not a finite number.
    """
    bundles, vectors, _, users, _ = x.shape
    largest_square = splat(0.0)
    for b in range(bundles):
        for v in range(vectors):
            for user in range(users):
                real, imaginary = get(x[b, v], user)
                s, t = _nearest(prior, real, imaginary)
                if may_be_silent:
                    gain_over_zero = fma(s, fma(-0.5, s, real), t * fma(-0.5, t, imaginary))
                    s, t = where(gain_over_zero > 0.0, s, 0.0), where(gain_over_zero > 0.0, t, 0.0)
                put(x[b, v], user, s, t)
                square = fma(real - s, real - s, (imaginary - t) * (imaginary - t))
                largest_square = maximum(where(square < math.inf, square, math.inf), largest_square)
    return math.sqrt(-least(-largest_square))


@inline
def activity_threshold(prior: Prior, variance: Vec) -> Vec:
    """Return the gain that a user must pass in `decide` to count as active: lambda `variance`.

    The noise on each real part of the user's centres has the variance sigma^2 `variance`. A
    penalty that is 0 or infinite is returned as it is, whatever the variance.
    """
    if math.isinf(prior.penalty) or not prior.penalty:
        return splat(prior.penalty)
    return variance * prior.sigma * prior.sigma * prior.penalty


@inline
def _nearest(prior: Prior, real: Vec, imaginary: Vec) -> Number:
    """Return the two parts of the non-zero symbol that is nearest to real + i imaginary."""
    if not prior.M:
        return nearest_listed(prior.points, real, imaginary)[1:]
    top = 2 * prior.M - 1
    if prior.parts == 2:
        imaginary = copysign(nearest_symbol(abs(imaginary), top), imaginary)
    return copysign(nearest_symbol(abs(real), top), real), imaginary


@inline
def nearest_symbol(size: Vec, top: float) -> Vec:
    """Return the odd number from 1 to `top` that is nearest to `size`; on a tie, the smaller."""
    return abs(minimum(fma(2.0, ceil(0.5 * size), -1.0), top))


@inline
def nearest_listed(points: Floats, real: Vec, imaginary: Vec) -> tuple[Vec, Vec, Vec]:
    """Return the bit word and the two parts of the point that is nearest to real + i imaginary.

    A tie goes to the first point.

    points: (bit word, part).
    """
    word = splat(0.0)
    nearest_real = splat(points[0, 0])
    nearest_imag = splat(points[0, 1])
    best_gain = splat(-math.inf)
    for i in range(len(points)):
        u, v = points[i, 0], points[i, 1]
        gain = fma(u, real, fma(v, imaginary, -0.5 * (u * u + v * v)))
        is_nearer = gain > best_gain
        word = where(is_nearer, i, word)
        best_gain = where(is_nearer, gain, best_gain)
        nearest_real = where(is_nearer, u, nearest_real)
        nearest_imag = where(is_nearer, v, nearest_imag)
    return word, nearest_real, nearest_imag


# Soft decisions


@routine
def posterior(prior: Prior, centres: Floats, noise: Floats, means: Floats, spreads: Floats) -> None:
    """Find the posterior mean and variance of each part of each symbol in one trial.

    The moments are first found as if the user were active. All slots then add to the odds that
    the user is active, and these odds say how much of 0 to mix in.

    centres: (slot, part, user, lane).
    noise: (part, user, lane), the variances of the Gaussian noise on the centres.
    means, spreads: shaped as `centres`. Overwritten with the means and the variances.
    """
    slots, parts, users, _ = centres.shape
    for user in range(users):
        log_odds = splat(math.log(prior.p) - math.log1p(-prior.p) if prior.p < 1 else 0.0)
        for slot in range(slots):
            if prior.M:
                for part in range(parts):
                    centre = load(centres, (slot, part, user))
                    variance = load(noise, (part, user))
                    mean, spread, log_ratio = _grid_moments(prior, centre, variance)
                    store(means, (slot, part, user), mean)
                    store(spreads, (slot, part, user), spread)
                    log_odds += log_ratio
            else:
                c_real, c_imag = load(centres, (slot, 0, user)), load(centres, (slot, 1, user))
                noise_real, noise_imag = load(noise, (0, user)), load(noise, (1, user))
                moments = _list_moments(prior, c_real, c_imag, noise_real, noise_imag)
                mean_real, mean_imag, spread_real, spread_imag, log_ratio = moments
                store(means, (slot, 0, user), mean_real)
                store(spreads, (slot, 0, user), spread_real)
                store(means, (slot, 1, user), mean_imag)
                store(spreads, (slot, 1, user), spread_imag)
                log_odds += log_ratio
        if prior.p < 1:
            _mix_in_silence(log_odds, user, means, spreads)


@inline
def bounded(centre: Vec) -> Vec:
    """Return a centre clipped to +-_LARGEST_CENTRE. The result is finite, even for NaN."""
    return minimum(maximum(centre, -_LARGEST_CENTRE), _LARGEST_CENTRE)


@inline
def _floored_exp(exponent: Vec) -> Vec:
    """Return exp of an exponent that is not above 0, but at least exp(_LEAST_EXPONENT)."""
    return exp(maximum(exponent, _LEAST_EXPONENT))


@inline
def _grid_moments(prior: Prior, c: Vec, variance: Vec) -> tuple[Vec, Vec, Vec]:
    """Return the mean and the variance of one part of a non-zero grid symbol, and a log ratio.

    c is the part's centre, whose noise has this `variance`. The ratio is the likelihood of c for
    an active user over that for a silent one. Its logarithm is left at 0 if p is 1.
    """
    rate = 0.5 / variance
    # Likelihoods and moments are taken relative to the nearest symbol, to keep their digits.
    nearest = copysign(nearest_symbol(abs(c), 2 * prior.M - 1), c)
    mass = step_sum = square_sum = splat(0.0)
    for rank in range(int(2 * prior.M)):
        step = (2.0 * rank + 1 - 2 * prior.M) - nearest
        likelihood = _floored_exp(rate * step * (2.0 * (c - nearest) - step))
        mass = mass + likelihood
        step_sum = fma(likelihood, step, step_sum)
        square_sum = fma(likelihood * step, step, square_sum)
    mean_step = step_sum / mass
    log_ratio = splat(0.0)
    if prior.p < 1:
        log_ratio = fma(rate * nearest, 2.0 * c - nearest, log(mass * (0.5 / prior.M)))
    return nearest + mean_step, square_sum / mass - mean_step * mean_step, log_ratio


@inline
def _list_moments(
    prior: Prior, c_real: Vec, c_imag: Vec, noise_real: Vec, noise_imag: Vec
) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Return the two means and the two variances of a non-zero listed symbol, and a log ratio.

    The centre is c_real + i c_imag, and the noise on its parts has the variances `noise_real` and
    `noise_imag`. The ratio is the centre's likelihood for an active user over that for a silent
    one.
    """
    points = prior.points
    rate_real, rate_imag = 0.5 / noise_real, 0.5 / noise_imag
    # A point's score is the logarithm of its likelihood over that of 0.
    best_score = splat(-math.inf)
    for i in range(len(points)):
        u, v = points[i, 0], points[i, 1]
        score = fma(rate_real * u, 2.0 * c_real - u, rate_imag * v * (2.0 * c_imag - v))
        best_score = maximum(score, best_score)
    # Moments are taken about the nearest point x + i y, to keep their digits.
    _, x, y = nearest_listed(points, c_real, c_imag)
    mass = sum_real = sum_imag = squares_real = squares_imag = splat(0.0)
    for i in range(len(points)):
        u, v = points[i, 0], points[i, 1]
        score = fma(rate_real * u, 2.0 * c_real - u, rate_imag * v * (2.0 * c_imag - v))
        likelihood = _floored_exp(score - best_score)
        mass = mass + likelihood
        sum_real = fma(likelihood, u - x, sum_real)
        sum_imag = fma(likelihood, v - y, sum_imag)
        squares_real = fma(likelihood * (u - x), u - x, squares_real)
        squares_imag = fma(likelihood * (v - y), v - y, squares_imag)
    step_real, step_imag = sum_real / mass, sum_imag / mass
    spread_real = squares_real / mass - step_real * step_real
    spread_imag = squares_imag / mass - step_imag * step_imag
    log_ratio = best_score + log(mass * (1 / len(points)))
    return x + step_real, y + step_imag, spread_real, spread_imag, log_ratio


@inline
def _mix_in_silence(log_odds: Vec, user: int, means: Floats, spreads: Floats) -> None:
    """Turn the moments of an active user into those of a user that may be silent.

    log_odds: the logarithm of the odds that the user is active.
    means, spreads: (slot, part, user, lane). The user's entries are overwritten.
    """
    lesser_odds = _floored_exp(-abs(log_odds))
    p_active = where(log_odds > 0.0, 1.0, lesser_odds) / (1.0 + lesser_odds)
    p_silent = where(log_odds > 0.0, lesser_odds, 1.0) / (1.0 + lesser_odds)
    for slot in range(len(means)):
        for part in range(means.shape[1]):
            mean = load(means, (slot, part, user))
            spread = load(spreads, (slot, part, user))
            store(means, (slot, part, user), p_active * mean)
            store(spreads, (slot, part, user), p_active * fma(p_silent * mean, mean, spread))
