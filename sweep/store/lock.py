"""Tell a second writer at once that a store is in use.

The lock is the kernel's, on the file `.sweep/lock`, so it ends with its process, however that ends.
A writer signs the lock by putting its process and host into that file. Where the lock does not hold
between nodes, or does not exist, the numbered commits of `transactions` keep the store whole.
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

# The seconds to wait for the lock. Without a wait, the instant for which `writer_of` holds it could
# turn a writer away.
_PATIENCE = 0.5
# The seconds between two tries
_POLL_SECONDS = 0.05
# A signature is padded to this length, so that it covers any earlier one.
_SIGNATURE_LENGTH = 320


class Lock:
    """The right to write to a store. Making one raises InputError if another process has it.

    If the lock's file cannot be opened for writing, only `sign` raises, because a finished store
    that is read-only needs no writing.
    """

    def __init__(self, store: Path) -> None:
        self._store = store
        self._is_signed = False
        self._refusal = ""  # why the lock's file could not be opened
        try:
            lock_file(store).parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(lock_file(store), os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            self._refusal = str(error.strerror)
            return
        try:
            _acquire(self._descriptor, store, shared=False)
            names_killed_writer = os.fstat(self._descriptor).st_size > 0
            if names_killed_writer:
                self.sign()
        except BaseException:
            os.close(self._descriptor)
            raise

    @property
    def is_held(self) -> bool:
        """True if the store may be written."""
        return not self._refusal

    def sign(self) -> None:
        """Tell others who is about to write, or raise InputError if the store cannot be written.

        Signing is apart from locking, so that a run with nothing to do changes no file.
        """
        if not self.is_held:
            raise InputError(f"cannot write a store at {self._store}: {self._refusal}")
        if not self._is_signed:
            since = time.strftime("%Y-%m-%d %H:%M:%S")
            signature = f"process {os.getpid()} on {socket.gethostname()}, since {since}"
            os.write(self._descriptor, signature.ljust(_SIGNATURE_LENGTH).encode())
            self._is_signed = True

    def release(self) -> None:
        """Erase the signature, and give the lock up."""
        if self._is_signed:
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
        if self.is_held:
            os.close(self._descriptor)


def lock_file(store: Path) -> Path:
    """Return the path of the file that is locked and signed."""
    return store / PRIVATE / "lock"


@contextmanager
def excluding_writers(store: Path, patience: float = _PATIENCE) -> Iterator[None]:
    """Keep writers out of a store while it is read, without changing the store.

    Raise InputError if a writer still has the store after `patience` seconds.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            file = stack.enter_context(lock_file(store).open("rb"))
            _acquire(file.fileno(), store, shared=True, patience=patience)
        yield


def writer_of(store: Path) -> str | None:
    """Return the process and host that are writing to a store now, or None if none is."""
    try:
        with excluding_writers(store, patience=0):
            return None
    except InputError:
        return _read_signature(store)


def _read_signature(store: Path) -> str:
    with suppress(OSError):
        if signature := lock_file(store).read_text(errors="replace").strip():
            return signature
    return "another process"


def _acquire(descriptor: int, store: Path, *, shared: bool, patience: float = _PATIENCE) -> None:
    """Lock an open file, or raise InputError if another has it for `patience` seconds."""
    deadline = time.monotonic() + patience
    while True:
        try:
            system.lock(descriptor, shared=shared)
            return
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise InputError(
                    f"{store} is in use by {_read_signature(store)}: wait for it to end, or use "
                    "another store and join the two with `sweep merge`"
                ) from None
        except OSError:  # a file system without locks
            return
        time.sleep(_POLL_SECONDS)
