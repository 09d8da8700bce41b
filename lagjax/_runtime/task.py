"""Describe a task for the runtime: one bound under one rule, for an instance or its scenarios."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.so_far import Bounds
from lagjax._model import Fixings, Stack
from lagjax._util.columns import Columns
from lagjax._util.needs import Needs
from lagjax.rules import Rule
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Mask, Multipliers, Vector


@dataclass(frozen=True)
class Task:
    """A task is one formulation under one rule. Its runs go on from a copy of `bounds`."""

    name: str  # This is the instance's name.
    bounds: Bounds
    formulation: Formulation
    rule: Rule | None
    iterations: float = math.inf
    time_limit: float = math.inf  # The limit applies to `bounds.seconds`.
    start: Multipliers | None = None
    # The rule may aim at this cost. With scenarios, there may be one for each.
    upper_bound: float | Vector = math.inf
    fixings: Fixings | None = None
    cutoff: float = math.inf  # A bound this high is all that is wanted.
    rival: float = -math.inf  # The run ends once it cannot reach this bound in time.
    dual_gap: float | None = None  # The run ends once no rule could gain more than this share.
    offset: float | Vector = 0.0  # Preprocessing took this off the costs, or off each scenario's.
    precedes_search: bool = False  # If set, the run ends once branching would gain more.
    needs: Needs = field(default_factory=Needs)
    allowance: Deadline | None = None  # Only its memory and its steps count.
    spent: float = 0.0  # This part of `bounds.seconds` came before the first iteration.
    scenarios: Stack | None = None  # These are other costs on the model, and each gets a run.

    @property
    def size(self) -> int:
        """Return the number of runs that the task makes."""
        return 1 if self.scenarios is None else len(self.scenarios)

    @property
    def cuts(self) -> int:
        """Count the evaluations that the rule keeps. Each takes about ⅛ of a run's numbers."""
        return self.rule._cuts(self.formulation.footprint.numbers // 8) if self.rule else 0

    @property
    def signature(self) -> Hashable:
        """Return a key. Tasks with equal keys and equal floats can share a compiled program."""
        footprint = self.formulation.footprint
        code = type(self.formulation), self.rule and self.rule._structure
        is_free = self.fixings is None or footprint.is_all_pool
        return code, footprint.bucket, is_free, self.scenarios is None


def stack_of(tasks: Sequence[Task]) -> Stack:
    """Return the instances of these tasks as a stack. A task with scenarios comes alone."""
    if (scenarios := tasks[0].scenarios) is not None:
        return scenarios
    models = [task.bounds.model for task in tasks if task.bounds.model]
    return Stack(models) if models else Stack.of_unknown(len(tasks))


@dataclass(eq=False)
class Limits(Columns):
    """The limits are the numbers of `Task` under the same names, with an entry for each run."""

    iterations: Vector
    time_limit: Vector
    upper_bound: Vector
    cutoff: Vector
    rival: Vector
    dual_gap: Vector  # A gap of 0 stands for none.
    offset: Vector
    spent: Vector
    precedes_search: Mask

    @classmethod
    def of(cls, tasks: Sequence[Task], counts: Indices) -> Self:
        """Gather the limits of tasks that make `counts` runs each."""

        def column(values: Sequence[float | Vector]) -> np.ndarray:
            if isinstance(values[0], np.ndarray):
                return values[0].astype(float)
            return np.array(values, float).repeat(counts)

        return cls(
            iterations=column([task.iterations for task in tasks]),
            time_limit=column([task.time_limit for task in tasks]),
            upper_bound=column([task.upper_bound for task in tasks]),
            cutoff=column([task.cutoff for task in tasks]),
            rival=column([task.rival for task in tasks]),
            dual_gap=column([task.dual_gap or 0 for task in tasks]),
            offset=column([task.offset for task in tasks]),
            spent=column([task.spent for task in tasks]),
            precedes_search=column([task.precedes_search for task in tasks]) > 0,
        )
