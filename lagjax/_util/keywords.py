"""Declare the keywords of `read` as types, which the command line can load without NumPy."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypedDict

from lagjax._util.writing import FilePath


class _Labelled(Protocol):
    """A labelled table is a DataFrame, a Series or a dict."""

    def items(self) -> object: ...


class _Shaped(Protocol):
    """A shaped table is a DataFrame or a matrix."""

    @property
    def shape(self) -> object: ...


class _NetworkxGraph(Protocol):
    def is_multigraph(self) -> bool: ...


class _ScipModel(Protocol):
    def getProbName(self) -> object: ...


TableSource: TypeAlias = FilePath | _Labelled
Readable: TypeAlias = FilePath | _Shaped | _NetworkxGraph | _ScipModel | Sequence[Sequence[float]]


class TextKeywords(TypedDict, total=False):
    """The text keywords of `read` say how to parse a file, and do not decide the problem's kind."""

    k: int | None
    columns: str | None
    decimal: str | None
    encoding: str | None
    layout: str | None
    repeats: str | None
    sheet: str | int | None
    crs: object
    layer: str | None
    points: TableSource | None
    blocks: FilePath | None


class ConstraintKeywords(TextKeywords, total=False):
    """The constraint keywords of `read` add constraints to the graph that is read."""

    conflicts: TableSource | None
    pair_costs: TableSource | None
    limits: TableSource | None
    max_degree: int | None
    required: TableSource | None
    forbidden: TableSource | None
    budgets: Mapping[str, float] | Sequence[tuple[str, float] | str] | None
    roots: Sequence[Hashable] | None
    maximise: bool | None
    capacity: float | str | None
    cables: TableSource | Sequence[tuple[float, float]] | None
    demand: TableSource | None
    max_feeders: int | None
    no_crossings: bool | None
    avoid: object
    inside: object
    clearance: float | None
    route: bool | None
    strings: bool | None


class ReadingKeywords(ConstraintKeywords, total=False):
    problem: str | None
