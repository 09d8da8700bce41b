"""Test the bundle method, and what an average primal point says of the dual's optimum."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import lagjax
from lagjax import oracles
from lagjax.rules import Bundle
from tests.oracles import tree_lp
from tests.rules.test_rules import LP, PROBLEM
from tests.sampling import only_thorough, usually


def boxed(seed, oracle=None, scale=1.0, **options):
    """Return a model with rows of every sign, ranges and equations, and its LP's value."""
    random = np.random.default_rng(seed)
    rows = random.integers(-3, 6, (12, 40)).astype(float)
    loads = rows @ random.integers(0, 2, 40)
    lower = loads - np.tile([np.inf, 1, 2, 0], 3)
    upper = loads + np.tile([1, np.inf, 2, 0], 3)
    costs = scale * random.normal(size=40)
    limits = np.append(upper, -lower)
    sign = -1 if options.get("maximise") else 1
    finite = np.isfinite(limits)
    lp = linprog(
        sign * costs / scale, np.vstack([rows, -rows])[finite], limits[finite], bounds=(0, 1)
    )
    oracle = oracle or oracles.subset()
    model = lagjax.Model(costs, oracle, rows=rows, lower=lower, upper=upper, **options)
    return model, sign * scale * lp.fun


@pytest.mark.parametrize(("seed", "scale"), [(0, 1), (1, 1e-9), (2, 1e12), (3, 1)])
def test_it_solves_an_lp_with_rows_of_every_sign(seed, scale):
    model, optimum = boxed(seed, scale=scale)
    outcome = lagjax.bound(model, rule="bundle", iterations=300, heuristic=False)
    assert outcome.status == "converged" and outcome.iterations < 150
    assert optimum - 1e-5 * abs(optimum) <= outcome.lower_bound <= optimum
    assert (
        outcome.dual_estimate == pytest.approx(optimum, rel=1e-3) and outcome.dual_violation < 1e-2
    )


def test_merged_cuts_still_converge():
    model, optimum = boxed(0)
    outcome = lagjax.bound(model, rule=Bundle(size=5), iterations=3000, heuristic=False)
    assert optimum - 1e-3 * abs(optimum) <= outcome.lower_bound <= optimum


def test_it_is_the_default_for_an_oracle_in_python():
    model, optimum = boxed(0, oracles.own(lambda costs: costs < 0, traced=False))
    outcome = lagjax.bound(model, iterations=150, heuristic=False)
    assert outcome.rule == "bundle" and outcome.lower_bound == pytest.approx(optimum, rel=1e-5)


@only_thorough
def test_it_runs_in_a_batch_in_a_sweep_and_inside_jax():
    table = lagjax.sweep(PROBLEM, "bundle:first=0.01,0.1,1,10,size=8", "conflicts", threads=1)
    assert [row["lower_bound"] for row in table] == pytest.approx([LP] * 4, rel=1e-4)
    function = lagjax.dual(PROBLEM, "conflicts", "bundle", iterations=60)
    stack = np.outer([1, 3], PROBLEM.weights)
    outcome = jax.vmap(function)(stack)
    assert function.certify(stack, outcome.multipliers) == pytest.approx([LP, 3 * LP], rel=1e-4)
    assert outcome.primal[0] @ PROBLEM.weights == pytest.approx(LP, rel=1e-3)


def test_a_changing_pool_leaves_it_no_false_cuts():
    bounds = (lagjax.bound(PROBLEM, method, "bundle", iterations=600) for method in ("cuts", "lp"))
    assert next(bounds).lower_bound == pytest.approx(next(bounds).lower_bound, rel=1e-3)


@usually("momentum")
@pytest.mark.parametrize("rule", ["bundle", "volume", "momentum", "subgradient"])
def test_a_limit_is_never_below_the_lp(rule):
    problems = [lagjax.generate("hamiltonian", 6, seed=seed) for seed in range(12)] + [PROBLEM]
    limits = 0
    for problem in problems:
        method = "conflicts" if problem is PROBLEM else "degree"
        for count in (3, 400):
            outcome = lagjax.bound(problem, method, rule, iterations=count, preprocess=False)
            assert outcome.dual_estimate >= outcome.lower_bound or outcome.gap == 0
            if outcome.dual_limit is not None:
                limits += 1
                assert outcome.dual_limit >= tree_lp(problem) * (1 - 1e-5)
    assert limits


@pytest.mark.parametrize("maximise", [False, True])
def test_a_run_stops_on_its_dual_gap(maximise):
    model, optimum = boxed(1, maximise=maximise)
    rough, fine = (lagjax.bound(model, dual_gap=gap, heuristic=False) for gap in (0.1, 1e-5))
    assert rough.status == fine.status == "converged" and rough.iterations < fine.iterations
    for outcome, gap in ((rough, 0.1), (fine, 1e-5)):
        bound = outcome.upper_bound if maximise else outcome.lower_bound
        assert outcome.dual_gap <= gap and bound == pytest.approx(optimum, rel=2 * gap)
        assert outcome.to_dict()["dual_estimate"] == pytest.approx(optimum, rel=2 * gap + 1e-3)


@pytest.mark.parametrize("method", ["cuts", "lp", "sdp"])
def test_a_method_that_finds_its_rows_claims_no_limit(method):
    assert "dual_limit" not in lagjax.bound(PROBLEM, method, iterations=5).to_dict()
    assert "has no dual gap" in lagjax.bound(PROBLEM, method, dual_gap=0.01).message


@pytest.mark.parametrize("shared", [-1e9, 1e9])
def test_a_cost_that_all_edges_share_only_shifts_the_estimate(shared):
    problem = lagjax.generate("hamiltonian", 30)
    shifted = lagjax.DegreeTree(problem.edges, problem.weights + shared, 2)
    plain, outcome = (lagjax.bound(each, rule="bundle") for each in (problem, shifted))
    assert outcome.dual_estimate - 29 * shared == pytest.approx(plain.lower_bound, abs=0.1)
