"""Complete graphs on points."""

import numpy as np

from subproblems.support.shapes import Edges, Matrix

MOST_POINTS = 4000  # 8 million edges
_EARTH_KILOMETRES = 6371.0088


def too_many(count: int) -> str | None:
    if count <= MOST_POINTS:
        return None
    return f"at most {MOST_POINTS:,} points fit, not {count:,}; list the useful edges instead"


def complete_graph(size: int) -> np.ndarray:
    return np.column_stack(np.triu_indices(size, 1))


def euclidean(points: Matrix, edges: Edges) -> np.ndarray:
    return np.sqrt(sum((axis[edges[:, 0]] - axis[edges[:, 1]]) ** 2 for axis in points.T))


def great_circle(degrees: np.ndarray, edges: Edges) -> np.ndarray:
    """Kilometres between latitudes and longitudes."""
    latitude, longitude = np.radians(degrees).T
    across = np.cos(latitude)
    points = np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )
    return 2 * _EARTH_KILOMETRES * np.arcsin(np.minimum(euclidean(points, edges) / 2, 1))
