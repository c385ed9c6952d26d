"""Failing trials from decision boundaries: ALOE, after Owen, Maximov and Chertkov (2019).

A detector of this kind decides on each user's centre, which is linear in y once the decisions
before it are right. So a trial fails exactly when its noise lies in one of some half-spaces: one
for each edge of the region of each user's symbol.

An edge is picked by its symbol's prior and by Q, the chance of crossing it if the interference were
Gaussian. The user gets that symbol, and the noise is drawn given that it crosses. With T the sum of
prior times Q over all edges, and P an edge's true chance given x, the trial's weight is T over the
sum of Q / P for the edges that it crosses. Where T is large, the trials stay plain.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sweep.model.alphabets import regions
from sweep.model.alphabets.alphabet import Alphabet
from sweep.model.alphabets.prior import Prior
from sweep.model.rare.trials import LEAST, Trials, Weights, in_steps, pick, symbols_of
from sweep.model.simulation.transmission import Reception
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.jit import inline, kernel
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, lane, splat
from sweep.numerics.tails import beyond

_COMMON = 0.5  # from this T on, errors need no help
_ROWS = 64  # of A, that go through the detector at once
_EDGE, _DEPTH, _ROUNDING, _UNIFORMS = range(4)


class Boundaries(NamedTuple):
    """A symbol is lost where its centre has moved along `normal` by over `half` + `tilt` bar."""

    symbol: Floats  # by edge: the real and the imaginary part
    normal: Floats  # likewise
    half: Floats
    tilt: Floats  # 0 unless one side is the silent user
    prior: Floats  # of the symbol


def aim(trials: Trials) -> Weights:
    """Change the trials so that they fail."""
    prior, sent, noise, channels = trials.prior, trials.sent, trials.noise, trials.channels
    edges = _edges(trials.alphabet, prior.p, prior.penalty > -math.inf)
    filters, variances = _filters(trials)
    uniforms = trials.uniforms(_UNIFORMS)
    chosen, total = _choose(prior, edges, variances, uniforms, sent)

    def centres(sigma: float) -> Floats:
        heard = Reception(channels, channels, channels.shaped(sent), channels.shaped(noise))
        return trials.centres(heard.z(sigma), partial(heard.y, sigma), heard.sent)[0]

    bias = centres(0.0) - sent
    lengths = _push(prior, edges, (filters, variances), chosen, bias, uniforms, noise)
    moved = centres(prior.sigma) - sent
    found = _weigh(prior, edges, (lengths, variances, total), chosen, (sent, bias, moved), uniforms)
    return Weights(*found)


@lru_cache(maxsize=64)
def _edges(alphabet: Alphabet, p: float, can_be_silent: bool) -> Boundaries:
    parts, chances = symbols_of(alphabet, p)
    points, zero = parts[:, 0] + 1j * parts[:, 1], alphabet.size
    if alphabet.is_complex:
        own, rival = regions.edges(alphabet)[:2]
    else:
        line = np.argsort(points.real[:zero])
        own, rival = np.r_[line[:-1], line[1:]], np.r_[line[1:], line[:-1]]
    active = np.arange(zero)
    if can_be_silent:
        own, rival = np.r_[own, active], np.r_[rival, np.full(zero, zero)]
    if p < 1:
        own, rival = np.r_[own, np.full(zero, zero)], np.r_[rival, active]
    steps = points[rival] - points[own]
    length = np.abs(steps)
    normal = np.stack([steps.real, steps.imag], axis=1) / length[:, None]
    tilt = (1.0 * (own == zero) - (rival == zero)) / length
    return Boundaries(parts[own], normal, length / 2, tilt, chances[own])


def _filters(trials: Trials) -> tuple[Floats, Floats]:
    """The centres when y is each unit vector in turn and x is 0, and their variances."""
    channels = trials.channels
    rows = np.moveaxis(channels.columns_as_real[:, :, 0], 1, 2)
    filters = []
    for first in range(0, channels.m, _ROWS):
        z = channels.shaped(np.ascontiguousarray(rows[:, first : first + _ROWS]))
        units = np.eye(z.shape[1], channels.m, first).reshape(
            1, -1, channels.parts, channels.rows, 1
        )
        y = partial(np.broadcast_to, units, (channels.bundles, *units.shape[1:-1], LANES))
        found, variances = trials.centres(z, y, np.zeros_like(z))
        filters.append(found)
    return np.concatenate(filters, axis=1), variances


@inline
def _distance(prior: Prior, edges: Boundaries, e: int, variance: float) -> float:
    bar = variance * prior.sigma * prior.sigma * prior.penalty if prior.penalty else 0.0
    return edges.half[e] + edges.tilt[e] * bar if edges.tilt[e] else edges.half[e]  # type: ignore[no-any-return]


@inline
def _tail(distance: float, deviation: float) -> float:
    return 0.5 * math.erfc(distance / deviation * math.sqrt(0.5))


@inline
def _along(edges: Boundaries, e: int, vector: Floats, user: int, i: int) -> float:
    """How far lane i of a user's number reaches along an edge's normal."""
    real = edges.normal[e, 0] * vector[0, user, i]
    return real + edges.normal[e, 1] * vector[1, user, i] if len(vector) == 2 else real  # type: ignore[no-any-return]


@kernel
def _choose(
    prior: Prior, edges: Boundaries, variances: Floats, uniforms: Floats, sent: Floats
) -> tuple[Ints, Floats]:
    """Give each trial a user and an edge, as one number or -1, and that edge's symbol. Also T."""
    (bundles, trials, parts, users, _), count = sent.shape, len(edges.half)
    chosen, total = zeros((bundles, trials, LANES), np.int64), zeros((bundles, LANES))
    cumulative = zeros((users * count,))
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        for user in range(users):
            variance, known, chance = variances[b, user, i], math.nan, 0.0
            for e in range(count):
                distance = _distance(prior, edges, e, variance)
                if distance != known:
                    known, chance = distance, _tail(distance, prior.sigma * math.sqrt(variance))
                total[b, i] += edges.prior[e] * chance
                cumulative[user * count + e] = total[b, i]
        for t in range(trials):
            chosen[b, t, i] = -1
            if LEAST < total[b, i] < _COMMON:
                chosen[b, t, i] = pick(cumulative, uniforms[b, t, _EDGE, i])
                user, e = divmod(chosen[b, t, i], count)
                for part in range(parts):
                    sent[b, t, part, user, i] = edges.symbol[e, part]
    return chosen, total


@kernel
def _push(
    prior: Prior,
    edges: Boundaries,
    detector: tuple[Floats, Floats],
    chosen: Ints,
    bias: Floats,
    uniforms: Floats,
    noise: Floats,
) -> Floats:
    """Draw the noise along each chosen edge's filter anew, from beyond it. Gives their lengths."""
    (filters, variances), (bundles, trials, rows, _) = detector, noise.shape
    lengths, direction = zeros(variances.shape), zeros((rows,))
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        for user in range(lengths.shape[1]):
            square = 0.0
            for row in range(rows):
                square += filters[b, row, 0, user, i] ** 2
            lengths[b, user, i] = max(math.sqrt(square), LEAST)
        for t in range(trials):
            if chosen[b, t, i] < 0:
                continue
            user, e = divmod(chosen[b, t, i], len(edges.half))
            length, old = lengths[b, user, i], 0.0
            for row in range(rows):
                direction[row] = _along(edges, e, filters[b, row], user, i) / length
                old += direction[row] * noise[b, t, row, i]
            gap = _distance(prior, edges, e, variances[b, user, i])
            gap -= _along(edges, e, bias[b, t], user, i)
            start = splat(gap / (prior.sigma * length) * math.sqrt(0.5))
            new = math.sqrt(2.0) * lane(beyond(start, splat(uniforms[b, t, _DEPTH, i])), 0)
            for row in range(rows):
                noise[b, t, row, i] += (new - old) * direction[row]
    return lengths


@kernel
def _weigh(
    prior: Prior,
    edges: Boundaries,
    by_channel: tuple[Floats, Floats, Floats],
    chosen: Ints,
    by_trial: tuple[Floats, Floats, Floats],
    uniforms: Floats,
) -> tuple[Floats, Floats]:
    (lengths, variances, total), (sent, bias, moved) = by_channel, by_trial
    (bundles, trials, parts, users, _), count = sent.shape, len(edges.half)
    weights, exposure = zeros(chosen.shape), zeros(total.shape)
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        is_plain = not total[b, i] < _COMMON
        exposure[b, i] = 1.0 if is_plain else in_steps(max(total[b, i], LEAST), total[b, i], 0.5)
        for t in range(trials):
            if chosen[b, t, i] < 0:
                weights[b, t, i] = is_plain
                continue
            crossed = 0.0
            for user in range(users):
                real = sent[b, t, 0, user, i]
                imaginary = sent[b, t, parts - 1, user, i] * (parts - 1)
                variance = variances[b, user, i]
                for e in range(count):
                    if edges.symbol[e, 0] != real or edges.symbol[e, 1] != imaginary:
                        continue
                    distance = _distance(prior, edges, e, variance)
                    is_chosen = user * count + e == chosen[b, t, i]
                    if is_chosen or _along(edges, e, moved[b, t], user, i) > distance:
                        gap = distance - _along(edges, e, bias[b, t], user, i)
                        assumed = _tail(distance, prior.sigma * math.sqrt(variance))
                        truly = _tail(gap, prior.sigma * lengths[b, user, i])
                        crossed += assumed / max(truly, 1e-305)
            weight = total[b, i] / crossed
            weights[b, t, i] = in_steps(weight, total[b, i], uniforms[b, t, _ROUNDING, i])
    return weights, exposure
