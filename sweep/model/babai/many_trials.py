"""Find the trials that cannot fail, so that they need no detection.

While all decisions are right, level k sees x_k + sigma z_k, where z = G v. So one look at x and z
gives a trial's risk q: no cell with sigma q < 1 can fail on it. The cells that are screened
together share an order and a prior, and may differ in sigma, lambda and detector. With d the part
of z_k that points to zero, and a = 2 lambda / (sigma r_kk)^2, a level fails only if

    a zero is beaten by 1:      sigma (|z_k| + sqrt(z_k^2 - a)) >= 1,
    a symbol s is beaten by 0:  sigma (d + sqrt(z_k^2 + a)) >= |s|,
    or by a neighbour:          sigma |z_k| >= 1, or 1/2 for the ordinary detector.

Each bound is widened by far more than rounding can move a centre, so the counts are exactly those
of detecting every trial.

Many trials on each matrix. A lane has a trial, and a batch of tiles goes through these steps:

for each batch:             draw the random numbers
  for each distinct order:  factor A, and rotate the noise
    for each prior:         send the symbols, and screen out the trials that cannot fail
      for each cell:        detect and score the rest
"""

import math

import numpy as np

from sweep.model.babai.analysis import FIRST, LINK_ROWS, NEXT, link_cells
from sweep.model.babai.detection import TOGETHER, babai_tiles, factor, multiply, set_bars, symbols
from sweep.model.counts import ACTIVE, SUCCESSES, TALLY, lane_counts, set_levels
from sweep.model.theory.rules import ORDINARY, Rule
from sweep.numerics import streams
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.compiling import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import (
    LANES,
    Vec,
    any_lane,
    copysign,
    entry,
    fma,
    iota,
    load,
    maximum,
    splat,
    sqrt,
    store,
    total,
    where,
    workspace,
)

_WIDER = 1 + 2.0**-10
_ROUNDING = 2.0**-20  # the largest error in a centre that this covers, with room to spare
_PROBE = 32  # trials after which screening gives up, if it spares less than a third

NOISE, SENT = 0, 1  # a batch is two stacks of tiles: z, and x by level

# The rows of the scratch. By level: a of the cell that is worst for a zero (negated) and for a
# symbol, and the |z_k| up to which nothing can happen. Then a rank for each trial.
_ZERO, _SYMBOL, _CALM, _RANKS, SCRATCH_ROWS = range(5)


@inline
def _is_accurate(U: Floats, r: Floats, top: float) -> bool:
    """Whether screening is safe on this matrix.

    Detection subtracts from y the very terms U_kj x_j that sending added. The rounding of both must
    move no centre by more than _ROUNDING, whatever x is, and no z_k^2 may overflow.
    """
    n, accurate = len(U), True
    for k in range(n):
        size = 0.0
        for j in range(k, n):
            size += abs(entry(U, (k, j)))
        accurate &= ((2 * n + 8) * 2.0**-52 * top * size < _ROUNDING) & (entry(r, k) > 1e-140)
    return accurate


@inline
def _set_bounds(r: Floats, rules: Array, cells: Ints, bounds: Floats) -> bool:
    """Fill `bounds`, and say whether any cell has the ordinary detector."""
    lowest, highest, ordinary = math.inf, -math.inf, False
    for c in cells:
        penalty = rules[c].penalty
        lowest = penalty if penalty < lowest else lowest
        highest = penalty if penalty > highest else highest
        ordinary |= rules[c].kind == ORDINARY
    noisiest = rules[cells[0]]
    lowest, sigma = lowest if noisiest.p < 1 else 0.0, noisiest.sigma * _WIDER**2
    worst = max(highest, -lowest)  # not negative
    for k in range(len(r)):
        unit = 2 / (entry(r, k) * entry(r, k))
        bounds[_ZERO, k], bounds[_SYMBOL, k] = -lowest * unit, highest * unit
        bounds[_CALM, k] = 0.5 * (1 / sigma - sigma * (worst * unit))
    return ordinary


@inline
def _risk(z: Floats, sent: Floats, bounds: Floats, top: float, ordinary: bool) -> Vec:
    """q for each trial of a tile. `maximum` drops the NaN of a root that does not exist."""
    risk = splat(0.0)
    for k in range(len(z)):
        noise, s = load(z, k), load(sent, k)
        size = abs(noise)
        if any_lane(size > entry(bounds, (_CALM, k))):
            d = where(s == 0.0, size, noise * copysign(1.0, -s))
            a = where(s == 0.0, entry(bounds, (_ZERO, k)), entry(bounds, (_SYMBOL, k)))
            crossing = (d + sqrt(fma(_WIDER * size, size, a))) * where(abs(s) > 1.0, 1 / 3, 1.0)
            neighbour = where(abs(s) == top, d, where(s == 0.0, 0.0, size))
            risk = maximum(crossing, maximum(size + size if ordinary else neighbour, risk))
    return risk


@inline
def _rank(risk: Vec, rules: Array, cells: Ints, exposed: Ints) -> Vec:
    """In how many cells each trial can fail. Adds to `exposed` the trials that can fail in each."""
    rank = splat(0.0)
    for i in range(len(cells)):
        hits = where(risk * (_WIDER * rules[entry(cells, i)].sigma) > 1.0, 1.0, 0.0)
        if not any_lane(hits > 0.0):
            break
        rank += hits
        exposed[i] += np.int64(total(hits))
    return rank


@inline
def _sort(batch: Floats, ranks: Floats, places: Ints, chosen: Floats) -> None:
    """Copy the trials whose rank is not 0. The next one of rank i goes to places[i - 1]."""
    for t in range(len(ranks)):
        rank = np.int64(entry(ranks, t))
        if rank:
            place = entry(places, rank - 1)
            places[rank - 1] = place + 1
            tile = t // LANES
            lane = t % LANES
            new_tile = place // LANES
            new_lane = place % LANES
            for k in range(batch.shape[2]):
                chosen[NOISE, new_tile, k, new_lane] = entry(batch, (NOISE, tile, k, lane))
                chosen[SENT, new_tile, k, new_lane] = entry(batch, (SENT, tile, k, lane))


@routine
def screen(
    U: Floats,
    r: Floats,
    rules: Array,
    cells: Ints,
    batch: Floats,
    trials: int,
    scratch: Floats,
    chosen: Floats,
    exposed: Ints,
) -> bool:
    """Copy trials to `chosen`, so that only its first exposed[i] can fail in cells[i].

    The cells come by falling sigma. Where screening would not be safe or would not pay, the
    answer is False, nothing is copied, and all trials count as exposed.
    """
    top, bounds, ranks = 2 * rules[cells[0]].M - 1, scratch[:_RANKS], scratch[_RANKS]
    ordinary = _set_bounds(r, rules, cells, bounds)
    pays = _is_accurate(U, r, top)
    detections = 0.0
    for i in range(len(cells)):
        exposed[i] = 0
    first = 0
    while pays and first < trials:
        t = first // LANES
        risk = _risk(batch[NOISE, t], batch[SENT, t], bounds, top, ordinary)
        rank = _rank(where(iota() < trials - first, risk, 0.0), rules, cells, exposed)
        store(ranks, first, rank)
        first, detections = first + LANES, detections + total(rank)
        pays = first != _PROBE or 3 * detections < 2 * _PROBE * len(cells)
    for i in range(len(cells)):  # a rank's trials start where those of the higher ranks end
        exposed[i] = trials if not pays else exposed[i + 1] if i + 1 < len(cells) else 0
    if pays:
        _sort(batch, ranks[:trials], exposed, chosen)
    return pays


_BATCH = 1024  # trials


@inline
def _tiles(trials: int) -> int:
    return (trials + LANES - 1) // LANES


@inline
def _draw(key: int, matrix: int, first: int, trials: int, v: Floats, u: Floats) -> None:
    """The noise, and the uniforms that become symbols."""
    for t in range(_tiles(trials)):
        streams.normals(key, streams.NOISE, matrix, first + t * LANES, v[t])
        streams.uniforms(key, streams.SIGNAL, matrix, first + t * LANES, u[t])


@inline
def _next_prior(c: int, links: Ints, rules: Array, cells: Ints) -> tuple[int, int]:
    """List the cells from c on that share its M and p. Returns their count, and the next cell."""
    count, rule = 0, rules[c]
    while c >= 0 and rules[c].M == rule.M and rules[c].p == rule.p:
        cells[count], count, c = c, count + 1, entry(links, (NEXT, c))
    return count, c


@routine
def _send(u: Floats, order: Ints, rule: Rule, trials: int, sent: Floats) -> float:
    """Turn uniforms into symbols, by level. Returns how many are not zero."""
    active = splat(0.0)
    for t in range(_tiles(trials)):
        counted = where(iota() < trials - t * LANES, 1.0, 0.0)
        for k in range(len(order)):
            symbol = symbols(load(u, (t, entry(order, k))), rule)
            store(sent, (t, k), symbol)
            active += where(symbol != 0.0, counted, 0.0)
    return total(active)  # type: ignore[no-any-return]


@inline
def _score(x: Floats, sent: Floats, levels: Ints, trials: int, rule: Rule, tally: Floats) -> None:
    """Add the errors in the first `trials` of some tiles, and take failures off the successes."""
    for t in range(len(x)):
        counts = lane_counts(x[t], sent[t], levels, rule.M, rule.kind != ORDINARY)
        for i in range(TALLY):
            if i != ACTIVE:
                count = counts[i] - 1.0 if i == SUCCESSES else counts[i]
                tally[i] += total(where(iota() < trials - t * LANES, count, 0.0))


@routine
def _detect(
    U: Floats,
    levels: Ints,
    rules: Array,
    bars: Floats,
    cells: Ints,
    batch: Floats,
    exposed: Ints,
    work: Floats,
    tallies: Floats,
) -> None:
    """Detect and score the first exposed[i] trials in cells[i].

    A few tiles go through all the cells while they are in the fastest cache.
    """
    for first in range(0, _tiles(exposed[0]), TOGETHER):
        noise, sent, clean = batch[NOISE, first:], batch[SENT, first:], work[0]
        for t in range(min(TOGETHER, _tiles(exposed[0]) - first)):
            multiply(U, True, sent[t], clean[t])
        for i in range(len(cells)):
            c, trials = entry(cells, i), entry(exposed, i) - first * LANES
            if trials <= 0:
                break
            x = work[1, : _tiles(trials)]
            babai_tiles(U, clean, noise, bars[c], rules[c], x)
            _score(x, sent, levels, trials, rules[c], tallies[:, c])


@kernel
def simulate_many(
    A: Floats,
    orders: Ints,
    uses: Ints,
    sequence: Ints,
    rules: Array,
    key: int,
    matrix: int,
    first: int,
    last: int,
) -> Floats:
    """`tuned.simulate`. In `sequence`, the cells come by prior and then by falling sigma."""
    (count, m, n), every = A.shape, len(uses)
    size = _tiles(min(min(_BATCH, 2**22 // m), last - first + 1))
    counts, bars = zeros((TALLY, every, count)), zeros((every, n))
    W, V, Q = workspace(m, n), workspace(n, m), workspace(m, n)
    U, G, r = zeros((n, n)), zeros((n, m)), zeros((n,))
    v, u = zeros((size, m, LANES)), zeros((size, n, LANES))
    batch, chosen = zeros((2, size, n, LANES)), zeros((2, size, n, LANES))
    work, scratch = zeros((2, TOGETHER, n, LANES)), workspace(SCRATCH_ROWS, n + size * LANES)
    links, levels = zeros((LINK_ROWS, every + orders.shape[1]), np.int64), zeros((n,), np.int64)
    members, exposed = zeros((every,), np.int64), zeros((every,), np.int64)
    for b in range(count):
        link_cells(orders[b], uses, sequence, links)
        factored, tallies = -1, counts[:, :, b]
        for start in range(first, last, size * LANES):
            trials = min(size * LANES, last - start)
            _draw(key, matrix + b, start, trials, v, u)
            for k in range(orders.shape[1]):
                c, order = links[FIRST, k], orders[b, k]
                if c < 0:
                    continue
                if k != factored:
                    factored = k
                    factor(A[b], order, W, V, Q, U, G, r)
                    set_levels(order, levels)
                for t in range(_tiles(trials)):
                    multiply(G, False, v[t], batch[NOISE, t])
                while c >= 0:
                    active = _send(u, order, rules[c], trials, batch[SENT])
                    found, c = _next_prior(c, links, rules, members)
                    cells = members[:found]
                    for cell in cells:
                        set_bars(r, n, rules[cell], bars[cell])
                        tallies[ACTIVE, cell] += active
                        tallies[SUCCESSES, cell] += trials
                    pays = screen(U, r, rules, cells, batch, trials, scratch, chosen, exposed)
                    risky = chosen if pays else batch
                    _detect(U, levels, rules, bars, cells, risky, exposed, work, tallies)
    return counts
