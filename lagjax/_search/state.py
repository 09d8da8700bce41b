"""Hold what a search knows so far. Every method adds to it, so that a stop loses nothing."""

import heapq
import itertools
import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lagjax._bounds.so_far import Bounds, closes, limit_met
from lagjax._model import Fixings, StandardModel
from lagjax._proofs.proof_log import Address, ProofStep
from lagjax._runtime.devices import Machine
from lagjax._util.dask_client import Cluster
from lagjax._util.needs import Needs
from lagjax._util.rounding import multiple_below, sum_down
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Multipliers, PerVariable


@dataclass(frozen=True)
class SearchStateSettings:
    """Hold the tuned numbers of a search's bookkeeping."""

    # A variable that was never branched on is expected to gain this many times the usual.
    untried_gain: float = 2.0
    # A node takes this many bytes beside its arrays.
    node_bytes: int = 500
    # A solution is near the bound within this relative gap.
    near_gap: float = 0.05


_SETTINGS = SearchStateSettings()

# The first part holds the open nodes.


class Plan(NamedTuple):
    """A plan says how all the nodes of a search are bounded."""

    method: str
    root: Multipliers | None  # These are the root's multipliers, as `bound` would give them.
    kept: Indices | None = None  # The nodes have only these of the problem's variables, if not all.
    # This is the target of the compiled search's pass, or None if the host branches.
    target: float | None = None

    def narrowed(self, model: StandardModel) -> StandardModel:
        """Return the model on the variables that the plan has kept."""
        if self.kept is None:
            return model
        return model.restricted(np.isin(np.arange(model.num_variables), self.kept))


class Branch(NamedTuple):
    """A branch records how a node came from its parent."""

    variable: int
    is_forced: bool
    distance: float  # The variable moved this far from the parent's primal point.
    bound: float  # This is the parent's bound.


class PseudoCosts:
    """Pseudo-costs are what past branches gained for each unit moved (Bénichou et al., 1971)."""

    def __init__(self, size: int) -> None:
        self._gains = np.zeros((2, size))
        self._counts = np.zeros((2, size))

    def learn(self, branch: Branch, bound: float) -> None:
        """Record what a branch gained, for each unit by which it moved its variable."""
        place = int(branch.is_forced), branch.variable
        self._gains[place] += max(bound - branch.bound, 0) / max(branch.distance, 0.05)
        self._counts[place] += 1

    def merits(self, point: PerVariable) -> PerVariable:
        """Rate each variable for a branch.

        An untried one counts as good, so that it gets a turn.
        """
        usual = self._gains.sum(axis=1) / np.maximum(self._counts.sum(axis=1), 1)
        usual = np.where(usual > 0, usual, usual.max() or 1)[:, None]
        rates = np.where(
            self._counts > 0,
            self._gains / np.maximum(self._counts, 1) / usual,
            _SETTINGS.untried_gain,
        )
        return np.prod((rates + 0.01) * [point, 1 - point], axis=0)


class Node(NamedTuple):
    bound: float
    address: Address
    fixings: Fixings
    start: Multipliers | None = None  # None stands for the root's multipliers.
    origin: Branch | None = None  # It is set if the node's bound is to teach the pseudo-costs.


class Frontier:
    """A frontier holds the open nodes, and gives out those with the best bound first.

    When the nodes fill half of the memory, it gives out the newest. A node that is taken still
    counts until it is replaced, so that no failure loses it.
    """

    def __init__(self, plan: Plan, nodes: Iterable[Node] = (), leaves: float = math.inf) -> None:
        self.plan = plan
        # This is the least bound of the nodes that only the plan's target has closed.
        self.leaves = leaves
        self._waiting: list[tuple[float, int, Node]] = []
        self._taken: dict[int, Node] = {}  # The keys are their identities.
        # Newer nodes have smaller ages, so that ties go deeper.
        self._ages = itertools.count(0, -1)
        self.replace((), nodes)

    @property
    def waiting(self) -> int:
        """Count the nodes that wait to be bounded."""
        return len(self._waiting)

    @property
    def is_open(self) -> bool:
        """Tell whether any node is waiting, or is being bounded."""
        return bool(self.waiting or self._taken)

    @property
    def bound(self) -> float:
        """Return the least bound among the open nodes and the leaves."""
        first = self._waiting[0][0] if self._waiting else math.inf
        return min([first, self.leaves, *(node.bound for node in self._taken.values())])

    def nodes(self) -> list[Node]:
        """List all the open nodes, the best first."""
        return [*self._taken.values(), *(node for *_, node in sorted(self._waiting))]

    def take(self, most: int, memory: float) -> list[Node]:
        """Take up to `most` nodes to work on: the best, or the newest if memory is short."""
        first = self._waiting[0][2]
        each = (
            2 * first.fixings.forced.nbytes
            + getattr(first.start, "nbytes", 0)
            + _SETTINGS.node_bytes
        )
        if self.waiting * each <= memory / 2:
            entries = [heapq.heappop(self._waiting) for _ in range(min(most, self.waiting))]
        else:
            self._waiting.sort(key=lambda entry: entry[1])
            entries = self._waiting[:most]
            self._waiting = self._waiting[most:]
            heapq.heapify(self._waiting)
        self._taken.update((id(node), node) for *_, node in entries)
        return [node for *_, node in entries]

    def replace(self, taken: Iterable[Node], nodes: Iterable[Node]) -> None:
        """Forget the nodes that were `taken`, and add the `nodes` that replace them."""
        for node in taken:
            del self._taken[id(node)]
        for node in nodes:
            heapq.heappush(self._waiting, (node.bound, next(self._ages), node))


# The second part is the search itself.


@dataclass(eq=False, kw_only=True)
class Search(Bounds):
    """A search holds the bounds so far, and the limits that it may use.

    Its iterations are nodes.

    If several solutions are `wanted`, the last of `ranked` is the one to beat, and until `conclude`
    the lower bound is for those that `ranked` lacks.
    """

    model: StandardModel
    deadline: Deadline
    machine: Machine
    random: np.random.Generator
    wanted: int = 1
    gap: float = 0.0
    offset: float = 0.0  # Preprocessing took this off the costs.
    show: Callable[[float, float], None] = lambda lower, upper: None
    repairs: bool = True  # The nodes run the heuristic.
    dives_due: int = 7  # It first dives after this many nodes, since many searches end sooner.
    frontier: Frontier | None = None
    cluster: Cluster | None = None
    hand_back: float = math.inf  # A worker hands its nodes back after this many seconds.
    between_rounds: Callable[["Search"], None] = lambda search: None
    most_proof_bytes: float = math.inf
    cut_short: bool = False  # A step was left out, because it would not have ended in time.
    _to_beat: float = math.inf  # This is the cost of the solution to beat, rounded down.
    # These are the costs of `ranked`.
    _keys: list[tuple[float, float]] = field(default_factory=list)
    _seen: set[bytes] = field(default_factory=set)  # These are the members of `ranked`, as bytes.

    def offer_solution(self, solution: Indices | None) -> bool:
        """Keep a solution if it is feasible and among the best so far, and tell whether it was."""
        if solution is None:
            return False
        is_best = super().offer_solution(solution)
        if not (is_best or self.wanted > 1) or not self._rank(np.sort(solution), is_best):
            return False
        if len(self.ranked) == self.wanted:
            self._to_beat = sum_down(self.model.terms(self.ranked[-1]))
        self._show()
        return True

    def _rank(self, solution: Indices, is_best: bool) -> bool:
        """Put a new, feasible solution in its place in `ranked`, and tell whether it has one."""
        terms = self.model.terms(solution).tolist()
        nearest = math.fsum(terms)
        key = nearest, math.fsum([*terms, -nearest])
        name = solution.astype(int).tobytes()
        place = 0 if is_best else bisect_right(self._keys, key)
        if place >= self.wanted or name in self._seen:
            return False
        if not (is_best or self.model.is_feasible(solution)):
            return False
        self._seen.add(name)
        self._keys.insert(place, key)
        self.ranked.insert(place, solution)
        if len(self.ranked) > self.wanted:
            self._keys.pop()
            self._seen.remove(self.ranked.pop().astype(int).tobytes())
        return True

    def record(self, steps: Iterable[ProofStep]) -> None:
        """Append steps to the proof, if the search keeps one."""
        if self.proof_log:
            self.proof_log.append(b"".join(step.to_bytes() for step in steps))

    def goes_on(self, frontier: Frontier, until: float) -> bool:
        """Take stock between two rounds, and tell whether to go on.

        A solution below `until` ends it.
        """
        self.prove(frontier.bound)
        self.between_rounds(self)
        has_time = self.deadline.spent < self.hand_back
        return self.running and frontier.is_open and self.upper_bound >= until and has_time

    def prove(self, bound: float) -> None:
        """Raise the lower bound by one that holds for every solution that is not above `cutoff`."""
        self.prove_for_all(min(float(bound), self._settled))

    def prove_for_all(self, bound: float) -> None:
        """Raise the lower bound as given, so that the last check notices one that is too high."""
        self.lower_bound = max(self.lower_bound, float(bound))
        self._show()

    @property
    def cutoff(self) -> float:
        """Return the cost above which solutions are of no interest. It never rises."""
        if self._to_beat == math.inf:
            return self.model.ceiling
        if abs(self._settled) < 2**52 * self.model.grain:
            return self._settled - self.model.grain
        # Past 2⁵³ a cheaper solution may round down to the same float, but not above it.
        return self._settled

    @property
    def closed(self) -> bool:
        """Tell whether the bound has met the solution to beat, so that the search is over."""
        return self.lower_bound > self.cutoff or self.lower_bound >= self._settled

    @property
    def running(self) -> bool:
        """Tell whether the search is open and still within its limits."""
        has_room = self.deadline.left > 0 and self.nodes_left > 0 and not self.proof_is_too_large
        return has_room and not self.closed

    @property
    def proof_is_too_large(self) -> bool:
        """Tell whether the proof has outgrown its limit on bytes, which ends the search."""
        return self.proof_log is not None and self.proof_log.size > self.most_proof_bytes

    @property
    def nodes_left(self) -> float:
        return self.deadline.steps - self.iterations

    @property
    def deadline_left(self) -> Deadline:
        """Return the deadline for a part of the search that counts its own nodes."""
        return replace(self.deadline, steps=self.nodes_left)

    @property
    def is_near(self) -> bool:
        """Tell whether the search has a solution that quick repairs are unlikely to beat."""
        gap = self.upper_bound - self.lower_bound
        return self.solution is not None and gap <= _SETTINGS.near_gap * abs(self.upper_bound)

    def affords(self, needs: Needs) -> bool:
        """Tell whether a step fits in the limits, and note it if the time is too short."""
        timely = self.deadline.affords(needs.seconds)
        self.cut_short |= not timely
        return timely and needs.fits(self.machine.memory_limit)

    def conclude(self) -> None:
        """Give the search its final status and message."""
        finished = self.closed or (self.running and not self.cut_short)
        self.end_within(self.deadline, finished=finished)
        if self.wanted > 1 and self.solution is not None:
            self._conclude_list(finished)
        if self.status == "infeasible":
            self.message = "the search leaves no feasible solution"
        if self.cut_short and self.status == "time_limit":
            self.message = f"there was no time for all the steps of {self.method}"

    def _conclude_list(self, finished: bool) -> None:
        """Set the final status and bound of a search for the K best solutions."""
        count = len(self.ranked)
        if count < self.wanted and self.closed:
            exist = "1 solution exists" if count == 1 else f"{count} solutions exist"
            self.end("optimal", f"only {exist}, not {self.wanted}")
        elif count < self.wanted or not closes(
            self.lower_bound, self.model.cost(self.ranked[-1]), self.model
        ):
            self.end("converged" if finished else limit_met(self.deadline, self.iterations))
        self.lower_bound = min(self.lower_bound, sum_down(self.model.terms(self.ranked[0])))

    def _show(self) -> None:
        """Report the bounds to the progress display, with the model's offset added."""
        self.show(
            min(self.lower_bound, self.upper_bound) + self.offset, self.upper_bound + self.offset
        )

    @property
    def _settled(self) -> float:
        """Return the lower bound that the search proves once it is complete."""
        if (cost := self._to_beat) == math.inf:
            return math.inf
        slack = self.gap * abs(cost + self.offset) / (1 + self.gap)
        if self.model.grain:
            return sum_down(np.array([cost, -multiple_below(slack, self.model.grain)]))
        # The tolerance must hold both here and with the offset, which may cancel most of the cost.
        size = min(abs(cost), abs(cost + self.offset))
        return cost - max(slack, 0.5 * self.model.tolerance * size)
