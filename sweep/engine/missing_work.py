"""Find the work that a store still lacks, as a list of jobs.

A cell is one combination of the grid's values, and a box is a chunk of cells that see the same kind
of matrices. On each matrix a cell has analytic values, such as its success probability (SP), and
the counts of some trials. The store's tally of a box says which of those each cell has. Most
neighbouring matrices have the same, so the work is found by stretches: ranges of such matrices.

A stored result can also need mending. Trials are outdated if they lack an essential count, or came
from an older method. An SP is uncompared if it was computed before the store had the strategy
`none`, so that its change against that order is not known.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sweep.numerics.arrays import Ints, Mask
from sweep.store.layout import Box
from sweep.store.reader import Readable
from sweep.store.tallies import Tally, stretches


@dataclass(frozen=True)
class Job:
    """A rectangle of missing work inside one box: the same trials, on some cells and matrices."""

    box: Box  # the box's place in the store's grid of boxes
    cells: Ints  # the numbers of the cells within the box
    matrices: range  # the numbers of the matrices
    trials: range  # the numbers of the trials to simulate on each matrix, which may be none
    analyse: bool  # whether the analytic values are missing too
    goal: int = 0  # if this is not 0, the counts join the store only once they reach so many trials

    @property
    def values(self) -> int:
        """The number of cells times the number of matrices."""
        return len(self.cells) * len(self.matrices)

    @property
    def is_partial(self) -> bool:
        """True if the job's counts must be added to those of other jobs to reach the `goal`."""
        return self.goal > 0 and len(self.trials) < self.goal


@dataclass
class MissingWork:
    """All that a store lacks."""

    jobs: list[Job] = field(default_factory=list)  # the jobs, box by box
    # By box, the cells whose stored trials must be set aside first, since the jobs simulate all
    # their trials anew. Only a store without per-matrix values has such cells.
    anew: dict[Box, Ints] = field(default_factory=dict)
    has_outdated: bool = False  # whether the boxes that were looked at have any outdated trials


class _Gap(NamedTuple):
    """What the cells of a box lack on one stretch of matrices. The arrays are by cell."""

    matrices: range  # the stretch
    analyse: Mask  # whether the analytic values are to be computed
    kept: Ints  # the number of stored trials that stay
    goal: Ints  # the number of trials that there should be
    at_once: Mask  # whether new counts join the store only once they reach the goal


def find_missing_work(
    store: Readable, targets: Ints, trials: int, mend: Mask | None = None, recount: bool = True
) -> MissingWork:
    """Return the work that brings each cell to its `targets` matrices, with so many trials on each.

    `targets` and `mend` are arrays over the grid. The cells in `mend` have their uncompared SPs
    computed again and, with `recount`, their outdated trials simulated again.
    """
    layout = store.layout
    work = MissingWork()
    shared_cells: dict[bytes, Ints] = {}  # most jobs have the same cells, so one copy is kept
    for box in layout.boxes():
        box_targets = layout.take(targets, box)
        to_mend = np.zeros(len(box_targets), bool) if mend is None else layout.take(mend, box)
        if not (box_targets.any() or to_mend.any()):
            continue
        to_recount = to_mend & recount
        tally = store.tally(box)
        if tally.shown.coverage.has("outdated").any():
            work.has_outdated = True

        if layout.per_matrix:
            gaps = _gaps_in_values(tally, box_targets, trials, to_mend, to_recount)
        else:
            gaps, anew = _gaps_in_sums(tally, box_targets, trials, to_recount)
            if anew.any():
                work.anew[box] = np.flatnonzero(anew)
        jobs = (job for gap in gaps for job in _jobs_of_gap(box, tally, gap, shared_cells))
        work.jobs += _join_neighbours(jobs)
    return work


def computable_cells(store: Readable, lacking: set[str]) -> Mask:
    """Return the cells of the grid that need none of the `lacking` files and plug-ins.

    Each of those is named by its axis and its label, as in "strategy my_module:by_norm".
    """
    layout = store.layout
    is_computable = np.ones(layout.shape, bool)
    for axis, dim in enumerate(layout.dims):
        is_lacking = [f"{dim} {value}" in lacking for value in layout.axes[dim]]
        is_computable.swapaxes(0, axis)[is_lacking] = False
    return is_computable


def _stretches(tally: Tally, targets: Ints) -> list[range]:
    """Return the ranges of matrices within which no cell's stored results or needs change."""
    cuts = np.unique(targets).tolist()
    for matrix in tally.partial:  # a matrix that is partly simulated is a stretch of its own
        cuts += [matrix, matrix + 1]
    return list(stretches([tally.main.coverage, tally.earlier.coverage], cuts))


def _gaps_in_values(
    tally: Tally, targets: Ints, trials: int, to_compare: Mask, to_recount: Mask
) -> Iterator[_Gap]:
    """Yield the gaps of a box whose per-matrix values are kept.

    New trials are added to the stored ones. Outdated trials are replaced, all at once.
    """
    for matrices in _stretches(tally, targets):
        held = tally.main.coverage.at(matrices.start)
        is_asked = matrices.start < targets
        is_recounted = to_recount & held["outdated"]
        yield _Gap(
            matrices,
            analyse=(is_asked & ~held["analysed"]) | (to_compare & held["uncompared"]),
            kept=np.where(is_recounted, 0, held["trials"]),
            goal=np.maximum(held["trials"], np.where(is_asked, trials, 0)),
            at_once=is_recounted,
        )


def _gaps_in_sums(
    tally: Tally, targets: Ints, trials: int, to_recount: Mask
) -> tuple[Iterator[_Gap], Mask]:
    """Return the gaps of a box that keeps only sums over matrices, and the cells that start anew.

    Trials cannot be added to a matrix whose own counts are gone. So a cell that needs more trials
    on any matrix starts all its trials anew. Its old sums are shown meanwhile, from the tally's
    layer `earlier`, while the new ones grow in the layer `main`.
    """
    all_stretches = _stretches(tally, targets)
    shown = tally.shown

    def asked_trials(matrices: range) -> Ints:
        return np.where(matrices.start < targets, trials, 0)

    # These cells show fewer trials than are asked for, or outdated ones.
    falls_short = np.zeros(len(targets), bool)
    for matrices in all_stretches:
        falls_short |= shown.trials(matrices) < asked_trials(matrices)
        falls_short |= to_recount & shown.coverage.at(matrices.start)["outdated"]

    def goal(matrices: range) -> Ints:
        """Return the trials that each cell is to have: never fewer than it had before."""
        needed = np.maximum(tally.earlier.trials(matrices), asked_trials(matrices))
        return np.asarray(np.maximum(tally.main.trials(matrices), np.where(falls_short, needed, 0)))

    anew = np.zeros(len(targets), bool)
    for matrices in all_stretches:
        held = tally.main.coverage.at(matrices.start)
        anew |= (held["trials"] > 0) & (held["trials"] < goal(matrices))
        anew |= to_recount & held["outdated"]

    def gap(matrices: range) -> _Gap:
        held = tally.main.coverage.at(matrices.start)
        kept = np.where(anew, 0, held["trials"])
        analyse = (matrices.start < targets) & ~held["analysed"]
        return _Gap(matrices, analyse=analyse, kept=kept, goal=goal(matrices), at_once=kept == 0)

    return map(gap, all_stretches), anew


def _jobs_of_gap(
    box: Box, tally: Tally, gap: _Gap, shared_cells: dict[bytes, Ints]
) -> Iterator[Job]:
    """Yield a job for each group of cells that lack the same on a stretch of matrices.

    Jobs with equal cells get the very same array, which is kept in `shared_cells` by its bytes.
    """
    first_trial = gap.kept
    partial_counts = tally.partial.get(gap.matrices.start)
    if partial_counts:  # an earlier run was on its way to the goal, so go on from there
        begun = partial_counts["trials"].astype(np.int64)
        first_trial = np.where(gap.at_once & (begun < gap.goal), begun, first_trial)
    lacks_trials = first_trial < gap.goal

    # Each cell has a column here, which is all zeros if the cell lacks nothing.
    needs = np.stack(
        [
            gap.analyse,
            np.where(lacks_trials, first_trial, 0),
            np.where(lacks_trials, gap.goal, 0),
            gap.at_once & lacks_trials,
        ]
    )
    remaining = np.flatnonzero(needs.any(axis=0))
    while len(remaining):
        need = needs[:, remaining[0]]
        has_this_need = (needs[:, remaining] == need[:, None]).all(axis=0)
        cells = remaining[has_this_need]
        analyse, start, stop, at_once = need.tolist()
        yield Job(
            box=box,
            cells=shared_cells.setdefault(cells.tobytes(), cells),
            matrices=gap.matrices,
            trials=range(start, stop),
            analyse=bool(analyse),
            goal=stop if at_once else 0,
        )
        remaining = remaining[~has_this_need]


def _join_neighbours(jobs: Iterable[Job]) -> list[Job]:
    """Join the jobs of one box that do the same work on adjacent stretches of matrices.

    The jobs come in the order of their matrices, and equal cells are one and the same array.
    """
    joined: list[Job] = []
    latest: dict[tuple[object, ...], int] = {}  # where in `joined` the last job of each kind is
    for job in jobs:
        kind = id(job.cells), job.trials, job.analyse, job.goal
        if kind in latest and not job.is_partial:
            earlier = joined[latest[kind]].matrices
            if earlier.stop == job.matrices.start:
                matrices = range(earlier.start, job.matrices.stop)
                joined[latest[kind]] = replace(job, matrices=matrices)
                continue
        latest[kind] = len(joined)
        joined.append(job)
    return joined
