"""Test that the units of costs and rows change nothing, and that a NaN proves nothing."""

import math
from fractions import Fraction

import numpy as np
import pytest

import lagjax
from lagjax._bounds.so_far import Prices
from lagjax._model import Fixings
from lagjax._util.rounding import line_sums_down, lowered, sum_down
from subproblems.stacked_trees import forced_tree_weights
from tests import mixes, oracles
from tests.instances import model_of, small
from tests.proofs.test_certificates import forge
from tests.sampling import sample, usually

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
# Costs of up to 100 stay exact from the least, and below 10¹⁰⁰ up to the most.
LEAST, MOST = -1074, 320
CORNERS = [(0, -1040), (200, -840), (LEAST, MOST), (MOST, LEAST), (LEAST, LEAST), (-3, 5)]
SEEDS = range(sample(12, 120))


def powers(seed):
    drawn = np.random.default_rng(seed).integers(LEAST, MOST, 2).tolist()
    return CORNERS[seed] if seed < len(CORNERS) else drawn


def budgeted(seed, costs=0, rows=0):
    """Draw a tree with one budget, or two that make an equation, and often other constraints."""
    random = np.random.default_rng(seed)
    graph = small("mstcc", seed, edges=12)
    amounts = np.ldexp(random.integers(1, 60, 12), rows)
    trees = list(oracles.spanning_trees(graph))
    limit = amounts[list(trees[random.integers(len(trees))])].sum()
    return lagjax.SpanningTree(
        graph.edges,
        np.ldexp(graph.weights, costs),
        budgets=[(amounts, limit), (-amounts, -limit)][: 1 + seed % 2],
        pair_costs=np.ldexp(random.integers(0, 9, (12, 12)), costs) if seed % 3 == 0 else None,
        conflicts=graph.conflicts[:3] if seed % 4 == 1 else None,
        limits=3 if seed % 5 == 2 else None,
        maximise=seed % 7 == 3,
    )


def in_units(problem, power):
    if problem.kind == "qmstp":
        return type(problem)(
            problem.edges,
            *np.ldexp(problem.weights, power)[None],
            np.ldexp(problem.pair_costs, power),
        )
    rest = (getattr(problem, name) for name in problem._data[2:])
    return type(problem)(problem.edges, np.ldexp(problem.weights, power), *rest)


def assert_verified(problem, result, path):
    result.save_certificate(path)
    checked = lagjax.verify(problem, path)
    assert (checked["lower_bound"], checked["upper_bound"]) == (
        result.lower_bound,
        result.upper_bound,
    )


@usually("7")
@pytest.mark.parametrize("seed", SEEDS)
def test_solve_in_any_units(seed, tmp_path):
    problem = budgeted(seed, *powers(seed))
    every = mixes.values(problem)
    for options in {}, {"certificate": True}:
        result = lagjax.solve(problem, **options)
        mixes.assert_sound(problem, result, every)
        assert result.status == ("optimal" if every else "infeasible")
        assert (
            not every or math.ldexp(result.upper_bound - result.lower_bound, -powers(seed)[0]) < 1
        )
    assert_verified(problem, result, tmp_path / "proof.npz")


@usually("11")
@pytest.mark.parametrize("seed", SEEDS)
def test_bound_in_any_units(seed, tmp_path):
    costs, rows = powers(seed)
    problem = budgeted(seed, costs, rows)
    for method in ("linear", "rlt", "sdp")[problem.pair_costs is not None :]:
        usual, result = (
            lagjax.bound(each, method, iterations=60) for each in (budgeted(seed), problem)
        )
        mixes.assert_sound(problem, result, mixes.values(problem))
        assert result.status == usual.status
        for side in "lower_bound", "upper_bound":
            if getattr(usual, side) is not None:
                assert abs(math.ldexp(getattr(result, side), -costs) - getattr(usual, side)) <= 1
        assert_verified(problem, result, tmp_path / "proof.npz")
        again = lagjax.bound(problem, method, iterations=1, warm_start=tmp_path / "proof.npz")
        mixes.assert_sound(problem, again, mixes.values(problem))


@pytest.mark.parametrize(
    ("kind", "methods"),
    [
        ("mstcc", "conflicts cuts kstab ld lp sdp"),
        ("qmstp", "gl ax92 op10 rlt sec forests sdp"),
        ("dcmst", "degree"),
    ],
)
def test_every_method_in_any_units(kind, methods):
    for seed in range(sample(1, 8)):
        plain = small(kind, seed)
        for method in methods.split():
            usual = lagjax.bound(plain, method, iterations=30)
            for power in LEAST, -790, -7, MOST:
                problem = in_units(plain, power)
                result = lagjax.bound(problem, method, iterations=30)
                oracles.assert_sound(problem, result)
                assert result.status == usual.status, (method, power)


def test_stable_sets_and_matchings_in_any_units():
    graph = small("dcmst", 0, "negative", vertices=8, edges=14)
    for plain in (
        lagjax.KStableSet(graph.edges, graph.weights[:8], 2),
        lagjax.ConnectedMatching(graph.edges, graph.weights),
    ):
        usual = lagjax.solve(plain)
        for power in LEAST, -790, -7, MOST:
            result = lagjax.solve(in_units(plain, power))
            assert (result.status, result.solution) == (usual.status, usual.solution)
            assert result.upper_bound == math.ldexp(usual.upper_bound, power)


@usually("linear-2")
@pytest.mark.parametrize(("method", "seed"), [("linear", 2), ("rlt", 6), ("sdp", 6)])
def test_dual_in_any_units(method, seed):
    def bounds(problem):
        function = lagjax.dual(problem, method, iterations=60)
        outcome = function(problem.weights)
        return float(outcome.value), float(function.certify(problem.weights, outcome.multipliers))

    usual = bounds(budgeted(seed))
    for costs, rows in [(0, 140), (-1040, -140), (MOST, LEAST), (60, -90)][: sample(3, 4)]:
        problem = budgeted(seed, costs, rows)
        value, certified = bounds(problem)
        assert Fraction(certified) <= mixes.values(problem)[0]
        assert np.ldexp([value, certified], -costs) == pytest.approx(usual, rel=1e-3)


def test_a_rescaled_search_goes_on_from_its_checkpoint(tmp_path, unaided):
    problem = budgeted(3, LEAST, MOST)
    options = {"checkpoint": tmp_path / "search", "certificate": True}
    assert lagjax.solve(problem, nodes=1, **options).status == "iteration_limit"
    result = lagjax.solve(problem, **options)
    assert result.status == "optimal" and -Fraction(result.lower_bound) == mixes.values(problem)[0]
    assert_verified(problem, result, tmp_path / "proof.npz")


@pytest.mark.parametrize("exponents", [[-20, 0], [1060], [1060, 2.5], "x", [9999, 0]])
def test_false_exponents_are_refused(exponents, tmp_path):
    problem = budgeted(2, LEAST, 0)
    lagjax.bound(problem, iterations=50).save_certificate(path := tmp_path / "proof.npz")
    forge(path, True, exponents=lambda _: exponents)
    with pytest.raises(lagjax.InputError, match="verification failed"):
        lagjax.verify(problem, path)


@pytest.mark.parametrize("poison", [math.nan, -math.inf, 1e308, -1e308])
def test_a_poisoned_price_proves_nothing(poison):
    problem = model_of(small("dcmst", 0))
    fixings = Fixings.none(10).forbidding(np.arange(10) == 9)
    for place in range(10):
        costs = problem.weights.copy()
        costs[place:] = poison
        prices = Prices(np.zeros(1), costs)
        best = prices.cheapest(problem, fixings)
        assert best[0] == -math.inf and np.all(prices.through(problem, fixings, best) == -math.inf)


def test_rounding_down_never_rises_by_a_nan_or_an_overflow():
    for terms in [1e308, 1e308, -1e308], [math.nan, 1], [math.inf, -math.inf]:
        assert sum_down(np.array(terms)) == line_sums_down(np.array([terms]))[0] == -math.inf
    computed = np.array([math.inf, math.nan, 1, math.inf])
    sizes = np.array([math.inf, 1, math.nan, 0])
    assert lowered(computed, sizes, 0).tolist() == [-math.inf] * 3 + [math.inf]
    costs = np.array([[1, math.nan, math.nan], [-math.inf] * 3])
    triangle = np.array([(0, 1), (1, 2), (0, 2)])
    assert np.all(forced_tree_weights(3, triangle, costs, np.zeros((2, 1), int)) == -math.inf)


@pytest.mark.parametrize("size", [1e-300, 1e98])
def test_one_huge_pair_cost_among_tiny_ones_prints_no_overflow(size):
    base = small("qmstp", 0, vertices=5, edges=10)
    pair_costs = base.pair_costs * 1e-300
    pair_costs[1, 2] = 9e99
    problem = lagjax.QuadraticTree(base.edges, base.weights * size / 100, pair_costs)
    for result in lagjax.bound(problem, "rlt", iterations=30), lagjax.solve(problem, nodes=3):
        assert result.status != "error" and result.lower_bound <= oracles.optimum(problem)
