"""Dask's configuration and the limit on open files, for each way of running."""

import asyncio
import gc
from functools import partial

import dask
import pytest

from sweep import InputError
from sweep.engine.clusters import Demand
from sweep.engine.clusters.dask_setup import CONNECT, ENCRYPTION, TCP
from sweep.engine.clusters.local import local_pool
from sweep.engine.clusters.remote import scheduler_pool
from tests.support import assert_same_bits

WORK = Demand(1, False)


@pytest.mark.parametrize("opener", [partial(local_pool, 1), partial(scheduler_pool, "127.0.0.1:1")])
@pytest.mark.parametrize(
    ("key", "value"), [(TCP, "5s"), (TCP, 10.9), (TCP, "soon"), (TCP, None), (CONNECT, "0s")]
)
def test_a_timeout_that_dask_cannot_use_is_named(opener, key, value):
    with dask.config.set({key: value}), pytest.raises(InputError, match=f"{key} is"), opener(WORK):
        pass


def test_a_configuration_that_demands_tls_gets_it_or_a_reason():
    with dask.config.set({ENCRYPTION: True, TCP: "11s"}):
        with local_pool(1, WORK) as pool:
            assert pool.client.scheduler.address.startswith("tls://127.0.0.1:")
            assert pool.client.submit(abs, -1).result() == 1
        with pytest.raises(InputError, match="must start with tls"), scheduler_pool("a:1", WORK):
            pass


def test_a_future_that_dask_abandons_is_not_reported_later(caplog):
    with local_pool(1, WORK) as pool:
        abandoned = asyncio.Future(loop=pool.client.loop.asyncio_loop)
        abandoned.set_exception(TimeoutError())
    del abandoned
    gc.collect()
    assert "never retrieved" not in caplog.text


def test_local_processes_raise_the_soft_limit_and_respect_the_hard_one(here, held, undisturbed):
    held.open()
    said = held.start(here, "--workers", 20, limits="ulimit -n 256").ends(2)
    assert "with 20 local workers the driver needs about 464 open files" in said
    held.start(here, "--workers", 2, limits="ulimit -Sn 32").ends(0)
    assert_same_bits(held.store, undisturbed)
