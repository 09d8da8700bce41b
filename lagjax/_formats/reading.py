"""What a file alone does not say."""

import codecs
import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import cast

from lagjax._formats.decimals import value
from lagjax._problems.any_tree import limits_by_name
from lagjax._util.checks import check_count
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords, TableSource
from lagjax._util.writing import is_path

LAYOUTS = "edges", "points", "matrix", "adjacency", "lower", "upper", "counted"
KINDS = "mstcc", "qmstp", "dcmst", "tree", "kstab", "wcm"


@dataclass(frozen=True)
class Reading:
    """The keywords of `read`, checked."""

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

    def __post_init__(self) -> None:
        check_count("max_degree", self.max_degree, 0)
        check_count("k", self.k, 0)
        if self.problem not in (None, *KINDS):
            raise InputError(f"unknown problem {self.problem!r}; choose from {', '.join(KINDS)}")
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
        if self.problem not in (None, "tree") and (others := self._implied() - {self.problem}):
            both = " and ".join(sorted({self.problem, min(others)}))
            raise InputError(f"the options ask for both {both}")

    @classmethod
    def of(cls, keywords: ReadingKeywords) -> "Reading":
        if unknown := keywords.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        given: Record = {key: value for key, value in keywords.items() if value is not None}
        if "budgets" in given:
            given["budgets"] = _budgets(given["budgets"])
        if "roots" in given:
            given["roots"] = _roots(given["roots"])
        if "sheet" in given:
            given["sheet"] = str(given["sheet"])
        return cls(**given)

    @property
    def kind(self) -> str | None:
        """The problem that the options ask for, if any. `k` is ignored where it does not apply."""
        implied = self._implied()
        return self.problem or ("tree" if len(implied) > 1 else next(iter(implied), None))

    @property
    def adds_constraints(self) -> bool:
        return bool(self._implied())

    @property
    def tables(self) -> list[Path]:
        given = self.conflicts, self.pair_costs, self.limits, self.required, self.forbidden
        return [Path(each) for each in given if is_path(each)]

    def _implied(self) -> set[str]:
        options: dict[str, list[object]] = {
            "mstcc": [self.conflicts],
            "qmstp": [self.pair_costs],
            "dcmst": [self.limits, self.max_degree],
            "tree": [
                self.required,
                self.forbidden,
                self.budgets or self.roots or self.maximise or None,
            ],
        }
        return {kind for kind, given in options.items() if any(each is not None for each in given)}


def _budgets(given: object) -> Sequence[tuple[str, float]]:
    """From a mapping, from pairs, or from texts such as length=120."""
    if not isinstance(given, str | list | tuple):
        return limits_by_name(cast(Mapping[str, float], given))
    listed = [given] if isinstance(given, str) else given
    return limits_by_name(_split_budget(each) if isinstance(each, str) else each for each in listed)


def _split_budget(text: str) -> tuple[str, float]:
    name, _, limit = text.rpartition("=")
    if not name.strip() or (number := value(limit.strip(), ".")) is None or "," in limit:
        raise InputError(f"write a budget as COLUMN=LIMIT, such as length=120.5, not {text!r}")
    return name.strip(), number


def _roots(given: object) -> Sequence[str]:
    """From labels, or from a text with commas between them."""
    if isinstance(given, str):
        return tuple(name.strip() for name in next(csv.reader([given], skipinitialspace=True), []))
    if not isinstance(given, Iterable):
        raise InputError(f"roots must be a list of vertices, not {given!r}")
    return tuple(map(str, given))
