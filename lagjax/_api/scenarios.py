"""Run `bound` or `solve` for many costs on one problem, a block of scenarios at a time.

Where one compiled run is all that a scenario needs, a block is one task on one shared model, and no
object is made for each scenario. Otherwise each becomes a problem that shares the model's parts.
"""

import threading
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from lagjax._api.batch import jobs_for, run_batch, sparing_collections
from lagjax._api.job import Order
from lagjax._api.pipeline import pipeline
from lagjax._api.progress import Bars
from lagjax._api.repairing import first_costs, repair_stack
from lagjax._api.reporting import Case, needs_closing, result_of
from lagjax._api.request import Request, as_sources, is_single, with_problem
from lagjax._api.result import Result
from lagjax._api.results import Results
from lagjax._api.scenario_search import ScenarioSearch, SearchedPiece
from lagjax._bounds.so_far import Bounds, Proof
from lagjax._bounds.stack_bounds import StackBounds
from lagjax._bounds.stacks import Formulations
from lagjax._formats.scenarios import read_costs
from lagjax._formats.source import with_part
from lagjax._model import Stack, StandardModel
from lagjax._model.standard import exponents_for_bounds
from lagjax._presolve.presolved import Presolved
from lagjax._presolve.presolvers import presolved_again
from lagjax._problems import Problem
from lagjax._problems.validation import numbers
from lagjax._runtime.devices import Machine, blas_threads
from lagjax._runtime.scheduler import Ended, run_tasks
from lagjax._runtime.task import Task
from lagjax._runtime.workers import share_out
from lagjax._util.errors import InputError, check_number, logger
from lagjax._util.rounding import added_down
from lagjax._util.writing import Input, file_in, is_path
from subproblems.support.clock import Deadline
from subproblems.support.ragged import objects
from subproblems.support.shapes import Indices, Mask, Matrix, Vector


@dataclass(frozen=True)
class ScenarioSettings:
    """The tuned numbers here keep the memory of a call with `costs=` bounded."""

    block_numbers: int = 2**21  # One block of scenarios has at most this many costs.
    most_stacked: int = 2**14  # A block that is one task has at most this many scenarios.
    most_apart: int = 2**10  # A block of separate problems has at most this many scenarios.
    # The results' details may take this share of the call's memory. The rest go to a file.
    kept_share: float = 1 / 8


_SETTINGS = ScenarioSettings()


class Scenarios(NamedTuple):
    """Scenarios are one problem, its many costs, and the options that each has for itself."""

    request: Request  # Its source is the problem.
    costs: np.ndarray
    starts: object = None  # There is one start for all, or a sequence.
    upper_bounds: object = None  # There is one upper bound for all, or a sequence.

    @classmethod
    def of(
        cls, sources: object, costs: Any, options: Any, starts: object, upper_bounds: object = None
    ) -> "Scenarios":
        """Read the problem and its costs. `options` are the fields of a `Request`."""
        listed = as_sources(sources)
        if not is_single(sources) and len(listed) != 1:
            raise InputError(f"costs belong to one problem, and there are {len(listed)}")
        request = with_problem(Request(listed[0], **options))
        if request.reading_error:
            raise request.reading_error
        if not isinstance(problem := request.source, Problem):
            raise InputError(f"costs belong to a problem, not to {request.name}")
        array = read_costs(costs, problem, request.reading)
        if is_path(costs):
            problem = problem._reading_also(Input(with_part(Path(costs))[0]))
        if isinstance(upper_bounds, np.ndarray):
            upper_bounds = upper_bounds.tolist()
        for name, option in ("the start", starts), ("upper_bound", upper_bounds):
            if _is_listed(option) and (count := len(cast(Sequence[object], option))) != len(array):
                raise InputError(f"{name} has {count} entries for {len(array)} scenarios")
        for upper in cast(list[Any], upper_bounds if _is_listed(upper_bounds) else [upper_bounds]):
            check_number("upper_bound", upper)
        return cls(replace(request, source=problem), array, starts, upper_bounds)

    @property
    def problem(self) -> Problem:
        return cast(Problem, self.request.source)

    def member(self, number: int) -> Request:
        """Return the request of one scenario. If its costs are bad, its run reports that."""
        name = self.problem._scenario_name(number)
        checkpoint = self.request.checkpoint
        request = replace(
            self.request,
            checkpoint=checkpoint and file_in(checkpoint.parent, name, checkpoint.suffix),
            warm_start=_entry(self.starts, number),
            upper_bound=_entry(self.upper_bounds, number),
        )
        try:
            return replace(request, source=self.problem._under(self.costs[number], name))
        except InputError as error:
            problem = self.problem._under(self.problem.weights, name)
            return replace(request, source=problem, reading_error=InputError(f"{name}: {error}"))

    def members(self) -> list[Request]:
        """Return the requests of all the scenarios."""
        return list(map(self.member, range(len(self.costs))))


def _is_listed(option: object) -> bool:
    """Tell whether an option has a value for each scenario."""
    return isinstance(option, list | tuple | Results)


def _entry(option: Any, number: int) -> Any:
    """Return one scenario's value of an option, which may be listed or shared."""
    return option[number] if _is_listed(option) else option


def run_scenarios(
    scenarios: Scenarios, machine: Machine, stop: threading.Event, *, progress: bool = False
) -> Results:
    """Return the results of all the scenarios. Setting `stop` keeps those that are done."""
    count, size = scenarios.costs.shape
    results = Results(scenarios.problem, count, _SETTINGS.kept_share * machine.memory)
    bars = Bars(count) if progress else None
    step = max(min(_SETTINGS.most_stacked, _SETTINGS.block_numbers // max(size, 1)), 1)
    run = _ScenarioRun(scenarios, results, machine, stop, bars)
    with bars or nullcontext():
        for first in range(0, count, step):
            if not stop.is_set():
                run.block(np.arange(first, min(first + step, count)))
    return results


class _ScenarioRun:
    """A scenario run takes blocks through the runtime, and hands what it finds to the results."""

    def __init__(
        self,
        scenarios: Scenarios,
        results: Results,
        machine: Machine,
        stop: threading.Event,
        bars: Bars | None,
    ) -> None:
        self._scenarios = scenarios
        self._results = results
        self._machine = machine
        self._stop = stop
        self._bars = bars
        # This is the first scenario's order, if it serves all the others.
        self._order: Order | None = None
        # For `solve`, this search serves all the scenarios, if one can.
        self._search: ScenarioSearch | None = None
        self._has_asked = False

    def block(self, members: Indices) -> None:
        """Run these consecutive scenarios: as a stack where they can, and otherwise one by one."""
        costs, is_valid = _checked(self._scenarios.costs[members[0] : members[-1] + 1])
        if is_valid.any() and not self._has_asked:
            self._has_asked = True
            self._order = self._shared_order(int(members[is_valid][0]))
            self._search = self._shared_search()
        is_shared = (self._order or self._search) and is_valid.any()
        if is_shared and _are_ordinary(self._scenarios.problem, costs[is_valid]):
            unfinished = members[:0]
            if self._order:
                self._run_stacked(self._order, members[is_valid], costs[is_valid])
            elif self._search:
                unfinished = self._search_stacked(self._search, members[is_valid], costs[is_valid])
            members = np.union1d(members[~is_valid], unfinished)
        for first in range(0, len(members), _SETTINGS.most_apart):
            if not self._stop.is_set():
                self._run_apart(members[first : first + _SETTINGS.most_apart])

    def _shared_order(self, number: int) -> Order | None:
        """Take one scenario up to its run. Return that order, if it suits any other costs too."""
        scenarios = self._scenarios
        request = scenarios.member(number)
        if request.solve or scenarios.starts is not None or not scenarios.problem._shares_model:
            return None
        if not (request.method or request.rule or request.iterations or request.dual_gap):
            return None  # The default schedule decides for each scenario by itself.
        (job,) = jobs_for([request], self._machine, 1, self._stop, None)
        steps = pipeline(job)
        next(steps)
        order = next(steps, None)
        steps.close()
        if not (order and order.task.bounds.model and order.is_all):
            return None
        alone = Formulations.of([order.task.formulation], Stack([order.task.bounds.model]))
        return order if alone.takes_scenarios else None

    def _shared_search(self) -> ScenarioSearch | None:
        """Return one compiled search for all the scenarios, or None if that does not suit."""
        scenarios = self._scenarios
        if not scenarios.request.solve or scenarios.starts is not None:
            return None
        return ScenarioSearch.if_it_suits(scenarios.request, self._machine, self._stop)

    def _search_stacked(self, search: ScenarioSearch, members: Indices, costs: Matrix) -> Indices:
        """Search the scenarios in stacks, and return those that need a search of their own."""
        is_done = np.zeros(len(members), bool)
        keeping = threading.Lock()

        def work(blocks: list[Indices]) -> None:
            """Search one block of scenarios, and keep the results that are final."""
            (places,) = blocks
            try:
                piece, is_final = search.run(members[places], costs[places])
            # The scenarios' own searches will meet the error, and report it.
            except Exception as error:
                logger.info(
                    "%s: a stack of scenarios failed: %s", self._scenarios.request.name, error
                )
                return
            with keeping:
                self._keep_searched(piece, is_final)
                is_done[places] = is_final

        with blas_threads(1):
            share_out(work, search.blocks(len(members)), 1, self._machine.workers, self._stop)
        return members[~is_done]

    def _keep_searched(self, piece: SearchedPiece, is_final: Mask) -> None:
        """Store the results of those scenarios in the piece whose search has ended."""
        columns = self._bound_columns(piece.lower, piece.upper)
        columns |= {"status": piece.status, "iterations": piece.nodes, "seconds": piece.seconds}
        final = {name: column[is_final] for name, column in columns.items()}
        self._results._keep(piece.members[is_final], piece, np.flatnonzero(is_final), **final)
        if self._bars:
            self._bars.count(int(is_final.sum()))

    def _bound_columns(self, lower: Vector, upper: Vector) -> dict[str, np.ndarray]:
        """Return the user's bounds from the model's, with NaN for those that are infinite."""
        standard = self._scenarios.problem._standard
        lower = added_down(lower, standard.constant)
        upper = 0.0 - added_down(-upper, -standard.constant)
        if standard.sign < 0:
            lower, upper = 0.0 - upper, 0.0 - lower
        return {
            "lower_bound": np.where(np.isfinite(lower), lower, np.nan),
            "upper_bound": np.where(np.isfinite(upper), upper, np.nan),
        }

    def _run_stacked(self, order: Order, members: Indices, costs: Matrix) -> None:
        """Bound these scenarios as one task, and keep each stack as it ends."""

        def keep(ended: Ended) -> None:
            if np.all((ended.bounds.status == "interrupted") & (ended.bounds.iterations == 0)):
                return  # They never started.
            repair_stack(ended.bounds, [order] * len(ended.bounds))
            self._keep_stack(order, members[ended.scenarios], costs[ended.scenarios], ended.bounds)

        task = self._task(order, members, costs)
        with blas_threads(1), sparing_collections(len(members)):
            run_tasks({0: task}, self._machine, self._stop, keep)

    def _task(self, order: Order, members: Indices, costs: Matrix) -> Task:
        """Return the first scenario's task, with these scenarios' costs and targets in it."""
        job, task, *_ = order
        weights = self._scenarios.problem._standard.costs_from(costs)
        offsets = np.zeros(len(costs))
        if job.presolved:
            offsets = weights[:, job.presolved.forced].sum(axis=1)
            weights = weights[:, job.presolved.kept]
        stack = Stack.under(cast(StandardModel, task.bounds.model), weights)
        upper_bounds = [_entry(self._scenarios.upper_bounds, number) for number in members.tolist()]
        targets = np.array(upper_bounds, float) - self._scenarios.problem._standard.constant
        if np.isnan(targets).any():
            aims = task.rule and task.rule._aims and order.repairs
            quick_costs = first_costs(job, stack, task.allowance or Deadline()) if aims else np.inf
            targets = np.where(np.isnan(targets), quick_costs, targets)
        # The scenarios share the time that the set-up of their one model has taken.
        seconds = task.bounds.seconds / len(self._results)
        return replace(
            task,
            formulation=task.formulation.fitted(),
            bounds=replace(task.bounds, seconds=seconds),
            spent=seconds,
            scenarios=stack,
            upper_bound=targets,
            offset=offsets + self._scenarios.problem._standard.constant,
        )

    def _keep_stack(
        self, order: Order, members: Indices, costs: Matrix, bounds: StackBounds
    ) -> None:
        """Store a stack of ended scenarios in the results."""
        case = order.job.case
        piece = _StackedPiece.of(case, members, costs, bounds)
        lower = np.where(bounds.status == "infeasible", np.inf, bounds.lower)
        columns = self._bound_columns(lower, bounds.upper) | {
            "status": bounds.status.copy(),
            "iterations": bounds.iterations.copy(),
            "seconds": bounds.seconds,
        }
        for place in np.flatnonzero(needs_closing(case, bounds)).tolist():
            result = piece.result(self._scenarios.problem, place)
            for name, column in columns.items():
                column[place] = np.nan if (value := getattr(result, name)) is None else value
        self._results._keep(members, piece, **columns)
        if self._bars:
            self._bars.count(len(members))

    def _run_apart(self, members: Indices) -> None:
        """Run each of these scenarios as a problem of its own, and store the results."""
        requests = list(map(self._scenarios.member, members.tolist()))
        results = run_batch(requests, self._machine, self._stop, progress=self._bars or False)
        columns = {
            name: np.array(
                [getattr(each, name) for each in results], getattr(self._results, name).dtype
            )
            for name in ("lower_bound", "upper_bound", "status", "iterations", "seconds")
        }
        self._results._keep(members, _ListedPiece.of(results), **columns)


def _checked(block: np.ndarray) -> tuple[Matrix, np.ndarray]:
    """Return a float64 copy of some scenarios, and which of them hold only valid costs."""
    try:
        return numbers("costs", block, block.shape), np.ones(len(block), bool)
    except InputError:
        if len(block) == 1:
            return np.zeros(block.shape), np.zeros(1, bool)
    costs, is_valid = zip(*map(_checked, np.array_split(block, 2)), strict=True)
    return np.concatenate(costs), np.concatenate(is_valid)


def _are_ordinary(problem: Problem, costs: Matrix) -> bool:
    """Tell whether no scenario's costs are so extreme that its model must be rescaled."""
    standard = problem._standard
    weights = standard.costs_from(costs)
    sizes = np.abs(weights).max(axis=1, initial=0)
    extremes = weights[[sizes.argmax(), np.where(sizes > 0, sizes, np.inf).argmin()]]
    return not any(exponents_for_bounds(standard.model.under(each)).header for each in extremes)


# The pieces keep the scenarios. They hold no model, so they are small and can be pickled.


@dataclass
class _StackedPiece:
    """A stacked piece holds scenarios that ended as one stack."""

    case: Case  # It is kept without its problem and its models.
    members: Indices
    costs: Matrix
    bounds: StackBounds
    example: Presolved | None  # This is any one scenario's presolve, with its models.

    @classmethod
    def of(
        cls, case: Case, members: Indices, costs: Matrix, bounds: StackBounds
    ) -> "_StackedPiece":
        """Keep a stack's bounds without its models, which can be built again on demand."""
        first = bounds.earlier[0]
        lean = replace(
            bounds,
            stack=cast(Stack, None),
            earlier=objects([Bounds(method=first.method, rule=first.rule)] * len(bounds)),
            proofs=objects([Proof(each.bound, each.multipliers) for each in bounds.proofs]),
        )
        request = replace(case.request, source=None, rule=None)
        presolved = _without_models(case.presolved)
        bare = case._replace(request=request, problem=None, standard=None, presolved=presolved)
        return cls(bare, members, costs, lean, case.presolved)

    @property
    def size(self) -> int:
        """Estimate the bytes that the piece holds."""
        multipliers = self.bounds.proofs[0].multipliers
        each = 2 * self.costs[0].nbytes + (0 if multipliers is None else multipliers.nbytes)
        return (each + _OVERHEAD) * len(self.costs) + 4 * int(self.bounds.iterations.sum())

    def result(self, problem: Problem, place: int) -> Result:
        """Build one scenario's model again, and from that its full result."""
        name = problem._scenario_name(int(self.members[place]))
        scenario = problem._under(self.costs[place], name)
        standard = scenario._standard
        presolved = self._presolved(standard.model)
        model = (presolved and presolved.model) or standard.model
        bounds = replace(self.bounds.take(np.array([place])), stack=Stack([model]))[0]
        bounds.raise_to_trivial(Deadline())
        case = self.case._replace(
            name=name, problem=scenario, standard=standard, presolved=presolved
        )
        return result_of(case, bounds, is_timed=False)

    def _presolved(self, model: StandardModel) -> Presolved | None:
        """Return the presolve of one scenario's model. Its steps are done again only once."""
        if self.case.presolved and not self.example:
            self.example = presolved_again(model, self.case.presolved)
        return self.example and self.example.under(model)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"example": None}


@dataclass
class _ListedPiece:
    """A listed piece holds scenarios of which each ran as a problem of its own."""

    results: list[Result]  # They are kept without their problems and their models.
    costs: list[np.ndarray | None]

    @classmethod
    def of(cls, results: list[Result]) -> "_ListedPiece":
        """Keep the results, with each one's costs in the place of its whole problem."""
        return cls(
            [
                each._with(_source=None, _presolved=_without_models(each._presolved))
                for each in results
            ],
            [each._source.weights if each._source else None for each in results],
        )

    @property
    def size(self) -> int:
        """Estimate the bytes that the piece holds."""
        arrays = [
            array
            for each, costs in zip(self.results, self.costs, strict=True)
            for array in (each.multipliers, each.primal, each.history, costs)
            if array is not None
        ]
        items = sum(len(each.solution or ()) for each in self.results)
        return sum(each.nbytes for each in arrays) + _OVERHEAD * (3 * len(self.costs) + items // 8)

    def result(self, problem: Problem, place: int) -> Result:
        """Return one scenario's result, with its problem built again from its costs."""
        result = self.results[place]
        if (costs := self.costs[place]) is None:
            return result
        scenario = problem._under(costs, result.instance)
        presolved = result._presolved
        if presolved and result._exponents:
            presolved = presolved_again(
                scenario._standard.rescaled(result._exponents).model, presolved
            )
        return result._with(_source=scenario, _presolved=presolved)


_OVERHEAD = 800  # Python's own objects take this many bytes for one scenario of a stack.


def _without_models(presolved: Presolved | None) -> Presolved | None:
    """Drop the two models from a presolve's record, which makes it small to keep."""
    return presolved and presolved._replace(original=cast(StandardModel, None), model=None)
