"""A store's files, which change only by whole transactions.

New files are written and synced in a staging folder, beside a record of their checksums. Renaming
that folder to `.sweep/commits/N` commits them, and fails if commit N exists: of two writers, one is
refused even where no lock holds. The files then move into place. Whoever finds some that have not
moved reads through to them, or finishes the move.

Every step of the move takes a file out of the commit's folder or puts one into it. So once the
move is finished, a writer that was paused in the middle of it can do no harm.

The records add up to the ledger: the mark of every file, which tells a chunk that is lost from one
that was never computed.
"""

import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote

from sweep import system, tuning
from sweep.errors import SweepError
from sweep.store.legacy import ledger as legacy_ledger
from sweep.store.schema import (
    PRIVATE,
    fault,
    is_chunk,
    is_sealed,
    is_sound,
    mark,
    seal,
    unseal_json,
)
from sweep.store.shared_folder import misplaced_copies, proper_key, twin_key

T = TypeVar("T")

ROOT = "zarr.json"
DESCRIPTION = f"{PRIVATE}/attributes"  # a sealed copy of those in ROOT, which other tools rewrite
COMMITS = f"{PRIVATE}/commits"
# Names the store. Copying a store over another leaves commits behind that lack this name.
_IDENTITY = f"{PRIVATE}/identity"

_BIN = "removed"  # what a file that is to go is renamed to
_LONGEST_CHAIN = 256  # records


class DamagedError(Exception):
    """A file is not what the ledger says. The message says how."""


class Folder:
    """The files of one store, by key, as of the latest commit that was looked at."""

    def __init__(self, path: Path, durable: bool = True, for_writing: bool = False) -> None:
        self.path, self._durable, self._for_writing = path, durable, for_writing
        self._chain: list[int] = []  # the sizes of the records since the last whole one
        self.refresh()
        self._base = self._head  # what the next commit builds on
        self._swept = False

    def refresh(self) -> None:
        """Read the ledger. If it is damaged, the files that are there stand in for it."""
        while True:
            name = read_file(self.path / _IDENTITY)
            self._identity = name[:-4].decode() if name and is_sealed(name) else None
            self._head = self._latest()
            found = self._read_records()
            if found is not None or self._latest() == self._head:
                break
        self.has_ledger = found is not None
        self.ledger = self._list_files() if found is None else found

    def raw(self, key: str) -> bytes | None:
        """The committed bytes of a file, unchecked."""
        data = read_file(self._pending / quote(key, ""))
        return read_file(self.path / key) if data is None else data

    def read(self, key: str) -> bytes | None:
        """The checked bytes of a file, or None if there is to be none. Raises DamagedError."""
        while key in self.ledger:
            data, expected, head = self.raw(key), self.ledger[key], self._head
            if data is not None and is_sound(key, data, expected):
                return data
            if self._for_writing:
                self._check_turn()
            elif self._latest() != head or not head:  # a writer may have moved on
                self.refresh()
            if self.ledger.get(key) == expected and data == self.raw(key):
                raise DamagedError(fault(key, data, expected))
        return None

    def is_misplaced(self, key: str) -> bool:
        """Return whether a file of the coordinate m or M lies, sound, in the other's folder."""
        twin = twin_key(key)
        if twin is None or key not in self.ledger or self.raw(key) is not None:
            return False
        data = self.raw(twin)
        return data is not None and is_sound(key, data, self.ledger[key])

    def holds_store(self) -> bool:
        """Whether a first transaction has been committed here."""
        return any(self.raw(key) is not None for key in (ROOT, DESCRIPTION))

    def commit(self, files: Iterable[tuple[str, bytes]], replace_all: bool = False) -> None:
        """Write all of `files` or none. With `replace_all`, every other listed file goes."""
        self._check_turn()
        if not self._swept:
            self._sweep()
        self.recover()
        staging, number = self.path / PRIVATE / f"staging-{uuid.uuid4().hex}", self._base + 1
        try:
            _make(self.path / COMMITS)
            staging.mkdir()
            self._check_turn()  # from here on, a writer that overtakes us removes `staging`
            record = self._stage(staging, files, replace_all)
            _retried(staging.rename, self.path / COMMITS / str(number))
        except BaseException as error:
            swept = not staging.exists() and isinstance(error, FileNotFoundError)
            shutil.rmtree(staging, ignore_errors=True)
            if isinstance(error, OSError):
                self._check_turn(lost=swept and self.path.exists())
            raise
        self._sync([self.path / COMMITS, self.path / PRIVATE])
        self._base = self._head = number
        self._identity = record["identity"]
        self.ledger = record["files"] if record["whole"] else self.ledger | record["files"]
        self._chain = [] if record["whole"] else [*self._chain, len(record["files"])]
        self.has_ledger = True
        self.recover()
        if record["whole"] and self._latest() == number:
            self._sweep()  # first, so that nobody is left who could take a number that is freed
            for earlier in (n for n in self._numbers() if n < number):
                shutil.rmtree(self.path / COMMITS / str(earlier), ignore_errors=True)

    def recover(self) -> None:
        """Finish moving the files of the latest commit. Only a writer calls this."""
        self._drop_strangers()
        pending = self._pending
        keys = {unquote(name) for name in _names(pending) if not _is_waste(name)}
        if not pending.exists():
            return
        record = self._record(self._head) or {}
        gone = record.get("gone", [])
        # Readers go by the root's consolidated metadata: it follows the chunks that it describes.
        files = sorted(
            keys - legacy_ledger.OWN_FILES, key=lambda key: (key.endswith(ROOT), key != ROOT)
        )
        for key in files:
            _move(pending / quote(key, ""), self.path / key)
        self._sync({(self.path / key).parent for key in files})
        unwanted = [key for key in gone if is_chunk(key) or key in legacy_ledger.OWN_FILES]
        if gone:  # the commit has written every file anew
            unwanted += misplaced_copies(self.path, {*record["files"], *unwanted})
        for key in unwanted:
            with suppress(FileNotFoundError):
                _retried((self.path / key).replace, pending / _BIN)
            with suppress(OSError):
                os.removedirs((self.path / key).parent)
        for key in keys & legacy_ledger.OWN_FILES:
            _move(pending / quote(key, ""), self.path / key)
        while pending.exists():
            with suppress(FileNotFoundError):
                for name in filter(_is_waste, _names(pending)):
                    _retried((pending / name).unlink)
                _retried(pending.rmdir)
        self._sync([pending.parent])

    @property
    def _pending(self) -> Path:
        if self._head == 0:
            return legacy_ledger.pending_folder(self.path)
        return self.path / f"{COMMITS}/{self._head}/files"

    def _numbers(self) -> list[int]:
        return [int(name) for name in _names(self.path / COMMITS) if name.isdecimal()]

    def _latest(self) -> int:
        return next(filter(self._is_ours, sorted(self._numbers(), reverse=True)), 0)

    def _is_ours(self, number: int) -> bool:
        return not self._identity or self._identity in _names(self.path / f"{COMMITS}/{number}")

    def _drop_strangers(self) -> None:
        """Remove what is left of a store that this one was copied over."""
        commits = self.path / COMMITS
        # A commit that another writer is removing has lost its name too, but is an early one.
        strangers = [n for n in self._numbers() if n > self._head and not self._is_ours(n)]
        if strangers and self.has_ledger and self._latest() == self._head:
            for key in self._list_files().keys() - self.ledger.keys():
                (self.path / key).unlink(missing_ok=True)
        for number in strangers if self._latest() == self._head else ():
            shutil.rmtree(commits / str(number), ignore_errors=True)

    def _check_turn(self, lost: bool = False) -> None:
        if lost or self._latest() != self._base:
            raise SweepError(
                f"another run is writing to {self.path}, and this file system's locks did not keep "
                "it out. This one stops, and all that either has saved is whole"
            ) from None

    def _stage(
        self, staging: Path, files: Iterable[tuple[str, bytes]], replace_all: bool
    ) -> dict[str, Any]:
        """Write and sync the files and their record."""
        (staging / "files").mkdir()
        identity = self._identity or uuid.uuid4().hex
        marks, written = {}, [staging / identity, staging / "record", staging / "files", staging]
        (staging / identity).touch()
        if replace_all or not self._identity:
            files = chain(files, [(_IDENTITY, seal(identity.encode()))])
        for key, data in files:
            written.append(staging / "files" / quote(key, ""))
            written[-1].write_bytes(data)
            marks[key] = mark(key, data)
        for folder in {(self.path / key).parent for key in marks}:
            written += _make(folder)  # now, so that moving in needs no room on the disk
        record = {"identity": identity, "whole": False, "files": marks, "gone": []}
        if replace_all:
            record |= {
                "whole": True,
                "gone": [*(self.ledger.keys() - marks.keys()), *legacy_ledger.OWN_FILES],
            }
        elif not (self._head and self.has_ledger and self._identity) or self._chain_is_long():
            record |= {"whole": True, "files": self.ledger | marks}
        (staging / "record").write_bytes(seal(json.dumps(record).encode()))
        self._sync(dict.fromkeys(written))
        return record

    def _chain_is_long(self) -> bool:
        return len(self._chain) >= _LONGEST_CHAIN or len(
            self.ledger
        ) < tuning.SMALL_LEDGER_FILES + sum(self._chain)

    def _sweep(self) -> None:
        """Remove what killed writers staged. A writer that lives is thereby refused."""
        private, self._swept = self.path / PRIVATE, True
        for name in _names(private):
            if name.startswith(("staging", "dropped")):
                with suppress(FileNotFoundError):
                    dropped = (private / name).rename(private / f"dropped-{uuid.uuid4().hex}")
                    shutil.rmtree(dropped, ignore_errors=True)

    def _sync(self, paths: Iterable[Path]) -> None:
        if self._durable:
            system.sync(paths)

    def _record(self, number: int) -> dict[str, Any] | None:
        if number == 0:
            return legacy_ledger.read_record(self.raw)
        record: dict[str, Any] | None = unseal_json(
            read_file(self.path / COMMITS / f"{number}/record")
        )
        return record

    def _read_records(self) -> dict[str, str] | None:
        """The last record that holds the whole ledger, with those after it."""
        ledger: dict[str, str] = {}
        self._chain = []
        for number in range(self._head, -1, -1):
            if (record := self._record(number)) is None:
                break
            for key, value in record["files"].items():
                ledger.setdefault(key, value)
            if record["whole"]:
                return ledger
            self._chain.append(len(record["files"]))
        return None

    def _list_files(self) -> dict[str, str]:
        paths = (Path(folder, name) for folder, _, names in os.walk(self.path) for name in names)
        keys = {proper_key(path.relative_to(self.path).as_posix()) for path in paths}
        keys |= set(map(unquote, _names(self._pending)))
        return {key: mark(key, self.raw(key) or b"") for key in sorted(filter(is_chunk, keys))}


def _retried(action: Callable[..., T], *arguments: Path) -> T:
    """Repeat an action for some seconds, while it fails in a way that may pass."""
    for pause in (0.01, 0.05, 0.2, 0.5, 1.0, 2.0):
        try:
            return action(*arguments)
        except OSError as error:
            if not system.may_pass(error):
                raise
        time.sleep(pause)
    return action(*arguments)


def patiently(action: Callable[[], T], absent: T) -> T:
    """The result of reading something, or `absent` if it is not there."""
    try:
        return _retried(action)
    except (FileNotFoundError, NotADirectoryError):
        return absent


def read_file(path: Path) -> bytes | None:
    """The bytes of a file, or None if there is none."""
    return patiently(path.read_bytes, None)


def _names(folder: Path) -> list[str]:
    return patiently(lambda: os.listdir(folder), [])  # noqa: PTH208


def _is_waste(name: str) -> bool:
    return name == _BIN or system.is_litter(name)


def _make(folder: Path) -> list[Path]:
    """Make a folder. Returns those that gained an entry."""
    if folder.is_dir():
        return []
    changed = _make(folder.parent)
    folder.mkdir(exist_ok=True)
    return [*changed, folder.parent]


def _move(source: Path, target: Path) -> None:
    """Move a file, unless another writer has."""
    while source.exists():
        try:
            _retried(source.replace, target)
        except FileNotFoundError:
            _make(target.parent)
