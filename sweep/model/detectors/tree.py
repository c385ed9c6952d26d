"""The tree of the ridge problem, as `kbest` and `map` walk it. A level is one user.

A path fixes the users from the last level down. Symbols s at level k, whose centres are c, cost

    r_kk^2 |c - s|^2 / 2 + lambda [s != 0] - a |s|^2 / 2 + shift,

where the shift is the least that makes no cost negative. A path is an array by slot and place, with
a place for each part of each user. It holds the symbols of the levels that are fixed, and for the
others what is left of their centres.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep.model.signal.priors import Prior
from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import allocating, inline, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    fma,
    iota,
    least,
    load,
    padded,
    splat,
    store,
    where,
    workspace,
)

# How far a level's offers have got. In the real model: the next symbols below and above the aim,
# and the cost of 0. In the complex one: the cost and the number of the last frame.
Offers: TypeAlias = tuple[float, float, float]


class Tree(NamedTuple):
    """Of one channel."""

    parts: int
    top: float  # the largest symbol of the real model
    frames: Floats  # of the complex model, by coordinate and number. The last is 0
    prices: Floats  # what each frame pays, whatever its centre
    tolls: Floats  # a real s != 0 pays tolls[0] - tolls[1] s^2, and 0 pays tolls[2]
    columns: Floats  # of diag(R)^-1 R as a real matrix, above the diagonal
    weights: Floats  # r_kk^2 / 2
    stretch: Floats  # from a centre to its unbiased value, the aim


def frames_of(prior: Prior) -> Floats:
    """All that a complex user can send in a trial, by slot and part, and then by number."""
    if prior.parts == 1:
        return np.zeros((0, 0))
    return _frames(int(prior.M), tuple(map(tuple, prior.points.tolist())), prior.slots)


@lru_cache(maxsize=16)
def _frames(M: int, listed: tuple[tuple[float, ...], ...], slots: int) -> Floats:
    points = listed or tuple(product(range(1 - 2 * M, 2 * M, 2), repeat=2))
    frames = np.array(list(product(points, repeat=slots)), float).reshape(-1, 2 * slots)
    return np.ascontiguousarray(np.concatenate([frames, np.zeros((1, 2 * slots))]).T)


@allocating
def new_tree(prior: Prior, frames: Floats, users: int) -> Tree:
    """To be filled by `take_lane`."""
    count, places = frames.shape[1], prior.parts * users
    table = workspace(len(frames), count)
    for coordinate in range(len(frames)):
        for number in range(count):
            table[coordinate, number] = frames[coordinate, number]
    offered = count - (count > 0 and prior.penalty == -math.inf)
    return Tree(
        parts=prior.parts,
        top=2 * prior.M - 1,
        frames=table,
        prices=zeros((padded(offered),)),
        tolls=zeros((3,)),
        columns=workspace(places, places),
        weights=zeros((users,)),
        stretch=zeros((users,)),
    )


@routine
def take_lane(
    prior: Prior, count: int, F: Floats, lane: int, a: float, lam: float, tree: Tree
) -> None:
    """Make it the tree of one lane's factor F, ridge a and penalty lambda, with `count` frames."""
    parts = tree.parts
    most = 0.5 * a * prior.peak * prior.slots
    tree.tolls[0] = max(lam, most)
    tree.tolls[1] = 0.5 * a
    tree.tolls[2] = max(most - lam, 0.0)
    for number in range(len(tree.prices)):
        energy = 0.0
        for coordinate in range(len(tree.frames)):
            energy += tree.frames[coordinate, number] ** 2
        price = tree.tolls[0] - tree.tolls[1] * energy if energy else tree.tolls[2]
        tree.prices[number] = price if number < count else math.inf
    for j in range(len(F)):
        r = F[j, 0, j, lane]
        tree.weights[j], tree.stretch[j] = 0.5 * r * r, 1 / max(1 - a / (r * r), 1e-16)
        for k in range(j + 1, len(F)):
            real = tree.columns[parts * k, parts * j] = F[k, 0, j, lane] / r
            if parts == 2:
                imaginary = tree.columns[2 * k, 2 * j + 1] = F[k, 1, j, lane] / r
                tree.columns[2 * k + 1, 2 * j] = -imaginary
                tree.columns[2 * k + 1, 2 * j + 1] = real


@inline
def read_path(vectors: Floats, lane: int, path: Floats) -> None:
    """From one lane of a trial's vectors."""
    slots, parts, users, _ = vectors.shape
    for slot in range(slots):
        for k in range(users):
            for part in range(parts):
                path[slot, parts * k + part] = vectors[slot, part, k, lane]


@inline
def write_path(path: Floats, lane: int, vectors: Floats) -> None:
    """The reverse of `read_path`."""
    slots, parts, users, _ = vectors.shape
    for slot in range(slots):
        for k in range(users):
            for part in range(parts):
                vectors[slot, part, k, lane] = path[slot, parts * k + part]


@inline
def copy_path(path: Floats, target: Floats) -> None:
    """target <- path."""
    for slot in range(len(path)):
        for place in range(0, path.shape[1], LANES):
            store(target, (slot, place), load(path, (slot, place)))


@inline
def extend(tree: Tree, k: int, choice: float, parent: Floats, child: Floats) -> None:
    """Fix level k at a symbol, or at the frame with this number."""
    if tree.parts == 1:
        for place in range(0, parent.shape[1], LANES):
            column = load(tree.columns, (k, place))
            store(child, (0, place), fma(column, -choice, load(parent, (0, place))))
        child[0, k] = choice
        return
    for slot in range(len(parent)):
        real, imaginary = tree.frames[2 * slot, int(choice)], tree.frames[2 * slot + 1, int(choice)]
        for place in range(0, parent.shape[1], LANES):
            left = fma(load(tree.columns, (2 * k, place)), -real, load(parent, (slot, place)))
            store(
                child, (slot, place), fma(load(tree.columns, (2 * k + 1, place)), -imaginary, left)
            )
        child[slot, 2 * k], child[slot, 2 * k + 1] = real, imaginary


@inline
def first_offers(tree: Tree, k: int, path: Floats) -> Offers:
    """Before level k has offered anything to a path."""
    if tree.parts == 2:
        return -math.inf, 0.0, 0.0
    c = path[0, k]
    above = 2.0 * np.ceil(min(max(c * tree.stretch[k], -tree.top), tree.top) * 0.5 - 0.5) + 1
    return above - 2, above, tree.weights[k] * c * c + tree.tolls[2]


@inline
def offer(tree: Tree, k: int, path: Floats, offers: Offers) -> tuple[float, float, Offers]:
    """The cheapest choice that is left, its cost (inf if none is), and the offers after it."""
    if tree.parts == 2:
        return _next_frame(tree, k, path, offers[0], offers[1])
    (below, above, zero), c, top = offers, path[0, k], tree.top
    aim, middle = c * tree.stretch[k], 0.5 * (below + above)
    nearer = (aim < middle) | ((aim == middle) & (aim > 0))  # bitwise, so as not to branch
    s = below if (below >= -top) & ((above > top) | nearer) else above
    cost = tree.weights[k] * (c - s) * (c - s) + (tree.tolls[0] - tree.tolls[1] * s * s)
    cost = math.inf if s > top else cost
    if zero <= cost:
        return 0.0, zero, (below, above, math.inf)
    return s, cost, (below - 2 * (s == below), above + 2 * (s == above), zero)


@inline
def _next_frame(
    tree: Tree, k: int, path: Floats, last_cost: float, last: float
) -> tuple[float, float, Offers]:
    """Frames come by their cost, and then by their number."""
    costs = numbers = splat(math.inf)
    for first in range(0, len(tree.prices), LANES):
        square = splat(0.0)
        for slot in range(len(path)):
            real = load(tree.frames, (2 * slot, first)) - path[slot, 2 * k]
            imaginary = load(tree.frames, (2 * slot + 1, first)) - path[slot, 2 * k + 1]
            square = fma(real, real, fma(imaginary, imaginary, square))
        cost, number = fma(tree.weights[k], square, load(tree.prices, first)), iota() + first
        tied = where(cost == last_cost, where(number > last, cost, math.inf), math.inf)
        cost = where(cost > last_cost, cost, tied)
        costs, numbers = where(cost < costs, cost, costs), where(cost < costs, number, numbers)
    cheapest = least(costs)
    choice = least(where(costs == cheapest, numbers, math.inf))
    return choice, cheapest, (cheapest, choice, 0.0)
