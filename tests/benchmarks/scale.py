"""Large sweeps: time, memory, and how many results the driver absorbs."""

import shutil
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import psutil
from distributed import Client, LocalCluster

import sweep
from sweep.engine import planner
from tests.benchmarks.measure import process, table
from tests.benchmarks.sweeps import PAPER
from tests.support import SWEEP, workflow, write_workflow

GRID = {
    "n": 20,
    "M": [1, 2, 4, 8, 16],
    "p": [k / 25 for k in range(1, 26)],
    "sigma": [k / 100 for k in range(1, 101)],
    "strategy": ["none", "lllp", "sqrd", "lsp"],
}
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


def watched(keys, store, address):
    """Seconds to the first saved result and to the end, and the driver's and a worker's peak MB."""
    path, began = write_workflow(store.with_suffix(".toml"), keys), time.perf_counter()
    arguments = [*SWEEP, "run", path, "--store", store, "--scheduler", address]
    driver = psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    workers = [child for child in psutil.Process().children(True) if child.pid != driver.pid]
    first, peaks = None, [0, 0]
    while driver.poll() is None:
        if first is None and (store / "matrices_done" / "c").exists():
            first = time.perf_counter() - began
        now = driver.memory_info().rss, max(worker.memory_info().rss for worker in workers)
        peaks = list(map(max, peaks, now))
        time.sleep(0.05)
    assert driver.returncode == 0
    return first, time.perf_counter() - began, peaks[0] / 2**20, peaks[1] / 2**20


def large_rows(folder, address):
    one = PAPER | {"sigma": 0.5, "strategy": "lsp", "detector": "rb", "matrices": 1}
    for name, keys in {
        "10^5 cells x 1,000 matrices": workflow(**GRID, matrices=1000, trials=0),
        "20,000 cells x 1,000 matrices": workflow(**GRID | {"M": 4}, matrices=1000, trials=0),
        "20,000 cells x 10,000 matrices": workflow(**GRID | {"M": 4}, matrices=10_000, trials=0),
        "one matrix, 10^8 trials": workflow(**one, trials=10**8),
        "one matrix, 10^9 trials": workflow(**one, trials=10**9),
    }.items():
        store = folder / "a.zarr"
        figures = watched(keys, store, address)
        again = process("run", store.with_suffix(".toml"), "--store", store)
        size = sum(path.stat().st_size for path in store.rglob("*") if path.is_file()) / 2**20
        yield name, *figures, process("status", store).wall, again.wall, size
        shutil.rmtree(store)


def absorption_rows(folder, client):
    """Per second of this process's CPU time: it is both the driver and the scheduler."""
    small = workflow(**PAPER, matrices=3000, trials=10)
    large = workflow(**GRID | {"M": 4}, matrices=2000, trials=1)
    for name, keys, length in (("small results", small, 0.003), ("full blocks", large, 1e3)):
        with (
            patch.object(planner, "_task_seconds", return_value=length),
            patch.object(planner.Planner, "learn") as heard,
        ):
            began = time.process_time()
            done = sweep.run(keys, folder / name, client=client).matrices_done.sum().item()
            spent, tasks = time.process_time() - began, heard.call_count
        yield name, tasks, done // tasks, tasks / spent, done / spent / 1e6


def main():
    with (
        TemporaryDirectory() as scratch,
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        sweep.run(workflow(**PAPER), client=client)
        header = "tasks", "values a task", "tasks/s", "M values/s"
        table(("results", *header), absorption_rows(Path(scratch), client))
        header = "first result, s", "all, s", "driver, MB", "worker, MB", "status, s", "resume, s"
        table(("sweep", *header, "store, MB"), large_rows(Path(scratch), cluster.scheduler_address))
