"""The edges are a matching, and the vertices that they cover induce a connected subgraph."""

import numpy as np

from lagjax._problems.constraints.interface import Constraint
from subproblems.host_trees import component_labels
from subproblems.support.shapes import Edges, Indices


class ConnectedCover(Constraint):
    def __init__(self, vertices: int, edges: Edges) -> None:
        self.vertices = vertices
        self.edges = edges

    def admits(self, solution: Indices) -> bool:
        covered = np.bincount(self.edges[solution].ravel(), minlength=self.vertices)
        inside = self.edges[(covered[self.edges] > 0).all(axis=1)]
        components = component_labels(self.vertices, inside)[covered > 0]
        return bool(covered.max() <= 1 and len(np.unique(components)) <= 1)
