"""Notice two ways in which a cluster can stall without any error.

The scheduler may be gone or frozen. A frozen process keeps its connections open, and Dask's calls
have no deadlines. So the driver never waits on a call. It waits in short steps, and asks a
`SchedulerWatchdog` after each step whether the scheduler still answers.

Dask may also pause workers for lack of memory, and those would keep their tasks for good. A
`PausedWorkersWatchdog` has their tasks submitted again.

Each watchdog runs a coroutine on the client's event loop, which only takes notes. Warnings and
errors come from `check`, which the driver calls from its own thread.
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
from sweep.engine.clusters.dask_setup import CONNECT, timeout_seconds
from sweep.engine.clusters.transfer import Transfer
from sweep.errors import SweepError

# The error that ends a run whose scheduler is gone.
LOST = "lost the scheduler, or it dropped our tasks. What had arrived is saved: run this again"

# What a user can do about paused workers.
_MEMORY_ADVICE = "give them more memory, or set Dask's distributed.worker.memory.pause to false"

# The shortest pause between questions to the scheduler, and the step in which silence is counted.
_TICK_SECONDS = 0.5

# An answer lists every worker, so the pause between questions grows with the cluster: by one second
# for this many threads.
_THREADS_A_SECOND = 2000


class SchedulerWatchdog:
    """Keeps asking a client's scheduler how many threads its workers have.

    `threads` is the latest answer. `tell` shows the user a note.
    """

    def __init__(self, client: Client, tell: Callable[[str], None]) -> None:
        """Start asking, and wait for the first answer."""
        self._client = client
        self._tell = tell
        self._longest_silence = 2 * timeout_seconds(CONNECT)
        # These seconds are counted in ticks, not read from a clock. So a driver that was suspended
        # does not blame the scheduler.
        self._silence = 0.0
        self._failures_in_a_row = 0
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
        """Warn of a silent scheduler, and raise SweepError once the scheduler counts as lost."""
        if not dask_private.is_running(self._client) or self._failures_in_a_row > 1:
            raise SweepError(LOST)
        silence = self._silence
        if silence >= self._longest_silence:
            raise SweepError(
                f"lost the scheduler: it has not answered for {silence:.0f} s. What had arrived is "
                f"saved: run this again. If it was only busy, raise Dask's {CONNECT}"
            )
        is_late = silence >= self._longest_silence / 6
        if is_late and not self._has_warned:
            self._has_warned = True
            self._tell(
                f"Warning: the scheduler has not answered for {silence:.0f} s. After "
                f"{self._longest_silence:.0f} s this run saves and ends."
            )
        elif self._has_warned and not is_late:
            self._has_warned = False
            self._tell("The scheduler answers again.")

    def wait(self, call: Future[Any]) -> Any:
        """Return the result of a call to the scheduler, or raise SweepError if that is lost."""
        try:
            while not call.done():
                with suppress(TimeoutError):
                    call.exception(0.1)  # waits, without raising what the call raised
                self.check()
            return call.result()
        finally:
            call.cancel()

    def close(self) -> None:
        """Stop asking the scheduler."""
        with suppress(RuntimeError):  # the client's loop may be gone
            self._asking.cancel()

    async def _keep_asking(self) -> None:
        """Ask one question after another, and count how long each stays unanswered."""
        while True:
            question = asyncio.create_task(self._ask())
            try:
                while True:
                    done, _ = await asyncio.wait([question], timeout=_TICK_SECONDS)
                    if done:
                        break
                    self._silence += _TICK_SECONDS
            finally:
                question.cancel()
            await asyncio.sleep(_TICK_SECONDS + self.threads / _THREADS_A_SECOND)

    async def _ask(self) -> None:
        try:
            threads_by_worker = await self._client.nthreads()
            self.threads = sum(threads_by_worker.values())
        except Exception:
            self._failures_in_a_row += 1
        else:
            self._failures_in_a_row = 0
            self._silence = 0.0
            self._answered.set()


class PausedWorkersWatchdog:
    """Moves tasks away from paused workers, whenever no result has come for a while.

    `transfer` has the tasks that are in flight. `tell` shows the user a note.
    """

    def __init__(self, client: Client, transfer: Transfer, tell: Callable[[str], None]) -> None:
        self._client = client
        self._transfer = transfer
        self._tell = tell
        self._last_result = time.monotonic()
        self._paused_count = 0
        self._seconds_all_paused = 0.0
        self._has_warned = False
        loop = dask_private.loop_of(client)
        self._watching = asyncio.run_coroutine_threadsafe(self._watch(), loop)

    def note_result(self) -> None:
        """Record that a result has just come, which shows that some worker is not paused."""
        self._last_result = time.monotonic()
        self._seconds_all_paused = 0.0

    def check(self) -> None:
        """Warn once of paused workers, and raise SweepError if all have been paused for long."""
        if self._paused_count and not self._has_warned:
            self._has_warned = True
            self._tell(
                f"Warning: Dask has paused {self._paused_count:,} of the workers, whose memory is "
                f"nearly full. Their tasks go to others. To use them, {_MEMORY_ADVICE}."
            )
        if self._seconds_all_paused >= tuning.ALL_PAUSED_SECONDS:
            raise SweepError(
                "Dask has paused every worker, as their memory is nearly full. What had arrived "
                f"is saved: {_MEMORY_ADVICE}, and run this again"
            )

    def close(self) -> None:
        """Stop watching the workers."""
        with suppress(RuntimeError):  # the client's loop may be gone
            self._watching.cancel()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(tuning.QUIET_SECONDS)
            if time.monotonic() - self._last_result > tuning.QUIET_SECONDS:
                with suppress(Exception):  # the other watchdog notices a lost scheduler
                    await self._relieve_paused_workers()

    async def _relieve_paused_workers(self) -> None:
        """Count the paused workers, and take their tasks back if any other worker is left."""
        paused = await dask_private.paused_workers(self._client)
        are_all_paused = False
        if paused:
            workers = await self._client.nthreads()
            are_all_paused = len(paused) >= len(workers)
        self._paused_count = len(paused)
        if are_all_paused:
            self._seconds_all_paused += tuning.QUIET_SECONDS
        else:
            self._seconds_all_paused = 0.0
            if paused:
                await self._transfer.take_back(paused)
