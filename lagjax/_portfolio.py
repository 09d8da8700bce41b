"""The default method: which bounds suit an instance, in what order, and for how long."""

import math
from typing import NamedTuple

from lagjax._methods import BOUNDS, first_fitting
from lagjax._problems import ConflictTree, KStableSet, Problem

_HARDEST_FOR_SCIP = 130
_LEAST_CROWDING_FOR_SDP = 1.8
_CROWDING_WHERE_SDP_WINS = 5


class Leg(NamedTuple):
    method: str
    share: float = 1.0  # of the time left
    iterations: int | None = None
    warm: bool = False  # from the first leg


def single_method(problem: Problem, memory: float = math.inf) -> str:
    """For a call that names a rule or a number of iterations, which belong to one method."""
    methods = BOUNDS[problem.kind]
    fitting = {name: methods[name] for name in methods if fits(problem, name, memory)}
    return first_fitting(fitting or methods, len(problem.weights))


def fits(problem: Problem, name: str, memory: float) -> bool:
    method = BOUNDS[problem.kind].get(name)
    if method is None or len(problem.weights) > method.most:
        return False
    return memory == math.inf or method.needs(problem).fits(memory)


def crowding(problem: ConflictTree | KStableSet) -> float:
    """How many edges of a random solution an edge is in conflict with."""
    return 2 * len(problem._pairs) * problem._count / max(len(problem.weights), 1) ** 2


def suits_scip(problem: ConflictTree | KStableSet) -> bool:
    """SCIP's search trees grow about exponentially in this product."""
    return problem._count * (crowding(problem) - 1.5) < _HARDEST_FOR_SCIP


def suits_sdp(problem: Problem, seconds: float, memory: float = math.inf) -> bool:
    """It needs time for a hundred iterations or so to pass the cheaper bounds."""
    size = len(problem.weights)
    return fits(problem, "sdp", memory) and seconds > 4e-9 * size**3 + 1e-6 * size**2


def legs(problem: Problem, seconds: float, memory: float = math.inf) -> list[Leg]:
    first = single_method(problem, memory)
    sdp = [Leg("sdp")] if suits_sdp(problem, 0.8 * seconds, memory) else []
    if isinstance(problem, KStableSet):
        return [Leg(first, 0.3), *sdp] if sdp and not suits_scip(problem) else [Leg(first)]
    if not isinstance(problem, ConflictTree):
        return [Leg(first, 0.1, 700), *sdp] if sdp else [Leg(first)]
    later = sdp if crowding(problem) > _LEAST_CROWDING_FOR_SDP else []
    share = 0.15
    if suits_scip(problem) and first == "cuts" and fits(problem, "ld", memory) and seconds > 1:
        later = [Leg("ld:calls=short", warm=True), *(later or [Leg("cuts", warm=True)])]
    elif crowding(problem) > _CROWDING_WHERE_SDP_WINS:
        # `cuts` is only a fallback here, and `sdp` may still be climbing when time runs out.
        share = 0.02
    return [Leg(first, share, 3100), *later] if later else [Leg(first)]
