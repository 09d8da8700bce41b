"""Define what the spanning tree problems share."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, DegreeLimits, SpanningTrees, StandardModel
from lagjax._model.standard import Standard
from lagjax._problems.labels import (
    Vertices,
    by_label,
)
from lagjax._problems.problem import Problem, Statistics, value_range
from lagjax._problems.validation import (
    check_matrix_size,
    distinct_pairs,
    numbers,
    whole_numbers,
)
from subproblems.support.shapes import Pairs, PerPair, PerVertex


def pair_statistics(pair_costs: PerPair) -> Statistics:
    """Describe the pair costs by their range, and by whether they are symmetric."""
    distinct = pair_costs[~np.eye(len(pair_costs), dtype=bool)]
    symmetric = np.array_equal(pair_costs, pair_costs.T)
    return {**value_range("pair_cost", distinct), "symmetric": symmetric}


class TreeProblem(Problem):
    """A tree problem's solutions are spanning trees, as sequences of indices into `edges`."""

    _spans = True
    _branches = True

    def __init__(self, edges: ArrayLike, weights: ArrayLike, vertices: Vertices, name: str) -> None:
        super().__init__(edges, vertices, name)
        self._assign(weights=numbers("weights", weights, (self.num_edges,)))

    @cached_property
    def _standard(self) -> Standard:
        """Build the standard form: spanning trees, under the limits and conflicts if any."""
        trees = SpanningTrees(self.num_vertices, self.edges)
        sides = tuple(filter(None, (self._limits, self._conflicts)))
        return Standard(
            StandardModel(self.weights, trees, sides, self._pair_costs, self.name, self.labels)
        )

    @property
    def _conflicts(self) -> Conflicts | None:
        pairs = getattr(self, "conflicts", None)
        return None if pairs is None else Conflicts(self.num_edges, pairs)

    @property
    def _limits(self) -> DegreeLimits | None:
        limits = getattr(self, "limits", None)
        return None if limits is None else DegreeLimits(self.edges, limits)

    def _checked_conflicts(self, conflicts: ArrayLike) -> Pairs:
        return distinct_pairs(conflicts, self.num_edges, "edge", self._edge)

    def _checked_limits(self, limits: ArrayLike) -> PerVertex:
        """Return a degree limit for each vertex, from one number, a list or a mapping."""
        limits = by_label("degree limit", limits, self.labels)
        shared = np.ndim(limits) == 0
        each = np.repeat(np.asanyarray(limits), self.num_vertices) if shared else limits
        return whole_numbers("limits", each, (self.num_vertices,))

    def _checked_pair_costs(self, pair_costs: ArrayLike) -> PerPair:
        check_matrix_size(self.num_edges)
        return numbers("pair_costs", pair_costs, (self.num_edges,) * 2)

    @property
    def _description(self) -> str:
        """Describe the problem in a few words, such as "cheapest spanning tree with budgets"."""
        sides = {
            "conflicts": "conflicts",
            "limits": "degree limits",
            "pair_costs": "pair costs",
            "required": "required edges",
            "forbidden": "forbidden edges",
            "budgets": "budgets",
            "demands": "capacities",
            "no_crossings": "no crossings",
        }
        values = {words: getattr(self, name, None) for name, words in sides.items()}
        present = ", ".join(
            words for words, value in values.items() if value is not None and len(value)
        )
        roots = len(getattr(self, "roots", ()))
        shape = f"forest on {roots} roots" if roots > 1 else "spanning tree"
        best = f"{'dearest' if self._maximises else 'cheapest'} {shape}"
        unit = f", by lengths in {self._attributes.unit}" if self._attributes.unit else ""
        return (f"{best} with {present}" if present else best) + unit

    def _statistics(self) -> Statistics:
        """Return the facts that `lagjax info` prints."""
        statistics = super()._statistics()
        statistics["connected"] = SpanningTrees(self.num_vertices, self.edges).is_connected
        if conflicts := self._conflicts:
            pairs = max(self.num_edges * (self.num_edges - 1) // 2, 1)
            statistics["conflicts"] = len(conflicts.pairs)
            statistics["conflict_density"] = len(conflicts.pairs) / pairs
        if limits := self._limits:
            statistics |= value_range("limit", limits.given)
        if self._pair_costs is not None:
            statistics |= pair_statistics(self._pair_costs)
        return statistics
