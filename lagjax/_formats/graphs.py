"""Graphs with attributes: networkx's objects, and the files that hold such graphs."""

import ast
import json
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from lagjax._formats.network import Network
from lagjax._formats.reading import Reading, counted, read_as, remark
from lagjax._formats.tables.cells import tidy
from lagjax._formats.tables.first_table import limit_column, read_network
from lagjax._formats.tables.roles import key as plain_name
from lagjax._formats.tables.roles import roles_of
from lagjax._formats.tables.text_table import Table, cell_text
from lagjax._problems.labels import Places
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    import networkx


@contextmanager
def parsing(path: Path, name: str) -> Iterator[None]:
    """networkx lets all kinds of errors through."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="networkx")
            yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:100]
        raise InputError(f"{path}: not valid {name}: {cause}") from None


# From vertices and edges with attributes to a network, by the rules for a table's columns.

Attributes = Mapping[Hashable, object]

_MOST_CELLS = 10**8


def from_graph(origin: object, graph: "networkx.Graph", reading: Reading) -> Network:
    """Directed and parallel edges are merged as a table's are."""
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
    table = attribute_table(origin, ends, [data for *_, data in edges], lines)
    network = read_network(table, reading, list(names.values()))
    lines = [f"vertex {vertex!r}" for vertex in graph]
    vertices = attribute_table(origin, {}, [data for _, data in graph.nodes(data=True)], lines)
    limits = _limits(vertices, reading)
    return replace(network, limits=limits, places=_places(vertices), vertices=vertices)


def attribute_table(
    origin: object,
    known: Mapping[str, list[str]],
    rows: Sequence[Attributes],
    lines: Iterable[object],
) -> Table:
    """The `known` columns come first, each under its role's name."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(names) * len(rows) > _MOST_CELLS:
        raise InputError(f"{origin}: it has too many different attributes")
    columns = [[role, *cells] for role, cells in known.items()]
    columns += [[str(name), *(cell_text(row.get(name)) for row in rows)] for name in names]
    roles = {role: [at] for at, role in enumerate(known)}
    return Table(origin, columns, ["", *lines], known=roles)


def _limits(vertices: Table, reading: Reading) -> np.ndarray | None:
    """An attribute `degree` is most often a count of the edges."""
    found = [
        at
        for at in roles_of(vertices.first).get("limit", ())
        if plain_name(vertices.first[at]) != "degree"
    ]
    return limit_column(vertices.body(), found[0], reading) if found else None


def _places(vertices: Table) -> Places | None:
    """They only serve to save a solution, so any that are not all there are left out."""
    roles = roles_of(vertices.first)
    for axes in ("longitude", "latitude"), ("x", "y"):
        if roles.keys() >= set(axes):
            with suppress(InputError):
                points = vertices.body().numbers(
                    [roles[axis][0] for axis in axes], "coordinate", None
                )
                return Places(points, is_on_earth=axes[0] == "longitude")
    return None


_STRUCTURE = "source", "target", "sourceport", "targetport"


def graphml(path: Path, text: str) -> "networkx.MultiGraph":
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
    """Legal forms that networkx refuses: a key with no name, and edges of both kinds."""
    for key in root.iterfind("{*}key"):
        if key.get("attr.name") is None and key.get("yfiles.type") is None:
            key.set("attr.name", key.get("id", ""))
    for edge in root.iterfind(".//{*}edge"):
        edge.attrib.pop("directed", None)


def _numbered_edges(root: ElementTree.Element) -> list[dict[str, str]]:
    """Their own XML attributes. Each gets its index for an id: networkx merges equal ids."""
    found = []
    for number, edge in enumerate(root.iterfind(".//{*}edge")):
        found.append({name: own for name, own in edge.attrib.items() if name not in _STRUCTURE})
        edge.set("id", str(number))
    return found


def _in_namespace(root: ElementTree.Element) -> str:
    if not root.tag.startswith("{"):
        root.set("xmlns", "http://graphml.graphdrawing.org/xmlns")
    return ElementTree.tostring(root, "unicode")


def _defaults(root: ElementTree.Element, domain: str) -> dict[str, str]:
    keys = (key for key in root.iterfind("{*}key") if key.get("for", "all") in (domain, "all"))
    given = ((key.get("attr.name"), key.findtext("{*}default")) for key in keys)
    return {name: value.strip() for name, value in given if name and value}


# GraphML, GML and networkx's edge lists.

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


def read_graph_files(path: Path, text: str, reading: Reading) -> Network | None:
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


# GeoJSON points (RFC 7946), as a complete graph with great-circle distances.

_TYPE = re.compile(
    r'"type"\s*:\s*"(FeatureCollection|Feature|GeometryCollection|MultiPoint|Point)"'
)
# WGS 84, ETRS89, NAD83, GDA94, GDA2020, RGF93, SIRGAS 2000, NZGD2000, JGD2011 and CGCS2000.
_IN_DEGREES = re.compile(
    r"CRS:?8[34]|\b(4326|4979|4258|4937|4269|6318|4617|4283|7844|4171|4674|4167|6668|4490)\b"
)
_OTHER_SHAPES = "LineString", "MultiLineString", "Polygon", "MultiPolygon", "GeometryCollection"


def recognises_geojson(text: str) -> bool:
    return text.lstrip().startswith("{") and _TYPE.search(text) is not None


def read_geojson(path: Path, text: str, reading: Reading) -> Network:
    read_as("GeoJSON")
    try:
        given = json.loads(text)
        _check_system(path, given)
        features = list(_features(given))
        points = [(place, data) for geometry, data in features for place in _positions(geometry)]
        axes = {
            name: [cell_text(place[at]) for place, _ in points]
            for at, name in enumerate(("longitude", "latitude"))
        }
        others = sum(not _positions(geometry) for geometry, _ in features)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError(f"{path}: not valid GeoJSON") from None
    if not points:
        raise InputError(f"{path}: it holds no points; for lines, list their ends in a table")
    if others:
        remark(path, f"skipped {counted(others, 'feature')} with no point")
    lines = (f"point {number}" for number in range(1, len(points) + 1))
    table = attribute_table(path, axes, [data for _, data in points], lines)
    return read_network(table if reading.columns else _with_usable_names(table), reading)


def _check_system(path: Path, given: Any) -> None:
    """Older files may name another one, and hold metres."""
    system = json.dumps(given.get("crs") or "CRS84")
    if not _IN_DEGREES.search(system):
        cause = "its coordinates are not degrees of a system that lagjax knows"
        raise InputError(f"{path}: {cause}; export it in WGS 84 (EPSG:4326)")


def _features(given: Any) -> Iterator[tuple[Any, Attributes]]:
    if given["type"] == "GeometryCollection":
        yield from ((geometry, {}) for geometry in given["geometries"])
    elif given["type"] == "FeatureCollection":
        for feature in given["features"]:
            yield from _features(feature)
    elif given["type"] == "Feature":
        identity: Attributes = {"id": given["id"]} if "id" in given else {}
        yield given["geometry"], {**(given.get("properties") or {}), **identity}
    else:
        yield given, {}


def _positions(geometry: Any) -> list[list[object]]:
    kind = geometry and geometry["type"]
    if not kind or kind in _OTHER_SHAPES:
        return []
    if kind not in ("Point", "MultiPoint"):
        raise InputError(f"GeoJSON has no geometry {str(kind)[:30]!r}; check its spelling")
    places = [geometry["coordinates"]] if kind == "Point" else geometry["coordinates"]
    if not all(isinstance(place, list) for place in places):
        raise TypeError
    return [place for place in places if place]  # an empty one stands for none (RFC 7946, §3.1)


def _with_usable_names(table: Table) -> Table:
    """Only a property that tells all the points apart can name them."""
    ids = roles_of(table.first).get("id", [])
    unusable = [at for at in ids if len(set(table.columns[at][1:]) - {""}) < len(table) - 1]
    if ids and unusable == ids:
        remark(table.origin, "some names repeat or are missing, so the points are numbered")
    return table.taking([at for at in range(table.width) if at not in unusable])
