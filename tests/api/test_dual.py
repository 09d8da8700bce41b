"""Test `lagjax.dual` against brute force, explicit LPs and finite differences."""

import os
import re
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import lagjax
from lagjax.rules import Momentum, Optax
from lagjax.rules._notation import BUILT_IN
from tests import oracles
from tests.conftest import FOUR_DEVICES
from tests.instances import COSTS, small
from tests.sampling import only_thorough, usually

METHODS = [
    ("dcmst", "degree"),
    ("mstcc", "conflicts"),
    ("mstcc", "cuts"),
    ("qmstp", "gl"),
    ("qmstp", "rlt"),
    ("qmstp", "sdp"),
    ("kstab", "sdp"),
]


def near(value, rel, floor=0):
    return pytest.approx(float(value), rel=rel, abs=floor)


@cache
def instance(kind):
    """Return a feasible instance whose side constraints bind."""
    for seed in range(100):
        problem = small(kind, seed)
        if oracles.trivial_bound(problem) + 1 < (oracles.optimum(problem) or -np.inf):
            return problem


@cache
def function(kind, method):
    return lagjax.dual(instance(kind), method, iterations=400)


def under(problem, weights, pair_costs=None):
    side = getattr(problem, problem._data[-1]) if pair_costs is None else pair_costs
    return type(problem)(problem.edges, weights, side)


@usually("dcmst-degree")
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_it_reaches_the_bound_of_bound(kind, method):
    problem, dual = instance(kind), function(kind, method)
    zeros = np.zeros(dual.shape)
    outcome = dual(problem.weights, start=None if method in ("gl", "sdp") else zeros)
    proved = dual.certify(problem.weights, outcome.multipliers)
    usual = lagjax.bound(problem, method, iterations=400, preprocess=False).lower_bound
    assert 0.99 * usual <= proved <= oracles.optimum(problem)
    assert outcome.value == near(proved, rel=5e-3)
    assert dual.evaluate(problem.weights, outcome.multipliers) == near(proved, rel=1e-3)
    if kind != "kstab":
        again = dual(problem.weights, start=outcome.multipliers)
        assert again.value >= outcome.value - 5e-3 * abs(outcome.value)


@usually("dcmst-degree", "qmstp-rlt")
@pytest.mark.parametrize(("kind", "method"), [*METHODS, ("mstcc", "sdp")])
def test_a_stack_is_certified_whatever_the_costs_and_multipliers(kind, method):
    problem, dual, random = instance(kind), function(kind, method), np.random.default_rng(0)
    size = len(problem.weights)
    weights = np.array([draw(random, size) for draw in COSTS.values()], float)
    extras = {}
    if kind == "qmstp":
        extras["pair_costs"] = np.array(
            [draw(random, (size, size)) for draw in COSTS.values()], float
        )
    outcome = jax.vmap(dual)(weights, **extras)
    good = np.asarray(outcome.multipliers, float)
    wild = random.choice([np.nan, np.inf, -np.inf, -3, 0.1, 1e30, 1e308], good.shape)
    bounds = dual.certify(weights, np.stack([good, -good, wild]), **extras)
    assert bounds.shape == (3, len(COSTS)) and np.isfinite(outcome.value).all()
    for at, column in enumerate(bounds.T):
        member = under(problem, weights[at], extras["pair_costs"][at] if extras else None)
        trivial = oracles.trivial_bound(member)
        assert Fraction(column.max()) <= oracles.optimum(member)
        assert column.min() >= trivial - 1e-12 * np.abs(member.weights).sum() - 1e-12 * abs(trivial)


@pytest.mark.parametrize(("vertices", "edges"), [(12, 66), (120, 150)])
def test_certify_equals_networkx_on_dense_and_sparse_graphs(vertices, edges):
    problem = lagjax.generate("euclidean", vertices, edges=edges)
    problem = lagjax.DegreeTree(problem.edges, problem.weights, 4)
    random = np.random.default_rng(0)
    weights = random.integers(-5, 50, (20, edges))
    prices = random.integers(0, 3, (20, vertices)) * (random.random((20, vertices)) < 0.1)
    bounds = lagjax.dual(problem).certify(weights, prices)
    for line, price, bound in zip(weights, prices, bounds, strict=True):
        costs = line + price[problem.edges].sum(axis=1)
        value = oracles.networkx_tree_cost(vertices, problem.edges, costs) - price @ problem.limits
        best = max(value, oracles.networkx_tree_cost(vertices, problem.edges, line))
        assert best - 1e-9 <= bound <= best


@usually("mstcc-conflicts")
@pytest.mark.parametrize(("kind", "method"), [("dcmst", "degree"), ("mstcc", "conflicts")])
def test_the_gradient_is_the_solution_of_the_lp(kind, method):
    problem, random = instance(kind), np.random.default_rng(1)
    dual = lagjax.dual(problem, method, iterations=2000)
    weights = random.uniform(1, 100, (12, problem.num_edges))
    gradients = jax.vmap(jax.grad(lambda line: dual(line).value))(weights)
    trees = oracles.incidence(oracles.spanning_trees(problem), problem.num_edges)
    rows, limits = oracles.side_rows(problem)
    for line, gradient in zip(weights, gradients, strict=True):
        lp = linprog(line @ trees, rows @ trees, limits, np.ones((1, trees.shape[1])), [1])
        assert np.abs(gradient - trees @ lp.x).max() < 0.1


@usually("rlt")
@pytest.mark.parametrize("method", ["gl", "rlt", "sdp"])
def test_the_gradient_in_pair_costs_matches_finite_differences(method):
    problem, random = lagjax.generate("cp1", 6, seed=1), np.random.default_rng(0)
    dual = lagjax.dual(problem, method, iterations=2000)
    costs = problem.weights + random.random(15), problem.pair_costs + random.random((15, 15))
    change = random.random(15), random.random((15, 15))

    @jax.jit
    @jax.value_and_grad
    def value(step):
        weights, pairs = (base + step * more for base, more in zip(costs, change, strict=True))
        return dual(weights, pair_costs=pairs).value

    assert value(0.0)[1] == near((value(0.02)[0] - value(-0.02)[0]) / 0.04, rel=0.03)


@usually("dcmst-degree", "qmstp-rlt")
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_evaluate_is_differentiable_in_costs_and_multipliers(kind, method):
    problem, dual, random = instance(kind), function(kind, method), np.random.default_rng(0)
    point = problem.weights + random.random(len(problem.weights)), 9 * random.random(dual.shape)
    with jax.enable_x64(True):
        gradients = jax.grad(dual.evaluate, (0, 1))(*point)
        for at, gradient in enumerate(gradients):
            change = 1e-6 * random.normal(size=gradient.shape)
            above, below = (
                dual.evaluate(*point[:at], point[at] + sign * change, *point[at + 1 :])
                for sign in (1, -1)
            )
            assert np.vdot(gradient, change) == near((above - below) / 2, 1e-4, 1e-11)


def test_the_memory_of_a_gradient_does_not_grow_with_the_iterations():
    problem = lagjax.generate("hamiltonian", 12)

    def memory(iterations):
        dual = lagjax.dual(problem, iterations=iterations)
        program = jax.jit(jax.grad(lambda line: dual(line).value)).lower(problem.weights).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(10_000) == memory(100)


def test_the_steps_of_bundle_are_not_unrolled_wrongly():
    problem = lagjax.generate("hamiltonian", 12)
    with pytest.raises(lagjax.InputError, match="leave out unroll"):
        lagjax.dual(problem, rule="bundle", unroll=True)(problem.weights)


@usually("adam")
@pytest.mark.parametrize("name", [*sorted(BUILT_IN.keys() - {"bundle"}), "adam"])
def test_unrolled_gradients_reach_the_rule_and_the_start(name):
    problem, random = lagjax.generate("hamiltonian", 12), np.random.default_rng(0)
    dual = lagjax.dual(problem, iterations=6, unroll=True)
    weights, start, change = problem.weights + random.random(66), *random.random((2, 12))

    def value(step, setting):
        if name == "adam":
            rule = Optax("adam", learning_rate=setting)
        else:
            key = "size" if name in ("momentum", "rounds", "diminishing") else "factor"
            rule = BUILT_IN[name](**{key: setting})
        return dual(weights, rule=rule, start=1 + start + step * change).value

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(value, (0, 1)))
        middle, (along, by_setting) = both(0.0, 0.1)
        assert along == near((both(1e-6, 0.1)[0] - middle) / 1e-6, rel=1e-3)
        assert by_setting == near((both(0.0, 0.1 + 1e-7)[0] - middle) / 1e-7, rel=1e-3)
        assert by_setting != 0


@only_thorough
def test_an_unrolled_gradient_stays_finite_past_restarts_and_on_large_arrays():
    problem = lagjax.generate("cp1", 12, edges=48)
    dual = lagjax.dual(problem, "rlt", iterations=60, unroll=True)
    slope = jax.grad(lambda size: dual(problem.weights, rule=Momentum(size, cycle=5)).value)(1.0)
    assert np.isfinite(slope) and slope != 0


@only_thorough
def test_it_nests_in_vmap_and_scan_and_keeps_float32_in_64_bit_mode():
    problem, random = lagjax.generate("hamiltonian", 12), np.random.default_rng(0)
    dual = lagjax.dual(problem, iterations=30)
    weights = random.uniform(1, 100, (3, 66)).astype(np.float32)
    starts, sizes = random.random((2, 12)), np.array([0.5, 1, 2, 4])

    def value(line, start, size):
        return dual(line, start=start, rule=Momentum(size=size)).value

    def resumed(start, line):
        outcome = dual(line, start=start, rule=Momentum())
        return outcome.multipliers, outcome.value

    nested = value
    for axes in ((None, None, 0), (None, 0, None), (0, None, None)):
        nested = jax.vmap(nested, axes)
    with jax.enable_x64(True):
        values = jax.jit(nested)(weights, starts, sizes)
        assert values.shape == (3, 2, 4) and values.dtype == np.float32
        assert values[2, 1, 0] == near(value(weights[2], starts[1], 0.5), rel=1e-3)
        _, scanned = jax.lax.scan(resumed, jnp.zeros(12, np.float32), weights)
        assert scanned[0] == near(value(weights[0], 0 * starts[0], 1.0), rel=1e-3)


SHARDED = """
import jax, numpy as np, lagjax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
dual = jax.vmap(lagjax.dual(lagjax.generate("hamiltonian", 10), iterations=50))
weights = np.random.default_rng(0).random((8, 45), np.float32)
mesh, rows = Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows")
mapped = jax.shard_map(dual, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
placed = jax.device_put(weights, NamedSharding(mesh, rows))
assert len(jax.jit(mapped)(placed).value.sharding.device_set) == 4
assert np.allclose(jax.jit(dual)(placed).value, jax.jit(mapped)(placed).value, 1e-3)
"""


def test_it_shards(python):
    process = python("-c", SHARDED, XLA_FLAGS=FOUR_DEVICES, JAX_PLATFORMS="cpu")
    assert process.returncode == 0, process.stderr


@usually("mstcc-cuts", "qmstp-rlt")
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_it_exports_for_a_gpu_with_no_call_to_the_host(kind, method):
    weights = np.tile(instance(kind).weights, (4, 1)).astype(np.float32)
    export = jax.export.export(jax.jit(jax.vmap(function(kind, method))), platforms=["cuda"])
    module = export(weights).mlir_module()
    assert "stablehlo.while" in module and not re.search(
        r"custom_call @\w*(callback|lapack)", module
    )


class Covering(NamedTuple):
    matrix: np.ndarray
    costs: np.ndarray

    def start(self):
        return np.zeros(len(self.matrix))

    def evaluate(self, multipliers):
        matrix = self.matrix.astype(multipliers.dtype)
        reduced = self.costs - multipliers @ matrix
        chosen = (reduced < 0).astype(reduced.dtype)
        return lagjax.Evaluation(multipliers.sum() + reduced @ chosen, 1 - matrix @ chosen, chosen)

    def project(self, multipliers):
        return jnp.maximum(multipliers, 0)

    def certify(self, multipliers):
        return (
            multipliers.sum() + np.minimum(self.costs - multipliers @ self.matrix, 0).sum() - 1e-9
        )


def test_a_relaxation_of_ones_own_reaches_its_lp_and_has_its_gradient():
    random = np.random.default_rng(0)
    matrix, costs = (random.random((8, 14)) < 0.35).astype(int), 1 + random.random((3, 14))
    matrix[np.arange(8), np.arange(8)] = 1
    dual = lagjax.dual(Covering(matrix, costs[0]), iterations=3000)
    outcome = jax.vmap(lambda line: dual(Covering(matrix, line)))(costs)
    gradients = jax.vmap(jax.grad(lambda line: dual(Covering(matrix, line)).value))(costs)
    bounds = dual.certify(Covering(matrix, costs), outcome.multipliers)
    for line, bound, gradient in zip(costs, bounds, gradients, strict=True):
        lp = linprog(line, -matrix, -np.ones(8), bounds=(0, 1))
        assert 0.999 * lp.fun <= bound <= lp.fun and np.abs(gradient - lp.x).max() < 0.1
    first = Covering(matrix, costs[0])
    assert dual.evaluate(first, outcome.multipliers[0]) == near(bounds[0], rel=1e-4)
    assert dual.certify(first, np.full(8, np.nan)) <= 0


@usually("degree", "rlt")
@pytest.mark.parametrize("method", ["degree", "conflicts", "cuts", "rlt", "sdp"])
def test_the_smallest_instances(method):
    edges, weights = [(0, 1)], [3.0]
    problem = lagjax.ConflictTree(edges, weights, [])
    if method == "degree":
        problem = lagjax.DegreeTree(edges, weights, 1)
    if method in ("rlt", "sdp"):
        problem = lagjax.QuadraticTree(edges, weights, [[0]])
    dual = lagjax.dual(problem, method, iterations=50)
    outcome = dual([5])
    assert outcome.value == near(5, rel=1e-2) and dual.certify([5], outcome.multipliers) == 5


def test_bad_input_is_refused_with_its_cause():
    conflicts, dual = instance("mstcc"), function("dcmst", "degree")
    weights = instance("dcmst").weights
    for cause, call in {
        "choose from cuts, conflicts, sdp": lambda: lagjax.dual(conflicts, "ld"),
        "no bound for wcm": lambda: lagjax.dual(small("wcm", 0)),
        "disconnected": lambda: lagjax.dual(lagjax.DegreeTree([(0, 1), (2, 3)], [1, 1], 2)),
        "iterations must": lambda: lagjax.dual(conflicts, iterations=0),
        "no steps to unroll": lambda: lagjax.dual(conflicts, "sdp", unroll=True),
        "use jax.vmap": lambda: dual([weights, weights]),
        "has no pair costs": lambda: dual(weights, pair_costs=np.zeros((10, 10))),
        "real numbers": lambda: dual(["a"] * 10),
        "not a finite number": lambda: dual.certify(np.nan * weights, np.zeros(6)),
        "must end in": lambda: dual.certify(weights, np.zeros(5)),
        "do not match": lambda: dual.certify([weights] * 2, np.zeros((3, 6))),
        "outside jit": lambda: jax.jit(dual.certify)(weights, np.zeros(6)),
    }.items():
        with pytest.raises(lagjax.InputError, match=cause):
            call()


LARGE_CONSTANTS = """
import jax, lagjax
from subproblems.spanning_tree import build_graph, minimum_spanning_tree
problem = lagjax.generate("clusters", 64)
graph, dual = build_graph(64, problem.edges), lagjax.dual(problem, iterations=1)
print(jax.jit(lambda weights: minimum_spanning_tree(graph, weights).cost)(problem.weights))
print(dual(problem.weights).value, jax.vmap(dual)(problem.weights[None].repeat(2, 0)).value[1])
"""


@only_thorough
def test_a_large_graph_may_be_a_constant_of_the_program(python):
    process = python("-c", LARGE_CONSTANTS)
    assert process.returncode == 0, process.stderr
    problem = lagjax.generate("clusters", 64)
    plain = oracles.networkx_tree_cost(64, problem.edges, problem.weights)
    assert [float(word) for word in process.stdout.split()] == [near(plain, 1e-4)] * 3


def test_the_value_of_sdp_is_that_of_the_true_costs_and_not_of_the_capped():
    problem = instance("kstab")
    weights = problem.weights + 1e5 * (np.arange(6) >= problem.k - 1)
    weights[-1] *= 1e3
    for line in (weights, -weights):
        outcome = function("kstab", "sdp")(line)
        once = function("kstab", "sdp").evaluate(line, outcome.multipliers)
        assert outcome.value == near(once, 1e-4)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
def test_sdp_with_no_lifted_rows_compiles_on_one_core(python):
    code = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); import lagjax"
    code += "; problem = lagjax.KStableSet([(0, 1), (1, 2), (3, 4)], [93, 96, 86, 68, 38, 39], 3)"
    code += "; print(lagjax.dual(problem, 'sdp')(problem.weights).value)"
    assert float(python("-c", code).stdout) == pytest.approx(86 + 38 + 39, rel=1e-4)


def test_with_capacities_certify_is_never_below_the_spanning_tree():
    edges = [(0, 1), (1, 2), (0, 3), (3, 4), (0, 2), (0, 4)]
    problem = lagjax.SpanningTree(edges, [1, 1, 1, 1, 2, 2], roots=[0], capacity=2)
    function = lagjax.dual(problem, iterations=10)
    assert function.certify(problem.weights, np.zeros(function.shape)) == 4
