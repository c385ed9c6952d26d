"""`make bench [ARGS="section ..."]`: each section prints Markdown tables for the docs."""

import importlib
import os
import platform
import sys
import warnings
from pathlib import Path

USUAL = [
    "usual_job",
    "own_detector",
    "kernels",
    "sweeps",
    "detectors",
    "rare_errors",
    "aimed",
    "coverage",
]
SECTIONS = [*USUAL, "rare_matrices", "probes", "quality", "limits", "scale", "survival"]

if __name__ == "__main__":
    chosen = sys.argv[1:] or USUAL
    if set(chosen) - set(SECTIONS):
        sys.exit(f"the sections are: {' '.join(SECTIONS)}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    print(f"{cpu}, {os.cpu_count()} cores, Python {platform.python_version()}")
    warnings.filterwarnings("ignore", ".* unreliable")
    for section in chosen:
        importlib.import_module(f"tests.benchmarks.{section}").main()
