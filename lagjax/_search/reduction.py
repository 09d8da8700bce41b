"""A preprocessed instance, and the way back to the original."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems import ConflictTree
from lagjax._result import Result
from lagjax._rounding import sum_down
from lagjax._search.probing import Prober
from subproblems._bitsets import adjacency_matrix
from subproblems._host_trees import component_labels


@dataclass(frozen=True, eq=False)
class Reduction:
    """The optimum of `original` is `offset` plus that of `problem`, which is None if infeasible."""

    original: ConflictTree
    problem: ConflictTree | None
    kept: np.ndarray = field(repr=False)  # for each edge of `problem`, its index in `original`
    forced: np.ndarray = field(repr=False)  # the contracted edges, which every solution has
    _steps: np.ndarray = field(repr=False)  # the failed probes, in order
    _identity: bool = field(default=False, repr=False)  # not even bridges were contracted

    def __post_init__(self) -> None:
        for indices in (self.kept, self.forced):
            indices.flags.writeable = False

    @property
    def offset(self) -> float:
        """The cost of the forced edges, rounded down."""
        return sum_down(self.original.weights[self.forced])

    def restore(self, tree: ArrayLike) -> np.ndarray:
        """A tree of `problem` as edge indices of `original`."""
        return np.sort(np.append(self.forced, self.kept[np.asarray(tree, int)]))

    def _reason(self) -> str:
        """Why there is no feasible tree, as simply as it can be put."""
        problem, size = self.original, self.original.num_edges
        free = Prober(
            problem.num_vertices, problem.edges, np.ones(size, bool), np.zeros((size, size), bool)
        )
        if (bridges := free.closure([])) is not None and len(
            both := problem._violated(np.flatnonzero(bridges))
        ):
            one, other = map(problem._edge, both[0])
            return f"the edges {one} and {other} are bridges, and in conflict"
        return "probing shows that every spanning tree holds a conflict"

    def _lift(self, result: Result) -> Result:
        """A result for `problem` as one for `original`. The multipliers stay those of `problem`."""
        changes: dict = {"_source": self.original, "_reduction": self}
        if result.lower_bound is not None:
            lower = sum_down(np.array([result.lower_bound]), self.original.weights[self.forced])
            history = np.minimum(result.history + self.offset, lower)
            history[-1:] = lower
            changes |= {"lower_bound": lower, "history": history}
        if result._chosen is not None:
            tree = self.restore(result._chosen)
            changes |= {"_chosen": tree, "upper_bound": self.original.cost(tree)}
        if result.primal is not None:
            changes["primal"] = primal = np.zeros(self.original.num_edges)
            primal[self.forced], primal[self.kept] = 1, result.primal
        return dataclasses.replace(result, **changes)


def reduction_by(problem: ConflictTree, steps: np.ndarray, *, identity: bool = False) -> Reduction:
    """Apply failed probes, then contract the bridges.

    A bridge lies on no cycle, so contracting it makes no loop and no parallel edges.
    """
    nothing, single = np.empty(0, int), steps[:, 0] == steps[:, 1]
    if identity:
        return Reduction(problem, problem, np.arange(problem.num_edges), nothing, steps, True)
    conflicts = np.vstack([problem.conflicts, steps[~single]])
    adjacency, alive = (
        adjacency_matrix(problem.num_edges, conflicts),
        np.ones(problem.num_edges, bool),
    )
    alive[steps[single, 0]] = False
    forced = Prober(problem.num_vertices, problem.edges, alive, adjacency).closure([])
    if forced is None:
        return Reduction(problem, None, nothing, nothing, steps)
    kept = alive & ~forced & ~adjacency[forced].any(axis=0)
    if kept.all() and not len(steps):
        return reduction_by(problem, steps, identity=True)
    merged = component_labels(problem.num_vertices, problem.edges[forced])
    smaller = ConflictTree(
        merged[problem.edges[kept]],
        problem.weights[kept],
        (np.cumsum(kept) - 1)[conflicts[kept[conflicts].all(axis=1)]],
        vertices=[problem.labels[first] for first in np.unique(merged, return_index=True)[1]],
        name=problem.name,
    )
    return Reduction(problem, smaller, np.flatnonzero(kept), np.flatnonzero(forced), steps)
