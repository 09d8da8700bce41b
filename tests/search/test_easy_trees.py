"""Test that easy trees are found, and that the K best come from a method that suits K."""

import itertools

import networkx as nx
import numpy as np
import pytest

import lagjax
from experiments.first_trees import delaunay, grid, lawler
from tests import mixes
from tests.sampling import sample, usually


def with_conflicts(graph, share):
    pairs = np.random.default_rng(0).integers(len(graph[0]), size=(int(share * len(graph[0])), 2))
    return lagjax.SpanningTree(*graph, limits=2, conflicts=pairs[pairs[:, 0] != pairs[:, 1]])


def cubic(size):
    edges = list(nx.random_regular_graph(3, size, seed=0).edges)
    return edges, np.arange(len(edges)) % 7


TIGHT = {
    "even grid": lambda: lagjax.SpanningTree(*grid(20), limits=2),
    "odd grid": lambda: lagjax.SpanningTree(*grid(21), limits=2),
    "planar": lambda: lagjax.SpanningTree(*delaunay(400), limits=2),
    "cubic": lambda: lagjax.SpanningTree(*cubic(300), limits=2),
    "given ends": lambda: lagjax.SpanningTree(*delaunay(300), limits=[1, 1] + [2] * 298),
    "roots": lambda: lagjax.SpanningTree(
        *delaunay(300), limits=2, roots=[0, 5], required=[3, 500], forbidden=[40]
    ),
    "grid with conflicts": lambda: with_conflicts(grid(20), 0.15),
    "planar with conflicts": lambda: with_conflicts(delaunay(300), 0.7),
}


@usually("planar with conflicts")
@pytest.mark.parametrize("name", TIGHT)
def test_a_limit_of_two_on_a_sparse_graph(name):
    problem = TIGHT[name]()
    result = lagjax.solve(problem, "heuristic", gap=1)
    tree = mixes.indices(problem, result.solution)
    assert mixes.obeys(problem, tree) and len(tree) == problem.num_vertices - max(
        len(problem.roots), 1
    )


def test_no_path_is_made_up_where_there_is_none():
    # Three triangles that hang on one vertex.
    edges = [
        pair for first in (1, 3, 5) for pair in itertools.combinations((0, first, first + 1), 2)
    ]
    assert lagjax.solve(lagjax.SpanningTree(edges, range(9), limits=2)).status == "infeasible"


@usually("1", "5", "7", "9", "11", "15", "17", "19", "21", "22", "23", "29")
@pytest.mark.parametrize("seed", range(sample(30, 150)))
def test_ranking_agrees_with_enumeration(seed):
    parts = ["required", "forbidden", "roots", "maximise"]
    parts = [part for at, part in enumerate(parts) if seed >> at & 1] + ["budgets"] * (
        seed % 5 == 0
    )
    problem = mixes.mixed(parts, seed)
    every = mixes.values(problem)
    for wanted in 2, 7, 500:
        result = lagjax.solve(problem, "ranking", solutions=wanted)
        assert result.status == ("optimal" if every else "infeasible")
        trees = [mixes.indices(problem, each["solution"]) for each in result.solutions]
        assert len(set(map(frozenset, trees))) == len(trees)
        values = [mixes.value(problem, tree) for tree in trees]
        assert values == pytest.approx(every[:wanted], rel=1e-12, abs=0)


def test_the_method_suits_the_number_of_trees():
    plain = lagjax.solve(lagjax.SpanningTree(*grid(8)), solutions=60)
    assert (plain.method, plain.solutions[-1]["cost"]) == ("ranking", lawler(*grid(8), 60))
    problem = mixes.mixed(["conflicts"], 0)
    methods = [lagjax.solve(problem, solutions=wanted).method for wanted in (3, 30)]
    assert methods == ["branch-and-cut", "branch-and-bound"]
