"""Which strategy or detector is best in each cell, and which others it does not clearly beat.

`cells` is a dataset from `report.load.load`, with a cell for each combination of a sweep's
parameters. A contest is among the cells that differ only in the strategy, or only in the detector.
Its entrants are the cells that have a value, and its leader is the first of the best. An entrant's
margin is half the width of the 95 % interval of its difference from the leader.

The entrants saw the same matrices, so their differences are paired where the store has the values
of each matrix. A rate is r = sum(w c) / H with H = sum(w h), for the matrices' weights w, counts of
errors c and chances of an error h. To first order, each matrix adds w (c - r h) / H to the error of
r. The variance of a difference is the sum over the matrices of the squared difference of these
terms, so what the two cells have in common cancels. The chances h are a matrix's opportunities for
an error, such as its trials. SP is the success probability. "Noise" means sampling error here.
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
from sweep.report.load import Results, detector_property, is_exact
from sweep.report.quantities import (
    PROBABILITIES,
    half_widths,
    is_analytic,
    is_unreliable,
    variable,
    why_absent,
)
from sweep.store.opening import describe, grids_of
from sweep.store.results import open_results
from sweep.store.schema import array_name
from sweep.workflow.axes import METHODS, dims_of

# The variables by which entrants can be ranked.
_RANKED = tuple(dict.fromkeys([*PROBABILITIES, *MEASURES]))


class Contest(NamedTuple):
    """The outcome of all contests along one dimension.

    `cells` has these variables for each cell:

    - `entered`: it has a value.
    - `leading`: it is the best, or tied with the best.
    - `margin`: half the width of the 95 % interval of its difference from the leader.
    - `near`: it is behind the leader, but by no more than the margin.

    It has these for each contest, and so without the compared dimension:

    - `entrants`: how many cells entered.
    - `unreliable`: the sample of a leading cell is too small to trust.
    - `incomplete`: some cell is unfinished, or has yet to be computed.
    """

    cells: xr.Dataset
    unpaired: str | None  # why some margins are not those of paired differences, if that is so


def contest(results: Results, cells: xr.Dataset, var: str, dim: str) -> Contest:
    """Rank the values of `dim` by the variable `var`, in cells that were loaded from `results`."""
    cells = _competing_cells(cells, var, dim)
    dims = dims_of(cells)
    axis = dims.index(dim)
    measure = var.replace("sp", "error", 1) if var in PROBABILITIES else var  # less is better
    loss, by_sp = _loss(cells, measure, axis)
    least = np.fmin.reduce(loss, axis, keepdims=True)
    entered = ~np.isnan(loss)
    leading = loss - least <= TIE * np.abs(least)  # TIE is a relative tolerance for rounding
    leader = np.argmax(leading, axis, keepdims=True)

    # The unpaired margin stands wherever there is no paired one.
    below, above = half_widths(cells, measure)
    margin = np.hypot(np.take_along_axis(above, leader, axis), below)
    unpaired = None
    if isinstance(results, xr.Dataset):
        unpaired = "a dataset has no per-matrix values"
    elif not describe(cells.attrs, Path(results))[0].per_matrix:
        unpaired = "the store has per_matrix = false"
    else:
        # Analytic means over all the matrices that there are have no noise, paired or not.
        is_noiseless = (is_exact(cells) & is_analytic(cells, measure)).values
        both_noiseless = is_noiseless & np.take_along_axis(is_noiseless, leader, axis)
        paired = _paired_margins(Path(results), cells, measure, axis, leader, by_sp)
        margin = np.where(np.isnan(paired) | both_noiseless, margin, paired)
        if (entered & ~leading & ~both_noiseless & (cells.matrices_done.values == 1)).any():
            unpaired = "in cells of one matrix, pairs show no spread"

    is_clearly_behind = loss - least > margin  # never so where the margin is NaN
    is_waiting = (cells.matrices_done.values == 0) & ~cells.inapplicable.values
    unreliable = is_unreliable(cells, "sp" if var in PROBABILITIES else var).values
    contest_dims = [other for other in dims if other != dim]
    outcome = {
        "entered": (dims, entered),
        "leading": (dims, leading),
        "margin": (dims, margin),
        "near": (dims, entered & ~leading & ~is_clearly_behind),
        "entrants": (contest_dims, entered.sum(axis)),
        "unreliable": (contest_dims, (leading & unreliable).any(axis)),
        "incomplete": (contest_dims, (is_waiting | cells.unfinished.values).any(axis)),
    }
    return Contest(cells.assign(outcome), unpaired)


def _competing_cells(cells: xr.Dataset, var: str, dim: str) -> xr.Dataset:
    """Return the cells that can compete along `dim`, or raise InputError if there is no contest.

    A reference detector is told something of x, and does not compete. A detector that takes no
    order has the same results under every strategy, and cannot rank the strategies.
    """
    if dim not in METHODS:
        raise InputError(unknown("choice for --best", str(dim), METHODS))
    if variable(cells, var).isnull().all():
        raise InputError(f"{var} has no value here: {'; or '.join(why_absent(cells, var))}")
    if var not in _RANKED:
        raise InputError(f"--best cannot go by {var}: choose from {', '.join(_RANKED)}")
    is_reference = detector_property(cells, "is_reference").values
    if is_reference.all():
        raise InputError("every chosen detector is a reference, which cannot be best")
    cells = cells.isel(detector=~is_reference)
    takes_order = detector_property(cells, "depends_on_order").values
    if dim == "strategy":
        if not takes_order.any():
            raise InputError("no chosen detector depends on the order, so no strategy is best")
        cells = cells.isel(detector=takes_order)
    elif not takes_order.any():
        # Every strategy has the same contest, so keep the one with the most matrices.
        done = cells.matrices_done.sum([other for other in cells.dims if other != "strategy"])
        cells = cells.isel(strategy=[int(np.argmax(done.values))])
    if variable(cells, var).count(dim).max() < 2:
        raise InputError(f"--best {dim} needs a value of {var} for more than one {dim}")
    return cells


def _loss(cells: xr.Dataset, measure: str, axis: int) -> tuple[Floats, Mask]:
    """Return the number that the best entrant has least of, and the cells where that is -SP.

    The loss is the error rate `measure`. Error probabilities may round to 1, so a contest in which
    they are all above one half goes by -SP instead.
    """
    loss = variable(cells, measure).values
    all_mostly_fail = np.fmin.reduce(loss, axis, keepdims=True) > 0.5
    by_sp = np.broadcast_to(all_mostly_fail & (measure in PROBABILITIES), loss.shape)
    if by_sp.any():
        loss = np.where(by_sp, -_matching_sp(cells, measure), loss)
    return loss, by_sp


def _matching_sp(cells: xr.Dataset, error_probability: str) -> Floats:
    """Return the values of the SP that goes with a variable such as "error_theory"."""
    return variable(cells, error_probability.replace("error", "sp", 1)).values


def _definition(measure: str) -> Measure:
    """Return the row of the table of rates that says how a rate is simulated."""
    return MEASURES["error_empirical" if measure in PROBABILITIES else measure]


def _paired_margins(
    store: Path, cells: xr.Dataset, measure: str, axis: int, leader: Ints, by_sp: Mask
) -> Floats:
    """Return each cell's margin from its leader along `axis`, from the values of each matrix.

    `measure` names an error rate. `by_sp` marks the cells that are ranked by the SP instead, as it
    is the smaller number. `leader` holds the leader's index on `axis`, in the shape of the cells
    with the length 1 on `axis`. One matrix shows no spread, and gives NaN.

    The store is read in blocks of cells, each of which has all strategies and detectors and lies
    in one chunk of every other dimension.
    """
    per_matrix = open_results(store, per_matrix=True)
    dims = dims_of(cells)
    in_store = {dim: per_matrix.get_index(dim).get_indexer(cells[dim].values) for dim in dims}
    *cell_chunks, matrix_chunk = per_matrix.trials.encoding["chunks"]
    scale = variable(cells, measure).values
    if by_sp.any():
        scale = np.where(by_sp, _matching_sp(cells, measure), scale)
    leaders = np.broadcast_to(leader, scale.shape)
    grids = grids_of(cells)[0]
    cells = cells.assign_coords(
        each=(dims, grids.gather(_definition(measure).each)),
        users=(dims, grids.gather(lambda grid: grid.users)),
    )

    groups_by_dim = []
    for dim, chunk in zip(dims, cell_chunks, strict=True):
        if dim in METHODS:
            groups_by_dim.append([np.arange(cells.sizes[dim])])
        else:
            groups_by_dim.append(_group_by_chunk(in_store[dim], chunk))
    margins = np.full(scale.shape, np.nan)
    for groups in product(*groups_by_dim):
        indices = dict(zip(dims, groups, strict=True))
        block = np.ix_(*groups)
        block_cells = cells.isel(indices)
        stored = per_matrix.isel({dim: in_store[dim][group] for dim, group in indices.items()})
        batches = _matrix_batches(stored, int(block_cells.matrices_done.max()), matrix_chunk)
        terms = (_terms(batch, block_cells, measure, by_sp[block]) for batch in batches)
        block_leader = leaders[block].take([0], axis)
        margins[block] = margins_from_terms(terms, scale[block], block_leader, axis)
    return margins


def _group_by_chunk(store_indices: Ints, chunk: int) -> list[Ints]:
    """Return the positions in `store_indices`, grouped by their chunk of `chunk` values."""
    chunk_numbers = store_indices // chunk
    return [np.flatnonzero(chunk_numbers == number) for number in np.unique(chunk_numbers)]


class _MatrixBatch(dict[str, Floats]):
    """The per-matrix arrays of some cells and matrices by name, each read when it is first used."""

    def __init__(self, stored: xr.Dataset) -> None:
        super().__init__()
        self._stored = stored
        if "weight" not in stored:
            self["weight"] = np.ones(1)

    def __missing__(self, name: str) -> Floats:
        if name == "failures":  # only trials with weights have a count of their own
            unweighted = self["trials"] - self["successes"]
            weighted = self._stored[name].values if name in self._stored else np.nan
            return np.where(np.isnan(weighted), unweighted, weighted)
        stored_name = array_name(name, list(map(str, self._stored.dims)))
        self[name] = self._stored[stored_name].values
        return self[name]


def _matrix_batches(stored: xr.Dataset, matrices: int, chunk: int) -> Iterator[_MatrixBatch]:
    """Yield the first `matrices` matrices of some cells, in batches that fit in memory.

    A batch is a whole number of chunks, unless even one chunk is too large.
    """
    step = max(tuning.VALUES_READ_AT_ONCE * stored.sizes["matrix"] // stored.trials.size, 1)
    if step >= chunk:
        step -= step % chunk
    for first in range(0, matrices, step):
        yield _MatrixBatch(stored.isel(matrix=slice(first, min(first + step, matrices))))


def _terms(
    batch: _MatrixBatch, cells: xr.Dataset, measure: str, by_sp: Mask
) -> tuple[Floats, Floats]:
    """Return w (c - r h) and w h, in the shape (*cells, matrix), with 0 where nothing is computed.

    For an analytic rate, c is the matrix's error probability and h is 1. `cells` needs the
    coordinates `users` and `each`. A stored count is divided by `each`, such as the symbols in a
    trial, to give c.
    """
    rate = variable(cells, measure).values[..., None]
    by_formula = is_analytic(cells, measure).values[..., None]
    residual: Any = np.nan
    chances: Any = 0.0
    if not by_formula.all():
        definition = _definition(measure)
        chances = CHANCES[definition.over](batch, cells.users.values.flat[0])
        residual = batch[definition.count] / cells.each.values[..., None] - rate * chances
    if by_formula.any():
        log_sp = batch["log_sp"]
        mean_sp = cells.sp_theory.values[..., None]
        # The two forms are equal, but each keeps the digits of the smaller probability.
        analytic = np.where(by_sp[..., None], mean_sp - np.exp(log_sp), -np.expm1(log_sp) - rate)
        residual = np.where(by_formula, analytic, residual)
        chances = np.where(by_formula, 1.0, chances)
    weighted = batch["weight"] * residual
    is_computed = ~np.isnan(weighted)
    return np.where(is_computed, weighted, 0), np.where(is_computed, batch["weight"] * chances, 0)


@np.errstate(divide="ignore", invalid="ignore")
def margins_from_terms(
    batches: Iterator[tuple[Floats, Floats]], scale: Floats, leader: Ints, axis: int
) -> Floats:
    """Return each cell's margin from its leader along `axis`, given the terms of all matrices.

    batches: pairs of w (c - r h) and w h, each of the shape (*cells, matrix).
    scale: (*cells), the size of each rate. The terms are divided by it, against underflow.
    leader: the leader's index on `axis`, in the shape of the cells with the length 1 on `axis`.

    For the terms u of a cell and v of its leader, with chances H and G, u / H - v / G is taken as
    d / H + (1 / H - 1 / G) v with d = u - v, which does not cancel for nearly equal cells.
    """
    scale = np.fmax(scale, np.take_along_axis(scale, leader, axis))
    H, matrices, sum_dd, sum_dv, sum_vv, sum_d4 = np.zeros((6, *scale.shape))
    for terms, chances in batches:
        v = np.take_along_axis(terms, leader[..., None], axis) / scale[..., None]
        d = terms / scale[..., None] - v
        H += chances.sum(-1)
        matrices += np.count_nonzero(chances > 0, axis=-1)
        sum_dd += (d * d).sum(-1)
        sum_dv += (d * v).sum(-1)
        sum_vv += (v * v).sum(-1)
        sum_d4 += ((d * d) ** 2).sum(-1)
    pairs = np.minimum(matrices, np.take_along_axis(matrices, leader, axis))
    G = np.take_along_axis(H, leader, axis)
    v_factor = 1 / H - 1 / G
    sum_of_squares = sum_dd / H**2 + 2 * v_factor * sum_dv / H + v_factor**2 * sum_vv
    variance = np.maximum(sum_of_squares, 0) * pairs / (pairs - 1)
    # A difference that a few matrices carry has as few degrees of freedom.
    freedom = np.fmin(sum_dd**2 / sum_d4, pairs - 1)
    return np.asarray(stdtrit(freedom, 0.975) * np.sqrt(variance) * scale)
