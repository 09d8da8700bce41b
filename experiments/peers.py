"""Time `solve` beside what a user would otherwise write: a flow model with clique rows.

It runs in plain SCIP and in OR-Tools CP-SAT (`pip install ortools`), on the mstcc instances with a
known optimum and up to 50 vertices. Each solver has up to two cores, in a process of its own,
and 60 s or as many as the variable PEERS_SECONDS says.
Times leave out building the models and compiling. The quick mode takes every fifth instance.
`experiments.mixes` uses the same models.
"""

import json
import os
import time
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import lagjax
from experiments import published, timing
from experiments.timing import Row

LIMIT = float(os.environ.get("PEERS_SECONDS", 60))
SHIFT = 1.0


def build(problem: Any, variable: Any, add: Any) -> Any:
    """Build the model, in which vertex 0 sends a unit to each other vertex.

    Return its objective.
    """
    size = problem.num_vertices
    chosen = [variable(1) for _ in problem.weights]

    def total(amounts: np.ndarray) -> Any:
        return sum(int(amounts[edge]) * chosen[edge] for edge in np.flatnonzero(amounts))

    balance: list[Any] = [0] * size
    for (tail, head), used in zip(problem.edges.tolist(), chosen, strict=True):
        forth = variable(size - 1)
        back = variable(size - 1)
        add(forth + back <= (size - 1) * used)
        balance[head] = balance[head] + forth - back
        balance[tail] = balance[tail] + back - forth
    for inflow in balance[1:]:
        add(inflow == 1)
    add(sum(chosen) == size - 1)
    for clique in nx.find_cliques(nx.Graph(problem.conflicts.tolist())):
        add(sum(chosen[edge] for edge in clique) <= 1)
    if getattr(problem, "limits", None) is not None:
        for vertex, limit in enumerate(problem.limits.tolist()):
            add(total((problem.edges == vertex).any(axis=1)) <= limit)
    for amounts, limit in getattr(problem, "budgets", ()):
        add(total(amounts) <= int(limit))
    return total(problem.weights)


def scip(problem: Any) -> tuple[float, Any]:
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.setParam("limits/time", LIMIT)
    model.setObjective(
        build(
            problem, lambda top: model.addVar(vtype="B" if top == 1 else "C", ub=top), model.addCons
        )
    )
    return timing.seconds(model.optimize), model.getStatus() == "optimal" and model.getObjVal()


def cp_sat(problem: Any) -> tuple[float, Any]:
    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    solver = cp_model.CpSolver()
    model.minimize(build(problem, lambda top: model.new_int_var(0, top, ""), model.add))
    solver.parameters.max_time_in_seconds = LIMIT
    solver.parameters.num_workers = len(os.sched_getaffinity(0))
    started = time.perf_counter()
    status = solver.solve(model)
    return time.perf_counter() - started, status == cp_model.OPTIMAL and solver.objective_value


def ours(problem: Any) -> tuple[float, Any]:
    result = lagjax.solve(problem, time_limit=LIMIT)
    return result.seconds, result.status == "optimal" and result.upper_bound


SOLVERS = {"lagjax": ours, "SCIP": scip, "CP-SAT": cp_sat}


def row(solver: str, folder: Path, names: list[str]) -> Row:
    runs = timing.on_cores(2, __spec__.name, solver, *(published.find(folder, n) for n in names))
    for name, (_, value) in zip(names, runs, strict=True):
        assert not value or round(value) == published.table("mstcc")[name]["best_upper"], name
    return solver, *summary(runs)


def summary(runs: list[tuple[float, Any]]) -> Row:
    """Return how many were proved, and the shifted geometric mean of the seconds."""
    seconds = np.array([time if value else LIMIT for time, value in runs])
    mean = float(np.exp(np.log(seconds + SHIFT).mean()) - SHIFT)
    return f"{sum(bool(value) for _, value in runs)} of {len(runs)}", mean


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True, quick=True).parse_args()
    if options.child:
        print(
            json.dumps(
                [
                    SOLVERS[options.child[0]](lagjax.read(path, problem="mstcc"))
                    for path in options.child[1:]
                ]
            )
        )
    else:
        table = published.table("mstcc")
        small = ("z50", "CMST_25", "CMST_50")
        names = [n for n in table if n.startswith(small) and table[n]["status"] == "optimal"]
        names = names[2::5] if options.quick else names
        header = "solver", "proved", f"geometric mean of seconds, shifted by {SHIFT:g}"
        timing.print_rows(header, (row(solver, options.instances, names) for solver in SOLVERS))
