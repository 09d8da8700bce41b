"""Test preprocessing, the ascent steps, and the strength of the mstcc bounds."""

import json
import math
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

import lagjax
from lagjax._bounds.decomposition import ascent_moves
from lagjax._presolve.probing import _ProbingState
from lagjax.rules._notation import BUILT_IN
from subproblems.kstab import Oracle
from subproblems.support.clock import Deadline
from tests import oracles
from tests.instances import COSTS, model_of, small
from tests.sampling import only_thorough, sample, usually


def dense(seed):
    return lagjax.generate("zhang2", 7, edges=14, conflicts=19, seed=seed)


def test_preprocessing_keeps_every_feasible_tree_and_its_cost():
    seen = set()
    for seed in range(sample(150, 300)):
        problem = small("mstcc", seed, list(COSTS)[seed % 10], 7, 8 + seed % 5)
        reduction, trees = lagjax.preprocess(problem), oracles.feasible_trees(problem)
        if (smaller := reduction.problem) is None:
            assert not trees
            seen.add("infeasible")
            continue
        restored = [tuple(reduction.restore(tree)) for tree in oracles.feasible_trees(smaller)]
        assert sorted(restored) == trees
        if trees:
            total = float(oracles.optimum(smaller)) + reduction.offset
            assert total == pytest.approx(float(oracles.optimum(problem)), abs=1e-6)
        left_out = problem.num_edges - len(reduction.kept) - len(reduction.forced)
        seen |= {"edge"} if left_out else set()
        among = np.isin(problem.conflicts, reduction.kept).all(axis=1).sum()
        seen |= {"pair"} if len(smaller.conflicts) > among else set()
        seen |= {"bridge"} if len(reduction.forced) else set()
    assert seen == {"infeasible", "edge", "pair", "bridge"}


def test_probing_gets_overtime_only_once_it_has_doubled_the_conflicts():
    model = model_of(dense(0))
    state = _ProbingState(model, Deadline(1), overtime=2)
    state.steps = model.conflicts.pairs.tolist()
    assert state.deadline.seconds == 1
    state.steps.append([0, 0])
    assert state.deadline.seconds == 3


def test_the_command_writes_the_smaller_instance(cli, tmp_path):
    cli("generate", "zhang2", "-n", 12, "-m", 24, "--conflicts", 50, "-o", tmp_path / "a")
    record = json.loads(cli("preprocess", tmp_path / "a", "-o", tmp_path / "b", "--json").stdout)
    before, after = (lagjax.read(tmp_path / name) for name in "ab")
    assert after.num_edges == record["edges"] < 24
    bound = lagjax.bound(after, "lp", preprocess=False).lower_bound
    assert bound + record["offset"] == pytest.approx(lagjax.bound(before, "lp").lower_bound)


def test_each_ascent_step_gains_what_its_theorem_says():
    signs = set()
    for seed in range(10):
        problem, random = dense(seed), np.random.default_rng(seed)
        trees = oracles.incidence(oracles.spanning_trees(problem), 14)
        sets = oracles.incidence(oracles.kstabs(14, problem.conflicts, 6), 14)

        def sides(multipliers, problem=problem, trees=trees, sets=sets):
            return (problem.weights - multipliers) @ trees, multipliers @ sets

        start = random.integers(0, 4096, 14) / 1024
        stable = np.flatnonzero(sets[:, sides(start)[1].argmin()])
        oracle = Oracle(14, problem.conflicts, 6)
        for edge, change in ascent_moves(
            model_of(problem), (7, 14), oracle, start, stable, Deadline()
        ):
            (x, y), moved = sides(start), start + change * (np.arange(14) == edge)
            wanted = trees[edge] == (change > 0), sets[edge] == (change < 0)
            rises = [
                c[w].min(initial=np.inf) - c.min() for c, w in zip((x, y), wanted, strict=True)
            ]
            gain = sum(map(min, sides(moved))) - x.min() - y.min()
            assert gain == pytest.approx(abs(change)) == min(rises)
            signs.add(change > 0)
    assert signs == {True, False}


def decomposition_lp(problem):
    """Return the least cost in the convex hulls of both the trees and the k-stabs."""
    size = problem.num_edges
    trees = oracles.incidence(oracles.spanning_trees(problem), size)
    sets = oracles.incidence(
        oracles.kstabs(size, problem.conflicts, problem.num_vertices - 1), size
    )
    is_tree = np.arange(trees.shape[1] + sets.shape[1]) < trees.shape[1]
    rows = np.vstack([is_tree, np.hstack([trees, -sets])])
    costs = is_tree * (problem.weights @ rows[1:])
    return linprog(costs, A_eq=rows, b_eq=np.arange(size + 1) == 0).fun


def cut_lp(problem):
    conflicts = nx.Graph(problem.conflicts.tolist())
    cliques = [(clique, 1) for clique in nx.find_cliques(conflicts)]
    cycles = [(c, len(c) // 2) for c in nx.chordless_cycles(conflicts) if len(c) % 2]
    members, limits = zip(*cliques, *cycles, strict=True)
    return oracles.tree_lp(problem, (oracles.incidence(members, problem.num_edges).T, limits))


@usually("lp-cut_lp-1e-07")
@pytest.mark.parametrize(
    ("method", "oracle", "slack"),
    [
        ("lp", cut_lp, 1e-7),
        ("cuts", cut_lp, 0.05),
        ("ld", decomposition_lp, 0.01),
        ("ld:ascent=first", decomposition_lp, 0.2),
        ("ld:ascent=steepest", decomposition_lp, 0.2),
    ],
)
def test_bounds_reach_their_lp(method, oracle, slack):
    for seed in range(sample(2, 6)):
        problem = dense(seed)
        problem = lagjax.ConflictTree(problem.edges, problem.weights * 1.01, problem.conflicts)
        result = lagjax.bound(problem, method, preprocess=False)
        assert -1e-7 <= oracle(problem) - result.lower_bound <= slack, (seed, result)
        oracles.assert_sound(problem, result)


@only_thorough
def test_every_rule_sweeps_with_ld():
    problem = lagjax.generate("zhang1", 20, edges=60, conflicts=170, seed=1)
    start = lagjax.bound(problem, "kstab").lower_bound
    table = lagjax.sweep(problem, [*BUILT_IN, "adam"], "ld", iterations=300)
    assert all(row["method"] == "ld" and row["lower_bound"] > start for row in table)


def test_agreeing_subproblems_give_the_optimal_tree():
    problem = small("mstcc", 4, vertices=6, edges=11)
    result = lagjax.bound(problem, "ld:ascent=first", preprocess=False)
    assert result.status == "optimal" and result.upper_bound == oracles.optimum(problem)


def test_cuts_resume_from_their_rows_and_refuse_false_ones():
    problem = lagjax.generate("zhang1", 20, edges=60, conflicts=170, seed=1)
    first = lagjax.bound(problem, "lp")
    again = lagjax.bound(problem, "cuts", iterations=1, warm_start=first)
    assert again.lower_bound == pytest.approx(first.lower_bound, rel=1e-5)
    free = next(p for p in combinations(range(60), 2) if list(p) not in problem.conflicts.tolist())
    false = lagjax.bound(problem, "cuts", warm_start=np.array([[9, 1, *free]]), preprocess=False)
    assert false.lower_bound is None and "neither a clique" in false.message


def test_host_methods_keep_their_limits():
    problem = lagjax.generate("zhang1", 40, edges=160, conflicts=950)
    for method in ("kstab", "lp"):
        counted = lagjax.bound(problem, method, iterations=1)
        assert counted.status == "iteration_limit" and math.isfinite(counted.lower_bound)
        assert lagjax.bound(problem, method, time_limit=1e-6).status == "time_limit"
