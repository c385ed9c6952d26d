"""Simulate the Babai detectors for many trials on each matrix, skipping those that cannot fail.

As in `detection`, A[:, order] = Q R, D = diag(R), U = D^-1 R and G = D^-1 Q^T. A trial sends x and
observes U x[order] + sigma z, where z = G v. A level is one entry of x[order]. A cell is one point
of a sweep's grid, and its rule holds the prior (M and p), sigma, the penalty lambda / sigma^2 and
the detector.

The processor works on LANES numbers at once, each in a lane. A tile is an array (level, lane) with
a trial in each lane, and a batch is a stack of tiles. On each matrix, the steps are:

    for each batch:             draw the random numbers
      for each distinct order:  factor A, and rotate the noise
        for each prior:         send the symbols, and screen out the trials that cannot fail
          for each cell:        detect and score the rest

Screening rests on this. While all decisions are right, level k sees x_k + sigma z_k. So one look at
x and z gives a trial's risk q: no cell with sigma q < 1 can fail on that trial. The cells that are
screened together share an order and a prior, and may differ in sigma, lambda and detector. Let
d = -sign(s) z_k for a sent symbol s, and a = 2 lambda / (sigma r_kk)^2. A level fails only if

    a zero is beaten by 1:      sigma (|z_k| + sqrt(z_k^2 - a)) >= 1,
    a symbol s is beaten by 0:  sigma (d + sqrt(z_k^2 + a)) >= |s|,
    or by a neighbour:          sigma |z_k| >= 1, or 1/2 for the ordinary detector.

Written as sigma q >= 1, each of these gives a q. The risk is at least the largest, over all levels.

Each bound is widened by far more than rounding can move what a level sees, so the counts are
exactly those of detecting every trial. A trial is exposed in the cells in which it can fail, and
its rank is the number of those cells.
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

_BATCH_TRIALS = 1024  # the most trials in a batch
_BATCH_NUMBERS = 2**22  # about the most numbers in a batch's v, which limits it on tall matrices

_WIDER = 1 + 2.0**-10  # the factor by which the bounds of screening are widened
_ROUNDING = 2.0**-20  # the largest error in what a level sees that this covers, with room to spare
_PROBE = 32  # the trials after which screening gives up, if it spares less than a third of the work

# A batch has the axes (2, tile, level, lane). These index its first axis.
_NOISE = 0  # z
_SENT = 1  # x[order]

# The rows of the scratch array of screening. The first three are by level, and are the bounds.
_ZERO = 0  # -a, of the cell that is worst for a zero
_SYMBOL = 1  # a, of the cell that is worst for a non-zero symbol
_CALM = 2  # the |z_k| up to which no cell can fail
_RANKS = 3  # by trial, its rank
_SCRATCH_ROWS = 4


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
    """Return the counts of successes and errors over trials first..last-1, for `tuned.simulate`.

    A: (matrix, m, n). The trials on A[b] take the random numbers of `key` and of `matrix` + b.
    orders: (matrix, order, n).
    uses, rules: (cell,). Cell c has rules[c] and, on matrix b, the order orders[b, uses[c]].
    sequence: (cell,), the cells sorted by prior and then by falling sigma.
    Returns: (kind of count, cell, matrix), with the kinds in the order of `counts.SCORED`.
    """
    count, m, n = A.shape
    cell_count = len(uses)
    most_trials = min(_BATCH_TRIALS, _BATCH_NUMBERS // m)
    tiles = _tiles(min(most_trials, last - first + 1))  # in a batch; the 1 keeps it from being 0
    counts = zeros((TALLY, cell_count, count))
    bars = zeros((cell_count, n))
    W, V, Q = workspace(m, n), workspace(n, m), workspace(m, n)
    U, G, r = zeros((n, n)), zeros((n, m)), zeros((n,))
    v = zeros((tiles, m, LANES))
    uniforms = zeros((tiles, n, LANES))  # from which the symbols are made
    batch = zeros((2, tiles, n, LANES))
    screened = zeros((2, tiles, n, LANES))
    detection_scratch = zeros((2, TOGETHER, n, LANES))
    scratch = workspace(_SCRATCH_ROWS, n + tiles * LANES)
    links = zeros((LINK_ROWS, cell_count + orders.shape[1]), np.int64)
    levels = zeros((n,), np.int64)
    group = zeros((cell_count,), np.int64)  # the cells that share an order and a prior
    exposed = zeros((cell_count,), np.int64)

    for b in range(count):
        link_cells(orders[b], uses, sequence, links)
        factored_order = -1
        tallies = counts[:, :, b]
        for start in range(first, last, tiles * LANES):
            trials = min(tiles * LANES, last - start)
            _draw(key, matrix + b, start, trials, v, uniforms)
            for k in range(orders.shape[1]):
                next_cell = links[FIRST, k]
                if next_cell < 0:
                    continue
                order = orders[b, k]
                if k != factored_order:
                    factored_order = k
                    factor(A[b], order, W, V, Q, U, G, r)
                    set_levels(order, levels)
                for t in range(_tiles(trials)):
                    multiply(G, False, v[t], batch[_NOISE, t])

                while next_cell >= 0:
                    active = _send(uniforms, order, rules[next_cell], trials, batch[_SENT])
                    group_size, next_cell = _cells_with_same_prior(next_cell, links, rules, group)
                    cells = group[:group_size]
                    for cell in cells:
                        set_bars(r, n, rules[cell], bars[cell])
                        tallies[ACTIVE, cell] += active
                        tallies[SUCCESSES, cell] += trials  # `_score` takes the failures off.
                    pays = _screen(U, r, rules, cells, batch, trials, scratch, screened, exposed)
                    risky = screened if pays else batch
                    _detect(
                        U, levels, rules, bars, cells, risky, exposed, detection_scratch, tallies
                    )
    return counts


@inline
def _tiles(trials: int) -> int:
    """Return the number of tiles that so many trials need."""
    return (trials + LANES - 1) // LANES


@inline
def _draw(key: int, matrix: int, first: int, trials: int, v: Floats, uniforms: Floats) -> None:
    """Overwrite the tiles of v and `uniforms` with the draws of the trials from `first` on."""
    for t in range(_tiles(trials)):
        streams.normals(key, streams.NOISE, matrix, first + t * LANES, v[t])
        streams.uniforms(key, streams.SIGNAL, matrix, first + t * LANES, uniforms[t])


@inline
def _cells_with_same_prior(cell: int, links: Ints, rules: Array, group: Ints) -> tuple[int, int]:
    """Follow `links` from a cell while M and p stay the same, and list those cells in `group`.

    Returns: their number, and the cell after them or -1.
    """
    count = 0
    rule = rules[cell]
    while cell >= 0 and rules[cell].M == rule.M and rules[cell].p == rule.p:
        group[count] = cell
        count += 1
        cell = entry(links, (NEXT, cell))
    return count, cell


@routine
def _send(uniforms: Floats, order: Ints, rule: Rule, trials: int, sent: Floats) -> float:
    """Turn uniforms into symbols, and return how many in the first `trials` trials are not zero.

    uniforms: (tile, column of A, lane).
    sent: (tile, level, lane), overwritten.
    """
    active = splat(0.0)
    for t in range(_tiles(trials)):
        counted = where(iota() < trials - t * LANES, 1.0, 0.0)
        for k in range(len(order)):
            symbol = symbols(load(uniforms, (t, entry(order, k))), rule)
            store(sent, (t, k), symbol)
            active += where(symbol != 0.0, counted, 0.0)
    return total(active)  # type: ignore[no-any-return]


@routine
def _detect(
    U: Floats,
    levels: Ints,
    rules: Array,
    bars: Floats,
    cells: Ints,
    batch: Floats,
    exposed: Ints,
    scratch: Floats,
    tallies: Floats,
) -> None:
    """Detect and score the first exposed[i] trials of a batch in cells[i], for each i.

    A few tiles go through all the cells while they are in the fastest cache.

    U: (n, n).
    levels: (n,), the level of each column of A.
    bars: (cell, level), which are lambda / r_kk^2.
    exposed: by place in `cells`. It must not rise from one place to the next.
    scratch: (2, TOGETHER, level, lane).
    tallies: (kind of count, cell), to which `_score` adds.
    """
    for first in range(0, _tiles(exposed[0]), TOGETHER):
        noise = batch[_NOISE, first:]
        sent = batch[_SENT, first:]
        clean = scratch[0]
        for t in range(min(TOGETHER, _tiles(exposed[0]) - first)):
            multiply(U, True, sent[t], clean[t])
        for i in range(len(cells)):
            cell = entry(cells, i)
            trials_left = entry(exposed, i) - first * LANES
            if trials_left <= 0:
                break
            x = scratch[1, : _tiles(trials_left)]
            babai_tiles(U, clean, noise, bars[cell], rules[cell], x)
            _score(x, sent, levels, trials_left, rules[cell], tallies[:, cell])


@inline
def _score(x: Floats, sent: Floats, levels: Ints, trials: int, rule: Rule, tally: Floats) -> None:
    """Add the errors of the first `trials` answers in the tiles x to one cell's `tally`.

    The tally has an entry for each kind of count. It already counts every trial as a success, so
    failures are taken off. It already counts the non-zero symbols sent too, so ACTIVE is skipped.
    """
    for t in range(len(x)):
        counts = lane_counts(x[t], sent[t], levels, rule.M, rule.kind != ORDINARY)
        for i in range(TALLY):
            if i != ACTIVE:
                change = counts[i] - 1.0 if i == SUCCESSES else counts[i]
                tally[i] += total(where(iota() < trials - t * LANES, change, 0.0))


@routine
def _screen(
    U: Floats,
    r: Floats,
    rules: Array,
    cells: Ints,
    batch: Floats,
    trials: int,
    scratch: Floats,
    screened: Floats,
    exposed: Ints,
) -> bool:
    """Copy the trials that can fail from `batch` to `screened`, by falling rank.

    Only the first exposed[i] trials of `screened` can then fail in cells[i].

    U, r: (n, n) and (n,), where r is the diagonal of R.
    cells: those of one order and one prior, by falling sigma.
    scratch: (_SCRATCH_ROWS, room for the levels and for the trials).
    exposed: by place in `cells`, overwritten.
    Returns: False where screening would not be safe or would not pay. Nothing is then copied, and
        all trials count as exposed.
    """
    top = 2 * rules[cells[0]].M - 1
    bounds = scratch[:_RANKS]
    ranks = scratch[_RANKS]
    has_ordinary = _set_bounds(r, rules, cells, bounds)
    pays = _is_accurate(U, r, top)
    for i in range(len(cells)):
        exposed[i] = 0

    detections = 0.0  # how many the trials so far will need, over all the cells
    first = 0
    while pays and first < trials:
        t = first // LANES
        risk = _risk(batch[_NOISE, t], batch[_SENT, t], bounds, top, has_ordinary)
        rank = _rank(where(iota() < trials - first, risk, 0.0), rules, cells, exposed)
        store(ranks, first, rank)
        detections += total(rank)
        first += LANES
        if first == _PROBE:
            pays = 3 * detections < 2 * _PROBE * len(cells)

    if not pays:
        for i in range(len(cells)):
            exposed[i] = trials
        return False
    # The trials of rank i + 1 start where those of the higher ranks end, which is exposed[i + 1].
    # Sorting moves each start on to the end of its rank, so it restores `exposed`.
    for i in range(len(cells)):
        exposed[i] = exposed[i + 1] if i + 1 < len(cells) else 0
    _sort_by_rank(batch, ranks[:trials], exposed, screened)
    return True


@inline
def _is_accurate(U: Floats, r: Floats, top: float) -> bool:
    """Return whether screening is safe on this matrix, for symbols up to the size `top`.

    Detection subtracts from y the very terms U_kj x_j that sending added. The rounding of both must
    move what a level sees by no more than _ROUNDING, whatever x is, and no z_k^2 may overflow.
    """
    n = len(U)
    is_accurate = True
    for k in range(n):
        row_size = 0.0
        for j in range(k, n):
            row_size += abs(entry(U, (k, j)))
        rounding = (2 * n + 8) * 2.0**-52 * top * row_size
        is_accurate &= (rounding < _ROUNDING) & (entry(r, k) > 1e-140)
    return is_accurate


@inline
def _set_bounds(r: Floats, rules: Array, cells: Ints, bounds: Floats) -> bool:
    """Overwrite the rows _ZERO, _SYMBOL and _CALM of `bounds`, so that they hold for all `cells`.

    r: (n,), the diagonal of R.
    Returns: whether the detector of any of the cells is the ordinary one.
    """
    lowest, highest = math.inf, -math.inf  # of the cells' penalties
    has_ordinary = False
    for cell in cells:
        penalty = rules[cell].penalty
        if penalty < lowest:
            lowest = penalty
        if penalty > highest:
            highest = penalty
        has_ordinary |= rules[cell].kind == ORDINARY
    noisiest = rules[cells[0]]
    if noisiest.p >= 1:  # No zero is sent, so none can be beaten.
        lowest = 0.0
    sigma = noisiest.sigma * _WIDER**2
    worst = max(highest, -lowest)  # This is never negative.
    for k in range(len(r)):
        a_per_penalty = 2 / (entry(r, k) * entry(r, k))
        bounds[_ZERO, k] = -lowest * a_per_penalty
        bounds[_SYMBOL, k] = highest * a_per_penalty
        bounds[_CALM, k] = 0.5 * (1 / sigma - sigma * (worst * a_per_penalty))
    return has_ordinary


@inline
def _risk(z: Floats, sent: Floats, bounds: Floats, top: float, has_ordinary: bool) -> Vec:
    """Return the risk q of each trial of a tile: the largest of the module's bounds at any level.

    `maximum` drops the NaN of a square root that does not exist.

    z, sent: (level, lane).
    bounds, has_ordinary: from `_set_bounds`.
    top: the largest symbol, 2M - 1.
    """
    risk = splat(0.0)
    for k in range(len(z)):
        z_k = load(z, k)
        s = load(sent, k)
        size = abs(z_k)
        if any_lane(size > entry(bounds, (_CALM, k))):
            # The risk that a zero is beaten, or that 0 beats a symbol. Every |s| > 1 counts as 3.
            is_zero = s == 0.0
            d = where(is_zero, size, z_k * copysign(1.0, -s))
            a = where(is_zero, entry(bounds, (_ZERO, k)), entry(bounds, (_SYMBOL, k)))
            zero_risk = (d + sqrt(fma(_WIDER * size, size, a))) * where(abs(s) > 1.0, 1 / 3, 1.0)
            # The risk from a neighbour. In the box, the outermost symbols have one only inwards.
            boxed_risk = where(abs(s) == top, d, where(is_zero, 0.0, size))
            neighbour_risk = size + size if has_ordinary else boxed_risk
            risk = maximum(zero_risk, maximum(neighbour_risk, risk))
    return risk


@inline
def _rank(risk: Vec, rules: Array, cells: Ints, exposed: Ints) -> Vec:
    """Return the rank of each trial of a tile. Add to exposed[i] how many can fail in cells[i]."""
    rank = splat(0.0)
    for i in range(len(cells)):
        can_fail = where(risk * (_WIDER * rules[entry(cells, i)].sigma) > 1.0, 1.0, 0.0)
        if not any_lane(can_fail > 0.0):
            break  # The later cells have no more noise than this one.
        rank += can_fail
        exposed[i] += np.int64(total(can_fail))
    return rank


@inline
def _sort_by_rank(batch: Floats, ranks: Floats, places: Ints, screened: Floats) -> None:
    """Copy the trials whose rank is not 0 from `batch` to `screened`.

    The next trial of rank i goes to places[i - 1], which then rises by one.
    """
    for t in range(len(ranks)):
        rank = np.int64(entry(ranks, t))
        if rank:
            place = entry(places, rank - 1)
            places[rank - 1] = place + 1
            tile, lane = t // LANES, t % LANES
            new_tile, new_lane = place // LANES, place % LANES
            for k in range(batch.shape[2]):
                screened[_NOISE, new_tile, k, new_lane] = entry(batch, (_NOISE, tile, k, lane))
                screened[_SENT, new_tile, k, new_lane] = entry(batch, (_SENT, tile, k, lane))
