"""Submit, list and cancel jobs through the commands of SLURM, PBS, SGE and LSF.

dask-jobqueue cannot tell a job that waits from one that died, hides why LSF refused one, and lets
a terminal's Ctrl-C reach a submission. So it only writes the scripts, and the commands are run
here. `SYSTEMS`, at the end of this file, has a `System` for each of the four.

A job is known by its id. That is a number, followed on PBS by the server ("13.head"), and on SLURM
by the cluster if the job went to another one ("12;west").
"""

import getpass
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from sweep import tuning
from sweep.errors import SweepError

# The forms in which the answer to a submission gives the job's id, from the surest to the vaguest.
_JOB_ID_PATTERNS = (
    r"batch job (\d+)(?: on cluster (\S+))?",  # SLURM
    r"(?:Your job |Job <)(\d+)",  # SGE and LSF
    r"^(\d+\.[^\W\d]\S*)\s*$",  # PBS
    r"^(\d+(?:[.;]\S+)?)\s*$",  # an id alone on its line
)

# SLURM's reasons for waiting that no other job's end can lift.
_SLURM_STUCK = re.compile(
    r"BadConstraints|DependencyNeverSatisfied|PartitionTimeLimit|.*Per(Job|Node).*|"
    r"MaxMemPerLimit|.*(launch|env retrieval) failed.*|JobHoldMaxRequeue"
)

# Reasons that bar a job from its account, QOS or partition. They can pass: before version 24.11,
# a cluster without accounting may mark a valid job InvalidAccount for a while. In place of
# AccountNotAllowed and QOSNotAllowed, squeue may print a sentence.
_SLURM_BARRED = re.compile(
    r"Invalid ?(QOS|Account)|QOSMin.*|PartitionConfig|(QOS|Account)NotAllowed|"
    r"Job's (QOS|account) not (known|permitted).*"
)

# Reasons for waiting that every job meets, and that are not worth showing.
_SLURM_USUAL = ("None", "Priority", "Resources", "BeginTime", "Prolog")


class Unanswered(SweepError):
    """A command ran, but it is not known with what effect."""


class State(NamedTuple):
    """What a batch system says of a job that has not ended.

    Attributes
    ----------
    kind
        An "alive" job runs or waits for its turn, and an "ending" one is being removed. A "held"
        job starts if someone releases it, and a "stuck" one never starts. A "barred" job is stuck
        if the reason lasts, but the batch system may also take the reason back.
    why
        The reason that the batch system gives, if that is worth showing.
    """

    kind: Literal["alive", "held", "barred", "stuck", "ending"] = "alive"
    why: str = ""


@dataclass(frozen=True)
class System:
    """One kind of batch system.

    Attributes
    ----------
    name
        The system's name in messages, and in dask-jobqueue's classes such as SLURMCluster.
    submitter, canceller, lister
        The commands that submit, cancel and list jobs.
    states
        A function that takes ids of jobs, and returns the state of each job that has not ended,
        by its id. It raises SweepError if the batch system does not answer.
    releaser
        The command that a user types to lift a hold.
    account_option
        dask-jobqueue's name for the argument that gives the account.
    directives
        The directives that make a job run in bash, and write one log to the folder from which it
        was submitted.
    lag
        The seconds for which a new job may be missing from the list of jobs.
    late_logs
        Whether a job's log is copied to its folder only after the job has ended.
    """

    name: str
    submitter: str
    canceller: str
    lister: str
    states: Callable[[Collection[str]], dict[str, State]]
    releaser: str
    account_option: str
    directives: tuple[str, ...] = ()
    lag: float = 30.0
    late_logs: bool = False

    def missing_command(self) -> str | None:
        """Return the first of the system's commands that this machine lacks, if it lacks any."""
        for command in (self.submitter, self.canceller, self.lister):
            if not shutil.which(command):
                return command
        return None

    def submit(self, script: str, folder: Path) -> str:
        """Queue a job whose log goes to `folder`, and return the job's id."""
        return job_id(_run(self.submitter, stdin=script, folder=folder))

    def cancel_command(self, jobs: Collection[str]) -> list[str]:
        """Return the words of the command that ends the jobs with these ids."""
        ids_without_cluster = [job.partition(";")[0] for job in jobs]
        return [self.canceller, *_slurm_cluster_option(jobs), *ids_without_cluster]

    def cancel(self, jobs: Collection[str]) -> tuple[list[str], str]:
        """End the jobs with these ids. Return the ids of any that may be left, and the reason.

        The command also fails if one of the jobs had ended already. So after a failure it is tried
        once more, on the jobs that are still listed.
        """
        left = list(jobs)
        why = ""
        for _ in range(2):
            try:
                if left:
                    _run(*self.cancel_command(left))
                return [], ""
            except SweepError as error:
                why = str(error).splitlines()[-1]
                if isinstance(error, Unanswered):
                    break
            try:
                left = [job for job, state in self.states(left).items() if state.kind != "ending"]
            except SweepError:
                break
        return left, why


def job_id(answer: str) -> str:
    r"""Return the job's id from the answer to a submission, among any notices that a site adds.

    The id keeps PBS's server and SLURM's cluster, since elsewhere the number is another job's.
    Raise Unanswered if there is no id.

    >>> job_id("5000 hours are left\nSubmitted batch job 12"), job_id("13.head\n")
    ('12', '13.head')
    >>> job_id('Your job 14 ("a") has been submitted'), job_id("Job <15> is submitted to queue")
    ('14', '15')
    >>> job_id("Submitted batch job 16 on cluster west"), job_id("17;west")
    ('16;west', '17;west')
    """
    for pattern in _JOB_ID_PATTERNS:
        matches = list(re.finditer(pattern, answer, re.MULTILINE))
        if matches:
            return ";".join(part for part in matches[-1].groups() if part)
    raise Unanswered(f"there is no job id in the answer {answer.strip()!r}")


def number_of(job: str) -> str:
    """Return the number in a job's id, without PBS's server or SLURM's cluster.

    >>> number_of("13.head.example"), number_of("12;west"), number_of("7")
    ('13', '12', '7')
    """
    return re.split("[.;]", job)[0]


def _run(*command: str, stdin: str = "", folder: Path | None = None, check: bool = True) -> str:
    """Run a command in `folder`, out of the reach of a terminal's Ctrl-C, and return its output.

    Raise Unanswered if the command takes too long. Raise SweepError if it cannot run or, with
    `check`, if it fails.
    """
    # SQUEUE_PARTITION and its kin would hide jobs from the list, or spare them from cancelling.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SQUEUE_", "SCANCEL_"))
    }
    if folder:
        environment["PWD"] = str(folder)
    try:
        process = subprocess.run(
            command,
            input=stdin,
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=tuning.BATCH_COMMAND_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        limit = tuning.BATCH_COMMAND_SECONDS
        raise Unanswered(f"{command[0]} did not answer in {limit} s") from None
    except OSError as error:
        raise SweepError(f"{command[0]} could not run: {error.strerror}") from None
    if check and process.returncode:
        complaint = (process.stderr or process.stdout).strip()
        raise SweepError(complaint or f"{command[0]} failed")
    return process.stdout


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError) as error:  # as when no file can be opened
        raise SweepError(f"cannot find this user's name: {error}") from None


def _state_codes(table: str, column: int, jobs: Collection[str]) -> list[tuple[str, str]]:
    """Return the id and the word in `column`, for each row that starts with one of these ids."""
    ids = set(jobs)
    codes = []
    for line in table.splitlines():
        words = line.split()
        if words and words[0] in ids:
            code = words[column] if column < len(words) else ""
            codes.append((words[0], code))
    return codes


# --- SLURM ---


def _slurm_states(jobs: Collection[str]) -> dict[str, State]:
    """Ask squeue for the states of those of the jobs that have not ended."""
    answer = _run("squeue", *_slurm_cluster_option(jobs), "-aho", "%A %t %r", "-u", _user_name())
    rows = re.findall(r"^ *(\d+) *(\w*) *(.*)", answer, re.MULTILINE)
    by_number = {number: _slurm_state(code, why) for number, code, why in rows}
    return {job: by_number[number_of(job)] for job in jobs if number_of(job) in by_number}


def _slurm_state(code: str, why: str) -> State:
    """Return the state that squeue's code and reason stand for."""
    is_pending = code == "PD"
    reason = why.replace("_", " ")
    if code == "CG":  # completing
        return State("ending")
    if is_pending and _SLURM_BARRED.fullmatch(reason):
        return State("barred", why)
    if code == "SE" or (is_pending and _SLURM_STUCK.fullmatch(reason)):  # SE: a special exit
        return State("stuck", why)
    if code in ("RH", "RD") or "held" in why.lower():  # held on requeueing, or for its reservation
        return State("held", why)
    if is_pending and why not in _SLURM_USUAL:
        return State("alive", why)
    return State()


def _slurm_cluster_option(jobs: Collection[str]) -> list[str]:
    """Return the option that leads a command to jobs on another cluster, if the ids name one.

    All jobs of one script go to the same cluster.
    """
    names = sorted({job.partition(";")[2] for job in jobs} - {""})
    return ["-M", ",".join(names)] if names else []


# --- PBS ---


def _pbs_states(jobs: Collection[str]) -> dict[str, State]:
    """Ask qselect and qstat for the states of those of the jobs that have not ended.

    qselect lists the jobs of the default server. qstat follows an id to any server, and says more.
    """
    listed = {_without_domain(job) for job in _run("qselect", "-u", _user_name()).split()}
    listed_numbers = {number_of(job) for job in listed}
    states = {}
    for job in jobs:
        # Either the list or our own id may lack the server.
        if _without_domain(job) in listed or number_of(job) in listed or job in listed_numbers:
            states[job] = State()

    for job, fields in _pbs_records(jobs):
        code = fields.get("job_state")
        why = fields.get("comment", "")
        if code in ("C", "F", "X"):  # the job has ended
            states.pop(job, None)
        elif re.search("can never run|too many failed attempts", why, re.IGNORECASE):
            states[job] = State("stuck", why)
        elif code == "H":
            states[job] = State("held", why or "H")
        elif code == "E":
            states[job] = State("ending")
        else:
            states[job] = State()
    return states


def _pbs_records(jobs: Collection[str]) -> list[tuple[str, dict[str, str]]]:
    """Return the id and the fields of each of these jobs that `qstat -f` describes."""
    answer = ""
    with suppress(SweepError):  # qstat fails for each job that has ended, and describes the others
        answer = _run("qstat", "-f", *jobs, check=False)
    unwrapped = answer.replace("\n\t", "")
    ids_by_number = {number_of(job): job for job in jobs}
    records = []
    for record in re.split(r"^Job Id: *", unwrapped, flags=re.MULTILINE)[1:]:
        number = number_of(record.partition("\n")[0].strip())
        if number in ids_by_number:
            fields = dict(re.findall(r"^\s+(\w+) = (.*)", record, re.MULTILINE))
            records.append((ids_by_number[number], fields))
    return records


def _without_domain(job: str) -> str:
    """Return a PBS id without its server's domain, which only some of PBS's commands print."""
    return ".".join(job.split(".")[:2])


# --- SGE ---


def _sge_states(jobs: Collection[str]) -> dict[str, State]:
    """Ask qstat for the states of those of the jobs that have not ended.

    Errors tend to be alike, so the reason is asked for only for the first job that has one.
    """
    states = {}
    error_reason = ""
    for job, code in _state_codes(_run("qstat", "-u", _user_name()), 4, jobs):
        if code.startswith("d"):  # being deleted
            states[job] = State("ending")
        elif code.startswith("E"):
            error_reason = error_reason or _sge_error_reason(job)
            states[job] = State("stuck", f"{code}: {error_reason}")
        elif code in ("hqw", "hRqw"):
            states[job] = State("held", code)
        else:
            states[job] = State()
    return states


def _sge_error_reason(job: str) -> str:
    with suppress(SweepError):
        details = _run("qstat", "-j", job)
        match = re.search(r"^error reason[\s\d]*: *(.+)", details, re.MULTILINE)
        if match:
            return match[1].strip()
    return "qstat -j gives no reason"


# --- LSF ---


def _lsf_states(jobs: Collection[str]) -> dict[str, State]:
    """Ask bjobs for the states of those of the jobs that have not ended."""
    try:
        answer = _run("bjobs", "-w", "-u", _user_name())
    except SweepError as error:
        if "No unfinished job found" in str(error):
            return {}
        raise
    states = {}
    for job, code in _state_codes(answer, 2, jobs):
        if code in ("PSUSP", "USUSP"):  # suspended while pending, or by a user
            states[job] = State("held", code)
        elif code not in ("DONE", "EXIT", "ZOMBI"):
            states[job] = State()
    return states


# The batch systems, by the value of a cluster file's key `system`.
SYSTEMS = {
    "slurm": System(
        name="SLURM",
        submitter="sbatch",
        canceller="scancel",
        lister="squeue",
        states=_slurm_states,
        releaser="scontrol release",
        account_option="account",
        lag=0,
    ),
    "pbs": System(
        name="PBS",
        submitter="qsub",
        canceller="qdel",
        lister="qselect",
        states=_pbs_states,
        releaser="qrls",
        account_option="account",
        directives=("-S /bin/bash", "-j oe"),
        late_logs=True,
    ),
    "sge": System(
        name="SGE",
        submitter="qsub",
        canceller="qdel",
        lister="qstat",
        states=_sge_states,
        releaser="qrls",
        account_option="project",
        directives=("-S /bin/bash",),
    ),
    "lsf": System(
        name="LSF",
        submitter="bsub",
        canceller="bkill",
        lister="bjobs",
        states=_lsf_states,
        releaser="bresume",
        account_option="project",
        directives=("-o lsf-%J.out",),
        late_logs=True,
    ),
}
