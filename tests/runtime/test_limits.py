"""Test limits on time, memory and threads. experiments/limits.py measures how close they are."""

import itertools
import re
import threading
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import threadpoolctl

import lagjax
from lagjax._runtime.devices import machine
from lagjax._runtime.workers import SharedMemory
from subproblems.kstab import Oracle
from subproblems.support.clock import Deadline
from tests import oracles
from tests.conftest import on_a_cpu
from tests.instances import small
from tests.sampling import only_thorough, sample, usually


@pytest.fixture
def slow_machine(monkeypatch):
    monkeypatch.setattr("subproblems.support.pace.here", lambda seconds: 1e9 * seconds)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("qmstp", "sdp"), ("qmstp", "sec"), ("mstcc", "ld"), ("dcmst", None), ("kstab", "sdp")],
)
def test_with_no_time_for_the_method_a_cheaper_bound_says_so(kind, method, slow_machine, tmp_path):
    problem = small(kind, 2, vertices=7, edges=13)
    result = lagjax.bound(problem, method, time_limit=1)
    assert result.status == "time_limit" and "there was no time for" in result.message
    assert oracles.trivial_bound(problem) <= result.lower_bound <= oracles.optimum(problem)
    result.save_certificate(tmp_path / "c.npz")
    assert lagjax.verify(problem, tmp_path / "c.npz")["lower_bound"] == result.lower_bound
    solved = lagjax.solve(problem, time_limit=1)
    assert solved.status in ("time_limit", "optimal") and solved.lower_bound is not None


def test_the_cheaper_bound_is_the_best_that_fits(monkeypatch):
    monkeypatch.setattr(
        "subproblems.support.pace.here", lambda seconds: 1e9 if seconds > 0.02 else 0
    )
    problem = lagjax.generate("cp1", 20)
    result = lagjax.bound(problem, "sec", time_limit=30, iterations=100)
    assert result.message.endswith("this is the bound of rlt")
    assert result.lower_bound == lagjax.bound(problem, "rlt", iterations=100).lower_bound


@only_thorough
def test_an_easy_class_that_would_take_too_long_gives_way_to_scip():
    weights = np.random.default_rng(0).integers(1, 1000, 2000)
    outcome = Oracle(2000, nx.cycle_graph(2000).edges, 500).solve(weights, time_limit=20)
    # Without one of two neighbours the cycle is a path, which the chordal algorithm solves.
    paths = [Oracle(1999, nx.path_graph(1999).edges, 500)] * 2
    costs = weights[1:], np.roll(weights, -1)[1:]
    assert outcome.nodes > 0
    assert outcome.bound == min(o.solve(c).bound for o, c in zip(paths, costs, strict=True))


def test_steps_that_give_nothing_until_they_end_heed_the_limit(monkeypatch):
    monkeypatch.setattr(Deadline, "grace", -1)
    problem = small("qmstp", 1, vertices=6, edges=10)
    result = lagjax.bound(problem, "forests", time_limit=1e-9)
    assert result.status == "time_limit" and result.lower_bound >= oracles.trivial_bound(problem)
    for graph in (nx.path_graph(9), nx.cycle_graph(9), nx.random_cograph(3, 0)):
        outcome = Oracle(len(graph), graph.edges, 2).solve(
            range(len(graph)), time_limit=Deadline(0)
        )
        assert (outcome.bound, outcome.finished) == (1, False)


@pytest.mark.parametrize("call", [lagjax.bound, lagjax.solve])
def test_too_little_memory_is_refused_with_what_is_needed(call):
    result = call(lagjax.generate("cp1", 50), memory=50)
    assert (result.status, result.iterations) == ("error", 0)
    assert re.search(r"needs about \d+ MB here, and memory is 50 MB", result.message)


@usually("rlt")
@pytest.mark.parametrize("method", ["rlt", "sdp"])
def test_the_memory_that_a_refusal_names_is_enough(method):
    problem = lagjax.generate("cp1", 30)
    needed = int(re.search(r"(\d+) MB", lagjax.bound(problem, method, memory=1).message)[1])
    lagjax.bound(problem, method, iterations=2)
    tracemalloc.start()
    result = lagjax.bound(problem, method, iterations=2, memory=needed)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    assert result.iterations == 2 and needed / 5 < peak <= needed


def test_the_default_leaves_out_the_methods_that_do_not_fit():
    problem = lagjax.generate("carrabs", 40, edges=700, conflicts=20_000)
    result = lagjax.bound(problem, memory=1)
    assert result.method == "conflicts" and result.status == "converged"


def test_holders_of_memory_wait_for_each_other():
    memory, order = SharedMemory(10), []

    def second():
        with memory.holding(6):
            order.append("second")

    with memory.holding(6), memory.holding(4):
        (thread := threading.Thread(target=second)).start()
        thread.join(0.1)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]


def test_threads_binds_blas_and_is_undone():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    def cheapest(costs):
        seen.update(counts())
        return costs < 0

    seen = set()
    model = lagjax.Model([-1, -2], lagjax.oracles.own(cheapest, traced=False), rows=[1, 1], upper=1)
    with threadpoolctl.threadpool_limits(2):
        lagjax.bound(model, iterations=2, threads=1)
        assert seen == {1} and counts() == {2}


def test_fewer_threads_than_cores_get_a_pool_of_their_own(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    assert (
        machine("cpu", 1, None).devices[0].client is not machine("cpu", 8, None).devices[0].client
    )


@usually("qmstp")
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (lagjax.generate("cp1", 9), "branch-and-bound:bound=rlt"),
        (lagjax.generate("hamiltonian", 60, seed=4), None),
        (lagjax.generate("zhang1", 30, edges=120, conflicts=520, seed=1), "branch-and-cut"),
    ],
    ids=["qmstp", "dcmst", "mstcc"],
)
@on_a_cpu
def test_with_a_node_limit_the_clock_decides_nothing(problem, method, monkeypatch):
    def outcome():
        result = lagjax.solve(problem, method, nodes=sample(6, 25), threads=2)
        return result.iterations, result.lower_bound, result.upper_bound, result.solution

    first = outcome()
    ticks = itertools.count(step=7.0)
    monkeypatch.setattr(
        "subproblems.support.clock.time", type("Clock", (), {"perf_counter": ticks.__next__})
    )
    assert first[0] > 4 and outcome() == first
