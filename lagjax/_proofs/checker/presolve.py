"""Check the presolve: propagation, probing and screening."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import Exact, down, indices, total
from lagjax._proofs.checker.duals import table_term
from lagjax._proofs.checker.instance import Instance
from lagjax._proofs.checker.oracles import bridges
from subproblems.support.shapes import Indices, Mask, Multipliers, Pairs, PerPair

# The first part finds the edges that every feasible tree has or lacks, by simple consequences.


def after_fixing(instance: Instance, fixed: Pairs) -> Instance | None:
    """Check and apply fixings, each an edge and 0 or 1. Return None if no tree is feasible."""
    size = len(instance.weights)
    indices("fixed edges", fixed, max(size, 2), 2)
    lacking, having = (np.isin(np.arange(size), fixed[fixed[:, 1] == value, 0]) for value in (0, 1))
    if (implied := consequences(instance)) is None:
        return None
    forced, alive = implied
    if np.any(lacking & alive) or np.any(having & ~forced):
        raise Refuted("it fixes an edge that the constraints leave open")
    return replace(instance, required=instance.forced | having).on_edges(~lacking)


def consequences(instance: Instance) -> tuple[Mask, Mask] | None:
    """Mark the edges that must be taken and those that may be, or give None if no tree is left."""
    forced = instance.forced
    alive = instance.alive
    while True:
        if (left := _left_beside(instance, forced, alive)) is None:
            return None
        if (needed := instance.oracle.needed(left)) is None:
            return None
        if np.array_equal(left, alive) and not np.any(needed & ~forced):
            return forced, alive
        forced = forced | needed
        alive = left


def excludes(instance: Instance, edges: Indices) -> bool:
    """Tell whether no feasible tree has any of these edges. The quick reasons are tried first."""
    left = _left_beside(instance, instance.forced, instance.alive)
    if left is None or not left[edges].any():
        return True
    implied = consequences(instance)
    return implied is None or not implied[1][edges].any()


def _left_beside(instance: Instance, forced: Mask, alive: Mask) -> Mask | None:
    """Mark the edges that can still join the `forced` ones, or give None if those fail."""
    if (barred := instance.oracle.barred(forced)) is None:
        return None
    if instance.limits is not None:
        edges = instance.trees.edges
        room = instance.limits - np.bincount(edges[forced].ravel(), minlength=instance.trees.size)
        if room.min() < 0:
            return None
        barred |= (room[edges] == 0).any(axis=1)
    if forced[instance.conflicts].all(axis=1).any():
        return None
    if instance.drawing and instance.drawing.any_cross(np.flatnonzero(forced)):
        return None
    barred[instance.conflicts[forced[instance.conflicts[:, ::-1]]]] = True
    if instance.rows:
        if (excluded := instance.rows.barred(forced, alive)) is None:
            return None
        barred |= excluded
    for amounts, limit in instance.budgets:
        order = np.where(forced, -np.inf, np.where(alive, amounts, np.inf))
        lightest = instance.oracle.cheapest(order)
        spare = Fraction(limit) - total(amounts[lightest])
        if spare < 0 or not alive[lightest].all():
            return None
        # A solution with an edge is at least the lightest one, less what the others can save.
        if (saving := instance.oracle.saving(amounts[lightest[~forced[lightest]]])) < np.inf:
            barred |= amounts > down(spare + Fraction(saving))
    return alive & (forced | ~barred)


def replay(instance: Instance, steps: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Check probing's steps, and return the forced edges, the undecided ones and the conflicts.

    Return None if there is no feasible tree. A step (e, e) removes an edge, and (e, f) adds a
    conflict.
    """
    if instance.pair_costs is not None or instance.limits is not None:
        raise Refuted("this kind of problem has no preprocessing steps")
    indices("steps", steps, len(instance.trees.edges), 2)
    conflict = instance.conflict_matrix()
    alive = np.ones(len(instance.trees.edges), bool)
    for one, other in steps.tolist():
        if _follow(instance, conflict, alive, [one, other]) is not None:
            raise Refuted(f"the preprocessing step on edges {one} and {other} does not hold")
        if one == other:
            alive[one] = False
        else:
            conflict[one, other] = conflict[other, one] = True
    if (implied := _follow(instance, conflict, alive, [])) is None:
        return None
    return implied[0], implied[1] & ~implied[0], conflict


def _follow(
    instance: Instance, conflict: PerPair, alive: Mask, chosen: list[int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Drop the chosen edges' conflicts and choose the bridges, until nothing changes."""
    size = instance.trees.size
    edges = instance.trees.edges
    forced = np.zeros(len(alive), bool)
    fresh = np.isin(np.arange(len(alive)), chosen)
    while True:
        forced = forced | fresh
        alive = alive & ~conflict[fresh].any(axis=0)
        degree = np.bincount(edges[alive].ravel(), minlength=size)
        if (forced & ~alive).any() or (size > 1 and not degree.all()):
            return None
        # These are the quickest bridges to find.
        fresh = alive & ~forced & (degree[edges] == 1).any(axis=1)
        if not fresh.any():
            if (is_bridge := bridges(size, edges, alive)) is None:
                return None
            if not (fresh := is_bridge & ~forced).any():
                return forced, alive


class Screening(NamedTuple):
    """A screening holds what is left of an instance, and what its table proves."""

    rest: Instance
    bound: Exact  # This bounds every tree.
    through: Exact  # This bounds every tree that `rest` lacks.


def screening(instance: Instance, table: Multipliers, edges: Indices) -> Screening:
    """Leave out the screened `edges`, and bound the trees through them by the table's rows."""
    kept = np.ones(len(instance.weights), bool)
    kept[indices("screened edges", edges, len(kept))] = False
    if np.any(instance.forced & ~kept):
        raise Refuted("it screens what it must keep")
    rest = instance.on_edges(kept)
    if not rest.has_choice():
        raise Refuted("the edges that it screens leave no tree")
    term = table_term(instance, table)
    trees = (instance.cheapest(term.costs, through=edge) for edge in edges.tolist())
    through = min(trees, default=math.inf) - term.credit
    return Screening(rest, term.value(instance), instance.rounded_up(through))
