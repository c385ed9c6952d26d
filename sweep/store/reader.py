"""Read a store piece by piece, trusting nothing that fails its checksum."""

import json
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
    SIMULATION,
    SUMMARY,
    THEORY,
    Variable,
    decode,
)
from sweep.store.tallies import Tally, read_arrays
from sweep.store.transactions import (
    COMMITS,
    DamagedError,
    Folder,
)
from sweep.workflow.grid import Grids
from sweep.workflow.request import Request

FAILURES = f"{PRIVATE}/failures"
BEHIND = f"{PRIVATE}/behind"  # the boxes whose summary is older than their tally
INPUTS = f"{PRIVATE}/inputs"  # the files that plug-ins have read
GROWTH = f"{PRIVATE}/growth"  # a store of new cells, which are yet to be merged into this one

_MISPLACED = "in the wrong one of the folders m and M, as after a copy from macOS or Windows"


class Readable(ABC):
    """Results in some layout: a store as it is, or several as they would be if joined."""

    layout: Layout
    requests: list[Request]

    @cached_property
    def grids(self) -> Grids:
        """What its cells are."""
        return Grids(self.layout.axes, self.requests)

    def cells(self, box: Box) -> BoxCells:
        """What the cells of a box are."""
        grids, axes = self.grids, {}
        for dim, part in zip(grids.dims, self.layout.window(box), strict=True):
            if dim in grids.inner:
                values = tuple(grids.inner[dim][part])
                axes[dim] = values + values[-1:] * (part.stop - part.start - len(values))
        return BoxCells(
            ensemble=grids.ensemble(box),
            axes=axes,
            is_rare=grids.is_rare,
            listed=grids.listed,
            arrays=self.layout.arrays,
            span=self.layout.span,
        )

    @abstractmethod
    def tally(self, box: Box) -> Tally:
        """What there is of a box."""

    def stopped_at(self) -> Ints | None:
        """The matrices that each cell is to have, if not by this version's rules for [stop]."""
        return None


class Stored(Readable):
    """A store on disk, in the present format. The module `opening` makes these."""

    def __init__(
        self,
        folder: Folder,
        attributes: dict[str, Any],
        layout: Layout,
        requests: list[Request],
        open_growth: Callable[[Folder], "Stored | None"],
    ) -> None:
        self.folder, self.path, self.attributes = folder, folder.path, attributes
        self.layout, self.requests, self._open_growth = layout, requests, open_growth
        self.is_current = attributes["format_version"] == FORMAT_VERSION
        self.damage: dict[str, str] = {}  # what is wrong, by file
        if not folder.has_ledger:
            self.damage[COMMITS] = "missing or damaged"

    @cached_property
    def growth(self) -> "Stored | None":
        """The new cells of a run that is growing this store, or was interrupted at it."""
        return self._open_growth(Folder(self.path / GROWTH))

    @property
    def losses(self) -> dict[str, str]:
        """The `damage` that has been found, less the files that are sound but misplaced."""
        return {key: fault for key, fault in self.damage.items() if fault != _MISPLACED}

    def check(self, only: Callable[[str], bool] | None = None) -> "Stored":
        """Read every file, or `only` some, and note in `damage` those not as recorded."""
        for key in filter(only, list(self.folder.ledger)):
            self._read(key)
        return self

    def chunks(self, block: Block) -> Chunks:
        """The files of a block, of each family that is there and sound."""
        chunks, layout = Chunks(), self.layout
        for family in (THEORY, SIMULATION):
            keys = {name: layout.block_key(name, block) for name in layout.arrays if name in family}
            if all(key in self.folder.ledger and key not in self.damage for key in keys.values()):
                found = {name: self._read(key) or b"" for name, key in keys.items()}
                chunks |= found if all(found.values()) else {}
        return chunks

    def block(self, block: Block) -> Values:
        """The arrays of a block, of each family that is there and sound."""
        return self.cells(block[0]).decode(self.chunks(block))

    def tally(self, box: Box) -> Tally:
        """What there is of a box: as recorded or, failing that, from its per-matrix values."""
        recorded = self._recorded_tally(box)
        is_lost = self.layout.per_matrix and self._is_damaged(box)
        return self.sum_blocks(box, self.block) if is_lost else recorded

    def sum_blocks(self, box: Box, read_block: Callable[[Block], Values]) -> Tally:
        """Return a new tally of a box, from the per-matrix values that `read_block` gives."""
        cells = self.cells(box)
        tally = Tally.empty(self.layout.box_cells)
        for number in self.layout.spans(range(self.layout.matrices)):
            values = read_block((box, number))
            if values:
                tally.add_block(cells, number, values)
        return tally

    def count_unreliable(self) -> int:
        """Return the number of cells whose means rest on too small a sample."""
        return int(self.summary("unreliable").sum())

    def summary(self, name: str) -> Array:
        """A root variable over the whole grid. Text comes as Python's strings."""
        variable, layout = self._as_stored(name), self.layout
        is_text = isinstance(variable.fill, str)
        grid = np.full(layout.shape, variable.fill, "O" if is_text else variable.dtype)
        for box in layout.boxes():
            if data := self._read(layout.key(name, box)):
                layout.put(grid, box, decode(data, variable, layout.box_shape))
        return grid

    def coordinates(self) -> dict[str, Array]:
        """The axes, and the other noise keys."""
        return coordinates(self.layout, self.requests)

    def derived(self) -> dict[str, Array]:
        """Root variables and coordinates that it lacks, but that follow from what it has."""
        return {}

    def listed(self, key: str) -> list[Any]:
        """What FAILURES, BEHIND or INPUTS holds."""
        data = self._read(key)
        return list(json.loads(data[:-4])) if data else []

    def _as_stored(self, name: str) -> Variable:
        return SUMMARY[name]

    def _tally_arrays(self, data: bytes) -> dict[str, Array]:
        return read_arrays(data)

    def _recorded_tally(self, box: Box) -> Tally:
        """Trials are outdated if they have an essential count that the store knows nothing of."""
        data = self._read(self.layout.tally_key(box))
        tally = Tally.of(self._tally_arrays(data) if data else {}, self.layout.box_cells)
        for name, row in COUNTS.items():
            if data and row.is_essential and name not in self.layout.arrays:
                tally.outdate(self.cells(box).defines(name))
        return tally

    def _is_damaged(self, box: Box) -> bool:
        chunk, tally = self.layout.key("", box) + self.layout.separator, self.layout.tally_key(box)
        return any(
            key in (COMMITS, tally) or (key.startswith(GROUP) and chunk in key)
            for key in self.damage
        )

    def _read(self, key: str) -> bytes | None:
        try:
            return self.folder.read(key)
        except DamagedError as fault:
            self.damage[key] = _MISPLACED if self.folder.is_misplaced(key) else str(fault)
            return None
