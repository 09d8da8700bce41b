"""Test that each heuristic, presolve and branching rule is chosen somewhere, and does its job."""

import math

import numpy as np
import pytest

import lagjax
from lagjax._model import SparseRows
from lagjax._presolve.presolvers import PRESOLVERS, presolver_for
from lagjax._runtime.devices import machine
from lagjax._search.branching import BRANCHINGS
from lagjax._search.dives import DIVERS, diver_for
from lagjax._search.heuristics.backtracking import _relative_to_choices
from lagjax._search.heuristics.improve import LOCAL_SEARCHES, local_search_for, search_locally
from lagjax._search.heuristics.repair import REPAIRERS, Hint, repaired, repairer_for
from lagjax._search.state import Search
from lagjax._search.strategies import STRATEGIES
from subproblems.support.clock import Deadline
from tests import oracles
from tests.instances import model_of, small
from tests.networks import small_network
from tests.sampling import usually

TREE = lagjax.generate("hamiltonian", 7)
CONFLICTS = [(0, 1), (2, 3), (4, 9), (6, 7), (1, 8), (3, 12)]
PROBLEMS = {
    "degrees": lagjax.DegreeTree(TREE.edges, TREE.weights, 2),
    "conflicts": lagjax.ConflictTree(TREE.edges, TREE.weights, CONFLICTS),
    "crowded": lagjax.ConflictTree(
        TREE.edges, TREE.weights, np.column_stack(np.triu_indices(21, 3))
    ),
    "mix": lagjax.SpanningTree(TREE.edges, TREE.weights, limits=3, conflicts=CONFLICTS),
    "stable set": lagjax.KStableSet([(0, 1), (1, 2), (3, 4)], [4, 1, 5, 2, 3], k=2),
    "cover": lagjax.Model([2, 3, 4], lagjax.oracles.subset(), rows=1 - np.eye(3), lower=1),
    "packing": lagjax.Model(
        [2, 3, 4, 1],
        lagjax.oracles.knapsacks([[1, 2], [2, 2]], 2),
        rows=np.eye(2)[:, [0, 1] * 2],
        lower=1,
    ),
    "network": small_network(1),
    "matching": small("wcm", 0),
}
# Each problem has its repair, local search, presolve, first branching rule, dive and strategy.
CHOSEN = {
    "degrees": ("degrees", "neighbourhoods", None, "violation", "likeliest", "local search"),
    "conflicts": ("descent", "tabu", "probing", "merits", "likeliest", "local search"),
    "crowded": ("descent", "tabu", "probing", "merits", "likeliest", "crowded conflicts"),
    "mix": ("walk", "walk", "propagation", "violation", "likeliest", "local search"),
    "stable set": ("greedy", "annealing", None, "merits", "likeliest", "local search"),
    "cover": ("flips", "exchanges", None, "pseudo-costs", "rows", "rows"),
    "packing": ("flips", "block moves", None, "pseudo-costs", "rows", "blocks"),
    "network": ("layout", "layouts", None, "arc", "arcs", "networks"),
    "matching": ("none", "none", None, "merits", "likeliest", "local search"),
}


def first(table, model):
    return next(each for each in table if each.applies(model))


def test_every_part_is_chosen_for_some_problem():
    tables = REPAIRERS, LOCAL_SEARCHES, PRESOLVERS, BRANCHINGS, DIVERS, STRATEGIES
    for table, names in zip(tables, zip(*CHOSEN.values(), strict=True), strict=True):
        assert {each.name for each in table} == set(names) - {None}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_gets_the_parts_that_suit_it(name):
    model = model_of(PROBLEMS[name])
    parts = (
        repairer_for(model),
        local_search_for(model, has_solution=True),
        presolver_for(model, model.is_mix),
        first(BRANCHINGS, model),
        diver_for(model),
        first(STRATEGIES, model),
    )
    assert tuple(each and each.name for each in parts) == CHOSEN[name]


@pytest.mark.parametrize("name", sorted(PROBLEMS.keys() - {"matching", "crowded"}))
def test_its_repair_is_feasible_and_its_local_search_comes_near_the_optimum(name):
    problem = PROBLEMS[name]
    model = model_of(problem)
    solution = repaired(model, Hint(model.weights, Deadline()))
    assert model.is_feasible(solution)
    settings = {"machine": machine("cpu", 1, None), "random": np.random.default_rng(0)}
    search = Search(model=model, deadline=Deadline(math.inf), **settings)
    search.offer_solution(solution)
    search_locally(search, None, search.deadline, 5)
    best = lagjax.solve(problem).upper_bound
    assert best <= search.upper_bound <= min(model.cost(solution), 1.1 * best)


@usually("cuts")
@pytest.mark.parametrize("method", ["sdp", "cuts", "conflicts", "lp", "linear", "rlt"])
def test_a_repair_takes_no_method_away_and_outlasts_the_presolve(method):
    edges = np.vstack([TREE.edges, [0, 7]])  # The last is a bridge, which probing contracts.
    weights = np.append(TREE.weights, 5)
    conflicts = [*CONFLICTS, (21, 5)]
    best = lagjax.solve(lagjax.ConflictTree(edges, weights, conflicts))
    asked = []

    def repair(costs, point):
        asked.append(len(costs))
        return best._chosen

    tree = lagjax.oracles.spanning_tree(edges)
    plain, aided = (
        lagjax.bound(lagjax.Model(weights, tree, conflicts=conflicts, **more), method, iterations=2)
        for more in ({}, {"repair": repair})
    )
    assert aided.lower_bound == plain.lower_bound <= oracles.optimum(best._source)
    assert aided.upper_bound == best.upper_bound and set(asked) <= {len(weights)}
    assert asked or plain.status == "optimal"


@pytest.mark.parametrize("seed", range(5))
def test_rows_counted_from_their_choices_keep_their_solutions(seed):
    random = np.random.default_rng(seed)
    # The third choice overlaps the others, and the last two rows miss a variable of the first.
    choices = [[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1, 0, 0], [0, 0, 1, 1, 0, 0, 1, 0]]
    weighted = random.integers(2, 10, (4, 8)) * random.choice([-1, 1], (4, 8))
    weighted[2:, 0] = 0
    matrix = np.vstack([choices, weighted]).astype(float)
    loads = weighted @ [1, 0, 0, 0, 1, 0, 1, 0]
    lower = np.array([1, 1, 1, -np.inf, loads[1] - 6, -np.inf, loads[3] - 6])
    upper = np.array([1, 1, 1, loads[0] + 6, np.inf, loads[2] + 6, np.inf])
    owners, variables = matrix.nonzero()
    rows = SparseRows(8, owners, variables, matrix[owners, variables], upper, lower)
    points = np.arange(256) >> np.arange(8)[:, None] & 1

    def solutions(rows):
        loads = (rows.matrix @ points).T
        return np.all((rows.lower_limits - 1e-9 <= loads) & (loads <= rows.limits + 1e-9), axis=1)

    shifted = _relative_to_choices(rows)
    assert solutions(rows).any()
    assert np.array_equal(solutions(shifted), solutions(rows))
    # No variable of the first choice now seems to help the first inequality.
    assert shifted.matrix.toarray()[3, :3].min() == 0
