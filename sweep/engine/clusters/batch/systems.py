"""Run one of a batch system's commands.

Ask each batch system what has become of some jobs.

Each function gives the state of those that have not ended, or raises SweepError.

Submit and cancel jobs through a batch system's commands.

dask-jobqueue cannot tell a job that waits from one that died, hides why LSF refused one, and lets
a terminal's Ctrl-C reach a submission. So it writes the scripts, and the commands are run here.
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


class Unanswered(SweepError):
    """A command ran, but it is not known with what effect."""


def call(*command: str, text: str = "", folder: Path | None = None, check: bool = True) -> str:
    """What it prints. Raises SweepError if it cannot run, or with `check` if it fails."""
    # SQUEUE_PARTITION and its kin would hide jobs from the list, or spare them from cancelling.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command,
            input=text,
            cwd=folder,
            env=env | ({"PWD": str(folder)} if folder else {}),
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
    if check and done.returncode:
        raise SweepError((done.stderr or done.stdout).strip() or f"{command[0]} failed")
    return done.stdout


class State(NamedTuple):
    """What a batch system says of a job that has not ended, and the reason that it gives.

    A held job starts if someone releases it, and a stuck one never starts. A barred job is stuck
    if the reason lasts, but the batch system may also take the reason back.
    """

    kind: Literal["alive", "held", "barred", "stuck", "ending"] = "alive"
    why: str = ""


def number_of(job: str) -> str:
    """Of a job's id, without PBS's server or SLURM's cluster.

    >>> number_of("13.head.example"), number_of("12;west"), number_of("7")
    ('13', '12', '7')
    """
    return re.split("[.;]", job)[0]


def slurm_cluster(jobs: Collection[str]) -> list[str]:
    """The option that leads to jobs on another cluster. All jobs of one script go to the same."""
    names = sorted({job.partition(";")[2] for job in jobs} - {""})
    return ["-M", ",".join(names)] if names else []


# Reasons for waiting that no other job's end can lift, and those that every job meets.
_SLURM_NEVER = re.compile(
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
_SLURM_USUAL = ("None", "Priority", "Resources", "BeginTime", "Prolog")


def slurm_states(jobs: Collection[str]) -> dict[str, State]:
    """From squeue."""
    answer = call("squeue", *slurm_cluster(jobs), "-aho", "%A %t %r", "-u", _user())
    found = {}
    for number, code, why in re.findall(r"^ *(\d+) *(\w*) *(.*)", answer, re.MULTILINE):
        reason = why.replace("_", " ")
        if code == "CG":
            found[number] = State("ending")
        elif code == "PD" and _SLURM_BARRED.fullmatch(reason):
            found[number] = State("barred", why)
        elif code == "SE" or (code == "PD" and _SLURM_NEVER.fullmatch(reason)):
            found[number] = State("stuck", why)
        elif code in ("RH", "RD") or "held" in why.lower():
            found[number] = State("held", why)
        else:
            found[number] = State(why=why if code == "PD" and why not in _SLURM_USUAL else "")
    return _by_id(jobs, found)


def pbs_states(jobs: Collection[str]) -> dict[str, State]:
    """qselect lists the jobs of the default server. qstat follows an id to any, and says more."""
    listed = {_short(job) for job in call("qselect", "-u", _user()).split()}
    found = {job: State() for job in jobs if {_short(job), number_of(job)} & listed}
    found |= {job: State() for job in jobs if job in map(number_of, listed)}
    answer = ""
    with suppress(SweepError):  # it fails for each job that has ended, and describes the others
        answer = call("qstat", "-f", *jobs, check=False)
    ids = {number_of(job): job for job in jobs}
    for record in re.split(r"^Job Id: *", answer.replace("\n\t", ""), flags=re.MULTILINE)[1:]:
        if not (job := ids.get(number_of(record.partition("\n")[0].strip()))):
            continue
        fields = dict(re.findall(r"^\s+(\w+) = (.*)", record, re.MULTILINE))
        code, why = fields.get("job_state"), fields.get("comment", "")
        if code in ("C", "F", "X"):
            found.pop(job, None)
        elif re.search("can never run|too many failed attempts", why, re.IGNORECASE):
            found[job] = State("stuck", why)
        else:
            found[job] = {"H": State("held", why or "H"), "E": State("ending")}.get(
                code or "", State()
            )
    return found


def _short(job: str) -> str:
    """PBS's commands differ on whether a server has its domain."""
    return ".".join(job.split(".")[:2])


def sge_states(jobs: Collection[str]) -> dict[str, State]:
    """From qstat, which is asked for the reason of one error only: they tend to be alike."""
    found, error = {}, ""
    for number, code in _column(call("qstat", "-u", _user()), 4, jobs):
        if code.startswith("d"):
            found[number] = State("ending")
        elif code.startswith("E"):
            error = error or _sge_error(number)
            found[number] = State("stuck", f"{code}: {error}")
        else:
            found[number] = State("held", code) if re.fullmatch("hR?qw", code) else State()
    return found


def _sge_error(job: str) -> str:
    with suppress(SweepError):
        if reason := re.search(r"^error reason[\s\d]*: *(.+)", call("qstat", "-j", job), re.M):
            return reason[1].strip()
    return "qstat -j gives no reason"


def lsf_states(jobs: Collection[str]) -> dict[str, State]:
    """From bjobs."""
    try:
        answer = call("bjobs", "-w", "-u", _user())
    except SweepError as error:
        if "No unfinished job found" in str(error):
            return {}
        raise
    return {
        number: State("held", code) if code in ("PSUSP", "USUSP") else State()
        for number, code in _column(answer, 2, jobs)
        if code not in ("DONE", "EXIT", "ZOMBI")
    }


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError) as error:  # as when no file can be opened
        raise SweepError(f"cannot find this user's name: {error}") from None


def _column(table: str, place: int, jobs: Collection[str]) -> list[tuple[str, str]]:
    rows, ours = (line.split() for line in table.splitlines()), set(jobs)
    return [(row[0], "".join(row[place : place + 1])) for row in rows if row and row[0] in ours]


def _by_id(jobs: Collection[str], found: dict[str, State]) -> dict[str, State]:
    return {job: found[number_of(job)] for job in jobs if number_of(job) in found}


@dataclass(frozen=True)
class System:
    """One kind of batch system."""

    name: str
    submitter: str
    canceller: str
    lister: str
    states: Callable[[Collection[str]], dict[str, State]]
    releaser: str  # what a user types to lift a hold
    account_option: str  # dask-jobqueue's
    directives: tuple[str, ...] = ()  # for bash, and for one log in the folder of submission
    lag: float = 30.0  # seconds that a new job may be missing from the list
    late_logs: bool = False  # whether a job's log is copied to its folder after the job has ended

    def missing_command(self) -> str | None:
        """The first of its commands that this machine lacks."""
        commands = self.submitter, self.canceller, self.lister
        return next((command for command in commands if not shutil.which(command)), None)

    def submit(self, script: str, folder: Path) -> str:
        """Queue a job whose log goes to `folder`, and return its id."""
        return job_id(call(self.submitter, text=script, folder=folder))

    def cancel_command(self, jobs: Collection[str]) -> list[str]:
        """The command that ends these jobs."""
        ids = (job.partition(";")[0] for job in jobs)
        return [self.canceller, *slurm_cluster(jobs), *ids]

    def cancel(self, jobs: Collection[str]) -> tuple[list[str], str]:
        """End these jobs. Returns those that may be left, and why."""
        left, why = list(jobs), ""
        for _ in range(2):
            try:
                if left:
                    call(*self.cancel_command(left))
                return [], ""
            except SweepError as error:  # also if a job had ended already
                why = str(error).splitlines()[-1]
                if isinstance(error, Unanswered):
                    break
            try:
                left = [job for job, state in self.states(left).items() if state.kind != "ending"]
            except SweepError:
                break
        return left, why


SYSTEMS = {
    "slurm": System(
        *("SLURM", "sbatch", "scancel", "squeue", slurm_states, "scontrol release"),
        account_option="account",
        lag=0,
    ),
    "pbs": System(
        *("PBS", "qsub", "qdel", "qselect", pbs_states, "qrls"),
        account_option="account",
        directives=("-S /bin/bash", "-j oe"),
        late_logs=True,
    ),
    "sge": System(
        *("SGE", "qsub", "qdel", "qstat", sge_states, "qrls"),
        account_option="project",
        directives=("-S /bin/bash",),
    ),
    "lsf": System(
        *("LSF", "bsub", "bkill", "bjobs", lsf_states, "bresume"),
        account_option="project",
        directives=("-o lsf-%J.out",),
        late_logs=True,
    ),
}

_ANSWERS = (
    r"batch job (\d+)(?: on cluster (\S+))?",
    r"(?:Your job |Job <)(\d+)",
    r"^(\d+\.[^\W\d]\S*)\s*$",
    r"^(\d+(?:[.;]\S+)?)\s*$",
)


def job_id(answer: str) -> str:
    """The id in the answer to a submission, among any notices that a site adds.

    It keeps PBS's server and SLURM's cluster: elsewhere the number is another job's.

    >>> job_id("5000 hours are left\\nSubmitted batch job 12"), job_id("13.head\\n")
    ('12', '13.head')
    >>> job_id('Your job 14 ("a") has been submitted'), job_id("Job <15> is submitted to queue")
    ('14', '15')
    >>> job_id("Submitted batch job 16 on cluster west"), job_id("17;west")
    ('16;west', '17;west')
    """
    for pattern in _ANSWERS:
        if found := list(re.finditer(pattern, answer, re.MULTILINE)):
            return ";".join(filter(None, found[-1].groups()))
    raise Unanswered(f"there is no job id in the answer {answer.strip()!r}")
