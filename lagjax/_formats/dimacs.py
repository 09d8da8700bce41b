"""Read and write the files of the DIMACS Challenges: graphs, and STP."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lagjax._formats.network import ParsedNetwork, numbered, simplified
from lagjax._formats.reading import Reading, remark
from lagjax._formats.source import Source, number_text, write_weighted
from lagjax._problems import ConnectedMatching, KStableSet
from lagjax._problems.labels import check_vertex_count
from lagjax._problems.validation import EXACT_INTEGERS, numbers, repeats, too_large
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Indices, Vector

# These functions handle DIMACS graph files.

_HEADER = re.compile(r"^[ \t]*p[ \t]+(edges?|col|sp)[ \t]", re.I | re.M)


def recognises_dimacs(text: str) -> bool:
    return _HEADER.search(text[:100_000]) is not None


def read_dimacs(source: Source, reading: Reading) -> KStableSet | ParsedNetwork:
    """Read `p edge n m`, rows `e u v`, and any rows `n v weight`. Vertices count from 1.

    With no such rows, all the weights are 1.

    With rows `e u v weight` or `a u v weight`, or with options for a tree, it is a plain graph.
    """
    text = re.sub(r"(?im)^[ \t]*c(?![^ \t\n]).*", "", source.text)
    title = header.start() if (header := _HEADER.search(text)) else 0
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
    graph = ParsedNetwork(numbered(len(labels)), ends[listed], np.ones(len(listed)))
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
    """Return the letter that begins each row, and put 0 there so that the rows read as numbers."""
    tags = np.array([word.lower()[:2] for word in source.words[4::width]], str)
    if (unknown := ~np.isin(tags, known)).any():
        raise source.error(4 + width * int(unknown.argmax()), f"expected {layout}")
    source.words[4::width] = ["0"] * len(tags)
    return tags


def _weighted(source: Source, labels: range, reading: Reading) -> ParsedNetwork:
    """Read a DIMACS graph whose lines are `e u v weight`."""
    source.require_rows(0, (1, 4, "p edge n m"), (len(source.words), 4, "e u v weight"))
    count = len(_tags(source, 4, ("e", "a"), "`e u v weight`"))
    rows = source.table(4, count, 4, "edges")[:, 1:]
    graph = ParsedNetwork(
        numbered(len(labels)), source.vertices(4, 4, rows[:, :2], labels), rows[:, 2]
    )
    return _checked(source, graph, lambda row: source.place(4 + 4 * row), reading.repeats)


def _checked(
    source: Source, graph: ParsedNetwork, place: Callable[[int], str], keep: str | None
) -> ParsedNetwork:
    """Merge repeated edges, and check their number against the header.

    Many published files list each edge in both directions, and count either way.
    """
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
    """Return the vertices' weights. A file gives each vertex one, or else all are 1."""
    if (twice := repeats(vertices[rows])).any():
        raise source.error(4 + 3 * rows[twice.argmax()], "this vertex has two weights; keep one")
    if 0 < len(rows) < len(labels):
        raise source.error(2, f"only {len(rows):,} of {len(labels):,} vertices have a weight")
    weights = np.ones(len(labels))
    weights[vertices[rows]] = values[rows]
    return weights


def write_dimacs(problem: KStableSet) -> str:
    """Write a stable set problem as a DIMACS graph with weighted vertices."""
    head = [
        f"c read this with --k {problem.k}",
        f"p edge {problem.num_vertices} {problem.num_edges}",
    ]
    weights = [f"n {v} {number_text(weight)}" for v, weight in enumerate(problem.weights, 1)]
    edges = [f"e {tail} {head}" for tail, head in (problem.edges + 1).tolist()]
    return "\n".join([*head, *weights, *edges, ""])


# These functions handle the STP files of the 11th DIMACS Challenge. By default those are read as
# connected matchings.

# These sections are read, or only describe or draw the graph.
_SECTIONS = "graph", "terminals", "comment", "comments", "coordinates", "treedecomposition"


_TERMINALS = re.compile(r"^\s*SECTION\s+Terminals", re.I | re.M)
# The files for matchings give a terminal a weight. Those for Steiner trees give none, or a prize.
_PLAIN_TERMINAL = re.compile(r"^[ \t]*(T[ \t]+\d+[ \t]*$|TP[ \t]|Root)", re.I | re.M)


def recognises_stp(text: str) -> bool:
    return re.search(r"^[ \t]*SECTION[ \t]+Graph\b", text[:100_000], re.I | re.M) is not None


def read_stp(source: Source, reading: Reading) -> ConnectedMatching | ParsedNetwork:
    """Read rows `E u v weight`, or rows `E u v` that weigh the sum of their ends' `T` rows."""
    _check_sections(source)
    graph = _section(source, "graph")
    labels = range(1, source.count(_stated(source, graph, "nodes"), "the number of vertices") + 1)
    with source.locating():
        check_vertex_count(len(labels))
    start, rows = _rows(source, graph, "edges", "e", (3, 4))
    edges = source.vertices(start, rows.shape[1] + 1, rows[:, :2], labels)
    if rows.shape[1] == 3 or not len(rows):
        weights = rows[:, -1]
    else:
        first, terminals = _rows(source, _section(source, "terminals"), "terminals", "t", (3,))
        vertices = source.vertices(first, 3, terminals[:, :1], labels)[:, 0]
        by_vertex = np.zeros(len(labels))
        if (twice := repeats(vertices)).any():
            raise source.error(
                first + 3 * int(twice.argmax()), "this vertex has two weights; keep one"
            )
        by_vertex[vertices] = np.clip(terminals[:, 1], -1e200, 1e200)
        weights = by_vertex[edges].sum(axis=1)
        for at in np.flatnonzero(np.abs(weights) >= EXACT_INTEGERS).tolist():
            if math.fsum([*by_vertex[edges[at]], -weights[at]]):
                raise source.error(start + 3 * at, too_large("the sum of its ends' weights"))
    stride = rows.shape[1] + 1
    with source.locating(weights=(start, stride)):
        listed = ParsedNetwork(numbered(len(labels)), edges, numbers("weights", weights, (None,)))
    network = simplified(listed, lambda row: source.place(start + stride * row), reading.repeats)
    has_terminals = stride == 4 and _TERMINALS.search(source.text) is not None
    if reading.kind is None and has_terminals and _PLAIN_TERMINAL.search(source.text):
        solved = "this is the heaviest connected matching, and not the Steiner tree"
        remark(source.path, f"ignored its terminals: {solved}; to say so, give --problem wcm")
    if reading.kind in (None, "wcm", "kstab"):
        return ConnectedMatching(network.edges, network.weights, vertices=labels, name=source.name)
    if stride == 3 and len(rows):
        remark(source.path, "an edge weighs the sum of its ends' weights")
    elif has_terminals:
        remark(source.path, "ignored its terminals: the tree spans all the vertices")
    return network


def write_stp(problem: ConnectedMatching) -> str:
    """Write a connected matching problem in SteinLib's STP format."""
    head = ["33D32945 STP File, STP Format Version 1.0", "", "SECTION Graph"]
    sizes = [f"Nodes {problem.num_vertices}", f"Edges {problem.num_edges}"]
    rows = [f"E {row}" for row in write_weighted(problem, 1)]
    return "\n".join([*head, *sizes, *rows, "END", "", "EOF", ""])


def _check_sections(source: Source) -> None:
    """Refuse an STP section that is repeated, or one that might change the problem."""
    seen = set()
    for start, line in source.lines():
        if line[0] not in "Ss":
            continue
        keyword, *words = line.lower().split()
        if keyword != "section":
            continue
        if (name := "".join(words)) in seen:
            raise source.error(start, f"`{line[:40]}` is given twice; keep one")
        if name not in _SECTIONS:
            cause = f"`{line[:40]}` may change the problem, and lagjax cannot honour it"
            raise source.error(start, f"{cause}; remove it to solve the rest")
        seen.add(name)


def _section(source: Source, name: str) -> list[tuple[int, list[str]]]:
    """Return a section's lines as words in lower case, each with the index of its first word."""
    lines = ((start, line.lower().split()) for start, line in source.lines())
    section: list[tuple[int, list[str]]] = []
    if any(words == ["section", name] for _, words in lines):
        for start, words in lines:
            if words == ["end"]:
                return section
            section.append((start, words))
    raise source.error(len(source.words), f"SECTION {name.title()} or its END is missing")


def _stated(source: Source, section: list[tuple[int, list[str]]], keyword: str) -> int:
    """Return the place of the number on a section's line `keyword N`."""
    for start, words in section:
        if words[0] == keyword and len(words) == 2:
            return start + 1
    raise source.error(
        section[0][0] if section else 0, f"the line `{keyword.title()} N` is missing"
    )


def _rows(
    source: Source,
    section: list[tuple[int, list[str]]],
    keyword: str,
    tag: str,
    widths: tuple[int, ...],
) -> tuple[int, np.ndarray]:
    """Return the index of the first row's first word, and the numbers of a section's rows."""
    count = source.count(stated := _stated(source, section, keyword), f"the number of {keyword}")
    rows = [(start, words) for start, words in section if words[0] not in (keyword, "nodes")]
    first, width = (rows[0][0], len(rows[0][1])) if rows else (stated, widths[0])
    for row, (start, words) in enumerate(rows):
        if (
            words[0] != tag
            or len(words) != width
            or width not in widths
            or start != first + row * width
        ):
            raise source.error(
                start,
                f"expected a row of {keyword} that starts with {tag.upper()}, like the others",
            )
    if len(rows) != count:
        raise source.error(
            stated, f"the header announces {count:,} {keyword} and the file has {len(rows):,}"
        )
    source.words[first : first + count * width : width] = ["0"] * count
    return first, source.table(first, count, width, keyword)[:, 1:]
