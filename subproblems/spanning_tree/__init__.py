"""Find minimum spanning trees under `jit` and `vmap`, with forced and forbidden edges."""

from subproblems.spanning_tree._graph import Graph, build_graph, build_graphs
from subproblems.spanning_tree._minimum import (
    Tree,
    add_degrees,
    minimum_spanning_tree,
    replacement_costs,
)

__all__ = [
    "Graph",
    "Tree",
    "add_degrees",
    "build_graph",
    "build_graphs",
    "minimum_spanning_tree",
    "replacement_costs",
]
