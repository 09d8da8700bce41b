"""Test that bounds are valid on awkward costs, and as strong as their LP."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagjax
from lagjax._util.rounding import sum_down, sum_up
from tests import oracles
from tests.instances import COSTS, KINDS, OFFERED, problems, rescaled, small
from tests.sampling import sample, usually

METHODS = [("mstcc", "conflicts"), ("dcmst", "degree"), ("qmstp", "gl"), ("qmstp", "rlt")]
METHOD_OF = dict(METHODS)


EVERY_METHOD = [(kind, method) for kind in OFFERED for method in OFFERED[kind]]


@pytest.mark.parametrize(("kind", "method"), [*EVERY_METHOD, ("mstcc", "ld:ascent=first")])
@settings(max_examples=sample(20, 80))
@given(data=st.data())
def test_no_claim_contradicts_brute_force(kind, method, data):
    problem = data.draw(problems(kind))
    dtype = data.draw(st.sampled_from([None, "float32"]))
    result = lagjax.bound(
        problem, method, iterations=300, dtype=dtype, preprocess=data.draw(st.booleans())
    )
    oracles.assert_sound(problem, result)
    if result.lower_bound is not None:
        assert result.lower_bound >= oracles.trivial_bound(problem)
    if result.lower_bound is not None and len(result.history):
        assert np.all(np.diff(result.history) >= 0) and result.history[-1] == result.lower_bound


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=sample(25, 60))
@given(data=st.data())
def test_any_warm_start_gives_a_valid_bound(kind, data):
    problem = data.draw(problems(kind))
    first = lagjax.bound(problem, METHOD_OF[kind], iterations=1)
    if first.multipliers is not None:
        draw = COSTS[data.draw(st.sampled_from(list(COSTS)))]
        start = draw(np.random.default_rng(0), first.multipliers.shape)
        result = lagjax.bound(problem, METHOD_OF[kind], iterations=1, warm_start=start)
        oracles.assert_sound(problem, result)


@pytest.mark.parametrize("kind", ["mstcc", "dcmst"])
@pytest.mark.parametrize("costs", ["integer", "fractional", "negative", "large", "tiny", "mixed"])
def test_linear_duals_converge_to_their_lp(kind, costs):
    for seed in range(sample(5, 12)):
        problem = small(kind, seed, costs, edges=11)
        result = lagjax.bound(problem, METHOD_OF[kind], preprocess=False)
        scale = np.abs(problem.weights).max()
        value = oracles.tree_lp(rescaled(problem, 1 / scale))
        if value is None:
            assert result.status == "infeasible"
        else:
            assert result.status in ("converged", "optimal")
            assert result.lower_bound / scale == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("costs", ["integer", "fractional", "negative"])
def test_rlt_converges_to_its_lp(costs):
    for seed in range(4):
        problem = small("qmstp", seed, costs, vertices=6, edges=11)
        result = lagjax.bound(problem, "rlt")
        slack = 2e-3 * np.ptp(problem.pair_costs)
        assert result.lower_bound == pytest.approx(oracles.rlt_lp(problem), abs=slack)


def test_gl_is_the_gilmore_lawler_bound_of_the_costs_as_given():
    problem = small("qmstp", 0, edges=12)
    costs = problem.pair_costs + np.diag(problem.weights)
    prices = [oracles.networkx_tree_cost(6, problem.edges, costs[e], {e}) for e in range(12)]
    result = lagjax.bound(problem, "gl")
    assert result.lower_bound == pytest.approx(oracles.networkx_tree_cost(6, problem.edges, prices))
    assert (result.iterations, result.rule) == (1, None)


@usually(
    "1e-09-0-dcmst-hamiltonian",
    "10000000.0-0-dcmst-hamiltonian",
    "1-1000000000.0-dcmst-hamiltonian",
)
@pytest.mark.parametrize(
    ("kind", "family"), [*zip(KINDS, ["zhang2", "cp3", "hamiltonian"], strict=True)]
)
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e7, 0), (1, 1e9), (0.37, -5e3)])
def test_the_default_rule_needs_no_tuning(kind, family, factor, shift):
    problem = lagjax.generate(family, 10 if kind == "qmstp" else 16, seed=2)
    plain = lagjax.bound(problem, METHOD_OF[kind]).lower_bound
    moved = lagjax.bound(rescaled(problem, factor, shift), METHOD_OF[kind]).lower_bound
    assert (moved - shift * (problem.num_vertices - 1)) / factor == pytest.approx(plain, rel=3e-4)


@usually("1-1000000000.0")
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e7, 0), (1, 1e9), (0.37, -5e3)])
def test_cuts_nears_its_lp_at_any_scale(factor, shift):
    problem = lagjax.generate("zhang1", 25, conflicts=350, seed=2)
    exact = lagjax.bound(problem, "lp", preprocess=False).lower_bound
    moved = lagjax.bound(rescaled(problem, factor, shift), "cuts", preprocess=False).lower_bound
    assert (moved - shift * (problem.num_vertices - 1)) / factor == pytest.approx(exact, rel=5e-3)


def test_simple_infeasibility_is_explained():
    apart = lagjax.ConflictTree.from_networkx(nx.Graph([("a", "b"), ("c", "d")]))
    leaves = lagjax.DegreeTree.from_networkx(nx.complete_graph(4), 1)
    for problem, reason in [(apart, "disconnected"), (leaves, "degree limits")]:
        result = lagjax.bound(problem)
        assert result.status == "infeasible" and reason in result.message


def test_a_single_vertex_has_the_empty_tree():
    result = lagjax.bound(lagjax.ConflictTree([], [], vertices=1))
    assert (result.status, result.lower_bound, result.upper_bound) == ("optimal", 0, 0)


@given(st.lists(st.floats(-1e30, 1e30), min_size=1))
def test_directed_sums_enclose_the_exact_one(values):
    low, high = sum_down(np.array(values)), sum_up(np.array(values))
    assert Fraction(low) <= sum(map(Fraction, values)) <= Fraction(high)
    assert high <= np.nextafter(low, np.inf)
