"""Send tasks to a scheduler and bring their results back. All of it runs on the client's loop.

A task is a payload of bytes, on which a worker calls one fixed function. Dask's cost is per message
rather than per task, so tasks that come at about the same time go to the scheduler in one batch.

Results must not fill the driver's memory. So a result is fetched only once room has been reserved
for it, out of `tuning.WAITING_RESULT_BYTES`. Until then it waits on its worker.
"""

import asyncio
import math
import uuid
from collections.abc import Awaitable, Callable
from typing import Any

from distributed import Client, Future

from sweep import tuning
from sweep.engine.clusters import dask_private

# Every result reserves at least this many bytes, which also bounds the number of connections.
_LEAST_ROOM = 2**21

# The most bytes of tasks in one batch. Dask warns of a message of 10 MB.
_BATCH_BYTES = 2**22

# A batch stays open for this many seconds for each thread of the cluster, up to the longest time.
_BATCH_SECONDS_A_THREAD = 1e-4
_LONGEST_BATCH_SECONDS = 0.25

# A worker has this long to hand a result straight to the driver, and more for each byte.
_FETCH_SECONDS = 30.0
_FETCH_SECONDS_A_BYTE = 1e-6


class Transfer:
    """Runs one function on many payloads, on the workers of a Dask client.

    `threads` returns how many threads the workers have at present.
    """

    def __init__(
        self, client: Client, function: Callable[[bytes], Any], threads: Callable[[], int]
    ) -> None:
        self._client = client
        self._function = function
        self._threads = threads
        # For the key of each unfinished task, an event that has the task submitted again.
        self._restarts: dict[Any, asyncio.Event] = {}
        self._submissions = _Batcher(self._submit, self._batch_seconds)
        self._lookups = _Batcher(self._locate, self._batch_seconds)
        self._key_group = ""
        self._keys_in_group = 0
        self._reserved_bytes = 0
        self._turn_to_reserve = asyncio.Lock()
        self._room_was_freed = asyncio.Event()

    async def run(self, payload: bytes, urgent: bool = False) -> tuple[Any, int]:
        """Run the function on a payload, and return its outcome and the room reserved for that.

        The outcome is the function's result, or the exception with which the task failed. The
        caller gives the room back with `free`. An exception that this method raises is a failure
        of the cluster, not of the task. An `urgent` task goes before the others.
        """
        if urgent:
            (future,) = await self._submit([payload], priority=1)
        else:
            future = await self._submissions.answer(payload, len(payload))
        try:
            while await self._finishes(future):
                error = await future.exception()
                if error is not None:
                    return error, 0
                if future.cancelled():
                    raise ConnectionError("the scheduler dropped the task")
                size, workers = await self._lookups.answer(future)
                room = await self._reserve_room(size)
                fetched = await self._fetch(future, size, workers)
                if fetched:
                    return fetched[future.key], room
                self.free(room)
                await asyncio.sleep(0.5)  # its worker is gone, and the task is about to run again
        finally:
            future.release()
        return await self.run(payload, urgent=True)  # the task was taken back from its worker

    def free(self, room: int) -> None:
        """Give back the room that `run` reserved for a result, so that other results can come."""
        self._reserved_bytes -= room
        self._room_was_freed.set()

    async def take_back(self, workers: list[str]) -> None:
        """Submit anew the tasks that these workers hold, so that other workers get them."""
        keys_by_worker = await self._client.processing(workers)
        for keys in keys_by_worker.values():
            for key in keys:
                hashable_key = tuple(key) if isinstance(key, list) else key
                if hashable_key in self._restarts:
                    self._restarts[hashable_key].set()

    def _batch_seconds(self) -> float:
        return min(_BATCH_SECONDS_A_THREAD * self._threads(), _LONGEST_BATCH_SECONDS)

    async def _submit(self, payloads: list[bytes], priority: int = 0) -> "list[Future[Any]]":
        keys = [self._next_key() for _ in payloads]
        return self._client.map(self._function, payloads, key=keys, priority=priority, pure=False)

    def _next_key(self) -> tuple[str, int]:
        """Return a new key for a task: the name of a group, and a number within the group.

        A group has about as many tasks as the cluster has threads. Smaller groups would pile up,
        since a scheduler remembers every group for good. For each task of a much larger group, a
        scheduler searches all idle workers.
        """
        if self._keys_in_group == 0 or self._keys_in_group > self._threads():
            self._key_group = f"sweep-{uuid.uuid4().hex}"
            self._keys_in_group = 0
        self._keys_in_group += 1
        return self._key_group, self._keys_in_group

    async def _finishes(self, future: "Future[Any]") -> bool:
        """Wait for a task to end and return True, or return False if it is taken back first."""
        restart = asyncio.Event()
        self._restarts[future.key] = restart
        ending: asyncio.Future[Any] = asyncio.ensure_future(future.exception())
        taking_back = asyncio.ensure_future(restart.wait())
        try:
            await asyncio.wait([ending, taking_back], return_when=asyncio.FIRST_COMPLETED)
            if not ending.done():
                return False
            ending.result()  # raises if the cluster has failed
            return True
        finally:
            del self._restarts[future.key]
            ending.cancel()
            taking_back.cancel()

    async def _locate(self, futures: "list[Future[Any]]") -> list[tuple[int, list[str]]]:
        """Return the size of each finished task's result, and the workers to fetch it from.

        No workers are named if the client may not connect to workers.
        """
        client = self._client
        keys = [future.key for future in futures]
        sizes = await client.nbytes(keys, summary=False)
        workers = await client.who_has(futures) if client.direct_to_workers else {}
        return [(sizes[key], workers.get(key, [])) for key in keys]

    async def _reserve_room(self, size: int) -> int:
        """Wait until a result of `size` bytes fits in the driver, and return the bytes reserved.

        A result that is larger than the whole budget comes when no other result is there.
        """
        room = max(size, _LEAST_ROOM)
        budget = tuning.WAITING_RESULT_BYTES
        async with self._turn_to_reserve:
            while self._reserved_bytes and self._reserved_bytes + room > budget:
                self._room_was_freed.clear()
                await self._room_was_freed.wait()
            self._reserved_bytes += room
        return room

    async def _fetch(
        self, future: "Future[Any]", size: int, workers: list[str]
    ) -> dict[Any, Any] | None:
        """Return a task's result as `{key: result}`, or None if its worker is gone.

        The result comes straight from the first of the `workers`, which saves two passes over the
        bytes. Failing that it comes through the scheduler, which gives up on a lost worker.
        """
        if workers:
            fetched = await self._fetch_from_worker(workers[0], future, size)
            if fetched:
                return fetched
        return await dask_private.from_scheduler(self._client, future)

    async def _fetch_from_worker(
        self, worker: str, future: "Future[Any]", size: int
    ) -> dict[Any, Any] | None:
        """Return a task's result as `{key: result}`, or None if the worker does not deliver.

        A slow worker is waited for while the scheduler says that it has the result. Starting over
        would add to the load that makes the worker slow.
        """
        allowed_seconds = _FETCH_SECONDS + _FETCH_SECONDS_A_BYTE * size
        fetch: Any = asyncio.create_task(dask_private.from_worker(self._client, future.key, worker))
        try:
            for _ in range(math.ceil(allowed_seconds / tuning.SLOW_WORKER_SECONDS)):
                await asyncio.wait([fetch], timeout=tuning.SLOW_WORKER_SECONDS)
                if fetch.done():
                    return None if fetch.exception() else fetch.result()
                holders = await self._client.who_has([future])
                if worker not in holders[future.key]:
                    break
            return None
        finally:
            was_running = fetch.cancel()
            if not was_running and not fetch.cancelled():
                fetch.exception()  # or asyncio reports that nobody looked at the exception


class _Batcher:
    """Gathers the items that come at about the same time, and has one call answer them all.

    `answer_all` takes a batch of items and returns an answer for each. `open_seconds` returns how
    long a new batch is to wait for further items.
    """

    def __init__(
        self,
        answer_all: Callable[[list[Any]], Awaitable[list[Any]]],
        open_seconds: Callable[[], float],
    ) -> None:
        self._answer_all = answer_all
        self._open_seconds = open_seconds
        # The batch that is open: its items, their size, and the task that will answer them.
        self._items: list[Any] = []
        self._bytes = 0
        self._answers: asyncio.Task[list[Any]]

    async def answer(self, item: Any, size: int = 0) -> Any:
        """Add an item of `size` bytes to a batch, and return the answer to that item.

        Cancelling this call cancels the whole batch.
        """
        if not self._items or self._bytes + size > _BATCH_BYTES:
            self._items = []
            self._bytes = 0
            self._answers = asyncio.create_task(self._wait_and_answer(self._items))
        index = len(self._items)
        self._items.append(item)
        self._bytes += size
        answers = await self._answers
        return answers[index]

    async def _wait_and_answer(self, items: list[Any]) -> list[Any]:
        await asyncio.sleep(self._open_seconds())
        if items is self._items:  # close the batch, unless it was full and another has been opened
            self._items = []
        return await self._answer_all(items)
