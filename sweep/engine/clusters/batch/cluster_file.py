"""Read and check a cluster file: the TOML file that says which batch jobs to run workers in.

Each key has a reader in `_READERS`, at the end of this file. A reader takes the value as the user
wrote it and the key's name, and returns the value for `ClusterFile` or raises InputError.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from sweep.engine.clusters.batch.systems import SYSTEMS
from sweep.errors import InputError, unknown
from sweep.values import Whole, flag
from sweep.workflow.files import read_toml

# The fewest bytes of memory that one worker may have.
_LEAST_MEMORY = 500 * 10**6

# No time in a cluster file may be longer than a year.
_LONGEST_SECONDS = 365 * 86400

# What batch systems and dask-jobqueue call our keys. An error about such a name suggests the key.
_SYNONYMS = {
    "partition": "queue",
    "project": "account",
    "time": "walltime",
    "nodes": "jobs",
    "workers": "jobs",
    "processes": "cores",
    "scheduler": "system",
    "security": "tls",
    "log_directory": "logs",
    "job_script_prologue": "setup",
    "job_extra_directives": "directives",
}


@dataclass(frozen=True)
class ClusterFile:
    """The checked keys of a cluster file.

    Attributes
    ----------
    path
        The file, which error messages name.
    system
        The batch system: "slurm", "pbs", "sge" or "lsf".
    jobs
        How many jobs to keep queued or running.
    cores
        The cores of each job. Every core runs one worker, which has one thread.
    memory
        The bytes of memory of a whole job, if the file gives them.
    walltime
        The seconds that a job may run.
    margin
        How many seconds before the wall time the workers retire, if the file says so.
    queue, account
        The queue (SLURM's partition) that the jobs go to, and the account that pays for them.
    directives
        Further directives for the head of a job's script, without a prefix such as #SBATCH.
    setup
        Shell commands that a job runs before it starts its workers.
    python
        The interpreter that runs the workers. By default it is the driver's own.
    logs
        The folder in which each run makes a folder for its jobs' logs.
    host, port
        Where the scheduler listens. Port 0 stands for any free port.
    interface
        The network interface of the workers, and of the scheduler unless `host` is given.
    tls
        Whether connections are encrypted, with keys that are made for the run.
    options
        Further arguments for dask-jobqueue's job class.
    """

    path: Path
    system: str
    jobs: int = 1
    cores: int = 1
    memory: int | None = None
    walltime: int = 3600
    margin: int | None = None
    queue: str | None = None
    account: str | None = None
    directives: tuple[str, ...] = ()
    setup: tuple[str, ...] = ()
    python: str | None = None
    logs: str = "sweep-logs"
    host: str | None = None
    port: int = 0
    interface: str | None = None
    tls: bool = True
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def threads(self) -> int:
        """The number of worker threads in all jobs together."""
        return self.jobs * self.cores

    @property
    def spare_seconds(self) -> int:
        """How long before the wall time the workers retire: `margin`, or its default."""
        return self.margin or min(300, self.walltime // 4)


def read_batch(path: Path) -> ClusterFile:
    """Return the cluster file at `path`, or raise an InputError that names the file."""
    table = read_toml(path)
    try:
        _check_keys_are_known(table)
        if "system" not in table:
            raise InputError(f'add system = "...", with one of {", ".join(SYSTEMS)}')
        values = {key: _READERS[key](value, key) for key, value in table.items()}
        batch = ClusterFile(path, **values)
        _check_values_fit_together(batch)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return batch


def _check_keys_are_known(keys: Iterable[str]) -> None:
    unknown_keys = [key for key in keys if key not in _READERS]
    if not unknown_keys:
        return
    key = min(unknown_keys)
    if key.lower() in _SYNONYMS:
        raise InputError(f"unknown key {key!r}: did you mean {_SYNONYMS[key.lower()]!r}?")
    raise InputError(unknown("key", key, _READERS))


def _check_values_fit_together(batch: ClusterFile) -> None:
    if batch.memory is not None and batch.memory < batch.cores * _LEAST_MEMORY:
        raise InputError("memory is that of a whole job: give at least 500 MB for each core")
    if batch.walltime < 60:
        raise InputError("walltime must be at least a minute")
    if batch.spare_seconds >= batch.walltime:
        raise InputError("margin must be shorter than walltime")
    has_parallel_environment = any("-pe" in line.split() for line in batch.directives)
    if batch.system == "sge" and batch.cores > 1 and not has_parallel_environment:
        raise InputError(
            "SGE gives several cores only through a parallel environment (`qconf -spl` lists "
            f'them): add one, as in directives = ["-pe smp {batch.cores}"]'
        )


def _read_line(value: Any, key: str) -> str:
    """Return one line of printable text, without the spaces around it."""
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f"{key} must be one line of text, in quotes, not {value!r}")
    return value.strip()


def _read_name(value: Any, key: str) -> str:
    """Return a name that needs no quotes in a job's script. A whole number counts as a name."""
    text = _read_line(str(value) if type(value) is int else value, key)
    if not re.fullmatch(r"[\w@][\w.,:@/+=-]*", text):
        raise InputError(f"{key} must be a name without spaces or quotes, not {value!r}")
    return text


def _read_lines(value: Any, key: str) -> tuple[str, ...]:
    """Return the lines of a text or of a list of texts, without the blank lines."""
    lines: list[str] = []
    for text in _as_list(value):
        if not isinstance(text, str) or "\0" in text:
            raise InputError(f"{key} must be text, or a list of lines of text, not {value!r}")
        lines += [line for line in text.splitlines() if line.strip()]
    return tuple(lines)


def _read_directives(value: Any, key: str) -> tuple[str, ...]:
    """Return lines for the head of a job's script, without any prefix such as #SBATCH."""
    lines = [re.sub(r"^\s*#(SBATCH|PBS|BSUB|\$)\s", "", line) for line in _read_lines(value, key)]
    return tuple(_read_line(line, key) for line in lines)


def _read_system(value: Any, key: str) -> str:
    name = _read_line(value, key).lower()
    if name not in SYSTEMS:
        raise InputError(unknown(key, value, SYSTEMS))
    return name


def _read_size(value: Any, key: str) -> int:
    """Return the bytes in a size such as "8 GB"."""
    text = str(value).strip()
    if not re.fullmatch(r"\d{1,9}(\.\d+)? *[MGT](i?B)?", text, re.IGNORECASE):
        raise InputError(f'{key} must be a size with its unit, such as "8 GB", not {value!r}')
    return parse_bytes(text)


def _read_duration(value: Any, key: str) -> int:
    """Return the seconds in a time that is written as [DAYS-]HH:MM:SS, or as a number and a unit.

    Batch systems disagree on what 30 and 1:30 mean, so both are refused.
    """
    text = str(value).strip()
    clock = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", text)
    total = 0.0
    if clock:
        days, hours, minutes, seconds = map(int, clock.groups("0"))
        total = 86400 * days + 3600 * hours + 60 * minutes + seconds
    elif re.fullmatch(r"\d{1,9}(\.\d+)? *([smhd]|(second|minute|hour|day)s?)", text, re.IGNORECASE):
        total = parse_timedelta(text)
    if not 1 <= total <= _LONGEST_SECONDS:
        raise InputError(
            f'{key} must be a time such as "01:30:00" or "90 minutes", of up to a year, '
            f"not {text!r}"
        )
    return round(total)


def _read_options(value: Any, key: str) -> dict[str, Any]:
    """Return a table of numbers, lines of text and lists of those, with _ for - in its names."""
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a table: write [{key}] above its keys")
    for name, option in value.items():
        for item in _as_list(option):
            if not isinstance(item, int | float):
                _read_line(item, f"{key}.{name}")
    return {name.replace("-", "_"): option for name, option in value.items()}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


# The reader of each key that a cluster file may have.
_READERS: dict[str, Callable[[Any, str], Any]] = {
    "system": _read_system,
    "jobs": Whole(1, 10_000),
    "cores": Whole(1, 1024),
    "memory": _read_size,
    "walltime": _read_duration,
    "margin": _read_duration,
    "queue": _read_name,
    "account": _read_name,
    "directives": _read_directives,
    "setup": _read_lines,
    "python": _read_line,
    "logs": _read_line,
    "host": _read_name,
    "port": Whole(0, 65535),
    "interface": _read_name,
    "tls": flag,
    "options": _read_options,
}
