"""All the result files of a store, in one pass over those that it is made from.

The store's one writer: it takes results in any order, and commits them with their summaries.
"""

import errno
import json
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sweep import system
from sweep.errors import InputError, SweepError
from sweep.numerics.arrays import Array
from sweep.store.agreement import Input, joined
from sweep.store.blocks import BoxCells, Chunks, Values, encode_block
from sweep.store.description import description_files
from sweep.store.layout import Block, Box, Layout
from sweep.store.lock import Lock
from sweep.store.opening import check_place, store_in
from sweep.store.reader import BEHIND, FAILURES, GROWTH, INPUTS, Stored
from sweep.store.schema import PRIVATE, SUMMARY, encode, is_chunk, mark, seal
from sweep.store.summary import summarise
from sweep.store.tallies import Tally
from sweep.store.transactions import Folder
from sweep.store.union import Union

Files: TypeAlias = Iterator[tuple[str, bytes]]

_BOXES = 64  # whose tallies are held at once


def block_files(layout: Layout, block: Block, chunks: Mapping[str, bytes]) -> Files:
    """A block's chunks under their keys."""
    return ((layout.block_key(name, block), data) for name, data in chunks.items())


def summary_files(
    layout: Layout, box: Box, cells: BoxCells, tally: Tally, present: Mapping[str, str]
) -> Files:
    """A box's summary. A chunk with nothing in it is left out, unless it is among those present."""
    for name, array in summarise(tally.shown.sums, cells).items():
        variable, key = SUMMARY[name], layout.key(name, box)
        is_empty = np.array_equal(array, np.full_like(array, variable.fill), equal_nan=True)
        if name in layout.summary and (key in present or not is_empty):
            yield key, encode(array, variable)


def result_files(union: Union) -> Files:
    """The blocks, tallies and summaries of a union."""
    layout = union.layout
    for _, ensemble in groupby(layout.boxes(), union.grids.ensemble):
        boxes = iter(list(ensemble))
        while group := list(islice(boxes, _BOXES if layout.per_matrix else 1)):
            if layout.per_matrix:
                tallies = {box: Tally.empty(layout.box_cells) for box in group}
                yield from _blocks(union, tallies)
            else:
                tallies = {box: union.tally(box) for box in group}
            for box, tally in tallies.items():
                if tally.main.coverage:
                    yield layout.tally_key(box), tally.encode()
                    yield from summary_files(layout, box, union.cells(box), tally, {})


def _blocks(union: Union, tallies: Mapping[Box, Tally]) -> Files:
    """Go through the matrices by the longest span, so that no old block is needed twice."""
    layout = union.layout
    longest = max(store.layout.span for store in union.stores)
    numbers, step = layout.spans(range(layout.matrices)), -(-longest // layout.span)
    for first in numbers[::step]:
        for box, tally in tallies.items():
            for number in numbers[first : first + step]:
                if values := union.block((box, number)):
                    tally.add_block(union.cells(box), number, values)
                    yield from block_files(layout, (box, number), encode_block(values))


T = TypeVar("T")

_TALLIES = 32  # that stay in memory once they are saved
_TALLY_BYTES = 1400  # for each cell, at most
_ADVICE = {
    errno.ENOSPC: "make room on the disk",
    errno.EDQUOT: "make room within your quota",
    errno.EFBIG: "raise the limit on the size of a file (ulimit -f)",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
    errno.ENFILE: "wait until the machine has fewer files open",
    errno.EACCES: "get the right to write there",
    errno.EPERM: "get the right to write there",
    errno.EROFS: "copy the store to a file system that can be written",
}


@contextmanager
def writing(path: Path, durable: bool = True) -> Iterator["Writer"]:
    """Lock the store at `path`. If there was none and none is made, nothing is left behind."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    check_place(path)
    lock = Lock(path)
    try:
        yield Writer(path, lock, durable)
    finally:
        _remove_if_empty(path, new)
        lock.release()
        if not system.REMOVES_OPEN_FILES:
            _remove_if_empty(path, new)


def _remove_if_empty(path: Path, new: Sequence[Path]) -> None:
    """Only empty folders go, so that what another writer has just committed cannot."""
    with suppress(OSError):
        if Folder(path).holds_store():
            return
        (path / PRIVATE / "lock").unlink(missing_ok=True)
        for folder in [*sorted(path.rglob("*"), reverse=True), *new]:
            with suppress(OSError):
                folder.rmdir()


class Writer:
    """Made by `writing`. `adopt` comes before any result."""

    def __init__(self, path: Path, lock: Lock, durable: bool) -> None:
        self._folder = Folder(path, durable, for_writing=True)
        self._lock, self._durable = lock, durable
        if lock.is_held:
            with self._disk():
                self._folder.recover()
        self.found = store_in(self._folder)
        self._tallies: dict[Box, Tally] = {}  # the one used last is last
        self._changed: set[Box] = set()
        self._encoded: dict[Block, Chunks] = {}
        self._open: dict[Block, Values] = {}

    @property
    def can_write(self) -> bool:
        """A finished store serves its results even if it is read-only."""
        return self._lock.is_held

    def sign(self) -> None:
        """Let a second writer know who is here."""
        with self._disk():
            self._lock.sign()

    @contextmanager
    def growing(self) -> Iterator["Writer"]:
        """A writer for the store of new cells that the next `adopt` merges into this one."""
        self.sign()
        with writing(self._folder.path / GROWTH, self._durable) as writer:
            yield writer
        if self.found:
            del self.found.growth  # which was looked for before it was there

    def adopt(self, union: Union) -> Stored:
        """Make the store what `union` shows: create, grow, merge, migrate or mend it, at once."""
        found, layout = self.found, union.layout
        self._inputs, self._saved_inputs = union.inputs, list[Input]()
        files = description_files(layout, union.requests, found.attributes if found else {})
        if found and found.growth:
            self.sign()
            with self._disk():  # takes the next number from any writer that is still at it
                found.growth.folder.commit([])
        if found is None or union.moves_data or found.damage:
            failures = _listing(FAILURES, found.listed(FAILURES) if found else [])
            results = result_files(union) if union.stores else ()
            self._commit(chain(results, [failures], self._listed_inputs(), files), replace_all=True)
        elif (found.layout, found.requests) != (layout, union.requests):
            ledger = self._folder.ledger
            new = (x for x in files if not is_chunk(x[0]) or ledger.get(x[0]) != mark(*x))
            self._commit(chain(new, self._outdated(found, union)))
        if (growth := self._folder.path / GROWTH).exists() and self.can_write:
            with self._disk():
                shutil.rmtree(growth.rename(growth.with_name(f"dropped-{uuid.uuid4().hex}")))
        store = store_in(self._folder)
        if store is None:
            raise InputError(f"{self._folder.path} holds no results yet: `sweep run` makes them")
        self.found = self.store = store
        self._saved_inputs = self._inputs
        self._tallies.clear()
        self._behind: dict[Box, None] = dict.fromkeys(map(tuple, self.store.listed(BEHIND)))
        return self.store

    def tally(self, box: Box) -> Tally:
        """A box's tally, to be changed. The next `save` commits it."""
        tally = self._tallies.pop(box, None) or self._unless_damaged(self.store.tally(box))
        self._tallies[box] = tally
        self._changed.add(box)
        return tally

    def note_inputs(self, inputs: Iterable[Iterable[str]]) -> None:
        """Take the files that a result was computed with. Raises InputError if one has changed."""
        self._inputs = joined(chain(self._inputs, inputs))

    def chunks(self, block: Block) -> Chunks:
        """A block's files, for a worker to add to."""
        return self._unless_damaged(self.store.chunks(block))

    def replace_block(self, block: Block, chunks: Chunks) -> None:
        """Take the files of a block that a worker has encoded."""
        self._encoded[block] = chunks

    def open_block(self, block: Block) -> Values:
        """The arrays of a block that several tasks share, to be changed."""
        if block not in self._open:
            self._open[block] = self._unless_damaged(self.store.block(block))
        return self._open[block]

    def sum_anew(self, box: Box) -> None:
        """Take a box's sums from its blocks, once some counts have given way to smaller ones.

        A sum has no digits for terms far below the largest that it ever held.
        """
        fresh = self.store.sum_blocks(box, self._latest_block)
        self.tally(box).main.sums = fresh.main.sums

    def _latest_block(self, block: Block) -> Values:
        """Return the arrays of a block, with the changes that have yet to be saved."""
        if self._open.get(block):
            return self._open[block]
        if self._encoded.get(block):
            return self.store.cells(block[0]).decode(self._encoded[block])
        return self._unless_damaged(self.store.block(block))

    @property
    def unsaved_bytes(self) -> int:
        """The size of what waits for `save`."""
        size = len(self._changed) * self.store.layout.box_cells * _TALLY_BYTES
        size += sum(len(data) for chunks in self._encoded.values() for data in chunks.values())
        return size + sum(x.nbytes for values in self._open.values() for x in values.values())

    def save(self, patience: float = float("inf")) -> None:
        """Commit all that was added, and as many summaries as take `patience` seconds.

        Summaries cost more than results. Those that must wait are listed, and come first next time.
        """
        if not (self._changed or (self._behind and self.can_write)):
            return
        layout, listed = self.store.layout, list(self._behind)
        self._behind |= dict.fromkeys(sorted(self._changed))
        blocks = chain(self._encoded.items(), ((k, encode_block(x)) for k, x in self._open.items()))
        files = chain(
            chain.from_iterable(block_files(layout, *item) for item in blocks),
            ((layout.tally_key(box), self._tallies[box].encode()) for box in self._changed),
            self._summaries(patience, listed),
            self._listed_inputs(),
        )
        self._commit(files)
        self._changed, self._encoded, self._open = set(), {}, {}
        self._saved_inputs = self._inputs
        self._tallies = dict(list(self._tallies.items())[-_TALLIES:])

    def set_failures(self, failures: Sequence[dict[str, Any]]) -> None:
        """Replace the record of failed tasks."""
        if list(failures) != self.store.listed(FAILURES):
            self._commit([_listing(FAILURES, failures)])

    def set_reasons(self, reasons: Array) -> None:
        """Replace `stop_reason`."""
        layout, variable = self.store.layout, SUMMARY["stop_reason"]
        if (reasons != self.store.summary("stop_reason")).any():
            parts = ((box, layout.take(reasons, box, "")) for box in layout.boxes())
            self._commit((layout.key("stop_reason", box), encode(x, variable)) for box, x in parts)

    def _listed_inputs(self) -> Files:
        if self._inputs != self._saved_inputs:
            yield _listing(INPUTS, self._inputs)

    def _summaries(self, patience: float, listed: list[Box]) -> Files:
        store, deadline = self.store, time.monotonic() + patience
        while self._behind and time.monotonic() < deadline:
            box = next(iter(self._behind))
            tally = self._tallies.get(box) or self._unless_damaged(store.tally(box))
            yield from summary_files(
                store.layout, box, store.cells(box), tally, store.folder.ledger
            )
            del self._behind[box]
        if list(self._behind) != listed:
            yield _listing(BEHIND, list(self._behind))

    @staticmethod
    def _outdated(found: Stored, union: Union) -> Files:
        """List the summaries that rest on what is now known better of their ensemble."""
        boxes = [
            box
            for box in union.layout.boxes()
            if union.layout.tally_key(box) in found.folder.ledger
            and found.cells(box).ensemble.population != union.cells(box).ensemble.population
        ]
        if boxes:
            yield _listing(BEHIND, [*found.listed(BEHIND), *boxes])

    def _unless_damaged(self, found: T) -> T:
        for key, fault in self.store.damage.items():
            raise SweepError(f"{self.store.path / key} was damaged ({fault}) during the run")
        return found

    def _commit(self, files: Iterable[tuple[str, bytes]], replace_all: bool = False) -> None:
        self.sign()
        with self._disk():
            self._folder.commit(files, replace_all)

    @contextmanager
    def _disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = _ADVICE.get(error.errno or 0, "see that the file system works")
            raise SweepError(
                f"cannot write to {self._folder.path}: {error.strerror or error}. What was saved "
                f"is whole: {advice}, and run the same command again"
            ) from None


def _listing(key: str, items: Sequence[Any]) -> tuple[str, bytes]:
    return key, seal(json.dumps(items).encode())
