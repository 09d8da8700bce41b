"""The keywords of `bound` and `solve`, for their overloads."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike, DTypeLike

from lagjax._api.result import Result
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.writing import FilePath

if TYPE_CHECKING:
    from distributed import Client

WarmStart: TypeAlias = Result | FilePath | ArrayLike | None
StartingSolution: TypeAlias = Result | FilePath | Iterable[object] | None


class _CommonKeywords(ReadingKeywords, total=False):
    time_limit: float | None
    preprocess: bool
    progress: bool
    device: str | None
    threads: int | None
    memory: float | None


class BoundKeywords(_CommonKeywords, total=False):
    iterations: int | None
    warm_start: WarmStart | Sequence[WarmStart]
    upper_bound: float | Sequence[float | None] | None
    heuristic: bool
    dtype: DTypeLike | None


class SolveKeywords(_CommonKeywords, total=False):
    gap: float | None
    nodes: int | None
    solutions: int | None
    seed: int
    certificate: bool
    checkpoint: FilePath | None
    scheduler: "Client | str | None"
    start: StartingSolution | Sequence[StartingSolution]
