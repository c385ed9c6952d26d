"""Count what a detector got wrong, for a tile of LANES trials at a time.

The 2M non-zero symbols, in rising order, carry the words of the reflected Gray code. Zeros carry
no bits. Columns j and j + n/2 of A are the two parts of one complex symbol.

Count the errors of the general path's answers, in either model.
"""

import math

import numpy as np

from sweep.model.detectors.problem import Answer
from sweep.model.signal.priors import Prior, nearest_listed, nearest_symbol
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.lanes import Number, get
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    copysign,
    count_ones,
    entry,
    fma,
    iota,
    load,
    maximum,
    minimum,
    splat,
    store,
    to_bits,
    total,
    where,
)

# A tally holds one number for each of these counts, in this order.
SCORED = (
    "successes",
    "symbol_errors",
    "cut_short",
    "active",
    "bit_errors",
    "qam_errors",
    "false_alarms",
    "misses",
)
TALLY = len(SCORED)
SUCCESSES, ACTIVE = SCORED.index("successes"), SCORED.index("active")


@inline
def set_levels(order: Ints, levels: Ints) -> None:
    """levels[j] <- the place of column j in `order`."""
    for k in range(len(order)):
        levels[order[k]] = k


@inline
def _compare_symbols(x: Floats, sent: Floats, M: float, in_alphabet: bool) -> tuple[Vec, ...]:
    """The non-zeros sent, false alarms, misses and wrong bits of each lane.

    Symbols are packed into words, as many as fit in 52 bits. A field holds the symbol plus 2M: its
    lowest bit says that the symbol is not zero, and the others are its rank.
    """
    width, top = 2, 2 * M - 1
    while 1 << width < 4 * M:
        width += 1
    active = alarms = misses = bits = splat(0.0)
    k = 0
    while k < len(x):
        answers, symbols, lowest = splat(0.0), splat(0.0), 0
        while k < len(x) and lowest < 1 << (53 - 2 * width):
            answer = load(x, k)
            if not in_alphabet:
                nearest = copysign(nearest_symbol(abs(answer), top), answer)
                answer = where(answer == 0.0, 0.0, nearest)
            answers = fma(answers, 1 << width, answer)
            symbols = fma(symbols, 1 << width, load(sent, k))
            lowest, k = lowest << width | 1, k + 1
        offset = 2.0**52 + 2 * M * lowest  # leaves a whole number in the low bits of a float
        found, true = to_bits(answers + offset), to_bits(symbols + offset)
        both = found & true & lowest
        active += count_ones(true & lowest)
        alarms += count_ones((found & lowest) ^ both)
        misses += count_ones((true & lowest) ^ both)
        ranks = (found ^ true) & ((both << width) - both)
        bits += count_ones((ranks ^ (ranks >> 1)) & ~lowest)  # Gray words differ as their ranks do
    return active, alarms, misses, fma(misses, 0.5 * (width - 1), bits)


@inline
def lane_counts(
    x: Floats, sent: Floats, levels: Ints, M: float, in_alphabet: bool
) -> tuple[Vec, ...]:
    """Each of SCORED for each lane of the answers x. No search counts as cut short.

    Row levels[j] of both tiles belongs to column j of A. For its bits, an answer that need not be
    `in_alphabet` counts as the nearest symbol, and an answer of 0 has half of them wrong.
    """
    half = len(x) >> 1
    wrong = pairs = splat(0.0)
    for j in range(half):
        real, imaginary = entry(levels, j), entry(levels, j + half)
        first = where(load(x, real) != load(sent, real), 1.0, 0.0)
        parts = first + where(load(x, imaginary) != load(sent, imaginary), 1.0, 0.0)
        wrong, pairs = wrong + parts, pairs + minimum(parts, 1.0)
    if len(x) & 1:
        last = entry(levels, 2 * half)
        wrong += where(load(x, last) != load(sent, last), 1.0, 0.0)
    active, alarms, misses, bits = _compare_symbols(x, sent, M, in_alphabet)
    return where(wrong == 0.0, 1.0, 0.0), wrong, splat(0.0), active, bits, pairs, alarms, misses


@routine
def score(x: Floats, sent: Floats, levels: Ints, trials: int, M: float, tally: Floats) -> None:
    """Add the `lane_counts` of the first `trials` lanes of any answers to a tally."""
    counts = lane_counts(x, sent, levels, M, False)
    for i in range(TALLY):
        tally[i] += total(where(iota() < trials, counts[i], 0.0))


# All of COUNTS: those that follow from comparing an answer with x, and then the others.
TALLIED = (*SCORED, "nodes", "failures", "exposure")
_FAILURES, _COUNTS = TALLIED.index("failures"), len(TALLIED)


def tally(prior: Prior, answer: Answer, sent: Floats, wanted: Floats, weights: Floats) -> Floats:
    """By bundle, each of TALLIED and lane, the sum over the trials. Errors have weights."""
    shape = *sent.shape[:2], prior.parts, -1, LANES
    x, sent = answer.x.reshape(shape), sent.reshape(shape)
    score = _score_users if prior.parts == 2 else _score_symbols
    counts = score(prior, x, sent, weights)
    for name, each in (("cut_short", answer.cut_short), ("nodes", answer.nodes)):
        if each is not None:
            counts[:, TALLIED.index(name)] = (each * wanted).sum(axis=1)
    return counts


@inline
def _add(tallies: Floats, counts: tuple[Vec, ...], weight: Vec) -> None:
    for i in range(TALLY):
        store(tallies, i, load(tallies, i) + where(weight != 0.0, weight * counts[i], 0.0))
    failed = where(counts[SUCCESSES] > 0.0, 0.0, weight)
    store(tallies, _FAILURES, load(tallies, _FAILURES) + failed)


@kernel
def _score_symbols(prior: Prior, x: Floats, sent: Floats, weights: Floats) -> Floats:
    bundles, trials, _, n, _ = x.shape
    tallies, places = zeros((bundles, _COUNTS, LANES)), zeros((n,), np.int64)
    for k in range(n):
        places[k] = k
    for b in range(bundles):
        for t in range(trials):
            counts = lane_counts(x[b, t, 0], sent[b, t, 0], places, prior.M, False)
            _add(tallies[b], counts, load(weights, (b, t)))
    return tallies


@inline
def _whole(number: Vec) -> Vec:
    """As an integer, but for a constant in its high bits."""
    return to_bits(number + 2.0**52)


@inline
def _wrong_bits(prior: Prior, found: Number, true: Number) -> Vec:
    """Between two non-zero symbols. The Gray code is linear in the bits of a rank."""
    if not prior.M:
        word = nearest_listed(prior.points, found[0], found[1])[0]
        return count_ones(_whole(word) ^ _whole(nearest_listed(prior.points, true[0], true[1])[0]))
    real = _whole(fma(0.5, found[0], prior.M - 0.5)) ^ _whole(fma(0.5, true[0], prior.M - 0.5))
    imaginary = _whole(fma(0.5, found[1], prior.M - 0.5)) ^ _whole(fma(0.5, true[1], prior.M - 0.5))
    return count_ones(((real ^ (real >> 1)) << 26) | (imaginary ^ (imaginary >> 1)))


@inline
def _is_nonzero(real: Vec, imaginary: Vec) -> Vec:
    return where(abs(real) + abs(imaginary) != 0.0, 1.0, 0.0)


@kernel
def _score_users(prior: Prior, x: Floats, sent: Floats, weights: Floats) -> Floats:
    """A user is found if any of its slots is not 0. An answer of 0 has half its bits wrong."""
    bundles, trials, _ = weights.shape
    tallies = zeros((bundles, _COUNTS, LANES))
    half = 0.5 * math.log2(4 * prior.M * prior.M + len(prior.points))
    for b in range(bundles):
        for t in range(trials):
            wrong = active = bits = alarms = misses = splat(0.0)
            for user in range(x.shape[3]):
                answers = sends = splat(0.0)
                for v in range(t * prior.slots, (t + 1) * prior.slots):
                    found, true = get(x[b, v], user), get(sent[b, v], user)
                    differs = _is_nonzero(found[0] - true[0], found[1] - true[1])
                    answered, sends = _is_nonzero(found[0], found[1]), _is_nonzero(true[0], true[1])
                    wrong, answers = wrong + differs, maximum(answers, answered)
                    if any_lane(differs * sends > 0.0):
                        bits += sends * where(answered > 0.0, _wrong_bits(prior, found, true), half)
                active += sends
                alarms += maximum(answers - sends, 0.0)
                misses += maximum(sends - answers, 0.0)
            right = where(wrong == 0.0, 1.0, 0.0)
            counts = right, wrong, splat(0.0), active, bits, wrong, alarms, misses
            _add(tallies[b], counts, load(weights, (b, t)))
    return tallies
