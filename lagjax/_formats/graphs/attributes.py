"""From vertices and edges with attributes to a network, by the rules for a table's columns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lagjax._formats.network import Network
from lagjax._formats.reading import Reading
from lagjax._formats.tables.first_table import limit_column, read_network
from lagjax._formats.tables.roles import key, roles_of
from lagjax._formats.tables.text_table import Table, cell_text
from lagjax._problems.labels import Places
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    import networkx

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
    return replace(network, limits=_limits(vertices, reading), places=_places(vertices))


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
        if key(vertices.first[at]) != "degree"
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
