"""Rows with their multipliers, as one array.

Each line is a multiplier, a limit, and the members, padded with −1. A limit of 1 marks a clique.
A limit of L > 1 marks a cycle of 2L + 1 members, in order. In the place of a limit, −1 marks the
degree limit of a vertex and −2 a budget, and the one member says which.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.linear.side_rows import dualised, side_kinds
from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.constraints import Budgets, DegreeLimits
from lagjax._problems.validation import given_multipliers
from lagjax._util.errors import InputError
from lagjax._util.rounding import lowered
from subproblems.scip.rows import Row
from subproblems.support.shapes import Mask, PerEdge, PerRow

RowTable: TypeAlias = np.ndarray  # (rows, 2 + the most members)

_MARKS: dict[type, int] = {DegreeLimits: -1, Budgets: -2}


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
    """The cliques and the cycles."""
    lines = pooled(table)[:, 1:].astype(int).tolist()
    return [Row(tuple(each for each in members if each >= 0), limit) for limit, *members in lines]


def pooled(table: RowTable) -> RowTable:
    return table[table[:, 1] > 0]


def with_sides(problem: Problem, table: RowTable, multipliers: PerRow) -> RowTable:
    """`table`, and lines for the positive multipliers of the degree limits and the budgets."""
    parts = [table]
    for rows in side_kinds(problem, with_pairs=False):
        own, multipliers = np.split(multipliers, [len(rows.limits)])
        active = np.flatnonzero(own > 0)
        lines = np.full((len(active), table.shape[1]), -1.0)
        lines[:, :3] = np.column_stack(
            [own[active], np.full(len(active), _MARKS[type(rows)]), active]
        )
        parts.append(lines)
    return np.vstack(parts)


def side_multipliers(problem: Problem, table: RowTable) -> PerRow:
    """The inverse of `with_sides`."""
    parts = [np.empty(0)]
    for rows in side_kinds(problem, with_pairs=False):
        lines = table[table[:, 1] == _MARKS[type(rows)]]
        parts.append(np.zeros(len(rows.limits)))
        parts[-1][lines[:, 2].astype(int)] = lines[:, 0]
    return np.concatenate(parts)


def restricted(table: RowTable, kept: Mask) -> RowTable:
    """On the `kept` edges. A clique only shrinks, but a cycle that loses an edge goes."""
    names = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    own = pooled(table).copy()
    members = names[own[:, 2:].astype(int)]
    is_whole = np.all((members >= 0) == (own[:, 2:] >= 0), axis=1)
    own[:, 2:] = np.take_along_axis(members, np.argsort(members < 0, axis=1, kind="stable"), 1)
    useful = is_whole | (own[:, 1] == 1) & (own[:, 3] >= 0)
    return np.vstack([own[useful], table[table[:, 1] < 0]])


def checked(problem: Problem, given: ArrayLike) -> RowTable:
    """A user's table, with every row shown to be valid."""
    table = given_multipliers(given, np.shape(given))
    if table.ndim != 2 or table.shape[1] < 4 or np.any(np.abs(table[:, 1:]) > 2**40):
        raise InputError("expected lines of a multiplier, a limit and the members")
    if np.any(table[:, 1:] != np.floor(table[:, 1:])) or np.any(table[:, 2:] < -1):
        raise InputError("the limits and the members must be whole numbers, padded with −1")
    kinds = side_kinds(problem, with_pairs=False)
    counts = {_MARKS[type(rows)]: len(rows.limits) for rows in kinds}
    seen = set()
    for number, (limit, *line) in enumerate(table[:, 1:].astype(int).tolist()):
        if limit not in counts:
            if not is_valid(problem, [each for each in line if each >= 0], limit):
                raise InputError(
                    f"line {number} is neither a clique nor an odd cycle of the conflicts"
                )
        elif not 0 <= line[0] < counts[limit] or (limit, line[0]) in seen:
            raise InputError(f"line {number} names no row of the problem, or names one again")
        seen.add((limit, line[0]))
    return table[table[:, 0] > 0]


def is_valid(problem: Problem, members: Sequence[int], limit: int) -> bool:
    if len(set(members)) < len(members) or max(members, default=0) >= len(problem.weights):
        return False
    if limit == 1:
        pairs = list(combinations(members, 2))
    elif limit > 1 and len(members) == 2 * limit + 1:
        pairs = list(pairwise([*members, members[0]]))
    else:
        return False
    return bool(problem._conflicts.holds(np.array(pairs, int).reshape(-1, 2)).all())


def lagrangean_costs(weights: PerEdge, table: RowTable) -> PerEdge:
    """At most w + Aᵀλ, over the cliques and the cycles."""
    table = pooled(table)
    lines, places = np.nonzero(table[:, 2:] >= 0)
    members = table[lines, places + 2].astype(int)
    penalties = np.bincount(members, table[lines, 0], len(weights))
    terms = np.bincount(members, minlength=len(weights))
    return lowered(weights + penalties, np.abs(weights) + penalties, terms)


def prices(problem: Problem, table: RowTable) -> Prices:
    credit = pooled(table)[:, :2].prod(axis=1)
    own = Prices(lowered(-credit, credit, 1), lagrangean_costs(problem.weights, table))
    return dualised(own, side_kinds(problem, with_pairs=False), side_multipliers(problem, table))


def certify(problem: Problem, table: RowTable) -> float:
    return prices(problem, table).cheapest(problem, None)[0]
