"""Join what two stores have of the same cells, so that no sample counts twice and none is lost.

Stores and a new request seen as one, on the union of their axes: what growing would write.
"""

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.model.sums import Sums
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.store import agreement
from sweep.store.agreement import claims_of, reconcile
from sweep.store.blocks import BoxCells, Values, compare_with_none, outdated
from sweep.store.layout import Block, Box, Layout
from sweep.store.reader import INPUTS, Readable, Stored
from sweep.store.schema import SIMULATION, THEORY
from sweep.store.tallies import Layer, Tally, stretches
from sweep.values import spell
from sweep.workflow.axes import AXES, LABEL_DIMS, dims_of, rows_name, with_rows_named
from sweep.workflow.keys import check_size
from sweep.workflow.request import Request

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


class Union(Readable):
    """`home` is the store that would be written, if it exists; `others` are merged into it.

    With `rename_m`, an axis that the others call `m` is called `rows`, unless `home` has `m`.
    """

    def __init__(
        self,
        home: Stored | None,
        others: Sequence[Stored] = (),
        request: Request | None = None,
        *,
        rename_m: bool = False,
    ) -> None:
        self.home, given = home, [*([home] if home else []), *others]
        self.stores = [*given, *(store.growth for store in given if store.growth)]
        claims = [claim for store in self.stores for claim in claims_of(store)]
        claims += [("the workflow", request)] if request else []
        rows = _name_for_rows(home, self.stores, request, rename_m)
        claims = [
            (owner, one.model_copy(update={"grid": with_rows_named(one.grid, rows)}))
            for owner, one in claims
        ]
        per_matrix = _keeps_values(home, claims, request)
        self.requests = [
            one.model_copy(update={"per_matrix": per_matrix}) for one in reconcile(claims)
        ]
        self.inputs = agreement.joined(one for store in self.stores for one in store.listed(INPUTS))
        self.layout = _layout(self.stores, [one for _, one in claims], self.requests, rows)
        keeps_chunks = home and home.is_current and self.layout.has_chunks_of(home.layout)
        if home:
            self.layout = self.layout.after(home.layout, keeps_chunks=bool(keeps_chunks))
        self.moves_data = not (keeps_chunks and self.stores == [home])
        # Boxes are visited in order, so an old one is needed by a few new ones in a row.
        self._old_block = lru_cache(4 * len(self.stores))(lambda store, block: store.block(block))
        self._old_tally = lru_cache(4 * len(self.stores))(lambda store, box: store.tally(box))

    def emptied(self) -> "Union":
        """The same layout and requests, with no results."""
        empty = copy.copy(self)
        empty.home, empty.stores = None, []
        return empty

    def tally(self, box: Box) -> Tally:
        """What there is of a box. Where stores overlap in a cell, the one with more is taken."""
        if self.home and not self.moves_data:
            return self.home.tally(box)
        whole = Tally.empty(self.layout.box_cells)
        for store in self.stores:
            part = Tally.empty(self.layout.box_cells)
            for old_box, here, there in self._overlaps(box, store):
                old = self._old_tally(store, old_box)
                part.main.add_theory(old.main, there, here)
                part.add_trials(old, there, here)
            with self._naming_clashes(store, box):
                whole = join_tallies(whole, part) if whole.main.coverage else part
        return whole

    def block(self, block: Block) -> Values:
        """The arrays of a block. Where stores overlap, the one with more trials is taken."""
        values: Values = {}
        box, first = self.cells(block[0]), block[1] * self.layout.span
        for store in self.stores:
            span = store.layout.span
            matrices = range(first, min(first + box.span, store.layout.matrices))
            boxes = self._overlaps(block[0], store) if matrices else ()
            for (old, here, there), j in itertools.product(boxes, store.layout.spans(matrices)):
                low, high = max(first, j * span), min(matrices.stop, (j + 1) * span)
                arrays = self._old_block(store, (old, j)).items()
                theirs = {name: x[there, low - j * span : high - j * span] for name, x in arrays}
                with self._naming_clashes(store, block[0], first):
                    _join(box, values, here, slice(low - first, high - first), theirs)
        compare_with_none(box, values)
        return values

    def _overlaps(self, box: Box, store: Stored) -> Iterator[tuple[Box, Ints, Ints]]:
        """Each box of a store that meets a new one, and the cells of both where they meet."""
        new, old = self.cells(box), store.layout
        place = store.grids.places.get(new.ensemble.identity)
        if place is None or not new.ensemble.matrices:
            return
        is_old, sides = self.layout.inside(box), [np.full(new.size, i) for i in place]
        for dim in new.axes:
            # A store that lacks an axis has the cells in which that axis has its default.
            places = store.grids.index.get(dim, {AXES[dim].default(new.ensemble): 0})
            side = new.each(dim, lambda value: places.get(value, -1))  # noqa: B023
            is_old = is_old & (side >= 0)
            sides += [side] * (dim in old.axes)
        cells = np.flatnonzero(is_old)
        boxes, inside = np.divmod(np.array(sides)[:, cells], np.array(old.box_shape)[:, None])
        old_cells = np.ravel_multi_index(tuple(inside), old.box_shape)
        numbers = np.ravel_multi_index(tuple(boxes), old.shape)
        for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
            chosen = numbers == number
            yield tuple(boxes[:, first].tolist()), cells[chosen], old_cells[chosen]

    @contextmanager
    def _naming_clashes(self, store: Stored, box: Box, first: int = 0) -> Iterator[None]:
        try:
            yield
        except Clash as clash:
            (labels,) = self.layout.labels(box, np.array([clash.cell]))
            where = "" if clash.column is None else f"matrix {first + clash.column} of "
            where += ", ".join(f"{dim}={spell(value)}" for dim, value in labels.items())
            raise InputError(
                f"{store.path} disagrees with an earlier store on {where}: {clash.why}"
            ) from None


def _join(box: BoxCells, values: Values, cells: Ints, columns: slice, theirs: Values) -> None:
    """Take part of another store's block into `values`. What it lacks is not counted."""

    def family(names: Any) -> Values:
        if next(iter(names)) not in values:
            values.update(box.blank(names))
        blank = np.broadcast_to(np.nan, (len(cells), columns.stop - columns.start))
        return {name: theirs.get(name, blank) for name in names if name in box.arrays}

    if "log_min_r" in theirs:
        join_theory(values, cells, columns, family(THEORY))
    if "trials" in theirs:
        taken = join_trials(box, values, cells, columns, family(SIMULATION))
        if "weight" in theirs:  # counts keep the weights that they were drawn with
            ours = values["weight"][cells, columns]
            values["weight"][cells, columns] = np.where(taken, theirs["weight"], ours)


def _name_for_rows(
    home: Stored | None, stores: Sequence[Stored], request: Request | None, rename_m: bool
) -> str:
    """Return the union's name for the real model's axis of rows.

    Programs select by that name, so a store keeps the one that it has. A store that gains the
    axis calls it `m` only if all that goes into the store does.
    """
    for store in (home, home.growth) if home else ():
        if store and (name := rows_name(store.layout.axes)):
            return name
    grids = [store.layout.axes for store in stores] + ([request.grid] if request else [])
    if rename_m or any("rows" in grid for grid in grids):
        return "rows"
    return "m"


def _keeps_values(
    home: Stored | None, claims: Sequence[tuple[str, Request]], request: Request | None
) -> bool:
    """Whether the union has per-matrix values. A store never gains or loses them."""
    if home is None:
        return all(one.per_matrix for _, one in claims)
    for owner, one in claims:
        if home.layout.per_matrix and not one.per_matrix:
            raise InputError(
                f"{home.path} has per_matrix = true, but {owner} has per_matrix = false, and "
                "values are never dropped. Use another store: `sweep merge` can add this one's "
                "results to a store with per_matrix = false"
            )
    if request and request.per_matrix and not home.layout.per_matrix:
        raise InputError(
            f"{home.path} has per_matrix = false, but the workflow has per_matrix = true, and the "
            "values were not kept. Set per_matrix = false, or use another store"
        )
    return home.layout.per_matrix


def _layout(
    stores: Sequence[Stored], asked: Sequence[Request], kept: Sequence[Request], rows: str
) -> Layout:
    """`kept` are those of the requests that no other one covers. `rows` names the axis of rows."""
    grids = [with_rows_named(store.layout.axes, rows) for store in stores]
    grids += [request.grid for request in asked]
    axes: dict[str, tuple[Any, ...]] = {}
    for dim in dims_of({dim for grid in grids for dim in grid}):
        lists = [grid[dim] for grid in grids if dim in grid] + [one.axis(dim) for one in kept]
        axis = tuple(dict.fromkeys(itertools.chain(*lists)))
        # Labels take the order of the first list that has them all, as a fresh run would.
        whole = next((values for values in lists if len(values) == len(axis)), axis)
        axes[dim] = whole if dim in LABEL_DIMS else tuple(sorted(axis))
    matrices = max([one.matrices for one in asked] + [s.layout.matrices for s in stores])
    stops = any(one.stop for one in asked) or any(s.layout.stops for s in stores)
    check_size(axes, matrices if kept[-1].per_matrix else 1, "the joined store")
    return Layout.design(axes, matrices, stops, kept)
