"""Hand tasks to a Dask client and hear back from it, without ever blocking on a worker."""

import asyncio
import itertools
import pickle
import queue
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker

from sweep._version import __version__
from sweep.engine.clusters import dask_private
from sweep.engine.clusters.transfer import Transfer
from sweep.engine.clusters.watchdogs import LOST, PausedWorkersWatchdog, SchedulerWatchdog
from sweep.engine.worker import Result, Task, source_digest
from sweep.errors import InputError, SweepError

_CHECK_SECONDS = 10  # a worker that takes longer to answer is checked by its first task


def _entry_point(expected: str) -> Callable[[bytes], Any]:
    """What workers run. Being nested, it travels by value: a scheduler needs no copy of this
    package, and a worker with another copy or none can still say so.
    """

    def babai_sweep(payload: bytes) -> Any:
        import importlib
        import pickle
        import socket

        try:
            found = importlib.import_module("sweep").__version__
            tasks = importlib.import_module("sweep.engine.worker")
            found = f"babai-sweep {found} (source {tasks.source_digest()})"
        except Exception as error:
            found = f"no working babai-sweep ({error})"
        if found != expected:
            return {"found": found, "host": socket.gethostname()}
        # Dask knows the exact size of a memoryview, and passes it on without a copy.
        return payload and memoryview(pickle.dumps(tasks.run_pickled(payload), protocol=5))

    return babai_sweep


class Dispatcher:
    """Tasks in flight on one client."""

    def __init__(self, client: Client, tell: Callable[[str], None] = lambda message: None) -> None:
        """`tell` gives the user a note."""
        self._version = f"babai-sweep {__version__} (source {source_digest()})"
        self._client, self._entry = client, _entry_point(self._version)
        self._numbers = itertools.count()
        self._flying: dict[int, tuple[Any, Any]] = {}  # what sees each task through; its ticket
        self._arrived: queue.SimpleQueue[tuple[int, Any, int]] = queue.SimpleQueue()
        self._turns: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._has_dropped = False  # whether the scheduler will never finish some task
        self._loop = dask_private.loop_of(client)
        self._transfer = Transfer(client, self._entry, lambda: self.threads)
        self._pulse = SchedulerWatchdog(client, tell)
        self._pauses = PausedWorkersWatchdog(client, self._transfer, tell)

    @property
    def threads(self) -> int:
        """Of all workers, lately."""
        return self._pulse.threads

    def __len__(self) -> int:
        return len(self._flying)

    def tickets(self) -> Iterator[Any]:
        """Those of the tasks in flight."""
        return (ticket for _, ticket in self._flying.values())

    def check_workers(self) -> None:
        """Refuse workers with another version. Those that join later are caught by their tasks."""
        with suppress(OSError):  # a timeout too; `collect` reports a lost scheduler
            check = asyncio.wait_for(self._check_versions(), _CHECK_SECONDS)
            self._pulse.wait(asyncio.run_coroutine_threadsafe(check, self._loop))

    def submit(self, task: Task, ticket: Any) -> None:
        """Start a task. `ticket` comes back with its outcome."""
        number = next(self._numbers)
        flight = self._see_through(number, pickle.dumps(task))
        self._flying[number] = asyncio.run_coroutine_threadsafe(flight, self._loop), ticket

    def collect(self, timeout: float) -> tuple[Any, Result | str] | None:
        """A ticket with its result, or with why its task failed for good; None if none came.

        A lost scheduler is raised only after the results that came before.
        """
        try:
            number, outcome, room = self._arrived.get(timeout=timeout)
        except queue.Empty:
            if self._has_dropped:
                raise SweepError(LOST) from None
            self._pulse.check()
            self._pauses.check()
            return None
        self._loop.call_soon_threadsafe(self._transfer.free, room)
        _, ticket = self._flying.pop(number)
        self._pauses.note_result()
        if isinstance(outcome, memoryview):
            return ticket, pickle.loads(outcome)
        if isinstance(outcome, dict):
            raise SweepError(self._mismatch(f"a worker on {outcome['host']}", outcome))
        if isinstance(outcome, KilledWorker):
            return ticket, "its worker died each time it was tried (a crash, or out of memory?)"
        return ticket, _first_line(outcome)

    def close(self) -> None:
        """Withdraw the tasks that are left."""
        self._pulse.close()
        self._pauses.close()
        with suppress(RuntimeError):  # the client's loop may be gone
            for flight, _ in self._flying.values():
                flight.cancel()
        self._flying.clear()

    def _mismatch(self, who: str, answer: dict[str, str]) -> str:
        return (
            f"{who} has {answer['found']}, but this is {self._version}: install the same version "
            "on every worker"
        )

    async def _check_versions(self) -> None:
        # Code that travels by value crashes another Python, so that is ruled out first.
        mine = "{}.{}".format(*sys.version_info)
        found: Any = await self._client.get_versions()  # type: ignore[misc]
        places = {f"the worker {name}": versions for name, versions in found["workers"].items()}
        for who, versions in ({"the scheduler": found["scheduler"]} | places).items():
            theirs = ".".join(versions["host"]["python"].split(".")[:2])
            if theirs != mine:
                raise InputError(f"{who} runs Python {theirs}, but this is {mine}: use the same")
        answers = await self._client.run(self._entry, b"", on_error="ignore")
        for worker, answer in answers.items():
            if answer:
                raise InputError(self._mismatch(f"the worker {worker}", answer))

    async def _see_through(self, number: int, payload: bytes) -> None:
        try:
            outcome, room = await self._transfer.run(payload)
            if isinstance(outcome, KilledWorker):
                # Dask blames every task that a dying worker held, so they go again, kept apart.
                async with self._turns[number % (1 + self.threads // 4)]:
                    outcome, room = await self._transfer.run(payload, urgent=True)
        except (Exception, asyncio.CancelledError):
            self._has_dropped = True
        else:
            self._arrived.put((number, outcome, room))


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
