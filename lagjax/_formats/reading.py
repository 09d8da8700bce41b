"""Hold the options that say what a file alone does not, and the account of what was guessed."""

import codecs
import csv
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import ClassVar, cast

from lagjax._formats.decimals import is_number, value
from lagjax._problems.any_tree import limits_by_name
from lagjax._util.display import Record
from lagjax._util.errors import InputError, check_count
from lagjax._util.keywords import ReadingKeywords, TableSource
from lagjax._util.writing import FilePath, Input, identity, is_path

# The options come first.

LAYOUTS = "edges", "points", "matrix", "adjacency", "lower", "upper", "counted"
MODEL_KINDS = "model", "tsp", "scp", "gap", "qap"
KINDS = "mstcc", "qmstp", "dcmst", "tree", "kstab", "wcm", *MODEL_KINDS


@dataclass(frozen=True)
class Reading:
    """A reading holds the keywords of `read`, and checks them."""

    conflicts: TableSource | None = None
    pair_costs: TableSource | None = None
    limits: TableSource | None = None
    max_degree: int | None = None
    k: int | None = None
    problem: str | None = None
    columns: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    required: TableSource | None = None
    forbidden: TableSource | None = None
    budgets: Sequence[tuple[str, float]] = ()
    roots: Sequence[str] = ()
    maximise: bool = False
    layout: str | None = None
    repeats: str | None = None
    sheet: str | None = None
    capacity: float | str | None = None
    cables: object = None
    demand: TableSource | None = None
    max_feeders: int | None = None
    no_crossings: bool = False
    crs: str | None = None
    layer: str | None = None
    points: object = None
    avoid: object = None
    inside: object = None
    clearance: float | None = None
    route: bool = False
    strings: bool = False
    blocks: FilePath | None = None
    joins_points: ClassVar[bool] = True  # This tells whether points make a complete graph.
    merges_unasked: ClassVar[bool] = False  # This tells whether `repeats` is lagjax's own choice.

    def __post_init__(self) -> None:
        check_count("max_degree", self.max_degree, 0)
        check_count("k", self.k, 0)
        check_count("max_feeders", self.max_feeders, 0)
        if not isinstance(self.capacity, str):
            _check_amount("capacity", self.capacity)
        _check_amount("clearance", self.clearance)
        if self.capacity is not None and self.cables is not None:
            raise InputError("capacity and cables cannot be mixed: each cable has its own capacity")
        for flag in ("no_crossings", "route", "strings"):
            if not isinstance(answer := getattr(self, flag), bool):
                raise InputError(f"{flag} must be True or False, not {answer!r}")
        if self.problem not in (None, *KINDS):
            raise InputError(f"unknown problem {self.problem!r}; choose from {', '.join(KINDS)}")
        if not (self.blocks is None or is_path(self.blocks)):
            raise InputError(f'blocks must be "auto", "none" or a .dec file, not {self.blocks!r}')
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"decimal must be point or comma, not {self.decimal!r}")
        if self.layout not in (None, *LAYOUTS):
            raise InputError(f"unknown layout {self.layout!r}; choose from {', '.join(LAYOUTS)}")
        if self.repeats not in (None, "min", "max"):
            raise InputError(f"repeats must be min or max, not {self.repeats!r}")
        if not isinstance(self.columns, str | None):
            raise InputError(
                f'columns must be a text such as "from=Start,to=End", not {self.columns!r}'
            )
        if isinstance(self.max_degree, Integral) and self.max_degree > 2**40:
            raise InputError(f"max_degree is too large: {self.max_degree}")
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "ignore")
        except (LookupError, UnicodeError):
            raise InputError(f"unknown encoding {self.encoding!r}; try cp1252 or cp1250") from None
        # A model takes `maximise` too, which alone asks for the dearest tree.
        implied = replace(self, problem=None, maximise=False) if self.builds_model else self
        if self.problem not in (None, "tree") and (others := implied._implied() - {self.problem}):
            both = " and ".join(sorted({self.problem, min(others)}))
            raise InputError(f"the options ask for both {both}")

    @classmethod
    def of(cls, keywords: ReadingKeywords) -> "Reading":
        """Build the options from a user's keywords, some of which may be given as text."""
        if unknown := keywords.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        options: Record = {key: value for key, value in keywords.items() if value is not None}
        if "budgets" in options:
            options["budgets"] = _budgets(options["budgets"])
        if "roots" in options:
            options["roots"] = _roots(options["roots"])
        if isinstance(text := options.get("capacity"), str) and is_number(text):
            options["capacity"] = int(text) if text.isdecimal() else value(text, ".")
        if "crs" in options:
            crs = options["crs"]
            named = crs.to_string() if hasattr(crs, "to_string") else str(crs)
            options["crs"] = f"EPSG:{named}" if named.isdigit() else named
        if "sheet" in options:
            options["sheet"] = str(options["sheet"])
        return cls(**options)

    @property
    def kind(self) -> str | None:
        """Return the problem that the options ask for, if any.

        `k` is ignored where it is of no use.
        """
        implied = self._implied()
        return self.problem or ("tree" if len(implied) > 1 else next(iter(implied), None))

    @property
    def builds_model(self) -> bool:
        return self.problem in MODEL_KINDS

    @property
    def adds_constraints(self) -> bool:
        """Tell whether any option adds constraints or pair costs to the graph."""
        return bool(self._implied())

    def for_points(self) -> "Reading":
        """Return the options for points that only say where a network's vertices are."""
        named = (item for item in (self.columns or "").split(",") if _FOR_POINTS.match(item))
        shared = {"demand": self.demand, "crs": self.crs, "decimal": self.decimal}
        return _Sites(encoding=self.encoding, columns=",".join(named) or None, **shared)  # type: ignore[arg-type]

    def keeping_the_best(self) -> "Reading":
        """Return the options for roads: of two that join the same places, the best counts."""
        if self.repeats:
            return self
        return replace(_Roads(**vars(self)), repeats="max" if self.maximise else "min")

    @property
    def has_capacities(self) -> bool:
        return self.capacity is not None or self.cables is not None

    @property
    def site_options(self) -> list[str]:
        """List the flags that were given to say where links may run."""
        rules = {"inside": self.inside, "avoid": self.avoid, "clearance": self.clearance}
        stated = [name for name, rule in rules.items() if rule is not None]
        return [f"--{name}" for name in (*stated, *["route"] * self.route)]

    @property
    def amounts(self) -> list[str]:
        """List the columns of the edges that the options name."""
        named = [name for name, _ in self.budgets]
        return [*named, self.capacity] if isinstance(self.capacity, str) else named

    @property
    def tables(self) -> list[Path]:
        """List the other files that these options name."""
        constraints = self.conflicts, self.pair_costs, self.limits, self.required, self.forbidden
        blocks = None if self.blocks in ("auto", "none") else self.blocks
        others = self.cables, self.demand, self.points, self.avoid, self.inside, blocks
        return [Path(each) for each in (*constraints, *others) if is_path(each)]

    def _implied(self) -> set[str]:
        """Return the kinds of problem that the given options ask for."""
        options: dict[str, list[object]] = {
            "mstcc": [self.conflicts],
            "qmstp": [self.pair_costs],
            "dcmst": [self.limits, self.max_degree],
            "tree": [
                self.required,
                self.forbidden,
                self.budgets or self.roots or self.maximise or self.no_crossings or None,
                *(self.capacity, self.cables, self.demand, self.max_feeders),
                self.site_options or self.strings or None,
            ],
        }
        return {
            kind for kind, values in options.items() if any(each is not None for each in values)
        }


class _Sites(Reading):
    joins_points = False


class _Roads(Reading):
    merges_unasked = True


_FOR_POINTS = re.compile(r"(?i)\s*(name|[xyz]|lat|lon|latitude|longitude|limit)\s*=")


def _check_amount(name: str, amount: object) -> None:
    if amount is not None and not (isinstance(amount, Real) and 0 <= float(amount) < math.inf):
        raise InputError(f"{name} must be a number of 0 or more, not {amount!r}")


def _budgets(budgets: object) -> Sequence[tuple[str, float]]:
    """Return the budgets of a mapping, of pairs, or of texts such as length=120."""
    if not isinstance(budgets, str | list | tuple):
        return limits_by_name(cast(Mapping[str, float], budgets))
    listed = [budgets] if isinstance(budgets, str) else budgets
    return limits_by_name(_split_budget(each) if isinstance(each, str) else each for each in listed)


def _split_budget(text: str) -> tuple[str, float]:
    """Split `COLUMN=LIMIT` into the column's name and the number."""
    name, _, limit = text.rpartition("=")
    if not name.strip() or (number := value(limit.strip(), ".")) is None or "," in limit:
        raise InputError(f"write a budget as COLUMN=LIMIT, such as length=120.5, not {text!r}")
    return name.strip(), number


def _roots(roots: object) -> Sequence[str]:
    """Return the roots' names, from labels or from a text with commas between them."""
    if isinstance(roots, str):
        return tuple(name.strip() for name in next(csv.reader([roots], skipinitialspace=True), []))
    if not isinstance(roots, Iterable):
        raise InputError(f"roots must be a list of vertices, not {roots!r}")
    return tuple(map(str, roots))


# An account says how an input was read: its layout, and each guess that the user should hear of.

_VALUED = r"--(columns(?= \S*[=,])|layout|repeats|decimal|problem|crs) (\S+)"


@dataclass
class Account:
    layout: str = ""
    remarks: list[str] = field(default_factory=list)  # Each begins with its place.
    guess: str = ""  # This is the layout, if the input does not state it.
    remedy: str = ""  # This says what to do if that guess is wrong.
    source: object = None  # This is the path or the object that holds the instance.
    # These files and layers have been read so far.
    inputs: list[Input] = field(default_factory=list)


_current: ContextVar[Account | None] = ContextVar("account", default=None)


@contextmanager
def keeping_account(source: object) -> Iterator[Account]:
    """Keep an account within the block. If the reading succeeds, its remarks make one warning."""
    account = Account(source=source)
    token = _current.set(account)
    try:
        yield account
    finally:
        _current.reset(token)
    if account.remarks:
        line = _one_line(account.remarks)
        warnings.warn(line if is_path(source) else as_keywords(line), stacklevel=6)


def note_input(path: Path, layer: str | None = None) -> None:
    """Note a file or a layer that the instance comes from, so that no output replaces it."""
    if (account := _current.get()) and path.is_file():
        account.inputs.append(Input(path.resolve(), layer))


def has_read(source: object, layer: str | None = None) -> bool:
    """Tell whether the instance's graph came from this object, or from this layer of a file."""
    if (account := _current.get()) is None:
        return False
    if not isinstance(source, Path):
        return source is account.source
    paths = (each.path for each in account.inputs if each.layer == layer)
    return identity(source) in map(identity, paths)


def read_as(layout: str) -> None:
    """Note how the input is read. The parts add up, as a workbook's sheet and then its columns."""
    if account := _current.get():
        account.layout = ": ".join(filter(None, [account.layout, layout]))


def guessed(place: object, layout: str, remedy: str = "") -> None:
    """Note a layout that the input does not state, and warn of the guess."""
    read_as(layout)
    if account := _current.get():
        account.guess = layout
        account.remedy = remedy
    remark(place, f"read as {layout}" + (f"; {remedy}" if remedy else ""))


@contextmanager
def blaming_the_guess(account: Account) -> Iterator[None]:
    """Add any guess to an error, since what looks like a fault in the input may be one in that."""
    try:
        yield
    except InputError as error:
        if not account.guess:
            raise
        fault, _, advice = str(error).partition("; ")
        parts = fault, f"it was read as {account.guess}", advice, account.remedy
        raise InputError("; ".join(filter(None, parts))) from None


def remark(place: object, text: str) -> None:
    """Note a warning about this place in the input."""
    account = _current.get()
    if account is None:
        warnings.warn(f"{place}: {text}", stacklevel=2)
    elif f"{place}: {text}" not in account.remarks:
        account.remarks.append(f"{place}: {text}")


def counted(count: int, noun: str) -> str:
    """Write a count and its noun, such as "1 loop" or "2 loops"."""
    return f"{count:,} {noun}" + "s" * (count != 1)


def as_keywords(message: str) -> str:
    """Reword a message's flags as keywords, as `--layout matrix` becomes layout="matrix".

    That suits an object, which no command could have read.
    """
    valued = re.sub(_VALUED, r'\1="\2"', message)
    return re.sub(r"(?<= )--([a-z-]+)", lambda match: match[1].replace("-", "_") + "=", valued)


def _one_line(remarks: list[str]) -> str:
    """Join the remarks into one line. One that ends in an option comes last, to stay clear.

    One at the same place as the last does not name that again.
    """
    ordered = sorted(remarks, key=lambda text: " --" in text)
    places = ["", *(text.partition(": ")[0] + ": " for text in ordered)]
    return "; ".join(map(str.removeprefix, ordered, places))
