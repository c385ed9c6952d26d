"""Read and check a cluster file."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from sweep.engine.clusters.batch.systems import SYSTEMS
from sweep.errors import InputError, unknown
from sweep.values import Whole, flag
from sweep.workflow.files import read_toml

_LEAST_MEMORY = 500 * 10**6  # for one worker
_LONGEST = 365 * 86400


@dataclass(frozen=True)
class Batch:
    """The keys of a cluster file. Times are in seconds and memory is in bytes."""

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
        """Of all jobs together."""
        return self.jobs * self.cores

    @property
    def spare(self) -> int:
        """How long before the wall time workers retire."""
        return self.margin or min(300, self.walltime // 4)


def read_batch(path: Path) -> Batch:
    """The cluster file at `path`."""
    table = read_toml(path)
    try:
        for key in sorted(table.keys() - _KEYS.keys()):
            meant = _SYNONYMS.get(key.lower())
            raise InputError(
                f"unknown key {key!r}: did you mean {meant!r}?"
                if meant
                else unknown("key", key, _KEYS)
            )
        if "system" not in table:
            raise InputError(f'add system = "...", with one of {", ".join(SYSTEMS)}')
        batch = Batch(path, **{key: _KEYS[key](value, key) for key, value in table.items()})
        _check_together(batch)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return batch


def _check_together(batch: Batch) -> None:
    if batch.memory is not None and batch.memory < batch.cores * _LEAST_MEMORY:
        raise InputError("memory is that of a whole job: give at least 500 MB for each core")
    if batch.walltime < 60:
        raise InputError("walltime must be at least a minute")
    if batch.spare >= batch.walltime:
        raise InputError("margin must be shorter than walltime")
    parallel = any("-pe" in line.split() for line in batch.directives)
    if batch.system == "sge" and batch.cores > 1 and not parallel:
        raise InputError(
            "SGE gives several cores only through a parallel environment (`qconf -spl` lists "
            f'them): add one, as in directives = ["-pe smp {batch.cores}"]'
        )


def _line(value: Any, what: str) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f"{what} must be one line of text, in quotes, not {value!r}")
    return value.strip()


def _word(value: Any, what: str) -> str:
    text = _line(str(value) if type(value) is int else value, what)
    if not re.fullmatch(r"[\w@][\w.,:@/+=-]*", text):
        raise InputError(f"{what} must be a name without spaces or quotes, not {value!r}")
    return text


def _lines(value: Any, what: str) -> tuple[str, ...]:
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) and "\0" not in item for item in items):
        raise InputError(f"{what} must be text, or a list of lines of text, not {value!r}")
    return tuple(line for item in items for line in item.splitlines() if line.strip())


def _directives(value: Any, what: str) -> tuple[str, ...]:
    lines = (re.sub(r"^\s*#(SBATCH|PBS|BSUB|\$)\s", "", line) for line in _lines(value, what))
    return tuple(_line(line, what) for line in lines)


def _system(value: Any, what: str) -> str:
    if (name := _line(value, what).lower()) not in SYSTEMS:
        raise InputError(unknown(what, value, SYSTEMS))
    return name


def _size(value: Any, what: str) -> int:
    if not re.fullmatch(r"\d{1,9}(\.\d+)? *[MGT](i?B)?", text := str(value).strip(), re.I):
        raise InputError(f'{what} must be a size with its unit, such as "8 GB", not {value!r}')
    return parse_bytes(text)


def _duration(value: Any, what: str) -> int:
    """Batch systems disagree on what 30 and 1:30 mean, so both are refused."""
    text, seconds = str(value).strip(), 0.0
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", text):
        units = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(count) * unit for count, unit in units)
    elif re.fullmatch(r"\d{1,9}(\.\d+)? *([smhd]|(second|minute|hour|day)s?)", text, re.I):
        seconds = parse_timedelta(text)
    if not 1 <= seconds <= _LONGEST:
        raise InputError(
            f'{what} must be a time such as "01:30:00" or "90 minutes", of up to a year, '
            f"not {text!r}"
        )
    return round(seconds)


def _options(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a table: write [{what}] above its keys")
    for key, given in value.items():
        for item in given if isinstance(given, list) else [given]:
            if not isinstance(item, int | float):
                _line(item, f"{what}.{key}")
    return {key.replace("-", "_"): given for key, given in value.items()}


_KEYS: dict[str, Callable[[Any, str], Any]] = {
    "system": _system,
    "jobs": Whole(1, 10_000),
    "cores": Whole(1, 1024),
    "memory": _size,
    "walltime": _duration,
    "margin": _duration,
    "queue": _word,
    "account": _word,
    "directives": _directives,
    "setup": _lines,
    "python": _line,
    "logs": _line,
    "host": _word,
    "port": Whole(0, 65535),
    "interface": _word,
    "tls": flag,
    "options": _options,
}
# What batch systems and dask-jobqueue call the same things.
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
