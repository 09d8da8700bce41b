"""The problem that the options make of a network."""

import numpy as np

from lagjax._formats.account import remark
from lagjax._formats.network import NO_LIMIT, Network
from lagjax._formats.reading import Reading
from lagjax._formats.tables import second_tables
from lagjax._formats.tables.names import plain_name
from lagjax._problems import (
    CLASSES,
    ConflictTree,
    ConnectedMatching,
    DegreeTree,
    Problem,
    QuadraticTree,
    SpanningTree,
)
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.writing import is_path
from subproblems.support.shapes import PerEdge, PerVertex


def assemble(origin: object, name: str, network: Network, reading: Reading) -> Problem:
    problem = _problem(origin, name, network, reading)
    if network.limits is not None and getattr(problem, "limits", None) is None:
        remark(origin, "ignored the degree limits; to keep them too, give --problem tree")
    if network.places:
        problem._assign(_places=network.places)
    return problem


def _problem(origin: object, name: str, network: Network, reading: Reading) -> Problem:
    graph = network.edges, network.weights
    own = {key: value for key, value in network.own.items() if key not in ("vertices", "name")}
    common: Record = {"vertices": network.own.get("vertices") or network.labels, "name": name}
    kind = reading.kind or ("dcmst" if network.limits is not None or "limits" in own else None)
    if kind and own.keys() - set(CLASSES[kind]._data):
        kind = "tree" if reading.problem in (None, "tree") else kind
    if kind == "tree":
        return SpanningTree(*graph, **own | _mixed(origin, network, reading) | common)
    if kind and "required" in own:
        raise InputError(f"{origin}: the file fixes edges, which {kind} cannot; use --problem tree")
    if kind == "mstcc":
        return ConflictTree(*graph, second_tables.conflicts(network, reading), **common)
    if kind == "qmstp":
        return QuadraticTree(*graph, second_tables.pair_costs(network, reading), **common)
    if kind == "dcmst":
        return DegreeTree(*graph, _limits(origin, network, reading), **common)
    if kind == "wcm":
        return ConnectedMatching(*graph, **common)
    options = "--max-degree, --limits, --conflicts, --pair-costs, or --problem tree or wcm"
    raise InputError(f"{origin}: this is only a graph; say what to solve with {options}")


def _mixed(origin: object, network: Network, reading: Reading) -> Record:
    """The keywords of `SpanningTree` that the options give."""
    found: Record = {}
    if reading.conflicts is not None:
        found["conflicts"] = second_tables.conflicts(network, reading)
    if reading.pair_costs is not None:
        found["pair_costs"] = second_tables.pair_costs(network, reading)
    if any(each is not None for each in (reading.limits, reading.max_degree, network.limits)):
        found["limits"] = _limits(origin, network, reading)
    for key, table in (("required", reading.required), ("forbidden", reading.forbidden)):
        if table is not None:
            found[key] = second_tables.edges(table, network, reading)
    if reading.budgets:
        given = {name: (_amounts(network, name), limit) for name, limit in reading.budgets}
        found["budgets"] = network.own.get("budgets", {}) | given
    if reading.roots:
        found["roots"] = [_root(network, name) for name in reading.roots]
    if reading.maximise:
        found["maximise"] = True
    return found


def _limits(origin: object, network: Network, reading: Reading) -> PerVertex:
    """A table of limits comes first, then the network's own column, and then `max_degree`."""
    limits = second_tables.limits(network, reading)
    is_replaced = reading.limits is not None or reading.max_degree is not None
    own = None if is_replaced else network.own.get("limits")
    for fallback in network.limits, reading.max_degree, own:
        if fallback is not None:
            limits = np.where(limits == NO_LIMIT, fallback, limits)
    if limits.min() < 0:
        cause = f"vertex {network.names[limits.argmin()]!r} has no degree limit"
        place = reading.limits if is_path(reading.limits) else origin
        raise InputError(f"{place}: {cause}; list it, or give --max-degree")
    return limits


def _amounts(network: Network, name: str) -> PerEdge:
    if name in network.amounts:
        return network.amounts[name]
    if name.casefold() in ("weight", "cost"):
        return network.weights
    raise InputError(f"the budget {name!r} names no column of the edges' table")


def _root(network: Network, name: str) -> int:
    for spelling in name, plain_name(name):
        if spelling in network.names:
            return network.names.index(spelling)
    raise InputError(f"the root {name!r} is not in the graph; check its spelling")
