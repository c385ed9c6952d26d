"""Stop each cell of the grid when it is precise enough, as a workflow's `[stop]` asks.

A cell is judged when it has all of its first 64, 96, 128, 192, ... matrices, and gets no matrix
past that checkpoint until it has been. So workers, interruptions and the rest of the grid cannot
change where it stops. Its last checkpoint is its cap, the workflow's number of `matrices`.

A request is a workflow as the store records it. Cells are judged a box at a time, which is a chunk
of the grid, from their sums over matrices. SP is the success probability, and r_kk is a diagonal
entry of the triangular factor R of a matrix.
"""

import numpy as np

from sweep import limits
from sweep.model.detectors.table import detector_of
from sweep.model.rates import MEASURES
from sweep.model.sums import Sums
from sweep.model.theory.formula import log_rho
from sweep.model.theory.rules import RULE
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.store import summary
from sweep.store.blocks import BoxCells
from sweep.store.layout import Box
from sweep.store.reader import Readable
from sweep.store.tallies import Coverage, stretches
from sweep.workflow.keys import Stop
from sweep.workflow.labels import parse_label
from sweep.workflow.request import Request

# No cell is judged on fewer matrices than this.
_FIRST_CHECKPOINT = 64


def targets(store: Readable, request: Request) -> Ints:
    """Return how many matrices each cell is to have next, as an array over the grid."""
    caps = store.grids.matrices_asked(request)
    if not request.stop:
        return caps
    by_older_rules = store.stopped_at()  # a store of an older format knows its own targets
    if by_older_rules is not None:
        return np.minimum(caps, by_older_rules)
    counts, _ = decide(store, request)
    return counts


def stop_reasons(store: Readable) -> Array:
    """Return why each cell has stopped, under the request that took it furthest, or else ""."""
    furthest = np.zeros(store.layout.shape, np.int64)
    reasons = np.full(store.layout.shape, "", object)
    for request in store.requests:
        counts, request_reasons = decide(store, request)
        goes_furthest = (counts > 0) & (counts >= furthest)
        reasons = np.where(goes_furthest, request_reasons, reasons)
        furthest = np.maximum(furthest, counts)
    return reasons


def decide(store: Readable, request: Request) -> tuple[Ints, Array]:
    """Return a number of matrices and a reason for each cell, as two arrays over the grid.

    A cell that has stopped has the checkpoint at which it did, and the reason "se", "relative_se",
    "floor" or "cap". A cell that goes on has the next checkpoint to reach, and the reason "". A
    cell that the request does not ask for has 0 and "".
    """
    layout = store.layout
    caps = store.grids.matrices_asked(request)
    counts = caps.copy()
    reasons = np.full(layout.shape, "", object)
    for box in layout.boxes():
        if caps[layout.window(box)].any():
            box_counts, box_reasons = _decide_box(store, request, box, layout.take(caps, box))
            layout.put(counts, box, box_counts)
            layout.put(reasons, box, box_reasons)
    return counts, reasons


def _decide_box(store: Readable, request: Request, box: Box, caps: Ints) -> tuple[Ints, Array]:
    """Return what `decide` does for the cells of one box, which have these caps."""
    shown = store.tally(box).shown  # the sums that the store's summary is made from
    cap = int(caps.max())  # the cells of a box have the same cap, or else 0
    sizes = np.array(checkpoints(cap) if request.stop else [cap])
    last = len(sizes) - 1
    is_asked = caps > 0

    # Each cell is at the first checkpoint that takes in all the matrices that it has begun.
    begun, complete = _matrices_reached(shown.coverage, request.trials)
    index = np.minimum(np.searchsorted(sizes, begun), last)
    has_arrived = is_asked & (complete >= sizes[index])

    reasons = np.full(len(caps), "", object)
    is_judged = has_arrived & (sizes[index] >= _FIRST_CHECKPOINT)
    if request.stop and is_judged.any():
        cells = store.cells(box)
        reasons[is_judged] = verdict(request.stop, request.trials, shown.sums, cells, is_judged)
    needs_more = has_arrived & (reasons == "")
    reasons[needs_more & (index == last)] = "cap"
    next_index = np.where(needs_more, np.minimum(index + 1, last), index)
    return np.where(is_asked, sizes[next_index], 0), reasons


def checkpoints(cap: int) -> list[int]:
    """Return the numbers of matrices at which a cell with this cap is judged.

    >>> checkpoints(300)
    [64, 96, 128, 192, 256, 300]
    """
    sizes = []
    power_of_two = _FIRST_CHECKPOINT
    while power_of_two < cap:
        sizes += [power_of_two, power_of_two * 3 // 2]
        power_of_two *= 2
    return [size for size in sizes if size < cap] + [cap]


def _matrices_reached(coverage: Coverage, trials: int) -> tuple[Ints, Ints]:
    """Return two numbers of matrices for each cell of a box, given the trials that are asked for.

    The first reaches to the last matrix that the cell has begun. The second counts the matrices,
    from matrix 0 on and without a gap, on which the cell has all that is asked for.
    """
    begun = np.zeros(coverage.cells, np.int64)
    complete = np.zeros(coverage.cells, np.int64)
    for matrices in stretches([coverage]):  # ranges of matrices on which no cell changes
        held = coverage.at(matrices.start)
        has_begun = held["trials"] > 0 if trials else held["analysed"]
        has_all = held["analysed"] & (held["trials"] >= trials) & ~held["outdated"]
        begun[has_begun] = matrices.stop
        complete[has_all & (complete == matrices.start)] = matrices.stop
    return begun, complete


@np.errstate(divide="ignore", invalid="ignore")
def verdict(stop: Stop, trials: int, sums: Sums, box: BoxCells, cells: Mask) -> Array:
    """Return the goal that each of the chosen `cells` meets: "se", "relative_se", "floor" or "".

    A cell meets a goal if each of its judged rates does. Each standard error is widened by what one
    unseen matrix would do to the mean. A cell whose sample is unreliable is never precise, and no
    cell is below the floor unless its upper limit is. `trials` is the number on each matrix.
    """
    rate, se, upper_limit = _judged_rates(stop.measure, trials, sums, box)
    shift_by_unseen = (1 - rate) * _unseen_error(sums, box, cells) / sums.count("done")
    se = np.hypot(se, shift_by_unseen)
    _, is_unreliable = summary.reliability(sums, box)
    # A goal that the workflow does not set is taken as -1, which no standard error meets.
    rate_meets = {
        "se": ~is_unreliable & (se <= (stop.se or -1.0)),
        "relative_se": ~is_unreliable & (se < (stop.relative_se or -1.0) * rate),
        "floor": np.maximum(upper_limit, rate + 3 * se) <= stop.floor,
    }
    is_absent = np.isnan(rate)
    has_a_rate = ~is_absent.all(axis=0)
    cell_meets = [has_a_rate & (is_absent | meets).all(axis=0) for meets in rate_meets.values()]
    return np.select(cell_meets, list(rate_meets), "")[cells]


def _judged_rates(measure: str, trials: int, sums: Sums, box: BoxCells) -> Floats:
    """Return the rates that must meet the goal, with their standard errors and upper limits.

    The shape is (3, 2, cells): the rate, its standard error and its upper limit, of two rates in
    each cell. A rate that a cell lacks is NaN. For the measure "error", the two rates are the
    analytic and the simulated error probability. Any other measure stands for both, except in a
    cell that lacks it, which goes by "error".
    """
    theory = sums.estimate("error_theory")
    # A probability and its complement have one standard error. The smaller has more digits of it.
    smaller = summary.analytic(sums)
    upper_limit = summary.unseen_bound(theory, sums, box)
    analytic = np.stack([theory.rate, smaller.rate * smaller.relative_se, upper_limit])
    # The weight that one more failed trial would have: 1, or less under rare sampling
    one_error = np.where(box.only_failing, theory.rate, summary.exposure(sums))

    def simulated(name: str) -> Floats:
        """Return the same three rows for a simulated measure.

        Its standard error is widened by one more error, so that a spread of zero stops nothing.
        """
        estimate = summary.measure(sums, box, name)
        spread = summary.simulated(sums, box)[0] if name == "error_empirical" else estimate
        se = np.hypot(spread.rate * spread.relative_se, one_error / estimate.chances)
        _, high = summary.interval(estimate, sums, box, name)
        return np.where(trials > 0, [estimate.rate, se, high], np.nan)

    error_probabilities = np.stack([analytic, simulated("error_empirical")], axis=1)
    if measure == "error":
        return error_probabilities
    named = simulated(measure) if measure in MEASURES else analytic
    lacks_measure = np.isnan(named[0])
    return np.where(lacks_measure, error_probabilities, named[:, None])


def _unseen_error(sums: Sums, box: BoxCells, cells: Mask) -> Floats:
    """Return, by cell, the chance of an error at the smallest r_kk of a matrix yet to be seen.

    Error rates have heavy tails through rare small r_kk. So the unseen r_kk is put as far below the
    smallest one seen as the eighth smallest is above it. Where r_kk can be near 0, that almost
    always reaches 0, however lucky the sample. Where the type of matrix bounds r_kk, it stays near
    that bound.

    The chance is 0 outside the chosen `cells`. It is also 0 for weighted draws, which have seen
    such matrices, and without full rank, where there is no r_kk to go by.
    """
    chances = np.zeros(len(cells))
    if not box.ensemble.full_rank or sums.weakest is None:
        return chances
    smallest, eighth = np.exp(sums.weakest[[0, -1]].astype(float))
    unseen_r = np.maximum(2 * smallest - eighth, limits.SMALLEST * smallest)
    # The formula of rb stands in for a detector that has none.
    formulas = {
        label: parse_label("detector", label if detector_of(label).has_formula else "rb")
        for label in box.axes["detector"]
    }
    labels = box.each("detector")
    alphabets = box.of_alphabet(lambda alphabet: alphabet)
    p = box.p
    sigma = box.levels["sigma"]
    for c in np.flatnonzero(cells & ~box.is_weighted):
        formula = formulas[labels[c]]
        rule = detector_of(formula.name).rule(alphabets[c], p[c], sigma[c], **formula.options)
        log_success = log_rho(unseen_r[c : c + 1], np.array([rule], RULE))[0]
        chances[c] = -np.expm1(log_success)
    return chances
