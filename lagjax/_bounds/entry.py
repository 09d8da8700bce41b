"""An entry in a table of methods, and how a user's text names one."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple, TypeVar, cast

import numpy as np

from lagjax._bounds.formulation import Formulation, Searchable, Traceable
from lagjax._bounds.so_far import Bounds
from lagjax._model import Conflicts, DegreeLimits, StandardModel
from lagjax._problems import Problem
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from lagjax.rules._notation import split
from subproblems.support.shapes import Multipliers


class Room(NamedTuple):
    """Sizes to which several small models are all padded, so that they share their programs."""

    vertices: int
    variables: int
    pairs: int

    @classmethod
    def of(cls, model: StandardModel) -> "Room":
        return cls(model.num_vertices, model.num_variables, len(model.conflicts.pairs))

    @classmethod
    def for_all(cls, models: Iterable[StandardModel]) -> "Room | None":
        """For those whose iterations take little time beside a compilation."""
        small = [cls.of(model) for model in models if _SMALL.holds(model)]
        return cls(*map(max, *small)) if len(small) > 1 else None

    def holds(self, model: StandardModel) -> bool:
        return all(map(operator.le, Room.of(model), self))


_SMALL = Room(128, 2048, 4096)


# The entries.

Inheritance = tuple[Searchable, Multipliers | None]  # and the multipliers that it starts from


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What the methods of `bound` and of `solve` share."""

    name: str
    applies: Callable[[StandardModel], bool]  # whatever its size
    needs: Callable[..., Needs]  # of a problem
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    most: float = math.inf  # variables
    takes_pair_costs: bool = True
    # Whether it takes this model as any mix of constraints, though a fast path has other methods.
    # The model is then preprocessed as a mix, and only a problem that can hold one offers this.
    as_mix: Callable[[StandardModel], bool] = lambda model: False

    def takes(self, model: StandardModel) -> bool:
        return len(model.weights) <= self.most and self.takes_costs(model)

    def takes_costs(self, model: StandardModel) -> bool:
        return self.takes_pair_costs or model.pair_costs is None


@dataclass(frozen=True, kw_only=True)
class Method(Entry):
    """A bound. It has either `build` or `host`."""

    build: Callable[..., Formulation] | None = None  # of a problem, a dtype and the options
    host: Callable[..., Bounds] | None = None  # of a problem, a budget and the options
    checker: str | None = None  # the checker's name for its multipliers; None: no certificates
    fallbacks: tuple[str, ...] = ()  # cheaper methods, for when there is no time for this one
    takes_start: bool = False  # `host` takes a table of multipliers, as the option `start`
    has_table: bool = False  # its multipliers are a table of rows, as in `row_table.py`
    takes_rules: bool = True  # if it has a `build`
    takes_room: bool = False  # `build` takes the option `room`
    searches: bool = False  # it builds a `Searchable`, and branch-and-bound offers it
    dualises_rows: bool = False  # and nothing else, so the compiled search can start from it
    narrows: bool = False  # its multipliers stay as they are when a search leaves variables out
    # These build the bounds of a search's root and of its nodes, if `build` will not do.
    for_root: Callable[[StandardModel], Searchable] | None = None
    for_nodes: Callable[[StandardModel, Multipliers | None], Inheritance] | None = None
    traced: Callable[..., Traceable] | None = None  # of a problem, for `dual`
    tries_first: bool = False  # `traced` also takes a function that gives a first run's multipliers
    root_iterations: int = 700  # at the root of a search

    def formulation(
        self,
        model: StandardModel,
        dtype: np.dtype | None = None,
        room: Room | None = None,
        **options: str,
    ) -> Formulation:
        assert self.build, f"{self.name} runs on the host"
        if room and self.takes_room and room.holds(model):
            return self.build(model, dtype, room=room, **options)
        return self.build(model, dtype, **options)

    def node_needs(self, model: StandardModel) -> Needs:
        """A node also works out reduced costs, and splits."""
        return self.needs(model).plus(model.oracle.margin_needs)

    def root_formulation(self, model: StandardModel) -> Searchable:
        """With no shortcut that needs a successor to mend it."""
        return self.for_root(model) if self.for_root else cast(Searchable, self.formulation(model))

    def node_formulation(self, model: StandardModel, root: Multipliers | None) -> Inheritance:
        """For the nodes below a root with these multipliers."""
        if self.for_nodes:
            return self.for_nodes(model, root)
        return self.root_formulation(model), root


Kind = TypeVar("Kind", bound=Entry)


class MethodName(NamedTuple):
    """A user's text for a method, such as `ld:ascent=first`, taken apart."""

    name: str
    options: Mapping[str, str]


@lru_cache(maxsize=256)
def method_name(text: str) -> MethodName:
    """Parse a user's text for a method. Nothing else looks into such a text."""
    name, options = split(text)
    return MethodName(name, MappingProxyType(options))


def has_one_linear_side(model: StandardModel) -> bool:
    """Tell whether the fast path for conflicts alone, or for degree limits alone, takes it."""
    return model.has_only(Conflicts) or model.has_only(DegreeLimits)


def entries_for(model: StandardModel, table: Sequence[Kind]) -> dict[str, Kind]:
    """By name. Of two with one name, the first that applies."""
    found: dict[str, Kind] = {}
    for entry in table:
        if entry.name not in found and entry.applies(model):
            found[entry.name] = entry
    return found


def entry_for(model: StandardModel, name: str | None, table: Sequence[Kind]) -> Kind | None:
    for entry in table:
        if entry.name == name and entry.applies(model):
            return entry
    return None


def offered(problem: Problem, table: Sequence[Kind]) -> dict[str, Kind]:
    """The entries that a user may name for this problem."""
    entries = entries_for(problem._standard.model, table)
    return {name: entry for name, entry in entries.items() if _is_offered(problem, entry)}


def _is_offered(problem: Problem, entry: Entry) -> bool:
    model = problem._standard.model
    if problem._mixes:
        return True
    return entry.takes_costs(model) and (model.is_mix or not entry.as_mix(model))


def checked_method(text: str | None, table: Sequence[Kind]) -> str | None:
    """`name` or `name:option=value,…` in its plain spelling, if some problem has that method."""
    if text is None:
        return None
    name, options = method_name(str(text))
    known: dict[str, dict[str, tuple[str, ...]]] = {}
    for entry in table:
        known.setdefault(entry.name, {}).update(entry.options)
    if name not in known:
        raise InputError(f"unknown method {text!r}; choose from {', '.join(known)}")
    if unknown := options.keys() - known[name].keys():
        choices = ", ".join(known[name]) or "it has none"
        raise InputError(f"method {name} has no option {min(unknown)!r}: {choices}")
    given = ",".join(f"{key}={value}" for key, value in sorted(options.items()))
    return f"{name}:{given}" if given else name


def check_offered(problem: Problem, text: str, table: Sequence[Kind]) -> None:
    name, _ = method_name(text)
    entry = entry_for(problem._standard.model, name, table)
    if entry is None or not _is_offered(problem, entry):
        names = ", ".join(offered(problem, table))
        raise InputError(f"method {name} does not apply to {problem.kind}; choose from {names}")


def check_searches(problem: Problem, text: str, bounds: Sequence[Method]) -> None:
    """The `bound` that a solver's options name."""
    name, options = method_name(text)
    choices = [each.name for each in offered(problem, bounds).values() if each.searches]
    if (bound := options.get("bound")) not in (None, *choices):
        raise InputError(f"{name}: bound cannot be {bound!r}; choose from {', '.join(choices)}")


def look_up(
    model: StandardModel, text: str, table: Sequence[Kind]
) -> tuple[Kind, Mapping[str, str]]:
    """The entry and its options, if they fit the model and its size."""
    name, options = method_name(text)
    if (entry := entry_for(model, name, table)) is None:
        names = ", ".join(entries_for(model, table))
        raise InputError(f"method {name} does not apply here; choose from {names}")
    for key, value in options.items():
        if key != "bound" and value not in (choices := entry.options.get(key, ())):
            raise InputError(f"{name}: {key} cannot be {value!r}; choose from {', '.join(choices)}")
    if not entry.takes(model):
        fitting = ", ".join(
            other.name for other in entries_for(model, table).values() if other.takes(model)
        )
        if not entry.takes_costs(model):
            raise InputError(f"{name} takes no pair costs; use {fitting}")
        cause = f"{name} takes at most {entry.most:,} {model.oracle.noun}"
        remedy = f"use {fitting or 'a smaller instance'}"
        raise InputError(f"{cause}, not {len(model.weights):,}; {remedy}")
    return entry, options


def first_fitting(model: StandardModel, entries: Mapping[str, Entry]) -> str:
    """With none, the first, so that `look_up` names its limit."""
    return min(entries, key=lambda name: not entries[name].takes(model))
