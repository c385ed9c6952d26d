"""Have dask-jobqueue write the script of one job. It quotes nothing, so that is done here."""

import math
import shlex
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sweep.engine.clusters import dask_private
from sweep.engine.clusters.batch_file import Batch
from sweep.engine.clusters.batch_systems import SYSTEMS
from sweep.engine.signals import deferred_signals
from sweep.errors import InputError, install_command, unknown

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
