"""Define `Sweep`, the result of a sweep, which ranks, compares and saves its runs."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, overload

from lagjax._api.result import DUAL_KEYS, Result
from lagjax._campaigns.journal import for_reloading
from lagjax._formats.source import with_part
from lagjax._sweeps import files, paper
from lagjax._sweeps.ranking import Score, check_criterion, ended, merit, scores, standings
from lagjax._sweeps.reference import read_reference
from lagjax._util.display import Record, contender_name, plain
from lagjax._util.errors import InputError, check_count, check_positive
from lagjax._util.versions import versions
from lagjax._util.writing import FilePath, Input, check_unread, write_atomically
from lagjax.rules import Rule

_OPTIONAL = "budgets", *DUAL_KEYS
_SUFFIXES = ".csv", ".jsonl", ".html", ".tex", ".md"


class Setup(NamedTuple):
    methods: Sequence[str | None] = ()  # Each rule ran with this method.
    seed: int | None = None
    rank_by: str = "gap"
    hashes: Sequence[str | None] = ()  # These are the instances' hashes.


class Sweep(Sequence[Record]):
    """A sweep is a table with a record for each instance and rule, fit for `pandas.DataFrame`.

    `results[i][j]` is the run of `rules[j]` on instance i. After successive halving, it is the
    run of the last round that the rule took part in. With several methods, `rules` has an entry
    for each pair, and `methods[j]` is the method of `rules[j]`.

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
        _setup: Setup | None = None,
    ) -> None:
        self.rules = rules
        self.results = results
        self._rounds = rounds
        self._tolerance = tolerance
        # These are an earlier round's results, if the last was interrupted.
        self._ranked = _ranked or results
        self._setup = _setup or Setup()
        self.methods = list(self._setup.methods) or [None] * len(rules)

    def __setstate__(self, state: Record) -> None:
        """Restore a pickle. One from an earlier release has no `_ranked` or `_setup`."""
        arguments = (state[key] for key in ("rules", "results", "_rounds", "_tolerance"))
        Sweep.__init__(self, *arguments, _ranked=state.get("_ranked"), _setup=state.get("_setup"))  # type: ignore[misc]

    @classmethod
    def load(
        cls, path: FilePath, *, tolerance: float | None = None, rank_by: str | None = None
    ) -> "Sweep":
        """Open a saved table, a sweep's checkpoint, or the records of a campaign.

        Args:
            path: a `.csv` or `.jsonl` file.
            tolerance, rank_by: as for `sweep`; by default, those that the file has.

        Returns:
            The sweep. Its results have no instances, multipliers or solutions to check.

        >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
        >>> lagjax.sweep(star, "momentum:size=1,3", iterations=50).save("runs.jsonl")
        >>> lagjax.Sweep.load("runs.jsonl")
        <Sweep: 1 instances × 2 rules>
        """
        check_positive("tolerance", tolerance)
        stored = files.load(Path(path))
        rank_by = rank_by or stored.notes.get("rank_by") or "gap"
        check_criterion(rank_by)
        setup = Setup(stored.methods, stored.notes.get("seed"), rank_by, stored.hashes)
        tolerance = tolerance or stored.notes.get("tolerance") or 1e-3
        return cls(stored.rules, stored.results, stored.rounds, tolerance, _setup=setup)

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
        """Tell whether Ctrl-C cut the sweep short. The ranking then counts only runs that ended."""
        return self._ranked is not self.results or not all(map(all, ended(self.results)))

    def ranking(self) -> list[Record]:
        """Rank the rules by mean gap or dual gap, and then by iterations to the best bound.

        Returns:
            A record for each rule, best first.

        >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
        >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
        >>> [row["rank"] for row in table.ranking()]
        [1, 2]
        """
        return [
            {"rank": rank, **self._labels[index], **self._standings[index]}
            for rank, index in enumerate(self._order, 1)
        ]

    @property
    def best(self) -> Rule:
        """Return the winning rule. `str` of it is the form that `--rule` accepts."""
        if not self._order:
            cause = self._interruption if self.interrupted else "no run of the sweep gave a bound"
            raise InputError(f"{cause}, so no rule is best")
        return self.rules[self._order[0]]

    def compare(self, by: str = "gap", *, baseline: Rule | str | None = None) -> list[Record]:
        """Test each two rules against each other over the instances, by Wilcoxon's signed ranks.

        Args:
            by: "gap", where gaps within the tolerance tie; or "evaluations" or "time" to reach it.
            baseline: test only this rule against the others, which finds differences sooner.

        Returns:
            For each pair, the higher ranked `rule` and the `other`, its `wins`, `ties` and
            `losses`, the two-sided `p_value`, and `p_adjusted` for all the pairs (Holm, 1979).

        >>> problems = [lagjax.generate("hamiltonian", 9, seed=seed) for seed in range(3)]
        >>> (pair,) = lagjax.sweep(problems, "momentum:size=1,3", iterations=50).compare()
        >>> pair["wins"] + pair["ties"] + pair["losses"]
        3
        """
        return paper.paired_tests(self, by, baseline)

    def save(self, path: FilePath, *, reference: FilePath | None = None, top: int = 6) -> None:
        """Write all the runs, a report, or a table of bounds for a paper.

        Args:
            path: `.csv` or `.jsonl` for all the runs, `.html` for a self-contained report, and
                `.tex` or `.md` for a table of bounds.
            reference: for that table, a table of instances and values. "known.csv#upper" names
                one of several columns.
            top: how many of the best rules that table has.

        >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
        >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
        >>> table.save("runs.csv")
        """
        check_count("top", top)
        suffix = table_suffix(path)
        problems = (row[0]._source for row in self.results if row)
        inputs = [each for problem in problems if problem for each in problem._inputs]
        known_values = [] if reference is None else [Input(with_part(Path(reference))[0])]
        check_unread([path], inputs + known_values)
        if suffix in (".tex", ".md"):
            names = [row[0].instance for row in self.results]
            known = None if reference is None else read_reference(reference, names)
            text = paper.table(self, suffix, known, top)
        elif reference is not None:
            raise InputError(f"{path}: only a .tex or .md table has a column of reference values")
        elif suffix == ".html":
            from lagjax._sweeps.report import html_report

            text = html_report(self)
        else:
            text = (files.as_csv if suffix == ".csv" else files.as_lines)(self._records)
        write_atomically(path, text)

    @property
    def _notes(self) -> Record:
        """Return the settings of the whole sweep, which each saved record repeats."""
        return {
            "seed": self._setup.seed,
            "tolerance": self._tolerance,
            "rank_by": self._setup.rank_by,
        }

    @cached_property
    def _scores(self) -> list[list[Score]]:
        """Score each run against the best bound on its instance."""
        return [scores(row, self._tolerance) for row in self.results]

    @cached_property
    def _standings(self) -> dict[int, Record]:
        """Sum up each contender's scores, and say how many rounds it lasted."""
        rows = standings(self._ranked, self._tolerance)
        return {index: {**row, "rounds": self._rounds[index]} for index, row in rows.items()}

    @cached_property
    def _order(self) -> list[int]:
        """Order the contenders by how many rounds they lasted, and then by their merit."""
        rows = self._standings
        return sorted(
            rows, key=lambda at: (-rows[at]["rounds"], merit(rows[at], self._setup.rank_by))
        )

    @property
    def _interruption(self) -> str:
        """Say how far an interrupted sweep came, and what its ranking covers."""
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
    def _labels(self) -> list[Record]:
        """Label each rule.

        Finished optax transformations all print alike, so those get a number.
        """
        pairs = list(zip(self.methods, map(str, self.rules), strict=True))
        counts = Counter(pairs)
        has_several = len(set(self.methods)) > 1
        return [
            {"rule": f"{rule} #{number}" if counts[method, rule] > 1 else rule}
            | ({"method": method or "default"} if has_several else {})
            for number, (method, rule) in enumerate(pairs, 1)
        ]

    @cached_property
    def _names(self) -> list[str]:
        return list(map(contender_name, self._labels))

    @cached_property
    def _records(self) -> list[Record]:
        """Return one flat record for each run, with its scores and its rule's settings."""
        settings = [
            {f"setting_{k}": plain(v) for k, v in r._settings().items()} for r in self.rules
        ]
        blank = dict.fromkeys(key for each in settings for key in each)
        hashes = self._setup.hashes or [None] * len(self.results)
        return [
            {
                **{key: value for key, value in result.to_dict().items() if key not in _OPTIONAL},
                **self._labels[index],
                "gap_to_best": score.gap,
                "iterations_to_best": score.reached,
                "rounds": self._rounds[index],
                **blank,
                **settings[index],
                "seconds_to_best": score.seconds,
                **{key: getattr(result, key) for key in DUAL_KEYS},
                "contender": self._names[index],
                "instance_hash": digest,
                **self._notes,
                "versions": _software(result),
                **for_reloading(result),
            }
            for row, row_scores, digest in zip(self.results, self._scores, hashes, strict=True)
            for index, (result, score) in enumerate(zip(row, row_scores, strict=True))
        ]


def _software(result: Result) -> str | None:
    """Name the software versions that produced a result."""
    software = result._stored.get("versions") if result._stored else versions()
    return ", ".join(map(" ".join, software.items())) if isinstance(software, dict) else software


def table_suffix(path: FilePath) -> str:
    """Return the ending that decides a saved sweep's format, or raise if it is unknown."""
    suffix = os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]
    if suffix not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in .csv, .jsonl, .html, .tex or .md")
    return suffix
