"""Show a run's progress: as a bar on a terminal or in a notebook, and as plain lines in a log."""

import html
import sys
import threading
import time
from typing import Any, Protocol

from sweep import tuning
from sweep.commands.messages import amount, duration, say
from sweep.engine.events import Observer, Progress

_GAPS = 2.0, 60.0  # seconds between a log's lines, which grow apart
_REPEAT = 1800.0  # seconds after which a log says again what has not changed
_REDRAW = 0.25  # seconds between a notebook's updates


class Display(Observer):
    """Shows one run. Use it as a context manager. With `keep`, its last state stays in view."""

    def __init__(self, keep: bool = False) -> None:
        self._keep, self._view = keep, _view()
        self._round: Progress | None = None
        self._began, self._text = 0.0, ""

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *error: object) -> None:
        self._view.close()
        if self._keep and self._round:
            self._view.leave(self._round.fraction, self._text)

    def step(self, text: str) -> None:
        self._view.step(f"{text}...")

    def note(self, message: str) -> None:
        say(message)

    def progress(self, progress: Progress) -> None:
        now = time.monotonic()
        if progress is not self._round or not (progress.workers or progress.fraction):
            self._round, self._began = progress, now - 0.1  # the clock starts with the workers
        self._text = _text(progress, now - self._began)
        self._view.draw(progress, self._text)


def _text(progress: Progress, elapsed: float) -> str:
    parts = [f"{progress.fraction:4.0%} {progress.stage}".rstrip()]
    if progress.fraction:
        unit = "detections" if progress.detections else "values"
        parts.append(f"{amount((progress.detections or progress.values) / elapsed)} {unit}/s")
        parts.append(f"{duration(elapsed * max(1 / progress.fraction - 1, 0))} left")
    parts.append(f"{progress.workers:,} worker{'s' * (progress.workers != 1)}")
    if progress.waiting or not progress.workers:
        parts.append(progress.waiting or "waiting for workers")
    return ", ".join(parts)


class _View(Protocol):
    def step(self, text: str) -> None:
        """Show a phase of unknown length."""

    def draw(self, progress: Progress, text: str) -> None:
        """Show how far the work is."""

    def close(self) -> None:
        """Take away whatever moves."""

    def leave(self, fraction: float, text: str) -> None:
        """After closing, show a state for good."""


def _view() -> _View:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return _Notebook()
    if sys.stderr and sys.stderr.isatty():
        from rich.console import Console

        if (console := Console(stderr=True)).is_interactive:  # TERM=dumb is not
            return _Terminal(console)
    return _Log()


class _Terminal:
    """rich's bar, on stderr."""

    def __init__(self, console: Any) -> None:
        from rich.progress import BarColumn, TextColumn
        from rich.progress import Progress as Bar

        columns = BarColumn(bar_width=16), TextColumn("{task.description}", markup=False)
        self._bar = Bar(*columns, console=console, transient=True, redirect_stdout=False)
        self._step = self._bar.add_task("", total=None, visible=False)
        self._work = self._bar.add_task("", total=1.0, visible=False)

    def step(self, text: str) -> None:
        self._bar.update(self._work, visible=False)
        self._bar.update(self._step, description=text, visible=True)
        self._bar.start()
        self._bar.refresh()

    def draw(self, progress: Progress, text: str) -> None:
        self._bar.update(self._step, visible=False)
        self._bar.update(self._work, completed=progress.fraction, description=text, visible=True)
        self._bar.start()

    def close(self) -> None:
        self._bar.stop()

    def leave(self, fraction: float, text: str) -> None:
        self._bar.update(self._step, visible=False)
        self._bar.update(self._work, completed=fraction, description=text, visible=True)
        self._bar.console.print(self._bar)


class _Notebook:
    """An output that is updated in place. It is plain HTML, so it needs no widget extension."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._due = 0.0

    def step(self, text: str) -> None:
        self._show("", text)

    def draw(self, progress: Progress, text: str) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _REDRAW
            self.leave(progress.fraction, text)

    def close(self) -> None:
        if self._handle:
            self._handle.update({"text/plain": ""}, raw=True)

    def leave(self, fraction: float, text: str) -> None:
        self._show(f' value="{fraction:.4f}"', text)

    def _show(self, value: str, text: str) -> None:
        bar = f"<progress{value}></progress> {html.escape(text)}"
        forms = {"text/html": bar, "text/plain": text}
        if self._handle:
            self._handle.update(forms, raw=True)
        else:
            display = sys.modules["IPython"].display.display
            self._handle = display(forms, raw=True, display_id=True)


class _Log:
    """Lines on stderr, which come ever more rarely, and only when something has changed."""

    def __init__(self) -> None:
        self._timer: threading.Timer | None = None
        self._step = self._line = ""
        self._began = self._said = 0.0
        self._state: object = None
        self._round: Progress | None = None

    def step(self, text: str) -> None:
        self._step = text
        if not (self._timer and self._timer.is_alive()):
            self._timer = threading.Timer(tuning.SILENT_STEP_SECONDS, lambda: say(self._step))
            self._timer.daemon = True
            self._timer.start()

    def draw(self, progress: Progress, text: str) -> None:
        self.close()
        now, state = time.monotonic(), (progress.fraction, progress.workers, progress.waiting)
        is_first = not self._round or (progress is not self._round and not progress.stage)
        self._round = progress
        if is_first:
            plural = "s" * (progress.total != 1)
            say(f"Computing {progress.total:,} value{plural} (cells x matrices).")
            self._began = self._said = now
        gap = min(max(_GAPS[0], (now - self._began) / 4), _GAPS[1])
        is_due = now - self._said >= (_REPEAT if state == self._state else gap)
        if is_due or (is_first and (progress.waiting or not progress.workers)):
            self._said, self._state, self._line = now, state, text
            say(text)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def leave(self, fraction: float, text: str) -> None:
        if text != self._line:
            say(text)
