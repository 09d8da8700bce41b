"""List the methods of `solve`, and choose the default for a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from lagjax._bounds.entry import (
    Entry,
    entries_for,
    entry_for,
    first_fitting,
    has_one_linear_side,
    method_name,
)
from lagjax._bounds.matchings import MATCHING_LP
from lagjax._bounds.methods import BOUNDS, is_easy_for_scip, single_method, suits_scip
from lagjax._bounds.stable_sets import KSTAB
from lagjax._model import DegreeLimits, StandardModel
from lagjax._search import strategies
from lagjax._search.best_trees import list_trees
from lagjax._search.compiled.engine import why_not_compilable
from lagjax._search.matchings import branch_and_cut, compact
from lagjax._search.scip_search import MOST_EDGES, constrained_tree, stable_set
from lagjax._util.needs import Needs


@dataclass(frozen=True, kw_only=True)
class Solver(Entry):
    """A solver is one method of `solve`."""

    run: Callable[..., None]  # It takes a `Search` and the options.
    # It tells whether the method suits as the default, when so many solutions are wanted.
    suits: Callable[[StandardModel, int], bool] = lambda model, wanted: True


BRANCH_AND_BOUND = "branch-and-bound"
QUICK = "quick"
# SCIP starts again for each solution, which costs too much for more than this many.
_MOST_RESTARTS = 10


def default_solver(model: StandardModel, solutions: int) -> str:
    """Name the first solver that applies, suits so many solutions, and takes the model's size."""
    solvers = entries_for(model, SOLVERS)
    suited = {name: solver for name, solver in solvers.items() if solver.suits(model, solutions)}
    return first_fitting(model, suited)


def takes_as_mix(model: StandardModel, text: str | None) -> bool:
    """Tell whether this method, or the bound that it names, takes the model as a mix."""
    if model.is_mix or text is None:
        return model.is_mix
    name, options = method_name(text)
    entries: list[Entry] = [*BOUNDS, *SOLVERS]
    named = entry_for(model, name, entries), entry_for(model, options.get("bound"), entries)
    return any(entry.as_mix(model) for entry in named if entry)


def _search_needs(model: StandardModel) -> Needs:
    """Estimate twice the memory of the first bound. The other half is for margins and nodes."""
    first = entries_for(model, BOUNDS)[single_method(model)].needs(model)
    margins = model.oracle.margin_needs.memory
    return first._replace(memory=first.memory + max(first.memory, margins))


def _cutting_needs(model: StandardModel) -> Needs:
    """Estimate SCIP's needs, or on a large model only the root's, which leaves SCIP few edges."""
    return KSTAB.needs(model) if model.num_variables <= MOST_EDGES else _search_needs(model)


def _suits_cutting(model: StandardModel, solutions: int) -> bool:
    """Tell whether SCIP beats branch-and-bound. Past 1000 variables, `sdp` is too slow for that."""
    if solutions > _MOST_RESTARTS or model.has_only(DegreeLimits):
        return False
    if not why_not_compilable(model):
        return is_easy_for_scip(model)
    return suits_scip(model) or model.num_variables > 1000


def _matching(name: str, run: Callable[..., None]) -> Solver:
    """Make a solver that applies where the connected matching's LP does, with its needs."""
    needs = MATCHING_LP.needs
    return Solver(
        name=name, applies=MATCHING_LP.applies, run=run, needs=needs, most=MATCHING_LP.most
    )


_HEURISTIC = Solver(
    name="heuristic",
    applies=lambda model: model.spans or model.is_general,
    run=strategies.heuristic,
    needs=_search_needs,
)

# The first solver that applies, suits and fits is the default.
SOLVERS = [
    Solver(
        name="ranking",
        applies=lambda model: model.spans,
        run=list_trees,
        needs=lambda model: Needs.measured(
            1e-6 * model.num_variables, 0, 200 * model.num_variables
        ),
        suits=lambda model, wanted: wanted > 1 and not model.sides,
        as_mix=has_one_linear_side,
        takes_pair_costs=False,
    ),
    Solver(
        name="branch-and-cut",
        applies=lambda model: model.spans,
        run=partial(strategies.cutting, constrained_tree, None),
        needs=_cutting_needs,
        options=KSTAB.options,
        suits=_suits_cutting,
        as_mix=lambda model: model.has_only(DegreeLimits),
        takes_pair_costs=False,
    ),
    Solver(
        name="branch-and-cut",
        applies=KSTAB.applies,
        run=partial(strategies.cutting, stable_set, "sdp"),
        needs=KSTAB.needs,
        options=KSTAB.options,
        most=MOST_EDGES,
    ),
    _matching("branch-and-cut", branch_and_cut),
    _matching("compact", compact),
    Solver(
        name=BRANCH_AND_BOUND,
        applies=lambda model: model.spans or model.is_general,
        run=strategies.branch_and_bound,
        needs=_search_needs,
        options={"bound": ()},
    ),
    _HEURISTIC,
    replace(_HEURISTIC, applies=KSTAB.applies, most=KSTAB.most),
    replace(_HEURISTIC, name=QUICK, run=strategies.quick),
]
