"""Test that no result is silly, wrong in its last digits, or at odds with itself."""

import dataclasses
import logging
from fractions import Fraction

import numpy as np
import pytest

import lagjax
from lagjax._model import Stack
from lagjax._presolve.presolved import Presolved
from tests import oracles
from tests.instances import KINDS, OFFERED, small, with_weights
from tests.sampling import sample, usually

METHODS = [(kind, method) for kind in OFFERED for method in OFFERED[kind]]


def with_a_gap(kind):
    if kind == "kstab":
        tree = with_a_gap("mstcc")
        return lagjax.KStableSet(tree.conflicts, tree.weights, 6)
    if kind == "mstcc":
        return lagjax.generate("zhang2", 7, edges=14, conflicts=19, seed=1)
    return small(kind, 1, vertices=7, edges=12)


@usually("mstcc-kstab", "mstcc-lp", "qmstp-sec", "tree-rlt", "kstab-matching", "kstab-lp")
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_a_run_ends_no_lower_than_its_start_however_soon_it_stops(kind, method):
    problem = with_a_gap(kind)
    first = lagjax.bound(problem, method, iterations=300, preprocess=False)
    for limit in ({"iterations": 1}, {"time_limit": 1e-9}):
        cold = lagjax.bound(problem, method, preprocess=False, **limit)
        assert cold.lower_bound >= oracles.trivial_bound(problem)
        for start in (first, first.multipliers):
            if start is not None:
                warm = lagjax.bound(problem, method, warm_start=start, preprocess=False, **limit)
                slack = 1e-6 * first.lower_bound if method == "ld" and start is not first else 0
                assert warm.lower_bound >= first.lower_bound - slack


def test_a_start_is_not_believed_for_its_public_bound():
    problem = with_a_gap("mstcc")
    start = dataclasses.replace(lagjax.bound(problem, "cuts", iterations=5), lower_bound=1e6)
    oracles.assert_sound(problem, lagjax.bound(problem, "ld", iterations=1, warm_start=start))


def test_the_trivial_bound_is_named_and_has_a_certificate(tmp_path):
    problem = lagjax.generate("clusters-conflicts", 20, conflicts=20)
    result = lagjax.bound(problem, "kstab", preprocess=False, heuristic=False)
    assert "trivial bound" in result.message
    result.save_certificate(tmp_path / "c.npz")
    tree = oracles.networkx_tree_cost(20, problem.edges, problem.weights)
    assert lagjax.verify(problem, tmp_path / "c.npz")["lower_bound"] == result.lower_bound == tree


def test_the_result_of_a_search_is_a_harmless_warm_start():
    problem = with_a_gap("dcmst")
    warm = lagjax.bound(problem, warm_start=lagjax.solve(problem), iterations=30)
    assert warm.lower_bound == lagjax.bound(problem, iterations=30).lower_bound
    other = lagjax.bound(with_a_gap("qmstp"), warm_start=warm)
    assert "the warm start is for dcmst" in other.message


@usually(
    "9007199254740990.0-kstab",
    "1e+16-mstcc",
    "1e+16-qmstp",
    "1e+16-dcmst",
    "1e+16-kstab",
    "-1e+16-mstcc",
    "1e+20-kstab",
)
@pytest.mark.parametrize("kind", [*KINDS, "kstab"])
@pytest.mark.parametrize("huge", [2.0**53 - 2, 1e16, -1e16, 1e20])
def test_optimal_is_exact_on_integers_whose_sums_floats_cannot_hold(kind, huge):
    for seed in range(sample(4, 8)):
        problem = small(kind, seed, "tied", vertices=5, edges=7)
        dear = np.random.default_rng(seed).random(len(problem.weights)) < 0.5
        problem = with_weights(problem, np.where(dear, huge, 2 * problem.weights + 1))
        best = oracles.optimum(problem)
        for result in (lagjax.solve(problem), lagjax.bound(problem, iterations=50)):
            oracles.assert_sound(problem, result)
            if result.status == "optimal":
                assert Fraction(result.upper_bound) == best


@pytest.mark.parametrize("kind", [*KINDS, "kstab"])
def test_bounds_hold_on_the_smallest_floats(kind):
    for seed in range(4):
        whole = small(kind, seed)
        problem = with_weights(whole, whole.weights * 5e-324)
        if kind == "qmstp":
            problem = lagjax.QuadraticTree(whole.edges, problem.weights, whole.pair_costs * 5e-324)
        for method in OFFERED[kind]:
            oracles.assert_sound(problem, lagjax.bound(problem, method, iterations=30))


@pytest.mark.parametrize("call", [lagjax.bound, lagjax.solve])
def test_crossed_bounds_are_an_error(call, monkeypatch, caplog):
    least = Stack.least

    def inflated(*arguments):
        return least(*arguments) + 3

    problem = lagjax.generate("hamiltonian", 12)
    monkeypatch.setattr(Stack, "least", inflated)
    result = call(problem)
    assert (result.status, result.lower_bound) == ("error", None)
    assert "contradicts" in result.message and "contradicts" in caplog.text


def test_a_failure_keeps_its_traceback_in_the_log(caplog):
    def broken(*_):
        raise ZeroDivisionError("on purpose")

    oracle = lagjax.oracles.own(broken, traced=False)
    problem = lagjax.Model([-1, -2], oracle, rows=[1, 1], upper=1, name="doomed")
    for call in (lagjax.bound, lagjax.solve):
        caplog.clear()
        assert "on purpose" in call(problem).message
        first = caplog.records[0]
        assert (first.name, first.levelno) == ("lagjax", logging.ERROR)
        assert problem.name in first.message and "in broken" in caplog.text


def test_verbose_shows_the_steps_and_the_traceback(cli, tmp_path):
    (tmp_path / "broken.gcc").write_text("3\n3\n0\n0 1 x\n1 2 1\n0 2 1\n")
    process = cli("bound", tmp_path / "broken.gcc", "examples/degrees.txt", "--verbose")
    assert "Traceback" in process.stderr and "bounding by degree" in process.stderr
    assert process.returncode == 1 and "Traceback" not in process.stdout
    assert "Traceback" in cli("--verbose", "info", tmp_path / "broken.gcc").stderr


def test_dtype_sets_the_precision_of_the_iterations():
    problem = lagjax.generate("hamiltonian", 12)
    problem = with_weights(problem, problem.weights / 7)
    narrow, wide = (lagjax.bound(problem, iterations=20, dtype=t) for t in ("float32", "float64"))
    assert np.array_equal(narrow.primal, narrow.primal.astype(np.float32))
    assert not np.array_equal(wide.primal, wide.primal.astype(np.float32))
    # The first value is the plain tree's cost, as the loop added it up.
    exact = oracles.networkx_tree_cost(12, problem.edges, problem.weights)
    assert abs(wide.history[0] - exact) < 1e-13 * exact < abs(narrow.history[2] - wide.history[2])


def test_a_failure_in_the_last_stage_ends_only_its_own_instance(monkeypatch):
    monkeypatch.setattr(Presolved, "lift", lambda *_: 1 / 0)
    triangle = [(0, 1), (1, 2), (0, 2)], [1, 2, 4]
    problems = [lagjax.ConflictTree(*triangle, [(0, 1)]), lagjax.DegreeTree(*triangle, 2)]
    failed, other = lagjax.bound(problems, iterations=20)
    assert failed.status == "error" and "ZeroDivision" in failed.message
    assert failed.lower_bound is None and other.status == "optimal"
