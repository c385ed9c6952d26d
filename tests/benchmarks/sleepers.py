"""Workers that sleep instead of computing, and return copies of one real block's results.

They work in the folder of the benchmark. They write `up` when all have joined and `cost` (one
core's seconds for a value), and wait for `go`. Each stands for `SPEED` cores.
"""

import os
import random
import threading
import time
from dataclasses import replace
from pathlib import Path

from sweep.engine.worker import Result, Task, split_by_block
from tests.benchmarks import fleet

_HELD = 24  # results with per-matrix values that may wait for the driver in this process
_compute = Task.run


class Sleepers:
    def __init__(self):
        self.samples, self.workers, self.cost = {}, [], None
        self.turn, self.go = threading.Lock(), threading.Event()

    def start(self, workers):
        self.workers = workers
        threading.Thread(target=self._wait_for_go, daemon=True).start()

    def _wait_for_go(self):
        while self.cost is None:
            time.sleep(0.1)
        Path("cost").write_text(str(self.cost))
        Path("up").touch()
        while not Path("go").exists():
            time.sleep(0.1)
        self.go.set()

    def sample(self, task):
        """The real results of one whole block of such a task: encoded, and as arrays."""
        job, span = task.job, task.box.span
        with self.turn:
            if (kind := (len(job.cells), job.trials)) not in self.samples:
                one = replace(task, job=replace(job, matrices=range(span)))
                arrays = None if task.blocks is None else _compute(replace(one, blocks={})).shared
                one = replace(one, blocks=None if task.blocks is None else {0: {}})
                _compute(replace(one, job=replace(job, matrices=range(1))))  # loads the kernels
                began = time.thread_time()
                self.samples[kind] = _compute(one), arrays
                self.cost = self.cost or (time.thread_time() - began) / one.job.values
            return self.samples[kind]

    def run(self, task):
        job, span = task.job, task.box.span
        assert not job.is_partial
        real, arrays = self.sample(task)
        self.go.wait()
        seconds = self.cost * job.values / float(os.environ["SPEED"])
        time.sleep(seconds * random.uniform(0.8, 1.2))
        encoded, shared, summed = {}, {}, len(job.matrices)
        if task.blocks is not None:
            with self.turn:
                while sum(len(worker.data) for worker in self.workers) > _HELD:
                    time.sleep(0.01)
            for number, matrices, columns in split_by_block(job.matrices, span):
                if number in task.blocks:  # copies, or pickle would send equal blocks once
                    encoded[number] = {k: bytes(memoryview(x)) for k, x in real.encoded[0].items()}
                else:
                    shared[number] = {k: x[:, columns].copy() for k, x in arrays[0].items()}
                    summed -= len(matrices)
        whole = {name: count * summed // span for name, count in real.sums.whole.items()}
        return Result(replace(real.sums, whole=whole), encoded, shared, seconds)


if __name__ == "__main__":
    sleepers = Sleepers()
    Task.run = lambda task: sleepers.run(task)
    fleet.serve(sleepers.start)
