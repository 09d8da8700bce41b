"""Rows that name edges by their ends, as several formats have them."""

import numpy as np

from lagjax._formats.source import Source, number_text
from lagjax._problems import Problem
from lagjax._problems.validation import pair_keys
from subproblems.support.shapes import Edges


def read_weighted(
    source: Source, start: int, count: int, labels: range
) -> tuple[np.ndarray, np.ndarray]:
    """The ends and weights in `count` triples `u v weight`."""
    rows = source.table(start, count, 3, "edges")
    return source.vertices(start, 3, rows[:, :2], labels), rows[:, 2]


def write_weighted(problem: Problem, first_vertex: int) -> list[str]:
    """A row `u v weight` for each edge."""
    rows = zip((problem.edges + first_vertex).tolist(), problem.weights.tolist(), strict=True)
    return [f"{tail} {head} {number_text(weight)}" for (tail, head), weight in rows]


def look_up(
    source: Source, start: int, stride: int, rows: np.ndarray, edges: Edges, labels: range
) -> np.ndarray:
    """The index in `edges` of each two columns of `rows`, which lie `stride` words apart."""
    ends = source.vertices(start, stride, rows, labels).reshape(-1, 2)
    known = pair_keys(edges, len(labels))
    wanted = pair_keys(ends, len(labels))
    order = np.append(np.argsort(known), len(known))
    found = order[np.searchsorted(known, wanted, sorter=order[:-1])]
    per_row = rows.shape[1] // 2
    if (unknown := np.append(known, -1)[found] != wanted).any():
        at = int(unknown.argmax())
        tail, head = ends[at] + labels.start
        cause = f"edge ({tail}, {head}) is not in the list of edges"
        raise source.error(start + stride * (at // per_row), cause)
    return found.reshape(-1, per_row)
