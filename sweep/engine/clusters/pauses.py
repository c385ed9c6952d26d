"""Notice workers that Dask has paused for lack of memory. They would keep their tasks for good."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from distributed import Client

from sweep import tuning
from sweep.engine.clusters import dask_private
from sweep.engine.clusters.transfer import Transfer
from sweep.errors import SweepError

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
