"""Time `lagjax.dual` with `certify` against a bare JAX loop and C++, on one core.

All three run the same momentum steps for `degree`, on complete graphs with all limits 2. The bare
loop and the C++ get the costs scaled already, and certify nothing. Compilation is left out.
"""

import json
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lagjax
from experiments import baselines, timing
from experiments.timing import Row
from subproblems.spanning_tree import build_graph, minimum_spanning_tree

INSTANCES = 4096
ITERATIONS = 100
SIZE = 3.0
MOMENTUM = 0.9


def bare_loop(problem: lagjax.DegreeTree) -> Callable[[Array], Array]:
    graph = build_graph(problem.num_vertices, problem.edges)
    tails, heads = problem.edges.T

    def best_value(weights: Array) -> Array:
        def step(state: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], Array]:
            prices, velocity = state
            tree = minimum_spanning_tree(graph, weights + prices[tails] + prices[heads])
            ends = jnp.append(graph.tails, graph.heads).reshape(2, -1)[:, tree.indices].ravel()
            real = jnp.tile(tree.indices < len(weights), 2)
            excess = jnp.full_like(prices, -2).at[ends].add(real.astype(prices.dtype))
            velocity = MOMENTUM * velocity + (1 - MOMENTUM) * excess
            moved = jnp.maximum(prices + size * (0.8 * velocity + 0.2 * excess), 0)
            return (moved, velocity), tree.cost - 2 * prices.sum()

        zeros = jnp.zeros(problem.num_vertices)
        sizes = SIZE * (1 - jnp.arange(ITERATIONS) / ITERATIONS) ** 3
        return jax.lax.scan(step, (zeros, zeros), sizes)[1].max()

    return jax.jit(lambda stack: jax.lax.map(best_value, stack, batch_size=64))


def measure(vertices: int) -> Row:
    problem = lagjax.generate("hamiltonian", vertices)
    assert isinstance(problem, lagjax.DegreeTree)
    points = 1000 * np.random.default_rng(0).random((INSTANCES, vertices, 2))
    weights = np.linalg.norm(np.diff(points[:, problem.edges], axis=2)[:, :, 0], axis=2).round()
    scale = 60.0  # This is about a typical difference between the short edges.
    scaled = jnp.asarray(weights / scale)
    bare = bare_loop(problem)
    dual = lagjax.dual(problem, "degree", iterations=ITERATIONS)
    batched = jax.jit(jax.vmap(dual))

    def by_dual() -> np.ndarray:
        return dual.certify(weights, batched(weights).multipliers)

    total = float(by_dual().sum())
    bare_total = scale * float(bare(scaled).sum())
    dual_seconds = timing.fastest(by_dual)
    bare_seconds = timing.fastest(lambda: bare(scaled).block_until_ready())
    settings = ITERATIONS, SIZE, MOMENTUM
    runs = [baselines.momentum(problem, weights / scale, *settings)[0] for _ in range(3)]
    cpp_seconds, cpp_total = min(map(tuple, runs))
    each = 1e6 / INSTANCES
    times = each * dual_seconds, each * bare_seconds, each * cpp_seconds
    bounds = f"{total / bare_total:.5f}", f"{total / (scale * cpp_total):.5f}"
    return vertices, *times, dual_seconds / bare_seconds, dual_seconds / cpp_seconds, *bounds


if __name__ == "__main__":
    if child := timing.parser(__doc__).parse_args().child:
        print(json.dumps(measure(int(child[0]))))
    else:
        times = "`dual`, µs", "bare loop, µs", "C++, µs", "`dual` ÷ bare", "`dual` ÷ C++"
        header = "vertices", *times, "bound ÷ bare's", "bound ÷ C++'s"
        timing.print_rows(header, (timing.on_cores(1, __spec__.name, size) for size in (20, 25)))
