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
"""

import math

import numpy as np

from sweep.model.rules import ORDINARY
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import inline, routine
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
