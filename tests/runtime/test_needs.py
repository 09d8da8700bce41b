"""Test that every oracle states what it needs, and that runs keep within their limits."""

import itertools
import re
import tracemalloc
from functools import partial

import jax
import numpy as np
import pytest

import lagjax
from experiments import limits
from lagjax import oracles
from lagjax._model.oracles import Oracle
from lagjax._search.heuristics.repair import Hint, repaired
from subproblems.support.clock import Deadline
from tests.conftest import on_a_cpu
from tests.models import small_model
from tests.sampling import usually

# Each is large enough for its oracle to count, and has rows that keep a run going.
LARGE = {
    "Subsets": partial(limits.subsets, 60_000, 6000),
    "SpanningTrees": partial(limits.on_graph, oracles.spanning_tree, 4000, 5),
    "OneTrees": partial(limits.on_graph, oracles.one_tree, 4000, 5),
    "Arborescences": partial(limits.on_graph, oracles.arborescence, 1000, 3),
    "Assignments": partial(limits.assignment, 250, True),
    "Diagrams": partial(limits.knapsacks, 2, 200, 60_000),
    "Products": partial(limits.product, 40, 100),
    "OwnOracle": partial(limits.users_oracle, 30_000, 0),
    "LoadedTrees": partial(limits.farm, 250, 2, 6, capacity=4),
}


def kinds(base):
    for kind in base.__subclasses__():
        yield from [kind.__name__] * (not kind.__abstractmethods__)
        yield from kinds(kind)


def test_no_oracle_is_left_out():
    assert set(kinds(Oracle)) == set(LARGE)


@usually("Subsets")
@pytest.mark.parametrize("kind", LARGE)
@on_a_cpu
def test_the_memory_that_an_oracle_states_covers_the_host_and_the_compiled_code(kind):
    problem = LARGE[kind]()
    model = problem._standard.model
    assert type(model.oracle).__name__ == kind
    refusal = lagjax.bound(problem, memory=1)
    assert refusal.status == "error" and refusal.iterations == 0
    stated = int(re.search(r"needs about (\d+) MB", refusal.message)[1]) * 2**20

    traced = model.oracle.steering()
    costs = np.zeros(model.num_variables, np.float32)
    program = jax.jit(lambda oracle, costs: oracle.argmin(costs)).lower(traced, costs).compile()
    in_loop = program.memory_analysis().temp_size_in_bytes
    assert in_loop <= 4 * model.oracle.table_size + 200 * (model.num_variables + model.num_vertices)

    model.oracle.least(-model.weights)  # This call does its imports.
    tracemalloc.start()
    _, cheapest = model.oracle.least(model.weights)
    on_host = tracemalloc.get_traced_memory()[1]
    model.oracle.margins(model.weights, cheapest)
    with_margins = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert in_loop + on_host <= model.oracle_needs.memory <= stated
    assert with_margins <= model.oracle_needs.memory + model.oracle.margin_needs.memory


@pytest.mark.parametrize("kind", sorted(LARGE.keys() - {"OwnOracle"}))
@pytest.mark.parametrize("call", [lagjax.bound, lagjax.solve])
def test_no_step_starts_that_would_end_too_late(kind, call, monkeypatch):
    problem = LARGE[kind]()
    oracle = problem._standard.model.oracle
    if oracle.loosened() is not oracle:
        monkeypatch.setattr(type(oracle), "cheapest", None)  # A call would now fail.
    monkeypatch.setattr("subproblems.support.pace.here", lambda seconds: 1e9 * seconds)
    result = call(problem, time_limit=60, threads=1)
    assert (result.status, result.iterations) == ("time_limit", 0), result.message
    assert "no time for" in result.message and result.lower_bound is not None


@pytest.mark.parametrize("kind", ["arborescence", "assignment", "knapsacks"])
def test_with_no_time_for_the_oracle_the_bound_still_holds(kind, monkeypatch, tmp_path):
    model, _, values = small_model(kind, 1)
    monkeypatch.setattr("subproblems.support.pace.here", lambda seconds: 1e15 * seconds)
    result = lagjax.bound(model, time_limit=60)
    result.save_certificate(tmp_path / "c.npz")
    assert (
        result.lower_bound <= lagjax.verify(model, tmp_path / "c.npz")["lower_bound"] <= values[0]
    )


@pytest.mark.parametrize("call", [lagjax.bound, lagjax.solve])
def test_a_slow_oracle_of_ones_own_is_not_asked_past_the_limit(call, monkeypatch):
    asked = []

    def cheapest(costs):
        asked.append(costs)
        return costs < 0

    # Only the oracle takes time, and a second for each answer.
    clock = type("Clock", (), {"perf_counter": lambda: len(asked)})
    monkeypatch.setattr("subproblems.support.clock.time", clock)
    costs = -np.arange(1, 41)
    model = lagjax.Model(costs, oracles.own(cheapest, traced=False), rows=costs**2, upper=5000)
    assert call(model, time_limit=4, threads=1).status == "time_limit"
    assert len(asked) <= 5


@pytest.mark.parametrize(
    "build",
    [partial(limits.farm, 600, 1, 8, capacity=8), partial(limits.farm, 600, 1, 8, limits=2)],
    ids=["capacity", "degree limits"],
)
def test_a_repair_stops_looking_for_crossings_at_its_deadline(build, monkeypatch):
    model = build()._standard.model
    looked = itertools.count()

    def cross(points, ones, others):
        next(looked)
        return np.zeros(len(ones), bool)

    monkeypatch.setattr("subproblems.crossings.cross", cross)
    monkeypatch.setattr("lagjax._model.crossings.cross", cross)
    monkeypatch.setattr(Deadline, "grace", -1)
    repaired(model, Hint(model.weights, Deadline(0)))
    assert next(looked) <= 1


def test_margins_give_way_where_cycles_nest_too_deep():
    model = limits.nested(1500)._standard.model
    _, cheapest = model.oracle.least(model.weights)
    assert not model.oracle.margins(model.weights, cheapest).any()
