"""Count evaluations to within 10⁻⁵ of the dual's optimum, for `bundle` and the best other rule.

That rule is the best of about a hundred settings on the very instances of its row. The optimum is
an LP's, by column generation with HiGHS and this file's own oracles. The last row has an oracle in
plain Python that takes 10 ms, and gives seconds. `bundle` was tuned on other, generated instances.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.stats import gmean

import lagjax
from experiments import published, timing

NEAR = 1e-5
MOST = 2000  # A rule that needs more evaluations counts with this many.
OTHERS = [
    "momentum:size=0.3,1,3,momentum=0.7,0.8,0.9,0.95,cycle=30,100,300,reach=4,10,tolerance=0",
    "volume:alpha=0.01,0.1,0.5,factor=0.03,0.3,reds=5,20,gap=0",
    "deflected:factor=0.5,2,patience=5,10,30",
    "subgradient:factor=0.5,2,patience=5,10,30",
]


class Case(NamedTuple):
    """Minimise the costs over the oracle's solutions, with rows·x ≤ limits, or = limits."""

    problem: Any
    costs: np.ndarray
    oracle: Callable[[np.ndarray], np.ndarray]
    rows: Any
    limits: np.ndarray
    is_equation: bool


def tree(edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    size = edges.max() + 1
    matrix = np.zeros((size, size))
    matrix[*np.sort(edges).T] = costs - costs.min() + 1
    return 1.0 * (minimum_spanning_tree(matrix).toarray()[*np.sort(edges).T] > 0)


def one_tree(edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    at_first = edges.min(axis=1) == 0
    chosen = np.zeros(len(edges))
    chosen[~at_first] = tree(edges[~at_first], costs[~at_first])
    chosen[np.argsort(np.where(at_first, costs, np.inf))[:2]] = 1
    return chosen


def knapsacks(sizes: np.ndarray, capacities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    chosen = np.zeros(sizes.shape)
    for packed, size, room, cost in zip(
        chosen, sizes, capacities, costs.reshape(sizes.shape), strict=True
    ):
        items = np.flatnonzero((cost < 0) & (size <= room))
        least = np.zeros((len(items) + 1, room + 1))
        for at, item in enumerate(items):
            least[at + 1] = least[at]
            taken = least[at, : room + 1 - size[item]] + cost[item]
            least[at + 1, size[item] :] = np.minimum(least[at, size[item] :], taken)
        for at, item in reversed(list(enumerate(items))):
            packed[item] = least[at + 1, room] < least[at, room]
            room -= int(packed[item] * size[item])
    return chosen.ravel()


def degrees(edges: np.ndarray) -> Any:
    entries = edges.T.ravel(), np.tile(np.arange(len(edges)), 2)
    return sparse.csr_array((np.ones(edges.size), entries))


def path(seed: int) -> Case:
    problem: Any = lagjax.generate("hamiltonian", 100, seed=seed)
    edges = problem.edges
    return Case(
        problem, problem.weights, partial(tree, edges), degrees(edges), np.full(100, 2), False
    )


def tour(folder: Path, name: str) -> Case:
    model: Any = lagjax.read(published.find(folder, name), problem="tsp")
    edges = model.oracle.arguments["edges"]
    limits = np.full(edges.max() + 1, 2)
    return Case(model, model.costs, partial(one_tree, edges), degrees(edges), limits, True)


def assignment(folder: Path, name: str) -> Case:
    model: Any = lagjax.read(published.find(folder, name), problem="gap")
    sizes, capacities = (model.oracle.arguments[key].astype(int) for key in ("sizes", "capacities"))
    agents, jobs = sizes.shape
    rows = sparse.csr_array(np.tile(np.eye(jobs), agents))
    return Case(
        model, model.costs, partial(knapsacks, sizes, capacities), rows, np.ones(jobs), True
    )


def optimum(case: Case) -> float:
    """Return the dual's optimum by cutting planes, with the multipliers kept in a box.

    The box moves and grows until it holds none of them back.
    """
    centre: Any = lagjax.bound(case.problem, iterations=5000, heuristic=False).multipliers
    radius = 1e-3 * np.abs(centre).mean()
    lowest = -np.inf if case.is_equation else 0
    point = centre
    cuts = []
    best = -np.inf
    while True:
        chosen = case.oracle(case.costs + point @ case.rows)
        cuts.append(np.append(case.costs @ chosen, case.rows @ chosen - case.limits))
        best = max(best, cuts[-1] @ np.append(1, point))
        table = np.array(cuts)
        box = np.column_stack([np.maximum(centre - radius, lowest), centre + radius])
        matrix = np.column_stack([np.ones(len(table)), -table[:, 1:]])
        master = linprog(
            -np.eye(1, matrix.shape[1])[0], matrix, table[:, 0], bounds=[(None, None), *box]
        )
        point = master.x[1:]
        if -master.fun - best <= 1e-9 * abs(best):
            box_prices = np.abs(
                master.upper.marginals + master.lower.marginals * np.append(0, box[:, 0] > lowest)
            )
            if box_prices.max() < 1e-7:
                return best
            centre = point
            radius *= 2


def counts(cases: list[Case], values: list[float], rules: Any, most: int = MOST) -> dict[str, Any]:
    """Return each rule's evaluations and its seconds on each case."""
    table = lagjax.sweep([case.problem for case in cases], rules, iterations=most, heuristic=False)
    efforts: dict[str, Any] = {str(rule): [] for rule in table.rules}
    for results, value in zip(table.results, values, strict=True):
        for pairs, result in zip(efforts.values(), results, strict=True):
            assert result.lower_bound and result.lower_bound <= np.ceil(value + 1e-6)
            behind = int(np.sum(result.history < (1 - NEAR) * value))
            count = behind + 1 if behind < result.iterations else most
            pairs.append((count, count * result.seconds / result.iterations))
    return {rule: np.transpose(pairs) for rule, pairs in efforts.items()}


def compared(name: str, bundle: Any, others: dict[str, Any], measure: int = 0) -> timing.Row:
    rule = min(others, key=lambda each: gmean(others[each][measure]))
    by_bundle, other = (each[measure] for each in (bundle, others[rule]))
    listed = (", ".join(f"{count:.4g}" for count in each) for each in (by_bundle, other))
    return name, *listed, gmean(other) / gmean(by_bundle), f"`{rule}`"


def slowly(case: Case, costs: np.ndarray) -> np.ndarray:
    end = time.perf_counter() + 0.01
    chosen = case.oracle(costs)
    time.sleep(max(end - time.perf_counter(), 0))
    return chosen


def rows(folder: Path) -> Any:
    families = {
        "`degree`": [path(seed) for seed in range(10, 14)],
        "Generalised assignment": [
            assignment(folder, name) for name in ("c05100", "d10100", "e10100")
        ],
        "Held–Karp": [tour(folder, name) for name in ("kroA100", "rd100", "eil101", "ch130")],
    }
    for name, cases in families.items():
        values = list(map(optimum, cases))
        others = counts(cases, values, OTHERS)
        yield compared(name, counts(cases, values, "bundle")["bundle"], others)
    slow = []
    for case in cases:
        oracle = lagjax.oracles.own(partial(slowly, case), traced=False)
        model = lagjax.Model(case.costs, oracle, rows=case.rows, lower=2, upper=2)
        slow.append(case._replace(problem=model))
    leaders = sorted(others, key=lambda rule: gmean(others[rule][0]))[:2]
    timed = counts(slow, values, ["bundle", *leaders], 700)
    yield compared("The same in Python, seconds", timed.pop("bundle"), timed, 1)


if __name__ == "__main__":
    folder = timing.parser(__doc__, instances=True).parse_args().instances
    timing.print_rows(("problem", "bundle", "the best other", "ratio", "that rule"), rows(folder))
