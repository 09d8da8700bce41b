"""From a user's `SpanningTree` to the problem that bounds and searches work on."""

from collections.abc import Callable

import numpy as np

from lagjax._problems.conflict_tree import ConflictTree
from lagjax._problems.constraints import Conflicts
from lagjax._problems.degree_tree import DegreeTree
from lagjax._problems.mixed import Added, MixedTree, Sides
from lagjax._problems.problem import Problem, Standard
from lagjax._problems.quadratic_tree import QuadraticTree
from subproblems.support.shapes import Indices

# The bounds for the general form that a special one lacks.
_LACKING = {
    "mstcc": ("linear", "rlt"),
    "dcmst": ("linear", "rlt", "sdp", "branch-and-cut"),
    "qmstp": (),
}


def general_form(given: Problem, sides: Sides, forbidden: Indices, roots: Indices) -> Standard:
    """Negate a maximisation, drop the forbidden edges, and join several roots to a new vertex."""
    kept = np.ones(given.num_edges, bool)
    kept[forbidden] = False
    added = len(roots) if len(roots) > 1 else 0
    sign = -1 if given._maximises else 1
    edges = given.edges[kept]
    labels = given.labels
    limits = sides.limits
    if added:
        edges = np.vstack([edges, np.column_stack([roots, np.full(added, len(labels))])])
        labels = *labels, Added.ROOT
    if added and limits is not None:
        limits = np.append(limits + np.bincount(roots, minlength=len(limits)), added)
    pair_costs = given._pair_costs
    if pair_costs is not None:
        pair_costs = np.pad(sign * pair_costs[np.ix_(kept, kept)], (0, added))
    sides = sides._replace(
        required=np.append(sides.required[kept], np.ones(added, bool)),
        conflicts=Conflicts(len(kept), sides.conflicts).restricted(kept, np.empty(0, int)).pairs,
        limits=limits,
        amounts=np.pad(sides.amounts[:, kept], ((0, 0), (0, added))),
    )
    weights = np.pad(sign * given.weights[kept], (0, added))
    problem = MixedTree(edges, weights, pair_costs, sides, labels, given.name)
    return Standard(problem, np.flatnonzero(kept))


def special_form(general: Standard, method: str | None) -> Standard | None:
    """One of the three problems with fast paths of their own, if it is one and has that method."""
    problem = general.problem
    assert isinstance(problem, MixedTree)
    sides = problem.sides
    own: dict[Callable[..., Problem], np.ndarray | None] = {
        ConflictTree: sides.conflicts if len(sides.conflicts) else None,
        DegreeTree: sides.limits,
        QuadraticTree: problem.pair_costs,
    }
    present = [(kind, data) for kind, data in own.items() if data is not None]
    if len(present) != 1 or sides.required.any() or len(sides.amounts):
        return None
    ((kind, data),) = present
    special = kind(problem.edges, problem.weights, data, vertices=problem.labels, name=problem.name)
    words = (method or "").replace("=", ":").split(":")
    return None if set(words) & set(_LACKING[special.kind]) else Standard(special, general.kept)
