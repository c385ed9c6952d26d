"""All that differs between Linux, macOS and Windows: files, locks, limits and signals.

Tests of `sys.platform` are written out each time, because mypy follows only those.
"""

import errno
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    import ctypes
    import msvcrt

    _kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    HANG_UP = signal.SIGBREAK
else:
    import fcntl
    import resource

    HANG_UP = signal.SIGHUP

# The signals that ask a process to end: Ctrl-C, SIGTERM, and a hang-up of its terminal.
ENDING_SIGNALS = signal.SIGINT, signal.SIGTERM, HANG_UP

# How `multiprocessing` starts worker processes.
START_METHOD = "spawn" if sys.platform == "win32" else "forkserver"

# Whether a file can be removed while it is open.
REMOVES_OPEN_FILES = sys.platform != "win32"

# The files that file managers leave in the folders that they show, in lower case.
_LITTER = {".ds_store", ".localized", ".directory", "desktop.ini", "thumbs.db"}

# The errors by which a file system says that it cannot sync something.
_SYNC_UNSUPPORTED = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.ENOTTY

# The flags of Windows' LockFileEx, and its error code for a file that another process has locked.
_LOCKFILE_FAIL_IMMEDIATELY = 1
_LOCKFILE_EXCLUSIVE_LOCK = 2
_ERROR_LOCK_VIOLATION = 33


def user_id() -> int:
    """Return this user's id, as `os.stat` gives a file's owner. On Windows that is always 0."""
    if sys.platform == "win32":
        return 0
    return os.getuid()


def is_litter(name: str) -> bool:
    """Return whether a file manager leaves a file of this name in any folder that it has shown."""
    return name.lower() in _LITTER or name.startswith("._")


def is_transient(error: OSError) -> bool:
    """Return whether an error may be transient, so that it is worth trying again in a moment.

    NFS answers ESTALE for a file that another node has just replaced. Windows refuses to move a
    file while a reader or a virus scanner has it open, and to open one that is being moved.
    """
    is_held_open = sys.platform == "win32" and isinstance(error, PermissionError)
    return is_held_open or error.errno == errno.ESTALE


def lock(descriptor: int, *, shared: bool) -> None:
    """Lock an open file until it is closed, without waiting.

    Several `shared` locks can be held at once. Raise BlockingIOError if another lock is in the way.
    """
    if sys.platform == "win32":
        flags = _LOCKFILE_FAIL_IMMEDIATELY
        if not shared:
            flags |= _LOCKFILE_EXCLUSIVE_LOCK
        # Nobody else can read what is locked, so this locks one byte far past the file's end.
        overlapped = (ctypes.c_uint64 * 4)(0, 0, 2**30, 0)
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
        if not _kernel32.LockFileEx(handle, flags, 0, 1, 0, overlapped):
            code = ctypes.get_last_error()
            if code == _ERROR_LOCK_VIOLATION:
                raise BlockingIOError
            raise ctypes.WinError(code)
    else:
        mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)


def sync(paths: Iterable[Path]) -> None:
    """Write files and folders through to their drive, so that they outlast a power cut.

    The paths must all be on one drive. Any that no longer exist are skipped.
    """
    paths = list(paths)
    access = os.O_RDONLY
    if sys.platform == "win32":  # Windows syncs only what is open for writing, and so no folder.
        paths = [path for path in paths if not path.is_dir()]
        access = os.O_RDWR | os.O_BINARY
    for path in paths:
        try:
            descriptor = os.open(path, access)
        except FileNotFoundError:
            continue
        try:
            os.fsync(descriptor)
            if sys.platform == "darwin" and path is paths[-1]:
                # On macOS, fsync only hands the data to the drive. This has the drive write it all.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:  # Some file systems cannot sync a folder, and need not.
            if error.errno not in _SYNC_UNSUPPORTED:
                raise
        finally:
            os.close(descriptor)


def allow_open_files(needed: int, ample: int) -> int | None:
    """Raise this process's limit on open files, as far as the system allows. Never lower it.

    Ask for `ample`, and for `needed` if that is refused. Return the limit that then holds, which
    may be less than `needed`, or None if there is no limit.
    """
    if sys.platform == "win32":
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    if hard != resource.RLIM_INFINITY:
        ample = min(ample, hard)
    for wanted in (ample, needed):
        if soft < wanted:
            with suppress(OSError, ValueError):  # macOS has a lower ceiling than it reports.
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    return soft


@contextmanager
def children_ignore_ctrl_c() -> Iterator[None]:
    """Ignore Ctrl-C inside a `with` block. Processes that start in the block go on ignoring it."""
    usual_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        _kernel32.SetConsoleCtrlHandler(None, True)
    try:
        yield
    finally:
        if sys.platform == "win32":
            _kernel32.SetConsoleCtrlHandler(None, False)
        signal.signal(signal.SIGINT, usual_handler)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Hold back Ctrl-C, SIGTERM and a hang-up until a `with` block ends, where it is safe to stop.

    The block is given a list of the signals that have arrived so far, so that it can end early.
    Afterwards the first of them takes its usual effect. If its handler returns, KeyboardInterrupt
    is raised.

    Signals that are ignored, or handled outside Python, are left alone. So are all signals unless
    this is the main thread, which alone can set handlers.
    """
    caught: list[int] = []
    usual_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                usual_handlers[number] = signal.signal(number, lambda got, _: caught.append(got))
    try:
        yield caught
    finally:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
            raise KeyboardInterrupt
