"""Keep the user's names and places for the vertices, and read problems from networkx graphs."""

import math
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.validation import check_matrix_size, numbers, repeats, whole_numbers
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Pairs, Vector

if TYPE_CHECKING:
    import networkx

# The first part holds the user's names and places.

Edge = tuple[Hashable, Hashable]
Vertices = int | Sequence[Hashable] | None

_MOST_VERTICES = 10**7


_MOST_CELLS = 10**8


class SiteRules(NamedTuple):
    """The site's rules say where links may run.

    Shapes are hexadecimal WKB in the input's system.
    """

    lease: str | None = None
    obstacles: tuple[str, ...] = ()
    clearance: float = 0.0  # On the earth it is in metres.
    is_routed: bool = False  # lagjax has bent the links to obey these rules.
    # Each row is a vertex, and the x and y of a bend that goes around it.
    posts: np.ndarray | None = None


class Places(NamedTuple):
    """The places say where the vertices are, and how the edges run."""

    points: np.ndarray  # They are x, y and perhaps z; or longitude and latitude.
    is_on_earth: bool
    crs: str | None = None  # This is the input's reference system, if it names one.
    given: np.ndarray | None = None  # These are the points in that system, as given.
    # An edge that is a line has its corners here, as the input gave them.
    routes: np.ndarray | None = None
    # These are the lines' lengths, which on the earth are in kilometres.
    lengths: np.ndarray | None = None
    site: SiteRules | None = None

    @property
    def flat(self) -> np.ndarray:
        """Return the first two coordinates of each vertex, in the input's own system."""
        return self.points[:, :2] if self.given is None else self.given

    @property
    def is_routed(self) -> bool:
        """Tell whether the edges' lines are shortest routes that lagjax has found."""
        return self.site is not None and self.site.is_routed

    def of(self, vertices: np.ndarray) -> "Places":
        """Return the places of only these vertices."""
        native = None if self.given is None else self.given[vertices]
        return self._replace(points=self.points[vertices], given=native)


class _Located(NamedTuple):
    """A located vertex prints with its coordinates, since lagjax may have made its label up."""

    label: Hashable
    coordinates: str

    def __repr__(self) -> str:
        return f"{self.label!r} at ({self.coordinates})"


def located(labels: Sequence[Hashable], places: Places) -> list[Hashable]:
    """Return labels that show each vertex's coordinates, in the input's own system."""
    points = places.points if places.given is None else places.given
    texts = (", ".join(f"{value:.10g}" for value in point) for point in points.tolist())
    return list(map(_Located, labels, texts))


Columns = dict[Any, list[Any]]  # Columns map a property's name to a value for each item, or None.


class Attributes(NamedTuple):
    """The attributes are what the input says beside the problem, kept for the solution's files."""

    graph: Mapping[Any, object] = {}
    vertices: Mapping[Any, list[Any]] = {}
    edges: Mapping[Any, list[Any]] = {}
    unit: str | None = None  # The weights have this unit, if lagjax measured them.

    @classmethod
    def of(cls, graph: "networkx.Graph") -> "Attributes":
        """Collect the attributes of a networkx graph, of its vertices and of its edges."""
        vertices = as_columns([data for _, data in graph.nodes(data=True)])
        return cls(
            dict(graph.graph), vertices, as_columns([data for *_, data in graph.edges(data=True)])
        )

    def of_vertex(self, index: int) -> dict[Any, Any]:
        """Return the attributes that this vertex has."""
        return {
            name: column[index]
            for name, column in self.vertices.items()
            if column[index] is not None
        }

    def of_edge(self, index: int) -> dict[Any, Any]:
        """Return the attributes that this edge has."""
        return {
            name: column[index] for name, column in self.edges.items() if column[index] is not None
        }


def as_columns(rows: Sequence[Mapping[Any, object]]) -> Columns:
    """Turn records into columns, with None where a record lacks a value."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(names) * len(rows) > _MOST_CELLS:
        raise InputError("it has too many different attributes")
    return {name: [row.get(name) for row in rows] for name in names}


def check_vertex_count(count: int) -> None:
    if not 1 <= count <= _MOST_VERTICES:
        raise InputError(f"a graph needs 1 to {_MOST_VERTICES:,} vertices, not {count:,}")


def vertex_labels(vertices: int | Sequence[Hashable]) -> Sequence[Hashable]:
    """Return the labels for a number of vertices, or check a list of labels."""
    if isinstance(vertices, int | np.integer):
        check_vertex_count(int(vertices))
        vertices = range(vertices)
    check_vertex_count(len(vertices))
    if isinstance(vertices, range):
        return vertices
    labels = tuple(vertices.tolist() if isinstance(vertices, np.ndarray) else vertices)
    if len(set(labels)) < len(labels):
        raise InputError("two vertices have the same label")
    return labels


def is_frame(value: object) -> bool:
    return _is_instance(value, "pandas", "DataFrame")


def is_series(value: object) -> bool:
    return _is_instance(value, "pandas", "Series")


def is_graph(value: object) -> bool:
    return _is_instance(value, "networkx", "Graph")


def by_label(name: str, values: Any, labels: Sequence[Hashable]) -> Any:
    """List the values of a Series or a mapping in the vertices' order. Others pass unchanged."""
    if is_series(values):
        index = values.index
        # Rows of a table keep their numbers, which say nothing of vertices with other labels.
        is_numbered = index.dtype.kind in "iu" and len(index) == len(labels)
        is_default = index.tolist() == list(range(len(labels)))
        if (
            is_numbered
            and set(labels) != set(index)
            and (is_default or set(labels).isdisjoint(index))
        ):
            return values
        if not index.is_unique:
            raise InputError(f"the Series of each {name} lists a vertex twice")
        values = values.dropna().to_dict()
    if not isinstance(values, Mapping):
        return values
    for vertex in labels:
        if values.get(vertex) is None:
            raise InputError(f"vertex {vertex!r} has no {name}; give every vertex one")
    return [values[vertex] for vertex in labels]


def _is_instance(value: object, module: str, name: str) -> bool:
    """Test a value's class without an import. A caller with such a value has loaded its module."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


# The second part turns networkx graphs into a constructor's arguments.

# These are edges or vertices, with their attributes.
Rows = Sequence[tuple[Hashable, Mapping[str, Any]]]


def structure(
    graph: "networkx.Graph", name: str | None
) -> tuple[list[tuple[int, int]], list[Hashable], str]:
    """Return a graph's edges, its labels and its name."""
    if not is_graph(graph):
        remedy = "lagjax.read also takes a DataFrame, a square array or a SciPy sparse matrix"
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}; {remedy}")
    if graph.is_directed() or graph.is_multigraph():
        cause = "the graph must be undirected, with no parallel edges: a networkx.Graph"
        raise InputError(f"{cause}; lagjax.read merges such edges")
    position = {label: index for index, label in enumerate(graph)}
    edges = [(position[tail], position[head]) for tail, head in graph.edges]
    if name is None:
        name = graph.name or "graph"
    return edges, list(graph), name


def edge_weights(graph: "networkx.Graph", weight: str) -> Vector:
    rows = [((tail, head), data) for tail, head, data in graph.edges(data=True)]
    return _weights("edge", rows, weight)


def vertex_weights(graph: "networkx.Graph", weight: str) -> Vector:
    return _weights("vertex", list(graph.nodes(data=True)), weight)


def _weights(what: str, rows: Rows, weight: str) -> Vector:
    """Return the weights, which are 1 in an unweighted graph. A partly weighted one is an error."""
    if weight != "weight" or any(data.get(weight) is not None for _, data in rows):
        return _values(what, rows, weight, "; set it, or pass weight=")
    numeric = (name for _, data in rows for name, value in data.items() if isinstance(value, Real))
    if (other := next(numeric, None)) is not None:
        cause = f"no {what} has a 'weight', so all weigh 1"
        warnings.warn(f"{cause}; to use {other!r}, pass weight={other!r}", stacklevel=4)
    return np.ones(len(rows))


def _values(what: str, rows: Rows, attribute: str, remedy: str) -> Vector:
    """Return an attribute of each edge or vertex as a number, or name the one that lacks it."""
    for owner, data in rows:
        if data.get(attribute) is None:
            raise InputError(f"{what} {owner!r} has no {attribute!r} attribute{remedy}")
        if isinstance(value := data[attribute], str) and not _is_number(value):
            raise InputError(f"the {attribute} of {what} {owner!r} is no number: {value[:30]!r}")
    with _naming(f"the {attribute} of {what}", [owner for owner, _ in rows]):
        return numbers(attribute, [data[attribute] for _, data in rows], (None,))


def _is_number(text: str) -> bool:
    """Tell whether the text is a finite number."""
    with suppress(ValueError):
        return math.isfinite(float(text))
    return False


@contextmanager
def _naming(what: str, owners: Sequence[Hashable]) -> Iterator[None]:
    """Put the user's label in the place of a row's index, in any error of the block."""
    try:
        yield
    except RowError as error:
        raise InputError(f"{what} {owners[error.row]!r}: {error.cause}") from None


def vertex_limits(graph: "networkx.Graph", limits: int | str | Mapping[Hashable, int]) -> ArrayLike:
    """Return the degree limits, from one number, a mapping, or a node attribute's name."""
    by_vertex = dict(graph.nodes(data=limits)) if isinstance(limits, str) else limits
    listed = by_label("degree limit", by_vertex, list(graph))
    if is_series(listed):
        warnings.warn(
            "the Series of limits lacks the vertices' labels, so it goes by position", stacklevel=3
        )
    if np.shape(listed) != (len(graph),):
        return listed
    with _naming("the degree limit of vertex", list(graph)):
        return whole_numbers("limits", listed, (None,))


def pair_matrix(
    graph: "networkx.Graph", pair_costs: Mapping[tuple[Edge, Edge], float] | ArrayLike
) -> ArrayLike:
    """Return the pair costs as a matrix, from a matrix or a mapping from pairs of edges."""
    if is_series(pair_costs):
        pair_costs = dict(cast(Mapping[tuple[Edge, Edge], float], pair_costs).items())
    if not isinstance(pair_costs, Mapping):
        return pair_costs
    size = graph.number_of_edges()
    check_matrix_size(size)
    rows, columns = edge_pair_indices(graph, pair_costs).T
    if (twice := repeats(rows * size + columns)).any():
        raise InputError(f"the pair {list(pair_costs)[twice.argmax()]} has two costs")
    with _naming("the cost of the pair", list(pair_costs)):
        values = numbers("pair_costs", list(pair_costs.values()), (None,))
    matrix = np.zeros((size, size))
    matrix[rows, columns] = values
    return matrix


def edge_amounts(graph: "networkx.Graph", attribute: str) -> Vector:
    """Read one budget's amounts from an attribute of the graph's edges."""
    rows = [((tail, head), data) for tail, head, data in graph.edges(data=True)]
    return _values("edge", rows, attribute, " for its budget")


def edge_indices(graph: "networkx.Graph", edges: Iterable[Edge]) -> list[int]:
    """Return the positions in `graph.edges`, whichever way round an edge is given."""
    position = _positions(graph)
    places = []
    for edge in edges:
        try:
            places.append(position[tuple(edge)])
        except (KeyError, TypeError):
            raise InputError(f"edge {edge!r} is not in the graph") from None
    return places


def vertex_indices(graph: "networkx.Graph", vertices: Iterable[Hashable]) -> list[int]:
    """Return these vertices' positions in the graph, or raise if one is not in it."""
    position = {label: index for index, label in enumerate(graph)}
    try:
        return [position[vertex] for vertex in vertices]
    except KeyError as error:
        raise InputError(f"vertex {error} is not in the graph") from None


def edge_pair_indices(graph: "networkx.Graph", pairs: Iterable[tuple[Edge, Edge]]) -> Pairs:
    """Return the positions in `graph.edges` of both edges of each pair."""
    position = _positions(graph)
    rows = []
    for pair in pairs:
        try:
            one, other = pair
            rows.append((position[tuple(one)], position[tuple(other)]))
        except KeyError as error:
            raise InputError(f"edge {error.args[0]} of {pair} is not in the graph") from None
        except (TypeError, ValueError):
            raise InputError(f"{pair!r} is not a pair of edges ((a, b), (c, d))") from None
    return np.array(rows, np.int64).reshape(-1, 2)


def _positions(graph: "networkx.Graph") -> dict[tuple[Hashable, ...], int]:
    """Map each edge of the graph, in both directions, to its position."""
    position: dict[tuple[Hashable, ...], int] = {}
    for index, (tail, head) in enumerate(graph.edges):
        position[tail, head] = position[head, tail] = index
    return position
