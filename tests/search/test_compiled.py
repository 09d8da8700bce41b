"""Test the compiled search against enumeration: as `optimum`, on scenarios, and alone."""

import signal
import threading
from fractions import Fraction
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import lagjax
from lagjax import oracles
from lagjax._core.search.costs import goals_of
from lagjax._search import strategies
from lagjax._search.compiled.rows import search_rows
from lagjax._search.heuristics.repair import Hint, repaired
from subproblems.support.clock import Deadline
from tests import oracles as brute
from tests.conftest import on_a_cpu
from tests.easy_sets import KINDS
from tests.instances import model_of, small
from tests.models import small_model
from tests.sampling import only_thorough, sample, usually

SHAPES = {
    "whole": lambda random, size: random.integers(-9, 20, size) * 1.0,
    "tied": lambda random, size: random.integers(-1, 2, size) * 1.0,
    "tenths": lambda random, size: random.integers(-9, 20, size) / 10,
    "real": lambda random, size: random.normal(size=size),
    "nearly tied": lambda random, size: random.integers(1, 3, size) + 1e-9 * random.random(size),
    "huge": lambda random, size: 1e15 + random.integers(0, 9, size),
    "tiny": lambda random, size: 1e-200 * random.normal(size=size),
    "spread": lambda random, size: random.normal(size=size) * 10 ** random.uniform(-12, 12, size),
    "prohibitive": lambda random, size: np.where(
        random.random(size) < 0.3, 1e30, random.random(size)
    ),
    "zero": lambda random, size: np.zeros(size),
}


def all_shapes(size, each):
    random = np.random.default_rng(0)
    return np.array([draw(random, size) for draw in SHAPES.values() for _ in range(each)])


def exact(costs, point):
    return sum(map(Fraction, costs[point > 0].tolist()), Fraction(0))


def best_of(costs, points):
    """Return the exact optimum. Floats pick the few candidates, which are then added up exactly."""
    values = points @ costs
    errors = 1e-12 * (points @ np.abs(costs))
    return min(exact(costs, point) for point in points[values - errors <= (values + errors).min()])


def knapsack(size, seed=0, **options):
    random = np.random.default_rng(seed)
    rows = random.integers(300, 800, (3, size))
    profits = rows.sum(axis=0) // 30 + random.integers(10, size=size)
    limits = rows.sum(axis=1) // 3
    return lagjax.Model(
        profits, oracles.subset(), rows=rows, upper=limits, maximise=True, **options
    )


def planted(size):
    """Return a knapsack that takes very many nodes, and its optimum.

    Each item is worth the sum of its sizes, and the even items fill all three rows exactly.
    """
    rows = np.random.default_rng(0).integers(300, 800, (3, size))
    limits = rows[:, ::2].sum(axis=1)
    profits = rows.sum(axis=0)
    model = lagjax.Model(profits, oracles.subset(), rows=rows, upper=limits, maximise=True)
    return model, limits.sum()


def by_highs(model, costs=None):
    sign = -1 if model.maximise else 1
    costs = model.costs if costs is None else costs
    rows = LinearConstraint(model.rows, model.lower, model.upper)
    options = {"integrality": np.ones(len(costs)), "options": {"mip_rel_gap": 0}}
    return sign * milp(sign * costs, constraints=rows, bounds=Bounds(0, 1), **options).fun


def verified(model, result, folder, **options):
    result.save_certificate(folder / "proof.npz")
    return lagjax.verify(model, folder / "proof.npz", **options)


# These tests check that pruning is safe.


@usually("subset")
@pytest.mark.parametrize("kind", [*KINDS, "blocks", "product", "own"])
def test_scenarios_of_every_shape_get_their_optima_and_their_proofs(kind, caplog, tmp_path):
    caplog.set_level("INFO", "lagjax")
    for seed in (1, 2, 4, 0, 3)[: sample(3 if kind == "subset" else 1, 5)]:
        model, points, _ = small_model(kind, seed, "conflicts" if seed % 2 else "fractions")
        sign = -1 if model.maximise else 1
        many = all_shapes(len(model.costs), sample(2, 8))
        results = lagjax.solve(model, costs=many, certificate=True, threads=1)
        assert "failed" not in caplog.text
        for place, (costs, result) in enumerate(zip(many, results, strict=True)):
            bound = result.upper_bound if model.maximise else result.lower_bound
            assert results.status[place] == result.status
            if len(points):
                best = best_of(sign * costs, points)
                cost = exact(
                    sign * costs, np.bincount(result.solution or [0] * 0, minlength=len(costs))
                )
                assert result.status in ("optimal", "converged"), result.message
                assert Fraction(sign * bound) <= best <= cost <= best + Fraction(1e-13) * abs(best)
                assert cost == best or not np.all(costs % 1 == 0)
            else:
                assert result.status == "infeasible"
            verified(model, result, tmp_path, costs=costs)


@usually("subset")
@pytest.mark.parametrize("kind", [*KINDS, "own"])
def test_optimum_brackets_the_exact_optimum(kind):
    dtype = np.float64 if kind == "subset" else np.float32
    model, points, _ = small_model(kind, 2 if kind == "subset" else 1)
    sign = -1 if model.maximise else 1
    many = all_shapes(len(model.costs), 6).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        answers = jax.tree.map(np.asarray, jax.jit(jax.vmap(lagjax.optimum(model)))(many))
    assert answers.proved.all() and answers.value.dtype == answers.bound.dtype == dtype
    for costs, value, solution, bound in zip(many.astype(float), *answers[:3], strict=True):
        best = best_of(sign * costs, points)
        slack = Fraction((2e-6 if dtype == np.float32 else 1e-13) * np.abs(costs) @ solution)
        assert (points == solution).all(axis=1).any()
        assert (
            Fraction(float(sign * bound)) <= best <= exact(sign * costs, solution) <= best + slack
        )
        assert abs(Fraction(float(sign * value)) - best) <= slack


@usually("dcmst")
@pytest.mark.parametrize("kind", ["mstcc", "dcmst", "tree"])
def test_scenarios_of_trees_agree_with_enumeration(kind, tmp_path):
    for seed in range(sample(1, 0), sample(2, 12)):
        problem = small(kind, seed, "integer", 7, 14)
        many = all_shapes(problem.num_edges, 1)[:4]
        results = lagjax.solve(problem, costs=many, certificate=True, threads=1)
        for costs, result in zip(many, results, strict=True):
            assert result.status in ("optimal", "infeasible")
            brute.assert_sound(problem._under(costs, "scenario"), result)
            verified(problem, result, tmp_path, costs=costs)


def test_rows_of_fractions_hold_with_no_tolerance(tmp_path):
    """Floats put 0.1 + 0.2 above 0.3, and 0.1 + 0.3 below 0.4."""
    rows = np.array([[0.1, 0.2, 0.3, 1e-25, 0], [0.1, 0, 0.3, 0.4, 1e-17]])
    model = lagjax.Model(-np.ones(5), oracles.subset(), rows=rows, upper=[0.3, 0.4])
    points = np.array(list(product((0, 1), repeat=5)))
    fits = [
        all(exact(row, point) <= limit for row, limit in zip(rows, (0.3, 0.4), strict=True))
        for point in points
    ]
    many = -1.0 * np.random.default_rng(0).integers(0, 9, (60, 5))
    results = lagjax.solve(model, costs=many, certificate=True)
    assert np.array_equal(results.upper_bound, (many @ points[fits].T).min(axis=1))
    for place in range(10):
        verified(model, results[place], tmp_path, costs=many[place])


def test_tightened_rows_keep_just_the_same_points():
    points = np.array(list(product((0, 1), repeat=6)))
    tightened = 0
    for seed in range(sample(60, 600)):
        random = np.random.default_rng(seed)
        row = random.integers(-4, 5, 6) * random.choice([1, 1, 1, 1000], 6) / (1, 10)[seed % 2]
        limit = {("upper", "lower")[seed // 2 % 2]: row @ points[random.integers(64)]}
        model = lagjax.Model(np.ones(6), oracles.subset(), rows=[row], **limit)
        rows = search_rows(model._standard.model).rows
        for point in points:
            is_feasible = model.lower[0] <= exact(row, point) <= model.upper[0]
            assert rows.admits(np.flatnonzero(point)) == is_feasible
        tightened += 0 < np.abs(rows.coefficients).sum() < np.abs(row).sum() / 2
    assert tightened > 5


def test_a_lattice_never_lifts_a_bound_past_a_solution():
    points = np.array(list(product((0, 1), repeat=6)))
    many = np.vstack([all_shapes(6, 5), np.pi * all_shapes(6, 5)[:10], 15 * all_shapes(6, 5)[:5]])
    for costs in many:
        goals = goals_of(costs[None], None, gap=0, tolerance=1e-13)
        for point in points:
            cost = exact(goals.costs[0], point)
            below = np.nextafter(float(cost), -np.inf)
            assert Fraction(goals.lattice.above(np.array([below]))[0]) <= cost


# These tests check the basics.


@usually("1000000000.0")
@pytest.mark.parametrize("big", [12, 1e4, 1e9])
def test_a_large_m_does_not_multiply_the_nodes(big, tmp_path):
    random = np.random.default_rng(5)
    costs = np.r_[random.integers(1, 30, 24), random.integers(30, 60, 4)]
    served = np.c_[np.tile(np.eye(6), 4), np.zeros((6, 4))]
    opened = np.c_[np.eye(4).repeat(6, axis=1), -big * np.eye(4)]
    limits = {"lower": [1] * 6 + [-np.inf] * 4, "upper": [1] * 6 + [0] * 4}
    model = lagjax.Model(costs, oracles.subset(), rows=np.r_[served, opened], **limits)
    sites = np.array(list(product((False, True), repeat=4)))[1:]
    best = min(
        costs[24:] @ point + costs[:24].reshape(4, 6)[point].min(axis=0).sum() for point in sites
    )
    result = lagjax.solve(model, nodes=150, certificate=True, threads=1)
    assert (result.status, result.upper_bound) == ("optimal", best)
    assert verified(model, result, tmp_path)["lower_bound"] == best


@pytest.mark.parametrize("unit", [0.1, 1 / 3, np.pi, 5])
def test_fractional_costs_do_not_multiply_the_nodes(unit, tmp_path):
    """Many covers tie, and only a rounded bound closes their nodes."""
    rows = np.random.default_rng(0).random((40, 28)) < 0.12
    rows[:, 0] |= ~rows.any(axis=1)
    model = lagjax.Model(np.ones(28), oracles.subset(), rows=rows, lower=1)
    many = np.random.default_rng(0).integers(2, 4, (8, 28))
    whole, scaled = (
        lagjax.solve(model, costs=factor * many, certificate=True) for factor in (1, unit)
    )
    assert np.allclose(whole.upper_bound, [by_highs(model, costs) for costs in many])
    assert np.allclose(scaled.upper_bound, unit * whole.upper_bound) and set(scaled.status) == {
        "optimal"
    }
    assert scaled.iterations.sum() <= 2 * whole.iterations.sum()
    verified(model, scaled[0], tmp_path, costs=unit * many[0])


def three_medians(size):
    """Return a facility location with an oracle of its own, and its optimum."""
    distances = np.random.default_rng(0).integers(1, 100, (size, size)) * (1 - np.eye(size))

    def cheapest(costs):
        table = costs.reshape(size, size)
        serves = (table < 0) | jnp.eye(size, dtype=bool)
        best = jnp.argsort(jnp.where(serves, table, 0).sum(axis=1))[:3]
        return (serves & jnp.zeros(size, bool).at[best].set(True)[:, None]).ravel()

    rows = np.tile(np.eye(size), size)
    model = lagjax.Model(distances.ravel(), oracles.own(cheapest), rows=rows, lower=1, upper=1)
    medians = product(range(size), repeat=3)
    return model, min(distances[list(point)].min(axis=0).sum() for point in medians)


def test_the_repair_fills_the_rows_through_an_own_oracle():
    problem, _ = three_medians(30)
    model = model_of(problem)
    solution = repaired(model, Hint(model.weights - 20, Deadline()))
    medians, served = np.divmod(solution, 30)
    assert sorted(served) == list(range(30)) and len(set(medians)) == 3


def test_an_own_oracle_gets_a_solution_with_no_heuristic(monkeypatch):
    model, best = three_medians(12)
    monkeypatch.setattr("lagjax._search.heuristics.improve.repaired", lambda *_: None)
    result = lagjax.solve(model, threads=1)
    assert (result.status, result.upper_bound) == ("optimal", best)


# These tests solve one instance, with all that `solve` offers.


@pytest.mark.usefixtures("optimised")
@on_a_cpu
def test_one_instance_gives_the_same_on_every_run_and_keeps_its_limits(tmp_path):
    model = knapsack(30)
    best = by_highs(model)
    runs = [lagjax.solve(model, certificate=True, threads=count) for count in (1, 1, 2, 2)]
    assert {(each.status, each.lower_bound) for each in runs} == {("optimal", round(best))}
    assert (
        runs[0].iterations == runs[1].iterations > 1000 and runs[2].iterations == runs[3].iterations
    )
    assert verified(model, runs[2], tmp_path)["upper_bound"] == round(best)
    for nodes in 1, 7, 500:
        short = lagjax.solve(model, certificate=True, nodes=nodes, threads=2)
        assert (short.status, short.iterations) == ("iteration_limit", nodes)
        assert short.lower_bound <= round(best) <= verified(model, short, tmp_path)["upper_bound"]
    near = lagjax.solve(model, gap=0.02, certificate=True, threads=1)
    assert near.gap <= 0.02 and near.iterations < runs[0].iterations


def test_the_best_few_come_in_order():
    model = knapsack(14)
    points = np.array(list(product((0, 1), repeat=14)))
    values = points[np.all(points @ model.rows.T <= model.upper, axis=1)] @ model.costs
    result = lagjax.solve(model, solutions=400, certificate=True)
    assert [each["cost"] for each in result.solutions] == np.sort(values)[::-1][:400].tolist()


@only_thorough
def test_a_narrowed_search_goes_on_from_its_checkpoints(unaided, tmp_path):
    random = np.random.default_rng(3)
    rows = random.random((25, 600)) < 0.1
    costs = 10 * rows.sum(axis=0) + random.integers(1, 60, 600)
    model = lagjax.Model(costs, oracles.subset(), rows=rows, lower=1, upper=1)
    options = {"certificate": True, "checkpoint": tmp_path / "saved", "threads": 1}
    results = [lagjax.solve(model, nodes=2, **options)]
    while results[-1].status == "iteration_limit":
        results.append(lagjax.solve(model, nodes=results[-1].iterations, **options))
    bounds = [verified(model, each, tmp_path)["lower_bound"] for each in results]
    assert len(results) > 2 and bounds == sorted(bounds) and bounds[-1] == round(by_highs(model))
    assert b'"narrow"' in (tmp_path / "saved.steps").read_bytes()


@pytest.mark.usefixtures("optimised")
def test_a_cluster_shares_the_nodes_of_a_pass(cluster, tmp_path):
    model, best = planted(21)
    result = lagjax.solve(model, scheduler=cluster[0], certificate=True)
    assert result.status == "optimal", result.message
    assert verified(model, result, tmp_path)["upper_bound"] == best
    assert sum(cluster[0].run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2


def test_the_default_bound_ends_with_the_compiled_search(monkeypatch, tmp_path):
    monkeypatch.delattr(strategies, "BranchAndBound")
    model = knapsack(30)
    result = lagjax.bound(model, time_limit=60, threads=1)
    assert result.status == "optimal" and "search" in result.message
    assert verified(model, result, tmp_path)["upper_bound"] == round(by_highs(model))


@only_thorough
@pytest.mark.usefixtures("optimised")
def test_the_default_bound_prefers_cheap_nodes_to_sdp_where_conflicts_are_few(caplog, tmp_path):
    problem = lagjax.generate("carrabs", 20, edges=100, conflicts=850, seed=0)
    with caplog.at_level("INFO", "lagjax"):
        result = lagjax.bound(problem, time_limit=100, preprocess=False, threads=1)
    assert "branching by cuts" in caplog.text and "sdp" not in caplog.text
    best = lagjax.solve(problem, "branch-and-cut").upper_bound
    assert result.status == "optimal" and verified(problem, result, tmp_path)["lower_bound"] == best


# These tests solve scenarios.


@only_thorough
@pytest.mark.usefixtures("optimised")
def test_more_scenarios_than_lanes_each_get_their_own_optimum():
    model = knapsack(12)
    points = np.array(list(product((0, 1), repeat=12)))
    points = points[np.all(points @ model.rows.T <= model.upper, axis=1)]
    many = np.random.default_rng(0).integers(1, 99, (3000, 12)) * 1.0
    many[17, 0] = np.nan
    results = lagjax.solve(model, costs=many, certificate=True)
    assert np.array_equal(results.lower_bound, (many @ points.T).max(axis=1), equal_nan=True)
    assert results[17].status == "error" and np.sum(results.status == "optimal") == 2999
    assert many[2999, results[2999].solution].sum() == results[2999].upper_bound


def test_scenarios_that_are_stopped_or_out_of_nodes_keep_valid_bounds(tmp_path):
    model, optimum = planted(32)
    many = np.outer([1, 2, 3, 5], model.costs)
    best = optimum * np.array([1, 2, 3, 5])
    limited = lagjax.solve(model, costs=many, nodes=20, certificate=True)
    assert set(limited.status) == {"iteration_limit"} and limited.iterations.max() <= 20

    # The search is compiled by now, and would need far longer than this to end.
    ctrl_c = threading.Timer(1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    ctrl_c.start()
    stopped = lagjax.solve(model, costs=many, certificate=True)
    ctrl_c.cancel()
    assert set(stopped.status) == {"interrupted"}
    for results in limited, stopped:
        assert np.all(results.upper_bound >= best) and not np.any(results.lower_bound > best)
        proved = verified(model, results[1], tmp_path, costs=many[1])
        assert proved["upper_bound"] == results.upper_bound[1]
