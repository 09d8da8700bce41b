"""The Gilmore–Lawler bound, after cost has been moved between the pairs."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, add_down, down, total
from lagjax._proofs.referee.arrays import nonnegative, shaped
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.row_duals import Term
from subproblems.support.shapes import Multipliers


def rlt(instance: Instance, multipliers: Multipliers) -> Exact:
    """The transfers, as a matrix. Or as a vector, followed by the side rows' multipliers."""
    size = len(instance.weights)
    flat = multipliers.ndim == 1 and len(multipliers) >= size**2
    transfers = shaped(
        multipliers[: size**2].reshape(size, size) if flat else multipliers, size, size
    )
    if not np.array_equal(transfers, -transfers.T):
        raise Refuted("the multipliers are not antisymmetric")
    term = Term(_prices(instance, lambda edge: transfers[edge].copy()))
    if flat:
        vertices = 0 if instance.limits is None else instance.size
        ends = [vertices, vertices + len(instance.conflicts)]
        degrees, pairs, budgets = np.split(multipliers[size**2 :], ends)
        term = term.with_degrees(instance, degrees) if vertices else term
        term = term.with_pairs(instance, pairs).with_budgets(instance, budgets)
    return term.value(instance)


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

    return instance.cheapest(_prices(instance, moved))


def _prices(instance: Instance, moved: Callable[[int], np.ndarray]) -> np.ndarray:
    """Of each edge's own tree. `moved(e)` is at most what row e of the pair costs gains."""
    conflict = instance.conflict_matrix()
    prices = []
    for edge in range(len(conflict)):
        row = moved(edge)
        row[edge] = add_down(row[edge], instance.weights[edge])
        if instance.pair_costs is not None:
            row = add_down(instance.pair_costs[edge], row)
        prices.append(down(instance.cheapest(np.where(conflict[edge], np.inf, row), through=edge)))
    return np.array(prices)
