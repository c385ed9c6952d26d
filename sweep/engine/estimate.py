"""What a run would cost, from a short calibration. Nothing is written."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from sweep.engine import stopping
from sweep.engine.jobs import Job, survey
from sweep.engine.planner import Planner
from sweep.engine.warmup import warm_up
from sweep.store.folder import Folder
from sweep.store.joined import Joined
from sweep.store.stored import Stored, check_place
from sweep.workflow.plugins import PluginError
from sweep.workflow.study import Study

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
    core_seconds: float


def estimate(study: Study, path: Path, threads: int) -> Estimate:
    """Time a few short pieces of the missing work, spread evenly over its guessed cost."""
    check_place(path)
    request, folder = study.request, Folder(path)
    joined = Joined(Stored(folder).check() if folder.holds_store() else None, request=request)
    goals = joined.layout.wanted(request)
    if request.stop:
        counts, reasons = stopping.decide(joined, request)
        goals = np.where(reasons == "", goals, counts)
    jobs = survey(joined, goals, request.trials)
    planner = Planner(study, joined.layout, jobs)
    seconds = planner.seconds * _calibrate(study, planner) if jobs else 0.0
    values, cells = int(goals.sum()), int(np.count_nonzero(goals))
    return Estimate(
        cells=cells,
        values=values,
        values_left=sum(job.values for job in jobs),
        detections_left=sum(job.values * len(job.trials) for job in jobs),
        tasks=planner.count_tasks(seconds, threads),
        # Compressed sizes: ln SP hardly shrinks, counts to about a byte each.
        store_bytes=100_000 + 50 * cells + values * (12 if request.trials else 9),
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
    while True:
        factor = _measure(planner, job, budget, turn)
        if factor * budget > _SAMPLE_SECONDS / 3 or budget > planner.guessed(job):
            return factor
        budget *= 5


def _measure(planner: Planner, job: Job, budget: float, turn: int) -> float:
    """Shrink a job to a guessed time, keeping its mix of cells and of setup and trials."""
    share = budget / planner.guessed(job)
    job = replace(job, matrices=job.matrices[: max(1, int(share * len(job.matrices)))])
    setup = planner.guessed(replace(job, trials=range(0)))
    if setup > 2 * budget:
        count = max(1, int(len(job.cells) * 2 * budget / setup))
        chosen = np.random.default_rng(turn).choice(job.cells, count, replace=False)
        job = replace(job, cells=np.sort(chosen))
    whole = planner.guessed(job)
    short = replace(job, trials=job.trials[: max(1, int(len(job.trials) * budget / whole))])
    seconds = planner.task(short).run().seconds
    if len(short.trials) < len(job.trials):
        setup = planner.task(replace(job, trials=range(0))).run().seconds
        seconds = setup + max(seconds - setup, 0) * len(job.trials) / len(short.trials)
    return seconds / whole
