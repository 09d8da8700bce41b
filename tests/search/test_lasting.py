"""Test searches that outlast a process: checkpoints, and a cluster."""

import json
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import pytest
from distributed import SchedulerPlugin

import lagjax
from lagjax._proofs.archive import read_archive
from lagjax._search import checkpoints
from tests import oracles
from tests.instances import small
from tests.sampling import only_thorough, sample, usually
from tests.search.test_proofs import assert_verifies


@pytest.fixture(scope="module")
def problem():
    return lagjax.generate("cp1", 14, seed=1)


@pytest.fixture(scope="module")
def optimum(problem):
    return lagjax.solve(problem).upper_bound


@usually("qmstp")
@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst", "tree"])
def test_a_search_in_many_parts_ends_as_a_whole_one(kind, unaided, tmp_path):
    most = 0
    for seed in range(6 if kind == "dcmst" else sample(2, 6)):
        problem = small(kind, seed, ("integer", "fractional")[seed % 2], 7, 14)
        options = {
            "nodes": 2,
            "certificate": True,
            "checkpoint": tmp_path / f"{seed}",
            "threads": 1,
        }
        results = [lagjax.solve(problem, **options)]
        while results[-1].status == "iteration_limit":
            results.append(lagjax.solve(problem, **options))
            assert results[-1].iterations > results[-2].iterations
        results.append(lagjax.solve(problem, **options))
        for result in results:
            oracles.assert_sound(problem, result)
            assert_verifies(problem, result, tmp_path / "c.npz")
        assert results[-1].status in ("optimal", "infeasible")
        assert results[-1].iterations == results[-2].iterations
        most = max(most, len(results))
    assert most > 2


def test_nodes_go_on_without_their_own_multipliers(problem, optimum, monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoints, "node_records", partial(checkpoints.node_records, room=0))
    assert lagjax.solve(problem, nodes=5, checkpoint=tmp_path / "s").status == "iteration_limit"
    assert lagjax.solve(problem, checkpoint=tmp_path / "s").lower_bound == optimum


def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(problem, tmp_path):
    path = tmp_path / "s"
    lagjax.solve(problem, nodes=3, checkpoint=path)
    saved = path.read_bytes()
    for options, cause in [
        ({"gap": 0.1}, "the gap 0, not 0.1"),
        ({"solutions": 2}, "the solutions 1, not 2"),
        ({"certificate": True}, "kept no certificate"),
    ]:
        assert cause in lagjax.solve(problem, checkpoint=path, **options).message
    assert "another instance" in lagjax.solve(small("qmstp", 0), checkpoint=path).message
    assert path.read_bytes() == saved
    path.write_bytes(saved[: len(saved) // 2])
    assert "not a lagjax checkpoint" in lagjax.solve(problem, checkpoint=path).message

    lagjax.solve(problem, nodes=3, checkpoint=tmp_path / "t", certificate=True)
    (tmp_path / "t.steps").write_bytes(b"")
    assert "missing" in lagjax.solve(problem, checkpoint=tmp_path / "t").message


def saved_nodes(path):
    """Read a checkpoint's nodes unchecked, since the search may replace it before a second read."""
    return read_archive(path, checkpoints.CHECKPOINT)[0]["nodes"] if path.exists() else 0


@only_thorough
@pytest.mark.skipif(sys.platform == "win32", reason="it needs signals")
def test_the_command_goes_on_after_any_signal(problem, optimum, environment, tmp_path):
    lagjax.write(problem, instance := tmp_path / "q.json")
    path, proof = tmp_path / "search", tmp_path / "proof.npz"
    # It saves after every round, and then waits for a moment so that a signal finds it there.
    code = """
import time
from lagjax._cli import main
from lagjax._search.checkpoints import Checkpoint
Checkpoint._save_if_due = lambda self, search: (self._save(search), time.sleep({}))
main()
"""
    arguments = ["solve", instance, "--checkpoint", path, "--certificate", proof, "--json"]
    for number in signal.SIGKILL, signal.SIGTERM, signal.SIGINT:
        before = saved_nodes(path)
        command = [sys.executable, "-c", code.format(0.3), *arguments, "--threads=1"]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
            while saved_nodes(path) == before and process.poll() is None:
                time.sleep(0.02)
            process.send_signal(number)
            printed, _ = process.communicate(timeout=120)
        if number == signal.SIGKILL:
            with path.with_suffix(".steps").open("ab") as steps:
                steps.write(b"half of a step")
        else:
            record = json.loads(printed)
            assert record["status"] == "interrupted"
            assert record["iterations"] == saved_nodes(path)
            assert lagjax.verify(problem, proof)["lower_bound"] == record["lower_bound"]
    assert_verifies(problem, lagjax.solve(problem, checkpoint=path), proof)
    assert lagjax.verify(problem, proof)["lower_bound"] == optimum


@only_thorough
def test_a_cluster_proves_the_same_and_outlives_a_worker(problem, optimum, cluster, tmp_path):
    client, workers = cluster
    options = {"scheduler": client.scheduler.address, "certificate": True}
    stopped = lagjax.solve(problem, nodes=7, checkpoint=tmp_path / "s", **options)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", 7)
    assert_verifies(problem, stopped, tmp_path / "c.npz")

    killed = threading.Event()

    class Killer(SchedulerPlugin):
        def transition(self, *_, **__):
            are_all_busy = all(each.processing for each in scheduler.workers.values())
            if are_all_busy and not killed.is_set():
                workers[0].kill()
                killed.set()

    scheduler = client.cluster.scheduler
    scheduler.add_plugin(Killer())
    result = lagjax.solve(problem, checkpoint=tmp_path / "s", **options)
    assert killed.is_set() and (result.status, result.upper_bound) == ("optimal", optimum)
    assert_verifies(problem, result, tmp_path / "c.npz")

    tiny = small("qmstp", 1, vertices=7, edges=14)
    listed = lagjax.solve(tiny, solutions=4, scheduler=client)
    costs = sorted(oracles.exact_cost(tiny, tree) for tree in oracles.feasible_trees(tiny))
    assert [each["cost"] for each in listed.solutions] == costs[:4]
