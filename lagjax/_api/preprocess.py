"""`lagjax.preprocess`."""

import math

from lagjax._formats import read
from lagjax._presolve.phases import MOST_EDGES, is_reducible, reduce
from lagjax._presolve.reduction import Reduction
from lagjax._problems import Problem
from lagjax._util.checks import check_positive
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath, is_path
from subproblems.support.clock import Budget


def preprocess(problem: Problem | FilePath, *, time_limit: float | None = None) -> Reduction:
    """Shrink an mstcc instance by bridges and probing. The optimum is kept.

    Args:
        problem: the instance, or its file.
        time_limit: seconds. What is proved by then is kept.

    Returns:
        The smaller instance, and the way back to the original.

    >>> edges = [(0, 1), (1, 2), (0, 2), (2, 3)]
    >>> reduction = lagjax.preprocess(lagjax.ConflictTree(edges, [1, 2, 4, 8], [(0, 1)]))
    >>> reduction.offset
    8.0
    """
    check_positive("time_limit", time_limit)
    given = read(problem) if is_path(problem) else problem
    if not (isinstance(given, Problem) and is_reducible(given)):
        raise InputError(f"preprocessing applies to mstcc, not to {given!r}")
    if given.num_edges > MOST_EDGES:
        raise InputError(f"preprocessing takes at most {MOST_EDGES:,} edges, not {given!r}")
    return reduce(given, Budget(time_limit or math.inf))
