"""The Gilmore–Lawler bound, after cost has been moved between the pairs."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, add_down, down, total
from lagjax._proofs.referee.arrays import nonnegative, shaped
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.row_duals import Term
from subproblems.support.shapes import Multipliers, PerEdge

RowOf = Callable[[int], PerEdge]


def rlt(instance: Instance, multipliers: Multipliers) -> Exact:
    return rlt_term(instance, multipliers).value(instance)


def rlt_term(instance: Instance, multipliers: Multipliers) -> Term:
    """The transfers, as a matrix. Or as a vector, followed by the side rows' multipliers."""
    size = len(instance.weights)
    flat = multipliers.ndim == 1 and len(multipliers) >= size**2
    transfers = shaped(
        multipliers[: size**2].reshape(size, size) if flat else multipliers, size, size
    )
    if not np.array_equal(transfers, -transfers.T):
        raise Refuted("the multipliers are not antisymmetric")
    row = partial(_row, instance, lambda edge: transfers[edge].copy())
    term = Term(_prices(instance, row if flat else _shared_out(instance, row)))
    if flat:
        vertices = 0 if instance.limits is None else instance.size
        ends = [vertices, vertices + len(instance.conflicts)]
        degrees, pairs, budgets = np.split(multipliers[size**2 :], ends)
        term = term.with_degrees(instance, degrees) if vertices else term
        term = term.with_pairs(instance, pairs).with_budgets(instance, budgets)
    return term


def ax92(instance: Instance, multipliers: Multipliers) -> Exact:
    """This is `op10` with μ = 0."""
    levels = shaped(multipliers, 1, len(instance.weights))
    return op10(instance, np.pad(levels, ((0, instance.size), (0, 0))))


def op10(instance: Instance, multipliers: Multipliers) -> Exact:
    """The first row, u, prices Σ_e y_ef = k·x_f. Row μ_v prices Σ_{e∈δ(v)} y_ef ≥ x_f."""
    assert instance.edges is not None
    edges = instance.edges
    levels = shaped(multipliers, 1 + instance.size, len(instance.weights))[0]
    prices = nonnegative(multipliers[1:])

    def moved(edge: int) -> np.ndarray:
        tail, head = edges[edge]
        row = add_down(add_down(levels, -prices[tail]), -prices[head])
        credit = total(prices[:, edge]) - instance.count * Fraction(levels[edge])
        row[edge] = down(Fraction(row[edge]) + credit)
        return row

    return instance.cheapest(_prices(instance, partial(_row, instance, moved)))


def _row(instance: Instance, moved: RowOf, edge: int) -> PerEdge:
    """What each edge costs beside this one. `moved` is at most what the row gains."""
    row = moved(edge)
    row[edge] = add_down(row[edge], instance.weights[edge])
    return row if instance.pair_costs is None else add_down(instance.pair_costs[edge], row)


def _shared_out(instance: Instance, row: RowOf) -> RowOf:
    """Every tree pays the forced edges' rows, so each of its edges may pay an equal part."""
    forced = instance.forced
    if not forced.any():
        return row
    whole = reduce(add_down, map(row, np.flatnonzero(forced).tolist()))
    part = np.where(whole == 0, 0, np.nextafter(whole / instance.count, -np.inf))
    return lambda edge: part if forced[edge] else add_down(row(edge), part)


def _prices(instance: Instance, row: RowOf) -> PerEdge:
    """Of each edge's own tree."""
    conflict = instance.conflict_matrix()
    prices = np.full(len(conflict), np.inf)
    for edge in np.flatnonzero(instance.alive).tolist():
        costs = np.where(conflict[edge], np.inf, row(edge))
        prices[edge] = down(instance.cheapest(costs, through=edge))
    return prices
