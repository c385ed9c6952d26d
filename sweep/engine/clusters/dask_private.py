"""All that this package uses of Dask's and dask-jobqueue's private parts.

A later version may lack any of those parts. Each function here then either does without the part,
or raises a SweepError that says which version to install.
"""

import asyncio
import inspect
from contextlib import suppress
from typing import Any

import distributed.worker
from distributed import Client, Future, LocalCluster, Scheduler

from sweep import tuning
from sweep.errors import SweepError, install_command

# Versions that are known to have every part that is used here.
_TESTED_DASK = "distributed==2026.11.0"
_TESTED_JOBQUEUE = "dask-jobqueue==0.9.0"


def loop_of(client: Client) -> asyncio.AbstractEventLoop:
    """Return the event loop on which a client's calls can be awaited."""
    tornado_loop = _require(client, "loop")
    return _require(tornado_loop, "asyncio_loop")  # type: ignore[no-any-return]


def is_running(client: Client) -> bool:
    """Return whether a client is connected.

    A client without a status counts as connected. If it is not, its calls will fail soon enough.
    """
    return bool(getattr(client, "status", "running") == "running")


async def from_worker(client: Client, key: Any, worker: str) -> dict[Any, Any] | None:
    """Fetch a task's result straight from a worker, and return it as `{key: result}`.

    The answer is empty or None if the worker lacks the result, or if Dask lacks this way to fetch.
    Dask's public way is not used, because it cannot be given up once it has begun.
    """
    fetch = getattr(distributed.worker, "get_data_from_worker", None)
    rpc = getattr(client, "rpc", None)
    if not (fetch and rpc):
        return None
    response = await fetch(rpc, [key], worker)
    return response.get("data")  # type: ignore[no-any-return]


async def from_scheduler(client: Client, future: "Future[Any]") -> dict[Any, Any] | None:
    """Fetch a task's result through the scheduler, and return it as `{key: result}`.

    Return None if the worker that had the result is gone. Dask's public way is only the fallback,
    because it would wait for the result to be computed again, and keep other results waiting too.
    """
    with suppress(AttributeError, TypeError):
        scheduler: Any = client.scheduler
        response = await scheduler.gather(keys=[future.key])
        return response.get("data")  # type: ignore[no-any-return]
    return {future.key: await client.gather(future, asynchronous=True)}


async def paused_workers(client: Client) -> list[str]:
    """Return the addresses of the workers that take no tasks for lack of memory.

    Dask's public answer is stale when it is asked for on the event loop.
    """
    with suppress(AttributeError, KeyError, TypeError):
        scheduler: Any = client.scheduler
        workers = (await scheduler.identity())["workers"]
        return [address for address, worker in workers.items() if worker["status"] == "paused"]
    return []


class CalmScheduler(Scheduler):
    """A scheduler that asks many workers for fewer heartbeats than Dask's own does.

    A worker still sends two or more before Dask would give the worker up. A version of Dask
    without `heartbeat_worker` never calls that method, and keeps its own rate.
    """

    def heartbeat_worker(self, *arguments: Any, **report: Any) -> Any:
        """Answer a worker's heartbeat, and lengthen the interval until its next one."""
        answer = super().heartbeat_worker(*arguments, **report)
        if isinstance(answer, dict) and answer.get("heartbeat-interval"):
            calm_interval = len(self.workers) / tuning.HEARTBEATS_PER_SECOND
            answer["heartbeat-interval"] = max(answer["heartbeat-interval"], calm_interval)
        return answer


def worker_names(scheduler: Scheduler) -> list[str]:
    """Return the names of the workers that are connected to a scheduler in this process."""
    # The caller is on another thread than the scheduler, so this reads a copy.
    aliases = _require(scheduler, "aliases").copy()
    return [str(name) for name in aliases]


def forget_worker(cluster: LocalCluster, name: int) -> bool:
    """Make a cluster forget a worker, so that it starts another when it is next scaled.

    Return whether that could be done.
    """
    if name not in getattr(cluster, "worker_spec", ()):
        return False
    del cluster.workers[name]
    del cluster.worker_spec[name]
    return True


def job_class(cluster_class: type) -> Any:
    """Return the class that writes the job scripts of one of dask-jobqueue's clusters."""
    script_writer = getattr(cluster_class, "job_cls", None)
    if script_writer is None:
        advice = install_command(_TESTED_JOBQUEUE)
        raise SweepError(f"this version of dask-jobqueue is not supported: {advice}")
    return script_writer


def job_options(job_class: type) -> set[str]:
    """Return the names of a job class's arguments, with those that it passes on to its bases."""
    names: set[str] = set()
    for base in inspect.getmro(job_class):
        if base is not object and "__init__" in vars(base):
            names.update(inspect.signature(base).parameters)
    return names


def _require(owner: Any, name: str) -> Any:
    """Return an attribute of one of Dask's objects, or raise SweepError if it has none."""
    part = getattr(owner, name, None)
    if part is None:
        raise SweepError(
            f"this version of Dask has no {type(owner).__name__}.{name}, which babai-sweep needs. "
            f"Install one that has: {install_command(_TESTED_DASK)}"
        )
    return part
