"""Hand tasks to a Dask client and hear back from it, without ever blocking on a worker."""

import asyncio
import pickle
import queue
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker

from sweep._version import __version__
from sweep.engine.tasks import Result, Task, source_digest
from sweep.errors import InputError, SweepError

_FETCHED = 16  # results that may wait in the driver; the rest wait on their workers
_CHECK_SECONDS = 10  # a worker that takes longer to answer is checked by its first task
_DROPPED = object()  # the outcome of a task that the scheduler will never finish
_LOST = "lost the scheduler, or it dropped our tasks. What had arrived is saved: run this again"


def _entry_point() -> Callable[..., Any]:
    """What workers run. Being nested, it travels by value: a scheduler needs no copy of this
    package, and a worker with another copy or none can still say so.
    """

    def babai_sweep(expected: str, payload: bytes | None) -> Any:
        import importlib
        import socket

        try:
            found = importlib.import_module("sweep").__version__
            tasks = importlib.import_module("sweep.engine.tasks")
            found = f"babai-sweep {found} (source {tasks.source_digest()})"
        except Exception as error:
            found = f"no working babai-sweep ({error})"
        if found != expected:
            return {"found": found, "host": socket.gethostname()}
        return payload and tasks.run_pickled(payload)

    return babai_sweep


class Feeder:
    """Tasks in flight on one client."""

    def __init__(self, client: Client) -> None:
        self._client, self._entry = client, _entry_point()
        self._version = f"babai-sweep {__version__} (source {source_digest()})"
        self._flying: dict[str, tuple[Any, Any]] = {}  # what sees each task through; its ticket
        self._arrived: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._slots = asyncio.Semaphore(_FETCHED)
        self._turns: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._unanswered = 0  # questions in a row to the scheduler
        self._loop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self.threads = sum(client.nthreads().values())
        self._watcher = asyncio.run_coroutine_threadsafe(self._count_threads(), self._loop)

    def __len__(self) -> int:
        return len(self._flying)

    def tickets(self) -> Iterator[Any]:
        """Those of the tasks in flight."""
        return (ticket for _, ticket in self._flying.values())

    def check_workers(self) -> None:
        """Refuse workers with another version. Those that join later are caught by their tasks."""
        with suppress(OSError):  # a timeout too; `collect` reports a lost scheduler
            self._client.sync(self._check_versions, callback_timeout=_CHECK_SECONDS)

    def submit(self, task: Task, ticket: Any) -> None:
        """Start a task. `ticket` comes back with its outcome."""
        key = f"sweep-{uuid.uuid4().hex}"
        flight = self._see_through(key, pickle.dumps(task))
        self._flying[key] = asyncio.run_coroutine_threadsafe(flight, self._loop), ticket

    def collect(self, timeout: float) -> tuple[Any, Result | str] | None:
        """A ticket with its result, or with why its task failed for good; None if none came.

        A lost scheduler is raised only after the results that came before.
        """
        try:
            key, outcome = self._arrived.get(timeout=timeout)
        except queue.Empty:
            if self._is_lost():
                raise SweepError(_LOST) from None
            return None
        if outcome is _DROPPED:
            raise SweepError(_LOST)
        self._loop.call_soon_threadsafe(self._slots.release)
        _, ticket = self._flying.pop(key)
        if isinstance(outcome, dict):
            raise SweepError(self._mismatch(f"a worker on {outcome['host']}", outcome))
        if isinstance(outcome, KilledWorker):
            return ticket, "its worker died each time it was tried (a crash, or out of memory?)"
        return ticket, _first_line(outcome) if isinstance(outcome, BaseException) else outcome

    def close(self) -> None:
        """Withdraw the tasks that are left."""
        with suppress(RuntimeError):  # the client's loop may be gone
            self._watcher.cancel()
            for flight, _ in self._flying.values():
                flight.cancel()
        self._flying.clear()

    def _is_lost(self) -> bool:
        return self._client.status != "running" or self._unanswered > 1

    def _mismatch(self, who: str, answer: dict[str, str]) -> str:
        return (
            f"{who} has {answer['found']}, but this is {self._version}: install the same version "
            "on every worker"
        )

    async def _check_versions(self) -> None:
        # Code that travels by value crashes another Python, so that is ruled out first.
        mine = "{}.{}".format(*sys.version_info)
        scheduler: Any = self._client.scheduler
        workers = await scheduler.broadcast(msg={"op": "versions"}, on_error="ignore")
        places = {f"the worker {name}": versions for name, versions in workers.items()}
        for who, versions in ({"the scheduler": await scheduler.versions()} | places).items():
            theirs = ".".join(versions["host"]["python"].split(".")[:2])
            if theirs != mine:
                raise InputError(f"{who} runs Python {theirs}, but this is {mine}: use the same")
        answers = await self._client.run(self._entry, self._version, None, on_error="ignore")
        for worker, answer in answers.items():
            if answer:
                raise InputError(self._mismatch(f"the worker {worker}", answer))

    async def _see_through(self, key: str, payload: bytes) -> None:
        try:
            outcome = await self._attempt(key, payload)
            if isinstance(outcome, KilledWorker):
                # Dask blames every task that a dying worker held, so they go again, kept apart.
                self._slots.release()
                async with self._turns[hash(key) % (1 + self.threads // 4)]:
                    outcome = await self._attempt(f"again-{key}", payload, priority=1)
        except (Exception, asyncio.CancelledError):
            outcome = _DROPPED
        self._arrived.put((key, outcome))

    async def _attempt(self, key: str, payload: bytes, priority: int = 0) -> Any:
        """A task's result or exception, once it has a slot. What this raises is the cluster's."""
        future = self._client.submit(
            self._entry, self._version, payload, key=key, priority=priority
        )
        try:
            await future.exception()
            await self._slots.acquire()
            return await future
        except Exception as error:
            if future.status != "error":
                raise
            return error
        finally:
            future.release()

    async def _count_threads(self) -> None:
        while not self._is_lost():
            await asyncio.sleep(0.5)
            try:
                self.threads = sum((await self._client.nthreads()).values())
                self._unanswered = 0
            except Exception:
                self._unanswered += 1


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
