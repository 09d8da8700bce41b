"""The result of a sweep."""

import csv
import io
import json
import os
from collections.abc import Sequence
from functools import cached_property
from typing import overload

from lagjax._api.result import Result
from lagjax._sweeps.ranking import Score, ended, merit, scores, standings
from lagjax._util.display import Record, plain, spreadsheet_safe
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath, write_atomically
from lagjax.rules import Rule


class Sweep(Sequence[Record]):
    """A tidy table with a record for each instance and rule: `pandas.DataFrame(sweep)` takes it.

    `results[i][j]` is the run of `rules[j]` on instance i. After successive halving, it is the
    run of the last round that the rule took part in.

    `lagjax.sweep` makes it, from the `rules`, their `results`, the `rounds` that each took part in,
    and its `tolerance`.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
    >>> [row["setting_size"] for row in table]
    [1, 3]
    """

    def __init__(
        self,
        rules: list[Rule],
        results: list[list[Result]],
        rounds: list[int],
        tolerance: float,
        _ranked: list[list[Result]] | None = None,
    ) -> None:
        self.rules = rules
        self.results = results
        self._rounds = rounds
        self._tolerance = tolerance
        self._ranked = _ranked or results  # an earlier round's, if the last was interrupted

    def __setstate__(self, state: Record) -> None:
        """An earlier release's pickle has no `_ranked`."""
        vars(self).update({"_ranked": state["results"], **state})

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> Record: ...

    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...

    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        return self._records[index]

    def __repr__(self) -> str:
        size = f"{len(self.results)} instances × {len(self.rules)} rules"
        return f"<Sweep: {size}{', interrupted' * self.interrupted}>"

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut it short. The ranking then counts only runs that ended."""
        return self._ranked is not self.results or not all(map(all, ended(self.results)))

    def ranking(self) -> list[Record]:
        """Rank the rules by mean gap, and then by iterations to the best bound.

        Returns:
            A record for each rule, best first.

        >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
        >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
        >>> [row["rank"] for row in table.ranking()]
        [1, 2]
        """
        return [
            {"rank": rank, "rule": self._names[index], **self._standings[index]}
            for rank, index in enumerate(self._order, 1)
        ]

    @property
    def best(self) -> Rule:
        """The winner. `str` of it is the form that `--rule` accepts."""
        if not self._order:
            cause = self._interruption if self.interrupted else "no run of the sweep gave a bound"
            raise InputError(f"{cause}, so no rule is best")
        return self.rules[self._order[0]]

    def save(self, path: FilePath) -> None:
        """Write the table or a report.

        Args:
            path: `.csv` or `.jsonl` for the table, or `.html` for a self-contained report.

        >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
        >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
        >>> table.save("runs.csv")
        """
        suffix = table_suffix(path)
        if suffix == ".html":
            from lagjax._sweeps.report import html_report

            write_atomically(path, html_report(self))
        elif suffix == ".csv":
            write_atomically(path, _csv(self._records))
        else:
            write_atomically(path, "".join(json.dumps(row) + "\n" for row in self._records))

    @cached_property
    def _scores(self) -> list[list[Score]]:
        return [scores(row, self._tolerance) for row in self.results]

    @cached_property
    def _standings(self) -> dict[int, Record]:
        rows = standings(self._ranked, self._tolerance)
        return {index: {**row, "rounds": self._rounds[index]} for index, row in rows.items()}

    @cached_property
    def _order(self) -> list[int]:
        rows = self._standings
        return sorted(rows, key=lambda at: (-rows[at]["rounds"], merit(rows[at])))

    @property
    def _interruption(self) -> str:
        if self._ranked is not self.results:
            return f"the sweep was interrupted, and is ranked as of round {max(self._rounds)}"
        runs = [each for row in ended(self.results) for each in row]
        cause = f"the sweep was interrupted after {sum(runs)} of {len(runs)} runs"
        if not (ranking := self.ranking()):
            return f"{cause}, too few to rank"
        rules = f"{len(ranking)} of {len(self.rules)} rules"
        instances = f"{ranking[0]['instances']} of {len(self.results)} instances"
        return f"{cause}; the ranking has {rules}, on {instances}"

    @cached_property
    def _names(self) -> list[str]:
        """Finished optax transformations all print alike, so those get a number."""
        names = list(map(str, self.rules))
        if len(set(names)) == len(names):
            return names
        return [f"{n} #{i}" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]

    @cached_property
    def _records(self) -> list[Record]:
        settings = [
            {f"setting_{k}": plain(v) for k, v in r._settings().items()} for r in self.rules
        ]
        blank = dict.fromkeys(key for each in settings for key in each)
        return [
            {
                **{key: value for key, value in result.to_dict().items() if key != "budgets"},
                "rule": self._names[index],
                "gap_to_best": score.gap,
                "iterations_to_best": score.reached,
                "rounds": self._rounds[index],
                **blank,
                **settings[index],
            }
            for row, row_scores in zip(self.results, self._scores, strict=True)
            for index, (result, score) in enumerate(zip(row, row_scores, strict=True))
        ]


def table_suffix(path: FilePath) -> str:
    suffix = os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]
    if suffix not in (".csv", ".jsonl", ".html"):
        raise InputError(f"{path}: the name must end in .csv, .jsonl or .html")
    return suffix


def _csv(records: list[Record]) -> str:
    text = io.StringIO()
    rows = [[spreadsheet_safe(cell) for cell in record.values()] for record in records]
    csv.writer(text).writerows([records[0], *rows] if records else [])
    return text.getvalue()
