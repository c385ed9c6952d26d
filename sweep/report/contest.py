"""Which strategy or detector is best in each cell, and which others it does not clearly beat."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep.errors import InputError, unknown
from sweep.model.measures import MEASURES
from sweep.model.probability import TIE
from sweep.numerics.arrays import Floats, Mask
from sweep.report.chosen import Results, ability, is_exact
from sweep.report.paired import paired_margins
from sweep.report.quantities import (
    PROBABILITIES,
    analytic,
    doubtful,
    half_widths,
    variable,
    why_absent,
)
from sweep.store.description import describe
from sweep.workflow.axes import METHODS, dims_of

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
