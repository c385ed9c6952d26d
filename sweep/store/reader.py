"""Read a store piece by piece, trusting nothing that fails its checksum."""

import json
import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from sweep import system
from sweep.errors import InputError
from sweep.numerics.arrays import Array
from sweep.store import format1
from sweep.store.blocks import BoxCells, Chunks, Values
from sweep.store.checksums import PRIVATE
from sweep.store.description import describe, read_attributes
from sweep.store.layout import Block, Box, Layout
from sweep.store.tally import Tally
from sweep.store.transactions import (
    COMMITS,
    DESCRIPTION,
    ROOT,
    DamagedError,
    Folder,
    patiently,
    read_file,
)
from sweep.store.variables import GROUP, SIMULATION, SUMMARY, THEORY, decode
from sweep.workflow.recorded import Request

FAILURES = f"{PRIVATE}/failures"
BEHIND = f"{PRIVATE}/behind"  # the boxes whose summary is older than their tally
GROWTH = f"{PRIVATE}/growth"  # a store of new cells, which are yet to be merged into this one


class Readable(Protocol):
    """Results in some layout: a store as it is, or several as they would be if joined."""

    layout: Layout
    requests: list[Request]

    def tally(self, box: Box) -> Tally:
        """What there is of a box."""


class Stored:
    """A store on disk."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.path = folder, folder.path
        if not folder.holds_store():
            raise InputError(f"{self.path} holds no results yet: `sweep run` makes them")
        self.attributes = read_attributes(folder.raw(ROOT), folder.raw(DESCRIPTION), self.path)
        self.layout, self.requests = describe(self.attributes, self.path)
        self.is_format1 = self.attributes["format_version"] == 1
        self.damage: dict[str, str] = {}  # what is wrong, by file
        if not folder.has_ledger:
            self.damage[COMMITS] = "missing or damaged"

    @classmethod
    def open(cls, path: Path) -> "Stored":
        """The store at a path that must hold one."""
        if not patiently(path.exists, False):
            raise InputError(f"there is no store at {path}")
        check_place(path)
        return cls(Folder(path))

    @cached_property
    def growth(self) -> "Stored | None":
        """The new cells of a run that is growing this store, or was interrupted at it."""
        folder = Folder(self.path / GROWTH)
        return Stored(folder) if folder.holds_store() else None

    def check(self, only: Callable[[str], bool] | None = None) -> "Stored":
        """Read every file, or `only` some, and note in `damage` those not as recorded."""
        for key in filter(only, list(self.folder.ledger)):
            self._read(key)
        return self

    def cells(self, box: Box) -> BoxCells:
        """What the cells of a box are."""
        return BoxCells.of(self.layout, self.requests, box)

    def chunks(self, block: Block) -> Chunks:
        """The files of a block, of each family that is there and sound."""
        chunks, layout = Chunks(), self.layout
        names = [k for k in layout.arrays if k in format1.PER_MATRIX or not self.is_format1]
        for family in (THEORY, SIMULATION):
            keys = {name: layout.block_key(name, block) for name in names if name in family}
            if all(key in self.folder.ledger and key not in self.damage for key in keys.values()):
                found = {name: self._read(key) or b"" for name, key in keys.items()}
                chunks |= found if all(found.values()) else {}
        return chunks

    def block(self, block: Block) -> Values:
        """The arrays of a block, of each family that is there and sound."""
        cells = self.cells(block[0])
        values = cells.decode(self.chunks(block))
        for family in (THEORY, SIMULATION):
            if self.is_format1 and values.keys() & family:
                values |= cells.blank(family.keys() - values.keys())
        return values

    def tally(self, box: Box) -> Tally:
        """What there is of a box: as recorded or, failing that, from its per-matrix values."""
        layout, data = self.layout, self._read(self.layout.tally_key(box))
        if not layout.per_matrix or not (self.is_format1 or self._is_damaged(box)):
            return Tally.decode(data, layout.box_cells) if data else Tally.empty(layout.box_cells)
        tally = Tally.empty(layout.box_cells)
        for number in layout.spans(range(layout.matrices)):
            if block := self.block((box, number)):
                tally.add_block(self.cells(box), number, block)
        return tally

    def summary(self, name: str) -> Array:
        """A root variable over the whole grid. Text comes as Python's strings."""
        variable, layout = SUMMARY[name], self.layout
        is_text = isinstance(variable.fill, str)
        stored = variable._replace(dtype="O") if is_text and self.is_format1 else variable
        grid = np.full(layout.shape, variable.fill, "O" if is_text else variable.dtype)
        for box in layout.boxes():
            if data := self._read(layout.key(name, box)):
                layout.put(grid, box, decode(data, stored, layout.box_shape))
        return grid

    def listed(self, key: str) -> list[Any]:
        """What FAILURES or BEHIND holds."""
        data = self._read(key)
        return list(json.loads(data[:-4])) if data else []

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
            self.damage[key] = str(fault)
            return None


def check_place(path: Path) -> None:
    """Refuse a path that holds anything but a store that this version can use."""
    patiently(lambda: _check_place(path), None)


def _check_place(path: Path) -> None:
    if re.match(r"\w\w+:/", str(path)) and not Path(path.parts[0]).exists():
        raise InputError(f"{path} looks like a URL, but a store must be a folder on a file system")
    if not path.exists():
        if path.is_symlink():
            raise InputError(f"{path} is a link to {path.readlink()}, which does not exist")
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file, not a sweep store: choose another path")
    if any((path / key).exists() for key in (ROOT, DESCRIPTION)):
        root, copy = (read_file(path / key) for key in (ROOT, DESCRIPTION))
        read_attributes(root, copy, path)
    elif not (path / PRIVATE).is_dir():
        if not all(system.is_litter(entry.name) for entry in path.iterdir()):
            raise InputError(f"{path} holds files that are not a sweep store: choose another path")
    elif (folder := Folder(path)).has_ledger and not folder.holds_store():
        read_attributes(None, None, path)
