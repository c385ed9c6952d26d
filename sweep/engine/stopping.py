"""Stop each cell when it is precise enough.

A cell is judged when it has all of its first 64, 96, 128, 192, ... matrices, and gets no matrix
past that checkpoint until it has been. So workers, interruptions and the rest of the grid cannot
change where it stops.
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
from sweep.store.reader import Readable
from sweep.store.tallies import Coverage, stretches
from sweep.workflow.keys import Stop
from sweep.workflow.labels import parse_label
from sweep.workflow.request import Request

_FIRST = 64


def targets(store: Readable, request: Request) -> Ints:
    """How many matrices each cell of the grid is to have next."""
    caps = store.grids.asked(request)
    if not request.stop:
        return caps
    own = store.stopped_at()
    return decide(store, request)[0] if own is None else np.minimum(caps, own)


def stop_reasons(store: Readable) -> Array:
    """Why each cell stopped, under the workflow that took it furthest; "" if it has not."""
    furthest = np.zeros(store.layout.shape, np.int64)
    reasons = np.full(store.layout.shape, "", object)
    for request in store.requests:
        counts, its = decide(store, request)
        reasons = np.where(counts >= np.maximum(furthest, 1), its, reasons)
        furthest = np.maximum(furthest, counts)
    return reasons


def decide(store: Readable, request: Request) -> tuple[Ints, Array]:
    """For each cell, the checkpoint at which it has stopped, and why; or the next one to reach."""
    layout = store.layout
    caps = store.grids.asked(request)
    counts, reasons = caps.copy(), np.full(layout.shape, "", object)
    for box in (box for box in layout.boxes() if caps[layout.window(box)].any()):
        cap, shown = layout.take(caps, box), store.tally(box).shown
        sizes = np.array(checkpoints(int(cap.max())) if request.stop else [cap.max()])
        begun, whole = _reach(shown.coverage, request.trials)
        place = np.minimum(np.searchsorted(sizes, begun), len(sizes) - 1)
        due, reason = (whole >= sizes[place]) & (cap > 0), np.full(len(cap), "", object)
        if request.stop and (judged := due & (sizes[place] >= _FIRST)).any():
            cells = store.cells(box)
            reason[judged] = verdict(request.stop, request.trials, shown.sums, cells, judged)
        going_on = due & (reason == "")
        reason[going_on & (place == len(sizes) - 1)] = "cap"
        layout.put(counts, box, sizes[np.minimum(place + going_on, len(sizes) - 1)] * (cap > 0))
        layout.put(reasons, box, reason)
    return counts, reasons


def checkpoints(cap: int) -> list[int]:
    """The numbers of matrices at which a cell is judged."""
    sizes = (_FIRST * factor * 2**k // 2 for k in range(cap.bit_length()) for factor in (2, 3))
    return [size for size in sizes if size < cap] + [cap]


def _reach(coverage: Coverage, trials: int) -> tuple[Ints, Ints]:
    """Up to which matrix each cell has anything of what is asked, and up to which it has all."""
    begun, whole = np.zeros((2, coverage.cells), np.int64)
    for matrices in stretches([coverage]):
        held = coverage.at(matrices.start)
        done = held["analysed"] & (held["trials"] >= trials) & ~held["outdated"]
        begun[held["trials"] > 0 if trials else held["analysed"]] = matrices.stop
        whole[done & (whole == matrices.start)] = matrices.stop
    return begun, whole


def _doubt(sums: Sums, box: BoxCells, cells: Mask) -> Floats:
    """The chance of a miss at the weakest level of a matrix that is yet to be seen.

    Error rates have heavy tails through rare small r_kk. So go as far below the smallest r_kk
    seen as the eighth smallest is above it. Where r_kk can be near 0 that almost always reaches
    0, however lucky the sample; where the ensemble bounds it, it stays near that bound. Weighted
    draws have seen such matrices, and without full rank there is no r_kk to go by.
    """
    doubt = np.zeros(len(cells))
    if not box.ensemble.full_rank or sums.weakest is None:
        return doubt
    smallest, eighth = np.exp(sums.weakest[[0, -1]].astype(float))
    unseen = np.maximum(2 * smallest - eighth, limits.SMALLEST * smallest)
    judges = {
        label: parse_label("detector", label if detector_of(label).has_formula else "rb")
        for label in box.axes["detector"]
    }
    alphabets, p, sigma = box.of_alphabet(lambda alphabet: alphabet), box.p, box.levels["sigma"]
    labels = box.each("detector")
    for c in np.flatnonzero(cells & ~box.is_weighted):
        judge = judges[labels[c]]
        rule = detector_of(judge.name).rule(alphabets[c], p[c], sigma[c], **judge.options)
        rules = np.array([rule], RULE)
        doubt[c] = -np.expm1(log_rho(unseen[c : c + 1], rules)[0])
    return doubt


def _estimates(name: str, trials: int, sums: Sums, box: BoxCells) -> Floats:
    """The rates that must meet the goal, their standard errors and upper limits, by rate and cell.

    A simulated one is widened by one more error, so that a spread of zero stops nothing. A cell
    that does not have the measure that is named goes by its error probability.
    """
    theory, side = sums.estimate("error_theory"), summary.analytic(sums)
    unseen = summary.unseen_bound(theory, sums, box)
    analytic = np.stack([theory.rate, side.rate * side.relative_se, unseen])
    one_error = np.where(box.only_failing, theory.rate, summary.exposure(sums))

    def simulated(name: str) -> Floats:
        found = summary.measure(sums, box, name)
        side = summary.simulated(sums, box)[0] if name == "error_empirical" else found
        se = np.hypot(side.rate * side.relative_se, one_error / found.chances)
        _, high = summary.interval(found, sums, box, name)
        return np.where(trials > 0, [found.rate, se, high], np.nan)

    both = np.stack([analytic, simulated("error_empirical")], axis=1)
    if name == "error":
        return both
    named = simulated(name) if name in MEASURES else analytic
    return np.where(np.isnan(named[0]), both, named[:, None])


@np.errstate(divide="ignore", invalid="ignore")
def verdict(stop: Stop, trials: int, sums: Sums, box: BoxCells, cells: Mask) -> Array:
    """The goal that each of some cells meets, or "".

    Each standard error is widened by what one unseen matrix would do to the mean. An unreliable
    cell is never precise, and no cell is below the floor unless its upper limit is.
    """
    error, se, high = _estimates(stop.measure, trials, sums, box)
    se = np.hypot(se, (1 - error) * _doubt(sums, box, cells) / sums.count("done"))
    absent, reliable = np.isnan(error), ~summary.reliability(sums, box)[1]
    precise = reliable & (se < (stop.relative_se or -1.0) * error)
    negligible = np.maximum(high, error + 3 * se) <= stop.floor
    met = {
        "se": reliable & (se <= (stop.se or -1.0)),
        "relative_se": precise,
        "floor": negligible,
    }
    judged = ~absent.all(axis=0)
    verdicts = [judged & (absent | rates).all(axis=0) for rates in met.values()]
    return np.select(verdicts, list(met), "")[cells]
