"""A summary made ready to report: every axis a dimension, and each cell's state known."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import detector_of
from sweep.numerics.arrays import Array, Mask
from sweep.report.selection import read_names, select
from sweep.store.legacy.summaries import unreliable_cells, with_error_probability
from sweep.store.opening import grids_of
from sweep.store.results import open_for_report
from sweep.values import label_name
from sweep.workflow.axes import LABEL_DIMS, dims_of, with_role
from sweep.workflow.grid import CellGrid, Grids
from sweep.workflow.request import Ensemble, Request

Results: TypeAlias = xr.Dataset | str | os.PathLike[str]

_NEEDED = ("sp_theory", "error_theory", "sp_empirical", "sp_low", "sp_high", "matrices_done")


class _Facts(NamedTuple):
    """Of a matrix type at one size. 0 stands for a number that is not known."""

    columns: int
    height: int = 0  # the rows, whose own name is that of an axis
    is_complex: bool = False
    population: int = 0  # how many different matrices there are, in a file or a fixed type


def load(
    results: Results,
    selection: Mapping[str, Any] | None = None,
    names: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """The chosen cells of a store or a summary, with the user's `names` as an attribute.

    Each cell gets the coordinates `asked` (by a workflow), `unfinished`, `flagged` (as unreliable),
    `inapplicable` (because of its `obstacle`), `has_formula`, and those of `_Facts`.
    """
    if isinstance(results, str | os.PathLike):
        results = open_for_report(results)
    whole = _whole(results)
    cells = select(whole, selection or {}).assign_attrs(names=read_names(whole, names or {}))
    dims, (grids, requests) = dims_of(cells), grids_of(cells)
    asked, unfinished = _progress(cells, grids, requests)
    obstacle = grids.gather(_obstacle) if requests else np.full(grids.shape, "")
    cells = cells.assign_coords(_facts(grids))
    return cells.assign_coords(
        asked=(dims, asked),
        unfinished=(dims, unfinished),
        flagged=(dims, unreliable_cells(cells, is_exact(cells)).transpose(*dims).values),
        obstacle=(dims, obstacle),
        inapplicable=(dims, obstacle != ""),
        has_formula=(dims, grids.gather(lambda one: one.has_formula)),
    )


def _obstacle(cells: CellGrid) -> Array:
    reasons = [np.array(reason, object) for reason in cells.obstacles]
    return np.select(list(cells.obstacles.values()), reasons, np.array("", object))


def grid_dims(cells: xr.Dataset) -> tuple[str, ...]:
    """The dimensions of loaded cells, or of what has been made from them, in their order."""
    return tuple(map(str, cells["asked"].dims))


def _whole(results: object) -> xr.Dataset:
    """A summary with all its dimensions, in their order."""
    if not isinstance(results, xr.Dataset):
        raise InputError(f"give a store's path or its dataset, not a {type(results).__name__}")
    dims = dims_of(results)
    model = ("tx", "constellation") if {"tx", "constellation"} & {*dims} else ("n", "M", "p")
    needed = dict.fromkeys(["matrix_type", *model, *dims, "strategy", "detector", *_NEEDED])
    if missing := [name for name in needed if name not in results.variables]:
        raise InputError(
            f"the dataset lacks {', '.join(missing)}: give what sweep.open_results(store) "
            "returns, or a .sel() of it without drop=True"
        )
    cells = results.expand_dims([dim for dim in dims if dim not in results.dims])
    if set(cells.dims) != set(dims) or 0 in cells.sizes.values():
        raise InputError(f"the dataset needs a value of each of {', '.join(dims)}, and no more")
    labels = {dim: cells[dim].values.astype(object) for dim in dims if dim in LABEL_DIMS}
    return with_error_probability(cells.transpose(*dims).assign_coords(labels).compute())


def _facts(grids: Grids) -> dict[str, xr.Variable]:
    """What is known of the matrices of each type and size."""
    dims = with_role(grids.dims, "matrices")
    shape = grids.shape[: len(dims)]
    found = [_facts_of(grids.ensemble(place)) for place in np.ndindex(shape)]
    return {
        name: xr.Variable(dims, np.reshape(column, shape))
        for name, column in zip(_Facts._fields, zip(*found, strict=True), strict=True)
    }


def _facts_of(one: Ensemble) -> _Facts:
    facts = _Facts(one.n, one.rows or 0, one.is_complex, one.population or 0)
    if not one.matrices and (row := ENSEMBLES.get(label_name(one.matrix_type))):
        own = re.search(r"\bm=(\d+)", one.matrix_type)  # no workflow says more of it
        rows = one.rows or (int(own[1]) if own else one.n)
        is_complex = one.is_complex or (row.is_complex and rows % 2 == one.n % 2 == 0)
        return facts._replace(height=rows, is_complex=is_complex)
    return facts


def is_exact(cells: xr.Dataset) -> xr.DataArray:
    """Where a mean is over all the matrices that there are, so that theory has no noise."""
    return (cells["matrices_done"] >= cells["population"]) & (cells["population"] > 0)


def _progress(cells: xr.Dataset, grids: Grids, requests: Sequence[Request]) -> tuple[Mask, Mask]:
    """Which cells a workflow asked for, and which have some samples but fewer than it wanted."""
    done = cells.matrices_done.values
    asked, short = done > 0, np.zeros(done.shape, bool)
    if not requests or requests[0].noise not in grids.dims:
        return ~short, short
    stopped = cells.stop_reason.values != "" if "stop_reason" in cells else np.False_
    for request in requests:
        wanted = grids.asked(request)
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
