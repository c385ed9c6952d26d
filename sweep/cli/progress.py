"""Progress on stderr: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from sweep.cli.words import amount, duration, say
from sweep.engine.events import Observer, Progress

_FIRST_LINE, _LAST_LINE = 2.0, 60.0  # seconds between plain lines, which grow apart


class Display(Observer):
    """Shows one run. Use it as a context manager."""

    def __init__(self) -> None:
        self._bar: Bar | None = None
        self._round: Progress | None = None
        self._began = self._next_line = 0.0
        self._waited_for: str | None = None

    def __enter__(self) -> "Display":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar:
            self._bar.stop()

    def note(self, message: str) -> None:
        say(message)

    def progress(self, progress: Progress) -> None:
        now = time.monotonic()
        if progress is not self._round and not progress.stage:
            self._next_line = 0.0
        if progress is not self._round or not (progress.workers or progress.fraction):
            self._round, self._began = progress, now - 0.1  # the clock starts with the workers
        waiting = progress.waiting or (None if progress.workers else "waiting for workers")
        text = _text(progress, now - self._began, waiting)
        if sys.stderr.isatty():
            self._draw(progress.fraction, text)
        elif not self._next_line and not waiting:
            self._next_line = now + _FIRST_LINE
            say(f"Computing {progress.total:,} values (cells x matrices).")
        elif now >= self._next_line or (waiting and waiting != self._waited_for):
            self._next_line = now + min(max(_FIRST_LINE, (now - self._began) / 4), _LAST_LINE)
            say(text)
        self._waited_for = waiting

    def _draw(self, fraction: float, text: str) -> None:
        if self._bar is None:
            columns = BarColumn(bar_width=16), TextColumn("{task.description}", markup=False)
            console = Console(stderr=True)
            self._bar = Bar(*columns, console=console, transient=True, redirect_stdout=False)
            self._bar.add_task("", total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=fraction, description=text)


def _text(progress: Progress, elapsed: float, waiting: str | None) -> str:
    parts = [f"{progress.fraction:4.0%} {progress.stage}".rstrip()]
    if progress.fraction:
        unit = "detections" if progress.detections else "values"
        parts.append(f"{amount((progress.detections or progress.values) / elapsed)} {unit}/s")
        parts.append(f"{duration(elapsed * max(1 / progress.fraction - 1, 0))} left")
    parts.append(f"{progress.workers} worker{'s' * (progress.workers != 1)}")
    return ", ".join(parts + [waiting] * bool(waiting))  # type: ignore[list-item]
