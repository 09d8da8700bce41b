"""Test each shortcut on a shape that defeats it, and each method on untuned shapes."""

import logging
from functools import partial
from itertools import combinations

import numpy as np
import pytest

import lagjax
from lagjax._bounds import presets
from lagjax._bounds.semidefinite import splitting
from lagjax._bounds.semidefinite.cone_host import Semidefinite, Tuning
from lagjax._search.heuristics import improve, neighbourhoods
from tests import oracles
from tests.conftest import tuning
from tests.instances import OFFERED, model_of
from tests.sampling import only_thorough, sample, usually

pytestmark = pytest.mark.usefixtures("optimised")

SHAPES = "hubs", "clusters", "spread"
ENDINGS = {"dcmst": "", "mstcc": "-conflicts", "qmstp": "-quadratic"}


def shaped(shape, kind, seed):
    if kind == "kstab":
        tree = shaped(shape, "mstcc", seed)
        return lagjax.KStableSet(tree.conflicts, tree.weights, 5)
    conflicts = 14 if kind == "mstcc" else None
    return lagjax.generate(shape + ENDINGS[kind], 7, edges=12, conflicts=conflicts, seed=seed)


@pytest.fixture
def growths(caplog):
    caplog.set_level(logging.INFO, "lagjax")
    return lambda: sum("grows or gives way" in message for message in caplog.messages)


@pytest.mark.parametrize("kind", ["dcmst", "mstcc", "qmstp", "kstab"])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_method_is_sound_and_never_silly(shape, kind):
    for seed in range(sample(1, 2)):
        problem = shaped(shape, kind, seed)
        for method in OFFERED[kind]:
            for iterations in (1, 200):
                result = lagjax.bound(problem, method, iterations=iterations, preprocess=False)
                oracles.assert_sound(problem, result)
                assert result.lower_bound >= oracles.trivial_bound(problem), result
        solved = lagjax.solve(problem)
        assert (solved.status, solved.upper_bound) == ("optimal", oracles.optimum(problem))


def test_a_priced_working_set_gives_the_bound_of_the_whole_graph():
    """Five hubs are near to all, so the cheap edges alone hold no feasible tree."""
    problem = lagjax.generate("hamiltonian", 128, seed=1)
    weights = np.where(problem.edges[:, 0] < 5, problem.weights // 100, problem.weights)
    problem = lagjax.DegreeTree(problem.edges, weights, 2)
    result = lagjax.bound(problem, "degree")
    costs = weights + result.multipliers[problem.edges].sum(axis=1)
    value = oracles.networkx_tree_cost(128, problem.edges, costs) - 2 * result.multipliers.sum()
    assert result.lower_bound == pytest.approx(value, rel=1e-9)
    assert result.lower_bound == pytest.approx(oracles.degree_lp(problem), rel=1e-4)


@only_thorough
def test_a_working_set_that_holds_no_tree_gives_way(growths):
    hubs = lagjax.generate("hubs", 100)
    problem = lagjax.DegreeTree(hubs.edges, hubs.weights, 2)
    result = lagjax.bound(problem, iterations=60_000)
    assert growths() and len(result.history) == result.iterations
    assert result.lower_bound == pytest.approx(oracles.degree_lp(problem), rel=2e-3)
    assert result.primal.sum() == pytest.approx(99, rel=1e-3)


@usually("clusters")
@pytest.mark.parametrize("shape", SHAPES)
def test_degree_comes_near_a_tree_on_every_shape(shape):
    results = lagjax.solve([lagjax.generate(shape, 100, seed=s) for s in range(2)], gap=0.02)
    assert all(result.gap <= 0.02 for result in results)


def test_a_working_set_of_conflicts_that_is_too_small_grows(tuned, growths):
    problem = lagjax.generate("carrabs", 30, edges=300, conflicts=9000)
    tuned("conflicts", build=partial(presets.conflicts, least=10**6))
    whole = lagjax.bound(problem, "conflicts", preprocess=False)
    tuned("conflicts", build=partial(presets.conflicts, least=64, density=0))
    partly = lagjax.bound(problem, "conflicts", preprocess=False)
    assert growths() and partly.lower_bound == pytest.approx(whole.lower_bound, rel=1e-4)
    start = partly.multipliers
    resumed = lagjax.bound(problem, "conflicts", iterations=1, warm_start=start, preprocess=False)
    assert resumed.lower_bound >= partly.lower_bound


@only_thorough
def test_a_pool_of_cuts_that_is_too_small_grows(tuned, growths):
    """Edges of nearly the same rank conflict, so the bound needs many long cliques."""
    edges = lagjax.generate("euclidean", 16).edges
    pairs = [(e, f) for e, f in combinations(range(120), 2) if f - e < 6]
    order = np.random.default_rng(0).permutation(120)
    problem = lagjax.ConflictTree(edges[order], np.arange(120), pairs)
    tuned("cuts", build=partial(presets.cuts, growth=0.25, entries_per_row=1))
    result = lagjax.bound(problem, "cuts", preprocess=False)
    exact = lagjax.bound(problem, "lp", preprocess=False)
    assert growths() and result.lower_bound == pytest.approx(exact.lower_bound, rel=5e-3)


@pytest.fixture(scope="module")
def large_enough_to_track():
    problem = lagjax.generate("cp1", 25, edges=260)
    never = partial(Semidefinite, tuning=Tuning(tracked_from=10**6))
    with tuning() as tuned:
        tuned("sdp", build=never)
        return problem, lagjax.bound(problem, "sdp", iterations=250).lower_bound


@only_thorough
def test_a_whole_sdp_run_in_a_subspace_agrees_with_full_decompositions(
    large_enough_to_track, growths
):
    problem, full = large_enough_to_track
    assert Semidefinite(model_of(problem), None).rank > 0
    tracked = lagjax.bound(problem, "sdp", iterations=250).lower_bound
    assert not growths() and tracked != full and tracked == pytest.approx(full, rel=2e-3)
    assert full > 1.2 * lagjax.bound(problem, "rlt", iterations=300).lower_bound


@only_thorough
def test_a_subspace_that_misses_eigenvectors_gives_way(
    large_enough_to_track, monkeypatch, tuned, growths, unstored
):
    def forgetful(matrix, normal, last):
        rows = last.basis[:3]
        return rows.T @ (rows @ matrix @ rows.T) @ rows, last

    problem, full = large_enough_to_track
    monkeypatch.setattr(splitting, "tracked_positive_part", forgetful)
    tuned("sdp", build=partial(Semidefinite, tuning=Tuning(tracked_share=0.5)))
    result = lagjax.bound(problem, "sdp", iterations=500)
    assert growths() and result.lower_bound == pytest.approx(full, rel=5e-3)


@usually("spread")
@pytest.mark.parametrize("shape", ["clusters", "spread"])
def test_the_caps_of_sdp_suit_the_costs_that_matter(shape):
    problem = lagjax.generate(f"{shape}-quadratic", 10)
    linear = lagjax.bound(problem, "rlt", iterations=sample(50_000, None)).lower_bound
    assert lagjax.bound(problem, "sdp", iterations=1500).lower_bound > 0.97 * linear


@only_thorough
def test_a_candidate_list_that_is_too_short_grows(monkeypatch):
    problem = lagjax.generate("hamiltonian", 25, seed=3)
    as_a_mix = lagjax.SpanningTree(problem.edges, problem.weights, limits=2)
    best = lagjax.solve(as_a_mix, "branch-and-cut").upper_bound
    monkeypatch.setattr(improve, "degree_rounds", partial(neighbourhoods.degree_rounds, density=1))
    lengths = set()
    search = neighbourhoods.Neighbourhoods

    def noting(problem, tree, candidates, prices):
        lengths.add(len(candidates))
        return search(problem, tree, candidates, prices)

    monkeypatch.setattr(neighbourhoods, "Neighbourhoods", noting)
    assert lagjax.solve(problem, "heuristic").upper_bound == best and len(lengths) > 1
