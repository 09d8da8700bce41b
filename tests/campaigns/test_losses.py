"""Test slow transfers and lost workers, on a cluster inside this process."""

import asyncio
import logging
import threading
from functools import partial

import pytest

import lagjax
from lagjax._util import dask_client
from tests.campaigns.test_campaigns import campaign, wait_until
from tests.conftest import ROOT

distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    loopback = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    loopback["protocol"] = "tcp"
    loopback["memory_limit"] = 0  # Or else each would count this whole process, and pause.
    options = {"n_workers": 14, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(**loopback, **options) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def lose_workers(client, is_victim, most):
    """Drop the worker of each such task as it starts, as when its connection breaks."""
    lost = []

    class Saboteur(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *_, **__):
            task = scheduler.tasks.get(key)
            if finish == "processing" and len(lost) < most and is_victim(task):
                lost.append(address := task.processing_on.address)
                scheduler.loop.add_callback(scheduler.remove_worker, address, stimulus_id="lost")

    scheduler = client.cluster.scheduler
    scheduler.add_plugin(Saboteur())
    return lost


def test_lost_workers_fail_no_campaign(client, tmp_path):
    lost = lose_workers(client, lambda task: True, 9)
    (record,) = lagjax.run(campaign(tmp_path, 1)[0], scheduler=client)
    assert len(lost) == 9 and record["status"] != "error"


def test_lost_workers_fail_no_search(client):
    lost = lose_workers(client, lambda task: True, 9)
    result = lagjax.solve(ROOT / "examples/quadratic.dat", scheduler=client)
    assert len(lost) == 9 and result.status == "optimal"


def test_a_task_that_kills_every_worker_ends_with_a_message(client, tmp_path, monkeypatch):
    monkeypatch.setattr("lagjax._campaigns.cluster.Roll", partial(dask_client.Roll, patience=0.5))
    lose_workers(client, lambda task: True, 99)
    (record,) = lagjax.run(campaign(tmp_path, 1)[0], scheduler=client)
    assert record["status"] == "error" and "14 Dask workers in turn died" in record["message"]


def test_a_slow_answer_is_fetched_once(client, monkeypatch):
    arrived = threading.Event()
    requests = []
    gather = client.cluster.scheduler.handlers["gather"]

    async def slowly(keys, **options):
        requests.append(keys)
        while not arrived.is_set():
            await asyncio.sleep(0.01)
        return await gather(keys=keys, **options)

    monkeypatch.setitem(client.cluster.scheduler.handlers, "gather", slowly)
    remote = dask_client.Remote(dask_client.Roll(client), lambda: 42)
    wait_until(lambda: remote.poll() is None and requests)
    assert [remote.poll() for _ in range(5)] == [None] * 5
    arrived.set()
    wait_until(lambda: remote.poll() == 42)
    assert len(requests) == 1


def test_a_task_goes_to_a_worker_that_joins_after_all_had_died(client):
    roll = dask_client.Roll(client)
    client.cluster.scale(1)
    wait_until(lambda: len(roll.threads()) == 1)
    lost = lose_workers(client, lambda task: True, 1)
    remote = dask_client.Remote(roll, lambda: 42, worker=next(iter(roll.threads())))
    wait_until(lambda: lost and not roll.threads())
    client.cluster.scale(2)
    wait_until(lambda: remote.poll() == 42)
