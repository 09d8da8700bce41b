"""What pictures and reports read of a `Sweep`, which itself draws with them."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from lagjax._api.result import Result
from lagjax._util.display import Record
from lagjax.rules import Rule


class Scored(Protocol):
    @property
    def reached(self) -> int | None:
        """The first iteration within the tolerance of the best bound."""


@runtime_checkable
class Ranked(Protocol):
    rules: list[Rule]
    results: list[list[Result]]
    _tolerance: float

    def ranking(self) -> list[Record]: ...

    @property
    def _order(self) -> list[int]: ...

    @property
    def _names(self) -> list[str]: ...

    @property
    def _scores(self) -> Sequence[Sequence[Scored]]: ...

    @property
    def _standings(self) -> dict[int, Record]: ...

    @property
    def interrupted(self) -> bool: ...

    @property
    def _interruption(self) -> str: ...

    @property
    def _records(self) -> list[Record]: ...
