"""Read a store piece by piece, trusting nothing that fails its checksum.

A cell is one combination of the values of all axes. A box is a chunk of cells, and a block is a box
with a span of matrices. A box's tally holds its sums over matrices, and says which matrices and
trials those cover. A file's key is its path within the store, and the ledger lists every file with
its checksum.

A file that is not as the ledger says is noted in `Stored.damage`, and is read as if its results had
never been computed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sweep.model.counts import COUNTS
from sweep.numerics.arrays import Array, Ints
from sweep.store.blocks import BoxCells, Chunks, Values
from sweep.store.description import coordinates
from sweep.store.layout import Block, Box, Layout
from sweep.store.schema import (
    FORMAT_VERSION,
    GROUP,
    PRIVATE,
    THEORY,
    Variable,
    decode,
    unseal_json,
)
from sweep.store.tallies import Tally, read_arrays
from sweep.store.transactions import COMMITS, DamagedError, Folder
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request

FAILURES = f"{PRIVATE}/failures"  # lists the tasks that failed for good
BEHIND = f"{PRIVATE}/behind"  # lists the boxes whose summary is older than their tally
INPUTS = f"{PRIVATE}/inputs"  # lists the files that plug-ins have read
PROBES = f"{PRIVATE}/probes"  # lists the answers of plug-ins to fixed questions
GROWTH = f"{PRIVATE}/growth"  # a store of new cells, which are yet to be merged into this one

# The one kind of damage that loses nothing
_MISPLACED = "in the wrong one of the folders m and M, as after a copy from macOS or Windows"


class Readable(ABC):
    """Results that are read box by box: a store as it is, or several as they would be if joined."""

    layout: Layout  # the axes, the variables and the chunks
    requests: list[Request]  # the workflows that asked for these results, as plain data

    @cached_property
    def grids(self) -> Grids:
        """What follows from the axes for each cell, such as its matrices and its noise level."""
        return Grids(self.layout.axes, self.requests)

    def cells(self, box: Box) -> BoxCells:
        """Return the description of a box's cells. Past an edge, an axis repeats its last value."""
        grids = self.grids
        axes = {}
        for dim, part in zip(grids.dims, self.layout.window(box), strict=True):
            if dim in grids.inner:  # the other axes choose the matrices
                values = tuple(grids.inner[dim][part])
                padding = part.stop - part.start - len(values)
                axes[dim] = values + values[-1:] * padding
        return BoxCells(
            ensemble=grids.ensemble(box),
            axes=axes,
            is_rare=grids.is_rare,
            listed=grids.listed,
            declarations=grids.declarations,
            arrays=self.layout.arrays,
            span=self.layout.span,
        )

    @abstractmethod
    def tally(self, box: Box) -> Tally:
        """Return the sums of a box, and which matrices and trials they cover."""

    def stopped_at(self) -> Ints | None:
        """Return None, which leaves it to the rules of [stop] how many matrices each cell gets.

        Format 1 had other rules, so its reader returns that number for each cell.
        """
        return None


class Stored(Readable):
    """A store on disk, in the present format. Subclasses in `legacy` read the older formats.

    The module `opening` makes these objects. It passes as `open_growth` its function that returns
    the store in a folder, as the new cells may be of another format than the store around them.
    """

    def __init__(
        self,
        folder: Folder,
        attributes: dict[str, Any],
        layout: Layout,
        requests: list[Request],
        open_growth: Callable[[Folder], "Stored | None"],
    ) -> None:
        self.folder = folder
        self.path = folder.path
        self.attributes = attributes  # of the root group, as they are stored
        self.layout = layout
        self.requests = requests
        self._open_growth = open_growth
        self.is_current = attributes["format_version"] == FORMAT_VERSION
        self.damage: dict[str, str] = {}  # what is wrong, by key, with the files read so far
        if not folder.has_ledger:
            self.damage[COMMITS] = "missing or damaged"

    @cached_property
    def growth(self) -> "Stored | None":
        """The inner store of new cells, if a run is growing this one or was interrupted at that."""
        return self._open_growth(Folder(self.path / GROWTH))

    @property
    def losses(self) -> dict[str, str]:
        """The `damage` that has been found, less the files that are sound but misplaced."""
        return {key: fault for key, fault in self.damage.items() if fault != _MISPLACED}

    def check(self, only: Callable[[str], bool] | None = None) -> "Stored":
        """Read every file, or `only` those with certain keys, to note any damage. Return self."""
        for key in list(self.folder.ledger):
            if only is None or only(key):
                self._read(key)
        return self

    def chunks(self, block: Block) -> Chunks:
        """Return the files of a block, by variable.

        The analytic arrays come all or not at all, and so do those of the simulation.
        """
        chunks: Chunks = {}
        for family in (THEORY, self.layout.variables.simulation):
            names = [name for name in self.layout.arrays if name in family]
            keys = {name: self.layout.block_key(name, block) for name in names}
            if all(key in self.folder.ledger and key not in self.damage for key in keys.values()):
                files = {name: self._read(key) or b"" for name, key in keys.items()}
                if all(files.values()):
                    chunks |= files
        return chunks

    def block(self, block: Block) -> Values:
        """Return the arrays in a block's `chunks`, each with the shape (cell, matrix)."""
        box, _ = block
        return self.cells(box).decode(self.chunks(block))

    def tally(self, box: Box) -> Tally:
        """Return a box's tally as recorded or, after damage, from its per-matrix values."""
        recorded = self._recorded_tally(box)  # first, as reading it may reveal the damage
        if self.layout.per_matrix and self._is_damaged(box):
            return self.sum_blocks(box, self.block)
        return recorded

    def sum_blocks(self, box: Box, read_block: Callable[[Block], Values]) -> Tally:
        """Return a new tally of a box, from the per-matrix values that `read_block` gives."""
        cells = self.cells(box)
        tally = Tally.empty(self.layout.box_cells)
        for number in self.layout.spans(range(self.layout.matrices)):
            values = read_block((box, number))
            if values:
                tally.add_block(cells, number, values)
        return tally

    def summary(self, name: str) -> Array:
        """Return a variable of the summary over all cells. Text comes as Python's strings."""
        layout = self.layout
        variable = self._stored_variable(name)
        is_text = isinstance(variable.fill, str)
        grid = np.full(layout.shape, variable.fill, "O" if is_text else variable.dtype)
        for box in layout.boxes():
            if data := self._read(layout.key(name, box)):
                layout.put(grid, box, decode(data, variable, layout.box_shape))
        return grid

    def count_unreliable(self) -> int:
        """Return the number of cells whose means rest on too small a sample."""
        return int(self.summary("unreliable").sum())

    def coordinates(self) -> dict[str, Array]:
        """Return the values of each axis, and of the noise keys that are no axis."""
        return coordinates(self.layout, self.requests)

    def derived(self) -> dict[str, Array]:
        """Return the variables and coordinates that an older store lacks but can derive."""
        return {}

    def read_list(self, key: str) -> list[Any]:
        """Return the list in the file FAILURES, BEHIND, INPUTS or PROBES, or else an empty one."""
        if key in (INPUTS, PROBES) and not self.folder.has_ledger:
            # These cannot be made again, so their own checksums have to do.
            return list(unseal_json(self.folder.raw(key)) or [])
        return list(unseal_json(self._read(key)) or [])

    def _stored_variable(self, name: str) -> Variable:
        """Return how this format stores a variable of the summary."""
        return self.layout.variables.summary[name]

    def _tally_arrays(self, data: bytes) -> dict[str, Array]:
        """Return the arrays in a tally's file, as the present format names them."""
        return read_arrays(data)

    def _recorded_tally(self, box: Box) -> Tally:
        """Return the tally in a box's file, or an empty one if there is no sound file.

        Trials are marked to be simulated again if they need a count that the store does not have.
        """
        data = self._read(self.layout.tally_key(box))
        if not data:
            return Tally.empty(self.layout.box_cells)
        tally = Tally.from_arrays(self._tally_arrays(data), self.layout.box_cells)
        for name, count in COUNTS.items():
            if count.is_essential and name not in self.layout.arrays:
                tally.outdate(self.cells(box).defines(name))
        return tally

    def _is_damaged(self, box: Box) -> bool:
        """Return whether damage was found in the ledger, or in a box's tally or blocks."""
        if COMMITS in self.damage or self.layout.tally_key(box) in self.damage:
            return True
        box_indices = self.layout.key("", box) + self.layout.separator  # such as "/c.0.2.0."
        return any(key.startswith(f"{GROUP}/") and box_indices in key for key in self.damage)

    def _read(self, key: str) -> bytes | None:
        """Return the bytes of a file, or None if there is none or if it is damaged."""
        try:
            return self.folder.read(key)
        except DamagedError as fault:
            self.damage[key] = _MISPLACED if self.folder.is_misplaced(key) else str(fault)
            return None
