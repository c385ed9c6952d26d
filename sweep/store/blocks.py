"""Join a task's new per-matrix values to those that there are, on a worker or on the driver.

A cell is one combination of the values of all axes, and a box is a chunk of cells. A block holds a
box's values on a span of matrices. All arrays of values here have the shape (cell, matrix). They
are of two families: the analytic values, and the counts of the simulation. Those counts include
the sums of any variables that a user's detector declares. SP stands for success probability.

Rare sampling has two kinds of trial besides plain ones. Where `box.only_failing`, trials are drawn
given that they fail. Where `box.is_aimed`, they are drawn where errors are likely, with weights.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sweep.model.counts import COUNTS
from sweep.model.sums import Sums, analytic_sums, probabilities, simulated_sums, sp_change
from sweep.numerics.arrays import Array, Floats, Ints, Mask
from sweep.numerics.paired_sums import add_pairs, remainder_name
from sweep.store.schema import THEORY, Variables, decode, encode, variables_with
from sweep.workflow.grid import CellGrid

Values: TypeAlias = dict[str, Array]  # the arrays of a block or of part of one, by variable
Chunks: TypeAlias = dict[str, bytes]  # the files of a block, by variable

# A smaller error probability has too few digits to give back a count that was multiplied by it.
_LEAST_ERROR = 1e-305


@dataclass(frozen=True, kw_only=True)
class BoxCells(CellGrid):
    """The description of the cells of one box. It is small enough to travel with every task.

    Past an edge of the grid, the last value of an axis is repeated.
    """

    arrays: Sequence[str]  # the per-matrix variables that the store has
    span: int  # the number of matrices in a block

    @property
    def variables(self) -> Variables:
        """The description of each variable that the store has, and of those that it could have."""
        return variables_with(self.declared)

    @property
    def counts(self) -> list[str]:
        """The names of the store's arrays that are added up over the trials."""
        simulated = self.variables.simulation
        return [name for name in self.arrays if name in simulated and name != "trials"]

    def blank(self, names: Iterable[str]) -> Values:
        """Return a block's arrays with nothing computed, for the names that the store has."""
        shape = self.size, self.span
        variables = self.variables.per_matrix
        return {
            name: np.full(shape, variables[name].fill, variables[name].dtype)
            for name in names
            if name in self.arrays
        }

    def decode(self, chunks: Mapping[str, bytes]) -> Values:
        """Return the arrays in a block's files."""
        shape = self.size, self.span
        variables = self.variables.per_matrix
        return {name: decode(data, variables[name], shape) for name, data in chunks.items()}

    def simulated_sums(self, values: Values) -> Sums:
        """Return the sums over the matrices of the counts in `values`."""
        return simulated_sums(values, self.users, self.declared)

    def add_counts(self, earlier: Values, later: Values) -> Values:
        """Return each of the counts over some `later` trials, with the `earlier` trials added."""
        totals = {name: earlier[name] + later[name] for name in later}
        for name in later.keys() & self.declared:
            rest = remainder_name(name)
            pairs = (earlier[name], earlier[rest]), (later[name], later[rest])
            totals[name], totals[rest] = add_pairs(*pairs)
        return totals


def encode_block(values: Mapping[str, Array], variables: Variables) -> Chunks:
    """Return the files that hold a block's arrays."""
    return {name: encode(array, variables.per_matrix[name]) for name, array in values.items()}


def extend_block(
    box: BoxCells, block: Values, cells: Ints, columns: slice, new: Values, trials: range
) -> Sums:
    """Write a task's arrays into the part [cells, columns] of a block, and return the sums gained.

    The counts in `new` are over `trials`. If those start at 0, they replace the block's counts, and
    otherwise they are added. Analytic values that the block has stay.
    """
    rows = slice(None) if len(cells) == box.size else cells
    old = {name: array[rows, columns] for name, array in block.items()}
    had_trials = "trials" in old and old["trials"].any()
    gained = Sums(len(cells))
    updated: Values = {}

    if had_trials:  # take the old counts out of the sums, as the updated ones go in below
        lost_weights = {"weight": np.full(old["trials"].shape, np.nan)} if "weight" in new else {}
        gained.add(box.simulated_sums(lost_weights | old).negated())
    if "log_min_r" in new:
        updated, added = _fill_theory(box, old, new)
        gained.add(analytic_sums(added))
    if trials:
        if "weight" in new and trials.start == 0:  # outdated trials may have had other matrices
            lacks_formula = ~box.has_formula[cells, None]
            for name in ("weight", "log_min_r"):
                updated[name] = np.where(lacks_formula, new[name], updated[name])
        updated |= _total_counts(box, cells, new, trials, old | updated)
    if trials or had_trials:
        gained.add(box.simulated_sums(old | updated))

    for family in (THEORY, box.variables.simulation):
        leading = next(iter(family))
        if leading in updated and leading not in block:
            block |= box.blank(family)
    for name, array in updated.items():
        block[name][rows, columns] = array
    return gained


def sums_without_block(
    box: BoxCells, cells: Ints, new: Values, analysed: bool, trials: range
) -> Sums:
    """Return the sums over a task's arrays, for a store that keeps no per-matrix values.

    The analytic values count only if `analysed`. The `trials`, if there are any, start at 0.
    """
    sums = analytic_sums(new) if analysed else Sums(len(cells))
    if trials:
        counts = _total_counts(box, cells, new, trials, before={})
        sums.add(box.simulated_sums(new | counts))
    return sums


def outdated_trials(box: BoxCells, cells: Ints | slice, values: Values) -> Mask:
    """Return where the `values` of some cells have trials that must be simulated again.

    Those lack a count that COUNTS calls essential, as the trials of an older version may.
    """
    is_lacking = np.zeros(values["trials"].shape, bool)
    for name, count in COUNTS.items():
        if count.is_essential:
            is_defined = box.defines(name)[cells]
            if is_defined.any():
                is_lacking |= is_defined[:, None] & np.isnan(values.get(name, np.nan))
    return np.asarray(is_lacking & (values["trials"] > 0))


def compare_with_none(box: BoxCells, block: Values) -> None:
    """Fill the gaps in a block's `change`: the sign of each SP less that of the strategy none."""
    if "change" not in block or "none" not in box.axes["strategy"]:
        return
    log_sp = block["log_sp"].reshape(*box.shape, box.span)
    strategy_axis = list(box.axes).index("strategy")
    unpermuted = log_sp.take([box.axes["strategy"].index("none")], strategy_axis)
    change = sp_change(log_sp, unpermuted).reshape(-1, box.span)
    np.copyto(block["change"], change, where=np.isnan(block["change"]))


def _fill_theory(box: BoxCells, old: Values, new: Values) -> tuple[Values, Values]:
    """Return the old analytic values with their gaps filled from the new, and the filling alone."""
    computed = {name: new[name] for name in THEORY if name in box.arrays}
    if "log_min_r" not in old or np.isnan(old["log_min_r"]).all():
        return computed, computed
    filled, added = {}, {}
    for name, array in computed.items():
        is_gap = np.isnan(old[name])
        filled[name] = np.where(is_gap, array, old[name])
        added[name] = np.where(is_gap, array, np.nan)
    return filled, added


def _total_counts(box: BoxCells, cells: Ints, new: Values, trials: range, before: Values) -> Values:
    """Return the counts to store for all trials up to `trials.stop`, and their number.

    `new` has the kernels' counts over `trials`, and `before` the stored values for the earlier
    trials. A count that a cell does not define is NaN. Counts of errors in failing trials are
    multiplied by 1 - SP, which makes them expected counts over plain trials.
    """
    only_failing = box.only_failing[cells]
    is_aimed = box.is_aimed[cells]
    built_in = [name for name in COUNTS if name in box.arrays]
    scales = {}
    if only_failing.any():
        scale = _failure_scale(before.get("log_sp", new["log_sp"]), only_failing)
        scales = {name: scale for name in built_in if COUNTS[name].counts_errors}

    # A task has no array for a declared variable that none of its cells has.
    shape = new["active"].shape
    counts = {name: new[name] if name in new else np.full(shape, np.nan) for name in box.counts}
    if trials.start:
        raw = {name: _unscaled(before[name], scales[name], only_failing) for name in scales}
        counts = box.add_counts(before | raw, counts)
    for name, scale in scales.items():
        counts[name] = counts[name] * scale

    # These trials do not draw x from its prior, so they count what plain ones would on average.
    is_biased = only_failing | is_aimed
    counts["active"][is_biased] = box.p[cells][is_biased, None] * box.users * trials.stop
    if is_aimed.any():  # weighted failures can pass the trials, and clipping would be a bias
        counts["successes"][is_aimed] = trials.stop - counts["failures"][is_aimed]
    for name in built_in:
        counts[name][~box.defines(name)[cells]] = np.nan
    return counts | {"trials": np.full(shape, trials.stop)}


def _failure_scale(log_sp: Floats, only_failing: Mask) -> Floats:
    """Return 1 - SP in the cells that have only failing trials, and 1 in the others."""
    _, _, error = probabilities(np.ascontiguousarray(log_sp))
    error = np.where(error < _LEAST_ERROR, 0.0, error)
    return np.where(only_failing[:, None], error, 1.0)


def _unscaled(stored: Floats, scale: Floats, only_failing: Mask) -> Floats:
    """Return the raw counts that were multiplied by `scale`, exactly: they are multiples of 1/2."""
    raw = np.rint(2 * stored / np.maximum(scale, _LEAST_ERROR)) / 2
    return np.where(only_failing[:, None], raw, stored)
