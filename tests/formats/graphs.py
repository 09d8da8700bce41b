"""Hold one small graph, for the tests of every way to bring it."""

import numpy as np

MATRIX = np.array([[0, 4, 7, 3], [4, 0, 5, 6], [7, 5, 0, 2], [3, 6, 2, 0]])
NAMES = ["Ash", "Oak", "Elm", "Fir"]


def weighted(problem):
    """Return each edge's weight, by the labels of its ends."""
    ends = (frozenset(problem.labels[end] for end in edge) for edge in problem.edges.tolist())
    return dict(zip(ends, problem.weights.tolist(), strict=True))


def expected(labels):
    pairs = zip(*np.triu_indices(4, 1), strict=True)
    return {frozenset((labels[one], labels[other])): MATRIX[one, other] for one, other in pairs}


def rows(labels):
    return [
        (*sorted(ends, key=list(labels).index), cost) for ends, cost in expected(labels).items()
    ]
