"""The mean and the variance of a user's symbols under the prior, given centres with Gaussian noise.

Centres have the axes (slot, part, user, lane), and their variances (part, user, lane).
"""

import math

from sweep.model.alphabets.prior import Prior, bar_of, decide, nearest_listed, nearest_symbol
from sweep.numerics.arrays import Floats
from sweep.numerics.jit import inline, routine
from sweep.numerics.simd import Vec, copysign, fma, load, maximum, minimum, splat, store, where
from sweep.numerics.special import exp, log

_FAR = 1e30  # no centre is further out, also where an iteration has diverged


@inline
def bounded(centre: Vec) -> Vec:
    """A finite number, also for NaN."""
    return minimum(maximum(centre, -_FAR), _FAR)


@inline
def _decay(exponent: Vec) -> Vec:
    """exp of a number that is not above 0. It stays far enough from 0 to be squared."""
    return exp(maximum(exponent, -200.0))


@inline
def _on_grid(prior: Prior, c: Vec, variance: Vec) -> tuple[Vec, Vec, Vec]:
    """For one real part: its mean, its variance, and its likelihood's logarithm over that of 0."""
    rate, nearest = 0.5 / variance, copysign(nearest_symbol(abs(c), 2 * prior.M - 1), c)
    mass = first = second = splat(0.0)
    for rank in range(int(2 * prior.M)):
        step = (2.0 * rank + 1 - 2 * prior.M) - nearest
        chance = _decay(rate * step * (2.0 * (c - nearest) - step))
        mass = mass + chance
        first = fma(chance, step, first)
        second = fma(chance * step, step, second)
    first, odds = first / mass, splat(0.0)
    if prior.p < 1:
        odds = fma(rate * nearest, 2.0 * c - nearest, log(mass * (0.5 / prior.M)))
    return nearest + first, second / mass - first * first, odds


@inline
def _in_list(prior: Prior, c: Vec, d: Vec, one: Vec, two: Vec) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Likewise for the centre c + i d, whose parts have the variances `one` and `two`."""
    points, one, two, best = prior.points, 0.5 / one, 0.5 / two, splat(-math.inf)
    for i in range(len(points)):
        u, v = points[i, 0], points[i, 1]
        best = maximum(fma(one * u, 2.0 * c - u, two * v * (2.0 * d - v)), best)
    _, x, y = nearest_listed(points, c, d)  # moments about it keep their digits
    mass = real = imaginary = real_square = imaginary_square = splat(0.0)
    for i in range(len(points)):
        u, v = points[i, 0], points[i, 1]
        chance = _decay(fma(one * u, 2.0 * c - u, two * v * (2.0 * d - v)) - best)
        mass = mass + chance
        real = fma(chance, u - x, real)
        imaginary = fma(chance, v - y, imaginary)
        real_square = fma(chance * (u - x), u - x, real_square)
        imaginary_square = fma(chance * (v - y), v - y, imaginary_square)
    real, imaginary = real / mass, imaginary / mass
    spreads = real_square / mass - real * real, imaginary_square / mass - imaginary * imaginary
    return x + real, y + imaginary, spreads[0], spreads[1], best + log(mass * (1 / len(points)))


@routine
def posterior(prior: Prior, centres: Floats, noise: Floats, means: Floats, spreads: Floats) -> None:
    """Fill `means` and `spreads`, which are shaped as the centres."""
    slots, parts, users, _ = centres.shape
    for user in range(users):
        odds = splat(math.log(prior.p) - math.log1p(-prior.p) if prior.p < 1 else 0.0)
        for slot in range(slots):
            if prior.M:
                for part in range(parts):
                    c, variance = load(centres, (slot, part, user)), load(noise, (part, user))
                    mean, spread, more = _on_grid(prior, c, variance)
                    store(means, (slot, part, user), mean)
                    store(spreads, (slot, part, user), spread)
                    odds += more
                continue
            c, d = load(centres, (slot, 0, user)), load(centres, (slot, 1, user))
            found = _in_list(prior, c, d, load(noise, (0, user)), load(noise, (1, user)))
            for part in range(2):
                store(means, (slot, part, user), found[part])
                store(spreads, (slot, part, user), found[2 + part])
            odds += found[4]
        if prior.p < 1:
            _allow_silence(odds, user, means, spreads)


@inline
def _allow_silence(odds: Vec, user: int, means: Floats, spreads: Floats) -> None:
    """Mix in 0, given the logarithm of the odds that the user is active."""
    lesser = _decay(-abs(odds))
    active = where(odds > 0.0, 1.0, lesser) / (1.0 + lesser)
    silent = where(odds > 0.0, lesser, 1.0) / (1.0 + lesser)
    for slot in range(len(means)):
        for part in range(means.shape[1]):
            mean, spread = load(means, (slot, part, user)), load(spreads, (slot, part, user))
            store(means, (slot, part, user), active * mean)
            store(spreads, (slot, part, user), active * fma(silent * mean, mean, spread))


@routine
def decide_all(prior: Prior, centres: Floats, noise: Floats) -> None:
    """Replace the centres of one trial by the likeliest symbols."""
    for user in range(centres.shape[2]):
        variance = 0.5 * (load(noise, (0, user)) + load(noise, (len(noise) - 1, user)))
        decide(prior, centres, 0, user, bar_of(prior, variance / prior.sigma / prior.sigma))
