"""The noise in the difference between two cells that saw the same matrices.

A rate is r = sum(w c) / H with H = sum(w h), for weights w, counts c and chances h. To first
order, each matrix adds w (c - r h) / H to its error. The variance of a difference is the sum over
the matrices of the squared difference of these terms, so what the cells have in common cancels.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from sweep import tuning
from sweep.model.measures import CHANCES, MEASURES, Measure
from sweep.numerics.arrays import Floats, Ints, Mask
from sweep.report.quantities import PROBABILITIES, analytic, variable
from sweep.store.description import grids_of
from sweep.store.results import open_results
from sweep.store.variables import array_name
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
