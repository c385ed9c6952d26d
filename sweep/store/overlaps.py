"""Join what two stores have of the same cells, so that no sample counts twice and none is lost.

A cell is one combination of the values of all axes, and a box is a chunk of cells. A block holds a
box's per-matrix values on a span of matrices, as arrays of the shape (cell, matrix). A box's tally
holds only the sums over matrices, and says which matrices and trials those cover.

Stores of one seed draw the same samples. So where two overlap they must agree, and a `Clash` is
raised if they do not. Trials are outdated if they lack a count that today's version needs, and so
will be simulated again. A layer is some sums of a tally, with the matrices and trials they cover.
"""

from collections.abc import Collection

import numpy as np

from sweep.model.sums import Sums
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store.blocks import BoxCells, Values, outdated_trials
from sweep.store.schema import THEORY
from sweep.store.tallies import Layer, Tally, stretches

# The relative and the absolute tolerance of a comparison. Success probabilities may differ by what
# another processor's rounding does at the largest condition number.
_ROUNDING = (1e-3, 1e-290)

# The reasons for a clash
_OTHER_SAMPLES = "they were not computed from the same samples, so they cannot be merged"
_NOT_NESTED = (
    "each has trials that the other lacks, and without per-matrix values their sums cannot be "
    "taken apart. Run both workflows into one store instead"
)


class Clash(Exception):
    """Two stores cannot be joined in one cell of a box, and perhaps on one column of a block."""

    def __init__(self, why: str, cell: int, column: int | None = None) -> None:
        self.why = why
        self.cell = cell
        self.column = column


def join_tallies(first: Tally, second: Tally) -> Tally:
    """Return a new tally with all that two tallies of one box have, or raise Clash.

    Sums over different matrices add up. Where they overlap in a cell, one tally must hold all that
    the other does, and is taken. The analytic values and the trials are joined each on their own.
    """
    a, b = first.shown, second.shown
    _check_equal_samples_agree(a, b)
    joined = Tally.empty(first.main.sums.cells)

    are_apart = _are_apart(a, b, "analysed")
    first_suffices = _contains(a, b, "analysed")
    _raise_at_first(~(are_apart | first_suffices | _contains(b, a, "analysed")), _NOT_NESTED)
    from_first = np.flatnonzero(are_apart | first_suffices)
    from_second = np.flatnonzero(are_apart | ~first_suffices)
    joined.main.add_theory(first.main, from_first, from_first)
    joined.main.add_theory(second.main, from_second, from_second)

    are_apart = _are_apart(a, b, "trials") & ~(first.catching_up | second.catching_up)
    second_suffices = _contains(b, a, "trials") & _contains(b, first.main, "trials")
    prefers_second = second_suffices & a.coverage.has("outdated")
    first_suffices = _contains(a, b, "trials") & ~prefers_second
    _raise_at_first(~(are_apart | first_suffices | second_suffices), _NOT_NESTED)
    from_first = np.flatnonzero(are_apart | first_suffices)
    from_second = np.flatnonzero(are_apart | ~first_suffices)
    joined.add_trials(first, from_first, from_first)
    joined.add_trials(second, from_second, from_second)
    return joined


def join_block(box: BoxCells, block: Values, cells: Ints, columns: slice, incoming: Values) -> None:
    """Take another store's arrays into the part [cells, columns] of a block, or raise Clash.

    The block gains the arrays that it lacks. An array that the other store lacks is taken as NaN.
    """
    if "log_min_r" in incoming:
        theory = _prepare_family(box, block, incoming, THEORY)
        _join_theory(block, cells, columns, theory)
    if "trials" in incoming:
        counts = _prepare_family(box, block, incoming, box.variables.simulation)
        is_taken = _join_trials(box, block, cells, columns, counts)
        if "weight" in incoming:  # counts keep the weights that they were drawn with
            weights = block["weight"][cells, columns]
            block["weight"][cells, columns] = np.where(is_taken, incoming["weight"], weights)


def _check_equal_samples_agree(a: Layer, b: Layer) -> None:
    """Raise Clash if two layers cover the same samples in a cell, but give different rates."""
    is_outdated = a.coverage.has("outdated") | b.coverage.has("outdated")
    for field, rate in (("analysed", "error_theory"), ("trials", "ser")):
        cover_the_same = _contains(a, b, field) & _contains(b, a, field) & ~is_outdated
        _raise_at_first(cover_the_same & _rates_differ(a.sums, b.sums, rate), _OTHER_SAMPLES)


def _side_by_side(a: Layer, b: Layer, field: str) -> Array:
    """Return two layers' "analysed" or "trials", with the shape (range of matrices, 2, cell)."""
    starts = [0, *(matrices.start for matrices in stretches([a.coverage, b.coverage]))]
    return np.array([[layer.coverage.at(start)[field] for layer in (a, b)] for start in starts])


def _contains(a: Layer, b: Layer, field: str) -> Mask:
    """Return the cells in which the first layer has, of every matrix, all that the second has."""
    both = _side_by_side(a, b, field)
    return np.asarray((both[:, 0] >= both[:, 1]).all(axis=0))


def _are_apart(a: Layer, b: Layer, field: str) -> Mask:
    """Return the cells in which two layers have no matrix in common."""
    in_both = _side_by_side(a, b, field).all(axis=1)
    return np.asarray(~in_both.any(axis=0))


def _rates_differ(a: Sums, b: Sums, rate: str) -> Mask:
    return ~np.isclose(a.estimate(rate).rate, b.estimate(rate).rate, *_ROUNDING, equal_nan=True)


def _raise_at_first(clashes: Mask, why: str) -> None:
    """Raise Clash for the first of the marked cells, if there is any."""
    if clashes.any():
        raise Clash(why, int(np.flatnonzero(clashes)[0]))


def _prepare_family(
    box: BoxCells, block: Values, incoming: Values, family: Collection[str]
) -> Values:
    """Return the incoming arrays of THEORY or SIMULATION, with NaN for any that is absent.

    If the block does not have that family's arrays yet, it gains blank ones.
    """
    leading = next(iter(family))
    if leading not in block:
        block.update(box.blank(family))
    absent = np.broadcast_to(np.nan, incoming[leading].shape)
    return {name: incoming.get(name, absent) for name in family if name in box.arrays}


def _join_theory(block: Values, cells: Ints, columns: slice, incoming: Values) -> None:
    """Copy into part of a block the analytic values that it lacks, or raise Clash."""
    is_lacking = np.isnan(block["log_min_r"][cells, columns])
    if not is_lacking.all():
        in_both = ~is_lacking & ~np.isnan(incoming["log_min_r"])
        log_sp = block["log_sp"][cells, columns]
        is_close = np.isclose(incoming["log_sp"], log_sp, *_ROUNDING, equal_nan=True)
        _check_no_difference(in_both & ~is_close, cells, columns)
    _copy_where(is_lacking, block, cells, columns, incoming)


def _join_trials(
    box: BoxCells, block: Values, cells: Ints, columns: slice, incoming: Values
) -> Mask:
    """Copy into part of a block the counts that are better, and return where, or raise Clash.

    Every run on a matrix starts with the same trials, so the longer is better, and nothing is added
    up. Of two equally long runs, the better is that which is not outdated, or has more counts.
    """
    is_better: Mask = incoming["trials"] > block["trials"][cells, columns]
    if block["trials"][cells, columns].any():
        present = {name: block[name][cells, columns] for name in incoming}
        equally_long = (incoming["trials"] == present["trials"]) & (present["trials"] > 0)
        present_outdated = outdated_trials(box, cells, present)
        incoming_outdated = outdated_trials(box, cells, incoming)

        # Under rare sampling the counts have weights, which are rounded.
        tolerance = _ROUNDING if box.is_rare else (0, 0)
        is_close = np.isclose(incoming["symbol_errors"], present["symbol_errors"], *tolerance)
        differs = equally_long & ~is_close
        if box.is_rare:  # outdated trials may have been drawn otherwise
            differs &= present_outdated == incoming_outdated
        if "cut_short" in incoming:  # versions may differ on a search that ran out of nodes
            differs &= ~(incoming["cut_short"] + present["cut_short"] > 0)
        _check_no_difference(differs, cells, columns)

        has_more_counts = _number_of_counts(incoming) > _number_of_counts(present)
        is_better |= equally_long & ~incoming_outdated & (has_more_counts | present_outdated)
    _copy_where(is_better, block, cells, columns, incoming)
    return is_better


def _number_of_counts(values: Values) -> Ints:
    """Return how many of the arrays are not NaN, by cell and matrix."""
    return np.asarray(sum(~np.isnan(array) for array in values.values()))


def _check_no_difference(differs: Mask, cells: Ints, columns: slice) -> None:
    """Raise Clash for the first marked value in the part [cells, columns] of a block, if any."""
    if differs.any():
        row, column = np.argwhere(differs)[0]
        raise Clash(_OTHER_SAMPLES, int(cells[row]), columns.start + int(column))


def _copy_where(where: Mask, block: Values, cells: Ints, columns: slice, incoming: Values) -> None:
    is_everywhere = where.all()
    for name, array in incoming.items():
        if is_everywhere:
            block[name][cells, columns] = array
        else:
            block[name][cells, columns] = np.where(where, array, block[name][cells, columns])
