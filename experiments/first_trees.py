"""Time a first tree under a degree limit of 2, and the K best trees beside Lawler's method.

Each first tree is timed in a new process on one core, with no stored programs, from the call to
`solve` until a gap of 100% stops it.
"""

import heapq
import json

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import Delaunay

import lagjax
from experiments import timing


def grid(side: int) -> tuple[np.ndarray, np.ndarray]:
    places = np.arange(side**2).reshape(side, side)
    tails = np.append(places[:, :-1], places[:-1])
    heads = np.append(places[:, 1:], places[1:])
    return np.column_stack([tails, heads]), np.random.default_rng(0).integers(1, 1000, len(tails))


def delaunay(size: int) -> tuple[np.ndarray, np.ndarray]:
    points = np.random.default_rng(0).random((size, 2))
    sides = Delaunay(points).simplices[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
    edges = np.unique(np.sort(sides), axis=0)
    return edges, np.ceil(1e4 * np.linalg.norm(np.subtract(*points[edges.T]), axis=1))


def first_tree(shape: str, size: str) -> float:
    problem = lagjax.SpanningTree(*{"grid": grid, "delaunay": delaunay}[shape](int(size)), limits=2)
    results: list[lagjax.Result] = []
    seconds = timing.seconds(lambda: results.append(lagjax.solve(problem, gap=1, time_limit=60)))
    assert results[0].solution
    return seconds


def lawler(edges: np.ndarray, weights: np.ndarray, count: int) -> float:
    """Return the cost of the last of the best trees. A part's `state` is −1 if forced, 1 if not."""
    shape = (edges.max() + 1,) * 2
    parts: list[tuple[float, bytes, np.ndarray, np.ndarray]] = []

    def add(state: np.ndarray) -> None:
        order = np.lexsort((weights, state))
        ranks = coo_array((np.argsort(order) + 1.0, edges.T.astype(np.int32)), shape=shape)
        tree = order[csgraph.minimum_spanning_tree(ranks).data.astype(int) - 1]
        if state[tree].max() < 1:
            heapq.heappush(parts, (weights[tree].sum(), state.tobytes(), state, tree))

    add(np.zeros(len(edges), np.int8))
    for _ in range(count - 1):
        *_, state, tree = heapq.heappop(parts)
        for edge in tree[state[tree] == 0]:
            add(np.where(np.arange(len(edges)) == edge, 1, state))
            state[edge] = -1
    return parts[0][0]


def best_trees() -> timing.Row:
    graph = grid(20)
    problem = lagjax.SpanningTree(*graph)
    listed = lagjax.solve(problem, solutions=100).solutions
    assert listed and listed[-1]["cost"] == lawler(*graph, 100)
    our_time = timing.fastest(lambda: lagjax.solve(problem, solutions=100, threads=1))
    peer = timing.fastest(lambda: lawler(*graph, 100), 2)
    return our_time, peer, peer / our_time


if __name__ == "__main__":
    if child := timing.parser(__doc__).parse_args().child:
        print(json.dumps(first_tree(*child)))
    else:
        graphs = ("grid", 40), ("delaunay", 2000), ("grid", 100), ("delaunay", 10_000)
        rows = ((*each, timing.on_cores(1, __spec__.name, *each)) for each in graphs)
        timing.print_rows(("graph", "size", "seconds to a tree"), rows)
        timing.print_rows(("the 100 best trees, s", "Lawler, s", "ratio"), [best_trees()])
