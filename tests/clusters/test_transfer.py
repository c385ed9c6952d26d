"""Sending tasks in batches, and fetching results within a budget, on a real Dask cluster."""

import asyncio
import socket

import pytest

from sweep import tuning
from sweep.engine.clusters import Demand
from sweep.engine.clusters.local import local_pool
from sweep.engine.clusters.transfer import Transfer


@pytest.fixture(scope="module")
def direct():
    with local_pool(2, Demand(1, False)) as pool:
        yield pool.client


def repeat(payload):
    return memoryview(payload * 2**20)


@pytest.mark.parametrize("route", ["direct", "client"])
def test_results_wait_on_their_workers_until_there_is_room(request, monkeypatch, route):
    client = request.getfixturevalue(route)
    monkeypatch.setattr(tuning, "WAITING_RESULT_BYTES", 7 * 2**20)
    payloads = [bytes([i]) * (9 if i == 5 else 3) for i in range(12)]

    async def run_all():
        sender, held, most = Transfer(client, repeat, lambda: 2), set(), []

        async def run(payload):
            result, room = await sender.run(payload)
            held.add(payload)
            most.append(sum(map(len, held)))
            await asyncio.sleep(0.1)
            held.remove(payload)
            sender.free(room)
            return result == repeat(payload)

        return await asyncio.gather(*map(run, payloads)), most

    right, most = client.sync(run_all)
    assert all(right)
    assert set(most) <= {3, 6, 9}
    assert most.count(9) == 1  # the one that is larger than the budget came alone


def test_many_large_tasks_are_sent_without_a_warning_and_errors_come_back(direct):
    async def run_all():
        sender = Transfer(direct, float, lambda: 2)
        payloads = [b"x", *(b" " * 2**20 + b"%d" % i for i in range(12))]
        return await asyncio.gather(*map(sender.run, payloads))

    (error, room), *others = direct.sync(run_all)
    assert (type(error), room) == (ValueError, 0)
    assert [result for result, _ in others] == list(range(12))


def test_a_worker_that_does_not_answer_the_driver_is_reached_through_the_scheduler(
    direct, monkeypatch
):
    monkeypatch.setattr(tuning, "SLOW_WORKER_SECONDS", 0.1)
    future = direct.submit(abs, -3)
    future.result()
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        fetch = Transfer(direct, abs, lambda: 2)._fetch
        assert direct.sync(fetch, future, 1, [address]) == {future.key: 3}
