"""The default chain of methods: which suit an instance, in what order, and for how long."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lagjax._bounds.entry import entries_for, first_fitting
from lagjax._bounds.methods import BOUNDS
from lagjax._problems import Problem
from lagjax.rules import Rule

_HARDEST_FOR_SCIP = 130
_LEAST_CROWDING_FOR_SDP = 1.8
_CROWDING_WHERE_SDP_WINS = 5


class Link(NamedTuple):
    """One method in a chain."""

    method: str
    share: float = 1.0  # of the time left
    iterations: int | None = None
    rule: Rule | None = None
    after: str | None = None  # an earlier link's method, whose multipliers it starts from
    is_prelude: bool = False  # it only runs to start the next link
    excuse: str | None = None  # why it runs in the place of another method


def default_chain(problem: Problem, seconds: float, memory: float = math.inf) -> list[Link]:
    first = single_method(problem, memory)
    return _CHAINS.get(problem.kind, _plain_chain)(problem, first, seconds, memory)


def single_method(problem: Problem, memory: float = math.inf) -> str:
    """For a call that names a rule or a number of iterations, which belong to one method."""
    methods = entries_for(problem, BOUNDS)
    fitting = {name: methods[name] for name in methods if fits(problem, name, memory)}
    return first_fitting(problem, fitting or methods)


def fits(problem: Problem, name: str, memory: float) -> bool:
    method = entries_for(problem, BOUNDS).get(name)
    if method is None or not method.takes(problem):
        return False
    return memory == math.inf or method.needs(problem).fits(memory)


def crowding(problem: Problem) -> float:
    """How many edges of a random solution an edge is in conflict with."""
    return 2 * len(problem._conflicts.pairs) * problem._count / max(len(problem.weights), 1) ** 2


def suits_scip(problem: Problem) -> bool:
    """SCIP's search trees grow about exponentially in this product."""
    return problem._count * (crowding(problem) - 1.5) < _HARDEST_FOR_SCIP


def suits_sdp(problem: Problem, seconds: float, memory: float = math.inf) -> bool:
    """It needs time for a hundred iterations or so to pass the cheaper bounds."""
    size = len(problem.weights)
    return fits(problem, "sdp", memory) and seconds > 4e-9 * size**3 + 1e-6 * size**2


def _plain_chain(problem: Problem, first: str, seconds: float, memory: float) -> list[Link]:
    if suits_sdp(problem, 0.8 * seconds, memory):
        return [Link(first, 0.1, 700), Link("sdp")]
    return [Link(first)]


def _stable_set_chain(problem: Problem, first: str, seconds: float, memory: float) -> list[Link]:
    if suits_sdp(problem, 0.8 * seconds, memory) and not suits_scip(problem):
        return [Link(first, 0.3), Link("sdp")]
    return [Link(first)]


def _conflict_chain(problem: Problem, first: str, seconds: float, memory: float) -> list[Link]:
    crowded = crowding(problem) > _LEAST_CROWDING_FOR_SDP
    with_sdp = crowded and suits_sdp(problem, 0.8 * seconds, memory)
    if suits_scip(problem) and first == "cuts" and fits(problem, "ld", memory) and seconds > 1:
        last = Link("sdp") if with_sdp else Link("cuts", after=first)
        return [Link(first, 0.15, 3100), Link("ld:calls=short", after=first), last]
    if not with_sdp:
        return [Link(first)]
    # Where `sdp` wins, the first is only a fallback, and `sdp` may still climb when time runs out.
    share = 0.02 if crowding(problem) > _CROWDING_WHERE_SDP_WINS else 0.15
    return [Link(first, share, 3100), Link("sdp")]


def _mixed_chain(problem: Problem, first: str, seconds: float, memory: float) -> list[Link]:
    chain = _conflict_chain if problem._pair_costs is None else _plain_chain
    return chain(problem, first, seconds, memory)


_CHAINS: dict[str, Callable[[Problem, str, float, float], list[Link]]] = {
    "mstcc": _conflict_chain,
    "tree": _mixed_chain,
    "kstab": _stable_set_chain,
}
