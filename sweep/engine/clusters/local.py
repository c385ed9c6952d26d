"""Start a Dask cluster on this machine's cores, which listens on loopback only.

Its workers are threads or processes. The kernels release the GIL, so threads use all cores, start
at once and need no `__main__` guard. Processes take seconds to start, but they survive a crash,
and they run plug-ins, which are the user's own Python functions, in parallel.
"""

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

# The only address that the cluster listens on.
_LOOPBACK = "127.0.0.1"

# Work that takes more seconds than this on one core is worth starting processes for.
_WORTH_PROCESSES = 120.0

# A worker process that has been dead for this long will not be restarted by its nanny.
_RESTART_SECONDS = 3.0

# The longest wait for the workers, the client or the cluster to close.
_CLOSE_SECONDS = 10

# The driver's open files for each worker process: pipes, and both ends of its nanny's connections.
_FILES_A_PROCESS = 20

# Dask's configuration while the cluster runs.
_CONFIG: dict[str, Any] = OWN_SCHEDULER | {
    "distributed.worker.multiprocessing-method": system.START_METHOD,
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    "distributed.nanny.pre-spawn-environ": dict.fromkeys(
        ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1
    ),
}


def read_workers(workers: object) -> int:
    """Return the number of workers that the user gave, or raise InputError if it is not valid.

    For None, return the number of cores that this process may use.
    """
    if workers is None:
        return int(cpu_count())
    return Whole(1, 1024)(workers, "workers")


@contextmanager
def local_pool(workers: int, demand: Demand, *, from_command: bool = False) -> Iterator[Pool]:
    """Start a cluster of so many workers, yield it, and close it on leaving.

    The workers are threads. They are processes only with `from_command`, which the command line
    sets, and only if the work that `demand` describes is long or calls plug-ins.
    """
    use_processes = from_command and (demand.has_plugins or demand.seconds > _WORTH_PROCESSES)
    has_dashboard = use_processes and find_spec("bokeh") is not None
    check_timeouts()
    processes = workers if use_processes else 1
    peers = f"{workers:,} local workers" if workers > 1 else f"{workers} local worker"
    allow_files(_FILES_A_PROCESS * processes, peers, "raise that limit, or use fewer workers")
    security = _security()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        if not has_dashboard:
            stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": []}))
        stack.enter_context(quiet_logs())
        stack.enter_context(threadpool_limits(1))
        scratch = stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
        stack.enter_context(dask.config.set({"temporary-directory": scratch}))

        # A terminal sends Ctrl-C to worker processes too, but it is the driver that ends them.
        shield_workers = system.children_ignore_ctrl_c if use_processes else nullcontext
        with deferred_signals(), shield_workers():
            cluster = LocalCluster(
                n_workers=processes,
                threads_per_worker=1 if use_processes else workers,
                processes=use_processes,
                host=_LOOPBACK,
                protocol="tls://" if security else "tcp://",
                security=security,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": has_dashboard},
                memory_limit=0,
                silence_logs=logging.CRITICAL + 1,
            )
            stack.enter_context(closing_within(_CLOSE_SECONDS, cluster))
            stack.callback(_end_workers, cluster)
            client = Client(cluster, set_as_default=False, direct_to_workers=True)
            stack.enter_context(closing_within(_CLOSE_SECONDS, client))

        if use_processes:
            note = f"Dashboard: {cluster.dashboard_link}" if has_dashboard else None
            yield Pool(client, _WorkerReplacer(cluster).tend, note)
        else:
            yield Pool(client)


def _security() -> Security | None:
    """Return temporary keys if Dask's configuration demands TLS. Otherwise loopback needs none."""
    if not dask.config.get(ENCRYPTION):
        return None
    if find_spec("cryptography") is None:
        raise InputError(
            f"Dask's {ENCRYPTION} is set, which needs a package: {install_command('cryptography')}"
        )
    return Security.temporary()  # type: ignore[no-any-return]


def _end_workers(cluster: LocalCluster) -> None:
    """End the workers without waiting for tasks that nobody wants any more."""

    async def end_all() -> None:
        await asyncio.gather(*map(_end_worker, cluster.workers.values()), return_exceptions=True)

    with suppress(TimeoutError):
        cluster.sync(end_all, callback_timeout=_CLOSE_SECONDS)


async def _end_worker(worker: Nanny | Worker) -> None:
    if isinstance(worker, Worker):
        await worker.close(executor_wait=False)
    else:
        await worker.close(timeout=0.5)


class _WorkerReplacer:
    """Replaces the worker processes that Dask does not restart.

    Dask gives each process a nanny, which restarts it unless it died while it was still starting.
    """

    def __init__(self, cluster: LocalCluster) -> None:
        self._cluster = cluster
        self._size = len(cluster.workers)
        self._last_alive: dict[int, float] = {}  # the time, by the worker's name

    def tend(self) -> None:
        """Start a new worker for each one that has stayed dead for some seconds."""
        now = time.monotonic()
        for name, nanny in list(self._cluster.workers.items()):
            if name not in self._last_alive or nanny.is_alive():
                self._last_alive[name] = now
            is_lost = now - self._last_alive[name] > _RESTART_SECONDS
            if is_lost and forget_worker(self._cluster, name):
                del self._last_alive[name]
                nanny.loop.add_callback(_end_worker, nanny)
                self._cluster.scale(self._size)
