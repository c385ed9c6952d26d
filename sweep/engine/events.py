"""What the engine tells its caller while it runs. The engine itself prints nothing."""

from dataclasses import dataclass


@dataclass
class Progress:
    """How far the present round of work is.

    A workflow without `[stop]` takes one round. With `[stop]`, each round brings the cells that are
    not yet precise enough to their next number of matrices. A value is the result of one cell of
    the grid on one matrix.
    """

    total: int  # the number of values that the round is to compute
    stage: str = ""  # text that tells this round from the others, such as "to 128 matrices", or ""
    fraction: float = 0.0  # the share of the round's estimated work that is done
    # The number of values that are done. A value with only some of its trials counts in part.
    values: float = 0.0
    # The number of trials that have been simulated, summed over cells and matrices
    detections: int = 0
    threads: int = 0  # the number of threads that the workers have
    waiting: str | None = None  # what the cluster is waiting for, if it is short of workers


class Observer:
    """The receiver of a run's news. This one ignores all; `commands.progress.Display` shows it."""

    def step(self, text: str) -> None:
        """Announce a phase that may be slow, such as "Planning".

        The phase ends with the next call of `step` or `progress`.
        """

    def note(self, message: str) -> None:
        """Tell the user of something that happens once."""

    def progress(self, progress: Progress) -> None:
        """Show how far the round is. This is called several times a second while tasks run."""
