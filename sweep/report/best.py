"""The noise in the difference between two cells that saw the same matrices.

A rate is r = sum(w c) / H with H = sum(w h), for weights w, counts c and chances h. To first
order, each matrix adds w (c - r h) / H to its error. The variance of a difference is the sum over
the matrices of the squared difference of these terms, so what the cells have in common cancels.

Which strategy or detector is best in each cell, and which others it does not clearly beat.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from sweep import tuning
from sweep.errors import InputError, unknown
from sweep.model.rates import CHANCES, MEASURES, Measure
from sweep.model.theory.formula import TIE
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.report.load import Results, ability, is_exact
from sweep.report.quantities import (
    PROBABILITIES,
    analytic,
    doubtful,
    half_widths,
    variable,
    why_absent,
)
from sweep.store.opening import describe, grids_of
from sweep.store.results import open_results
from sweep.store.schema import array_name
from sweep.workflow.axes import METHODS, dims_of


def paired_margins(
    store: Path, cells: xr.Dataset, measure: str, axis: int, leader: Ints, by_sp: Mask
) -> Floats:
    """Half the width of the 95 % interval of each cell's difference from its leader along `axis`.

    `measure` is an error rate; where `by_sp` holds, it is 1 - SP with a small SP. One matrix shows
    no spread, and gives NaN.
    """
    matrices, dims = open_results(store, per_matrix=True), dims_of(cells)
    places = {dim: matrices.get_index(dim).get_indexer(cells[dim].values) for dim in dims}
    *chunk, span = matrices.trials.encoding["chunks"]
    size = variable(cells, measure).values
    if by_sp.any():
        size = np.where(by_sp, variable(cells, measure.replace("error", "sp", 1)), size)
    margins, grids = np.full(size.shape, np.nan), grids_of(cells)[0]
    each, leaders = grids.gather(_row(measure).each), np.broadcast_to(leader, size.shape)
    cells = cells.assign_coords(each=(dims, each), users=(dims, grids.gather(lambda x: x.users)))
    pieces_of_axes = (
        [np.arange(len(places[dim]))] if dim in METHODS else _by_chunk(places[dim], length)
        for dim, length in zip(dims, chunk, strict=True)
    )
    for box in product(*pieces_of_axes):
        chosen, index = dict(zip(dims, box, strict=True)), np.ix_(*box)
        part = cells.isel(chosen)
        stored = matrices.isel(places | {dim: places[dim][i] for dim, i in chosen.items()})
        pieces = _pieces(stored, int(part.matrices_done.max()), span)
        terms = (_terms(piece, part, measure, by_sp[index]) for piece in pieces)
        margins[index] = joined_margins(terms, size[index], leaders[index].take([0], axis), axis)
    return margins


def _row(measure: str) -> Measure:
    return MEASURES["error_empirical" if measure in PROBABILITIES else measure]


def _by_chunk(places: Ints, chunk: int) -> list[Ints]:
    """Which of these places on an axis lie in each chunk."""
    return [np.flatnonzero(places // chunk == number) for number in np.unique(places // chunk)]


class _Piece(dict[str, Floats]):
    """Some per-matrix values, each variable read when it is first used."""

    def __init__(self, stored: xr.Dataset) -> None:
        super().__init__({} if "weight" in stored else {"weight": np.ones(1)})
        self._stored = stored

    def __missing__(self, name: str) -> Floats:
        if name == "failures":  # only trials with weights have a count of their own
            plain = self["trials"] - self["successes"]
            own = self._stored[name].values if name in self._stored else np.nan
            return np.where(np.isnan(own), plain, own)
        stored = array_name(name, list(map(str, self._stored.dims)))
        return self.setdefault(name, self._stored[stored].values)


def _pieces(stored: xr.Dataset, matrices: int, span: int) -> Iterator[_Piece]:
    """The first matrices of some cells, in whole chunks of `span` where those are small enough."""
    step = max(tuning.VALUES_READ_AT_ONCE * stored.sizes["matrix"] // stored.trials.size, 1)
    step = step // span * span or step
    for first in range(0, matrices, step):
        yield _Piece(stored.isel(matrix=slice(first, min(first + step, matrices))))


def _terms(piece: _Piece, cells: xr.Dataset, measure: str, by_sp: Mask) -> tuple[Floats, Floats]:
    """w (c - r h) and w h for each cell and matrix, and 0 where nothing is computed."""
    rate, formula = variable(cells, measure).values[..., None], analytic(cells, measure).values
    residual: Any = np.nan
    chances: Any = 0.0
    if not formula.all():
        row = _row(measure)
        chances = CHANCES[row.over](piece, cells.users.values.flat[0])
        residual = piece[row.count] / cells.each.values[..., None] - rate * chances
    if formula.any():
        log_sp, sp = piece["log_sp"], cells.sp_theory.values[..., None]
        exact = np.where(by_sp[..., None], sp - np.exp(log_sp), -np.expm1(log_sp) - rate)
        residual = np.where(formula[..., None], exact, residual)
        chances = np.where(formula[..., None], 1.0, chances)
    weighted = piece["weight"] * residual
    known = ~np.isnan(weighted)
    return np.where(known, weighted, 0), np.where(known, piece["weight"] * chances, 0)


@np.errstate(divide="ignore", invalid="ignore")
def joined_margins(
    pieces: Iterator[tuple[Floats, Floats]], size: Floats, leader: Ints, axis: int
) -> Floats:
    """The margins from the terms of all pieces, scaled by the rates' `size` against underflow.

    For the terms u of a cell and v of its leader, with chances H and G, u / H - v / G is taken as
    (u - v) / H + (1 / H - 1 / G) v, which does not cancel where the two cells are nearly equal.
    """
    size = np.fmax(size, np.take_along_axis(size, leader, axis))
    H, count, dd, dv, vv, dddd = np.zeros((6, *size.shape))
    for terms, chances in pieces:
        v = np.take_along_axis(terms, leader[..., None], axis) / size[..., None]
        d = terms / size[..., None] - v
        sums = chances, chances > 0, d * d, d * v, v * v, (d * d) ** 2
        for total, values in zip((H, count, dd, dv, vv, dddd), sums, strict=True):
            total += values.sum(-1)
    count = np.minimum(count, np.take_along_axis(count, leader, axis))
    rest = 1 / H - 1 / np.take_along_axis(H, leader, axis)
    variance = np.maximum(dd / H**2 + 2 * rest * dv / H + rest**2 * vv, 0) * count / (count - 1)
    # A difference that a few matrices carry has as few degrees of freedom.
    freedom = np.fmin(dd**2 / dddd, count - 1)
    return np.asarray(stdtrit(freedom, 0.975) * np.sqrt(variance) * size)


_RANKED = tuple(dict.fromkeys([*PROBABILITIES, *MEASURES]))


class Contest(NamedTuple):
    """The outcome in every cell.

    Each entrant in `cells` has `entered`, `leading` (best, or tied with the best), `margin` (the
    noise of its difference from the leader) and `near` (behind, but by no more than that). Each
    contest has `entrants`, `unreliable` and `incomplete`.
    """

    cells: xr.Dataset
    unpaired: str | None  # why the noise is not that of the paired difference


def contest(results: Results, cells: xr.Dataset, var: str, dim: str) -> Contest:
    """Compare the values along `dim` in the cells that were loaded from `results`."""
    cells = _entered(cells, var, dim)
    dims = dims_of(cells)
    axis, measure = dims.index(dim), var.replace("sp", "error", 1) if var in PROBABILITIES else var
    loss, by_sp = _loss(cells, measure, axis)
    least = np.fmin.reduce(loss, axis, keepdims=True)
    entered, leading = ~np.isnan(loss), loss - least <= TIE * np.abs(least)
    leader = np.argmax(leading, axis, keepdims=True)

    below, above = half_widths(cells, measure)
    margin = np.hypot(np.take_along_axis(above, leader, axis), below)
    if isinstance(results, xr.Dataset):
        unpaired = "a dataset has no per-matrix values"
    elif not describe(cells.attrs, Path(results))[0].per_matrix:
        unpaired = "the store has per_matrix = false"
    else:
        unpaired, exact = None, _exact(cells, measure)
        exact = exact & np.take_along_axis(exact, leader, axis)
        paired = paired_margins(Path(results), cells, measure, axis, leader, by_sp)
        margin = np.where(np.isnan(paired) | exact, margin, paired)
        if (entered & ~leading & ~exact & (cells.matrices_done.values == 1)).any():
            unpaired = "in cells of one matrix, pairs show no spread"

    waiting = (cells.matrices_done.values == 0) & ~cells.inapplicable.values
    shaky = doubtful(cells, "sp" if var in PROBABILITIES else var)
    rest = [other for other in dims if other != dim]
    outcome = {
        "entered": (dims, entered),
        "leading": (dims, leading),
        "margin": (dims, margin),
        "near": (dims, entered & ~leading & ~(loss - least > margin)),
        "entrants": (rest, entered.sum(axis)),
        "unreliable": (rest, (leading & shaky.values).any(axis)),
        "incomplete": (rest, (waiting | cells.unfinished.values).any(axis)),
    }
    return Contest(cells.assign(outcome), unpaired)


def _loss(cells: xr.Dataset, measure: str, axis: int) -> tuple[Floats, Mask]:
    """What the best has least of, and where that is -SP, as error probabilities may round to 1."""
    loss = variable(cells, measure).values
    likely = np.fmin.reduce(loss, axis, keepdims=True) > 0.5
    by_sp = np.broadcast_to(likely & (measure in PROBABILITIES), loss.shape)
    if by_sp.any():
        loss = np.where(by_sp, -variable(cells, measure.replace("error", "sp", 1)).values, loss)
    return loss, by_sp


def _entered(cells: xr.Dataset, var: str, dim: str) -> xr.Dataset:
    """The cells in which there is something to compare."""
    if dim not in METHODS:
        raise InputError(unknown("choice for --best", str(dim), METHODS))
    if variable(cells, var).isnull().all():
        raise InputError(f"{var} has no value here: {'; or '.join(why_absent(cells, var))}")
    if var not in _RANKED:
        raise InputError(f"--best cannot go by {var}: choose from {', '.join(_RANKED)}")
    rivals = ~ability(cells, "is_reference").values  # a reference is told something of x
    if not rivals.any():
        raise InputError("every chosen detector is a reference, which cannot be best")
    cells = cells.isel(detector=rivals)
    ordered = ability(cells, "depends_on_order").values
    if dim == "strategy":
        if not ordered.any():
            raise InputError("no chosen detector depends on the order, so no strategy is best")
        cells = cells.isel(detector=ordered)
    elif not ordered.any():  # every strategy has the same contest
        done = cells.matrices_done.sum([other for other in cells.dims if other != "strategy"])
        cells = cells.isel(strategy=[int(np.argmax(done.values))])
    if variable(cells, var).count(dim).max() < 2:
        raise InputError(f"--best {dim} needs a value of {var} for more than one {dim}")
    return cells


def _exact(cells: xr.Dataset, measure: str) -> Mask:
    """Analytic means over all the matrices that there are."""
    return np.asarray((is_exact(cells) & analytic(cells, measure)).values)
