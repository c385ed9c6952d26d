"""Send tasks to a scheduler and bring their results back, on the client's event loop.

Dask's cost is per message rather than per task, so tasks that come together go together.
"""

import asyncio
import math
import uuid
from collections.abc import Awaitable, Callable
from typing import Any

from distributed import Client, Future

from sweep import tuning
from sweep.engine.clusters import dask_private

_LEAST_ROOM = 2**21  # that a result counts for, which bounds the connections too
_BATCH_BYTES = 2**22  # of tasks. Dask warns of a message of 10 MB
_LINGER = 1e-4, 0.25  # seconds that a batch stays open: for each thread, and at most
_DIRECT = 30.0, 1e-6  # seconds that a worker has to hand over a result, and more for each byte


class _Batches:
    """Calls `handle` once with the items that were given at about the same time."""

    def __init__(
        self, handle: Callable[[list[Any]], Awaitable[list[Any]]], linger: Callable[[], float]
    ) -> None:
        self._handle, self._linger = handle, linger
        self._items: list[Any] = []
        self._bytes = 0
        self._answers: asyncio.Task[list[Any]]

    async def answer(self, item: Any, size: int = 0) -> Any:
        """What `handle` gives for this item. Cancelling it cancels the whole batch."""
        if not self._items or self._bytes + size > _BATCH_BYTES:
            self._items, self._bytes = [], 0
            self._answers = asyncio.create_task(self._send(self._items))
        place = len(self._items)
        self._items.append(item)
        self._bytes += size
        return (await self._answers)[place]

    async def _send(self, items: list[Any]) -> list[Any]:
        await asyncio.sleep(self._linger())
        if items is self._items:
            self._items = []
        return await self._handle(items)


class Transfer:
    """Runs one function on many payloads."""

    def __init__(
        self, client: Client, function: Callable[[bytes], Any], threads: Callable[[], int]
    ) -> None:
        self._client, self._function, self._threads = client, function, threads
        self._restarts: dict[Any, asyncio.Event] = {}  # of the tasks that are waiting, by key
        self._starts = _Batches(self._start, self._linger)
        self._places = _Batches(self._locate, self._linger)
        self._group, self._members = "", 0
        self._held, self._door, self._freed = 0, asyncio.Lock(), asyncio.Event()

    async def run(self, payload: bytes, first: bool = False) -> tuple[Any, int]:
        """The function's result or exception, and the room that it takes until that is freed.

        What this raises is the cluster's. With `first`, the task goes before the others.
        """
        if first:
            (future,) = await self._start([payload], priority=1)
        else:
            future = await self._starts.answer(payload, len(payload))
        try:
            while await self._finishes(future):
                if (error := await future.exception()) is not None:
                    return error, 0
                if future.cancelled():
                    raise ConnectionError("the scheduler dropped the task")
                size, workers = await self._places.answer(future)
                room = await self._take_room(size)
                if found := await self._fetch(future, size, workers):
                    return found[future.key], room
                self.free(room)
                await asyncio.sleep(0.5)  # its worker is gone, and the task is about to run again
        finally:
            future.release()
        return await self.run(payload, first=True)

    async def take_back(self, workers: list[str]) -> None:
        """Submit anew the tasks that these workers hold, so that others get them."""
        for keys in (await self._client.processing(workers)).values():
            for key in keys:
                if restart := self._restarts.get(tuple(key) if isinstance(key, list) else key):
                    restart.set()

    async def _finishes(self, future: "Future[Any]") -> bool:
        """Wait for a task. False if it is taken back first."""
        restart = self._restarts[future.key] = asyncio.Event()
        waits = [asyncio.ensure_future(x) for x in (future.exception(), restart.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            if waits[0].done():
                waits[0].result()  # which raises if the cluster has failed
            return waits[0].done()
        finally:
            del self._restarts[future.key]
            for one in waits:
                one.cancel()

    def free(self, room: int) -> None:
        """Let other results come."""
        self._held -= room
        self._freed.set()

    def _linger(self) -> float:
        return min(_LINGER[0] * self._threads(), _LINGER[1])

    async def _start(self, payloads: list[bytes], priority: int = 0) -> "list[Future[Any]]":
        keys = [self._key() for _ in payloads]
        return self._client.map(self._function, payloads, key=keys, priority=priority, pure=False)

    def _key(self) -> tuple[str, int]:
        """Keys come in groups of the cluster's size. A scheduler remembers every group for good,
        and for each task of a much larger group it searches all idle workers.
        """
        if not 0 < self._members <= self._threads():
            self._group, self._members = f"sweep-{uuid.uuid4().hex}", 0
        self._members += 1
        return self._group, self._members

    async def _locate(self, futures: "list[Future[Any]]") -> list[tuple[int, list[str]]]:
        client, keys = self._client, [future.key for future in futures]
        sizes = await client.nbytes(keys, summary=False)
        workers = await client.who_has(futures) if client.direct_to_workers else {}
        return [(sizes[key], workers.get(key, [])) for key in keys]

    async def _take_room(self, size: int) -> int:
        room = max(size, _LEAST_ROOM)
        async with self._door:
            while self._held and self._held + room > tuning.WAITING_RESULT_BYTES:
                self._freed.clear()
                await self._freed.wait()
            self._held += room
        return room

    async def _fetch(
        self, future: "Future[Any]", size: int, workers: list[str]
    ) -> dict[Any, Any] | None:
        """Straight from the worker if the client may, which saves two passes over the bytes. Else,
        or if that fails, through the scheduler, which gives up on a worker that it has lost.
        """
        if workers and (found := await self._fetch_from(workers[0], future, size)):
            return found
        return await dask_private.from_scheduler(self._client, future)

    async def _fetch_from(
        self, worker: str, future: "Future[Any]", size: int
    ) -> dict[Any, Any] | None:
        """A slow worker is waited for: starting over would add to the load that makes it slow."""
        fetch: Any = asyncio.create_task(dask_private.from_worker(self._client, future.key, worker))
        try:
            for _ in range(
                math.ceil((_DIRECT[0] + _DIRECT[1] * size) / tuning.SLOW_WORKER_SECONDS)
            ):
                await asyncio.wait([fetch], timeout=tuning.SLOW_WORKER_SECONDS)
                if fetch.done():
                    return None if fetch.exception() else fetch.result()
                if worker not in (await self._client.who_has([future]))[future.key]:
                    break
            return None
        finally:
            if not fetch.cancel() and not fetch.cancelled():
                fetch.exception()  # or asyncio reports that nobody looked
