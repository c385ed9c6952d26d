"""All that differs between Linux, macOS and Windows.

Hold back Ctrl-C, SIGTERM and a hang-up until a point where it is safe to stop.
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

    HANG_UP = signal.SIGBREAK
    START_METHOD = "spawn"  # of worker processes
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
else:
    import fcntl
    import resource

    HANG_UP = signal.SIGHUP
    START_METHOD = "forkserver"

REMOVES_OPEN_FILES = sys.platform != "win32"

_LITTER = {".ds_store", ".localized", ".directory", "desktop.ini", "thumbs.db"}
_UNSUPPORTED = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.ENOTTY


def user_id() -> int:
    """This user, as `os.stat` names a file's owner. On Windows that is 0 for every file."""
    if sys.platform == "win32":
        return 0
    return os.getuid()


def is_litter(name: str) -> bool:
    """Whether this is a file that a file manager leaves in any folder that it has shown."""
    return name.lower() in _LITTER or name.startswith("._")


def may_pass(error: OSError) -> bool:
    """Whether to try again in a moment.

    NFS answers ESTALE for a file that another node has just replaced. Windows refuses to move a
    file while a reader or a virus scanner has it open, and to open one that is being moved.
    """
    is_held = sys.platform == "win32" and isinstance(error, PermissionError)
    return is_held or error.errno == errno.ESTALE


def lock(descriptor: int, *, shared: bool) -> None:
    """Lock a file until it is closed, or raise BlockingIOError at once if another has it."""
    if sys.platform == "win32":
        at_once, exclusive, lock_violation = 1, 2, 33
        # Nobody else can read what is locked, so this locks one byte far past the file's end.
        overlapped = (ctypes.c_uint64 * 4)(0, 0, 2**30, 0)
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
        flags = at_once if shared else at_once | exclusive
        if not _kernel.LockFileEx(handle, flags, 0, 1, 0, overlapped):
            code = ctypes.get_last_error()
            raise BlockingIOError if code == lock_violation else ctypes.WinError(code)
    else:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def sync(paths: Iterable[Path]) -> None:
    """Make files and folders of one drive outlast a power cut. Those that are gone are skipped."""
    paths, access = list(paths), os.O_RDONLY
    if sys.platform == "win32":  # which syncs only what is open for writing, and so no folder
        paths, access = [path for path in paths if not path.is_dir()], os.O_RDWR | os.O_BINARY
    for path in paths:
        try:
            descriptor = os.open(path, access)
        except FileNotFoundError:
            continue
        try:
            os.fsync(descriptor)
            if sys.platform == "darwin" and path is paths[-1]:
                # There fsync only hands the data to the drive. This has the drive write it all.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:  # some file systems cannot sync a folder, and need not
            if error.errno not in _UNSUPPORTED:
                raise
        finally:
            os.close(descriptor)


def allow_open_files(needed: int, ample: int) -> int | None:
    """Raise the limit on open files to `ample`, or else to `needed`. Returns the limit, if any."""
    if sys.platform == "win32":
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    for wanted in (ample if hard == resource.RLIM_INFINITY else min(ample, hard), needed):
        if soft < wanted:
            with suppress(OSError, ValueError):  # macOS has a lower ceiling than it reports
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    return soft


@contextmanager
def children_ignore_ctrl_c() -> Iterator[None]:
    """Ignore Ctrl-C for a while. Processes that start meanwhile go on ignoring it."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        _kernel.SetConsoleCtrlHandler(None, True)
    try:
        yield
    finally:
        if sys.platform == "win32":
            _kernel.SetConsoleCtrlHandler(None, False)
        signal.signal(signal.SIGINT, handler)


ENDING = signal.SIGINT, signal.SIGTERM, HANG_UP


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect signals in the list that this yields. The first takes its usual effect on leaving."""
    caught: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    usual = {
        number: signal.signal(number, lambda got, _: caught.append(got))
        for number in ENDING
        if on_main and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield caught
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
            raise KeyboardInterrupt  # also if the usual handler returns
