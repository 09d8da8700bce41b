"""Test any mix of constraints against enumeration."""

from itertools import combinations

import jax
import networkx as nx
import numpy as np
import pytest

import lagjax
from tests import mixes, oracles
from tests.instances import KINDS, small
from tests.mixes import PAIRS, any_mix, mixed
from tests.sampling import only_thorough, sample, usually


def assert_solved(problem, method=None, wanted=None, **options):
    every = mixes.values(problem)
    result = lagjax.solve(problem, method, solutions=wanted, **options)
    mixes.assert_sound(problem, result, every)
    assert result.status == ("optimal" if every else "infeasible"), result.message
    if every:
        assert mixes.obeys(problem, mixes.indices(problem, result.solution))
    if wanted:
        trees = [mixes.indices(problem, each["solution"]) for each in result.solutions]
        assert len(set(map(frozenset, trees))) == len(trees) == min(wanted, len(every))
        assert all(mixes.obeys(problem, tree) for tree in trees)
        listed = [mixes.value(problem, tree) for tree in trees]
        assert listed == sorted(listed)
        assert all(
            cost - best <= abs(best) / 10**12 for cost, best in zip(listed, every, strict=False)
        )
        assert (0 < len(every) < wanted) == ("only" in (result.message or ""))
    return result


def assert_certified(problem, result, path):
    result.save_certificate(path)
    proved = lagjax.verify(problem, path)
    assert (proved["lower_bound"], proved["upper_bound"]) == (
        result.lower_bound,
        result.upper_bound,
    )
    assert (proved["status"] == "infeasible") == (result.status == "infeasible")


@usually("limits+budgets")
@pytest.mark.parametrize("parts", PAIRS, ids="+".join)
def test_every_pair_of_constraints(parts, tmp_path):
    for seed in range(sample(2, 6)):
        problem = mixed(parts, seed)
        assert_solved(problem, wanted=[None, 4][seed % 2], threads=1)
        result = lagjax.bound(problem, iterations=100, preprocess=seed % 3 > 0)
        mixes.assert_sound(problem, result, mixes.values(problem))
        assert_certified(problem, result, tmp_path / "bound.npz")


@only_thorough
@pytest.mark.parametrize("method", [None, "branch-and-bound", "branch-and-bound:bound=sdp"])
def test_larger_mixes_are_solved(method):
    statuses = set()
    for seed in range(sample(12, 70) if method is None else sample(9, 25)):
        wanted = [None, 3, 40][seed % 3]
        result = assert_solved(any_mix(seed), method, wanted, preprocess=seed % 4 > 0, threads=1)
        statuses.add(result.status)
    assert statuses == {"optimal", "infeasible"}


@usually("rlt")
@pytest.mark.parametrize("method", ["linear", "rlt", "sdp"])
def test_each_bound_is_sound_certified_and_a_warm_start(method, tmp_path):
    path = tmp_path / "bound.npz"
    for seed in range(sample(16, 60)):
        problem = any_mix(seed)
        if method == "linear" and problem.pair_costs is not None:
            continue
        result = lagjax.bound(problem, method, iterations=150, preprocess=seed % 2 == 0)
        mixes.assert_sound(problem, result, every := mixes.values(problem))
        assert_certified(problem, result, path)
        if seed % 5 == 0 and every:
            again = lagjax.bound(problem, method, iterations=2, warm_start=path)
            mixes.assert_sound(problem, again, every)
            assert again._proved >= result._proved - 1e-9 * abs(result._proved)


def test_the_linear_bound_reaches_the_lp_over_all_trees():
    for seed in range(6):
        problem = lagjax.generate("limits-budget", 7, edges=13, seed=seed)
        trees = oracles.incidence(oracles.spanning_trees(problem), 13)
        stars = [(problem.edges == vertex).any(axis=1) for vertex in range(7)]
        ((amounts, limit),) = problem.budgets
        rows = np.vstack([*stars, amounts]) @ trees, np.append(problem.limits, limit)
        lp = oracles.linprog(problem.weights @ trees, *rows, np.ones((1, trees.shape[1])), 1).fun
        result = lagjax.bound(problem, "linear", preprocess=False)
        assert result.lower_bound == pytest.approx(lp, rel=1e-3)


@usually("linear")
@pytest.mark.parametrize("method", ["linear", "rlt", "sdp"])
def test_dual_takes_every_constraint(method):
    parts = [part for part in mixes.PARTS if part != "pair_costs" or method != "linear"]
    drawn = next(
        each for each in (mixed(parts, seed) for seed in range(99)) if len(mixes.values(each)) > 4
    )
    random = np.random.default_rng(0)
    keywords = drawn._keywords()
    if drawn.pair_costs is not None:
        keywords["pair_costs"] = random.integers(9, size=(11, 11))
    stack = random.integers(1, 50, (3, 11)).astype(np.float32)
    members = [lagjax.SpanningTree(drawn.edges, weights, **keywords) for weights in stack]
    dual = lagjax.dual(members[0], method, iterations=400)
    slopes, outcome = jax.jit(jax.vmap(jax.grad(lambda w: (dual(w).value, dual(w)), has_aux=True)))(
        stack
    )
    bounds = dual.certify(stack, outcome.multipliers)
    assert np.allclose(slopes, outcome.primal) and not outcome.primal[:, drawn.forbidden].any()
    assert bounds == pytest.approx(np.asarray(outcome.value), rel=1e-3)
    assert float(dual.evaluate(stack[0], outcome.multipliers[0])) == pytest.approx(
        bounds[0], rel=1e-3
    )
    for member, bound in zip(members, bounds, strict=True):
        assert bound >= -mixes.values(member)[0]
        alone = lagjax.bound(member, method, iterations=400, preprocess=False, heuristic=False)
        assert bound == pytest.approx(alone.upper_bound, rel=0.02)


@usually("mstcc")
@pytest.mark.parametrize("kind", KINDS)
def test_the_best_trees_of_the_three_special_problems(kind):
    for seed in range(12):
        problem = small(kind, seed, ["integer", "tied", "fractional"][seed % 3])
        every = sorted(
            oracles.exact_cost(problem, tree) for tree in oracles.feasible_trees(problem)
        )
        result = lagjax.solve(problem, solutions=5, threads=1)
        assert result.status == ("optimal" if every else "infeasible")
        assert [each["cost"] for each in result.to_dict()["solutions"]] == pytest.approx(every[:5])


def test_the_best_plain_trees_are_those_of_networkx():
    graph = nx.gnm_random_graph(25, 70, seed=1)
    weights = np.random.default_rng(0).integers(1, 60, 70).tolist()
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    problem = lagjax.SpanningTree.from_networkx(graph, maximise=True)
    trees = iter(nx.SpanningTreeIterator(graph, minimum=False))
    listed = [each["cost"] for each in lagjax.solve(problem, solutions=12).solutions]
    assert listed == [next(trees).size("weight") for _ in range(12)]


def test_a_list_that_is_not_proved_is_not_optimal():
    result = lagjax.solve(lagjax.generate("hamiltonian", 12), "heuristic", solutions=30)
    assert result.status == "converged" and result.lower_bound <= result.upper_bound
    assert "tree problems" in lagjax.solve(small("kstab", 0), solutions=2).message


@pytest.mark.parametrize("family", ["carrabs", "hamiltonian", "cp1"])
def test_a_special_case_takes_its_fast_path(family):
    special = lagjax.generate(family, 8, edges=24)
    part = special._data[-1]
    general = lagjax.SpanningTree(special.edges, special.weights, **{part: getattr(special, part)})
    ours, theirs = lagjax.bound([general, special], iterations=60, threads=1)
    assert (ours.problem, ours.method, ours.lower_bound) == (
        "tree",
        theirs.method,
        theirs.lower_bound,
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"required": ["ab", "bc", "ac"]}, "('a', 'b'), ('a', 'c') and ('b', 'c') form a cycle"),
        ({"required": ["ab"], "roots": "ab"}, "a path between two roots"),
        ({"required": ["ab", "cd"], "conflicts": [("ab", "cd")]}, "('c', 'd') are both needed"),
        ({"required": ["ab", "ac", "ad"], "limits": 2}, "degree limit of vertex 'a'"),
        ({"required": ["ab"], "forbidden": ["ab"]}, "('a', 'b') is required and forbidden"),
        ({"budgets": {"km": 5.5}}, "the budget 'km' is 5.5, and the lightest tree uses 6"),
        ({"forbidden": ["ad", "bd", "cd"]}, "vertex 'd' is cut off"),
        ({"forbidden": ["ad", "bd", "cd"], "roots": "ab"}, "vertex 'd' is cut off"),
        ({"required": ["ab"], "conflicts": [("ab", v + "d") for v in "abc"]}, "'d' is cut off"),
    ],
)
def test_infeasibility_is_explained_in_the_users_labels(options, reason, tmp_path):
    graph = nx.complete_graph("abcd")
    nx.set_edge_attributes(graph, 2, "km")
    nx.set_edge_attributes(graph, 1, "weight")
    problem = lagjax.SpanningTree.from_networkx(graph, **options)
    assert reason in lagjax.solve(problem).message
    assert_certified(problem, lagjax.bound(problem), tmp_path / "bound.npz")


def test_a_budget_is_judged_exactly():
    def status(limit):
        return lagjax.solve(
            lagjax.SpanningTree([(0, 1), (1, 2)], [1, 1], budgets=[([0.1, 0.2], limit)])
        ).status

    assert [status(0.3), status(0.1 + 0.2)] == ["infeasible", "optimal"]


def test_preprocessing_keeps_every_feasible_tree():
    shrunk = 0
    for problem in map(any_mix, range(40)):
        reduction = lagjax.preprocess(problem)
        assert mixes.values(problem) == (
            mixes.values(reduction.problem) if reduction.problem else []
        )
        shrunk += 0 < len(reduction.kept) < problem.num_edges - len(problem.forbidden)
    assert shrunk


def test_feasibility_is_that_of_enumeration():
    for problem in map(any_mix, range(12)):
        for chosen in combinations(range(11), 6 - max(len(problem.roots), 1)):
            assert problem.is_feasible(chosen) == mixes.obeys(problem, chosen)


@only_thorough
@pytest.mark.parametrize("family", ["euclidean", "limits-conflicts-budget", "carrabs"])
def test_a_large_sparse_network_gets_a_good_tree(family, tmp_path):
    conflicts = 9000 if family == "carrabs" else None
    problem = lagjax.generate(family, 1300, edges=6500, conflicts=conflicts)
    result = lagjax.bound(problem, iterations=600)
    assert result.gap < 0.03
    assert_certified(problem, result, tmp_path / "bound.npz")


@pytest.mark.parametrize(
    ("edges", "options", "cost"),
    [
        ([], {"vertices": 1}, 0),
        ([], {"vertices": 1, "budgets": [([], -1)]}, None),
        ([], {"vertices": 2, "roots": [0, 1]}, 0),
        ([(0, 1), (1, 2)], {"roots": [0, 1, 2], "maximise": True}, 0),
        ([(0, 1), (1, 2)], {"required": [0, 1], "budgets": [([0, 0], 0)]}, 6),
        ([(0, 1), (2, 3)], {"roots": [0, 2], "limits": 1}, 6),
        ([(0, 1), (1, 2)], {"roots": [0, 2], "limits": [0, 1, 1]}, 3),
        ([(0, 1), (1, 2)], {"forbidden": [0, 1]}, None),
    ],
)
def test_degenerate_problems(edges, options, cost, tmp_path):
    problem = lagjax.SpanningTree(edges, [3] * len(edges), **options)
    for result in (lagjax.solve(problem, solutions=2), bounded := lagjax.bound(problem)):
        assert result.status == ("infeasible" if cost is None else "optimal"), result.message
        assert cost is None or result.upper_bound == pytest.approx(cost)
    assert_certified(problem, bounded, tmp_path / "bound.npz")


@only_thorough
def test_a_start_is_in_the_users_terms():
    problem = next(
        each for each in (mixed(mixes.PARTS, seed) for seed in range(99)) if mixes.values(each)
    )
    best = lagjax.solve(problem)
    assert lagjax.solve(problem, "heuristic", start=best.solution).solution == best.solution
    ax = lagjax.plot.tree(best)
    assert {"required", "root"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert "budget 1" in ax.get_title()
