"""Time set covers on one core, beside a SciPy loop, HiGHS and OR-Tools' PDLP (`ortools`).

Each solver is timed with the cheapest of its settings that reaches 99.8% of the LP's value. A dual
solution of a peer counts by the bound that it proves. Compilation and reading are left out.
"""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import lagjax
from experiments import published, timing

LARGE = "rail507", "scpnrg1", "scpnrh1"
SHARE = 0.998
ITERATIONS = [round(100 * 2 ** (step / 3)) for step in range(24)]


def read(folder: str, name: str) -> lagjax.Model:
    return lagjax.read(published.find(Path(folder), name), problem="scp")


def random_cover(rows: int, columns: int, density: float, seed: int) -> lagjax.Model:
    random = np.random.default_rng(seed)
    matrix = random.random((rows, columns)) < density
    matrix[np.arange(rows), random.integers(columns, size=rows)] = True
    costs = random.integers(1, 101, columns)
    return lagjax.Model(costs, lagjax.oracles.subset(), rows=sparse.csr_array(matrix), lower=1)


def bound(models: Any, iterations: int) -> Any:
    return lagjax.bound(models, iterations=iterations, heuristic=False)


def scipy_loop(model: lagjax.Model, iterations: int) -> None:
    """Take plain subgradient steps, with both products in the layout that suits them."""
    rows = model.rows
    columns = rows.T.tocsr()
    multipliers = np.zeros(rows.shape[0])
    best = -math.inf
    for step in range(iterations):
        reduced = model.costs - columns @ multipliers
        chosen = 1.0 * (reduced < 0)
        best = max(best, multipliers.sum() + reduced @ chosen)
        multipliers = np.maximum(multipliers + (1 - rows @ chosen) / (100 + step), 0)


def iteration(folder: str, name: str) -> timing.Row:
    model = read(folder, name)
    rule = "momentum:size=0.3,momentum=0.9,reach=7,tolerance=0"
    run = partial(lagjax.bound, model, rule=rule, iterations=2000, heuristic=False)
    count = run().iterations
    our_time = 1e6 * timing.fastest(run, 3) / count
    peer_time = 1e6 * timing.fastest(partial(scipy_loop, model, count), 3) / count
    return name, our_time, peer_time, peer_time / our_time


def highs(model: lagjax.Model, method: str) -> float:
    rows = model.rows
    result = linprog(model.costs, -rows, -model.lower, method=method, options={"presolve": False})
    return result.fun


def pdlp(model: lagjax.Model, iterations: int) -> float:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    rows = model.rows
    program = solver.QuadraticProgram()
    program.objective_vector = model.costs
    program.constraint_matrix = sparse.csc_matrix(rows)
    program.constraint_lower_bounds = model.lower
    program.constraint_upper_bounds = model.upper
    program.variable_lower_bounds = np.zeros(len(model.costs))
    program.variable_upper_bounds = np.ones(len(model.costs))
    settings = solvers_pb2.PrimalDualHybridGradientParams()
    settings.termination_criteria.iteration_limit = iterations
    prices = np.maximum(solver.primal_dual_hybrid_gradient(program, settings).dual_solution, 0)
    return prices.sum() + np.minimum(model.costs - prices @ rows, 0).sum()


def soonest(run: Callable[[int], bool], limits: Iterable[int] = ITERATIONS) -> float:
    """Time a run with the first limit on iterations that is enough."""
    enough = next((limit for limit in limits if run(limit)), None)
    return math.inf if enough is None else timing.fastest(partial(run, enough), 2)


def race(folder: str, name: str) -> timing.Row:
    model = read(folder, name)
    started = time.perf_counter()
    goal = SHARE * highs(model, "highs-ipm")
    by_highs = min(time.perf_counter() - started, timing.seconds(partial(highs, model, "highs-ds")))
    by_pdlp = soonest(lambda limit: pdlp(model, limit) >= goal)
    our_time = soonest(lambda limit: bound(model, limit).lower_bound >= goal)
    return name, our_time, by_highs, by_pdlp, min(by_highs, by_pdlp) / our_time


def cover(folder: str, name: str) -> timing.Row:
    best = round(published.table("scp")[name]["cft_best_of_10"])
    result = lagjax.solve(read(folder, name), time_limit=30)
    assert result.upper_bound
    return name, round(result.upper_bound), best, f"{result.upper_bound / best - 1:.1%}"


def batch(folder: str, name: str) -> timing.Row:
    rows, columns = map(int, name.split("×"))
    models = [random_cover(rows, columns, 10 / columns + 0.02, seed) for seed in range(256)]
    goals = SHARE * np.array([highs(model, "highs-ds") for model in models])
    peer_time = timing.fastest(lambda: [highs(model, "highs-ds") for model in models], 2)

    def reaches(limit: int) -> bool:
        return bool(np.all([each.lower_bound for each in bound(models, limit)] >= goals))

    our_time = soonest(reaches)
    return name, our_time, peer_time, peer_time / our_time


TABLES: timing.Tables = {
    "iteration": (iteration, ["scp41", "scpd1", *LARGE], "lagjax, µs|SciPy, µs|ratio"),
    "race": (race, LARGE, "lagjax, s|HiGHS, s|PDLP, s|ratio"),
    "cover": (cover, LARGE, "in 30 s|published|above it"),
    "batch": (batch, ["30×80", "50×200", "100×500"], "lagjax, s|HiGHS, s|ratio"),
}


if __name__ == "__main__":
    timing.tables(__doc__, "experiments.covers", TABLES)
