"""Make the upper bounds of `bound`: a quick solution from each relaxation, as limits allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from lagjax._api.job import Job, Order
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.stack_bounds import StackBounds
from lagjax._model import Stack, StandardModel
from lagjax._search.heuristics.repair import (
    LATEST_REPAIR,
    Hint,
    guides,
    ranks_by_use,
    repair,
    repair_needs,
    repaired,
    repairer_for,
)
from lagjax._util.errors import failed
from subproblems.support.clock import Deadline, Stopwatch
from subproblems.support.shapes import Indices, Vector


@dataclass(frozen=True)
class RepairingSettings:
    """Hold the tuned numbers that decide when runs are repaired."""

    # A repair that takes longer must keep to its own run's clock.
    quick_seconds: float = 0.02
    # This share of a run's time may go into a first solution that its rule aims at.
    aiming_share: float = 0.25


_SETTINGS = RepairingSettings()


def repair_stack(bounds: StackBounds, orders: Sequence[Order]) -> None:
    """Offer a solution to each member whose order asks for one and whose bound is not final."""
    is_wanted = np.array([order.repairs for order in orders])
    if not is_wanted.any():
        return
    places = np.flatnonzero(is_wanted & ~bounds.are_final & (bounds.lower > -np.inf))
    if not len(places):
        return
    job = orders[places[0]].job
    needs = [repair_needs(each) for each in bounds.stack.take(places).distinct]
    if max(each.seconds for each in needs) <= _SETTINGS.quick_seconds and all(
        each.fits(job.memory_limit) for each in needs
    ):
        return _repair(bounds, places, orders)
    for number, place in enumerate(places.tolist()):
        needed = needs[number % len(needs)]
        deadline = _deadline(orders[place].job, bounds.seconds[place])
        if deadline.affords(needed.seconds) and needed.fits(job.memory_limit):
            _repair(bounds, np.array([place]), orders)


def _repair(bounds: StackBounds, places: Indices, orders: Sequence[Order]) -> None:
    """Repair these members together. If that fails, repair them one by one, to find the cause."""
    watch = Stopwatch()
    stack = bounds.stack.take(places)
    job = orders[places[0]].job
    try:
        solutions = repair(stack, _hints(bounds, places, stack, job))
        improved = bounds.offer_solutions(places, solutions)
    except Exception as error:  # A heuristic's failure does not undo the bound.
        if len(places) == 1:
            return bounds.end(places, "error", failed(job.name, error))
        for place in places[:, None]:
            _repair(bounds, place, orders)
        return
    verdicts = bounds.verdicts()[improved]
    bounds.status[improved] = np.where(verdicts == "", bounds.status[improved], verdicts)
    bounds.charge(watch, places)


def _hints(bounds: StackBounds, places: Indices, stack: Stack, job: Job) -> list[Hint]:
    """Return what each of these members' repairs follows. They pool the time that they have."""
    deadline = _deadline(job, bounds.seconds[places].max(), len(places))
    follow_prices = stack.gathered(lambda model: repairer_for(model).follows_prices(model))
    hints = []
    for at, (proof, point) in enumerate(
        zip(bounds.proofs[places], bounds.points[places], strict=True)
    ):
        costs = proof.prices.prices if proof.prices else stack[at].weights
        guide = costs if follow_prices[at] or point is None else ranks_by_use(point, costs)
        hints.append(Hint(guide, deadline, proof.prices, point))
    return hints


def repair_alone(job: Job, bounds: Bounds) -> None:
    """Offer a solution to bounds that came from no stack, such as those of a method on the host."""
    if bounds.is_final or bounds.lower_bound == -math.inf:
        return
    watch = Stopwatch()
    model = cast(StandardModel, bounds.model)
    deadline = _deadline(job, bounds.seconds)
    needs = repair_needs(model)
    if deadline.affords(needs.seconds) and needs.fits(job.memory_limit):
        hint = Hint(guides(model, bounds)[0], deadline, bounds.prices, bounds.primal)
        if bounds.offer_solution(repaired(model, hint)):
            bounds.status = bounds.verdict() or bounds.status
    bounds.charge(watch)


def first_costs(job: Job, stack: Stack, deadline: Deadline) -> Vector:
    """Return the cost of a quick solution of each scenario, for a rule that aims at one."""
    needs = repair_needs(stack.models[0])
    quick = StackBounds.after(stack, [Bounds()], np.array([len(stack)]))
    if deadline.affords(needs.seconds / _SETTINGS.aiming_share) and needs.fits(job.memory_limit):
        share = deadline.share(_SETTINGS.aiming_share * len(stack))
        hints = [Hint(costs, share) for costs in stack.costs]
        quick.offer_solutions(np.arange(len(stack)), repair(stack, hints))
    return quick.upper


def _deadline(job: Job, spent: float, members: int = 1) -> Deadline:
    """Return the time for the repairs of so many members, each of which has spent so long."""
    left = max(job.request.seconds - float(spent), -LATEST_REPAIR)
    return Deadline(members * (left + LATEST_REPAIR), stop=job.stop, full=job.full)
