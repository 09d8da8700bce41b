"""A `SpanningTree`'s capacities, demands, cables and points: their checks, and their network."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, SparseRows
from lagjax._model.crossings import Crossings
from lagjax._model.network import Network
from lagjax._problems.labels import by_label
from lagjax._problems.validation import frozen, numbers, reject, repeats, whole_numbers
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.rounding import sum_up
from subproblems.support.shapes import Edges, Indices, Matrix, Pairs, PerEdge, PerPair, PerVertex

Cables: TypeAlias = Iterable[tuple[int, float]] | Mapping[str, tuple[int, float]]

_LARGEST_LOAD = 2**40
_LARGEST_PRICE = 1e20
_LARGEST_COORDINATE = 1e50


class _TreeFields(Protocol):
    """The fields of a `SpanningTree`."""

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
    capacity: int | PerEdge | None
    demands: PerVertex | None
    cables: Matrix | None
    cable_names: tuple[str, ...] | None
    no_crossings: Matrix | None


def checked_loads(
    problem: _TreeFields,
    capacity: ArrayLike | None,
    demands: ArrayLike | None,
    cables: Cables | None,
) -> Record:
    """The problem's fields."""
    if capacity is None and cables is None:
        if demands is not None:
            raise InputError("demands need a capacity or cables")
        return {}
    if capacity is not None and cables is not None:
        raise InputError("capacity and cables cannot be mixed: each cable has its own capacity")
    given = "capacity" if cables is None else "cables"
    if not len(problem.roots):
        raise InputError(f"{given} needs roots, to which the loads flow")
    if problem.pair_costs is not None:
        raise InputError(f"{given} and pair_costs cannot be mixed")
    fields = {"demands": _demands(1 if demands is None else demands, problem.labels, problem.roots)}
    if cables is not None:
        names = tuple(map(str, cables)) if isinstance(cables, Mapping) else None
        return fields | {"cables": checked_cables(cables), "cable_names": names}
    assert capacity is not None
    shape = (len(problem.edges),) * bool(np.ndim(capacity))
    each = whole_numbers("capacity", np.atleast_1d(capacity), shape or (1,))
    return fields | {"capacity": each if shape else int(each[0])}


def _demands(given: ArrayLike, labels: Sequence[Hashable], roots: Indices) -> PerVertex:
    if isinstance(given, Mapping):
        given = {labels[root]: 0 for root in roots.tolist()} | dict(given)
    listed = np.array(by_label("demand", given, labels), object)
    if not listed.ndim:
        listed = listed.repeat(len(labels))
    if listed.shape == (len(labels),):
        listed[roots] = 1
    demands = whole_numbers("demands", listed.tolist(), (len(labels),)).copy()
    reject("demands", demands < 1, lambda at: f"vertex {labels[at[0]]!r} needs at least 1")
    demands[roots] = 0
    if demands.sum(dtype=float) > _LARGEST_LOAD:
        raise InputError("demands must add up to less than 2⁴⁰; use a larger unit")
    return frozen(demands)


def checked_cables(given: Cables) -> Matrix:
    listed = given.values() if isinstance(given, Mapping) else given
    if not isinstance(listed, Iterable):
        raise InputError(f"cables must be a list of pairs (capacity, price), not {given!r}")
    rows = listed if hasattr(listed, "shape") else list(listed)
    table = numbers("cables", rows, (None, 2))  # type: ignore[arg-type]
    if not len(table):
        raise InputError("cables must list at least one pair (capacity, price)")
    capacities, prices = table.T
    is_wrong = (capacities < 1) | (capacities % 1 != 0) | (capacities >= 2.0**53)
    reject("cables", is_wrong, lambda at: "a capacity must be a whole number of at least 1")
    is_wrong = (prices < 0) | (prices > _LARGEST_PRICE)
    reject("cables", is_wrong, lambda at: f"a price must be from 0 to {_LARGEST_PRICE:g}")
    return table


def checked_points(given: ArrayLike, labels: Sequence[Hashable]) -> Matrix:
    if isinstance(given, bool | np.bool_):
        raise InputError("no_crossings takes the vertices' points, as rows of x and y")
    points = by_label("point", given, labels)
    points = numbers("no_crossings", points, (len(labels), 2), _LARGEST_COORDINATE)
    places = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()

    def cause(at: tuple[int, ...]) -> str:
        first = labels[int(np.argmax(places == places[at]))]
        return f"the vertices {first!r} and {labels[at[0]]!r} are in one place; merge or move them"

    reject("no_crossings", repeats(places), cause)
    return points


def network_of(problem: _TreeFields, unusable: Indices) -> Network:
    assert problem.demands is not None
    steps, prices = _tariff(problem)
    most = steps[-1] if problem.capacity is None else problem.capacity
    capacities = np.broadcast_to(most, len(problem.edges)).astype(int)
    capacities[unusable] = 0
    points = problem.no_crossings
    return Network(
        problem.edges,
        -problem.weights if problem.maximise else problem.weights,
        problem.demands == 0,
        problem.demands,
        capacities,
        steps,
        prices,
        _rows(problem),
        Conflicts(len(problem.edges), problem.conflicts),
        None if points is None else Crossings(points, problem.edges),
        problem.labels,
    )


def _tariff(problem: _TreeFields) -> tuple[Indices, PerEdge]:
    """Rising capacities, each with the lowest price that carries it."""
    if problem.cables is None:
        return np.array([_LARGEST_LOAD]), np.ones(1)
    capacities, prices = problem.cables[np.argsort(problem.cables[:, 0])].T
    lowest = np.minimum.accumulate(prices[::-1])[::-1]
    is_last = np.diff(lowest, append=np.inf) > 0
    return capacities[is_last].astype(int), lowest[is_last]


def _rows(problem: _TreeFields) -> SparseRows:
    """The degree limits that could bind, the budgets, and the required edges."""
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
    """A result's `loads`, `cables` and `cable_lengths`, for a feasible forest in its order."""
    hung = network.hung(tree)
    assert hung is not None
    _, loads = hung
    if problem.cables is None:
        return {"loads": loads.tolist()}
    capacities, prices = problem.cables.T
    order = np.lexsort((capacities, prices))
    kinds = order[(capacities[order] >= loads[:, None]).argmax(axis=1)]
    names = problem.cable_names or range(len(prices))
    lengths = [
        {
            "cable": name,
            "capacity": int(capacities[kind]),
            "price": float(prices[kind]),
            "length": sum_up(problem.weights[tree[kinds == kind]]),
        }
        for kind, name in enumerate(names)
    ]
    used = [names[kind] for kind in kinds.tolist()]
    return {"loads": loads.tolist(), "cables": used, "cable_lengths": lengths}
