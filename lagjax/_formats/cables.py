"""Read the data of a network with capacities: cables, demands, and benchmark files."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lagjax._formats.network import ParsedNetwork, complete_graph, euclidean, numbered, too_many
from lagjax._formats.places import distances
from lagjax._formats.reading import Reading, read_as, remark
from lagjax._formats.source import Source
from lagjax._formats.tables import second_tables
from lagjax._formats.tables.matrices import from_matrix
from lagjax._formats.tables.roles import key, words
from lagjax._formats.tables.text_table import MISSING, Table
from lagjax._problems.capacities import check_demands, checked_amounts, checked_cables
from lagjax._problems.labels import Places, is_frame
from lagjax._problems.validation import reject, repeats
from lagjax._util.errors import InputError
from lagjax._util.writing import is_path
from subproblems.support.shapes import Indices, PerVertex

_HEADINGS = {"capacity": {"capacity"}, "cost": {"cost", "price"}, "name": {"name", "type", "id"}}
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
_SPELLINGS = {
    "m": "m metre metres meter meters",
    "km": "km kilometre kilometres kilometer kilometers",
    "ft": "ft foot feet",
    "mi": "mi mile miles",
}
_UNITS = {word: unit for unit, spellings in _SPELLINGS.items() for word in spellings.split()}
# A weight within these multiples of the length on the ground passes for one. A route may well bend,
# or have slack.
_LIKE_A_LENGTH = 0.8, 2.0


def cables(source: object, network: ParsedNetwork, reading: Reading) -> object:
    """Return the cables as `SpanningTree` takes them, for this network's edges.

    A table has the columns capacity, cost and perhaps name.
    """
    if not (is_path(source) or is_frame(source)):
        if source is not None:
            _remark_on_units("the cables", "", network)
        return source
    table = second_tables.load_table(source, reading)
    places = {role: _headed(table, names) for role, names in _HEADINGS.items()}
    if places["capacity"] is not None and places["cost"] is not None:
        title = table.first[places["cost"]]
        table = table.body()
    elif table.width in (2, 3) and all(
        table.where(np.arange(len(table)) == 0).is_numeric(at) for at in range(table.width)
    ):
        if Path(str(table.origin)).suffix.lower() != ".cbl":
            remark(table.place(0), "took the first two columns for the capacity and the cost")
        title = ""
        places = {"capacity": 0, "cost": 1, "name": None}
    else:
        raise table.error(0, "expected the columns capacity and cost, and perhaps name")
    _remark_on_units(table.origin, title, network)
    columns = [
        table.numbers([places[role] or 0], role, reading.decimal) for role in ("capacity", "cost")
    ]
    with table.locating():
        pairs = checked_cables(np.hstack(columns))
        if places["name"] is None:
            return pairs
        names = table.texts(places["name"], "name")
        table.refuse_summary(names, "cable")
        reject(
            "cables",
            repeats(np.unique(names, return_inverse=True)[1]),
            lambda at: f"{names[at[0]]!r} is listed twice",
        )
    return dict(zip(names, pairs.tolist(), strict=True))


def _remark_on_units(origin: object, price_title: str, network: ParsedNetwork) -> None:
    """Warn if a price is multiplied by weights in another unit than the one that it is for.

    A price is for the unit that its column's title names. With none, it is for a kilometre on the
    earth, and for a unit of the weights elsewhere.
    """
    is_on_earth = network.places is not None and network.places.is_on_earth
    price_unit = _unit_in(price_title) or ("km" if is_on_earth else None)
    weight_unit = network.unit or _unit_in(network.weight_title)
    if price_unit is None or price_unit == weight_unit:
        return
    if weight_unit:
        weights = f"are in {weight_unit}"
    elif is_on_earth:
        per_km = _weight_per_kilometre(network)
        least, most = _LIKE_A_LENGTH
        if per_km is None or least < per_km * _METRES[price_unit] / 1000 < most:
            return
        weights = f"count about {per_km:,.4g} for a km on the ground"
    elif network.places is not None and not network.weight_title and price_unit != "m":
        weights = "are in the unit of x and y"  # That unit is nearly always the metre.
    else:
        return
    cause = f"a price is for one {price_unit}, but is multiplied by weights that {weights}"
    remark(origin, f"{cause}; give the prices in the weights' unit, and name it as in cost_per_m")


def _unit_in(title: str) -> str | None:
    """Return the unit of length that ends a title, such as `length_m` or `price (EUR/km)`."""
    *before, last = words(title) or [""]
    is_money = last == "m" and re.search(r"[€$£]\s*M|M\s*[€$£]", title)  # The M of M€ is no metre.
    is_multiple = re.search(r"(?i)\d\s*[a-z]+\W*$", title)  # A price may be per 100 m.
    return None if is_money or is_multiple or (last == "m" and not before) else _UNITS.get(last)


def _weight_per_kilometre(network: ParsedNetwork) -> float | None:
    """Return the median ratio of an edge's weight to its length on the ground."""
    assert network.places
    lengths = network.places.lengths
    if lengths is None:
        lengths = distances(network.places, *network.edges.T)
    if not (is_long := lengths > 0).any():
        return None
    return float(np.median(network.weights[is_long] / lengths[is_long]))


def _headed(table: Table, names: set[str]) -> int | None:
    """Find the column with one of these names, or else with one as a word of its name."""
    exact = [at for at, cell in enumerate(table.first) if key(cell) in names]
    matches = exact or [
        at for at, cell in enumerate(table.first) if names.intersection(words(cell))
    ]
    if len(matches) > 1 and "name" not in names:
        both = " and ".join(repr(table.first[at]) for at in matches[:2])
        raise table.error(0, f"{both} could both be the {min(names)}; rename one")
    return matches[0] if matches else None


def demands(network: ParsedNetwork, roots: Indices, reading: Reading) -> PerVertex:
    """Return each vertex's demand, from a column of the vertices' table or from another table."""
    source = reading.demand
    table = network.vertices
    column = table.named(source) if table and isinstance(source, str) else None
    if table and column is not None:
        table = table.body()
        vertices = np.arange(len(table))
    elif isinstance(source, str) and not Path(source.partition("#")[0]).is_file():
        known = f"; they have {', '.join(filter(None, table.first[:12]))}" if table else ""
        raise InputError(f"the demand {source!r} is no file, and no column of the vertices{known}")
    else:
        table, vertices = second_tables.of_vertices(source, network, reading, "demand")
        column = 1
    needed = ~np.isin(vertices, roots)
    needed &= np.array([cell not in MISSING for cell in table.columns[column]], bool)
    table = table.where(needed)
    by_vertex = np.zeros(len(network.names))
    with table.locating():
        values = table.numbers([column], "demand", reading.decimal)[:, 0]
        by_vertex[vertices[needed]] = amounts = checked_amounts("demands", values, (None,))
        check_demands(amounts, lambda at: "a demand")
        reject(
            "demands",
            by_vertex[vertices[needed]] != amounts,
            lambda at: "this vertex has two demands",
        )
    if len(lacking := np.setdiff1d(np.flatnonzero(by_vertex == 0), roots)):
        raise InputError(f"{table.origin}: vertex {network.names[lacking[0]]!r} has no demand")
    return by_vertex


def read_turbines(source: Source, reading: Reading) -> ParsedNetwork:
    """Read a wind farm of Fischetti and Pisinger (2018).

    The `.cbl` file beside it has the cables, unless an option gives them.
    """
    read_as("Fischetti and Pisinger's turbines")
    size = len(source.widths)
    if cause := too_many(size):
        raise source.error(0, cause)
    source.require_rows(0, (size, 3, "x y power"))
    rows = source.table(0, size, 3, "turbines")
    points = rows[:, :2]
    powers = rows[:, 2]
    if np.any(
        wrong := (powers % 1 != 0)
        | ((powers < 1) & (powers != -1))
        | (np.abs(points) > 1e50).any(axis=1)
    ):
        cause = "expected a position, and a whole power of at least 1 or −1 for a substation"
        raise source.error(3 * int(wrong.argmax()), cause)
    if not np.any(powers == -1):
        raise source.error(0, "it has no substation, whose power is −1")
    constraints: dict[str, object] = {"roots": np.flatnonzero(powers == -1)}
    beside = source.path.with_name(f"{source.name}.cbl")
    if reading.has_capacities or beside.is_file():
        constraints["demands"] = np.maximum(powers, 1)
    edges = complete_graph(size)
    places = Places(points, is_on_earth=False)
    network = ParsedNetwork(numbered(size), edges, euclidean(points, edges), places=places)
    if not reading.has_capacities and beside.is_file():
        read_as(f"with the cables of {beside.name}")
        constraints["cables"] = cables(beside, network, reading)
    return replace(network, keywords=constraints)


def read_terminals(source: Source, reading: Reading) -> ParsedNetwork | None:
    """Read one of OR-Library's capacitated trees, or return None if the file is no such thing.

    It has n, and a matrix whose last vertex is the root.

    Its fields are four characters wide, and may touch.
    """
    if not re.match(r"\s*[1-9]\d{0,3}[ \t]*\r?\n", source.text):
        return None
    size = int(source.words[0]) + 1
    if len(source.words) < size**2 + 1 and reading.has_capacities:
        source = replace(source, text=re.sub(r"(?<=\d)(?=(\d{4})+\b)", " ", source.text))
    if len(source.words) != size**2 + 1 or len(set(source.words[1 :: size + 1])) > 1:
        return None
    if size < 4 and not reading.has_capacities:
        return None
    read_as("OR-Library's capacitated spanning tree")
    matrix = source.table(1, size, size, "rows of costs")
    np.fill_diagonal(matrix, 0)
    if not (reading.repeats or np.array_equal(matrix, matrix.T)):
        remedy = "for the lower of two costs, give --repeats min"
        remark(source.path, f"the matrix is not symmetric, so its upper half counts; {remedy}")
        matrix = np.triu(matrix) + np.triu(matrix).T
    # Here a cost of 0 is an edge like any other.
    stated = replace(reading, layout="matrix")
    network = from_matrix(matrix, numbered(size), lambda row: source.place(1 + row * size), stated)
    return replace(network, keywords={"roots": [size - 1]})
