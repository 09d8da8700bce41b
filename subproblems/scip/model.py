"""Solve a binary program on SCIP, with rows that Python separates, many times on one model."""

import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import pyscipopt as scip
from pyscipopt import SCIP_EVENTTYPE, SCIP_PARAMSETTING, SCIP_RESULT, SCIP_STAGE
from pyscipopt.scip import Expr, ExprCons, Solution, Term

from subproblems.scip import tolerances
from subproblems.scip.rows import WALL_CLOCK, Row, ScipOutcome, Separator
from subproblems.support.clock import Deadline, compile_seconds, credit
from subproblems.support.shapes import Vector


@dataclass(frozen=True)
class ScipSettings:
    """The tuned numbers here say how SCIP is watched."""

    # The watcher is called once in this many events, so that no clock decides a search.
    watch_interval: int = 50
    # SCIP always gets this much time.
    least_seconds: float = 0.01
    # The waiting thread looks this often whether it should stop SCIP.
    poll_seconds: float = 0.05


_SETTINGS = ScipSettings()

# These classes are the callbacks from SCIP into a `BinaryProgram`. None of them asks for a
# transformed variable. PySCIPOpt would keep the wrapper, and read it again after SCIP has freed
# what it points to. SCIP takes an original variable in the place of one.

_EVENTS = SCIP_EVENTTYPE.NODEFOCUSED | SCIP_EVENTTYPE.LPSOLVED


Answer: TypeAlias = dict[str, int]  # It holds SCIP's result code, under the key "result".


class CallbackProgram(Protocol):
    """The callbacks use this much of a `BinaryProgram`."""

    model: scip.Model
    variables: list[scip.Variable]
    watch: Callable[[float, list[np.ndarray]], bool] | None
    failure: Exception | None

    def point(self, solution: Solution | None = None) -> Vector: ...

    def outcome(self, most: int = 20) -> ScipOutcome: ...


class Watcher(scip.Eventhdlr):
    def __init__(self, program: CallbackProgram) -> None:
        self.program = weakref.proxy(program)

    def eventinit(self) -> None:
        """Begin to listen for SCIP's events."""
        self.events = 0
        self.model.catchEvent(_EVENTS, self)

    def eventexec(self, event: object) -> None:
        """Show the watcher the bound and the best solution now and then, and stop if it asks."""
        program = self.program
        self.events += 1
        if program.watch and self.events % _SETTINGS.watch_interval == 0:
            with _guarded(program):
                outcome = program.outcome(most=1)
                if program.watch(outcome.bound, outcome.solutions):
                    self.model.interruptSolve()


class ScipCuts(scip.Sepa):
    def __init__(self, program: CallbackProgram, separate: Separator) -> None:
        self.program = weakref.proxy(program)
        self.separate = separate

    def sepaexeclp(self) -> Answer:
        """Answer SCIP's call to separate its LP solution."""
        rows = _separated(self.program, self.separate, self.program.point())
        return {"result": _cut_off(self.program, rows, force=False)}


class LazyRows(scip.Conshdlr):
    def __init__(self, program: CallbackProgram, separate: Separator) -> None:
        self.program = weakref.proxy(program)
        self.separate = separate

    def _violated(self, solution: Solution | None = None) -> Sequence[Row]:
        """Return the rows that a solution breaks, once it is rounded to 0 and 1."""
        return _separated(self.program, self.separate, np.rint(self.program.point(solution)))

    def conscheck(self, constraints: object, solution: Solution | None, *_: object) -> Answer:
        """Answer SCIP's question whether a solution is feasible."""
        violated = self._violated(solution)
        return {"result": SCIP_RESULT.INFEASIBLE if violated else SCIP_RESULT.FEASIBLE}

    def consenfops(self, *_: object) -> Answer:
        """Check a pseudo-solution, which SCIP has when it solves no LP."""
        return self.conscheck(None, None)

    def consenfolp(self, *_: object) -> Answer:
        """Cut off an integral LP solution that breaks a row."""
        rows = self._violated()
        return {"result": _cut_off(self.program, rows, True) if rows else SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: object) -> Answer:
        """Answer SCIP's call to separate a fractional LP solution."""
        rows = _separated(self.program, self.separate, self.program.point())
        return {"result": _cut_off(self.program, rows, force=False)}

    def conslock(self, constraint: object, kind: int, down: int, up: int) -> None:
        """Tell SCIP that a lazy row may forbid moving any variable either way."""
        with suppress(ReferenceError):  # The program is gone when the model is freed.
            for variable in self.program.variables:
                self.model.addVarLocksType(variable, kind, down + up, down + up)


@contextmanager
def _guarded(program: CallbackProgram) -> Iterator[None]:
    """Stop SCIP at an exception and keep that for `solve` to raise. SCIP cannot pass it on."""
    try:
        yield
    except Exception as error:
        program.failure = error
        program.model.interruptSolve()


def _separated(program: CallbackProgram, separate: Separator, point: Vector) -> Sequence[Row]:
    """Call the separator. If it raises, the program keeps the error and gets no rows."""
    with _guarded(program):
        return separate(point)
    return []


def _cut_off(program: CallbackProgram, rows: Sequence[Row], force: bool) -> int:
    """Add the rows to SCIP as global cuts, and return the result that SCIP expects."""
    model = program.model
    infeasible = False
    for row in rows:
        cut = model.createEmptyRowUnspec(lhs=None, rhs=row.limit, local=False, removable=True)
        model.cacheRowExtensions(cut)
        for index, coefficient in row.terms():
            model.addVarToRow(cut, program.variables[index], coefficient)
        model.flushRowExtensions(cut)
        infeasible |= model.addCut(cut, forcecut=force)
        model.addPoolCut(cut)
        model.releaseRow(cut)
    if infeasible:
        return SCIP_RESULT.CUTOFF
    return SCIP_RESULT.SEPARATED if rows else SCIP_RESULT.DIDNOTFIND


# The program itself follows.

_STOPPABLE = SCIP_STAGE.PRESOLVING, SCIP_STAGE.SOLVING
_MOST_MEGABYTES = 2**42
# Strong branching runs once for each variable, and briefly. That takes about half the time of
# SCIP's default.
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
        self.deadline = Deadline()
        # This is told the dual bound and the best solution now and then. True stops the search.
        self.watch: Callable[[float, list[np.ndarray]], bool] | None = None
        self.failure: Exception | None = None
        model.includeEventhdlr(Watcher(self), "interruption", "")
        weakref.finalize(self, _release, model).atexit = False

    def expression(self, terms: Iterable[tuple[int, float]]) -> Expr:
        """Build SCIP's linear expression from pairs of an index and a coefficient."""
        return Expr({self._terms[index]: coefficient for index, coefficient in terms})

    def add_rows(self, rows: Iterable[Row], *, equal: bool = False, **flags: bool) -> None:
        """Add rows to the program, as upper limits or as equations."""
        self.model.freeTransform()
        for row in rows:
            least = row.limit if equal else None
            constraint = ExprCons(self.expression(row.terms()), lhs=least, rhs=row.limit)
            self.model.addCons(constraint, "r", **flags)

    def add_cuts(self, name: str, separate: Separator, frequency: int = 0) -> None:
        """Add rows that only tighten the LP: at the root, or at every `frequency`-th depth."""
        self.model.includeSepa(ScipCuts(self, separate), name, "", priority=100, freq=frequency)

    def add_lazy_rows(self, name: str, separate: Separator) -> None:
        """Add rows of the model lazily.

        `separate` must find one at any integer point that breaks one.
        """
        handler = LazyRows(self, separate)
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
        deadline: Deadline,
        *,
        forced: Sequence[int] = (),
        forbidden: Sequence[int] = (),
        starts: Iterable[np.ndarray] = (),
        below: float = math.inf,
        enough: float = math.inf,
        integral: bool = True,
    ) -> ScipOutcome:
        """Minimise the costs `levels`, starting from solutions that list their indices at 1.

        Only totals `below` a level are looked for, and a bound of `enough` ends the search.
        """
        model = self.model
        self.deadline = deadline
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
            model.setParam("limits/time", min(max(deadline.left, _SETTINGS.least_seconds), 1e20))
            model.setParam("limits/nodes", -1 if deadline.steps > 2**62 else int(deadline.steps))
            model.setParam("limits/memory", min(deadline.memory / 2**20, _MOST_MEGABYTES))
            self._optimise()
            if model.getStatus() == "memlimit":
                deadline.full.set()
            if self.failure:
                raise self.failure
            return self.outcome()
        finally:
            model.freeTransform()
            self._set_bounds(forced, forbidden, fixed=False)

    def _optimise(self) -> None:
        """Run SCIP in a thread of its own, so that this one is free to stop it.

        Python also raises `KeyboardInterrupt` only in the main thread, and one inside a callback
        would make SCIP fail.
        """
        compiled = compile_seconds()

        def optimise() -> None:
            credit(compiled)  # The callbacks then read the same clock.
            self.model.optimizeNogil()

        with ThreadPoolExecutor(1, "scip") as executor:
            running = executor.submit(optimise)
            try:
                while (
                    wait([running], _SETTINGS.poll_seconds).not_done
                    and not self.deadline.stop.is_set()
                ):
                    pass
            finally:
                self._halt(running)
        running.result()

    def _halt(self, running: "Future[None]") -> None:
        """Ask SCIP to stop, again and again, until its thread has ended."""
        while not running.done():
            if self.model.getStage() in _STOPPABLE:
                self.model.interruptSolve()
            wait([running], _SETTINGS.poll_seconds)

    def point(self, solution: Solution | None = None) -> np.ndarray:
        """Return the values of `solution`, or else those of the current LP."""
        value = self.model.getSolVal
        return np.array([value(solution, variable) for variable in self.variables])

    def _set_bounds(self, forced: Sequence[int], forbidden: Sequence[int], fixed: bool) -> None:
        """Fix these variables at 1 and at 0, or free them again if `fixed` is false."""
        for index in forced:
            self.model.chgVarLb(self.variables[index], int(fixed))
        for index in forbidden:
            self.model.chgVarUb(self.variables[index], int(not fixed))

    def outcome(self, most: int = 20) -> ScipOutcome:
        """Return SCIP's bound, lowered for its tolerances, and its best solutions."""
        model = self.model
        status = self.model.getStatus()
        if status == "infeasible":
            return ScipOutcome(math.inf, [], True, model.getNNodes())
        bound = model.getDualbound()
        solutions = [np.flatnonzero(self.point(each) > 0.5) for each in model.getSols()[:most]]
        if model.isInfinity(abs(bound)):
            bound = -math.inf
        bound -= tolerances.dual_allowance(bound, len(self.variables))
        return ScipOutcome(bound, solutions, status == "optimal", model.getNNodes())


def _release(model: scip.Model) -> None:
    """Free a model's problem, since it and its plugins refer to each other and would linger."""
    with suppress(Exception):
        model.freeProb()
