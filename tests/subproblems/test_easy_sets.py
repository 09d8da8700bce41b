"""Test the compiled oracles against enumeration, SciPy and networkx."""

import jax
import networkx
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from subproblems.arborescence import minimum_arborescence
from subproblems.assignment import cheapest_assignment
from subproblems.knapsacks import build_knapsacks, cheapest_packing, flipping_costs
from subproblems.one_tree import minimum_one_tree
from subproblems.spanning_tree import build_graph
from subproblems.subset import cheapest_subset
from tests.easy_sets import KINDS, easy_set, random_nodes, within
from tests.sampling import sample


def kernel(name, arguments):
    """Return a function of the costs and the masks, and their shape."""
    if name == "subset":
        return lambda costs, *masks: cheapest_subset(costs, *arguments or [None], *masks), (10,)
    if name == "assignment":
        return cheapest_assignment, arguments * 2
    if name == "knapsacks":
        return lambda *inputs: cheapest_packing(build_knapsacks(*arguments), *inputs), (2, 5)
    if name == "one_tree":
        return lambda *inputs: minimum_one_tree(build_graph(5, *arguments), *inputs), (10,)
    arcs, root = arguments
    graph = build_graph(4, arcs)
    return lambda costs, *masks: minimum_arborescence(graph, costs, root, *masks), (10,)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "spanning_tree"])
def test_each_agrees_with_enumeration_under_jit_and_vmap(kind):
    for seed in range(sample(1, 8)):
        name, arguments, points = easy_set(kind, seed)
        function, shape = kernel(name, arguments)
        nodes = random_nodes(points.shape[1], 300, seed)
        answers = jax.jit(jax.vmap(function))(*(each.reshape(-1, *shape) for each in nodes))
        assert 0.1 < np.isfinite(answers.cost).mean() < 1
        for costs, forced, forbidden, chosen, cost in zip(
            *nodes, *map(np.array, answers), strict=True
        ):
            left = within(points, forced, forbidden)
            assert cost == (left @ costs).min(initial=np.inf)
            assert not len(left) or (left == chosen.ravel()).all(axis=1).any()


def test_flipping_costs_agree_with_enumeration():
    _, arguments, points = easy_set("knapsacks", 1)
    nodes = random_nodes(10, 100, 0)
    function = jax.vmap(lambda *inputs: flipping_costs(build_knapsacks(*arguments), *inputs))
    answers = np.array(function(*(each.reshape(-1, 2, 5) for each in nodes))).reshape(-1, 10)
    for costs, forced, forbidden, rises in zip(*nodes, answers, strict=True):
        if len(left := within(points, forced, forbidden)):
            values = left @ costs
            others = (values[column] for column in (left != left[values.argmin()]).T)
            assert rises.tolist() == [
                flipped.min(initial=np.inf) - values.min() for flipped in others
            ]


def test_large_assignments_agree_with_scipy():
    stack = np.random.default_rng(0).integers(-99, 99, (5, 60, 60)).astype(float)
    answers = jax.vmap(lambda costs: cheapest_assignment(costs, size=50))(stack)
    assert answers.cost.tolist() == [
        table[linear_sum_assignment(table)].sum() for table in stack[:, :50, :50]
    ]


def test_large_arborescences_with_nested_cycles_agree_with_networkx():
    random = np.random.default_rng(0)
    arcs = np.argwhere(~np.eye(30, dtype=bool))
    for _ in range(sample(2, 10)):
        places = random.random((30, 2)) ** 3
        costs = np.rint(99 * np.hypot(*np.diff(places[arcs], axis=1)[:, 0].T) + random.random(870))
        graph = networkx.DiGraph()
        graph.add_weighted_edges_from(each for each in zip(*arcs.T, costs, strict=True) if each[1])
        best = networkx.minimum_spanning_arborescence(graph).size("weight")
        assert minimum_arborescence(build_graph(30, arcs), costs).cost == best


@pytest.mark.parametrize("kind", ["one_tree", "arborescence", "assignment", "knapsacks"])
def test_costs_that_are_not_numbers_end_the_loops_too(kind):
    name, arguments, points = easy_set(kind, 0)
    function, shape = kernel(name, arguments)
    stack = np.random.default_rng(0).choice([np.nan, np.inf, -np.inf, 1], (300, *shape))
    none = np.zeros(stack.shape, bool)
    assert jax.jit(jax.vmap(function))(stack, none, none).chosen.sum() <= 300 * points.sum(1).max()


def test_wrong_shapes_and_sizes_are_refused():
    with pytest.raises(ValueError, match=r"expected costs of shape \(2, 2\)"):
        cheapest_assignment(np.zeros((2, 3)))
    with pytest.raises(ValueError, match="expected masks"):
        cheapest_subset(np.zeros(3), forced=np.zeros(2, bool))
    with pytest.raises(ValueError, match="whole numbers"):
        build_knapsacks([[1.5]], [2])
    with pytest.raises(ValueError, match="coarser unit"):
        build_knapsacks([[10**9, 10**9 + 1]], [15 * 10**8])
