"""The dual functions of rows Ax ≤ b: the cheapest choice under w + Aᵀλ, less λb."""

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, add_at_down, add_down, inner, total
from lagjax._proofs.referee.arrays import nonnegative, shaped
from lagjax._proofs.referee.instance import Instance
from subproblems.support.shapes import Multipliers, PerPair

_PADDING = -1


def degree(instance: Instance, multipliers: Multipliers) -> Exact:
    assert instance.edges is not None and instance.limits is not None
    prices = nonnegative(shaped(multipliers, instance.size))
    tails, heads = instance.edges.T
    costs = add_down(add_down(instance.weights, prices[tails]), prices[heads])
    return instance.cheapest(costs) - inner(prices, np.minimum(instance.limits, instance.size))


def conflicts(instance: Instance, multipliers: Multipliers) -> Exact:
    prices = nonnegative(shaped(multipliers, len(instance.conflicts)))
    active = prices > 0
    members = instance.conflicts[active].ravel()
    costs = add_at_down(instance.weights, members, prices[active].repeat(2))
    return instance.cheapest(costs) - total(prices)


def cuts(instance: Instance, multipliers: Multipliers) -> Exact:
    """Each line is a multiplier, a limit and the members of a clique or an odd cycle."""
    if multipliers.ndim != 2 or multipliers.shape[1] < 3:
        raise Refuted("its multipliers do not fit: each line is a multiplier, a limit and members")
    table = shaped(multipliers, *multipliers.shape)
    prices = nonnegative(table[:, 0])
    conflict = instance.conflict_matrix()
    for number, (limit, *line) in enumerate(table[:, 1:].tolist()):
        members = [member for member in line if member != _PADDING]
        if not _is_valid(conflict, members, limit):
            raise Refuted(f"row {number} is not valid: it is no clique or odd cycle of conflicts")
    lines, places = np.nonzero(table[:, 2:] != _PADDING)
    costs = add_at_down(instance.weights, table[lines, places + 2].astype(int), prices[lines])
    return instance.cheapest(costs) - inner(prices, table[:, 1])


def _is_valid(conflict: PerPair, listed: list[float], limit: float) -> bool:
    """Whether every set with no conflict holds at most `limit` of the listed items."""
    if not all(item.is_integer() and 0 <= item < len(conflict) for item in listed):
        return False
    members = [int(item) for item in listed]
    count = len(members)
    if len(set(members)) < count or not limit.is_integer() or limit < 1:
        return False
    if limit == 1:
        return conflict[np.ix_(members, members)].sum() == count * (count - 1)
    return count == 2 * limit + 1 and bool(conflict[members, np.roll(members, 1)].all())
