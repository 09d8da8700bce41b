"""Test `lagjax.Model` with every oracle and feature, against enumeration and LPs."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import lagjax
from experiments.classics import adams_johnson, gilmore_lawler
from lagjax import oracles
from lagjax._model import Fixings
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.claims import searched
from lagjax._proofs.checker.instance import Instance, whole
from lagjax._proofs.checker.oracles import CheckedSubsets
from lagjax._proofs.proof_log import ProofStep
from lagjax._search.heuristics.flips import Flips
from subproblems.support.clock import Deadline
from tests.easy_sets import COMPOSED, KINDS, random_nodes, within
from tests.models import oracle_of, small_model
from tests.sampling import sample, usually

ALL = (*KINDS, *COMPOSED, "own", "own, plain")
MIXES = (
    *((kind, "fractions") for kind in ALL),
    ("knapsacks", "wide"),
    ("subset", "separate", "conflicts", "fractions"),
    ("knapsacks", "pair costs", "conflicts"),
    ("assignment", "pair costs", "no rows"),
    ("spanning_tree", "no rows"),
)
MORE = [
    (kind, *features)
    for kind in ALL
    for features in (["wide"], ["separate", "conflicts"], ["pair costs"], ["conflicts", "no rows"])
]


def checked(model, result, folder):
    result.save_certificate(folder / "proof.npz")
    proved = lagjax.verify(model, folder / "proof.npz")
    assert (proved["status"] == "infeasible") == (result.status == "infeasible")
    assert proved.get("trusted") == result.trusted
    return proved


@usually("blocks fractions")
@pytest.mark.parametrize("mix", [*MIXES, *MORE[: sample(0, len(MORE))]], ids=" ".join)
def test_the_search_proves_the_best_few_or_that_there_is_none(mix, tmp_path):
    for seed in (1, 2, 4, 0, 3, 5)[: sample(3, 6)]:
        model, _, values = small_model(mix[0], seed, *mix[1:])
        wanted = 3 if seed % 2 else 1
        result = lagjax.solve(model, certificate=True, solutions=wanted, threads=1)
        assert result.status == ("optimal" if len(values) else "infeasible"), result.message
        assert [each["cost"] for each in result.solutions] == values[:wanted].tolist()
        assert all(model.is_feasible(each["solution"]) for each in result.solutions)
        checked(model, result, tmp_path)


@pytest.mark.parametrize("kind", ALL)
def test_the_bound_reaches_the_lp_over_the_easy_sets_hull_and_never_passes_it(kind, tmp_path):
    for seed in (0, 2, 1, 3)[: sample(2, 4)]:
        model, *_ = small_model(kind, seed, "fractions")
        points = oracle_of(kind, 0 if "own" in kind else seed)[1]
        units = abs(model.rows).max(axis=1).toarray()
        loads = model.rows @ points.T / units[:, None]
        lower, upper = model.lower / units, model.upper / units
        sign = -1 if model.maximise else 1
        inequalities = [-loads[0], loads[1]], [-lower[0], upper[1]]
        equations = [loads[2], np.ones(len(points))], [upper[2], 1]
        lp = linprog(sign * points @ model.costs, *inequalities, *equations).fun

        result = lagjax.bound(model, iterations=1500)
        bound = -result.upper_bound if model.maximise else result.lower_bound
        assert lp - 0.05 < bound <= lp + 2**-10
        assert result.multipliers.shape == (3,)
        checked(model, result, tmp_path)


@pytest.mark.parametrize("kind", ALL)
def test_the_hosts_oracle_and_the_checkers_agree_with_enumeration(kind):
    """The checker must see each margin that the host sees, and none beyond the true one."""
    oracle, points = oracle_of(kind, 0 if "own" in kind else 1)
    model = lagjax.Model(np.zeros(points.shape[1]), oracle)
    host = model._standard.model.oracle
    instance = whole(model)
    for member in points[:: 1 + len(points) // 20]:
        assert host.admits(np.flatnonzero(member)) and instance.oracle.holds(np.flatnonzero(member))

    for costs, forced, forbidden in zip(
        *random_nodes(points.shape[1], sample(60, 600), 0), strict=True
    ):
        is_member = (points == forced).all(axis=1).any()
        assert host.admits(np.flatnonzero(forced)) == is_member
        assert instance.oracle.holds(np.flatnonzero(forced)) == is_member
        fixings = Fixings(forced, forbidden & ~forced)
        node = instance.fixing(*fixings)
        left = within(points, *fixings)
        values = left @ costs
        terms, chosen = host.least(costs, fixings)
        assert terms.sum() == node.cheapest(costs) == values.min(initial=np.inf)
        if not len(left):
            continue
        assert values.max() <= host.ceiling(costs)
        differs = left != np.isin(np.arange(len(costs)), chosen)
        rises = np.array(
            [values[member].min(initial=np.inf) - values.min() for member in differs.T]
        )
        order = fixings.ordering(costs)
        with np.errstate(invalid="ignore"):
            ours = host.margins(order, chosen)
            theirs = node.oracle.margins(order, node.oracle.cheapest(order))
        assert np.all(((ours <= theirs) & (theirs <= rises))[fixings.free])
        if kind not in ("arborescence", "own", "own, plain"):
            assert np.all((ours == rises)[fixings.free])


@pytest.mark.parametrize("kind", ["arborescence", "assignment", "knapsacks", "own, plain"])
def test_oracles_that_add_lose_no_digit_the_wrong_way(kind):
    """The sums differ only where float64 rounds them."""
    oracle, points = oracle_of(kind, 0)
    model = lagjax.Model(np.zeros(points.shape[1]), oracle)
    random = np.random.default_rng(0)
    for unit in (1e-300, 1.0, 1e90) * 8:
        costs = unit * (
            random.integers(-2, 2, points.shape[1]) / 3 + 1e-16 * random.random(points.shape[1])
        )
        exact = min(points @ np.array(list(map(Fraction, costs))))
        ours = sum(map(Fraction, model._standard.model.oracle.least(costs)[0]))
        assert exact - Fraction(1e-10 * unit) < ours <= whole(model).cheapest(costs) <= exact


def test_a_row_has_no_tolerance():
    model = lagjax.Model([-1, -1, -1], oracles.subset(), rows=[0.1, 0.2, 0.3], lower=0.3, upper=0.3)
    assert not model.is_feasible([0, 1]) and model.is_feasible([2])
    assert lagjax.solve(model).solution == [2]


def test_the_heuristic_finds_solutions_with_no_repair():
    for kind in KINDS[:: sample(3, 1)]:
        model, _, values = small_model(kind, 1, "fractions")
        result = lagjax.solve(model, "heuristic", threads=1)
        assert model.is_feasible(result.solution) and result.lower_bound <= values[0]


@usually("both signs")
@pytest.mark.parametrize("kind", ["cover", "packing", "both signs"])
def test_row_weighting_goes_from_nothing_through_feasible_sets_to_the_optimum(kind):
    random = np.random.default_rng(0)
    rows = 1.0 * (random.random((25, 30)) < 0.2)
    costs = random.integers(10, 30, 30)
    lower, upper = 1, np.inf
    if kind == "packing":
        costs, lower, upper = -costs, -np.inf, 1
    if kind == "both signs":
        costs, rows, lower, upper = costs - 20, rows * random.normal(size=rows.shape), -1, 0.7
    best = milp(
        costs, integrality=1, bounds=Bounds(0, 1), constraints=LinearConstraint(rows, lower, upper)
    )
    problem = lagjax.Model(costs, oracles.subset(), rows=rows, lower=lower, upper=upper)
    flips = Flips.near(problem._standard.model, costs, np.empty(0, int), 1)
    cost = math.inf
    for _ in range(150):
        for solution in flips.explore(cost, random, Deadline()):
            loads = rows[:, solution].sum(axis=1)
            assert np.all((lower <= loads) & (loads <= upper)) and costs[solution].sum() < cost
            cost = costs[solution].sum()
    assert cost == pytest.approx(best.fun)


def test_gl_is_the_textbook_bound_and_rlt_reaches_the_linearisation(tmp_path):
    size = 5
    flows, distances = np.random.default_rng(0).integers(0, 9, (2, size, size))
    pairs = np.kron(flows, distances)
    model = lagjax.Model(np.zeros(size**2), oracles.assignment(size), pair_costs=pairs)
    gl = lagjax.bound(model, "gl")
    assert gl.lower_bound == gilmore_lawler(flows, distances)
    rlt = lagjax.bound(model, "rlt", iterations=4000)
    lp = adams_johnson(pairs, size)
    assert 0.995 * lp < rlt.lower_bound <= math.ceil(lp)
    for result in gl, rlt:
        checked(model, result, tmp_path)


def test_the_checker_takes_no_size_for_granted():
    """Three items are all needed, and one of them gains. The optimum is 4."""
    costs = np.array([2.0, 3, -1])
    needed = tuple((-row, -1.0) for row in np.eye(3))
    instance = Instance(costs, CheckedSubsets(), np.empty((0, 2), int), budgets=needed)
    assert instance.ceiling() == 5 and instance.floor() == -1

    def split(*edges):
        return ProofStep("split", (), {"edges": np.array(edges)})

    steps = [
        split(0, 1, 2),
        *(ProofStep("empty", (child,)) for child in range(3)),
        ProofStep("single", (3,)),
    ]
    assert searched(instance, steps) == Fraction(4)
    with pytest.raises(Refuted, match="more than one"):
        searched(instance, [split(0, 1), ProofStep("single", (2,))])
    with pytest.raises(Refuted, match="do not show"):
        searched(instance, [split(0, 1), ProofStep("empty", (2,))])
