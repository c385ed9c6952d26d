"""Dask's private parts, each with and without it, and clusters that pause or adapt."""

import logging
from contextlib import contextmanager
from types import SimpleNamespace

import distributed.worker
import pytest
import xarray as xr
from dask_jobqueue import SLURMCluster
from distributed import Client, LocalCluster
from distributed.core import Status

import sweep
from sweep import tuning
from sweep.engine.clusters import dask_private
from tests.support import wait_until, workflow

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@contextmanager
def threads(count):
    options = {"threads_per_worker": 1, "silence_logs": logging.ERROR, "memory_limit": 0}
    with (
        LocalCluster(n_workers=count, processes=False, **options, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def pause(dask_worker):
    dask_worker.status = Status.paused


def test_a_result_comes_from_its_worker_or_else_from_the_scheduler(client, monkeypatch):
    future = client.submit(abs, -7)
    future.result()
    (worker,), expected = client.who_has([future])[future.key], {future.key: 7}
    assert client.sync(dask_private.from_worker, client, future.key, worker) == expected
    assert client.sync(dask_private.from_scheduler, client, future) == expected

    public = SimpleNamespace(gather=client.gather)
    assert client.sync(dask_private.from_scheduler, public, future) == expected
    monkeypatch.delattr(distributed.worker, "get_data_from_worker")
    assert client.sync(dask_private.from_worker, client, future.key, worker) is None


def test_the_state_of_a_cluster_is_read_and_a_worker_is_forgotten():
    with threads(1) as client:
        cluster = client.cluster
        assert dask_private.is_running(client)
        assert dask_private.loop_of(client).is_running()
        assert dask_private.worker_names(cluster.scheduler) == ["0"]
        cluster.sync(cluster.workers[0].close)
        assert dask_private.forget_worker(cluster, 0)
        cluster.scale(1)
        client.wait_for_workers(1, timeout=60)
    assert not dask_private.is_running(client)


def test_many_workers_are_asked_for_fewer_heartbeats(client, monkeypatch):
    monkeypatch.setattr(tuning, "HEARTBEATS_PER_SECOND", 0.25)
    calm = {"cls": dask_private.CalmScheduler}
    spec = {"cls": distributed.Worker, "options": {"nthreads": 1, "host": "127.0.0.1"}}
    spec["options"]["dashboard_address"] = "127.0.0.1:0"
    with distributed.SpecCluster({0: spec}, calm | {"options": LOOPBACK}) as cluster:
        cluster.sync((worker := cluster.workers[0]).heartbeat)
        assert worker.periodic_callbacks["heartbeat"].callback_time == 4000


def test_the_options_of_a_job_include_those_of_its_bases():
    assert {"queue", "cores"} <= dask_private.job_options(dask_private.job_class(SLURMCluster))


def test_a_part_that_is_gone_has_a_way_round_or_names_a_version(client):
    bare = SimpleNamespace()
    assert dask_private.is_running(bare)
    assert not dask_private.forget_worker(bare, 0)
    assert client.sync(dask_private.paused_workers, bare) == []
    for needs_it in (dask_private.loop_of, dask_private.worker_names, dask_private.job_class):
        with pytest.raises(sweep.SweepError, match=r"install .*(distributed|dask-jobqueue)=="):
            needs_it(bare)


def test_the_tasks_of_a_paused_worker_go_to_others(run, monkeypatch, shrink, caplog):
    monkeypatch.setattr(tuning, "QUIET_SECONDS", 0.2)
    shrink(task_seconds=1e-4)

    def pausing(A):
        if (worker := distributed.get_worker()).name == 0:
            worker.loop.add_callback(pause, worker)
        return range(A.shape[1])

    with threads(2) as client:
        found = sweep.run(workflow(strategy=pausing, matrices=40), client=client)
        wait_until(lambda: len(client.sync(dask_private.paused_workers, client)) == 1)
    expected = run(workflow(strategy="none", matrices=40))
    xr.testing.assert_equal(found.ber.squeeze(drop=True), expected.ber.squeeze(drop=True))


def test_a_run_ends_with_the_reason_if_every_worker_stays_paused(monkeypatch):
    monkeypatch.setattr(tuning, "QUIET_SECONDS", 0.2)
    monkeypatch.setattr(tuning, "ALL_PAUSED_SECONDS", 0.6)
    with threads(1) as client:
        client.run(pause)
        with pytest.raises(sweep.SweepError, match="paused every worker"):
            sweep.run(workflow(), client=client)
