"""Read and write the benchmark files for conflicts, degree limits and pair costs."""

import re
from dataclasses import replace

import numpy as np

from lagjax._formats.source import Source, look_up, number_text, read_weighted, write_weighted
from lagjax._problems import ConflictTree, DegreeTree, QuadraticTree
from lagjax._problems.validation import check_matrix_size, repeats, whole_numbers
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges, Matrix


def read_conflict_list(source: Source) -> ConflictTree:
    """Read n, m and the number of conflicts, m rows `u v weight`, and rows `a b c d`.

    Vertices count from 0.
    """
    labels = range(source.count(0, "the number of vertices"))
    num_edges = source.count(1, "the number of edges")
    announced = source.count(2, "the number of conflicts")
    source.require_rows(3, (num_edges, 3, "u v weight"), (len(source.words), 4, "a b c d"))
    edges, weights = read_weighted(source, 3, num_edges, labels)
    start = 3 + 3 * num_edges
    rows = source.table(start, (len(source.words) - start) // 4, 4, "conflicts")
    conflicts = look_up(source, start, 4, rows, edges, labels)
    with source.locating(edges=(3, 3), weights=(3, 3), conflicts=(start, 4)):
        problem = ConflictTree(edges, weights, conflicts, vertices=labels, name=source.name)
    distinct = len(problem.conflicts)
    # The header may count rows instead of conflicts. But Carrabs' untitled files list each
    # conflict twice, so there a matching row count may be a file cut in half.
    counts_rows = len(rows) == announced and (source.titled or announced == 2 * distinct)
    if distinct != announced and not counts_rows:
        cause = f"the header announces {announced:,} conflicts and the file has {distinct:,}"
        raise source.error(2, f"{cause}: it is cut short, or the count is wrong")
    return problem


def write_conflict_list(problem: ConflictTree) -> str:
    """Write a tree with conflicts in the text format of the `mstcc` benchmarks."""
    sizes = problem.num_vertices, problem.num_edges, len(problem.conflicts)
    conflicts = problem.edges[problem.conflicts].reshape(-1, 4).tolist()
    rows = [" ".join(map(str, row)) for row in conflicts]
    return "\n".join(["mstcc", *map(str, sizes), *write_weighted(problem, 0), *rows, ""])


def read_andrade(source: Source) -> DegreeTree:
    """Read `n m`, m rows `u v cost` and n rows `vertex limit`. Vertices count from 1."""
    labels, num_edges = _header(source, 0)
    source.require_rows(2, (num_edges, 3, "u v cost"), (len(labels), 2, "vertex limit"))
    edges, weights = read_weighted(source, 2, num_edges, labels)
    start = 2 + 3 * num_edges
    rows = source.table(start, len(labels), 2, "degree limits")
    source.require_end(start + rows.size)
    vertices = source.vertices(start, 2, rows[:, :1], labels)[:, 0]
    if (twice := repeats(vertices)).any():
        row = int(twice.argmax())
        raise source.error(start + 2 * row, f"vertex {vertices[row] + 1} has two limits; keep one")
    with source.locating(edges=(2, 3), weights=(2, 3), limits=(start, 2)):
        limits = whole_numbers("limits", rows[:, 1], (None,))[np.argsort(vertices)]
        return DegreeTree(edges, weights, limits, vertices=labels, name=source.name)


def read_da_cunha(source: Source) -> DegreeTree:
    """Read `1`, `n m`, n limits and m triples `u v cost`, which may wrap anywhere.

    Any coordinates after them are ignored.
    """
    labels, num_edges = _header(source, 1)
    limits = source.table(3, len(labels), 1, "degree limits")[:, 0]
    start = 3 + len(labels)
    edges, weights = read_weighted(source, start, num_edges, labels)
    end = start + 3 * num_edges
    # One number, the generator's seed, may stand before the coordinates' heading.
    if len(source.words) > end + 1 and not any(w[0].isalpha() for w in source.words[end : end + 2]):
        source.require_end(end)
    with source.locating(edges=(start, 3), weights=(start, 3), limits=(3, 1)):
        return DegreeTree(edges, weights, limits, vertices=labels, name=source.name)


def write_degree_list(problem: DegreeTree) -> str:
    """Write a tree with degree limits in the text format of the `dcmst` benchmarks."""
    header = f"{problem.num_vertices} {problem.num_edges}"
    limits = [f"{vertex} {limit}" for vertex, limit in enumerate(problem.limits, 1)]
    return "\n".join([header, *write_weighted(problem, 1), *limits, ""])


def _header(source: Source, start: int) -> tuple[range, int]:
    """Read the counts of vertices and edges, and return the labels and the latter."""
    labels = range(1, source.count(start, "the number of vertices") + 1)
    return labels, source.count(start + 1, "the number of edges")


_ABSENT = 100_000


def read_edge_list(source: Source) -> QuadraticTree:
    """Read `n m`, m rows `u v` and the m×m matrix. Vertices count from 1, or 0 if that occurs."""
    num_vertices = source.count(0, "the number of vertices")
    num_edges = source.count(1, "the number of edges")
    source.require_rows(2, (num_edges, 2, "u v"))
    ends = source.table(2, num_edges, 2, "edges")
    first = int(ends.all())
    labels = range(first, first + num_vertices)
    start = 2 + ends.size
    matrix = source.table(start, num_edges, num_edges, "matrix rows")
    source.require_end(start + matrix.size)
    edges = source.vertices(2, 2, ends, labels)
    with source.locating(edges=(2, 2), weights=(start, num_edges), pair_costs=(start, num_edges)):
        return _problem(source, labels, edges, matrix)


def complete_order(source: Source) -> int | None:
    """Return the header's n, if a matrix over the edges of the complete graph on n follows."""
    for word in source.words[:2]:
        order = int(word) if word.isascii() and word.isdigit() and len(word) < 9 else 0
        if order > 1 and (order * (order - 1) // 2) ** 2 == len(source.words) - 2:
            return order
    return None


def read_complete(source: Source) -> QuadraticTree:
    """Read Öncan and Punnen's file: n and m in any order, and a matrix over edges 12, 13, …"""
    header = [source.count(word, "the numbers of vertices and edges") for word in (0, 1)]
    order = complete_order(source) or max(min(header), 2)
    pairs = order * (order - 1) // 2
    matrix = source.table(2, pairs, pairs, "matrix rows")
    source.require_end(2 + matrix.size)
    present = np.flatnonzero((matrix != _ABSENT).any(axis=1))
    announced = sum(header) - order
    if announced not in (pairs, len(present)):
        raise source.error(0, f"the header announces {announced} edges, not {len(present)}")
    edges = np.column_stack(np.triu_indices(order, 1))[present]
    with source.locating():
        return _problem(source, range(1, order + 1), edges, matrix[np.ix_(present, present)])


def _problem(source: Source, labels: range, edges: Edges, matrix: Matrix) -> QuadraticTree:
    """Build a quadratic tree from a matrix whose diagonal holds the edges' weights."""
    weights = np.diagonal(matrix)
    pair_costs = matrix - np.diag(weights)
    return QuadraticTree(edges, weights, pair_costs, vertices=labels, name=source.name)


# Cordone and Passeri publish their QMSTP files as AMPL data.

_STATEMENTS = {"n": "param n", "m": "param m", "edges": "set Edges", "c": "param c", "q": "param q"}
_START = re.compile(r"^[ \t]*(param[ \t]+[nmcq]\b|set[ \t]+edges\b|data[ \t]*;)", re.I | re.M)
_PUNCTUATION = str.maketrans("()[],\0", "     ,")
_COST_WITH_COMMA = re.compile(r"\]\s*+[-+]?[\d.]++(,\d[\d.]*+)+")


def recognises_ampl(text: str) -> bool:
    return _START.search(text[:100_000]) is not None


def read_ampl(source: Source, decimal: str | None = None) -> QuadraticTree:
    """Read `param n`, `param m`, `set Edges`, `param c` and `param q`. Vertices count from 1."""
    title = start.start() if (start := _START.search(source.text)) else 0
    source = replace(source, text="\n" * source.text.count("\n", 0, title) + source.text[title:])
    # A comma between two digits of a cost is kept apart from those between indices.
    text = _COST_WITH_COMMA.sub(lambda cost: cost[0].replace(",", "\0"), source.text)
    text = text.translate(_PUNCTUATION).replace(":=", " := ").replace(";", " ; ")
    source = replace(source, text=text).with_points(decimal)
    spans = _spans(source)
    labels = range(1, source.count(spans["n"].start, "the number of vertices") + 1)
    num_edges = source.count(spans["m"].start, "the number of edges")
    ends = _entries(source, spans["edges"], 2, "(u,v)")
    if len(ends) != num_edges:
        raise source.error(spans["m"].start, f"m is {num_edges}, but Edges has {len(ends)}")
    edges = source.vertices(spans["edges"].start, 2, ends, labels)
    if (twice := repeats(pair_keys(edges, len(labels)))).any():
        tail, head = edges[twice.argmax()] + 1
        cause = f"edge ({tail}, {head}) is listed twice; keep one"
        raise source.error(spans["edges"].start + 2 * int(twice.argmax()), cause)
    with source.locating():
        check_matrix_size(num_edges)
    weights = _costs(source, spans["c"], 1, edges, labels)
    if np.isnan(weights).any():
        tail, head = edges[np.isnan(weights).argmax()] + 1
        raise source.error(spans["c"].start, f"edge ({tail}, {head}) has no cost in `param c`")
    pair_costs = np.nan_to_num(_costs(source, spans["q"], 2, edges, labels))
    with source.locating(edges=(spans["edges"].start, 2)):
        return QuadraticTree(edges, weights, pair_costs, vertices=labels, name=source.name)


def write_ampl(problem: QuadraticTree) -> str:
    """Write a quadratic tree as AMPL data."""
    names = [f"{tail},{head}" for tail, head in (problem.edges + 1).tolist()]
    weights = [f"[{name}] {number_text(c)}" for name, c in zip(names, problem.weights, strict=True)]
    rows = [
        " ".join(f"[{name},{names[other]}] {number_text(row[other])}" for other in row.nonzero()[0])
        for name, row in zip(names, problem.pair_costs, strict=True)
    ]
    return "\n".join(
        [
            f"param n := {problem.num_vertices} ;",
            f"param m := {problem.num_edges} ;",
            f"set Edges := {' '.join(f'({name})' for name in names)} ;",
            f"param c := {' '.join(weights)} ;",
            "param q :=",
            *filter(None, rows),
            ";\nend;\n",
        ]
    )


def _spans(source: Source) -> dict[str, range]:
    """Return, for each statement, the places of the words between its `:=` and its `;`."""
    words = source.words
    spans = {}
    start = 0
    while start < len(words):
        try:
            end = words.index(";", start)
        except ValueError:
            raise source.error(
                len(words), "the file ends inside a statement: `;` is missing"
            ) from None
        head = [word.lower() for word in words[start : min(start + 3, end)]]
        if len(head) == 3 and head[1] in _STATEMENTS and head[2] == ":=":
            if head[1] in spans:
                raise source.error(start, f"`{_STATEMENTS[head[1]]}` is given twice; keep one")
            spans[head[1]] = range(start + 3, end)
        elif head not in ([], ["end"], ["data"]):
            raise source.error(start, f"expected one of {', '.join(_STATEMENTS.values())}")
        start = end + 1
    for name, statement in _STATEMENTS.items():
        if name not in spans:
            raise source.error(len(words), f"`{statement}` is missing; is the file cut short?")
        if name in ("n", "m") and len(spans[name]) != 1:
            raise source.error(spans[name].start, f"`{statement}` takes one number, then `;`")
    return spans


def _entries(source: Source, span: range, width: int, layout: str) -> np.ndarray:
    """Read a span of words as entries of `width` numbers, or raise if some are left over."""
    rows = source.table(span.start, len(span) // width, width, f"entries `{layout}`")
    if len(span) % width:
        raise source.error(span.start, f"an entry from here on is not of the form `{layout}`")
    return rows


def _costs(source: Source, span: range, rank: int, edges: Edges, labels: range) -> np.ndarray:
    """Return the costs, indexed by `rank` edges each, with NaN where the file gives none."""
    width = 2 * rank + 1
    rows = _entries(source, span, width, "[u,v] cost" if rank == 1 else "[a,b,c,d] cost")
    indices = tuple(look_up(source, span.start, width, rows[:, :-1], edges, labels).T)
    costs = np.full((len(edges),) * rank, np.nan)
    costs[indices] = rows[:, -1]
    if (differs := costs[indices] != rows[:, -1]).any():
        cause = "this entry is given again with another cost; keep one"
        raise source.error(span.start + width * int(differs.argmax()), cause)
    return costs
