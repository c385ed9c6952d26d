"""What to do about unreliable cells, by what each of them lacks."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sweep.model.channels.table import ENSEMBLES
from sweep.numerics.arrays import Mask
from sweep.store.opening import grids_of
from sweep.store.summary import ENOUGH
from sweep.values import label_name
from sweep.workflow.grid import CellGrid
from sweep.workflow.request import Request

_RARE = 'set sampling = "rare" in a new store'


def asked_by(request: Request, dataset: xr.Dataset) -> xr.Variable:
    """Return which cells of a summary a workflow asks for, without those that are impossible."""
    grids = grids_of(dataset)[0]
    return xr.Variable(grids.dims, grids.asked(request) > 0)


def unreliable_advice(dataset: xr.Dataset, asked: xr.Variable) -> str | None:
    """Say in one line how many of the `asked` cells are unreliable, why, and what to do about it.

    Returns None if none of them is unreliable.
    """
    flagged = asked & (dataset.get("unreliable", xr.DataArray(False)).variable == 1)
    count = int(flagged.sum())
    if not count:
        return None
    needs = sample_needs(dataset)
    causes = {
        "too few errors were seen": needs.few_errors,
        "too few matrices ever succeed": needs.few_successes,
        "too few faded matrices decide the mean": ~needs.few_errors & ~needs.few_successes,
    }
    clauses = []
    for cause, where in causes.items():
        cells = flagged & where.variable
        if cells.any():
            how_many = f" in {int(cells.sum()):,}" if cells.sum() < count else ""
            clauses.append(f"{cause}{how_many}: {remedy(needs, cells)}")
    verb = "is" if count == 1 else "are"
    total = int(asked.sum())
    return f"{count:,} of {total:,} cells {verb} unreliable, as {'; and as '.join(clauses)}."


def sample_needs(dataset: xr.Dataset) -> xr.Dataset:
    """Return what each cell of a summary lacks if its sample is too small, as Boolean variables.

    `few_errors` is true where more trials would help, and `few_successes` where the flag is about
    a small SP. `is_finite` is true where there are only so many matrices, and `rare_helps` where
    rare sampling is not in use and would do better.
    """
    grids, requests = grids_of(dataset)
    sp = dataset.sp_theory.variable
    trials = dataset.get("trials_done", dataset.matrices_done).variable
    few_errors = sp.isnull() & (np.rint(dataset.error_empirical.variable * trials) < ENOUGH)
    few_successes = sp < 0.5
    is_finite = xr.Variable(grids.dims, grids.gather(_has_finite_matrices))
    rare_helps = xr.zeros_like(is_finite)
    if grids.is_rare:  # aimed trials fail often, however small the rate
        aimed = xr.Variable(grids.dims, grids.gather(lambda cells: cells.is_aimed))
        few_errors = few_errors & (is_finite | ~aimed)
    elif requests:  # a dataset without its attributes does not say how it was sampled
        rare_helps = xr.Variable(grids.dims, grids.gather(_suits_rare_sampling)) & ~few_successes
    needs = {
        "few_errors": few_errors,
        "few_successes": few_successes,
        "is_finite": is_finite,
        "rare_helps": rare_helps,
    }
    return xr.Dataset(needs, {"detector": dataset.detector.variable})


def remedy(needs: xr.Dataset, cells: xr.Variable) -> str:
    """Say how to get a better sample in some cells, given their `sample_needs`."""
    advice = "raise `matrices`"
    if (cells & needs.few_errors.variable).any():
        advice = "raise `matrices` or `trials`"
        if (needs.is_finite.variable | ~cells).all():
            advice = "raise `trials`"
    helped = needs.rare_helps & cells
    if not helped.any():
        return advice
    if helped.sum() == cells.sum():
        return f"{_RARE}, or {advice}"
    labels = needs.detector.broadcast_like(helped).transpose(*helped.dims).values[helped.values]
    detectors = ", ".join(dict.fromkeys(labels))
    return f"{advice}, or for {int(helped.sum()):,} of them ({detectors}) {_RARE}"


def _has_finite_matrices(cells: CellGrid) -> bool:
    name = label_name(cells.ensemble.matrix_type)
    return name == "file" or (name in ENSEMBLES and ENSEMBLES[name].is_fixed)


def _suits_rare_sampling(cells: CellGrid) -> Mask:
    """Return where rare sampling would both draw faded matrices and find the errors on them.

    With plain trials, most of its draws are wasted, and fewer effective matrices are left.
    """
    ensemble = cells.ensemble
    row = ENSEMBLES.get(label_name(ensemble.matrix_type))
    is_wide = (ensemble.rows or ensemble.n) < ensemble.n
    if row is None or row.draw_rare is None or is_wide:
        return np.zeros(cells.size, bool)
    return cells.has_formula | replace(cells, is_rare=True).is_aimed
