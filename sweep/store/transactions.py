"""A store's files, which change only by whole transactions.

A file's key is its path within the store, and its mark is its length and checksum.

New files are written and synced in a staging folder, beside a record of their marks. Renaming that
folder to `.sweep/commits/N` commits them, and fails if commit N exists: of two writers, one is
refused even where no lock holds. The files then move into place. Whoever finds some that have not
moved reads through to them, or finishes the move.

Every step of the move takes a file out of the commit's folder or puts one into it. So once the
move is finished, a writer that was paused in the middle of it can do no harm.

The records add up to the ledger: the mark of every file, which tells a chunk that is lost from one
that was never computed. A commit's folder holds:

- `files/`, with the files that have yet to move, each under its URL-quoted key.
- `record`, in JSON. Its field `files` has marks by key, and `whole` says whether these are all of
  the ledger, so that no earlier record is needed. `gone` lists the files to be removed.
- An empty file whose name is the store's identity, a random text that the record also has.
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
from typing import Any, TypeAlias, TypeVar
from urllib.parse import quote, unquote

from sweep import system, tuning
from sweep.errors import SweepError
from sweep.store.legacy import ledger as legacy_ledger
from sweep.store.schema import (
    PRIVATE,
    declared_in,
    fault,
    is_array_file,
    is_chunk,
    is_sealed,
    is_sound,
    mark,
    seal,
    unseal_json,
    unsealed,
)
from sweep.store.shared_folder import misplaced_copies, proper_key, twin_key

T = TypeVar("T")
Record: TypeAlias = dict[str, Any]

# The metadata of the root group
ROOT = "zarr.json"
# A copy, with a checksum, of the attributes in ROOT, which other tools rewrite
DESCRIPTION = f"{PRIVATE}/attributes"
# The folder of the numbered commits
COMMITS = f"{PRIVATE}/commits"
# The store's identity. Copying a store over another leaves commits behind that lack it.
_IDENTITY = f"{PRIVATE}/identity"

# A file is removed by moving it into a commit's `files/` under this name.
_TRASH = "removed"
# The most records that may follow a whole one
_LONGEST_CHAIN = 256
# The seconds to wait before each further try of a system call
_RETRY_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


class DamagedError(Exception):
    """A file is not what the ledger says. The message says how."""


class Folder:
    """The files of one store, by key, as of the latest commit that was looked at.

    `ledger` has the mark of each file, and `has_ledger` says whether it comes from sound records.
    Unless the folder is `durable`, nothing is synced to the disk. A folder `for_writing` stops
    when it meets another writer's commit, whereas any other goes on to read that commit.
    """

    def __init__(self, path: Path, durable: bool = True, for_writing: bool = False) -> None:
        self.path = path
        self._durable = durable
        self._for_writing = for_writing
        self._chain: list[int] = []  # how many files each record since the last whole one lists
        self.refresh()  # sets `_head`, the number of the commit that the ledger is of
        self._base = self._head  # what the next commit builds on
        self._has_cleared_staging = False

    def refresh(self) -> None:
        """Read the ledger. If it is damaged, the files that are there stand in for it."""
        while True:  # a writer may remove records while they are read
            self._identity = self._read_identity()
            self._head = self._latest()
            recorded = self._read_ledger()
            if recorded is not None or self._latest() == self._head:
                break
        self.has_ledger = recorded is not None
        self.ledger = self._mark_present_chunks() if recorded is None else recorded

    def raw(self, key: str) -> bytes | None:
        """Return the committed bytes of a file, unchecked, or None if the file is not there."""
        data = read_file(self._pending / _flat_name(key))
        return read_file(self.path / key) if data is None else data

    def read(self, key: str) -> bytes | None:
        """Return the checked bytes of a file, or None if the ledger does not list it.

        Raise DamagedError if the file does not match its mark, and no writer's commit explains it.
        """
        while key in self.ledger:
            data = self.raw(key)
            expected = self.ledger[key]
            if data is not None and is_sound(key, data, expected):
                return data
            if self._for_writing:
                self._check_turn()
            elif self._latest() != self._head or not self._head:  # a writer may have moved on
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
        """Return whether a first transaction has been committed here."""
        return any(self.raw(key) is not None for key in (ROOT, DESCRIPTION))

    def commit(self, files: Iterable[tuple[str, bytes]], replace_all: bool = False) -> None:
        """Write all of `files`, which are pairs of a key and bytes, or none of them.

        With `replace_all`, every other array in the ledger goes. Raise SweepError if another
        writer has committed in the meantime.
        """
        self._check_turn()
        if not self._has_cleared_staging:
            self._clear_staging()
        self.recover()

        staging = self.path / PRIVATE / f"staging-{uuid.uuid4().hex}"
        number = self._base + 1
        try:
            _make_folder(self.path / COMMITS)
            staging.mkdir()
            self._check_turn()  # from here on, a writer that overtakes us removes `staging`
            record = self._stage(staging, files, replace_all)
            _retried(staging.rename, self._commit_folder(number))
        except BaseException as error:
            was_removed = not staging.exists() and isinstance(error, FileNotFoundError)
            shutil.rmtree(staging, ignore_errors=True)
            if isinstance(error, OSError):
                self._check_turn(is_overtaken=was_removed and self.path.exists())
            raise
        self._sync([self.path / COMMITS, self.path / PRIVATE])

        self._advance_to(number, record)
        self.recover()
        if record["whole"] and self._latest() == number:
            self._drop_commits_before(number)

    def recover(self) -> None:
        """Finish moving the files of the latest commit. Only a writer calls this."""
        self._drop_foreign_commits()
        pending = self._pending
        keys = {unquote(name) for name in _list_folder(pending) if not _is_waste(name)}
        if not pending.exists():
            return
        record = self._read_record(self._head) or {}

        new_keys = sorted(keys - legacy_ledger.OWN_FILES, key=_moving_order)
        for key in new_keys:
            _move(pending / _flat_name(key), self.path / key)
        self._sync({(self.path / key).parent for key in new_keys})
        if record.get("gone"):
            self._remove_replaced_files(record)
        for key in keys & legacy_ledger.OWN_FILES:
            _move(pending / _flat_name(key), self.path / key)

        while pending.exists():
            with suppress(FileNotFoundError):
                for name in filter(_is_waste, _list_folder(pending)):
                    _retried((pending / name).unlink)
                _retried(pending.rmdir)
        self._sync([pending.parent])

    # Finding and reading the commits

    @property
    def _pending(self) -> Path:
        """The folder of the committed files that have yet to move into place."""
        if self._head == 0:
            return legacy_ledger.pending_folder(self.path)
        return self._commit_folder(self._head) / "files"

    def _commit_folder(self, number: int) -> Path:
        return self.path / f"{COMMITS}/{number}"

    def _commit_numbers(self) -> list[int]:
        return [int(name) for name in _list_folder(self.path / COMMITS) if name.isdecimal()]

    def _latest(self) -> int:
        """Return the number of this store's latest commit on the disk, or 0 if it has none."""
        newest_first = sorted(self._commit_numbers(), reverse=True)
        return next(filter(self._is_own_commit, newest_first), 0)

    def _is_own_commit(self, number: int) -> bool:
        return not self._identity or self._identity in _list_folder(self._commit_folder(number))

    def _read_identity(self) -> str | None:
        data = read_file(self.path / _IDENTITY)
        return bytes(unsealed(data)).decode() if data and is_sealed(data) else None

    def _read_record(self, number: int) -> Record | None:
        """Return the record of a commit, or None if it is missing or damaged."""
        if number == 0:
            return legacy_ledger.read_record(self.raw)
        record: Record | None = unseal_json(read_file(self._commit_folder(number) / "record"))
        return record

    def _read_ledger(self) -> dict[str, str] | None:
        """Add up the last whole record and all that follow it. Return None if any is unreadable."""
        ledger: dict[str, str] = {}
        self._chain = []
        for number in range(self._head, -1, -1):
            record = self._read_record(number)
            if record is None:
                break
            for key, file_mark in record["files"].items():
                ledger.setdefault(key, file_mark)
            if record["whole"]:
                return ledger
            self._chain.append(len(record["files"]))
        return None

    def _mark_present_chunks(self) -> dict[str, str]:
        """Return the mark of every chunk on the disk, whatever the records say."""
        keys = set()
        for folder, _, names in os.walk(self.path):
            for name in names:
                keys.add(proper_key(Path(folder, name).relative_to(self.path).as_posix()))
        keys.update(map(unquote, _list_folder(self._pending)))
        declared = self._read_declared()
        chunks = sorted(key for key in keys if is_chunk(key, declared))
        return {key: mark(key, self.raw(key) or b"") for key in chunks}

    def _read_declared(self) -> tuple[str, ...]:
        """Return the variables that the user's detectors add, by either copy of the attributes."""
        attributes = unseal_json(self.raw(DESCRIPTION))
        if attributes is None:
            with suppress(KeyError, TypeError, ValueError):
                attributes = json.loads(self.raw(ROOT) or b"")["attributes"]
        return declared_in(attributes or {})

    # The steps of a commit

    def _check_turn(self, is_overtaken: bool = False) -> None:
        """Raise SweepError if another writer has committed, or is known to have overtaken us."""
        if is_overtaken or self._latest() != self._base:
            raise SweepError(
                f"another run is writing to {self.path}, and this file system's locks did not keep "
                "it out. This one stops, and all that either has saved is whole"
            ) from None

    def _stage(
        self, staging: Path, files: Iterable[tuple[str, bytes]], replace_all: bool
    ) -> Record:
        """Write and sync the files and their record in a staging folder, and return the record."""
        (staging / "files").mkdir()
        identity = self._identity or uuid.uuid4().hex
        (staging / identity).touch()
        if replace_all or not self._identity:
            files = chain(files, [(_IDENTITY, seal(identity.encode()))])

        marks = {}
        to_sync = [staging / identity, staging / "record", staging / "files", staging]
        for key, data in files:
            staged = staging / "files" / _flat_name(key)
            staged.write_bytes(data)
            to_sync.append(staged)
            marks[key] = mark(key, data)
        for folder in {(self.path / key).parent for key in marks}:
            to_sync += _make_folder(folder)  # now, so that moving in needs no room on the disk

        record: Record = {"identity": identity, "whole": False, "files": marks, "gone": []}
        if replace_all:
            record["whole"] = True
            record["gone"] = [*(self.ledger.keys() - marks.keys()), *legacy_ledger.OWN_FILES]
        elif self._needs_whole_record():
            record["whole"] = True
            record["files"] = self.ledger | marks
        (staging / "record").write_bytes(seal(json.dumps(record).encode()))
        self._sync(dict.fromkeys(to_sync))
        return record

    def _needs_whole_record(self) -> bool:
        """Return whether the next record is to list the whole ledger, and not only the new files.

        It is if there are no sound records to add to, if too many follow the last whole one, or if
        the ledger is small or hardly longer than those records together.
        """
        has_chain = self._head and self.has_ledger and self._identity
        if not has_chain or len(self._chain) >= _LONGEST_CHAIN:
            return True
        return len(self.ledger) < tuning.SMALL_LEDGER_FILES + sum(self._chain)

    def _advance_to(self, number: int, record: Record) -> None:
        """Bring this object up to the commit that it has just made."""
        self._base = self._head = number
        self._identity = record["identity"]
        self.has_ledger = True
        if record["whole"]:
            self.ledger = record["files"]
            self._chain = []
        else:
            self.ledger = self.ledger | record["files"]
            self._chain.append(len(record["files"]))

    def _sync(self, paths: Iterable[Path]) -> None:
        if self._durable:
            system.sync(paths)

    # Removing what is no longer needed

    def _remove_replaced_files(self, record: Record) -> None:
        """Remove the old files, and their empty folders, after a commit that wrote all anew."""
        # Where the disk ignores case, an old key can lead to a new file, as "Steps" for "steps".
        new_files = {key.lower(): self.path / key for key in record["files"]}
        unwanted = [
            key
            for key in record["gone"]
            if (is_array_file(key) or key in legacy_ledger.OWN_FILES)
            and not _is_same_file(self.path / key, new_files.get(key.lower()))
        ]
        unwanted += misplaced_copies(self.path, {*record["files"], *unwanted})
        trash = self._pending / _TRASH
        for key in unwanted:
            with suppress(FileNotFoundError):
                _retried((self.path / key).replace, trash)
            with suppress(OSError):
                os.removedirs((self.path / key).parent)

    def _drop_commits_before(self, number: int) -> None:
        self._clear_staging()  # first, so that nobody is left who could take a number that is freed
        for earlier in self._commit_numbers():
            if earlier < number:
                shutil.rmtree(self._commit_folder(earlier), ignore_errors=True)

    def _drop_foreign_commits(self) -> None:
        """Remove the commits and chunks that are left of a store that this one was copied over."""
        # A commit that another writer is removing has lost its identity too, but is an early one.
        foreign = [
            number
            for number in self._commit_numbers()
            if number > self._head and not self._is_own_commit(number)
        ]
        if foreign and self.has_ledger and self._latest() == self._head:
            for key in self._mark_present_chunks().keys() - self.ledger.keys():
                (self.path / key).unlink(missing_ok=True)
        if self._latest() == self._head:
            for number in foreign:
                shutil.rmtree(self._commit_folder(number), ignore_errors=True)

    def _clear_staging(self) -> None:
        """Remove all staging folders. If one's writer is still alive, its commit then fails."""
        self._has_cleared_staging = True
        private = self.path / PRIVATE
        for name in _list_folder(private):
            if name.startswith(("staging", "dropped")):
                with suppress(FileNotFoundError):
                    dropped = (private / name).rename(private / f"dropped-{uuid.uuid4().hex}")
                    shutil.rmtree(dropped, ignore_errors=True)


def patiently(action: Callable[[], T], absent: T) -> T:
    """Return the result of an action that reads a file or folder, or `absent` if there is none.

    The action is repeated for some seconds while it fails in a way that may pass.
    """
    try:
        return _retried(action)
    except (FileNotFoundError, NotADirectoryError):
        return absent


def read_file(path: Path) -> bytes | None:
    """Return the bytes of a file, or None if there is none."""
    return patiently(path.read_bytes, None)


def _retried(action: Callable[..., T], *arguments: Path) -> T:
    """Repeat an action for some seconds, while it fails in a way that may pass."""
    for pause in _RETRY_PAUSES:
        try:
            return action(*arguments)
        except OSError as error:
            if not system.is_transient(error):
                raise
        time.sleep(pause)
    return action(*arguments)


def _list_folder(folder: Path) -> list[str]:
    return patiently(lambda: os.listdir(folder), [])  # noqa: PTH208


def _flat_name(key: str) -> str:
    """Return the name of a file while it is among a commit's files, which have no folders."""
    return quote(key, safe="")


def _moving_order(key: str) -> tuple[bool, bool]:
    """Return a sort key that puts chunks first, then the root's metadata, then other metadata.

    Readers go by the root's consolidated metadata, so it follows the chunks that it describes.
    """
    return key.endswith(ROOT), key != ROOT


def _is_same_file(path: Path, other: Path | None) -> bool:
    return other is not None and patiently(lambda: path.samefile(other), False)


def _is_waste(name: str) -> bool:
    return name == _TRASH or system.is_litter(name)


def _make_folder(folder: Path) -> list[Path]:
    """Make a folder and its parents, and return the folders that gained an entry."""
    if folder.is_dir():
        return []
    changed = _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return [*changed, folder.parent]


def _move(source: Path, target: Path) -> None:
    """Move a file, unless another writer has."""
    while source.exists():
        try:
            _retried(source.replace, target)
        except FileNotFoundError:
            _make_folder(target.parent)
