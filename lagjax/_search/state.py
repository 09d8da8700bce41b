"""What a solve knows so far. Every method adds to it, so that a stop loses nothing."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds, closes, limit_met
from lagjax._problems import Problem
from lagjax._proofs.steps import Step
from lagjax._runtime.devices import Machine
from lagjax._search.frontier import Frontier
from lagjax._util.dask_client import Cluster
from lagjax._util.rounding import multiple_below, sum_down
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices


@dataclass(eq=False, kw_only=True)
class Search(Bounds):
    """The bounds so far, with a search's means. Its `iterations` are nodes.

    If several solutions are `wanted`, the last of `ranked` is the one to beat, and until `conclude`
    the lower bound is for those that `ranked` lacks.
    """

    problem: Problem
    budget: Budget
    machine: Machine
    random: np.random.Generator
    wanted: int = 1
    gap: float = 0.0
    offset: float = 0.0  # what preprocessing took off the costs
    show: Callable[[float, float], None] = lambda lower, upper: None
    repairs: bool = True  # whether nodes run the heuristic
    frontier: Frontier | None = None
    cluster: Cluster | None = None
    shift: float = math.inf  # the seconds after which a worker hands its nodes back
    between_rounds: Callable[["Search"], None] = lambda search: None
    cut_short: bool = False  # a step was left out, because it would not have ended in time
    _to_beat: float = math.inf  # that solution's cost, rounded down
    _keys: list[tuple[float, float]] = field(default_factory=list)  # the costs of `ranked`
    _seen: set[bytes] = field(default_factory=set)  # its members

    def offer_solution(self, solution: Indices | None) -> bool:
        """Returns whether it is feasible, and among the best so far."""
        if solution is None:
            return False
        is_best = super().offer_solution(solution)
        if not (is_best or self.wanted > 1) or not self._rank(np.sort(solution), is_best):
            return False
        if len(self.ranked) == self.wanted:
            self._to_beat = sum_down(self.problem._terms(self.ranked[-1]))
        self._show()
        return True

    def _rank(self, solution: Indices, is_best: bool) -> bool:
        terms = self.problem._terms(solution).tolist()
        nearest = math.fsum(terms)
        key = nearest, math.fsum([*terms, -nearest])
        name = solution.astype(int).tobytes()
        place = 0 if is_best else bisect_right(self._keys, key)
        if place >= self.wanted or name in self._seen:
            return False
        if not (is_best or self.problem.is_feasible(solution)):
            return False
        self._seen.add(name)
        self._keys.insert(place, key)
        self.ranked.insert(place, solution)
        if len(self.ranked) > self.wanted:
            self._keys.pop()
            self._seen.remove(self.ranked.pop().astype(int).tobytes())
        return True

    def record(self, steps: Iterable[Step]) -> None:
        if self.transcript:
            self.transcript.append(b"".join(step.to_bytes() for step in steps))

    def goes_on(self, frontier: Frontier, until: float) -> bool:
        """Take stock between two rounds. It does not go on with a solution below `until`."""
        self.prove(frontier.bound)
        self.between_rounds(self)
        return self.running and self.upper_bound >= until and self.budget.spent < self.shift

    def prove(self, bound: float) -> None:
        """`bound` holds for every solution that is not above `cutoff`."""
        self.prove_for_all(min(float(bound), self._settled))

    def prove_for_all(self, bound: float) -> None:
        """It is taken as it is, so that the last check notices one that is too high."""
        self.lower_bound = max(self.lower_bound, float(bound))
        self._show()

    @property
    def cutoff(self) -> float:
        """Solutions with a bound above it are of no interest. It never rises."""
        if self._to_beat == math.inf:
            return self.problem._ceiling
        if abs(self._settled) < 2**52 * self.problem._grain:
            return self._settled - self.problem._grain
        # Past 2⁵³ a cheaper solution may round down to the same float, but not above it.
        return self._settled

    @property
    def closed(self) -> bool:
        return self.lower_bound > self.cutoff or self.lower_bound >= self._settled

    @property
    def running(self) -> bool:
        return not self.closed and self.budget.left > 0 and self.nodes_left > 0

    @property
    def nodes_left(self) -> float:
        return self.budget.steps - self.iterations

    @property
    def budget_left(self) -> Budget:
        """For a part of the search that counts its own nodes."""
        return replace(self.budget, steps=self.nodes_left)

    def affords(self, needs: Needs) -> bool:
        """Whether a step fits in what is left of the limits."""
        timely = self.budget.affords(needs.seconds)
        self.cut_short |= not timely
        return timely and needs.fits(self.machine.memory_limit)

    def conclude(self) -> None:
        finished = self.closed or (self.running and not self.cut_short)
        self.end_within(self.budget, finished=finished)
        if self.wanted > 1 and self.solution is not None:
            self._conclude_list(finished)
        if self.status == "infeasible":
            self.message = "the search leaves no feasible solution"
        if self.cut_short and self.status == "time_limit":
            self.message = f"there was no time for all the steps of {self.method}"

    def _conclude_list(self, finished: bool) -> None:
        count = len(self.ranked)
        if count < self.wanted and self.closed:
            exist = "1 solution exists" if count == 1 else f"{count} solutions exist"
            self.end("optimal", f"only {exist}, not {self.wanted}")
        elif count < self.wanted or not closes(
            self.lower_bound, self.problem.cost(self.ranked[-1]), self.problem
        ):
            self.end("converged" if finished else limit_met(self.budget, self.iterations))
        self.lower_bound = min(self.lower_bound, sum_down(self.problem._terms(self.ranked[0])))

    def _show(self) -> None:
        self.show(
            min(self.lower_bound, self.upper_bound) + self.offset, self.upper_bound + self.offset
        )

    @property
    def _settled(self) -> float:
        """The lower bound that a complete search proves."""
        if (cost := self._to_beat) == math.inf:
            return math.inf
        slack = self.gap * abs(cost + self.offset) / (1 + self.gap)
        if self.problem._grain:
            return sum_down(np.array([cost, -multiple_below(slack, self.problem._grain)]))
        # The tolerance must hold both here and with the offset, which may cancel most of the cost.
        size = min(abs(cost), abs(cost + self.offset))
        return cost - max(slack, 0.5 * self.problem._tolerance * size)
