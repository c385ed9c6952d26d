"""Prepare a store's summary for tables and figures, which all start from the result of `load`.

A cell is one combination of a sweep's parameters, and a summary is a dataset with each cell's means
over the matrices. A request is what one workflow asked a store to compute. A store that has been
extended or merged has several, and may then hold cells that no request asked for.
"""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import Detector, detector_of
from sweep.numerics.arrays import Array, Mask
from sweep.plugins.declaring import Declaration, declared_variables
from sweep.report.selection import read_names, select
from sweep.store.legacy.summaries import unreliable_cells, with_error_probability
from sweep.store.opening import grids_of
from sweep.store.results import open_for_report
from sweep.values import label_name
from sweep.workflow.axes import LABEL_DIMS, dims_of, with_role
from sweep.workflow.cell import stored_detector
from sweep.workflow.grid import CellGrid, Grids
from sweep.workflow.request import Ensemble, Request

# A summary, or the path of a store.
Results: TypeAlias = xr.Dataset | str | os.PathLike[str]

# The variables that every summary has, whichever version wrote its store.
_REQUIRED = ("sp_theory", "error_theory", "sp_empirical", "sp_low", "sp_high", "matrices_done")


class _MatrixFacts(NamedTuple):
    """What is known of the matrices of one type and size. 0 stands for an unknown number."""

    columns: int  # in the real model, which has two for each complex column
    height: int  # the rows in the real model; the name `rows` belongs to an axis
    is_complex: bool  # whether the matrices are the real model of complex channels
    population: int  # how many different matrices there are, in a file or a fixed type


def load(
    results: Results,
    selection: Mapping[str, Any] | None = None,
    names: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Return the selected cells of a store or a summary, with every axis as a dimension.

    The user's `names` for labels, dimensions and variables become the attribute `names`. The
    attribute `declarations` has what `sweep.detector` said of the user's detectors, by label. The
    result has a coordinate for each field of `_MatrixFacts`, and these for each cell:

    - `asked`: some workflow asked for the cell.
    - `unfinished`: it has some samples, but fewer than a workflow wanted.
    - `flagged`: it is unreliable, as its means rest on too few matrices or errors.
    - `obstacle`: the reason why it cannot be computed, or "".
    - `inapplicable`: it has an obstacle.
    - `has_formula`: its success probability is known analytically.
    """
    if isinstance(results, str | os.PathLike):
        results = open_for_report(results)
    summary = _with_all_dims(results)
    cells = select(summary, selection or {}).assign_attrs(names=read_names(summary, names or {}))
    dims = dims_of(cells)
    grids, requests = grids_of(cells)
    asked, unfinished = _asked_and_unfinished(cells, grids, requests)
    obstacle = grids.gather(_first_obstacles) if requests else np.full(grids.shape, "")
    cells = cells.assign_coords(_fact_coordinates(grids))
    cells = cells.assign_attrs(declarations=grids.declarations)
    return cells.assign_coords(
        asked=(dims, asked),
        unfinished=(dims, unfinished),
        flagged=(dims, unreliable_cells(cells, is_exact(cells)).transpose(*dims).values),
        obstacle=(dims, obstacle),
        inapplicable=(dims, obstacle != ""),
        has_formula=(dims, grids.gather(lambda grid: grid.has_formula)),
    )


def grid_dims(cells: xr.Dataset) -> tuple[str, ...]:
    """Return the dimensions of loaded cells, or of a dataset made from them, in their order."""
    return tuple(map(str, cells["asked"].dims))


def is_exact(cells: xr.Dataset) -> xr.DataArray:
    """Return the cells that have all matrices of a file or a fixed type, so theory is exact."""
    return (cells["matrices_done"] >= cells["population"]) & (cells["population"] > 0)


def declarations_of(cells: xr.Dataset) -> dict[str, Declaration]:
    """Return what `sweep.detector` said of the user's detectors in the store, by label."""
    return dict(cells.attrs.get("declarations", {}))


def declared_names(cells: xr.Dataset) -> list[str]:
    """Return the names of the variables of the cells that the user's detectors have added."""
    names = declared_variables(declarations_of(cells).values())
    return [name for name in names if name in cells.data_vars]


def _detector_rows(cells: xr.Dataset) -> list[Detector]:
    """Return each detector's row in the table of detectors, or the row that its user declared."""
    declarations = declarations_of(cells)
    return [
        stored_detector(label, declarations[label]).row
        if label in declarations
        else detector_of(label)
        for label in cells.detector.values
    ]


def detector_property(cells: xr.Dataset, field: str) -> xr.DataArray:
    """Return a field of the table of detectors, such as `has_formula`, along `detector`."""
    return xr.DataArray([getattr(row, field) for row in _detector_rows(cells)], dims="detector")


def detectors_in(mask: xr.DataArray) -> list[str]:
    """Return the labels of the detectors for which the mask holds in any cell."""
    has_any = mask.any([dim for dim in mask.dims if dim != "detector"])
    return [str(label) for label in mask.detector.values[has_any.values]]


def _with_all_dims(results: object) -> xr.Dataset:
    """Return a summary in memory, with any dimension restored that the user's `.sel` has removed.

    Raises InputError unless `results` is a summary, or a part of one that is still a whole grid.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"give a store's path or its dataset, not a {type(results).__name__}")
    dims = dims_of(results)
    is_complex_model = "tx" in dims or "constellation" in dims
    model_dims = ("tx", "constellation") if is_complex_model else ("n", "M", "p")
    needed = dict.fromkeys(["matrix_type", *model_dims, *dims, "strategy", "detector", *_REQUIRED])
    missing = [name for name in needed if name not in results.variables]
    if missing:
        raise InputError(
            f"the dataset lacks {', '.join(missing)}: give what sweep.open_results(store) "
            "returns, or a .sel() of it without drop=True"
        )
    cells = results.expand_dims([dim for dim in dims if dim not in results.dims])
    if set(cells.dims) != set(dims) or 0 in cells.sizes.values():
        raise InputError(f"the dataset needs a value of each of {', '.join(dims)}, and no more")
    labels = {dim: cells[dim].values.astype(object) for dim in dims if dim in LABEL_DIMS}
    return with_error_probability(cells.transpose(*dims).assign_coords(labels).compute())


def _asked_and_unfinished(
    cells: xr.Dataset, grids: Grids, requests: Sequence[Request]
) -> tuple[Mask, Mask]:
    """Return which cells a workflow asked for, and which have samples but fewer than it wanted."""
    done = cells.matrices_done.values
    if not requests or requests[0].noise not in grids.dims:
        # Nothing tells what was wanted of these cells, so each counts as asked for and finished.
        return np.ones(done.shape, bool), np.zeros(done.shape, bool)
    # A cell that a [stop] table has ended needs no more matrices than it has.
    is_stopped = cells.stop_reason.values != "" if "stop_reason" in cells else np.False_
    asked = done > 0
    is_short = np.zeros(done.shape, bool)
    for request in requests:
        wanted = grids.matrices_asked(request)  # matrices in each cell
        asked |= wanted > 0
        wanted = np.where(is_stopped, np.minimum(done, wanted), wanted)
        is_short |= done < wanted
        if "trials_done" in cells:
            is_short |= cells.trials_done.values < wanted * float(request.trials)
    return asked, is_short & (done > 0)


def _first_obstacles(grid: CellGrid) -> Array:
    """Return, for each cell of a grid, the first reason why it cannot be computed, or ""."""
    reasons = [np.array(reason, object) for reason in grid.obstacles]
    return np.select(list(grid.obstacles.values()), reasons, np.array("", object))


def _fact_coordinates(grids: Grids) -> dict[str, xr.Variable]:
    """Return each field of `_MatrixFacts` along the dimensions that choose the matrices."""
    dims = with_role(grids.dims, "matrices")
    shape = grids.shape[: len(dims)]
    facts = [_matrix_facts(grids.ensemble(indices)) for indices in np.ndindex(shape)]
    return {
        field: xr.Variable(dims, np.reshape([getattr(row, field) for row in facts], shape))
        for field in _MatrixFacts._fields
    }


def _matrix_facts(ensemble: Ensemble) -> _MatrixFacts:
    """Return what is known of an ensemble, which is a matrix type at one size."""
    rows = ensemble.rows or 0
    is_complex = ensemble.is_complex
    built_in = ENSEMBLES.get(label_name(ensemble.matrix_type))
    if built_in and not ensemble.matrices:
        # No workflow describes this ensemble, so its label and its built-in type have to tell.
        if not rows:
            rows_argument = re.search(r"\bm=(\d+)", ensemble.matrix_type)
            rows = int(rows_argument[1]) if rows_argument else ensemble.n
        has_even_sides = rows % 2 == 0 and ensemble.n % 2 == 0
        is_complex = is_complex or (built_in.is_complex and has_even_sides)
    return _MatrixFacts(ensemble.n, rows, is_complex, ensemble.population or 0)
