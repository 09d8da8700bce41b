"""What the spanning tree problems share."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.constraints import Constraint, Spanning
from lagjax._problems.labels import Vertices
from lagjax._problems.problem import Problem, Statistics
from lagjax._problems.validation import numbers
from subproblems.support.shapes import Edges, Mask, PerVertex


class TreeProblem(Problem):
    """A spanning tree problem. Solutions are sequences of indices into `edges`."""

    def __init__(self, edges: ArrayLike, weights: ArrayLike, vertices: Vertices, name: str) -> None:
        super().__init__(edges, vertices, name)
        self._assign(weights=numbers("weights", weights, (self.num_edges,)))

    @cached_property
    def _constraints(self) -> tuple[Constraint, ...]:
        return Spanning(self.num_vertices, self.edges), *self._side_constraints()

    def _side_constraints(self) -> tuple[Constraint, ...]:
        return ()

    def _restricted(self, kept: Mask, merged: PerVertex | None = None) -> Self:
        if merged is None:
            merged = np.arange(self.num_vertices)
        firsts = np.unique(merged, return_index=True)[1]
        labels = [self.labels[first] for first in firsts.tolist()]
        edges = self._get(Spanning).restricted(kept, merged).edges
        return self._rebuilt(edges, labels, kept, merged)

    def _rebuilt(
        self, edges: Edges, labels: Sequence[Hashable], kept: Mask, merged: PerVertex
    ) -> Self:
        """Its own kind of problem on that graph, with what is left of its side constraints."""
        raise NotImplementedError

    def _statistics(self) -> Statistics:
        return {**super()._statistics(), "connected": self._choice.obstacle(self.labels) is None}
