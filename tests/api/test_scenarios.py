"""Test that `costs=` gives each scenario what a problem with those costs would get."""

import json
import pickle
import signal
import threading

import numpy as np
import pandas
import pytest

import lagjax
from lagjax._runtime.lanes import Lanes
from tests import oracles
from tests.conftest import on_a_cpu
from tests.instances import small, with_weights
from tests.sampling import only_thorough, sample, usually


def scenarios(problem, count, seed=0):
    """Draw whole, fractional, negative and tied costs, and costs with a grain of a quarter."""
    random = np.random.default_rng(seed)
    costs = random.integers(1, 40, (count, len(problem.weights))) * 1.0
    costs[1::5] *= random.lognormal(0, 0.3, costs[1::5].shape)
    costs[2::5] -= 25
    costs[3::5] %= 3
    costs[4::5] /= 4
    return costs


def with_a_bridge():
    """Return a problem whose last edge preprocessing contracts."""
    problem = small("mstcc", 2)
    edges = np.vstack([problem.edges, [0, problem.num_vertices]])
    return lagjax.ConflictTree(edges, np.append(problem.weights, 3), problem.conflicts)


def assert_arrays_match(results):
    for name in ("lower_bound", "upper_bound", "gap", "iterations", "seconds"):
        each = np.array([getattr(result, name) for result in results], float)
        assert np.array_equal(getattr(results, name), each, equal_nan=True), name
    assert results.status.tolist() == [result.status for result in results]


@usually("<lambda>-degree-None")
@pytest.mark.parametrize(
    ("build", "method", "rule"),
    [
        (lambda: small("dcmst", 1), "degree", None),
        (lambda: small("dcmst", 1), "degree", "subgradient"),
        (lambda: small("mstcc", 1), "conflicts", None),
        (with_a_bridge, "conflicts", None),
        (with_a_bridge, "cuts", None),
        (lambda: small("qmstp", 1), "rlt", None),
        (lambda: small("qmstp", 1), "gl", None),
        (lambda: small("mstcc", 1), "lp", None),
    ],
)
def test_each_scenario_is_bounded_as_its_own_problem_is(build, method, rule, tmp_path):
    problem = build()
    costs = scenarios(problem, 15)
    results = lagjax.bound(problem, method, rule, costs=costs, iterations=300)
    problems = [with_weights(problem, scenario) for scenario in costs]
    listed = lagjax.bound(problems, method, rule, iterations=300)
    assert_arrays_match(results)
    for number, (scenario, result, alone) in enumerate(zip(problems, results, listed, strict=True)):
        oracles.assert_sound(scenario, result)
        assert result.instance == f"{problem.name}[{number}]"
        assert result.lower_bound == pytest.approx(alone.lower_bound, rel=0.02, abs=0.3)
        assert np.shape(result.primal) == np.shape(alone.primal)
        assert method in ("cuts", "lp") or result.multipliers.shape == alone.multipliers.shape
        result.save_certificate(tmp_path / "bound.npz")
        checked = lagjax.verify(problem, tmp_path / "bound.npz", costs=costs[number])
        assert checked["lower_bound"] == result.lower_bound


@on_a_cpu
def test_many_scenarios_run_with_their_lanes_last_and_reach_the_lp(chunks):
    problem = small("dcmst", 3, vertices=7, edges=13)
    costs = scenarios(problem, 400)
    results = lagjax.bound(problem, "degree", costs=costs, iterations=600, threads=1)
    assert any(layout.are_lanes_last and layout.blocks > 1 for layout, _ in chunks)
    for number in range(0, 400, 21):
        lp = oracles.tree_lp(with_weights(problem, costs[number]))
        rounding = 0.25 * (results.status[number] == "optimal")
        assert lp - 0.05 <= results.lower_bound[number] <= lp + 1e-6 + rounding
    assert_arrays_match(results)


@pytest.mark.parametrize("maximise", [False, True])
def test_solve_and_bound_keep_the_sense_and_the_forbidden_edges(maximise):
    base = small("dcmst", 2)
    settings = {"limits": 3, "forbidden": [1], "roots": [0, 1], "maximise": maximise}
    problem = lagjax.SpanningTree(base.edges, base.weights, **settings)
    costs = scenarios(problem, 6)
    solved = lagjax.solve(problem, costs=costs)
    bounded = lagjax.bound(problem, costs=costs, iterations=200)
    for scenario, result, relaxed in zip(costs, solved, bounded, strict=True):
        alone = lagjax.solve(lagjax.SpanningTree(base.edges, scenario, **settings))
        best = alone.lower_bound if maximise else alone.upper_bound
        # Among trees of equal cost, a stack may find another than a search of its own does.
        chosen = [problem.edges.tolist().index(edge) for edge in result.solution]
        assert result.status == "optimal" and problem.is_feasible(chosen)
        assert (
            scenario[chosen].sum()
            == best
            == (result.lower_bound if maximise else result.upper_bound)
        )
        assert relaxed.lower_bound <= best <= relaxed.upper_bound


def test_a_maximisation_in_one_stack_keeps_its_sense():
    base = small("dcmst", 2)
    problem = lagjax.SpanningTree(base.edges, base.weights, limits=base.limits, maximise=True)
    costs = scenarios(problem, 10)
    results = lagjax.bound(problem, "degree", costs=costs, iterations=200)
    assert_arrays_match(results)
    for scenario, result in zip(costs, results, strict=True):
        best = -oracles.optimum(with_weights(base, -scenario))
        assert result.upper_bound >= best >= (result.lower_bound or -np.inf)


@only_thorough
def test_a_model_takes_a_table_for_each_scenario_and_a_network_is_built_again():
    from scipy.optimize import linear_sum_assignment

    tables = np.random.default_rng(0).integers(50, size=(4, 5, 5))
    results = lagjax.solve(lagjax.Model(tables[0], lagjax.oracles.assignment(5)), costs=tables)
    assert results.upper_bound.tolist() == [
        scenario[linear_sum_assignment(scenario)].sum() for scenario in tables
    ]
    base = small("dcmst", 2)
    costs = np.abs(scenarios(base, 3)) + 1
    networks = [
        lagjax.SpanningTree(base.edges, scenario, roots=[0], capacity=3) for scenario in costs
    ]
    listed = [each.upper_bound for each in lagjax.solve(networks)]
    assert [each.upper_bound for each in lagjax.solve(networks[0], costs=costs)] == listed


def test_bad_or_extreme_costs_end_only_their_own_scenario():
    problem = small("dcmst", 1)
    costs = scenarios(problem, 12)
    costs[0, 2] = np.nan
    costs[7, 0] = np.inf
    for factor in 1, 2.0**-900, 1e60:
        costs[5] = factor * problem.weights
        results = lagjax.bound(problem, "degree", costs=costs, iterations=100)
        assert np.flatnonzero(results.status == "error").tolist() == [0, 7]
        assert "[7]" in results[7].message and "finite" in results[7].message
        assert 0 < results.lower_bound[5] <= factor * oracles.optimum(problem) * (1 + 1e-12)
        assert_arrays_match(results)


@pytest.mark.parametrize(
    ("costs", "cause"),
    [
        (lambda size: np.ones(size), "costs\\[None\\]"),
        (lambda size: np.ones((size, 3)), "transpose"),
        (lambda size: np.full((2, size), "a"), "real numbers"),
        (lambda size: [[1] * size, [1]], "real numbers"),
        (lambda size: "absent.npy", "absent.npy"),
    ],
)
def test_costs_of_the_wrong_form_are_refused(costs, cause):
    problem = small("dcmst", 1)
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.bound(problem, costs=costs(problem.num_edges))
    with pytest.raises(lagjax.InputError, match="one problem"):
        lagjax.bound([problem] * 2, costs=problem.weights[None])


@usually("cuts")
@pytest.mark.parametrize("method", ["conflicts", "cuts"])
def test_results_outlast_the_costs_the_memory_and_a_pickle(method, tmp_path):
    problem = with_a_bridge()
    costs = scenarios(problem, sample(15, 40))
    original = costs.copy()
    results = lagjax.bound(problem, method, costs=original, iterations=50, memory=0.01)
    assert results._shelf._file is not None
    original[:] = 0
    for each in results, pickle.loads(pickle.dumps(results)):
        assert_arrays_match(each)
        each[-1].save_certificate(tmp_path / "bound.npz")
        assert lagjax.verify(with_weights(problem, costs[-1]), tmp_path / "bound.npz")
    assert pandas.DataFrame(results)["lower_bound"].tolist() == results.lower_bound.tolist()
    assert [each.instance for each in results[1:3]] == ["instance[1]", "instance[2]"]
    again = lagjax.bound(problem, method, costs=costs, iterations=50, warm_start=results)
    assert np.all(again.lower_bound >= results.lower_bound)
    assert len(lagjax.bound(problem, costs=costs[:0])) == 0


def test_a_warm_start_from_other_costs_proves_nothing():
    problem = small("dcmst", 1)
    start = lagjax.bound(problem, "degree", iterations=100)
    costs = np.array([problem.weights, problem.weights / 10])
    for scenario, result in zip(
        costs, lagjax.bound(problem, costs=costs, warm_start=start), strict=True
    ):
        oracles.assert_sound(with_weights(problem, scenario), result)


def test_ctrl_c_keeps_the_scenarios_that_are_done(monkeypatch):
    add, calls = Lanes.add, []

    def add_then_interrupt(lanes, runs, stop):
        add(lanes, runs, stop)
        calls.append(len(runs))
        if len(calls) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            stop.wait(20)

    monkeypatch.setattr(Lanes, "add", add_then_interrupt)
    problem = small("dcmst", 3, vertices=7, edges=13)
    results = lagjax.bound(
        problem, "degree", costs=scenarios(problem, 4000), iterations=20, threads=1
    )
    is_done = results.status != "interrupted"
    assert 0 < is_done.sum() < 4000 and np.isfinite(results.lower_bound[is_done]).all()
    assert (results[-1].status, results[-1].lower_bound) == ("interrupted", None)


def test_a_sweep_takes_each_scenario_for_an_instance():
    problem = small("dcmst", 1)
    costs = scenarios(problem, 3)
    table = lagjax.sweep(problem, "momentum:size=1,3", costs=costs, iterations=50)
    listed = [with_weights(problem, scenario) for scenario in costs]
    alone = lagjax.sweep(listed, "momentum:size=1,3", iterations=50)
    assert [row["lower_bound"] for row in table] == [row["lower_bound"] for row in alone]


@pytest.mark.parametrize("form", ["npy", "plain", "header", "index", "counted", "semicolons"])
def test_files_of_costs_give_the_same_bounds(form, tmp_path):
    problem = small("dcmst", 1)
    costs = scenarios(problem, 5)
    frame = pandas.DataFrame(costs, columns=[f"e{at}" for at in range(problem.num_edges)])
    path = tmp_path / ("costs.npy" if form == "npy" else "costs.csv")
    writers = {
        "npy": lambda: np.save(path, costs),
        "plain": lambda: np.savetxt(path, costs),
        "header": lambda: frame.to_csv(path, index=False),
        "index": lambda: pandas.DataFrame(costs).to_csv(path),
        "counted": lambda: pandas.DataFrame(costs).to_csv(path, index=False),
        "semicolons": lambda: frame.to_csv(path, sep=";", decimal=","),
    }
    writers[form]()
    from_file, from_array = (
        lagjax.bound(problem, costs=each, iterations=9) for each in (path, costs)
    )
    assert from_file.lower_bound.tolist() == from_array.lower_bound.tolist()


@only_thorough
def test_the_commands_take_a_file_of_costs(cli, tmp_path):
    problem = small("dcmst", 1)
    costs = scenarios(problem, 3)
    lagjax.write(problem, instance := tmp_path / "tree.json")
    np.save(file := tmp_path / "costs.npy", costs)
    arguments = instance, "--costs", file
    process = cli("solve", *arguments, "--json", "--progress", "--certificate", tmp_path / "proofs")
    optima = [json.loads(line)["upper_bound"] for line in process.stdout.splitlines()]
    assert optima == pytest.approx(
        [oracles.optimum(with_weights(problem, scenario)) for scenario in costs]
    )
    assert "3 of 3" in process.stderr
    proof = tmp_path / "proofs" / f"{lagjax.read(instance).name}[2].npz"
    assert [
        cli("verify", instance, proof, *arguments[1:], "--scenario", n).returncode for n in "21"
    ] == [0, 1]
    assert len(cli("bound", *arguments, "--iterations", 9).stdout.splitlines()) == 4
