"""Test that lanes as the last axis give what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import lagjax
from lagjax.rules import grid
from subproblems.kernels import add_at_ends, inner, lanes_last, on_one_cpu, take
from subproblems.spanning_tree import add_degrees, build_graph, minimum_spanning_tree
from subproblems.spanning_tree._elimination import stretched
from tests import oracles
from tests.instances import small
from tests.sampling import only_thorough, usually

INDICES = np.array([3, 0, 0, 5, 2, 6, 1], np.uint32)
FUNCTIONS = {
    "folds": lambda a, b: (jnp.sum(a - b), jnp.max(jnp.abs(a)), jnp.min(-b), jnp.sum(a[0] - b)),
    "products": lambda a, b: (inner(a - b, jnp.maximum(a, 0)), inner(a, jnp.arange(7.0) - b)),
    "matrices": lambda a, b: inner(jnp.outer(a, b) - a[None], jnp.abs(jnp.outer(b, a))),
    "gathers": lambda a, b: (take(a, INDICES), take(a, jnp.argsort(b)), jnp.append(a, 1)[2:]),
    "scatters": lambda a, b: a.at[jnp.argsort(b)[:3]].set(b[:3], mode="promise_in_bounds"),
    "ends": lambda a, b: add_at_ends(a, INDICES, INDICES[::-1], b, np.uint32(5)),
    "loops": lambda a, b: jax.lax.scan(lambda held, _: (held * b - a, None), a, length=3)[0],
    "scans": lambda a, b: jax.lax.scan(lambda carry, line: (carry * line, carry + b[0]), a[0], b),
    "sorts": lambda a, b: [jnp.sort(jnp.outer(a, b).ravel()[:size]) for size in (2, 3, 16, 17, 49)],
    "choices": lambda a, b: jax.lax.cond(a[0] > 0, lambda: a, lambda: jnp.cumsum(b)),
}


@usually("ends", "loops", "scans", "sorts")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_kind_of_step(name):
    stacks = np.random.default_rng(0).normal(size=(2, 5, 7)).astype(np.float32)
    function = FUNCTIONS[name]
    computed = jax.jit(lambda lanes: lanes_last(lambda both: function(*both), 5, lanes))(
        [each.T for each in stacks]
    )
    wanted = jax.vmap(function, out_axes=-1)(*stacks)
    for one, other in zip(jax.tree.leaves(computed), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("vertices", [2, 9, 260])
def test_degrees_are_counted_in_each_lane(vertices):
    edges = np.array(nx.wheel_graph(vertices).edges)
    graph = jax.tree.map(jnp.asarray, build_graph(vertices, edges))
    costs = np.random.default_rng(0).random((len(edges), 5), np.float32)

    def degrees(lanes):
        tree = minimum_spanning_tree(graph, lanes)
        return add_degrees(jnp.zeros(graph.vertex_capacity), graph, tree), tree.edges

    counts, masks = jax.jit(lambda lanes: lanes_last(degrees, 5, lanes))(costs)
    for count, mask in zip(counts.T, np.asarray(masks).T, strict=True):
        assert count.tolist() == np.bincount(edges[mask].ravel(), minlength=len(count)).tolist()


def test_stretching_keeps_each_columns_order():
    random = np.random.default_rng(0)
    columns = random.normal(size=(50, 9)) * 10.0 ** random.uniform(-3, 3, (50, 9))
    columns = (columns * 10.0 ** np.arange(-16, 20, 4)).astype(np.float32)
    columns[0] = np.inf
    assert np.array_equal(np.argsort(jax.jit(stretched)(columns), 0), np.argsort(columns, 0))


@only_thorough
@pytest.mark.skipif(not on_one_cpu(), reason="lanes come last only on one CPU")
@pytest.mark.parametrize(
    ("kind", "method", "rule"), [("mstcc", "conflicts", "volume"), ("dcmst", "degree", "deflected")]
)
def test_a_sweep_in_rows_reaches_the_lp_as_single_runs_do(kind, method, rule, chunks):
    problem = small(kind, 3, vertices=7, edges=13)
    rules = grid(rule, factor=np.linspace(0.1, 2, 40))

    def layouts():
        return {layout.are_lanes_last for layout, _ in chunks}

    def bounds(rules):
        table = lagjax.sweep(problem, rules, method, preprocess=False, threads=1)
        return np.array([row["lower_bound"] for row in table])

    computed = bounds(rules)
    assert layouts() == {True} and computed.max() <= oracles.tree_lp(problem) + 1e-6
    assert computed[::4] == pytest.approx(bounds(rules[::4]), rel=5e-3)
    assert layouts() == {True, False}
