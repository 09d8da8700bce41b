"""A preprocessed instance, and the way back to the original."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.so_far import Bounds
from lagjax._presolve.probing import Prober
from lagjax._problems import ConflictTree, SpanningTree
from lagjax._problems.mixed import MixedTree
from lagjax._util.rounding import sum_down
from subproblems.host_trees import component_labels
from subproblems.support.bitsets import adjacency_matrix
from subproblems.support.shapes import Indices, Pairs

Reducible = ConflictTree | SpanningTree | MixedTree


class Screen(NamedTuple):
    """The last edges to be left out, and the table of rows that showed them to be useless."""

    table: np.ndarray
    edges: Indices


@dataclass(frozen=True, eq=False)
class Reduction:
    """The optimum of `original` is `offset` plus that of `problem`, which is None if infeasible.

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
    _steps: Pairs | None = field(repr=False)  # the failed probes, in order
    _identity: bool = field(default=False, repr=False)  # not even bridges were contracted
    _fixed: Pairs | None = field(default=None, repr=False)  # by propagation, in a mixed problem
    _screen: Screen | None = field(default=None, repr=False)
    _cause: str | None = field(default=None, repr=False)  # of infeasibility, if that is known

    def __post_init__(self) -> None:
        for indices in (self.kept, self.forced):
            indices.flags.writeable = False

    @property
    def offset(self) -> float:
        """The cost of the forced edges, rounded down."""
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

    @property
    def _record(self) -> dict[str, Pairs | None]:
        """What a file needs to hold to do it again, a screen aside."""
        return {"steps": None if self._identity else self._steps, "fixed": self._fixed}

    def _reason(self) -> str:
        """Why there is no feasible tree, as simply as it can be put."""
        if self._cause:
            return self._cause
        problem = self.original
        size = problem.num_edges
        no_conflicts = np.zeros((size, size), bool)
        prober = Prober(problem.num_vertices, problem.edges, np.ones(size, bool), no_conflicts)
        bridges = prober.closure([])
        if bridges is not None and len(both := problem._conflicts.violated(bridges)):
            one, other = map(problem._edge, both[0])
            return f"the edges {one} and {other} are bridges, and in conflict"
        return "probing shows that every spanning tree holds a conflict"

    def _lift(self, bounds: Bounds) -> None:
        """Make bounds on `problem` into bounds on `original`. The multipliers stay as they are."""
        bounds.problem = self.original
        bounds.prices = None
        if math.isfinite(bounds.lower_bound):
            lower = sum_down(np.array([bounds.lower_bound]), self.original.weights[self.forced])
            bounds.lower_bound = lower
            bounds.history = np.minimum(bounds.history + self.offset, lower)
            bounds.history[-1:] = lower
        if bounds.solution is not None:
            bounds.solution = self.restore(bounds.solution)
            bounds.upper_bound = self.original.cost(bounds.solution)
        bounds.ranked = list(map(self.restore, bounds.ranked))
        if bounds.primal is not None:
            primal = np.zeros(self.original.num_edges)
            primal[self.forced] = 1
            primal[self.kept] = bounds.primal
            bounds.primal = primal


def reduction_by(problem: ConflictTree, steps: Pairs, *, identity: bool = False) -> Reduction:
    """Apply failed probes, then contract the bridges.

    A bridge lies on no cycle, so contracting it makes no loop and no parallel edges.
    """
    nothing = np.empty(0, int)
    single = steps[:, 0] == steps[:, 1]
    if identity:
        return Reduction(problem, problem, np.arange(problem.num_edges), nothing, steps, True)
    conflicts = np.vstack([problem.conflicts, steps[~single]])
    adjacency = adjacency_matrix(problem.num_edges, conflicts)
    alive = np.ones(problem.num_edges, bool)
    alive[steps[single, 0]] = False
    forced = Prober(problem.num_vertices, problem.edges, alive, adjacency).closure([])
    if forced is None:
        return Reduction(problem, None, nothing, nothing, steps)
    kept = alive & ~forced & ~adjacency[forced].any(axis=0)
    if kept.all() and not len(steps):
        return reduction_by(problem, steps, identity=True)
    merged = component_labels(problem.num_vertices, problem.edges[forced])
    probed = ConflictTree(
        problem.edges, problem.weights, conflicts, vertices=problem.labels, name=problem.name
    )
    smaller = probed._restricted(kept, merged)
    return Reduction(problem, smaller, np.flatnonzero(kept), np.flatnonzero(forced), steps)
