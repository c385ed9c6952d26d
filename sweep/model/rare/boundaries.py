"""Rare sampling for linear and SIC detectors: draw the noise from beyond a decision boundary.

The method is ALOE ("at least one event"), after Owen, Maximov and Chertkov (2019).

A detector of this kind decides on each user's centre, a soft estimate that is linear in y once the
decisions before it are right. So a trial fails exactly when its noise lies in one of some
half-spaces: one for each edge of the decision region of each user's symbol.

An edge is picked by its symbol's prior times Q, the chance of crossing the edge if the interference
were Gaussian. The user gets that symbol, and the noise is drawn given that it crosses. Let T be the
sum of prior times Q over all edges, and P an edge's true chance given x. The trial's weight is then
T over the sum of Q / P for the edges that it crosses. Where T is large, the trials stay plain.

The interference of a few users is far from Gaussian: an MMSE filter errs mostly when more of them
send than usual. So there half of the trials come from a second, crowded draw, in which the other
users send more often and Q allows for that. The weight is then that of the mixture of both draws.

Channels come in bundles of LANES, one in each lane of a SIMD vector. A symbol has one part if it is
real, and two if it is complex. A crossing is a user and an edge, numbered user * edges + edge.
lambda = `prior.penalty` sigma^2 is what the detector charges a user for being active.
A resumed run must repeat these trials, so every constant here is part of the store format.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sweep.model.channels.transmission import Reception
from sweep.model.rare.trials import (
    LEAST_CHANCE,
    Trials,
    Weights,
    pick_index,
    round_weight,
    symbols_and_priors,
)
from sweep.model.signal import alphabets
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, lane, splat
from sweep.numerics.special import normal_beyond

_COMMON_ERRORS = 0.5  # From this T on, errors need no help and the trials stay plain.
_ROWS_AT_ONCE = 64  # This many rows of A go through the detector together, to find its filters.
_MORE_USERS = 2  # On average, this many more users send in a crowded trial.
_USUAL, _CROWDED = 0, 1  # The two draws.
_NO_CROSSING = -1  # The crossing of a trial that is left as it was.

# The rows of a trial's uniforms. They pick the crossing, place the noise beyond it, round the
# weight and pick the draw. From _JOINS on, each user has a row that says whether it joins a crowd.
_CROSSING, _DEPTH, _ROUNDING, _DRAW, _JOINS = range(5)


class Boundaries(NamedTuple):
    """The edges of the decision regions of one user's symbols. Each lies between two symbols.

    A symbol is lost to its rival where its centre has moved along `normal` by more than
    `half_distance` + `tilt` * lambda * (the centre's variance over sigma^2).
    """

    symbol: Floats  # (edge, 2): the real and the imaginary part of the symbol that is sent
    normal: Floats  # (edge, 2): the unit vector from that symbol to its rival
    half_distance: Floats  # (edge,): half of the distance between the two
    tilt: Floats  # (edge,): how lambda moves the edge, which is 0 unless one of the two is 0
    prior: Floats  # (edge,): the probability of the symbol that is sent


class Proposal(NamedTuple):
    """The distribution from which the trials of some channels are drawn."""

    crowded_p: float  # how often the others send in a crowded trial; p without the crowded draw
    variances: Floats  # (bundle, user, lane): of a centre, over sigma^2, as the detector takes it
    filter_norms: Floats  # (bundle, user, lane): the length of the user's filter
    deviations: Floats  # (bundle, draw, user, lane): of a centre, with Gaussian interference
    totals: Floats  # (bundle, draw, lane): T
    shares: Floats  # (bundle, draw, lane): of the trials; both are 0 where trials stay plain


def aim(trials: Trials) -> Weights:
    """Change the trials in place so that each crosses a decision boundary. Return their weights."""
    prior, channels = trials.prior, trials.channels
    sent, noise = trials.sent, trials.noise
    edges = _boundaries_of(trials.alphabet, prior.p, can_answer_zero=prior.penalty > -math.inf)
    filters, variances = _filters_of(trials)
    proposal = _new_proposal(prior, filters, variances, trials.has_interference)

    uniform_rows = _JOINS
    if proposal.crowded_p > prior.p:
        uniform_rows += sent.shape[3]
    uniforms = trials.uniforms(uniform_rows)
    symbols, _ = symbols_and_priors(trials.alphabet, prior.p)
    crossings = _choose_crossings(prior, edges, symbols[:-1], proposal, uniforms, sent)

    def centres_at(sigma: float) -> Floats:
        reception = Reception(channels, channels, channels.shaped(sent), channels.shaped(noise))
        centres, _ = trials.centres(reception.z(sigma), partial(reception.y, sigma), reception.sent)
        return centres

    interference = centres_at(0.0) - sent
    _push_noise(prior, edges, proposal, filters, crossings, interference, uniforms, noise)
    errors = centres_at(prior.sigma) - sent
    weights, exposure = _weigh(
        prior, edges, proposal, crossings, (sent, interference, errors), uniforms
    )
    return Weights(weights, exposure)


@lru_cache(maxsize=64)
def _boundaries_of(alphabet: Alphabet, p: float, can_answer_zero: bool) -> Boundaries:
    """Return the edges between neighbouring symbols, and between 0 and each other symbol."""
    symbols, priors = symbols_and_priors(alphabet, p)
    points = symbols[:, 0] + 1j * symbols[:, 1]
    zero = alphabet.size  # the index of the symbol 0

    # Each edge is a pair of indices: of the symbol that is sent, and of its rival.
    if alphabet.is_complex:
        own, rival = alphabets.edges(alphabet)[:2]
    else:
        rising = np.argsort(points.real[:zero])
        own = np.r_[rising[:-1], rising[1:]]
        rival = np.r_[rising[1:], rising[:-1]]
    nonzero, zero_for_each = np.arange(zero), np.full(zero, zero)
    if can_answer_zero:  # misses
        own, rival = np.r_[own, nonzero], np.r_[rival, zero_for_each]
    if p < 1:  # false alarms
        own, rival = np.r_[own, zero_for_each], np.r_[rival, nonzero]

    steps = points[rival] - points[own]
    distances = np.abs(steps)
    normal = np.stack([steps.real, steps.imag], axis=1) / distances[:, None]
    tilt = np.select([own == zero, rival == zero], [1.0, -1.0], 0.0) / distances
    return Boundaries(symbols[own], normal, distances / 2, tilt, priors[own])


def _filters_of(trials: Trials) -> tuple[Floats, Floats]:
    """Return the linear map from the noise to the detector's centres, and the centres' variances.

    The map is found by giving the detector each unit vector in turn as y, with x = 0.

    Returns: the filters (bundle, real row, part, user, lane), and the variances over sigma^2
    (bundle, user, lane).
    """
    channels = trials.channels
    rows = np.moveaxis(channels.columns_as_real[:, :, 0], 1, 2)  # A^H y for each unit vector y
    filters = []
    for first in range(0, channels.m, _ROWS_AT_ONCE):
        z = channels.shaped(np.ascontiguousarray(rows[:, first : first + _ROWS_AT_ONCE]))
        units = np.eye(z.shape[1], channels.m, first)
        units = units.reshape(1, -1, channels.parts, channels.rows, 1)
        y = partial(np.broadcast_to, units, (channels.bundles, *units.shape[1:-1], LANES))
        centres, variances = trials.centres(z, y, np.zeros_like(z))
        filters.append(centres)
    return np.concatenate(filters, axis=1), variances


def _new_proposal(
    prior: Prior, filters: Floats, variances: Floats, has_interference: bool
) -> Proposal:
    """Return a proposal whose totals and shares are still 0. `_choose_crossings` fills them."""
    bundles, users, _ = variances.shape
    crowded_p = prior.p
    if has_interference and users > 1:
        crowded_p = max(prior.p, min(prior.p + _MORE_USERS / users, 0.5))

    # Unlike `sum`, `cumsum` adds in one order whatever the shape.
    from_noise = np.square(filters[:, :, 0]).cumsum(axis=1)[:, -1]
    from_interference = np.maximum(variances - from_noise, 0)
    crowded_variances = variances + from_interference * (crowded_p / prior.p - 1)
    deviations = prior.sigma * np.sqrt(np.stack([variances, crowded_variances], axis=1))
    filter_norms = np.maximum(np.sqrt(from_noise), LEAST_CHANCE)
    totals, shares = np.zeros((2, bundles, 2, LANES))
    return Proposal(crowded_p, variances, filter_norms, deviations, totals, shares)


@inline
def _distance_to_edge(prior: Prior, edges: Boundaries, edge: int, variance: float) -> float:
    """Return how far an edge lies from its symbol, given the centre's variance over sigma^2."""
    distance: float = edges.half_distance[edge]
    bar = variance * prior.sigma * prior.sigma * prior.penalty if prior.penalty else 0.0
    if edges.tilt[edge]:  # lambda can be -inf, which must not meet a tilt of 0.
        distance += edges.tilt[edge] * bar
    return distance


@inline
def _normal_tail(distance: float, deviation: float) -> float:
    """Return the chance that a normal number with this standard deviation exceeds the distance."""
    return 0.5 * math.erfc(distance / deviation * math.sqrt(0.5))


@inline
def _along_normal(edges: Boundaries, edge: int, vector: Floats, user: int, i: int) -> float:
    """Project a user's entry in lane i of a vector (part, user, lane) on an edge's normal."""
    projection: float = edges.normal[edge, 0] * vector[0, user, i]
    if len(vector) == 2:
        projection += edges.normal[edge, 1] * vector[1, user, i]
    return projection


@inline
def _is_silent(x: Floats, user: int, i: int) -> bool:
    return bool(x[0, user, i] == 0 and x[len(x) - 1, user, i] == 0)


@kernel
def _choose_crossings(
    prior: Prior,
    edges: Boundaries,
    nonzero_symbols: Floats,
    proposal: Proposal,
    uniforms: Floats,
    sent: Floats,
) -> Ints:
    """Pick a draw and a crossing for each trial, and give the crossing's user the edge's symbol.

    nonzero_symbols: (symbol, 2).
    proposal: its totals and shares are overwritten.
    uniforms: (bundle, trial, row, lane).
    sent: (bundle, trial, part, user, lane), changed in place.
    Returns: each trial's crossing or _NO_CROSSING, (bundle, trial, lane).
    """
    bundles, trials, parts, users, _ = sent.shape
    edge_count = len(edges.prior)
    draws = 2 if proposal.crowded_p > prior.p else 1
    crossings = zeros((bundles, trials, LANES), np.int64)
    cumulative = zeros((draws, users * edge_count))
    for channel in range(bundles * LANES):
        b, i = divmod(channel, LANES)
        totals, shares = proposal.totals[b], proposal.shares[b]
        usable_draws = 0
        for draw in range(draws):
            totals[draw, i] = _accumulate_chances(
                prior,
                edges,
                proposal.variances[b],
                proposal.deviations[b, draw],
                i,
                cumulative[draw],
            )
            if totals[draw, i] > LEAST_CHANCE:
                usable_draws += 1
        for draw in range(draws):
            if totals[_USUAL, i] < _COMMON_ERRORS and totals[draw, i] > LEAST_CHANCE:
                shares[draw, i] = 1 / usable_draws

        for t in range(trials):
            if shares[_USUAL, i] + shares[_CROWDED, i] == 0:
                crossings[b, t, i] = _NO_CROSSING
                continue
            u = uniforms[b, t]
            draw = _USUAL if u[_DRAW, i] < shares[_USUAL, i] else _CROWDED
            if draw == _CROWDED:
                _add_users(prior, proposal.crowded_p, nonzero_symbols, u, i, sent[b, t])
            crossings[b, t, i] = pick_index(cumulative[draw], u[_CROSSING, i])
            user, edge = divmod(crossings[b, t, i], edge_count)
            for part in range(parts):
                sent[b, t, part, user, i] = edges.symbol[edge, part]
    return crossings


@routine
def _accumulate_chances(
    prior: Prior,
    edges: Boundaries,
    variances: Floats,
    deviations: Floats,
    i: int,
    cumulative: Floats,
) -> float:
    """Return T for lane i, and leave the running sum of its terms, prior times Q, in `cumulative`.

    variances, deviations: (user, lane).
    cumulative: (crossing,), overwritten.
    """
    edge_count = len(edges.prior)
    total = 0.0
    for user in range(len(variances)):
        last_distance = math.nan
        Q = 0.0
        for edge in range(edge_count):
            distance = _distance_to_edge(prior, edges, edge, variances[user, i])
            if distance != last_distance:  # Most edges of a grid share one Q.
                last_distance = distance
                Q = _normal_tail(distance, deviations[user, i])
            total += edges.prior[edge] * Q
            cumulative[user * edge_count + edge] = total
    return total


@routine
def _add_users(
    prior: Prior, crowded_p: float, nonzero_symbols: Floats, u: Floats, i: int, x: Floats
) -> None:
    """Let silent users join lane i of a trial, so that each sends with the probability crowded_p.

    u: the trial's uniforms, (row, lane).
    x: (part, user, lane), changed in place.
    """
    join_chance = (crowded_p - prior.p) / (1 - prior.p)
    size = len(nonzero_symbols)
    for user in range(x.shape[1]):
        if _is_silent(x, user, i) and u[_JOINS + user, i] < join_chance:
            # Given that the user joins, its number is uniform below join_chance.
            symbol = min(int(u[_JOINS + user, i] / join_chance * size), size - 1)
            for part in range(len(x)):
                x[part, user, i] = nonzero_symbols[symbol, part]


@kernel
def _push_noise(
    prior: Prior,
    edges: Boundaries,
    proposal: Proposal,
    filters: Floats,
    crossings: Ints,
    interference: Floats,
    uniforms: Floats,
    noise: Floats,
) -> None:
    """Redraw each trial's noise in the one direction that moves a centre across the chosen edge.

    The new component comes from the normal tail beyond the edge. The others stay as they were.

    filters: (bundle, real row, part, user, lane).
    crossings: (bundle, trial, lane).
    interference: the centres' errors without noise, (bundle, trial, part, user, lane).
    uniforms: (bundle, trial, row, lane).
    noise: v / sigma, (bundle, trial, real row, lane), changed in place.
    """
    bundles, trials, rows, _ = noise.shape
    direction = zeros((rows,))
    for channel in range(bundles * LANES):
        b, i = divmod(channel, LANES)
        for t in range(trials):
            if crossings[b, t, i] == _NO_CROSSING:
                continue
            user, edge = divmod(crossings[b, t, i], len(edges.prior))
            norm = proposal.filter_norms[b, user, i]
            old_component = 0.0
            for row in range(rows):
                direction[row] = _along_normal(edges, edge, filters[b, row], user, i) / norm
                old_component += direction[row] * noise[b, t, row, i]

            gap = _distance_to_edge(prior, edges, edge, proposal.variances[b, user, i])
            gap -= _along_normal(edges, edge, interference[b, t], user, i)
            # `beyond` draws from the tail of a normal number whose variance is 1/2.
            start = splat(gap / (prior.sigma * norm) * math.sqrt(0.5))
            drawn = normal_beyond(start, splat(uniforms[b, t, _DEPTH, i]))
            new_component = math.sqrt(2.0) * lane(drawn, 0)
            for row in range(rows):
                noise[b, t, row, i] += (new_component - old_component) * direction[row]


@kernel
def _weigh(
    prior: Prior,
    edges: Boundaries,
    proposal: Proposal,
    crossings: Ints,
    signals: tuple[Floats, Floats, Floats],
    uniforms: Floats,
) -> tuple[Floats, Floats]:
    """Return each trial's weight, and each channel's exposure: about its largest weight.

    crossings: (bundle, trial, lane).
    signals: x, and the centres' errors without and with the noise. Each has the shape
        (bundle, trial, part, user, lane).
    uniforms: (bundle, trial, row, lane).
    Returns: (bundle, trial, lane) and (bundle, lane).
    """
    sent, interference, errors = signals
    bundles, trials, _ = crossings.shape
    weights = zeros(crossings.shape)
    exposure = zeros((bundles, LANES))
    for channel in range(bundles * LANES):
        b, i = divmod(channel, LANES)
        usual_total = proposal.totals[b, _USUAL, i]
        crowded_total = proposal.totals[b, _CROWDED, i]
        is_plain = not usual_total < _COMMON_ERRORS
        # A crowded trial with one interferer weighs about this much at most.
        heaviest_crowded = min(crowded_total, 1.0) * prior.p / proposal.crowded_p
        heaviest = max(usual_total, heaviest_crowded, LEAST_CHANCE)
        if proposal.crowded_p > prior.p:
            heaviest *= 2  # Each draw has only half of the trials.
        exposure[b, i] = 1.0 if is_plain else round_weight(min(heaviest, 1.0), heaviest, 0.5)

        for t in range(trials):
            if crossings[b, t, i] == _NO_CROSSING:  # Errors are common, or else impossible.
                weights[b, t, i] = 1.0 if is_plain else 0.0
                continue
            trial = sent[b, t], interference[b, t], errors[b, t]
            weight = 1 / _density_ratio(prior, edges, proposal, (b, i), crossings[b, t, i], trial)
            weights[b, t, i] = round_weight(weight, heaviest, uniforms[b, t, _ROUNDING, i])
    return weights, exposure


@routine
def _density_ratio(
    prior: Prior,
    edges: Boundaries,
    proposal: Proposal,
    bundle_and_lane: tuple[int, int],
    crossing: int,
    trial: tuple[Floats, Floats, Floats],
) -> float:
    """Return a trial's density under the mixture of both draws, over its plain density.

    That is the sum of (Q / T) / P over the edges that the trial crosses, averaged over the draws.
    The chosen crossing always counts, even if rounding has left the centre just short of its edge.

    trial: x, and the centres' errors without and with the noise. Each is (part, user, lane).
    """
    b, i = bundle_and_lane
    x, interference, errors = trial
    edge_count = len(edges.prior)
    ratio = 0.0
    for user in range(x.shape[1]):
        real = x[0, user, i]
        imaginary = x[1, user, i] if len(x) == 2 else 0.0
        for edge in range(edge_count):
            if edges.symbol[edge, 0] != real or edges.symbol[edge, 1] != imaginary:
                continue
            distance = _distance_to_edge(prior, edges, edge, proposal.variances[b, user, i])
            is_chosen = user * edge_count + edge == crossing
            if not (is_chosen or _along_normal(edges, edge, errors, user, i) > distance):
                continue
            gap = distance - _along_normal(edges, edge, interference, user, i)
            P = max(_normal_tail(gap, prior.sigma * proposal.filter_norms[b, user, i]), 1e-305)
            for draw in range(2):
                share = proposal.shares[b, draw, i]
                if share > 0:
                    Q = _normal_tail(distance, proposal.deviations[b, draw, user, i])
                    odds = 1.0
                    if draw == _CROWDED:
                        odds = _crowded_odds(prior, proposal.crowded_p, x, user, i)
                    ratio += share * odds * (Q / proposal.totals[b, draw, i]) / P
    return ratio


@routine
def _crowded_odds(prior: Prior, crowded_p: float, x: Floats, except_user: int, i: int) -> float:
    """Return how much likelier the crowded draw makes the other users' symbols in lane i.

    x: (part, user, lane).
    """
    odds = 1.0
    for user in range(x.shape[1]):
        if user == except_user:
            continue
        if _is_silent(x, user, i):
            odds *= (1 - crowded_p) / (1 - prior.p)
        else:
            odds *= crowded_p / prior.p
    return odds
