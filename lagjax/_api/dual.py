"""Provide `lagjax.dual`, which makes a bound into a JAX function of the costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import overload

from lagjax._api.bound import bound
from lagjax._api.jax_batch import BatchDual
from lagjax._api.jax_function import Dual, OwnDual, check_traceable
from lagjax._api.request import Instance
from lagjax._bounds.entry import (
    Method,
    check_offered,
    checked_method,
    look_up,
    offered,
)
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.presets import LINEAR_RULE
from lagjax._core.relaxation import Relaxation
from lagjax._formats import read
from lagjax._model.standard import exponents_for_jax
from lagjax._problems import Problem
from lagjax._util.errors import InputError, check_count
from lagjax._util.signals import insisting
from lagjax._util.writing import is_path
from lagjax.rules import Rule
from lagjax.rules._notation import as_rule
from subproblems.support.shapes import Multipliers

_POOL_ITERATIONS = 1500


@overload
def dual(  # type: ignore[overload-overlap]  # a text is a sequence, too
    problem: Instance,
    method: str | None = None,
    rule: Rule | str | None = None,
    *,
    iterations: int = 200,
    unroll: bool = False,
) -> Dual: ...


@overload
def dual(
    problem: Relaxation,
    method: None = None,
    rule: Rule | str | None = None,
    *,
    iterations: int = 200,
    unroll: bool = False,
) -> OwnDual: ...
@overload
def dual(
    problem: Sequence[Instance],
    method: str | None = None,
    rule: Rule | str | None = None,
    *,
    iterations: int = 200,
    unroll: bool = False,
) -> BatchDual: ...


def dual(
    problem: Instance | Relaxation | Sequence[Instance],
    method: str | None = None,
    rule: Rule | str | None = None,
    *,
    iterations: int = 200,
    unroll: bool = False,
) -> Dual | OwnDual | BatchDual:
    """Make a bound into a function of the costs, for `jax.jit`, `jax.vmap` and `jax.grad`.

    The result's `.value` is the loop's estimate. Only the function's `certify` gives a bound.

    Args:
        problem: it fixes the graph and the constraints. Or a `Relaxation`: the function then takes
            such a pytree in the place of the weights. Or a list of problems: it then takes one's
            padded weights and `data`, so that one program serves different graphs.
        method: degree, conflicts, cuts, linear, capacity, gl, rlt or sdp. By default, the first
            that applies.
        rule: the step rule for calls that name none.
        iterations: how many evaluations each call makes.
        unroll: let gradients flow through the steps too, to the rule's settings and the start. That
            takes memory for each iteration.

    Returns:
        The function, with the methods `certify` and `evaluate`; and for a list, `pad`.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 2, 1, 5], limits=2)
    >>> function = lagjax.dual(star, "degree")
    >>> many = np.array([[1.0, 2, 1, 5], [3, 2, 1, 9]])
    >>> found = jax.vmap(function)(many)
    >>> function.certify(many, found.multipliers).round(3).tolist()
    [7.0, 12.0]
    >>> jax.grad(lambda weights: function(weights).value)(many[0]).tolist()
    [1.0, 0.0, 1.0, 1.0]
    """
    check_count("iterations", 0 if iterations is None else iterations)
    chosen = None if rule is None else as_rule(rule)
    source = read(problem) if is_path(problem) else problem
    if isinstance(source, Problem):
        with insisting():
            return _of_problem(source, method, chosen, iterations, unroll)
    if isinstance(source, list | tuple) and not isinstance(source, Relaxation):
        problems = [read(each) if is_path(each) else each for each in source]
        with insisting():
            return _of_batch(problems, method, chosen, iterations, unroll)
    if not isinstance(source, Relaxation):
        raise InputError(f"expected a problem, a path or a relaxation, not {type(source).__name__}")
    if method is not None:
        raise InputError("a relaxation of your own takes no method")
    return OwnDual(source, chosen, iterations, unroll)


def _of_problem(
    problem: Problem, name: str | None, rule: Rule | None, iterations: int, unroll: bool
) -> Dual:
    """Build the function of one built-in problem."""
    method = _method(problem, checked_method(name, BOUNDS))
    check_traceable(problem)
    standard = problem._standard.rescaled(exponents_for_jax(problem._standard.model))
    model = standard.model

    def first_run() -> Multipliers | None:
        """Bound the problem briefly, and return the multipliers that fill its pool."""
        result = bound(
            problem, method.name, iterations=_POOL_ITERATIONS, preprocess=False, heuristic=False
        )
        if result.status == "interrupted":  # A pool from half a run would stay weak for good.
            raise KeyboardInterrupt
        return result.multipliers

    assert method.traced
    formulation = method.traced(model, first_run) if method.tries_first else method.traced(model)
    if unroll and not formulation.unrolls:
        raise InputError(f"{method.name} has no steps to unroll")
    return Dual(problem, standard, formulation, rule, iterations, unroll)


def _of_batch(
    problems: list[Problem], name: str | None, rule: Rule | None, iterations: int, unroll: bool
) -> BatchDual:
    """Build the function that serves a list of problems with one program."""
    if not problems:
        raise InputError("expected at least one problem")
    if checked_method(name, BOUNDS) not in (None, "linear", "degree", "conflicts"):
        raise InputError(f"a batch dualises each row as it is, so it cannot run {name}; use linear")
    return BatchDual(problems, rule or LINEAR_RULE, iterations, unroll)


def _method(problem: Problem, name: str | None) -> Method:
    """Return the named method, or else the first that runs inside JAX on this problem."""
    model = problem._standard.model
    methods = offered(problem, BOUNDS).values()
    usable = [method.name for method in methods if method.traced and method.takes_costs(model)]
    if not usable:
        raise InputError(f"no bound for {problem.kind} runs inside JAX; use bound")
    check_offered(problem, name or usable[0], BOUNDS)
    method, _ = look_up(model, name or usable[0], BOUNDS)
    if not method.traced:
        choices = ", ".join(usable)
        raise InputError(f"{method.name} cannot run as a JAX function; choose from {choices}")
    return method
