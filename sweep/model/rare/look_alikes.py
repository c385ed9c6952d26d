"""Matrices for `map`: Gaussian ones under which two signals look alike, and their weights.

For a standard Gaussian A with m rows, |A d| / |d| is a chi variable with m degrees of freedom. So
N(t), the expected sum of c(d) over the pairs +-d with |A d| < t, is a sum over the lengths of d. A
ladder has rungs t at which N(t) doubles. Three matrices in four pick a rung, pick d by its share of
N(t), and are shrunk along d to a length below t. The weight w of any matrix is then

    1 / w = 1/4 + 3/4 mean over the rungs of (sum of c(d) over the pairs with |A d| < t) / N(t).

Squared lengths are rounded to whole `sizes`, so that convolutions can count the differences.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, gammaincinv

from sweep.model.channels.checks import real_model
from sweep.model.rare.differences import PLAIN, Steps, room_for, search, steps_of, triangles_of
from sweep.model.rare.trials import pick
from sweep.model.signal.alphabets import Alphabet
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import kernel
from sweep.numerics.memory import zeros
from sweep.numerics.simd import workspace
from sweep.numerics.streams import FADING, uniforms

_PURPOSE = FADING + 1024
_RAREST, _LIKELIEST = 1e-14, 3.0  # N(t) at the ends of the ladder
_USEFUL = 0.01  # the least N(t) at its top, below which the plain quarter leaves a gap
_SHORTEST = 1e-11  # t, which rounding must leave some digits
_NODES, _PAIRS = 20_000, 200  # to be expected in the search for the pairs, and among them
_OVERRUN = 40  # times as many end a search
_USERS, _SIZES = 128, 2**15  # the most for which a ladder is tried
_LIGHTEST = 1e-100
_KIND, _RUNG, _SIZE, _LENGTH, _STEPS = range(5)  # a matrix's uniforms


class Ladder(NamedTuple):
    """For one prior and one shape."""

    steps: Steps
    sizes: Ints  # of each step
    ways: Floats  # by users and total size, the sum of c(d)
    squares: Floats  # t^2 of each rung, rising, in the unit of the sizes
    shares: Floats  # by rung, the running sum of 2 N(t) over the total sizes
    room: int = _OVERRUN * _PAIRS  # for the pairs of one matrix


@lru_cache(maxsize=64)
def ladder_of(alphabet: Alphabet, p: float, users: int, rows: int) -> Ladder | None:
    """For a real model with so many rows. None if the list of differences would be too long."""
    from scipy.optimize import brentq  # slow to import

    steps = steps_of(alphabet, p)
    lengths = np.square(steps.parts).sum(axis=1)
    sizes = np.rint(4 * lengths / lengths[1]).astype(np.int64)
    sizes //= np.gcd.reduce(sizes)
    if users > _USERS or users * sizes.max() > _SIZES:
        return None
    weights = np.array([math.exp(-toll) for toll in steps.tolls])
    ways, counts = (_convolved(sizes, each, users) for each in (weights, np.ones(len(sizes))))
    totals = np.arange(1, ways.shape[1])

    def pairs(table: Floats, square: float, degrees: int = rows) -> float:
        below = chdtr(degrees, square / totals) if degrees > 0 else 1.0
        return math.fsum(table[1:] * below) / 2

    def is_affordable(square: float) -> bool:
        depths = ((k, rows - (users - k) * alphabet.parts) for k in range(1, users + 1))
        nodes = sum(pairs(counts[k], square, degrees) for k, degrees in depths)
        return nodes < _NODES and pairs(counts[users], square) < _PAIRS

    def square_at(height: float) -> float:
        ends = 2 * math.log(_SHORTEST), math.log(1e3 * rows * len(totals))
        if pairs(ways[users], math.exp(ends[0])) > height:
            return 0.0
        found = brentq(lambda x: pairs(ways[users], math.exp(x)) - height, *ends, xtol=1e-4)
        return float(np.float32(math.exp(found)))

    top = min(_LIKELIEST, ways[users, 1:].sum() / 4)
    heights = top * 0.5 ** np.arange(math.ceil(math.log2(top / _RAREST)) + 1)
    squares = [square for square in map(square_at, heights) if square]
    while squares and not is_affordable(squares[0]):
        squares.pop(0)
    if not squares or pairs(ways[users], squares[0]) < _USEFUL * min(top, 1.0):
        return None
    rungs = np.array(squares[::-1])
    shares = np.cumsum(ways[users, 1:] * chdtr(rows, rungs[:, None] / totals), axis=1)
    return Ladder(steps, sizes, ways, rungs, shares)


def _convolved(sizes: Ints, weights: Floats, users: int) -> Floats:
    ways = np.zeros((users + 1, users * sizes.max() + 1))
    ways[0, 0], each = 1, np.bincount(sizes, weights)
    for k in range(users):
        for size in np.flatnonzero(each):
            ways[k + 1, size:] += each[size] * ways[k, : ways.shape[1] - size]
    return ways


def fade(ladder: Ladder, key: int, indices: Ints, G: Array, parts: int) -> tuple[Array, Floats]:
    """From real or complex matrices whose parts are standard normal: the new ones, and weights.

    Symbols have so many `parts`. Real ones on a complex matrix are the entries of [Re x; Im x].
    """
    is_complex, users = np.iscomplexobj(G), len(ladder.ways) - 1
    rows = G.shape[1] * (1 + is_complex)
    u, d, squares, totals = _choose(ladder, key, indices)
    chance = u[:, _LENGTH] * chdtr(rows, squares / totals)
    lengths = np.sqrt(2 * gammaincinv(rows / 2, chance))
    if parts == 1 and is_complex:
        d = d[:, : users // 2] + 1j * d[:, users // 2 :]
    is_faded, faded = u[:, _KIND] >= PLAIN, G.astype(complex)
    _shrink(faded, d, lengths, is_faded)
    stack = faded if is_complex else faded.real.copy()
    R = triangles_of(real_model(stack) if parts == 1 and is_complex else stack)
    return stack, _weights(ladder, R, is_faded)


@kernel
def _choose(ladder: Ladder, key: int, indices: Ints) -> tuple[Floats, Array, Floats, Floats]:
    """For each matrix its uniforms, a difference, its rung's square, and its total size."""
    count, users, steps = len(indices), len(ladder.ways) - 1, ladder.steps
    u, d = workspace(count, _STEPS + users), zeros((count, users), np.complex128)
    squares = zeros((count,))
    totals = zeros((count,))
    shares = zeros((len(ladder.sizes),))
    for b in range(count):
        uniforms(key, _PURPOSE, indices[b], 0, u[b : b + 1])
        rung = int(u[b, _RUNG] * len(ladder.squares))
        left = 1 + pick(ladder.shares[rung], u[b, _SIZE])
        squares[b], totals[b] = ladder.squares[rung], left
        for user in range(users - 1, -1, -1):
            share = 0.0
            for step in range(len(shares)):
                if ladder.sizes[step] <= left:
                    share += (
                        math.exp(-steps.tolls[step]) * ladder.ways[user, left - ladder.sizes[step]]
                    )
                shares[step] = share
            step = pick(shares, u[b, _STEPS + user])
            d[b, user] = complex(steps.parts[step, 0], steps.parts[step, 1])
            left -= ladder.sizes[step]
    return u, d, squares, totals


@kernel
def _shrink(G: Array, d: Array, lengths: Floats, is_faded: Array) -> None:
    """Scale each matrix along d alone, so that |G d| / |d| has this length."""
    count, m, n = G.shape
    image = zeros((m,), np.complex128)
    for b in range(count):
        square = size = 0.0
        for j in range(n):
            size += abs(d[b, j]) ** 2
        for i in range(m):
            image[i] = 0
            for j in range(n):
                image[i] += G[b, i, j] * d[b, j]
            square += abs(image[i]) ** 2
        change = (lengths[b] * math.sqrt(size / square) - 1) / size
        for i in range(m if is_faded[b] else 0):
            for j in range(n):
                G[b, i, j] += change * image[i] * d[b, j].conjugate()


@kernel
def _weights(ladder: Ladder, R: Floats, is_faded: Array) -> Floats:
    """A matrix whose search overruns is left to the plain quarter, which alone stands for it."""
    steps, users, rungs = ladder.steps, len(ladder.ways) - 1, len(ladder.squares)
    found, weights = room_for(ladder.room, users, R.shape[1] // users), zeros((len(R),))
    lengths, stretch = zeros(steps.tolls.shape), 0.0
    for step in range(1, len(lengths)):
        lengths[step] = steps.parts[step, 0] ** 2 + steps.parts[step, 1] ** 2
        stretch = max(stretch, lengths[step] / ladder.sizes[step])
    for b in range(len(R)):
        bounds = stretch * ladder.squares[rungs - 1], math.inf, math.inf
        count, is_cut = search(R[b], steps, (1.0, 0.0), bounds, _OVERRUN * _NODES, found)
        density = 0.0
        for d in range(count):
            length, size, toll = 0.0, 0, 0.0
            for step in found.steps[d]:
                length = length + lengths[step]
                size = size + ladder.sizes[step]
                toll = toll + steps.tolls[step]
            for rung in range(rungs - 1, -1, -1):
                if found.costs[d] * size / length >= ladder.squares[rung]:
                    break
                density += 2 * math.exp(-toll) / ladder.shares[rung, -1]
        weights[b] = max(1 / (PLAIN + (1 - PLAIN) * density / rungs), _LIGHTEST)
        if is_cut or count == len(found.costs):
            weights[b] = _LIGHTEST if is_faded[b] else 1 / PLAIN
    return weights
