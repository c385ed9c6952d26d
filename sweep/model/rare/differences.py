"""The differences d = x' - x between two signals, and the search for those that A makes short.

A difference has the weight c(d): the product over the users of the sum over s of
sqrt(prior(s) prior(s + d_j)).

Trials for `map`, which fails where the noise points from a signal to one that looks alike.

List the differences d with the largest terms c(d) exp(-|A d|^2 / 8 sigma^2), and let B be their sum
over both signs. If B > 1, the trials stay plain. Else a quarter do. The rest pick d by its term,
draw x in proportion to sqrt(prior(x) prior(x + d)), and shift the noise by A d / 2. A trial has the
weight u, where

    1 / u = 1/4 + 3/4 (1 / B) sum over the list of sqrt(posterior(x + d) / posterior(x)).

The plain quarter keeps the estimate unbiased, whatever the list leaves out.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sweep.model.orderings.table import Factored
from sweep.model.rare.trials import LEAST, Trials, Weights, in_steps, pick, symbols_of
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import allocating, inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES


class Steps(NamedTuple):
    """The differences of one user's symbols. After 0, each one precedes its negative."""

    parts: Floats  # by step: real and imaginary
    tolls: Floats  # -ln c
    symbols: Floats  # likewise by symbol
    overlaps: Floats  # by step and symbol, the running sum of sqrt(prior(s) prior(s + step))
    odds: Floats  # by step and symbol, sqrt(prior(s + step) / prior(s))


@lru_cache(maxsize=64)
def steps_of(alphabet: Alphabet, p: float) -> Steps:
    """In a kernel's units, from the shortest to the longest."""
    symbols, chances = (x[: alphabet.size + (p < 1)] for x in symbols_of(alphabet, p))
    points = symbols[:, 0] + 1j * symbols[:, 1]
    every = np.round(points[None] - points[:, None], 11) + 0j  # from a symbol to another
    ahead = np.unique(every[(every.real > 0) | (every.real == 0) & (every.imag > 0)])
    ahead = ahead[np.argsort(np.round(np.abs(ahead), 9), kind="stable")]
    steps = np.r_[0, np.c_[ahead, -ahead].ravel()]
    numbers = {step: number for number, step in enumerate(steps.tolist())}
    odds = np.zeros((len(steps), len(points)))
    for (s, target), step in np.ndenumerate(every):
        odds[numbers[step], s] = math.sqrt(chances[target] / chances[s])
    overlaps = np.cumsum(odds * chances, axis=1)
    tolls = np.array([0.0, *(-math.log(min(c, 1.0)) for c in overlaps[1:, -1])])
    return Steps(np.stack([steps.real, steps.imag], axis=1), tolls, symbols, overlaps, odds)


def triangles_of(stack: Array) -> Floats:
    """R with |R d| = |A d| for a real or complex stack of any shape. A user's parts adjoin."""
    count, m, n = stack.shape
    return Factored.of(np.concatenate([stack, np.zeros((count, max(n - m, 0), n))], axis=1)).R


class Found(NamedTuple):
    """A list of differences, of which only one sign is kept, and the memory of the search."""

    steps: Ints  # by difference and user
    costs: Floats
    path: Ints  # by user
    spent: Floats  # by level, with one more for the root
    sums: Floats  # by level and row: R d over the users that are fixed


@allocating
def room_for(count: int, users: int, parts: int) -> Found:
    """For so many differences."""
    lists = zeros((count, users), np.int64), zeros((count,)), zeros((users,), np.int64)
    return Found(*lists, zeros((users + 1,)), zeros((users + 1, users * parts)))


@inline
def _next_step(
    R: Floats,
    steps: Steps,
    prices: tuple[float, float],
    k: int,
    is_first: bool,
    bound: float,
    found: Found,
) -> float:
    """Move level k to its next step that stays under the bound. Returns the cost, or inf."""
    parts, above = len(R) // len(found.path), found.sums[k + 1]
    top, bottom = k * parts, k * parts + parts - 1
    for step in range(found.path[k] + 1, len(steps.tolls)):
        if is_first and step and not step & 1:
            continue
        square = above[top] + R[top, top] * steps.parts[step, 0]
        if parts == 2:
            square += R[top, bottom] * steps.parts[step, 1]
            square = square**2 + (above[bottom] + R[bottom, bottom] * steps.parts[step, 1]) ** 2
        else:
            square *= square
        cost = found.spent[k + 1] + prices[0] * square + prices[1] * steps.tolls[step]
        if cost < bound:
            found.path[k] = step
            return cost  # type: ignore[no-any-return]
    return math.inf


@inline
def _keep(cost: float, count: int, found: Found) -> tuple[int, float]:
    """List the path, in place of the dearest if there is no room. Returns the count and a bound."""
    place = count if count < len(found.costs) else _dearest(found.costs)
    found.costs[place], count = cost, min(count + 1, len(found.costs))
    for user in range(len(found.path)):
        found.steps[place, user] = found.path[user]
    return count, found.costs[_dearest(found.costs)] if count == len(found.costs) else math.inf


@inline
def _dearest(costs: Floats) -> int:
    place = 0
    for other in range(len(costs)):
        place = other if costs[other] > costs[place] else place
    return place


@routine
def search(
    R: Floats,
    steps: Steps,
    prices: tuple[float, float],
    bounds: tuple[float, float, float],
    nodes: int,
    found: Found,
) -> tuple[int, bool]:
    """List the cheapest d != 0, where d costs prices[0] |R d|^2 - prices[1] ln c(d).

    Costs stay below bounds[0], and within bounds[1] of the least. The search ends early once the
    sum of exp(-cost) passes bounds[2]. Returns the count, and whether the nodes ran out.
    """
    (bound, spread, enough), users = bounds, len(found.path)
    parts, k, count, mass, moved = len(R) // users, users - 1, 0, 0.0, -1
    found.path[k] = -1
    while k < users and mass <= enough:
        moved = moved if moved > k else -1  # the last level whose step is not 0
        cost = _next_step(R, steps, prices, k, moved < 0, bound, found)
        if cost == math.inf:
            k += 1
            continue
        if not nodes:
            return count, True
        step, nodes = found.path[k], nodes - 1
        moved = k if moved < 0 and step else moved
        if k:
            for row in range(k * parts):
                found.sums[k, row] = found.sums[k + 1, row]
                for part in range(parts):
                    found.sums[k, row] += R[row, k * parts + part] * steps.parts[step, part]
            found.spent[k], k = cost, k - 1
            found.path[k] = -1
        elif moved >= 0:
            count, dearest = _keep(cost, count, found)
            bound, mass = min(bound, dearest, cost + spread), mass + math.exp(-cost)
    return count, False


PLAIN = 0.25
_SPREAD = 9.0  # terms that are exp(-_SPREAD) times the largest, or less, are left out
_LISTED = 48  # differences, and four more for each real column
_NODES = 2**19
_KIND, _DIFFERENCE, _SIGN, _ROUNDING, _SYMBOLS = range(5)  # the rows of a trial's uniforms


def aim(trials: Trials) -> Weights:
    """Change three trials in four so that they lie midway between two signals."""
    channels, prior = trials.channels, trials.prior
    if "triangles" not in channels.kept:
        channels.kept["triangles"] = triangles_of(channels.with_parts(prior.parts).matrices())
    stacks = channels.A, channels.kept["triangles"], channels.which
    uniforms = trials.uniforms(_SYMBOLS + trials.sent.shape[3])
    steps = steps_of(trials.alphabet, prior.p)
    return Weights(*_aim(prior, steps, stacks, uniforms, trials.sent, trials.noise))


@routine
def _list(prior: Prior, steps: Steps, A: Floats, R: Floats, found: Found) -> tuple[int, bool]:
    """The differences with the largest terms. Those of single users give the first bound."""
    price, cheapest = 1 / (8 * prior.sigma * prior.sigma), -math.log(LEAST)
    for user in range(len(found.path)):
        square = 0.0
        for row in range(len(A)):
            square += A[row, user] ** 2
        for step in range(1, len(steps.tolls), 2):
            length = steps.parts[step, 0] ** 2 + steps.parts[step, 1] ** 2
            cheapest = min(cheapest, price * square * length + steps.tolls[step])
    return search(R, steps, (price, 1.0), (cheapest + _SPREAD, _SPREAD, 0.5), _NODES, found)


@inline
def _signed(step: int, is_negated: bool) -> int:
    return step + 2 * (step & 1) - 1 if step and is_negated else step


@routine
def _move(
    prior: Prior, steps: Steps, A: Floats, d: Ints, u: Floats, i: int, x: Floats, noise: Floats
) -> None:
    """Draw lane i of a trial's x for the difference d or its negative, and shift its noise."""
    parts, users, _ = x.shape
    for user in range(users):
        step = _signed(d[user], u[_SIGN, i] < 0.5)
        symbol = pick(steps.overlaps[step], u[_SYMBOLS + user, i])
        for part in range(parts):
            x[part, user, i] = steps.symbols[symbol, part]
            shift = steps.parts[step, part] / (2 * prior.sigma)
            for row in range(len(A) if shift else 0):
                noise[row, i] += shift * A[row, part * users + user]


@inline
def _read(
    steps: Steps, A: Floats, x: Floats, noise: Floats, i: int, symbols: Ints, pulls: Floats
) -> None:
    """The numbers of a trial's symbols, and A^T times its noise."""
    parts, users, _ = x.shape
    for user in range(users):
        real, imaginary = x[0, user, i], x[parts - 1, user, i] * (parts - 1)
        for s in range(len(steps.symbols)):
            if steps.symbols[s, 0] == real and steps.symbols[s, 1] == imaginary:
                symbols[user] = s
    for column in range(len(pulls)):
        pull = 0.0
        for row in range(len(A)):
            pull += A[row, column] * noise[row, i]
        pulls[column] = pull


@routine
def _rivalry(
    prior: Prior, steps: Steps, d: Ints, cost: float, symbols: Ints, pulls: Floats
) -> float:
    """sqrt(posterior(x + d) / posterior(x)), and the same for -d."""
    ahead, behind, pull, square, users = 1.0, 1.0, 0.0, cost, len(d)
    for user in range(users):
        step = d[user]
        if step:
            ahead *= steps.odds[step, symbols[user]]
            behind *= steps.odds[_signed(step, True), symbols[user]]
            square -= steps.tolls[step]
            for part in range(prior.parts):
                pull += steps.parts[step, part] * pulls[part * users + user] / (2 * prior.sigma)
    growth = math.exp(min(pull - 2 * square, 700.0)), math.exp(min(-pull - 2 * square, 700.0))
    return min(ahead * growth[0] + behind * growth[1], 1e300)


@kernel
def _aim(
    prior: Prior,
    steps: Steps,
    stacks: tuple[Floats, Floats, Ints],
    uniforms: Floats,
    sent: Floats,
    noise: Floats,
) -> tuple[Floats, Floats, Floats]:
    matrices, triangles, which = stacks
    bundles, trials, parts, users, _ = sent.shape
    found = room_for(_LISTED + 4 * parts * users, users, parts)
    weights = zeros((bundles, trials, LANES))
    exposure = zeros(which.shape)
    cut = zeros(which.shape)
    terms = zeros(found.costs.shape)
    symbols = zeros((users,), np.int64)
    pulls = zeros((parts * users,))
    listed, count, is_cut, B = -1, 0, False, 0.0
    for place in range(bundles * LANES):
        b, i = divmod(place, LANES)
        A = matrices[which[b, i]]
        if listed != which[b, i]:
            listed, B = which[b, i], 0.0
            count, is_cut = _list(prior, steps, A, triangles[listed], found)
            for d in range(count):
                B = terms[d] = B + 2 * math.exp(-found.costs[d])
        is_plain = B > 1 or (is_cut and not count)
        most = max(B / (1 - PLAIN), LEAST)
        exposure[b, i], cut[b, i] = 1.0 if is_plain else in_steps(min(most, 1.0), most, 0.5), is_cut
        for t in range(trials):
            u, weights[b, t, i] = uniforms[b, t], 1.0
            if is_plain or B < LEAST:
                continue
            if u[_KIND, i] >= PLAIN:
                d = pick(terms[:count], u[_DIFFERENCE, i])
                _move(prior, steps, A, found.steps[d], u, i, sent[b, t], noise[b, t])
            _read(steps, A, sent[b, t], noise[b, t], i, symbols, pulls)
            rivals = 0.0
            for d in range(count):
                rivals += _rivalry(prior, steps, found.steps[d], found.costs[d], symbols, pulls)
            weights[b, t, i] = in_steps(1 / (PLAIN + rivals / most), most, u[_ROUNDING, i])
    return weights, exposure, cut
