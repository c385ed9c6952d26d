"""Rare sampling for `map`, which fails where the noise points from x to a signal that looks alike.

A difference is d = x' - x for two signals, and a step is one user's entry of a difference. How
easily the prior allows d is measured by c(d), the product over the users j of the sum over s of
sqrt(prior(s) prior(s + d_j)). `search` is a sphere search for the differences that A makes short.

`aim` lists the differences with the largest terms c(d) exp(-|A d|^2 / 8 sigma^2). Let B be the sum
of those terms over both signs of d. If B > 1, the trials stay plain. Else a quarter do. The rest
pick d by its term, draw x in proportion to sqrt(prior(x) prior(x + d)), and shift the noise by
A d / 2. A trial has the weight w, where

    1 / w = 1/4 + 3/4 (1 / B) sum over the list of sqrt(posterior(x + d) / posterior(x)).

The plain quarter keeps the estimate unbiased, whatever the list leaves out.

Channels come in bundles of LANES, one in each lane of a SIMD vector. A symbol has one part if it is
real, and two if it is complex. A resumed run must repeat these trials, so every constant here is
part of the store format.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sweep.model.orderings.table import Factored
from sweep.model.rare.trials import (
    LEAST_CHANCE,
    Trials,
    Weights,
    pick_index,
    round_weight,
    symbols_and_priors,
)
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES

PLAIN_SHARE = 0.25  # This share of the draws is left as it is.
_COST_SPREAD = 9.0  # Terms that are exp(-_COST_SPREAD) times the largest, or less, are left out.
_LIST_SIZE = 48  # A list holds this many differences, and four more for each real column.
_MAX_NODES = 2**19  # The search on one channel gives up after this many nodes.

# The rows of a trial's uniforms. They say whether it stays plain, pick its difference and the sign
# of that, and round its weight. From _SYMBOLS on, each user has a row that picks its symbol.
_KIND, _DIFFERENCE, _SIGN, _ROUNDING, _SYMBOLS = range(5)


class Steps(NamedTuple):
    """The differences between two of one user's symbols, from the shortest to the longest.

    Step 0 is the difference 0. Each step with an odd number is followed by its negative.
    """

    parts: Floats  # (step, 2): the real and the imaginary part
    prior_costs: Floats  # (step,): -ln c(step)
    symbols: Floats  # (symbol, 2): the parts of all that a user can send
    overlaps: Floats  # (step, symbol): the running sum over s of sqrt(prior(s) prior(s + step))
    odds: Floats  # (step, symbol): sqrt(prior(s + step) / prior(s)), or 0 if s + step is no symbol


class DifferenceList(NamedTuple):
    """The differences that `search` lists, with one sign of each, and the search's own memory."""

    steps: Ints  # (difference, user): the number of the user's step
    costs: Floats  # (difference,)
    path: Ints  # (user,): the steps of the node at which the search stands
    path_costs: Floats  # (user + 1,): the cost of the path down to each level; the root is last
    partial_images: Floats  # (user + 1, row): R d over the users that are fixed at each level


def aim(trials: Trials) -> Weights:
    """Move three trials in four midway between two signals, in place. Return all their weights."""
    channels, prior = trials.channels, trials.prior
    if "triangles" not in channels.cache:
        channels.cache["triangles"] = triangles_of(channels.with_parts(prior.parts).matrices())
    stacks = channels.A, channels.cache["triangles"], channels.matrix_of_lane
    users = trials.sent.shape[3]
    uniforms = trials.uniforms(_SYMBOLS + users)
    steps = steps_of(trials.alphabet, prior.p)
    return Weights(*_aim_kernel(prior, steps, stacks, uniforms, trials.sent, trials.noise))


@lru_cache(maxsize=64)
def steps_of(alphabet: Alphabet, p: float) -> Steps:
    """Return the steps between an alphabet's symbols, divided by its unit as in every kernel."""
    symbols, priors = symbols_and_priors(alphabet, p)
    if p >= 1:  # The last symbol, 0, is never sent.
        symbols, priors = symbols[:-1], priors[:-1]
    points = symbols[:, 0] + 1j * symbols[:, 1]

    # between[s, t] leads from symbol s to symbol t. Adding 0j turns each -0.0 into 0.0.
    between = np.round(points[None] - points[:, None], 11) + 0j
    is_positive = (between.real > 0) | ((between.real == 0) & (between.imag > 0))
    positive = np.unique(between[is_positive])
    positive = positive[np.argsort(np.round(np.abs(positive), 9), kind="stable")]
    steps = np.r_[0, np.c_[positive, -positive].ravel()]

    number_of = {step: number for number, step in enumerate(steps.tolist())}
    odds = np.zeros((len(steps), len(points)))
    for (source, target), step in np.ndenumerate(between):
        odds[number_of[step], source] = math.sqrt(priors[target] / priors[source])
    overlaps = np.cumsum(odds * priors, axis=1)
    prior_costs = np.array([0.0, *(-math.log(min(c, 1.0)) for c in overlaps[1:, -1])])
    return Steps(np.stack([steps.real, steps.imag], axis=1), prior_costs, symbols, overlaps, odds)


def triangles_of(stack: Array) -> Floats:
    """Return a real upper triangle R with |R d| = |A d| for each real or complex matrix A.

    The matrices may be wide. In R, the two parts of a complex user are neighbouring columns.

    stack: (matrix, m, n).
    Returns: (matrix, parts * n, parts * n rounded up to whole SIMD vectors).
    """
    count, m, n = stack.shape
    missing_rows = np.zeros((count, max(n - m, 0), n))
    return Factored.of(np.concatenate([stack, missing_rows], axis=1)).R


# The search for short differences


@allocating
def new_difference_list(size: int, users: int, parts: int) -> DifferenceList:
    """Return an empty list with room for `size` differences."""
    return DifferenceList(
        steps=zeros((size, users), np.int64),
        costs=zeros((size,)),
        path=zeros((users,), np.int64),
        path_costs=zeros((users + 1,)),
        partial_images=zeros((users + 1, users * parts)),
    )


@routine
def search(
    R: Floats,
    steps: Steps,
    prices: tuple[float, float],
    bounds: tuple[float, float, float],
    nodes: int,
    listed: DifferenceList,
) -> tuple[int, bool]:
    """List the cheapest differences d != 0, where d costs prices[0] |R d|^2 - prices[1] ln c(d).

    The search is depth-first, and level k fixes the step of user k, from the last user down. Of d
    and -d it lists one. When the list is full, a cheaper difference replaces the costliest.

    R: one of `triangles_of`.
    bounds: a bound on all costs; a bound on how far a cost may lie above the least so far; and a
        sum of exp(-cost) past which the search ends early.
    nodes: the most nodes to visit.
    listed: overwritten. Its differences are in no order.
    Returns: the number of differences listed, and whether the nodes ran out.
    """
    bound, spread, enough_mass = bounds
    users = len(listed.path)
    parts = len(R) // users
    count = 0
    mass = 0.0
    highest_nonzero = -1  # the highest level of the path whose step is not 0, if there is one
    k = users - 1
    listed.path[k] = -1
    while k < users and mass <= enough_mass:
        if highest_nonzero <= k:  # That level is about to change, or has been left.
            highest_nonzero = -1
        cost = _advance_level(R, steps, prices, k, highest_nonzero < 0, bound, listed)
        if cost == math.inf:
            k += 1
            continue
        if nodes == 0:
            return count, True
        nodes -= 1
        step = listed.path[k]
        if highest_nonzero < 0 and step != 0:
            highest_nonzero = k

        if k > 0:
            for row in range(k * parts):
                listed.partial_images[k, row] = listed.partial_images[k + 1, row]
                for part in range(parts):
                    column = k * parts + part
                    listed.partial_images[k, row] += R[row, column] * steps.parts[step, part]
            listed.path_costs[k] = cost
            k -= 1
            listed.path[k] = -1
        elif highest_nonzero >= 0:
            count, cost_to_beat = _add_path(cost, count, listed)
            bound = min(bound, cost_to_beat, cost + spread)
            mass += math.exp(-cost)
    return count, False


@inline
def _advance_level(
    R: Floats,
    steps: Steps,
    prices: tuple[float, float],
    k: int,
    skips_negatives: bool,
    bound: float,
    listed: DifferenceList,
) -> float:
    """Move level k of the path to its next step that keeps the path's cost under the bound.

    Return that cost, or inf if no such step is left. Negative steps are skipped while all higher
    levels are 0, so that only one of d and -d is reached.
    """
    parts = len(R) // len(listed.path)
    image = listed.partial_images[k + 1]
    first, last = k * parts, k * parts + parts - 1  # the rows and columns of user k
    for step in range(listed.path[k] + 1, len(steps.prior_costs)):
        if skips_negatives and step != 0 and step & 1 == 0:
            continue
        first_row = image[first] + R[first, first] * steps.parts[step, 0]
        if parts == 2:
            first_row += R[first, last] * steps.parts[step, 1]
            last_row = image[last] + R[last, last] * steps.parts[step, 1]
            square = first_row**2 + last_row**2
        else:
            square = first_row * first_row
        cost = listed.path_costs[k + 1] + prices[0] * square + prices[1] * steps.prior_costs[step]
        if cost < bound:
            listed.path[k] = step
            return cost  # type: ignore[no-any-return]
    return math.inf


@inline
def _add_path(cost: float, count: int, listed: DifferenceList) -> tuple[int, float]:
    """Add the path to a list of `count` differences, in place of the costliest if the list is full.

    Return the new count, and the cost that a further difference must beat.
    """
    size = len(listed.costs)
    index = count if count < size else _argmax(listed.costs)
    listed.costs[index] = cost
    for user in range(len(listed.path)):
        listed.steps[index, user] = listed.path[user]
    if count + 1 < size:
        return count + 1, math.inf
    return size, listed.costs[_argmax(listed.costs)]


@inline
def _argmax(costs: Floats) -> int:
    largest = 0
    for index in range(len(costs)):
        if costs[index] > costs[largest]:
            largest = index
    return largest


# Trials that are aimed along the listed differences


@kernel
def _aim_kernel(
    prior: Prior,
    steps: Steps,
    stacks: tuple[Floats, Floats, Ints],
    uniforms: Floats,
    sent: Floats,
    noise: Floats,
) -> tuple[Floats, Floats, Floats]:
    """List each channel's differences, move its trials along them, and weigh the trials.

    stacks: the real matrices (matrix, row, column), their `triangles_of`, and the index of each
        lane's matrix (bundle, lane).
    uniforms: (bundle, trial, row, lane).
    sent: (bundle, trial, part, user, lane), changed in place.
    noise: v / sigma, (bundle, trial, real row, lane), changed in place.
    Returns: the fields of `Weights`, (bundle, trial, lane), (bundle, lane) and (bundle, lane).
    """
    matrices, triangles, matrix_of = stacks
    bundles, trials, parts, users, _ = sent.shape
    listed = new_difference_list(_LIST_SIZE + 4 * parts * users, users, parts)
    weights = zeros((bundles, trials, LANES))
    exposure = zeros(matrix_of.shape)
    cut_short = zeros(matrix_of.shape)
    cumulative_terms = zeros(listed.costs.shape)
    symbol_numbers = zeros((users,), np.int64)
    matched_noise = zeros((parts * users,))

    listed_matrix = -1  # Neighbouring lanes can hold the same matrix, and then share its list.
    count = 0
    is_cut_short = False
    B = 0.0
    for channel in range(bundles * LANES):
        b, i = divmod(channel, LANES)
        A = matrices[matrix_of[b, i]]
        if listed_matrix != matrix_of[b, i]:
            listed_matrix = matrix_of[b, i]
            R = triangles[listed_matrix]
            count, is_cut_short = _list_largest_terms(prior, steps, A, R, listed)
            B = 0.0
            for d in range(count):
                B += 2 * math.exp(-listed.costs[d])
                cumulative_terms[d] = B
        is_plain = B > 1 or (is_cut_short and count == 0)
        heaviest = max(B / (1 - PLAIN_SHARE), LEAST_CHANCE)  # about the most that an error weighs
        exposure[b, i] = 1.0 if is_plain else round_weight(min(heaviest, 1.0), heaviest, 0.5)
        cut_short[b, i] = is_cut_short

        for t in range(trials):
            if is_plain or B < LEAST_CHANCE:
                weights[b, t, i] = 1.0
                continue
            u = uniforms[b, t]
            if u[_KIND, i] >= PLAIN_SHARE:
                d = pick_index(cumulative_terms[:count], u[_DIFFERENCE, i])
                _move_midway(prior, steps, A, listed.steps[d], u, i, sent[b, t], noise[b, t])
            _read_trial(steps, A, sent[b, t], noise[b, t], i, symbol_numbers, matched_noise)
            ratios = 0.0
            for d in range(count):
                ratios += _root_posterior_ratios(
                    prior, steps, listed.steps[d], listed.costs[d], symbol_numbers, matched_noise
                )
            weight = 1 / (PLAIN_SHARE + ratios / heaviest)
            weights[b, t, i] = round_weight(weight, heaviest, u[_ROUNDING, i])
    return weights, exposure, cut_short


@routine
def _list_largest_terms(
    prior: Prior, steps: Steps, A: Floats, R: Floats, listed: DifferenceList
) -> tuple[int, bool]:
    """List the differences with the largest terms c(d) exp(-|A d|^2 / 8 sigma^2), in `listed`.

    Each has the cost -ln(term). Return how many there are, and whether the search ran out of nodes.

    The differences in which only one user moves give the first bound. The search ends early once
    the terms of one sign pass 1/2, since B > 1 then.

    A: the real matrix, (row, column). R: its `triangles_of`.
    """
    price = 1 / (8 * prior.sigma * prior.sigma)
    cheapest = -math.log(LEAST_CHANCE)
    for user in range(len(listed.path)):
        column_square = 0.0
        for row in range(len(A)):
            column_square += A[row, user] ** 2
        for step in range(1, len(steps.prior_costs), 2):
            step_square = steps.parts[step, 0] ** 2 + steps.parts[step, 1] ** 2
            cheapest = min(cheapest, price * column_square * step_square + steps.prior_costs[step])
    bounds = cheapest + _COST_SPREAD, _COST_SPREAD, 0.5
    return search(R, steps, (price, 1.0), bounds, _MAX_NODES, listed)


@inline
def _negative_of(step: int) -> int:
    """Return the number of a step's negative."""
    if step == 0:
        return 0
    return step + 1 if step & 1 else step - 1


@routine
def _move_midway(
    prior: Prior, steps: Steps, A: Floats, d: Ints, u: Floats, i: int, x: Floats, noise: Floats
) -> None:
    """Give d a random sign, draw lane i of a trial's x for it, and shift the noise by A d / 2.

    d: the number of each user's step, (user,).
    u: the trial's uniforms, (row, lane).
    x: (part, user, lane), overwritten.
    noise: v / sigma, (real row, lane), changed in place.
    """
    parts, users, _ = x.shape
    is_negated = u[_SIGN, i] < 0.5
    for user in range(users):
        step = _negative_of(d[user]) if is_negated else d[user]
        symbol = pick_index(steps.overlaps[step], u[_SYMBOLS + user, i])
        for part in range(parts):
            x[part, user, i] = steps.symbols[symbol, part]
            shift = steps.parts[step, part] / (2 * prior.sigma)
            if shift:
                for row in range(len(A)):
                    noise[row, i] += shift * A[row, part * users + user]


@inline
def _read_trial(
    steps: Steps,
    A: Floats,
    x: Floats,
    noise: Floats,
    i: int,
    symbol_numbers: Ints,
    matched_noise: Floats,
) -> None:
    """Find the numbers of the symbols in lane i of a trial, and A^T times its noise.

    x: (part, user, lane).
    noise: v / sigma, (real row, lane).
    symbol_numbers: (user,), overwritten.
    matched_noise: (real column,), overwritten.
    """
    parts, users, _ = x.shape
    for user in range(users):
        real = x[0, user, i]
        imaginary = x[1, user, i] if parts == 2 else 0.0
        for s in range(len(steps.symbols)):
            if steps.symbols[s, 0] == real and steps.symbols[s, 1] == imaginary:
                symbol_numbers[user] = s
    for column in range(len(matched_noise)):
        product = 0.0
        for row in range(len(A)):
            product += A[row, column] * noise[row, i]
        matched_noise[column] = product


@routine
def _root_posterior_ratios(
    prior: Prior, steps: Steps, d: Ints, cost: float, symbol_numbers: Ints, matched_noise: Floats
) -> float:
    """Return sqrt(posterior(x + d) / posterior(x)) plus the same for -d.

    The root of the likelihoods' ratio is exp(+-v^T A d / 2 sigma^2 - |A d|^2 / 4 sigma^2).

    d, cost: a listed difference (user,), and its cost.
    symbol_numbers, matched_noise: the trial, as `_read_trial` leaves it.
    """
    users = len(d)
    odds_plus = odds_minus = 1.0  # the roots of the priors' ratios
    correlation = 0.0  # v^T A d / 2 sigma^2
    square = cost  # |A d|^2 / 8 sigma^2, once the steps' prior costs are taken off
    for user in range(users):
        step = d[user]
        if step == 0:
            continue
        odds_plus *= steps.odds[step, symbol_numbers[user]]
        odds_minus *= steps.odds[_negative_of(step), symbol_numbers[user]]
        square -= steps.prior_costs[step]
        for part in range(prior.parts):
            matched = matched_noise[part * users + user]
            correlation += steps.parts[step, part] * matched / (2 * prior.sigma)
    # The caps keep the sum over a whole list finite.
    likelihood_plus = math.exp(min(correlation - 2 * square, 700.0))
    likelihood_minus = math.exp(min(-correlation - 2 * square, 700.0))
    return min(odds_plus * likelihood_plus + odds_minus * likelihood_minus, 1e300)
