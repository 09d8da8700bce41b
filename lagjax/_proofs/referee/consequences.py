"""The edges that every feasible tree has, or lacks, by the constraints' simple consequences."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import down, total
from lagjax._proofs.referee.arrays import indices
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.textbook import bridges, components, forest
from subproblems.support.shapes import Indices, Mask, Pairs


def after_fixing(instance: Instance, fixed: Pairs) -> Instance | None:
    """With each listed edge left out (0) or required (1); None if there is no feasible tree."""
    if instance.edges is None:
        raise Refuted("this kind of problem has no edges to fix")
    size = len(instance.weights)
    indices("fixed edges", fixed, max(size, 2), 2)
    lacking, having = (np.isin(np.arange(size), fixed[fixed[:, 1] == value, 0]) for value in (0, 1))
    if (found := consequences(instance)) is None:
        return None
    forced, alive = found
    if np.any(lacking & alive) or np.any(having & ~forced):
        raise Refuted("it fixes an edge that the constraints leave open")
    return replace(instance, required=instance.forced | having).on_edges(~lacking)


def consequences(instance: Instance) -> tuple[Mask, Mask] | None:
    """The edges that must be taken, and those that may be; None if no tree is left."""
    assert instance.edges is not None
    forced = instance.forced
    alive = instance.alive
    while True:
        if (left := _left_beside(instance, forced, alive)) is None:
            return None
        if (needed := bridges(instance.size, instance.edges, left)) is None:
            return None
        if np.array_equal(left, alive) and not np.any(needed & ~forced):
            return forced, alive
        forced = forced | needed
        alive = left


def excludes(instance: Instance, edges: Indices) -> bool:
    """Whether no feasible tree has any of these edges. It tries the quick reasons first."""
    left = _left_beside(instance, instance.forced, instance.alive)
    if left is None or not left[edges].any():
        return True
    found = consequences(instance)
    return found is None or not found[1][edges].any()


def _left_beside(instance: Instance, forced: Mask, alive: Mask) -> Mask | None:
    edges = instance.edges
    assert edges is not None
    label = components(instance.size, edges[forced])
    if len(np.unique(label)) != instance.size - forced.sum():
        return None
    barred = label[edges[:, 0]] == label[edges[:, 1]]
    if instance.limits is not None:
        room = instance.limits - np.bincount(edges[forced].ravel(), minlength=instance.size)
        if room.min() < 0:
            return None
        barred |= (room[edges] == 0).any(axis=1)
    if forced[instance.conflicts].all(axis=1).any():
        return None
    barred[instance.conflicts[forced[instance.conflicts[:, ::-1]]]] = True
    for amounts, limit in instance.budgets:
        order = np.where(forced, -np.inf, np.where(alive, amounts, np.inf))
        lightest = np.array(forest(instance.size, edges, order), int)
        spare = Fraction(limit) - total(amounts[lightest])
        if spare < 0 or not alive[lightest].all():
            return None
        # A tree through an edge is at least the lightest one with its heaviest free edge replaced.
        if len(free := lightest[~forced[lightest]]):
            barred |= amounts > down(spare + Fraction(amounts[free].max()))
    return alive & (forced | ~barred)
