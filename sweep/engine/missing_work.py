"""Find what a request still needs: the workflow minus the store."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sweep.numerics.arrays import Ints, Mask
from sweep.store.layout import Box
from sweep.store.reader import Readable
from sweep.store.tallies import Tally, stretches


@dataclass(frozen=True)
class Job:
    """A rectangle of missing work inside one box."""

    box: Box
    cells: Ints  # of the box
    matrices: range
    trials: range
    analyse: bool  # whether the analytic values are missing
    goal: int = 0  # if not 0, counts join the store only once they reach so many trials

    @property
    def values(self) -> int:
        """Cells times matrices."""
        return len(self.cells) * len(self.matrices)

    @property
    def is_partial(self) -> bool:
        """Whether its counts must be put together with those of other jobs first."""
        return bool(self.goal) and len(self.trials) < self.goal


@dataclass
class MissingWork:
    """The jobs, and for each box the cells whose trials must first be set aside."""

    jobs: list[Job] = field(default_factory=list)
    anew: dict[Box, Ints] = field(default_factory=dict)
    has_outdated: bool = False  # whether some trials lack an essential count


def survey(
    store: Readable, targets: Ints, trials: int, mend: Mask | None = None, recount: bool = True
) -> MissingWork:
    """The work that brings each cell to its target number of matrices, with `trials` on each.

    In the cells of `mend`, values that lack a comparison are computed again, and with `recount`
    also outdated trials.
    """
    work, layout = MissingWork(), store.layout
    known: dict[bytes, Ints] = {}  # most jobs have the same cells: keep one copy
    for box in layout.boxes():
        wanted = layout.take(targets, box)
        mended = np.zeros(len(wanted), bool) if mend is None else layout.take(mend, box)
        if not (wanted.any() or mended.any()):
            continue
        tally, last = store.tally(box), dict[tuple[object, ...], int]()
        work.has_outdated |= bool(tally.shown.coverage.has("outdated").any())
        if layout.per_matrix:
            gaps = _gaps_in_values(tally, wanted, trials, mended, mended & recount)
        else:
            gaps, anew = _gaps_in_sums(tally, wanted, trials, mended & recount)
            work.anew |= {box: np.flatnonzero(anew)} if anew.any() else {}
        for job in (job for gap in gaps for job in _jobs(box, tally, gap)):
            job = replace(job, cells=known.setdefault(job.cells.tobytes(), job.cells))
            kind = id(job.cells), job.trials, job.analyse, job.goal
            before = work.jobs[last[kind]] if kind in last and not job.is_partial else None
            if before and before.matrices.stop == job.matrices.start:
                matrices = range(before.matrices.start, job.matrices.stop)
                work.jobs[last[kind]] = replace(job, matrices=matrices)
            else:
                last[kind] = len(work.jobs)
                work.jobs.append(job)
    return work


class _Gap(NamedTuple):
    """What each cell lacks on a stretch of matrices."""

    matrices: range
    analyse: Mask
    have: Ints  # trials that stay
    goal: Ints  # trials that there should be
    at_once: Mask  # whether counts join the store only once they reach the goal


def _stretches(tally: Tally, wanted: Ints) -> list[range]:
    cuts = [*np.unique(wanted).tolist(), *(m + end for m in tally.partial for end in (0, 1))]
    return list(stretches([tally.main.coverage, tally.earlier.coverage], cuts))


def _gaps_in_values(
    tally: Tally, wanted: Ints, trials: int, compare: Mask, count: Mask
) -> Iterator[_Gap]:
    """Where per-matrix values are kept, trials are added to those there are."""
    for matrices in _stretches(tally, wanted):
        held, asked = tally.main.coverage.at(matrices.start), matrices.start < wanted
        recount = count & held["outdated"]
        yield _Gap(
            matrices,
            analyse=asked & ~held["analysed"] | compare & held["uncompared"],
            have=np.where(recount, 0, held["trials"]),
            goal=np.maximum(held["trials"], asked * trials),
            at_once=recount,
        )


def _gaps_in_sums(
    tally: Tally, wanted: Ints, trials: int, count: Mask
) -> tuple[Iterator[_Gap], Mask]:
    """Where only sums are, a cell that needs more trials on any matrix starts its trials anew."""
    parts, shown = _stretches(tally, wanted), tally.shown
    short, anew = np.zeros((2, len(wanted)), bool)
    for matrices in parts:
        short |= shown.trials(matrices) < (matrices.start < wanted) * trials
        short |= count & shown.coverage.at(matrices.start)["outdated"]

    def goal(matrices: range) -> Ints:
        asked = np.maximum(tally.earlier.trials(matrices), (matrices.start < wanted) * trials)
        return np.asarray(np.maximum(tally.main.trials(matrices), asked * short))

    for matrices in parts:
        held = tally.main.coverage.at(matrices.start)
        anew |= (held["trials"] > 0) & (held["trials"] < goal(matrices)) | count & held["outdated"]

    def gaps() -> Iterator[_Gap]:
        for matrices in parts:
            held, asked = tally.main.coverage.at(matrices.start), matrices.start < wanted
            have = np.where(anew, 0, held["trials"])
            analyse = asked & ~held["analysed"]
            yield _Gap(matrices, analyse=analyse, have=have, goal=goal(matrices), at_once=have == 0)

    return gaps(), anew


def _jobs(box: Box, tally: Tally, gap: _Gap) -> Iterator[Job]:
    """A job for each group of cells that lack the same."""
    have = gap.have
    if partial := tally.partial.get(gap.matrices.start):
        begun = partial["trials"].astype(np.int64)
        have = np.where(gap.at_once & (begun < gap.goal), begun, have)
    is_short = have < gap.goal
    lacks = np.stack([gap.analyse, have * is_short, gap.goal * is_short, gap.at_once & is_short])
    left = np.flatnonzero(lacks.any(axis=0))
    while len(left):
        same = (lacks[:, left] == lacks[:, left[:1]]).all(axis=0)
        analyse, first, last, at_once = lacks[:, left[0]].tolist()
        yield Job(
            box=box,
            cells=left[same],
            matrices=gap.matrices,
            trials=range(first, last),
            analyse=bool(analyse),
            goal=last if at_once else 0,
        )
        left = left[~same]


def computable(store: Readable, lacking: set[str]) -> Mask:
    """The cells that need none of these files and plug-ins, which are given as "axis label"."""
    layout, able = store.layout, np.ones(store.layout.shape, bool)
    for place, dim in enumerate(layout.dims):
        gone = [f"{dim} {value}" in lacking for value in layout.axes[dim]]
        able.swapaxes(0, place)[gone] = False
    return able
