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
        return from_graph(path, graphml(path, text), reading)
    if _GML.search(head) and re.search(r"\bnode\s*\[", text):
        read_as("GML")
        return from_graph(path, _gml(path, text), reading)
    first = next(_lines(head), None)
    if first and len(first[1]) < 10_000 and _LISTED.fullmatch(first[1]):
        read_as("networkx's edge list")
        return _edge_list(path, text, reading)
    return None


def _gml(path: Path, text: str) -> "networkx.Graph":
    """Vertices go by their labels if each has its own, and else by their ids."""
    import networkx

    # Many published files repeat an edge, and do not say that they may.
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    with parsing(path, "GML"):
        graph = networkx.parse_gml(_GML.sub(r"\g<0> multigraph 1 ", text, count=1), label=None)
    labels = {vertex: str(label) for vertex, label in graph.nodes(data="label", default="")}
    if len(set(labels.values()) - {""}) == len(labels):
        return networkx.relabel_nodes(graph, labels)
    if any(labels.values()):
        remark(path, "some labels repeat or are missing, so the vertices go by their ids")
    return graph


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
