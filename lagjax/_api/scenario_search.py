"""Solve many costs on one problem, by sending blocks of them through the compiled search.

Each scenario has a budget there. One that needs more is left to a search of its own, which also
has cuts, heuristics and checkpoints.
"""

import math
import threading
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from lagjax._api.reporting import Case, result_of
from lagjax._api.request import Request
from lagjax._api.result import Result
from lagjax._bounds.so_far import Bounds, meet
from lagjax._bounds.stack_bounds import STATUS
from lagjax._bounds.units import float_type, widths_of
from lagjax._model import Stack
from lagjax._problems import Problem
from lagjax._proofs.proof_log import ProofLog
from lagjax._runtime.devices import Machine
from lagjax._search.compiled.engine import Engine, host_goals, why_not_compilable
from lagjax._search.compiled.stacked import StackedSearch
from lagjax._search.solvers import BRANCH_AND_BOUND
from lagjax._util.display import Status
from subproblems.compilation import accelerating
from subproblems.support.clock import Stopwatch
from subproblems.support.shapes import Indices, Mask, Matrix, Vector


@dataclass(frozen=True)
class ScenarioSearchSettings:
    """Hold the tuned numbers that decide which scenarios are searched as a stack."""

    # A scenario gets as many nodes there as take about this long.
    most_seconds: float = 1.0
    # The stack gets at most this share of its scenarios' time limits.
    time_share: float = 0.5
    # A model whose node takes longer than this gains more from the heuristics than from a stack.
    slowest_node: float = 2e-3


_SETTINGS = ScenarioSearchSettings()


@dataclass
class SearchedPiece:
    """A searched piece holds scenarios that ended in a stack, with their models' bounds."""

    request: Request  # It is kept without its problem.
    members: Indices
    costs: Matrix
    lower: Vector
    upper: Vector
    solutions: Mask
    status: np.ndarray
    nodes: Indices
    seconds: Vector
    compile_seconds: float
    proofs: list[bytes] | None

    @property
    def size(self) -> int:
        """Count the bytes that the piece holds."""
        return self.costs.nbytes + self.solutions.nbytes + sum(map(len, self.proofs or ()))

    def result(self, problem: Problem, place: int) -> Result:
        """Build the full result of the scenario at this place in the piece."""
        name = problem._scenario_name(int(self.members[place]))
        scenario = problem._under(self.costs[place], name)
        proof_log = None
        if self.proofs is not None:
            proof_log = ProofLog.of([self.proofs[place]])
            proof_log.has_batches = True
        upper = float(self.upper[place])
        bounds = Bounds(
            model=scenario._standard.model,
            lower_bound=float(self.lower[place]),
            method=BRANCH_AND_BOUND,
            iterations=int(self.nodes[place]),
            proof_log=proof_log,
            upper_bound=upper,
            solution=np.flatnonzero(self.solutions[place]) if upper < math.inf else None,
            seconds=float(self.seconds[place]),
            compile_seconds=self.compile_seconds,
        )
        status = cast(Status, str(self.status[place]))
        bounds.end(
            status, "the search leaves no feasible solution" if status == "infeasible" else None
        )
        case = Case(name, self.request, scenario, scenario._standard, method=BRANCH_AND_BOUND)
        return result_of(case, bounds, is_timed=False)


class ScenarioSearch:
    """A scenario search runs the compiled search of one problem on any block of its scenarios."""

    def __init__(self, request: Request, machine: Machine, stop: threading.Event) -> None:
        self._request = request
        self._standard = cast(Problem, request.source)._standard
        self._machine = machine
        self._stop = stop
        self._engines: dict[int, Engine] = {}

    @classmethod
    def if_it_suits(
        cls, request: Request, machine: Machine, stop: threading.Event
    ) -> "ScenarioSearch | None":
        """Return a search, unless the request needs one for each scenario or it is too slow."""
        problem = cast(Problem, request.source)
        is_plain = not (request.checkpoint or request.cluster or request.solutions)
        if not (is_plain and problem._branches and request.method in (None, BRANCH_AND_BOUND)):
            return None
        model = problem._standard.model
        if why_not_compilable(model) or problem._obstacle() or not model.oracle.most:
            return None
        search = cls(request, machine, stop)
        engine = search._engine(model.weights[None])
        is_quick = engine.turn_seconds / engine.shape.lanes <= _SETTINGS.slowest_node
        return search if is_quick and engine.bytes <= machine.memory_limit / 2 else None

    def blocks(self, count: int) -> list[Indices]:
        """Split the places of so many scenarios into stacks, at least one for each thread."""
        engine = next(iter(self._engines.values()))
        for_threads = min(self._machine.workers, count // engine.shape.lanes)
        return np.array_split(np.arange(count), max(for_threads, -(-count // engine.most_jobs)))

    def run(self, members: Indices, costs: Matrix) -> tuple[SearchedPiece, Mask]:
        """Search these scenarios. Return their results, and which of those are final."""
        watch = Stopwatch()
        request = self._request
        model = self._standard.model
        stack = Stack.under(model, self._standard.costs_from(costs))
        stack[0].oracle_needs  # noqa: B018  (a user's oracle checks itself at its first answers)
        engine = self._engine(stack.costs)
        offset = self._standard.constant if request.gap else 0.0
        goals = host_goals(model, stack.costs, request.gap or 0.0, offset)
        budget = _SETTINGS.most_seconds * engine.shape.lanes / engine.turn_seconds
        most_nodes = int(min(request.iterations or math.inf, budget))
        limit = _SETTINGS.time_share * request.seconds * len(members)
        search = StackedSearch(engine, goals, most_nodes, records=bool(request.certificate))
        with accelerating(self._machine.devices[0]):
            outcome = search.run(lambda: not self._stop.is_set() and watch.read()[0] < limit)

        # Each solution is checked on the original data before its cost counts.
        solved = np.flatnonzero(outcome.has_solution)
        upper = np.full(len(members), np.inf)
        if len(solved):
            with_solutions = stack.take(solved)
            solutions = outcome.solutions[solved]
            upper[solved] = np.where(
                with_solutions.admits(solutions), with_solutions.costs_of(solutions), np.inf
            )
        is_empty = outcome.is_finished & ~outcome.has_solution
        lower = np.where(is_empty, np.inf, outcome.bounds * goals.scales)
        is_solved = (lower <= upper) & (upper < np.inf)
        with np.errstate(invalid="ignore"):  # Both bounds may be infinite.
            is_optimal = is_solved & meet(lower, upper, stack.grain, model.tolerance)

        status = np.full(len(members), "interrupted", STATUS)
        status[outcome.is_finished & is_solved & bool(request.gap)] = "converged"
        status[is_optimal] = "optimal"
        status[is_empty] = "infeasible"
        is_final = (status != "interrupted") | (self._stop.is_set() & (outcome.nodes > 0))
        if not np.all(is_optimal | is_empty):
            lower = np.maximum(lower, stack.floor)

        seconds, compile_seconds = watch.read()
        piece = SearchedPiece(
            request=replace(request, source=None),
            members=members,
            costs=costs,
            lower=lower,
            upper=upper,
            solutions=outcome.solutions,
            status=status,
            nodes=outcome.nodes,
            seconds=seconds * (outcome.nodes + 1) / np.sum(outcome.nodes + 1),
            compile_seconds=compile_seconds,
            proofs=outcome.proofs,
        )
        return piece, is_final

    def _engine(self, costs: Matrix) -> Engine:
        """Return the engine that steers in a float wide enough for these costs."""
        model = self._standard.model
        width = int(widths_of(Stack.under(model, costs)).max())
        if width not in self._engines:
            self._engines[width] = Engine(
                model,
                float_type(width),
                on_cpu=self._machine.devices[0].platform == "cpu",
                memory=self._machine.memory / self._machine.workers,
            )
        return self._engines[width]
