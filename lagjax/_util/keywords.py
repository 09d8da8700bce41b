"""The keywords of `read`, as types. The command line loads them without NumPy."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypedDict

from lagjax._util.writing import FilePath


class TextKeywords(TypedDict, total=False):
    """The keywords of `read` that do not decide the kind of problem."""

    k: int | None
    columns: str | None
    decimal: str | None
    encoding: str | None


class ConstraintKeywords(TextKeywords, total=False):
    conflicts: FilePath | None
    pair_costs: FilePath | None
    limits: FilePath | None
    max_degree: int | None
    required: FilePath | None
    forbidden: FilePath | None
    budgets: Mapping[str, float] | Sequence[tuple[str, float] | str] | None
    roots: Sequence[Hashable] | None
    maximise: bool | None


class ReadingKeywords(ConstraintKeywords, total=False):
    problem: str | None
