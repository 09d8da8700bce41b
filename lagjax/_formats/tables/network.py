"""The first table: edges with named ends, or points."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lagjax._formats import decimals, geometry
from lagjax._formats.reading import Reading
from lagjax._formats.tables import columns
from lagjax._formats.tables.cells import Table
from lagjax._problems import ConnectedMatching, Problem, SpanningTree
from lagjax._problems.validation import repeats, whole_numbers
from lagjax._util.display import Record

Roles = dict[str, list[int]]


@dataclass(frozen=True)
class Network:
    names: list[str]
    edges: np.ndarray
    weights: np.ndarray
    edge_names: list[str] | None = None
    limits: np.ndarray | None = None
    amounts: Mapping[str, np.ndarray] = field(default_factory=dict)  # for budgets, by name
    own: Record = field(
        default_factory=dict
    )  # the file's constraints, as `SpanningTree` takes them

    @classmethod
    def of(cls, problem: Problem) -> "Network":
        own = problem._keywords() if isinstance(problem, SpanningTree) else {}
        own |= {key: getattr(problem, key) for key in problem._data[2:]}
        own["vertices"] = problem.labels
        amounts = {name: each for name, (each, _) in own.get("budgets", {}).items()}
        names = list(map(str, problem.labels))
        return cls(names, problem.edges, problem.weights, amounts=amounts, own=own)

    @property
    def labels(self) -> list[Hashable]:
        """Integers, if all the names are written as such."""
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name) for name in self.names):
            return list(map(int, self.names))
        return list(self.names)


def read_network(table: Table, reading: Reading) -> Network:
    body, roles = (
        columns.with_roles(table, reading.columns) if reading.columns else _guessed(table, reading)
    )
    budgeted = _budget_columns(table, body, reading)
    # A column such as `length` could be the weight, but is not if it has a budget and another can.
    if others := [column for column in roles.get("weight", []) if column not in budgeted.values()]:
        roles["weight"] = others
    if not body.rows:
        raise table.error(0, "the table has a header and no rows")
    for role, found in roles.items():
        if len(found) > 1 and role != "id":
            names = " and ".join(repr(table.rows[0][column]) for column in found)
            example = "from=1,to=2,weight=" + table.rows[0][found[0] if role == "weight" else -1]
            raise table.error(0, f"{names} could both be the {role}; give --columns {example}")
    if roles.keys() >= {"from", "to"}:
        amounts = {
            name: body.numbers([column], name, reading.decimal)[:, 0]
            for name, column in budgeted.items()
        }
        return replace(_edge_list(body, roles, reading), amounts=amounts)
    if roles.keys() >= {"x", "y"} or roles.keys() >= {"latitude", "longitude"}:
        return _points(body, roles, reading)
    raise table.error(0, "--columns must name from and to, or x and y, or lat and lon")


def _budget_columns(table: Table, body: Table, reading: Reading) -> dict[str, int]:
    """Those that the header has."""
    header = table.rows[0] if len(body.rows) < len(table.rows) else []
    found = {}
    for name, _ in reading.budgets:
        exact = [at for at, cell in enumerate(header) if cell == name]
        near = exact or [
            at for at, cell in enumerate(header) if columns.key(cell) == columns.key(name)
        ]
        if len(near) > 1:
            raise table.error(0, f"several columns could hold the budget {name!r}; rename one")
        if near:
            found[name] = near[0]
    return found


def _guessed(table: Table, reading: Reading) -> tuple[Table, Roles]:
    first = table.rows[0]
    roles = columns.roles(table.rows[0])
    numeric = any(map(decimals.is_number, first))
    if not numeric and columns.names_coordinates(first):
        if "id" not in roles and not any(0 in found for found in roles.values()):
            roles["id"] = [0]
        return table.body(), roles
    ends = {cell for row in table.rows[1:] for cell in row[:2]}
    if (
        not numeric
        and columns.names_edges(first)
        and ("weight" in roles or _names_no_vertex(first, ends))
    ):
        others = set(range(table.width)).difference(*roles.values())
        budgeted = set(_budget_columns(table, table.body(), reading).values())
        others = others - budgeted or others
        if others - budgeted and budgeted.issuperset(roles.get("weight", [-1])):
            raise table.error(0, "which column is the weight? Give --columns from=1,to=2,weight=3")
        if "weight" not in roles and len(others) > 1:
            raise table.error(0, "which column is the weight? Give --columns from=1,to=2,weight=3")
        return table.body(), {**({"weight": list(others)} if others else {}), **roles}
    remedy = "name the columns in a header (from, to, weight; or x, y), or give --columns"
    if table.width != 3:
        raise table.error(0, f"not a known instance format, or cut short. For a table, {remedy}")
    titled = not decimals.is_number(first[2]) and not ends.intersection(first[:2])
    body = table.body() if titled else table
    if _may_be_points(body):
        raise body.error(0, f"these rows could be edges or points; {remedy}")
    return body, {"from": [0], "to": [1], "weight": [2]}


def _names_no_vertex(header: list[str], ends: set[str]) -> bool:
    """Vertices may be called a and b, too."""
    return not ends.intersection(header[:2])


def _may_be_points(table: Table) -> bool:
    """Rows `name x y` never repeat a name, and their second column is not made of names."""
    first, second = ({row[column] for row in table.rows} for column in (0, 1))
    numeric = len(first) == len(table.rows) and all(map(decimals.is_number, second))
    return numeric and len(second - first) > max(len(second) // 2, 1)


def _edge_list(table: Table, roles: Roles, reading: Reading) -> Network:
    tails, heads = (table.texts(roles[end][0], "vertex") for end in ("from", "to"))
    index: dict[str, int] = {}
    ends = [
        index.setdefault(name, len(index))
        for pair in zip(tails, heads, strict=True)
        for name in pair
    ]
    weights = np.ones(len(tails))
    if "weight" in roles:
        weights = table.numbers(roles["weight"], "weight", reading.decimal)[:, 0]
    names = [row[roles["id"][0]] for row in table.rows] if "id" in roles else None
    network = Network(list(index), np.array(ends).reshape(-1, 2), weights, names)
    _warn_of_twins(table, network.names)
    with table.locating():  # any problem checks the graph in the same way
        ConnectedMatching(network.edges, weights, vertices=network.labels)
    return network


def _warn_of_twins(table: Table, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())
        if seen.setdefault(plain, name) != name:
            row = next(at for at, cells in enumerate(table.rows) if name in cells)
            cause = f"{seen[plain]!r} and {name!r} count as two vertices; is one misspelt?"
            return warnings.warn(str(table.error(row, cause)), stacklevel=2)


def _points(table: Table, roles: Roles, reading: Reading) -> Network:
    size = len(table.rows)
    flat = "x" in roles and "y" in roles
    if cause := geometry.too_many(size):
        raise table.error(size, cause)
    axes = [
        roles[a][0] for a in (("x", "y", "z") if flat else ("latitude", "longitude")) if a in roles
    ]
    points = table.numbers(axes, "coordinate", reading.decimal)
    if (wrong := (np.abs(points) > (1e50 if flat else [90, 360])).any(axis=1)).any():
        raise table.error(int(wrong.argmax()), "this coordinate is out of range")
    names = (
        table.texts(roles["id"][0], "name") if "id" in roles else [str(v + 1) for v in range(size)]
    )
    if names[-1].casefold().rstrip(":") in ("total", "sum", "average", "mean"):
        raise table.error(size, f"{names[-1]!r} looks like a summary, not a point; remove the row")
    if (twice := repeats(np.unique(names, return_inverse=True)[1])).any():
        raise table.error(
            int(twice.argmax()), f"{names[twice.argmax()]!r} is listed twice; keep one"
        )
    edges = geometry.complete_graph(size)
    weights = geometry.euclidean(points, edges) if flat else geometry.great_circle(points, edges)
    limits = whole_column(table, roles["limit"][0], reading) if "limit" in roles else None
    return Network(names, edges, weights, limits=limits)


def whole_column(table: Table, column: int, reading: Reading) -> np.ndarray:
    limits = table.numbers([column], "limit", reading.decimal)[:, 0]
    with table.locating():
        return whole_numbers("limits", limits, (None,))
