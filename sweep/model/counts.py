"""The table of what a simulation counts, and the scoring that compares answers with the true x.

The kernels work on a Vec of LANES numbers at a time. Each lane is a trial of its own, and a tile is
an array by entry of x and lane. A bundle is LANES channels, one in each lane.

In the real model, the 2M non-zero symbols in rising order carry the words of the reflected Gray
code, and zeros carry no bits. Columns j and j + n/2 of A are the two parts of one complex symbol.

A cell is one point of a sweep. Rare sampling may *aim* a cell's trials: it draws them where errors
are likely, and gives each a weight that keeps the sums unbiased. A plain trial has the weight 1.
"""

import math
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sweep.limits import LARGEST
from sweep.model.detectors.problem import Answer
from sweep.model.rates import CellFacts
from sweep.model.signal.priors import Prior, nearest_listed, nearest_symbol
from sweep.numerics.arrays import Floats, Ints, Mask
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


@dataclass(frozen=True)
class Count:
    """A number that is added up over the trials on one matrix."""

    long_name: str
    # True if it is a field of TrialCounts, which `lane_counts` and `_score_users` must both fill in
    is_scored: bool = True
    # True if it is 0 in a trial that succeeds, and so scales with the weight of a failing trial
    counts_errors: bool = False
    defined: Callable[[CellFacts], Mask | bool] = lambda cells: True  # it is NaN in other cells
    is_optional: bool = False  # True if a store has its array only when some cell defines it
    is_essential: bool = True  # True if a run simulates again the stored trials that lack it
    mean: str = ""  # the long name of its mean over the trials, if the summary shows that


COUNTS = {
    "successes": Count(
        "trials in which all of x was found", defined=lambda cells: ~cells.only_failing
    ),
    "symbol_errors": Count("wrong symbols over all trials", counts_errors=True),
    "cut_short": Count(
        "searches that ran out of nodes",
        defined=lambda cells: cells.detector_has("can_be_cut_short"),
        is_optional=True,
    ),
    # This, the false alarms and the misses count a user once in a trial, however many slots it has.
    "active": Count("non-zero symbols sent"),
    "bit_errors": Count(
        "wrong bits of the non-zero symbols",
        counts_errors=True,
        defined=lambda cells: cells.has_bit_words,
    ),
    "qam_errors": Count(
        "complex symbols with either part wrong",
        counts_errors=True,
        defined=lambda cells: cells.is_complex_channel,
    ),
    "false_alarms": Count("zeros answered as non-zero", counts_errors=True),
    "misses": Count("non-zero symbols answered as zero", counts_errors=True),
    "nodes": Count(
        "nodes that the searches visited",
        is_scored=False,
        defined=lambda cells: cells.detector_has("searches") & ~cells.is_aimed,
        is_optional=True,
        is_essential=False,
        mean="mean nodes visited in a trial",
    ),
    # Trials that are aimed at errors have weights, so these two do not follow from the others.
    "failures": Count(
        "trials with any wrong symbol",
        is_scored=False,
        counts_errors=True,
        defined=lambda cells: cells.is_aimed,
        is_optional=True,
    ),
    "exposure": Count(
        "chance of the events at which the trials were aimed, summed over the trials",
        is_scored=False,
        defined=lambda cells: cells.is_aimed,
        is_optional=True,
    ),
}
MEANS = {name: row.mean for name, row in COUNTS.items() if row.mean}

# The order of the counts in the kernels' arrays. The tuned Babai kernels have only the scored ones.
SCORED = tuple(name for name, row in COUNTS.items() if row.is_scored)
TALLIED = (*SCORED, *(name for name in COUNTS if name not in SCORED))

# The scored counts of one trial, with a Vec for each. Kernels fill it in by name.
TrialCounts = cast(Any, namedtuple)("TrialCounts", SCORED)

# Kernels cannot look a name up, so they get these as constants: the numbers of scored counts and of
# all counts, and the indices of three counts.
TALLY, _ALL_COUNTS = len(SCORED), len(TALLIED)
SUCCESSES, ACTIVE, _FAILURES = map(TALLIED.index, ("successes", "active", "failures"))


def tally(prior: Prior, answer: Answer, sent: Floats, wanted: Floats, weights: Floats) -> Floats:
    """Return the sum of each count over the trials of some bundles of channels.

    answer.x, sent: (bundle, vector, part, entry, lane).
    wanted: (bundle, trial, lane), 1 for the trials that count and else 0.
    weights: like `wanted`, the weight of each trial in all counts but "cut_short" and "nodes".
    Returns: (bundle, count of TALLIED, lane). The count "exposure" is left at 0 for the caller.
    """
    by_user = *sent.shape[:2], prior.parts, -1, LANES
    score_trials = _score_users if prior.parts == 2 else _score_symbols
    counts = score_trials(prior, answer.x.reshape(by_user), sent.reshape(by_user), weights)
    for name, by_trial in (("cut_short", answer.cut_short), ("nodes", answer.nodes)):
        if by_trial is not None:
            counts[:, TALLIED.index(name)] = (by_trial * wanted).sum(axis=1)
    return counts


@inline
def _add_trial(tallies: Floats, counts: Any, weight: Vec) -> None:
    """Add a trial's TrialCounts, times its weight, to `tallies`: (count of TALLIED, lane)."""
    for i in range(TALLY):
        store(tallies, i, load(tallies, i) + where(weight != 0.0, weight * counts[i], 0.0))
    failed = where(counts.successes > 0.0, 0.0, weight)
    store(tallies, _FAILURES, load(tallies, _FAILURES) + failed)


# --- The real model ---


@inline
def set_levels(order: Ints, levels: Ints) -> None:
    """Set levels[j] to the place that column j has in `order`. This inverts the permutation."""
    for k in range(len(order)):
        levels[order[k]] = k


@inline
def _compare_symbols(x: Floats, sent: Floats, M: float, in_alphabet: bool) -> tuple[Vec, ...]:
    """Return the non-zero symbols sent, the false alarms, the misses and the wrong bits.

    x, sent: (entry, lane), the answers and the true symbols.
    in_alphabet: whether every answer is known to be 0 or one of the 2M symbols.

    To compare many symbols at once, they are packed into words, as many as fit in the 52 bits of a
    float. A field holds the symbol plus 2M: its lowest bit says that the symbol is not zero, and
    its other bits are the symbol's rank.
    """
    field_width, top = 2, 2 * M - 1
    while 1 << field_width < 4 * M:
        field_width += 1
    active = alarms = misses = bits = splat(0.0)
    k = 0
    while k < len(x):
        answers = symbols = splat(0.0)
        lowest_bits = 0  # a 1 in the lowest bit of each field
        while k < len(x) and lowest_bits < 1 << (53 - 2 * field_width):
            answer = load(x, k)
            if not in_alphabet:
                nearest = copysign(nearest_symbol(abs(answer), top), answer)
                answer = where(answer == 0.0, 0.0, nearest)
            answers = fma(answers, 1 << field_width, answer)
            symbols = fma(symbols, 1 << field_width, load(sent, k))
            lowest_bits = lowest_bits << field_width | 1
            k += 1
        offset = 2.0**52 + 2 * M * lowest_bits  # leaves a whole number in the low bits of a float
        answered, true = to_bits(answers + offset), to_bits(symbols + offset)
        both_active = answered & true & lowest_bits
        active += count_ones(true & lowest_bits)
        alarms += count_ones((answered & lowest_bits) ^ both_active)
        misses += count_ones((true & lowest_bits) ^ both_active)
        rank_changes = (answered ^ true) & ((both_active << field_width) - both_active)
        # The Gray code is linear, so two words differ by the Gray word of their ranks' difference.
        bits += count_ones((rank_changes ^ (rank_changes >> 1)) & ~lowest_bits)
    return active, alarms, misses, fma(misses, 0.5 * (field_width - 1), bits)


@inline
def lane_counts(x: Floats, sent: Floats, levels: Ints, M: float, in_alphabet: bool) -> Any:
    """Return the TrialCounts of a tile of answers in the real model.

    x, sent: (place, lane). Row levels[j] of both belongs to column j of A.

    Unless the answers are known to be `in_alphabet`, each has the bits of its nearest symbol. An
    answer of 0 has half of its bits wrong.
    """
    half = len(x) >> 1
    wrong = wrong_pairs = splat(0.0)
    for j in range(half):
        real, imaginary = entry(levels, j), entry(levels, j + half)
        real_is_wrong = where(load(x, real) != load(sent, real), 1.0, 0.0)
        wrong_parts = real_is_wrong + where(load(x, imaginary) != load(sent, imaginary), 1.0, 0.0)
        wrong += wrong_parts
        wrong_pairs += minimum(wrong_parts, 1.0)
    if len(x) & 1:
        last = entry(levels, 2 * half)
        wrong += where(load(x, last) != load(sent, last), 1.0, 0.0)
    active, alarms, misses, bits = _compare_symbols(x, sent, M, in_alphabet)
    return TrialCounts(
        successes=where(wrong == 0.0, 1.0, 0.0),
        symbol_errors=wrong,
        cut_short=splat(0.0),
        active=active,
        bit_errors=bits,
        qam_errors=wrong_pairs,
        false_alarms=alarms,
        misses=misses,
    )


@routine
def score(x: Floats, sent: Floats, levels: Ints, trials: int, M: float, tally: Floats) -> None:
    """Add the `lane_counts` of the first `trials` lanes of a tile to `tally`: (count of SCORED)."""
    counts = lane_counts(x, sent, levels, M, False)
    for i in range(TALLY):
        tally[i] += total(where(iota() < trials, counts[i], 0.0))


@kernel
def _score_symbols(prior: Prior, x: Floats, sent: Floats, weights: Floats) -> Floats:
    """Return the weighted sums of the counts over trials of the real model.

    x, sent: (bundle, trial, 1, entry, lane). weights: (bundle, trial, lane).
    Returns: (bundle, count of TALLIED, lane).
    """
    bundles, trials, _, n, _ = x.shape
    tallies = zeros((bundles, _ALL_COUNTS, LANES))
    own_order = zeros((n,), np.int64)
    for k in range(n):
        own_order[k] = k
    for b in range(bundles):
        for t in range(trials):
            counts = lane_counts(x[b, t, 0], sent[b, t, 0], own_order, prior.M, False)
            _add_trial(tallies[b], counts, load(weights, (b, t)))
    return tallies


# --- The complex model ---


@inline
def _as_integer(number: Vec) -> Vec:
    """Return the bits of a whole number, with a constant in the high bits that XOR cancels."""
    return to_bits(number + 2.0**52)


@inline
def _rank(prior: Prior, part: Vec) -> Vec:
    """Return the rank, from 0, of one real part of a symbol on a square grid."""
    return _as_integer(fma(0.5, part, prior.M - 0.5))


@inline
def _wrong_bits(prior: Prior, answer: Number, true: Number) -> Vec:
    """Return in how many bits the words of two non-zero complex symbols differ."""
    if not prior.M:
        answered_word = nearest_listed(prior.points, answer[0], answer[1])[0]
        true_word = nearest_listed(prior.points, true[0], true[1])[0]
        return count_ones(_as_integer(answered_word) ^ _as_integer(true_word))
    # The Gray code is linear, so two words differ by the Gray word of their ranks' difference.
    real = _rank(prior, answer[0]) ^ _rank(prior, true[0])
    imaginary = _rank(prior, answer[1]) ^ _rank(prior, true[1])
    return count_ones(((real ^ (real >> 1)) << 26) | (imaginary ^ (imaginary >> 1)))


@inline
def _is_nonzero(real: Vec, imaginary: Vec) -> Vec:
    """Return 1 in the lanes where a complex number is not 0, and 0 in the others."""
    return where(abs(real) + abs(imaginary) != 0.0, 1.0, 0.0)


@kernel
def _score_users(prior: Prior, x: Floats, sent: Floats, weights: Floats) -> Floats:
    """Return the weighted sums of the counts over trials of the complex model.

    x, sent: (bundle, vector, part, user, lane), where a trial is `prior.slots` vectors in a row.
    weights: (bundle, trial, lane).
    Returns: (bundle, count of TALLIED, lane).

    A user counts as detected if any of its slots is answered with a symbol. An answer of 0 has half
    of its bits wrong. Conditions are Vecs of 1 and 0 here, since lanes cannot branch.
    """
    bundles, trials, _ = weights.shape
    tallies = zeros((bundles, _ALL_COUNTS, LANES))
    half_of_the_bits = 0.5 * math.log2(4 * prior.M * prior.M + len(prior.points))
    for b in range(bundles):
        for t in range(trials):
            wrong = active = bits = alarms = misses = splat(0.0)
            for user in range(x.shape[3]):
                is_detected = sends = splat(0.0)
                for v in range(t * prior.slots, (t + 1) * prior.slots):
                    answer, true = get(x[b, v], user), get(sent[b, v], user)
                    differs = _is_nonzero(answer[0] - true[0], answer[1] - true[1])
                    is_symbol = _is_nonzero(answer[0], answer[1])
                    sends = _is_nonzero(true[0], true[1])
                    wrong += differs
                    is_detected = maximum(is_detected, is_symbol)
                    if any_lane(differs * sends > 0.0):
                        wrong_bits = _wrong_bits(prior, answer, true)
                        bits += sends * where(is_symbol > 0.0, wrong_bits, half_of_the_bits)
                active += sends
                alarms += maximum(is_detected - sends, 0.0)
                misses += maximum(sends - is_detected, 0.0)
            counts = TrialCounts(
                successes=where(wrong == 0.0, 1.0, 0.0),
                symbol_errors=wrong,
                cut_short=splat(0.0),
                active=active,
                bit_errors=bits,
                qam_errors=wrong,
                false_alarms=alarms,
                misses=misses,
            )
            _add_trial(tallies[b], counts, load(weights, (b, t)))
    return tallies


# --- Soft estimates ---


@kernel
def square_errors(estimates: Floats, sent: Floats, scale: float) -> Floats:
    """Return `scale` times |estimate - x|^2, or the limit on any number if that is less.

    estimates, sent: (channel, trial, real entry).
    Returns: (channel, trial).
    """
    channels, trials, entries = estimates.shape
    errors = zeros((channels, trials))
    for channel in range(channels):
        for trial in range(trials):
            square = 0.0
            for k in range(entries):
                difference = entry(estimates, (channel, trial, k)) - entry(
                    sent, (channel, trial, k)
                )
                square += difference * difference
            errors[channel, trial] = min(scale * square, LARGEST)
    return errors
