"""Keeping and cancelling jobs, against stand-ins for each batch system's commands."""

import os
import re
import resource
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from sweep import SweepError, tuning
from sweep.engine.clusters import Demand
from sweep.engine.clusters.batch import keeper as batch_keeper
from sweep.engine.clusters.batch.pool import batch_pool, read_cluster
from sweep.engine.clusters.batch.systems import SYSTEMS, State
from tests.clusters.standins import StandIn
from tests.support import wait_until, write_workflow

WAITING = {"slurm": "PD Priority", "pbs": "Q", "sge": "qw", "lsf": "PEND"}


@pytest.fixture
def notes():
    return []


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Install a batch system whose jobs get a state. The keeper loses no time with it."""
    monkeypatch.setattr("dask.config.PATH", str(tmp_path))
    monkeypatch.setattr(tuning, "BATCH_TICK_SECONDS", 0.02)
    monkeypatch.setattr(tuning, "BATCH_POLL_SECONDS", (0.05, 0.05))
    monkeypatch.chdir(tmp_path)

    def install(system, state=None):
        monkeypatch.setitem(SYSTEMS, system, replace(SYSTEMS[system], lag=0))
        return StandIn(system, state or WAITING[system], tmp_path, monkeypatch)

    return install


@pytest.fixture
def pool(tmp_path, notes):
    def open_pool(system, jobs=1):
        keys = {"system": system, "jobs": jobs, "host": "127.0.0.1", "tls": False}
        batch = read_cluster(write_workflow(tmp_path / "cluster.toml", keys))
        return batch_pool(batch, Demand(1, False, notes.append))

    return open_pool


def tend_to_the_end(pool):
    wait_until(lambda: pool.tend() and False)


@pytest.mark.parametrize("system", WAITING)
def test_waiting_jobs_are_kept_ended_ones_replaced_and_all_cancelled(site, pool, notes, system):
    standin = site(system)
    with pool(system, jobs=2) as running:
        wait_until(lambda: len(standin.calls(SYSTEMS[system].lister)) > 3)
        first, second = standin.jobs()
        assert (first[:2], second[:2]) == ("13", "14")
        assert running.tend() == "2 jobs waiting in the queue"
        standin.end(first)
        wait_until(lambda: running.tend() == "2 jobs waiting in the queue, 1 died at start")
    assert (standin.jobs(), notes) == ([], [])


@pytest.mark.parametrize(
    ("system", "state", "why"),
    [
        ("sge", "Eqw", "Eqw: can't chdir to /gone"),
        ("pbs", "H job held, too many failed attempts to run", "job held, too many failed"),
        ("pbs", "Q Can Never Run: Insufficient amount of resource", "Can Never Run: Insufficient"),
        ("slurm", "PD launch failed requeued held", "launch failed requeued held"),
        ("slurm", "PD QOSMaxWallDurationPerJobLimit", "QOSMaxWallDurationPerJobLimit"),
        ("slurm", "PD QOSMaxCpuPerNode", "QOSMaxCpuPerNode"),
    ],
)
def test_jobs_that_can_never_start_end_the_run(site, pool, notes, system, state, why):
    standin = site(system, state)
    message = f"3 jobs in a row could not start. Of job 15.* says: {why}"
    with pytest.raises(SweepError, match=message), pool(system) as running:
        tend_to_the_end(running)
    assert len(notes) == 1
    assert f"cannot start ({why}" in notes[0]
    assert not standin.jobs()


@pytest.mark.parametrize(
    "why",
    [
        "InvalidAccount",
        "InvalidQOS",
        "QOSMinCpuNotSatisfied",
        "QOSMinGRES",
        "QOSNotAllowed",
        "AccountNotAllowed",
        "PartitionConfig",
        "Job's QOS not permitted to use this partition (gpu allows high not normal)",
        "Job's_account_not_permitted_to_use_this_partition_(gpu_denies_a_including_a)",
    ],
)
def test_barred_jobs_are_given_up_only_if_the_reason_lasts(site, pool, notes, monkeypatch, why):
    standin = site("slurm", f"PD {why}")
    with pool("slurm") as running:
        wait_until(lambda: len(standin.calls("squeue")) > 4 or standin.calls("scancel"))
        assert running.tend() == f"1 job waiting in the queue ({why})"
        assert (standin.jobs(), notes) == (["13"], [])
        monkeypatch.setattr(tuning, "JOB_BARRED_SECONDS", 0)
        with pytest.raises(SweepError, match=f"could not start.* says: {re.escape(why)}"):
            tend_to_the_end(running)
    assert len(notes) == 1
    assert not standin.jobs()


def test_a_job_must_be_barred_for_five_minutes_without_a_break():
    job, barred = batch_keeper._Job("13"), State("barred", "InvalidAccount")
    for now, state in [(0, barred), (290, barred), (295, State()), (310, barred), (600, barred)]:
        job.update(state, now)
        assert job.state == state
    job.update(State("barred", "PartitionConfig"), 610)
    assert job.state == ("stuck", "PartitionConfig")


@pytest.mark.parametrize(
    ("system", "state"),
    [("sge", "hqw"), ("pbs", "H"), ("lsf", "PSUSP"), ("slurm", "PD JobHeldAdmin")],
)
def test_held_jobs_are_named_and_not_waited_for_for_ever(
    site, pool, notes, monkeypatch, system, state
):
    standin = site(system, state)
    with pool(system) as running:
        wait_until(lambda: running.tend() == f"1 job on hold ({state.split()[-1]})" and notes)
        monkeypatch.setattr(tuning, "JOBS_ON_HOLD_SECONDS", 0)
        with pytest.raises(SweepError, match="every job has been on hold"):
            tend_to_the_end(running)
    assert len(notes) == 1
    assert SYSTEMS[system].releaser in notes[0]
    assert len(standin.calls(SYSTEMS[system].submitter)) == 1
    assert not standin.jobs()


@pytest.mark.parametrize(
    ("system", "command"),
    [
        ("slurm", "scancel -M west 13"),
        ("pbs", "qdel 13.otherserver"),
        ("sge", "qdel 13"),
        ("lsf", "bkill 13"),
    ],
)
def test_jobs_that_cannot_be_cancelled_are_named(site, pool, notes, system, command):
    standin = site(system)
    with pool(system):
        standin.breaks(SYSTEMS[system].canceller, "the server is down")
    assert notes == [
        f"Warning: 1 job could not be cancelled (the server is down). Run:\n  {command}"
    ]


def test_a_submission_without_an_answer_is_not_forgotten(site, pool, notes, monkeypatch):
    site("sge").define("qsub", "submit; exec sleep 60")
    monkeypatch.setattr(tuning, "BATCH_COMMAND_SECONDS", 0.2)
    with pytest.raises(SweepError, match="qsub did not answer"), pool("sge"):
        pass
    assert "may have queued a job" in notes[0]


@contextmanager
def no_files_left():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        with pytest.raises(OSError, match="Too many open files"):
            os.pipe()
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_driver_that_is_out_of_files_names_its_jobs(site, notes, tmp_path):
    site("sge")
    keeper = batch_keeper.Keeper(SYSTEMS["sge"], 1, str, list, tmp_path, notes.append)
    keeper.start()
    with no_files_left():
        keeper.close()
        keeper.report_leftovers()
    assert notes[0].endswith("(qdel could not run: Too many open files). Run:\n  qdel 13")


@pytest.mark.parametrize(("system", "stays"), [("pbs", True), ("lsf", True), ("sge", False)])
def test_the_folder_stays_for_logs_that_come_late(site, pool, system, stays):
    standin = site(system)
    with pool(system):
        pass
    assert Path((standin.folder / "folder").read_text().strip()).is_dir() == stays


def test_a_dead_jobs_log_is_waited_for_and_told_from_others(site, pool):
    standin = site("pbs", "C")
    with pool("pbs") as running:
        logs = Path((standin.folder / "folder").read_text().strip())
        (logs / "babai-sweep.o150").write_text("another job's")
        wait_until(lambda: len(standin.calls("qdel")) == 3)
        threading.Timer(0.3, (logs / "babai-sweep.o15").write_text, ["its own"]).start()
        with pytest.raises(SweepError, match=r"babai-sweep\.o15 ends:\n    its own"):
            tend_to_the_end(running)
