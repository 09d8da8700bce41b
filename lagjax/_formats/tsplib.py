"""Symmetric TSPLIB files (Reinelt, 1991), with that library's rounding of distances."""

import re
from dataclasses import replace

import numpy as np

from lagjax._formats import geometry
from lagjax._formats.source import Source
from lagjax._formats.tables.network import Network
from lagjax._problems.validation import repeats

_SECTION = re.compile(r"^[ \t]*(NODE_COORD|EDGE_WEIGHT)_SECTION", re.I | re.M)
_METRICS = "EUC_2D", "EUC_3D", "CEIL_2D", "MAN_2D", "MAN_3D", "MAX_2D", "MAX_3D", "ATT", "GEO"
# Each layout as a triangle in row order, and its distance from the diagonal.
_TRIANGLES = {
    **dict.fromkeys(("UPPER_ROW", "LOWER_COL"), (np.triu_indices, 1)),
    **dict.fromkeys(("LOWER_ROW", "UPPER_COL"), (np.tril_indices, -1)),
    **dict.fromkeys(("UPPER_DIAG_ROW", "LOWER_DIAG_COL"), (np.triu_indices, 0)),
    **dict.fromkeys(("LOWER_DIAG_ROW", "UPPER_DIAG_COL"), (np.tril_indices, 0)),
}


def recognises(text: str) -> bool:
    return _SECTION.search(text[:100_000]) is not None


def read(source: Source) -> Network:
    source = replace(source, text=source.text.replace(":", " "))
    upper = [word.upper() for word in source.words]
    keywords = {
        line.split()[0].upper(): start for start, line in source.lines() if line[0].isalpha()
    }

    def after(keyword: str) -> int:
        if keyword not in keywords or keywords[keyword] + 1 >= len(upper):
            raise source.error(len(upper), f"{keyword} is missing; is the file cut short?")
        return keywords[keyword] + 1

    size, metric = (
        source.count(after("DIMENSION"), "the dimension"),
        upper[after("EDGE_WEIGHT_TYPE")],
    )
    if cause := geometry.too_many(size) or (not size and "the dimension is 0"):
        raise source.error(after("DIMENSION"), cause)
    if metric not in (*_METRICS, "EXPLICIT"):
        raise source.error(
            after("EDGE_WEIGHT_TYPE"), f"expected EXPLICIT or one of {', '.join(_METRICS)}"
        )
    start = after("EDGE_WEIGHT_SECTION" if metric == "EXPLICIT" else "NODE_COORD_SECTION")
    end = min(
        (at for at in keywords.values() if at >= start and upper[at] not in ("NAN", "INF")),
        default=len(upper),
    )
    data, names = source.first(end), [str(vertex + 1) for vertex in range(size)]
    if metric == "EXPLICIT":
        weights = _explicit(data, start, size, upper[after("EDGE_WEIGHT_FORMAT")])
    else:
        width = 4 if metric.endswith("3D") else 3
        data.require_rows(start, (size, width, "vertex x y"))
        rows = data.table(start, size, width, "points")
        data.require_end(start + rows.size)
        if (wrong := repeats(rows[:, 0]) | (np.abs(rows) > 1e50).any(axis=1)).any():
            raise data.error(
                start + width * int(wrong.argmax()),
                "a repeated vertex, or a coordinate out of range",
            )
        names, weights = data.words[start::width], _distances(metric, rows[:, 1:])
    return Network(names, geometry.complete_graph(size), weights)


def _explicit(source: Source, start: int, size: int, layout: str) -> np.ndarray:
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
    return matrix[np.triu_indices(size, 1)]


def _distances(metric: str, points: np.ndarray) -> np.ndarray:
    edges = geometry.complete_graph(len(points))
    if metric == "GEO":  # degrees and minutes, as DDD.MM
        whole = np.trunc(points)
        north, east = (3.141592 * (whole + 5 * (points - whole) / 3) / 180).T[:, edges]
        across, apart, summed = (
            np.cos(np.diff(east)[:, 0]),
            np.cos(np.diff(north)[:, 0]),
            np.cos(north.sum(axis=1)),
        )
        cosine = np.clip(((1 + across) * apart - (1 - across) * summed) / 2, -1, 1)
        return np.floor(6378.388 * np.arccos(cosine) + 1)
    if metric[:3] in ("MAN", "MAX"):
        sides = np.abs(points[edges[:, 0]] - points[edges[:, 1]])
        return np.floor((sides.sum(axis=1) if metric[:3] == "MAN" else sides.max(axis=1)) + 0.5)
    if metric == "ATT":
        return np.ceil(np.sqrt(((points[edges[:, 0]] - points[edges[:, 1]]) ** 2).sum(axis=1) / 10))
    lengths = geometry.euclidean(points, edges)
    return np.ceil(lengths) if metric == "CEIL_2D" else np.floor(lengths + 0.5)
