"""Estimate what a run would cost, for `sweep run --dry-run`. Nothing is written.

The missing work is found as in a real run, as jobs: rectangles of cells, matrices and trials. The
planner guesses each job's time. A few short samples of the jobs are then timed in this process, and
the mean ratio of measured to guessed time corrects the total.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from sweep.engine import stopping
from sweep.engine.driver import notices_on_rows
from sweep.engine.events import Observer
from sweep.engine.missing_work import Job, computable_cells, find_missing_work
from sweep.engine.planner import Planner
from sweep.engine.probing import Prober
from sweep.engine.warmup import warm_up
from sweep.plugins.loading import PluginError
from sweep.store.opening import check_store_path, store_in
from sweep.store.transactions import Folder
from sweep.store.union import Union
from sweep.workflow.preparation import Study
from sweep.workflow.request import Request

# The number of samples that are timed, and the length of each.
_SAMPLES = 12
_SAMPLE_SECONDS = 0.1

# The most trials in a sample of a user's batched detector.
_BATCHED_TRIALS = 2000

# After this long, no further sample is started.
_SAMPLING_SECONDS = 10.0

# The size of a store that has no results yet.
_EMPTY_STORE_BYTES = 100_000


@dataclass(frozen=True)
class Estimate:
    """What a run would cost. With `[stop]`, each cell that has not stopped is taken to its cap."""

    cells: int  # the number of cells that the workflow asks for
    values: int  # the number of matrices of each cell, summed over the cells
    values_left: int  # the number of values that the store lacks, in whole or in part
    detections_left: int  # the number of trials to simulate, summed over those values
    tasks: int  # about how many tasks the work would be cut into
    store_bytes: int  # the size of the finished store
    summary_bytes: int  # the size that the store would have with per_matrix = false
    core_seconds: float  # the time that the work would take on one core like this one


def estimate(study: Study, path: Path, threads: int, observer: Observer) -> Estimate:
    """Return what it would cost to bring the store at `path` up to a study, on so many threads."""
    check_store_path(path)
    for notice in study.notices:
        observer.note(notice)
    observer.step("Reading the store")
    request = study.request
    store = store_in(Folder(path))
    union = Union(store.check() if store else None, request=request)  # the store, with this request
    for notice in notices_on_rows(union, request.grid):
        observer.note(notice)
    Prober(study, union, observer, adds_probes=False).ask_here()  # refuses what a run would

    observer.step("Estimating")
    targets = union.grids.matrices_asked(request)
    if request.stop:
        stopped_at, reasons = stopping.decide(union, request)
        targets = np.where(reasons == "", targets, stopped_at)
    can_mend = computable_cells(union, study.missing_inputs(union.requests))
    jobs = find_missing_work(union, targets, request.trials, can_mend).jobs
    planner = Planner(study)
    planner.load(union, jobs)
    seconds = planner.seconds * _mean_correction(study, planner) if jobs else 0.0

    cells = int(np.count_nonzero(targets))
    values = int(targets.sum())
    summary_bytes, per_matrix_bytes = _sizes(request, cells, values)
    return Estimate(
        cells=cells,
        values=values,
        values_left=sum(job.values for job in jobs),
        detections_left=sum(job.values * len(job.trials) for job in jobs),
        tasks=planner.count_tasks(seconds, threads),
        store_bytes=summary_bytes + per_matrix_bytes,
        summary_bytes=summary_bytes,
        core_seconds=seconds,
    )


def _sizes(request: Request, cells: int, values: int) -> tuple[int, int]:
    """Return the bytes of a store without its per-matrix values, and the bytes of those it keeps.

    The sizes are after compression. The logarithm of a success probability hardly shrinks, and
    neither does an expected count under rare sampling. A plain count shrinks to about a byte.
    """
    cell_bytes, value_bytes = (700, 15) if request.trials else (220, 9)
    if request.trials and request.sampling == "rare":
        value_bytes += 22
    if request.trials:  # a user's detector has a real number for each variable that it declares
        declared = sum(len(each.variables) for each in request.declarations.values())
        value_bytes += round(6 * declared / len(request.grid["detector"]))
    per_matrix_bytes = values * value_bytes if request.per_matrix else 0
    return _EMPTY_STORE_BYTES + cells * cell_bytes, per_matrix_bytes


def _mean_correction(study: Study, planner: Planner) -> float:
    """Return measured over guessed time, from samples spread evenly over the guessed work."""
    warm_up(study)
    cumulative_seconds = np.cumsum([piece.seconds for piece in planner.queue])
    # Steps of five visit every place, in an order in which the first few are spread out too.
    fractions = (np.arange(_SAMPLES) * 5 % _SAMPLES + 0.5) / _SAMPLES
    indices = np.searchsorted(cumulative_seconds, fractions * cumulative_seconds[-1])
    corrections = []
    deadline = time.monotonic() + _SAMPLING_SECONDS
    with threadpool_limits(1):
        for sample, index in enumerate(indices):
            if time.monotonic() >= deadline:
                break
            with suppress(PluginError):
                corrections.append(_job_correction(planner, planner.queue[index].job, sample))
    return float(np.mean(corrections)) if corrections else 1.0


def _job_correction(planner: Planner, job: Job, sample: int) -> float:
    """Return measured over guessed time of one job, from as much of it as fills a sample's time.

    The number of the `sample` varies which matrices and cells are taken.
    """
    if batch := planner.typical_batch(job):  # any part of it would cost as much as the whole
        cell = job.cells[sample % len(job.cells)]
        batch = replace(batch, cells=np.array([cell]), trials=job.trials[:_BATCHED_TRIALS])
        return _measure_seconds(planner, batch) / planner.guessed_seconds(batch)
    job = replace(job, matrices=job.matrices[sample % len(job.matrices) :])
    budget = _SAMPLE_SECONDS
    _part_correction(planner, job, budget / 100, sample)  # makes the tables that a worker keeps
    while True:
        began = time.monotonic()
        correction = _part_correction(planner, job, budget, sample)
        was_long_enough = time.monotonic() - began > _SAMPLE_SECONDS
        if was_long_enough or budget > planner.guessed_seconds(job):
            return correction
        budget *= 4  # the guess was far too high, so try more of the job


def _part_correction(planner: Planner, job: Job, budget: float, seed: int) -> float:
    """Return measured over guessed time of a part of a job that is guessed to take `budget`.

    The part has fewer matrices and, if that is not enough, fewer cells and trials. Its cells are
    chosen at random and its trials' time is scaled up again, so that it keeps the job's mix.
    """
    matrices = int(budget / planner.guessed_seconds(job) * len(job.matrices))
    job = replace(job, matrices=job.matrices[: max(matrices, planner.least_matrices(job))])

    guessed_setup = planner.guessed_seconds(replace(job, trials=range(0)))
    if guessed_setup > 2 * budget:
        cells = max(1, int(len(job.cells) * 2 * budget / guessed_setup))
        chosen = np.random.default_rng(seed).choice(job.cells, cells, replace=False)
        job = replace(job, cells=np.sort(chosen))

    guessed = planner.guessed_seconds(job)
    trials = job.trials[: max(1, int(len(job.trials) * budget / guessed))]
    measured = _measure_seconds(planner, replace(job, trials=trials))
    if len(trials) < len(job.trials):
        setup = _measure_seconds(planner, replace(job, trials=range(0)))
        measured = setup + max(measured - setup, 0) * len(job.trials) / len(trials)
    return measured / guessed


def _measure_seconds(planner: Planner, job: Job) -> float:
    """Run a job here, as if the store were empty, and return how long it took.

    The job makes its sums, but encodes no chunk of per-matrix values. A sample is too short to
    bear the cost of a whole chunk.
    """
    from_scratch = replace(job, trials=range(len(job.trials)), analyse=True, goal=0)
    task = replace(planner.task(from_scratch), blocks=None)
    return task.run().seconds
