"""Keep a number of batch jobs alive, from a thread of its own: batch commands can be slow."""

import itertools
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from sweep.engine.clusters.batch_systems import System
from sweep.errors import SweepError

_TICK = 0.25
_PAUSES = 1.0, 30.0  # seconds between questions to the batch system, which grow while jobs wait
_GRACE = 60.0  # seconds that a job has to restart its workers, once all are gone
_REFUSALS = 10  # in a row, with no job left, end the run: about two minutes of them


@dataclass
class _Job:
    id: str
    submitted: float = field(default_factory=time.monotonic)
    seen: float | None = None  # when it last had a worker


class Keeper:
    """Submits jobs, replaces those that end, and cancels the rest on closing."""

    def __init__(
        self,
        system: System,
        wanted: int,
        script: Callable[[str], str],
        workers: Callable[[], list[str]],
        logs: Path,
    ) -> None:
        """`script` takes a name for a job's workers; `workers` names those that are connected."""
        self._system, self._wanted, self._logs = system, wanted, logs
        self._script, self._workers = script, workers
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._working: set[str] = set()
        self._stillborn: list[str] = []  # jobs that ended without a worker, since one last joined
        self._refusals: list[str] = []
        self._pause, self._next_look = _PAUSES[0], 0.0
        self._waiting: str | None = None
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="batch jobs", daemon=True)

    def start(self) -> None:
        """Submit the first job now, so that a refusal is raised here, and the others soon."""
        self._submit()
        self._waiting = self._describe()
        self._thread.start()

    def tend(self) -> str | None:
        """What the cluster is waiting for. Raises SweepError once that is hopeless."""
        if self._error:
            raise self._error
        return self._waiting

    def close(self) -> None:
        """Cancel every job, also one that is being submitted."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._system.cancel([job.id for job in self._jobs.values()])

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._count_workers()
                if len(self._working) < self._wanted and time.monotonic() >= self._next_look:
                    self._drop_ended()
                    self._check_hope()
                    self._top_up()
                    self._next_look = time.monotonic() + self._pause
                    self._pause = min(1.5 * self._pause, _PAUSES[1])
                self._waiting = self._describe()
                self._closing.wait(_TICK)
        except Exception as error:
            self._error = error

    def _count_workers(self) -> None:
        now = time.monotonic()
        working = {name.partition("-")[0] for name in self._workers()} & self._jobs.keys()
        if working - self._working:
            self._stillborn.clear()
        if self._working - working:  # its place is about to be free
            self._pause, self._next_look = _PAUSES[0], min(self._next_look, now + _PAUSES[0])
        for name in working:
            self._jobs[name].seen = now
        self._working = working

    def _drop_ended(self) -> None:
        listed, ended = self._system.unfinished(), []
        self._count_workers()
        now = time.monotonic()
        for name, job in list(self._jobs.items()):
            silent = job.seen is not None and now - job.seen > _GRACE
            unlisted = listed is not None and job.id not in listed
            gone = unlisted and now - job.submitted >= self._system.lag
            if name not in self._working and (silent or gone):
                ended.append(self._jobs.pop(name).id)
                if job.seen is None:
                    self._stillborn.append(job.id)
        self._system.cancel(ended)  # a job may linger, or be missing from a list by mistake

    def _top_up(self) -> None:
        while len(self._jobs) < self._wanted and not self._closing.is_set():
            try:
                self._submit()
            except SweepError as error:
                self._refusals.append(str(error))
                return
            self._refusals.clear()
            self._count_workers()
            self._waiting = self._describe()

    def _submit(self) -> None:
        name = next(self._names)
        self._jobs[name] = _Job(self._system.submit(self._script(name), self._logs))

    def _check_hope(self) -> None:
        if self._working:  # one bad node must not end a run that goes on elsewhere
            self._stillborn.clear()
        if len(self._stillborn) >= self._wanted + 2:
            raise SweepError(
                f"{len(self._stillborn)} jobs in a row ended before any of their workers "
                f"connected. {self._last_words()}"
            )
        if not self._jobs and len(self._refusals) >= _REFUSALS:
            raise SweepError(f"{self._system.name} takes no more jobs: {self._refusals[-1]}")

    def _last_words(self) -> str:
        for job in reversed(self._stillborn):
            for log in filter(Path.is_file, self._logs.glob("*")):
                if job not in re.findall(r"\d+", log.name):
                    continue
                if lines := log.read_text(errors="replace").strip().splitlines()[-3:]:
                    ending = "".join(f"\n    {line[:200]}" for line in lines)
                    return f"Their logs are in {self._logs}, and {log.name} ends:{ending}"
        return f"Their logs should be in {self._logs}, but there are none: can the nodes see it?"

    def _describe(self) -> str | None:
        parts = []
        if queued := sum(job.seen is None for job in self._jobs.values()):
            parts.append(f"{queued} job{'s' * (queued > 1)} waiting in the queue")
        if self._stillborn:
            parts.append(f"{len(self._stillborn)} died at start")
        if self._refusals:
            parts.append(f"{self._system.name} refuses more ({self._refusals[-1].splitlines()[0]})")
        return ", ".join(parts) or None
