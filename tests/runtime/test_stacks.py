"""A bucket that is handled as one stack gives each member what it would get alone."""

from dataclasses import replace
from types import SimpleNamespace

import networkx
import numpy as np
import pytest

import lagjax
from lagjax._bounds import row_table
from lagjax._bounds.working_sets import ConflictSeparator
from lagjax._model.model import fill_caches
from lagjax._runtime.lanes import Lanes
from lagjax._search.heuristics.repair import Order, repair, repairs
from subproblems.stacked_trees import own_tree_weights
from subproblems.support.ragged import spread
from tests.instances import method_of, model_of, with_weights

FAMILIES = "hamiltonian", "hubs", "spread", "carrabs", "zhang1", "spread-conflicts", "cp1"


def members(family, count=24):
    """Of two sizes and several densities, with ties, and with costs of both signs."""
    problems = []
    for seed in range(count):
        problem = lagjax.generate(family, 9 + seed % 2, edges=18 + seed % 11, seed=seed)
        weights = [problem.weights, problem.weights % 3, problem.weights / -7][seed % 3]
        problems.append(with_weights(problem, weights))
    return problems


def test_stacked_trees_agree_with_networkx():
    graphs = [networkx.gnm_random_graph(3 + seed, 2 + 2 * seed, seed=seed) for seed in range(30)]
    random = np.random.default_rng(0)
    costs = [random.integers(-4, 5, graph.size()) / 3 for graph in graphs]
    edges = [np.array(graph.edges) for graph in graphs]
    found = own_tree_weights(list(map(len, graphs)), edges, costs)
    assert {networkx.is_connected(graph) for graph in graphs} == {False, True}
    for graph, own, weights in zip(graphs, costs, found, strict=True):
        networkx.set_edge_attributes(graph, dict(zip(graph.edges, own, strict=True)), "weight")
        tree = sorted(w for *_, w in networkx.minimum_spanning_tree(graph).edges(data="weight"))
        assert weights.tolist() == tree if networkx.is_connected(graph) else weights[-1] == np.inf


@pytest.mark.parametrize("size", range(1, 9))
def test_the_spread_is_the_median_nonzero_deviation(size):
    for costs in np.random.default_rng(size).integers(4, size=(30, size)) * 1.5:
        deviations = np.abs(costs - np.median(costs))
        assert spread(costs) == (np.median(deviations[deviations > 0]) if deviations.any() else 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_facts_found_together_are_those_found_alone(family):
    together = fill_caches(list(map(model_of, members(family))))
    for stacked, alone in zip(together, map(replace, together), strict=True):
        assert "extent" in vars(stacked) and "extent" not in vars(alone)
        for fact in ("floor", "ceiling", "grain", "cheap_spread", "extent"):
            assert getattr(stacked, fact) == getattr(alone, fact)


def test_cuts_separated_together_are_valid_and_are_those_found_alone():
    random = np.random.default_rng(0)
    sizes = (40, 90), (70, 1), (130, 700), (30, 100), (64, 150)
    models = [model_of(lagjax.generate("carrabs", 20, edges=m, conflicts=c)) for m, c in sizes]
    separators = [ConflictSeparator(each.conflicts) for each in models]
    snapshots = [
        SimpleNamespace(primal=random.random(m) * 0.55, incumbent=np.zeros(m), iteration=m)
        for m, _ in sizes
    ]
    together = ConflictSeparator.violated_together(separators, snapshots, 20)
    limits = set()
    for model, own, snapshot, found in zip(models, separators, snapshots, together, strict=True):
        assert found.listed() == own.violated(snapshot, 20).listed()
        for row in found.listed():
            assert row_table.is_valid(model, row.indices, row.limit)
            assert row.violation(snapshot.primal) > 0
            limits.add(row.limit)
    assert limits >= {1, 2}


@pytest.mark.parametrize("family", FAMILIES)
def test_repairs_together_are_those_made_alone(family):
    problems = list(map(model_of, members(family, 48)))
    costs = [problem.weights % 5 for problem in problems]
    for problem, guide, tree in zip(
        problems, costs, repairs(list(map(Order, problems, costs))), strict=True
    ):
        assert np.array_equal(tree, repair(problem, guide))


@pytest.mark.parametrize(
    ("family", "method"), [("spread", "degree"), ("carrabs", "conflicts"), ("cp1", "rlt")]
)
def test_proofs_together_are_those_made_alone(family, method):
    random = np.random.default_rng(0)
    stack = [method_of(method, p).formulation(model_of(p)) for p in members(family)]
    given = [member.admitted(random.normal(0, 3, member.shape)) for member in stack]
    for member, own, proof in zip(
        stack, given, stack[0].certify_together(stack, given), strict=True
    ):
        assert proof.bound == member.certify(own).bound


def test_a_wide_batch_is_verified_and_survives_bad_members(tmp_path, monkeypatch):
    widths, load = set(), Lanes._load
    monkeypatch.setattr(Lanes, "_load", lambda lanes: widths.add(len(lanes.runs)) or load(lanes))
    good = members("hamiltonian", 150)
    apart = lagjax.DegreeTree([(0, 1), (2, 3)], [1, 1], 2, vertices=9)
    starts = [None] * 151 + [np.zeros(3)]
    *results, infeasible, failed = lagjax.bound(
        [*good, apart, good[0]], "degree", iterations=60, threads=1, warm_start=starts
    )
    assert max(widths) == 128
    assert (infeasible.status, failed.status) == ("infeasible", "error")
    for problem, result in zip(good, results, strict=True):
        result.save_certificate(tmp_path / "bound.npz")
        assert lagjax.verify(problem, tmp_path / "bound.npz")["lower_bound"] == result.lower_bound
        assert len(result.history) == result.iterations <= 60
