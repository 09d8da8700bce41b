"""Time each spanning tree of a batch, on one core and on two, beside C++ on one."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import lagjax
from experiments import baselines, timing
from experiments.timing import Row
from subproblems.spanning_tree import build_graph, minimum_spanning_tree

SIZES = [(25, 300), (50, 1225), (100, 500), (300, 1000), (2000, 20000)]
PARTS = 16


def batch(vertices: int, edges: int) -> tuple[np.ndarray, np.ndarray]:
    ends = lagjax.generate("euclidean", vertices, edges=edges).edges
    return ends, np.random.default_rng(0).random((PARTS, 500_000 // edges, edges), np.float32)


def jax_row(vertices: int, edges: int) -> tuple[float, float]:
    """Return the seconds for the batch, with a thread for each core, and the trees' total cost."""
    ends, costs = batch(vertices, edges)
    graph, parts = jax.device_put((build_graph(vertices, ends), list(costs)))
    solve = jax.jit(
        jax.vmap(lambda *arguments: minimum_spanning_tree(*arguments).indices, (None, 0))
    )

    def run() -> list[Any]:
        return list(pool.map(lambda part: solve(graph, part).block_until_ready(), parts))

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        chosen = np.take_along_axis(np.pad(costs, [(0, 0), (0, 0), (0, 1)]), np.array(run()), 2)
        return timing.fastest(run), float(chosen.sum(dtype=float))


def row(vertices: int, edges: int) -> Row:
    ends, costs = batch(vertices, edges)
    costs = costs.reshape(-1, edges)
    runs = [baselines.trees(vertices, ends, costs) for _ in range(3)]
    prim, kruskal = np.min(runs, axis=0)[:, 0]
    turns = [[timing.on_cores(n, __spec__.name, vertices, edges) for n in (1, 2)] for _ in range(3)]
    (one, total), (two, _) = np.min(turns, axis=0)
    assert np.allclose(runs[0][:, 1], total), "the trees differ"
    each = 1e6 / len(costs) * np.array([prim, kruskal, one, two])
    return f"{vertices}, {edges}", *each, min(prim, kruskal) / two, one / two


if __name__ == "__main__":
    if child := timing.parser(__doc__).parse_args().child:
        print(json.dumps(jax_row(*map(int, child))))
    else:
        times = "C++ Prim", "C++ Kruskal", "lagjax, one core", "lagjax, two cores"
        header = "vertices, edges", *times, "best C++ ÷ two cores", "one ÷ two"
        timing.print_rows(header, (row(*size) for size in SIZES))
