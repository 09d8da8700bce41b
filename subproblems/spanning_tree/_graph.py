"""Lay a graph out for the tree kernels, and put its edges in a total order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from subproblems._xla.wrapping import EdgeArray, Scalar, as_floats, leaf
from subproblems.stacked_trees import edge_tables
from subproblems.support.host_arguments import indices
from subproblems.support.ragged import padded_lines
from subproblems.support.shapes import Edges

# Prim takes about 3 ns per pair of vertices and Borůvka about 30 ns per edge.
_PAIRS_PER_EDGE = 10


class EliminationOrder(NamedTuple):
    """The vertices are renumbered so that step k eliminates 2k + 1 and 2k, from the last k down."""

    pair_edges: Array  # Each pair of vertices has this edge, by rows of the lower triangle.
    neighbours: Array  # Row k begins with the vertices that step k's two are joined to by then.
    degrees: Array  # Step k has this many such neighbours.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Graph:
    """A graph is an undirected one as a pytree, padded with isolated vertices and with loops.

    The edge arrays end in one more loop, whose index means "no edge".

    `build_graph` makes it. It has the edges' `tails` and `heads`, the true `num_vertices` and
    `num_edges`, the padded `vertex_capacity`, and a kernel's own `table` or `order`.

    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> graph.tails.tolist()
    [0, 1, 0, 0]
    """

    tails: EdgeArray
    heads: EdgeArray
    # It has the edge between each two vertices. None selects the sparse kernel.
    table: Array | None
    num_vertices: Scalar
    num_edges: Scalar
    vertex_capacity: int = field(metadata={"static": True})
    order: EliminationOrder | None = None  # `gilmore_lawler.prepared` sets this.


def build_graph(
    num_vertices: int,
    edges: ArrayLike,
    *,
    capacity: tuple[int, int] | None = None,
    kernel: Literal["auto", "dense", "sparse"] = "auto",
) -> Graph:
    """Lay a graph out for the oracles.

    Args:
        num_vertices: n.
        edges: m×2, with vertices counted from 0.
        capacity: (vertices, edges) to pad to, so that graphs share one compiled program.
        kernel: dense Prim, sparse Borůvka, or the faster one for that size and density. Parallel
            edges need the sparse kernel.

    Returns:
        The graph, as a pytree.

    >>> build_graph(3, [(0, 1), (1, 2)], capacity=(8, 16)).vertex_capacity
    8
    """
    ends = indices("vertices", edges, num_vertices).reshape(-1, 2)
    vertex_capacity, edge_capacity = capacity or (num_vertices, len(ends))
    if vertex_capacity < num_vertices or edge_capacity < len(ends):
        raise ValueError(f"{num_vertices} vertices and {len(ends)} edges do not fit in {capacity}")
    if kernel not in ("auto", "dense", "sparse"):
        raise ValueError(f"unknown kernel {kernel!r}; choose auto, dense or sparse")
    table = None
    if kernel == "dense" or (kernel == "auto" and _is_dense(vertex_capacity, edge_capacity)):
        table = _edge_table(ends, vertex_capacity, edge_capacity)
        if table is None and kernel == "dense":
            raise ValueError("the dense kernel takes no parallel edges or loops")
    tails, heads = np.zeros((2, edge_capacity + 1), np.uint32)
    tails[: len(ends)], heads[: len(ends)] = ends.T
    return Graph(
        leaf(tails),
        leaf(heads),
        None if table is None else leaf(table),
        leaf(np.uint32(num_vertices)),
        leaf(np.uint32(len(ends))),
        vertex_capacity,
    )


def build_graphs(
    sizes: Sequence[int], edges: Sequence[Edges], capacity: tuple[int, int]
) -> list[Graph]:
    """Lay many simple graphs out at once. Nothing is checked.

    Args:
        sizes, edges: each graph's n, and its m×2 array.
        capacity: as for `build_graph`.

    Returns:
        What `build_graph` gives for each.

    >>> build_graphs([3, 2], [np.array([(0, 1), (1, 2)]), np.array([(0, 1)])], (4, 2))[1].heads
    array([1, 0, 0], dtype=uint32)
    """
    leaves, structure = jax.tree.flatten(stacked_graphs(sizes, edges, capacity))
    return [jax.tree.unflatten(structure, graph) for graph in zip(*leaves, strict=True)]


def stacked_graphs(
    sizes: Sequence[int], edges: Sequence[Edges], capacity: tuple[int, int]
) -> Graph:
    """Lay many graphs out as one pytree, whose arrays have a first axis for the graphs.

    The dense kernel takes only simple graphs, and that is not checked.
    """
    vertex_capacity, edge_capacity = capacity
    ends = padded_lines(edges, 0, edge_capacity + 1, np.uint32)
    tables = leaf(edge_tables(vertex_capacity, ends[:, :-1])) if _is_dense(*capacity) else None
    tails, heads = np.ascontiguousarray(ends.transpose(2, 0, 1))
    counts = np.array([sizes, list(map(len, edges))], np.uint32)
    return Graph(tails, heads, tables, counts[0], counts[1], vertex_capacity)


def _is_dense(vertices: int, edges: int) -> bool:
    return vertices**2 < _PAIRS_PER_EDGE * edges


def _edge_table(ends: Edges, size: int, no_edge: int) -> np.ndarray | None:
    """Return the table of each pair's edge, or None if there are loops or parallel edges."""
    (table,) = edge_tables(size, padded_lines([ends], 0, no_edge))
    return table if np.count_nonzero(table != no_edge) == 2 * len(ends) else None


def ordering_keys(costs: EdgeArray, forced: EdgeArray | None, forbidden: EdgeArray | None) -> Array:
    """Return integer keys in the order of `costs`, with forced edges first and forbidden last.

    A last key stands for "no edge".

    No cost maps to either extreme, so the masks need no big constant.
    """
    if jnp.issubdtype(costs.dtype, jnp.floating):
        keys = ordered_bits(as_floats(costs))
    else:
        keys = jnp.argsort(jnp.argsort(costs)).astype(jnp.int32)
    limits = jnp.iinfo(keys.dtype)
    if forced is not None:
        keys = jnp.where(forced, limits.min + 1, keys)
    if forbidden is not None:
        keys = jnp.where(forbidden, limits.max, keys)
    return jnp.append(keys, jnp.array(limits.max, keys.dtype))


def ordered_bits(costs: Array) -> Array:
    """Return integers of the same width and in the same order. NaN of either sign comes last."""
    costs = jnp.where(jnp.isnan(costs), np.array(np.nan, costs.dtype), costs)
    bits = lax.bitcast_convert_type(costs, jnp.int64 if costs.itemsize == 8 else jnp.int32)
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def elimination_order(graph: Graph) -> EliminationOrder:
    """Order the vertices by least degree, as for a sparse Cholesky factor.

    The rule is that of Tinney and Walker (1967).
    """
    table = np.asarray(graph.table, np.uint32).tobytes()
    return _order(table, graph.vertex_capacity, int(graph.num_vertices), len(graph.tails) - 1)


@lru_cache(maxsize=16)  # The members of a batch often share their graph.
def _order(entries: bytes, capacity: int, num_vertices: int, no_edge: int) -> EliminationOrder:
    """Order the vertices for elimination by least degree, and list each step's neighbours."""
    size = capacity + capacity % 2
    table = np.frombuffer(entries, np.uint32).reshape(capacity, capacity)
    table = np.pad(table, (0, size - capacity), constant_values=no_edge)
    used = num_vertices + num_vertices % 2
    joined = table[:used, :used] != no_edge
    left = np.ones(used, bool)
    vertices = np.arange(size)
    reached = np.zeros((size // 2, size), bool)
    for place in reversed(range(used)):
        near = reached[place // 2, :used]
        # The second of two pivots shares the first one's pass over the neighbours of both.
        degrees = np.count_nonzero((joined | near) & left, axis=1) - near
        vertices[place] = pivot = np.where(left, degrees, size).argmin()
        left[pivot] = False
        star = joined[pivot] & left
        joined |= star[:, None] & star
        np.fill_diagonal(joined, False)
        near[:] = (near | star) & left
    reached = reached[:, vertices]
    high, low = np.tril_indices(size, -1)
    neighbours = np.argsort(~reached, axis=1, kind="stable").astype(np.uint32)
    return EliminationOrder(
        leaf(table[vertices[high], vertices[low]]), leaf(neighbours), reached.sum(1, np.uint32)
    )
