"""Test that a bucket that is handled as one stack gives each member what it would get alone."""

import math
from dataclasses import replace
from fractions import Fraction

import networkx
import numpy as np
import pytest

import lagjax
from lagjax._bounds.stacks import Formulations
from lagjax._model import Stack
from lagjax._search.heuristics.repair import Hint, repair, repaired
from lagjax._util.rounding import sums_down
from subproblems.stacked_trees import tree_weights
from subproblems.support.clock import Deadline
from subproblems.support.ragged import padded_lines, spread
from tests.conftest import on_a_cpu
from tests.instances import method_of, model_of, with_weights
from tests.sampling import only_thorough

FAMILIES = "hamiltonian", "hubs", "spread", "carrabs", "zhang1", "spread-conflicts", "cp1"


def members(family, count=24):
    """Draw problems of two sizes and several densities, with ties and costs of both signs."""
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
    stacked = tree_weights(list(map(len, graphs)), edges, padded_lines(costs, np.inf))
    assert {networkx.is_connected(graph) for graph in graphs} == {False, True}
    for graph, line, weights in zip(graphs, costs, stacked, strict=True):
        networkx.set_edge_attributes(graph, dict(zip(graph.edges, line, strict=True)), "weight")
        tree = sorted(w for *_, w in networkx.minimum_spanning_tree(graph).edges(data="weight"))
        if networkx.is_connected(graph):
            assert sorted(weights[: len(tree)]) == tree and not weights[len(tree) :].any()
        else:
            assert weights.max() == np.inf


def test_stacked_trees_take_the_cheaper_of_parallel_edges():
    edges = np.array([(0, 1), (0, 1), (1, 2)])
    assert tree_weights([3], [edges], np.tile([1.0, 5, 2], (9, 1))).sum(axis=1).tolist() == [3] * 9


@pytest.mark.parametrize("decades", [0, 3, 20, 250])
def test_a_stacks_sums_are_the_exact_ones_rounded_down(decades):
    random = np.random.default_rng(decades)
    terms = random.normal(size=(200, 37)) * 10 ** random.uniform(-decades, decades, (200, 37))
    terms[:50, -1] = -terms[:50, :-1].sum(axis=1)
    terms[50:70] = terms[50:70].round()
    for line, rounded in zip(terms.tolist(), sums_down(terms).tolist(), strict=True):
        assert rounded <= sum(map(Fraction, line)) < math.nextafter(rounded, math.inf)
    terms[:3, 0] = np.nan, np.inf, -np.inf
    assert sums_down(terms)[:3].tolist() == [-np.inf, np.inf, -np.inf]


@pytest.mark.parametrize("size", range(1, 9))
def test_the_spread_is_the_median_nonzero_deviation(size):
    for costs in np.random.default_rng(size).integers(4, size=(30, size)) * 1.5:
        deviations = np.abs(costs - np.median(costs))
        assert spread(costs) == (np.median(deviations[deviations > 0]) if deviations.any() else 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_facts_found_together_are_those_found_alone(family):
    models = list(map(model_of, members(family)))
    scenarios = np.random.default_rng(0).integers(-9, 9, (12, models[0].num_variables)) / 4
    for stack in Stack(models), Stack.under(models[0], scenarios):
        alone = [replace(stack[at]) for at in range(len(stack))]
        for fact in ("plain_cost", "floor", "ceiling", "grain", "cheap_spread", "extent"):
            assert getattr(stack, fact).tolist() == [getattr(each, fact) for each in alone]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_stack_judges_solutions_as_its_problems_do(family):
    problems = members(family)
    stack = Stack(list(map(model_of, problems)))
    random = np.random.default_rng(0)
    chosen = np.zeros(stack.costs.shape, bool)
    for at, (line, model) in enumerate(zip(chosen, stack.models, strict=True)):
        guide = random.random(model.num_variables)
        tree = repaired(model, Hint(guide, Deadline())) if at % 3 else model.oracle.cheapest(guide)
        line[np.argsort(guide)[: model.count] if at % 4 == 0 or tree is None else tree] = True
    each = list(zip(problems, map(np.flatnonzero, chosen), strict=True))
    assert stack.admits(chosen).tolist() == [
        problem.is_feasible(solution) for problem, solution in each
    ]
    assert stack.costs_of(chosen).tolist() == [problem.cost(solution) for problem, solution in each]
    assert set(stack.admits(chosen).tolist()) == {False, True}


@pytest.mark.parametrize("family", FAMILIES)
def test_repairs_together_are_those_made_alone(family):
    models = list(map(model_of, members(family, 48)))
    hints = [Hint(model.weights % 5, Deadline()) for model in models]
    for model, hint, tree in zip(models, hints, repair(Stack(models), hints), strict=True):
        assert np.array_equal(tree, repaired(model, hint))


@pytest.mark.parametrize(
    ("family", "method"), [("spread", "degree"), ("carrabs", "conflicts"), ("cp1", "rlt")]
)
def test_proofs_together_are_those_made_alone(family, method):
    random = np.random.default_rng(0)
    each = [method_of(method, p).formulation(model_of(p)) for p in members(family)]
    admitted = [member.admitted(random.normal(0, 3, member.shape)) for member in each]
    proofs = Formulations.of(each, Stack([member.model for member in each])).certify(admitted)
    for member, prices, proof in zip(each, admitted, proofs, strict=True):
        assert proof.bound == member.certify(prices).bound
        assert proof.bound == proof.prices.cheapest(member.model, None)[0]


@only_thorough
@on_a_cpu
def test_a_wide_batch_is_verified_and_survives_bad_members(tmp_path, chunks):
    good = members("hamiltonian", 150)
    apart = lagjax.DegreeTree([(0, 1), (2, 3)], [1, 1], 2, vertices=9)
    starts = [None] * 151 + [np.zeros(3)]
    *results, infeasible, failed = lagjax.bound(
        [*good, apart, good[0]], "degree", iterations=60, threads=1, warm_start=starts
    )
    assert max(runs for _, runs in chunks) == 128
    assert (infeasible.status, failed.status) == ("infeasible", "error")
    for problem, result in zip(good, results, strict=True):
        result.save_certificate(tmp_path / "bound.npz")
        assert lagjax.verify(problem, tmp_path / "bound.npz")["lower_bound"] == result.lower_bound
        assert len(result.history) == result.iterations <= 60
