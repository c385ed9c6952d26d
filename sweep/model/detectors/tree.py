"""The search tree that the K-best and MAP detectors walk: its costs, its paths and its children.

Factor [A; sqrt(a) I] = Q R, with a ridge a. A level of the tree is one user, and a path fixes the
users from the last level down. At level k, whose centre (the soft estimate, given the levels above)
is c, the symbol s costs

    r_kk^2 |c - s|^2 / 2 + lambda [s != 0] - a |s|^2 / 2 + shift,

where the shift is the least that makes no cost negative. The last three terms are the symbol's own
cost. Along a whole path the costs add up to ||y - A x||^2 / 2 + lambda ||x||_0 and a constant.

A real symbol has one part, and a complex symbol has two. A trial has one or more slots, and a frame
is all that a complex user sends in them. A `choice` names a child of a node: by its symbol in the
real model, and by the number of its frame in the complex model.

A path is an array (slot, entry), with an entry for each part of each user, and with rows that are
padded to whole SIMD vectors of LANES numbers. It holds the symbols of the levels that are fixed,
and for the others diag(R)^-1 Q^H [y; 0] with those symbols cancelled. Outside the tree, each
channel has one lane of the SIMD vectors, so a tree and its paths are read from one lane at a time.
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

# The entries of `Tree.symbol_costs`. The own cost of s != 0 is the entry _ACTIVE, less the entry
# _PER_ENERGY times |s|^2. That of 0 is the entry _SILENT.
_ACTIVE, _PER_ENERGY, _SILENT = range(3)

# How far the listing of a node's children, by rising cost, has got. In the real model it holds the
# next symbols below and above the unbiased centre, and the cost of 0 (inf once 0 has been listed).
# In the complex model it holds the cost and the number of the last frame, and an unused 0.
Cursor: TypeAlias = tuple[float, float, float]


class Tree(NamedTuple):
    """The search tree of one channel: its triangular factor, and what each symbol costs."""

    parts: int  # of a symbol
    largest_symbol: float  # of the real model
    frames: Floats  # (2 * slot + part, frame), as `frames_of` returns them, but padded
    frame_costs: Floats  # (frame,): the own cost of each frame, and inf in the padding
    symbol_costs: Floats  # (3,): the terms of a symbol's own cost
    columns: Floats  # (column, row): diag(R)^-1 R as a real matrix, above its diagonal
    weights: Floats  # (level,): r_kk^2 / 2
    inverse_gains: Floats  # (level,): 1 / (1 - a / r_kk^2), which makes a centre unbiased


def frames_of(prior: Prior) -> Floats:
    """Return all that a complex user can send in a trial, with the frame of zeros last.

    Returns: (2 * slot + part, frame). It is empty in the real model.
    """
    if prior.parts == 1:
        return np.zeros((0, 0))
    hashable_points = tuple(map(tuple, prior.points.tolist()))
    return _list_frames(int(prior.M), hashable_points, prior.slots)


@lru_cache(maxsize=16)
def _list_frames(M: int, points: tuple[tuple[float, ...], ...], slots: int) -> Floats:
    if not points:  # A square grid is given by M alone.
        points = tuple(product(range(1 - 2 * M, 2 * M, 2), repeat=2))
    frames = np.array(list(product(points, repeat=slots)), float).reshape(-1, 2 * slots)
    silence = np.zeros((1, 2 * slots))
    return np.ascontiguousarray(np.concatenate([frames, silence]).T)


@allocating
def new_tree(prior: Prior, frames: Floats, users: int) -> Tree:
    """Return a tree for this many users, which `set_tree` must fill before it is searched.

    frames: as `frames_of` returns them.
    """
    frame_count = frames.shape[1]
    padded_frames = workspace(len(frames), frame_count)
    for coordinate in range(len(frames)):
        for number in range(frame_count):
            padded_frames[coordinate, number] = frames[coordinate, number]
    candidates = frame_count
    if frame_count > 0 and prior.penalty == -math.inf:  # At p = 1, drop the last frame, 0.
        candidates -= 1
    entries = prior.parts * users
    return Tree(
        parts=prior.parts,
        largest_symbol=2 * prior.M - 1,
        frames=padded_frames,
        frame_costs=zeros((padded(candidates),)),
        symbol_costs=zeros((3,)),
        columns=workspace(entries, entries),
        weights=zeros((users,)),
        inverse_gains=zeros((users,)),
    )


@routine
def set_tree(
    prior: Prior, frame_count: int, F: Floats, lane: int, a: float, lam: float, tree: Tree
) -> None:
    """Overwrite `tree` with the tree of the channel in one lane, at the ridge a and lambda = lam.

    frame_count: the number of frames, without the padding.
    F: the factors R of LANES channels, (column, part, row, lane).
    """
    costs = tree.symbol_costs
    largest_ridge_term = 0.5 * a * prior.peak * prior.slots  # a |s|^2 / 2
    costs[_ACTIVE] = max(lam, largest_ridge_term)  # lambda + shift
    costs[_PER_ENERGY] = 0.5 * a
    costs[_SILENT] = max(largest_ridge_term - lam, 0.0)  # the shift
    for number in range(len(tree.frame_costs)):
        energy = 0.0
        for coordinate in range(len(tree.frames)):
            energy += tree.frames[coordinate, number] ** 2
        if number >= frame_count:
            tree.frame_costs[number] = math.inf
        elif energy:
            tree.frame_costs[number] = costs[_ACTIVE] - costs[_PER_ENERGY] * energy
        else:
            tree.frame_costs[number] = costs[_SILENT]

    parts = tree.parts
    for j in range(len(F)):
        r = F[j, 0, j, lane]
        tree.weights[j] = 0.5 * r * r
        tree.inverse_gains[j] = 1 / max(1 - a / (r * r), 1e-16)
        for k in range(j + 1, len(F)):
            real = F[k, 0, j, lane] / r
            tree.columns[parts * k, parts * j] = real
            if parts == 2:
                imaginary = F[k, 1, j, lane] / r
                tree.columns[2 * k, 2 * j + 1] = imaginary
                tree.columns[2 * k + 1, 2 * j] = -imaginary
                tree.columns[2 * k + 1, 2 * j + 1] = real


# Paths


@inline
def read_path(vectors: Floats, lane: int, path: Floats) -> None:
    """Overwrite a path with one lane of a trial's vectors (slot, part, user, lane)."""
    slots, parts, users, _ = vectors.shape
    for slot in range(slots):
        for k in range(users):
            for part in range(parts):
                path[slot, parts * k + part] = vectors[slot, part, k, lane]


@inline
def write_path(path: Floats, lane: int, vectors: Floats) -> None:
    """Overwrite one lane of a trial's vectors (slot, part, user, lane) with a path."""
    slots, parts, users, _ = vectors.shape
    for slot in range(slots):
        for k in range(users):
            for part in range(parts):
                vectors[slot, part, k, lane] = path[slot, parts * k + part]


@inline
def copy_path(source: Floats, target: Floats) -> None:
    """Overwrite the path `target` with the path `source`."""
    for slot in range(len(source)):
        for first in range(0, source.shape[1], LANES):
            store(target, (slot, first), load(source, (slot, first)))


@inline
def extend_path(tree: Tree, k: int, choice: float, parent: Floats, child: Floats) -> None:
    """Overwrite the path `child` with the path `parent`, with level k fixed at `choice`.

    The chosen symbols are cancelled from the centres of the levels below.
    """
    if tree.parts == 1:
        for first in range(0, parent.shape[1], LANES):
            column = load(tree.columns, (k, first))
            store(child, (0, first), fma(column, -choice, load(parent, (0, first))))
        child[0, k] = choice
        return
    for slot in range(len(parent)):
        real = tree.frames[2 * slot, int(choice)]
        imaginary = tree.frames[2 * slot + 1, int(choice)]
        for first in range(0, parent.shape[1], LANES):
            centres = fma(load(tree.columns, (2 * k, first)), -real, load(parent, (slot, first)))
            centres = fma(load(tree.columns, (2 * k + 1, first)), -imaginary, centres)
            store(child, (slot, first), centres)
        child[slot, 2 * k] = real
        child[slot, 2 * k + 1] = imaginary


# The children of a node, from the cheapest on (Schnorr and Euchner's order)


@inline
def first_cursor(tree: Tree, k: int, path: Floats) -> Cursor:
    """Return the cursor that stands before the first of a path's children at level k."""
    if tree.parts == 2:
        return -math.inf, 0.0, 0.0
    c = path[0, k]
    clipped = min(max(c * tree.inverse_gains[k], -tree.largest_symbol), tree.largest_symbol)
    above = 2.0 * np.ceil(clipped * 0.5 - 0.5) + 1  # the next odd number
    zero_cost = tree.weights[k] * c * c + tree.symbol_costs[_SILENT]
    return above - 2, above, zero_cost


@inline
def next_child(tree: Tree, k: int, path: Floats, cursor: Cursor) -> tuple[float, float, Cursor]:
    """Return the cheapest child at level k that is left: its choice, its cost, and the next cursor.

    The cost is that of level k alone, and is inf if no child is left.
    """
    if tree.parts == 2:
        return _next_frame(tree, k, path, cursor[0], cursor[1])
    below, above, zero_cost = cursor
    largest = tree.largest_symbol
    c = path[0, k]
    unbiased = c * tree.inverse_gains[k]
    middle = 0.5 * (below + above)
    # The bitwise operators here, and the products with conditions below, avoid branches.
    # A tie goes to the smaller magnitude.
    below_is_nearer = (unbiased < middle) | ((unbiased == middle) & (unbiased > 0))
    takes_below = (below >= -largest) & ((above > largest) | below_is_nearer)
    s = below if takes_below else above
    distance_cost = tree.weights[k] * (c - s) * (c - s)
    own_cost = tree.symbol_costs[_ACTIVE] - tree.symbol_costs[_PER_ENERGY] * s * s
    cost = distance_cost + own_cost
    cost = math.inf if s > largest else cost  # Both sides may have run out of symbols.
    if zero_cost <= cost:
        return 0.0, zero_cost, (below, above, math.inf)
    return s, cost, (below - 2 * (s == below), above + 2 * (s == above), zero_cost)


@inline
def _next_frame(
    tree: Tree, k: int, path: Floats, last_cost: float, last_number: float
) -> tuple[float, float, Cursor]:
    """Return `next_child` in the complex model, where frames come by cost and then by number.

    It prices all frames again, LANES at a time, and takes the first that comes after the last one.
    """
    best_costs = best_numbers = splat(math.inf)  # the best in each lane
    for first in range(0, len(tree.frame_costs), LANES):
        square = splat(0.0)
        for slot in range(len(path)):
            real = load(tree.frames, (2 * slot, first)) - path[slot, 2 * k]
            imaginary = load(tree.frames, (2 * slot + 1, first)) - path[slot, 2 * k + 1]
            square = fma(real, real, fma(imaginary, imaginary, square))
        cost = fma(tree.weights[k], square, load(tree.frame_costs, first))
        number = iota() + first
        # The frames that have been listed already get the cost inf.
        if_tied = where(cost == last_cost, where(number > last_number, cost, math.inf), math.inf)
        cost = where(cost > last_cost, cost, if_tied)
        is_better = cost < best_costs
        best_costs = where(is_better, cost, best_costs)
        best_numbers = where(is_better, number, best_numbers)
    cheapest = least(best_costs)
    choice = least(where(best_costs == cheapest, best_numbers, math.inf))
    return choice, cheapest, (cheapest, choice, 0.0)
