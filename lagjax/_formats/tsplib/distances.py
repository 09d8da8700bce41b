"""TSPLIB's distances: from coordinates, or from a matrix in one of its layouts."""

import numpy as np

from lagjax._formats import geometry
from lagjax._formats.source import Source
from subproblems.support.shapes import Edges, Matrix

METRICS = "EUC_2D", "EUC_3D", "CEIL_2D", "MAN_2D", "MAN_3D", "MAX_2D", "MAX_3D", "ATT", "GEO"
# Each layout as a triangle in row order, and its distance from the diagonal.
_TRIANGLES = {
    **dict.fromkeys(("UPPER_ROW", "LOWER_COL"), (np.triu_indices, 1)),
    **dict.fromkeys(("LOWER_ROW", "UPPER_COL"), (np.tril_indices, -1)),
    **dict.fromkeys(("UPPER_DIAG_ROW", "LOWER_DIAG_COL"), (np.triu_indices, 0)),
    **dict.fromkeys(("LOWER_DIAG_ROW", "UPPER_DIAG_COL"), (np.tril_indices, 0)),
}


def listed(source: Source, start: int, size: int, layout: str) -> np.ndarray:
    """The symmetric matrix."""
    if layout not in ("FULL_MATRIX", *_TRIANGLES):
        raise source.error(start - 1, f"unknown EDGE_WEIGHT_FORMAT {layout[:30]!r}")
    triangle, offset = _TRIANGLES.get(layout, (None, 0))
    count = size * (size + 1 - 2 * abs(offset)) // 2 if triangle else size**2
    values = source.table(start, count, 1, "distances")[:, 0]
    source.require_end(start + count)
    matrix = np.zeros((size, size)) if triangle else values.reshape(size, size)
    if triangle:
        matrix[triangle(size, offset)] = matrix.T[triangle(size, offset)] = values
    elif (uneven := matrix != matrix.T).any():
        raise source.error(start + int(uneven.argmax()), "the distances are not symmetric")
    return matrix


def degrees(points: Matrix) -> Matrix:
    """From degrees and minutes, as DDD.MM."""
    whole = np.trunc(points)
    return whole + 5 * (points - whole) / 3


def measured(metric: str, points: Matrix, edges: Edges) -> np.ndarray:
    if metric == "GEO":
        north, east = (3.141592 * degrees(points) / 180).T[:, edges]
        across = np.cos(np.diff(east)[:, 0])
        apart = np.cos(np.diff(north)[:, 0])
        summed = np.cos(north.sum(axis=1))
        cosine = np.clip(((1 + across) * apart - (1 - across) * summed) / 2, -1, 1)
        return np.floor(6378.388 * np.arccos(cosine) + 1)
    if metric[:3] in ("MAN", "MAX"):
        sides = np.abs(points[edges[:, 0]] - points[edges[:, 1]])
        return np.floor((sides.sum(axis=1) if metric[:3] == "MAN" else sides.max(axis=1)) + 0.5)
    if metric == "ATT":
        return np.ceil(np.sqrt(((points[edges[:, 0]] - points[edges[:, 1]]) ** 2).sum(axis=1) / 10))
    lengths = geometry.euclidean(points, edges)
    return np.ceil(lengths) if metric == "CEIL_2D" else np.floor(lengths + 0.5)
