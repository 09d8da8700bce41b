"""Time the compiled search beside other exact solvers, each in a new process on one core.

`batches` needs `ortools`. It solves 1000 scenarios by `solve(costs=)` and by `optimum`. CP-SAT
gets the first 40, with one worker and the best of four settings; a tour is its own circuit
constraint. A knapsack also goes to the branch-and-bound that OR-Tools has for knapsacks alone.
`trees` runs beside the Python of another installation, which the variable OTHER names.
`programs` solves MIPLIB files beside SCIP, and `proofs` also verifies each certificate.
Times leave out compilation, reading, and the building of a peer's models.
"""

import json
import math
import os
import pickle
import subprocess
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pyscipopt import Model, quicksum

import lagjax
from experiments import programs, published, timing
from lagjax import oracles

COUNT = 1000
PEER_COUNT = 40
TREE_VERTICES = 25
# The other installation may know no `costs=`, so it gets a list of problems.
SOLVE_OTHER = """
import json, pickle, sys, time, lagjax
kind, edges, many, rest = pickle.load(sys.stdin.buffer)
problems = [getattr(lagjax, kind)(edges, costs, **rest) for costs in many]
lagjax.solve(problems, threads=1)
started = time.perf_counter()
results = lagjax.solve(problems, threads=1)
print(json.dumps([time.perf_counter() - started, [each.upper_bound for each in results]]))
"""


def scenarios(name: str) -> tuple[lagjax.Model, np.ndarray]:
    """Return a knapsack with two rows, or a tour whose lengths vary by half, and its costs."""
    kind, number = name.split()
    size = int(number)
    random = np.random.default_rng(0)
    if kind == "knapsack":
        rows = random.integers(300, 800, (2, size))
        many = -random.integers(10, 100, (COUNT, size))
        return lagjax.Model(many[0], oracles.subset(), rows=rows, upper=125 * size), many
    edges = np.column_stack(np.triu_indices(size, 1))
    lengths = np.linalg.norm(np.diff(random.random((size, 2))[edges], axis=1)[:, 0], axis=1)
    many = np.rint(1000 * lengths * random.uniform(0.5, 1.5, (COUNT, len(edges)))).astype(int)
    rows = (edges == np.arange(size)[:, None, None]).any(axis=2)
    return lagjax.Model(many[0], oracles.one_tree(edges), rows=rows, lower=2, upper=2), many


def for_cp_sat(model: lagjax.Model, costs: np.ndarray) -> Any:
    from ortools.sat.python import cp_model

    program = cp_model.CpModel()
    if model.oracle.kind == "subset":
        chosen = [program.new_bool_var("") for _ in costs]
        for row, limit in zip(model.rows.toarray().astype(int), model.upper, strict=True):
            program.add(cp_model.LinearExpr.weighted_sum(chosen, row.tolist()) <= int(limit))
    else:
        edges = model.oracle.arguments["edges"]
        arcs = np.vstack([edges, edges[:, ::-1]]).tolist()
        chosen = [program.new_bool_var("") for _ in arcs]
        program.add_circuit([(*arc, used) for arc, used in zip(arcs, chosen, strict=True)])
        costs = np.tile(costs, 2)
    program.minimize(cp_model.LinearExpr.weighted_sum(chosen, costs.tolist()))
    return program


def by_cp_sat(model: lagjax.Model, many: np.ndarray, optima: np.ndarray) -> float:
    """Return its seconds for each instance, under the best of its settings."""
    from ortools.sat.python import cp_model

    built = [for_cp_sat(model, costs) for costs in many]
    least = math.inf
    for level, presolves in product((2, 1), (False, True)):
        solver = cp_model.CpSolver()
        solver.parameters.num_workers = 1
        solver.parameters.linearization_level = level
        solver.parameters.cp_model_presolve = presolves
        solver.parameters.cp_model_probing_level = 2 * presolves
        spent = 0.0
        for program, optimum in zip(built, optima, strict=False):
            solver.parameters.max_time_in_seconds = least - spent
            started = time.perf_counter()
            status = solver.solve(program)
            spent += time.perf_counter() - started
            if spent >= least or status != cp_model.OPTIMAL:
                break  # An earlier setting was faster.
            assert solver.objective_value == optimum
        else:
            least = spent
    return least / len(built)


def by_knapsack_solver(model: lagjax.Model, many: np.ndarray, optima: np.ndarray) -> float:
    from ortools.algorithms.python import knapsack_solver

    kind = knapsack_solver.SolverType.KNAPSACK_MULTIDIMENSION_BRANCH_AND_BOUND_SOLVER
    data = model.rows.toarray().astype(int).tolist(), model.upper.astype(int).tolist()
    started = time.perf_counter()
    for profits, optimum in zip((-many).tolist(), optima, strict=True):
        solver = knapsack_solver.KnapsackSolver(kind, "")
        solver.init(profits, *data)
        assert solver.solve() == -optimum
    return (time.perf_counter() - started) / len(many)


def batch(_: str, name: str) -> timing.Row:
    model, many = scenarios(name)
    first = lagjax.solve(model, costs=many)
    assert set(first.status) == {"optimal"}
    our_time = timing.fastest(partial(lagjax.solve, model, costs=many), 2) / COUNT
    function = jax.jit(jax.vmap(lagjax.optimum(model)))
    costs = jax.numpy.asarray(many, np.float32)
    traced = timing.fastest(lambda: jax.block_until_ready(function(costs)), 2) / COUNT
    assert np.array_equal(function(costs).value, first.upper_bound)
    peer = by_cp_sat(model, many[:PEER_COUNT], first.upper_bound)
    special: object = ""
    if model.oracle.kind == "subset":
        special = 1e3 * by_knapsack_solver(model, many, first.upper_bound)
    rate = f"{first.iterations.sum() / COUNT / our_time:,.0f}"
    return (
        name,
        1e3 * our_time,
        1e3 * traced,
        1e3 * peer,
        peer / our_time,
        special,
        rate,
        first[0].compile_seconds,
    )


def trees(folder: str, name: str) -> timing.Row:
    random = np.random.default_rng(0)
    if name.startswith("limits"):
        edges = np.column_stack(np.triu_indices(TREE_VERTICES, 1))
        most = int(name.split()[-1])
        kind = "DegreeTree"
        rest = {"limits": random.integers(2, most + 1, TREE_VERTICES)}
        many = random.integers(1, 100, (COUNT, len(edges)))
    else:
        instance: Any = lagjax.read(published.find(Path(folder), name))
        edges = instance.edges
        kind = "ConflictTree"
        rest = {"conflicts": instance.conflicts}
        many = random.integers(10, 31, (COUNT, len(edges)))
    problem = getattr(lagjax, kind)(edges, many[0], **rest)
    results = lagjax.solve(problem, costs=many)
    assert set(results.status) == {"optimal"}
    our_time = timing.seconds(partial(lagjax.solve, problem, costs=many)) / COUNT
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    data = pickle.dumps((kind, edges, many[:PEER_COUNT], rest))
    command = [os.environ["OTHER"], "-P", "-c", SOLVE_OTHER]
    seconds, optima = json.loads(subprocess.check_output(command, input=data, env=environment))
    assert optima == results.upper_bound[:PEER_COUNT].tolist()
    other = seconds / PEER_COUNT
    return name, results.iterations.mean(), 1e3 * our_time, 1e3 * other, other / our_time


def by_scip(model: lagjax.Model) -> tuple[float, float]:
    """Return its optimum and its seconds."""
    program = Model()
    program.hideOutput()
    chosen = [program.addVar(vtype="B", obj=cost) for cost in model.costs]
    for row, lower, upper in zip(model.rows.toarray(), model.lower, model.upper, strict=True):
        load = quicksum(row[at] * chosen[at] for at in np.flatnonzero(row))
        program.addCons(max(lower, -1e20) <= (load <= min(upper, 1e20)))
    program.optimize()
    return program.getObjVal(), program.getSolvingTime()


def program(folder: str, name: str) -> timing.Row:
    model = programs.read(folder, name)
    result = lagjax.solve(model, time_limit=60)
    optimum, seconds = by_scip(model)
    assert result.status == "optimal" and result.upper_bound == round(optimum)
    return name, result.iterations, result.seconds, result.compile_seconds, seconds


def proved(problem: Any, **options: Any) -> timing.Row:
    """Return the figures of a search with a certificate, and of its check."""
    result = lagjax.solve(problem, certificate=True, **options)
    with tempfile.TemporaryDirectory() as scratch:
        proof = Path(scratch, "proof.npz")
        result.save_certificate(proof)
        checking = timing.seconds(partial(lagjax.verify, problem, proof))
        size = proof.stat().st_size / 1e6
    rate = f"{result.iterations / result.seconds:,.0f}"
    return result.status, f"{result.iterations:,}", result.seconds, rate, size, checking


def proof(folder: str, name: str) -> timing.Row:
    if name != "market split":
        return name, *proved(lagjax.read(published.find(Path(folder), name)), time_limit=60)
    # This has four equations on 32 variables (Cornuéjols and Dawande, 1999). Half of the nodes are
    # leaves.
    random = np.random.default_rng(0)
    rows = random.integers(100, size=(4, 32))
    limits = rows.sum(axis=1) // 2
    model = lagjax.Model(
        random.integers(1, 100, 32), oracles.subset(), rows=rows, lower=limits, upper=limits
    )
    return name, *proved(model, nodes=2_000_000)


TREES = "limits of 2|limits up to 3|CMST_25_60_71_31|CMST_25_90_161_121|CMST_25_120_500_241"
TABLES: timing.Tables = {
    "batches": (
        batch,
        ["knapsack 32", "tour 20", "tour 50"],
        "`solve`, ms|`optimum`, ms|CP-SAT, ms|ratio|knapsack solver, ms|"
        "nodes a second|compiling, s",
    ),
    "trees": (trees, TREES.split("|"), "nodes|ms|the other, ms|ratio"),
    "programs": (
        program,
        ["p0033", "lseu", "stein27", "p0201", "p0282"],
        "nodes|lagjax, s|compiling, s|SCIP, s",
    ),
    "proofs": (
        proof,
        ["market split", "z50-200-995"],
        "status|nodes|s|nodes a second|MB|`verify`, s",
    ),
}


if __name__ == "__main__":
    os.environ["LAGJAX_CACHE"] = "0"
    timing.tables(__doc__, "experiments.exact", TABLES)
