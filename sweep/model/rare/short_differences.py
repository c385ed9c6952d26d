"""The differences d = x' - x between two signals, and the search for those that A makes short.

A difference has the weight c(d): the product over the users of the sum over s of
sqrt(prior(s) prior(s + d_j)).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sweep.model.alphabets.alphabet import Alphabet
from sweep.model.orderings import Factored
from sweep.model.rare.trials import symbols_of
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import allocating, inline, routine
from sweep.numerics.memory import zeros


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
