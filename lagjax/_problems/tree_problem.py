"""What the spanning tree problems share."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.constraints import Conflicts, Constraint, DegreeLimits, Spanning
from lagjax._problems.labels import Vertices, by_label
from lagjax._problems.pair_costs import check_matrix_size, least_prices, pair_statistics
from lagjax._problems.problem import Problem, Statistics, value_range
from lagjax._problems.validation import frozen, numbers, pair_keys, reject, whole_numbers
from lagjax._util.rounding import sum_down
from subproblems.support.shapes import Edges, Mask, Pairs, PerPair, PerVertex, Vector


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

    def _terms(self, solution: ArrayLike) -> Vector:
        indices = self._indices(solution)
        if self._pair_costs is None:
            return self.weights[indices]
        return np.append(self.weights[indices], self._pair_costs[np.ix_(indices, indices)])

    @cached_property
    def _floor(self) -> float:
        if self._pair_costs is None or not self._count:
            return sum_down(self._plain_weights)
        prices = least_prices(self.weights, self._pair_costs, self._count)
        return sum_down(prices[self._cheapest(prices)])

    @cached_property
    def _integral(self) -> bool:
        costs = [each for each in (self.weights, self._pair_costs) if each is not None]
        return all(np.all(each == np.floor(each)) for each in costs)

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
        found["connected"] = self._get(Spanning).is_connected
        if conflicts := self._find(Conflicts):
            pairs = max(self.num_edges * (self.num_edges - 1) // 2, 1)
            found["conflicts"] = len(conflicts.pairs)
            found["conflict_density"] = len(conflicts.pairs) / pairs
        if limits := self._find(DegreeLimits):
            found |= value_range("limit", limits.given)
        if self._pair_costs is not None:
            found |= pair_statistics(self._pair_costs)
        return found
