"""`lagjax.preprocess`."""

import math
import os
from typing import Any

from lagjax._errors import InputError
from lagjax._formats import read
from lagjax._options import check_positive
from lagjax._problems import ConflictTree
from lagjax._search.preprocessing import MOST_EDGES, reduce
from lagjax._search.reduction import Reduction
from subproblems._clock import Budget


def preprocess(problem: Any, *, time_limit: float | None = None) -> Reduction:
    """Shrink an mstcc instance, or its file, by bridges and probing. The optimum is kept."""
    check_positive("time_limit", time_limit)
    problem = read(problem) if isinstance(problem, str | os.PathLike) else problem
    if not isinstance(problem, ConflictTree):
        raise InputError(f"preprocessing applies to mstcc, not to {problem!r}")
    if problem.num_edges > MOST_EDGES:
        raise InputError(f"preprocessing takes at most {MOST_EDGES:,} edges, not {problem!r}")
    return reduce(problem, Budget(time_limit or math.inf))
