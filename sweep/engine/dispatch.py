"""Hand tasks to a Dask client and collect their results, without ever blocking on a worker.

The driver, which is the process that writes the store, calls a `Dispatcher` from its own thread.
Each task is seen through by a coroutine on the client's event loop, which puts the outcome in a
queue for the driver to collect. The dispatcher also makes sure that every worker has the very same
code as the driver.
"""

import asyncio
import itertools
import pickle
import queue
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from distributed import Client, KilledWorker

from sweep._version import __version__
from sweep.engine.clusters import dask_private
from sweep.engine.clusters.transfer import Transfer
from sweep.engine.clusters.watchdogs import LOST, PausedWorkersWatchdog, SchedulerWatchdog
from sweep.engine.worker import Task, source_digest
from sweep.errors import InputError, SweepError
from sweep.evaluation.probes import ProbeTask

# The longest wait for the workers' versions. A slower worker is checked by its first task.
_CHECK_SECONDS = 10


class _InFlight(NamedTuple):
    """A task that was submitted: the coroutine that sees it through, and the caller's ticket."""

    coroutine: Future[None]
    ticket: Any


class Dispatcher:
    """The tasks in flight on one client. Its length is their number.

    Each task is submitted with a ticket, which can be any object, and which comes back with the
    task's outcome. `tell` shows the user a note.
    """

    def __init__(self, client: Client, tell: Callable[[str], None] = lambda message: None) -> None:
        self._client = client
        self._version = f"babai-sweep {__version__} (source {source_digest()})"
        self._worker_function = _worker_function(self._version)
        self._numbers = itertools.count()
        self._in_flight: dict[int, _InFlight] = {}  # by the task's number
        # Each arrival is a task's number, its outcome, and the bytes that are reserved for that.
        self._arrivals: queue.SimpleQueue[tuple[int, Any, int]] = queue.SimpleQueue()
        self._retry_locks: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._has_lost_a_task = False  # whether the scheduler will never finish some task
        self._loop = dask_private.loop_of(client)
        self._transfer = Transfer(client, self._worker_function, lambda: self.threads)
        self._scheduler_watchdog = SchedulerWatchdog(client, tell)
        self._pause_watchdog = PausedWorkersWatchdog(client, self._transfer, tell)

    def __len__(self) -> int:
        return len(self._in_flight)

    @property
    def threads(self) -> int:
        """The number of threads that all workers have, as the scheduler last reported it."""
        return self._scheduler_watchdog.threads

    def tickets(self) -> Iterator[Any]:
        """Yield the tickets of the tasks in flight."""
        return (flight.ticket for flight in self._in_flight.values())

    def check_workers(self) -> None:
        """Raise InputError if a worker has another version of Python or of this package.

        A worker that joins later is caught by its first task.
        """
        with suppress(OSError):  # which includes a timeout. `collect` reports a lost scheduler
            check = asyncio.wait_for(self._check_versions(), _CHECK_SECONDS)
            self._scheduler_watchdog.wait(asyncio.run_coroutine_threadsafe(check, self._loop))

    def submit(self, task: Task | ProbeTask, ticket: Any) -> None:
        """Start a task, without waiting. `collect` gives the ticket back with the outcome."""
        number = next(self._numbers)
        running = self._run_task(number, pickle.dumps(task))
        coroutine = asyncio.run_coroutine_threadsafe(running, self._loop)
        self._in_flight[number] = _InFlight(coroutine, ticket)

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        """Return the ticket and outcome of a task that has ended, or None if none ends in time.

        The outcome is the task's result, or text that says why the task failed for good. Raise
        SweepError if a worker has other code, or if the cluster is lost. A lost cluster is reported
        only after the results that came before the loss.
        """
        try:
            number, outcome, room = self._arrivals.get(timeout=timeout)
        except queue.Empty:
            if self._has_lost_a_task:
                raise SweepError(LOST) from None
            self._scheduler_watchdog.check()
            self._pause_watchdog.check()
            return None
        self._loop.call_soon_threadsafe(self._transfer.free, room)
        ticket = self._in_flight.pop(number).ticket
        self._pause_watchdog.note_result()
        if isinstance(outcome, memoryview):
            return ticket, pickle.loads(outcome)
        if isinstance(outcome, dict):
            raise SweepError(self._describe_mismatch(f"a worker on {outcome['host']}", outcome))
        if isinstance(outcome, KilledWorker):
            return ticket, "its worker died each time it was tried (a crash, or out of memory?)"
        return ticket, f"{type(outcome).__name__}: {outcome}".splitlines()[0]

    def close(self) -> None:
        """Stop watching the cluster, and withdraw the tasks that are left."""
        self._scheduler_watchdog.close()
        self._pause_watchdog.close()
        with suppress(RuntimeError):  # the client's loop may be gone
            for flight in self._in_flight.values():
                flight.coroutine.cancel()
        self._in_flight.clear()

    async def _run_task(self, number: int, payload: bytes) -> None:
        """Run a pickled task on the cluster, and queue its outcome for `collect`."""
        try:
            outcome, room = await self._transfer.run(payload)
            if isinstance(outcome, KilledWorker):
                # Dask blames every task that a dying worker held. So each is tried again, and
                # these retries are kept apart: only about one runs for every four threads.
                async with self._retry_locks[number % (1 + self.threads // 4)]:
                    outcome, room = await self._transfer.run(payload, urgent=True)
        except (Exception, asyncio.CancelledError):
            self._has_lost_a_task = True
        else:
            self._arrivals.put((number, outcome, room))

    async def _check_versions(self) -> None:
        """Raise InputError unless the cluster has our Python, and its workers have our code."""
        # Code that travels by value crashes another Python, so that is ruled out first.
        own_python = f"{sys.version_info.major}.{sys.version_info.minor}"
        versions: Any = await self._client.get_versions()  # type: ignore[misc]
        reports = {"the scheduler": versions["scheduler"]}
        for worker, report in versions["workers"].items():
            reports[f"the worker {worker}"] = report
        for who, report in reports.items():
            python = ".".join(report["host"]["python"].split(".")[:2])
            if python != own_python:
                raise InputError(
                    f"{who} runs Python {python}, but this is {own_python}: use the same"
                )

        mismatches = await self._client.run(self._worker_function, b"", on_error="ignore")
        for worker, mismatch in mismatches.items():
            if mismatch:
                raise InputError(self._describe_mismatch(f"the worker {worker}", mismatch))

    def _describe_mismatch(self, who: str, mismatch: dict[str, str]) -> str:
        return (
            f"{who} has {mismatch['installed']}, but this is {self._version}: install the same "
            "version on every worker"
        )


def _worker_function(expected_version: str) -> Callable[[bytes], Any]:
    """Return the function that workers call on each pickled task.

    That function returns the task's pickled outcome. On a worker with other code than the
    `expected_version`, it returns a dict that says what is "installed" on which "host". Given no
    bytes, it only checks the version, and returns no bytes if all is well.

    Since it is nested, it travels by value. So a scheduler needs no copy of this package, and a
    worker with another copy or none can still say so.
    """

    def babai_sweep(payload: bytes) -> Any:
        """Check this worker's version, and run the task."""
        import importlib
        import pickle
        import socket

        try:
            version = importlib.import_module("sweep").__version__
            worker = importlib.import_module("sweep.engine.worker")
            installed = f"babai-sweep {version} (source {worker.source_digest()})"
        except Exception as error:
            installed = f"no working babai-sweep ({error})"
        if installed != expected_version:
            return {"installed": installed, "host": socket.gethostname()}
        if not payload:
            return b""
        # Dask knows the exact size of a memoryview, and passes it on without a copy.
        return memoryview(pickle.dumps(worker.run_pickled(payload), protocol=5))

    return babai_sweep
