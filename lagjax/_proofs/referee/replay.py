"""Replay the preprocessing: each step must be a set of edges that no feasible tree holds."""

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arrays import indices
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.textbook import bridges
from subproblems.support.shapes import Mask, Pairs, PerPair


def replay(instance: Instance, steps: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The masks of the forced and of the undecided edges, and the matrix of conflicts.

    None if there is no feasible tree. A step (e, e) removes an edge; (e, f) adds a conflict.
    """
    if instance.edges is None or instance.pair_costs is not None or instance.limits is not None:
        raise Refuted("this kind of problem has no preprocessing steps")
    indices("steps", steps, len(instance.edges), 2)
    conflict = instance.conflict_matrix()
    alive = np.ones(len(instance.edges), bool)
    for one, other in steps.tolist():
        if _follow(instance, conflict, alive, [one, other]) is not None:
            raise Refuted(f"the preprocessing step on edges {one} and {other} does not hold")
        if one == other:
            alive[one] = False
        else:
            conflict[one, other] = conflict[other, one] = True
    if (found := _follow(instance, conflict, alive, [])) is None:
        return None
    return found[0], found[1] & ~found[0], conflict


def _follow(
    instance: Instance, conflict: PerPair, alive: Mask, chosen: list[int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Drop the chosen edges' conflicts and choose the bridges, until nothing changes."""
    size = instance.size
    edges = instance.edges
    assert edges is not None
    forced = np.zeros(len(alive), bool)
    fresh = np.isin(np.arange(len(alive)), chosen)
    while True:
        forced = forced | fresh
        alive = alive & ~conflict[fresh].any(axis=0)
        degree = np.bincount(edges[alive].ravel(), minlength=size)
        if (forced & ~alive).any() or (size > 1 and not degree.all()):
            return None
        fresh = alive & ~forced & (degree[edges] == 1).any(axis=1)  # the quickest bridges to find
        if not fresh.any():
            if (found := bridges(size, edges, alive)) is None:
                return None
            if not (fresh := found & ~forced).any():
                return forced, alive
