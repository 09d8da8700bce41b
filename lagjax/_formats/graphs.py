"""Read graphs with attributes: networkx's objects, and the files that hold such graphs."""

import ast
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from lagjax._formats.network import ParsedNetwork, by_column
from lagjax._formats.obstacles import Obstacles
from lagjax._formats.places import PLANE, WGS_84, distances, placed, system_name
from lagjax._formats.reading import Reading, read_as, remark
from lagjax._formats.tables.cells import tidy
from lagjax._formats.tables.first_table import limit_column, read_network
from lagjax._formats.tables.roles import key as plain_name
from lagjax._formats.tables.roles import roles_of
from lagjax._formats.tables.text_table import Table, attribute_table, cell_text
from lagjax._problems.labels import Places
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    import networkx


@contextmanager
def parsing(path: Path, name: str) -> Iterator[None]:
    """Turn the errors of all kinds that networkx lets through into one clear error."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="networkx")
            yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:100]
        raise InputError(f"{path}: not valid {name}: {cause}") from None


# Vertices and edges with attributes become a network by the rules for a table's columns.


def from_graph(origin: object, graph: "networkx.Graph", reading: Reading) -> ParsedNetwork:
    """Return a networkx graph's network. Directed and parallel edges merge as a table's do."""
    names = {vertex: cell_text(vertex) for vertex in graph}
    if not names or len(set(names.values()) - {""}) < len(names):
        raise InputError(
            f"{origin}: it needs vertices whose names differ as text, and are not blank"
        )
    edges = list(graph.edges(data=True))
    ends = {
        "from": [names[tail] for tail, *_ in edges],
        "to": [names[head] for _, head, _ in edges],
    }
    lines = [f"edge {(tail, head)!r}" for tail, head, _ in edges]
    data = by_column(origin, [vertex_data for *_, vertex_data in edges])
    shapes = data.get("geometry", ())
    plain = {name: vertex_data for name, vertex_data in data.items() if name != "geometry"}
    crs = reading.crs or system_name(graph.graph.get("crs"))
    table = attribute_table(origin, ends, plain, lines)
    vertex_data = by_column(origin, [vertex_data for _, vertex_data in graph.nodes(data=True)])
    vertices = attribute_table(origin, {}, vertex_data, (f"vertex {vertex!r}" for vertex in graph))
    places = _places(vertices, crs)
    is_blocked = None
    if places and any(hasattr(shape, "coords") for shape in shapes):
        index = {vertex: at for at, vertex in enumerate(graph)}
        pairs = np.array([(index[tail], index[head]) for tail, head, _ in edges])
        places = _with_routes(places, pairs, shapes)
        if reading.avoid is not None:
            obstacles = Obstacles.read(reading.avoid, places)
            obstacles.remark_on_enclosed(places, list(names.values()))
            is_blocked = obstacles.blocking(places, pairs)

    # Graphs from OSMnx are like this, and two streets may well join the same two corners.
    is_streets = "crs" in graph.graph and graph.is_multigraph()
    merging = reading.keeping_the_best() if is_streets else reading
    network = read_network(table, merging, list(names.values()), is_blocked)
    assert network.rows is not None
    rows = network.rows.tolist()
    if places and places.routes is not None and places.lengths is not None:
        places = places._replace(routes=places.routes[rows], lengths=places.lengths[rows])
    return replace(
        network,
        limits=_limits(vertices, reading),
        places=places,
        vertices=vertices,
        vertex_data=vertex_data,
        edge_data={name: [column[row] for row in rows] for name, column in data.items()},
        graph_data=dict(graph.graph),
    )


def _with_routes(places: Places, edges: np.ndarray, shapes: Sequence[Any]) -> Places:
    """Add the edges' lines and their lengths to the places. An edge with no line is straight."""
    points = places.points if places.given is None else places.given
    routes = np.empty(len(edges), object)
    for at, shape in enumerate(shapes):
        routes[at] = np.array(getattr(shape, "coords", points[edges[at]]))[:, :2]
    corners = placed(
        np.vstack(list(routes)), places.crs or (WGS_84 if places.is_on_earth else PLANE), ""
    )
    ends = np.cumsum(list(map(len, routes)))
    steps = np.append(distances(corners, slice(None, -1), slice(1, None)), 0)
    steps[ends - 1] = 0
    return places._replace(routes=routes, lengths=np.add.reduceat(steps, np.append(0, ends[:-1])))


def _limits(vertices: Table, reading: Reading) -> np.ndarray | None:
    """Return any degree limits among the attributes. One called `degree` is taken for a count."""
    columns = [
        at
        for at in roles_of(vertices.first).get("limit", ())
        if plain_name(vertices.first[at]) != "degree"
    ]
    return limit_column(vertices.body(), columns[0], reading) if columns else None


def _places(vertices: Table, crs: str | None) -> Places | None:
    """Return the vertices' places, or None if any is missing.

    They only serve to save a solution.
    """
    roles = roles_of(vertices.first)
    kinds = [("longitude", "latitude"), ("x", "y")]
    for axes in reversed(kinds) if crs else kinds:
        if roles.keys() >= set(axes):
            with suppress(InputError):
                points = vertices.body().numbers(
                    [roles[axis][0] for axis in axes], "coordinate", None
                )
                return placed(points, WGS_84 if axes[0] != "x" else crs or PLANE, vertices.origin)
    return None


_STRUCTURE = "source", "target", "sourceport", "targetport"


def graphml(path: Path, text: str) -> "networkx.MultiGraph":
    """Parse GraphML that holds one flat graph, and fill in its attributes' defaults."""
    import networkx

    if "<!ENTITY" in text:
        raise InputError(f"{path}: its XML defines entities, which lagjax does not load")
    if len(re.findall(r"<(?:\w+:)?graph[\s>]", text)) > 1:
        raise InputError(f"{path}: it holds several graphs, or nested ones; save one flat graph")
    with parsing(path, "GraphML"):
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
        _simplify(root)
        inline = _numbered_edges(root)
        graph = networkx.parse_graphml(_in_namespace(root), force_multigraph=True)
    for *_, number, data in graph.edges(keys=True, data=True):
        data.update(inline[number] | data)
    for domain, items in (("node", graph.nodes(data=True)), ("edge", graph.edges(data=True))):
        defaults = _defaults(root, domain)
        for *_, data in items:
            data.update(defaults | data)
    declared = {node.get("id") for node in root.iterfind(".//{*}node")}
    if strays := [vertex for vertex in graph if declared and vertex not in declared]:
        remark(path, f"added the vertex {strays[0]!r}, which only an edge names")
    return graph


def _simplify(root: ElementTree.Element) -> None:
    """Rewrite legal forms that networkx refuses: a key with no name, and edges of both kinds."""
    for key in root.iterfind("{*}key"):
        if key.get("attr.name") is None and key.get("yfiles.type") is None:
            key.set("attr.name", key.get("id", ""))
    for edge in root.iterfind(".//{*}edge"):
        edge.attrib.pop("directed", None)


def _numbered_edges(root: ElementTree.Element) -> list[dict[str, str]]:
    """Return each edge's XML attributes, and number their ids, since networkx merges equal ids."""
    attributes = []
    for number, edge in enumerate(root.iterfind(".//{*}edge")):
        attributes.append(
            {name: value for name, value in edge.attrib.items() if name not in _STRUCTURE}
        )
        edge.set("id", str(number))
    return attributes


def _in_namespace(root: ElementTree.Element) -> str:
    """Write the XML back as text, in GraphML's namespace if it names none."""
    if not root.tag.startswith("{"):
        root.set("xmlns", "http://graphml.graphdrawing.org/xmlns")
    return ElementTree.tostring(root, "unicode")


def _defaults(root: ElementTree.Element, domain: str) -> dict[str, str]:
    """Return the default values that GraphML's keys give to nodes or to edges."""
    keys = (key for key in root.iterfind("{*}key") if key.get("for", "all") in (domain, "all"))
    defaults = ((key.get("attr.name"), key.findtext("{*}default")) for key in keys)
    return {name: value.strip() for name, value in defaults if name and value}


# These functions recognise GraphML, GML and networkx's edge lists.

_GRAPHML = re.compile(r"<(\w+:)?graphml[\s>]")
_GML = re.compile(r'(^|")\s*graph\s*\[', re.M)
_LISTED = re.compile(r"([^{]*[^{\s,;])[ \t,;]+(\{.*\})")
# A tuple, or a name with spaces beside another delimiter, is one end.
_ENDS = (
    re.compile(r"(\([^()]*\)|[^\s,;]+)[ \t,;]+(\([^()]*\)|[^\s,;]+)"),
    re.compile(r"([^\t,;]+)[\t,;]+([^\t,;]+)"),
    re.compile(r"(\S+)[ \t]+(\S+)"),
)
_NUMPY = re.compile(r"\bnp\.\w+\(([^()]*)\)")  # NumPy's scalars print like this.


def read_graph_files(path: Path, text: str, reading: Reading) -> ParsedNetwork | None:
    """Read GraphML, GML or an edge list of networkx. Return None if the text is none of these."""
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
    """Parse GML as a multigraph."""
    import networkx

    # Many published files repeat an edge, and do not say that they may.
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    with parsing(path, "GML"):
        return networkx.parse_gml(_GML.sub(r"\g<0> multigraph 1 ", text, count=1), label=None)


def _by_names(path: Path, graph: "networkx.Graph", keys: tuple[str, ...]) -> "networkx.Graph":
    """Relabel the vertices by their names, where the file's ids only number them.

    The library igraph numbers the ids, and keeps the names apart. GraphML's other ids are names.
    """
    import networkx

    is_numbered = all(vertex in (at, f"n{at}") for at, vertex in enumerate(graph))
    if not is_numbered and "label" not in keys:
        return graph
    names_by_key = {key: [cell_text(name) for _, name in graph.nodes(data=key)] for key in keys}
    usable = [key for key, names in names_by_key.items() if len(set(names) - {""}) == len(graph)]
    if not usable:
        if partly := [key for key, names in names_by_key.items() if any(names)]:
            cause = f"some {partly[0]}s repeat or are missing"
            remark(path, f"{cause}, so the vertices go by their ids")
        return graph
    if names_by_key[usable[0]] != names_by_key[usable[-1]]:
        remark(path, f"the vertices go by their {usable[0]}s, and not their {usable[-1]}s")
    return networkx.relabel_nodes(graph, dict(zip(graph, names_by_key[usable[0]], strict=True)))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is neither blank nor a comment, with its number."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def _edge_list(path: Path, text: str, reading: Reading) -> ParsedNetwork:
    """Read an edge list of networkx, whose own reader would skip a line that is cut short."""
    ends: dict[str, list[str]] = {"from": [], "to": []}
    rows = []
    numbers = []
    for number, line in _lines(text):
        try:
            both, data = _LISTED.fullmatch(line).groups()  # type: ignore[union-attr]
            rows.append(dict(ast.literal_eval(_NUMPY.sub(r"\1", data)).items()))
        except (AttributeError, ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            raise InputError(f"{path}:{number}: expected a line like a b {{'weight': 4}}") from None
        if not (match := next(filter(None, (each.fullmatch(both) for each in _ENDS)), None)):
            cause = "expected two names; if they hold spaces, write the file with tabs"
            raise InputError(f"{path}:{number}: {cause}")
        ends["from"].append(tidy(match[1]))
        ends["to"].append(tidy(match[2]))
        numbers.append(number)
    return read_network(attribute_table(path, ends, by_column(path, rows), numbers), reading)
