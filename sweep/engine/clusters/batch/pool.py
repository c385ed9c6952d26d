"""Have dask-jobqueue write the script of one job. It quotes nothing, so that is done here.

A scheduler in this process, with workers that run as batch jobs.
"""

import logging
import math
import shlex
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from ipaddress import ip_address
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any, cast

import dask
from distributed import Client, Scheduler, Security, SpecCluster
from distributed.utils import get_ip_interface

from sweep.engine.clusters import Demand, Pool, dask_private
from sweep.engine.clusters.batch.cluster_file import Batch, read_batch
from sweep.engine.clusters.batch.keeper import Keeper
from sweep.engine.clusters.batch.systems import SYSTEMS, Unanswered
from sweep.engine.clusters.dask_private import CalmScheduler, worker_names
from sweep.engine.clusters.dask_setup import (
    OWN_SCHEDULER,
    allow_files,
    check_timeouts,
    closing_within,
    quiet_logs,
)
from sweep.errors import InputError, SweepError, install_command, unknown
from sweep.system import deferred_signals
from sweep.workflow.files import locate

_MEMORY_A_CORE = 2**30
_ENVIRONMENT = (
    "export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
    # Workers hold no data that they could drop, so one that paused would never go on.
    "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
    "export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",
)
# Options that a cluster file's own keys set, or that dask-jobqueue has renamed.
_TAKEN = {
    *("self", "base_class_kwargs", "scheduler", "name", "cores", "memory", "processes", "nanny"),
    *("protocol", "security", "interface", "python", "log_directory", "queue", "walltime"),
    *("account", "project", "job_script_prologue", "job_extra_directives"),
    *("extra", "job_extra", "env_extra", "header_skip", "use_stdin"),
}
_LISTS = ("worker_extra_args", "job_directives_skip")
_IN_THE_COMMAND = ("local_directory", "death_timeout", "worker_command")


def job_script(batch: Batch, address: str, name: str, arguments: Sequence[str] = ()) -> str:
    """Starts a worker on each core, called `name` or `name-NUMBER`, with these arguments too."""
    system, job_class = SYSTEMS[batch.system], _job_class(batch)
    options = {"job_name": "babai-sweep"} | _options(batch, job_class)
    stagger = min(batch.spare, batch.walltime - batch.spare) / 10  # so that not all go at once
    words = [
        *("--lifetime", f"{batch.walltime - batch.spare - stagger:.1f}s"),
        *("--lifetime-stagger", f"{stagger:.1f}s", "--no-lifetime-restart"),
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *arguments,
        *options.pop("worker_extra_args", ()),
    ]
    try:
        job = job_class(
            shlex.quote(address),
            name=name,
            cores=batch.cores,
            processes=batch.cores,
            memory=batch.memory or batch.cores * _MEMORY_A_CORE,
            walltime=_walltime(batch),
            queue=batch.queue,
            interface=batch.interface,
            python=shlex.quote(str(Path(batch.python or sys.executable).expanduser())),
            job_extra_directives=[*system.directives, *batch.directives],
            job_script_prologue=[f"cd {shlex.quote(str(Path.cwd()))}", *batch.setup, *_ENVIRONMENT],
            worker_extra_args=[shlex.quote(str(word)) for word in words],
            **{system.account_option: batch.account},
            **options,
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{batch.path}: dask-jobqueue cannot use [options]: {error}") from None
    return str(job.job_script())


def _job_class(batch: Batch) -> Any:
    needed = ("dask_jobqueue", "cryptography")[: 1 + batch.tls]
    if missing := [module.replace("_", "-") for module in needed if find_spec(module) is None]:
        raise InputError(f"--cluster needs {' and '.join(missing)}: {install_command(*missing)}")
    with deferred_signals():  # which also puts back the handler of Ctrl-C that this import takes
        import dask_jobqueue

    return dask_private.job_class(getattr(dask_jobqueue, f"{SYSTEMS[batch.system].name}Cluster"))


def _options(batch: Batch, job_class: Any) -> dict[str, Any]:
    known = dask_private.job_options(job_class) - _TAKEN
    options = dict(batch.options)
    for key, value in batch.options.items():
        if key in _TAKEN or key in vars(batch):
            raise InputError(f"{batch.path}: {key} is set by the keys above [options], not in it")
        if key not in known:
            raise InputError(f"{batch.path}: [options] has an {unknown('key', key, sorted(known))}")
        if isinstance(value, list) != (key in _LISTS):
            form = "a list" if key in _LISTS else "one value"
            raise InputError(f"{batch.path}: options.{key} must be {form}, not {value!r}")
        if key in _IN_THE_COMMAND:
            options[key] = shlex.quote(str(value))
        elif isinstance(value, str) and value.isdecimal():
            options[key] = int(value)
    return options


def _walltime(batch: Batch) -> str:
    if batch.system == "lsf":  # which counts in minutes
        return "{:02}:{:02}".format(*divmod(math.ceil(batch.walltime / 60), 60))
    minutes, seconds = divmod(batch.walltime, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


_CLOSE_SECONDS = 10
_POOLED = 512  # connections to workers that Dask keeps open, for the scheduler and for the client


def read_cluster(name: str | Path) -> Batch:
    """The cluster file at this path, or the shipped one of this name, checked in full."""
    batch = read_batch(locate("cluster", name))
    job_script(batch, "tls://scheduler", "job")
    return batch


@contextmanager
def batch_pool(batch: Batch, demand: Demand) -> Iterator[Pool]:
    """Submit the jobs that a cluster file asks for, and cancel them on leaving."""
    system, host, dashboard = SYSTEMS[batch.system], _host(batch), find_spec("bokeh") is not None
    if command := system.missing_command():
        raise InputError(
            f"{batch.path} asks for {system.name}, but there is no `{command}` here: run this on "
            "one of the cluster's login nodes"
        )
    check_timeouts()
    allow_files(
        3 * batch.threads + 2 * min(batch.threads, _POOLED),
        f"the {batch.threads:,} worker{'s' * (batch.threads > 1)} of {batch.path}",
        "have that limit raised, run the driver as a job, or ask for fewer jobs",
    )
    security = Security.temporary() if batch.tls else Security(require_encryption=False)
    stack = ExitStack()
    try:
        with deferred_signals():  # so that no job is submitted without being noted
            stack.enter_context(quiet_logs())
            logs = stack.enter_context(_log_folder(batch))
            arguments = stack.enter_context(_key_files(security, logs)) if batch.tls else []
            if ip_address(host).is_loopback and not batch.interface:
                arguments += ["--interface", socket.if_indextoname(1)]  # or they listen on all
            last = stack.enter_context(ExitStack())
            cluster = stack.enter_context(_scheduler(batch, host, security, dashboard))
            client = Client(cluster, set_as_default=False, direct_to_workers=True)
            stack.enter_context(closing_within(_CLOSE_SECONDS, client))
            script = partial(job_script, batch, cluster.scheduler_address, arguments=arguments)
            scheduler = cast(Scheduler, cluster.scheduler)
            workers = partial(worker_names, scheduler)
            keeper = Keeper(system, batch.jobs, script, workers, logs, demand.tell)
            stack.callback(keeper.close)
            last.callback(keeper.report_leftovers)  # when the scheduler has given its files back
            try:
                keeper.start()
            except Unanswered:
                raise
            except SweepError as error:
                raise InputError(
                    f"{system.name} refused the job that {batch.path} describes:\n{error}"
                ) from None
            if system.late_logs:  # they come after the run, and must find their folder
                (logs / "job.sh").write_text(script("job1"))
        note = f"Scheduler: {cluster.scheduler_address}. Logs of jobs: {logs}"
        if ip_address(host).is_loopback and not (batch.host or batch.interface):
            note += f"\nOther machines cannot reach {host}: set host or interface in {batch.path}."
        if dashboard:
            note += f"\nDashboard: http://127.0.0.1:{scheduler.service_ports['dashboard']}/status"
        yield Pool(client, keeper.tend, note)
    finally:
        with deferred_signals():
            stack.close()


def _host(batch: Batch) -> str:
    """The address to listen on. Dask's own default would look for a route to the Internet."""
    name = batch.host or socket.gethostname()
    try:
        by_interface = batch.interface and not batch.host
        host: str = (
            get_ip_interface(batch.interface) if by_interface else socket.gethostbyname(name)
        )
        if ip_address(host).is_unspecified:
            raise ValueError("workers need one address to connect to")
        socket.create_server((host, batch.port)).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"the scheduler cannot listen on {batch.host or batch.interface or name} ({error}): "
            f"check host, interface and port in {batch.path}"
        ) from None
    return host


@contextmanager
def _log_folder(batch: Batch) -> Iterator[Path]:
    """A new folder that only this user can enter. It stays unless it is empty."""
    try:
        parent = Path(batch.logs).expanduser().absolute()
        new = not parent.exists()
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot write logs ({error}): set logs in {batch.path}") from None
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            if new:
                parent.rmdir()


@contextmanager
def _key_files(security: Security, logs: Path) -> Iterator[list[str]]:
    """The arguments that give workers their keys, which are on disk only meanwhile."""
    with TemporaryDirectory(prefix="keys-", dir=logs, ignore_cleanup_errors=True) as folder:
        arguments = ["--protocol", "tls"]
        for part in ("ca_file", "cert", "key"):
            path = Path(folder, f"{part}.pem")
            path.touch(0o600)
            path.write_text(security.get_tls_config_for_role("worker")[part])
            arguments += [f"--tls-{part.replace('_', '-')}", str(path)]
        yield arguments


@contextmanager
def _scheduler(
    batch: Batch, host: str, security: Security, dashboard: bool
) -> Iterator[SpecCluster]:
    options = {
        "host": host,
        "port": batch.port,
        "protocol": "tls" if batch.tls else "tcp",
        "security": security,
        "dashboard": dashboard,
        "dashboard_address": "127.0.0.1:0",
    }
    with dask.config.set(OWN_SCHEDULER):
        cluster = SpecCluster(
            scheduler={"cls": CalmScheduler, "options": options},
            security=security,
            silence_logs=logging.CRITICAL + 1,
        )
        with closing_within(_CLOSE_SECONDS, cluster):
            yield cluster
