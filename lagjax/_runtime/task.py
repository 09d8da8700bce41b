"""What the runtime is asked to do."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._problems.fixings import Fixings
from lagjax.rules import Rule
from subproblems.support.clock import Budget
from subproblems.support.shapes import Multipliers


@dataclass(frozen=True)
class Task:
    """One formulation under one rule. The run adds to `bounds`, and goes on from their counts."""

    name: str  # of the instance
    bounds: Bounds
    formulation: Formulation
    rule: Rule | None
    iterations: float = math.inf
    time_limit: float = math.inf  # on `bounds.seconds`
    start: Multipliers | None = None
    upper_bound: float = math.inf  # a target for the rule
    fixings: Fixings | None = None
    cutoff: float = math.inf  # a bound this high is all that is wanted
    rival: float = -math.inf  # it ends once its progress cannot reach this in time
    precedes_search: bool = False  # it ends once branching would gain more
    needs: Needs = field(default_factory=Needs)
    allowance: Budget = field(default_factory=Budget)  # only its memory counts
    spent: float = 0.0  # of `bounds.seconds`, before the first iteration

    @property
    def signature(self) -> Hashable:
        """Equal for two tasks that one compiled program can run."""
        formulation = self.formulation
        code = type(formulation), self.rule and self.rule._structure
        return code, formulation.bucket, formulation.units.dtype, self.fixings is None
