"""A store's files, which change only by whole transactions.

New files are written and synced under `.sweep/staging`. Renaming that folder to `.sweep/ready`
commits them; they then move into place, the ledger last. Whoever finds a `ready` folder reads
through it, or finishes the move. The ledger lists every file with its checksum, which tells a
chunk that is lost from one that was never computed.
"""

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from urllib.parse import quote, unquote

from sweep.store.marks import fault, is_chunk, is_sound, mark
from sweep.store.variables import is_sealed, seal

PRIVATE = ".sweep"
LEDGER = f"{PRIVATE}/ledger"
ROOT = "zarr.json"
DESCRIPTION = f"{PRIVATE}/attributes"  # a sealed copy of those in ROOT, which other tools rewrite


class DamagedError(Exception):
    """A file is not what the ledger says. The message says how."""


class Folder:
    """The files of one store, by key."""

    def __init__(self, path: Path, durable: bool = True) -> None:
        self.path, self._durable = path, durable
        self._staging, self._ready = path / PRIVATE / "staging", path / PRIVATE / "ready"

    @cached_property
    def ledger(self) -> dict[str, str]:
        """The mark of every file."""
        return self._load_ledger() or self._list_files()

    def raw(self, key: str) -> bytes | None:
        """The committed bytes of a file, unchecked."""
        for place in (self._ready / quote(key, ""), self.path / key):
            with suppress(FileNotFoundError, NotADirectoryError):
                return place.read_bytes()
        return None

    def read(self, key: str) -> bytes | None:
        """The checked bytes of a file, or None if there is to be none. Raises DamagedError."""
        while key in self.ledger:
            data, expected = self.raw(key), self.ledger[key]
            if data is not None and is_sound(key, data, expected):
                return data
            self.ledger = self._load_ledger() or self.ledger  # a writer may have moved on
            if self.ledger.get(key) == expected and data == self.raw(key):
                raise DamagedError(fault(key, data, expected))
        return None

    def holds_store(self) -> bool:
        """Whether a first transaction has been committed here."""
        return any(self.raw(key) is not None for key in (ROOT, DESCRIPTION))

    def has_ledger(self) -> bool:
        """Whether the ledger is sound. If it is not, the files that are there stand in for it."""
        return self._load_ledger() is not None

    def commit(self, files: Iterable[tuple[str, bytes]], replace_all: bool = False) -> None:
        """Write all of `files` or none. With `replace_all`, every other listed file goes."""
        self.recover()
        ledger, folders = {} if replace_all else dict(self.ledger), set()
        try:
            self._staging.mkdir()
            for key, data in files:
                self._stage(key, data)
                ledger[key] = mark(key, data)
                folders.add((self.path / key).parent)
            gone = [key for key in self.ledger if key not in ledger]
            self._stage(LEDGER, seal(json.dumps({"files": ledger, "gone": gone}).encode()))
            for folder in sorted(folders):  # now, so that moving in needs no room on the disk
                self._make(folder)
            self._sync(self._staging)
        except BaseException:
            shutil.rmtree(self._staging, ignore_errors=True)
            raise
        self._staging.rename(self._ready)
        self._sync(self._ready.parent)
        self.ledger = ledger
        self.recover()

    def recover(self) -> None:
        """Finish a committed transaction, and drop one that was not. Only the writer calls this."""
        shutil.rmtree(self._staging, ignore_errors=True)
        if not self._ready.exists():
            return
        keys = [unquote(name) for name in os.listdir(self._ready)]  # noqa: PTH208
        # Readers go by the root's consolidated metadata: it follows the chunks that it describes.
        files = sorted(set(keys) - {LEDGER}, key=lambda key: (key.endswith(ROOT), key != ROOT))
        for key in files:
            (self._ready / quote(key, "")).replace(self.path / key)
        for folder in {(self.path / key).parent for key in files}:
            self._sync(folder)
        if LEDGER in keys:
            staged = self._ready / quote(LEDGER, "")
            self._remove(json.loads(staged.read_bytes()[:-4])["gone"])
            staged.replace(self.path / LEDGER)
        self._ready.rmdir()
        self._sync(self._ready.parent)

    def _stage(self, key: str, data: bytes) -> None:
        with (self._staging / quote(key, "")).open("wb") as file:
            file.write(data)
            file.flush()
            if self._durable:
                os.fsync(file.fileno())

    def _make(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make(folder.parent)
            folder.mkdir()
            self._sync(folder.parent)

    def _remove(self, keys: list[str]) -> None:
        for key in (key for key in keys if is_chunk(key)):
            (self.path / key).unlink(missing_ok=True)
            with suppress(OSError):
                os.removedirs((self.path / key).parent)

    def _sync(self, folder: Path) -> None:
        if self._durable:
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def _load_ledger(self) -> dict[str, str] | None:
        data = self.raw(LEDGER)
        return json.loads(data[:-4])["files"] if data and is_sealed(data) else None

    def _list_files(self) -> dict[str, str]:
        keys = (path.relative_to(self.path).as_posix() for path in self.path.rglob("*"))
        files = (key for key in keys if is_chunk(key) and (self.path / key).is_file())
        return {key: mark(key, self.raw(key) or b"") for key in files}
