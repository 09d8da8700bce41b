"""Test connected matchings against brute force."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import lagjax
from lagjax._bounds import matchings
from subproblems.support.clock import Deadline
from tests.instances import COSTS, small
from tests.sampling import sample, usually


def connected_matchings(problem):
    graph, matchings = nx.Graph(problem.edges.tolist()), [((), frozenset())]
    for edge, ends in enumerate(problem.edges.tolist()):
        matchings += [
            ((*m, edge), used | set(ends)) for m, used in matchings if used.isdisjoint(ends)
        ]
    return [m for m, used in matchings if not m or nx.is_connected(graph.subgraph(used))]


def weight(problem, matching):
    return sum(Fraction(problem.weights[edge]) for edge in matching)


@pytest.mark.parametrize("method", ["branch-and-cut", "compact", "lp"])
def test_each_method_agrees_with_brute_force(method):
    for seed in range(sample(30, 100)):
        problem = small("wcm", seed, list(COSTS)[seed % 10], *[(10, 11), (9, 15), (2, 1)][seed % 3])
        matchings = connected_matchings(problem)
        best = max(weight(problem, matching) for matching in matchings)
        result = (lagjax.bound if method == "lp" else lagjax.solve)(problem, method)
        assert result.lower_bound <= best <= result.upper_bound, result
        if method != "lp":
            chosen = tuple(problem.edges.tolist().index(edge) for edge in result.solution)
            assert result.status == "optimal" and chosen in matchings, result
            assert best - weight(problem, chosen) <= (0 if problem._integral else 1e-7 * best)


def test_all_three_families_are_found_and_valid():
    counts = np.zeros(3)
    for seed in range(30):
        problem, random = small("wcm", seed, vertices=9, edges=12), np.random.default_rng(seed)
        chosen = random.random(12) * (random.random(12) < [0.3, 0.8][seed % 2])
        chosen /= np.bincount(problem.edges.ravel(), chosen.repeat(2))[problem.edges].max(1) + 1e-9
        covered = np.bincount(problem.edges.ravel(), chosen.repeat(2), 9)
        families = [
            matchings.indegree(problem.edges, covered, covered),
            matchings.separators(problem.edges, covered, covered, True),
            matchings.blossoms(problem.edges, chosen, covered, Deadline()),
        ]
        counts += list(map(len, families))
        for matching in connected_matchings(problem):
            point = np.append(
                np.isin(range(12), matching), np.isin(range(9), problem.edges[list(matching)])
            )
            assert all(row.violation(1.0 * point) <= 0 for rows in families for row in rows)
    assert counts.all()


def test_the_empty_matching_is_optimal_when_no_edge_gains(tmp_path):
    for problem in (
        lagjax.ConnectedMatching([[0, 1]], [-2]),
        lagjax.ConnectedMatching([], [], vertices=3),
    ):
        result = lagjax.solve(problem)
        assert (result.status, result.solution, result.upper_bound) == ("optimal", [], 0)
    result = lagjax.solve(path := lagjax.ConnectedMatching.from_networkx(nx.path_graph("abcd")))
    result.save(tmp_path / "m.json")
    assert lagjax.verify(path, tmp_path / "m.json")["lower_bound"] == 2


def comb(teeth, heavy, giants=1):
    """Return a comb whose teeth weigh 2, and whose spine's edges of 3 trap a greedy choice."""
    edges = [(i, i + 1) for i in range(teeth - 1)] + [(i, teeth + i) for i in range(teeth)]
    weights = [3] * (teeth - 1) + [2] * teeth
    for giant in range(giants):
        end = 2 * (teeth + giant)
        edges += [(giant, end), (end, end + 1)]
        weights += [0, heavy + giant]
    return lagjax.ConnectedMatching(edges, weights), sum(weights[teeth - 1 :])


@pytest.mark.parametrize("heavy", [4e9, 4e10, 1e15, 1e12 + 0.5])
@pytest.mark.parametrize("giants", [1, 3])
def test_light_edges_count_beside_far_heavier_ones(heavy, giants):
    problem, best = comb(400, heavy, giants)
    result = lagjax.solve(problem)
    assert (result.status, result.lower_bound) == ("optimal", best) and result.upper_bound >= best


@usually("40000000000.0", "40000000000000.0")
@pytest.mark.parametrize("heavy", [4e9, 4e10, 4e13])
def test_scip_alone_allows_for_the_tolerance_of_every_variable(heavy, monkeypatch):
    monkeypatch.setattr("lagjax._search.matchings.without_giants", lambda _: None)
    problem, best = comb(250, heavy)
    result = lagjax.solve(problem, nodes=2)
    assert result.lower_bound <= best <= result.upper_bound
    assert result.status != "optimal" or result.lower_bound == best


SOLVED_AGAIN = """
import numpy as np
from subproblems.support.clock import Budget
from subproblems.scip.model import BinaryProgram
program = BinaryProgram(20_000)
program.add_lazy_rows("none", lambda point: [])
print([program.solve(np.full(20_000, -1.0), Budget()).finished for _ in range(3)])
"""


def test_a_model_with_lazy_rows_can_be_solved_again(python):
    """The test tells glibc to unmap what is freed at once, so that reading it is a crash."""
    process = python("-c", SOLVED_AGAIN, MALLOC_MMAP_THRESHOLD_="4096", MALLOC_PERTURB_="165")
    assert process.stdout.strip() == "[True, True, True]", process.stderr


@pytest.mark.parametrize("unit", [5e-324, 1e-310, 1e-200])
def test_the_smallest_floats_are_ordinary_weights(unit):
    for seed in range(8):
        whole = small("wcm", seed, vertices=8, edges=12)
        problem = lagjax.ConnectedMatching(whole.edges, whole.weights * unit)
        best = max(weight(problem, matching) for matching in connected_matchings(problem))
        solved, bounded = lagjax.solve(problem), lagjax.bound(problem)
        assert solved.status == "optimal" and solved.lower_bound == pytest.approx(best, 1e-9, 0)
        assert min(solved.upper_bound, bounded.upper_bound) >= best
