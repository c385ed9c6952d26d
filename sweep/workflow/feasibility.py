"""What a workflow asks that cannot be done: refused if it is everything, else said once."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.model.channels.checks import rank_fault
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import detector_of, for_any_rank
from sweep.model.rates import MEASURES
from sweep.numerics.arrays import Mask
from sweep.workflow.axes import ROW_NAMES
from sweep.workflow.cell import LoadedDetector
from sweep.workflow.grid import NO_LATTICE, NO_RANK, NO_USERS, CellGrid, Grids
from sweep.workflow.request import Request
from sweep.workflow.sources import Random, Source, Stack


def check(
    request: Request, sources: Sequence[Source], detectors: Mapping[str, LoadedDetector]
) -> None:
    """Refuse a workflow in which no cell would get a result, or that is past a limit."""
    grids = _grids(request)
    if not any(cells.is_possible.any() for cells in grids):
        raise InputError(_why_nothing(grids, sources[0]))
    if request.trials == 0:
        _check_theory(request, grids)
    slots = request.grid.get("slots", (1,))[-1]
    for alphabet in dict.fromkeys(grids[0].of_alphabet(lambda alphabet: alphabet)):
        for detector in detectors.values():
            detector.check(alphabet, slots)
    for cells in grids:
        one, sigma = cells.ensemble, cells.levels["sigma"]
        if slots * (antennas := (one.n + (one.rows or 0)) // 2) > limits.FRAME:
            raise InputError(
                f"slots times (tx + rx) is {slots * antennas:,}, past the limit of "
                f"{limits.FRAME:,}: use fewer slots"
            )
        for wrong in sigma[(sigma < limits.SMALLEST) | (sigma > limits.LARGEST)]:
            raise InputError(
                f"{request.noise} gives {one.matrix_type} a sigma of {wrong:.3g}, outside "
                f"[{limits.SMALLEST:g}, {limits.LARGEST:g}]: narrow it"
            )


def _grids(request: Request) -> list[CellGrid]:
    """With only one strategy, and the ends of the noise: the rest tells nothing more here."""
    noise = request.grid[request.noise]
    fewer = {"strategy": request.grid["strategy"][:1], request.noise: (noise[0], noise[-1])}
    return list(map(Grids(request.grid | fewer, [request]).on, request.ensembles))


def _why_nothing(grids: Sequence[CellGrid], first: Source) -> str:
    reason = next(reason for reason, where in grids[0].obstacles.items() if where.any())
    who = _listed(_detectors((cells, cells.obstacles[reason]) for cells in grids))
    if reason != NO_RANK:
        return f"{who} cannot run in any cell, as {reason}"
    advice = f"use {for_any_rank()}"
    if isinstance(first, Stack) and first.rows < first.n:
        advice += "; or give transpose=true if its rows are the symbols"
    return (
        f"{_lack(first, grids[0].parts)}, and {who} cannot run without full column rank: {advice}"
    )


def _check_theory(request: Request, grids: Sequence[CellGrid]) -> None:
    """Without trials, only the formula gives results."""
    if not any((cells.has_formula & cells.is_possible).any() for cells in grids):
        who = _detectors((cells, cells.is_possible) for cells in grids)
        where = " with frames, `active` or imperfect csi" * (not grids[0].has_paper_trials.any())
        raise InputError(
            f"{_listed(who)} {'has' if len(who) == 1 else 'have'} no analytic SP{where}, so "
            "trials = 0 computes nothing: raise trials"
        )
    if request.stop and (name := request.stop.measure) in MEASURES:
        raise InputError(f"[stop] goes by {name}, which is simulated, but trials = 0: raise trials")


def notices(request: Request, sources: Sequence[Source]) -> Iterator[str]:
    """What was read from files, and what the user may not expect of some cells."""
    grids, grid = _grids(request), request.grid
    yield from dict.fromkeys(source.note for source in sources if source.note)
    idle = {
        reason: _detectors((cells, cells.obstacles[reason]) for cells in grids)
        for reason in grids[0].obstacles
    }
    if idle[NO_RANK]:
        lacking = (_lack(source, grids[0].parts) for source in sources if not source.full_rank)
        yield (
            f"{'; '.join(lacking)}. There the cells of {_listed(idle[NO_RANK])} stay NaN, for lack "
            "of full column rank."
        )
    if idle[NO_LATTICE]:
        yield f"Some cells of {_listed(idle[NO_LATTICE])} stay NaN, as {NO_LATTICE}."
    if idle[NO_USERS]:
        yield f"Cells stay NaN where {NO_USERS}."
    for dim in {*ROW_NAMES, "rx"} & grid.keys():
        sizes = len(grid[dim]) * len(grid.get("n") or grid["tx"])
        drawn = [source.label for source in sources if not isinstance(source, Stack)]
        if fixed := [label for label in dict.fromkeys(drawn) if drawn.count(label) < sizes]:
            yield (
                f"The rows of {_listed(fixed)} cannot change: at any other value of {dim}, cells "
                "stay NaN."
            )
    splits = [one.label for one in sources if one.is_complex and not one.label.startswith("awgn")]
    if splits and "M" in grid and grid["p"][0] < 1:
        yield (
            f"With M and p below 1, the real and the imaginary part of a symbol on {splits[0]} are "
            "active independently. For users that are silent as a whole, give a constellation."
        )
    if request.sampling == "rare":
        yield from _on_rare_sampling(request, grids, sources)
    p = max(cells.p.max() for cells in grids)
    yield from dict.fromkeys(filter(None, (detector_of(x).notice(p) for x in grid["detector"])))


def _on_rare_sampling(
    request: Request, grids: Sequence[CellGrid], sources: Sequence[Source]
) -> Iterator[str]:
    unweighted = (x.ensemble.matrix_type for x in grids if (x.is_possible & ~x.is_weighted).any())
    if plain := dict.fromkeys(unweighted):
        able = _listed(name for name, row in ENSEMBLES.items() if row.draw_rare)
        yield (
            f"The matrices of {_listed(plain)} keep weight 1: nearly singular ones are drawn only "
            f"for {able}, with at least as many rows as columns."
        )
    aimed = _detectors((x, (x.is_aimed | x.only_failing) & x.is_possible) for x in grids)
    others = _detectors((x, ~(x.is_aimed | x.only_failing) & x.is_possible) for x in grids)
    if request.trials and others:
        cells = [f"some cells of {label}" if label in aimed else label for label in others]
        if aimed:
            yield f"The trials of {_listed(aimed)} are aimed at errors."
        yield f"The trials of {_listed(cells)} stay plain, and show only errors that are common."
    for cells_of_one, source in zip(grids, sources, strict=True):
        yield from _on_matrices_for_map(cells_of_one, source)


def _on_matrices_for_map(cells: CellGrid, source: Source) -> Iterator[str]:
    chosen = cells.has_own_matrices
    priors = zip(cells.of_alphabet(lambda alphabet: alphabet)[chosen], cells.p[chosen], strict=True)
    is_gaussian = isinstance(source, Random) and source.is_gaussian
    if is_gaussian and any(source.for_map(*prior) is source for prior in set(priors)):
        yield (
            f"On {source.label} with {cells.users} users, the list of differences between "
            "signals would be too long for map to have matrices of its own. It gets those of "
            "the other detectors, and its cells may be flagged."
        )


def _detectors(chosen: Iterable[tuple[CellGrid, Mask]]) -> list[str]:
    """Those that have any of these cells."""
    labels = np.concatenate([cells.each("detector")[where] for cells, where in chosen])
    return list(dict.fromkeys(labels.tolist()))


def _lack(source: Source, parts: int) -> str:
    if isinstance(source, Stack):
        return str(rank_fault(source.matrices, source.label, source.is_complex))
    if source.rows < source.n and parts == 2:
        return f"{source.label} is overloaded (rx = {source.rows // 2} for tx = {source.n // 2})"
    if source.rows < source.n:
        return f"{source.label} is overloaded ({source.rows} real rows for {source.n} columns)"
    size = f"tx = {source.n // 2}" if parts == 2 else f"n = {source.n}"
    return f"{source.label} is singular (rank-deficient) at {size}"


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
