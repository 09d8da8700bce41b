"""Test the classes of problems: what they accept, what they refuse, and what they compute."""

import pickle

import networkx as nx
import numpy as np
import pytest

import lagjax
from lagjax._generators.families import _FAMILIES
from tests import oracles
from tests.instances import KINDS, small

TRIANGLE = [(0, 1), (1, 2), (0, 2)]


def labelled():
    return nx.Graph(
        [("a", "b", {"weight": 1}), ("b", "c", {"weight": 2}), ("a", "c", {"weight": 9})]
    )


def test_problems_from_networkx_have_the_expected_optimum():
    pair = ("b", "a"), ("b", "c")
    assert oracles.optimum(lagjax.ConflictTree.from_networkx(labelled(), [pair])) == 10
    assert oracles.optimum(lagjax.QuadraticTree.from_networkx(labelled(), {pair: 4})) == 7
    limits = {"a": 2, "b": 1, "c": 2}
    assert oracles.optimum(lagjax.DegreeTree.from_networkx(labelled(), limits)) == 10


@pytest.mark.parametrize("kind", KINDS)
def test_cost_and_feasibility_agree_with_brute_force(kind):
    problem = small(kind, 3, "negative")
    for tree in oracles.spanning_trees(problem):
        assert problem.is_feasible(tree) == oracles.admits(problem, tree)
        assert problem.cost(tree) == oracles.exact_cost(problem, tree)
    assert not problem.is_feasible([0, 0, 1, 2, 3])


def test_problems_are_immutable_copies():
    weights = np.array([1.0, 2.0, 3.0])
    problem = lagjax.ConflictTree(TRIANGLE, weights, [(1, 0), (0, 1)])
    weights[0] = 9
    assert problem.weights[0] == 1 and problem.conflicts.tolist() == [[0, 1]]
    assert pickle.loads(pickle.dumps(problem)).weights.tolist() == [1, 2, 3]
    with pytest.raises(AttributeError):
        problem.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        problem.weights[0] = 5


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: lagjax.ConflictTree(TRIANGLE, [1, np.nan, 3]), "not a finite number"),
        (lambda: lagjax.ConflictTree(TRIANGLE, [1, 2]), "must have shape 3"),
        (lambda: lagjax.ConflictTree(TRIANGLE, [1, 2, 3], [(0, 3)]), "no edge 3"),
        (lambda: lagjax.ConflictTree([(0, 1), (1, 0)], [1, 2]), "listed twice"),
        (lambda: lagjax.ConflictTree([(1, 1)], [1]), "is a loop"),
        (lambda: lagjax.DegreeTree(TRIANGLE, [1, 2, 3], 1.5), "not a whole number"),
        (lambda: lagjax.QuadraticTree(TRIANGLE, [1, 2, 3], np.eye(2)), "must have shape 3×3"),
        (lambda: lagjax.DegreeTree.from_networkx(labelled(), {"a": 2}), "'b' has no degree limit"),
        (lambda: lagjax.DegreeTree.from_networkx(nx.DiGraph(TRIANGLE), 2), "undirected"),
        (lambda: lagjax.generate("cp5", 5), "unknown family"),
        (lambda: lagjax.generate("cp1", 5, edges=11), "4 to 10 edges"),
        (lambda: lagjax.generate("zhang2", 3, conflicts=3), "at most 2 conflicts"),
    ],
)
def test_bad_input_names_the_cause(build, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        build()


@pytest.mark.parametrize("family", _FAMILIES)
def test_generators_are_seeded_and_connected(family):
    one, same, other = (lagjax.generate(family, 12, edges=20, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(one.edges, same.edges) and np.array_equal(one.weights, same.weights)
    assert not np.array_equal(one.weights, other.weights)
    graph = nx.Graph(one.edges.tolist())
    assert nx.is_connected(graph) and (len(graph), graph.size()) == (12, 20)


@pytest.mark.parametrize("family", ["zhang2", "carrabs"])
def test_planted_families_are_feasible_at_any_density(family):
    problem = lagjax.generate(family, 6, edges=10, conflicts=35)
    assert len(problem.conflicts) == 35 and oracles.optimum(problem) is not None


def test_only_adjacent_edges_interact_in_the_adjacent_family():
    problem = lagjax.generate("adjacent", 6)
    for (e, f), cost in np.ndenumerate(problem.pair_costs):
        assert (cost > 0) == (len({*problem.edges[e], *problem.edges[f]}) == 3)
