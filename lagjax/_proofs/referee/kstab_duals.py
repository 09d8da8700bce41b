"""The bounds that need one kstab solved again. They rest on SCIP, unless the graph is easy."""

import math
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee.arithmetic import Exact, add_down, down, total
from lagjax._proofs.referee.arrays import shaped
from lagjax._proofs.referee.instance import Instance
from subproblems.support.shapes import Multipliers, PerEdge


def ld(instance: Instance, multipliers: Multipliers, wanted: Exact, seconds: float) -> Exact:
    costs = shaped(multipliers, len(instance.weights))
    tree = instance.cheapest(add_down(instance.weights, -costs))
    return tree + kstab(instance, costs, wanted - tree, seconds)


def kstab(instance: Instance, costs: PerEdge, wanted: Exact, seconds: float) -> Exact:
    """The search goes only as far as it must to pass `wanted`."""
    from subproblems.kstab import Oracle

    naive = total(np.sort(costs)[: instance.count])
    if naive >= wanted:
        return naive
    oracle = Oracle(len(costs), instance.conflicts, instance.count)
    bound = oracle.solve(costs, time_limit=seconds, enough=-down(-wanted)).bound
    return bound if math.isinf(bound) else max(naive, Fraction(bound))
