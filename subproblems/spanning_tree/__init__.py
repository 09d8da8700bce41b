"""Minimum spanning trees under `jit` and `vmap`, with forced and forbidden edges."""

from subproblems.spanning_tree._graph import Graph, build_graph
from subproblems.spanning_tree._minimum import Tree, minimum_spanning_tree
from subproblems.spanning_tree._replacement import replacement_costs

__all__ = ["Graph", "Tree", "build_graph", "minimum_spanning_tree", "replacement_costs"]
