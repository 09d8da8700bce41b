"""Test 0–1 programs with awkward rows: large entries, mixed scales and equations."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import lagjax
from experiments import programs
from lagjax import Model, oracles
from tests.conftest import on_a_cpu
from tests.sampling import only_thorough, sample, usually


def with_lp(costs, rows, lower, upper):
    """Return the model, and the value of its LP by HiGHS."""
    lp = milp(costs, constraints=LinearConstraint(rows, lower, upper), bounds=Bounds(0, 1))
    return Model(costs, oracles.subset(), rows=rows, lower=lower, upper=upper), lp.fun


def large_entry(random):
    rows = 1.0 * random.integers(-5, 20, (6, 20))
    rows[0, 0] = -1e7
    upper = rows @ (random.random(20) < 0.5)
    lower = np.where(random.random(6) < 0.4, upper, -np.inf)
    return with_lp(random.integers(-20, 50, 20), rows, lower, upper)


def mixed_columns(random):
    sizes = 10 ** random.uniform(0, 4, 100)
    rows = np.round(random.uniform(0.1, 1, (12, 100)) * sizes * (random.random((12, 100)) < 0.3))
    upper = np.round(rows.sum(axis=1) * 10 ** random.uniform(-2.5, -0.3, 12))
    return with_lp(-np.round(sizes * random.uniform(0.5, 1.5, 100)), rows, -np.inf, upper)


def long_and_short_rows(random):
    rows = 1.0 * (random.random((60, 120)) < 10 ** random.uniform(-1.7, -0.1, (60, 1)))
    upper = rows @ (random.random(120) < 0.2)
    lower = np.where(random.random(60) < 0.5, upper, -np.inf)
    return with_lp(random.integers(-50, 100, 120), rows, lower, upper)


def partitioning(random, items, sets):
    """Draw sets of items that lie near each other, and hide one dear partition among them."""
    steps = [random.integers(1, 5, random.integers(2, 9)) for _ in range(sets)]
    members = [
        np.unique((random.integers(items) + np.cumsum(entries)) % items) for entries in steps
    ]
    members += np.array_split(random.permutation(items), items // 4)
    lengths = np.array([len(entries) for entries in members])
    costs = np.round(300 + random.integers(50, 250, len(members)) * lengths**0.8)
    costs[sets:] *= 3
    places = np.concatenate(members), np.arange(len(members)).repeat(lengths)
    return with_lp(costs, sparse.csr_array((np.ones(lengths.sum()), places)), 1, 1)


AWKWARD = large_entry, mixed_columns, long_and_short_rows


@usually("mixed_columns")
@pytest.mark.parametrize("family", AWKWARD)
def test_linear_reaches_the_lp_whatever_the_rows_scales(family):
    for seed in range(12, 12 + sample(2, 6)):
        model, lp = family(np.random.default_rng(seed))
        result = lagjax.bound(model, "linear", iterations=50_000, heuristic=False, threads=1)
        assert lp - 1e-3 * abs(lp) <= result.lower_bound <= lp + 1e-6 * abs(lp)


@usually("{'dual_gap': 1e-05}-mixed_columns")
@pytest.mark.parametrize("family", AWKWARD)
@pytest.mark.parametrize("options", [{"rule": "volume"}, {"dual_gap": 1e-5}], ids=str)
def test_converged_is_said_only_near_the_lp(family, options):
    model, lp = family(np.random.default_rng(12))
    result = lagjax.bound(model, "linear", iterations=5000, heuristic=False, threads=1, **options)
    assert result.status in ("converged", "iteration_limit")
    assert result.status != "converged" or result.lower_bound >= lp - 5e-3 * abs(lp)


def test_a_core_of_equations_reaches_the_lp_of_all_the_columns():
    model, lp = partitioning(np.random.default_rng(0), 36, 8000)
    result = lagjax.bound(model, "linear", iterations=20_000, heuristic=False, threads=1)
    assert 0.999 * lp <= result.lower_bound <= lp * (1 + 1e-6)


@only_thorough
@pytest.mark.usefixtures("optimised")
@on_a_cpu
def test_solve_has_the_bound_of_bound_and_a_partition():
    for seed in range(sample(2, 6)):
        model, _ = partitioning(np.random.default_rng(seed), 40, 400)
        bounded = lagjax.bound(model, "linear", heuristic=False, threads=1)
        solved = lagjax.solve(model, nodes=1, threads=1)
        assert solved.lower_bound >= bounded.lower_bound * (1 - 1e-6)
        assert model.rows[:, solved.solution].sum(axis=1).tolist() == [1] * 40


def test_linear_reaches_the_lp_of_harp2(instances):
    model = programs.read(instances, "harp2")
    lp = programs.lp_value(model)
    result = lagjax.bound(model, "linear", iterations=10_000, heuristic=False, threads=1)
    assert lp - 1e-3 * abs(lp) <= result.lower_bound <= lp + 1e-9 * abs(lp)
