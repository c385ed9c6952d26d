"""Submit, list and cancel jobs through a batch system's commands.

dask-jobqueue cannot tell a job that waits from one that died, hides why LSF refused one, and lets
a terminal's Ctrl-C reach a submission. So it writes the scripts, and the commands are run here.
"""

import getpass
import os
import re
import shutil
import subprocess
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sweep.errors import SweepError

_PATIENCE = 60  # seconds, for one command


@dataclass(frozen=True)
class System:
    """One kind of batch system."""

    name: str
    submitter: str
    canceller: str
    lister: tuple[str, ...]  # with a user's name, it prints a line that starts with each job's id
    account_option: str  # dask-jobqueue's
    directives: tuple[str, ...] = ()  # for bash, and for one log in the folder of submission
    lag: float = 30.0  # seconds that a new job may be missing from the list

    def missing_command(self) -> str | None:
        """The first of its commands that this machine lacks."""
        commands = self.submitter, self.canceller, self.lister[0]
        return next((command for command in commands if not shutil.which(command)), None)

    def submit(self, script: str, folder: Path) -> str:
        """Queue a job whose log goes to `folder`, and return its id."""
        return job_id(_call([self.submitter], script, folder))

    def unfinished(self) -> set[str] | None:
        """The ids of this user's queued and running jobs; None if the system does not say."""
        try:
            answer = _call([*self.lister, getpass.getuser()])
        except SweepError as error:
            return set() if "No unfinished job found" in str(error) else None  # LSF's way
        return set(re.findall(r"^\s*(\d+)", answer, re.MULTILINE))

    def cancel(self, ids: Collection[str]) -> None:
        """End these jobs. Some may have ended already, which counts as an error."""
        if ids:
            with suppress(SweepError):
                _call([self.canceller, *ids])


SYSTEMS = {
    "slurm": System("SLURM", "sbatch", "scancel", ("squeue", "-aho", "%A", "-u"), "account", lag=0),
    "pbs": System("PBS", "qsub", "qdel", ("qselect", "-u"), "account", ("-S /bin/bash", "-j oe")),
    "sge": System("SGE", "qsub", "qdel", ("qstat", "-u"), "project", ("-S /bin/bash",)),
    "lsf": System("LSF", "bsub", "bkill", ("bjobs", "-w", "-u"), "project", ("-o lsf-%J.out",)),
}


def job_id(answer: str) -> str:
    """The id in the answer to a submission, among any notices that a site adds.

    >>> job_id("5000 hours are left\\nSubmitted batch job 12"), job_id("13.head\\n")
    ('12', '13')
    >>> job_id('Your job 14 ("a") has been submitted'), job_id("Job <15> is submitted to queue")
    ('14', '15')
    """
    pattern = r"(?:batch job |Your job |Job <)(\d+)|^(\d+)(?:[.;]\S+)?$"
    if not (found := re.findall(pattern, answer, re.MULTILINE)):
        raise SweepError(f"there is no job id in the answer {answer.strip()!r}")
    return "".join(found[-1])


def _call(command: list[str], text: str = "", folder: Path | None = None) -> str:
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
            timeout=_PATIENCE,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SweepError(f"{command[0]} failed: {error}") from None
    if done.returncode:
        raise SweepError((done.stderr or done.stdout).strip() or f"{command[0]} failed")
    return done.stdout
