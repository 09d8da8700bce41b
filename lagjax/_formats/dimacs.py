"""DIMACS graph files, for kstab."""

import re
from dataclasses import replace

import numpy as np

from lagjax._formats.source import Source, number_text
from lagjax._problems import KStableSet
from lagjax._problems.labels import check_vertex_count
from lagjax._problems.validation import pair_keys, repeats

_HEADER = re.compile(r"^[ \t]*p[ \t]+(edges?|col)[ \t]", re.I | re.M)


def recognises(text: str) -> bool:
    return _HEADER.search(text[:100_000]) is not None


def read(source: Source, k: int | None) -> KStableSet:
    """`p edge n m`; rows `e u v`; rows `n v weight`, or none for unit weights. Vertices from 1."""
    text = re.sub(r"(?im)^[ \t]*c(?![^ \t\n]).*", "", source.text)
    title = found.start() if (found := _HEADER.search(text)) else 0
    source = replace(source, text="\n" * text.count("\n", 0, title) + text[title:])
    labels = range(1, source.count(2, "the number of vertices") + 1)
    announced = source.count(3, "the number of edges")
    source.require_rows(0, (1, 4, "p edge n m"), (len(source.words), 3, "e u v` or `n v weight"))
    tags = np.array([word.lower() for word in source.words[4::3]], str)
    if (unknown := ~np.isin(tags, ("e", "n", "v"))).any():
        raise source.error(4 + 3 * int(unknown.argmax()), "expected `e u v` or `n v weight`")
    source.words[4::3] = ["0"] * len(tags)
    rows = source.table(4, len(tags), 3, "rows")[:, 1:]
    is_edge = tags == "e"
    ends = source.vertices(4, 3, np.where(is_edge[:, None], rows, rows[:, :1]), labels)
    if (loops := is_edge & (ends[:, 0] == ends[:, 1])).any():
        raise source.error(4 + 3 * int(loops.argmax()), "this edge is a loop; remove it")
    edges = ends[is_edge][~repeats(pair_keys(ends[is_edge], len(labels)))]
    # Many published files list each edge in both directions, and count either way.
    if announced not in (len(edges), is_edge.sum()):
        cause = f"the header announces {announced:,} edges and the file has {len(edges):,}"
        raise source.error(3, f"{cause}: it is cut short, or the count is wrong")
    weighted = np.flatnonzero(~is_edge)
    if (twice := repeats(ends[weighted, 0])).any():
        raise source.error(
            4 + 3 * weighted[twice.argmax()], "this vertex has two weights; keep one"
        )
    if 0 < len(weighted) < len(labels):
        raise source.error(2, f"only {len(weighted):,} of {len(labels):,} vertices have a weight")
    if k is None:
        raise source.error(0, "a DIMACS graph needs the size of the stable set: give --k")
    with source.locating():
        check_vertex_count(len(labels))
        weights = np.ones(len(labels))
        weights[ends[weighted, 0]] = rows[weighted, 1]
        return KStableSet(edges, weights, k, vertices=labels, name=source.name)


def write(problem: KStableSet) -> str:
    head = [
        f"c read this with --k {problem.k}",
        f"p edge {problem.num_vertices} {problem.num_edges}",
    ]
    weights = [f"n {v} {number_text(weight)}" for v, weight in enumerate(problem.weights, 1)]
    edges = [f"e {tail} {head}" for tail, head in (problem.edges + 1).tolist()]
    return "\n".join([*head, *weights, *edges, ""])
