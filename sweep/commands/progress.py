"""Show a run's progress: as a bar on a terminal or in a notebook, and as plain lines in a log.

The engine reports two things. A step is a phase of unknown length, such as "Planning". A round is a
batch of work whose size is known: the engine keeps one Progress for each round, and updates it in
place. A run has one round, unless its workflow has the table `[stop]`, which adds matrices until
the results are precise enough. Each round then has a `stage`, such as "to 200 matrices". Work is
counted in values, each of which is the result of one cell of the grid on one matrix.

`Display` puts these reports into words, and hands the words to the view that suits the output.
"""

import html
import sys
import threading
import time
from typing import Any, Protocol

from sweep import tuning
from sweep.commands.messages import amount, duration, plural, say
from sweep.engine.events import Observer, Progress

# The lines of a log grow apart as the run goes on, from the shortest gap to the longest.
_SHORTEST_GAP_SECONDS = 2.0
_LONGEST_GAP_SECONDS = 60.0

# After this long, a log repeats a state that has not changed.
_REPEAT_SECONDS = 1800.0

# The time between the updates of a notebook's bar.
_REDRAW_SECONDS = 0.25


class Display(Observer):
    """The progress display of one run. Use it as a context manager, which clears it at the end.

    With `keep`, the last state of the progress stays in view afterwards.
    """

    def __init__(self, keep: bool = False) -> None:
        self._keep = keep
        self._view = _choose_view()
        self._round: Progress | None = None
        self._round_began = 0.0
        self._text = ""

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *error: object) -> None:
        self._view.close()
        if self._keep and self._round:
            self._view.leave(self._round.fraction, self._text)

    def step(self, text: str) -> None:
        """Show that a phase of unknown length has begun."""
        self._view.step(f"{text}...")

    def note(self, message: str) -> None:
        """Print a message on a line of its own."""
        say(message)

    def progress(self, progress: Progress) -> None:
        """Show how far the present round is, how fast it goes, and how long it will take."""
        now = time.monotonic()
        is_new_round = progress is not self._round
        has_started = progress.threads or progress.fraction
        if is_new_round or not has_started:
            self._round = progress
            # The clock starts with the workers, and a little early, so that it never reads 0.
            self._round_began = now - 0.1
        self._text = _describe(progress, now - self._round_began)
        self._view.draw(progress, self._text)


def _describe(progress: Progress, elapsed: float) -> str:
    """Return a line such as " 40%, 1.2 M detections/s, 15 s left, 8 workers"."""
    parts = [f"{progress.fraction:4.0%} {progress.stage}".rstrip()]
    if progress.fraction:
        if progress.detections:
            parts.append(f"{amount(progress.detections / elapsed)} detections/s")
        else:
            parts.append(f"{amount(progress.values / elapsed)} values/s")
        seconds_left = elapsed * max(1 / progress.fraction - 1, 0)
        parts.append(f"{duration(seconds_left)} left")
    parts.append(plural(progress.threads, "worker"))
    if _lacks_workers(progress):
        parts.append(progress.waiting or "waiting for workers")
    return ", ".join(parts)


def _lacks_workers(progress: Progress) -> bool:
    """Return whether the cluster has no workers yet, or says that it is waiting for more."""
    return bool(progress.waiting) or not progress.threads


class _View(Protocol):
    """A place where progress is shown. _Terminal, _Notebook and _Log each have these methods."""

    def step(self, text: str) -> None:
        """Show a phase of unknown length."""

    def draw(self, progress: Progress, text: str) -> None:
        """Show how far the work is."""

    def close(self) -> None:
        """Take away whatever moves."""

    def leave(self, fraction: float, text: str) -> None:
        """Show a state for good, after closing."""


def _choose_view() -> _View:
    """Return the view for a notebook, or for an interactive terminal, or else for a log."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    is_in_notebook = hasattr(get_ipython(), "kernel")
    if is_in_notebook:
        return _Notebook()
    if sys.stderr and sys.stderr.isatty():
        from rich.console import Console

        console = Console(stderr=True)
        if console.is_interactive:  # A terminal with TERM=dumb is not.
            return _Terminal(console)
    return _Log()


class _Terminal:
    """A bar on stderr, drawn by rich. It has a row for steps and one for work, and shows either."""

    def __init__(self, console: Any) -> None:
        import rich.progress

        self._bar = rich.progress.Progress(
            rich.progress.BarColumn(bar_width=16),
            rich.progress.TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._step_row = self._bar.add_task("", total=None, visible=False)
        self._work_row = self._bar.add_task("", total=1.0, visible=False)

    def step(self, text: str) -> None:
        self._bar.update(self._work_row, visible=False)
        self._bar.update(self._step_row, description=text, visible=True)
        self._bar.start()
        self._bar.refresh()

    def draw(self, progress: Progress, text: str) -> None:
        self._show_work(progress.fraction, text)
        self._bar.start()

    def close(self) -> None:
        self._bar.stop()

    def leave(self, fraction: float, text: str) -> None:
        self._show_work(fraction, text)
        self._bar.console.print(self._bar)

    def _show_work(self, fraction: float, text: str) -> None:
        self._bar.update(self._step_row, visible=False)
        self._bar.update(self._work_row, completed=fraction, description=text, visible=True)


class _Notebook:
    """An output that is updated in place. It is plain HTML, so it needs no widget extension."""

    def __init__(self) -> None:
        self._output: Any = None  # IPython's handle, once something has been shown
        self._next_redraw = 0.0

    def step(self, text: str) -> None:
        self._show(None, text)

    def draw(self, progress: Progress, text: str) -> None:
        now = time.monotonic()
        if now >= self._next_redraw:
            self._next_redraw = now + _REDRAW_SECONDS
            self._show(progress.fraction, text)

    def close(self) -> None:
        if self._output:
            self._output.update({"text/plain": ""}, raw=True)

    def leave(self, fraction: float, text: str) -> None:
        self._show(fraction, text)

    def _show(self, fraction: float | None, text: str) -> None:
        """Show a bar and a text. With no fraction, the bar only shows that something goes on."""
        attribute = "" if fraction is None else f' value="{fraction:.4f}"'
        bar = f"<progress{attribute}></progress> {html.escape(text)}"
        by_mime_type = {"text/html": bar, "text/plain": text}
        if self._output:
            self._output.update(by_mime_type, raw=True)
        else:
            display = sys.modules["IPython"].display.display
            self._output = display(by_mime_type, raw=True, display_id=True)


class _Log:
    """Lines on stderr, which come ever more rarely, and hardly ever if nothing has changed."""

    def __init__(self) -> None:
        self._step_timer: threading.Timer | None = None
        self._step = ""
        self._round: Progress | None = None
        self._run_began = 0.0
        # The last line of progress that was printed, its time, and the state that it showed.
        self._last_line = ""
        self._last_time = 0.0
        self._last_state: object = None

    def step(self, text: str) -> None:
        """Start a timer that names the step then in progress, so that quick steps print nothing."""
        self._step = text
        is_timing = self._step_timer is not None and self._step_timer.is_alive()
        if not is_timing:
            self._step_timer = threading.Timer(tuning.SILENT_STEP_SECONDS, lambda: say(self._step))
            self._step_timer.daemon = True
            self._step_timer.start()

    def draw(self, progress: Progress, text: str) -> None:
        """Announce the size of a new run, and print the text if a line is due."""
        self.close()
        now = time.monotonic()
        # A further round of the same run names its stage.
        is_new_run = self._round is None or (progress is not self._round and not progress.stage)
        if self._round and not self._round.fraction and self._round.total == progress.total:
            is_new_run = False  # this work was announced while probes waited for workers
        self._round = progress
        if is_new_run:
            say(f"Computing {plural(progress.total, 'value')} (cells x matrices).")
            self._run_began = now
            self._last_time = now

        state = (progress.fraction, progress.threads, progress.waiting)
        if state == self._last_state:
            gap = _REPEAT_SECONDS
        else:
            gap = min(max(_SHORTEST_GAP_SECONDS, (now - self._run_began) / 4), _LONGEST_GAP_SECONDS)
        is_due = now - self._last_time >= gap
        if is_due or (is_new_run and _lacks_workers(progress)):
            self._last_line = text
            self._last_time = now
            self._last_state = state
            say(text)

    def close(self) -> None:
        if self._step_timer:
            self._step_timer.cancel()
            self._step_timer = None

    def leave(self, fraction: float, text: str) -> None:
        if text != self._last_line:
            say(text)
