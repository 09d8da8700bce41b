"""Improve solutions by local search, in rounds that go on until they stop paying."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagjax._bounds.so_far import Bounds
from lagjax._model import SparseRows, StandardModel
from lagjax._model.oracles import Subsets
from lagjax._search.heuristics.backtracking import backtracking_rounds
from lagjax._search.heuristics.block_moves import BlockMoves, block_move_needs, has_block_moves
from lagjax._search.heuristics.exchanges import Tabu, cutsets
from lagjax._search.heuristics.flips import Flips, exchanged
from lagjax._search.heuristics.greedy import greedy
from lagjax._search.heuristics.layouts import layout_rounds
from lagjax._search.heuristics.neighbourhoods import (
    MOST_VERTICES,
    degree_rounds,
    degree_rounds_needs,
)
from lagjax._search.heuristics.repair import (
    LATEST_REPAIR,
    Hint,
    as_quadratic,
    guides,
    has_degree_path,
    has_pair_path,
    repair_needs,
    repaired,
)
from lagjax._search.heuristics.rotations import is_tight, rotated
from lagjax._search.heuristics.walk import Walk
from lagjax._search.state import Search
from lagjax._util.needs import Needs
from subproblems.kstab.annealing import Annealer
from subproblems.support.clock import Deadline, OutOfTime
from subproblems.support.shapes import Indices, PerVariable


@dataclass(frozen=True)
class ImproveSettings:
    """Hold the tuned numbers of the local searches."""

    # A walk gets this many rounds to become feasible.
    settling_rounds: int = 60
    # These are the fewest and the most kicks in a round.
    kicks: tuple[int, int] = (30, 2000)
    # Kicks go to this share of the most doubtful edges.
    doubtful_share: float = 0.4
    # A matrix over all pairs is built for at most this many variables.
    most_variables: int = 12_000
    # A tree with more possible exchanges is not searched exhaustively.
    most_neighbours: int = 10**7
    # A round scans this many entries, a fraction of a second, so that limits hold.
    entries_per_round: float = 3e8


_SETTINGS = ImproveSettings()


def walk_rounds(
    search: Search, root: Bounds | None, guide: PerVariable, deadline: Deadline
) -> Iterator[list[Indices]]:
    """Yield the trees of a `Walk`, from the best tree or else from ever noisier greedy ones."""
    model = search.model
    random = search.random
    prices = root.prices if root else None
    ranks = np.argsort(np.argsort(guide)) + model.count
    for attempt in itertools.count():
        start = search.solution
        if start is None:
            costs = ranks * random.lognormal(0, min(0.05 * attempt, 0.5), len(ranks))
            start = rotated(model, costs, deadline, 1 + attempt) if is_tight(model) else None
            start = greedy(model, costs, deadline) if start is None else start
        walk = Walk(model, start, guide, prices, random, deadline)
        if walk.settle(_SETTINGS.settling_rounds, deadline):
            break
        yield []
    while doubtful := walk.doubtful():
        likely = doubtful[: max(int(_SETTINGS.doubtful_share * len(doubtful)), _SETTINGS.kicks[0])]
        count = int(np.clip(len(doubtful) // 2, *_SETTINGS.kicks))
        drawn = [likely[at] for at in random.integers(len(likely), size=count).tolist()]
        walk.descend(drawn, deadline)
        for edge in drawn:
            if deadline.left:
                walk.kick(edge, likely)
        yield [walk.tree]


Rounds = Iterator[list[Indices]]


def improve(
    search: Search,
    root: Bounds | None,
    deadline: Deadline,
    patience: int,
    *,
    most_rounds: float = math.inf,
) -> None:
    """Repair the root's relaxation into solutions, and then search locally from them.

    The search stops after `patience` rounds with no better solution, plus twice as many as it took
    to find the best.
    """
    offer_repairs(search, root)
    search_locally(search, root, deadline, patience, most_rounds=most_rounds)
    if search.wanted > 1:
        _offer_neighbours(search)


def search_locally(
    search: Search,
    root: Bounds | None,
    deadline: Deadline,
    patience: int,
    *,
    once: bool = False,
    most_rounds: float = math.inf,
) -> None:
    """Run the model's local search. With `once`, it ends at its first better solution."""
    local = local_search_for(search.model, search.solution is not None)
    needs = local.needs(search.model)
    if search.closed or not deadline.affords(needs.seconds):
        return
    if not needs.fits(search.machine.memory_limit):
        return
    rounds = local.rounds(search, root, guides(search.model, root)[0], deadline)
    done = 0
    last_gain = 0
    while not search.closed and deadline.left and done < min(patience + 3 * last_gain, most_rounds):
        try:
            solutions = next(rounds)
        except (StopIteration, OutOfTime):
            return
        done += 1
        for solution in solutions:
            if search.offer_solution(solution):
                last_gain = done
        if once and last_gain:
            return


def offer_repairs(search: Search, root: Bounds | None, most: int = 2, share: float = 1) -> None:
    """Offer the repairs of the `root`'s best guides, each in this share of the time left."""
    model = search.model
    for guide in guides(model, root)[:most]:
        if not search.closed and may_repair(search, model):
            prices, point = (root.prices, root.primal) if root else (None, None)
            search.offer_solution(
                repaired(model, Hint(guide, _with_grace(search).share(share), prices, point))
            )


def may_repair(search: Search, model: StandardModel) -> bool:
    """Tell whether a repair fits. A first solution is worth a moment past the time limit."""
    needs = repair_needs(model)
    deadline = _with_grace(search) if search.solution is None else search.deadline
    return deadline.affords(needs.seconds) and needs.fits(search.machine.memory_limit)


def _with_grace(search: Search) -> Deadline:
    """Return the search's deadline, with a little more time for a last repair."""
    return replace(search.deadline, seconds=search.deadline.seconds + LATEST_REPAIR)


def _offer_neighbours(search: Search) -> None:
    """Offer the cheapest trees one exchange from the best, so that a list has a cutoff early."""
    model = search.model
    tree = search.solution
    if (
        tree is None
        or not model.spans
        or len(tree) * model.num_variables > _SETTINGS.most_neighbours
    ):
        return
    places, edges = np.nonzero(cutsets(model.num_vertices, model.edges, tree))
    changes = model.weights[edges] - model.weights[tree[places]]
    if model.pair_costs is not None:
        weights, pairs = as_quadratic(model)
        marginal = weights + pairs[tree].sum(axis=0)
        changes = marginal[edges] - pairs[tree[places], edges] - marginal[tree[places]]
    for at in np.argsort(changes, kind="stable")[: 3 * len(tree) + 10 * search.wanted]:
        if search.deadline.left:
            search.offer_solution(np.append(np.delete(tree, places[at]), edges[at]))


def _layout_rounds(
    search: Search, root: Bounds | None, _: PerVariable, deadline: Deadline
) -> Rounds:
    """Yield layouts from local search, guided by the root's average solution."""
    if search.is_near:  # Dives do better here.
        return iter(())
    point = root.primal if root else None
    return layout_rounds(search.model.loads, point, search.random, deadline)


def _tabu_rounds(
    search: Search, root: Bounds | None, guide: PerVariable, deadline: Deadline
) -> Rounds:
    """Yield the best tree of each round of tabu searches.

    Each search goes on where it ended, but now and then one starts anew near the relaxation.
    """
    model = search.model
    random = search.random
    tabu = Tabu(model, *as_quadratic(model))
    ranks = np.argsort(np.argsort(guide))
    affordable = _SETTINGS.entries_per_round / (tabu.width * math.prod(tabu.sizes)) + 1
    moves = int(min(20 * model.count, affordable))

    def fresh() -> Indices:
        return greedy(model, (ranks + model.count) * random.lognormal(0, 0.3, len(ranks)))

    def restart() -> Indices:
        if search.solution is not None and random.random() < 0.5:
            return search.solution
        return fresh()

    trees = [greedy(model, guide), *(fresh() for _ in range(tabu.width - 1))]
    strictness = 1.0
    while True:
        met, trees = tabu.run(trees, moves, strictness, random)
        strictness = max(strictness / 1.2, 0.6) if met else min(strictness * 1.1, 1e5)
        if random.random() < 0.05 * tabu.width:
            trees[random.integers(len(trees))] = restart()
        yield sorted(met, key=model.cost)[:1]


def _block_rounds(
    search: Search, root: Bounds | None, _: PerVariable, deadline: Deadline
) -> Rounds:
    """Yield solutions from moves between blocks, priced by the root's multipliers."""
    prices = root.prices if root and root.prices and root.prices.are_sound else None
    multipliers = prices.by_rows.get(SparseRows) if prices else None
    return BlockMoves(search.model, multipliers, search.random).rounds(deadline)


def _exchange_rounds(
    search: Search, root: Bounds | None, guide: PerVariable, deadline: Deadline
) -> Rounds:
    """Repair ever other points near the relaxation's, and yield each after a descent.

    With no pair costs there is one descent, and for subsets a search by flips.
    """
    model = search.model
    prices = root.prices if root else None
    point = np.zeros(model.num_variables) if root is None or root.primal is None else root.primal
    start = search.solution
    while model.num_variables <= _SETTINGS.most_variables:
        if start is not None and model.is_feasible(start):
            yield [exchanged(model, start, guide, deadline)]
        else:
            yield []
        if model.pair_costs is None:
            break
        noise = search.random.random(len(point)) ** 4
        start = repaired(model, Hint(guide, deadline, prices, (point + noise) / 2))
    # A poor solution misleads the dives, which do far better where the oracle has a structure.
    if model.pair_costs is None and isinstance(model.oracle, Subsets):
        costs = prices.prices if prices and prices.are_sound else model.weights
        if search.solution is None:
            yield from backtracking_rounds(model, costs, point, search.random, deadline)
        yield from _flip_rounds(search, costs, deadline)


def _flip_rounds(search: Search, prices: PerVariable, deadline: Deadline) -> Rounds:
    """Yield solutions from flips of variables, which begin at the best solution if any."""
    model = search.model
    start = model.oracle.cheapest(prices) if search.solution is None else search.solution
    flips = Flips.near(model, prices, start, 1)
    while flips:
        yield flips.explore(search.upper_bound, search.random, deadline)


def _annealing_rounds(search: Search, *_: object) -> Rounds:
    """Yield the stable sets that annealing finds in each round."""
    model = search.model
    annealer = Annealer(model.conflicts.matrix(), model.count)
    starts = np.zeros((4, len(model.weights)), bool)
    sweeps = annealer.affordable_sweeps(200)
    while True:
        stable_sets = annealer.run(
            model.weights, starts, sweeps, [0.1, 0.2, 0.3, 0.6], search.random
        )
        yield [np.flatnonzero(each) for each in stable_sets]


# The rest is the table of local searches.


@dataclass(frozen=True, kw_only=True)
class LocalSearch:
    """A local search is a heuristic that improves solutions in rounds."""

    name: str
    applies: Callable[[StandardModel], bool]
    # The rounds start from a root and a guide.
    rounds: Callable[[Search, Bounds | None, PerVariable, Deadline], Rounds]
    needs: Callable[[StandardModel], Needs]
    needs_solution: bool = False  # It needs a solution to start from.
    precedes_root: bool = False  # A first solution is hard to come by, so it starts before a bound.
    gains_from_dive: bool = False  # Its exchanges alone stay far off where many rows are broken.


def _sparse_needs(model: StandardModel) -> Needs:
    """Estimate the needs of a repair, with memory enough for lists of the conflicts."""
    needs = repair_needs(model)
    size = model.num_variables + len(model.conflicts.pairs)
    return needs._replace(memory=max(needs.memory, 400 * size))


def _matrix_needs(model: StandardModel) -> Needs:
    return Needs.measured(3e-8 * model.num_variables**2, 0, 40 * model.num_variables**2)


def _fits_matrix(model: StandardModel) -> bool:
    return model.num_variables <= _SETTINGS.most_variables and model.oracle.count is not None


# The first local search that applies is used.
LOCAL_SEARCHES = [
    LocalSearch(
        name="layouts",
        applies=lambda model: model.has_loads,
        rounds=_layout_rounds,
        precedes_root=True,
        needs=_sparse_needs,
    ),
    LocalSearch(
        name="block moves", applies=has_block_moves, rounds=_block_rounds, needs=block_move_needs
    ),
    LocalSearch(
        name="exchanges",
        applies=lambda model: model.is_general,
        rounds=_exchange_rounds,
        needs=_sparse_needs,
    ),
    LocalSearch(
        name="neighbourhoods",
        applies=lambda model: has_degree_path(model) and model.num_vertices <= MOST_VERTICES,
        rounds=lambda *arguments: degree_rounds(*arguments),
        needs=degree_rounds_needs,
        needs_solution=True,
    ),
    LocalSearch(
        name="tabu",
        applies=lambda model: has_pair_path(model) and _fits_matrix(model),
        rounds=_tabu_rounds,
        needs=_matrix_needs,
    ),
    LocalSearch(
        name="walk",
        applies=lambda model: model.spans,
        rounds=walk_rounds,
        needs=_sparse_needs,
        gains_from_dive=True,
    ),
    LocalSearch(
        name="annealing", applies=_fits_matrix, rounds=_annealing_rounds, needs=_matrix_needs
    ),
    LocalSearch(
        name="none", applies=lambda model: True, rounds=lambda *_: iter(()), needs=lambda _: Needs()
    ),
]


def local_search_for(model: StandardModel, has_solution: bool) -> LocalSearch:
    """Return the first local search that applies, and that can start."""
    usable = (each for each in LOCAL_SEARCHES if has_solution or not each.needs_solution)
    return next(each for each in usable if each.applies(model))
