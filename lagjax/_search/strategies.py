"""Run the general methods of `solve`: each bounds the root, looks for solutions, and searches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.methods import (
    BOUNDS,
    fits,
    is_easy_for_scip,
    single_method,
    suits_cheap_nodes,
    suits_scip,
    suits_sdp,
)
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._model import DegreeLimits, Fixings, StandardModel
from lagjax._model.crossings import Crossings
from lagjax._proofs.proof_log import ProofStep
from lagjax._search.branch_and_bound import BranchAndBound
from lagjax._search.cluster import run_on_workers
from lagjax._search.compiled.engine import why_not_compilable
from lagjax._search.compiled.passes import CompiledSearch
from lagjax._search.dives import Dive, dive, dive_in_core
from lagjax._search.heuristics.block_moves import has_block_moves
from lagjax._search.heuristics.improve import improve, local_search_for
from lagjax._search.heuristics.layouts import from_strings, polished, quick_layout
from lagjax._search.nodes import Bounder, Expansion, bounding, for_nodes, priced
from lagjax._search.regions import improve_regions
from lagjax._search.roots import bound_root, opening
from lagjax._search.scip_search import MOST_EDGES
from lagjax._search.state import Frontier, Node, Plan, Search
from lagjax._util.needs import Needs
from subproblems.support.clock import Deadline


@dataclass(frozen=True)
class StrategySettings:
    """Hold the tuned numbers that steer a search from its root."""

    # The root runs on while its bound climbs by this share of the gap.
    least_climb: float = 0.02
    # With no solution, the gap is taken to be this share of the bound.
    guessed_gap: float = 0.01
    # A root that still climbs gets this many times its iterations.
    longer_root: int = 16
    # A program for fewer variables would take longer to compile than it saves.
    few_variables: int = 512
    # With more variables left for each of a solution's, a better one is worth a new start.
    far_ratio: int = 8
    # A search is worth its share of the time only if that allows this many nodes.
    few_nodes: int = 50
    # Solutions with fewer variables are not worth a dive.
    least_to_dive: int = 20
    # Beside the compiled search, the host's heuristics get this share of the time left.
    heuristic_share: float = 0.4
    # A root that met its time limit while it still climbed gets this share of the time left.
    slow_root_share: float = 0.7
    # The heuristics' first turn has this many rounds of local search.
    first_rounds: int = 3
    # With blocks, that turn comes after this many iterations, since it often ends the search.
    block_iterations: int = 1024
    # Their solutions are mostly better than the search's, so each turn has this many times more.
    block_round_growth: int = 5
    # Annealing strings takes at most this share of the time left.
    annealing_share: float = 0.35
    # It runs only while the relative gap is above this.
    annealing_gap: float = 3e-3
    # One cooling makes this many proposals for each two vertices.
    proposals: int = 600
    # A layout that must have strings gets this many coolings.
    coolings: int = 3


_SETTINGS = StrategySettings()


def explore(
    search: Search, plan: Plan, opening: Sequence[ProofStep] = (), until: float = -math.inf
) -> None:
    """Search on the host from a new root, until the end or a solution below `until`.

    The `opening` steps of the proof lead to the plan's variables.
    """
    bounder = Bounder.of(search.model, plan)
    model = bounder.formulation.model
    root = Expansion(search, bounder)
    root.keep(Node(-math.inf, (), model.oracle.base_fixings()))
    search.record([*opening, *root.steps])
    search.frontier = Frontier(plan, root.nodes)
    _run(search, search.frontier, bounder, until)


def go_on(search: Search, frontier: Frontier) -> None:
    """Finish a saved search, in the way in which it was begun."""
    if frontier.plan.target is None:
        _run(search, frontier, Bounder.of(search.model, frontier.plan), -math.inf)
    else:
        CompiledSearch(search, frontier.plan).run(frontier)


def abandon(search: Search) -> None:
    """Drop the open nodes. The next tree starts from the bound that this one has reached."""
    search.record([ProofStep("restart")])
    search.frontier = None


def _run(search: Search, frontier: Frontier, bounder: Bounder, until: float) -> None:
    """Run branch-and-bound on the cluster if there is one, and else here."""
    if search.cluster:
        run_on_workers(search, frontier, until)
    else:
        BranchAndBound(search, frontier, bounder).run(until)


# The next part runs the compiled search, for the linear bounds.


def compiles(model: StandardModel, method: Method) -> bool:
    """Tell whether a search by this bound runs in the compiled loop."""
    return method.dualises_rows and not why_not_compilable(model)


def compiled_search(search: Search, method: Method) -> None:
    """Bound the root on the host, and search below it. Heuristics get a share of the time."""
    strategy = _strategy_for(search.model)
    root = opening(search, 0.3, strategy.first_iterations)
    if not (root and strategy.searches_first):
        _improve_briefly(search, root, search.deadline, _SETTINGS.first_rounds)
    if root and search.running and method.narrows and _is_climbing(search, root):
        root = _longer_root(search, method, root)
    if root:
        _search_compiled(search, method, root)


def _improve_briefly(search: Search, root: Bounds | None, deadline: Deadline, rounds: int) -> None:
    """Run at most so many rounds of local search, so that they can take turns with a search."""
    improve(search, root, deadline.share(0.3), rounds, most_rounds=rounds)


def _search_compiled(search: Search, method: Method, root: Bounds) -> None:
    """Run the compiled search below a root, with the host's heuristics as its aid."""

    def aid(calls: int) -> None:
        deadline = search.deadline.share(_SETTINGS.heuristic_share)
        rounds = _SETTINGS.first_rounds * _strategy_for(search.model).round_growth ** calls
        _improve_briefly(search, root, deadline, rounds)
        if not calls:
            dive_in_core(search, root, deadline, 4, only_if_large=True)

    if search.running:
        plan = Plan(method.name, root.multipliers)
        CompiledSearch(search, plan, root.primal, aid).run()


# The next part searches on the host, for capacities and for oracles in plain Python. The root fixes
# most variables of a dense model, so the search runs on the rest. It starts again when a better
# solution fixes far more of them.


def narrowing_search(search: Search, method: Method) -> None:
    """Bound the root, look for solutions, and search on the variables that the root leaves."""
    root = opening(search, 0.3)
    improve(search, root, search.deadline.share(0.3), 2)
    if root is None:
        return
    if search.running and _is_climbing(search, root):
        root = _longer_root(search, method, root)
        improve(search, root, search.deadline.share(0.3), 2)
    search_unfixed_variables(search, method, root)


def search_unfixed_variables(search: Search, method: Method, root: Bounds) -> None:
    """Search on the variables that the root's prices leave, and again as those become fewer."""
    needs = method.node_needs(search.model)
    if search.repairs:
        _strategy_for(search.model).before_branching(search, root, needs)
    while search.running and root.prices and search.affords(needs):
        if search.frontier:
            abandon(search)
        _search_once(search, method, root, root.prices)
        if search.cut_short:
            return


def _search_once(search: Search, method: Method, root: Bounds, prices: Prices) -> None:
    """Search one tree on the variables that are left, and stop early at a far better solution."""
    model = search.model
    none = Fixings.none(model.num_variables)
    best = prices.cheapest(model, None)
    if best[0] > search.cutoff:
        search.record(bounding((), method.checker, root))
        return search.prove(best[0])
    if not model.oracle.narrows:
        return explore(search, Plan(method.name, root.multipliers))
    fixings = none.forbidding(priced(model, none, prices, best, search.cutoff).forbidden)
    opening = [*bounding((), method.checker, root, (none, fixings)), ProofStep("narrow")]
    kept = np.flatnonzero(~fixings.forbidden)
    if not len(kept):
        return explore(search, Plan(method.name, root.multipliers))
    until = -math.inf
    few = _strategy_for(model).few_variables
    if search.solution is None:
        until = math.inf if few and len(kept) > few else until
    elif len(kept) > max(_SETTINGS.far_ratio * (len(search.solution) + 1), few):
        until = (search.upper_bound + root.lower_bound) / 2
    explore(search, Plan(method.name, root.multipliers, kept), opening, until)


def _is_climbing(search: Search, root: Bounds) -> bool:
    """Tell whether the later half of the root's iterations closed a good part of the gap."""
    if root.status not in ("iteration_limit", "time_limit") or not len(root.history):
        return False
    gain = root.history[-1] - root.history[len(root.history) // 2]
    if search.solution is None:
        return gain > _SETTINGS.least_climb * _SETTINGS.guessed_gap * abs(search.lower_bound)
    return gain > _SETTINGS.least_climb * (search.upper_bound - search.lower_bound)


def _longer_root(search: Search, method: Method, root: Bounds) -> Bounds:
    """Run the root on for more iterations, since nodes get too few to make up for it."""
    needs = method.needs(search.model)
    if not search.affords(needs):
        return root
    formulation = method.formulation(search.model)
    iterations = _SETTINGS.longer_root * root.iterations
    # Where even the first run had no time for its iterations, there is little for any nodes.
    share = _SETTINGS.slow_root_share if root.status == "time_limit" else 0.3
    return bound_root(search, method, formulation, iterations, share, start=root.multipliers)


# The next part has the methods for any model.


def _try_without_crossings(search: Search) -> None:
    """Offer a tree found without the crossings, which is quick, and short trees seldom cross."""
    model = search.model
    limits = model.find(DegreeLimits)
    if not (limits and model.find(Crossings) and search.repairs and search.solution is None):
        return
    if (plain := replace(model, sides=(limits,))).has_only(DegreeLimits):
        deadline = search.deadline.share(0.3)
        inner = Search(model=plain, deadline=deadline, machine=search.machine, random=search.random)
        improve(inner, opening(inner, 0.5), inner.deadline, 2)
        search.offer_solution(inner.solution)


def heuristic(search: Search) -> None:
    """Bound the root briefly, and spend the rest of the time on the model's heuristics."""
    _try_without_crossings(search)
    root = opening(search, 0.2)
    _dive_if_it_pays(search, root, 0.5)
    _strategy_for(search.model).heuristic(search, root)


def quick(search: Search) -> None:
    """Find a good solution with no relaxation. The bound stays the trivial one."""
    _strategy_for(search.model).quick(search)


def branch_and_bound(search: Search, bound: str | None = None) -> None:
    """Solve by branch-and-bound with the named `bound`, or with the one that suits the model."""
    model = search.model
    linear, _ = look_up(model, single_method(model, search.machine.memory_limit), BOUNDS)
    if compiles(model, linear) and (bound or _best_bound(search, linear)) == linear.name:
        return compiled_search(search, linear)
    if narrowing := _narrowing(model, bound):
        return narrowing_search(search, narrowing)
    _try_without_crossings(search)
    first = None if bound else opening(search, 0.1)
    if not search.running:
        return
    method, _ = look_up(model, bound or _best_bound(search, linear), BOUNDS)
    needs = method.needs(model)
    needs.require(method.name, search.machine.memory_limit)
    if not search.affords(needs):
        return improve(search, first, search.deadline, _patience(search))
    formulation = method.root_formulation(model)
    # With these, the root runs the nodes' compiled program.
    machine = for_nodes(search.machine, formulation)
    fixings = model.oracle.base_fixings()
    root = bound_root(search, method, formulation, method.root_iterations, 0.5, machine, fixings)
    improve(search, root, search.deadline.share(0.2), _patience(search))
    if compiles(model, method):
        _search_compiled(search, method, root)
    elif search.running:
        multipliers = root.multipliers
        explore(
            search,
            Plan(method.name, None if multipliers is None else formulation.exported(multipliers)),
        )


def below_root(search: Search, method: str, root: Bounds) -> None:
    """Branch from the multipliers that `bound` has found by this method, with no new root."""
    if compiles(search.model, entry := look_up(search.model, method, BOUNDS)[0]):
        _search_compiled(search, entry, root)
    elif narrowing := _narrowing(search.model, method):
        search_unfixed_variables(search, narrowing, root)
    else:
        explore(search, Plan(method, root.multipliers))


def _narrowing(model: StandardModel, bound: str | None) -> Method | None:
    """Return the first method whose multipliers stay valid when variables are left out."""
    fitting = (each for each in BOUNDS if each.narrows and each.applies(model))
    return next((each for each in fitting if bound in (None, each.name)), None)


def cutting(
    program: Callable[..., None], exact_bound: str | None, search: Search, **options: str
) -> None:
    """Run a `program` on SCIP, from the root's bounds.

    SCIP sees the costs to 22 bits. Any further ones are left to a search with `exact_bound`,
    or with the model's linear bound.
    """
    model = search.model
    # Past SCIP's size, the bound and the heuristic may well be all that there is.
    is_large = len(model.weights) > MOST_EDGES
    _try_without_crossings(search)
    root = opening(search, 0.3 if is_large else 0.1)
    _dive_if_it_pays(search, root, 0.7 if is_large else 0.1)
    improve(search, root, search.deadline.share(0.7 if is_large else 0.15), _patience(search))
    if not search.running:
        return
    program(search, root, **options)
    unfinished = search.running and not (search.cut_short or search.deadline.full.is_set())
    exact_bound = exact_bound or single_method(model)
    if unfinished and fits(model, exact_bound, search.machine.memory_limit):
        branch_and_bound(search, exact_bound)


def _dive_if_it_pays(search: Search, root: Bounds | None, share: float) -> None:
    """Dive from the root if the model's local search would stay far off by itself."""
    model = search.model
    is_far_off = local_search_for(model, search.solution is not None).gains_from_dive
    if not (
        is_far_off and model.pair_costs is None and model.oracle.most >= _SETTINGS.least_to_dive
    ):
        return
    name = single_method(model, search.machine.memory_limit)
    if root and search.running and look_up(model, name, BOUNDS)[0].searches:
        bounder = Bounder.of(model, Plan(name, root.multipliers))
        first = Dive(Fixings.none(model.num_variables), root)
        dive(search, bounder, [first], search.machine, search.deadline.share(share))


def _best_bound(search: Search, linear: Method) -> str:
    """Name the bound with which a search is likely to end soonest."""
    model = search.model
    sdp = suits_sdp(model, search.deadline.left, search.machine.memory_limit / 2)
    if model.pair_costs is not None:
        near = search.upper_bound - search.lower_bound < 0.02 * abs(search.upper_bound)
        return "sdp" if sdp and not near else "rlt"
    is_enough = suits_scip(model) or (compiles(model, linear) and suits_cheap_nodes(model))
    return "sdp" if sdp and not is_enough else linear.name


def _patience(search: Search) -> int:
    """Return the rounds of local search: more for a wide gap, where a long search would follow."""
    gap = 1.0
    if search.solution is not None:
        gap = (search.upper_bound - search.lower_bound) / (abs(search.upper_bound) or 1)
    return int(np.clip(gap * search.model.oracle.most * 4, 2, 30))


# The last part says how the heuristics follow each other.


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """A strategy orders the heuristics and shares the time out, for the models that it suits."""

    name: str
    applies: Callable[[StandardModel], bool]
    # The method `heuristic` runs this after its root.
    heuristic: Callable[[Search, Bounds | None], None]
    before_branching: Callable[[Search, Bounds, Needs], None] = lambda search, root, needs: None
    quick: Callable[[Search], None] = lambda search: improve(search, None, search.deadline, 2)
    # If given, a search on more variables starts again on fewer once it has a first solution.
    few_variables: int = 0
    # The compiled search mostly finds solutions sooner than the heuristics.
    searches_first: bool = False
    # The root gets this many iterations before the heuristics, if not all of them.
    first_iterations: int | None = None
    round_growth: int = 2  # Each turn of the heuristics has this many times the rounds of the last.


def _lay_out(search: Search, root: Bounds | None) -> None:
    """Improve a layout by local search, dives, annealing and then region by region."""
    if root is None:
        return _exchange_and_dive(search, root)
    improve(search, root, search.deadline.share(0.5), 2)
    dive_in_core(search, root, search.deadline, 0)
    _anneal(search, root, search.deadline.share(_SETTINGS.annealing_share))
    improve_regions(search, root, search.deadline)


def _lay_out_before_branching(search: Search, root: Bounds, needs: Needs) -> None:
    """Improve a layout, but leave time for branching if that could bound enough nodes."""
    dive_in_core(search, root, search.deadline.share(0.3), 0)
    _anneal(search, root, search.deadline.share(_SETTINGS.annealing_share))
    can_branch = search.deadline.affords(_SETTINGS.few_nodes * needs.seconds)
    improve_regions(search, root, search.deadline.share(0.7 if can_branch else 1))


def _anneal(search: Search, root: Bounds, deadline: Deadline) -> None:
    """Anneal strings while the gap is wide, and let them grow any branches that pay."""
    oracle = search.model.loads
    if oracle.most < _SETTINGS.least_to_dive:
        return
    for _ in range(_SETTINGS.coolings if oracle.network.has_strings else 1):
        gap = (search.upper_bound - search.lower_bound) / (abs(search.lower_bound) or 1)
        if not (search.running and deadline.left and gap > _SETTINGS.annealing_gap):
            return
        proposals = _SETTINGS.proposals * oracle.most
        strings = from_strings(oracle, root.primal, proposals, search.random, deadline.share(0.7))
        search.offer_solution(strings)
        if strings is not None:
            search.offer_solution(polished(oracle, strings, search.random, deadline))


def _lay_out_quickly(search: Search) -> None:
    """Offer a layout from the quick heuristic, which starts at the best one so far."""
    layout = quick_layout(search.model.loads, search.solution, search.random, search.deadline)
    search.offer_solution(layout)


def _exchange_and_dive(search: Search, root: Bounds | None) -> None:
    """Improve the solution by local search for half the time, and then by dives."""
    improve(search, root, search.deadline.share(0.5), 30)
    dive_in_core(search, root, search.deadline, 10)


def _search_locally(search: Search, root: Bounds | None) -> None:
    improve(search, root, search.deadline, 100)


# The first strategy that applies is followed.
STRATEGIES = [
    Strategy(
        name="networks",
        applies=lambda model: model.has_loads,
        heuristic=_lay_out,
        quick=_lay_out_quickly,
        before_branching=_lay_out_before_branching,
        few_variables=_SETTINGS.few_variables,
    ),
    Strategy(
        name="blocks",
        applies=has_block_moves,
        heuristic=_exchange_and_dive,
        first_iterations=_SETTINGS.block_iterations,
        round_growth=_SETTINGS.block_round_growth,
    ),
    Strategy(
        name="rows",
        applies=lambda model: model.is_general,
        heuristic=_exchange_and_dive,
        searches_first=True,
    ),
    Strategy(
        name="crowded conflicts",
        applies=lambda model: not is_easy_for_scip(model),
        heuristic=_search_locally,
        searches_first=True,
    ),
    Strategy(name="local search", applies=lambda model: True, heuristic=_search_locally),
]


def _strategy_for(model: StandardModel) -> Strategy:
    """Return the first strategy that applies to the model."""
    return next(each for each in STRATEGIES if each.applies(model))
