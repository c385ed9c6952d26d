"""A summary made ready to report: every axis a dimension, and each cell's state known."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.model.detectors import detector_of
from sweep.model.ensembles import ENSEMBLES
from sweep.numerics.arrays import Mask
from sweep.report.selection import read_names, select
from sweep.store.description import describe
from sweep.store.layout import Layout
from sweep.store.results import open_for_report
from sweep.store.summary import ENOUGH
from sweep.workflow.keys import LABEL_DIMS, dims_of
from sweep.workflow.labels import parse_label
from sweep.workflow.recorded import Ensemble, Request

Results: TypeAlias = xr.Dataset | str | os.PathLike[str]

_NEEDED = ("sp_theory", "error_theory", "sp_empirical", "sp_low", "sp_high", "matrices_done")


class _Facts(NamedTuple):
    """Of a matrix type at one size. 0 stands for a number that is not known."""

    rows: int = 0
    is_complex: bool = False
    full_rank: bool = True
    population: int = 0  # how many different matrices there are, in a file or a fixed type


def load(
    results: Results,
    selection: Mapping[str, Any] | None = None,
    names: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """The chosen cells of a store or a summary, with the user's `names` as an attribute.

    Each cell gets the coordinates `asked` (by a workflow), `unfinished`, `flagged` (as unreliable),
    `inapplicable` (its detector cannot run), `has_formula`, and those of `_Facts`.
    """
    if isinstance(results, str | os.PathLike):
        results = open_for_report(results)
    whole = _whole(results)
    cells = select(whole, selection or {}).assign_attrs(names=read_names(whole, names or {}))
    dims, done = dims_of(cells), cells.matrices_done
    layout, requests = None, list[Request]()
    if "layout" in cells.attrs:
        layout, requests = describe(cells.attrs, Path("the store"))
    cells = cells.assign_coords(_facts(cells, requests))
    inapplicable = (ability(cells, "needs_full_rank") & ~cells.full_rank).broadcast_like(done)
    asked, unfinished = _progress(cells, layout, requests)
    return cells.assign_coords(
        asked=(dims, asked),
        unfinished=(dims, unfinished),
        flagged=(dims, _flagged(cells).transpose(*dims).values),
        inapplicable=(dims, inapplicable.transpose(*dims).values),
        has_formula=(dims, _has_formula(cells).transpose(*dims).values),
    )


def grid_dims(cells: xr.Dataset) -> tuple[str, ...]:
    """The dimensions of loaded cells, or of what has been made from them, in their order."""
    return tuple(map(str, cells["asked"].dims))


def _whole(results: object) -> xr.Dataset:
    """A summary with all its dimensions, in their order."""
    if not isinstance(results, xr.Dataset):
        raise InputError(f"give a store's path or its dataset, not a {type(results).__name__}")
    dims = dims_of(results)
    if missing := [name for name in (*dims, *_NEEDED) if name not in results.variables]:
        raise InputError(
            f"the dataset lacks {', '.join(missing)}: give what sweep.open_results(store) "
            "returns, or a .sel() of it without drop=True"
        )
    cells = results.expand_dims([dim for dim in dims if dim not in results.dims])
    if set(cells.dims) != set(dims) or 0 in cells.sizes.values():
        raise InputError(f"the dataset needs a value of each of {', '.join(dims)}, and no more")
    labels = {dim: cells[dim].values.astype(object) for dim in LABEL_DIMS}
    cells = cells.transpose(*dims).assign_coords(labels).compute()
    if "error_empirical" not in cells:
        cells["error_empirical"] = 1 - cells.sp_empirical
        cells["error_empirical_low"] = 1 - cells.sp_high
        cells["error_empirical_high"] = 1 - cells.sp_low
    return cells


def _facts(cells: xr.Dataset, requests: Sequence[Request]) -> dict[str, xr.Variable]:
    """What is known of the matrices of each type and size."""
    known = {(e.matrix_type, e.n): e for request in requests for e in request.ensembles}
    found = [
        _facts_of(label, n, known.get((label, n)))
        for label in cells.matrix_type.values
        for n in cells.n.values.tolist()
    ]
    shape = cells.sizes["matrix_type"], cells.sizes["n"]
    return {
        name: xr.Variable(("matrix_type", "n"), np.reshape(column, shape))
        for name, column in zip(_Facts._fields, zip(*found, strict=True), strict=True)
    }


def _facts_of(label: str, n: int, record: Ensemble | None) -> _Facts:
    facts = _Facts()
    if record:
        facts = _Facts(
            record.rows or 0, record.is_complex, record.full_rank, record.population or 0
        )
    row = ENSEMBLES.get(label.partition("(")[0])
    if facts.rows or row is None:
        return facts
    rows = parse_label("matrix_type", label).options.get("m") or n  # format 1 does not say
    return facts._replace(rows=rows, is_complex=row.is_complex and rows % 2 == n % 2 == 0)


def _has_formula(cells: xr.Dataset) -> xr.DataArray:
    """A detector's formula does not hold in every cell: not for frames, for example."""
    only_simulated = cells.error_theory.isnull() & cells.error_empirical.notnull()
    return xr.DataArray(ability(cells, "has_formula") & ~only_simulated)


def _flagged(cells: xr.Dataset) -> xr.DataArray:
    """Which cells are unreliable. In a summary of format 1, the standard error tells."""
    if "unreliable" in cells:
        return xr.DataArray(cells.unreliable == 1)
    count, mean = cells.matrices_done, np.minimum(cells.sp_theory, cells.error_theory)
    relative = cells.get("sp_theory_se", np.nan) / mean.where(mean > 0)
    effective = (count / (1 + (count - 1) * relative**2)).where(mean != 0, 0)
    return xr.DataArray(~is_exact(cells) & (effective < (count / 2).clip(max=ENOUGH)))


def is_exact(cells: xr.Dataset) -> xr.DataArray:
    """Where a mean is over all the matrices that there are, so that theory has no noise."""
    return (cells["matrices_done"] >= cells["population"]) & (cells["population"] > 0)


def _progress(
    cells: xr.Dataset, layout: Layout | None, requests: Sequence[Request]
) -> tuple[Mask, Mask]:
    """Which cells a workflow asked for, and which have some samples but fewer than it wanted."""
    dims, done = dims_of(cells), cells.matrices_done.values
    asked, short = done > 0, np.zeros(done.shape, bool)
    if layout is None or layout.dims != dims:
        return ~short, short
    stopped = cells.stop_reason.values != "" if "stop_reason" in cells else np.False_
    for request in requests:
        grid = xr.DataArray(layout.wanted(request), {d: list(layout.axes[d]) for d in dims}, dims)
        wanted = grid.reindex({dim: cells[dim].values for dim in dims}, fill_value=0).values
        asked |= wanted > 0
        wanted = np.where(stopped, np.minimum(done, wanted), wanted)
        short |= done < wanted
        if "trials_done" in cells:
            short |= cells.trials_done.values < wanted * float(request.trials)
    return asked, short & (done > 0)


def ability(cells: xr.Dataset, field: str) -> xr.DataArray:
    """One column of the table of detectors, such as `has_formula`, along `detector`."""
    rows = map(detector_of, cells.detector.values)
    return xr.DataArray([getattr(row, field) for row in rows], dims="detector")


def detectors_in(where: xr.DataArray) -> list[str]:
    """The detectors that have any of these cells."""
    found = where.any([dim for dim in where.dims if dim != "detector"])
    return [str(label) for label in where.detector.values[found.values]]
