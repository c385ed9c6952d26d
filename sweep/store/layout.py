"""A store's axes, and how they are cut into chunks.

The grid is all combinations of the values of the axes, and a cell is one of them. A box is a chunk
of cells: one matrix type and size, every strategy and detector, and a range of the other axes. The
cells of a box are numbered in the order of `np.ravel`. A block is a box with a span of matrices:
one chunk of each per-matrix array. A file's key is its path within the store.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sweep import tuning
from sweep.model.counts import COUNTS
from sweep.model.sums import CHANGES
from sweep.numerics.arrays import Array, Ints, Mask
from sweep.plugins.declaring import declared_variables
from sweep.store.schema import GROUP, TALLIES, Variables, array_name, shares_folder, variables_with
from sweep.workflow.axes import METHODS, dims_of, with_role
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request

Box: TypeAlias = tuple[int, ...]  # the index of the chunk along each axis
Block: TypeAlias = tuple[Box, int]  # a box, and the index of the chunk along the matrices


@dataclass(frozen=True)
class Layout:
    """The shape of a store. Its fields are saved as the root attribute `layout`."""

    axes: Mapping[str, tuple[Any, ...]]  # the values along each axis
    matrices: int  # the length of the axis of matrices
    stops: bool  # whether any workflow has had a [stop]
    box_shape: tuple[int, ...]  # the length of a box along each axis
    span: int  # the number of matrices in a block
    separator: str  # between the indices in a chunk's key: "." or "/"
    arrays: tuple[str, ...]  # the per-matrix variables, whether or not they are kept
    summary: tuple[str, ...]  # the variables of the root
    per_matrix: bool = True  # whether the per-matrix variables are kept
    sampling: str = "plain"  # or "rare"
    declared: tuple[str, ...] = ()  # the variables of `summary` that the user's detectors add

    @classmethod
    def design(
        cls,
        axes: Mapping[str, tuple[Any, ...]],
        matrices: int,
        stops: bool,
        requests: Sequence[Request],
    ) -> "Layout":
        """Choose the chunks and the variables of a store for some workflows' requests.

        Once there is more than one span, raising `matrices` keeps the chunks.
        """
        latest = requests[-1]
        box_shape = _choose_box_shape(axes)
        longest_span = max(tuning.BLOCK_VALUES // math.prod(box_shape), 1)
        span = 2 ** (longest_span.bit_length() - 1)  # rounded down to a power of two
        grids = Grids(axes, requests)
        is_present = _optional_variables(grids, stops, latest.per_matrix)
        declared = declared_variables(grids.declarations.values())
        variables = variables_with(declared)
        return cls(
            axes=axes,
            matrices=matrices,
            stops=stops,
            box_shape=box_shape,
            span=min(span, matrices) if latest.per_matrix else span,
            separator=".",
            arrays=tuple(name for name in variables.per_matrix if is_present.get(name, True)),
            summary=tuple(name for name in variables.summary if is_present.get(name, True)),
            per_matrix=latest.per_matrix,
            sampling=latest.sampling,
            declared=declared,
        )

    def has_chunks_of(self, old: "Layout") -> bool:
        """Return whether an old layout's chunks can stay as they are under this one.

        The axes and their chunks must be the same, and so must the declared variables. No other
        variable but `stop_reason` may be new.
        """
        is_cut_alike = (self.axes, self.box_shape, self.span) == (old.axes, old.box_shape, old.span)
        new_variables = {*self.arrays, *self.summary} - {*old.arrays, *old.summary, "stop_reason"}
        return is_cut_alike and self.declared == old.declared and not new_variables

    def replacing(self, old: "Layout", *, keeps_chunks: bool) -> "Layout":
        """Return this layout with the separator that it needs to replace an old one.

        New chunks get other names than the old ones. Both are then on disk when the root metadata
        is replaced, and that one rename turns the whole old store into the whole new one.
        """
        if keeps_chunks:
            return replace(self, separator=old.separator)
        return replace(self, separator="." if old.separator == "/" else "/")

    @property
    def variables(self) -> Variables:
        """The description of each variable that the store has, and of those that it could have."""
        return variables_with(self.declared)

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes, in order."""
        return dims_of(self.axes)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(self.axes[dim]) for dim in self.dims)

    @property
    def box_cells(self) -> int:
        """The number of cells in a box. As in Zarr, a box at an edge is as large as any other."""
        return math.prod(self.box_shape)

    def boxes(self) -> Iterator[Box]:
        """Iterate over all boxes, with the last axis changing fastest."""
        return np.ndindex(*map(divide_up, self.shape, self.box_shape))

    def spans(self, matrices: range) -> range:
        """Return the numbers of the blocks of a box that some matrices fall into."""
        return range(matrices.start // self.span, divide_up(matrices.stop, self.span))

    def key(self, path: str, index: Sequence[int]) -> str:
        """Return the key of one chunk of the array at `path`."""
        name = path.rpartition("/")[2]
        if shares_folder(name):
            return f"{path}/0"
        return f"{path}/" + self.separator.join(["c", *map(str, index)])

    def block_key(self, name: str, block: Block) -> str:
        """Return the key of one block of a per-matrix variable."""
        box, number = block
        return self.key(f"{GROUP}/{array_name(name, self.dims)}", (*box, number))

    def tally_key(self, box: Box) -> str:
        """Return the key of a box's sums. Like a chunk's key, it changes when the boxes do."""
        return f"{TALLIES}/c{self.separator}" + ".".join(map(str, box))

    def window(self, box: Box) -> tuple[slice, ...]:
        """Return the slices of the grid that a box covers. They may reach past its edges."""
        return tuple(
            slice(index * length, (index + 1) * length)
            for index, length in zip(box, self.box_shape, strict=True)
        )

    def take(self, grid: Array, box: Box, fill: Any = 0) -> Array:
        """Return a box's part of an array over the grid, flat, with `fill` past the edges."""
        part = grid[self.window(box)]
        values = np.full(self.box_shape, fill, grid.dtype)
        values[tuple(map(slice, part.shape))] = part
        return values.ravel()

    def put(self, grid: Array, box: Box, values: Array) -> None:
        """Write a value for each cell of a box into an array over the grid."""
        part = grid[self.window(box)]
        part[...] = values.reshape(self.box_shape)[tuple(map(slice, part.shape))]

    def inside(self, box: Box) -> Mask:
        """Return which cells of a box are not past an edge of the grid."""
        return self.take(np.broadcast_to(True, self.shape), box, False)

    def places(self, box: Box, cells: Ints) -> Ints:
        """Return the indices in the grid of some cells of a box, with the shape (axis, cell)."""
        corner = np.multiply(box, self.box_shape)
        return np.array(np.unravel_index(cells, self.box_shape)) + corner[:, None]

    def labels(self, box: Box, cells: Ints) -> list[dict[str, Any]]:
        """Return the value on each axis, for each of some cells of a box."""
        return [
            {dim: self.axes[dim][index] for dim, index in zip(self.dims, place, strict=True)}
            for place in self.places(box, cells).T.tolist()
        ]


def divide_up(dividend: int, divisor: int) -> int:
    """Return a quotient of whole numbers, rounded up."""
    return -(-dividend // divisor)


def _choose_box_shape(axes: Mapping[str, tuple[Any, ...]]) -> tuple[int, ...]:
    """Give a box every strategy and detector, and as much of the other axes as fits, last first."""
    lengths = dict.fromkeys(dims_of(axes), 1)
    for dim in METHODS:
        lengths[dim] = len(axes[dim])
    for dim in reversed(with_role(lengths, "signal", "receiver", "noise")):
        room = max(tuning.BOX_CELLS // math.prod(lengths.values()), 1)
        fewest_parts = divide_up(len(axes[dim]), room)
        lengths[dim] = divide_up(len(axes[dim]), fewest_parts)
    return tuple(lengths.values())


def _optional_variables(grids: Grids, stops: bool, per_matrix: bool) -> dict[str, bool]:
    """Return, for each variable that a store may lack, whether this store has it."""
    cells_by_ensemble = [grids.on(ensemble) for ensemble in grids.ensembles.values()]
    is_present = {"weight": grids.is_rare, "stop_reason": stops}
    for name, count in COUNTS.items():
        if count.is_optional:
            is_present[name] = any(cells.defines(name).any() for cells in cells_by_ensemble)
    has_none = "none" in grids.axes["strategy"]
    is_present |= dict.fromkeys(CHANGES, has_none)
    # Without per-matrix values, SPs could not be compared later, should `none` be added.
    is_present["change"] = has_none or not per_matrix
    return is_present
