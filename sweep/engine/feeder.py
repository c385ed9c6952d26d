"""Hand tasks to a Dask client and hear back from it, without ever blocking on a worker."""

import asyncio
import pickle
import queue
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker

import sweep
from sweep.engine.tasks import Result, Task, source_digest
from sweep.errors import InputError, SweepError

_FETCHED = 16  # results that may wait in the driver; the rest wait on their workers


def _entry_point() -> Callable[..., Any]:
    """What workers run. Being nested, it travels by value: a scheduler needs no copy of this
    package, and a worker with another copy or none can still say so.
    """

    def babai_sweep(expected: str, payload: bytes | None) -> Any:
        import importlib

        try:
            found = importlib.import_module("sweep").__version__
            tasks = importlib.import_module("sweep.engine.tasks")
            found = f"babai-sweep {found} (source {tasks.source_digest()})"
        except (ImportError, AttributeError) as error:
            found = f"no working babai-sweep ({error})"
        if found != expected:
            return {"found": found}
        return payload and tasks.run_pickled(payload)

    return babai_sweep


class Feeder:
    """Tasks in flight on one client."""

    def __init__(self, client: Client) -> None:
        self._client, self._entry = client, _entry_point()
        self._version = f"babai-sweep {sweep.__version__} (source {source_digest()})"
        self._flying: dict[str, tuple[Future, Any, Any]] = {}
        self._arrived: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._slots = asyncio.Semaphore(_FETCHED)
        self._loop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self.threads = sum(client.nthreads().values())
        self._watcher = asyncio.run_coroutine_threadsafe(self._count_threads(), self._loop)

    def __len__(self) -> int:
        return len(self._flying)

    def tickets(self) -> Iterator[Any]:
        """Those of the tasks in flight."""
        return (ticket for _, _, ticket in self._flying.values())

    def check_workers(self) -> None:
        """Refuse workers with another version. Those that join later are caught by their tasks."""
        answers = self._client.run(self._entry, self._version, None, on_error="ignore")
        for worker, answer in answers.items():
            if answer:
                raise InputError(self._mismatch(f"the worker {worker}", answer))

    def submit(self, task: Task, ticket: Any) -> None:
        """Start a task. `ticket` comes back with its outcome."""
        self._check_scheduler()
        key = f"sweep-{uuid.uuid4().hex}"
        future = self._client.submit(self._entry, self._version, pickle.dumps(task), key=key)
        fetch = asyncio.run_coroutine_threadsafe(self._fetch(key, future), self._loop)
        self._flying[key] = future, fetch, ticket

    def collect(self, timeout: float) -> tuple[Any, Result | str] | None:
        """A ticket with its result, or with why its task failed for good; None if none came."""
        try:
            key, outcome = self._arrived.get(timeout=timeout)
        except queue.Empty:
            return self._check_scheduler()  # type: ignore[func-returns-value]
        self._loop.call_soon_threadsafe(self._slots.release)
        future, _, ticket = self._flying.pop(key)
        future.release()
        if isinstance(outcome, dict):
            raise SweepError(self._mismatch("a worker", outcome))
        if isinstance(outcome, CancelledError | asyncio.CancelledError | OSError):
            raise SweepError(f"lost the scheduler, or it dropped a task ({_first_line(outcome)})")
        if isinstance(outcome, KilledWorker):
            return ticket, "its worker died each time it was tried (a crash, or out of memory?)"
        return ticket, _first_line(outcome) if isinstance(outcome, BaseException) else outcome

    def close(self) -> None:
        """Withdraw the tasks that are left."""
        with suppress(RuntimeError):  # the client's loop may be gone
            self._watcher.cancel()
            for future, fetch, _ in self._flying.values():
                fetch.cancel()
                future.release()
        self._flying.clear()

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise SweepError("lost the connection to the scheduler")

    def _mismatch(self, who: str, answer: dict[str, str]) -> str:
        return (
            f"{who} has {answer['found']}, but this is {self._version}: install the same version "
            "on every worker"
        )

    async def _fetch(self, key: str, future: Future) -> None:
        await future.exception()
        await self._slots.acquire()
        try:
            outcome = await future
        except (Exception, asyncio.CancelledError) as error:
            outcome = error
        self._arrived.put((key, outcome))

    async def _count_threads(self) -> None:
        while self._client.status == "running":
            await asyncio.sleep(0.5)
            with suppress(Exception):  # `collect` reports a lost scheduler
                self.threads = sum((await self._client.nthreads()).values())


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
