"""The default chain of methods. Each gets a trial, and the time goes to the one that will lead.

The cheap ones run first, for a small share of the time. `sdp` then runs for as long as its progress
could take it past them. If it cannot, the rest of the time goes to the best of the others.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lagjax._bounds.entry import entries_for, first_fitting
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.semidefinite.sdp import has_shortlist
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax.rules import Rule

_HARDEST_FOR_SCIP = 130
_TRIAL_SHARE = 0.04
_TRIAL_ITERATIONS = 3100
_SETTLING_SECONDS = 1.5
_MOST_TRIAL_SHARE = 0.3
_SEARCH_SHARE = 0.05
_LD_TRIAL_LENGTH = 15  # times its set-up; a shorter trial ends at the trivial bound
_AMPLE = 4  # times what `sdp` needs; with less, it has no time to spare for `ld`
_CLIQUES_SLOW_DOWN = 2


class Link(NamedTuple):
    """One method in a chain."""

    method: str
    share: float = 1.0  # of the time left
    iterations: int | None = None
    rule: Rule | None = None
    after: str | None = None  # an earlier link's method, whose multipliers it starts from
    is_prelude: bool = False  # it only runs to start the next link
    excuse: str | None = None  # why it runs in the place of another method
    yields: bool = False  # it ends once it cannot pass what an earlier link would reach
    searches: float = 0.0  # the share of the time for local search afterwards


class Trial(NamedTuple):
    """How far a link came."""

    method: str
    bound: float
    gain: float  # in the later half of its iterations
    seconds: float
    is_finished: bool

    @classmethod
    def of(cls, method: str, found: Bounds, seconds: float, known: float) -> "Trial":
        """Its climb up to the bound that was `known` before says nothing of its limit."""
        history = found.history
        halfway = history[len(history) // 2] if len(history) > 1 else found.lower_bound
        gain = max(found.lower_bound - max(halfway, known), 0.0)
        is_finished = found.status not in ("time_limit", "iteration_limit")
        return cls(method, found.lower_bound, float(gain), seconds, is_finished)

    def forecast(self, seconds: float) -> float:
        """With so much more time, if its distance from its limit falls as 1 / time."""
        if self.is_finished or not math.isfinite(self.gain):
            return self.bound
        return self.bound + self.gain * seconds / (seconds + self.seconds or 1)


def default_chain(problem: Problem, seconds: float, memory: float = math.inf) -> list[Link]:
    first = single_method(problem, memory)
    later = []
    has_conflicts = len(problem._conflicts.pairs) > 0
    is_quadratic = problem._pair_costs is not None
    tries_sdp = (has_conflicts or is_quadratic) and suits_sdp(problem, 0.8 * seconds, memory)
    is_tight = tries_sdp and not suits_sdp(problem, seconds / _AMPLE)
    if has_conflicts and first == "cuts" and not is_tight and _suits_ld(problem, seconds, memory):
        later.append(Link("ld", _TRIAL_SHARE, after=first))
    if tries_sdp:
        later.append(Link("sdp", yields=True, searches=_SEARCH_SHARE))
    searches = _SEARCH_SHARE if problem._spans else 0.0
    if not later:
        return [Link(first, searches=searches)]
    if entries_for(problem, BOUNDS)[first].host:  # it cannot go on from where it stopped
        return [Link(first, 5 * _TRIAL_SHARE), *later]
    share = _TRIAL_SHARE if is_quadratic else _linear_share(seconds)
    return [Link(first, share, _TRIAL_ITERATIONS, searches=searches), *later]


def _suits_ld(problem: Problem, seconds: float, memory: float) -> bool:
    if seconds <= 1 or not fits(problem, "ld", memory):
        return False
    needs = entries_for(problem, BOUNDS)["ld"].needs(problem)
    return _TRIAL_SHARE * seconds > _LD_TRIAL_LENGTH * needs.seconds


def _linear_share(seconds: float) -> float:
    """Under a short limit the linear bound may well be the result, so it needs time to settle."""
    return min(max(_SETTLING_SECONDS / seconds, _TRIAL_SHARE), _MOST_TRIAL_SHARE)


def resumed_link(
    trials: Sequence[Trial], seconds: float, to_pass: float = -math.inf
) -> Link | None:
    """The unfinished trial that would lead after so many more seconds, if those are worth it."""
    open_trials = [each for each in trials if not each.is_finished and each.seconds < seconds]
    if (best := max(open_trials, key=lambda each: each.forecast(seconds), default=None)) is None:
        return None
    return Link(best.method, after=best.method) if best.forecast(seconds) > to_pass else None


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
    needed = 4e-9 * size**3 + 1e-6 * size**2
    if len(problem._conflicts.pairs) and not has_shortlist(problem):
        needed *= _CLIQUES_SLOW_DOWN
    return fits(problem, "sdp", memory) and seconds > needed
