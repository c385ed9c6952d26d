"""Tell a second writer at once that a store is in use.

The lock is the kernel's, so it ends with its process, however that ends. Where it does not hold
between nodes, or does not exist, the numbered commits keep the store whole.
"""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sweep import system
from sweep.errors import InputError
from sweep.store.schema import PRIVATE

_PATIENCE = 0.5  # seconds: `writer_of` holds the lock for an instant, too


def _lock_file(store: Path) -> Path:
    return store / PRIVATE / "lock"


class Lock:
    """The right to write to a store. Where that cannot be had, only `sign` says so: a finished
    store that is read-only needs no writing."""

    def __init__(self, store: Path) -> None:
        self._store, self._signed, self._refusal = store, False, ""
        try:
            _lock_file(store).parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(_lock_file(store), os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            self._refusal = str(error.strerror)
            return
        try:
            _take(self._descriptor, store, shared=False)
            if os.fstat(self._descriptor).st_size:  # the name of a writer that was killed
                self.sign()
        except BaseException:
            os.close(self._descriptor)
            raise

    @property
    def is_held(self) -> bool:
        """Whether the store may be written."""
        return not self._refusal

    def sign(self) -> None:
        """Tell others who is about to write. A run with nothing to do never writes even this."""
        if not self.is_held:
            raise InputError(f"cannot write a store at {self._store}: {self._refusal}")
        if not self._signed:
            since = time.strftime("%Y-%m-%d %H:%M:%S")
            name = f"process {os.getpid()} on {socket.gethostname()}, since {since}"
            os.write(self._descriptor, name.ljust(320).encode())
            self._signed = True

    def release(self) -> None:
        """Give the lock up."""
        with suppress(OSError):
            if self._signed:
                os.ftruncate(self._descriptor, 0)
        if self.is_held:
            os.close(self._descriptor)


@contextmanager
def held_still(store: Path, patience: float = _PATIENCE) -> Iterator[None]:
    """Keep writers out of a store while it is read, without changing it."""
    with ExitStack() as stack:
        with suppress(OSError):
            file = stack.enter_context(_lock_file(store).open("rb"))
            _take(file.fileno(), store, shared=True, patience=patience)
        yield


def writer_of(store: Path) -> str | None:
    """Who is writing to a store now, if anyone."""
    try:
        with held_still(store, patience=0):
            return None
    except InputError:
        return _holder(store)


def _holder(store: Path) -> str:
    with suppress(OSError):
        if name := _lock_file(store).read_text(errors="replace").strip():
            return name
    return "another process"


def _take(descriptor: int, store: Path, *, shared: bool, patience: float = _PATIENCE) -> None:
    deadline = time.monotonic() + patience
    while True:
        try:
            return system.lock(descriptor, shared=shared)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise InputError(
                    f"{store} is in use by {_holder(store)}: wait for it to end, or use another "
                    "store and join the two with `sweep merge`"
                ) from None
        except OSError:  # a file system without locks
            return None
        time.sleep(0.05)
