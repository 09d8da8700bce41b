"""Define the one model behind all problems: minimise costs over an easy set, within rows."""

from lagjax._model.budgets import Budgets
from lagjax._model.conflicts import Conflicts
from lagjax._model.degree_limits import DegreeLimits
from lagjax._model.model import StandardModel
from lagjax._model.oracles import Oracle, SpanningTrees, Subsets
from lagjax._model.rows import ConnectedCover, Constraint, Fixings, PenaltyState, Rows, SparseRows
from lagjax._model.stack import Stack

__all__ = [
    "Budgets",
    "Conflicts",
    "ConnectedCover",
    "Constraint",
    "DegreeLimits",
    "Fixings",
    "Oracle",
    "PenaltyState",
    "Rows",
    "SpanningTrees",
    "SparseRows",
    "Stack",
    "StandardModel",
    "Subsets",
]
