"""The callbacks from SCIP into a `BinaryProgram`.

None of them asks for a transformed variable. PySCIPOpt would keep the wrapper, and read it again
after SCIP has freed what it points to. SCIP takes an original variable in the place of one.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Protocol, TypeAlias

import numpy as np
import pyscipopt as scip
from pyscipopt import SCIP_EVENTTYPE, SCIP_RESULT
from pyscipopt.scip import Solution

from subproblems.scip.rows import Outcome, Row, Separator
from subproblems.support.shapes import Vector

# Counted in events and not in seconds, so that the clock does not decide where a search stops.
_WATCH_INTERVAL = 50
_EVENTS = SCIP_EVENTTYPE.NODEFOCUSED | SCIP_EVENTTYPE.LPSOLVED


Answer: TypeAlias = dict[str, int]  # SCIP's result code, under the key "result"


class Program(Protocol):
    """What the callbacks use of a `BinaryProgram`."""

    model: scip.Model
    variables: list[scip.Variable]
    watch: Callable[[float, list[np.ndarray]], bool] | None
    failure: Exception | None

    def point(self, solution: Solution | None = None) -> Vector: ...

    def outcome(self, most: int = 20) -> Outcome: ...


class Watcher(scip.Eventhdlr):
    def __init__(self, program: Program) -> None:
        self.program = weakref.proxy(program)

    def eventinit(self) -> None:
        self.events = 0
        self.model.catchEvent(_EVENTS, self)

    def eventexec(self, event: object) -> None:
        program = self.program
        self.events += 1
        if program.watch and self.events % _WATCH_INTERVAL == 0:
            with _guarded(program):
                outcome = program.outcome(most=1)
                if program.watch(outcome.bound, outcome.solutions):
                    self.model.interruptSolve()


class Cuts(scip.Sepa):
    def __init__(self, program: Program, separate: Separator) -> None:
        self.program = weakref.proxy(program)
        self.separate = separate

    def sepaexeclp(self) -> Answer:
        rows = _separated(self.program, self.separate, self.program.point())
        return {"result": _cut_off(self.program, rows, force=False)}


class LazyRows(scip.Conshdlr):
    def __init__(self, program: Program, separate: Separator) -> None:
        self.program = weakref.proxy(program)
        self.separate = separate

    def _violated(self, solution: Solution | None = None) -> Sequence[Row]:
        return _separated(self.program, self.separate, np.rint(self.program.point(solution)))

    def conscheck(self, constraints: object, solution: Solution | None, *_: object) -> Answer:
        violated = self._violated(solution)
        return {"result": SCIP_RESULT.INFEASIBLE if violated else SCIP_RESULT.FEASIBLE}

    def consenfops(self, *_: object) -> Answer:
        return self.conscheck(None, None)

    def consenfolp(self, *_: object) -> Answer:
        rows = self._violated()
        return {"result": _cut_off(self.program, rows, True) if rows else SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: object) -> Answer:
        rows = _separated(self.program, self.separate, self.program.point())
        return {"result": _cut_off(self.program, rows, force=False)}

    def conslock(self, constraint: object, kind: int, down: int, up: int) -> None:
        with suppress(ReferenceError):  # the program is gone when the model is freed
            for variable in self.program.variables:
                self.model.addVarLocksType(variable, kind, down + up, down + up)


@contextmanager
def _guarded(program: Program) -> Iterator[None]:
    """SCIP cannot pass an exception on, so it stops, and `solve` raises it."""
    try:
        yield
    except Exception as error:
        program.failure = error
        program.model.interruptSolve()


def _separated(program: Program, separate: Separator, point: Vector) -> Sequence[Row]:
    with _guarded(program):
        return separate(point)
    return []


def _cut_off(program: Program, rows: Sequence[Row], force: bool) -> int:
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
