"""Many trials on each matrix. A lane has a trial, and a batch of tiles goes through these steps:

for each batch:             draw the random numbers
  for each distinct order:  factor A, and rotate the noise
    for each prior:         send the symbols, and screen out the trials that cannot fail
      for each cell:        detect and score the rest
"""

import numpy as np

from sweep.model.detectors.babai import TOGETHER, babai_tiles, factor, multiply, set_bars, symbols
from sweep.model.rules import ORDINARY, Rule
from sweep.model.scoring import ACTIVE, SUCCESSES, TALLY, lane_counts, set_levels
from sweep.model.sharing import FIRST, LINK_ROWS, NEXT, link_cells
from sweep.model.simulation.screening import NOISE, SCRATCH_ROWS, SENT, screen
from sweep.numerics import streams
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.numerics.jit import inline, kernel, routine
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, entry, iota, load, splat, store, total, where, workspace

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
