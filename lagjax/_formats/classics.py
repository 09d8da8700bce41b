"""Read four textbook problems as models, from the files of TSPLIB, OR-Library and QAPLIB."""

from collections.abc import Callable

import numpy as np

from lagjax._formats.decimals import is_number
from lagjax._formats.network import ParsedNetwork
from lagjax._formats.reading import Reading, read_as, remark
from lagjax._formats.source import Source
from lagjax._problems import Model
from lagjax._problems.oracle_functions import assignment, knapsacks, one_tree, subset
from lagjax._util.errors import InputError
from subproblems.support import sparse
from subproblems.support.shapes import Indices, Vector
from subproblems.tours import ShortTours


def tour(network: ParsedNetwork, name: str, maximise: bool) -> Model:
    """Return Held and Karp's model of a tour: a 1-tree in which every vertex has two edges."""
    size = len(network.names)
    edges = network.edges
    if size < 3:
        raise InputError(f"a tour needs at least 3 vertices, not {size}")
    if len(lonely := np.flatnonzero(np.bincount(edges.ravel(), minlength=size) == 0)):
        raise InputError(f"vertex {network.names[lonely[0]]!r} has no edge, so there is no tour")
    fixed = np.asarray(network.keywords.get("required", ()), int)
    owners = np.append(edges.ravel(), size + np.arange(len(fixed)))
    rows = _ones(
        owners, np.append(np.arange(len(edges)).repeat(2), fixed), size + len(fixed), len(edges)
    )
    limits = np.repeat([2, 1], [size, len(fixed)])
    repair = ShortTours(edges, -network.weights if maximise else network.weights)
    model = Model(
        network.weights,
        one_tree(edges),
        rows=rows,
        lower=limits,
        upper=limits,
        maximise=maximise,
        name=name,
        repair=repair,
    )
    model._assign(_vertex_labels=tuple(network.keywords.get("vertices") or network.labels))
    return model


def read_cover(source: Source, reading: Reading) -> Model:
    """Read a set cover. OR-Library lists each row's columns, or in `rail` each column's rows."""
    count = source.count(0, "the number of rows")
    size = source.count(1, "the number of columns")
    values = source.table(0, len(source.words), 1, "numbers")[:, 0]
    by_row, rows_end = _heads(values, 2 + size, count, 0)
    by_column, columns_end = _heads(values, 2, size, 1)
    is_by_row = rows_end == len(values) and len(by_row) == count
    is_by_column = columns_end == len(values) and len(by_column) == size
    if not (is_by_row or is_by_column):
        end = rows_end if len(by_row) * size >= len(by_column) * count else columns_end
        cause = f"the lists do not fit {count:,} rows and {size:,} columns"
        raise source.error(end, f"{cause}: the file is cut short, or a count is wrong")
    # A tiny file may fit both, and then its lines tell.
    if is_by_row and is_by_column:
        is_by_row = not np.array_equal(np.cumsum(source.widths)[:-1], by_column - 1)

    read_as(f"OR-Library's set cover, by {'rows' if is_by_row else 'columns'}")
    heads = by_row if is_by_row else by_column
    lengths = values[heads].astype(int)
    lists = np.arange(len(heads)).repeat(lengths)
    places = np.arange(len(lists)) + (heads + 1 - np.cumsum(lengths) + lengths)[lists]
    members = values[places]
    most = size if is_by_row else count
    if np.any(wrong := (members < 1) | (members > most) | (members % 1 != 0)):
        cause = f"expected a {'column' if is_by_row else 'row'} from 1 to {most}"
        raise source.error(places[wrong][0], f"{cause}, not {members[wrong][0]:g}")
    owners, columns = (lists, members - 1) if is_by_row else (members - 1, lists)
    costs = values[2 : 2 + size] if is_by_row else values[heads - 1]
    with source.locating():
        rows = _ones(owners, columns, count, size)
        return Model(
            costs, subset(), rows=rows, lower=1, maximise=reading.maximise, name=source.name
        )


def _heads(values: Vector, start: int, count: int, before: int) -> tuple[Indices, int]:
    """Walk over so many lists that each begin with their length, as far as they go.

    Return the places of those lengths, and where the lists end.
    """
    heads: list[int] = []
    while len(heads) < count and start + before < len(values):
        if (length := values[start + before]) < 0 or length % 1:
            break
        heads.append(start + before)
        start += before + 1 + int(length)
    return np.array(heads, int), start


def read_generalised_assignment(source: Source, reading: Reading) -> Model:
    """Read a generalised assignment: each agent is a knapsack, and rows give each job to one."""
    read_as("OR-Library's generalised assignment")
    start = _chosen_assignment(source, reading.sheet)
    agents = source.count(start, "the number of agents")
    jobs = source.count(start + 1, "the number of jobs")
    size = agents * jobs
    costs_at, sizes_at, capacities_at = (start + 2 + block * size for block in range(3))
    costs = source.table(costs_at, size, 1, "costs")[:, 0]
    sizes = source.table(sizes_at, agents, jobs, "rows of sizes")
    capacities = source.table(capacities_at, agents, 1, "capacities")[:, 0]
    if not start:
        _require_end(source, capacities_at + agents)
    with source.locating(
        costs=(costs_at, 1), sizes=(sizes_at, jobs), capacities=(capacities_at, 1)
    ):
        oracle = knapsacks(sizes, capacities)
        name = f"{source.name}#{reading.sheet}" if start and reading.sheet else source.name
        rows = _ones(np.arange(size) % jobs, np.arange(size), jobs, size)
        return Model(
            costs, oracle, rows=rows, lower=1, upper=1, maximise=reading.maximise, name=name
        )


def _chosen_assignment(source: Source, part: str | None) -> int:
    """Return the word at which the instance starts. OR-Library's own files hold several."""
    if source.widths[:2] != [1, 2]:
        return 0
    count = source.count(0, "the number of instances")
    number = "1" if count == 1 and part is None else str(part)
    if not (number.isdecimal() and 1 <= int(number) <= count):
        remedy = f"name one by its number, as in {source.path}#1"
        raise source.error(0, f"the file begins with a count of instances, {count}; {remedy}")
    starts = [1]
    for _ in range(count):
        agents = source.count(starts[-1], "the number of agents")
        jobs = source.count(starts[-1] + 1, "the number of jobs")
        starts.append(starts[-1] + 2 + 2 * agents * jobs + agents)
    source.require_end(starts[-1])
    return starts[int(number) - 1]


def _require_end(source: Source, word: int) -> None:
    """Check that the data ends at this word. A last line may still state the optimum."""
    if word == len(source.words) - 1 and source.widths[-1] == 1 and is_number(source.words[word]):
        remark(
            source.place(word), f"left out the last number, {source.words[word]}, as a known value"
        )
    else:
        source.require_end(word)


def read_quadratic_assignment(source: Source, reading: Reading) -> Model:
    """Read a QAPLIB file. With i at j and k at l, the cost is flow (i, k) times distance (j, l)."""
    read_as("QAPLIB")
    size = source.count(0, "the size")
    # The first line may also state the optimum, and a bound.
    start = source.widths[0] if source.widths[0] <= 3 and len(source.words) > 2 * size**2 + 1 else 1
    flows = source.table(start, size, size, "rows of the first matrix")
    distances = source.table(start + size**2, size, size, "rows of the second matrix")
    _require_end(source, start + 2 * size**2)
    with source.locating():
        oracle = assignment(size)
        if size > _MOST_FACILITIES:
            raise InputError(f"at most {_MOST_FACILITIES} facilities fit, not {size}")
        if max(flows.max(), -flows.min()) * np.abs(distances).max() >= 2.0**53:
            raise InputError("a product of two entries is too large for exact float64 arithmetic")
        pairs = np.kron(flows, distances)
        return Model(
            np.zeros(size**2), oracle, pair_costs=pairs, maximise=reading.maximise, name=source.name
        )


def _ones(owners: Indices, columns: Indices, count: int, size: int) -> "sparse.csr_array":
    """Return a sparse matrix with ones at these places. One that is listed twice is still 1."""
    places = owners.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((np.ones(len(owners)), places), shape=(count, size)).sign()


_MOST_FACILITIES = 77  # With more, the pair costs would not fit.

READERS: dict[str | None, Callable[[Source, Reading], Model]] = {
    "scp": read_cover,
    "gap": read_generalised_assignment,
    "qap": read_quadratic_assignment,
}
