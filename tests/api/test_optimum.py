"""`lagjax.optimum` under JAX's transformations. `tests/search/test_compiled.py` has its numbers."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lagjax
from lagjax import oracles
from tests import mixes
from tests.search.test_compiled import by_highs, knapsack

MODEL = knapsack(12)
POINTS = np.array(list(product((0, 1), repeat=12)))
POINTS = POINTS[np.all(MODEL.upper >= POINTS @ MODEL.rows.T, axis=1)]
MANY = np.random.default_rng(0).uniform(1, 9, (2, 3, 12)).astype(np.float32)


def test_it_runs_under_scan_vmap_and_grad_with_no_callback():
    optimum = lagjax.optimum(MODEL)

    def total(many):
        def step(held, costs):
            found = jax.vmap(optimum)(costs)
            return held + found.value.sum(), found

        return jax.lax.scan(step, 0.0, many)

    function = jax.jit(jax.value_and_grad(total, has_aux=True))
    (value, found), slopes = function(MANY)
    values = MANY.astype(float) @ POINTS.T
    assert np.array_equal(slopes, POINTS[values.argmax(axis=2)])
    assert np.array_equal(found.solution, slopes) and found.proved.all()
    assert np.all(found.bound >= values.max(axis=2)) and np.allclose(found.bound, found.value)
    assert np.isclose(value, values.max(axis=2).sum())
    assert "callback" not in function.lower(MANY).as_text()
    assert not jax.config.jax_enable_x64


def test_nested_maps_share_one_search_and_a_bad_cost_spoils_only_its_own_instance():
    many = MANY.copy()
    many[1, 1, 4] = np.nan
    many[0, 2, 0] = np.inf
    found = jax.vmap(jax.vmap(lagjax.optimum(MODEL)), 1, 1)(many)
    is_valid = np.isfinite(many).all(axis=2)
    assert np.array_equal(found.proved, is_valid) and np.array_equal(
        np.isnan(found.value), ~is_valid
    )
    assert np.allclose(found.value[is_valid], (many[is_valid] @ POINTS.T).max(axis=1))


def test_costs_on_the_host_keep_all_their_digits():
    costs = 2**40 + np.arange(12)
    found = lagjax.optimum(MODEL)(costs)
    assert found.value == found.bound == (POINTS @ costs).max() == found.solution @ costs


def test_a_limit_on_the_nodes_leaves_a_valid_bound_and_a_solution():
    model = knapsack(30)
    found = lagjax.optimum(model, nodes=300)(model.costs)
    assert not found.proved and 0 < found.nodes <= 300
    assert model.is_feasible(np.flatnonzero(found.solution))
    assert (
        found.solution @ model.costs == found.value <= by_highs(model) + 1e-6 < found.bound + 1e-5
    )


def test_a_gap_ends_it_early():
    model = knapsack(30)
    found = lagjax.optimum(model, nodes=2000, gap=0.05)(model.costs)
    assert (
        found.proved and found.value <= round(by_highs(model)) <= found.bound <= 1.06 * found.value
    )


def test_a_tree_with_roots_and_forbidden_edges_keeps_the_users_numbering():
    edges = np.column_stack(np.triu_indices(6, 1))
    weights = np.random.default_rng(0).integers(1, 30, len(edges))
    fixed = {
        "forbidden": np.argsort(weights)[:2],
        "required": [np.argsort(weights)[9]],
        "roots": [0, 5],
    }
    problem = lagjax.SpanningTree(edges, weights, limits=2, **fixed)
    found = lagjax.optimum(problem)(problem.weights)
    chosen = np.flatnonzero(found.solution)
    assert problem.is_feasible(chosen)
    assert problem.cost(chosen) == found.value.item() == mixes.values(problem)[0]


def test_with_no_solution_the_value_is_infinite():
    parity = lagjax.Model(np.ones(6), oracles.subset(), rows=[[2] * 6], lower=5, upper=5)
    apart = lagjax.DegreeTree([(0, 1), (2, 3)], [1, 2], limits=2)
    for problem in parity, apart:
        found = lagjax.optimum(problem)(jnp.ones(len(problem.weights), jnp.int32))
        assert found.value == found.bound == np.inf and found.proved and not found.solution.any()


def test_bad_input_names_its_cause():
    plain = lagjax.Model([1, 2], oracles.own(lambda costs: costs < 0, traced=False))
    for problem, options, cause in [
        (lagjax.generate("cp1", 5), {}, "pair costs"),
        (plain, {}, "plain Python"),
        (MODEL, {"nodes": 0}, "nodes"),
        (MODEL, {"gap": -1}, "gap"),
        ([MODEL], {}, "expected a problem"),
    ]:
        with pytest.raises(lagjax.InputError, match=cause):
            lagjax.optimum(problem, **options)
    with pytest.raises(lagjax.InputError, match=r"jax\.vmap"):
        lagjax.optimum(MODEL)(MANY[0])


def test_it_lowers_for_a_gpu():
    problem = lagjax.generate("hamiltonian", 8)
    costs = jax.ShapeDtypeStruct((32, problem.num_edges), np.float32)
    traced = jax.jit(jax.vmap(lagjax.optimum(problem))).trace(costs)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" in text and "xla_cpu_small_call" not in text and "callback" not in text
