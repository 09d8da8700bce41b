"""Choose the cliques that the compiled search prices, between two of its passes.

All the conflicts propagate and are checked at each node. But a step takes time for each row that it
prices, and only a few rows are ever near their limits. So the pool holds those that the nodes'
average solutions break the most, or nearly break.
"""

from dataclasses import dataclass

import numpy as np

from lagjax._bounds import row_table
from lagjax._model import SparseRows, StandardModel
from subproblems.kstab.cliques import greedy_cliques
from subproblems.scip.rows import RowArrays
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Matrix


@dataclass(frozen=True)
class PoolSettings:
    """Hold the tuned numbers that choose the rows of the pool."""

    # It has about this many rows for each variable, and at least this many in all.
    rows_per_variable: float = 2.5
    least_rows: int = 256
    # New cliques are sought for this many of the points, and this many for each.
    clique_points: int = 24
    cliques_per_point: int = 100
    # A row begins to score once its load is this near to its limit.
    nearness: float = 0.15
    # Rows are separated only among at most this many variables, since that takes their matrix.
    most_variables: int = 3000


_SETTINGS = PoolSettings()


def pool_size(model: StandardModel) -> int:
    """Return how many cuts fit beside the other rows in one of the padded sizes."""
    sides = sum(len(rows.limits) for rows in row_table.side_rows(model))
    rows_wanted = max(int(_SETTINGS.rows_per_variable * model.num_variables), _SETTINGS.least_rows)
    return capacity(rows_wanted + sides, 1, 2) - sides


def renewed_table(
    model: StandardModel, table: row_table.RowTable, points: Matrix, *, keeps_priced: bool = False
) -> row_table.RowTable:
    """Return the table with the cuts that suit these points.

    The first pool keeps the cuts that have multipliers (`keeps_priced`), so that it has the root's
    bound. Later ones do not, since most of the root's cuts are slack at the nodes and would crowd
    out better ones.
    """
    pooled, prices = row_table.in_pool(row_table.pooled(table))
    candidates = RowArrays.joined([pooled, model.conflicts.cover, *_separated(model, points)])
    distinct = candidates.distinct()
    prices = padded(prices, len(candidates.limits))[distinct]
    candidates = candidates.taken(distinct)

    loads = SparseRows.of(model.num_variables, candidates).matrix @ points.T
    excesses = np.maximum(loads - candidates.limits[:, None] + _SETTINGS.nearness, 0)
    # A long row shares its excess among more variables, and so moves the bound less.
    scores = excesses.mean(axis=1) / np.sqrt(candidates.limits)
    scores += 1e-6 * loads.mean(axis=1) / candidates.limits + keeps_priced * (prices > 0)
    best = np.sort(np.argsort(-scores, kind="stable")[: pool_size(model)])
    cuts = row_table.pack(candidates.taken(best), np.ones(len(best)))
    cuts[:, 0] = prices[best]
    return row_table.with_sides(model, cuts, row_table.side_multipliers(model, table))


def _separated(model: StandardModel, points: Matrix) -> list[RowArrays]:
    """Return cliques that some of the points nearly break. New odd cycles would gain nothing."""
    if model.num_variables > _SETTINGS.most_variables:
        return []
    matrix = model.conflicts.matrix()
    cliques = [
        greedy_cliques(matrix, point, _SETTINGS.cliques_per_point, 1 - _SETTINGS.nearness)
        for point in points[: _SETTINGS.clique_points]
    ]
    return list(map(RowArrays.of, cliques))
