"""Prepare this process, the driver, for any kind of Dask cluster.

The functions here check Dask's timeouts, allow enough open files for its connections, silence its
logs, and put deadlines on calls that a frozen peer would block for ever.
"""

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

# Keys of Dask's configuration.
CONNECT = "distributed.comm.timeouts.connect"  # the time allowed for making a connection
TCP = "distributed.comm.timeouts.tcp"  # the silence after which a connection counts as dead
ENCRYPTION = "distributed.comm.require-encryption"  # whether every connection must use TLS

# The settings of a scheduler in this process, whatever the user has set for other schedulers.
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

# The shortest timeouts that work, in seconds. With TCP below 11, Dask fails on every connection.
_SHORTEST_TIMEOUTS = {CONNECT: 1, TCP: 11}

# A timeout must be below this many seconds, which is 2^31 milliseconds or about 24 days.
_LONGEST_TIMEOUT = 2**31 / 1000

# The open files that the store, the libraries and commands need, besides Dask's connections.
_OWN_FILES = 64


def check_timeouts() -> None:
    """Raise InputError if Dask is configured with timeouts that let no connection be made."""
    for key in _SHORTEST_TIMEOUTS:
        timeout_seconds(key)


def timeout_seconds(key: str) -> float:
    """Return Dask's timeout CONNECT or TCP, or raise InputError if Dask could not work with it."""
    value = dask.config.get(key)
    shortest = _SHORTEST_TIMEOUTS[key]
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        seconds = parse_timedelta(value)
        if shortest <= seconds < _LONGEST_TIMEOUT:
            return float(seconds)
    variable = "DASK_" + key.upper().replace(".", "__")
    raise InputError(
        f"Dask's {key} is {value!r}, but it must be a time from {shortest}s to 24 days: change "
        f"it in Dask's configuration, or set {variable}=30s"
    )


def allow_files(connections: int, peers: str, advice: str) -> None:
    """Raise the limit on open files so that this many connections fit.

    If the machine does not allow that, raise InputError. Its message names the `peers` at the other
    end, such as "4 local workers", and ends with the `advice`.
    """
    needed = connections + _OWN_FILES
    ample = 2 * needed + 1024  # workers that leave overlap with those that replace them
    limit = system.allow_open_files(needed, ample)
    if limit is not None and limit < needed:
        raise InputError(
            f"with {peers} the driver needs about {needed:,} open files, but this machine allows "
            f"it {limit:,} (`ulimit -Hn`): {advice}"
        )


def call_within(seconds: float, function: Callable[[], T]) -> T:
    """Return `function()`, or raise TimeoutError if the call takes longer than `seconds`.

    The call runs in a daemon thread, which is abandoned after a timeout.
    """
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)


@contextmanager
def closing_within(seconds: float, opened: T) -> Iterator[T]:
    """Yield a client or cluster that we opened, and close it on leaving.

    Closing is given up after `seconds`, so that a frozen peer cannot keep the process from ending.
    """
    resource: Any = opened
    # Dask abandons futures when it closes. asyncio would report them whenever they are collected.
    resource.loop.asyncio_loop.set_exception_handler(lambda *_: None)
    try:
        yield opened
    finally:
        try:
            call_within(seconds, resource.close)
        except Exception:  # keep Dask from trying again when the process ends
            resource.shutdown_on_close = False
            if isinstance(resource, Client):
                resource.status = "closed"


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Silence Dask's logs while a cluster of our own runs. The engine reports what matters."""
    warnings.filterwarnings("ignore", "Creating scratch directories is taking")  # none is used
    names = ["distributed", "tornado", "asyncio"]
    names += [name for name in logging.root.manager.loggerDict if name.startswith("distributed.")]
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
