"""A warmed-up `sweep`, which forks a run for each line on stdin and prints how that ended.

A run has small chunks and tasks, and saves after each. It kills itself just before its n-th change
to the store, so that moments which last microseconds are hit as often as any other.
"""

import gc
import json
import os
import signal
import sys
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

from sweep import SweepError, tuning
from sweep.engine import driver, rounds
from sweep.engine.clusters.local import local_pool
from sweep.engine.events import Observer
from sweep.engine.warmup import warm_up
from sweep.store.writer import Writer
from sweep.workflow.preparation import prepare

CHANGES = {"open": "write", "os.rename": "rename"}
CHANGES |= dict.fromkeys(("os.mkdir", "os.remove", "os.rmdir"), "other")


def die_at(change, number):
    """Returns the counts of changes so far."""
    counts = Counter()

    def count(event, arguments):
        if event not in CHANGES or (event == "open" and "w" not in str(arguments[1])):
            return
        by_descriptor = event in ("os.remove", "os.rmdir") and arguments[1] not in (None, -1)
        if by_descriptor or ".zarr" in str(arguments[0]):
            if (CHANGES[event], counts[CHANGES[event]]) == (change, number):
                os.kill(os.getpid(), signal.SIGKILL)
            counts[CHANGES[event]] += 1

    sys.addaudithook(count)
    return counts


def acknowledge(receipts):
    """Each time that a save returns, note the jobs in it. They must never be lost."""
    record, save, arrived = rounds.record, Writer.save, []

    def recording(writer, job, result):
        if taken := record(writer, job, result):
            cells, matrices = writer.store.layout.labels(job.box, job.cells), job.matrices
            arrived.append([cells, matrices.start, matrices.stop, job.analyse, job.trials.stop])
        return taken

    def saving(*arguments):
        save(*arguments)
        with receipts.open("a") as file:
            file.writelines(json.dumps(job) + "\n" for job in arrived)
        arrived.clear()

    rounds.record, Writer.save = recording, saving


def run(study, store, receipts, seconds, change=None, number=None):
    tuning.BLOCK_VALUES, tuning.SAVE_SECONDS, tuning.LARGE_STORE_BYTES = 240, 0, 0
    tuning.FIXED_TASK_SECONDS = seconds
    acknowledge(Path(receipts))
    counts = die_at(change, number)
    try:
        driver.complete(study, Path(store), partial(local_pool, 2), Observer()).raise_failures()
    except SweepError as error:
        return {"error": str(error)}
    return {"changes": counts}


def serve():
    warm = set()
    for line in sys.stdin:
        order = json.loads(line)
        study = prepare(path := order.pop("workflow"))
        if (text := Path(path).read_text()) not in warm:
            warm.add(text)
            warm_up(study)
            gc.freeze()
        if not (child := os.fork()):
            try:
                print(json.dumps(run(study, **order)), flush=True)
            except BaseException:
                print(json.dumps({"crash": traceback.format_exc()}), flush=True)
            os._exit(0)
        if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            ending = {"killed": True} if code == -signal.SIGKILL else {"crash": f"exit {code}"}
            print(json.dumps(ending), flush=True)


if __name__ == "__main__":
    serve()
