"""One writer a store. The lock is the kernel's, so it ends with its process, however that ends."""

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sweep.errors import InputError
from sweep.store.folder import PRIVATE

_PATIENCE = 0.5  # seconds: `writer_of` holds the lock for an instant, too


def _lock_file(store: Path) -> Path:
    return store / PRIVATE / "lock"


class Lock:
    """The right to write to a store."""

    def __init__(self, store: Path) -> None:
        _lock_file(store).parent.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(_lock_file(store), os.O_RDWR | os.O_CREAT, 0o666)
        self._signed = False
        try:
            _take(self._descriptor, fcntl.LOCK_EX, store)
            if os.fstat(self._descriptor).st_size:  # the name of a writer that was killed
                self.sign()
        except BaseException:
            os.close(self._descriptor)
            raise

    def sign(self) -> None:
        """Tell others who holds the lock. A run with nothing to do never writes even this."""
        since = time.strftime("%Y-%m-%d %H:%M:%S")
        name = f"process {os.getpid()} on {socket.gethostname()}, since {since}"
        os.pwrite(self._descriptor, name.ljust(320).encode(), 0)
        self._signed = True

    def release(self) -> None:
        """Give the lock up."""
        with suppress(OSError):
            if self._signed:
                os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)


@contextmanager
def held_still(store: Path, patience: float = _PATIENCE) -> Iterator[None]:
    """Keep writers out of a store while it is read, without changing it."""
    if not _lock_file(store).exists():
        yield
        return
    with _lock_file(store).open("rb") as file:
        _take(file.fileno(), fcntl.LOCK_SH, store, patience)
        yield


def writer_of(store: Path) -> str | None:
    """Who is writing to a store now, if anyone."""
    try:
        with held_still(store, patience=0):
            return None
    except InputError:
        return _holder(store)


def _holder(store: Path) -> str:
    return _lock_file(store).read_text(errors="replace").strip() or "another process"


def _take(descriptor: int, mode: int, store: Path, patience: float = _PATIENCE) -> None:
    deadline = time.monotonic() + patience
    while True:
        try:
            return fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise InputError(
                    f"{store} is in use by {_holder(store)}: wait for it to end, or use another "
                    "store and join the two with `sweep merge`"
                ) from None
        time.sleep(0.05)
