"""Rare sampling of matrices for `map`: Gaussian ones under which two signals look alike.

A difference is d = x' - x for two signals, and a step is one user's entry of a difference. How
easily the prior allows d is measured by c(d), the product over the users j of the sum over s of
sqrt(prior(s) prior(s + d_j)). A pair is d and -d.

For a standard Gaussian A with m rows, |A d| / |d| is a chi variable with m degrees of freedom. So
N(t), the expected sum of c(d) over the pairs with |A d| < t, is a sum over the lengths of d. A
ladder has rungs t at which N(t) doubles. Three matrices in four are faded: they pick a rung, pick d
by its share of N(t), and are shrunk along d to a length below t. The weight w of any matrix is then

    1 / w = 1/4 + 3/4 mean over the rungs of (sum of c(d) over the pairs with |A d| < t) / N(t).

A step's size is its squared length, scaled and rounded to a whole number, and a difference's size
is the sum over its steps. Sizes stand in for |d|^2, so that convolutions can count the differences.
A resumed run must repeat these draws, so every constant here is part of the store format.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, gammaincinv

from sweep.model.channels.checks import real_model
from sweep.model.rare.differences import (
    PLAIN_SHARE,
    Steps,
    new_difference_list,
    search,
    steps_of,
    triangles_of,
)
from sweep.model.rare.trials import pick_index
from sweep.model.signal.alphabets import Alphabet
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.memory import zeros
from sweep.numerics.simd import workspace
from sweep.numerics.streams import FADING, uniforms

_STREAM = FADING + 1024  # This number sets these uniforms apart from all other random streams.
_BOTTOM_N, _TOP_N = 1e-14, 3.0  # N(t) at the ends of a ladder.
# With a smaller N(t) at the top rung, few matrices, faded or plain, would lie just above it.
_LEAST_TOP_N = 0.01
_SHORTEST = 1e-11  # The least t, which rounding must leave some digits.
_EXPECTED_NODES = 20_000  # A rung is dropped if its search is expected to visit more nodes,
_EXPECTED_PAIRS = 200  # or to list more pairs.
_OVERRUN = 40  # A search ends at this many times those nodes or pairs.
_MAX_USERS = 128  # No ladder is tried for more users,
_MAX_SIZE = 2**15  # or if a difference can have a larger size.
_LEAST_WEIGHT = 1e-100  # No mean can notice a weight this small, but its square is still a number.

# A matrix's uniforms. They say whether it stays plain, and pick its rung, the size of d and the
# length of A d. From _STEPS on, each user has one that picks its step.
_KIND, _RUNG, _SIZE, _LENGTH, _STEPS = range(5)


class Ladder(NamedTuple):
    """The rungs t for one prior and one shape of matrix, and the tables from which d is drawn."""

    steps: Steps  # the differences between two of one user's symbols
    sizes: Ints  # (step,)
    mass: Floats  # (users + 1, size): the sum of c(d) over the d of so many users and this size
    squares: Floats  # (rung,): t^2, rising, in the unit of the sizes
    cumulative: Floats  # (rung, size - 1): the running sum over the sizes that ends in 2 N(t)
    max_pairs: int = _OVERRUN * _EXPECTED_PAIRS  # the most that are listed for one matrix


@lru_cache(maxsize=64)
def ladder_of(alphabet: Alphabet, p: float, users: int, rows: int) -> Ladder | None:
    """Return the ladder for matrices whose real model has this many rows.

    Return None if the lists of short differences would be too long for any useful ladder.
    """
    from scipy.optimize import brentq  # slow to import

    steps = steps_of(alphabet, p)
    step_squares = np.square(steps.parts).sum(axis=1)
    sizes = np.rint(4 * step_squares / step_squares[1]).astype(np.int64)
    sizes //= np.gcd.reduce(sizes)
    if users > _MAX_USERS or users * sizes.max() > _MAX_SIZE:
        return None
    step_weights = np.array([math.exp(-cost) for cost in steps.prior_costs])
    mass = _sum_by_size(sizes, step_weights, users)
    counts = _sum_by_size(sizes, np.ones(len(sizes)), users)
    total_sizes = np.arange(1, mass.shape[1])

    def expected_sum(by_size: Floats, square: float, degrees: int = rows) -> float:
        """Return the mean sum of `by_size` over the pairs with |A d|^2 < square."""
        chance_below = chdtr(degrees, square / total_sizes) if degrees > 0 else 1.0
        return math.fsum(by_size[1:] * chance_below) / 2

    def is_affordable(square: float) -> bool:
        # With k users fixed, the search has seen only the last rows of the triangular factor.
        nodes = sum(
            expected_sum(counts[k], square, degrees=rows - (users - k) * alphabet.parts)
            for k in range(1, users + 1)
        )
        return nodes < _EXPECTED_NODES and expected_sum(counts[users], square) < _EXPECTED_PAIRS

    def square_at(N: float) -> float:
        """Return the t^2 at which N(t) = N, or 0 if that t is too short."""

        def excess(log_square: float) -> float:
            return expected_sum(mass[users], math.exp(log_square)) - N

        lowest, highest = 2 * math.log(_SHORTEST), math.log(1e3 * rows * len(total_sizes))
        if excess(lowest) > 0:
            return 0.0
        log_square = brentq(excess, lowest, highest, xtol=1e-4)
        return float(np.float32(math.exp(log_square)))

    top_N = min(_TOP_N, mass[users, 1:].sum() / 4)
    halvings = math.ceil(math.log2(top_N / _BOTTOM_N))
    falling_Ns = top_N * 0.5 ** np.arange(halvings + 1)
    falling = [square for square in map(square_at, falling_Ns) if square]
    while falling and not is_affordable(falling[0]):
        falling.pop(0)
    if not falling or expected_sum(mass[users], falling[0]) < _LEAST_TOP_N * min(top_N, 1.0):
        return None
    squares = np.array(falling[::-1])
    cumulative = np.cumsum(mass[users, 1:] * chdtr(rows, squares[:, None] / total_sizes), axis=1)
    return Ladder(steps, sizes, mass, squares, cumulative)


def _sum_by_size(sizes: Ints, step_weights: Floats, users: int) -> Floats:
    """Sum the product of the steps' weights over all differences of k users and of each size.

    Returns: (k, size), for k = 0, ..., users.
    """
    one_user = np.bincount(sizes, step_weights)
    sums = np.zeros((users + 1, users * sizes.max() + 1))
    sums[0, 0] = 1
    for k in range(users):
        for size in np.flatnonzero(one_user):
            sums[k + 1, size:] += one_user[size] * sums[k, : sums.shape[1] - size]
    return sums


def make_look_alikes(
    ladder: Ladder, key: int, indices: Ints, G: Array, parts: int
) -> tuple[Array, Floats]:
    """Return a copy of Gaussian matrices in which three in four are faded, and all their weights.

    key, indices: the random stream, and the number of each matrix in it.
    G: (matrix, m, n), real or complex, with standard normal parts.
    parts: 1 for real symbols, and 2 for complex ones. On a complex matrix, real symbols are the
        entries of [Re x; Im x].
    """
    is_complex = np.iscomplexobj(G)
    has_split_users = is_complex and parts == 1
    real_rows = 2 * G.shape[1] if is_complex else G.shape[1]
    u, d, rung_squares, total_sizes = _choose_differences(ladder, key, indices)
    if has_split_users:
        half = d.shape[1] // 2
        d = d[:, :half] + 1j * d[:, half:]

    # |G d| / |d| is drawn from the chi distribution, given that it is below the rung.
    quantiles = u[:, _LENGTH] * chdtr(real_rows, rung_squares / total_sizes)
    gains = np.sqrt(2 * gammaincinv(real_rows / 2, quantiles))
    is_faded = u[:, _KIND] >= PLAIN_SHARE
    stack = G.astype(complex)
    _shrink_along(stack, d, gains, is_faded)
    if not is_complex:
        stack = stack.real.copy()

    R = triangles_of(real_model(stack) if has_split_users else stack)
    return stack, _weigh(ladder, R, is_faded)


@kernel
def _choose_differences(
    ladder: Ladder, key: int, indices: Ints
) -> tuple[Floats, Array, Floats, Floats]:
    """Pick a rung for each matrix, and a difference d by its share of that rung's N(t).

    The size of d is picked first, and then each user's step, given the size that is left.

    Returns: the uniforms (matrix, uniform), the complex d (matrix, user), the rung's t^2 (matrix,)
    and the size of d (matrix,).
    """
    count = len(indices)
    users = len(ladder.mass) - 1
    steps = ladder.steps
    u = workspace(count, _STEPS + users)
    d = zeros((count, users), np.complex128)
    rung_squares = zeros((count,))
    total_sizes = zeros((count,))
    cumulative = zeros((len(ladder.sizes),))
    for b in range(count):
        uniforms(key, _STREAM, indices[b], 0, u[b : b + 1])
        rung = int(u[b, _RUNG] * len(ladder.squares))
        size_left = 1 + pick_index(ladder.cumulative[rung], u[b, _SIZE])
        rung_squares[b] = ladder.squares[rung]
        total_sizes[b] = size_left
        for user in range(users - 1, -1, -1):
            total = 0.0
            for step in range(len(cumulative)):
                if ladder.sizes[step] <= size_left:
                    mass_of_others = ladder.mass[user, size_left - ladder.sizes[step]]
                    total += math.exp(-steps.prior_costs[step]) * mass_of_others
                cumulative[step] = total
            step = pick_index(cumulative, u[b, _STEPS + user])
            d[b, user] = complex(steps.parts[step, 0], steps.parts[step, 1])
            size_left -= ladder.sizes[step]
    return u, d, rung_squares, total_sizes


@kernel
def _shrink_along(G: Array, d: Array, gains: Floats, is_faded: Mask) -> None:
    """Scale each matrix that is to be faded along its d alone, so that |G d| / |d| is its gain.

    G: (matrix, m, n), complex, changed in place.
    d: (matrix, n), complex.
    gains, is_faded: (matrix,).
    """
    count, m, n = G.shape
    image = zeros((m,), np.complex128)  # G d
    for b in range(count):
        if not is_faded[b]:
            continue
        d_square = 0.0
        for j in range(n):
            d_square += abs(d[b, j]) ** 2
        image_square = 0.0
        for i in range(m):
            image[i] = 0
            for j in range(n):
                image[i] += G[b, i, j] * d[b, j]
            image_square += abs(image[i]) ** 2
        change = (gains[b] * math.sqrt(d_square / image_square) - 1) / d_square
        for i in range(m):
            for j in range(n):
                G[b, i, j] += change * image[i] * d[b, j].conjugate()


@kernel
def _weigh(ladder: Ladder, R: Floats, is_faded: Mask) -> Floats:
    """List each matrix's pairs below the top rung, and return the matrices' weights w.

    The plain quarter alone stands for the matrices whose search overruns. Such a matrix weighs 4
    if it is plain, and next to nothing if it was faded.

    R: for each matrix A, a real upper triangle with |R d| = |A d|, (matrix, row, column).
    is_faded: (matrix,).
    Returns: (matrix,).
    """
    steps = ladder.steps
    users = len(ladder.mass) - 1
    rungs = len(ladder.squares)
    listed = new_difference_list(ladder.max_pairs, users, R.shape[1] // users)
    weights = zeros((len(R),))
    step_squares = zeros(steps.prior_costs.shape)
    most_per_size = 0.0  # the largest |d|^2 that one unit of size can stand for
    for step in range(1, len(step_squares)):
        step_squares[step] = steps.parts[step, 0] ** 2 + steps.parts[step, 1] ** 2
        most_per_size = max(most_per_size, step_squares[step] / ladder.sizes[step])
    prices = 1.0, 0.0  # A difference costs |A d|^2.
    bounds = most_per_size * ladder.squares[rungs - 1], math.inf, math.inf

    for b in range(len(R)):
        count, is_cut_short = search(
            R[b], steps, prices, bounds, _OVERRUN * _EXPECTED_NODES, listed
        )
        if is_cut_short or count == ladder.max_pairs:
            weights[b] = _LEAST_WEIGHT if is_faded[b] else 1 / PLAIN_SHARE
            continue
        density = 0.0
        for pair in range(count):
            d_square = 0.0
            size = 0
            prior_cost = 0.0
            for step in listed.steps[pair]:
                d_square += step_squares[step]
                size += ladder.sizes[step]
                prior_cost += steps.prior_costs[step]
            image_square = listed.costs[pair] * size / d_square  # |A d|^2 in the unit of the sizes
            for rung in range(rungs - 1, -1, -1):
                if image_square >= ladder.squares[rung]:
                    break
                density += 2 * math.exp(-prior_cost) / ladder.cumulative[rung, -1]
        weights[b] = max(1 / (PLAIN_SHARE + (1 - PLAIN_SHARE) * density / rungs), _LEAST_WEIGHT)
    return weights
