"""Why a run ended."""

from typing import Literal

Status = Literal[
    "optimal", "infeasible", "converged", "iteration_limit", "time_limit", "interrupted", "error"
]
