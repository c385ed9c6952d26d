"""What Dask needs of this process: its configuration, open files, silence and deadlines."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import dask
from dask.utils import parse_timedelta
from distributed import Client

from sweep import system
from sweep.errors import InputError

T = TypeVar("T")

CONNECT = "distributed.comm.timeouts.connect"
TCP = "distributed.comm.timeouts.tcp"  # after which a connection counts as dead
ENCRYPTION = "distributed.comm.require-encryption"
_LEAST = {CONNECT: 1, TCP: 11}  # seconds. Below 11, Dask fails on every connection

# For a scheduler in this process, whatever the user's configuration says of other schedulers.
OWN_SCHEDULER: dict[str, Any] = {
    "distributed.scheduler.idle-timeout": None,  # jobs may wait in the queue for days
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.active-memory-manager.start": False,  # no result has a replica
    "distributed.comm.compression": False,  # results are compressed already
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}

_OWN_FILES = 64  # for the store, the libraries and commands, besides Dask's connections


def seconds_of(key: str) -> float:
    """One of Dask's timeouts. Raises InputError if Dask could not work with it."""
    value = dask.config.get(key)
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        if _LEAST[key] <= (seconds := parse_timedelta(value)) < 2**31 / 1000:
            return float(seconds)
    variable = "DASK_" + key.upper().replace(".", "__")
    raise InputError(
        f"Dask's {key} is {value!r}, but it must be a time from {_LEAST[key]}s to 24 days: change "
        f"it in Dask's configuration, or set {variable}=30s"
    )


def check_timeouts() -> None:
    """Refuse timeouts with which no connection could be made."""
    for key in _LEAST:
        seconds_of(key)


def allow_files(connections: int, who: str, advice: str) -> None:
    """Raise the limit on open files to fit this many connections, or raise InputError."""
    needed = connections + _OWN_FILES
    ample = 2 * needed + 1024  # workers that leave overlap with those that replace them
    soft = system.allow_open_files(needed, ample)
    if soft is not None and soft < needed:
        raise InputError(
            f"with {who} the driver needs about {needed:,} open files, but this machine allows it "
            f"{soft:,} (`ulimit -Hn`): {advice}"
        )


def within(seconds: float, call: Callable[[], T]) -> T:
    """The result of a call that may never return. After a TimeoutError it is left to itself."""
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)


@contextmanager
def closing_within(seconds: float, opened: T) -> Iterator[T]:
    """Close a client or cluster of our own on leaving, without waiting long for a frozen peer."""
    it: Any = opened
    # Dask abandons futures when it closes. asyncio would report them whenever they are collected.
    it.loop.asyncio_loop.set_exception_handler(lambda *_: None)
    try:
        yield opened
    finally:
        try:
            within(seconds, it.close)
        except Exception:  # keep Dask from trying again when the process ends
            it.shutdown_on_close = False
            if isinstance(it, Client):
                it.status = "closed"


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Silence Dask's logs for a cluster of our own: the engine reports what matters."""
    warnings.filterwarnings("ignore", "Creating scratch directories is taking")  # none is used
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    children = logging.root.manager.loggerDict.items()
    loggers += [logging.getLogger(name) for name, _ in children if name.startswith("distributed.")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
