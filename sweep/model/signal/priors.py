"""What a kernel knows of the signal: it draws symbols from this prior, and decides on them.

A user is one entry of x: a real symbol in the real model, and a complex one in the other. Signals
have the axes (bundle, vector, part, user, lane), and a trial is `slots` vectors in a row. Symbols
and sigma are divided by the alphabet's `unit`, so that the parts of a grid are odd whole numbers.

The mean and the variance of a user's symbols under the prior, given centres with Gaussian noise.

Centres have the axes (slot, part, user, lane), and their variances (part, user, lane).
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
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from sweep.numerics.special import exp, log


class Prior(NamedTuple):
    """The signal and the noise of one cell."""

    parts: int
    M: float  # of a grid, and else 0
    points: Floats  # of any other alphabet: by bit word, the real and the imaginary part
    energy: float  # the mean of |s|^2 over the non-zero symbols
    peak: float  # and the largest
    p: float
    active: int  # exactly so many users send; or 0, if each does with probability p
    slots: int
    sigma: float  # of each real part of the noise
    penalty: float  # lambda / sigma^2, which a user pays once a trial for being active
    has_box: bool  # else any whole number can be the answer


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
    """From a cell's values, with sigma in the user's units."""
    points, unit = _listed(alphabet), alphabet.unit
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
def _listed(alphabet: Alphabet) -> Floats:
    return np.array(alphabet.listed, complex).view(float).reshape(-1, 2)


@inline
def nearest_symbol(size: Vec, top: float) -> Vec:
    """The odd number from 1 to `top` that is nearest to `size`; on a tie, the smaller."""
    return abs(minimum(fma(2.0, ceil(0.5 * size), -1.0), top))


@inline
def nearest_listed(points: Floats, real: Vec, imaginary: Vec) -> tuple[Vec, Vec, Vec]:
    """The bit word and the two parts of the nearest point; on a tie, of the first."""
    word = splat(0.0)
    x = splat(points[0, 0])
    y = splat(points[0, 1])
    best = splat(-math.inf)
    for i in range(len(points)):
        u, v = points[i, 0], points[i, 1]
        gain = fma(u, real, fma(v, imaginary, -0.5 * (u * u + v * v)))
        better = gain > best
        word, best = where(better, i, word), where(better, gain, best)
        x, y = where(better, u, x), where(better, v, y)
    return word, x, y


@inline
def nearest(prior: Prior, real: Vec, imaginary: Vec) -> Number:
    """The non-zero symbol that is nearest to a number."""
    if not prior.M:
        return nearest_listed(prior.points, real, imaginary)[1:]
    top = 2 * prior.M - 1
    if prior.parts == 2:
        imaginary = copysign(nearest_symbol(abs(imaginary), top), imaginary)
    return copysign(nearest_symbol(abs(real), top), real), imaginary


@inline
def bar_of(prior: Prior, variance: Vec) -> Vec:
    """What a user must gain to count as active, if its centres have noise of sigma^2 variance."""
    if math.isinf(prior.penalty) or not prior.penalty:
        return splat(prior.penalty)
    return variance * prior.sigma * prior.sigma * prior.penalty


@inline
def decide(prior: Prior, x: Floats, trial: int, user: int, bar: Vec) -> None:
    """Replace a user's centres c, in the vectors x of one bundle, by the likeliest symbols.

    They are the nearest ones s if the sum of Re(s* c) - |s|^2 / 2 over the slots passes `bar`, and
    else 0. Every tie goes to the smaller magnitude.
    """
    first, gain = trial * prior.slots, splat(0.0)
    if not prior.has_box:
        centre = load(x, (first, 0, user))
        store(x, (first, 0, user), copysign(ceil(abs(centre) - 0.5), centre))
        return
    for v in range(first, first + prior.slots):
        real, imaginary = get(x[v], user)
        s, t = nearest(prior, real, imaginary)
        put(x[v], user, s, t)
        gain = fma(s, fma(-0.5, s, real), fma(t, fma(-0.5, t, imaginary), gain))
    if prior.penalty > -math.inf:
        for v in range(first, first + prior.slots):
            s, t = get(x[v], user)
            put(x[v], user, where(gain > bar, s, 0.0), where(gain > bar, t, 0.0))


@inline
def grid_symbols(u: Vec, M: float, p: float) -> Vec:
    """From uniforms: 0 with probability 1 - p, else one of +-1, ..., +-(2M - 1)."""
    index = minimum(floor(u * (2 * M / p)), 2 * M - 1)
    return where(u < p, fma(2.0, index, 1 - 2 * M), 0.0)


@inline
def _sends(prior: Prior, lots: Floats, user: int) -> Vec:
    """1 or 0. The users whose lots are below p send, or those with the `active` lowest lots."""
    mine = load(lots, user)
    if not prior.active:
        return where(mine < prior.p, 1.0, 0.0)
    ahead = splat(0.0)
    for other in range(user):
        ahead += where(load(lots, other) <= mine, 1.0, 0.0)
    for other in range(user + 1, len(lots)):
        ahead += where(load(lots, other) < mine, 1.0, 0.0)
    return where(ahead < prior.active, 1.0, 0.0)


@kernel
def draw_symbols(prior: Prior, uniforms: Floats, lots: Floats) -> Floats:
    """Signals, from uniforms of their shape.

    Complex users also draw lots, which are uniforms by bundle, trial, user and lane. So dense
    square QAM has the very symbols of the real model.
    """
    bundles, vectors, parts, users, _ = uniforms.shape
    x, size = zeros(uniforms.shape), len(prior.points)
    for b in range(bundles):
        for trial in range(vectors // prior.slots):
            for user in range(users):
                sends = _sends(prior, lots[b, trial], user) if len(lots) else splat(1.0)
                for v in range(trial * prior.slots, (trial + 1) * prior.slots):
                    for part in range(parts):
                        if prior.M:
                            u = load(uniforms, (b, v, part, user))
                            symbol = grid_symbols(u, prior.M, prior.p if parts == 1 else 1.0)
                            store(x, (b, v, part, user), symbol * sends)
                            continue
                        for i in range(LANES):
                            word = min(int(uniforms[b, v, 0, user, i] * size), size - 1)
                            x[b, v, part, user, i] = prior.points[word, part] * lane(sends, i)
    return x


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
