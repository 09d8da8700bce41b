"""Define the entries of the tables of methods, and find the entry that a user's text names."""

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
    """A room is a size to which several small models are padded, so that they share programs."""

    vertices: int
    variables: int
    pairs: int

    @classmethod
    def of(cls, model: StandardModel) -> "Room":
        """Return the room that this model needs."""
        return cls(model.num_vertices, model.num_variables, len(model.conflicts.pairs))

    @classmethod
    def for_all(cls, models: Iterable[StandardModel]) -> "Room | None":
        """Return a room for the models whose iterations take little time beside a compilation."""
        small = [cls.of(model) for model in models if _SMALL.holds(model)]
        return cls(*map(max, *small)) if len(small) > 1 else None

    def holds(self, model: StandardModel) -> bool:
        """Tell whether the model fits within this room in every dimension."""
        return all(map(operator.le, Room.of(model), self))


_SMALL = Room(128, 2048, 4096)


# The next part defines the entries.

# A search's nodes inherit a bound, and the multipliers that it starts from.
Inheritance = tuple[Searchable, Multipliers | None]


@dataclass(frozen=True, kw_only=True)
class Entry:
    """An entry has what the methods of `bound` and of `solve` share."""

    name: str
    # It tells whether the method suits a model, whatever its size.
    applies: Callable[[StandardModel], bool]
    needs: Callable[..., Needs]  # It estimates the method's needs on a model.
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    most: float = math.inf  # The method takes at most this many variables.
    takes_pair_costs: bool = True
    # It tells whether the method treats a model as a general mix of constraints, although
    # specialised methods apply. The model is then preprocessed as a mix, and only a problem class
    # that can hold a mix offers the method.
    as_mix: Callable[[StandardModel], bool] = lambda model: False

    def takes(self, model: StandardModel) -> bool:
        """Tell whether this method can handle the model's size and its kind of costs."""
        return len(model.weights) <= self.most and self.takes_costs(model)

    def takes_costs(self, model: StandardModel) -> bool:
        """Tell whether this method can handle the model's pair costs, if it has any."""
        return self.takes_pair_costs or model.pair_costs is None


@dataclass(frozen=True, kw_only=True)
class Method(Entry):
    """A method is one bound. It either builds a formulation for the loop, or runs on the host."""

    build: Callable[..., Formulation] | None = None  # It takes a model, a dtype and the options.
    host: Callable[..., Bounds] | None = None  # It takes a model, a deadline and the options.
    # The checker knows its multipliers by this name. With None it has no certificates.
    checker: str | None = None
    fallbacks: tuple[str, ...] = ()  # These cheaper methods run if there is no time for this one.
    takes_start: bool = False  # `host` takes a table of multipliers, as the option `start`.
    has_table: bool = False  # Its multipliers are a table of rows, as in `row_table.py`.
    takes_rules: bool = True  # A user may choose its rule, if it has a `build`.
    takes_room: bool = False  # `build` takes the option `room`.
    searches: bool = False  # It builds a `Searchable`, and branch-and-bound offers it.
    # It only dualises rows, so the compiled search can start from its multipliers.
    dualises_rows: bool = False
    narrows: bool = False  # Its multipliers stay as they are when a search leaves variables out.
    # These build the bounds of a search's root and of its nodes, if `build` will not do.
    for_root: Callable[[StandardModel], Searchable] | None = None
    for_nodes: Callable[[StandardModel, Multipliers | None], Inheritance] | None = None
    traced: Callable[..., Traceable] | None = None  # It builds a model's bound for `dual`.
    # `traced` also takes a function that gives a first run's multipliers.
    tries_first: bool = False
    root_iterations: int = 700  # The root of a search gets this many iterations.

    def formulation(
        self,
        model: StandardModel,
        dtype: np.dtype | None = None,
        room: Room | None = None,
        **options: str,
    ) -> Formulation:
        """Build the method's formulation for a model, padded to the `room` if that holds it."""
        assert self.build, f"{self.name} runs on the host"
        if room and self.takes_room and room.holds(model):
            return self.build(model, dtype, room=room, **options)
        return self.build(model, dtype, **options)

    def node_needs(self, model: StandardModel) -> Needs:
        """Estimate the needs of a search's node, which also works out the margins."""
        return self.needs(model).plus(model.oracle.margin_needs)

    def root_formulation(self, model: StandardModel) -> Searchable:
        """Build the bound for a search's root, with no working set that it could outgrow."""
        return self.for_root(model) if self.for_root else cast(Searchable, self.formulation(model))

    def node_formulation(self, model: StandardModel, root: Multipliers | None) -> Inheritance:
        """Build the bound for the nodes below a root that has these multipliers."""
        if self.for_nodes:
            return self.for_nodes(model, root)
        return self.root_formulation(model), root


Kind = TypeVar("Kind", bound=Entry)


class MethodName(NamedTuple):
    """A method's name is a user's text, such as `ld:ascent=first`, split into name and options."""

    name: str
    options: Mapping[str, str]


@lru_cache(maxsize=256)
def method_name(text: str) -> MethodName:
    """Parse a user's text for a method. Nothing else looks into such a text."""
    name, options = split(text)
    return MethodName(name, MappingProxyType(options))


def has_one_linear_side(model: StandardModel) -> bool:
    """Tell whether the model has only conflicts, or only degree limits."""
    return model.has_only(Conflicts) or model.has_only(DegreeLimits)


def entries_for(model: StandardModel, table: Sequence[Kind]) -> dict[str, Kind]:
    """Return the entries that apply, by name. Of two with one name, the first counts."""
    entries: dict[str, Kind] = {}
    for entry in table:
        if entry.name not in entries and entry.applies(model):
            entries[entry.name] = entry
    return entries


def entry_for(model: StandardModel, name: str | None, table: Sequence[Kind]) -> Kind | None:
    """Return the first entry of this name that applies to the model, or None."""
    for entry in table:
        if entry.name == name and entry.applies(model):
            return entry
    return None


def offered(problem: Problem, table: Sequence[Kind]) -> dict[str, Kind]:
    """Return the entries that a user may name for this problem."""
    entries = entries_for(problem._standard.model, table)
    return {name: entry for name, entry in entries.items() if _is_offered(problem, entry)}


def _is_offered(problem: Problem, entry: Entry) -> bool:
    """Tell whether a method is on offer for this problem's costs and constraints."""
    model = problem._standard.model
    if problem._mixes:
        return True
    return entry.takes_costs(model) and (model.is_mix or not entry.as_mix(model))


def checked_method(text: str | None, table: Sequence[Kind]) -> str | None:
    """Return `name:option=value,…` in its standard spelling, or raise if no method matches."""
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
    spelled = ",".join(f"{key}={value}" for key, value in sorted(options.items()))
    return f"{name}:{spelled}" if spelled else name


def check_offered(problem: Problem, text: str, table: Sequence[Kind]) -> None:
    """Raise `InputError` unless this problem offers the method that the text names."""
    name, _ = method_name(text)
    entry = entry_for(problem._standard.model, name, table)
    if entry is None or not _is_offered(problem, entry):
        names = ", ".join(offered(problem, table))
        raise InputError(f"method {name} does not apply to {problem.kind}; choose from {names}")


def check_searches(problem: Problem, text: str, bounds: Sequence[Method]) -> None:
    """Raise `InputError` if a solver's option `bound` names one that cannot bound its nodes."""
    name, options = method_name(text)
    choices = [each.name for each in offered(problem, bounds).values() if each.searches]
    if (bound := options.get("bound")) not in (None, *choices):
        raise InputError(f"{name}: bound cannot be {bound!r}; choose from {', '.join(choices)}")


def look_up(
    model: StandardModel, text: str, table: Sequence[Kind]
) -> tuple[Kind, Mapping[str, str]]:
    """Return the named entry and its options, or raise if they do not fit the model."""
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
    """Name the first entry that takes the model, or else the first, to report its limit."""
    return min(entries, key=lambda name: not entries[name].takes(model))
