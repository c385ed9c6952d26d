"""Find what a workflow asks for that cannot be done, before any work starts.

`check` refuses a workflow that would give no result at all, or that is past a limit. If only some
cells are affected, the workflow runs, and `notices` has the lines that tell the user so.

A *cell* is one combination of the grid's values, and an *ensemble* is the matrices of one type and
size. `grids` has the cells of each ensemble of the request, and `sources` has the matrices of each,
in the same order. An *obstacle* is a reason why a cell cannot be computed. The *analytic SP* is the
success probability that a formula gives without any trials. *Rare sampling* draws the matrices and
trials that cause errors more often than chance would, and weights them. A *plain* draw does not.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from sweep import limits
from sweep.errors import InputError
from sweep.model.channels.checks import rank_fault
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import detector_of, for_any_rank
from sweep.model.rates import MEASURES
from sweep.numerics.arrays import Mask
from sweep.workflow.axes import rows_name
from sweep.workflow.cell import LoadedDetector
from sweep.workflow.grid import NO_LATTICE, NO_RANK, NO_USERS, CellGrid, Grids
from sweep.workflow.request import Request
from sweep.workflow.sources import Random, Source, Stack


def check(
    request: Request, sources: Sequence[Source], detectors: Mapping[str, LoadedDetector]
) -> None:
    """Raise InputError if no cell would get a result, or if the workflow is past a limit."""
    grids = _reduced_grids(request)
    if not any(cells.is_possible.any() for cells in grids):
        raise InputError(_why_no_cell_is_possible(grids, sources[0]))
    if request.trials == 0:
        _check_without_trials(request, grids)
    most_slots = request.grid.get("slots", (1,))[-1]
    for alphabet in dict.fromkeys(grids[0].alphabets):
        for detector in detectors.values():
            detector.check(alphabet, most_slots)
    for cells in grids:
        _check_frame_size(cells, most_slots)
        _check_sigma(cells, request.noise)


def notices(request: Request, sources: Sequence[Source]) -> Iterator[str]:
    """Yield lines that say what was read from files, and what may surprise in some cells."""
    grids = _reduced_grids(request)
    yield from dict.fromkeys(source.note for source in sources if source.note)
    yield from _obstacle_notices(grids, sources)
    yield from _fixed_rows_notice(request, sources)
    yield from _split_symbols_notice(request, sources)
    if request.sampling == "rare":
        yield from _unweighted_matrices_notice(grids)
        yield from _plain_trials_notices(request, grids)
        for cells, source in zip(grids, sources, strict=True):
            yield from _map_matrices_notice(cells, source)
    largest_p = max(cells.p.max() for cells in grids)
    remarks = (detector_of(label).notice(largest_p) for label in request.grid["detector"])
    yield from dict.fromkeys(remark for remark in remarks if remark)


def _reduced_grids(request: Request) -> list[CellGrid]:
    """Return the cells of each ensemble, with only one strategy and the two ends of the noise.

    No check or notice depends on the strategy, and sigma is extreme at the ends of the noise.
    """
    noise = request.grid[request.noise]
    fewer_values = {"strategy": request.grid["strategy"][:1], request.noise: (noise[0], noise[-1])}
    grids = Grids(request.grid | fewer_values, [request])
    return [grids.on(ensemble) for ensemble in request.ensembles]


def _why_no_cell_is_possible(grids: Sequence[CellGrid], first_source: Source) -> str:
    """Return a message about the first obstacle that the cells of the first ensemble meet."""
    reason = next(reason for reason, blocked in grids[0].obstacles.items() if blocked.any())
    detectors = _in_words(_detectors_blocked_by(reason, grids))
    if reason != NO_RANK:
        return f"{detectors} cannot run in any cell, as {reason}"
    advice = f"use {for_any_rank()}"
    if isinstance(first_source, Stack) and first_source.rows < first_source.n:
        advice += "; or give transpose=true if its rows are the symbols"
    cause = _why_rank_is_lacking(first_source, grids[0].parts)
    return f"{cause}, and {detectors} cannot run without full column rank: {advice}"


def _check_without_trials(request: Request, grids: Sequence[CellGrid]) -> None:
    """Raise InputError if no cell has an analytic SP, or if [stop] judges a simulated rate."""
    if not any((cells.has_formula & cells.is_possible).any() for cells in grids):
        detectors = _detectors_in(grids, lambda cells: cells.is_possible)
        verb = "has" if len(detectors) == 1 else "have"
        condition = ""
        if not grids[0].has_paper_trials.any():
            condition = " with frames, `active` or imperfect csi"
        raise InputError(
            f"{_in_words(detectors)} {verb} no analytic SP{condition}, so "
            "trials = 0 computes nothing: raise trials"
        )
    if request.stop and request.stop.measure in MEASURES:
        raise InputError(
            f"[stop] goes by {request.stop.measure}, which is simulated, but trials = 0: "
            "raise trials"
        )


def _check_frame_size(cells: CellGrid, slots: int) -> None:
    """Raise InputError if slots times (tx + rx) is past the limit."""
    antennas = (cells.ensemble.n + (cells.ensemble.rows or 0)) // 2
    if slots * antennas > limits.FRAME:
        raise InputError(
            f"slots times (tx + rx) is {slots * antennas:,}, past the limit of "
            f"{limits.FRAME:,}: use fewer slots"
        )


def _check_sigma(cells: CellGrid, noise_key: str) -> None:
    """Raise InputError if a noise level in decibels comes to a sigma that is past the limits."""
    sigma = cells.levels["sigma"]
    outside = sigma[(sigma < limits.SMALLEST) | (sigma > limits.LARGEST)]
    if outside.size:
        raise InputError(
            f"{noise_key} gives {cells.ensemble.matrix_type} a sigma of {outside[0]:.3g}, outside "
            f"[{limits.SMALLEST:g}, {limits.LARGEST:g}]: narrow it"
        )


def _obstacle_notices(grids: Sequence[CellGrid], sources: Sequence[Source]) -> Iterator[str]:
    """Yield a line for each obstacle that leaves some cells NaN."""
    if detectors := _detectors_blocked_by(NO_RANK, grids):
        parts = grids[0].parts
        causes = [_why_rank_is_lacking(source, parts) for source in sources if not source.full_rank]
        yield (
            f"{'; '.join(causes)}. There the cells of {_in_words(detectors)} stay NaN, for lack "
            "of full column rank."
        )
    if detectors := _detectors_blocked_by(NO_LATTICE, grids):
        yield f"Some cells of {_in_words(detectors)} stay NaN, as {NO_LATTICE}."
    if _detectors_blocked_by(NO_USERS, grids):
        yield f"Cells stay NaN where {NO_USERS}."


def _fixed_rows_notice(request: Request, sources: Sequence[Source]) -> Iterator[str]:
    """Yield a line if the grid sweeps the rows, and a matrix type lacks some of the sizes."""
    grid = request.grid
    row_axis = rows_name(grid) or "rx"
    if row_axis not in grid:
        return
    sizes = len(grid[row_axis]) * len(grid.get("n") or grid["tx"])
    labels = [source.label for source in sources if not isinstance(source, Stack)]
    fixed = [label for label in dict.fromkeys(labels) if labels.count(label) < sizes]
    if fixed:
        yield (
            f"The rows of {_in_words(fixed)} cannot change: at any other value of {row_axis}, "
            "cells stay NaN."
        )


def _split_symbols_notice(request: Request, sources: Sequence[Source]) -> Iterator[str]:
    """Yield a line if the real model can silence one part of a complex symbol without the other."""
    complex_types = [
        source.label
        for source in sources
        if source.is_complex and not source.label.startswith("awgn")
    ]
    if complex_types and "M" in request.grid and request.grid["p"][0] < 1:
        yield (
            "With M and p below 1, the real and the imaginary part of a symbol on "
            f"{complex_types[0]} are active independently. For users that are silent as a whole, "
            "give a constellation."
        )


def _unweighted_matrices_notice(grids: Sequence[CellGrid]) -> Iterator[str]:
    """Yield a line if rare sampling has to draw the matrices of some type in the plain way."""
    unweighted = [
        cells.ensemble.matrix_type
        for cells in grids
        if (cells.is_possible & ~cells.is_weighted).any()
    ]
    if unweighted:
        with_rare_draw = _in_words(name for name, row in ENSEMBLES.items() if row.draw_rare)
        yield (
            f"The matrices of {_in_words(dict.fromkeys(unweighted))} keep weight 1: nearly "
            f"singular ones are drawn only for {with_rare_draw}, with at least as many rows as "
            "columns."
        )


def _plain_trials_notices(request: Request, grids: Sequence[CellGrid]) -> Iterator[str]:
    """Yield lines if rare sampling has to draw the trials of some detector in the plain way."""

    def favours_errors(cells: CellGrid) -> Mask:
        return cells.is_aimed | cells.only_failing

    aimed = _detectors_in(grids, lambda cells: favours_errors(cells) & cells.is_possible)
    plain = _detectors_in(grids, lambda cells: ~favours_errors(cells) & cells.is_possible)
    if not (request.trials and plain):
        return
    if aimed:
        yield f"The trials of {_in_words(aimed)} are aimed at errors."
    subjects = [f"some cells of {label}" if label in aimed else label for label in plain]
    yield f"The trials of {_in_words(subjects)} stay plain, and show only errors that are common."


def _map_matrices_notice(cells: CellGrid, source: Source) -> Iterator[str]:
    """Yield a line if rare sampling cannot draw Gaussian matrices that are hard for `map`.

    `map` is the maximum a posteriori detector. `for_map` returns the source itself in that case.
    """
    if not (isinstance(source, Random) and source.is_gaussian):
        return
    chosen = cells.has_own_matrices
    priors = set(zip(cells.alphabets[chosen], cells.p[chosen], strict=True))
    if any(source.for_map(alphabet, p) is source for alphabet, p in priors):
        yield (
            f"On {source.label} with {cells.users} users, the list of differences between "
            "signals would be too long for map to have matrices of its own. It gets those of "
            "the other detectors, and its cells may be flagged."
        )


def _detectors_in(grids: Sequence[CellGrid], choose: Callable[[CellGrid], Mask]) -> list[str]:
    """Return the distinct labels of the detectors in the cells that `choose` marks in each grid."""
    labels = []
    for cells in grids:
        labels += cells.each("detector")[choose(cells)].tolist()
    return list(dict.fromkeys(labels))


def _detectors_blocked_by(reason: str, grids: Sequence[CellGrid]) -> list[str]:
    return _detectors_in(grids, lambda cells: cells.obstacles[reason])


def _why_rank_is_lacking(source: Source, parts: int) -> str:
    """Return why a source lacks full column rank. `parts` is 2 in the complex model, else 1."""
    if isinstance(source, Stack):
        return str(rank_fault(source.matrices, source.label, source.is_complex))
    if source.rows < source.n and parts == 2:
        return f"{source.label} is overloaded (rx = {source.rows // 2} for tx = {source.n // 2})"
    if source.rows < source.n:
        return f"{source.label} is overloaded ({source.rows} real rows for {source.n} columns)"
    size = f"tx = {source.n // 2}" if parts == 2 else f"n = {source.n}"
    return f"{source.label} is singular (rank-deficient) at {size}"


def _in_words(names: Iterable[str]) -> str:
    """Return one name or more as a sentence lists them: "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
