"""Test every exact method against brute force, and the limits, starts and files of `solve`."""

import json
import signal
import threading
from fractions import Fraction
from itertools import product

import networkx as nx
import numpy as np
import pytest

import lagjax
from lagjax._bounds.so_far import Prices
from lagjax._model import DegreeLimits, Fixings
from lagjax._search.branching import children
from lagjax._search.heuristics.neighbourhoods import Neighbourhoods
from lagjax._search.nodes import by_reduced_cost
from subproblems.support.clock import Deadline
from tests import oracles
from tests.instances import COSTS, model_of, small
from tests.sampling import sample, usually

EXACT = [
    ("mstcc", "branch-and-cut"),
    ("mstcc", "branch-and-bound:bound=cuts"),
    ("mstcc", "branch-and-bound:bound=sdp"),
    ("qmstp", "branch-and-bound:bound=rlt"),
    ("qmstp", "branch-and-bound:bound=sec"),
    ("qmstp", "branch-and-bound:bound=sdp"),
    ("dcmst", "branch-and-bound"),
    ("kstab", "branch-and-cut"),
]


def batch(kind, count):
    sizes = [(6, 11), (7, 12), (6, 10), (7, 13), (5, 8), (4, 3), (2, 1)]
    return [small(kind, s, list(COSTS)[s % 10], *sizes[s % len(sizes)]) for s in range(count)]


def assert_solved(problem, result):
    oracles.assert_sound(problem, result)
    assert result.status == ("infeasible" if oracles.optimum(problem) is None else "optimal"), (
        result
    )


@usually(
    "mstcc-branch-and-cut",
    "mstcc-branch-and-bound:bound=cuts",
    "mstcc-branch-and-bound:bound=sdp",
    "qmstp-branch-and-bound:bound=rlt",
    "qmstp-branch-and-bound:bound=sdp",
    "dcmst-branch-and-bound",
    "kstab-branch-and-cut",
)
@pytest.mark.parametrize(("kind", "method"), EXACT)
def test_the_search_alone_agrees_with_brute_force(kind, method, unaided):
    problems = batch(kind, sample(5, 20) if kind == "qmstp" else sample(12, 70))
    results = [lagjax.solve(problem, method, preprocess=False, threads=1) for problem in problems]
    for problem, result in zip(problems, results, strict=True):
        assert_solved(problem, result)
    assert kind == "kstab" or max(result.iterations for result in results) > 2


@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst", "kstab"])
def test_the_default_agrees_with_brute_force(kind):
    problems = batch(kind, sample(20, 40))
    for problem, result in zip(problems, lagjax.solve(problems), strict=True):
        assert_solved(problem, result)
        if result.solution is not None and kind != "kstab":
            tree = [problem.edges.tolist().index(edge) for edge in result.solution]
            assert tuple(tree) in oracles.feasible_trees(problem)
            assert float(oracles.exact_cost(problem, tree)) == pytest.approx(result.upper_bound)


@usually("dcmst")
@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst"])
def test_the_heuristic_finds_the_optimum_of_small_instances(kind):
    for problem in [small(kind, seed, "integer", 7, 13) for seed in range(sample(4, 12))]:
        result = lagjax.solve(problem, "heuristic", preprocess=False)
        oracles.assert_sound(problem, result)
        assert result.upper_bound == oracles.optimum(problem)


def test_the_neighbourhoods_untangle_a_hamiltonian_path():
    places = np.random.default_rng(0).permutation(9)
    edges = np.array(nx.complete_graph(9).edges)
    problem = lagjax.DegreeTree(edges, np.abs(np.diff(places[edges])).ravel(), 2)
    state = Neighbourhoods(
        model_of(problem), np.flatnonzero(np.diff(edges) == 1), np.arange(36), np.zeros(9)
    )
    state.descend(list(state.cuts), Deadline())
    state.shake_and_descend(20, np.random.default_rng(0), Deadline())
    assert problem.is_feasible(state.tree) and problem.cost(state.tree) == 8


def feasible_children(problem, fixings, chain):
    return list(filter(None, map(model_of(problem).propagate, children(fixings, chain))))


def inside(tree, fixings):
    held = np.isin(np.arange(len(fixings.forced)), tree)
    return not (fixings.forced & ~held).any() and not (fixings.forbidden & held).any()


@usually("dcmst")
@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst"])
def test_children_hold_each_feasible_tree_once_and_fixing_loses_no_cheap_one(kind):
    for seed in range(sample(5, 40)):
        problem, random = small(kind, seed, vertices=6, edges=12), np.random.default_rng(seed)
        for parent in feasible_children(problem, Fixings.none(12), [seed % 12, (seed + 5) % 12]):
            trees = [tree for tree in oracles.feasible_trees(problem) if inside(tree, parent)]
            prices = Prices(np.zeros(1), random.random(12))
            bound, cheapest = prices.cheapest(model_of(problem), parent)
            chains = [[edge] for edge in np.flatnonzero(parent.free)]
            if kind == "dcmst":
                chains.append(
                    model_of(problem).get(DegreeLimits).chain(parent, cheapest, prices.prices, 1)
                )
            for chain in filter(None, chains):
                children = feasible_children(problem, parent, chain)
                assert all(sum(inside(tree, child) for child in children) == 1 for tree in trees)
            fixed = by_reduced_cost(model_of(problem), parent, prices, bound + 0.4)
            assert all(
                inside(t, fixed) for t in trees if prices.prices[list(t)].sum() <= bound + 0.4
            )


def test_limits_leave_a_valid_bound(unaided):
    problem = small("qmstp", 3, vertices=7, edges=15)
    best, method = oracles.optimum(problem), "branch-and-bound:bound=rlt"
    limits = {"iteration_limit": {"nodes": 3}, "time_limit": {"time_limit": 0.02}}
    for status, options in {**limits, "converged": {"gap": 0.2}}.items():
        result = lagjax.solve(problem, method, **options)
        assert (
            result.status == status and Fraction(result.lower_bound) <= best <= result.upper_bound
        )
    assert 0 < result.gap <= 0.2
    assert lagjax.solve(problem, method, memory=1e-3).upper_bound == best


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.mark.parametrize(
    ("mishap", "status"), [(press_ctrl_c, "interrupted"), (lambda: 1 / 0, "error")]
)
def test_a_search_that_is_cut_short_keeps_the_best_so_far(mishap, status):
    """The mishap comes from the oracle, after more calls than a search of three nodes makes."""
    calls = []
    fatal_call = None

    def cheapest(costs):
        calls.append(costs)
        if len(calls) == fatal_call:
            mishap()
        return costs < 0

    # Each item is worth its size, so the bound stays at the room until deep in the search.
    sizes = np.random.default_rng(0).uniform(20, 60, 12)
    room = sizes.sum() // 2
    points = np.array(list(product((0, 1), repeat=12)))
    best = min(-load for load in points @ sizes if load <= room)
    model = lagjax.Model(-sizes, lagjax.oracles.own(cheapest, traced=False), rows=sizes, upper=room)
    assert lagjax.solve(model, nodes=3, threads=1).status == "iteration_limit"
    fatal_call = 2 * len(calls) + 1
    result = lagjax.solve(model, threads=1)
    assert result.status == status and model.is_feasible(result.solution)
    assert result.lower_bound <= best <= result.upper_bound + 1e-9


def towns():
    graph = nx.Graph()
    roads = [("Ås", "=Bø", 1), ("=Bø", (3, 4), 1), ("Ås", (3, 4), 3), ("Ås", 7, 2), (7, "=Bø", 9)]
    graph.add_weighted_edges_from(roads)
    return lagjax.ConflictTree.from_networkx(graph, [(("Ås", "=Bø"), ("=Bø", (3, 4)))])


def test_solutions_keep_their_labels_in_graphs_files_and_starts(tmp_path):
    problem, result = towns(), lagjax.solve(towns())
    tree = result.to_networkx()
    assert nx.is_tree(tree) and set(tree) == set(problem.labels) and tree.size("weight") == 6
    for name in ("s.json", "s.csv"):
        result.save(tmp_path / name)
        assert lagjax.verify(problem, tmp_path / name)["upper_bound"] == 6
    assert "'=Bø" in (tmp_path / "s.csv").read_text("utf-8")
    for start in (result, result.solution, tree, tmp_path / "s.json"):
        assert lagjax.solve(problem, start=start, time_limit=1e-9).upper_bound == 6
    assert "not feasible" in lagjax.solve(problem, start=result.solution[1:]).message
    assert "'Oslo' is not in" in lagjax.solve(problem, start=[("Ås", "Oslo")]).message


def test_two_bridges_in_conflict_are_named():
    problem = lagjax.ConflictTree.from_networkx(nx.path_graph("abc"), [("ab", "bc")])
    assert "('a', 'b') and ('b', 'c') are bridges" in lagjax.solve(problem).message


def test_the_command_saves_a_solution_that_verify_checks(cli, tmp_path):
    path, saved = "examples/degrees.txt", tmp_path / "tree.json"
    solved = cli("solve", path, "--json", "-o", saved, "--progress")
    record = json.loads(solved.stdout)
    assert record["status"] == "optimal" and len(record["solution"]) == 24
    assert (
        json.loads(cli("verify", path, saved, "--json").stdout)["upper_bound"]
        == record["upper_bound"]
    )
    saved.write_text(json.dumps({**json.loads(saved.read_text()), "upper_bound": 1}))
    refused = cli("verify", path, saved)
    assert refused.returncode == 1 and "claims a cost of 1" in refused.stderr


def test_a_campaign_solves(tmp_path):
    (tmp_path / "c.toml").write_text(
        f"command = 'solve'\ngap = 0\ninstances = ['{oracles.EXAMPLES}/deg*']"
    )
    (record,) = lagjax.run(tmp_path / "c.toml")
    assert record["status"] == "optimal" and record["solution"]


@usually("linear")
@pytest.mark.parametrize("bound", ["linear", "rlt", "sdp"])
def test_degree_limits_alone_take_the_bounds_for_mixes_only_as_a_spanning_tree(bound):
    problem = lagjax.generate("hamiltonian", 14, seed=1)
    method = f"branch-and-bound:bound={bound}"
    assert "choose from degree" in lagjax.solve(problem, method).message
    result = lagjax.solve(lagjax.SpanningTree(problem.edges, problem.weights, limits=2), method)
    assert (result.status, result.upper_bound) == ("optimal", lagjax.solve(problem).upper_bound)
