"""Keep a number of batch jobs alive, from a thread of its own: batch commands can be slow."""

import itertools
import queue
import re
import shlex
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from sweep import tuning
from sweep.engine.clusters.batch.systems import State, System, Unanswered, number_of
from sweep.errors import SweepError

_GRACE = 60.0  # seconds that a job has to restart its workers, once all are gone
_REFUSALS = 10  # in a row, with no job left, end the run: about two minutes of them
_LATE_LOGS = 10.0  # seconds to wait for the log of a job that has ended


@dataclass
class _Job:
    id: str
    submitted: float = field(default_factory=time.monotonic)
    seen: float | None = None  # when it last had a worker
    state: State = field(default_factory=State)
    barred_since: float | None = None

    def update(self, state: State, now: float) -> None:
        """Take the job's latest state. A job that has been barred for long enough is stuck."""
        self.state = state
        if state.kind != "barred":
            self.barred_since = None
        elif self.barred_since is None:
            self.barred_since = now
        elif now - self.barred_since >= tuning.JOB_BARRED_SECONDS:
            self.state = State("stuck", state.why)


class Keeper:
    """Submits jobs, replaces those that end, and cancels the rest on closing."""

    def __init__(
        self,
        system: System,
        wanted: int,
        script: Callable[[str], str],
        workers: Callable[[], list[str]],
        logs: Path,
        tell: Callable[[str], None] = lambda message: None,
    ) -> None:
        """`script` takes a name for a job's workers; `workers` names those that are connected."""
        self._system, self._wanted, self._logs = system, wanted, logs
        self._script, self._workers, self._tell = script, workers, tell
        self._notes: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._noted: set[str] = set()  # the kinds of trouble that the user has heard of
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._working: set[str] = set()
        self._stillborn: list[_Job] = []  # those that never had a worker, since one last joined
        self._unwanted: list[str] = []  # ids of jobs that are still to be cancelled
        self._has_strays = False  # whether a submission may have queued a job of unknown id
        self._last_hope = time.monotonic()  # when last not all jobs were on hold
        self._refusals: list[str] = []
        self._pause, self._next_look = tuning.BATCH_POLL_SECONDS[0], 0.0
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
        while not self._notes.empty():
            self._tell(self._notes.get())
        if self._error:
            raise self._error
        return self._waiting

    def close(self) -> None:
        """Cancel every job, also one that is being submitted."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._unwanted += [job.id for job in self._jobs.values()]
        self._unwanted, _ = self._system.cancel(self._unwanted)

    def report_leftovers(self) -> None:
        """After closing, try once more to cancel, and tell the user what is left to do."""
        left, why = self._system.cancel(self._unwanted)
        if left:
            self._tell(
                f"Warning: {_count(len(left))} could not be cancelled ({why}). Run:\n"
                f"  {shlex.join(self._system.cancel_command(left))}"
            )
        if self._has_strays:
            self._tell(
                f"Warning: {self._system.submitter} gave no job id, but may have queued a job. "
                f"Look for it with {self._system.lister}, and end it with {self._system.canceller}."
            )

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._count_workers()
                if len(self._working) < self._wanted and time.monotonic() >= self._next_look:
                    self._drop_ended()
                    self._check_hope()
                    self._top_up()
                    self._next_look = time.monotonic() + self._pause
                    self._pause = min(1.5 * self._pause, tuning.BATCH_POLL_SECONDS[1])
                self._waiting = self._describe()
                self._closing.wait(tuning.BATCH_TICK_SECONDS)
        except Exception as error:
            self._error = error

    def _count_workers(self) -> None:
        now = time.monotonic()
        working = {name.partition("-")[0] for name in self._workers()} & self._jobs.keys()
        if working - self._working:
            self._stillborn.clear()
        if self._working - working:  # its place is about to be free
            self._pause, self._next_look = (
                tuning.BATCH_POLL_SECONDS[0],
                min(self._next_look, now + tuning.BATCH_POLL_SECONDS[0]),
            )
        for name in working:
            self._jobs[name].seen = now
            self._jobs[name].barred_since = None
        self._working = working

    def _drop_ended(self) -> None:
        states = None
        if idle := [job.id for name, job in self._jobs.items() if name not in self._working]:
            with suppress(SweepError):  # a busy system may answer next time
                states = self._system.states(idle)
        self._count_workers()
        now, asked = time.monotonic(), set(idle)
        for name, job in list(self._jobs.items()):
            if name in self._working or job.id not in asked:
                continue
            if states and job.id in states:
                job.update(states[job.id], now)
                self._note_trouble(job)
            silent = job.seen is not None and now - job.seen > _GRACE
            unlisted = states is not None and job.id not in states
            gone = unlisted and now - job.submitted >= self._system.lag
            if silent or gone or job.state.kind == "stuck":
                self._unwanted.append(self._jobs.pop(name).id)  # it may linger, or be unlisted
                if job.seen is None:
                    self._stillborn.append(job)
        self._unwanted, _ = self._system.cancel(self._unwanted)

    def _note_trouble(self, job: _Job) -> None:
        kind, why = job.state
        sequel = {
            "stuck": f"cannot start ({why}). Such jobs are cancelled and replaced.",
            "held": f"is on hold ({why}). `{self._system.releaser}` may release it.",
        }
        if kind in sequel and kind not in self._noted:
            self._noted.add(kind)
            self._notes.put(f"Job {job.id} {sequel[kind]}")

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
        try:
            self._jobs[name] = _Job(self._system.submit(self._script(name), self._logs))
        except Unanswered:
            self._has_strays = True
            raise

    def _check_hope(self) -> None:
        if self._working:  # one bad node must not end a run that goes on elsewhere
            self._stillborn.clear()
        if len(self._stillborn) >= self._wanted + 2:
            if (last := self._stillborn[-1]).state.kind == "stuck":
                raise SweepError(
                    f"{_count(len(self._stillborn))} in a row could not start. Of job {last.id}, "
                    f"{self._system.name} says: {last.state.why}"
                )
            raise SweepError(
                f"{_count(len(self._stillborn))} in a row ended before any of their workers "
                f"connected. {self._last_words()}"
            )
        if self._working or {job.state.kind for job in self._jobs.values()} != {"held"}:
            self._last_hope = time.monotonic()
        elif time.monotonic() - self._last_hope > tuning.JOBS_ON_HOLD_SECONDS:
            why = next(iter(self._jobs.values())).state.why
            minutes = tuning.JOBS_ON_HOLD_SECONDS / 60
            raise SweepError(f"every job has been on hold for {minutes:.0f} minutes ({why})")
        if not self._jobs and len(self._refusals) >= _REFUSALS:
            raise SweepError(f"{self._system.name} takes no more jobs: {self._refusals[-1]}")

    def _last_words(self) -> str:
        deadline = time.monotonic() + _LATE_LOGS * self._system.late_logs
        while not (words := self._end_of_a_log()) and time.monotonic() < deadline:
            if self._closing.wait(tuning.BATCH_TICK_SECONDS):
                break
        absent = f"Their logs should be in {self._logs}, but there are none"
        if self._system.late_logs:
            return words or f"{absent} yet: {self._system.name} copies them after a job's end."
        return words or f"{absent}: can the nodes see it?"

    def _end_of_a_log(self) -> str | None:
        logs = [log for log in self._logs.glob("*") if log.is_file()]
        for job in reversed(self._stillborn):
            for log in logs:
                if number_of(job.id) not in re.findall(r"\d+", log.name):
                    continue
                if lines := log.read_text(errors="replace").strip().splitlines()[-3:]:
                    ending = "".join(f"\n    {line[:200]}" for line in lines)
                    return f"Their logs are in {self._logs}, and {log.name} ends:{ending}"
        return None

    def _describe(self) -> str | None:
        parts = []
        unseen = [job.state for job in self._jobs.values() if job.seen is None]
        for is_held, words in ((False, "waiting in the queue"), (True, "on hold")):
            if whys := [why for kind, why in unseen if (kind == "held") == is_held]:
                parts.append(f"{_count(len(whys))} {words}" + f" ({whys[0]})" * bool(whys[0]))
        if self._stillborn:
            parts.append(f"{len(self._stillborn)} died at start")
        if self._refusals:
            parts.append(f"{self._system.name} refuses more ({self._refusals[-1].splitlines()[0]})")
        return ", ".join(parts) or None


def _count(jobs: int) -> str:
    return f"{jobs:,} job{'s' * (jobs > 1)}"
