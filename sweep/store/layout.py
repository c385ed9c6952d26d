"""A store's axes, and how they are cut into chunks.

A box is a chunk of cells: one matrix type and size, every strategy and detector, and a range of
the other axes. A block is a box with a span of matrices: one chunk of each per-matrix array.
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
from sweep.store.schema import GROUP, PER_MATRIX, SUMMARY, TALLIES, array_name, shares_folder
from sweep.workflow.axes import METHODS, dims_of, with_role
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request

Box: TypeAlias = tuple[int, ...]
Block: TypeAlias = tuple[Box, int]


@dataclass(frozen=True)
class Layout:
    """The shape of a store."""

    axes: Mapping[str, tuple[Any, ...]]
    matrices: int
    stops: bool  # whether any workflow has had a [stop]
    box_shape: tuple[int, ...]
    span: int
    separator: str  # of chunk keys
    arrays: tuple[str, ...]  # the per-matrix variables, whether or not they are kept
    summary: tuple[str, ...]  # the variables of the root
    per_matrix: bool = True
    sampling: str = "plain"

    @classmethod
    def design(
        cls,
        axes: Mapping[str, tuple[Any, ...]],
        matrices: int,
        stops: bool,
        requests: Sequence[Request],
    ) -> "Layout":
        """Choose the chunks. Once there is more than one span, raising `matrices` keeps them."""
        like, box = requests[-1], dict.fromkeys(dims_of(axes), 1)
        box |= {dim: len(axes[dim]) for dim in METHODS}
        for dim in reversed(with_role(box, "signal", "receiver", "noise")):
            box[dim] = _even_part(len(axes[dim]), tuning.BOX_CELLS // math.prod(box.values()))
        span = 1 << max(tuning.BLOCK_VALUES // math.prod(box.values()), 1).bit_length() - 1
        present = _present(Grids(axes, requests), stops, like.per_matrix)
        return cls(
            axes=axes,
            matrices=matrices,
            stops=stops,
            box_shape=tuple(box.values()),
            span=min(span, matrices) if like.per_matrix else span,
            separator=".",
            arrays=tuple(name for name in PER_MATRIX if present.get(name, True)),
            summary=tuple(name for name in SUMMARY if present.get(name, True)),
            per_matrix=like.per_matrix,
            sampling=like.sampling,
        )

    def has_chunks_of(self, old: "Layout") -> bool:
        """Whether every chunk of an old layout means the same in this one, and none is lacking."""
        same = (self.axes, self.box_shape, self.span) == (old.axes, old.box_shape, old.span)
        lacking = {*self.arrays, *self.summary} - {*old.arrays, *old.summary, "stop_reason"}
        return same and not lacking

    def after(self, old: "Layout", *, keeps_chunks: bool) -> "Layout":
        """This layout, to replace an old one.

        New chunks get other names than the old ones. Both are then on disk when the root metadata
        is replaced, and that one rename turns the whole old store into the whole new one.
        """
        other = "." if old.separator == "/" else "/"
        return replace(self, separator=old.separator if keeps_chunks else other)

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes, in order."""
        return dims_of(self.axes)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return tuple(len(self.axes[dim]) for dim in self.dims)

    @property
    def box_cells(self) -> int:
        """The cells of a box. As in Zarr, one at an edge is as large as any other."""
        return math.prod(self.box_shape)

    def boxes(self) -> Iterator[Box]:
        """Every box."""
        return np.ndindex(*(-(-a // b) for a, b in zip(self.shape, self.box_shape, strict=True)))

    def spans(self, matrices: range) -> range:
        """The numbers of the blocks of a box that some matrices fall into."""
        return range(matrices.start // self.span, -(-matrices.stop // self.span))

    def key(self, path: str, index: Sequence[int]) -> str:
        """The file of one chunk of the array at `path`."""
        if shares_folder(path.rpartition("/")[2]):
            return f"{path}/0"
        return f"{path}/" + self.separator.join(["c", *map(str, index)])

    def block_key(self, name: str, block: Block) -> str:
        """The file of one block of a per-matrix variable."""
        return self.key(f"{GROUP}/{array_name(name, self.dims)}", (*block[0], block[1]))

    def tally_key(self, box: Box) -> str:
        """The file of a box's tally. Like a chunk's, its name changes when the boxes do."""
        return f"{TALLIES}/c{self.separator}" + ".".join(map(str, box))

    def window(self, box: Box) -> tuple[slice, ...]:
        """The part of the grid that a box covers."""
        return tuple(slice(i * n, (i + 1) * n) for i, n in zip(box, self.box_shape, strict=True))

    def take(self, grid: Array, box: Box, fill: Any = 0) -> Array:
        """From an array over the grid, a value for each cell of a box."""
        part, values = grid[self.window(box)], np.full(self.box_shape, fill, grid.dtype)
        values[tuple(map(slice, part.shape))] = part
        return values.ravel()

    def inside(self, box: Box) -> Mask:
        """The cells of a box that are not past an edge of the grid."""
        return self.take(np.broadcast_to(True, self.shape), box, False)

    def put(self, grid: Array, box: Box, values: Array) -> None:
        """The reverse of `take`."""
        part = grid[self.window(box)]
        part[...] = values.reshape(self.box_shape)[tuple(map(slice, part.shape))]

    def places(self, box: Box, cells: Ints) -> Ints:
        """Where on each axis some cells of a box are: an array of axes by cells."""
        corner = np.multiply(box, self.box_shape)
        return np.array(np.unravel_index(cells, self.box_shape)) + corner[:, None]

    def labels(self, box: Box, cells: Ints) -> list[dict[str, Any]]:
        """The coordinates of each of some cells of a box."""
        return [
            {dim: self.axes[dim][i] for dim, i in zip(self.dims, place, strict=True)}
            for place in self.places(box, cells).T.tolist()
        ]


def _present(grids: Grids, stops: bool, per_matrix: bool) -> dict[str, bool]:
    """Which of the variables that a store may lack it has."""
    each = list(map(grids.on, grids.ensembles.values()))
    optional = (name for name, row in COUNTS.items() if row.is_optional)
    present = {name: any(cells.defines(name).any() for cells in each) for name in optional}
    present |= dict.fromkeys(CHANGES, "none" in grids.axes["strategy"])
    # Without per-matrix values, SPs could not be compared later, should `none` be added.
    present["change"] = "none" in grids.axes["strategy"] or not per_matrix
    return present | {"weight": grids.is_rare, "stop_reason": stops}


def _even_part(length: int, most: int) -> int:
    """The size of the fewest equal parts, each at most `most`, that cover `length`."""
    return -(-length // -(-length // max(most, 1)))
