"""Test `lagjax.optimum` under JAX's transformations. `search/test_compiled.py` has the rest."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lagjax
from lagjax import oracles
from tests import mixes
from tests.sampling import only_thorough
from tests.search.test_compiled import by_highs, knapsack

MODEL = knapsack(12)
POINTS = np.array(list(product((0, 1), repeat=12)))
POINTS = POINTS[np.all(MODEL.upper >= POINTS @ MODEL.rows.T, axis=1)]
MANY = np.random.default_rng(0).uniform(1, 9, (2, 3, 12)).astype(np.float32)


def test_it_runs_under_scan_vmap_and_grad_with_no_callback():
    optimum = lagjax.optimum(MODEL)

    def total(many):
        def step(held, costs):
            answer = jax.vmap(optimum)(costs)
            return held + answer.value.sum(), answer

        return jax.lax.scan(step, 0.0, many)

    function = jax.jit(jax.value_and_grad(total, has_aux=True))
    (value, answer), slopes = function(MANY)
    values = MANY.astype(float) @ POINTS.T
    assert np.array_equal(slopes, POINTS[values.argmax(axis=2)])
    assert np.array_equal(answer.solution, slopes) and answer.proved.all()
    assert np.all(answer.bound >= values.max(axis=2)) and np.allclose(answer.bound, answer.value)
    assert np.isclose(value, values.max(axis=2).sum())
    assert "callback" not in function.lower(MANY).as_text()
    assert not jax.config.jax_enable_x64


@only_thorough
def test_nested_maps_share_one_search_and_a_bad_cost_spoils_only_its_own_instance():
    many = MANY.copy()
    many[1, 1, 4] = np.nan
    many[0, 2, 0] = np.inf
    answer = jax.vmap(jax.vmap(lagjax.optimum(MODEL)), 1, 1)(many)
    is_valid = np.isfinite(many).all(axis=2)
    assert np.array_equal(answer.proved, is_valid) and np.array_equal(
        np.isnan(answer.value), ~is_valid
    )
    assert np.allclose(answer.value[is_valid], (many[is_valid] @ POINTS.T).max(axis=1))


def test_costs_on_the_host_keep_all_their_digits():
    costs = 2**40 + np.arange(12)
    answer = lagjax.optimum(MODEL)(costs)
    assert answer.value == answer.bound == (POINTS @ costs).max() == answer.solution @ costs


@only_thorough
def test_a_limit_on_the_nodes_leaves_a_valid_bound_and_a_solution():
    model = knapsack(30)
    answer = lagjax.optimum(model, nodes=300)(model.costs)
    assert not answer.proved and 0 < answer.nodes <= 300
    assert model.is_feasible(np.flatnonzero(answer.solution))
    assert (
        answer.solution @ model.costs
        == answer.value
        <= by_highs(model) + 1e-6
        < answer.bound + 1e-5
    )


@only_thorough
def test_a_gap_ends_it_early():
    model = knapsack(30)
    answer = lagjax.optimum(model, nodes=2000, gap=0.05)(model.costs)
    assert (
        answer.proved
        and answer.value <= round(by_highs(model)) <= answer.bound <= 1.06 * answer.value
    )


@only_thorough
def test_a_tree_with_roots_and_forbidden_edges_keeps_the_users_numbering():
    edges = np.column_stack(np.triu_indices(6, 1))
    weights = np.random.default_rng(0).integers(1, 30, len(edges))
    fixed = {
        "forbidden": np.argsort(weights)[:2],
        "required": [np.argsort(weights)[9]],
        "roots": [0, 5],
    }
    problem = lagjax.SpanningTree(edges, weights, limits=2, **fixed)
    answer = lagjax.optimum(problem)(problem.weights)
    chosen = np.flatnonzero(answer.solution)
    assert problem.is_feasible(chosen)
    assert problem.cost(chosen) == answer.value.item() == mixes.values(problem)[0]


def test_with_no_solution_the_value_is_infinite():
    parity = lagjax.Model(np.ones(6), oracles.subset(), rows=[[2] * 6], lower=5, upper=5)
    apart = lagjax.DegreeTree([(0, 1), (2, 3)], [1, 2], limits=2)
    for problem in parity, apart:
        answer = lagjax.optimum(problem)(jnp.ones(len(problem.weights), jnp.int32))
        assert (
            answer.value == answer.bound == np.inf and answer.proved and not answer.solution.any()
        )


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


@only_thorough
def test_it_lowers_for_a_gpu():
    problem = lagjax.generate("hamiltonian", 8)
    costs = jax.ShapeDtypeStruct((32, problem.num_edges), np.float32)
    traced = jax.jit(jax.vmap(lagjax.optimum(problem))).trace(costs)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" in text and "xla_cpu_small_call" not in text and "callback" not in text
