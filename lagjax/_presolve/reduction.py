"""Define `Reduction`, the preprocessed problem that `lagjax.preprocess` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

# Earlier releases' pickles look for it here.
from lagjax._presolve.presolved import Screen as Screen
from lagjax._problems import ConflictTree, SpanningTree
from lagjax._util.rounding import sum_down
from subproblems.support.shapes import Indices

Reducible = ConflictTree | SpanningTree


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduction holds a smaller `problem`, or None if the `original` is infeasible.

    The original's optimum is `offset` plus that of the smaller problem.

    Attributes:
        kept: for each edge of `problem`, its index in `original`.
        forced: the contracted edges, which every solution has.

    >>> edges = [(0, 1), (1, 2), (0, 2), (2, 3)]
    >>> reduction = lagjax.preprocess(lagjax.ConflictTree(edges, [1, 2, 4, 8], [(0, 1)]))
    >>> reduction.kept.tolist(), reduction.forced.tolist()
    ([0, 1, 2], [3])
    """

    original: Reducible
    problem: Reducible | None
    kept: Indices = field(repr=False)
    forced: Indices = field(repr=False)
    _added_conflicts: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        for indices in (self.kept, self.forced):
            indices.flags.writeable = False

    @property
    def offset(self) -> float:
        """Return the cost of the forced edges, rounded down."""
        return sum_down(self.original.weights[self.forced])

    def restore(self, tree: ArrayLike) -> Indices:
        """Undo the preprocessing for a tree.

        Args:
            tree: edge indices of `problem`.

        Returns:
            The whole tree, as edge indices of `original`.

        >>> edges = [(0, 1), (1, 2), (0, 2), (2, 3)]
        >>> reduction = lagjax.preprocess(lagjax.ConflictTree(edges, [1, 2, 4, 8], [(0, 1)]))
        >>> reduction.restore([0, 2]).tolist()
        [0, 2, 3]
        """
        return np.sort(np.append(self.forced, self.kept[np.asarray(tree, int)]))
