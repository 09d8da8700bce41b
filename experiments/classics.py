"""Solve tours, generalised assignments and quadratic assignments as models, on one core.

Times leave out compilation and reading. SCIP solves the textbook program with its own defaults.
"""

import math
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

import lagjax
from experiments import published, timing
from experiments.covers import soonest

SECONDS = 60
TOURS = "berlin52 st70 eil76 pr76 rat99 kroA100 rd100 eil101 lin105 ch130".split()  # noqa: SIM905


def read(folder: str, name: str, problem: str) -> lagjax.Model:
    model = lagjax.read(published.find(Path(folder), name), problem=problem)
    assert isinstance(model, lagjax.Model)
    return model


def held_karp(folder: str, name: str) -> timing.Row:
    run = partial(lagjax.bound, read(folder, name, "tsp"), heuristic=False)
    limit = run(rule="momentum:size=2,momentum=0.97,tolerance=1e-7", iterations=50_000).lower_bound
    assert limit
    seconds = soonest(lambda count: (run(iterations=count).lower_bound or 0) >= 0.9999 * limit)
    return name, f"{limit:.1f}", seconds


def tour(folder: str, name: str) -> timing.Row:
    result = lagjax.solve(read(folder, name, "tsp"), time_limit=SECONDS)
    optimum = published.table("tsplib")[name]["optimum"]
    assert result.lower_bound <= optimum <= result.upper_bound
    return name, result.status, f"{result.gap:.2%}", result.iterations, result.seconds


def by_scip(model: lagjax.Model) -> tuple[float, float, float]:
    """Return SCIP's two bounds, and its seconds."""
    from pyscipopt import Model, quicksum

    sizes = model.oracle.arguments["sizes"]
    program = Model()
    program.hideOutput()
    program.setParam("limits/time", SECONDS)
    assigned = np.array([program.addVar(vtype="B", obj=cost) for cost in model.costs])
    assigned = assigned.reshape(sizes.shape)
    for job in assigned.T:
        program.addCons(quicksum(job) == 1)
    for jobs, load, room in zip(assigned, sizes, model.oracle.arguments["capacities"], strict=True):
        program.addCons(quicksum(jobs * load.tolist()) <= int(room))
    program.optimize()
    return program.getDualbound(), program.getPrimalbound(), program.getSolvingTime()


def assignment(folder: str, name: str) -> timing.Row:
    model = read(folder, name, "gap")
    result = lagjax.solve(model, time_limit=SECONDS)
    known = published.table("gap")[name]
    assert result.lower_bound <= known["best_upper"] and result.upper_bound >= known["best_lower"]
    cells: list[object] = []
    for lower, upper, seconds in (
        (result.lower_bound, result.upper_bound, result.seconds),
        by_scip(model),
    ):
        assert lower and upper
        whole = math.ceil(lower - 1e-6)
        cells += [f"{whole}–{upper:.0f}", 100 * (1 - whole / round(upper)), seconds]
    return name, *cells


def gilmore_lawler(flows: np.ndarray, distances: np.ndarray) -> float:
    """Return the textbook's bound, in which each pair of rows has its least scalar product."""
    others = ~np.eye(size := len(flows), dtype=bool)
    rising = np.sort(flows[others].reshape(size, -1))
    falling = -np.sort(-distances[others].reshape(size, -1))
    prices = rising @ falling.T + np.outer(flows.diagonal(), distances.diagonal())
    return float(prices[linear_sum_assignment(prices)].sum())


def adams_johnson(pair_costs: np.ndarray, size: int) -> float:
    """Return the value of Adams and Johnson's LP, with a variable for each two cells that fit."""
    cells = np.arange(size**2)
    lines = np.array([cells // size, size + cells % size])
    fit = np.all(lines[:, :, None] != lines[:, None], axis=0) | (cells[:, None] == cells)
    ones, others = np.nonzero(fit)
    _, names = np.unique(np.minimum(ones, others) * size**2 + np.maximum(ones, others), False, True)
    diagonal = names[ones == others]
    # In each line, the products with a cell add up to that cell; and the cells themselves to 1.
    products = 2 * size**3
    rows = [*(2 * size * ones + lines[:, others]), np.arange(products), *(products + lines)]
    columns = [names, names, diagonal.repeat(2 * size), diagonal, diagonal]
    values = np.repeat([1, 1, -1, 1, 1], list(map(len, columns)))
    matrix = sparse.csr_array((values, (np.concatenate(rows), np.concatenate(columns))))
    limits = np.arange(products + 2 * size) >= products
    costs = np.bincount(names, pair_costs[ones, others])
    return linprog(costs, A_eq=matrix, b_eq=limits, method="highs-ipm").fun


def quadratic(folder: str, name: str) -> timing.Row:
    model = read(folder, name, "qap")
    size, *numbers = published.find(Path(folder), name).read_text().split()
    textbook = gilmore_lawler(*np.array(numbers, float).reshape(2, int(size), -1))
    gl = lagjax.bound(model, "gl").lower_bound
    rlt = lagjax.bound(model, "rlt")
    assert rlt.lower_bound and model.pair_costs is not None
    share = "-"
    if int(size) <= 12:
        share = f"{rlt.lower_bound / adams_johnson(model.pair_costs, int(size)):.2%}"
    return name, f"{gl:.0f}", f"{textbook:.0f}", f"{rlt.lower_bound:.1f}", share, rlt.seconds


TABLES: timing.Tables = {
    "held-karp": (held_karp, ["pr1002", "pr2392"], "converged value|to 0.01%, s"),
    "tour": (tour, TOURS, "status|gap|nodes|s"),
    "gap": (
        assignment,
        [*published.table("gap")],
        "lagjax's bounds|gap, %|s|SCIP's bounds|gap, %|s",
    ),
    "qap": (quadratic, [*published.table("qap")], "gl|textbook|rlt|of the LP|s"),
}


if __name__ == "__main__":
    timing.tables(__doc__, "experiments.classics", TABLES)
