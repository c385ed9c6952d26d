"""Where tasks run: one file for each kind of cluster."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Demand:
    """What the engine knows of the work when it asks for a cluster."""

    seconds: float  # of one core, roughly
    has_plugins: bool
    tell: Callable[[str], None] = lambda message: None  # gives the user a note


@dataclass(frozen=True)
class Pool:
    """A running cluster."""

    client: "Client"
    # Called several times a second while tasks run, so it must not block. It may replace lost
    # workers, says what the cluster is waiting for, and raises SweepError if that is hopeless.
    tend: Callable[[], str | None] = lambda: None
    note: str | None = None  # for the user, once
    depth: int = 2  # tasks in flight for each thread


Opener: TypeAlias = Callable[[Demand], AbstractContextManager[Pool]]
