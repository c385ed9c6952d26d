"""Advise the user on unreliable cells, by what each of them lacks.

A cell is one combination of the values of all axes. It is unreliable if its sample is too small:
either too few errors were seen, or too few matrices carry its mean. The remedies are more matrices,
more trials, or rare sampling, which draws faded matrices and likely errors more often. SP stands
for success probability.
"""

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

# The advice for the cells that rare sampling would help
_USE_RARE_SAMPLING = 'set sampling = "rare" in a new store'


def asked_by(request: Request, dataset: xr.Dataset) -> xr.Variable:
    """Return a mask of the cells of a summary that a workflow asks for and that can be computed."""
    grids, _ = grids_of(dataset)
    return xr.Variable(grids.dims, grids.matrices_asked(request) > 0)


def unreliable_advice(dataset: xr.Dataset, asked: xr.Variable) -> str | None:
    """Say in one line how many of the `asked` cells are unreliable, why, and what to do about it.

    Returns None if none of them is unreliable.
    """
    if "unreliable" not in dataset:
        return None
    flagged = asked & (dataset["unreliable"].variable == 1)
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

    `few_errors` is true where more trials would help, and `few_successes` where the analytic SP is
    below 1/2. `is_finite` is true where the matrices come from a file or are one fixed matrix, and
    `rare_helps` where rare sampling is not in use and would do better.
    """
    grids, requests = grids_of(dataset)
    sp = dataset.sp_theory.variable
    trials = dataset.get("trials_done", dataset.matrices_done).variable
    failed_trials = np.rint(dataset.error_empirical.variable * trials)
    few_errors = sp.isnull() & (failed_trials < ENOUGH)  # a cell with a formula needs no errors
    few_successes = sp < 0.5
    is_finite = xr.Variable(grids.dims, grids.gather(_has_finite_matrices))
    rare_helps = xr.zeros_like(is_finite)
    if grids.is_rare:  # trials that are aimed at errors fail often, however small the rate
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
        all_are_finite = (needs.is_finite.variable | ~cells).all()
        if all_are_finite:
            advice = "raise `trials`"
    helped = needs.rare_helps & cells
    if not helped.any():
        return advice
    if helped.sum() == cells.sum():
        return f"{_USE_RARE_SAMPLING}, or {advice}"
    detector_of_cell = needs.detector.broadcast_like(helped).transpose(*helped.dims)
    detectors = ", ".join(dict.fromkeys(detector_of_cell.values[helped.values]))
    return f"{advice}, or for {int(helped.sum()):,} of them ({detectors}) {_USE_RARE_SAMPLING}"


def _has_finite_matrices(cells: CellGrid) -> bool:
    """Return whether the cells' matrices come from a file, or are one fixed matrix."""
    name = label_name(cells.ensemble.matrix_type)
    return name == "file" or (name in ENSEMBLES and ENSEMBLES[name].is_fixed)


def _suits_rare_sampling(cells: CellGrid) -> Mask:
    """Return where rare sampling would both draw faded matrices and find the errors on them.

    It finds them by a formula, or by trials that are aimed at errors. In a cell with neither, most
    of the faded matrices are wasted, and the mean rests on fewer than under plain sampling.
    """
    ensemble = cells.ensemble
    matrix_type = ENSEMBLES.get(label_name(ensemble.matrix_type))
    is_wide = (ensemble.rows or ensemble.n) < ensemble.n
    if matrix_type is None or matrix_type.draw_rare is None or is_wide:
        return np.zeros(cells.size, bool)
    return cells.has_formula | replace(cells, is_rare=True).is_aimed
