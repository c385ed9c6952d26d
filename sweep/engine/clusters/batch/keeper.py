"""Keep a number of batch jobs alive, each of which runs some Dask workers.

A job has an id, which the batch system gives, and a name such as "job3", which is given here. Its
workers are called "job3" or "job3-NUMBER". So the scheduler's list of workers shows which jobs are
working, and the batch system is asked only about the others. Its commands can be slow, so they are
run from a thread of their own.
"""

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

# Once all the workers of a job are gone, the job has this long to restart them.
_RESTART_SECONDS = 60.0

# So many refused submissions in a row end the run, if no job is left. They take about two minutes.
_MOST_REFUSALS = 10

# The longest wait for the log of a job that has ended, where the batch system copies logs late.
_LATE_LOG_SECONDS = 10.0


@dataclass
class _Job:
    """A job that was submitted. Its times are those of `time.monotonic`."""

    id: str  # the batch system's id of the job
    submitted: float = field(default_factory=time.monotonic)  # when the job was submitted
    # When the job last had a worker, or None if it has never had one
    last_working: float | None = None
    state: State = field(default_factory=State)  # what the batch system last said of the job
    # Since when the job has been barred from its account, QOS or partition, if it is barred
    barred_since: float | None = None

    def update(self, state: State, now: float) -> None:
        """Record the job's latest state. A job that has been barred for long enough is stuck."""
        self.state = state
        if state.kind != "barred":
            self.barred_since = None
        elif self.barred_since is None:
            self.barred_since = now
        elif now - self.barred_since >= tuning.JOB_BARRED_SECONDS:
            self.state = State("stuck", state.why)


class Keeper:
    """Submits jobs, replaces those that end, and cancels the rest on closing.

    The driver calls the public methods. The keeper's own thread runs `_keep_jobs_alive`, and leaves
    its notes and errors for `tend` to pass on.

    It keeps `wanted` jobs queued or running, and they write their logs to the folder `logs`.
    `script` returns a job's script, given the name for its workers. `workers` returns the names of
    the workers that are connected to the scheduler, and `tell` shows the user a note.
    """

    def __init__(
        self,
        system: System,
        wanted: int,
        script: Callable[[str], str],
        workers: Callable[[], list[str]],
        logs: Path,
        tell: Callable[[str], None] = lambda message: None,
    ) -> None:
        self._system = system
        self._wanted = wanted
        self._script = script
        self._workers = workers
        self._logs = logs
        self._tell = tell

        self._new_names = (f"job{number}" for number in itertools.count(1))
        self._jobs: dict[str, _Job] = {}  # by name
        self._working: set[str] = set()  # the names of the jobs that have a worker
        self._failed_starts: list[_Job] = []  # ended without a worker, since any job last had one
        self._ids_to_cancel: list[str] = []
        self._refusals: list[str] = []  # the answers to the submissions that failed in a row
        self._may_have_unknown_job = False  # whether a submission gave no id
        self._last_not_all_held = time.monotonic()
        self._poll_seconds = tuning.BATCH_POLL_SECONDS[0]
        self._next_poll = 0.0

        # What the thread leaves for `tend`.
        self._notes: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._noted_kinds: set[str] = set()  # the kinds of State that the user has been told of
        self._waiting_for: str | None = None
        self._error: Exception | None = None

        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=self._keep_jobs_alive, name="batch jobs", daemon=True
        )

    def start(self) -> None:
        """Submit the first job now, so that a refusal is raised here, and the others soon."""
        self._submit()
        self._waiting_for = self._describe_wait()
        self._thread.start()

    def tend(self) -> str | None:
        """Show any new notes, and return what the cluster is waiting for, if anything.

        Raise SweepError once the wait is hopeless.
        """
        while not self._notes.empty():
            self._tell(self._notes.get())
        if self._error:
            raise self._error
        return self._waiting_for

    def close(self) -> None:
        """Cancel every job, also one that is being submitted."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._ids_to_cancel += [job.id for job in self._jobs.values()]
        self._ids_to_cancel, _ = self._system.cancel(self._ids_to_cancel)

    def report_leftovers(self) -> None:
        """After `close`, try once more to cancel, and tell the user which jobs may be left."""
        left, why = self._system.cancel(self._ids_to_cancel)
        if left:
            self._tell(
                f"Warning: {_jobs_text(len(left))} could not be cancelled ({why}). Run:\n"
                f"  {shlex.join(self._system.cancel_command(left))}"
            )
        if self._may_have_unknown_job:
            self._tell(
                f"Warning: {self._system.submitter} gave no job id, but may have queued a job. "
                f"Look for it with {self._system.lister}, and end it with {self._system.canceller}."
            )

    def _keep_jobs_alive(self) -> None:
        """Replace the jobs that end, until the keeper closes or an error ends the run.

        The batch system is polled only while too few jobs are working, and ever more seldom.
        """
        try:
            while not self._closing.is_set():
                self._find_working_jobs()
                if len(self._working) < self._wanted and time.monotonic() >= self._next_poll:
                    self._drop_ended_jobs()
                    self._raise_if_hopeless()
                    self._submit_missing_jobs()
                    self._next_poll = time.monotonic() + self._poll_seconds
                    self._poll_seconds = min(1.5 * self._poll_seconds, tuning.BATCH_POLL_SECONDS[1])
                self._waiting_for = self._describe_wait()
                self._closing.wait(tuning.BATCH_TICK_SECONDS)
        except Exception as error:
            self._error = error

    def _find_working_jobs(self) -> None:
        """Record which jobs have a worker that is connected to the scheduler."""
        now = time.monotonic()
        working = {name.partition("-")[0] for name in self._workers()} & self._jobs.keys()
        newly_working = working - self._working
        no_longer_working = self._working - working
        if newly_working:
            self._failed_starts.clear()
        if no_longer_working:  # such a job is about to end, so poll again soon
            self._poll_seconds = tuning.BATCH_POLL_SECONDS[0]
            self._next_poll = min(self._next_poll, now + self._poll_seconds)
        for name in working:
            self._jobs[name].last_working = now
            self._jobs[name].barred_since = None
        self._working = working

    def _drop_ended_jobs(self) -> None:
        """Ask about the jobs without workers. Drop and cancel those that will have none again."""
        idle_ids = [job.id for name, job in self._jobs.items() if name not in self._working]
        states = None
        if idle_ids:
            with suppress(SweepError):  # a busy system may answer next time
                states = self._system.states(idle_ids)
        self._find_working_jobs()  # again, since the answer may have been slow
        now = time.monotonic()
        asked_ids = set(idle_ids)
        for name, job in list(self._jobs.items()):
            if name in self._working or job.id not in asked_ids:
                continue
            if states and job.id in states:
                job.update(states[job.id], now)
                self._note_trouble(job)
            lost_workers = job.last_working is not None and (
                now - job.last_working > _RESTART_SECONDS
            )
            is_unlisted = states is not None and job.id not in states
            has_ended = is_unlisted and now - job.submitted >= self._system.lag
            if lost_workers or has_ended or job.state.kind == "stuck":
                del self._jobs[name]
                self._ids_to_cancel.append(job.id)  # it may linger, or only be missing from a list
                if job.last_working is None:
                    self._failed_starts.append(job)
        self._ids_to_cancel, _ = self._system.cancel(self._ids_to_cancel)

    def _note_trouble(self, job: _Job) -> None:
        """Leave a note for the user about the first job that is stuck, and the first on hold."""
        kind, why = job.state
        troubles = {
            "stuck": f"cannot start ({why}). Such jobs are cancelled and replaced.",
            "held": f"is on hold ({why}). `{self._system.releaser}` may release it.",
        }
        if kind in troubles and kind not in self._noted_kinds:
            self._noted_kinds.add(kind)
            self._notes.put(f"Job {job.id} {troubles[kind]}")

    def _raise_if_hopeless(self) -> None:
        """Raise SweepError if jobs keep failing to start, all stay on hold, or all are refused."""
        if self._working:  # one bad node must not end a run that goes on elsewhere
            self._failed_starts.clear()
        if len(self._failed_starts) >= self._wanted + 2:
            jobs = _jobs_text(len(self._failed_starts))
            last = self._failed_starts[-1]
            if last.state.kind == "stuck":
                raise SweepError(
                    f"{jobs} in a row could not start. Of job {last.id}, "
                    f"{self._system.name} says: {last.state.why}"
                )
            raise SweepError(
                f"{jobs} in a row ended before any of their workers connected. "
                f"{self._describe_logs()}"
            )

        kinds = {job.state.kind for job in self._jobs.values()}
        are_all_held = not self._working and kinds == {"held"}
        if not are_all_held:
            self._last_not_all_held = time.monotonic()
        elif time.monotonic() - self._last_not_all_held > tuning.JOBS_ON_HOLD_SECONDS:
            why = next(iter(self._jobs.values())).state.why
            minutes = tuning.JOBS_ON_HOLD_SECONDS / 60
            raise SweepError(f"every job has been on hold for {minutes:.0f} minutes ({why})")

        if not self._jobs and len(self._refusals) >= _MOST_REFUSALS:
            raise SweepError(f"{self._system.name} takes no more jobs: {self._refusals[-1]}")

    def _submit_missing_jobs(self) -> None:
        """Submit jobs until there are as many as wanted, or until one is refused."""
        while len(self._jobs) < self._wanted and not self._closing.is_set():
            try:
                self._submit()
            except SweepError as error:
                self._refusals.append(str(error))
                return
            self._refusals.clear()
            self._find_working_jobs()
            self._waiting_for = self._describe_wait()

    def _submit(self) -> None:
        name = next(self._new_names)
        try:
            job_id = self._system.submit(self._script(name), self._logs)
        except Unanswered:
            self._may_have_unknown_job = True
            raise
        self._jobs[name] = _Job(job_id)

    def _describe_wait(self) -> str | None:
        """Return text such as "2 jobs waiting in the queue, 1 died at start", or None."""
        unstarted = [job.state for job in self._jobs.values() if job.last_working is None]
        queued = [state for state in unstarted if state.kind != "held"]
        held = [state for state in unstarted if state.kind == "held"]
        parts = []
        for states, words in ((queued, "waiting in the queue"), (held, "on hold")):
            if states:
                reason = f" ({states[0].why})" if states[0].why else ""
                parts.append(f"{_jobs_text(len(states))} {words}{reason}")
        if self._failed_starts:
            parts.append(f"{len(self._failed_starts)} died at start")
        if self._refusals:
            parts.append(f"{self._system.name} refuses more ({self._refusals[-1].splitlines()[0]})")
        return ", ".join(parts) or None

    def _describe_logs(self) -> str:
        """Return text that quotes the log of a job that failed to start, or says that none came."""
        deadline = time.monotonic()
        if self._system.late_logs:
            deadline += _LATE_LOG_SECONDS
        quotation = self._quote_a_log()
        while not quotation and time.monotonic() < deadline:
            if self._closing.wait(tuning.BATCH_TICK_SECONDS):
                break
            quotation = self._quote_a_log()
        if quotation:
            return quotation
        absent = f"Their logs should be in {self._logs}, but there are none"
        if self._system.late_logs:
            return f"{absent} yet: {self._system.name} copies them after a job's end."
        return f"{absent}: can the nodes see it?"

    def _quote_a_log(self) -> str | None:
        """Return text with the last lines that the latest failed job logged, if any has a log."""
        logs = [log for log in self._logs.glob("*") if log.is_file()]
        for job in reversed(self._failed_starts):
            for log in logs:
                if number_of(job.id) not in re.findall(r"\d+", log.name):
                    continue
                last_lines = log.read_text(errors="replace").strip().splitlines()[-3:]
                if last_lines:
                    ending = "".join(f"\n    {line[:200]}" for line in last_lines)
                    return f"Their logs are in {self._logs}, and {log.name} ends:{ending}"
        return None


def _jobs_text(count: int) -> str:
    return f"{count:,} jobs" if count > 1 else f"{count} job"
