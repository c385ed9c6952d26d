"""The display of progress in a log, on a terminal and in a notebook."""

import io
import sys
from types import SimpleNamespace

import pytest

from sweep import tuning
from sweep.commands import progress
from sweep.commands.progress import Display
from sweep.engine.events import Progress
from tests.support import wait_until


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def an_hour(clock, change):
    state = Progress(1000)
    with Display() as display:
        for second in range(3600):
            clock.now += 1
            change(state, second)
            display.progress(state)


def test_a_log_is_silent_while_jobs_wait_and_nothing_changes(clock, capsys):
    an_hour(clock, lambda state, _: setattr(state, "waiting", "2 jobs waiting in the queue"))
    first, *others = capsys.readouterr().err.splitlines()
    assert first == "Computing 1,000 values (cells x matrices)."
    assert others == ["  0%, 0 workers, 2 jobs waiting in the queue"] * 2


@pytest.mark.parametrize("key", ["waiting", "fraction"])
def test_a_logs_lines_grow_apart_however_often_something_changes(clock, capsys, key):
    def change(state, second):
        setattr(state, key, f"{second} jobs" if key == "waiting" else second / 3600)

    an_hour(clock, change)
    assert 60 < len(capsys.readouterr().err.splitlines()) < 80


def test_a_log_names_a_step_only_if_it_is_slow(capsys, monkeypatch):
    with Display() as display:
        display.step("Quick")
    monkeypatch.setattr(tuning, "SILENT_STEP_SECONDS", 0.01)
    with Display() as display:
        display.step("Slow")
        assert wait_until(lambda: capsys.readouterr().err).strip() == "Slow..."


@pytest.mark.parametrize(("term", "has_bar"), [("xterm", True), ("dumb", False)])
def test_a_terminal_shows_a_step_at_once_and_keeps_the_end(monkeypatch, term, has_bar):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", term)
    with Display(keep=True) as display:
        display.step("Planning [b]")
        assert ("Planning [b]..." in screen.getvalue()) == has_bar
        display.progress(Progress(10, fraction=1.0, values=10, threads=2))
    last = screen.getvalue().splitlines()[-1]
    assert "100%" in last
    assert ("━" in last) == has_bar


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch, capsys):
    shown = []

    def display(forms, raw, display_id):
        assert not shown
        shown.append(forms)
        return SimpleNamespace(update=lambda forms, raw: shown.append(forms))

    shell, module = SimpleNamespace(kernel=None), SimpleNamespace(display=display)
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=module)
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    state = Progress(10, threads=1)
    with Display(keep=True) as bar:
        bar.step("Reading <a>")
        for done in range(101):
            state.fraction = done / 100
            bar.progress(state)
    assert shown[0]["text/html"] == "<progress></progress> Reading &lt;a&gt;..."
    assert shown[-1]["text/html"].startswith('<progress value="1.0000"></progress> 100%')
    assert capsys.readouterr() == ("", "")
