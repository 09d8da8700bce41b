"""Test the kstab oracle, its cuts, its bounds and its easy classes against brute force."""

import math
import threading
from fractions import Fraction
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import lagjax
from subproblems.kstab import Oracle, _oracle, cliques, theorems
from subproblems.kstab.annealing import Annealer
from subproblems.kstab.odd_cycles import violated_odd_cycles
from subproblems.scip.rows import Row, RowArrays, near_orthogonal
from subproblems.subtours import violated_subtours
from subproblems.support.bitsets import adjacency_matrix, from_lines
from subproblems.support.clock import Deadline
from tests import oracles
from tests.instances import COSTS, small
from tests.sampling import usually


def graph(seed, size=11):
    drawn = nx.gnp_random_graph(size, 0.2 + 0.1 * (seed % 4), seed)
    edges = np.array(drawn.edges, int).reshape(-1, 2)
    return drawn, edges, adjacency_matrix(size, edges)


def best(sets, costs):
    return min((sum(Fraction(float(costs[v])) for v in each) for each in sets), default=math.inf)


@usually("{'branching': 'balas-yu'}")
@pytest.mark.parametrize(
    "options",
    [{}, {"branching": "balas-yu"}]
    + [{"cuts": cuts} for cuts in ("odd-cycles", "unsuitable", "unsuitable-exact")],
    ids=str,
)
def test_one_model_solves_under_changing_costs_and_fixings(options):
    for seed in range(12):
        (_, edges, _), random, k = graph(seed, 16), np.random.default_rng(seed), 4 + seed % 3
        oracle, sets = (
            Oracle(16, edges, k, easy=False, **options),
            oracles.kstabs(16, edges, k),
        )
        for turn, draw in enumerate(COSTS.values()):
            costs = draw(random, 16)
            forced, forbidden = (random.choice(16, size).tolist() for size in (turn % 2, turn % 3))
            allowed = [s for s in sets if set(forced) <= set(s) and not set(forbidden) & set(s)]
            answer, value = oracle.solve(costs, forced, forbidden), best(allowed, costs)
            slack = k * np.ptp(costs) / 2**20 + 1e-15 * k * np.abs(costs).max()
            assert answer.finished and float(value) - slack <= answer.bound <= value
            assert all(tuple(each) in allowed for each in answer.sets)
            assert best(answer.sets, costs) <= float(value) + slack


def easy_graphs(seed):
    random = np.random.default_rng(seed)
    split = nx.complete_graph(6)
    split.add_edges_from((u, v) for u in range(6) for v in range(6, 18) if random.random() < 0.4)
    starts = np.sort(random.random(24))
    line = nx.line_graph(nx.gnm_random_graph(12, 20, seed))
    return [
        ("cograph", nx.random_cograph(4, seed)),
        ("cograph", nx.disjoint_union_all(nx.complete_graph(n) for n in random.integers(1, 5, 6))),
        ("cograph", nx.complete_multipartite_graph(*random.integers(1, 7, 4).tolist())),
        ("chordal", split),
        ("chordal", nx.interval_graph([(s, s + 0.25 * random.random()) for s in starts])),
        ("line", nx.disjoint_union_all([line, nx.cycle_graph(5), nx.empty_graph(1)])),
    ]


@usually("1")
@pytest.mark.parametrize("seed", range(6))
def test_easy_classes_are_recognised_and_agree_with_scip(seed):
    for name, drawn in easy_graphs(seed):
        drawn, random = nx.convert_node_labels_to_integers(drawn), np.random.default_rng(seed)
        for k in (1, 3, 5, 8):
            fast, slow = (Oracle(len(drawn), drawn.edges, k, easy=easy) for easy in (True, False))
            assert fast.graph_class == name and slow.graph_class is None
            costs = random.integers(-9, 30, len(drawn))
            for fixed in [(), ([0], [2])]:
                answer = fast.solve(costs, *fixed)
                assert answer.bound == slow.solve(costs, *fixed).bound == best(answer.sets, costs)
                assert not any(drawn.subgraph(each.tolist()).edges for each in answer.sets)


def test_a_stopped_oracle_still_bounds():
    problem, stopped = lagjax.generate("zhang1", 40, edges=160, conflicts=950), threading.Event()
    oracle = Oracle(160, problem.conflicts, 39)
    stopped.set()
    limits = [1e-9, Deadline(steps=1), Deadline(stop=stopped)]
    early = [oracle.solve(problem.weights, time_limit=limit) for limit in limits]
    whole = oracle.solve(problem.weights)
    assert whole.bound == problem.weights[whole.sets[0]].sum() and not early[1].finished
    assert all(np.sort(problem.weights)[:39].sum() <= each.bound <= whole.bound for each in early)


@pytest.mark.parametrize("seed", range(25))
def test_cuts_are_valid_and_exact_separation_misses_none(seed):
    (drawn, edges, adjacency), random = graph(seed), np.random.default_rng(seed)
    point, neighbours = random.uniform(0.25 + seed % 2 * 0.15, 0.5, 11), from_lines(adjacency)
    cycles = violated_odd_cycles(adjacency, point)
    violated = cliques.violated_cliques(adjacency, point, 99, Deadline())
    cover = [Row(clique, 1) for clique in cliques.greedy_cover(neighbours)]
    stable = [each for k in range(2, 11) for each in oracles.kstabs(11, edges, k)]
    for row in [*cycles, *violated, *cover]:
        assert all(len(set(row.indices) & set(each)) <= row.limit for each in stable)
    assert all(any({u, v} <= set(row.indices) for row in cover) for u, v in edges)
    listed = {frozenset(clique) for clique in nx.find_cliques(drawn) if len(clique) > 1}
    assert set(map(frozenset, cliques.maximal_cliques(neighbours))) == listed
    assert bool(violated) == any(point[list(clique)].sum() > 1 for clique in listed)
    odd = [point[c].sum() - len(c) // 2 for c in nx.chordless_cycles(drawn) if len(c) % 2]
    worst = max((row.violation(point) for row in cycles), default=0)
    assert worst == pytest.approx(max([0, *odd]), abs=2e-5)


def test_the_filter_keeps_the_most_violated_row_and_those_apart_from_it():
    rows = [Row((0, 1, 2), 1), Row((2, 3, 4), 1), Row((5, 6, 7), 1)]
    point = np.array([0.4, 0.4, 0.5, 0.5, 0.5, 0.4, 0.4, 0.4])
    assert near_orthogonal(rows, point, 0.01) == rows[1:]


@pytest.mark.parametrize("seed", range(15))
def test_unsuitable_neighbourhoods(seed):
    (drawn, edges, adjacency), k = graph(seed), 5
    point, neighbours = np.random.default_rng(seed).uniform(0.3, 0.9, 11), from_lines(adjacency)
    sets, exact = oracles.kstabs(11, edges, k), _oracle.exact_unsuitable
    rows = exact(neighbours, k, point, Deadline())
    assert bool(rows) == any(
        len(nx.node_boundary(drawn, part)) > 11 - k and (1 - point[list(part)]).sum() < 1
        for size in range(1, k)
        for part in oracles.kstabs(11, edges, size)
    )
    for row in rows + _oracle.greedy_unsuitable(neighbours, k, point):
        assert row.violation(point) > 0 and not any(set(row.indices) <= set(s) for s in sets)
    assert not any(_oracle.degree_test(adjacency, k)[list(each)].any() for each in sets)


def test_the_thesis_example_of_two_paths():
    neighbours = from_lines(adjacency_matrix(6, np.array([[0, 1], [1, 2], [3, 4], [4, 5]])))
    point = np.array([0.25, 0.75, 0.25, 0.25, 0.75, 0.25])
    assert _oracle.greedy_unsuitable(neighbours, 3, point) == [Row((1, 4), 1)]


@pytest.mark.parametrize("seed", range(40))
def test_subtour_separation_is_exact(seed):
    problem, random = small("mstcc", seed, vertices=7, edges=13), np.random.default_rng(seed)
    picks = [random.choice(13, 6, replace=False) for _ in range(1 + seed % 4)]
    point = oracles.incidence(picks, 13).mean(axis=1)
    violated = any(
        point[np.isin(problem.edges, part).all(axis=1)].sum() > size - 1 + 1e-9
        for size in range(2, 7)
        for part in combinations(range(7), size)
    )
    rows = violated_subtours(7, problem.edges, point, exact=Deadline())
    assert bool(rows) == violated
    for tree in oracles.spanning_trees(problem):
        assert all(len(set(row.indices) & set(tree)) <= row.limit for row in rows)


@pytest.mark.parametrize("seed", range(20))
def test_matching_bounds_lie_between_the_naive_one_and_the_optimum(seed):
    (_, edges, _), k = graph(seed), 4 + seed % 2
    weights = np.random.default_rng(seed).integers(-5, 40, 11).tolist()
    first, second = theorems.theorem_11(edges.tolist(), weights, k, Deadline())
    third = theorems.best_theorem_13(edges.tolist(), weights, k, Deadline())
    optimum = best(oracles.kstabs(11, edges, k), weights)
    assert sum(sorted(weights)[:k]) <= first <= second <= optimum and first <= third <= optimum


def test_theorem_11_by_hand():
    bounds = theorems.theorem_11([[0, 1], [2, 3]], [1, 2, 3, 4, 10, 20], 4, Deadline())
    assert bounds == (1 + 3 + 10 + 10, 1 + 3 + 10 + 20)


def test_annealing_finds_the_best_set_of_a_small_graph():
    (_, edges, adjacency), costs = graph(1, 16), np.random.default_rng(0).random(16)
    sets = oracles.kstabs(16, edges, 5)
    masks = Annealer(adjacency, 5).run(costs, np.zeros((4, 16), bool), 300, 0.3, 0)
    answer = [tuple(np.flatnonzero(mask)) for mask in masks]
    assert set(answer) <= set(sets) and best(answer, costs) == best(sets, costs)


def test_a_dimacs_file_takes_its_k_from_the_command(cli, tmp_path):
    path = tmp_path / "path.clq"
    path.write_text("c a path\np edge 3 2\nn 1 4\nn 2 1\nn 3 5\ne 1 2\ne 2 3\ne 2 1\n")
    assert [lagjax.bound(path, k=k).lower_bound for k in range(5)] == [0, 1, 9, None, None]
    assert "give --k" in lagjax.bound(path).message
    assert '"lower_bound": 9.0' in cli("bound", path, "--k", 2, "--json").stdout


def test_scip_keeps_a_solution_just_below_the_limit_when_costs_share_a_large_factor():
    from subproblems.scip.model import BinaryProgram
    from subproblems.scip.rows import Row

    program = BinaryProgram(6)
    program.add_rows([Row(tuple(range(6)), 4)], equal=True)
    outcome = program.solve(np.full(6, 3_906_250.0), Deadline(), below=4 * 3_906_250 + 1)
    assert len(outcome.solutions[0]) == 4


def test_rows_keep_their_entries_and_their_keys_as_arrays():
    rows = [Row((4, 1, 2), 1), Row((), 1), Row((1, 2), 2.5, (1.0, -3.0)), Row((2, 4, 1), 1)]
    rows += [Row((1, 2), 2.5, (-3.0, 1.0)), Row((2, 1), 2.5, (-3.0, 1.0)), Row((0, 3, 4), 1)]
    arrays, point = RowArrays.of(rows), np.arange(5.0)
    assert arrays.listed() == rows and arrays.taken(np.array([6, 2])).listed() == [rows[6], rows[2]]
    assert arrays.distinct().tolist() == [0, 1, 2, 4, 6]
    assert arrays.violations(point).tolist() == [row.violation(point) for row in rows]


@pytest.mark.parametrize("size", [3, 301])
def test_a_ring_is_one_cycle_whatever_the_number_of_its_starts(size):
    order = np.random.default_rng(0).permutation(size)
    adjacency = nx.to_numpy_array(nx.cycle_graph(order.tolist()), range(size), bool)
    (row,) = violated_odd_cycles(adjacency, np.full(size, 0.5))
    assert row.limit == size // 2 and adjacency[row.indices, np.roll(row.indices, 1)].all()
