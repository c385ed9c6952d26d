"""All that this package uses of Dask's and dask-jobqueue's private parts.

Each function has a way round a part that a later version lacks, or says which version to install.
"""

import asyncio
import inspect
from contextlib import suppress
from typing import Any

import distributed.worker
from distributed import Client, Future, LocalCluster, Scheduler

from sweep import tuning
from sweep.errors import SweepError, install_command

TESTED = "distributed==2026.11.0"


def _needed(owner: Any, name: str) -> Any:
    if (part := getattr(owner, name, None)) is None:
        raise SweepError(
            f"this version of Dask has no {type(owner).__name__}.{name}, which babai-sweep needs. "
            f"Install one that has: {install_command(TESTED)}"
        )
    return part


def loop_of(client: Client) -> asyncio.AbstractEventLoop:
    """The event loop on which a client's calls can be awaited."""
    return _needed(_needed(client, "loop"), "asyncio_loop")  # type: ignore[no-any-return]


def is_running(client: Client) -> bool:
    """Whether a client is connected. If it does not say, its calls will fail soon enough."""
    return bool(getattr(client, "status", "running") == "running")


async def from_worker(client: Client, key: Any, worker: str) -> dict[Any, Any] | None:
    """A result by its key, straight from a worker. The public way cannot be given up."""
    fetch = getattr(distributed.worker, "get_data_from_worker", None)
    rpc = getattr(client, "rpc", None)
    return (await fetch(rpc, [key], worker)).get("data") if fetch and rpc else None


async def from_scheduler(client: Client, future: "Future[Any]") -> dict[Any, Any] | None:
    """A result by its key, or None if its worker is gone.

    The public way would wait for it to be computed again, and keep other results waiting too.
    """
    with suppress(AttributeError, TypeError):
        scheduler: Any = client.scheduler
        return (await scheduler.gather(keys=[future.key])).get("data")  # type: ignore[no-any-return]
    return {future.key: await client.gather(future, asynchronous=True)}


async def paused_workers(client: Client) -> list[str]:
    """Those that take no tasks for lack of memory. On the loop, the public answer is stale."""
    with suppress(AttributeError, KeyError, TypeError):
        scheduler: Any = client.scheduler
        workers = (await scheduler.identity())["workers"]
        return [address for address, about in workers.items() if about["status"] == "paused"]
    return []


class CalmScheduler(Scheduler):
    """Asks for fewer heartbeats: still two or more before Dask would give a worker up.

    A Dask without this method never calls it, and keeps its own rate.
    """

    def heartbeat_worker(self, *arguments: Any, **report: Any) -> Any:
        answer = super().heartbeat_worker(*arguments, **report)
        if isinstance(answer, dict) and (usual := answer.get("heartbeat-interval")):
            answer["heartbeat-interval"] = max(
                usual, len(self.workers) / tuning.HEARTBEATS_PER_SECOND
            )
        return answer


def worker_names(scheduler: Scheduler) -> list[str]:
    """It is called from another thread than the scheduler's, so it reads a copy."""
    return [str(name) for name in _needed(scheduler, "aliases").copy()]


def forget_worker(cluster: LocalCluster, name: int) -> bool:
    """Have a cluster start another worker when it is next scaled. Says whether it will."""
    if name not in getattr(cluster, "worker_spec", ()):
        return False
    del cluster.workers[name], cluster.worker_spec[name]
    return True


def job_class(cluster_class: type) -> Any:
    """The class that writes the scripts of one of dask-jobqueue's clusters."""
    if (found := getattr(cluster_class, "job_cls", None)) is None:
        advice = install_command("dask-jobqueue==0.9.0")
        raise SweepError(f"this version of dask-jobqueue is not supported: {advice}")
    return found


def job_options(job_class: type) -> set[str]:
    """The arguments of that class, with those that it passes on to its bases."""
    bases = (base for base in inspect.getmro(job_class) if "__init__" in vars(base))
    return {
        key for base in bases if base is not object for key in inspect.signature(base).parameters
    }
