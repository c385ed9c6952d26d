"""Per-matrix values, by cell and matrix: how new ones join those there are, on worker or driver."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sweep.model.counts import COUNTS
from sweep.model.sums import Sums, analytic_sums, probabilities, simulated_sums
from sweep.model.theory.formula import TIE
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store.schema import PER_MATRIX, SIMULATION, THEORY, decode, encode
from sweep.workflow.grid import CellGrid

Values: TypeAlias = dict[str, Array]
Chunks: TypeAlias = dict[str, bytes]

_LEAST_ERROR = 1e-305  # a smaller probability has too few digits to give a count back


@dataclass(frozen=True, kw_only=True)
class BoxCells(CellGrid):
    """What the cells of one box are. It is small enough to travel with every task.

    At an edge of the grid, the last value of an axis is repeated.
    """

    arrays: Sequence[str]
    span: int

    def blank(self, family: Iterable[str]) -> Values:
        """A block's arrays of one family, with nothing computed."""
        rows = {name: PER_MATRIX[name] for name in family if name in self.arrays}
        return {name: np.full((self.size, self.span), x.fill, x.dtype) for name, x in rows.items()}

    def decode(self, chunks: Mapping[str, bytes]) -> Values:
        """A block from its files."""
        shape = self.size, self.span
        return {name: decode(data, PER_MATRIX[name], shape) for name, data in chunks.items()}


def outdated(box: BoxCells, cells: Ints | slice, values: Values) -> Mask:
    """By cell and matrix, where there are trials that lack an essential count."""
    lacking = np.zeros(values["trials"].shape, bool)
    for name in (name for name, row in COUNTS.items() if row.is_essential):
        if (defined := box.defines(name)[cells]).any():
            lacking |= defined[:, None] & np.isnan(values.get(name, np.nan))
    return np.asarray(lacking & (values["trials"] > 0))


def encode_block(values: Mapping[str, Array]) -> Chunks:
    """The files of a block."""
    return {name: encode(array, PER_MATRIX[name]) for name, array in values.items()}


def counted(box: BoxCells, cells: Ints, new: Values, trials: range, before: Values) -> Values:
    """The counts of trials 0..stop-1, from the kernels' counts of `trials` and the earlier ones.

    What a cell does not define is NaN. Counts over failing trials are multiplied by 1 - SP, which
    makes them expected counts over plain trials; dividing gives the whole numbers back exactly.
    """
    failing, aimed = box.only_failing[cells], box.is_aimed[cells]
    counts = {name: new[name] for name in COUNTS if name in box.arrays}
    if failing.any():
        error = probabilities(np.ascontiguousarray(before.get("log_sp", new["log_sp"])))[2]
        scale = np.where(failing[:, None], np.where(error < _LEAST_ERROR, 0.0, error), 1.0)
    for name in counts:
        is_scaled = failing.any() and COUNTS[name].counts_errors
        if trials.start:
            earlier = before[name]
            if is_scaled:  # counts are multiples of one half
                unscaled = np.rint(2 * earlier / np.maximum(scale, _LEAST_ERROR)) / 2
                earlier = np.where(failing[:, None], unscaled, earlier)
            counts[name] = counts[name] + earlier
        if is_scaled:
            counts[name] = counts[name] * scale
    # These trials do not draw x from its prior, so they count what plain ones would on average.
    counts["active"][failing | aimed] = (
        box.p[cells][failing | aimed, None] * box.users * trials.stop
    )
    if aimed.any():  # heavy failures make this negative on some matrices, as its mean needs
        counts["successes"][aimed] = trials.stop - counts["failures"][aimed]
    for name, values in counts.items():
        values[~box.defines(name)[cells]] = np.nan
    return counts | {"trials": np.full(counts["active"].shape, trials.stop)}


def extend(
    box: BoxCells, block: Values, cells: Ints, columns: slice, new: Values, trials: range
) -> Sums:
    """Put a task's arrays into a block, and return what that adds to the cells' sums.

    Analytic values that are there stay. Counts from trial 0 on replace those that are there.
    """
    rows = slice(None) if len(cells) == box.size else cells
    old = {name: array[rows, columns] for name, array in block.items()}
    known = ~np.isnan(old["log_min_r"]) if "log_min_r" in old else np.False_
    gained, after = Sums(len(cells)), {}
    if "trials" in old and old["trials"].any():
        unweighed = {"weight": np.full(old["trials"].shape, np.nan)} if "weight" in new else {}
        gained.add(simulated_sums(unweighed | old, box.users).negated())
    if "log_min_r" in new:
        after = fresh = {name: new[name] for name in THEORY if name in box.arrays}
        if known.any():
            fresh = {k: np.where(np.isnan(old[k]), x, np.nan) for k, x in after.items()}
            after = {k: np.where(np.isnan(old[k]), x, old[k]) for k, x in after.items()}
        gained.add(analytic_sums(fresh))
    if trials:
        if "weight" in new and not trials.start:  # outdated trials may have had other matrices
            is_free = ~box.has_formula[cells, None]
            after |= {k: np.where(is_free, new[k], after[k]) for k in ("weight", "log_min_r")}
        after = after | counted(box, cells, new, trials, old | after)
    if "trials" in after or ("trials" in old and old["trials"].any()):
        gained.add(simulated_sums(old | after, box.users))
    for family in (THEORY, SIMULATION):
        if (lead := next(iter(family))) in after and lead not in block:
            block |= box.blank(family)
    for name, array in after.items():
        block[name][rows, columns] = array
    return gained


def sums_alone(box: BoxCells, cells: Ints, new: Values, analysed: bool, trials: range) -> Sums:
    """The sums over a task's arrays, for a store that does not keep them. Trials start at 0."""
    sums = analytic_sums(new) if analysed else Sums(len(cells))
    if trials:
        sums.add(simulated_sums(new | counted(box, cells, new, trials, {}), box.users))
    return sums


def compare_with_none(box: BoxCells, block: Values) -> None:
    """Fill in `change` wherever it is missing and the block has both SPs."""
    if "change" in block and "none" in box.axes["strategy"]:
        log_sp = block["log_sp"].reshape(*box.shape, box.span)
        none = box.axes["strategy"].index("none")
        base = log_sp.take([none], list(box.axes).index("strategy"))
        sign = (log_sp > base * (1 - TIE)) * 1.0 - (log_sp < base * (1 + TIE))
        sign = np.where(np.isnan(log_sp + base), np.nan, sign).reshape(-1, box.span)
        np.copyto(block["change"], sign, where=np.isnan(block["change"]))
