"""An entry in a table of methods, and how a user's text names one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Searchable
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.traceable import Traceable
from lagjax._problems import Problem
from lagjax._util.errors import InputError
from lagjax.rules._notation import split
from subproblems.support.shapes import Multipliers

Inheritance = tuple[Searchable, Multipliers | None]  # and the multipliers that it starts from


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What the methods of `bound` and of `solve` share."""

    name: str
    needs: Callable[..., Needs]  # of a problem
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    most: float = math.inf  # edges, or vertices of a kstab instance
    takes_pair_costs: bool = True

    def takes(self, problem: Problem) -> bool:
        return len(problem.weights) <= self.most and self.takes_costs(problem)

    def takes_costs(self, problem: Problem) -> bool:
        return self.takes_pair_costs or problem._pair_costs is None


@dataclass(frozen=True, kw_only=True)
class Method(Entry):
    """A bound. It has either `build` or `host`."""

    build: Callable[..., Formulation] | None = None  # of a problem, a dtype and the options
    host: Callable[..., Bounds] | None = None  # of a problem, a budget and the options
    checker: str | None = None  # the referee's name for its multipliers; None: no certificates
    fallback: str | None = None  # a cheaper method, for when there is no time for this one
    takes_start: bool = False  # `host` takes a table of multipliers, as the option `start`
    searches: bool = False  # it builds a `Searchable`, and branch-and-bound offers it
    for_root: Callable[[Problem], Searchable] | None = None  # of a search, if `build` will not do
    for_nodes: Callable[[Problem, Multipliers | None], Inheritance] | None = None  # likewise
    traced: Callable[..., Traceable] | None = None  # of a problem, for `dual`
    tries_first: bool = False  # `traced` also takes a function that gives a trial run's multipliers
    root_iterations: int = 700  # at the root of a search
    splitting: float = 0  # how many certifications it takes as long to split a node

    def formulation(
        self, problem: Problem, dtype: np.dtype | None = None, **options: str
    ) -> Formulation:
        assert self.build, f"{self.name} runs on the host"
        return self.build(problem, dtype, **options)

    def node_needs(self, problem: Problem) -> Needs:
        """A node also works out reduced costs, and splits."""
        needs = self.needs(problem)
        return needs._replace(opening=needs.opening + self.splitting * needs.closing)

    def root_formulation(self, problem: Problem) -> Searchable:
        """With no shortcut that needs a successor to mend it."""
        return (
            self.for_root(problem) if self.for_root else cast(Searchable, self.formulation(problem))
        )

    def node_formulation(self, problem: Problem, root: Multipliers | None) -> Inheritance:
        """For the nodes below a root with these multipliers."""
        if self.for_nodes:
            return self.for_nodes(problem, root)
        return self.root_formulation(problem), root


Kind = TypeVar("Kind", bound=Entry)
Table = Mapping[str, Mapping[str, Kind]]  # by the kind of problem, and then by name


def by_name(*entries: Kind) -> dict[str, Kind]:
    return {entry.name: entry for entry in entries}


def entries_for(problem: Problem, table: Table[Kind]) -> Mapping[str, Kind]:
    return table[problem.kind]


def checked_method(text: str | None, table: Table[Kind]) -> str | None:
    """`name` or `name:option=value,…` in its plain spelling, if some problem has that method."""
    if text is None:
        return None
    name, options = split(str(text))
    known: dict[str, dict[str, tuple[str, ...]]] = {}
    for entries in table.values():
        for entry in entries.values():
            known.setdefault(entry.name, {}).update(entry.options)
    if name not in known:
        raise InputError(f"unknown method {text!r}; choose from {', '.join(known)}")
    if unknown := options.keys() - known[name].keys():
        choices = ", ".join(known[name]) or "it has none"
        raise InputError(f"method {name} has no option {min(unknown)!r}: {choices}")
    given = ",".join(f"{key}={value}" for key, value in sorted(options.items()))
    return f"{name}:{given}" if given else name


def applies(problem: Problem, text: str | None, table: Table[Kind]) -> bool:
    return text is None or split(text)[0] in entries_for(problem._standard(text).problem, table)


def look_up(problem: Problem, text: str, table: Table[Kind]) -> tuple[Kind, dict[str, str]]:
    """The entry and its options, if they fit the problem's kind and size."""
    name, options = split(text)
    entries = entries_for(problem, table)
    if name not in entries:
        names = ", ".join(entries)
        raise InputError(f"method {name} does not apply to {problem.kind}; choose from {names}")
    entry = entries[name]
    for key, value in options.items():
        if value not in (choices := entry.options.get(key, ())):
            raise InputError(f"{name}: {key} cannot be {value!r}; choose from {', '.join(choices)}")
    if not entry.takes(problem):
        fitting = ", ".join(other.name for other in entries.values() if other.takes(problem))
        if not entry.takes_costs(problem):
            raise InputError(f"{name} takes no pair costs; use {fitting}")
        cause = f"{name} takes at most {entry.most:,} {problem._items}"
        remedy = f"use {fitting or 'a smaller instance'}"
        raise InputError(f"{cause}, not {len(problem.weights):,}; {remedy}")
    return entry, options


def first_fitting(problem: Problem, entries: Mapping[str, Entry]) -> str:
    """With none, the first, so that `look_up` names its limit."""
    return min(entries, key=lambda name: not entries[name].takes(problem))
