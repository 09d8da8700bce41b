"""Test capacities, cables and crossings against enumeration."""

import pickle
from collections import Counter
from itertools import combinations, product

import jax
import networkx as nx
import numpy as np
import pytest

import lagjax
from experiments.capacities import farm
from experiments.programs import straight_farm
from lagjax import InputError, SpanningTree
from lagjax._proofs.checker.geometry import CheckedDrawing
from lagjax._proofs.checker.instance import network_of
from lagjax._proofs.proof_log import ProofStep
from subproblems import crossings
from subproblems.crossings import crossing_pairs
from tests.networks import cost_of, cross, loads_of, small_network, values_of, walks
from tests.proofs.test_certificates import forge
from tests.sampling import only_thorough, sample, usually
from tests.search.test_proofs import assert_verifies, steps_of
from tests.search.test_proofs import forge as forge_search

MIXES = [
    "uneven roots negative",
    "each roots",
    "cables maximise",
    "cables uneven fractions",
    "merged roots",
    "points cables",
    "mixed uneven points",
    "strings points roots",
    "strings merged negative",
    "free points maximise",
    "free points mixed roots",
]
PATH = [(0, 1), (1, 2), (2, 3)], [1, 1, 1]
STAR = [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3)], [5, 5, 5, 1, 1]
LINE = [(0, 0), (1, 0), (2, 0), (3, 1)]


@usually("cables maximise", "strings points roots")
@pytest.mark.parametrize("mix", MIXES)
def test_the_search_proves_the_best_few_or_that_there_is_none(mix, tmp_path):
    # In a usual run, the mixes take turns with the two first seeds.
    for seed in sample([1 + MIXES.index(mix) % 2], range(1, 12)):
        problem = small_network(seed, *mix.split())
        values = values_of(problem)
        wanted = 1 if seed % 2 or "merged" in mix else 3
        result = lagjax.solve(problem, certificate=True, solutions=wanted, threads=1)
        assert result.status == ("optimal" if values else "infeasible"), result.message
        assert [each["cost"] for each in result.solutions] == pytest.approx(values[:wanted], 1e-14)
        assert_verifies(problem, result, tmp_path / "c.npz")
        if result.loads:
            assert result.loads == loads_of(problem, sorted(result._chosen))
        bounded = lagjax.bound(problem, iterations=300, threads=1)
        if values:
            assert bounded.lower_bound <= values[0]
            assert bounded.upper_bound is None or values[0] <= bounded.upper_bound
        assert_verifies(problem, bounded, tmp_path / "c.npz")


@pytest.mark.parametrize("mix", ["cables points mixed", "merged roots", "each uneven"])
def test_the_problem_knows_the_cost_of_each_set_of_edges(mix):
    problem = small_network(1, *mix.split())
    for tree in list(combinations(range(14), 7 - len(problem.roots)))[::5]:
        cost = cost_of(problem, tree)
        assert problem.is_feasible(tree) == (cost is not None)
        assert cost is None or problem.cost(tree) == cost


@usually("branches-0", "strings-0")
@pytest.mark.parametrize("seed", range(sample(2, 10)))
@pytest.mark.parametrize("shape", ["branches", "strings"])
def test_the_three_dynamic_programs_agree_with_enumeration(seed, shape):
    problem = small_network(seed, "uneven", "roots", shape)
    oracle = problem._standard.model.oracle
    random = np.random.default_rng(seed)
    costs = random.integers(-9, 9, oracle.size) * 1.0
    costs[random.random(oracle.size) < 0.2] = np.inf
    names = zip(*oracle.arcs[oracle.which].T.tolist(), oracle.levels.tolist(), strict=True)
    by_feeder = walks(problem, list(names))
    gains = [min([0, *(costs[walk].sum() for walk in each)]) for each in by_feeder]
    rises = np.full(oracle.size, np.inf)
    for gain, each in zip(gains, by_feeder, strict=True):
        for walk in each:
            rises[walk] = np.minimum(rises[walk], costs[walk].sum() - gain)

    checker = network_of(problem).variables(np.ones(14, bool)).program(costs)
    assert sum(gains) - 1e-9 < oracle.least(costs)[0].sum() <= checker.value() <= sum(gains)
    cheapest = oracle.cheapest(costs)
    assert costs[cheapest].sum() == sum(gains) < 0
    best = [
        [Counter(walk) for walk in each if costs[walk].sum() == gain] if gain else [Counter()]
        for gain, each in zip(gains, by_feeder, strict=True)
    ]
    assert any(sum(walk, Counter()) == Counter(cheapest.tolist()) for walk in product(*best))
    for computed in oracle.margins(costs, cheapest), checker.rises():
        assert computed == pytest.approx(rises, abs=1e-9)
    traced = oracle.traced((7, oracle.size))
    for kernel in type(traced).argmin, type(traced)._derived:
        uses = jax.jit(kernel)(traced, costs.astype(np.float32))
        assert uses.cost == sum(gains)
        assert np.asarray(uses.chosen) @ np.nan_to_num(costs, posinf=1e6) == pytest.approx(
            sum(gains)
        )


@pytest.mark.parametrize("unit", [1, 0.1, 1e-170, 2.0**40 + 1])
def test_crossings_are_exact_on_links_that_touch_or_overlap(unit):
    points = np.column_stack(divmod(np.arange(12), 4))[[0, 1, 2, 3, 5, 6, 8, 10]] * unit + 3 * unit
    edges = np.array(list(combinations(range(8), 2)))
    pairs = np.array(list(combinations(range(len(edges)), 2)))
    wanted = [cross(points, *edges[pair].tolist()) for pair in pairs]
    crossing = crossing_pairs(points, edges, edges)
    assert crossing[crossing[:, 0] < crossing[:, 1]].tolist() == pairs[wanted].tolist()
    drawing = CheckedDrawing.of(SpanningTree(edges, np.ones(len(edges)), no_crossings=points))
    assert [drawing.any_cross(pair) for pair in pairs] == wanted


@usually("branch-and-bound")
@pytest.mark.parametrize("method", ["branch-and-cut", "branch-and-bound", "ranking"])
def test_crossings_that_are_not_listed_still_bind(method, monkeypatch, tmp_path):
    monkeypatch.setattr(
        "lagjax._model.crossings.Crossings.likely", lambda *_: np.empty((0, 2), int)
    )
    problem = small_network(2, "free", "points", "maximise")
    result = lagjax.solve(problem, method, certificate=method == "branch-and-bound")
    assert result.status == "optimal" and result.lower_bound == values_of(problem)[0]
    if method == "branch-and-bound":
        assert_verifies(problem, result, tmp_path / "c.npz")


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        (STAR, {"capacity": 1, "limits": [2, 3, 3, 3]}, "feeders can carry 2, and the demand is 3"),
        (STAR, {"capacity": 3, "demands": [0, 1, 4, 1]}, "vertex 2 has a demand of 4"),
        (PATH, {"cables": [(2, 1)]}, "feeders can carry 2"),
        (STAR, {"capacity": 2, "forbidden": [2, 4]}, "cut off"),
        (STAR, {"no_crossings": LINE, "required": [1]}, "passes over 1"),
    ],
)
def test_plain_infeasibility_is_explained_and_proved(graph, options, cause, tmp_path):
    problem = SpanningTree(*graph, roots=[0], **options)
    result = lagjax.bound(problem)
    assert result.status == "infeasible" and cause in result.message
    assert_verifies(problem, result, tmp_path / "c.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"capacity": 2, "roots": None}, "needs roots"),
        ({"capacity": 2, "cables": [(2, 1)]}, "cannot be mixed"),
        ({"capacity": 2, "pair_costs": np.ones((3, 3))}, "and pair_costs cannot be mixed"),
        ({"demands": [1, 1, 1, 1]}, "need a capacity"),
        ({"capacity": 2, "demands": [0, 1, 0, 1]}, "vertex 2 must be above 0"),
        ({"capacity": -2.5}, "capacity"),
        ({"capacity": [2, 2]}, "capacity"),
        ({"cables": [(2, -1)]}, "a price must be"),
        ({"cables": []}, "at least one"),
        ({"no_crossings": True}, "takes the vertices' points"),
        ({"no_crossings": [(0, 0), (1, 1), (-0.0, 0), (2, 2)]}, "0 and 2 are in one place"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        SpanningTree(*PATH, **{"roots": [0]} | options)


def test_a_result_gives_each_edges_load_and_cable():
    graph = nx.Graph([("s", "a", {"weight": 2}), ("a", "b", {"weight": 3})])
    nx.set_node_attributes(graph, {"a": 1, "b": 2}, "power")
    cables = {"thin": (2, 10), "dear": (2, 50), "thick": (5, 30)}
    problem = SpanningTree.from_networkx(graph, roots=["s"], demands="power", cables=cables)
    record = lagjax.solve(pickle.loads(pickle.dumps(problem))).to_dict()
    assert (record["upper_bound"], record["loads"]) == (90, [3, 2])
    assert record["cables"] == ["thick", "thin"]
    assert [each["length"] for each in record["cable_lengths"]] == [3, 0, 2]
    roomy = lagjax.solve(SpanningTree(*STAR, roots=[0], capacity=10**9))
    assert roomy.upper_bound == 7 and max(roomy.loads) == 3


def appended(*cut):
    return {"multipliers": lambda stored: np.append(stored, cut)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lower_bound": lambda bound: bound + 1.5}, "proves only"),
        ({"infeasible": lambda _: True}, "proves only"),
        ({"method": lambda _: "linear"}, "no method"),
        ({"solution": lambda stored: np.array([0, 3, 4])}, "not feasible"),  # It overloads.
        (appended(9, 1, 2, 2, 0, 1), "holds a root"),
        (appended(9, 1, 2, 2, 1, 1), "and a set"),
        (appended(-9, 1, 2, 1, 1), "0 or more"),
        (appended(9, 1, -3, 1, 1), "fraction"),
        (appended(9, 0, -1, 2, 0, 1), "no clique"),
        (appended(9, 1, 2, 5, 1), "cut short"),
    ],
)
def test_false_certificates_are_refused(change, cause, tmp_path):
    problem = SpanningTree(*STAR, roots=[0], capacity=2)
    lagjax.bound(problem, iterations=300).save_certificate(tmp_path / "c.npz")
    forge(tmp_path / "c.npz", True, **change)
    with pytest.raises(InputError, match=cause):
        lagjax.verify(problem, tmp_path / "c.npz")


def test_false_searches_are_refused(tmp_path):
    problem = SpanningTree(*STAR, roots=[0], capacity=2)
    path = tmp_path / "c.npz"
    lagjax.solve(problem, certificate=True, solutions=3).save_certificate(path)
    assert "part" in {step.kind for step in steps_of(problem, path)}
    every = np.arange(problem._standard.model.num_variables)
    nothing = {"multipliers": np.zeros(3), "forced": every[:0], "forbidden": every[1:]}
    for steps, cause in [
        ([ProofStep("part", (), {"first": every[:1], "second": every[2:3]})], "leave one vertex"),
        ([ProofStep("part", (), {"first": every[:1], "second": every[:1]})], "must be apart"),
        ([ProofStep("split", (), {"edges": every[:1]})], "not split"),
        ([ProofStep("single")], "more than one"),
        ([ProofStep("empty")], "do not show"),
        ([ProofStep("bound", (), nothing, "capacity"), ProofStep("empty")], "proves only"),
    ]:
        forge_search(problem, path, steps)
        with pytest.raises(InputError, match=cause):
            lagjax.verify(problem, path)


def test_a_tight_farm_gets_a_layout_at_once_and_then_a_proof(tmp_path):
    problem = farm(36, capacity=4, limits=[9, *[36] * 36])
    first = lagjax.bound(problem, iterations=1)
    options = {"checkpoint": tmp_path / "search", "certificate": True, "gap": 1e-5}
    lagjax.solve(problem, nodes=1, **options)
    result = lagjax.solve(problem, **options)
    assert result.gap <= 1e-5 and result.upper_bound <= first.upper_bound < 1.1 * result.upper_bound
    assert float(cost_of(problem, result._chosen)) == pytest.approx(result.upper_bound)
    assert_verifies(problem, result, tmp_path / "c.npz")


@only_thorough
def test_a_search_goes_on_from_a_checkpoint_and_on_a_cluster(cluster, tmp_path):
    problem = small_network(2, "uneven", "points")
    options = {"checkpoint": tmp_path / "search", "certificate": True, "solutions": 4}
    assert lagjax.solve(problem, nodes=2, **options).status == "iteration_limit"
    result = lagjax.solve(problem, scheduler=cluster[0], **options)
    assert [each["cost"] for each in result.solutions] == values_of(problem)[:4]
    assert_verifies(problem, result, tmp_path / "c.npz")


@only_thorough
def test_sweeps_warm_starts_and_dual(tmp_path):
    problem = small_network(3, "cables", "negative")
    best = values_of(problem)[0]
    swept = lagjax.sweep([problem, problem], "rounds:size=0.1,0.3", iterations=600)
    assert all(best - 3 < row["lower_bound"] <= best for row in swept)
    bounded = lagjax.bound(problem, iterations=600)
    bounded.save_certificate(tmp_path / "c.npz")
    again = lagjax.bound(problem, warm_start=tmp_path / "c.npz", iterations=1)
    assert again.lower_bound >= bounded.lower_bound - 1e-9

    function = lagjax.dual(problem, iterations=400)
    many = np.array([problem.weights, -problem.weights], np.float32)
    outcome = jax.vmap(function)(many)
    other = SpanningTree(problem.edges, many[1], roots=problem.roots, cables=problem.cables)
    optima = np.array([best, values_of(other)[0]], float)
    proved = function.certify(many, outcome.multipliers)
    assert np.all(proved <= optima) and proved == pytest.approx(optima, abs=8)
    assert np.asarray(outcome.value) == pytest.approx(proved, abs=0.1)
    assert np.asarray(outcome.primal).sum(axis=1) == pytest.approx(6, abs=0.3)


@only_thorough
@pytest.mark.usefixtures("optimised")
def test_the_published_optima(instances):
    for name, optimum in [("TC80-1", 1099), ("TE80-1", 2544)][: sample(1, 2)]:
        result = lagjax.solve(instances / "cmst" / f"{name}.TXT", capacity=5)
        assert (result.status, result.upper_bound) == ("optimal", optimum)
    result = lagjax.solve(instances / "cables/data_16.turb", max_feeders=4, no_crossings=True)
    assert result.upper_bound == pytest.approx(8054844.9, abs=0.01)


def test_many_links_have_the_crossings_that_each_pair_shows():
    random = np.random.default_rng(0)
    points = 1.0 * random.permutation(np.argwhere(np.ones((30, 30))))[:400]
    edges = np.unique(np.sort(random.integers(400, size=(900, 2))), axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    every = np.argwhere(np.ones((len(edges),) * 2))
    wanted = every[crossings.cross(points, edges[every[:, 0]], edges[every[:, 1]])]
    assert np.array_equal(crossing_pairs(points, edges, edges), wanted)


@pytest.mark.usefixtures("optimised")
def test_a_site_that_obstacles_leave_few_feeders_gets_a_layout(instances):
    farm = straight_farm(instances / "sites/cazzaro_2022.json", capacity=8)
    result = lagjax.solve(farm, nodes=1, gap=sample(1, 0), threads=1)
    chosen = sorted(result._chosen)
    assert max(loads_of(farm, chosen)) <= 8
    links = combinations(farm.edges[chosen].tolist(), 2)
    assert not any(cross(farm.no_crossings, *pair) for pair in links)
