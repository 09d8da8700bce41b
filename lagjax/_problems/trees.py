"""The spanning tree problems of the papers: with conflicts, degree limits or pair costs."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, DegreeLimits, Model, SpanningTrees
from lagjax._model.standard import Standard
from lagjax._problems.labels import (
    Edge,
    Vertices,
    by_label,
    edge_pair_indices,
    edge_weights,
    pair_matrix,
    structure,
    vertex_limits,
)
from lagjax._problems.problem import Problem, Statistics, value_range
from lagjax._problems.validation import check_matrix_size, frozen, numbers, reject, whole_numbers
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Pairs, PerPair, PerVertex

if TYPE_CHECKING:
    import networkx


def pair_statistics(pair_costs: PerPair) -> Statistics:
    distinct = pair_costs[~np.eye(len(pair_costs), dtype=bool)]
    symmetric = np.array_equal(pair_costs, pair_costs.T)
    return {**value_range("pair_cost", distinct), "symmetric": symmetric}


# What the spanning tree problems share.


class TreeProblem(Problem):
    """A spanning tree problem. Solutions are sequences of indices into `edges`."""

    _spans = True

    def __init__(self, edges: ArrayLike, weights: ArrayLike, vertices: Vertices, name: str) -> None:
        super().__init__(edges, vertices, name)
        self._assign(weights=numbers("weights", weights, (self.num_edges,)))

    @cached_property
    def _standard(self) -> Standard:
        trees = SpanningTrees(self.num_vertices, self.edges)
        sides = tuple(filter(None, (self._limits, self._conflicts)))
        return Standard(Model(self.weights, trees, sides, self._pair_costs, self.name, self.labels))

    @property
    def _conflicts(self) -> Conflicts | None:
        pairs = getattr(self, "conflicts", None)
        return None if pairs is None else Conflicts(self.num_edges, pairs)

    @property
    def _limits(self) -> DegreeLimits | None:
        given = getattr(self, "limits", None)
        return None if given is None else DegreeLimits(self.edges, given)

    def _checked_conflicts(self, conflicts: ArrayLike) -> Pairs:
        """Each once, in increasing order."""
        pairs = whole_numbers("conflicts", conflicts, (None, 2))
        reject("conflicts", pairs >= self.num_edges, lambda at: f"there is no edge {pairs[at]}")
        reject(
            "conflicts",
            pairs[:, 0] == pairs[:, 1],
            lambda at: f"edge {self._edge(pairs[at][0])} is in conflict with itself",
        )
        size = max(self.num_edges, 1)
        return frozen(np.column_stack(np.divmod(np.unique(pair_keys(pairs, size)), size)))

    def _checked_limits(self, limits: ArrayLike) -> PerVertex:
        limits = by_label("degree limit", limits, self.labels)
        shared = np.ndim(limits) == 0
        each = np.repeat(np.asanyarray(limits), self.num_vertices) if shared else limits
        return whole_numbers("limits", each, (self.num_vertices,))

    def _checked_pair_costs(self, pair_costs: ArrayLike) -> PerPair:
        check_matrix_size(self.num_edges)
        return numbers("pair_costs", pair_costs, (self.num_edges,) * 2)

    @property
    def _description(self) -> str:
        sides = {
            "conflicts": "conflicts",
            "limits": "degree limits",
            "pair_costs": "pair costs",
            "required": "required edges",
            "forbidden": "forbidden edges",
            "budgets": "budgets",
        }
        given = {words: getattr(self, name, None) for name, words in sides.items()}
        present = ", ".join(words for words, own in given.items() if own is not None and len(own))
        roots = len(getattr(self, "roots", ()))
        shape = f"forest on {roots} roots" if roots > 1 else "spanning tree"
        best = f"{'dearest' if self._maximises else 'cheapest'} {shape}"
        return f"{best} with {present}" if present else best

    def _statistics(self) -> Statistics:
        found = super()._statistics()
        found["connected"] = SpanningTrees(self.num_vertices, self.edges).is_connected
        if conflicts := self._conflicts:
            pairs = max(self.num_edges * (self.num_edges - 1) // 2, 1)
            found["conflicts"] = len(conflicts.pairs)
            found["conflict_density"] = len(conflicts.pairs) / pairs
        if limits := self._limits:
            found |= value_range("limit", limits.given)
        if self._pair_costs is not None:
            found |= pair_statistics(self._pair_costs)
        return found


# The minimum spanning tree problem with conflicts (MSTCC).


class ConflictTree(TreeProblem):
    """Find the cheapest spanning tree that holds no two edges in conflict.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        conflicts: p×2 indices into `edges`. Their order and any repeats do not matter.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> problem = lagjax.ConflictTree([(0, 1), (1, 2), (0, 2)], [1, 1, 3], conflicts=[(0, 1)])
    >>> lagjax.solve(problem).upper_bound
    4.0
    """

    kind = "mstcc"
    _data = "edges", "weights", "conflicts"
    conflicts: Pairs

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        conflicts: ArrayLike = (),
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        super().__init__(edges, weights, vertices, name)
        self._assign(conflicts=self._checked_conflicts(conflicts))

    @classmethod
    def from_networkx(
        cls,
        graph: "networkx.Graph",
        conflicts: Iterable[tuple[Edge, Edge]] = (),
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            conflicts: pairs of its edges.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> lagjax.ConflictTree.from_networkx(graph, [(("a", "b"), ("b", "c"))]).conflicts.tolist()
        [[0, 2]]
        """
        edges, labels, name = structure(graph, name)
        weights = edge_weights(graph, weight)
        return cls(edges, weights, edge_pair_indices(graph, conflicts), vertices=labels, name=name)


# The degree-constrained minimum spanning tree problem (DCMST).


class DegreeTree(TreeProblem):
    """Find the cheapest spanning tree in which no vertex has more edges than its limit.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        limits: one number for all vertices, or one for each.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> problem = lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 1, 3], limits=[2, 1, 2])
    >>> lagjax.solve(problem).upper_bound
    4.0
    """

    kind = "dcmst"
    _data = "edges", "weights", "limits"
    limits: PerVertex

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        limits: ArrayLike,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        if vertices is None and np.ndim(limits):
            vertices = np.shape(limits)[0]
        super().__init__(edges, weights, vertices, name)
        self._assign(limits=self._checked_limits(limits))

    @classmethod
    def from_networkx(
        cls,
        graph: "networkx.Graph",
        limits: int | str | Mapping[Hashable, int],
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            limits: one for all vertices, one for each by label, or the name of a node attribute.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> lagjax.DegreeTree.from_networkx(graph, {"a": 1, "b": 2, "c": 1}).limits.tolist()
        [1, 2, 1]
        """
        edges, labels, name = structure(graph, name)
        weights = edge_weights(graph, weight)
        return cls(edges, weights, vertex_limits(graph, limits), vertices=labels, name=name)


# The quadratic minimum spanning tree problem (QMSTP).


class QuadraticTree(TreeProblem):
    """Find the spanning tree T that minimises Σ weights[e] + Σ pair_costs[e, f] over e, f in T.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        pair_costs: m×m. It need not be symmetric: both orders of a pair count. Its diagonal,
            usually zero, counts once.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> pair_costs = [[0, 5, 0], [0, 0, 0], [0, 0, 0]]
    >>> problem = lagjax.QuadraticTree([(0, 1), (1, 2), (0, 2)], [1, 1, 3], pair_costs)
    >>> problem.cost([0, 1]), problem.cost([0, 2])
    (7.0, 4.0)
    """

    kind = "qmstp"
    _data = "edges", "weights", "pair_costs"
    pair_costs: PerPair

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        pair_costs: ArrayLike,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        super().__init__(edges, weights, vertices, name)
        self._assign(pair_costs=self._checked_pair_costs(pair_costs))

    @classmethod
    def from_networkx(
        cls,
        graph: "networkx.Graph",
        pair_costs: Mapping[tuple[Edge, Edge], float] | ArrayLike,
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            pair_costs: a matrix in the order of `graph.edges`, or a mapping from ordered pairs of
                edges to costs, in which each entry counts once.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> lagjax.QuadraticTree.from_networkx(graph, {(("a", "b"), ("a", "c")): 5}).cost([0, 1])
        7.0
        """
        edges, labels, name = structure(graph, name)
        weights = edge_weights(graph, weight)
        return cls(edges, weights, pair_matrix(graph, pair_costs), vertices=labels, name=name)
