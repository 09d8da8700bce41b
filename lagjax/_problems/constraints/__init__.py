"""What a solution must obey. Presolve, search and heuristics ask these, whatever the problem."""

from lagjax._problems.constraints.budgets import Budgets
from lagjax._problems.constraints.cardinality import Cardinality
from lagjax._problems.constraints.connectedness import ConnectedCover
from lagjax._problems.constraints.degree_limits import DegreeLimits
from lagjax._problems.constraints.exclusions import Conflicts
from lagjax._problems.constraints.interface import (
    Choice,
    Constraint,
    Ledger,
    LinearRows,
    Names,
)
from lagjax._problems.constraints.spanning import Extending, Spanning

__all__ = [
    "Budgets",
    "Cardinality",
    "Choice",
    "Conflicts",
    "ConnectedCover",
    "Constraint",
    "DegreeLimits",
    "Extending",
    "Ledger",
    "LinearRows",
    "Names",
    "Spanning",
]
