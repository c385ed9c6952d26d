"""Start a Dask scheduler in this process, with workers that run as batch jobs.

The user describes the jobs in a cluster file, which is read into a `ClusterFile`, called `batch`
here. dask-jobqueue writes the script of each job. It quotes nothing, so that is done here. A
`Keeper` submits the scripts, replaces the jobs that end, and cancels the rest when the run is over.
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
from sweep.engine.clusters.batch.cluster_file import ClusterFile, read_batch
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

# The longest wait for the client or the scheduler to close.
_CLOSE_SECONDS = 10

# The scheduler and the client each keep up to this many connections to workers open.
_POOLED_CONNECTIONS = 512

# The bytes that a job asks for on each core, unless the cluster file gives `memory`.
_MEMORY_A_CORE = 2**30

# The lines of a job's script that come just before the workers start.
_ENVIRONMENT = (
    "export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
    # Workers hold no data that they could drop, so one that paused would never go on.
    "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
    "export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",
)

# The arguments of dask-jobqueue that a cluster file's [options] may not hold. Either the file's own
# keys set them, or dask-jobqueue has renamed them.
_RESERVED_OPTIONS = {
    *("self", "base_class_kwargs", "scheduler", "name", "cores", "memory", "processes", "nanny"),
    *("protocol", "security", "interface", "python", "log_directory", "queue", "walltime"),
    *("account", "project", "job_script_prologue", "job_extra_directives"),
    *("extra", "job_extra", "env_extra", "header_skip", "use_stdin"),
}

# The options whose value is a list.
_LIST_OPTIONS = ("worker_extra_args", "job_directives_skip")

# The options that dask-jobqueue puts into the workers' command line, and so must be quoted.
_COMMAND_OPTIONS = ("local_directory", "death_timeout", "worker_command")


def read_cluster(name: str | Path) -> ClusterFile:
    """Return the cluster file at this path, or the shipped one of this name, checked in full."""
    batch = read_batch(locate("cluster", name))
    job_script(batch, "tls://scheduler", "job")  # only writing a script checks [options]
    return batch


@contextmanager
def batch_pool(batch: ClusterFile, demand: Demand) -> Iterator[Pool]:
    """Start a scheduler, submit the jobs that a cluster file asks for, and cancel them on leaving.

    The pool is yielded once the first job is in the queue, which may be long before any worker
    runs.
    """
    system = SYSTEMS[batch.system]
    host = _listening_address(batch)
    has_dashboard = find_spec("bokeh") is not None
    _check_this_machine(batch)
    security = Security.temporary() if batch.tls else Security(require_encryption=False)
    stack = ExitStack()
    try:
        with deferred_signals():  # so that no job is submitted without being noted
            stack.enter_context(quiet_logs())
            logs = stack.enter_context(_log_folder(batch))
            arguments = stack.enter_context(_key_files(security, logs)) if batch.tls else []
            if ip_address(host).is_loopback and not batch.interface:
                # Name the loopback interface, or the workers would listen on all interfaces.
                arguments += ["--interface", socket.if_indextoname(1)]

            after_scheduler_closes = stack.enter_context(ExitStack())
            cluster = stack.enter_context(_scheduler(batch, host, security, has_dashboard))
            scheduler = cast(Scheduler, cluster.scheduler)
            client = Client(cluster, set_as_default=False, direct_to_workers=True)
            stack.enter_context(closing_within(_CLOSE_SECONDS, client))

            script = partial(job_script, batch, cluster.scheduler_address, arguments=arguments)
            workers = partial(worker_names, scheduler)
            keeper = Keeper(system, batch.jobs, script, workers, logs, demand.tell)
            stack.callback(keeper.close)
            # Cancelling may fail for lack of open files, which the scheduler gives back on closing.
            after_scheduler_closes.callback(keeper.report_leftovers)
            _submit_first_job(keeper, batch)
            if system.late_logs:
                # The logs come after the run. This file keeps their folder from being removed.
                (logs / "job.sh").write_text(script("job1"))

        note = f"Scheduler: {cluster.scheduler_address}. Logs of jobs: {logs}"
        if ip_address(host).is_loopback and not (batch.host or batch.interface):
            note += f"\nOther machines cannot reach {host}: set host or interface in {batch.path}."
        if has_dashboard:
            note += f"\nDashboard: http://127.0.0.1:{scheduler.service_ports['dashboard']}/status"
        yield Pool(client, keeper.tend, note)
    finally:
        with deferred_signals():
            stack.close()


def _listening_address(batch: ClusterFile) -> str:
    """Return the IP address for the scheduler, or raise InputError if it cannot listen there.

    That is the address of the cluster file's `host`, or else of its `interface`, or else of this
    machine's name. Dask's own default would look for a route to the Internet.
    """
    name = batch.host or socket.gethostname()
    try:
        if batch.interface and not batch.host:
            host: str = get_ip_interface(batch.interface)
        else:
            host = socket.gethostbyname(name)
        if ip_address(host).is_unspecified:
            raise ValueError("workers need one address to connect to")
        socket.create_server((host, batch.port)).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"the scheduler cannot listen on {batch.host or batch.interface or name} ({error}): "
            f"check host, interface and port in {batch.path}"
        ) from None
    return host


def _check_this_machine(batch: ClusterFile) -> None:
    """Raise InputError unless this machine can submit the jobs and connect to all their workers."""
    system = SYSTEMS[batch.system]
    command = system.missing_command()
    if command:
        raise InputError(
            f"{batch.path} asks for {system.name}, but there is no `{command}` here: run this on "
            "one of the cluster's login nodes"
        )
    check_timeouts()
    noun = "workers" if batch.threads > 1 else "worker"
    allow_files(
        3 * batch.threads + 2 * min(batch.threads, _POOLED_CONNECTIONS),
        f"the {batch.threads:,} {noun} of {batch.path}",
        "have that limit raised, run the driver as a job, or ask for fewer jobs",
    )


@contextmanager
def _log_folder(batch: ClusterFile) -> Iterator[Path]:
    """Yield a new folder that only this user can enter. On leaving, remove it if it is empty."""
    try:
        parent = Path(batch.logs).expanduser().absolute()
        is_parent_new = not parent.exists()
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot write logs ({error}): set logs in {batch.path}") from None
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            if is_parent_new:
                parent.rmdir()


@contextmanager
def _key_files(security: Security, logs: Path) -> Iterator[list[str]]:
    """Write the workers' TLS files, yield the arguments that name them, and then remove them."""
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
    batch: ClusterFile, host: str, security: Security, has_dashboard: bool
) -> Iterator[SpecCluster]:
    """Yield a cluster that is only a scheduler in this process, and close it on leaving."""
    options = {
        "host": host,
        "port": batch.port,
        "protocol": "tls" if batch.tls else "tcp",
        "security": security,
        "dashboard": has_dashboard,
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


def _submit_first_job(keeper: Keeper, batch: ClusterFile) -> None:
    """Start the keeper. If its first job is refused, blame the cluster file with an InputError."""
    try:
        keeper.start()
    except Unanswered:
        raise
    except SweepError as error:
        name = SYSTEMS[batch.system].name
        raise InputError(f"{name} refused the job that {batch.path} describes:\n{error}") from None


def job_script(batch: ClusterFile, address: str, name: str, arguments: Sequence[str] = ()) -> str:
    """Return the script of a job that starts one worker on each of its cores.

    The workers connect to the scheduler at `address`, are called `name` or `name-NUMBER`, and get
    the `arguments` on their command line. They retire before the job's wall time is over.
    """
    system = SYSTEMS[batch.system]
    job_class = _job_class(batch)
    options = {"job_name": "babai-sweep"} | _checked_options(batch, job_class)
    working_seconds = batch.walltime - batch.spare_seconds
    stagger = min(batch.spare_seconds, working_seconds) / 10  # so that not all retire at once
    worker_arguments = [
        *("--lifetime", f"{working_seconds - stagger:.1f}s"),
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
            walltime=_walltime_text(batch),
            queue=batch.queue,
            interface=batch.interface,
            python=shlex.quote(str(Path(batch.python or sys.executable).expanduser())),
            job_extra_directives=[*system.directives, *batch.directives],
            job_script_prologue=[f"cd {shlex.quote(str(Path.cwd()))}", *batch.setup, *_ENVIRONMENT],
            worker_extra_args=[shlex.quote(str(word)) for word in worker_arguments],
            **{system.account_option: batch.account},
            **options,
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{batch.path}: dask-jobqueue cannot use [options]: {error}") from None
    return str(job.job_script())


def _job_class(batch: ClusterFile) -> Any:
    """Return dask-jobqueue's class for this system's jobs, or raise InputError if it is missing."""
    needed = ["dask_jobqueue", "cryptography"] if batch.tls else ["dask_jobqueue"]
    missing = [module.replace("_", "-") for module in needed if find_spec(module) is None]
    if missing:
        raise InputError(f"--cluster needs {' and '.join(missing)}: {install_command(*missing)}")
    with deferred_signals():  # which also puts back the handler of Ctrl-C that this import takes
        import dask_jobqueue

    cluster_class = getattr(dask_jobqueue, f"{SYSTEMS[batch.system].name}Cluster")
    return dask_private.job_class(cluster_class)


def _checked_options(batch: ClusterFile, job_class: Any) -> dict[str, Any]:
    """Return the cluster file's [options] as arguments of the job class, or raise InputError."""
    known = dask_private.job_options(job_class) - _RESERVED_OPTIONS
    options = dict(batch.options)
    for key, value in batch.options.items():
        if key in _RESERVED_OPTIONS or key in vars(batch):
            raise InputError(f"{batch.path}: {key} is set by the keys above [options], not in it")
        if key not in known:
            raise InputError(f"{batch.path}: [options] has an {unknown('key', key, sorted(known))}")
        needs_list = key in _LIST_OPTIONS
        if isinstance(value, list) != needs_list:
            form = "a list" if needs_list else "one value"
            raise InputError(f"{batch.path}: options.{key} must be {form}, not {value!r}")
        if key in _COMMAND_OPTIONS:
            options[key] = shlex.quote(str(value))
        elif isinstance(value, str) and value.isdecimal():
            options[key] = int(value)
    return options


def _walltime_text(batch: ClusterFile) -> str:
    """Return the wall time as HH:MM:SS, or as HH:MM for LSF, which counts in minutes."""
    if batch.system == "lsf":
        hours, minutes = divmod(math.ceil(batch.walltime / 60), 60)
        return f"{hours:02}:{minutes:02}"
    minutes, seconds = divmod(batch.walltime, 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:02}:{minutes:02}:{seconds:02}"
