"""Count the errors of the general path's answers, in either model."""

import math

import numpy as np

from sweep.model.alphabets.prior import Prior, nearest_listed
from sweep.model.gram.problem import Answer
from sweep.model.scoring import SCORED, SUCCESSES, TALLY, lane_counts
from sweep.numerics.arrays import Floats
from sweep.numerics.jit import inline, kernel
from sweep.numerics.lanes import Number, get
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    count_ones,
    fma,
    load,
    maximum,
    splat,
    store,
    to_bits,
    where,
)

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
