"""Clique and odd-cycle rows with their multipliers, as one array.

Each line is a multiplier, a limit, and the members, padded with −1. A limit of 1 marks a clique.
A limit of L > 1 marks a cycle of 2L + 1 members, in order.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError
from lagjax._util.rounding import lowered
from subproblems.scip.rows import Row
from subproblems.support.shapes import PerEdge, PerRow

RowTable: TypeAlias = np.ndarray  # (rows, 2 + the most members)


def pack(rows: Sequence[Row], multipliers: PerRow) -> RowTable:
    """The rows with positive multipliers."""
    active = np.flatnonzero(multipliers > 0)
    kept = [rows[at] for at in active.tolist()]
    width = max((len(row.indices) for row in kept), default=2)
    lines = [(0, row.limit, *row.indices, *(-1,) * (width - len(row.indices))) for row in kept]
    table = np.array(lines, float).reshape(len(kept), width + 2)
    table[:, 0] = multipliers[active]
    return table


def unpack(table: RowTable) -> list[Row]:
    lines = table[:, 1:].astype(int).tolist()
    return [Row(tuple(each for each in members if each >= 0), limit) for limit, *members in lines]


def checked(problem: Problem, given: ArrayLike) -> RowTable:
    """A user's table, with every row shown to be valid."""
    table = numbers("the multipliers", given, np.shape(given))
    size = len(problem.weights)
    if table.ndim != 2 or table.shape[1] < 4 or np.any(table[:, 1:] >= size + 1):
        raise InputError("expected lines of a multiplier, a limit and the members")
    if np.any(table[:, 1:] != np.floor(table[:, 1:])) or np.any(table[:, 1:] < -1):
        raise InputError("the limits and the members must be whole numbers, padded with −1")
    adjacency = np.pad(problem._conflicts.matrix(), (0, 1))
    for line, (indices, limit, _) in enumerate(unpack(table)):
        members = np.array(indices, int)
        if limit == 1:
            valid = adjacency[np.ix_(members, members)].sum() == len(members) * (len(members) - 1)
        else:
            valid = len(members) == 2 * limit + 1 and adjacency[members, np.roll(members, 1)].all()
        if not valid or len(set(indices)) < len(indices) or size in indices:
            raise InputError(f"line {line} is neither a clique nor an odd cycle of the conflicts")
    return table[table[:, 0] > 0]


def lagrangean_costs(weights: PerEdge, table: RowTable) -> PerEdge:
    """At most w + Aᵀλ."""
    lines, places = np.nonzero(table[:, 2:] >= 0)
    members = table[lines, places + 2].astype(int)
    penalties = np.bincount(members, table[lines, 0], len(weights))
    terms = np.bincount(members, minlength=len(weights))
    return lowered(weights + penalties, np.abs(weights) + penalties, terms)


def prices(problem: Problem, table: RowTable) -> Prices:
    credit = table[:, 0] * table[:, 1]
    return Prices(lowered(-credit, credit, 1), lagrangean_costs(problem.weights, table))


def certify(problem: Problem, table: RowTable) -> float:
    return prices(problem, table).cheapest(problem, None)[0]
