"""A store's one writer, which takes results in any order and commits them with their summaries.

A cell is one combination of the values of all axes. A box is a chunk of cells, and a block is a box
with a span of matrices. A box's tally holds its sums over matrices, from which its summary is
derived. A file's key is its path within the store.

A union is a view of some stores and a workflow on their joint axes. `Writer.adopt` first makes the
store what a union shows. Results are then gathered in memory, until `Writer.save` commits them.
"""

import errno
import json
import math
import shutil
import time
import uuid
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, groupby
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sweep import system
from sweep.errors import InputError, SweepError
from sweep.numerics.arrays import Array
from sweep.store.agreement import Input, join_inputs
from sweep.store.blocks import BoxCells, Chunks, Values, encode_block
from sweep.store.description import description_files
from sweep.store.layout import Block, Box, Layout, divide_up
from sweep.store.lock import Lock, lock_file
from sweep.store.opening import check_store_path, store_in
from sweep.store.reader import BEHIND, FAILURES, GROWTH, INPUTS, PROBES, Stored
from sweep.store.schema import SUMMARY, encode, is_chunk, mark, seal
from sweep.store.summary import summarise
from sweep.store.tallies import Tally
from sweep.store.transactions import Folder
from sweep.store.union import Union

T = TypeVar("T")
Files: TypeAlias = Iterator[tuple[str, bytes]]  # the key and the bytes of each

# How many boxes' tallies are held at once while a store is rewritten
_BOXES_AT_ONCE = 64
# How many tallies stay in memory once they are saved
_CACHED_TALLIES = 32
# The most bytes that a tally takes for each cell
_TALLY_BYTES = 1400
# What the user can do about a write that failed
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
    """Lock the store at `path`, and yield its writer. Unless `durable`, nothing is synced.

    If there was no store and none is made, nothing is left behind.
    """
    new_folders = [folder for folder in (path, *path.parents) if not folder.exists()]
    check_store_path(path)
    lock = Lock(path)
    try:
        yield Writer(path, lock, durable)
    finally:
        _remove_if_empty(path, new_folders)
        lock.release()
        if not system.REMOVES_OPEN_FILES:  # the lock's file could not go while it was held
            _remove_if_empty(path, new_folders)


def _remove_if_empty(path: Path, new_folders: Sequence[Path]) -> None:
    """Remove the lock's file and the folders that were made for it, unless there is a store.

    Only empty folders go, so that what another writer has just committed cannot.
    """
    with suppress(OSError):
        if Folder(path).holds_store():
            return
        lock_file(path).unlink(missing_ok=True)
        for folder in [*sorted(path.rglob("*"), reverse=True), *new_folders]:
            with suppress(OSError):
                folder.rmdir()


class Writer:
    """The writer of a locked store, as `writing` makes it. Call `adopt` before adding any result.

    `existing` is the store that is there, or None if there is none yet. `store` is the same store
    once `adopt` has been called.
    """

    def __init__(self, path: Path, lock: Lock, durable: bool) -> None:
        self._folder = Folder(path, durable, for_writing=True)
        self._lock = lock
        self._durable = durable
        if lock.is_held:
            with self._explaining_disk_errors():
                self._folder.recover()
        self.existing = store_in(self._folder)
        self._tallies: dict[Box, Tally] = {}  # the one used last is last
        self._behind: dict[Box, None] = {}  # the boxes whose summaries are due, as an ordered set
        self._inputs: list[Input] = []  # the files that plug-ins have read
        self._saved_inputs: list[Input] = []
        # What waits for `save`:
        self._changed_boxes: set[Box] = set()
        self._encoded_blocks: dict[Block, Chunks] = {}
        self._open_blocks: dict[Block, Values] = {}

    @property
    def can_write(self) -> bool:
        """False if the store is read-only. A finished store then still serves its results."""
        return self._lock.is_held

    def sign(self) -> None:
        """Let a second writer know who is here. Raise InputError if the store is read-only."""
        with self._explaining_disk_errors():
            self._lock.sign()

    @contextmanager
    def growing(self) -> Iterator["Writer"]:
        """Yield a writer for the store of new cells that the next `adopt` merges into this one."""
        self.sign()
        with writing(self._folder.path / GROWTH, self._durable) as writer:
            yield writer
        if self.existing:
            del (
                self.existing.growth
            )  # this cached property was read before the new cells were there

    def adopt(self, union: Union) -> Stored:
        """Make the store what `union` shows, and return it.

        This creates, grows, merges, migrates or mends the store, in one transaction.
        """
        old = self.existing
        self._inputs = union.inputs
        self._saved_inputs = []
        if old and old.growth:
            self.sign()
            with self._explaining_disk_errors():
                old.growth.folder.commit([])  # makes the next commit of any other writer there fail

        description = description_files(union.layout, union.requests, old.attributes if old else {})
        if old is None or union.moves_data or old.damage:
            failures = _list_file(FAILURES, old.read_list(FAILURES) if old else [])
            results = _result_files(union) if union.stores else ()
            files = chain(
                results, [failures], self._inputs_file(), _probes_file(union), description
            )
            self._commit(files, replace_all=True)
        elif (old.layout, old.requests) != (union.layout, union.requests):
            files = chain(self._skip_saved_chunks(description), _stale_summaries(old, union))
            self._commit(chain(files, _probes_file(union)))
        elif union.probes and _list_file(PROBES, union.probes)[1] != self._folder.raw(PROBES):
            self._commit(_probes_file(union))
        self._remove_growth()

        store = store_in(self._folder)
        if store is None:
            raise InputError(f"{self._folder.path} holds no results yet: `sweep run` makes them")
        self.existing = self.store = store
        self._saved_inputs = self._inputs
        self._tallies.clear()
        self._behind = dict.fromkeys(map(tuple, store.read_list(BEHIND)))
        return store

    def tally(self, box: Box) -> Tally:
        """Return a box's tally, for the caller to change. The next `save` commits it."""
        tally = self._tallies.pop(box, None) or self._unless_damaged(self.store.tally(box))
        self._tallies[box] = tally
        self._changed_boxes.add(box)
        return tally

    def note_inputs(self, inputs: Iterable[Iterable[str]]) -> None:
        """Note the (plug-in, path, digest) of each file that a result was computed with.

        Raise InputError if a file had another digest for an earlier result.
        """
        self._inputs = join_inputs(chain(self._inputs, inputs))

    def chunks(self, block: Block) -> Chunks:
        """Return a block's saved files, for a worker to add to."""
        return self._unless_damaged(self.store.chunks(block))

    def replace_block(self, block: Block, chunks: Chunks) -> None:
        """Take the files of a block that a worker has encoded. The next `save` commits them."""
        self._encoded_blocks[block] = chunks

    def open_block(self, block: Block) -> Values:
        """Return the arrays of a block that several tasks share, for the caller to change."""
        if block not in self._open_blocks:
            self._open_blocks[block] = self._unless_damaged(self.store.block(block))
        return self._open_blocks[block]

    def recompute_sums(self, box: Box) -> None:
        """Compute a box's sums again from its per-matrix values.

        This is needed after outdated counts were replaced by far smaller ones, because a sum keeps
        no digits for terms far below the largest that it ever held.
        """
        fresh = self.store.sum_blocks(box, self._latest_block)
        self.tally(box).main.sums = fresh.main.sums

    @property
    def unsaved_bytes(self) -> int:
        """The size of what waits for `save`."""
        size = len(self._changed_boxes) * self.store.layout.box_cells * _TALLY_BYTES
        for chunks in self._encoded_blocks.values():
            size += sum(map(len, chunks.values()))
        for values in self._open_blocks.values():
            size += sum(array.nbytes for array in values.values())
        return size

    def save(self, patience: float = math.inf) -> None:
        """Commit all that was added, with the summaries that can be derived in `patience` seconds.

        Summaries cost more than results. The boxes whose summaries must wait are listed in the file
        BEHIND, and come first next time.
        """
        can_catch_up = self._behind and self.can_write
        if not self._changed_boxes and not can_catch_up:
            return
        listed = list(self._behind)
        self._behind |= dict.fromkeys(sorted(self._changed_boxes))
        summaries = self._due_summaries(patience, listed)
        self._commit(chain(self._unsaved_results(), summaries, self._inputs_file()))
        self._changed_boxes = set()
        self._encoded_blocks = {}
        self._open_blocks = {}
        self._saved_inputs = self._inputs
        self._tallies = dict(list(self._tallies.items())[-_CACHED_TALLIES:])

    def set_failures(self, failures: Sequence[dict[str, Any]]) -> None:
        """Replace the store's list of failed tasks, if it differs."""
        if list(failures) != self.store.read_list(FAILURES):
            self._commit([_list_file(FAILURES, failures)])

    def set_reasons(self, reasons: Array) -> None:
        """Replace the variable `stop_reason` by an array over all cells, if it differs."""
        layout = self.store.layout

        def chunk_of(box: Box) -> tuple[str, bytes]:
            values = layout.take(reasons, box, "")
            return layout.key("stop_reason", box), encode(values, SUMMARY["stop_reason"])

        if (reasons != self.store.summary("stop_reason")).any():
            self._commit(map(chunk_of, layout.boxes()))

    def _latest_block(self, block: Block) -> Values:
        """Return the arrays of a block, with the changes that have yet to be saved."""
        if self._open_blocks.get(block):
            return self._open_blocks[block]
        if self._encoded_blocks.get(block):
            box, _ = block
            return self.store.cells(box).decode(self._encoded_blocks[block])
        return self._unless_damaged(self.store.block(block))

    def _skip_saved_chunks(self, files: Files) -> Files:
        """Yield the files, but for coordinates that the store already has as they are."""
        for key, data in files:
            if not is_chunk(key, declared=()) or self._folder.ledger.get(key) != mark(key, data):
                yield key, data

    def _remove_growth(self) -> None:
        """Remove the store of new cells, if any. It is renamed first, so none sees half of it."""
        growth = self._folder.path / GROWTH
        if growth.exists() and self.can_write:
            with self._explaining_disk_errors():
                dropped = growth.rename(growth.with_name(f"dropped-{uuid.uuid4().hex}"))
                shutil.rmtree(dropped)

    def _unsaved_results(self) -> Files:
        """Yield the blocks and tallies that have changed since the last save."""
        layout = self.store.layout
        for block, chunks in self._encoded_blocks.items():
            yield from _block_files(layout, block, chunks)
        for block, values in self._open_blocks.items():
            yield from _block_files(layout, block, encode_block(values, layout.variables))
        for box in self._changed_boxes:
            yield layout.tally_key(box), self._tallies[box].encode()

    def _due_summaries(self, patience: float, listed: list[Box]) -> Files:
        """Yield summaries for `patience` seconds, and then the list of the boxes still behind.

        That list is left out if it equals the one that the store has `listed`.
        """
        store = self.store
        deadline = time.monotonic() + patience
        while self._behind and time.monotonic() < deadline:
            box = next(iter(self._behind))
            tally = self._tallies.get(box) or self._unless_damaged(store.tally(box))
            cells = store.cells(box)
            yield from _summary_files(store.layout, box, cells, tally, store.folder.ledger)
            del self._behind[box]
        if list(self._behind) != listed:
            yield _list_file(BEHIND, list(self._behind))

    def _inputs_file(self) -> Files:
        """Yield the list of the files that plug-ins have read, if it has changed."""
        if self._inputs != self._saved_inputs:
            yield _list_file(INPUTS, self._inputs)

    def _unless_damaged(self, just_read: T) -> T:
        """Return what was just read from the store, or raise SweepError if any file was damaged."""
        if self.store.damage:
            key, fault = next(iter(self.store.damage.items()))
            raise SweepError(f"{self.store.path / key} was damaged ({fault}) during the run")
        return just_read

    def _commit(self, files: Iterable[tuple[str, bytes]], replace_all: bool = False) -> None:
        self.sign()
        with self._explaining_disk_errors():
            self._folder.commit(files, replace_all)

    @contextmanager
    def _explaining_disk_errors(self) -> Iterator[None]:
        """Turn an OSError into a SweepError that says what to do."""
        try:
            yield
        except OSError as error:
            advice = _ADVICE.get(error.errno or 0, "see that the file system works")
            raise SweepError(
                f"cannot write to {self._folder.path}: {error.strerror or error}. What was saved "
                f"is whole: {advice}, and run the same command again"
            ) from None


def _result_files(union: Union) -> Files:
    """Yield all blocks, tallies and summaries of a union, in one pass over its stores."""
    layout = union.layout
    for boxes in _groups_of_boxes(union):
        if layout.per_matrix:
            tallies = {box: Tally.empty(layout.box_cells) for box in boxes}
            yield from _joined_blocks(union, tallies)
        else:
            tallies = {box: union.tally(box) for box in boxes}
        for box, tally in tallies.items():
            if tally.main.coverage:
                yield layout.tally_key(box), tally.encode()
                yield from _summary_files(layout, box, union.cells(box), tally, existing=())


def _groups_of_boxes(union: Union) -> Iterator[list[Box]]:
    """Yield the boxes in groups that are rewritten together, each of one matrix type and size."""
    size = _BOXES_AT_ONCE if union.layout.per_matrix else 1
    for _, same_ensemble in groupby(union.layout.boxes(), union.grids.ensemble):
        boxes = list(same_ensemble)
        for first in range(0, len(boxes), size):
            yield boxes[first : first + size]


def _joined_blocks(union: Union, tallies: Mapping[Box, Tally]) -> Files:
    """Yield a union's blocks of some boxes, and add their values to those boxes' tallies.

    The matrices are gone through by the stores' longest span, so no old block is needed twice.
    """
    layout = union.layout
    numbers = layout.spans(range(layout.matrices))
    longest_span = max(store.layout.span for store in union.stores)
    step = divide_up(longest_span, layout.span)
    for first in numbers[::step]:
        for box, tally in tallies.items():
            for number in numbers[first : first + step]:
                if values := union.block((box, number)):
                    tally.add_block(union.cells(box), number, values)
                    chunks = encode_block(values, layout.variables)
                    yield from _block_files(layout, (box, number), chunks)


def _block_files(layout: Layout, block: Block, chunks: Chunks) -> Files:
    for name, data in chunks.items():
        yield layout.block_key(name, block), data


def _summary_files(
    layout: Layout, box: Box, cells: BoxCells, tally: Tally, existing: Container[str]
) -> Files:
    """Yield a box's summary. An empty chunk is left out, unless its key is among the `existing`."""
    for name, array in summarise(tally.shown.sums, cells).items():
        variable = layout.variables.summary[name]
        key = layout.key(name, box)
        is_empty = np.array_equal(array, np.full_like(array, variable.fill), equal_nan=True)
        if name in layout.summary and (key in existing or not is_empty):
            yield key, encode(array, variable)


def _stale_summaries(old: Stored, union: Union) -> Files:
    """Yield the file BEHIND, extended by the boxes whose summaries a union outdates, if any.

    A summary depends on how many different matrices of its type and size exist, such as those in a
    file. The union may know that number better than the old store did.
    """
    boxes = [
        box
        for box in union.layout.boxes()
        if union.layout.tally_key(box) in old.folder.ledger
        and old.cells(box).ensemble.population != union.cells(box).ensemble.population
    ]
    if boxes:
        yield _list_file(BEHIND, [*old.read_list(BEHIND), *boxes])


def _probes_file(union: Union) -> Files:
    """Yield the list of a union's probes, unless it is empty and replaces no other."""
    if union.probes or (union.home and union.home.folder.raw(PROBES)):
        yield _list_file(PROBES, union.probes)


def _list_file(key: str, items: Sequence[Any]) -> tuple[str, bytes]:
    """Return the key and the bytes of a file that holds a list, as JSON with a checksum."""
    return key, seal(json.dumps(items).encode())
