"""GraphML, with the parts that networkx's reader would drop in silence."""

import re
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from lagjax._formats.account import remark
from lagjax._formats.graphs.parsing import parsing
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    import networkx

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
