"""Test quick layouts, strings, clearances, gradients and decimal loads."""

import warnings
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
import shapely

import lagjax
from lagjax import InputError, SpanningTree
from lagjax._search.heuristics.layouts import from_strings
from subproblems.support.clock import Deadline
from tests.conftest import ROOT, compilations
from tests.networks import cost_of, small_network, values_of
from tests.sampling import only_thorough, sample, usually
from tests.sites import POINTS, farm, least_gap, routed, scattered

SQUARE = shapely.box(0, 0, 6000, 6000)
pytestmark = pytest.mark.filterwarnings("ignore:.*passes only")


def is_strings(result):
    return all(degree <= 2 for name, degree in nx.Graph(result.solution).degree if name != "S")


# These tests check the heuristics.


@usually("strings points roots")
@pytest.mark.parametrize(
    "mix",
    ["points cables", "strings points roots", "mixed uneven", "each negative", "cables maximise"],
)
def test_quick_comes_near_the_optimum_of_small_networks(mix):
    for seed in range(1, sample(2, 20)):
        problem = small_network(seed, *mix.split())
        values = values_of(problem)
        result = lagjax.solve(problem, "quick")
        assert (result.solution is None) == (not values)
        if values:
            assert cost_of(problem, result._chosen) == pytest.approx(values[0], 0.05)
            assert result.lower_bound <= values[0] <= result.upper_bound


@usually("strings cables uneven")
@pytest.mark.parametrize("mix", ["strings points roots", "strings cables uneven", "strings each"])
def test_annealing_finds_the_best_strings_of_small_networks(mix):
    for seed in range(1, sample(2, 20)):
        problem = small_network(seed, *mix.split())
        if values := values_of(problem):
            oracle = problem._standard.model.loads
            annealed = from_strings(oracle, None, 200_000, np.random.default_rng(seed), Deadline())
            assert cost_of(problem, oracle.edge_of[annealed]) == values[0]


def test_strings_have_no_branch_and_keep_the_limit_on_feeders():
    problem = farm(scattered(0, 25, SQUARE), capacity=6, strings=True, max_feeders=4)
    result = lagjax.solve(problem, gap=0.01)
    assert is_strings(result) and nx.Graph(result.solution).degree["S"] == 4 and result.gap <= 0.01
    assert cost_of(problem, result._chosen) == pytest.approx(result.upper_bound)


@only_thorough
@pytest.mark.usefixtures("optimised")
def test_a_loop_that_moves_turbines_compiles_nothing_and_stays_near_the_best(unstored):
    points = scattered(1, 22, SQUARE, apart=600)
    random = np.random.default_rng(0)
    with compilations() as seen:
        result = lagjax.solve(farm(points, capacity=5), "quick")
        for _ in range(5):
            points = points + random.normal(0, 30, points.shape)
            result = lagjax.solve(problem := farm(points, capacity=5), "quick", start=result)
    assert not seen and cost_of(problem, result._chosen) == pytest.approx(result.upper_bound)
    assert result.upper_bound <= 1.01 * lagjax.solve(problem, gap=1e-4).upper_bound


@pytest.mark.parametrize("strings", [False, True])
def test_a_start_that_no_longer_fits_is_mended(strings):
    points = scattered(2, 15, SQUARE, apart=600)
    earlier = lagjax.solve(farm(points, capacity=7), "quick")
    points[[3, 9]] = points[[9, 3]]
    problem = farm(points, capacity=4, strings=strings)
    for start in earlier, earlier.solution:
        result = lagjax.solve(problem, "quick", start=start)
        assert cost_of(problem, result._chosen) == pytest.approx(result.upper_bound)
    assert "not feasible" in lagjax.solve(problem, start=earlier.solution).message


def test_quick_serves_the_other_problems_too():
    for path in "examples/conflicts.gcc", "examples/degrees.txt":
        result = lagjax.solve(ROOT / path, "quick")
        assert (
            result._source.is_feasible(result._chosen) and result.lower_bound <= result.upper_bound
        )


# These tests check the least clearance.


@only_thorough
def test_each_layout_reports_its_least_clearance():
    for seed in range(3):
        points = scattered(seed, 20, SQUARE)
        result = lagjax.solve(problem := farm(points), "quick")
        ends = problem.edges[result._chosen]
        assert result.to_dict()["clearance"] == pytest.approx(least_gap(points, ends, points[ends]))


def test_a_large_network_gets_its_clearance_from_nearby_points_alone():
    random = np.random.default_rng(0)
    points = np.column_stack([np.arange(3000.0), random.normal(0, 3, 3000)])
    edges = np.column_stack([np.arange(2999), np.arange(1, 3000)])
    result = lagjax.solve(SpanningTree(edges, np.ones(2999), no_crossings=points), "quick")
    near = [np.arange(max(at - 5, 0), min(at + 7, 3000)) for at in range(2999)]
    gaps = (
        least_gap(points[nearby], [ends - nearby[0]], [points[ends]])
        for nearby, ends in zip(near, edges, strict=True)
    )
    assert result.clearance == pytest.approx(min(gaps))


def test_a_tiny_clearance_is_warned_of_unless_it_was_asked_for():
    points = [(0, 0), (1000, 0.64), (2000, 0)]
    with pytest.warns(UserWarning, match="from 'S' to 'T2' passes only 0.64 from 'T1'"):
        assert lagjax.solve(farm(points, capacity=1), "quick").clearance == pytest.approx(0.64)
    with warnings.catch_warnings(action="error"):
        assert lagjax.solve(farm(points, capacity=1, clearance=0.5), "quick").clearance < 1
        assert lagjax.solve(farm(points, capacity=2), "quick").clearance > 999


# These tests check the gradient.


@pytest.mark.parametrize(
    ("read", "points", "step"),
    [
        (farm, POINTS, 1e-3),
        (lambda points: routed(points, capacity=None, cables=[(1, 1), (3, 2.5)]), POINTS, 1e-3),
        (
            lambda points: farm(points, crs=4326, clearance=400, route=True),
            POINTS / 1e5 + (8, 55),
            1e-7,
        ),
        (
            lambda points: farm(points, crs=3857, capacity=1, clearance=150, route=True),
            np.add(POINTS, (9e5, 7e6)),
            0.1,
        ),
    ],
)
def test_the_gradient_is_that_of_finite_differences(read, points, step):
    result = lagjax.solve(read(points), "quick")
    assert result.routes is None or max(map(len, result.routes)) > 2
    differences = np.zeros(points.shape)
    for place in np.ndindex(points.shape):
        shift = np.zeros(points.shape)
        shift[place] = step
        above, below = (read(points + each).cost(result._chosen) for each in (shift, -shift))
        differences[place] = (above - below) / (2 * step)
    assert result.position_gradient == pytest.approx(differences, abs=1e-4 * abs(differences).max())


def test_there_is_no_gradient_without_coordinates():
    assert lagjax.solve(SpanningTree([(0, 1)], [1])).position_gradient is None


# These tests check decimal loads.


@pytest.mark.parametrize("seed", range(1, sample(3, 10)))
def test_decimal_loads_count_as_they_are_written(seed, tmp_path):
    whole = small_network(seed, "uneven", "cables")
    cables = [(0.3, 4), (0.1, 1), (0.25, 2.25), (0.4999, 3.5)]
    options = {"roots": whole.roots, "demands": whole.demands / 10, "cables": cables}
    problem = SpanningTree(whole.edges, whole.weights, **options)
    result = lagjax.solve(problem, certificate=True)
    assert result.upper_bound == next(iter(values_of(whole)), None)
    result.save_certificate(tmp_path / "proof.npz")
    lagjax.write(problem, tmp_path / "tenths.json")
    assert (
        lagjax.verify(tmp_path / "tenths.json", tmp_path / "proof.npz")["upper_bound"]
        == result.upper_bound
    )
    assert set(result.loads or ()) <= {0.1, 0.2, 0.3, 0.4}


def test_a_string_of_turbines_may_fill_its_cable_to_the_last_digit():
    edges = list(combinations(range(4), 2))
    weights = [10, 11, 12, 1, 5, 1]
    for capacity, cost in (28.5, 12), (28.49, 22):
        problem = SpanningTree(edges, weights, roots=[0], demands=9.5, capacity=capacity)
        assert lagjax.solve(problem, "quick").upper_bound == cost
    tight = SpanningTree(edges, weights, roots=[0], demands=9.5, capacity=9.4)
    assert (
        "a demand of 9.5, and none of its edges has room for more than"
        in lagjax.solve(tight).message
    )
    with pytest.raises(InputError, match="more than 6 decimals"):
        SpanningTree(edges, weights, roots=[0], demands=1 / 3, capacity=1)
