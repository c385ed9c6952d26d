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
    """What the driver knows of the work when it asks for a cluster.

    Attributes
    ----------
    seconds
        Roughly how long the work would take on one core.
    has_plugins
        Whether the tasks call functions that the user wrote.
    tell
        A function that shows the user a note.
    """

    seconds: float
    has_plugins: bool
    tell: Callable[[str], None] = lambda message: None


@dataclass(frozen=True)
class Pool:
    """A running cluster.

    Attributes
    ----------
    client
        The Dask client through which tasks are submitted.
    tend
        A function that the driver calls several times a second while tasks run, so it must not
        block. It may replace lost workers. It returns what the cluster is waiting for, if
        anything, and raises SweepError if the wait is hopeless.
    note
        A message to show the user once, such as the address of the dashboard.
    depth
        How many tasks to keep in flight for each thread of the workers.
    """

    client: "Client"
    tend: Callable[[], str | None] = lambda: None
    note: str | None = None
    depth: int = 2


Opener: TypeAlias = Callable[[Demand], AbstractContextManager[Pool]]
