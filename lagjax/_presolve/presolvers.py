"""List the presolves, each with the models that it applies to."""

from collections.abc import Callable
from dataclasses import dataclass

from lagjax._model import Conflicts, StandardModel
from lagjax._presolve.presolved import Presolved, after_fixings, propagated, propagation_needs
from lagjax._presolve.probing import after_probes, probed, probing_needs
from lagjax._util.needs import Needs
from subproblems.support.clock import Deadline


@dataclass(frozen=True, kw_only=True)
class Presolver:
    """A presolver shrinks a model and keeps every feasible solution, whatever the costs."""

    name: str
    # It is also told whether the method takes the model as a mix.
    applies: Callable[[StandardModel, bool], bool]
    # It may run so many seconds past its deadline if that pays.
    run: Callable[[StandardModel, Deadline, float], Presolved]
    needs: Callable[[StandardModel], Needs]


PROPAGATION = Presolver(
    name="propagation",
    applies=lambda model, as_mix: model.spans and as_mix,
    run=lambda model, deadline, overtime: propagated(model, deadline),
    needs=propagation_needs,
)
PROBING = Presolver(
    name="probing",
    applies=lambda model, as_mix: model.spans and model.has_only(Conflicts),
    run=probed,
    needs=probing_needs,
)
PRESOLVERS = [PROPAGATION, PROBING]


def presolver_for(model: StandardModel, as_mix: bool) -> Presolver | None:
    """Return the first presolve that applies, if there is one."""
    return next((each for each in PRESOLVERS if each.applies(model, as_mix)), None)


def presolved_again(model: StandardModel, earlier: Presolved) -> Presolved:
    """Do the steps of an earlier presolve again, on the same model or on one with other costs."""
    presolved = Presolved.unchanged(model)
    if earlier.cause:
        return earlier._replace(original=model)
    if earlier.fixed is not None:
        presolved = after_fixings(model, earlier.fixed)
    elif earlier.steps is not None:
        presolved = after_probes(model, earlier.steps)
    return presolved.without(earlier.screen) if earlier.screen else presolved
