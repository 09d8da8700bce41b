"""Branch on k-stabs as Balas and Yu do (Samer's thesis, chapter 4, §3.1)."""

import math
import weakref
from collections.abc import Sequence

import pyscipopt as scip
from pyscipopt import SCIP_RESULT

from subproblems.scip.model import BinaryProgram


def branching_vertices(
    neighbours: Sequence[int], costs: dict[int, float], k: int, cutoff: float
) -> list[int]:
    """Return vertices of which every k-stab that is cheaper than `cutoff` has at least one.

    The others are packed into cliques, dearest first, while the k cheapest of the cliques'
    cheapest members still reach the cutoff.
    """
    common: list[int] = []  # These vertices could join each clique.
    cheapest: list[float] = []
    outside = []
    for vertex in sorted(costs, key=costs.__getitem__, reverse=True):
        fitting = [at for at, near in enumerate(common) if near >> vertex & 1]
        home = min(fitting, key=cheapest.__getitem__, default=len(common))
        trial = [*cheapest[:home], costs[vertex], *cheapest[home + 1 :]]
        if len(trial) >= k and sum(sorted(trial)[:k]) < cutoff:
            outside.append(vertex)
            continue
        cheapest = trial
        common[home : home + 1] = [neighbours[vertex] & (common[home] if fitting else -1)]
    return outside


class BalasYu(scip.Branchrule):
    """SCIP branches so that child i takes the i-th branching vertex, and none of the later ones."""

    def __init__(self, program: BinaryProgram, neighbours: Sequence[int], k: int) -> None:
        self.program = weakref.proxy(program)
        self.neighbours = neighbours
        self.k = k

    def branchexeclp(self, allowaddcons: bool) -> dict[str, int]:
        """Make a child for each branching vertex, which takes it and excludes the later ones."""
        model = self.model
        originals = self.program.variables
        # This is safe while SCIP solves: `freeTransform` drops these wrappers before it frees
        # anything.
        variables = [model.getTransformedVar(variable) for variable in originals]
        taken = [at for at, variable in enumerate(variables) if variable.getLbLocal() > 0.5]
        free = {
            at: originals[at].getObj()
            for at, variable in enumerate(variables)
            if variable.getLbLocal() < variable.getUbLocal()
        }
        best = model.getPrimalbound() if model.getNSols() else math.inf
        cutoff = best - 0.5 - sum(originals[at].getObj() for at in taken)
        if len(taken) >= self.k:
            return {"result": SCIP_RESULT.DIDNOTRUN}
        vertices = branching_vertices(self.neighbours, free, self.k - len(taken), cutoff)
        for place, vertex in enumerate(vertices):
            child = model.createChild(place, model.getLocalEstimate())
            model.chgVarLbNode(child, variables[vertex], 1)
            for other in vertices[place + 1 :]:
                model.chgVarUbNode(child, variables[other], 0)
        return {"result": SCIP_RESULT.BRANCHED if vertices else SCIP_RESULT.CUTOFF}

    def branchexecps(self, allowaddcons: bool) -> dict[str, int]:
        """Leave a node with no LP solution to SCIP's own branching."""
        return {"result": SCIP_RESULT.DIDNOTRUN}
