"""Note the files that a user's function reads, such as its weights, as they count as part of it.

A store keeps a digest of each such file, and so notices when one has changed. The files are found
by an audit hook (`sys.addaudithook`), which sees every file that Python opens. The hook is idle
outside the calls of users' functions.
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

# Files in these folders belong to the system, and are not the user's input.
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/System/")

# Source code has a digest of its own, and Python's and numba's compiled code follows from it.
_CODE_SUFFIXES = (".py", ".pyc", ".nbi", ".nbc")

# Its attribute `reads` is the Reads that is watching the current thread, if there is one.
_this_thread = threading.local()


class Reads:
    """The files that one copy of a user's function has opened."""

    def __init__(self) -> None:
        self._digests: dict[str, str] = {}  # by the path as the function gave it
        self._stamps: dict[str, tuple[int, int]] = {}  # the time of change and size, by that path
        self._written: set[Path] = set()  # the absolute paths of the files opened for writing

    @property
    def digests(self) -> dict[str, str]:
        """The digest of each file that the function has read, by the path as it gave it.

        Files that it has also written are left out, as its own caches and logs are no input.
        """
        return {
            name: digest
            for name, digest in self._digests.items()
            if Path(name).absolute() not in self._written
        }

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note the files that this thread opens inside the `with` block."""
        _install_hook()
        previous = getattr(_this_thread, "reads", None)
        _this_thread.reads = self
        try:
            yield
        finally:
            _this_thread.reads = previous

    def note(self, name: str, flags: int) -> None:
        """Note a file that is about to be opened with these flags of `os.open`.

        A file that is read again gets a new digest only if its time or its size has changed.
        """
        path = Path(name).absolute()
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._written.add(path)
            return
        is_ignored = path.suffix in _CODE_SUFFIXES or path.as_posix().startswith(_SYSTEM_FOLDERS)
        if is_ignored or not path.is_file():
            return
        status = path.stat()
        stamp = status.st_mtime_ns, status.st_size
        if self._stamps.get(name) != stamp and is_users_path(name):
            self._digests[name] = file_digest(name)
        self._stamps[name] = stamp


def file_digest(name: str) -> str:
    """Return the first 32 hexadecimal digits of the SHA-256 of the file at the path `name`."""
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


@cache
def _install_hook() -> None:
    """Install the audit hook, once in a process, as a hook cannot be removed."""
    sys.addaudithook(_audit_hook)


def _audit_hook(event: str, arguments: tuple[Any, ...]) -> None:
    """Pass a file that is being opened to the Reads that is watching this thread, if any."""
    if event != "open":
        return
    reads = getattr(_this_thread, "reads", None)
    if reads is None:
        return
    _this_thread.reads = None  # taking a digest opens the file too
    try:
        with suppress(OSError, TypeError, ValueError):  # TypeError if the path is a descriptor
            path, _mode, flags = arguments[:3]
            reads.note(os.fsdecode(path), flags)
    finally:
        _this_thread.reads = reads
