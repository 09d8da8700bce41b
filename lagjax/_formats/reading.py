"""What a file alone does not say."""

import codecs
from dataclasses import dataclass, fields
from numbers import Integral

from lagjax._util.checks import check_count
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.writing import FilePath

KINDS = "mstcc", "qmstp", "dcmst", "kstab", "wcm"


@dataclass(frozen=True)
class Reading:
    """The keywords of `read`, checked."""

    conflicts: FilePath | None = None
    pair_costs: FilePath | None = None
    limits: FilePath | None = None
    max_degree: int | None = None
    k: int | None = None
    problem: str | None = None
    columns: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_count("max_degree", self.max_degree, 0)
        check_count("k", self.k, 0)
        if self.problem not in (None, *KINDS):
            raise InputError(f"unknown problem {self.problem!r}; choose from {', '.join(KINDS)}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"decimal must be point or comma, not {self.decimal!r}")
        if isinstance(self.max_degree, Integral) and self.max_degree > 2**40:
            raise InputError(f"max_degree is too large: {self.max_degree}")
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "ignore")
        except (LookupError, UnicodeError):
            raise InputError(f"unknown encoding {self.encoding!r}; try cp1252 or cp1250") from None
        if len(self._implied()) > 1:
            raise InputError(f"the options ask for both {' and '.join(sorted(self._implied()))}")

    @classmethod
    def of(cls, keywords: ReadingKeywords) -> "Reading":
        if unknown := keywords.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        return cls(**keywords)

    @property
    def kind(self) -> str | None:
        """The problem that the options ask for, if any. `k` is ignored where it does not apply."""
        return next(iter(self._implied()), None)

    def _implied(self) -> set[str]:
        given = self.conflicts, self.pair_costs, self.limits, self.max_degree, self.problem
        kinds = "mstcc", "qmstp", "dcmst", "dcmst", self.problem
        return {str(kind) for value, kind in zip(given, kinds, strict=True) if value is not None}
