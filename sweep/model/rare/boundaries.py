"""Failing trials from decision boundaries: ALOE, after Owen, Maximov and Chertkov (2019).

A detector of this kind decides on each user's centre, which is linear in y once the decisions
before it are right. So a trial fails exactly when its noise lies in one of some half-spaces: one
for each edge of the region of each user's symbol.

An edge is picked by its symbol's prior and by Q, the chance of crossing it if the interference were
Gaussian. The user gets that symbol, and the noise is drawn given that it crosses. With T the sum of
prior times Q over all edges, and P an edge's true chance given x, the trial's weight is T over the
sum of Q / P for the edges that it crosses. Where T is large, the trials stay plain.

The interference of a few users is far from Gaussian: an MMSE filter errs mostly when more of them
send than usual. So there half of the trials come from a second, crowded draw, in which the other
users send more often and Q allows for that. The weight is then that of the mixture of both draws.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sweep.model.channels.transmission import Reception
from sweep.model.rare.trials import LEAST, Trials, Weights, in_steps, pick, symbols_of
from sweep.model.signal import alphabets
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, lane, splat
from sweep.numerics.special import beyond

_COMMON = 0.5  # from this T on, errors need no help
_ROWS = 64  # of A, that go through the detector at once
_EDGE, _DEPTH, _ROUNDING, _DRAW, _JOINS = range(5)  # rows of uniforms; the last is one a user
_USUAL, _CROWDED = 0, 1  # the draws
_MORE_USERS = 2  # that send in a crowded trial, on average


class Boundaries(NamedTuple):
    """A symbol is lost where its centre has moved along `normal` by over `half` + `tilt` bar."""

    symbol: Floats  # by edge: the real and the imaginary part
    normal: Floats  # likewise
    half: Floats
    tilt: Floats  # 0 unless one side is the silent user
    prior: Floats  # of the symbol


class Proposal(NamedTuple):
    """How the trials of some channels are drawn. Arrays have bundles first, and lanes last."""

    p: float  # of the other users in a crowded trial
    variances: Floats  # of each user's centre over sigma^2, as the detector takes them
    lengths: Floats  # of each user's filter
    deviations: Floats  # by draw and user: that of the centre, with Gaussian interference
    totals: Floats  # by draw: T
    shares: Floats  # by draw, of the trials; both are 0 where trials stay plain


def aim(trials: Trials) -> Weights:
    """Change the trials so that they fail."""
    prior, sent, noise, channels = trials.prior, trials.sent, trials.noise, trials.channels
    edges = _edges(trials.alphabet, prior.p, prior.penalty > -math.inf)
    filters, variances = _filters(trials)
    proposal = _proposal(prior, filters, variances, trials.has_interference)
    uniforms = trials.uniforms(_JOINS + sent.shape[3] * (proposal.p > prior.p))
    symbols = symbols_of(trials.alphabet, prior.p)[0][:-1]
    chosen = _choose(prior, edges, symbols, proposal, uniforms, sent)

    def centres(sigma: float) -> Floats:
        heard = Reception(channels, channels, channels.shaped(sent), channels.shaped(noise))
        return trials.centres(heard.z(sigma), partial(heard.y, sigma), heard.sent)[0]

    bias = centres(0.0) - sent
    _push(prior, edges, proposal, filters, chosen, bias, uniforms, noise)
    moved = centres(prior.sigma) - sent
    return Weights(*_weigh(prior, edges, proposal, chosen, (sent, bias, moved), uniforms))


def _proposal(prior: Prior, filters: Floats, variances: Floats, has_interference: bool) -> Proposal:
    """`_choose` fills its totals and shares."""
    bundles, users, _ = variances.shape
    crowded = min(prior.p + _MORE_USERS / users, 0.5) if has_interference and users > 1 else 0.0
    p = max(prior.p, crowded)
    squares = np.square(filters[:, :, 0]).cumsum(axis=1)[:, -1]  # in one order, whatever the shape
    inflated = variances + np.maximum(variances - squares, 0) * (p / prior.p - 1)
    deviations = prior.sigma * np.sqrt(np.stack([variances, inflated], axis=1))
    totals, shares = np.zeros((2, bundles, 2, LANES))
    return Proposal(p, variances, np.maximum(np.sqrt(squares), LEAST), deviations, totals, shares)


@lru_cache(maxsize=64)
def _edges(alphabet: Alphabet, p: float, can_be_silent: bool) -> Boundaries:
    parts, chances = symbols_of(alphabet, p)
    points, zero = parts[:, 0] + 1j * parts[:, 1], alphabet.size
    if alphabet.is_complex:
        own, rival = alphabets.edges(alphabet)[:2]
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


@routine
def _accumulate(
    prior: Prior, edges: Boundaries, variances: Floats, deviations: Floats, i: int, sums: Floats
) -> float:
    """Fill in the running sum of prior times Q, over the users and edges of lane i. Returns T."""
    count, total = len(edges.half), 0.0
    for user in range(len(variances)):
        known, chance = math.nan, 0.0
        for e in range(count):
            distance = _distance(prior, edges, e, variances[user, i])
            if distance != known:
                known, chance = distance, _tail(distance, deviations[user, i])
            total += edges.prior[e] * chance
            sums[user * count + e] = total
    return total


@inline
def _is_silent(x: Floats, user: int, i: int) -> bool:
    return bool(x[0, user, i] == 0 and x[len(x) - 1, user, i] == 0)


@routine
def _crowd(prior: Prior, p: float, symbols: Floats, u: Floats, i: int, x: Floats) -> None:
    """Let silent users join, so that each user sends with the probability p."""
    joins = (p - prior.p) / (1 - prior.p)
    for user in range(x.shape[1]):
        if _is_silent(x, user, i) and u[_JOINS + user, i] < joins:
            symbol = min(int(u[_JOINS + user, i] / joins * len(symbols)), len(symbols) - 1)
            for part in range(len(x)):
                x[part, user, i] = symbols[symbol, part]


@kernel
def _choose(
    prior: Prior,
    edges: Boundaries,
    symbols: Floats,
    proposal: Proposal,
    uniforms: Floats,
    sent: Floats,
) -> Ints:
    """Give each trial a user and an edge, as one number or -1, and its symbols."""
    bundles, trials, parts, users, _ = sent.shape
    count, draws = len(edges.half), 2 if proposal.p > prior.p else 1
    chosen, sums = zeros((bundles, trials, LANES), np.int64), zeros((draws, users * count))
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        totals, shares, usable = proposal.totals[b], proposal.shares[b], 0
        for draw in range(draws):
            deviations = proposal.deviations[b, draw]
            total = _accumulate(prior, edges, proposal.variances[b], deviations, i, sums[draw])
            totals[draw, i], usable = total, usable + (total > LEAST)
        for draw in range(draws):
            if totals[_USUAL, i] < _COMMON and totals[draw, i] > LEAST:
                shares[draw, i] = 1 / usable
        for t in range(trials):
            u, chosen[b, t, i] = uniforms[b, t], -1
            if shares[_USUAL, i] + shares[_CROWDED, i] == 0:
                continue
            draw = _USUAL if u[_DRAW, i] < shares[_USUAL, i] else _CROWDED
            if draw == _CROWDED:
                _crowd(prior, proposal.p, symbols, u, i, sent[b, t])
            chosen[b, t, i] = pick(sums[draw], u[_EDGE, i])
            user, e = divmod(chosen[b, t, i], count)
            for part in range(parts):
                sent[b, t, part, user, i] = edges.symbol[e, part]
    return chosen


@kernel
def _push(
    prior: Prior,
    edges: Boundaries,
    proposal: Proposal,
    filters: Floats,
    chosen: Ints,
    bias: Floats,
    uniforms: Floats,
    noise: Floats,
) -> None:
    """Draw the noise along each chosen edge's filter anew, from beyond that edge."""
    bundles, trials, rows, _ = noise.shape
    direction = zeros((rows,))
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        for t in range(trials):
            if chosen[b, t, i] < 0:
                continue
            user, e = divmod(chosen[b, t, i], len(edges.half))
            length, old = proposal.lengths[b, user, i], 0.0
            for row in range(rows):
                direction[row] = _along(edges, e, filters[b, row], user, i) / length
                old += direction[row] * noise[b, t, row, i]
            gap = _distance(prior, edges, e, proposal.variances[b, user, i])
            gap -= _along(edges, e, bias[b, t], user, i)
            start = splat(gap / (prior.sigma * length) * math.sqrt(0.5))
            new = math.sqrt(2.0) * lane(beyond(start, splat(uniforms[b, t, _DEPTH, i])), 0)
            for row in range(rows):
                noise[b, t, row, i] += (new - old) * direction[row]


@routine
def _crowding(prior: Prior, p: float, x: Floats, but: int, i: int) -> float:
    """How much likelier the crowded draw makes the symbols of all users but one."""
    odds = 1.0
    for user in range(x.shape[1]):
        if user != but:
            odds *= (1 - p) / (1 - prior.p) if _is_silent(x, user, i) else p / prior.p
    return odds


@routine
def _density(
    prior: Prior,
    edges: Boundaries,
    proposal: Proposal,
    place: tuple[int, int],
    chosen: int,
    trial: tuple[Floats, Floats, Floats],
) -> float:
    """That of a trial under both draws together, over that of a plain trial."""
    b, i = place
    x, bias, moved = trial
    count, density = len(edges.half), 0.0
    for user in range(x.shape[1]):
        real, imaginary = x[0, user, i], x[len(x) - 1, user, i] * (len(x) - 1)
        for e in range(count):
            if edges.symbol[e, 0] != real or edges.symbol[e, 1] != imaginary:
                continue
            distance = _distance(prior, edges, e, proposal.variances[b, user, i])
            if user * count + e != chosen and not _along(edges, e, moved, user, i) > distance:
                continue
            gap = distance - _along(edges, e, bias, user, i)
            truly = max(_tail(gap, prior.sigma * proposal.lengths[b, user, i]), 1e-305)
            for draw in range(2):
                share = proposal.shares[b, draw, i]
                if share > 0:
                    assumed = _tail(distance, proposal.deviations[b, draw, user, i])
                    odds = _crowding(prior, proposal.p, x, user, i) if draw == _CROWDED else 1.0
                    density += share * odds * (assumed / proposal.totals[b, draw, i]) / truly
    return density


@kernel
def _weigh(
    prior: Prior,
    edges: Boundaries,
    proposal: Proposal,
    chosen: Ints,
    by_trial: tuple[Floats, Floats, Floats],
    uniforms: Floats,
) -> tuple[Floats, Floats]:
    sent, bias, moved = by_trial
    bundles, trials, _ = chosen.shape
    weights, exposure = zeros(chosen.shape), zeros((bundles, LANES))
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        usual, crowded = proposal.totals[b, _USUAL, i], proposal.totals[b, _CROWDED, i]
        is_plain = not usual < _COMMON
        # A crowded trial with one interferer weighs about this much at most.
        heaviest = max(usual, min(crowded, 1.0) * prior.p / proposal.p, LEAST)
        heaviest *= 2 if proposal.p > prior.p else 1
        exposure[b, i] = 1.0 if is_plain else in_steps(min(heaviest, 1.0), heaviest, 0.5)
        for t in range(trials):
            if chosen[b, t, i] < 0:
                weights[b, t, i] = is_plain
                continue
            trial = sent[b, t], bias[b, t], moved[b, t]
            weight = 1 / _density(prior, edges, proposal, (b, i), chosen[b, t, i], trial)
            weights[b, t, i] = in_steps(weight, heaviest, uniforms[b, t, _ROUNDING, i])
    return weights, exposure
