"""GraphML, GML and networkx's edge lists."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from lagjax._formats.account import read_as, remark
from lagjax._formats.graphs.attributes import attribute_table, from_graph
from lagjax._formats.graphs.graphml import graphml
from lagjax._formats.graphs.parsing import parsing
from lagjax._formats.network import Network
from lagjax._formats.reading import Reading
from lagjax._formats.tables.cells import tidy
from lagjax._formats.tables.first_table import read_network
from lagjax._formats.tables.text_table import cell_text
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    import networkx

_GRAPHML = re.compile(r"<(\w+:)?graphml[\s>]")
_GML = re.compile(r'(^|")\s*graph\s*\[', re.M)
_LISTED = re.compile(r"([^{]*[^{\s,;])[ \t,;]+(\{.*\})")
# A tuple, or a name with spaces beside another delimiter, is one end.
_ENDS = (
    re.compile(r"(\([^()]*\)|[^\s,;]+)[ \t,;]+(\([^()]*\)|[^\s,;]+)"),
    re.compile(r"([^\t,;]+)[\t,;]+([^\t,;]+)"),
    re.compile(r"(\S+)[ \t]+(\S+)"),
)
_NUMPY = re.compile(r"\bnp\.\w+\(([^()]*)\)")  # as NumPy's scalars print


def read(path: Path, text: str, reading: Reading) -> Network | None:
    """None if it is none of these."""
    head = text[:100_000]
    if head.lstrip().startswith("<") and _GRAPHML.search(head):
        read_as("GraphML")
        return from_graph(path, _by_names(path, graphml(path, text), ("name",)), reading)
    if _GML.search(head) and re.search(r"\bnode\s*\[", text):
        read_as("GML")
        return from_graph(path, _by_names(path, _gml(path, text), ("label", "name")), reading)
    first = next(_lines(head), None)
    if first and len(first[1]) < 10_000 and _LISTED.fullmatch(first[1]):
        read_as("networkx's edge list")
        return _edge_list(path, text, reading)
    return None


def _gml(path: Path, text: str) -> "networkx.Graph":
    import networkx

    # Many published files repeat an edge, and do not say that they may.
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    with parsing(path, "GML"):
        return networkx.parse_gml(_GML.sub(r"\g<0> multigraph 1 ", text, count=1), label=None)


def _by_names(path: Path, graph: "networkx.Graph", keys: tuple[str, ...]) -> "networkx.Graph":
    """igraph numbers the ids, and keeps the names apart. GraphML's other ids are names."""
    import networkx

    is_numbered = all(vertex in (at, f"n{at}") for at, vertex in enumerate(graph))
    if not is_numbered and "label" not in keys:
        return graph
    given = {key: [cell_text(name) for _, name in graph.nodes(data=key)] for key in keys}
    usable = [key for key, names in given.items() if len(set(names) - {""}) == len(graph)]
    if not usable:
        if partly := [key for key, names in given.items() if any(names)]:
            cause = f"some {partly[0]}s repeat or are missing"
            remark(path, f"{cause}, so the vertices go by their ids")
        return graph
    if given[usable[0]] != given[usable[-1]]:
        remark(path, f"the vertices go by their {usable[0]}s, and not their {usable[-1]}s")
    return networkx.relabel_nodes(graph, dict(zip(graph, given[usable[0]], strict=True)))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def _edge_list(path: Path, text: str, reading: Reading) -> Network:
    """networkx's own reader skips a line that is cut short."""
    ends: dict[str, list[str]] = {"from": [], "to": []}
    rows = []
    numbers = []
    for number, line in _lines(text):
        try:
            both, data = _LISTED.fullmatch(line).groups()  # type: ignore[union-attr]
            rows.append(dict(ast.literal_eval(_NUMPY.sub(r"\1", data)).items()))
        except (AttributeError, ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            raise InputError(f"{path}:{number}: expected a line like a b {{'weight': 4}}") from None
        if not (found := next(filter(None, (each.fullmatch(both) for each in _ENDS)), None)):
            cause = "expected two names; if they hold spaces, write the file with tabs"
            raise InputError(f"{path}:{number}: {cause}")
        ends["from"].append(tidy(found[1]))
        ends["to"].append(tidy(found[2]))
        numbers.append(number)
    return read_network(attribute_table(path, ends, rows, numbers), reading)
