import logging
import os
import sys
from functools import partial
from typing import NamedTuple

import pytest

from sweep import tuning


@pytest.fixture(scope="session")
def client():
    """A real Dask cluster of two threads, on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            silence_logs=logging.ERROR,
            threads_per_worker=1,
            processes=False,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def run(client):
    """`sweep.run` on that cluster."""
    import sweep

    return partial(sweep.run, client=client)


@pytest.fixture
def tasks(monkeypatch):
    """The tasks that are submitted, other than probes, in a list that grows."""
    from sweep.engine.dispatch import Dispatcher
    from sweep.engine.worker import Task

    seen, submit = [], Dispatcher.submit

    def recording(self, task, ticket):
        if isinstance(task, Task):
            seen.append(task)
        submit(self, task, ticket)

    monkeypatch.setattr(Dispatcher, "submit", recording)
    return seen


@pytest.fixture
def shrink(monkeypatch):
    """Make chunks, tasks or the time between saves tiny, so that small sweeps have many."""

    def apply(chunks=False, task_seconds=None, saves=False):
        if chunks:
            monkeypatch.setattr(tuning, "BOX_CELLS", 12)
            monkeypatch.setattr(tuning, "BLOCK_VALUES", 60)
        if task_seconds:
            monkeypatch.setattr(tuning, "FIXED_TASK_SECONDS", task_seconds)
        if saves:
            monkeypatch.setattr(tuning, "SAVE_SECONDS", 0)

    return apply


@pytest.fixture
def interrupt(monkeypatch):
    """Have the next run end, as by Ctrl-C, once so many results have been stored."""
    from sweep.engine import rounds

    record = rounds.record

    def after(count):
        def counting(*arguments):
            nonlocal count
            if count == 0:
                monkeypatch.setattr(rounds, "record", record)
                raise KeyboardInterrupt
            stored = record(*arguments)  # not if it overtook earlier trials
            count -= stored
            return stored

        monkeypatch.setattr(rounds, "record", counting)
        return pytest.raises(KeyboardInterrupt)

    return after


class Said(NamedTuple):
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run `sweep` inside this process, in `tmp_path`, and check its exit code."""
    import signal

    from sweep.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["sweep", *map(str, arguments)])
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        with pytest.raises(SystemExit) as ended:
            main()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        said = Said(*capsys.readouterr())
        assert ended.value.code == code, said
        return said

    return call


def pytest_sessionfinish(session):
    """CI has all that the tests need, so a test that is skipped there fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
