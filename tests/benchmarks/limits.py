"""How time and memory grow along the complex model's axes, and how soon too much is refused."""

import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.measure import process, table
from tests.benchmarks.usual_job import whole_sweep
from tests.support import SWEEP, users, write_workflow

USUAL = {"tx": 16, "rx": 32, "constellation": "16qam", "snr_db": 12, "strategy": "lsp"}
USUAL |= {"detector": ["mmse", "mmse-sic", "ep"], "trials": 1, "matrices": 64}
# The keys at a usual size, at about ten times that, and past the limit
AXES = {
    "tx and rx": [{"tx": size, "rx": 2 * size} for size in (16, 160, 513)],
    "rx": [{"rx": size} for size in (64, 640, 4097)],
    "slots": [{"slots": size} for size in (7, 70, 1001)],
    "QAM": [{"constellation": f"{size}qam"} for size in (64, 1024, 16384)],
    "PSK": [{"constellation": f"{size}psk"} for size in (8, 128, 8192)],
    "iterations": [{"detector": f"ep(iterations={size})"} for size in (10, 100, 10001)],
}


def rows(folder):
    for name, (*sizes, too_large) in AXES.items():
        times, memories = [], []
        for keys in (users(**USUAL | size) for size in sizes):
            times.append(whole_sweep(keys)[0])
            path = write_workflow(folder / "a.toml", keys)
            store = folder / f"{name}{len(times)}"
            memories.append(process("run", path, "--workers", 1, "--store", store).megabytes)
        path, began = write_workflow(folder / "a.toml", users(**USUAL | too_large)), time.time()
        done = subprocess.run([*SWEEP, "run", path], cwd=folder, capture_output=True)
        assert done.returncode == 2, done.stderr
        given = " to ".join(str(next(iter(size.values()))) for size in sizes)
        yield name, given, f"{times[1] / times[0]:.1f}x", *memories, time.time() - began


def main():
    with TemporaryDirectory() as folder:
        header = "axis", "from, to", "time", "MB before", "MB after", "a refusal, s"
        table(header, rows(Path(folder)))
