"""Turn a solution into a networkx graph, or into GraphML for a drawing program."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, cast

from lagjax._formats.graphs import graphml
from lagjax._problems import Model, Problem
from lagjax._proofs.solution_maps import SavedLines, bent_lines
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError
from subproblems.support.shapes import Indices

if TYPE_CHECKING:
    import networkx

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def solution_graph(problem: Problem, chosen: Indices, name: str) -> "networkx.Graph":
    """Return the solution as a graph, with the input's attributes and any coordinates."""
    graph = _bare_graph(problem, chosen, name)
    kept = problem._attributes
    graph.graph.update({**kept.graph, "name": name})
    for index, label in enumerate(problem.labels if problem._items != "variables" else ()):
        if label in graph:
            attributes = graph.nodes[label]
            attributes.update(_coordinates(problem, index) | kept.of_vertex(index) | attributes)
    for index in chosen.tolist() if problem._items == "edges" else ():
        attributes = graph.edges[problem._edge(index)]
        attributes.update(kept.of_edge(index) | attributes)
    if problem._places and problem._places.crs:
        graph.graph.setdefault("crs", problem._places.crs)
    return graph


def drawn_properties(problem: Problem, chosen: Indices) -> list[Record]:
    """Return the properties of a solution's items, with the `geometry` of bent links as WKT."""
    properties = problem._properties(chosen)
    if (lines := bent_lines(problem, chosen)) is None:
        return properties
    return [record | {"geometry": line} for record, line in zip(properties, lines, strict=True)]


def _coordinates(problem: Problem, vertex: int) -> Record:
    """Return a vertex's coordinates by name, as the user gave them."""
    if (places := problem._places) is None:
        return {}
    if places.given is not None:
        return dict(zip("xy", places.given[vertex].tolist(), strict=True))
    axes = ("longitude", "latitude") if places.is_on_earth else "xyz"
    return dict(zip(axes, places.points[vertex].tolist(), strict=False))


def _bare_graph(problem: Problem, chosen: Indices, name: str) -> "networkx.Graph":
    """Return the solution as a graph, without the input's attributes."""
    import networkx

    if problem._items == "variables":
        return _model_graph(cast(Model, problem), chosen, name)
    graph = networkx.Graph(name=name)
    if problem._spans:
        graph.add_nodes_from(problem.labels)
    for index, attributes in zip(
        sorted(chosen.tolist()), drawn_properties(problem, chosen), strict=True
    ):
        if problem._items == "vertices":
            graph.add_node(problem.labels[index], **attributes)
        else:
            graph.add_edge(*problem._edge(index), **attributes)
    return graph


def _model_graph(model: Model, chosen: Indices, name: str) -> "networkx.Graph":
    """Build the networkx graph of a model's solution, if its oracle has edges or arcs."""
    import networkx

    arguments = model.oracle.arguments
    if (ends := arguments.get("edges", arguments.get("arcs"))) is None:
        raise InputError(f"a solution of the oracle {model.oracle.kind} is no graph")
    graph = (networkx.Graph if "edges" in arguments else networkx.DiGraph)(name=name)
    graph.add_weighted_edges_from(
        zip(*ends[chosen].T.tolist(), model.costs[chosen].tolist(), strict=True)
    )
    networkx.set_node_attributes(graph, dict(enumerate(model._vertex_labels)), "name")
    return graph


def graphml_text(problem: Problem, chosen: Indices) -> str:
    """Return the solution as GraphML, with the vertices' coordinates if there are any."""
    import networkx

    if problem._items == "variables":
        raise InputError("a model's solution is a list of variables; save it as .json or .csv")

    graph = _bare_graph(problem, chosen, _NOT_IN_XML.sub("", problem.name))
    if places := problem._places:
        axes = ("longitude", "latitude") if places.is_on_earth else ("x", "y", "z")
        points = (dict(zip(axes, point, strict=False)) for point in places.points.tolist())
        networkx.set_node_attributes(graph, dict(zip(problem.labels, points, strict=True)))
    names = {label: str(plain(label)) for label in graph}
    if wrong := next(filter(_NOT_IN_XML.search, names.values()), None):
        raise InputError(f"XML cannot hold the name {wrong!r}; save it as .json")
    data = io.BytesIO()
    networkx.write_graphml_xml(networkx.relabel_nodes(graph, names), data)
    return data.getvalue().decode()


def graphml_items(problem: Problem, path: Path, text: str) -> tuple[list[object], SavedLines]:
    """Read a saved solution's vertices, or its edges with any lines."""
    graph = graphml(path, text)
    if problem._items == "vertices":
        return list(graph), SavedLines([])
    return list(graph.edges()), SavedLines([line for *_, line in graph.edges(data="geometry")])
