"""A solution as GraphML or GeoJSON, for a drawing program or a map."""

import io
import json
import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, cast

from lagjax._formats.graphs import graphml
from lagjax._problems import Model, Problem
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError
from subproblems.support.shapes import Indices

if TYPE_CHECKING:
    import networkx

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def solution_graph(problem: Problem, chosen: Indices, name: str) -> "networkx.Graph":
    import networkx

    if problem._items == "variables":
        return _model_graph(cast(Model, problem), chosen, name)
    graph = networkx.Graph(name=name)
    if problem._spans:
        graph.add_nodes_from(problem.labels)
    for index, own in zip(sorted(chosen.tolist()), problem._properties(chosen), strict=True):
        if problem._items == "vertices":
            graph.add_node(problem.labels[index], **own)
        else:
            graph.add_edge(*problem._edge(index), **own)
    return graph


def _model_graph(model: Model, chosen: Indices, name: str) -> "networkx.Graph":
    import networkx

    arguments = model.oracle.arguments
    if (ends := arguments.get("edges", arguments.get("arcs"))) is None:
        raise InputError(f"a solution of the oracle {model.oracle.kind} is no graph")
    graph = (networkx.Graph if "edges" in arguments else networkx.DiGraph)(name=name)
    graph.add_weighted_edges_from(
        zip(*ends[chosen].T.tolist(), model.costs[chosen].tolist(), strict=True)
    )
    return graph


def _refuse_model(problem: Problem) -> None:
    if problem._items == "variables":
        raise InputError("a model's solution is a list of variables; save it as .json or .csv")


def graphml_text(problem: Problem, chosen: Indices) -> str:
    import networkx

    _refuse_model(problem)

    graph = solution_graph(problem, chosen, _NOT_IN_XML.sub("", problem.name))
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


def geojson_text(problem: Problem, chosen: Indices) -> str:
    """A line for each edge, and then a point for each vertex."""
    _refuse_model(problem)
    if problem._places is None:
        raise InputError("GeoJSON needs coordinates, and the instance was read with none")
    if not problem._places.is_on_earth:
        warnings.warn(
            "the coordinates are x and y, but maps take GeoJSON for degrees", stacklevel=2
        )
    points = problem._places.points.tolist()
    if problem._places.is_on_earth:  # a table may count the longitude from 0 to 360
        points = [[math.remainder(east, 360), north] for east, north in points]
    features = []
    for index, own in zip(sorted(chosen.tolist()), problem._properties(chosen), strict=True):
        tail, head = map(plain, problem._edge(index))
        properties = {"from": tail, "to": head, **own}
        ends = [points[end] for end in problem.edges[index]]
        if problem._places.is_on_earth and abs(ends[0][0] - ends[1][0]) > 180:
            features.append(_feature("MultiLineString", _cut_at_180(*ends), properties))
        else:
            features.append(_feature("LineString", ends, properties))
    for label, point in zip(problem.labels, points, strict=True):
        features.append(_feature("Point", point, {"name": plain(label)}))
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def _cut_at_180(one: list[float], other: list[float]) -> list[list[list[float]]]:
    """Or else a map would draw the line the long way round (RFC 7946, §3.1.9)."""
    edge = math.copysign(180, one[0])
    share = (edge - one[0]) / (other[0] + 2 * edge - one[0] or 1)
    latitude = one[1] + share * (other[1] - one[1])
    return [[one, [edge, latitude]], [[-edge, latitude], other]]


def graphml_items(problem: Problem, path: Path, text: str) -> list[object]:
    graph = graphml(path, text)
    return list(graph if problem._items == "vertices" else graph.edges())


def geojson_items(collection: Record) -> list[object]:
    lines = (each for each in collection["features"] if "LineString" in each["geometry"]["type"])
    return [(line["properties"]["from"], line["properties"]["to"]) for line in lines]


def _feature(kind: str, coordinates: object, properties: Record) -> Record:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
