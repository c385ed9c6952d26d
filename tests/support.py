"""What tests of whole runs share."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

SWEEP = [sys.executable, "-m", "sweep"]
DIMS = ("matrix_type", "n", "M", "p", "sigma", "strategy", "detector")  # of the paper's sweeps
TOP_LEVEL = ("seed", "matrices", "trials", "stop", "sampling", "per_matrix")


def workflow(**changes):
    """A small workflow as a dict. Top-level keys and axes are both given by name."""
    keys = {"seed": 3, "matrices": 12, "trials": 40}
    grid = {"matrix_type": "type1", "n": 6, "M": 2, "p": 0.4, "sigma": [0.2, 0.6]}
    grid |= {"strategy": ["none", "lsp", "gsp"], "detector": ["rb", "bb"]}
    for key, value in changes.items():
        (keys if key in TOP_LEVEL else grid)[key] = value
    return keys | {"grid": {key: value for key, value in grid.items() if value is not None}}


def users(**changes):
    """Likewise in the complex model."""
    real = {"n": None, "M": None, "p": None, "sigma": None, "strategy": None}
    grid = {"matrix_type": "rayleigh", "tx": 3, "constellation": "qpsk", "snr_db": [0, 8]}
    return workflow(**real | grid | {"detector": ["rb", "mmse"], "trials": 10} | changes)


def write_workflow(path, keys):
    """Save a dict from `workflow` as TOML."""
    tables = {name: table for name, table in keys.items() if isinstance(table, dict)}
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items() if key not in tables]
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines) + "\n")
    return path


def command(*arguments, code=0, **options):
    """Run `sweep` as a process, and check its exit code and that it showed no traceback."""
    done = subprocess.run([*SWEEP, *map(str, arguments)], capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def unexpected(said):
    """The lines of a run's stderr that are neither its progress nor its advice."""
    usual = r"[A-Z][a-z ]+\.\.\.$|Comp| *\d+%|\d+ of \d+ cells (is|are) unreliable"
    return [line for line in said.splitlines() if not re.match(usual, line)]


def plain(store, group=None):
    """A group of a store, as xarray alone reads it."""
    return xr.open_zarr(store, group=group, chunks=None).load()


def assert_same_bits(store, expected):
    """Both groups of two stores hold the same variables, coordinates and values."""
    for group in (None, "per_matrix") if (Path(store) / "per_matrix").exists() else (None,):
        xr.testing.assert_equal(plain(store, group), plain(expected, group))


def snapshot(folder):
    """The bytes and times of all files under a folder."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def wait_until(condition, seconds=120):
    """Poll until `condition()` is true, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def detections(tasks):
    """How many detections some tasks make."""
    return sum(task.job.values * len(task.job.trials) for task in tasks)
