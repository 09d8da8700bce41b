"""The one model, on sets and rows that no tree problem has: covers, knapsacks and equalities."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import lagjax
from lagjax._model import Model, SparseRows, Subsets
from lagjax._model.standard import Standard
from lagjax._problems import Problem
from lagjax._proofs.checker import Refuted, oracles
from lagjax._proofs.checker.claims import searched
from lagjax._proofs.checker.instance import Instance
from lagjax._proofs.proof_log import Step
from tests.sampling import sample

SIZE = 10
POINTS = np.array(list(product((0, 1), repeat=SIZE)))
SHAPES = "cover", "knapsack", "equalities", "ranges"


class Program(Problem):
    """A 0–1 program, for the public calls."""

    kind = "program"
    _data = ("weights",)
    _mixes = True

    def __init__(self, costs, matrix, lower, upper, *, count=None, maximise=False):
        places = matrix.nonzero()
        rows = SparseRows(SIZE, *places, matrix[places], upper, lower)
        standard = Standard.of(Model(costs, Subsets(SIZE, count), (rows,)), maximise=maximise)
        super().__init__(np.empty((0, 2), int), SIZE, "program")
        self._assign(weights=costs, _standard=standard, _maximises=maximise)
        self._assign(rows=LinearConstraint(matrix, lower, upper), count=count)

    def _label(self, index):
        return index

    def values(self):
        loads = POINTS @ self.rows.A.T
        fits = np.all((self.rows.lb <= loads) & (loads <= self.rows.ub), axis=1)
        if self.count is not None:
            fits &= POINTS.sum(axis=1) == self.count
        return np.sort(POINTS[fits] @ self.weights)[:: -1 if self._maximises else 1]

    def lp(self):
        sign = -1 if self._maximises else 1
        size = (
            [] if self.count is None else [LinearConstraint(np.ones(SIZE), self.count, self.count)]
        )
        found = milp(sign * self.weights, constraints=[self.rows, *size], bounds=Bounds(0, 1))
        return sign * found.fun


def program(shape, seed):
    random = np.random.default_rng(seed)
    costs = random.integers(1, 30, SIZE).astype(float)
    endless = np.full(4, np.inf)
    if shape == "cover":
        matrix = np.maximum(random.random((8, SIZE)) < 0.3, np.eye(8, SIZE))
        return Program(costs, matrix, np.ones(8), np.full(8, np.inf))
    if shape == "knapsack":
        matrix = random.integers(1, 20, (4, SIZE)) / 4
        return Program(costs, matrix, -endless, matrix.sum(axis=1) / 2, maximise=True)
    matrix = random.integers(-3, 4, (4, SIZE)).astype(float)
    loads = matrix @ (random.permutation(SIZE) < 4)
    if shape == "equalities":
        return Program(costs - 12, matrix, loads, loads)
    return Program(costs - 12, matrix, loads - 1, loads + 1, count=4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_lagrangean_reaches_the_lp_and_never_passes_it(shape):
    problems = [program(shape, seed) for seed in range(sample(6, 20))]
    results = lagjax.bound(problems, "linear", iterations=5000)
    for problem, result in zip(problems, results, strict=True):
        assert result.status in ("optimal", "converged", "iteration_limit"), result.message
        sign = -1 if problem._maximises else 1
        bound = result.upper_bound if problem._maximises else result.lower_bound
        assert sign * bound <= sign * problem.lp() + 1e-6
        if result.status == "optimal":
            assert sign * math.ceil(sign * bound) == problem.values()[0]
        else:
            assert bound == pytest.approx(problem.lp(), abs=0.5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_search_agrees_with_enumeration_whatever_the_solutions_size(shape):
    sizes = set()
    for seed in range(sample(6, 20)):
        problem = program(shape, seed)
        result = lagjax.solve(problem, "branch-and-bound", threads=1)
        assert result.status == "optimal", result.message
        assert (
            math.ceil(result.lower_bound) == math.floor(result.upper_bound) == problem.values()[0]
        )
        sizes.add(len(result.solution))
    assert len(sizes) > 1 or shape in ("equalities", "ranges")


def test_rows_with_no_solution_are_proved_infeasible():
    twice = np.full((1, SIZE), 2.0)
    odd = Program(np.arange(SIZE) - 3.0, twice, np.array([19.0]), np.array([19.0]))
    assert lagjax.solve(odd, "branch-and-bound").status == "infeasible"


@pytest.mark.parametrize("count", [None, 0, 4])
def test_both_oracles_of_subsets_agree_with_enumeration(count):
    points = POINTS if count is None else POINTS[POINTS.sum(axis=1) == count]
    for costs in np.random.default_rng(0).integers(-5, 6, (20, SIZE)).astype(float):
        values = points @ costs
        for oracle in (Subsets(SIZE, count), oracles.Subsets(count)):
            cheapest = oracle.cheapest(costs)
            assert costs[cheapest].sum() == values.min() and oracle.ceiling(costs) == values.max()
            if count != 0:
                differs = points != np.isin(np.arange(SIZE), cheapest)
                rises = [values[column].min() - values.min() for column in differs.T]
                assert oracle.margins(costs, cheapest).tolist() == rises


def test_the_checker_takes_no_size_for_granted():
    """Each of three items is needed, and one of them gains. The optimum is 4."""
    costs = np.array([2.0, 3, -1])
    needed = tuple((-row, -1.0) for row in np.eye(3))
    instance = Instance(costs, oracles.Subsets(), np.empty((0, 2), int), budgets=needed)
    assert instance.ceiling() == 5 and instance.floor() == -1

    def split(*edges):
        return Step("split", (), {"edges": np.array(edges)})

    whole = [split(0, 1, 2), *(Step("empty", (child,)) for child in range(3)), Step("single", (3,))]
    assert searched(instance, whole) == Fraction(4)
    with pytest.raises(Refuted, match="more than one"):
        searched(instance, [split(0, 1), Step("single", (2,))])
    with pytest.raises(Refuted, match="do not show"):
        searched(instance, [split(0, 1), Step("empty", (2,))])
