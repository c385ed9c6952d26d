"""Where tasks run: one file for each kind of cluster."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Demand:
    """What the engine knows of the work when it asks for a cluster."""

    seconds: float  # of one core, roughly
    has_plugins: bool


@dataclass(frozen=True)
class Pool:
    """A running cluster."""

    client: "Client"
    # Called several times a second while tasks run, so it must not block. It may replace lost
    # workers, says what the cluster is waiting for, and raises SweepError if that is hopeless.
    tend: Callable[[], str | None] = lambda: None
    note: str | None = None  # for the user, once


Opener: TypeAlias = Callable[[Demand], AbstractContextManager[Pool]]


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Silence Dask's logs for a cluster of our own: the engine reports what matters."""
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
