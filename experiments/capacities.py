"""Solve capacitated trees from the literature, and a farm of 1000 turbines, on one core.

The cable instances are complete graphs with no crossings, solved to a gap of 0.01% in at most 60 s.
Times leave out compilation, which each row pays anew.
"""

import resource
from pathlib import Path

import numpy as np

import lagjax
from experiments import published, timing

SECONDS = 60
TERMINALS = [
    *(
        f"{name}:{most}"
        for name in ("TC40-1", "TC40-2", "TE40-1", "TE40-2", "TE40-3")
        for most in (3, 5, 10)
    ),
    *(f"{name}:{most}" for name in ("TC80-1", "TE80-1") for most in (5, 10, 20)),
]


def farm(turbines: int, seed: int = 0, **options: object) -> lagjax.SpanningTree:
    """Return a shaken grid around one substation, as a complete graph with no crossings."""
    random = np.random.default_rng(seed)
    side = int(np.ceil(turbines**0.5))
    points = np.column_stack(divmod(np.arange(turbines), side)) * 1000.0
    points = np.vstack([points.mean(axis=0) + 333, points + random.normal(0, 150, points.shape)])
    edges = np.column_stack(np.triu_indices(len(points), 1))
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    return lagjax.SpanningTree(edges, lengths, roots=[0], no_crossings=points, **options)  # type: ignore[arg-type]


def cells(result: lagjax.Result) -> timing.Row:
    return f"{result.upper_bound:.2f}", f"{result.gap:.3%}", result.seconds, result.compile_seconds


def cables(folder: str, name: str) -> timing.Row:
    known = published.table("cables")[name]
    feeders = known["feeders"] and int(known["feeders"])
    path = published.find(Path(folder), name).with_suffix(".turb")
    problem = lagjax.read(path, max_feeders=feeders, no_crossings=True)
    result = lagjax.solve(problem, time_limit=SECONDS, gap=1e-4)
    assert result.upper_bound
    excess = result.upper_bound / known["best_upper"] - 1
    if excess < -1e-7:
        result.save(Path(__file__).with_name("trees_found") / f"{name}.csv")
    return name, problem.num_vertices - 1, *cells(result), f"{excess:+.4%}"


def terminals(folder: str, case: str) -> timing.Row:
    name, capacity = case.split(":")
    path = published.find(Path(folder), name)
    return case, *cells(lagjax.solve(path, capacity=int(capacity), time_limit=SECONDS))


def large(folder: str, turbines: str) -> timing.Row:
    result = lagjax.solve(farm(int(turbines), capacity=10), time_limit=300)
    return turbines, *cells(result), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


_CELLS = "layout|gap|s|compiling, s"
TABLES: timing.Tables = {
    "cables": (cables, [*published.table("cables")], f"turbines|{_CELLS}|above the published"),
    "cmst": (terminals, TERMINALS, _CELLS),
    "large": (large, ["1000"], f"{_CELLS}|GB"),
}


if __name__ == "__main__":
    timing.tables(__doc__, "experiments.capacities", TABLES)
