"""Check how well `time_limit` and `memory` hold, for every method on a large instance (Linux).

Each run has one core. For time it prints the seconds taken under each limit, compilation aside.
For memory it asks with 1 MB, reads what the refusal says is needed, runs with that much, and prints
how far the process grew.
"""

import ctypes
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import lagjax
from experiments import timing
from experiments.timing import Row
from lagjax import oracles


def stable_set(vertices: int, edges: int, k: int) -> lagjax.KStableSet:
    graph = lagjax.generate("euclidean", vertices, edges=edges)
    return lagjax.KStableSet(graph.edges, _weights(vertices), k)


def cycle(vertices: int, reach: int = 1, closed: bool = True) -> lagjax.KStableSet:
    """Return a cycle or a path of intervals. Closed it is a line graph, and open it is chordal."""
    pairs = [(v, v + step) for v in range(vertices) for step in range(1, reach + 1)]
    edges = [(u, v % vertices) for u, v in pairs if closed or v < vertices]
    return lagjax.KStableSet(edges, _weights(vertices), vertices // (4 * reach))


def matching(vertices: int, edges: int) -> lagjax.ConnectedMatching:
    graph = lagjax.generate("euclidean", vertices, edges=edges)
    return lagjax.ConnectedMatching(graph.edges, graph.weights - 400)


def _budgeted(costs: np.ndarray, oracle: Any, chosen: float, **keywords: Any) -> lagjax.Model:
    """Return a model with two rows that bind, whose solutions have about `chosen` variables."""
    amounts = np.random.default_rng(1).integers(1, 100, (2, costs.size))
    return lagjax.Model(costs.ravel(), oracle, rows=amounts, upper=45 * chosen, **keywords)


def _ring(vertices: int, chords: int) -> np.ndarray:
    """Return arcs around a ring, and so many random ones for each vertex."""
    ring = np.arange(vertices)
    others = np.random.default_rng(0).integers(vertices, size=(chords * vertices, 2))
    arcs = np.vstack([np.column_stack([ring, np.roll(ring, -1)]), others])
    return arcs[arcs[:, 0] != arcs[:, 1]]


def subsets(variables: int, count: int | None) -> lagjax.Model:
    return _budgeted(-_weights(variables), oracles.subset(count), count or variables // 10)


def on_graph(oracle: Callable[..., Any], vertices: int, chords: int, **keywords: Any) -> Any:
    arcs = _ring(vertices, chords)
    ends = arcs if oracle is oracles.arborescence else np.unique(np.sort(arcs), axis=0)
    return _budgeted(_weights(len(ends)), oracle(ends), vertices, **keywords)


def nested(vertices: int) -> lagjax.Model:
    """Return an arborescence problem whose cycles lie one inside the other."""
    tails = np.arange(vertices - 1)
    arcs = np.vstack([np.column_stack([tails, tails + 1]), np.column_stack([tails + 1, tails])])
    costs = np.tile(tails[::-1] + 1, 2)
    return _budgeted(costs, oracles.arborescence(arcs), 1.2 * vertices)


def paired(vertices: int, chords: int) -> lagjax.Model:
    size = len(_ring(vertices, chords))
    pair_costs = _weights(size**2).reshape(size, size)
    return on_graph(oracles.arborescence, vertices, chords, pair_costs=pair_costs)


def assignment(order: int, is_hard: bool) -> lagjax.Model:
    """Return an assignment. Machol and Wien's hard costs take time of order n³."""
    costs = np.outer(np.arange(order), np.arange(order)) if is_hard else _weights(order**2)
    return _budgeted(costs, oracles.assignment(order), order)


def knapsacks(count: int, items: int, capacity: int) -> lagjax.Model:
    sizes = np.random.default_rng(2).integers(1, 8 * capacity // items, (count, items))
    packing = oracles.knapsacks(sizes, [capacity] * count)
    return _budgeted(-_weights(sizes.size), packing, sizes.size // 5)


def product(blocks: int, items: int) -> lagjax.Model:
    """Return blocks that each take a fixed number of items within a capacity, and an assignment."""
    sizes = np.random.default_rng(2).integers(1, 20, items)
    rows = sparse.block_diag([np.array([sizes, np.ones(items)])] * blocks)
    limits = np.tile([[0, 10], [100, 10]], blocks)
    both = oracles.product(oracles.blocks(rows, *limits), oracles.assignment(items))
    return _budgeted(-_weights((blocks + items) * items), both, 4 * blocks)


def users_oracle(variables: int, seconds: float) -> lagjax.Model:
    """Return a model on a user's oracle: one under `jit`, or a plain one that takes `seconds`."""

    def slowly(costs: np.ndarray) -> np.ndarray:
        time.sleep(seconds)
        return costs < 0

    oracle = oracles.own(slowly, traced=False) if seconds else oracles.own(lambda costs: costs < 0)
    return _budgeted(-_weights(variables), oracle, variables // 10)


def tour(cities: int) -> Any:
    points = np.random.default_rng(0).integers(10**6, size=(cities, 2))
    return lagjax.read(pd.DataFrame(points, columns=["x", "y"]), problem="tsp")


def farm(turbines: int, roots: int, neighbours: int, **keywords: Any) -> lagjax.SpanningTree:
    """Return random points, each with links to its nearest ones and to its nearest root."""
    points = np.random.default_rng(0).random((turbines + roots, 2)) * 1e5
    every = np.arange(len(points))
    near = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    feeders = np.column_stack([every, KDTree(points[:roots]).query(points)[1]])[roots:]
    links = np.vstack([np.column_stack([every.repeat(neighbours), near.ravel()]), feeders])
    edges = np.unique(np.sort(links), axis=0)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    return lagjax.SpanningTree(edges, lengths, roots=every[:roots], no_crossings=points, **keywords)


def _weights(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 1000, count)


def _generated(family: str, vertices: int, **size: Any) -> Callable[[], Any]:
    return partial(lagjax.generate, family, vertices, **size)


# Each instance lists the methods of `bound` and of `solve`, where "-" is the default.
CASES: dict[str, tuple[Callable[[], Any], str, str]] = {
    "complete-3000": (_generated("hamiltonian", 3000), "degree", "-"),
    "sparse-100000": (_generated("hubs", 100_000, edges=500_000), "degree", "-"),
    "sparse-15000": (_generated("hubs", 15_000, edges=75_000), "degree", "-"),
    "conflicts-200000": (
        _generated("carrabs", 20_000, edges=200_000, conflicts=3_000_000),
        "conflicts",
        "heuristic",
    ),
    "conflicts-5000": (
        _generated("carrabs", 300, edges=5000, conflicts=1_000_000),
        "- cuts conflicts lp kstab ld ld:ascent=first",
        "- branch-and-bound heuristic",
    ),
    "conflicts-1500": (_generated("zhang1", 500, edges=1500, conflicts=8000), "- sdp ld lp", "-"),
    "quadratic-70": (_generated("cp1", 70), "- gl ax92 op10 rlt sdp", "- heuristic"),
    "quadratic-sparse": (_generated("cp1", 300, edges=1200), "rlt op10 sec", "-"),
    "quadratic-50": (_generated("cp1", 50), "sec sdp", "branch-and-bound:bound=sec"),
    "quadratic-9": (_generated("cp1", 9, edges=16), "forests:size=4", ""),
    "stable-2500": (partial(stable_set, 2500, 50_000, 200), "- sdp lp matching", "-"),
    "stable-10000": (partial(stable_set, 10_000, 1_000_000, 200), "kstab lp matching", "heuristic"),
    "cycle": (partial(cycle, 6000), "kstab matching", "-"),
    "intervals": (partial(cycle, 6000, 5, False), "kstab", "-"),
    "matching": (partial(matching, 40_000, 200_000), "lp", "- compact"),
    "matching-small": (partial(matching, 2000, 8000), "lp", "- compact"),
    # These put each oracle under a user's rows.
    "subset": (partial(subsets, 2_000_000, None), "-", "- heuristic"),
    "subset-sized": (partial(subsets, 1_000_000, 100_000), "-", "-"),
    "spanning-tree": (partial(on_graph, oracles.spanning_tree, 50_000, 5), "-", "-"),
    "one-tree": (partial(on_graph, oracles.one_tree, 50_000, 5), "-", "-"),
    "tour": (partial(tour, 2500), "-", "- heuristic"),
    "arborescence-8000": (partial(on_graph, oracles.arborescence, 8000, 6), "-", "-"),
    "arborescence-2000": (partial(on_graph, oracles.arborescence, 2000, 100), "-", "-"),
    "arborescence-nested": (partial(nested, 3000), "-", "-"),
    "arborescence-pairs": (partial(paired, 300, 3), "- gl", "-"),
    "assignment": (partial(assignment, 1500, False), "-", "- heuristic"),
    "assignment-hard": (partial(assignment, 1500, True), "-", "-"),
    "knapsacks-40": (partial(knapsacks, 40, 1000, 100_000), "-", "-"),
    "knapsacks-2": (partial(knapsacks, 2, 1000, 100_000), "-", "- heuristic"),
    "own-traced": (partial(users_oracle, 1_000_000, 0), "-", "-"),
    "own-slow": (partial(users_oracle, 100, 0.25), "-", "- heuristic"),
    "farm-5000": (partial(farm, 5000, 25, 8, capacity=10), "-", "- heuristic"),
    "farm-2000": (partial(farm, 2000, 1, 8, capacity=20), "-", "-"),
    "farm-complete": (partial(farm, 400, 2, 400, capacity=8), "-", "-"),
    "no-crossings": (partial(farm, 10_000, 1, 10, limits=2), "-", "- heuristic"),
}


def calls(pattern: str) -> Iterator[tuple[str, Callable[..., lagjax.Result]]]:
    for name, (build, bounds, solvers) in CASES.items():
        for call, methods in ((lagjax.bound, bounds), (lagjax.solve, solvers)):
            for method in methods.split():
                if re.search(pattern, label := f"{name} {call.__name__} {method}"):
                    named = None if method == "-" else method
                    yield label, partial(call, build(), named, threads=1)


def time_row(label: str, call: Callable[..., lagjax.Result], limits: list[float]) -> list:
    cells = [label]
    for limit in limits:
        result = call(time_limit=limit)
        late = " LATE" if result.seconds > limit + max(1, limit / 10) else ""
        cheaper = ", cheaper" if "no time" in (result.message or "") else ""
        cells.append(f"{result.seconds:.1f}{late} ({result.status}{cheaper})")
    return cells


def memory_row(label: str, call: Callable[..., lagjax.Result], seconds: float) -> Row:
    stated = re.search(r"needs about ([\d,]+) MB", call(memory=1, time_limit=0.1).message or "")
    memory = int(stated[1].replace(",", "")) if stated else 9
    # This call compiles, so that compilation is not counted.
    call(memory=memory, time_limit=seconds)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _megabytes("VmRSS")
    result = call(memory=memory, time_limit=seconds)
    growth = _megabytes("VmHWM") - before
    return label, memory, f"{growth}{' OVER' if growth > memory + 8 else ''}", result.status


def _megabytes(key: str) -> int:
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("what", choices=("time", "memory"))
    parser.add_argument("--seconds", type=float, nargs="+", default=[1, 5])
    parser.add_argument("--only", default="", help="a pattern for instance, command and method")
    options = parser.parse_args()
    if options.what == "time":
        header = ["run", *(f"limit of {limit:g} s" for limit in options.seconds)]
        timing.print_rows(
            header, (time_row(*each, options.seconds) for each in calls(options.only))
        )
    else:
        rows = (memory_row(*each, max(options.seconds)) for each in calls(options.only))
        timing.print_rows(("run", "MB needed", "MB grown", "status"), rows)
