"""Clocks and tables."""

import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

from tests.support import SWEEP


def seconds(action, budget=0.5):
    """The best CPU time of one call, over repeats that fill `budget`, after one to warm up."""
    action()
    times = []
    while sum(times) < budget:
        began = time.thread_time()
        action()
        times.append(time.thread_time() - began)
    return min(times)


def dgemm_flops():
    """What the matrix product of BLAS reaches on this core."""
    B, C = np.random.default_rng(0).standard_normal((2, 1500, 1500))
    return 2 * 1500**3 / seconds(lambda: B @ C, budget=2)


class Usage(NamedTuple):
    wall: float
    megabytes: float


# A process inherits the peak memory of the one that starts it, so a small one stands in between.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(*arguments, **options):
    """Wall time and peak memory of a whole `sweep` process."""
    command = [sys.executable, "-c", _LAUNCHER, *SWEEP, *map(str, arguments)]
    began = time.perf_counter()
    kilobytes = int(subprocess.check_output(command, **options))
    return Usage(time.perf_counter() - began, kilobytes / 1024)


def table(header, rows):
    """Print rows as they come."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{float(f'{x:.3g}'):,g}" if isinstance(x, float) else str(x) for x in row)
        print(f"| {' | '.join(cells)} |", flush=True)
