"""DIMACS graph files."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lagjax._formats.account import remark
from lagjax._formats.network import Network, numbered, simplified
from lagjax._formats.reading import Reading
from lagjax._formats.source import Source, number_text
from lagjax._problems import KStableSet
from lagjax._problems.labels import check_vertex_count
from lagjax._problems.validation import pair_keys, repeats
from subproblems.support.shapes import Indices, Vector

_HEADER = re.compile(r"^[ \t]*p[ \t]+(edges?|col|sp)[ \t]", re.I | re.M)


def recognises(text: str) -> bool:
    return _HEADER.search(text[:100_000]) is not None


def read(source: Source, reading: Reading) -> KStableSet | Network:
    """`p edge n m`; rows `e u v`; rows `n v weight`, or none for unit weights. Vertices from 1.

    With rows `e u v weight` or `a u v weight`, or with options for a tree, it is a plain graph.
    """
    text = re.sub(r"(?im)^[ \t]*c(?![^ \t\n]).*", "", source.text)
    title = found.start() if (found := _HEADER.search(text)) else 0
    source = replace(source, text="\n" * text.count("\n", 0, title) + text[title:])
    labels = range(1, source.count(2, "the number of vertices") + 1)
    with source.locating():
        check_vertex_count(len(labels))
    if source.widths[1:2] == [4]:
        return _weighted(source, labels, reading)
    source.require_rows(0, (1, 4, "p edge n m"), (len(source.words), 3, "e u v` or `n v weight"))
    is_edge = _tags(source, 3, ("e", "n", "v"), "`e u v` or `n v weight`") == "e"
    rows = source.table(4, len(is_edge), 3, "rows")[:, 1:]
    ends = source.vertices(4, 3, np.where(is_edge[:, None], rows, rows[:, :1]), labels)
    listed = np.flatnonzero(is_edge)
    graph = Network(numbered(len(labels)), ends[listed], np.ones(len(listed)))
    network = _checked(source, graph, lambda row: source.place(4 + 3 * listed[row]), None)
    if reading.kind not in (None, "kstab"):
        ignored = "; ignored the vertices' weights" * (not is_edge.all())
        remark(source.path, f"its edges have no weights, so all are 1{ignored}")
        return network
    if reading.k is None:
        remedy = "give --k for a stable set, or --max-degree or the like for a tree"
        raise source.error(0, f"a DIMACS graph does not say what to solve: {remedy}")
    weights = _vertex_weights(source, labels, np.flatnonzero(~is_edge), ends[:, 0], rows[:, 1])
    with source.locating():
        return KStableSet(network.edges, weights, reading.k, vertices=labels, name=source.name)


def _tags(source: Source, width: int, known: tuple[str, ...], layout: str) -> np.ndarray:
    """It leaves zeros in their place, so that the rows read as numbers."""
    tags = np.array([word.lower()[:2] for word in source.words[4::width]], str)
    if (unknown := ~np.isin(tags, known)).any():
        raise source.error(4 + width * int(unknown.argmax()), f"expected {layout}")
    source.words[4::width] = ["0"] * len(tags)
    return tags


def _weighted(source: Source, labels: range, reading: Reading) -> Network:
    source.require_rows(0, (1, 4, "p edge n m"), (len(source.words), 4, "e u v weight"))
    count = len(_tags(source, 4, ("e", "a"), "`e u v weight`"))
    rows = source.table(4, count, 4, "edges")[:, 1:]
    graph = Network(numbered(len(labels)), source.vertices(4, 4, rows[:, :2], labels), rows[:, 2])
    return _checked(source, graph, lambda row: source.place(4 + 4 * row), reading.repeats)


def _checked(
    source: Source, graph: Network, place: Callable[[int], str], keep: str | None
) -> Network:
    """Many published files list each edge in both directions, and count either way."""
    announced = source.count(3, "the number of edges")
    network = simplified(graph, place, keep)
    distinct = len(np.unique(pair_keys(graph.edges, len(graph.names))))
    if announced not in (len(graph.edges), distinct, len(network.edges)):
        cause = f"the header announces {announced:,} edges and the file has {distinct:,}"
        raise source.error(3, f"{cause}: it is cut short, or the count is wrong")
    return network


def _vertex_weights(
    source: Source, labels: range, rows: Indices, vertices: Indices, values: Vector
) -> Vector:
    if (twice := repeats(vertices[rows])).any():
        raise source.error(4 + 3 * rows[twice.argmax()], "this vertex has two weights; keep one")
    if 0 < len(rows) < len(labels):
        raise source.error(2, f"only {len(rows):,} of {len(labels):,} vertices have a weight")
    weights = np.ones(len(labels))
    weights[vertices[rows]] = values[rows]
    return weights


def write(problem: KStableSet) -> str:
    head = [
        f"c read this with --k {problem.k}",
        f"p edge {problem.num_vertices} {problem.num_edges}",
    ]
    weights = [f"n {v} {number_text(weight)}" for v, weight in enumerate(problem.weights, 1)]
    edges = [f"e {tail} {head}" for tail, head in (problem.edges + 1).tolist()]
    return "\n".join([*head, *weights, *edges, ""])
