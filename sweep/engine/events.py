"""What the engine tells its caller while it runs. The engine itself prints nothing."""

from dataclasses import dataclass


@dataclass
class Progress:
    """How far the present round of work is.

    A workflow without `[stop]` takes one round. With `[stop]`, each round brings the cells that are
    not yet precise enough to their next number of matrices. A value is the result of one cell of
    the grid on one matrix.

    Attributes
    ----------
    total
        The number of values that the round is to compute.
    stage
        Text that tells this round from the others, such as "to 128 matrices", or "".
    fraction
        The share of the round's estimated work that is done.
    values
        The number of values that are done. A value with only some of its trials counts in part.
    detections
        The number of trials that have been simulated, summed over cells and matrices.
    threads
        The number of threads that the workers have.
    waiting
        What the cluster is waiting for, if it is short of workers.
    """

    total: int
    stage: str = ""
    fraction: float = 0.0
    values: float = 0.0
    detections: int = 0
    threads: int = 0
    waiting: str | None = None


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
