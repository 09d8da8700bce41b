"""The Gilmore–Lawler bound, after cost has been moved between the pairs."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, add_down, down, total
from lagjax._proofs.referee.arrays import nonnegative, shaped
from lagjax._proofs.referee.instance import Instance
from subproblems.support.shapes import Multipliers


def rlt(instance: Instance, multipliers: Multipliers) -> Exact:
    size = len(instance.weights)
    transfers = shaped(multipliers, size, size)
    if not np.array_equal(transfers, -transfers.T):
        raise Refuted("the multipliers are not antisymmetric")
    return _gilmore_lawler(instance, lambda edge: transfers[edge].copy())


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

    return _gilmore_lawler(instance, moved)


def _gilmore_lawler(instance: Instance, moved: Callable[[int], np.ndarray]) -> Exact:
    """`moved(e)` is at most what row e of the pair costs gains."""
    assert instance.pair_costs is not None
    prices = []
    for edge, pair_costs in enumerate(instance.pair_costs):
        added = moved(edge)
        added[edge] = add_down(added[edge], instance.weights[edge])
        prices.append(down(instance.cheapest(add_down(pair_costs, added), through=edge)))
    return instance.cheapest(np.array(prices))
