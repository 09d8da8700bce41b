"""QMSTP files as AMPL data, as Cordone and Passeri publish them."""

import re
from dataclasses import replace

import numpy as np

from lagjax._formats import edge_rows
from lagjax._formats.source import Source, number_text
from lagjax._problems import QuadraticTree
from lagjax._problems.pair_costs import check_matrix_size
from lagjax._problems.validation import pair_keys, repeats
from subproblems.support.shapes import Edges

_STATEMENTS = {"n": "param n", "m": "param m", "edges": "set Edges", "c": "param c", "q": "param q"}
_START = re.compile(r"^[ \t]*(param[ \t]+[nmcq]\b|set[ \t]+edges\b|data[ \t]*;)", re.I | re.M)
_PUNCTUATION = str.maketrans("()[],\0", "     ,")
_COST_WITH_COMMA = re.compile(r"\]\s*+[-+]?[\d.]++(,\d[\d.]*+)+")


def recognises(text: str) -> bool:
    return _START.search(text[:100_000]) is not None


def read(source: Source, decimal: str | None = None) -> QuadraticTree:
    """`param n`, `param m`, `set Edges`, `param c` and `param q`. Vertices from 1."""
    title = found.start() if (found := _START.search(source.text)) else 0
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


def write(problem: QuadraticTree) -> str:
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
    """For each statement, the words between its `:=` and its `;`."""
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
    rows = source.table(span.start, len(span) // width, width, f"entries `{layout}`")
    if len(span) % width:
        raise source.error(span.start, f"an entry from here on is not of the form `{layout}`")
    return rows


def _costs(source: Source, span: range, rank: int, edges: Edges, labels: range) -> np.ndarray:
    """The costs indexed by `rank` edges each, with NaN where the file gives none."""
    width = 2 * rank + 1
    rows = _entries(source, span, width, "[u,v] cost" if rank == 1 else "[a,b,c,d] cost")
    indices = tuple(edge_rows.look_up(source, span.start, width, rows[:, :-1], edges, labels).T)
    costs = np.full((len(edges),) * rank, np.nan)
    costs[indices] = rows[:, -1]
    if (differs := costs[indices] != rows[:, -1]).any():
        cause = "this entry is given again with another cost; keep one"
        raise source.error(span.start + width * int(differs.argmax()), cause)
    return costs
