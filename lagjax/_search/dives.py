"""Dive for solutions: force the likeliest free variables, bound again, and go on down.

A dive only offers solutions, since the bounds on the way hold for part of the problem alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._bounds.core import promising
from lagjax._bounds.methods import single_method
from lagjax._bounds.presets import GENERAL, core_size
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._model import Fixings, StandardModel
from lagjax._runtime.devices import Machine
from lagjax._runtime.task import Task
from lagjax._search.nodes import Bounder, by_reduced_cost, for_nodes, priced
from lagjax._search.roots import run_all
from lagjax._search.state import Plan, Search
from lagjax.rules import Momentum, Rule
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, PerVariable


@dataclass(frozen=True)
class DiveSettings:
    """Hold the tuned numbers of the dives for solutions."""

    # Each bound of a dive gets this many iterations.
    iterations: int = 100
    # Variables between these values are fixed; one nearer to 1 leaves room for later steps.
    fractional: tuple[float, float] = (0.3, 0.97)
    # With fewer variables, the search's own dives are quick enough.
    many_variables: int = 5000
    # A dive in a network keeps this many variables for each vertex.
    variables_per_vertex: int = 40
    # A bold dive fixes this share of the candidates in each step.
    bold_share: float = 0.3
    # A variable that is used this much is no longer fractional.
    whole_use: float = 0.9
    # A variable that is used more than this is a candidate.
    likely_use: float = 0.5
    # A dive makes at most this many steps.
    most_steps: int = 40
    # A run that holds more numbers counts as heavy.
    heavy_numbers: int = 2**14
    # A dive repairs its point once in this many steps.
    repair_interval: int = 4


_SETTINGS = DiveSettings()
_RULE = Momentum(size=0.3, momentum=0.9, reach=7)


class Dive(NamedTuple):
    """A dive is at one node on its way down."""

    fixings: Fixings
    bounds: Bounds  # These bounds are within the fixings, or within fewer if the dive `is_fresh`.
    share: float = 0.2  # Each step fixes this share of the fractional variables.
    is_fresh: bool = False


@dataclass(frozen=True, kw_only=True)
class Diver:
    """A diver says how a dive goes down in the models that it applies to."""

    name: str
    applies: Callable[[StandardModel], bool]
    # This tightens fixings. It takes the search, the nodes' model, the fixings, their average point
    # and a share.
    deeper: Callable[[Search, StandardModel, Fixings, PerVariable, float], Fixings | None]
    # This returns fixings that keep part of a solution.
    keeping: Callable[[StandardModel, Fixings, Indices], Fixings]
    core: Callable[[Search, Prices, PerVariable], Indices | None] = lambda search, prices, point: (
        None
    )
    most_steps: int = _SETTINGS.most_steps
    rule: Rule | None = None  # By default the dives use the nodes' rule.
    # Each bound gets this many iterations; with None, as many as a node.
    iterations: int | None = _SETTINGS.iterations
    fixes_by_prices: bool = True  # Reduced costs fix variables before each step.
    # It still repairs once the search has a solution near its bound.
    repairs_when_near: bool = True
    between_rounds: bool = True  # A branch-and-bound dives from its nodes.


def dives_at_once(bounder: Bounder) -> int:
    """Return how many dives fill the nodes' lanes."""
    formulation = bounder.formulation
    is_heavy = (
        formulation.footprint.asks_host or formulation.footprint.numbers > _SETTINGS.heavy_numbers
    )
    return 2 if is_heavy else 8


def dive(
    search: Search, bounder: Bounder, dives: Sequence[Dive], machine: Machine, deadline: Deadline
) -> int:
    """Take these dives down together, and return how many bounds that took."""
    model = bounder.formulation.model
    diver = diver_for(model)
    bounded = 0
    for step in range(1, diver.most_steps):
        if search.closed or not deadline.left > bounder.needs.seconds:
            break
        deeper = [(each, _deeper(search, model, each)) for each in dives]
        for each, fixings in deeper:
            is_due = step % _SETTINGS.repair_interval == 1 and (
                diver.repairs_when_near or not search.is_near
            )
            if step > 1 and (fixings is None or is_due):
                bounder.repair(search, each.fixings, each.bounds)
        dives = [
            each._replace(fixings=fixings, is_fresh=False) for each, fixings in deeper if fixings
        ]
        if not dives:
            break
        outcomes = run_all(
            search, [_task(search, bounder, each, deadline) for each in dives], machine
        )
        bounded += len(outcomes)
        for each, outcome in zip(dives, outcomes, strict=True):
            bounder.offer(search, outcome.solution)
            if outcome.lower_bound > search.cutoff:
                bounder.repair(search, each.fixings, each.bounds)
        dives = [
            each._replace(bounds=outcome)
            for each, outcome in zip(dives, outcomes, strict=True)
            if outcome.lower_bound <= search.cutoff and outcome.multipliers is not None
        ]
    return bounded


def _task(search: Search, bounder: Bounder, each: Dive, deadline: Deadline) -> Task:
    """Describe the run that bounds a dive's next step, from its last multipliers."""
    formulation = bounder.formulation
    diver = diver_for(formulation.model)
    return Task(
        search.model.name,
        Bounds(formulation.model),
        formulation,
        diver.rule or formulation.node_rule(),
        diver.iterations or formulation.node_iterations,
        time_limit=deadline.left,
        start=each.bounds.multipliers,
        fixings=each.fixings,
        cutoff=search.cutoff,
        needs=bounder.needs,
    )


def _deeper(search: Search, model: StandardModel, each: Dive) -> Fixings | None:
    """Return a dive's next fixings, or None if it has come to its end."""
    fixings: Fixings | None = each.fixings
    if each.is_fresh:
        return fixings
    if (point := each.bounds.primal) is None:
        return None
    diver = diver_for(model)
    if diver.fixes_by_prices and each.bounds.prices:
        fixings = by_reduced_cost(model, each.fixings, each.bounds.prices, search.cutoff)
    return fixings and diver.deeper(search, model, fixings, point, each.share)


def _with_likeliest(
    search: Search, model: StandardModel, fixings: Fixings, point: PerVariable, share: float
) -> Fixings | None:
    """Force the likeliest of the fractional variables, as far as they plainly fit."""
    return _with_most(model, fixings, _likeliest(fixings, point, _SETTINGS.fractional[0], share, 2))


def _with_shaken(
    search: Search, model: StandardModel, fixings: Fixings, point: PerVariable, share: float
) -> Fixings | None:
    """Force variables that are likely in a noisy point, and fewer if the rows refuse them."""
    shaken = point * search.random.lognormal(0, 0.1, len(point)) ** (1 - point)
    likely = _likeliest(fixings, np.minimum(shaken, np.maximum(point, 0.96)), 0.05, share, 1)
    likely = likely[: max(int(np.sum(point[likely] > 0.5)), 1)]
    while len(likely):
        if deeper := _with_most(model, fixings, likely):
            return deeper
        if len(likely) == 1:
            return model.propagate(fixings.forbidding(np.arange(len(point)) == likely[0]))
        likely = likely[: len(likely) // 2]
    return None


def _with_arcs(
    search: Search,
    model: StandardModel,
    fixings: Fixings,
    point: PerVariable,
    share: float,
) -> Fixings | None:
    """Take the likeliest arcs of a network, with their loads left open."""
    oracle = model.loads
    shares = oracle.shares(fixings, point)
    is_open = oracle.rivalled(fixings)
    shaken = shares * search.random.lognormal(0, 0.1, len(shares)) ** (1 - shares)
    fractional = np.flatnonzero(is_open & (shares > 0.05) & (shares < _SETTINGS.whole_use))
    if not len(fractional):
        fractional = np.flatnonzero(is_open & (shares > 0.05))
        share = 1
    ranked = fractional[np.argsort(-shaken[fractional], kind="stable")]
    likely = ranked[: max(int(share * np.sum(shares[ranked] > _SETTINGS.likely_use)), 1)]
    return model.propagate(oracle.taking(fixings, likely)) if len(likely) else None


def _likeliest(
    fixings: Fixings, point: PerVariable, low: float, share: float, least: int
) -> Indices:
    """Return the likeliest fractional variables above `low`: a share, and `least` or more."""
    fractional = np.flatnonzero(fixings.free & (point > low) & (point < _SETTINGS.fractional[1]))
    ranked = fractional[np.argsort(-point[fractional], kind="stable")]
    return ranked[: max(int(share * np.sum(point[ranked] > _SETTINGS.fractional[0])), least)]


def _with_most(model: StandardModel, fixings: Fixings, wanted: Indices) -> Fixings | None:
    """Force each `wanted` variable that plainly fits beside those before it."""
    if not len(wanted):
        return None
    tallies = [constraint.tally() for constraint in model.constraints]
    forced = fixings.forced.copy()
    for variable in np.append(np.flatnonzero(forced), wanted).tolist():
        if all(tally.allows(variable) for tally in tallies):
            forced[variable] = True
            for tally in tallies:
                tally.take(variable)
    return model.propagate(fixings._replace(forced=forced))


def near_best(search: Search, bounder: Bounder, root: Bounds) -> Dive:
    """Start a dive from a random part of the best solution, where the root agrees with it most."""
    model = bounder.formulation.model
    random = search.random
    fixings = model.oracle.base_fixings()
    share = random.uniform(0.03, 0.15)
    if search.solution is None or root.primal is None:
        return Dive(fixings, root, share)
    best = search.solution
    if bounder.kept is not None:
        best = np.flatnonzero(np.isin(bounder.kept, best))
    order = np.argsort(-root.primal[best] - random.random(len(best)))
    kept = best[order[: int(random.uniform(0.2, 0.8) * len(best))]]
    fixings = diver_for(model).keeping(model, fixings, kept)
    return Dive(model.propagate(fixings) or fixings, root, share, is_fresh=True)


def dive_in_core(
    search: Search,
    root: Bounds | None,
    deadline: Deadline,
    patience: int,
    *,
    only_if_large: bool = False,
) -> None:
    """Dive among a model's promising variables, for as long as that finds better solutions.

    With no `patience`, there is just one dive.
    """
    model = search.model
    if not (root and root.prices and root.primal is not None and search.running):
        return
    if not deadline.affords(model.oracle.margin_needs.seconds + model.oracle_needs.closing):
        return
    if (kept := diver_for(model).core(search, root.prices, root.primal)) is not None:
        prices = root.prices._replace(prices=root.prices.prices[kept])
        root = Bounds(multipliers=root.multipliers, prices=prices, primal=root.primal[kept])
    elif only_if_large:
        return

    name = single_method(model, search.machine.memory_limit)
    bounder = Bounder.of(model, Plan(name, root.multipliers, kept))
    machine = for_nodes(search.machine, bounder.formulation)
    none = bounder.formulation.model.oracle.base_fixings()
    if not patience:
        dive(search, bounder, [Dive(none, root, _SETTINGS.bold_share)], machine, deadline)
        return
    done = last_gain = 0
    while not search.closed and deadline.left and done < patience + 2 * last_gain:
        before = search.upper_bound
        dives = [near_best(search, bounder, root) for _ in range(dives_at_once(bounder))]
        dives[0] = Dive(none, root, dives[0].share)
        dive(search, bounder, dives, machine, deadline)
        done += 1
        last_gain = done if search.upper_bound < before else last_gain


def _core_of_arcs(search: Search, prices: Prices, point: PerVariable) -> Indices | None:
    """Return a network's variables that are in use, and those nearest to it."""
    model = search.model
    best = prices.cheapest(model, None)
    through = np.where(point > 0.01, -np.inf, prices.through(model, None, best))
    size = min(
        int(np.sum(through <= search.cutoff)), _SETTINGS.variables_per_vertex * model.oracle.most
    )
    return np.sort(np.argpartition(through, size - 1)[:size]) if size else None


def _core_of_columns(search: Search, prices: Prices, point: PerVariable) -> Indices | None:
    """Return the promising variables, or None if those that reduced costs leave are few enough."""
    model = search.model
    if not (GENERAL.applies(model) and model.oracle.narrows and model.oracle.suits_core):
        return None
    best = prices.cheapest(model, None)
    barred = priced(model, Fixings.none(model.num_variables), prices, best, search.cutoff).forbidden
    if np.sum(~barred) > max(2 * (size := core_size(model, 4)), _SETTINGS.many_variables):
        return promising(model, prices.prices, best[1], size)
    return None


def _forcing(model: StandardModel, fixings: Fixings, variables: Indices) -> Fixings:
    """Return the fixings with these variables forced too."""
    forced = fixings.forced.copy()
    forced[variables] = True
    return fixings._replace(forced=forced)


def _keeping_arcs(model: StandardModel, fixings: Fixings, variables: Indices) -> Fixings:
    """Return the fixings that keep these variables' arcs, at whatever load."""
    return model.loads.taking(fixings, model.loads.which[variables])


# The first diver that applies is used.
DIVERS = [
    Diver(
        name="arcs",
        applies=lambda model: model.has_loads,
        deeper=_with_arcs,
        keeping=_keeping_arcs,
        core=_core_of_arcs,
        most_steps=4 * _SETTINGS.most_steps,
        iterations=None,
        repairs_when_near=False,
    ),
    Diver(
        name="rows",
        applies=lambda model: model.is_general,
        deeper=_with_shaken,
        keeping=_forcing,
        core=_core_of_columns,
        most_steps=4 * _SETTINGS.most_steps,
    ),
    Diver(
        name="likeliest",
        applies=lambda model: True,
        deeper=_with_likeliest,
        keeping=_forcing,
        rule=_RULE,
        fixes_by_prices=False,
        between_rounds=False,
    ),
]


def diver_for(model: StandardModel) -> Diver:
    """Return the first way to dive that applies to the model."""
    return next(each for each in DIVERS if each.applies(model))
