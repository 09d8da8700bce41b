"""A binary program on SCIP, with rows that Python separates. One model serves many solves."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress

import numpy as np
import pyscipopt as scip
from pyscipopt import SCIP_PARAMSETTING, SCIP_STAGE
from pyscipopt.scip import Expr, ExprCons, Solution, Term

from subproblems.scip import plugins, tolerances
from subproblems.scip.rows import WALL_CLOCK, Outcome, Row, Separator
from subproblems.support.clock import Budget, compile_seconds, credit
from subproblems.support.shapes import Vector

_LEAST_SECONDS = 0.01
_POLL_SECONDS = 0.05
_STOPPABLE = SCIP_STAGE.PRESOLVING, SCIP_STAGE.SOLVING
_MOST_MEGABYTES = 2**42
# Strong branching once for each variable, and briefly: about half the time of SCIP's default.
_BRANCHING = {"maxreliable": 1, "sbiterofs": 1000, "sbiterquot": 0.1, "inititer": 20}


class BinaryProgram:
    """Minimise over x in {0, 1}ⁿ. A `lean` model skips what only pays on large, single solves."""

    def __init__(self, size: int, *, lean: bool = True) -> None:
        self.model = model = scip.Model()
        model.hideOutput()
        model.setParams({"misc/catchctrlc": False, "misc/usesymmetry": 0})
        model.setParams({"presolving/maxrestarts": 0, "timing/clocktype": WALL_CLOCK})
        model.setParams(tolerances.PARAMETERS)
        if lean:
            model.setPresolve(SCIP_PARAMSETTING.OFF)
            model.setHeuristics(SCIP_PARAMSETTING.OFF)
            model.setSeparating(SCIP_PARAMSETTING.OFF)
            model.setParam("conflict/enable", False)
            model.setParams({f"branching/relpscost/{k}": v for k, v in _BRANCHING.items()})
        self.variables = [model.addVar(vtype="B") for _ in range(size)]
        self._terms = [Term(variable) for variable in self.variables]
        self.budget = Budget()
        # Told the dual bound and the best solution now and then; True stops the search.
        self.watch: Callable[[float, list[np.ndarray]], bool] | None = None
        self.failure: Exception | None = None
        model.includeEventhdlr(plugins.Watcher(self), "interruption", "")
        weakref.finalize(self, _release, model).atexit = False

    def expression(self, terms: Iterable[tuple[int, float]]) -> Expr:
        return Expr({self._terms[index]: coefficient for index, coefficient in terms})

    def add_rows(self, rows: Iterable[Row], *, equal: bool = False, **flags: bool) -> None:
        self.model.freeTransform()
        for row in rows:
            least = row.limit if equal else None
            constraint = ExprCons(self.expression(row.terms()), lhs=least, rhs=row.limit)
            self.model.addCons(constraint, "r", **flags)

    def add_cuts(self, name: str, separate: Separator, frequency: int = 0) -> None:
        """Rows that only tighten the LP: at the root, or at every `frequency`-th depth."""
        self.model.includeSepa(plugins.Cuts(self, separate), name, "", priority=100, freq=frequency)

    def add_lazy_rows(self, name: str, separate: Separator) -> None:
        """Rows of the model. `separate` must find one at every integer point that violates any."""
        handler = plugins.LazyRows(self, separate)
        # It has no constraint object: PySCIPOpt would free one twice over a second solve.
        self.model.includeConshdlr(
            handler,
            name,
            "",
            sepafreq=1,
            needscons=False,
            sepapriority=1000,
            enfopriority=-1,
            chckpriority=-2_000_000,
        )
        # SCIP cannot see these rows, so it must not argue from their absence.
        self.model.setParams({"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False})

    def solve(
        self,
        levels: Vector,
        budget: Budget,
        *,
        forced: Sequence[int] = (),
        forbidden: Sequence[int] = (),
        starts: Iterable[np.ndarray] = (),
        below: float = math.inf,
        enough: float = math.inf,
        integral: bool = True,
    ) -> Outcome:
        """`levels` are the costs. `starts` are solutions, as the indices at 1.

        Only totals `below` a level are looked for, and a bound of `enough` ends the search.
        """
        model = self.model
        self.budget = budget
        model.freeTransform()
        model.setObjective(self.expression(enumerate(levels.tolist())))
        if integral:
            model.setObjIntegral()
        model.setObjlimit(min(below - 0.5, model.infinity()))
        model.setParam("limits/dual", min(enough, 1e99))
        self._set_bounds(forced, forbidden, fixed=True)
        try:
            for start in starts if model.getNVars() == len(self.variables) else ():
                solution = model.createOrigSol()
                for index in start.tolist():
                    model.setSolVal(solution, self.variables[index], 1)
                model.addSol(solution)
            model.setParam("limits/time", min(max(budget.left, _LEAST_SECONDS), 1e20))
            model.setParam("limits/nodes", -1 if budget.steps > 2**62 else int(budget.steps))
            model.setParam("limits/memory", min(budget.memory / 2**20, _MOST_MEGABYTES))
            self._optimise()
            if model.getStatus() == "memlimit":
                budget.full.set()
            if self.failure:
                raise self.failure
            return self.outcome()
        finally:
            model.freeTransform()
            self._set_bounds(forced, forbidden, fixed=False)

    def _optimise(self) -> None:
        """SCIP gets a thread of its own, so that this one is free to stop it.

        Python also raises `KeyboardInterrupt` only in the main thread, and one inside a callback
        would make SCIP fail.
        """
        compiled = compile_seconds()

        def optimise() -> None:
            credit(compiled)  # so that the callbacks read the same clock
            self.model.optimizeNogil()

        with ThreadPoolExecutor(1, "scip") as executor:
            running = executor.submit(optimise)
            try:
                while wait([running], _POLL_SECONDS).not_done and not self.budget.stop.is_set():
                    pass
            finally:
                self._halt(running)
        running.result()

    def _halt(self, running: "Future[None]") -> None:
        while not running.done():
            if self.model.getStage() in _STOPPABLE:
                self.model.interruptSolve()
            wait([running], _POLL_SECONDS)

    def point(self, solution: Solution | None = None) -> np.ndarray:
        """`solution`, or else the current LP's."""
        value = self.model.getSolVal
        return np.array([value(solution, variable) for variable in self.variables])

    def _set_bounds(self, forced: Sequence[int], forbidden: Sequence[int], fixed: bool) -> None:
        for index in forced:
            self.model.chgVarLb(self.variables[index], int(fixed))
        for index in forbidden:
            self.model.chgVarUb(self.variables[index], int(not fixed))

    def outcome(self, most: int = 20) -> Outcome:
        model = self.model
        status = self.model.getStatus()
        if status == "infeasible":
            return Outcome(math.inf, [], True, model.getNNodes())
        bound = model.getDualbound()
        solutions = [np.flatnonzero(self.point(each) > 0.5) for each in model.getSols()[:most]]
        if model.isInfinity(abs(bound)):
            bound = -math.inf
        bound -= tolerances.dual_allowance(bound, len(self.variables))
        return Outcome(bound, solutions, status == "optimal", model.getNNodes())


def _release(model: scip.Model) -> None:
    """A model and its plugins refer to each other, which would keep SCIP's memory for long."""
    with suppress(Exception):
        model.freeProb()
