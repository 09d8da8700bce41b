"""Check a `SpanningTree`'s capacities, demands, cables and points, and build its network."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, SparseRows
from lagjax._model.crossings import Crossings
from lagjax._model.network import Network
from lagjax._problems.labels import Places, by_label
from lagjax._problems.validation import frozen, numbers, reject, repeats, whole_numbers
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.rounding import sum_up
from subproblems.polylines import Polylines
from subproblems.support.shapes import Edges, Indices, Matrix, Pairs, PerEdge, PerPair, PerVertex

Cables: TypeAlias = Iterable[tuple[float, float]] | Mapping[str, tuple[float, float]]

_LARGEST_LOAD = 2**40
_MOST_DECIMALS = 6  # A demand has at most this many decimals.
_LARGEST_PRICE = 1e20
_LARGEST_COORDINATE = 1e50


class _TreeFields(Protocol):
    """The module reads these fields of a `SpanningTree`."""

    labels: Sequence[Hashable]
    edges: Edges
    weights: PerEdge
    conflicts: Pairs
    limits: PerVertex | None
    pair_costs: PerPair | None
    required: Indices
    budgets: tuple[tuple[PerEdge, float], ...]
    roots: Indices
    maximise: bool
    capacity: float | PerEdge | None
    demands: PerVertex | None
    cables: Matrix | None
    cable_names: tuple[str, ...] | None
    no_crossings: Matrix | None
    bends: Matrix | None


def checked_loads(
    problem: _TreeFields,
    capacity: ArrayLike | None,
    demands: ArrayLike | None,
    cables: Cables | None,
) -> Record:
    """Check the capacity or the cables, and the demands, and return them as fields."""
    if capacity is None and cables is None:
        if demands is not None:
            raise InputError("demands need a capacity or cables")
        return {}
    if capacity is not None and cables is not None:
        raise InputError("capacity and cables cannot be mixed: each cable has its own capacity")
    option = "capacity" if cables is None else "cables"
    if not len(problem.roots):
        raise InputError(f"{option} needs roots, to which the loads flow")
    if problem.pair_costs is not None:
        raise InputError(f"{option} and pair_costs cannot be mixed")
    fields = {"demands": _demands(1 if demands is None else demands, problem.labels, problem.roots)}
    if cables is not None:
        names = tuple(map(str, cables)) if isinstance(cables, Mapping) else None
        return fields | {"cables": checked_cables(cables), "cable_names": names}
    assert capacity is not None
    shape = (len(problem.edges),) * bool(np.ndim(capacity))
    each = checked_amounts("capacity", np.atleast_1d(capacity), shape or (1,))
    return fields | {"capacity": each if shape else each[0].item()}


def checked_amounts(name: str, values: ArrayLike, shape: tuple[int | None, ...]) -> np.ndarray:
    """Check demands or capacities. They come back as integers if all of them are whole."""
    amounts = numbers(name, values, shape)
    if np.all(amounts % 1 == 0):
        return whole_numbers(name, values, shape)
    reject(name, amounts < 0, lambda at: f"{amounts[at]} is below 0")
    reject(name, amounts >= _LARGEST_LOAD, lambda at: f"{amounts[at]} is too large")
    return amounts


def check_demands(demands: PerVertex, name: Callable[[int], str]) -> None:
    """Refuse a demand that is not above 0, or has too many decimals. `name` says whose it is."""
    reject("demands", demands <= 0, lambda at: f"{name(at[0])} must be above 0")
    cause = f"has more than {_MOST_DECIMALS} decimals; round it"
    reject("demands", _decimals(demands) > _MOST_DECIMALS, lambda at: f"{name(at[0])} {cause}")


def _decimals(amounts: np.ndarray) -> Indices:
    """Count the digits after the point in the shortest text of each number."""
    distinct, places = np.unique(amounts, return_inverse=True)
    exponents = (Decimal(repr(each)).normalize().as_tuple().exponent for each in distinct.tolist())
    return np.maximum([-int(each) for each in exponents], 0).astype(int)[places]


def load_scale(demands: PerVertex) -> int:
    """Return the least power of ten that makes all the demands whole."""
    return 1 if demands.dtype.kind == "i" else 10 ** int(_decimals(demands).max())


def in_units(amounts: ArrayLike, scale: int) -> Indices:
    """Multiply decimals by `scale` as they are written, and round down.

    Every load is then a whole number, so a capacity loses nothing by that rounding.
    """
    amounts = np.asarray(amounts)
    if scale == 1:
        return amounts.astype(int)
    distinct, places = np.unique(amounts, return_inverse=True)
    units = [min(int(Decimal(repr(each)) * scale), 2**53) for each in distinct.tolist()]
    return np.array(units, int)[places].reshape(amounts.shape)


def _demands(values: ArrayLike, labels: Sequence[Hashable], roots: Indices) -> PerVertex:
    """Check the demands, and return one for each vertex, with 0 at the roots."""
    if isinstance(values, Mapping):
        values = {labels[root]: 0 for root in roots.tolist()} | dict(values)
    listed = np.array(by_label("demand", values, labels), object)
    if not listed.ndim:
        listed = listed.repeat(len(labels))
    if listed.shape == (len(labels),):
        listed[roots] = 1
    demands = checked_amounts("demands", listed.tolist(), (len(labels),)).copy()
    check_demands(demands, lambda at: f"that of vertex {labels[at]!r}")
    demands[roots] = 0
    if demands.sum(dtype=float) * load_scale(demands) > _LARGEST_LOAD:
        raise InputError("demands must add up to less than 2⁴⁰ of their last digit; round them")
    return frozen(demands)


def checked_cables(cables: Cables) -> Matrix:
    """Check the cables, and return a row of capacity and price for each."""
    listed = cables.values() if isinstance(cables, Mapping) else cables
    if not isinstance(listed, Iterable):
        raise InputError(f"cables must be a list of pairs (capacity, price), not {cables!r}")
    rows = listed if hasattr(listed, "shape") else list(listed)
    table = numbers("cables", rows, (None, 2))  # type: ignore[arg-type]
    if not len(table):
        raise InputError("cables must list at least one pair (capacity, price)")
    capacities, prices = table.T
    is_wrong = (capacities <= 0) | (capacities >= 2.0**53)
    reject("cables", is_wrong, lambda at: "a capacity must be above 0, and below 2⁵³")
    is_wrong = (prices < 0) | (prices > _LARGEST_PRICE)
    reject("cables", is_wrong, lambda at: f"a price must be from 0 to {_LARGEST_PRICE:g}")
    return table


def checked_points(values: ArrayLike, labels: Sequence[Hashable]) -> Matrix:
    """Check that each vertex has a point of its own, and return the points."""
    if isinstance(values, bool | np.bool_):
        raise InputError("no_crossings takes the vertices' points, as rows of x and y")
    points = by_label("point", values, labels)
    points = numbers("no_crossings", points, (len(labels), 2), _LARGEST_COORDINATE)
    places = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()

    def cause(at: tuple[int, ...]) -> str:
        first = labels[int(np.argmax(places == places[at]))]
        return f"the vertices {first!r} and {labels[at[0]]!r} are in one place; merge or move them"

    reject("no_crossings", repeats(places), cause)
    return points


def checked_bends(values: ArrayLike, points: Matrix | None, edges: int) -> Matrix | None:
    """Check the bends of the edges, and sort them by edge. Return None if there are none."""
    if points is None:
        raise InputError("bends need no_crossings, which gives the vertices' points")
    bends = numbers("bends", values, (None, 3), _LARGEST_COORDINATE)
    owners = whole_numbers("bends", bends[:, 0], (None,))
    reject("bends", owners >= edges, lambda at: f"there is no edge {owners[at]}")
    places = bends[:, 1] + 1j * bends[:, 2]
    is_at_vertex = np.isin(places, points[:, 0] + 1j * points[:, 1])
    reject("bends", is_at_vertex, lambda at: "a bend may not be at a vertex")
    visits = owners * len(bends) + np.unique(places, return_inverse=True)[1]
    reject("bends", repeats(visits), lambda at: "an edge may not bend twice in one place")
    return frozen(bends[np.argsort(owners, kind="stable")]) if len(bends) else None


def drawn(problem: _TreeFields) -> Places:
    """Return the places of the points of `no_crossings`, with the edges' lines if any bends."""
    points = problem.no_crossings
    assert points is not None
    if problem.bends is None:
        return Places(points, is_on_earth=False)
    lines = Polylines.of(points, problem.edges, problem.bends)
    return Places(points, is_on_earth=False, routes=lines.corners(), lengths=lines.lengths())


def network_of(problem: _TreeFields, unusable: Indices) -> Network:
    """Return the problem's network, with whole loads and no capacity on the `unusable` edges."""
    assert problem.demands is not None
    scale = load_scale(problem.demands)
    steps, prices = _tariff(problem, scale)
    most = steps[-1] if problem.capacity is None else in_units(problem.capacity, scale)
    capacities = np.broadcast_to(most, len(problem.edges)).astype(int)
    capacities[unusable] = 0
    points = problem.no_crossings
    return Network(
        problem.edges,
        -problem.weights if problem.maximise else problem.weights,
        problem.demands == 0,
        in_units(problem.demands, scale),
        capacities,
        steps,
        prices,
        _rows(problem),
        Conflicts(len(problem.edges), problem.conflicts),
        None if points is None else Crossings.of(points, problem.edges, problem.bends),
        problem.labels,
        scale,
        problem.limits,
    )


def _tariff(problem: _TreeFields, scale: int) -> tuple[Indices, PerEdge]:
    """Return rising capacities, each with the lowest price that carries it."""
    if problem.cables is None:
        return np.array([_LARGEST_LOAD]), np.ones(1)
    capacities, prices = problem.cables[np.argsort(problem.cables[:, 0])].T
    lowest = np.minimum.accumulate(prices[::-1])[::-1]
    is_last = np.diff(lowest, append=np.inf) > 0
    return in_units(capacities[is_last], scale), lowest[is_last]


def _rows(problem: _TreeFields) -> SparseRows:
    """Return the rows on the edges: degree limits that could bind, budgets and required edges."""
    size = len(problem.edges)
    blocks = []
    if (limits := problem.limits) is not None:
        ends = problem.edges.ravel()
        binds = limits < np.bincount(ends, minlength=len(limits))
        entries = np.flatnonzero(binds[ends])
        owners = (np.cumsum(binds) - 1)[ends[entries]]
        blocks.append(SparseRows(size, owners, entries // 2, None, 1.0 * limits[binds]))
    for amounts, limit in problem.budgets:
        edges = np.flatnonzero(amounts)
        blocks.append(SparseRows(size, 0 * edges, edges, amounts[edges], np.array([limit])))
    if count := len(problem.required):
        ones = np.ones(count)
        blocks.append(SparseRows(size, np.arange(count), problem.required, None, ones, ones))
    return SparseRows.stacked(size, blocks)


def cable_use(problem: _TreeFields, network: Network, tree: Indices) -> Record:
    """Return a result's `loads`, `cables` and `cable_lengths`, for a feasible forest."""
    hung = network.hung(tree)
    assert hung is not None
    _, loads = hung
    user_loads = list(map(network.as_given, loads.tolist()))
    if problem.cables is None:
        return {"loads": user_loads}
    capacities, prices = problem.cables.T
    order = np.lexsort((capacities, prices))
    kinds = order[(in_units(capacities, network.scale)[order] >= loads[:, None]).argmax(axis=1)]
    names = problem.cable_names or range(len(prices))
    lengths = [
        {
            "cable": name,
            "capacity": float(capacities[kind]) if capacities[kind] % 1 else int(capacities[kind]),
            "price": float(prices[kind]),
            "length": sum_up(problem.weights[tree[kinds == kind]]),
        }
        for kind, name in enumerate(names)
    ]
    used = [names[kind] for kind in kinds.tolist()]
    return {"loads": user_loads, "cables": used, "cable_lengths": lengths}
