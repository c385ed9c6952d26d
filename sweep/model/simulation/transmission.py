"""Trials for the detectors that work on y itself: draw, transmit, let each one answer, and score.

The streams are those of `tuned.simulate`, so every detector sees the same x and v. Trials are
held as tiles: arrays by matrix, tile, row and lane, with a lane for each trial.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sweep.model.detectors.babai import multiply, symbols
from sweep.model.detectors.ridge import Solution
from sweep.model.scoring import CUT_SHORT, TALLY, score
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.jit import kernel
from sweep.numerics.simd import LANES, fma, load, store
from sweep.numerics.streams import NOISE, SIGNAL, normals, uniforms

_HELD = 2**16  # numbers in one array of tiles: few for the caches, and enough to pay for a call


class Listener(NamedTuple):
    """One cell. `answer` gets a part of the stack, the numbers of some trials, and their y."""

    rules: Array  # one record
    answer: Callable[[slice, range, Floats], Solution]


def free_batches(trials: range, m: int, n: int) -> Iterator[range]:
    """Batches of just these trials, long enough to pay for factoring the matrix anew."""
    size = max(_HELD // (m + n), min(16 * n, 2**22 // (m + n))) // LANES * LANES
    return (trials[start : start + size] for start in range(0, len(trials), size))


def listen(
    A: Floats,
    listeners: Sequence[Listener],
    key: int,
    first: int,
    batches: Iterable[range],
    trials: range,
) -> Floats:
    """Each of COUNTS, by listener and matrix, over those trials of the batches that are `trials`.

    A[0] is matrix number `first` of its stream.
    """
    count, m, n = A.shape
    counts = np.zeros((len(listeners), count, TALLY))
    for batch in batches:
        tiles = -(-len(batch) // LANES)
        low, high = max(trials.start - batch.start, 0), min(trials.stop, batch.stop) - batch.start
        step = max(1, _HELD // (tiles * LANES * max(m, n)))
        for start in range(0, count, step):
            part, before = slice(start, start + step), None
            noise, draws = _draw(key, first + start, batch.start, (len(A[part]), tiles, m, n))
            for (rules, answer), tallies in zip(listeners, counts[:, part], strict=True):
                if (now := rules.item()[:3]) != before:  # M, p and sigma
                    (sent, y), before = _transmit(A[part], noise, draws, rules), now
                x, cut_short = answer(part, batch, y)
                tallies += _tally(x, sent, high, now[0])
                if low:
                    tallies -= _tally(x, sent, low, now[0])
                tallies[:, CUT_SHORT] += cut_short
    return counts.transpose(2, 0, 1)


def as_tiles(rows: Floats) -> Floats:
    """The tiles of one matrix, from a row for each trial."""
    trials, length = rows.shape
    whole = np.zeros((-(-trials // LANES) * LANES, length))
    whole[:trials] = rows
    return np.ascontiguousarray(whole.reshape(-1, LANES, length).transpose(0, 2, 1))


def as_rows(tiles: Floats, trials: int) -> Floats:
    """The reverse of `as_tiles`."""
    return tiles.transpose(0, 2, 1).reshape(-1, tiles.shape[1])[:trials].copy()


@kernel
def _draw(
    key: int, matrix: int, trial: int, shape: tuple[int, int, int, int]
) -> tuple[Floats, Floats]:
    """Standard normals for v, and uniforms for x."""
    count, tiles, m, n = shape
    noise, draws = np.empty((count, tiles, m, LANES)), np.empty((count, tiles, n, LANES))
    for b in range(count):
        for t in range(tiles):
            normals(key, NOISE, matrix + b, trial + t * LANES, noise[b, t])
            uniforms(key, SIGNAL, matrix + b, trial + t * LANES, draws[b, t])
    return noise, draws


@kernel
def _transmit(A: Floats, noise: Floats, draws: Floats, rules: Array) -> tuple[Floats, Floats]:
    """x, and y = A x + sigma v."""
    sent, y, rule = np.empty(draws.shape), np.empty(noise.shape), rules[0]
    count, m, n = A.shape
    for b in range(count):
        for t in range(len(y[b])):
            for j in range(n):
                store(sent, (b, t, j, 0), symbols(load(draws, (b, t, j, 0)), rule))
            multiply(A[b], False, sent[b, t], y[b, t])
            for i in range(m):
                place = b, t, i, 0
                store(y, place, fma(rule.sigma, load(noise, place), load(y, place)))
    return sent, y


@kernel
def _tally(x: Floats, sent: Floats, trials: int, M: float) -> Floats:
    """The counts over the first `trials` trials, by matrix."""
    tallies, levels = np.zeros((len(x), TALLY)), np.arange(x.shape[2])
    for b in range(len(x)):
        for first in range(0, trials, LANES):
            t = first // LANES
            score(x[b, t], sent[b, t], levels, min(trials - first, LANES), M, tallies[b])
    return tallies
