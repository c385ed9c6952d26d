"""The files that a user's function reads, such as its weights. They count as part of it.

An audit hook sees every file that Python opens. It is idle outside the calls of plug-ins.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from sweep.plugins.users_code import is_users_path

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/System/")
_CODE = (".py", ".pyc", ".nbi", ".nbc")  # which has a digest of its own, or follows from one
_watching = threading.local()


class Reads:
    """What one copy of a function has opened."""

    def __init__(self) -> None:
        self._read: dict[str, str] = {}
        self._stamps: dict[str, tuple[int, int]] = {}
        self._written: set[Path] = set()  # its own caches and logs are no input

    @property
    def digests(self) -> dict[str, str]:
        """By the path as the function gave it."""
        return {k: x for k, x in self._read.items() if Path(k).absolute() not in self._written}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note what this thread opens meanwhile."""
        _listen()
        outer, _watching.reads = getattr(_watching, "reads", None), self
        try:
            yield
        finally:
            _watching.reads = outer

    def note(self, name: str, flags: int) -> None:
        """Of a file that is about to be opened."""
        path = Path(name).absolute()
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._written.add(path)
        elif not (path.suffix in _CODE or path.as_posix().startswith(_SYSTEM)) and path.is_file():
            stamp = (about := path.stat()).st_mtime_ns, about.st_size
            if self._stamps.get(name) != stamp and is_users_path(name):
                self._read[name] = file_digest(name)
            self._stamps[name] = stamp


def file_digest(name: str) -> str:
    """Of a file's bytes."""
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


@cache
def _listen() -> None:
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not (reads := getattr(_watching, "reads", None)):
        return
    _watching.reads = None  # taking a digest opens the file too
    try:
        with suppress(OSError, TypeError, ValueError):  # also for the number of an open file
            reads.note(os.fsdecode(arguments[0]), arguments[2])
    finally:
        _watching.reads = reads
