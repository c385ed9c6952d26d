"""Some stores and a new workflow seen as one, on the union of their axes.

A union shows what growing or merging would write, and writes nothing itself.

A cell is one combination of the values of all axes. A box is a chunk of cells, and a block is a box
with a span of matrices. A box's tally holds its sums over matrices. A union's boxes need not be
those of its stores, so each is pieced together from the old boxes that it meets. A request is a
workflow as a store remembers it, and a claim is a request with the name of its owner.
"""

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.numerics.arrays import Ints
from sweep.store.agreement import Claim, claims_of, join_inputs, probes_of, reconcile
from sweep.store.blocks import BoxCells, Values, compare_with_none
from sweep.store.declared import check_output_names, check_room
from sweep.store.layout import Block, Box, Layout
from sweep.store.overlaps import Clash, join_block, join_tallies
from sweep.store.probes import join_probes
from sweep.store.reader import INPUTS, Readable, Stored
from sweep.store.tallies import Tally
from sweep.values import spell
from sweep.workflow.axes import AXES, LABEL_DIMS, dims_of, rows_name, with_rows_named
from sweep.workflow.keys import check_size
from sweep.workflow.request import Request

# How many blocks, and how many tallies, are cached for each store. Boxes are visited in order, so
# an old one is needed by a few new ones in a row.
_CACHED_PER_STORE = 4


class _Overlap(NamedTuple):
    """The cells that a box of a store has in common with a box of the union."""

    old_box: Box  # the store's box
    cells: Ints  # their numbers in the union's box
    old_cells: Ints  # their numbers in the store's box


class Union(Readable):
    """A view of stores and a request as one. Making it raises InputError if they do not agree.

    `home` is the store that would be written, if it exists, and `others` are merged into it. With
    `rename_m`, an axis that the others call `m` is called `rows`, unless `home` has `m`.

    `stores` lists `home`, `others` and the growth of each. A growth is an inner store, in which a
    run computes new cells before they are merged in. `inputs` lists the files that the stores'
    plug-ins have read, and `probes` their answers to fixed questions, to which a run may add.
    `moves_data` is true unless `home` keeps its chunks and gains no results.
    """

    def __init__(
        self,
        home: Stored | None,
        others: Sequence[Stored] = (),
        request: Request | None = None,
        *,
        rename_m: bool = False,
    ) -> None:
        self.home = home
        given = [home, *others] if home else list(others)
        self.stores = given + [store.growth for store in given if store.growth]

        claims = [claim for store in self.stores for claim in claims_of(store)]
        if request:
            claims.append(Claim("the workflow", request))
        rows = _name_for_rows(home, self.stores, request, rename_m)
        claims = [_with_rows_renamed(claim, rows) for claim in claims]
        per_matrix = _keeps_per_matrix_values(home, claims, request)
        self.requests = [
            kept.model_copy(update={"per_matrix": per_matrix}) for kept in reconcile(claims)
        ]
        self.inputs = join_inputs(file for store in self.stores for file in store.read_list(INPUTS))
        self.probes = join_probes(owned for store in self.stores for owned in probes_of(store))

        asked = [claim.request for claim in claims]
        self.layout = _joint_layout(self.stores, asked, self.requests, rows)
        check_output_names(self.grids.declarations)
        keeps_chunks = False
        if home:
            check_room(home.path, home.layout, self.layout)
            keeps_chunks = home.is_current and self.layout.has_chunks_of(home.layout)
            self.layout = self.layout.replacing(home.layout, keeps_chunks=keeps_chunks)
        self.moves_data = not (keeps_chunks and self.stores == [home])

        cache_size = _CACHED_PER_STORE * len(self.stores)
        self._old_block = lru_cache(cache_size)(lambda store, block: store.block(block))
        self._old_tally = lru_cache(cache_size)(lambda store, box: store.tally(box))

    def emptied(self) -> "Union":
        """Return a union with the same layout and requests, but no results."""
        empty = copy.copy(self)
        empty.home = None
        empty.stores = []
        return empty

    def tally(self, box: Box) -> Tally:
        """Return a box's tally. Of stores that overlap in a cell, the larger sample is taken."""
        if self.home and not self.moves_data:
            return self.home.tally(box)
        whole = Tally.empty(self.layout.box_cells)
        for store in self.stores:
            part = Tally.empty(self.layout.box_cells)
            for old_box, cells, old_cells in self._overlaps(box, store):
                old = self._old_tally(store, old_box)
                part.main.add_theory(old.main, old_cells, cells)
                part.add_trials(old, old_cells, cells)
            with self._naming_clashes(store, box):
                whole = join_tallies(whole, part) if whole.main.coverage else part
        return whole

    def block(self, block: Block) -> Values:
        """Return a block's arrays. Where stores overlap, the one with more trials is taken."""
        box, number = block
        box_cells = self.cells(box)
        first_matrix = number * self.layout.span
        values: Values = {}
        for store in self.stores:
            for cells, columns, incoming in self._pieces(box, first_matrix, store):
                with self._naming_clashes(store, box, first_matrix):
                    join_block(box_cells, values, cells, columns, incoming)
        compare_with_none(box_cells, values)
        return values

    def _pieces(self, box: Box, first: int, store: Stored) -> Iterator[tuple[Ints, slice, Values]]:
        """Yield what each of a store's blocks has of the new block that starts at matrix `first`.

        Each piece is the cells and the columns of the new block, and the store's arrays for them.
        """
        matrices = range(first, min(first + self.layout.span, store.layout.matrices))
        if not matrices:
            return
        for old_box, cells, old_cells in self._overlaps(box, store):
            for old_number in store.layout.spans(matrices):
                old_first = old_number * store.layout.span
                start = max(first, old_first)
                stop = min(matrices.stop, old_first + store.layout.span)
                old_columns = slice(start - old_first, stop - old_first)
                old_block = self._old_block(store, (old_box, old_number))
                piece = {name: array[old_cells, old_columns] for name, array in old_block.items()}
                yield cells, slice(start - first, stop - first), piece

    def _overlaps(self, box: Box, store: Stored) -> Iterator[_Overlap]:
        """Yield each box of a store that meets a box of the union, with their common cells."""
        box_cells = self.cells(box)
        old = store.layout
        ensemble_place = store.grids.places.get(box_cells.ensemble.identity)
        if ensemble_place is None or not box_cells.ensemble.matrices:
            return

        # For each axis of the store, the index on it of each cell of the box
        indices = [np.full(box_cells.size, index) for index in ensemble_place]
        is_in_store = self.layout.inside(box)
        for dim in box_cells.axes:
            along_axis = _indices_in_store(box_cells, dim, store)
            is_in_store = is_in_store & (along_axis >= 0)
            if dim in old.axes:
                indices.append(along_axis)

        cells = np.flatnonzero(is_in_store)
        places = np.array(indices)[:, cells]
        old_boxes, within_box = np.divmod(places, np.array(old.box_shape)[:, None])
        old_cells = np.ravel_multi_index(tuple(within_box), old.box_shape)
        box_numbers = np.ravel_multi_index(tuple(old_boxes), old.shape)
        for number, first in zip(*np.unique(box_numbers, return_index=True), strict=True):
            in_box = box_numbers == number
            yield _Overlap(tuple(old_boxes[:, first].tolist()), cells[in_box], old_cells[in_box])

    @contextmanager
    def _naming_clashes(self, store: Stored, box: Box, first_matrix: int = 0) -> Iterator[None]:
        """Turn a Clash into an InputError that names the store, the cell and any matrix."""
        try:
            yield
        except Clash as clash:
            (labels,) = self.layout.labels(box, np.array([clash.cell]))
            where = ", ".join(f"{dim}={spell(value)}" for dim, value in labels.items())
            if clash.column is not None:
                where = f"matrix {first_matrix + clash.column} of {where}"
            raise InputError(
                f"{store.path} disagrees with an earlier store on {where}: {clash.why}"
            ) from None


def _indices_in_store(cells: BoxCells, dim: str, store: Stored) -> Ints:
    """Return the index of each cell on one axis of a store, or -1 if its value is not there.

    A store that lacks the axis has the cells in which that axis has its default.
    """
    only_default = {AXES[dim].default(cells.ensemble): 0}
    index_of = store.grids.index.get(dim, only_default)
    return cells.each(dim, lambda value: index_of.get(value, -1))


def _name_for_rows(
    home: Stored | None, stores: Sequence[Stored], request: Request | None, rename_m: bool
) -> str:
    """Return the union's name, `rows` or `m`, for the axis of the real model's number of rows.

    Programs select by that name, so a store keeps the one that it has. A store that gains the axis
    calls it `rows` with `rename_m`, or if any of the stores or the request does.
    """
    if home:
        for store in (home, home.growth):
            if store and (name := rows_name(store.layout.axes)):
                return name
    grids = [store.layout.axes for store in stores]
    if request:
        grids.append(request.grid)
    if rename_m or any("rows" in grid for grid in grids):
        return "rows"
    return "m"


def _with_rows_renamed(claim: Claim, rows: str) -> Claim:
    grid = with_rows_named(claim.request.grid, rows)
    return Claim(claim.owner, claim.request.model_copy(update={"grid": grid}))


def _keeps_per_matrix_values(
    home: Stored | None, claims: Sequence[Claim], request: Request | None
) -> bool:
    """Return whether the union has per-matrix values.

    A store never gains or loses them, so raise InputError if `home` would have to.
    """
    if home is None:
        return all(claim.request.per_matrix for claim in claims)
    for claim in claims:
        if home.layout.per_matrix and not claim.request.per_matrix:
            raise InputError(
                f"{home.path} has per_matrix = true, but {claim.owner} has per_matrix = false, and "
                "values are never dropped. Use another store: `sweep merge` can add this one's "
                "results to a store with per_matrix = false"
            )
    if request and request.per_matrix and not home.layout.per_matrix:
        raise InputError(
            f"{home.path} has per_matrix = false, but the workflow has per_matrix = true, and the "
            "values were not kept. Set per_matrix = false, or use another store"
        )
    return home.layout.per_matrix


def _joint_layout(
    stores: Sequence[Stored], asked: Sequence[Request], kept: Sequence[Request], rows: str
) -> Layout:
    """Return a layout with room for all that the stores have and the requests ask for.

    `asked` are all requests, and `kept` are those left once each that asks for no more than another
    is dropped. `rows` is the name of the axis of the number of rows.
    """
    grids = [with_rows_named(store.layout.axes, rows) for store in stores]
    grids += [request.grid for request in asked]
    axes: dict[str, tuple[Any, ...]] = {}
    for dim in dims_of({dim for grid in grids for dim in grid}):
        lists = [grid[dim] for grid in grids if dim in grid]
        lists += [request.axis(dim) for request in kept]
        axes[dim] = _joint_axis(dim, lists)
    layouts = [store.layout for store in stores]
    matrices = max([request.matrices for request in asked] + [old.matrices for old in layouts])
    stops = any(request.stop for request in asked) or any(old.stops for old in layouts)
    check_size(axes, matrices if kept[-1].per_matrix else 1, "the joined store")
    return Layout.design(axes, matrices, stops, kept)


def _joint_axis(dim: str, lists: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Return the distinct values in some lists for one axis.

    Numbers are sorted. Labels take the order of the first list that has them all, as a fresh run
    would, or else the order in which they appear.
    """
    distinct = tuple(dict.fromkeys(itertools.chain(*lists)))
    if dim not in LABEL_DIMS:
        return tuple(sorted(distinct))
    return next((values for values in lists if len(values) == len(distinct)), distinct)
