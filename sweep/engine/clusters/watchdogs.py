"""Notice a scheduler that is gone or frozen.

A frozen process keeps its connections open, and Dask's calls have no deadlines. So nothing waits
on a call: the driver waits in short steps, and asks after each whether the scheduler still answers.

Notice workers that Dask has paused for lack of memory. They would keep their tasks for good.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from distributed import Client

from sweep import tuning
from sweep.engine.clusters import dask_private
from sweep.engine.clusters.dask_setup import CONNECT, seconds_of
from sweep.engine.clusters.transfer import Transfer
from sweep.errors import SweepError

LOST = "lost the scheduler, or it dropped our tasks. What had arrived is saved: run this again"
_TICK = 0.5
_THREADS_A_SECOND = 2000  # an answer lists every worker, so a large cluster is asked less often


class SchedulerWatchdog:
    """Keeps asking a client's scheduler how many threads it has."""

    def __init__(self, client: Client, tell: Callable[[str], None]) -> None:
        """Returns with the first answer."""
        self._client, self._tell = client, tell
        self._patience = 2 * seconds_of(CONNECT)
        self._silence = 0.0  # counted in ticks, so that a driver that was suspended blames nobody
        self._refused = 0  # questions in a row
        self._has_warned = False
        self._answered = threading.Event()
        self.threads = 0
        loop = dask_private.loop_of(client)
        self._asking = asyncio.run_coroutine_threadsafe(self._keep_asking(), loop)
        try:
            while not self._answered.wait(0.1):
                self.check()
        except BaseException:
            self.close()
            raise

    def check(self) -> None:
        """Warn of a silent scheduler, and raise SweepError once it counts as lost."""
        if not dask_private.is_running(self._client) or self._refused > 1:
            raise SweepError(LOST)
        silence = self._silence
        if silence >= self._patience:
            raise SweepError(
                f"lost the scheduler: it has not answered for {silence:.0f} s. What had arrived is "
                f"saved: run this again. If it was only busy, raise Dask's {CONNECT}"
            )
        if (is_late := silence >= self._patience / 6) != self._has_warned:
            self._has_warned = is_late
            self._tell(
                f"Warning: the scheduler has not answered for {silence:.0f} s. After "
                f"{self._patience:.0f} s this run saves and ends."
                if is_late
                else "The scheduler answers again."
            )

    def wait(self, call: Future[Any]) -> Any:
        """The result of a call that needs the scheduler."""
        try:
            while not call.done():
                with suppress(TimeoutError):
                    call.exception(0.1)
                self.check()
            return call.result()
        finally:
            call.cancel()

    def close(self) -> None:
        """Stop asking."""
        with suppress(RuntimeError):  # the client's loop may be gone
            self._asking.cancel()

    async def _keep_asking(self) -> None:
        while True:
            question = asyncio.create_task(self._ask())
            try:
                while not (await asyncio.wait([question], timeout=_TICK))[0]:
                    self._silence += _TICK
            finally:
                question.cancel()
            await asyncio.sleep(_TICK + self.threads / _THREADS_A_SECOND)

    async def _ask(self) -> None:
        try:
            self.threads = sum((await self._client.nthreads()).values())
        except Exception:
            self._refused += 1
        else:
            self._refused, self._silence = 0, 0.0
            self._answered.set()


_ADVICE = "give them more memory, or set Dask's distributed.worker.memory.pause to false"


class PausedWorkersWatchdog:
    """Whenever no result has come for a while, moves tasks away from paused workers."""

    def __init__(self, client: Client, transfer: Transfer, tell: Callable[[str], None]) -> None:
        self._client, self._transfer, self._tell = client, transfer, tell
        self._last_result = time.monotonic()
        self._paused, self._all_for = 0, 0.0  # how many are paused, and for how long all have been
        self._has_warned = False
        loop = dask_private.loop_of(client)
        self._watching = asyncio.run_coroutine_threadsafe(self._watch(), loop)

    def note_result(self) -> None:
        """The cluster is alive."""
        self._last_result, self._all_for = time.monotonic(), 0.0

    def check(self) -> None:
        """Warn once, and raise SweepError if no worker has been able to work for too long."""
        if self._paused and not self._has_warned:
            self._has_warned = True
            self._tell(
                f"Warning: Dask has paused {self._paused:,} of the workers, whose memory is nearly "
                f"full. Their tasks go to others. To use them, {_ADVICE}."
            )
        if self._all_for >= tuning.ALL_PAUSED_SECONDS:
            raise SweepError(
                "Dask has paused every worker, as their memory is nearly full. What had arrived "
                f"is saved: {_ADVICE}, and run this again"
            )

    def close(self) -> None:
        """Stop watching."""
        with suppress(RuntimeError):  # the client's loop may be gone
            self._watching.cancel()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(tuning.QUIET_SECONDS)
            if time.monotonic() - self._last_result > tuning.QUIET_SECONDS:
                with suppress(Exception):  # a lost scheduler is noticed elsewhere
                    await self._look()

    async def _look(self) -> None:
        paused = await dask_private.paused_workers(self._client)
        self._paused, are_all = len(paused), 0 < len(paused) >= len(await self._client.nthreads())
        self._all_for = self._all_for + tuning.QUIET_SECONDS if are_all else 0.0
        if paused and not are_all:
            await self._transfer.take_back(paused)
