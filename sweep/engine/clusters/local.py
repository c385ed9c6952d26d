"""A Dask cluster on this machine's cores, which listens on loopback only."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from typing import Any

import dask
from dask.system import cpu_count
from distributed import Client, LocalCluster, Nanny, Security, Worker
from threadpoolctl import threadpool_limits

from sweep import system
from sweep.engine.clusters import Demand, Pool
from sweep.engine.clusters.dask_private import forget_worker
from sweep.engine.clusters.dask_setup import (
    ENCRYPTION,
    OWN_SCHEDULER,
    allow_files,
    check_timeouts,
    closing_within,
    quiet_logs,
)
from sweep.errors import InputError, install_command
from sweep.system import deferred_signals
from sweep.values import Whole

# The kernels release the GIL, so threads use all cores, start at once and need no `__main__`
# guard. Processes take seconds to start but survive a crash, and run Python plug-ins in parallel.
_WORTH_PROCESSES = 120.0  # seconds of work

_RESTART_SECONDS = 3.0
_LOOPBACK = "127.0.0.1"
_CLOSE_SECONDS = 10
_FILES_A_PROCESS = 20  # pipes, and both ends of its nanny's connections
_CONFIG: dict[str, Any] = OWN_SCHEDULER | {
    "distributed.worker.multiprocessing-method": system.START_METHOD,
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    "distributed.nanny.pre-spawn-environ": dict.fromkeys(
        ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1
    ),
}


def read_workers(workers: object) -> int:
    """The number of workers asked for; by default, the cores that this process may use."""
    return int(cpu_count()) if workers is None else Whole(1, 1024)(workers, "workers")


@contextmanager
def local_pool(workers: int, demand: Demand, *, from_command: bool = False) -> Iterator[Pool]:
    """`workers` threads; or, for the command line and work that is worth it, processes."""
    processes = from_command and (demand.has_plugins or demand.seconds > _WORTH_PROCESSES)
    dashboard = processes and find_spec("bokeh") is not None
    check_timeouts()
    files = _FILES_A_PROCESS * (workers if processes else 1)
    allow_files(
        files,
        f"{workers:,} local worker{'s' * (workers > 1)}",
        "raise that limit, or use fewer workers",
    )
    security = _security()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        if not dashboard:
            stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": []}))
        stack.enter_context(quiet_logs())
        stack.enter_context(threadpool_limits(1))
        scratch = stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
        stack.enter_context(dask.config.set({"temporary-directory": scratch}))
        # A terminal sends Ctrl-C to workers too, but it is the driver that ends them.
        with deferred_signals(), system.children_ignore_ctrl_c() if processes else nullcontext():
            cluster = LocalCluster(
                n_workers=workers if processes else 1,
                threads_per_worker=1 if processes else workers,
                processes=processes,
                host=_LOOPBACK,
                protocol="tls://" if security else "tcp://",
                security=security,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": dashboard},
                memory_limit=0,
                silence_logs=logging.CRITICAL + 1,
            )
            stack.enter_context(closing_within(_CLOSE_SECONDS, cluster))
            stack.callback(_end_workers, cluster)
            client = Client(cluster, set_as_default=False, direct_to_workers=True)
            stack.enter_context(closing_within(_CLOSE_SECONDS, client))
        note = f"Dashboard: {cluster.dashboard_link}" if dashboard else None
        yield Pool(client, _Reviver(cluster).tend, note) if processes else Pool(client)


def _security() -> Security | None:
    """Loopback goes without TLS, unless Dask's configuration demands it."""
    if not dask.config.get(ENCRYPTION):
        return None
    if find_spec("cryptography") is None:
        raise InputError(
            f"Dask's {ENCRYPTION} is set, which needs a package: {install_command('cryptography')}"
        )
    return Security.temporary()  # type: ignore[no-any-return]


def _end_workers(cluster: LocalCluster) -> None:
    """End the workers without waiting for tasks that nobody wants any more."""

    async def drop_all() -> None:
        await asyncio.gather(*map(_drop, cluster.workers.values()), return_exceptions=True)

    with suppress(TimeoutError):
        cluster.sync(drop_all, callback_timeout=_CLOSE_SECONDS)


async def _drop(worker: Nanny | Worker) -> None:
    if isinstance(worker, Worker):
        await worker.close(executor_wait=False)
    else:
        await worker.close(timeout=0.5)


class _Reviver:
    """A nanny restarts its worker, unless that died while it was still starting. This does."""

    def __init__(self, cluster: LocalCluster) -> None:
        self._cluster, self._size = cluster, len(cluster.workers)
        self._last_seen: dict[int, float] = {}

    def tend(self) -> None:
        now = time.monotonic()
        for name, nanny in list(self._cluster.workers.items()):
            if name not in self._last_seen or nanny.is_alive():
                self._last_seen[name] = now
            is_lost = now - self._last_seen[name] > _RESTART_SECONDS
            if is_lost and forget_worker(self._cluster, name):
                del self._last_seen[name]
                nanny.loop.add_callback(_drop, nanny)
                self._cluster.scale(self._size)
