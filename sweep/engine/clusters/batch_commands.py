"""Run one of a batch system's commands."""

import os
import subprocess
from pathlib import Path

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
