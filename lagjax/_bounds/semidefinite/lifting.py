"""Rows Ax ≤ b, each multiplied by every x_f: Σ_e a_ie Y_ef ≤ b_i x_f.

They are, in this order: x(δ(v)) ≥ 1 for each vertex, the degree limits, the budgets, and some
cliques of the conflicts. Row i has a multiplier L_if ≥ 0 for each edge f.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagjax._bounds.linear.slots import entries_of
from lagjax._problems import Problem
from lagjax._problems.constraints import Budgets, DegreeLimits
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import lowered, sum_up
from subproblems.scip.rows import Row
from subproblems.support import sparse
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerRow, Vector

_MOST_DENSE = 20_000  # entries


class Rows(NamedTuple):
    """The entries of A on the undecided edges, and what the forced ones leave of b."""

    owners: Indices
    edges: Indices
    values: Vector
    limits: PerRow

    def columns(self, free: Indices) -> "Matrix | sparse.csr_array":
        """Aᵀ, with a line for each of the undecided edges. A small one is faster dense."""
        shape = len(free), len(self.limits)
        places = np.searchsorted(free, self.edges)
        if math.prod(shape) > _MOST_DENSE:
            return sparse.csr_array((self.values, (places, self.owners)), shape=shape)
        flat = places * shape[1] + self.owners
        return np.bincount(flat, self.values, math.prod(shape)).reshape(shape)


def fixed_counts(problem: Problem) -> tuple[int, int, int]:
    """The numbers of rows for the vertices, the degree limits and the budgets."""
    vertices = problem._choice.vertices
    budgets = problem._find(Budgets)
    return (
        vertices,
        vertices * bool(problem._find(DegreeLimits)),
        len(budgets.given) if budgets else 0,
    )


def rows_on(problem: Problem, fixings: Fixings, cliques: Sequence[Row]) -> Rows:
    blocks = [_vertex_rows(problem, fixings)]
    if limits := problem._find(DegreeLimits):
        edges = np.arange(problem.num_edges).repeat(2)
        blocks.append(_unit_rows(problem.edges.ravel(), edges, limits.limits, fixings))
    if budgets := problem._find(Budgets):
        missing = problem._count - int(fixings.forced.sum())
        each = zip(budgets.amounts, budgets.limits.tolist(), strict=True)
        blocks += [_budget_row(amounts, limit, fixings, missing) for amounts, limit in each]
    if cliques:
        blocks.append(_unit_rows(*entries_of(cliques), np.ones(len(cliques)), fixings))
    if len(blocks) == 1:
        return blocks[0]
    starts = np.cumsum([0, *(len(block.limits) for block in blocks)])
    shifted = [
        block._replace(owners=block.owners + start)
        for block, start in zip(blocks, starts, strict=False)
    ]
    return Rows(*map(np.concatenate, zip(*shifted, strict=True)))


def _vertex_rows(problem: Problem, fixings: Fixings) -> Rows:
    """A contracted vertex has the row of the first vertex in it."""
    ends = problem._choice.contracted(fixings.forced)
    edges = np.flatnonzero(fixings.free[: len(ends)])
    if fixings.forced.sum() == problem._count:
        edges = edges[:0]
    owners = ends[edges].ravel()
    limits = -np.sign(np.bincount(owners, minlength=problem._choice.vertices), dtype=float)
    return Rows(owners, edges.repeat(2), -np.ones(len(owners)), limits)


def _unit_rows(owners: Indices, edges: Indices, limits: PerRow, fixings: Fixings) -> Rows:
    used = np.bincount(owners[fixings.forced[edges]], minlength=len(limits))
    free = fixings.free[edges]
    return Rows(
        owners[free].astype(int), edges[free].astype(int), np.ones(free.sum()), limits - used
    )


def _budget_row(amounts: PerEdge, limit: float, fixings: Fixings, missing: int) -> Rows:
    """Less the median amount, since a row near the count's own would hardly move."""
    centre = np.sort(amounts)[len(amounts) // 2]
    edges = np.flatnonzero(fixings.free)
    centred = amounts[edges] - centre
    left = sum_up(np.array([limit]), -amounts[fixings.forced], np.full(missing, -centre))
    values = lowered(centred, np.abs(centred), 1)
    return Rows(np.zeros(len(edges), int), edges, values, np.array([left]))
