"""Test the compiled spanning trees against networkx."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import lagjax
from subproblems import host_trees
from subproblems.gilmore_lawler import gilmore_lawler, prepared, prices_of
from subproblems.spanning_tree import build_graph, minimum_spanning_tree
from subproblems.spanning_tree._graph import ordering_keys
from subproblems.spanning_tree._minimum import parallel_boruvka
from subproblems.stacked_trees import forced_tree_weights
from tests.instances import COSTS
from tests.oracles import networkx_tree_cost
from tests.sampling import usually


def random_edges(size, count, seed):
    return np.array(nx.gnm_random_graph(size, count, seed=seed).edges).reshape(-1, 2)


def where(mask):
    return set(np.flatnonzero(mask).tolist())


@pytest.mark.parametrize("kernel", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_trees_agree_with_networkx_under_vmap(kernel, dtype):
    random, outcomes = np.random.default_rng(0), set()
    solve = jax.jit(jax.vmap(minimum_spanning_tree, (None, 0, 0, 0)))
    for seed in range(25):
        size = int(random.integers(2, 15))
        edges = random_edges(size, int(random.integers(size - 1, 40)), seed)
        graph = build_graph(size, edges, capacity=(16, 40), kernel=kernel)
        costs = np.array([draw(random, 40) for draw in COSTS.values()], dtype)
        forced, forbidden = (random.random((2, *costs.shape)) < 0.08) & (np.arange(40) < len(edges))
        with jax.enable_x64(dtype == np.float64):
            trees = jax.device_get(solve(graph, costs, forced, forbidden))
        for row, (mask, indices, cost) in enumerate(zip(*trees, strict=True)):
            fixed = where(forced[row]), where(forbidden[row])
            expected = networkx_tree_cost(size, edges, costs[row, : len(edges)], *fixed)
            outcomes.add(np.isfinite(expected))
            assert np.isfinite(cost) == np.isfinite(expected)
            if np.isfinite(expected):
                slack = float(np.abs(costs[row, mask]).sum())
                assert costs[row, mask].sum(dtype=float) == pytest.approx(
                    expected, abs=1e-14 * slack
                )
                assert cost == pytest.approx(expected, abs=1e-6 * slack)
                assert nx.is_tree(nx.Graph(edges[mask[: len(edges)]].tolist()))
                assert fixed[0] <= where(mask) and not fixed[1] & where(mask)
                assert where(mask) == set(indices.tolist()) - {40}
    assert outcomes == {True, False}


@pytest.mark.parametrize("kernel", ["dense", "sparse"])
def test_accelerator_kernels_agree_with_networkx(kernel):
    solve = jax.jit(lambda graph, costs: parallel_boruvka(graph, ordering_keys(costs, None, None)))
    for seed in range(10):
        edges, costs = random_edges(30, 120, seed), np.random.default_rng(seed).integers(-3, 4, 120)
        indices = solve(build_graph(30, edges, kernel=kernel), costs.astype(np.float32))
        assert np.append(costs, 0)[indices].sum() == networkx_tree_cost(30, edges, costs)


@pytest.mark.parametrize("size", [1, 2, 9, 70])
def test_the_accelerators_kernel_follows_the_longest_chains(size):
    """Rising costs join all of a path in one chain. Their lowest set bits take every round."""
    path = np.column_stack([np.arange(size - 1), np.arange(1, size)])
    graph = build_graph(size, np.vstack([path, path]), kernel="sparse")
    solve = jax.jit(lambda costs: parallel_boruvka(graph, ordering_keys(costs, None, None)))
    rising = np.arange(1, size)
    for costs in rising, -rising, rising & -rising, 1000 * (rising % 2 == 0) + rising:
        indices = np.sort(solve(np.append(costs, costs + 2000).astype(np.float32)))
        assert indices.tolist() == [*range(size - 1), 2 * size - 2]


@usually("1-0")
@pytest.mark.parametrize(
    ("size", "count"), [(1, 0), (2, 1), (3, 2), (300, 20_000), (3000, 150_000)]
)
def test_extreme_sizes_compile(size, count):
    edges = random_edges(size, count, 0)
    costs = np.random.default_rng(0).integers(0, 1000, count)
    tree = minimum_spanning_tree(build_graph(size, edges), jnp.asarray(costs))
    assert tree.cost == networkx_tree_cost(size, edges, costs)


def test_kernel_follows_density_and_parallel_edges():
    assert build_graph(25, random_edges(25, 300, 0)).table is not None
    assert build_graph(300, random_edges(300, 1000, 0)).table is None
    parallel = build_graph(2, [(0, 1), (1, 0), (1, 1)])
    assert minimum_spanning_tree(parallel, jnp.array([5.0, 2.0, -1.0])).cost == 2
    with pytest.raises(ValueError, match="parallel"):
        build_graph(2, [(0, 1), (1, 0)], kernel="dense")


@usually("True-dense")
@pytest.mark.parametrize("kernel", ["dense", "sparse", "prepared"])
@pytest.mark.parametrize("fixing", [False, True])
def test_gilmore_lawler_agrees_with_networkx(kernel, fixing):
    random = np.random.default_rng(1)
    for seed in range(15):
        size = int(random.integers(2, 8))
        edges = random_edges(size, int(random.integers(size, 16)), seed)
        count, costs = len(edges), random.integers(-9, 10, (16, 16))
        masks = (random.random((2, 16)) < 0.1) & (np.arange(16) < count) & fixing
        forced, forbidden = map(where, masks)
        prices = [
            networkx_tree_cost(size, edges, costs[edge, :count], forced | {edge}, forbidden)
            for edge in range(count)
        ]
        graph = build_graph(
            size, edges, capacity=(8, 16), kernel=kernel.replace("prepared", "dense")
        )
        graph = prepared(graph) if kernel == "prepared" else graph
        outer, trees = gilmore_lawler(graph, costs, *masks[: 2 * fixing])
        assert outer.cost == networkx_tree_cost(
            size, edges, prices, forced, where(np.isinf(prices))
        )
        for edge, tree in zip(np.asarray(outer.indices), np.asarray(trees), strict=True):
            if edge < 16 and np.isfinite(outer.cost):
                assert costs[edge, tree[tree < 16]].sum() == prices[edge]


@pytest.mark.parametrize(("capacity", "dtype"), [(23, "float32"), (24, "float64")])
def test_prepared_prices_agree_with_networkx_across_blocks(capacity, dtype):
    """The trees are more than one block holds, and the graph is sparse."""
    random = np.random.default_rng(2)
    for seed, (size, count) in enumerate([(23, 200), (22, 190), (23, 45)]):
        edges = random_edges(size, count, seed)
        costs = random.integers(-99, 100, (200, 200)).astype(dtype)
        masks = (random.random((2, 200)) < [[0.02], [0.1]]) & (np.arange(200) < count)
        masks[1] &= ~masks[0]
        forced, forbidden = map(where, masks)
        graph = prepared(build_graph(size, edges, capacity=(capacity, 200), kernel="dense"))
        with jax.enable_x64(dtype == "float64"):
            prices = np.asarray(jax.jit(prices_of)(graph, costs, *masks))
        assert np.isinf(prices[count:]).all()
        for edge in range(0, count, 3):
            through = forced | {edge}
            best = networkx_tree_cost(size, edges, costs[edge, :count], through, forbidden)
            assert prices[edge] == best


@usually(
    "2-1-integer",
    "2-1-tied",
    "2-1-negative",
    "2-1-zero",
    "9-25-integer",
    "9-25-tied",
    "9-25-negative",
    "9-25-zero",
)
@pytest.mark.parametrize("costs", ["integer", "tied", "negative", "zero"])
@pytest.mark.parametrize(("size", "count"), [(2, 1), (9, 25), (40, 700)])
def test_host_trees_agree_with_networkx(costs, size, count):
    edges = random_edges(size, count, 3)
    matrix = COSTS[costs](np.random.default_rng(0), (count, count)).astype(float)
    tree = host_trees.spanning_forest(size, edges, matrix[0])
    best = networkx_tree_cost(size, edges, matrix[0])
    assert len(tree) == size - 1 and matrix[0, tree].sum() == best
    entry = host_trees.entry_costs(size, edges, matrix[0], tree)
    through = forced_tree_weights(size, edges, matrix, np.arange(count)[:, None]).sum(axis=1)
    for edge in range(0, count, count // 20 + 1):
        assert best + entry[edge] == networkx_tree_cost(size, edges, matrix[0], {edge})
        assert through[edge] == networkx_tree_cost(size, edges, matrix[edge], {edge})


@pytest.mark.parametrize(("size", "count"), [(2, 1), (9, 25), (12, 13), (20, 17)])
def test_exit_costs_agree_with_networkx_on_forests_too(size, count):
    edges = random_edges(size, count, 3)
    costs = np.random.default_rng(0).integers(-5, 9, count).astype(float)
    forest = host_trees.spanning_forest(size, edges, costs)
    rises = host_trees.exit_costs(size, edges, costs, forest)
    for edge, rise in zip(forest, rises, strict=True):
        graph = nx.Graph()
        graph.add_weighted_edges_from(np.delete(np.c_[edges, costs], edge, axis=0))
        other = nx.minimum_spanning_tree(graph)
        total = other.size("weight") if other.size() == len(forest) else np.inf
        assert costs[forest].sum() + rise == total


def test_a_large_batch_compiles_outside_the_engine():
    """XLA splits operations of this size among threads, which a kernel must survive."""
    edges = lagjax.generate("euclidean", 300, edges=1000).edges
    costs = np.random.default_rng(0).random((500, 1000), np.float32)
    trees = jax.vmap(minimum_spanning_tree, (None, 0))(build_graph(300, edges), costs)
    assert trees.cost[-1] == pytest.approx(networkx_tree_cost(300, edges, costs[-1]), rel=1e-5)
