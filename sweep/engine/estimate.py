"""What a run would cost, from a short calibration. Nothing is written."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from sweep.engine import stopping
from sweep.engine.driver import notices_on_rows
from sweep.engine.events import Observer
from sweep.engine.missing_work import Job, computable, survey
from sweep.engine.planner import Planner
from sweep.engine.warmup import warm_up
from sweep.plugins.loading import PluginError
from sweep.store.opening import check_place, store_in
from sweep.store.transactions import Folder
from sweep.store.union import Union
from sweep.workflow.preparation import Study

_SAMPLES = 12
_SAMPLE_SECONDS = 0.1
_PATIENCE = 10.0  # seconds, after which no further sample is started


@dataclass(frozen=True)
class Estimate:
    """With `[stop]`, the figures are those of every open cell running to its cap."""

    cells: int
    values: int  # cells times their matrices
    values_left: int
    detections_left: int
    tasks: int
    store_bytes: int
    summary_bytes: int  # the store's size with per_matrix = false
    core_seconds: float


def estimate(study: Study, path: Path, threads: int, observer: Observer) -> Estimate:
    """Time a few short pieces of the missing work, spread evenly over its guessed cost."""
    check_place(path)
    for notice in study.notices:
        observer.note(notice)
    observer.step("Estimating")
    request, store = study.request, store_in(Folder(path))
    union = Union(store.check() if store else None, request=request)
    for notice in notices_on_rows(union, request.grid):
        observer.note(notice)
    goals = union.grids.asked(request)
    if request.stop:
        counts, reasons = stopping.decide(union, request)
        goals = np.where(reasons == "", goals, counts)
    jobs = survey(union, goals, request.trials, computable(union, study.lacks(union.requests))).jobs
    planner = Planner(study)
    planner.load(union, jobs)
    seconds = planner.seconds * _calibrate(study, planner) if jobs else 0.0
    values, cells = int(goals.sum()), int(np.count_nonzero(goals))
    # Compressed: ln SP hardly shrinks, a count to about a byte, an expected count hardly either.
    cell_bytes, value_bytes = (700, 15) if request.trials else (220, 9)
    value_bytes += 22 * (request.sampling == "rare" and request.trials > 0)
    return Estimate(
        cells=cells,
        values=values,
        values_left=sum(job.values for job in jobs),
        detections_left=sum(job.values * len(job.trials) for job in jobs),
        tasks=planner.count_tasks(seconds, threads),
        store_bytes=100_000 + cells * cell_bytes + values * value_bytes * request.per_matrix,
        summary_bytes=100_000 + cells * cell_bytes,
        core_seconds=seconds,
    )


def _calibrate(study: Study, planner: Planner) -> float:
    """Measured over guessed time."""
    warm_up(study)
    ends = np.cumsum([piece.seconds for piece in planner.queue])
    marks = (np.arange(_SAMPLES) * 5 % _SAMPLES + 0.5) / _SAMPLES  # any first few are spread too
    factors, deadline = [], time.monotonic() + _PATIENCE
    with threadpool_limits(1):
        for turn, index in enumerate(np.searchsorted(ends, marks * ends[-1])):
            if time.monotonic() < deadline:
                with suppress(PluginError):
                    factors.append(_sample(planner, planner.queue[index].job, turn))
    return float(np.mean(factors)) if factors else 1.0


def _sample(planner: Planner, job: Job, turn: int) -> float:
    """Measured over guessed time of one job. Where the guess was far too high, try more of it."""
    job = replace(job, matrices=job.matrices[turn % len(job.matrices) :])
    budget = _SAMPLE_SECONDS
    _measure(planner, job, budget / 100, turn)  # which makes the tables that a worker makes once
    while True:
        began = time.monotonic()
        factor = _measure(planner, job, budget, turn)
        if time.monotonic() - began > _SAMPLE_SECONDS or budget > planner.guessed(job):
            return factor
        budget *= 4


def _measure(planner: Planner, job: Job, budget: float, turn: int) -> float:
    """Shrink a job to a guessed time, keeping its mix of cells and of setup and trials."""
    count = int(budget / planner.guessed(job) * len(job.matrices))
    job = replace(job, matrices=job.matrices[: max(count, planner.least_matrices(job))])
    setup = planner.guessed(replace(job, trials=range(0)))
    if setup > 2 * budget:
        count = max(1, int(len(job.cells) * 2 * budget / setup))
        chosen = np.random.default_rng(turn).choice(job.cells, count, replace=False)
        job = replace(job, cells=np.sort(chosen))
    whole = planner.guessed(job)
    short = replace(job, trials=job.trials[: max(1, int(len(job.trials) * budget / whole))])
    seconds = _time(planner, short)
    if len(short.trials) < len(job.trials):
        setup = _time(planner, replace(job, trials=range(0)))
        seconds = setup + max(seconds - setup, 0) * len(job.trials) / len(short.trials)
    return seconds / whole


def _time(planner: Planner, job: Job) -> float:
    """With its sums, but with no block: a sample is too short to share the cost of a whole one."""
    alone = replace(job, trials=range(len(job.trials)), analyse=True, goal=0)
    return replace(planner.task(alone), blocks=None).run().seconds
