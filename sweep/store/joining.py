"""Join what two stores have of the same cells, so that no sample counts twice and none is lost."""

from typing import Any

import numpy as np

from sweep.model.sums import Sums
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store.blocks import BoxCells, Values, outdated
from sweep.store.coverage import stretches
from sweep.store.tally import Layer, Tally

# SPs may differ by what another processor's rounding does at the largest condition number.
_ROUNDING = 1e-3, 1e-290

_OTHER_SAMPLES = "they were not computed from the same samples, so they cannot be merged"
_NOT_NESTED = (
    "each has trials that the other lacks, and without per-matrix values their sums cannot be "
    "taken apart. Run both workflows into one store instead"
)


class Clash(Exception):
    """Two stores cannot be joined in one cell of a box, and perhaps on one column of a block."""

    def __init__(self, why: str, cell: int, column: int | None = None) -> None:
        self.why, self.cell, self.column = why, cell, column


def join_tallies(ours: Tally, theirs: Tally) -> Tally:
    """Sums over different matrices add up. Where they overlap, one must hold all of the other.

    The analytic values and the trials are joined each on their own. Raises Clash.
    """
    cells = ours.main.sums.cells
    a, b, joined = ours.shown, theirs.shown, Tally.empty(cells)
    is_outdated = a.coverage.has("outdated") | b.coverage.has("outdated")
    for name, rate in (("analysed", "error_theory"), ("trials", "ser")):
        same = _holds(a, b, name) & _holds(b, a, name) & ~is_outdated
        for cell in np.flatnonzero(same & _differ(a.sums, b.sums, rate)):
            raise Clash(_OTHER_SAMPLES, int(cell))

    apart, keep = _are_apart(a, b, "analysed"), _holds(a, b, "analysed")
    _check_nested(apart | keep | _holds(b, a, "analysed"))
    for tally, chosen in ((ours, apart | keep), (theirs, apart | ~keep)):
        joined.main.add_theory(tally.main, np.flatnonzero(chosen), np.flatnonzero(chosen))

    apart = _are_apart(a, b, "trials") & ~(ours.catching_up | theirs.catching_up)
    take = _holds(b, a, "trials") & _holds(b, ours.main, "trials")
    keep = _holds(a, b, "trials") & ~(take & a.coverage.has("outdated"))
    _check_nested(apart | keep | take)
    for tally, chosen in ((ours, apart | keep), (theirs, apart | ~keep)):
        joined.add_trials(tally, np.flatnonzero(chosen), np.flatnonzero(chosen))
    return joined


def _side_by_side(a: Layer, b: Layer, field: str) -> Array:
    """A field of two layers' holdings, by stretch, layer and cell."""
    starts = [0, *(matrices.start for matrices in stretches([a.coverage, b.coverage]))]
    return np.array([[layer.coverage.at(start)[field] for layer in (a, b)] for start in starts])


def _holds(a: Layer, b: Layer, field: str) -> Mask:
    """The cells in which the first layer has all that the second has."""
    both = _side_by_side(a, b, field)
    return np.asarray((both[:, 0] >= both[:, 1]).all(axis=0))


def _are_apart(a: Layer, b: Layer, field: str) -> Mask:
    return np.asarray(~_side_by_side(a, b, field).all(axis=1).any(axis=0))


def _check_nested(fine: Mask) -> None:
    for cell in np.flatnonzero(~fine):
        raise Clash(_NOT_NESTED, int(cell))


def _differ(ours: Sums, theirs: Sums, rate: str) -> Mask:
    a, b = ours.estimate(rate).rate, theirs.estimate(rate).rate
    return ~np.isclose(a, b, *_ROUNDING, equal_nan=True)


def join_theory(values: Values, cells: Ints, columns: slice, theirs: Values) -> None:
    """Copy into part of a block the analytic values that it lacks. Raises Clash."""
    lacking = np.isnan(values["log_min_r"][cells, columns])
    if not lacking.all():
        ours = values["log_sp"][cells, columns]
        close = np.isclose(theirs["log_sp"], ours, *_ROUNDING, equal_nan=True)
        _check_equal(~lacking & ~np.isnan(theirs["log_min_r"]) & ~close, cells, columns)
    _copy(values, (cells, columns), theirs, lacking)


def join_trials(box: BoxCells, values: Values, cells: Ints, columns: slice, theirs: Values) -> Mask:
    """Copy in the counts that go further, and say where they did. Raises Clash.

    Trials are prefixes of one stream, so the longer run holds the shorter: nothing is added up.
    """
    better = theirs["trials"] > values["trials"][cells, columns]
    if values["trials"][cells, columns].any():
        ours = {name: values[name][cells, columns] for name in theirs}
        equal = (theirs["trials"] == ours["trials"]) & (ours["trials"] > 0)
        ours_old, theirs_old = outdated(box, cells, ours), outdated(box, cells, theirs)
        # Under rare sampling the counts have weights, which are rounded.
        tolerance = _ROUNDING if box.is_rare else (0, 0)
        differs = equal & ~np.isclose(theirs["symbol_errors"], ours["symbol_errors"], *tolerance)
        if box.is_rare:  # outdated trials may have been drawn otherwise
            differs &= ours_old == theirs_old
        if "cut_short" in theirs:  # where such a search ends is no part of the format
            differs &= ~(theirs["cut_short"] + ours["cut_short"] > 0)
        _check_equal(differs, cells, columns)
        known = [sum(~np.isnan(x) for x in side.values()) for side in (ours, theirs)]
        better |= equal & (known[1] > known[0]) & ~theirs_old | equal & ours_old & ~theirs_old
    _copy(values, (cells, columns), theirs, better)
    return better


def _check_equal(differs: Mask, cells: Ints, columns: slice) -> None:
    for row, column in np.argwhere(differs):
        raise Clash(_OTHER_SAMPLES, int(cells[row]), columns.start + int(column))


def _copy(values: Values, here: Any, theirs: Values, where: Mask) -> None:
    is_everywhere = where.all()
    for name, array in theirs.items():
        values[name][here] = array if is_everywhere else np.where(where, array, values[name][here])
