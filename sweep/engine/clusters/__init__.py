"""The Dask clusters on which tasks run.

`local.py` starts a cluster on this machine, `remote.py` connects to one that someone else started,
and `batch/` starts workers as batch jobs. Each offers an opener: a context manager that takes a
`Demand`, yields a `Pool`, and on leaving closes whatever it started. The driver, which is the
process that hands out the tasks and writes the store, knows clusters only through these types.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Demand:
    """What the driver knows of the work when it asks for a cluster."""

    seconds: float  # roughly how long the work would take on one core
    has_plugins: bool  # whether the tasks call functions that the user wrote
    tell: Callable[[str], None] = lambda message: None  # a function that shows the user a note


@dataclass(frozen=True)
class Pool:
    """A running cluster."""

    client: "Client"  # the Dask client through which tasks are submitted
    # A function that the driver calls several times a second while tasks run, so it must not block.
    # It may replace lost workers. It returns what the cluster is waiting for, if anything, and
    # raises SweepError if the wait is hopeless.
    tend: Callable[[], str | None] = lambda: None
    note: str | None = None  # a message to show the user once, such as the address of the dashboard
    depth: int = 2  # how many tasks to keep in flight for each thread of the workers


Opener: TypeAlias = Callable[[Demand], AbstractContextManager[Pool]]
